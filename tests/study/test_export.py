"""One step of stored results, as a file for an engine."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import powerflow_adapters as pfa
from powerflow_adapters.backends import Generator, Injections, Inverter
from tests.study.small_study import Line, line_study
from tests.study.street import SUN, TIMES, Regulated, Street, street_study

CASE = """\
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.1 0 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 10 1 9 0];
mpc.branch = [1 2 0.3 0.2 0 0 0 0 0 0 1];
"""
STUDY = """\
feeder = "line.m"
profiles = "sun.csv"
methods = ["deterministic", "boole"]
samples = 0
pv = [{ bus = 2, kw = 3000 }]
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    (folder := tmp_path / "project").mkdir()
    (folder / "line.m").write_text(CASE)
    (folder / "study.toml").write_text(STUDY)
    SUN.assign(load=1).to_csv(folder / "sun.csv", index_label="time")
    pfa.Study.from_file(folder / "study.toml").run(out=folder / "results", report=False)
    monkeypatch.chdir(tmp_path)
    return folder


def voltage_in(path):
    return pfa.load_feeder(path).voltages(Injections((), np.zeros((1, 0)), 1.0)).max()


def test_the_engine_gets_all_of_a_stored_step(tmp_path):
    feeder = Regulated(roofs=[Generator("roof", "end", 130, 100, Inverter(pf=-0.8))])
    loads = pd.DataFrame({"bakery": [0.1, 0.2, 0.3]}, TIMES)
    keys = {"existing_pv": {"curtailable": False}, "ratings": {"line.cable": 1500}}
    street_study(feeder, loads=loads, **keys).run(out=tmp_path, report=False)
    results = pfa.Results.load(tmp_path)
    step = json.loads(results.export(tmp_path / "noon", feeder=feeder).read_bytes())
    assert (step["time"], step["positions"]) == ("2024-06-01 12:00:00", {"tap": 1})
    assert (step["load_scale"], step["load_factors"]) == (1, [0, 0.2, 0])
    assert step["ratings"] == {"line.cable": 1500}
    farm, roof = step["sites"]
    assert (farm["generator"], roof["generator"]) == (None, 0)
    assert farm["share"] == results.setpoints["alpha"][2] > 0
    assert farm["output_kva"] == pytest.approx([800 * (1 - farm["share"]), 0])
    assert (roof["inverter"]["pf"], roof["output_kva"]) == (-0.8, pytest.approx([80, -60]))


def test_a_feeder_in_memory_must_be_given_and_be_the_same(tmp_path):
    results, path = street_study().run(), tmp_path / "step.json"
    with pytest.raises(pfa.ResultsError, match="an object in memory"):
        results.export(path)
    other = Street()
    other.tap = 1
    with pytest.raises(pfa.ResultsError, match="not the feeder that the study was run on"):
        results.export(path, feeder=other)
    with pytest.raises(pfa.ResultsError, match="cannot write a file"):
        line_study(samples=0).run(["individual"]).export(path, feeder=Line())


def test_a_time_is_found_even_when_the_clocks_go_back(tmp_path):
    times = pd.date_range("2024-10-27 00:00", periods=3, freq="h", tz="UTC")
    results = street_study(profiles=SUN.set_index(times.tz_convert("Europe/Berlin"))).run()

    def available_kw(time):
        path = results.export(tmp_path / "step.json", time=time, feeder=Street())
        return json.loads(path.read_bytes())["sites"][0]["available_kw"]

    times = ("2024-10-27T02:00+02:00", times[1], "2024-10-27 03:00")
    assert list(map(available_kw, times)) == [100, 800, 600]
    for time, fault in (("2024-10-27 02:00", "twice"), ("2024-10-28", "nearest"), ("9", "not a")):
        with pytest.raises(pfa.ResultsError, match=fault):
            available_kw(time)


def test_the_command_writes_the_recommended_step_and_warns_of_a_risky_one(project, command):
    status, printed = command("export", project / "results")
    assert (status, "Warning" in printed) == (0, False)
    # Each kW raises the voltage by about 0.00003 pu, and the limit is 2.33 deviations away.
    assert voltage_in(project / "results/boole_2024_06_01_12_00.m") == pytest.approx(1.04, abs=1e-3)
    status, printed = command("export", project / "results", "--method=deterministic", "--out=a.m")
    assert (status, "not known to be safe" in printed) == (0, True)
    assert "NOT SAFE" in Path("a.m").read_text()
    assert voltage_in("a.m") == pytest.approx(1.05, abs=1e-3)


def test_only_an_unedited_export_is_replaced(project, command):
    def export(name, hour):
        return command("export", project / "results", "--out", name, "--time", TIMES[hour])[0]

    assert [export("a.m", 0), export("a.m", 1)] == [0, 0]
    assert voltage_in("a.m") > 1.03
    Path("a.m").write_text(edited := Path("a.m").read_text() + "% mine\n")
    assert [export(name, 0) for name in ("a.m", project / "line.m", "a.dss", "no/a.m")] == [2] * 4
    assert (Path("a.m").read_text(), (project / "line.m").read_text()) == (edited, CASE)
    assert sorted(path.name for path in Path().iterdir()) == ["a.m", "project"]


def test_a_feeder_may_move_but_not_change(project, command):
    project = project.rename("moved")
    assert command("export", project / "results")[0] == 0
    (project / "line.m").rename("kept.m")
    status, printed = command("export", project / "results")
    assert (status, "is gone" in printed, "--feeder" in printed) == (2, True, True)
    (project / "line.m").write_text(CASE.replace("0.3 0.2", "0.4 0.2"))
    for flags in ([], ["--feeder", project / "line.m"]):
        status, printed = command("export", project / "results", *flags)
        assert (status, "is not as the study read it" in printed) == (2, True)
    assert command("export", project / "results", "--feeder", "kept.m")[0] == 0


def test_results_of_the_first_release(tmp_path, command):
    pytest.importorskip("opendssdirect")
    folder = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "old")
    status, printed = command("export", folder / "results", "--time", "2012-10-28 03:00")
    assert (status, 'the status is "unsafe"' in printed) == (0, True)
    with (folder / "feeder.dss").open("a") as file:
        file.write("! a remark\n")
    assert command("export", folder / "results")[0] == 2
    status, printed = command("export", folder / "results", "--feeder", folder / "feeder.dss")
    assert (status, "differ from then" in printed) == (0, True)
