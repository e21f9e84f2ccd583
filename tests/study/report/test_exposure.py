"""The steps that are not safe, and what ε adds up to."""

import re

import numpy as np
import pandas as pd
import pytest

import powerflow_adapters as pfa
from powerflow_adapters.backends import Injections, load_feeder
from powerflow_adapters.report.exposure import exposure_of
from powerflow_adapters.report.terminal import comparison
from powerflow_adapters.run.results import record_of
from tests.study.report.test_page import report, words

SITES = [{"bus": "724", "kw": 1200}, {"bus": "741", "kw": 900}]


def test_an_undervoltage_comes_first_with_its_depth_and_every_node():
    times = pd.date_range("2024-06-13 12:00", periods=2, freq="h")
    profiles = pd.DataFrame({"pv": [0.9, 0.1], "load": [0.3, 2]}, times)
    study = pfa.Study.default(profiles=profiles, pv=SITES, v_min=0.97)
    results = study.run(["boole", "joint-ac"], samples=0)
    feeder = load_feeder("ieee37")
    v_pu = feeder.voltages(Injections(["724", "741"], np.array([[120.0, 90.0]]), 2.0))[0]
    low = np.array(feeder.nodes)[v_pu < 0.97]
    page = results.report()
    assert page.index('id="unsafe"') < page.index('id="answer"')
    assert words(page, "answer").startswith("At the other steps, use")
    for text in (words(page, "unsafe"), " ".join(comparison(record_of(results)).split())):
        assert "Undervoltage in 1 step" in text
        assert f"falls to {v_pu.min():.3f} pu, where the limit is 0.97 pu" in text
        assert f"{len(low)} nodes would be beyond the limit" in text
        assert all(node in text for node in low)


def test_no_method_is_recommended_where_no_step_is_safe(day):
    page = report(day[3:5], ["joint"], v_max=1.0)
    assert words(page, "unsafe").startswith("Curtailment cannot keep the risk")
    assert "Overvoltage in 2 steps" in words(page, "unsafe")
    assert not re.search(r"\b[Uu]se joint", words(page, "answer"))


def test_the_risks_of_the_steps_add_up(day):
    # With one node, each curtailed step has a risk of exactly ε.
    results = pfa.Study.default(profiles=day[3:6], monitor=["724"]).run(["boole"], samples=0)
    assert (results.steps.cost > 0).all()
    found = exposure_of(record_of(results), "boole")
    assert (found.violations, found.minutes) == pytest.approx((0.03, 1.8), rel=1e-4)
    assert (found.low, found.high) == pytest.approx((0.01, 0.03), rel=1e-4)
    assert "expect 0.03 of the 3 steps" in words(results.report(), "answer")
