"""A feeder's limits inside a model of the user's own, judged by closed forms and by engines."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import ndtr, ndtri

import jointbounds as jb
import powerflow_adapters as pfa

EPS = 0.05
DEVIATIONS = ndtri(1 - EPS)


class Street:
    """A backend as the first release knew them. Its voltage is the root of a linear form."""

    nodes = ("near", "far")

    def voltages(self, injections):
        share = np.array([{"near": 0.5, "far": 1.0}[bus] for bus in injections.buses])
        power = injections.power_kva @ share
        rise = 1e-3 * (power.real + 2 * power.imag) - 0.05 * injections.load_scale
        with np.errstate(invalid="ignore"):
            return np.sqrt(1 + np.outer(rise, [0.5, 1]))


def largest(limits, rating):
    result = jb.Problem(cp.Maximize(rating), [jb.chance(limits, eps=EPS)]).solve()
    assert (result.status, result.guaranteed) == ("optimal", True)
    return result


def test_kw_kvar_and_load_may_all_hold_noise_and_variables():
    rating, sun, load = cp.Variable(nonneg=True), jb.Normal(0.8, std=0.1), jb.Normal(0.5, std=0.1)
    kw = cp.hstack([20, rating * sun])
    size = largest(pfa.within_limits(Street(), ["near", "far"], kw, -0.1 * kw, load), rating).value
    mean = 0.8e-3 * (10 + 0.8 * size) - 0.05 * 0.5
    risk = ndtr((mean - (1.05**2 - 1)) / np.hypot(0.8e-3 * 0.1 * size, 0.05 * 0.1))
    assert 0.95 * EPS <= risk <= EPS


def test_both_limits_count_in_every_step():
    mean, load = np.array([100.0, 0.0, 20.0]), np.array([0.5, 1.4, 1.0])
    limits = pfa.within_limits(Street(), ["far"], jb.Normal(mean, std=12), load=load, v_min=0.95)
    assert [limit.shape for limit in limits] == [(3, 2), (3, 2)]
    high, low = ((1e3 * (v**2 - 1 + 0.05 * load) - mean) / 12 for v in (1.05, 0.95))
    risk = jb.risk(pickle.loads(pickle.dumps(limits)))
    assert risk.low <= 1 - np.prod(ndtr(high) - ndtr(low)) <= risk.high
    assert "No ratings were checked" in risk.assumes


def test_a_power_flow_that_diverges_is_a_failure():
    limits = pfa.within_limits(Street(), ["far"], jb.Normal(-800, std=100), load=0)
    assert jb.risk(limits, rtol=0.03).value == approx(ndtr(-2), rel=0.04)


def test_parameters_are_read_at_each_solve():
    rating, load = cp.Variable(nonneg=True), cp.Parameter()
    limits = pfa.within_limits(Street(), ["far"], rating + jb.Normal(0, std=5), load=load)
    problem = jb.Problem(cp.Maximize(rating), [jb.chance(limits, eps=EPS)])
    for load.value in (0.0, 1.0):
        assert problem.solve().value == approx(102.5 + 50 * load.value - 5 * DEVIATIONS, abs=0.1)


def test_opendss_agrees_and_controls_stay_where_they_stood(tmp_path):
    pytest.importorskip("opendssdirect")
    from tests.backends.opendss.models import regulated
    from tests.backends.opendss.plain import PlainOpenDSS

    path = tmp_path / "master.dss"
    path.write_text(regulated())
    feeder, held = pfa.load_feeder(path), {"regcontrol.reg": 2, "capacitor.bank": 0}
    feeder.set_positions(held)
    rating, sun = cp.Variable(nonneg=True), jb.Normal(0.8, std=0.1)
    with pytest.warns(UserWarning, match="regcontrol.reg = 2"):
        limits = pfa.within_limits(feeder, ["Far"], rating * sun, load=[0.6, 0.3])
    moved = {"regcontrol.reg": -5, "capacitor.bank": 1}
    feeder.set_positions(moved)
    result = largest(limits, rating)
    assert feeder.positions() == moved
    assert "regcontrol.reg = 2" in result.message

    kw = result.value * (0.8 - 0.1 * ndtri(np.array([[EPS], [0.95 * EPS]])))
    v_pu = PlainOpenDSS(path, ["Far"], positions=held).magnitudes(kw, 0.3).max(axis=1)
    assert v_pu[0] <= 1.05 <= v_pu[1]


def two_cables(load_kw):
    """Each feeds its own bus from the source and carries about 97 kVA. Bus 1 has the load."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 0], [1, 2], 0.05, 0.32, 0.08, 0, 0.14)
    pp.create_load(net, 1, load_kw / 1000)
    return net


def loadings(net, bus, kw):
    import pandapower as pp

    site = pp.create_sgen(net, bus, kw / 1000)
    pp.runpp(net, numba=False)
    net.sgen.drop(site, inplace=True)
    return net.res_line.loading_percent / 100


def test_pandapower_agrees_where_a_rating_decides():
    net, rating, sun = two_cables(30), cp.Variable(nonneg=True), jb.Normal(0.8, std=0.1)
    size = largest(pfa.within_limits(net, [1], rating * sun, loading_max=0.9), rating).value
    at_eps, beyond = size * (0.8 - 0.1 * ndtri([EPS, 0.95 * EPS]))
    assert loadings(net, 1, at_eps)[0] <= 0.9 <= loadings(net, 1, beyond)[0]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_site_must_relieve_the_overload_that_it_can():
    net, support = two_cables(130), cp.Variable()
    limits = pfa.within_limits(net, [1], support + jb.Normal(0, std=2))
    kw = -largest(limits, -support).value - 2 * DEVIATIONS
    assert 0.999 <= loadings(net, 1, kw)[0] <= 1


def test_an_overload_out_of_reach_is_named_and_let_pass():
    net, rating = two_cables(130), cp.Variable(nonneg=True)
    with pytest.warns(UserWarning, match='load alone overloads "line 0"'):
        limits = pfa.within_limits(net, [2], rating + jb.Normal(0, std=2))
    result = largest(limits, rating)
    assert "line 0" in result.message
    assert 0.999 <= loadings(net, 2, result.value + 2 * DEVIATIONS)[1] <= 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buses": "far"}, r"Write \['far'\]"),
        ({"buses": []}, "buses is empty"),
        ({"buses": ["near", "farr"]}, 'Did you mean "far"'),
        ({"buses": {"near", "far"}}, "has no order"),
        ({"kw": pd.DataFrame({"far": [90, 80, 70], "near": 0})}, 'kw has the label "far" where'),
        ({"kvar": pd.Series({"far": 90, "near": 0})}, 'kvar has the label "far" where'),
        ({"kw": np.ones(3)}, r"kw has shape \(3,\), but needs \(2,\)"),
        ({"kw": np.ones((2, 5))}, "Transpose it"),
        ({"kw": np.ones((3, 2)), "load": np.ones(4)}, "kw has 3 and load has 4"),
        ({"load": np.ones(2)}, "could run over either"),
        ({"load": np.ones((3, 2))}, "one factor on all loads"),
        ({"kvar": cp.square(cp.Variable(2))}, "kvar must be"),
        ({"kw": [1, np.nan]}, "kw must be finite"),
        ({"v_max": 105}, "v_max"),
        ({"v_min": 1.1}, "v_m"),
        ({"loading_max": 0}, "loading_max"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"buses": ["near", "far"], "kw": np.ones(2)} | changes
    with pytest.raises((ValueError, pfa.FeederError), match=message):
        pfa.within_limits(Street(), **arguments)
