import numpy as np
import pytest
from scipy.stats import binomtest, norm

from powerflow_adapters.opf import Step, Uncertainty
from tests.opf.toys import Regulated, Toy, curtailment_of, solved

STEP = Step(np.array([100.0]))


def test_the_check_sees_what_the_linear_model_misses():
    result = solved(Toy([[1e-3], [1e-4]], bend=-1), "joint", linearize="no-load", samples=50_000)
    rise = (np.sqrt(1.2) - 1) / 2
    exact = norm.sf((rise / (0.1 * (1 - result.alpha[0])) - 1) / 0.1)
    assert result.ac_risk_low < exact < result.ac_risk_high
    interval = binomtest(round(result.ac_risk * 50_000), 50_000).proportion_ci(0.99)
    assert (result.ac_risk_low, result.ac_risk_high) == pytest.approx(interval)
    assert result.violated_share == pytest.approx(result.ac_risk / 2)
    assert "above eps" in result.warnings[0]


def test_diverged_draws_are_violations():
    result = solved(Toy(1e-5, collapse_kw=110), "boole", linearize="no-load", samples=5000)
    assert result.risk == 0
    assert result.ac_risk_low < norm.sf(1) < result.ac_risk_high
    assert result.diverged == round(result.ac_risk * 5000)
    assert any("diverged" in warning for warning in result.warnings)


def test_only_steps_far_from_the_limits_go_unchecked():
    assert np.isnan(solved(Toy(1e-4), "joint", samples=100).ac_risk)
    assert solved(Toy(3.5e-4), "joint", samples=100).ac_samples == 100
    assert solved(Toy(2e-4, bend=-60), "joint", linearize="no-load", samples=100).ac_risk > 0.1


def test_an_uncertain_load_is_checked_at_night():
    toy, errors = Toy(1e-3, drop=0.04), Uncertainty(load_std=0.1)
    result = solved(toy, "joint", errors, forecast=0, v_min=0.95, samples=20_000)
    assert result.risk == pytest.approx(norm.sf(2.5), rel=1e-3)
    assert result.ac_risk_low < norm.sf(2.5) < result.ac_risk_high


def test_equal_set_points_share_one_check_in_bounded_batches():
    toy = Toy(3.5e-4)
    results = curtailment_of(toy).solve(STEP, ["boole", "joint", "individual"], samples=100_000)
    assert all(result.ac_samples == 100_000 for result in results.values())
    assert toy.draws < 101_000
    assert toy.largest_batch <= 20_000


def test_seed_and_index_choose_the_draws():
    problem = curtailment_of(Toy(1e-3))
    found = [
        problem.solve(Step(STEP.forecast_kw, index=i), ["deterministic"], samples=50_000, seed=seed)
        for i, seed in [(0, 0), (0, 0), (1, 0), (0, 1)]
    ]
    risks = [each["deterministic"].ac_risk for each in found]
    assert risks[0] == risks[1]
    assert len(set(risks)) == 3


@pytest.mark.parametrize(("relative_to", "kw"), [("forecast", 80), ("rating", 100)])
def test_replay(relative_to, kw):
    problem = curtailment_of(Toy(1e-3, collapse_kw=150), Uncertainty(relative_to=relative_to))
    step = Step(np.array([80.0]))
    result = problem.solve(step, ["joint"])["joint"]
    replay = problem.replay(step, result, [[0], [0.5], [-5], [9]])
    available = np.array([80, 80 + 0.5 * kw, 0, np.nan])
    assert replay.v_high == pytest.approx(1 + 1e-3 * (1 - result.alpha) * available, nan_ok=True)
    assert replay.violated.tolist() == [False, True, False, True]
    assert replay.diverged.tolist() == [False, False, False, True]


def test_replay_uses_the_recorded_positions():
    toy = Regulated(1e-3, (0.9, 1.085))
    problem = curtailment_of(toy)
    result = problem.solve(STEP, ["joint"])["joint"]
    assert problem.replay(STEP, result, [[0]]).v_high == pytest.approx([result.v_high])
    assert (result.positions, toy.tap) == ({"tap": -2}, 0)


@pytest.mark.parametrize(("v_min", "fails"), [(0.95, True), (0.94, False)])
def test_a_drop_at_night_that_the_no_load_model_misses_is_found(v_min, fails):
    # The linear model has 0.952 pu, and the power flow 0.9474.
    toy = Toy(1e-3, drop=0.048, bend=2)
    result = solved(toy, "joint", forecast=0, v_min=v_min, linearize="no-load", samples=100)
    assert (result.risk, result.ac_risk == 1, bool(result.warnings)) == (0, fails, fails)
