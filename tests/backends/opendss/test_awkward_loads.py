"""Loads that give a power flow several solutions: floating star points, and models that jump."""

import numpy as np
import pytest

from powerflow_adapters.backends import Injections
from powerflow_adapters.backends.opendss import OpenDSSBackend
from tests.backends.opendss.models import feeder, point
from tests.backends.opendss.plain import PlainOpenDSS

STAR = "New Load.star bus1=Mid.1.2.3.4 kv=12.47 kw=1500 pf=0.9 "


@pytest.mark.parametrize("model", [1, 2, 5])
def test_a_floating_star_point_converges_at_any_load(write, model):
    path = write(feeder(f"{STAR} model={model}"))
    backend = OpenDSSBackend(path)
    before = backend.voltages(point(0.1, end=300))
    for scale in (0.05, 0.1, 0.2, 2.0, -0.2):
        truth = PlainOpenDSS(path, ["end"]).voltages(backend.nodes, [[300.0]], scale)
        assert np.abs(backend.voltages(point(scale, end=300)) - truth).max() < 1e-7
    backend.voltages(Injections((), np.zeros((1, 0)), 0.4, [[0.3, -1, 2]]))
    assert np.array_equal(backend.voltages(point(0.1, end=300)), before)


@pytest.mark.parametrize("count", [1, 40])
def test_a_floating_star_of_no_size_is_no_load(write, count):
    backend, without = OpenDSSBackend(write(feeder(STAR))), OpenDSSBackend(write(feeder(), "b.dss"))
    kw = np.linspace(100, 500, count)[:, None]
    ours = backend.voltages(Injections(("end",), kw, 0.5, [[1, 1, 0]]))
    assert np.abs(ours - without.voltages(Injections(("end",), kw, 0.5))).max() < 1e-7
    slopes = backend.sensitivities(Injections(("end",), [[300]], 0.5, [[1, 1, 0]]))
    truth = without.sensitivities(point(0.5, end=300))
    assert np.allclose(slopes.per_kw, truth.per_kw, rtol=1e-5, atol=1e-12)
    assert np.allclose(slopes.per_load_scale, truth.per_load_scale, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "kw"),
    [
        ("model=4 cvrwatts=0.8 cvrvars=3", np.linspace(1750, 2300, 40)),
        ("model=3", np.linspace(1750, 2300, 40)),
        ("model=4 cvrwatts=0.8 cvrvars=3", np.linspace(700, 200, 40)),
    ],
    ids=["above", "motor", "below"],
)
def test_of_two_solutions_the_one_beyond_the_limit_is_taken(write, engine_flows, model, kw):
    path = write(feeder(f"New Load.x bus1=End.2 phases=1 kv=7.2 kw=800 kvar=400 {model}"))
    backend, plain = OpenDSSBackend(path), PlainOpenDSS(path, ["end.2"])
    # The engine keeps to the side that it comes from.
    outwards = plain.voltages(backend.nodes, kw[:, None], 1.0)
    inwards = plain.voltages(backend.nodes, kw[::-1, None], 1.0)[::-1]
    assert (np.abs(outwards - inwards).max(axis=1) > 1e-3).sum() >= 3
    engine_flows.clear()
    sampled = backend.voltages(Injections(("end.2",), kw[:, None], 1.0))
    assert len(engine_flows) == 3
    singly = np.vstack([backend.voltages(point(**{"end.2": each})) for each in kw])
    assert np.abs(sampled - inwards).max() < 1e-7
    assert np.abs(singly - inwards).max() < 1e-7


def test_a_median_draw_on_a_voltage_limit_does_not_stop_the_sampler(write, engine_flows):
    load = "New Load.x bus1=End.2 phases=1 kv=7.2 kw=800 kvar=400 vminpu=0.8 vmaxpu={:.12f}".format
    plain = PlainOpenDSS(write(feeder(load(2)), "free.dss"), ["end.2"])
    level = plain.voltages(["end.2"], [[1500.0]], 1.0).item() * 12.47 / 3**0.5 / 7.2
    path, kw = write(feeder(load(level))), np.linspace(1000, 2000, 33)[:, None]
    backend = OpenDSSBackend(path)
    truth = PlainOpenDSS(path, ["end.2"]).voltages(backend.nodes, kw, 1.0)
    assert np.abs(backend.voltages(Injections(("end.2",), kw, 1.0)) - truth).max() < 1e-7
    assert len(engine_flows) < 10
