import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

import powerflow_adapters as pfa
from powerflow_adapters.run import pools, workers
from powerflow_adapters.run.steps import StepSolver
from tests.study.small_study import (
    PROFILE,
    assert_same_tables,
    files_in,
    line_study,
    small_study,
)

STUDY = ("study", "study.toml", "--no-report")


@pytest.fixture
def solved(monkeypatch):
    """The indices of the steps that get solved. Put a step in `stop_at` to press Ctrl-C there."""

    class Solved(list):
        stop_at = None

    def solve(self, start, *arguments):
        if start == steps.stop_at:
            steps.stop_at = None
            raise KeyboardInterrupt
        steps.append(start)
        return original(self, start, *arguments)

    steps, original = Solved(), StepSolver.solve
    monkeypatch.setattr(StepSolver, "solve", solve)
    monkeypatch.setattr(workers, "_STEPS_A_TASK", 1)
    return steps


def test_the_same_command_goes_on_where_it_stopped(study_file, command, solved):
    solved.stop_at = 3
    status, printed = command(*STUDY)
    assert (status, files_in("results")) == (1, {})
    assert "same command again" in printed
    status, printed = command(*STUDY)
    assert (status, solved) == (0, [0, 1, 2, 3])
    assert "3 of 4 steps are solved already" in printed
    assert_same_tables(pfa.Results.load("results"), small_study().run())


def test_a_finished_study_is_not_solved_again_but_gets_its_report(study_file, command, solved):
    command(*STUDY)
    status, printed = command("study", "study.toml")
    assert (status, solved) == (0, [0, 1, 2, 3])
    assert "already holds" in printed
    assert "report.html" in files_in("results")
    assert not Path("results/earlier").exists()


def test_changed_inputs_are_named_and_not_mixed(study_file, command, solved):
    solved.stop_at = 3
    command(*STUDY)
    Path("day.csv").write_text(PROFILE.replace("0.8", "0.7"))
    _, printed = command(*STUDY)
    assert "changed since the interrupted run in results: the profiles' data." in printed
    assert solved == [0, 1, 2, 0, 1, 2, 3]
    assert_same_tables(pfa.Results.load("results"), pfa.Study.from_file(study_file).run())

    solved.clear()
    Path("day.csv").write_text(PROFILE)
    command(*STUDY)
    assert solved == [3]  # the interrupted run was not lost either


def test_other_flags_set_the_earlier_results_aside(study_file, command):
    command("study", "study.toml")
    first = files_in("results")
    status, printed = command(*STUDY, "--samples", 0)
    assert status == 0
    assert "samples (from 200 to 0)" in printed
    assert files_in("results/earlier/1") == first
    assert "report.html" not in files_in("results")
    command(*STUDY, "--methods", "boole")
    assert pfa.Results.load("results/earlier/2").settings["samples"] == 0


def test_a_change_in_an_included_file_is_noticed(study_file, command):
    pytest.importorskip("opendssdirect")
    Path("main.dss").write_text(
        "New Circuit.c basekv=12.47\nRedirect lines.dss\nSet VoltageBases=[12.47]\nCalcV\n"
    )
    line = "New Line.l bus1=sourcebus bus2=far length=20 units=km normamps={}\n"
    study_file.write_text('feeder="main.dss"\nprofiles="day.csv"\npv=[{bus="far", kw=9}]')
    Path("lines.dss").write_text(line.format(100))
    command(*STUDY)
    assert "already holds" in command(*STUDY)[1]
    Path("lines.dss").write_text(line.format(200))  # even one that moves no voltage
    assert "run in results: the feeder's model." in command(*STUDY)[1]


def test_a_change_in_a_feeder_in_memory_is_noticed(tmp_path, caplog):
    costs = [
        line_study(idle_pu, samples=0).run(out=tmp_path, report=False).summary["cost"].sum()
        for idle_pu in (1.0, 1.01)
    ]
    assert costs[1] > costs[0]
    assert "the feeder's model" in caplog.text


