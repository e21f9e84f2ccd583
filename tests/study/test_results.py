import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import powerflow_adapters as pfa
from powerflow_adapters.results.cells import cells, text_cell, unguarded
from powerflow_adapters.results.outcomes import join_names, split_names
from tests.study.small_study import SITES, assert_same_tables, files_in, small_study

NAMES = ["=SUM(A1)", "+1", "-x", "@y", " =z", "'=q", "'tis", 'a,"b";c', "two\nlines", "NA", "007"]


def test_stored_results_load_back_exactly_and_give_the_same_report(tmp_path):
    results = small_study(reactive=True, methods=["boole", "joint-ac"]).run(out=tmp_path / "a")
    loaded = pfa.Results.load(tmp_path / "a")
    assert_same_tables(loaded, results)
    assert (loaded.settings, loaded.versions) == (results.settings, results.versions)
    loaded.save(tmp_path / "b")
    assert files_in(tmp_path / "b") == files_in(tmp_path / "a")


def test_names_stay_text_in_spreadsheets_and_load_back_unchanged(tmp_path):
    sites = [SITES[0] | {"name": name, "kw": 100} for name in NAMES]
    small_study(pv=sites).run(out=tmp_path, report=False)
    with (tmp_path / "setpoints.csv").open(newline="", encoding="utf-8") as file:
        written = [row["pv"] for row in csv.DictReader(file)][: len(NAMES)]
    assert written == ["'" + name for name in NAMES[:6]] + NAMES[6:]
    assert pfa.Results.load(tmp_path).setpoints["pv"].unique().tolist() == NAMES


@given(st.text(st.sampled_from("=+-@' \t\r\n\",;aé"), min_size=1))
def test_any_text_survives_its_cell(text):
    [[read]] = csv.reader([text_cell(text)])
    assert not read.lstrip().startswith(tuple("=+-@"))
    assert unguarded(read) == text


@given(st.lists(st.text(st.sampled_from(' "a.\n'), min_size=1)))
def test_any_names_survive_one_cell(names):
    assert split_names(join_names(names)) == names


@given(st.lists(st.floats(), min_size=1))
def test_any_number_survives_its_cell(numbers):
    read = [float(cell or "nan") for cell in cells(np.array(numbers))]
    np.testing.assert_array_equal(read, numbers)


def sorted_rows(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *sorted(rows)])


@pytest.mark.parametrize(
    ("name", "change", "expected"),
    [
        ("setpoints.csv", sorted_rows, "not as it was written"),
        ("steps.csv", lambda text: text[: text.rindex("\n", 0, -1)], "7 rows, not 8"),
        ("steps.csv", lambda text: text.replace(",", ";"), "damaged or were edited"),
        ("layout.json", lambda text: "{}", "damaged or were edited"),
        ("summary.json", lambda text: text[:50], "cannot be read"),
        ("summary.json", lambda text: "[]", "not written by"),
        ("summary.json", lambda t: t.replace('_version": 1', '_version": 2'), "newer"),
    ],
)
def test_damaged_results_are_refused(tmp_path, name, change, expected):
    small_study().run(out=tmp_path, report=False)
    (tmp_path / name).write_text(change((tmp_path / name).read_text()))
    with pytest.raises(pfa.ResultsError, match=expected):
        pfa.Results.load(tmp_path)


def test_the_reference_names_every_column_and_key(tmp_path):
    small_study().run(out=tmp_path, report=False)
    summary = json.loads((tmp_path / "summary.json").read_text())
    names = {*summary, *summary["methods"]["boole"]}
    for table in tmp_path.glob("*.csv"):
        names.update(table.read_text().split("\n")[0].split(","))
    page = Path(__file__).parents[2] / "docs" / "reference" / "outputs.md"
    assert names - set(re.findall(r"`(\w+)`", page.read_text(encoding="utf-8"))) == set()


def test_names_that_all_look_like_numbers_load_back_as_text(tmp_path):
    names = ["007", "7", "1e3"]
    sites = [site | {"name": name} for site, name in zip(SITES, names, strict=True)]
    small_study(pv=sites).run(out=tmp_path, report=False)
    assert pfa.Results.load(tmp_path).setpoints["pv"].unique().tolist() == names


def test_a_table_from_another_study_does_not_pass_unnoticed(tmp_path):
    results = small_study().run(out=tmp_path / "a", report=False)
    small_study(eps=0.2).run(out=tmp_path / "b", report=False)
    steps = tmp_path / "a" / "steps.csv"
    steps.write_bytes(steps.read_bytes().replace(b"\n", b"\r\n"))
    assert pfa.Results.load(tmp_path / "a").warnings == results.warnings
    steps.write_bytes((tmp_path / "b" / "steps.csv").read_bytes())
    assert "steps.csv was changed after" in pfa.Results.load(tmp_path / "a").report()
