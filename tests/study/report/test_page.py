import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import powerflow_adapters as pfa
from powerflow_adapters.results.outcomes import Outcomes, Timeline
from powerflow_adapters.run.results import record_of, results_of


def words(page, section):
    """The visible text of one section or figure."""
    part = re.search(rf'<(section|figure) id="{section}"[^>]*>(.*?)</\1>', page, re.DOTALL)[2]
    text = html.unescape(re.sub(r"<[^>]+>", "", re.sub(r"<(small|span|td)", r" <\1", part)))
    return " ".join(text.split())


def report(profiles, methods, samples=0, **changes):
    page = pfa.Study.default(profiles=profiles, **changes).run(methods, samples=samples).report()
    assert not re.search(r"\b(nan|inf|None)\b", page)
    return page


def test_it_opens_with_the_answer(results):
    page, kwh = results.report(), results.summary.curtailed_kwh
    answer = words(page, "answer")
    assert page.index('id="answer"') < page.index("<figure")
    assert answer.startswith(f"Use joint-ac It curtails {kwh['joint-ac']:,.0f} kWh")
    assert f"{1 - kwh['joint-ac'] / kwh['boole']:.0%} less energy than with boole" in answer
    assert "is not a sum of money" in answer
    verdicts = re.findall(r'class="verdict \w+">(\w+)', page)
    assert verdicts == ["No"] + ["Yes"] * 5
    assert "724" in words(page, "feeder").partition("source")[0]
    assert f"numpy {np.__version__}" in words(page, "assumptions")


def test_curtailment_by_site_agrees_with_the_set_points(results):
    table = results.setpoints.query("method == 'joint-ac' and pv == '724'")
    kwh = (table.alpha * table.forecast_kw).sum()
    assert f"724 {kwh:.0f} kWh · {kwh / table.forecast_kw.sum():.1%}" in words(
        results.report(), "figure-sites"
    )


def test_it_says_why_improved_boole_gains_nothing_or_something(results, day):
    text = words(results.report(), "boole")
    assert "gains nothing" in text
    assert "some monitored node stays far from its limit" in text
    pair = ["boole", "improved-boole"]
    alike = report(day[4:5], pair, monitor=["707", "722", "724"])
    assert words(alike, "boole").startswith("Improved Boole saves")
    assert "too high and too low" in words(report(day[4:5], pair, v_min=0.9), "boole")
    assert "single limit" in words(report(day[4:5], pair, monitor=["724"]), "boole")


@pytest.mark.parametrize(
    ("rows", "methods", "changes", "opening"),
    [
        (slice(4, 5), ["deterministic"], {}, "No method kept the risk"),
        (slice(4, 5), ["individual"], {}, "individual kept the risk here, but does not promise"),
        (slice(4, 5), ["improved-boole"], {}, "Use improved-boole"),
        (slice(0, 1), ["improved-boole", "joint"], {}, "No curtailment is needed"),
        (slice(0, 2), ["boole", "joint-ac"], {}, "No curtailment is needed"),
        (slice(3, 5), ["joint"], {"costs": {"substation": 1}, "reactive": True}, "Use joint"),
    ],
)
@pytest.mark.parametrize("samples", [0, 50])
def test_small_studies_get_the_right_opening(day, rows, methods, changes, opening, samples):
    assert words(report(day[rows], methods, samples, **changes), "answer").startswith(opening)


def test_an_unchecked_answer_says_so(day):
    assert "No sample of nonlinear power flows confirms" in report(day[4:5], ["joint"])
    assert "Too few nonlinear power flows" in report(day[4:5], ["joint"], samples=20)


def test_a_failed_backtest_withdraws_the_recommendation(day):
    errors = pd.DataFrame({"error": np.tile([-0.05, 0.05, -0.1, 0.6], 50)})
    page = report(day[4:5], ["joint"], uncertainty={"backtest": errors})
    assert words(page, "answer").startswith("No method kept the risk within 1% The real forecast")
    assert "25%, too high 50 of 200" in words(page, "backtest")


def test_a_backtest_of_few_errors_confirms_nothing(day):
    errors = pd.DataFrame({"error": np.tile([-0.05, 0.05], 5)})
    page = report(day[4:5], ["joint"], uncertainty={"backtest": errors})
    assert "was 0%, but 10 errors cannot rule out 41%" in words(page, "answer")
    assert 'class="callout unsure"' in page


def test_a_line_that_covers_an_equal_one_is_dashed(results):
    figure = results.report().partition('id="figure-quantile"')[2]
    assert re.findall(r'<g class="colour-\d+ (\w+)"', figure) == ["wide", "wide", "dashed"]


def test_stored_results_give_the_same_page(results, tmp_path):
    results.save(tmp_path)
    assert pfa.Results.load(tmp_path).report() == results.report()


def test_a_year_stays_small(results):
    times = pd.date_range("2021-01-01", periods=105_120, freq="5min")
    record = record_of(results)
    old, outcomes = record.timeline, record.outcomes
    i = np.random.default_rng(0).integers(len(old), size=len(times))
    labels = tuple(np.datetime_as_string(times.to_numpy(), "m").tolist())
    columns = {name: values[i] for name, values in outcomes.columns.items()}
    year = replace(
        record,
        timeline=Timeline(labels, old.hours[i] / 12, old.forecast_kw[i], old.load_scale[i]),
        outcomes=Outcomes(columns, outcomes.alpha[i], outcomes.kvar, outcomes.positions),
    )
    page = results_of(year).report()
    assert len(page.encode()) < 500_000
    assert "Cost by month" in page
