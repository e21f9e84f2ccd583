"""Limits in kW, judged by quadrature and by draws of the test's own."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm

from powerflow_adapters.backends import Injections, load_feeder
from powerflow_adapters.opf import Costs, Step, Uncertainty
from tests.opf.ieee37 import PAPER, curtailment_at
from tests.opf.toys import OPTIMISERS, Toy, curtailment_of, solved

ENERGY = Costs(curtailment=0, energy=1)


def lost_kw(cap, std):
    return quad(lambda kw: (kw - cap) * norm.pdf(kw, 100, std), cap, 100 + 9 * std)[0]


@pytest.mark.parametrize("method", sorted(set(OPTIMISERS) - {"deterministic"}))
def test_one_site_is_capped_at_what_the_feeder_carries(method):
    result = solved(Toy(5e-4, bend=1), method, setpoint="cap", costs=ENERGY)
    limit_kw = brentq(lambda kw: 5e-4 * kw - (5e-4 * kw) ** 2 - 0.05, 0, 200)
    assert (result.status, result.risk) == ("optimal", 0)
    assert limit_kw - 0.1 < result.cap_kw[0] <= limit_kw
    assert result.curtailed_kwh == pytest.approx(lost_kw(result.cap_kw[0], 10), rel=1e-5)
    assert result.alpha == pytest.approx([result.curtailed_kwh / 100])


@pytest.mark.parametrize("method", ["boole", "joint-ac"])
@pytest.mark.parametrize("forecast", [0, 30])
def test_a_safe_step_gets_caps_that_are_out_of_reach(method, forecast):
    result = solved(Toy(5e-4), method, forecast=forecast, setpoint="cap")
    assert (result.status, result.cost, result.cap_kw[0]) == ("optimal", 0, 100)


def test_caps_for_an_uncertain_load_are_those_of_a_search_by_quadrature():
    r, drop, std = np.array([2e-4, 4e-4]), 0.02, 25
    kw = np.linspace(-50, 250, 301)
    mass = np.outer(*[norm.pdf(kw, 100, std)] * 2)

    def risk(caps):
        rise = np.add.outer(*(r[:, None] * np.minimum(kw, np.array(caps)[:, None])))
        return np.sum(mass * norm.cdf(rise - drop - 0.05, scale=0.2 * drop))

    def loss(first):
        second = brentq(lambda cap: risk([first, cap]) - 0.01, 0, 250, xtol=0.01)
        return lost_kw(first, std) + lost_kw(second, std)

    least = minimize_scalar(loss, bounds=(100, 160), options={"xatol": 1}).fun
    errors = Uncertainty(relative_std=0.25, correlation=0, load_std=0.2)
    result = solved(Toy([r], drop=drop), "joint-ac", errors, setpoint="cap", costs=ENERGY)
    assert 0.009 < risk(result.cap_kw) < 0.01
    assert least < result.curtailed_kwh < 1.02 * least


@pytest.mark.parametrize("method", ["boole", "joint-ac"])
def test_less_output_on_one_phase_may_raise_another(method):
    r = np.array([[7e-4, -2e-4], [-2e-4, 7e-4]])
    errors = Uncertainty(relative_std=0.2, correlation=0)
    result = solved(Toy(r), method, errors, setpoint="cap")
    kw = np.minimum(np.random.default_rng(0).normal(100, 20, (400_000, 2)), result.cap_kw)
    risk = np.mean((kw @ r > 0.05).any(axis=1))
    assert (result.status, result.guaranteed) == ("optimal", True)
    assert (0.009 if method == "joint-ac" else 0) <= risk < 0.0104


def test_replayed_errors_meet_the_caps():
    problem, step = curtailment_of(Toy(5e-4), setpoint="cap"), Step(np.array([100.0]))
    result = problem.solve(step, ["joint"])["joint"]
    replay = problem.replay(Step(np.array([300.0])), result, [[0], [-0.9]])
    assert replay.v_high == pytest.approx([1 + 5e-4 * result.cap_kw[0], 1.015])


@pytest.mark.parametrize(
    ("pv", "std", "correlation", "load_std", "best_kw"),
    [
        (0.9, 0.10, 0.5, 0.0, 423.4),
        (0.7, 0.25, 0.5, 0.0, 221.0),
        (0.7, 0.25, 0.0, 0.0, 156.6),
        (0.7, 0.25, 0.5, 0.2, 284.4),
    ],
)
def test_caps_on_ieee37_match_the_best_known(pv, std, correlation, load_std, best_kw):
    errors = Uncertainty(relative_std=std, correlation=correlation, load_std=load_std)
    problem = curtailment_at(PAPER, errors, setpoint="cap", costs=ENERGY)
    result = problem.solve(Step(np.full(16, 200 * pv), 0.3), ["joint-ac"])["joint-ac"]

    rng, draws = np.random.default_rng(1), 60_000
    common, own = rng.normal(size=(draws, 1)), rng.normal(size=(draws, 16))
    kw = 200 * pv * (1 + std * (correlation**0.5 * common + (1 - correlation) ** 0.5 * own))
    given, load = np.minimum(kw, result.cap_kw), 0.3 * rng.normal(1, load_std, draws)
    v_pu = load_feeder("ieee37").voltages(Injections(tuple(PAPER), given, load))
    assert np.mean(v_pu.max(axis=1) > 1.05) < 0.011
    assert result.curtailed_kwh == pytest.approx((kw - given).sum(axis=1).mean(), rel=0.02)
    assert result.curtailed_kwh < 1.02 * best_kw


@pytest.mark.parametrize("forecast", [1000, 3000])
def test_a_site_far_past_the_crest_of_its_voltage_keeps_what_the_feeder_carries(forecast):
    toy = Toy([[5e-4], [-1e-5]], bend=np.array([1.5, -60.0]))
    result = solved(toy, "joint-ac", forecast=forecast, kw=forecast, setpoint="cap", v_min=0.9)
    limit_kw = brentq(lambda kw: 5e-4 * kw - 1.5 * (5e-4 * kw) ** 2 - 0.05, 0, 200)
    assert result.status == "optimal"
    assert limit_kw - 1e-3 * forecast < result.cap_kw[0] <= limit_kw