@pytest.mark.parametrize("name", ["summary.json", "steps.csv", "report.html"])
def test_files_of_others_are_left_alone(study_file, command, name):
    Path("results").mkdir()
    Path("results", name).write_text("mine")
    status, printed = command("study", "study.toml")
    assert status == 2
    assert f"{name}, which no study wrote" in printed
    assert [path.read_text() for path in Path("results").iterdir()] == ["mine"]


def test_a_file_that_appears_during_a_run_is_left_alone(tmp_path, monkeypatch):
    def solve(*arguments):
        (tmp_path / "steps.csv").write_text("mine")
        return original(*arguments)

    original = StepSolver.solve
    monkeypatch.setattr(StepSolver, "solve", solve)
    with pytest.raises(pfa.ResultsError, match="no study wrote"):
        small_study().run(out=tmp_path)
    assert files_in(tmp_path) == {"steps.csv": b"mine"}


@pytest.mark.parametrize("removed", ["summary.json", "setpoints.csv", ".jointbounds"])
def test_edited_or_incomplete_results_are_kept_and_made_again(study_file, command, removed):
    command(*STUDY)
    whole = files_in("results")
    if removed == ".jointbounds":
        shutil.rmtree("results/.jointbounds")
        Path("results/steps.csv").write_text("edited")
    else:
        Path("results", removed).unlink()
    left = files_in("results")
    assert command(*STUDY)[0] == 0
    assert (files_in("results"), files_in("results/earlier/1")) == (whole, left)


JOURNAL = Path("results/.jointbounds/progress.sqlite")
DAMAGE = {
    "text": lambda content: b"no database" * 100,
    "cut": lambda content: content[:5000],
    "zeroed": lambda content: content[:4096] + bytes(len(content) - 4096),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("stop_at", [None, 3])
def test_a_damaged_journal_blocks_nothing(study_file, command, solved, damage, stop_at):
    solved.stop_at = stop_at
    command(*STUDY)
    JOURNAL.write_bytes(damage(JOURNAL.read_bytes()))
    solved.clear()
    status, printed = command(*STUDY)
    assert (status, solved) == (0, [0, 1, 2, 3] if stop_at else [])
    assert "progress.sqlite was damaged" in printed
    assert_same_tables(pfa.Results.load("results"), small_study().run())


def test_only_damaged_steps_are_solved_again(study_file, command, solved):
    solved.stop_at = 3
    command(*STUDY)
    with closing(sqlite3.connect(JOURNAL)) as journal, journal:
        journal.execute("UPDATE parts SET numbers = substr(numbers, 1, 20) WHERE start = 1")
    assert "are damaged, and are solved again" in command(*STUDY)[1]
    assert solved == [0, 1, 2, 1, 3]
    assert_same_tables(pfa.Results.load("results"), small_study().run())


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("summary.json", lambda text: text.replace('"eps": 0.', '"eps": 0.9')),
        ("summary.json", lambda text: text.replace("No ratings were", "All ratings were")),
        ("summary.json", lambda text: text.replace('"checksum"', '"note"')),
        ("summary.json", lambda text: text[:300]),
        ("summary.json", lambda text: ""),
        ("report.html", lambda text: text[:3000]),
        ("report.html", lambda text: text.replace("Assumptions", "Facts")),
        ("report.html", lambda text: ""),
    ],
)
def test_a_changed_summary_or_report_is_kept_and_made_again(study_file, command, name, change):
    command("study", "study.toml")
    whole, path = files_in("results"), Path("results", name)
    path.write_bytes(changed := change(whole[name].decode()).encode())
    assert changed != whole[name]
    assert command("study", "study.toml")[0] == 0
    assert (files_in("results"), files_in("results/earlier/1")[name]) == (whole, changed)


def test_a_whole_folder_with_other_line_ends_is_left_as_it_is(study_file, command, solved):
    command("study", "study.toml")
    for name, content in files_in("results").items():
        Path("results", name).write_bytes(content.replace(b"\n", b"\r\n"))
    assert "already holds" in command("study", "study.toml")[1]
    assert not Path("results/earlier").exists()


