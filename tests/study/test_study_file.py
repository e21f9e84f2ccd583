import codecs
import inspect
import re
from pathlib import Path

import pytest

import powerflow_adapters as pfa
from powerflow_adapters import inputs
from powerflow_adapters.definition import sizes
from powerflow_adapters.definition.faults import kinds_of
from powerflow_adapters.definition.forecast_errors import UNCERTAINTY_KEYS
from powerflow_adapters.definition.keys import KEYS
from powerflow_adapters.definition.sites import SITE_KEYS
from powerflow_adapters.opf import Costs
from tests.study.small_study import SITES, STUDY, assert_same_tables, small_study


def faults_of(file, text):
    file.write_text(text, encoding="utf-8")
    with pytest.raises(pfa.StudyError) as caught:
        pfa.Study.from_file(file)
    return caught.value.faults


def test_all_faults_come_in_one_message(study_file, command):
    text = STUDY.replace("eps = 0.01", 'eps = 5\nvmax = 1\nmonitor = ["7022"]\ncontrols = "setle"')
    text = text.replace('"724"', '"7244"').replace("kw = 700", "kw = -1").replace("boole", "bool")
    study_file.write_text(text.replace("day.csv", "days.csv") + "[uncertainty]\ncorrelation = 2")
    status, printed = command("study", "study.toml")
    assert status == 2
    assert printed.startswith("study.toml: 9 problems\n")
    for expected in (
        "eps: 5 is not a probability. For 5 %, write 0.05.",
        'vmax: there is no such key. Did you mean "v_max"',
        'monitor: bus "7022" is not in feeder ieee37. Did you mean',
        'Did you mean "settle"?',
        'pv 1: bus "7244" is not in feeder ieee37. Did you mean',
        "pv 2: kw: -1 is not a positive number.",
        'Did you mean "boole"?',
        'Did you mean "day.csv"?',
        "uncertainty.correlation: 2 is not",
    ):
        assert expected in printed
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("eps = 0.01", 'eps = "0.01"', "without quotes"),
        ("eps = 0.01", "eps = nan", "eps: nan is not"),
        ("eps = 0.01", "eps = 0,01", "decimal point"),
        ("eps = 0.01", "eps = 1%", "such as 0.01"),
        ("eps = 0.01", "eps = .01", "digit before"),
        ("eps = 0.01", "eps: 0.01", "key = value"),
        ("eps = 0.01", "eps\xa0= 0.01", "unusual space"),
        ("eps = 0.01", "eps = 0.01\neps = 0.02", "given twice"),
        ("eps = 0.01", "reactive = True", "lower case"),
        ("eps = 0.01", "seed = -1", "negative"),
        ("eps = 0.01", "backend = 'opendss'", "cannot read"),
        ("eps = 0.01", "backend = 3", "backend: 3 is not a text"),
        ("eps = 0.01", "monitor = '702'", "is not a list"),
        ("eps = 0.01", "existing_pv = true", "holds no PV"),
        ("eps = 0.01", "costs = 'energy'", "is not a table"),
        ("eps = 0.01", "costs.energie = 1", 'Did you mean "energy"'),
        ("eps = 0.01", "uncertainty.relative_std = [0.1, 0.1]", "2 sites, but there are 3"),
        ("eps = 0.01", "uncertainty.margin = 0.95", "applies to a history"),
        ("samples = 200", "samples = 1.5", "whole number"),
        ("samples = 200", "samples = 99999999999", "limit of 10,000,000"),
        ('"ieee37"', "ieee37", "Put text in quotes"),
        ('"ieee37"', "“ieee37”", "straight quotes"),
        ('"ieee37"', '"ieee73"', 'Did you mean "ieee37"'),
        ('"ieee37"', "37", "cannot be made from int"),
        ('feeder = "ieee37"', "", "feeder: it is missing"),
        ('"day.csv"', '"C:\\data\\day.csv"', "with / in place of"),
        ('"day.csv"', '"data\\new.csv"', "data\\new.csv"),
        ('"day.csv"', '{ file = "day.csv", gap = "skip" }', 'Did you mean "gaps"'),
        ('"day.csv"', '{ file = "day.csv", pv_column = 2 }', "is not a text"),
        ('"day.csv"', '{ gaps = "skip" }', "profiles.file: it is missing"),
        ('"day.csv"', "3", "is not a path"),
        ('"724"', "724.1", 'Write "724.1"'),
        ('"724"', '""', "bus is empty"),
        ('"farm"', '"school"', 'named "school"'),
        ("kw = 700", "", "pv 2: kw is missing"),
        ("kw = 700", "kw = 700 kW", "without a unit"),
        ("kw = 500", "kw = 500\nv_min = 0.95", "top of the file"),
    ],
)
def test_one_mistake_gets_one_fault_with_its_remedy(study_file, old, new, expected):
    [fault] = faults_of(study_file, STUDY.replace(old, new))
    assert expected in fault


