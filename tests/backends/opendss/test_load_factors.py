"""A factor for each load, against the engine with kW and kvar edited."""

import numpy as np
import pytest

from powerflow_adapters.backends import Injections
from powerflow_adapters.backends.loads import HasLoads, Load
from powerflow_adapters.backends.opendss import OpenDSSBackend, sampler
from tests.backends.opendss.models import SPLIT_PHASE, feeder, point, regulated
from tests.backends.opendss.plain import PlainOpenDSS

BUSES = ("end", "mid.3")
LOADS = f"""\
{SPLIT_PHASE}
New Load.off bus1=End kv=12.47 kw=90 enabled=no
New Load.fixed bus1=End kv=12.47 kw=200 kvar=90 status=fixed model=5
New Load.exempt bus1=End kv=12.47 kw=100 pf=-0.9 status=exempt model=2 conn=delta
New Load.allocated bus1=Mid kv=12.47 pf=0.9 xfkva=300 allocationfactor=0.6
New Load.billed bus1=Mid.2 phases=1 kv=7.2 kwh=20000 pf=0.95
New Load.six bus1=End kv=12.47 kw=70 kvar=60 model=6 vminpu=0.8 vmaxpu=1.2
New Load.seven bus1=End kv=12.47 kw=70 kvar=60 model=7
New Load.reactive bus1=End kv=12.47 kw=0 kvar=80
"""
COUNT = 11


def draws(count, rows):
    rng = np.random.default_rng(0)
    factors = rng.uniform(-0.5, 1.5, (rows, COUNT))
    factors[::2, 4] = 0
    power = rng.uniform(0, 1, (count, 2)) * [1500, 300]
    return Injections(BUSES, power, rng.uniform(0.5, 1.2, count), factors)


class Edited:
    """The engine, with each load's size set by commands."""

    def __init__(self, path, buses=BUSES):
        self.plain = PlainOpenDSS(path, buses)
        self.nominal = [(load.Name(), load.kW(), load.kvar()) for load in self.plain.dss.Loads]

    def edit(self, multipliers):
        for (name, kw, kvar), factor in zip(self.nominal, multipliers, strict=True):
            self.plain.dss(f"edit load.{name} kw={factor * kw} kvar={factor * kvar}")

    def solve(self, nodes, batch):
        """Voltages, followed by the source's kW and the first line's largest current."""
        rows, dss = [], self.plain.dss
        multipliers = batch.load_scale[:, None] * batch.load_factors
        for power, row in zip(batch.power_kva, multipliers, strict=True):
            self.edit(row)
            v_pu = self.plain.voltages(nodes, [power], 1.0)[0]
            rows.append([*v_pu, -dss.Circuit.TotalPower()[0], dss.PDElements.AllMaxCurrents()[0]])
        return np.array(rows)


def test_loads_are_listed_at_their_nominal_size(write):
    backend = OpenDSSBackend(write(feeder(LOADS)))
    backend.voltages(point(0.3))
    assert isinstance(backend, HasLoads)
    assert backend.loads()[1] == Load("load.end", "end", 150 + 50j)
    kva = {load.name: load.kva for load in backend.loads()}
    assert len(kva) == COUNT
    assert kva["load.six"] == 70 + 60j
    assert kva["load.allocated"].real == pytest.approx(300 * 0.6 * 0.9)


@pytest.mark.parametrize(
    ("count", "rows", "dense", "tolerance"),
    [(3, 3, True, 1e-7), (32, 1, True, 1e-7), (32, 32, False, 1e-7), (256, 256, True, 2e-6)],
)
def test_each_load_follows_its_factor(
    write, monkeypatch, engine_flows, count, rows, dense, tolerance
):
    if not dense:
        monkeypatch.setattr(sampler, "_MAX_DENSE_PORTS", 0)
    path = write(feeder(LOADS))
    backend, batch = OpenDSSBackend(path), draws(count, rows)
    before = backend.voltages(point(0.6, end=100))
    engine_flows.clear()
    flows = backend.flows(batch, [0, 1, 2])
    assert len(engine_flows) == 3
    truth = Edited(path).solve(backend.nodes, batch)
    assert np.abs(flows.v_pu - truth[:, :-2]).max() < tolerance
    assert np.abs(flows.through.max(axis=1) - truth[:, -1]).max() < 400 * tolerance
    assert np.abs(backend.substation_kw(batch) - truth[:, -2]).max() < 1e-2
    assert np.array_equal(backend.voltages(point(0.6, end=100)), before)


def test_slopes_match_differences_in_the_engine(write):
    path = write(feeder(LOADS))
    backend, engine, at = OpenDSSBackend(path), Edited(path), draws(1, 1)
    found = backend.flow_sensitivities(at, [], each_load=True)
    assert backend.sensitivities(at).per_load_factor is None

    def slope(scale_step, factor_step):
        sides = np.array([1e-3, -1e-3])
        factors = at.load_factors + sides[:, None] * factor_step
        batch = Injections(BUSES, at.power_kva[[0, 0]], at.load_scale + sides * scale_step, factors)
        up, down = engine.solve(backend.nodes, batch)[:, :-2]
        return (up - down) / 2e-3

    assert np.allclose(found.per_load_scale, slope(1, 0), atol=2e-6, rtol=1e-4)
    for load, step in enumerate(np.eye(COUNT)):
        assert np.allclose(found.per_load_factor[:, load], slope(0, step), atol=2e-6, rtol=1e-4)


@pytest.mark.parametrize("factors", [[1, 1, 0.1], [0, 2, 2.5]])
def test_controls_settle_on_the_factors(write, factors):
    path = write(regulated())
    backend, engine = OpenDSSBackend(path), Edited(path, ["far"])
    assert backend.settle(Injections(("far",), [[100]], 0.8, [factors]))
    engine.edit(0.8 * np.array(factors))
    assert backend.positions() == engine.plain.settle([100.0], 1.0)


def test_wrong_factors(write):
    backend = OpenDSSBackend(write(feeder()))
    with pytest.raises(ValueError, match=r"3 columns, but master\.dss has 2 loads"):
        backend.voltages(Injections((), np.zeros((1, 0)), 1.0, [[1, 1, 1]]))
    v_pu = backend.voltages(Injections((), np.zeros((2, 0)), 1.0, [[1, np.nan], [1, 2]]))
    assert np.isnan(v_pu).all(axis=1).tolist() == [True, False]


GROWTH = {
    "rate": "Set %growth=10 Year=5",
    "shape": "New Growthshape.g npts=1 year=[1] mult=[1.1]\nLoad.fixed.growth=g\nSet Year=4",
}


@pytest.mark.parametrize("growth", GROWTH)
def test_growth_is_honoured(write, engine_flows, growth):
    path = write(feeder(LOADS, after=GROWTH[growth]))
    backend, batch = OpenDSSBackend(path), draws(32, 32)
    engine_flows.clear()
    truth = Edited(path).solve(backend.nodes, batch)[:, :-2]
    assert np.abs(backend.voltages(batch) - truth).max() < 1e-7
    assert len(engine_flows) == 3
    assert (
        np.abs(OpenDSSBackend(write(feeder(LOADS), "b.dss")).voltages(batch) - truth).max() > 1e-4
    )