@pytest.mark.parametrize("stored", [None, Path(__file__).with_name("format_1") / "results"])
def test_an_edited_summary_loads_with_a_warning(tmp_path, stored):
    if stored:
        shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    else:
        small_study().run(out=tmp_path, report=False)
    before, summary = (
        pfa.Results.load(tmp_path),
        json.loads((tmp_path / "summary.json").read_bytes()),
    )
    assert not any("was changed" in warning for warning in before.warnings)
    (tmp_path / "summary.json").write_text(json.dumps(summary, sort_keys=True))
    assert pfa.Results.load(tmp_path).warnings == before.warnings
    summary["settings"]["eps"] = 0.4
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert pfa.Results.load(tmp_path).warnings[0].startswith("summary.json was changed")


def test_a_table_that_is_open_in_excel_leaves_the_results_whole(study_file, command, monkeypatch):
    def rename(path, target):
        if path.name == "positions.csv":
            raise PermissionError(13, "The file is being used by another process")
        return original(path, target)

    command(*STUDY)
    whole, original = files_in("results"), Path.rename
    monkeypatch.setattr(Path, "rename", rename)
    status, printed = command(*STUDY, "--samples", 0)
    assert (status, files_in("results")) == (2, whole)
    assert "positions.csv cannot be moved to make room. It may be open in Excel" in printed
    assert not Path("results/earlier").exists()


def test_windows_gets_at_most_61_processes(monkeypatch, caplog):
    solver = SimpleNamespace(checksums={})
    monkeypatch.setattr(pools, "sys", SimpleNamespace(platform="win32"))
    with (
        mock.patch("concurrent.futures.ProcessPoolExecutor") as executor,
        pools.processes(solver, 64),
    ):
        assert executor.call_args.args[0] == 61
    assert "Windows allows 61" in caplog.text


@pytest.mark.parametrize("quote", "'\"")
def test_paths_may_have_backslashes(study_file, command, quote):
    Path("models").mkdir()
    Path("models/feeder.m").write_text(
        "mpc.baseMVA = 10; mpc.gen = [1 0 0 9 -9 1 10 1 9 0];\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.1 0 0 0 1 1 0 11 1 1.1 0.9];\n"
        "mpc.branch = [1 2 0.3 0.2 0 0 0 0 0 0 1];\n"
    )
    Path("day.csv").rename("models/noon.csv")
    text = r'feeder = "models\feeder.m"' + "\n" + r'profiles = "models\noon.csv"'
    study_file.write_text(text.replace('"', quote) + "\npv = [{bus = 2, kw = 9}]")
    assert command(*STUDY)[0] == 0
    assert pfa.Results.load("results").settings["feeder"] == r"models\feeder.m"
    assert command("export")[0] == 0


@pytest.mark.parametrize("out", ["a" * 300, "day.csv/below", "taken", "read-only"], ids=len)
def test_a_folder_that_cannot_take_results_is_refused_at_once(study_file, command, solved, out):
    Path("taken").mkdir()
    Path("taken/.jointbounds").touch()
    Path("read-only/.jointbounds").mkdir(parents=True)
    # Permissions do not bind the superuser, so they are played here.
    with mock.patch("os.access", lambda path, mode: path != Path("read-only")):
        status, printed = command(*STUDY, "--out", out)
    assert (status, solved) == (2, [])
    assert "cannot take the results" in printed


def test_a_file_named_earlier_is_left_alone(study_file, command):
    command(*STUDY)
    Path("results/earlier").write_text("mine")
    before = files_in("results")
    status, printed = command(*STUDY, "--samples", 0)
    assert (status, files_in("results")) == (2, before)
    assert "in the way" in printed


def test_a_new_title_solves_nothing_again(tmp_path, solved):
    first = small_study().run(out=tmp_path)
    solved.clear()
    small_study(title="For the council").run(out=tmp_path)
    assert solved == []
    assert "<h1>For the council" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert_same_tables(pfa.Results.load(tmp_path), first)


def test_the_report_command_tells_of_an_edit(study_file, command):
    command(*STUDY)
    assert "Warning" not in command("report", "results")[1]
    summary = Path("results/summary.json")
    summary.write_bytes(summary.read_bytes().replace(b'"eps": 0.01', b'"eps": 0.4'))
    assert "summary.json was changed after" in command("report", "results")[1]