def test_no_value_of_any_key_escapes_the_checks(study_file):
    values = ["true", "-1", "1e400", "nan", '""', '"x"', "[]", "[[1], 2]", "{}", "2012-08-01"]
    keys = [*KEYS, *(f"uncertainty.{key}" for key in UNCERTAINTY_KEYS), "costs.energy"]
    head = {"feeder": '"ieee37"', "profiles": '"day.csv"', "pv": '[{ bus = "724", kw = 1 }]'}
    for key in keys:
        refused = 0
        for value in values:
            study_file.write_text("".join(f"{k} = {v}\n" for k, v in (head | {key: value}).items()))
            try:
                pfa.Study.from_file(study_file)
            except pfa.StudyError:
                refused += 1
        assert refused >= len(values) - 2, key


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("cp1252"),
        lambda text: text.replace('"day.csv"', "'.\\day.csv'").replace('"724"', "724").encode(),
    ],
)
def test_files_as_people_save_them(study_file, saved):
    text = STUDY.replace("school", "Grüne Schule")
    study_file.write_text(text, encoding="utf-8")
    clean = pfa.Study.from_file(study_file).run()
    study_file.write_bytes(saved(text))
    assert_same_tables(pfa.Study.from_file(study_file).run(), clean)


def test_paths_are_relative_to_the_study_file(study_file, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    assert_same_tables(pfa.Study.from_file(study_file).run(), small_study().run())


def test_a_feeder_in_place_of_a_study_file_is_pointed_to_inspect(tmp_path):
    [fault] = faults_of(tmp_path / "feeder.dss", "Clear\nNew Circuit.a")
    assert "inspect" in fault


def test_input_past_a_limit_is_refused(study_file):
    [fault] = faults_of(study_file, STUDY + "#" * sizes.MAX_STUDY_FILE_BYTES)
    assert "limit of 2 MB" in fault
    with pytest.raises(pfa.StudyError, match="2,001 sites are more than the limit of 2,000"):
        small_study(pv=[{"bus": "724", "kw": 1}] * 2001)


@pytest.mark.parametrize("limit", ["MAX_STEPS", "MAX_STEP_ROWS", "MAX_SETPOINTS"])
def test_a_study_may_reach_its_size_limits_but_not_pass_them(monkeypatch, limit):
    size = {"MAX_STEPS": 4, "MAX_STEP_ROWS": 4 * 2, "MAX_SETPOINTS": 4 * 2 * len(SITES)}[limit]
    monkeypatch.setattr(sizes, limit, size)
    study = small_study()
    if limit != "MAX_STEPS":
        with pytest.raises(pfa.StudyError, match="fewer methods"):
            study.run(["boole", "joint", "individual"])
    monkeypatch.setattr(sizes, limit, size - 1)
    with pytest.raises(pfa.StudyError, match=f"more than the limit of {size - 1}"):
        small_study()


def test_the_arguments_of_study_are_the_keys_of_the_file():
    assert set(inspect.signature(pfa.Study).parameters) == set(KEYS)


def test_the_reference_names_every_key():
    page = Path(__file__).parents[2] / "docs" / "reference" / "study-file.md"
    named = set(re.findall(r"`(\w+)`", page.read_text(encoding="utf-8")))
    options = (Costs, inputs.ProfileOptions, inputs.HistoryOptions)
    options += (inputs.LoadOptions, inputs.GivenOptions)
    keys = {*KEYS, *UNCERTAINTY_KEYS, *SITE_KEYS}.union(*map(kinds_of, options))
    assert keys - named == set()
