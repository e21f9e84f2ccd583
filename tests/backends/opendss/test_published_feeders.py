"""The five published feeders, against the engine's own Solve."""

import numpy as np
import pytest

from powerflow_adapters.backends import Injections, load_feeder
from tests.backends.opendss.plain import PlainOpenDSS

FEEDERS = {
    "ieee13/IEEE13Nodeckt.dss": (41, {"675": 1500, "611.3": 400, "634": 200}),
    "ieee37/ieee37.dss": (117, {"712": 500, "741.1.2": 300}),
    "ieee123/IEEE123Master.dss": (278, {"83": 900, "300": 900, "114.1": 200}),
    "european_lv/Master.dss": (2721, {"34.1": 4, "899.2": 12, "562.1": 8}),
    "ieee8500/Master.dss": (8531, {"m1026920": 300, "m1069428": 200, "sx2673305b": 10}),
}


@pytest.mark.parametrize("name", FEEDERS)
def test_controls_voltages_and_slopes_agree_with_the_engine(shared, name):
    node_count, sites = FEEDERS[name]
    path, buses = shared / "data" / "feeders" / name, tuple(sites)
    kw = np.array(list(sites.values()), dtype=float)
    backend, plain = load_feeder(path), PlainOpenDSS(path, buses, delta="ieee37" in name)
    assert len(backend.nodes) == node_count

    noon = Injections(buses, kw[None], 0.4)
    assert backend.settle(noon)
    assert backend.positions() == plain.settle(kw, 0.4)

    rng = np.random.default_rng(0)
    power = kw * (1 + 0.1 * rng.normal(size=(256, kw.size)) + 0.1j)
    load = 0.4 + 0.02 * rng.normal(size=256)
    truth = plain.voltages(backend.nodes, power[:8], load[:8])
    for count, tolerance in [(8, 1e-7), (256, 2e-6)]:
        ours = backend.voltages(Injections(buses, power[:count], load[:count]))
        assert np.abs(ours[:8] - truth).max() < tolerance

    step = 1e-3 * kw
    up, down = plain.voltages(backend.nodes, [kw + step + 0j, kw - step + 0j], 0.4)
    linear = backend.sensitivities(noon).per_kw @ step
    assert np.abs(linear - (up - down) / 2).max() < 1e-3 * np.abs(linear).max()
