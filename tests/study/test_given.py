"""The methods that only judge, and the user's own set-points."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import powerflow_adapters as pfa
from powerflow_adapters.report.terminal import comparison
from powerflow_adapters.run.results import record_of
from tests.study.report.test_page import words
from tests.study.street import SUN, TIMES, Regulated, faults_of, street_study

TWO = [{"name": name, "bus": "end", "kw": 500} for name in ("=a, b", "007")]


def judged(given, feeder=None, **keys):
    return street_study(feeder, given=given, methods=["given"], **keys).run()


def frame(times=None, **columns):
    return pd.DataFrame(columns, [0] if times is None else times)


def test_the_feeder_as_it_is_gets_its_risk_and_no_recommendation():
    results = street_study(methods=["uncurtailed", "boole"]).run()
    steps = results.steps.query("method == 'uncurtailed'")
    assert steps["status"].tolist() == ["safe", "risky", "risky"]
    assert steps["risk"].iloc[2] == pytest.approx(norm.sf(-100 / 60), abs=0.02)
    row = results.summary.loc["uncurtailed"]
    assert (row["risky_steps"], row["unsolved_steps"]) == (2, 2)
    assert np.isnan(row["saving_vs_boole"])
    answer = "Without curtailment, the feeder is not safe at 2 of 3 steps"
    assert words(results.report(), "answer").startswith(answer)
    assert "Use boole" in words(results.report(), "answer")
    assert answer in comparison(record_of(results))


def test_a_safe_feeder_is_called_so_unless_real_errors_speak_against_it():
    weak, errors = SUN.assign(pv=0.3), pd.DataFrame({"error": np.tile([-0.1, 1.0], 50)})
    answers = [
        words(street_study(profiles=weak, **keys).run(["uncurtailed"]).report(), "answer")
        for keys in ({}, {"uncertainty": {"backtest": errors}})
    ]
    assert answers[0].startswith("Without curtailment, the feeder is safe at every step")
    assert answers[1].startswith("Without curtailment, the feeder is not safe")


def test_risky_steps_are_no_failure_of_the_command(study_file, command):
    status, printed = command("study", study_file, "--methods", "uncurtailed", "--no-report")
    assert status == 0
    assert "not safe at" in printed


@pytest.mark.parametrize(
    ("given", "shares"),
    [
        (frame(farm=0.5), [0.5] * 3),
        (pd.Series({"farm": 0.5}), [0.5] * 3),
        (frame(**{"Farm (%)": 50}), [0.5] * 3),
        (frame(site="farm", share=0.5), [0.5] * 3),
        (pd.DataFrame({"alpha": [0.5]}, ["farm"]), [0.5] * 3),
        (frame(TIMES[::-1], farm=[0.4, 0.5, 0]), [0, 0.5, 0.4]),
        (pd.Series([0, 0.5, 0.4], TIMES, name="farm"), [0, 0.5, 0.4]),
        (frame(TIMES[::2], pv="farm", alpha=[0.5, 0.4]), [0.5, 0.5, 0.4]),
    ],
)
def test_layouts(given, shares):
    results = judged(given)
    assert results.setpoints["alpha"].tolist() == shares
    assert results.steps["risk"][1] == pytest.approx(norm.sf(100 / 40), rel=0.1)


def test_caps_and_reactive_power():
    caps = judged(frame(TIMES, farm=[np.inf, 490, 510]), setpoint="cap")
    assert caps.steps["status"].tolist() == ["safe", "safe", "risky"]
    assert words(caps.report(), "answer").startswith("Your set-points are not safe at 1 of 3")
    absorbing = judged(frame(farm=0.25, farm_kvar=-500), reactive=True)
    assert absorbing.steps["risk"][1] == pytest.approx(norm.sf(150 / 60), rel=0.1)


@pytest.mark.parametrize("setpoint", ["share", "cap"])
def test_a_studys_own_set_points_come_back_with_their_positions(tmp_path, setpoint):
    sun = SUN.tz_localize("Europe/Berlin")
    keys = {"pv": TWO, "setpoint": setpoint, "profiles": sun}
    study = street_study(Regulated(), methods=["uncurtailed", "individual"], **keys)
    first = study.run(out=tmp_path, report=False)
    assert "several methods" in faults_of(Regulated(), given=tmp_path, **keys)
    for method in ("uncurtailed", "individual"):
        again = judged({"file": tmp_path, "method": method}, Regulated(), **keys)
        for name in ("setpoints", "positions"):
            own = getattr(first, name).query("method == @method").reset_index(drop=True)
            pd.testing.assert_frame_equal(getattr(again, name).assign(method=method), own)
    positions = first.positions.assign(position=-1.0)
    given = {"file": first.setpoints, "method": "individual", "positions": positions}
    assert judged(given, Regulated(), **keys).positions["position"].tolist() == [-1] * 3
    given["positions"] = positions.assign(position=7)
    assert '"tap" has no position 7' in faults_of(Regulated(), given=given, **keys)


def test_a_site_that_cannot_be_curtailed_takes_no_set_point():
    pv = [TWO[0] | {"curtailable": False}, TWO[1]]
    assert judged(frame(**{"007": 0.5}), pv=pv).setpoints["alpha"].tolist() == [0, 0.5] * 3
    results = judged(frame(**{"=a, b": 0.5, "007": 0.5}), pv=pv)
    assert results.setpoints["alpha"].tolist() == [0, 0.5] * 3
    assert any("are ignored" in warning for warning in results.warnings)


def test_other_set_points_are_judged_again(tmp_path):
    for share, status in ((0.9, "safe"), (0.1, "risky")):
        study = street_study(given=frame(farm=share), methods=["given"])
        assert study.run(out=tmp_path, report=False).steps["status"][1] == status


@pytest.mark.parametrize(
    ("given", "setpoint", "fault"),
    [
        (frame(farm=400), "share", "is not a share to curtail"),
        (frame(farm_kw=0.5), "share", "so it holds caps"),
        (frame(farm=0.5), "cap", "may be shares"),
        (frame(farm="50 %"), "cap", "a cap is a power"),
        (frame(farm=-400), "cap", "is negative"),
        (frame(pv="farm", alpha=0.2, cap_kw=400), "share", 'Give setpoint = "cap"'),
        (frame(pv="farm", alpha=0.2), "cap", 'Give setpoint = "share"'),
        (frame(pv="barn", alpha=0.2), "share", 'has no site "barn"'),
        (frame(barn=0.2), "share", 'no set-point for "farm"'),
        (frame(range(2), farm=0.2), "share", "no column holds the time"),
        (frame(range(2), pv="farm", alpha=0.2), "share", "Keep one for each time"),
        (frame(TIMES[1:], farm=0.2), "share", "no row covers the step of 2024-06-01 11:00"),
        (frame(TIMES, farm=[0, None, 0]), "share", "is missing"),
        (frame(farm=0.2, farm_kvar=-50), "share", "Add reactive = true"),
        ({"file": frame(farm=0.2), "method": "boole"}, "share", "no column holds methods"),
        (
            frame(pd.date_range(TIMES[0], periods=6, freq="30min"), farm=[0, 0, 0, 0.5, 0, 0]),
            "share",
            "position 3: the value of",
        ),
    ],
)
def test_faults(given, setpoint, fault):
    assert fault in faults_of(given=given, setpoint=setpoint)


def test_the_method_needs_set_points():
    assert "judges your own set-points" in faults_of(methods=["given"])
    with pytest.raises(pfa.StudyError, match="judges your own set-points"):
        street_study().run(["given"])
