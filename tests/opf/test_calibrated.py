"""`calibrated` on feeders whose risks have closed forms, and errors by the forecast's level."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import jointbounds as jb
from powerflow_adapters.backends import Inverter
from powerflow_adapters.opf import Costs, Step, Uncertainty
from powerflow_adapters.opf.levels import Levels
from tests.opf.toys import Rated, Regulated, Toy, curtailment_of, solved

EPS = 0.05
SKEWED = stats.lognorm(0.25, loc=-1)
ENERGY = Costs(curtailment=0, energy=1)


def history(count, sites=1, seed=0, **others):
    return Uncertainty(samples=SKEWED.rvs((count, sites), random_state=seed), **others)


def calibrated(toy, errors, **settings):
    return solved(toy, "calibrated", errors, eps=EPS, **settings)


def test_the_share_is_the_tolerance_limit_of_the_later_errors_in_the_power_flow():
    errors = history(1000)
    result = calibrated(Toy(5e-4, bend=1), errors, samples=1000)
    limit_kw = brentq(lambda kw: 5e-4 * kw - (5e-4 * kw) ** 2 - 0.05, 0, 200)
    allowed = int(stats.binom.ppf(0.01, 780, EPS)) - 1
    share = 1 - limit_kw / (100 * (1 + np.sort(errors.samples[220:, 0])[-1 - allowed]))
    assert share <= result.alpha[0] < share + 0.002
    assert (result.status, result.guaranteed, result.warnings) == ("optimal", True, ())
    assert result.held_risk == pytest.approx(allowed / 780, abs=1.5 / 780)
    assert result.held_risk_high <= EPS
    assert result.curtailed_kwh == pytest.approx(100 * share * (1 + errors.samples.mean()), 0.01)
    assert (result.nodes, result.ac_samples) == (("b0",), 0)


def test_eps_is_exceeded_about_as_often_as_the_confidence_allows():
    method, risks = jb.methods.Calibrated(confidence=0.75), []
    for seed in range(60):
        problem = curtailment_of(Toy(np.diag([5e-4, 6e-4])), history(300, 2, seed), eps=0.1)
        result = problem.solve(Step(np.full(2, 100.0)), [method])["calibrated"]
        risks.append(1 - SKEWED.cdf(np.array([1, 5 / 6]) / (1 - result.alpha) - 1).prod())
    assert 3 <= np.sum(np.array(risks) > 0.1) <= 22  # up to 15 are expected


def test_caps_cost_no_more_than_those_that_are_safe_at_full_output():
    toy, options = Toy([[1.5e-4] * 4]), {"setpoint": "cap"}
    together = Uncertainty(samples=np.repeat(history(600).samples, 4, axis=1))
    assert calibrated(toy, together, **options).cap_kw == pytest.approx([250 / 3] * 4, rel=2e-3)
    caps = calibrated(toy, history(1500, 4), forecast=75, **options).cap_kw
    kw = np.minimum(75 * (1 + SKEWED.rvs((50_000, 4), random_state=1)), caps)
    assert caps.sum() > 1.03 * 1000 / 3
    assert 0.02 < np.mean(kw.sum(axis=1) > 1000 / 3) < EPS


def test_a_rating_is_held_with_an_uncertain_load():
    result = calibrated(Rated(1e-5, 60), history(2000, load_std=0.3))
    load_kw = stats.norm(40, 12).ppf((np.arange(1000) + 0.5) / 1000)
    assert 0.02 < SKEWED.sf((60 + load_kw) / (100 * (1 - result.alpha)) - 1).mean() < EPS
    assert result.elements == ("trunk",)


def test_clipping_and_curves_act_in_each_error():
    toy, errors = Toy(5e-4), history(400)
    assert not calibrated(toy, errors, kva=99).alpha.any()
    assert 0.02 < SKEWED.sf(1 / (1 - calibrated(toy, errors, kva=105).alpha[0]) - 1) < EPS
    volt_watt = Inverter(volt_watt=((1.04, 1.0), (1.05, 0.5)))
    assert not calibrated(toy, errors, inverter=volt_watt).alpha.any()


def test_the_test_is_at_the_recorded_positions():
    result = calibrated(Regulated(8e-4, (1.0, 1.045)), history(400), costs=ENERGY)
    limit_kw = (0.05 - 0.01 * result.positions["tap"]) / 8e-4
    assert result.positions["tap"] < 0
    assert 0.005 < SKEWED.sf(limit_kw / (100 * (1 - result.alpha[0])) - 1) < EPS


def test_the_walk_starts_where_too_little_output_breaks_no_limit():
    result = calibrated(Toy(1e-3, v0=0.94), history(1000), v_min=0.96)
    kept_kw = 100 * (1 - result.alpha[0])
    assert result.guaranteed
    assert 0.02 < SKEWED.sf(110 / kept_kw - 1) + SKEWED.cdf(20 / kept_kw - 1) < EPS


def test_available_power_is_never_negative():
    errors = Uncertainty(samples=np.tile([[-0.5], [0.5]], (100, 1)), relative_to="rating")
    assert calibrated(Toy(5e-4), errors, forecast=10, v_min=0.999).guaranteed


def test_a_power_flow_that_diverges_counts_as_a_failure():
    result = calibrated(Toy(1e-5, collapse_kw=80), history(1000))
    assert 0.02 < SKEWED.sf(0.8 / (1 - result.alpha[0]) - 1) < EPS


@pytest.mark.parametrize(
    ("toy", "status"), [(Toy(5e-4, v0=1.06), "unsafe"), (Toy(5e-4, collapse_kw=-1), "diverged")]
)
def test_a_feeder_that_cannot_be_helped(toy, status):
    result = calibrated(toy, history(200))
    assert (result.status, result.guaranteed) == (status, False)


@pytest.mark.filterwarnings("ignore:A normal fitted to only")
def test_too_few_errors_and_errors_in_spells_give_no_guarantee():
    assert calibrated(Toy(5e-4), history(100)).guaranteed
    few = calibrated(Toy(5e-4), history(99))
    assert not few.guaranteed
    assert "at least 100 are needed" in few.warnings[0]
    spells = calibrated(Toy(5e-4), Uncertainty(samples=np.repeat(history(60).samples, 8, axis=0)))
    assert not spells.guaranteed
    assert "spells" in spells.warnings[0]


def test_a_plainly_safe_step_takes_one_batch_of_power_flows():
    problem = curtailment_of(toy := Toy(5e-4), history(500), eps=EPS)
    toy.draws = 0
    result = problem.solve(Step(np.array([20.0])), ["calibrated"])["calibrated"]
    assert (result.guaranteed, result.cost, result.held_risk) == (True, 0, 0)
    assert toy.draws < 510


def levels_of(forecast, actual):
    return Levels(np.c_[forecast], np.c_[actual], np.array([100.0]), EPS, 12)


def test_a_step_gets_the_errors_of_its_level_in_order_and_within_physical_bounds():
    rng = np.random.default_rng(0)
    forecast, actual = rng.choice([0.0, 0.2, 0.8], 1500), rng.uniform(0, 1, 1500)
    actual[forecast == 0] = 0
    levels = levels_of(forecast, actual)
    assert 0.2 + levels.errors_at(np.array([20.0]))[:, 0] == pytest.approx(actual[forecast == 0.2])
    for level in (0.01, 0.4, 0.95):
        came = level + levels.errors_at(np.array([100 * level]))
        assert 0 <= came.min() < 0.05
        assert 0.95 < came.max() <= 1
    assert levels.errors_at(np.zeros(1)) is None


@pytest.mark.parametrize("method", ["calibrated", "scenario"])
def test_a_forecast_of_zero_is_curtailed_if_such_forecasts_turned_bright(method):
    actual = np.random.default_rng(0).uniform(0, 1, 600)
    errors = history(200, levels=levels_of(np.zeros(600), actual))
    result = solved(Toy(1e-3), method, errors, forecast=0, eps=EPS)
    assert 1 - EPS < 0.5 / (1 - result.alpha[0]) < 1.01
    unlike = solved(Toy(1e-3), method, errors, forecast=60, eps=EPS)
    assert not unlike.guaranteed
    assert "hardly any forecast like" in unlike.warnings[-1]


@pytest.mark.parametrize("scale", [lambda f: 0.1 * f, lambda f: 0.03 + 0 * f])
@pytest.mark.parametrize("level", [0.15, 0.5, 0.95])
def test_errors_that_do_not_follow_the_room_keep_their_own_law(scale, level):
    rng = np.random.default_rng(0)
    forecast, z = rng.uniform(0.15, 0.95, 240), rng.normal(size=240)
    errors = levels_of(forecast, forecast + scale(forecast) * z).errors_at(np.array([100 * level]))
    assert errors[:, 0] == pytest.approx(scale(level) * z)


def test_each_site_needs_past_forecasts_like_its_own():
    forecast = np.tile([0.8, 0.0], (50, 1))
    levels = Levels(forecast, forecast, np.array([100.0, 10.0]), EPS, 12)
    assert levels.has_seen(np.array([80.0, 0.0]))
    assert not levels.has_seen(np.array([80.0, 8.0]))


def test_the_loads_errors_do_not_repeat_a_history_that_was_drawn_with_seed_zero():
    errors = Uncertainty(samples=np.random.default_rng(0).normal(0, 0.1, (1000, 1)), load_std=0.1)
    kept_kw = 100 * (1 - calibrated(Toy(5e-4, v0=1.05, drop=0.05), errors).alpha[0])
    assert 0.015 < stats.norm.sf(100, kept_kw, np.hypot(0.1 * kept_kw, 10)) < EPS


def test_power_that_piles_up_at_the_rating_is_not_carried_beyond_it():
    rng = np.random.default_rng(0)
    forecast = rng.uniform(0.05, 0.95, 300)
    levels = levels_of(forecast, np.minimum(forecast * rng.lognormal(0, 0.2, 300), 1))
    assert 0.9 + levels.errors_at(np.array([90.0])).max() == pytest.approx(1)


def test_a_level_with_large_errors_of_its_own_has_no_guarantee_from_calmer_ones():
    rng = np.random.default_rng(0)
    forecast = rng.uniform(0.05, 0.95, 300)
    actual = forecast + np.where(abs(forecast - 0.5) < 0.08, 0.12, 0.02) * rng.normal(size=300)
    errors = history(200, levels=levels_of(forecast, actual))
    result = calibrated(Toy(1e-3), errors, forecast=50)
    assert not result.guaranteed
    assert "had larger errors" in result.warnings[-1]
    assert calibrated(Toy(1e-3), errors, forecast=20).guaranteed
