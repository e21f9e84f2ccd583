"""A history whose dull forecasts turn bright, on a line whose limit is 500 kW."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import powerflow_adapters as pfa
from powerflow_adapters.report.terminal import comparison
from powerflow_adapters.run.results import record_of
from tests.study.small_study import assert_same_tables, line_study

# A fifth of the forecasts of 0.2 give anything from 0.5 to 1. Those of 0.8 give 0.7 to 0.9.
RNG = np.random.default_rng(0)
FORECAST = RNG.choice([0.2, 0.8], 4000)
DULL = np.where(RNG.random(4000) < 0.2, RNG.uniform(0.5, 1, 4000), 0.2)
ACTUAL = np.where(FORECAST < 0.5, DULL, RNG.uniform(0.7, 0.9, 4000))
HISTORY = pd.DataFrame({"forecast": FORECAST, "actual": ACTUAL})


def study(methods, **uncertainty):
    keys = {"history": HISTORY, "holdout": 0.5} | uncertainty
    return line_study(methods=methods, eps=0.05, samples=2000, uncertainty=keys)


def dull_risk(results, method):
    alpha = results.setpoints.query("method == @method")["alpha"].iloc[1]
    return 0.2 * stats.uniform(0.5, 0.5).sf(0.5 / (1 - alpha))


@pytest.fixture(scope="module")
def results():
    return study(["joint-ac", "calibrated", "scenario"]).run()


def test_calibrated_keeps_eps_at_a_dull_step_and_spends_it(results):
    assert 0.01 < dull_risk(results, "calibrated") < 0.05
    assert dull_risk(results, "scenario") < 0.005
    assert results.summary.loc["calibrated", "guaranteed_steps"] == 4
    assert np.isnan(results.summary.loc["calibrated", "max_ac_risk"])


def test_the_backtest_replays_the_errors_of_the_steps_own_level(results):
    step = results.steps.query("method == 'joint-ac'").iloc[1]
    came = ACTUAL[2000:][FORECAST[2000:] == 0.2]
    assert step["backtest_draws"] <= len(came)
    rate = step["backtest_violations"] / step["backtest_draws"]
    assert rate == pytest.approx(dull_risk(results, "joint-ac"), abs=0.04)


def test_the_cheaper_method_that_fails_the_backtest_is_not_recommended(results):
    assert results.summary["cost"].idxmin() == "joint-ac"
    for text in (results.report(), " ".join(comparison(record_of(results)).split())):
        assert "By the backtest, use calibrated." in text
        assert "chance allow: joint-ac." in text
        assert "errors are independent" in text


def test_errors_go_by_level_only_if_asked_or_with_calibrated(results):
    pooled = study(["scenario"])
    assert dull_risk(pooled.run(), "scenario") == 0.2
    assert dull_risk(study(["scenario"], by_level=True).run(), "scenario") < 0.005
    assert dull_risk(study(["calibrated"], by_level=False).run(), "calibrated") == 0.2
    assert_same_tables(pooled.run(["joint-ac", "calibrated", "scenario"]), results)


def test_stored_results_keep_their_report(tmp_path):
    report = study(["calibrated"]).run(out=tmp_path, report=False).report()
    assert pfa.Results.load(tmp_path).report() == report


def test_what_is_missing_is_named():
    with pytest.raises(pfa.StudyError, match=r"needs a history .* at least 469"):
        line_study(methods=["calibrated"])
    with pytest.raises(pfa.StudyError, match=r"needs a history .* at least 100"):
        line_study(eps=0.05).run(["calibrated"])
    errors = pd.DataFrame({"error": ACTUAL - FORECAST})
    with pytest.raises(pfa.StudyError, match="errors without their forecasts"):
        study(["calibrated"], history=errors, by_level=True)
    assert "at least 100 are" in study(["calibrated"], history=HISTORY[:80]).run().warnings[-1]
    one_sunny_row = pd.concat([0 * HISTORY[:99], HISTORY[:100]])
    with pytest.raises(pfa.StudyError, match="fewer than two rows with sun"):
        study(["calibrated"], history=one_sunny_row, by_level=True, holdout=99 / 199)


def test_one_pool_of_errors_gets_a_warning(results):
    assert "one pool" in " ".join(study(["calibrated"], by_level=False).run().warnings)
    assert "one pool" not in " ".join(results.warnings)


def test_held_out_errors_of_dull_weather_say_nothing_of_bright_steps():
    dull = pd.DataFrame({"forecast": np.full(400, 0.2), "actual": 0.21})
    keys = {"history": HISTORY, "backtest": dull, "by_level": True}
    results = line_study(methods=["calibrated"], eps=0.05, uncertainty=keys).run()
    assert results.steps["backtest_draws"].notna().tolist() == [False, True, False, False]
    assert "cannot confirm" in " ".join(comparison(record_of(results)).split())
