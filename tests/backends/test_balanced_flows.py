"""Flows and single loads in the numpy backend, against the street's plain sweep."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from powerflow_adapters.backends import HasLoads, HasRatings, Injections, Load, load_feeder
from tests.backends import street

SITES = ("3", "5", "4")
PLACES = np.array([7, 0, 3, 4])


def swept(batch):
    """Each draw's voltages, and then the kVA at both ends of each line."""
    nominal = np.array(list(street.LOAD_KVA.values()))
    loads = batch.load_scale[:, None] * batch.load_factors * nominal
    rows = []
    for power_kva in np.hstack([batch.power_kva, -loads]):
        v, _ = street.sweep((*batch.buses, *street.LOAD_KVA), power_kva, 0)
        kva = [
            abs(v[end] * (v[a] - v[b]) / ohm) * 1000 * street.KV**2
            for (a, b), ohm in street.LINE_OHM.items()
            for end in (a, b)
        ]
        rows.append([*np.abs(list(v.values())), *np.take(kva, PLACES)])
    return np.array(rows)


@pytest.mark.parametrize("own_factors", [False, True])
@pytest.mark.parametrize(("draws", "std_kw"), [(3, 80), (300, 0.5), (300, 80), (300, 900)])
def test_flows_are_those_of_the_sweep(draws, std_kw, own_factors):
    rng = np.random.default_rng(0)
    power_kva = [900 - 100j, 200, 0] + std_kw * rng.normal(size=(draws, 3)) * (1 + 0.3j)
    factors = rng.normal([0.5, 1, 2], std_kw / 1000, (draws if own_factors else 1, 3))
    batch = Injections(SITES, power_kva, rng.normal(0.6, std_kw / 5000, draws), factors)
    flows, expected = street.numpy_backend().flows(batch, PLACES), swept(batch)
    assert_allclose(flows.v_pu, expected[:, :5], rtol=0, atol=1.2e-7)
    assert_allclose(flows.through, expected[:, 5:], rtol=1e-6, atol=std_kw * 1e-4)


def test_a_hopeless_draw_has_no_flows():
    factors = np.ones((300, 3))
    factors[[4, 9], 1] = np.nan, 1e5
    flows = street.numpy_backend().flows(Injections((), np.zeros((300, 0)), 1, factors), PLACES)
    assert np.isnan(flows.through[[4, 9]]).all()
    assert np.isnan(flows.through).sum() == 2 * len(PLACES)


def test_slopes_are_those_of_the_sweep():
    inputs = np.array([900, 200, 0, -100, 0, 50, 0.6, 0.5, 1, 2])

    def batch(rows):
        return Injections(SITES, rows[:, :3] + 1j * rows[:, 3:6], rows[:, 6], rows[:, 7:])

    steps = np.diag([0.1] * 6 + [1e-4] * 4)
    changes = (swept(batch(inputs + steps)) - swept(batch(inputs - steps))).T / 2
    found = street.numpy_backend().flow_sensitivities(batch(inputs[None]), PLACES, each_load=True)
    slopes = [found.per_kw, found.per_kvar, found.per_load_scale, found.per_load_factor]
    assert_allclose(found.v_pu, swept(batch(inputs[None]))[0], rtol=1e-9)
    assert_allclose(np.column_stack(slopes) @ steps, changes, rtol=1e-5, atol=1e-11)


def test_an_idle_line_has_the_slope_of_more_sun():
    found = street.numpy_backend().flow_sensitivities(Injections(("5",), [[0]], 0), np.arange(8))
    assert_allclose(found.per_kw[5:, 0], [1, 1, 0, 0, 1, 1, 1, 1], atol=1e-9)


def test_ieee37_has_named_loads_and_places_without_ratings():
    feeder = load_feeder("ieee37")
    assert isinstance(feeder, HasRatings)
    assert isinstance(feeder, HasLoads)
    assert feeder.loads()[0] == Load("701", "701", 630 + 315j)
    assert not any(rating.stated or rating.value > 0 for rating in feeder.ratings())
    assert feeder.ratings()[1].element == "branch 799-701"
    # All of the load passes the first branch, and the losses with it.
    assert 1 < feeder.flows(Injections((), [[]], 1), [0]).through / abs(2457 + 1201j) < 1.04
    with pytest.raises(ValueError, match="3 columns, but ieee37 has 25 loads"):
        feeder.voltages(Injections((), [[]], 1, [[1, 1, 1]]))
