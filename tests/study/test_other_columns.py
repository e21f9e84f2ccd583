"""Results and journals of releases that know more columns, or fewer."""

import hashlib
import json
import logging
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import powerflow_adapters as pfa
from powerflow_adapters.results.outcomes import STEP_COLUMNS, Outcomes
from powerflow_adapters.run.journal import Journal
from tests.study.small_study import assert_same_tables, small_study

ESSENTIAL = ["status", "cost", "curtailed_kwh", "risk"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    errors = pd.DataFrame({"error": np.tile([-0.05, 0.3], 20)})
    study = small_study(methods=["improved-boole", "joint-ac"], uncertainty={"backtest": errors})
    study.run(out=folder, report=False)
    return folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "copy")


def edit_summary(folder, change):
    summary = json.loads((folder / "summary.json").read_bytes())
    change(summary)
    del summary["checksum"]
    summary["checksum"] = hashlib.sha256(json.dumps(summary, sort_keys=True).encode()).hexdigest()
    (folder / "summary.json").write_text(json.dumps(summary))


def rewrite(folder, name, change):
    """As another release would have written it: with its checksum in the summary."""
    path = folder / name
    change(pd.read_csv(path, dtype=str, keep_default_na=False)).to_csv(path, index=False)
    checksum = hashlib.sha256(path.read_bytes()).hexdigest()
    edit_summary(folder, lambda summary: summary["files"].update({name: checksum}))


def test_new_columns_and_keys_are_left_out_with_a_notice(stored, folder, caplog):
    for name in ("steps.csv", "setpoints.csv", "positions.csv", "timeline.csv"):
        rewrite(folder, name, lambda table: table.assign(later="7").iloc[:, ::-1])
    edit_summary(folder, lambda summary: summary["descriptions"]["joint-ac"].update(more=1))
    with caplog.at_level(logging.INFO):
        loaded = pfa.Results.load(folder)
    assert caplog.text.count("does not read: later.") == 4
    assert_same_tables(loaded, pfa.Results.load(stored))
    assert loaded.report() == pfa.Results.load(stored).report()


@pytest.mark.parametrize("column", [name for name in STEP_COLUMNS if name not in ESSENTIAL])
def test_an_absent_column_was_not_computed(stored, folder, column):
    rewrite(folder, "steps.csv", lambda table: table.drop(columns=column))
    loaded, whole = pfa.Results.load(folder), pfa.Results.load(stored)
    assert (loaded.steps[column].isna() | (loaded.steps[column] == "")).all()
    pd.testing.assert_frame_equal(*(one.steps.drop(columns=column) for one in (loaded, whole)))
    assert loaded.summary["cost"].equals(whole.summary["cost"])
    assert 'id="answer"' in loaded.report()


@pytest.mark.parametrize(
    ("name", "column"), [*(("steps.csv", c) for c in ESSENTIAL), ("setpoints.csv", "alpha")]
)
def test_results_without_their_answer_are_refused(folder, name, column):
    rewrite(folder, name, lambda table: table.drop(columns=column))
    with pytest.raises(pfa.ResultsError, match=f"{name} has no column {column}"):
        pfa.Results.load(folder)


def test_counts_of_steps_above_eps_stay_as_a_study_stated_them(folder):
    edit_summary(folder, lambda summary: summary["methods"]["joint-ac"].update(ac_steps_over_eps=3))
    assert pfa.Results.load(folder).summary.loc["joint-ac", "ac_steps_over_eps"] == 3


def test_the_journal_reads_columns_by_name(tmp_path):
    numbers = np.arange(6.0).reshape(3, 2)
    columns = {
        "new_number": numbers + 100,
        "risk": numbers / 10,
        "new_text": np.full((3, 2), "x", dtype=object),
        "status": np.full((3, 2), "optimal", dtype=object),
        "cost": numbers,
    }
    part = replace(Outcomes.blank(3, 2, 1, 0), columns=columns, alpha=numbers[..., None] / 7)
    journal = Journal(tmp_path / "progress.sqlite")
    journal.add({}, 5, part)
    journal.commit()
    [(start, read)] = journal.parts({})
    journal.close()
    assert (start, list(read.columns)) == (5, list(STEP_COLUMNS))
    for name in ("risk", "status", "cost"):
        np.testing.assert_array_equal(read.columns[name], columns[name])
    np.testing.assert_array_equal(read.alpha, part.alpha)
    assert np.isnan(read.columns["ac_risk"]).all()
    assert (read.columns["nodes"] == "").all()
