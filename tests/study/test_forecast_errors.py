"""On a line whose limit is 500 kW, every set-point and every backtest has a closed form."""

import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import powerflow_adapters as pfa
from tests.study.small_study import EXAMPLES, line_study, profile, small_study

QUANTILE = stats.norm.isf(0.01)


def history(count, seed=0):
    return pd.DataFrame({"error": 0.02 + 0.05 * np.random.default_rng(seed).standard_t(4, count)})


def run(**uncertainty):
    return line_study(methods=["boole"], samples=0, uncertainty=uncertainty).run()


def highest_error(results):
    """The error at which the last step, with 900 kW forecast, just meets the limit."""
    return 500 / (900 * (1 - results.setpoints["alpha"].iloc[-1])) - 1


def test_the_model_is_fitted_to_the_earlier_errors_and_tested_on_the_later():
    errors = history(2000)
    fitted, held_out = errors["error"][:1500], errors["error"][1500:]
    results = run(history=errors, holdout=0.25)
    threshold = fitted.mean() + QUANTILE * fitted.std()
    assert highest_error(results) == pytest.approx(threshold, abs=1e-5)
    broke = int((held_out > threshold).sum())
    assert broke > 0
    np.testing.assert_equal(results.steps["backtest_draws"].tolist(), [np.nan, 500, 500, 500])
    assert results.steps["backtest_violations"].tolist()[1:] == [0, broke, broke]
    summary = results.summary.loc["boole"]
    assert summary["max_backtest_risk"] == broke / 500
    assert summary["mean_backtest_risk"] == 2 * broke / 1500


def test_few_errors_get_a_warning_or_a_margin():
    errors = history(30)
    assert any("only 30 errors" in text for text in run(history=errors).warnings)
    results = run(history=errors, margin=0.95)
    assert not any("only 30 errors" in text for text in results.warnings)
    tolerance_factor = 3.064  # one-sided, for 30 samples, 99 % coverage and 95 % confidence
    expected = errors["error"].mean() + tolerance_factor * errors["error"].std()
    assert highest_error(results) == pytest.approx(expected, rel=1e-3)


def test_an_assumed_model_can_be_backtested():
    errors = history(400, seed=1)
    results = run(relative_std=0.03, backtest=errors)
    expected = (errors["error"] > 0.03 * QUANTILE).mean()
    assert results.summary.loc["boole", "max_backtest_risk"] == expected


def test_measured_power_is_replayed_at_the_set_points_of_its_forecast():
    measured = profile().assign(pv=[0.6, 0.9, 0.9, 0.0])
    study = line_study(profiles={"file": measured, "forecast": "persistence"}, methods=["boole"])
    results = study.run(samples=0)
    np.testing.assert_equal(results.steps["measured_violation"].tolist(), [1, 0, np.nan])
    assert results.summary.loc["boole", "measured_risk"] == 0.5


def test_a_covariance_is_matched_to_the_sites_by_name(tmp_path):
    names, std = ["school", "farm", "mill"], np.array([0.05, 0.1, 0.2])
    cov = pd.DataFrame(np.outer(std, std) * (0.3 + 0.7 * np.eye(3)), names, names)
    cov.iloc[::-1, ::-1].to_csv(tmp_path / "cov.csv")
    models = [
        {"relative_std": std, "correlation": 0.3},
        {"covariance": tmp_path / "cov.csv"},
        {"relative_std": pd.Series(std, names).sort_index(), "correlation": 0.3},
        {"covariance": cov},
        {"covariance": cov.to_numpy()},
    ]
    costs = [small_study(uncertainty=m).run(samples=0).summary["cost"].sum() for m in models]
    assert costs == pytest.approx([costs[0]] * len(models), rel=1e-6)


@pytest.mark.parametrize(
    ("uncertainty", "expected"),
    [
        ({"covariance": [[400.0]]}, "more than 100 %"),
        ({"covariance": [[-0.01]]}, "covariance: cov is not positive semidefinite"),
        ({"covariance": np.eye(2) / 100}, "covariance: it describes 2 sites"),
        ({"history": history(50), "relative_std": 0.1}, "history takes its place"),
        ({"history": history(50), "holdout": 30}, "not a share"),
        ({"history": history(50), "margin": 95}, "not a confidence"),
        ({"backtest": history(50), "relative_to": "rating"}, "the same relative_to"),
    ],
)
def test_faults(uncertainty, expected):
    with pytest.raises(pfa.StudyError, match=expected):
        run(**uncertainty)


def test_a_backtest_on_the_fitted_errors_is_called_out():
    errors = history(1000).round(2) + 0.001
    warning, *others = run(history=errors[:800], backtest=errors[600:]).warnings
    assert "200 of its 400 errors are also in the history" in warning
    assert run(history=errors[:800], backtest=errors[800:]).warnings == tuple(others)


def test_a_bias_is_among_the_stated_assumptions():
    assert "a mean of -5 % and a deviation of 10 %" in run(mean=-0.05).report()


def test_the_page_on_the_backtest_shows_what_the_example_prints(capsys):
    runpy.run_path(str(EXAMPLES / "backtest_tails.py"), run_name="__main__")
    page = (EXAMPLES.parent / "docs/explanation/backtest.md").read_text(encoding="utf-8")
    assert capsys.readouterr().out in page


def test_the_backtest_example_covers_august():
    study = pfa.Study.from_file(EXAMPLES / "backtest.toml")
    assert repr(study) == f"<Study on ieee37: 16 sites, {31 * 40:,} steps>"
