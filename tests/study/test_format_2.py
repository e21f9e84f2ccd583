"""format_2/ holds caps, loadings and capacities as first released. Never regenerate it."""

import json
from pathlib import Path

import pandas as pd
import pytest

import powerflow_adapters as pfa

FOLDER = Path(__file__).with_name("format_2")
STORED = FOLDER / "results"


def stored_json(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", ["steps", "setpoints", "positions"])
def test_every_stored_cell_loads(name):
    loaded = getattr(pfa.Results.load(STORED), name)
    stored = pd.read_csv(STORED / f"{name}.csv", float_precision="round_trip")
    assert loaded["time"].tolist() == pd.to_datetime(stored.pop("time"), utc=True).tolist()
    for column, cells in stored.items():
        if pd.api.types.is_numeric_dtype(cells) and column != "warnings":
            assert loaded[column].tolist() == pytest.approx(cells.tolist(), nan_ok=True), column
        else:
            texts = [cell.removeprefix("'") for cell in cells.astype(object).fillna("")]
            assert loaded[column].tolist() == texts, column


def test_the_summary_loads_and_the_report_is_rebuilt():
    results, summary = pfa.Results.load(STORED), stored_json("summary.json")
    assert summary["format_version"] == 2
    assert list(results.warnings) == summary["warnings"]
    for method, totals in summary["methods"].items():
        stored = {key: float("nan") if value is None else value for key, value in totals.items()}
        assert results.summary.loc[method, list(stored)].to_dict() == pytest.approx(
            stored, nan_ok=True
        )
    assert all(text in results.report() for text in ("line.b", "1,509", "112.2%"))


def test_stored_capacities_load():
    hosting = pfa.Hosting.load(STORED)
    stored = pd.read_csv(STORED / "hosting.csv")
    assert hosting.table[list(stored)].to_numpy().tolist() == stored.to_numpy().tolist()
    assert list(hosting.warnings) == stored_json("hosting.json")["warnings"]
    assert "1,241" in hosting.report()


def test_the_stored_studies_run_and_a_stored_step_is_exported(tmp_path):
    pytest.importorskip("opendssdirect")
    stored, now = pfa.Results.load(STORED), pfa.Study.from_file(FOLDER / "study.toml").run()
    assert now.settings.keys() >= stored.settings.keys()
    assert now.steps["status"].tolist() == stored.steps["status"].tolist()
    assert now.summary.curtailed_kwh.tolist() == pytest.approx(
        stored.summary.curtailed_kwh.tolist(), rel=0.03
    )
    capacities = pfa.Study.from_file(FOLDER / "hosting.toml").hosting().table.kw
    assert capacities.tolist() == pytest.approx([5348, 3517, 1241], rel=0.02)
    stored.export(tmp_path / "step.dss")
    assert "feeder.dss" in (tmp_path / "step.dss").read_text(encoding="utf-8")
