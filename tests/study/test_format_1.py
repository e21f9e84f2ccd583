"""format_1/ holds a study and its results as the first release wrote them. Never regenerate it."""

import json
from pathlib import Path

import pandas as pd
import pytest

import powerflow_adapters as pfa

STUDY = Path(__file__).with_name("format_1") / "study.toml"
STORED = STUDY.with_name("results")


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def test_stored_results_load():
    results = pfa.Results.load(STORED)
    for method, totals in summary_in(STORED)["methods"].items():
        stored = {key: float("nan") if value is None else value for key, value in totals.items()}
        loaded = results.summary.loc[method, list(stored)].to_dict()
        assert loaded == pytest.approx(stored, rel=1e-12, nan_ok=True)
    assert results.steps["status"].tolist() == ["optimal"] * 6 + ["unsafe"] * 2
    assert results.positions["position"].tolist() == [0] * 6 + [1] * 2
    setpoint = results.setpoints.iloc[8]
    assert setpoint["time"] == pd.Timestamp("2012-10-28 01:00", tz="UTC")
    assert setpoint[["method", "pv", "bus"]].tolist() == ["boole", '=Grüne Schule, "Süd"', "far"]
    assert setpoint[["alpha", "kvar"]].tolist() == [0.00230290897287152, -1496.6104822207928]


def test_stored_results_rebuild_their_report():
    page = pfa.Results.load(STORED).report()
    assert "Stored in format 1" in page
    assert "Gives each limit an equal share" in page  # from the method, since none was stored


def test_the_stored_study_runs_and_its_outputs_keep_every_key_and_column(tmp_path):
    pytest.importorskip("opendssdirect")
    pfa.Study.from_file(STUDY).run(out=tmp_path, report=False)
    stored, now = summary_in(STORED), summary_in(tmp_path)
    assert now["format_version"] == 1
    assert now.keys() >= stored.keys()
    assert now["settings"].keys() >= stored["settings"].keys()
    for method, totals in stored["methods"].items():
        assert now["methods"][method].keys() >= totals.keys()
    # The first release did not know that the larger site clips at its kVA. Boole's rows still
    # leave that out, and joint-ac gains from it.
    before, after = (pd.read_csv(folder / "setpoints.csv") for folder in (STORED, tmp_path))
    before, after = (table[table["method"] == "boole"] for table in (before, after))
    assert after["alpha"].tolist() == pytest.approx(before["alpha"].tolist(), abs=0.01)
    assert after["kvar"].tolist() == pytest.approx(before["kvar"].tolist(), rel=0.02, abs=3)
    assert 0.85 < now["methods"]["joint-ac"]["cost"] / stored["methods"]["joint-ac"]["cost"] < 1
    for name in ("steps.csv", "setpoints.csv", "positions.csv", "timeline.csv"):
        before, after = pd.read_csv(STORED / name), pd.read_csv(tmp_path / name)
        assert set(after) >= set(before)
        assert after["time"].tolist() == before["time"].tolist()
