"""Scripts as people save them give the clean script's answer, or a message."""

import os
import pickle

import numpy as np
import pytest

from powerflow_adapters.backends import FeederError
from powerflow_adapters.backends.names import find_bus
from powerflow_adapters.backends.opendss import OpenDSSBackend
from tests.backends.opendss.models import BASES, SPLIT_PHASE, TRUNK, feeder, point, regulated
from tests.backends.opendss.plain import PlainOpenDSS

POINT = point(0.5, end=800)


@pytest.fixture
def clean(write):
    return OpenDSSBackend(write(feeder(), "clean/clean.dss")).voltages(POINT)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(write, clean, encoding, newline):
    text = feeder("! Rue de l'Église, 25 °C").replace("\n", newline)
    assert np.array_equal(OpenDSSBackend(write(text, encoding=encoding)).voltages(POINT), clean)


@pytest.mark.parametrize(
    "include",
    [
        r"Redirect PARTS\trunk.DSS",
        r'redirect "parts\Trunk.dss"  ! the lines',
        r"Compile (.\Parts\TRUNK.dss)",
        "red parts/trunk",
        "Redirect file=Parts/Trunk.dss",
        "CD parts\nRedirect trunk.dss",
        'Set DataPath="parts"\nRedirect trunk.dss',
        "var @part=Parts/Trunk\nRedirect @part.dss",
    ],
)
def test_windows_paths_and_letter_case(write, clean, include):
    trunk = write(TRUNK, "Parts/Trunk.dss")
    master = write(f"{include}\n{BASES}")
    backend = OpenDSSBackend(master)
    assert np.array_equal(backend.voltages(POINT), clean)
    assert backend.layout().files == (str(master), str(trunk))


def test_compile_moves_to_its_folder_and_redirect_returns(write, clean):
    write("Redirect ../lines/trunk.dss\nRedirect bases.dss", "model/main.dss")
    write(TRUNK, "lines/trunk.dss")
    write(BASES, "model/bases.dss")
    write("Solve", "model/solve.dss")
    master = write("Compile model/main.dss\nRedirect solve.dss")
    assert np.allclose(OpenDSSBackend(master).voltages(POINT), clean, atol=1e-8, rtol=0)


@pytest.mark.parametrize("folder", ["plain", "Model (v2) [é]!"])
def test_data_files_are_found_in_any_folder(write, clean, folder):
    shape = write("0.5\n1\n", f"{folder}/Shapes/Day.csv")
    write("source,0,0\nend,3,4\n", f"{folder}/XY.csv")
    text = feeder(
        r"New Loadshape.a npts=2 mult=(file=shapes\day.CSV) ! was file=old.csv",
        r'New Loadshape.b npts=2 csvfile="shapes\day.csv"',
        after="BusCoords xy.csv",
    )
    backend = OpenDSSBackend(write(text, f"{folder}/master.dss"))
    assert np.array_equal(backend.voltages(POINT), clean)
    assert backend.layout().coordinates == {"source": (0, 0), "end": (3, 4)}
    assert str(shape) in backend.layout().files


def test_block_comments_are_skipped(write, clean):
    text = feeder("/* old\nRedirect gone.dss\nNew Load.x bus1=End kw=900\n*/", "/* one line */")
    assert np.array_equal(OpenDSSBackend(write(text)).voltages(POINT), clean)


def test_nothing_is_written_or_shown(write, tmp_path, monkeypatch, capfd):
    write("0.5\n1\n", "model/day.csv")
    reports = f"""
        New Loadshape.day npts=2 mult=(file=day.csv) action=dblsave
        New Monitor.m element=Line.a
        New EnergyMeter.m element=Line.a
        Set DataPath="{tmp_path / "model"}" DemandInterval=yes
        Solve mode=daily number=2
        CloseDI
        Show Voltages LN Nodes
        sh currents
        Export Voltages "{tmp_path / "model" / "v.csv"}"
        Export Monitors m
        Save Circuit
        Dump
        Plot Profile
        Visualize Powers Line.a
        FileEdit day.csv
    """
    write(feeder(after=reports), "model/inner.dss")
    master = write("Compile inner.dss", "model/master.dss")
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    before = sorted(tmp_path.rglob("*"))
    OpenDSSBackend(master).voltages(POINT)
    assert sorted(tmp_path.rglob("*")) == before
    assert os.getcwd() == str(tmp_path / "here")
    assert capfd.readouterr() == ("", "")


def test_other_users_of_the_engine_are_undisturbed(write):
    import opendssdirect

    basic = opendssdirect.Basic
    before = basic.AllowChangeDir(), basic.AllowEditor(), basic.NumCircuits()
    OpenDSSBackend(write(feeder()))
    assert (basic.AllowChangeDir(), basic.AllowEditor(), basic.NumCircuits()) == before


def test_a_relative_path_survives_a_change_of_directory(write, tmp_path, monkeypatch, clean):
    write(feeder())
    monkeypatch.chdir(tmp_path)
    saved = pickle.dumps(OpenDSSBackend("master.dss"))
    monkeypatch.chdir(tmp_path / "clean")
    assert np.array_equal(pickle.loads(saved).voltages(POINT), clean)


def test_an_error_names_the_included_file_and_its_line(write):
    write("! loads\n\nNew Load.x bus1=End kww=3\n", "loads.dss")
    with pytest.raises(FeederError, match=r"loads\.dss, line 3: .*kww"):
        OpenDSSBackend(write(feeder("Redirect loads.dss")))


ISLAND = "New Line.lost bus1=Here bus2=There linecode=wire\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "defines no circuit"),
        ("\0\1\2", "not a text file"),
        ("time,pv\n1,2\n", r"master\.dss, line 1"),
        ("New Load.x bus1=a", "line 1: .*circuit"),
        ("Clear\nRedirect Lines.dss", r'line 2: the file "Lines\.dss" is not found'),
        ("Redirect", "line 1: .*needs the name"),
        ("Redirect MASTER.dss", "line 1: .*includes itself"),
        ("DOScmd echo", "line 1: .*another program"),
        (feeder("New Loadshape.s mult=(file=day.csv)"), r'line 9: the file "day\.csv"'),
        (feeder("New Line.c bus1=End bus2=Far linecode=typo"), "line 9: .*typo"),
        (TRUNK, 'no voltage base: "source".*CalcVoltageBases'),
        (feeder(after="New Line.c bus1=End bus2=Late linecode=wire"), 'no voltage base: "late"'),
        (TRUNK + "Set VoltageBases=[4.16]\nCalcVoltageBases", "3.06 pu.*4.16 kV is wrong"),
        (feeder(ISLAND, "New Load.x bus1=There kw=5"), "island.*Load.x at there"),
        (feeder(after="Open Line.b 1"), "island.*Load.end"),
        (feeder(after="Open Line.b 2"), "island.*Load.end"),
        (feeder(after="Open Line.b 1 1"), "island.*Load.end"),
        (feeder("New Line.c phases=1 bus1=End.1 bus2=X.1", "New Load.x bus1=X"), "island.*Load.x"),
        (feeder(SPLIT_PHASE).replace("0.208", "0.24"), "120/240 V.*Add 0.208"),
        (regulated(capacitor="numsteps=2 kvar=[100 200] states=[0 1]"), "steps in order"),
        (r"Redirect C:\Models\lines.dss", "relative to the script"),
        (feeder(after="Disable Line.b"), "island.*Load.end"),
        (feeder("New Load.x bus1=End kw=9e4 vminpu=0 vlowpu=0"), "base case diverges"),
        (feeder("New Generator.g bus1=End kw=50 model=3"), "Generator.g holds its voltage"),
        (feeder("New IndMach012.m bus1=End kw=50"), "IndMach012.m"),
        (
            feeder("New Generator.g bus1=End dispmode=loadlevel dispvalue=0.8"),
            "Generator.g switches",
        ),
        (
            feeder("New Storage.s bus1=End dispmode=loadlevel chargetrigger=0.6"),
            "Storage.s switches",
        ),
        (feeder(after="Open Load.mid 1 2"), "Load.mid has some of its conductors open"),
        (feeder(after="Set CktModel=Positive"), "positive-sequence"),
    ],
    ids=lambda value: value[-30:],
)
def test_faults_get_a_message(write, text, message):
    with pytest.raises(FeederError, match=message):
        OpenDSSBackend(write(text))


@pytest.mark.parametrize("kind", ["Load", "Generator", "PVSystem"])
def test_an_opened_element_is_out_of_service(write, clean, kind):
    text = feeder(f"New {kind}.x bus1=End kv=12.47 kva=2000", after=f"Open {kind}.x 1")
    backend = OpenDSSBackend(write(text))
    assert np.allclose(backend.voltages(POINT), clean, atol=1e-8, rtol=0)
    assert not backend.generators()


def test_a_circuit_that_the_engine_saved(write, tmp_path, clean):
    PlainOpenDSS(write(feeder())).dss(f'save circuit dir="{tmp_path / "saved"}"')
    backend = OpenDSSBackend(tmp_path / "saved" / "Master.dss")
    assert np.allclose(backend.voltages(POINT), clean, atol=1e-8, rtol=0)


def test_a_data_path_from_another_machine_is_only_noted(write, clean):
    write(TRUNK, "trunk.dss")
    backend = OpenDSSBackend(write(f'Set DataPath="C:\\Models"\nRedirect trunk.dss\n{BASES}'))
    assert np.array_equal(backend.voltages(POINT), clean)
    assert "DataPath is ignored" in backend.layout().notes[0]


def test_a_script_leaves_nothing_to_the_next(write):
    overhead = feeder(
        "New WireData.w rac=0.3 runits=mi gmrac=0.02 gmrunits=ft diam=0.7 radunits=in",
        "New LineGeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=30 units=ft",
        "New Line.c bus1=End.1 bus2=Far.1 geometry=g length=3 units=km",
        "New Load.far bus1=Far.1 phases=1 kv=7.2 kw=200",
    )
    first = OpenDSSBackend(write(overhead)).voltages(POINT)
    other = "Set DefaultBaseFrequency=50\n" + feeder("Set EarthModel=Carson", "var @x=1")
    OpenDSSBackend(write(other, "other.dss"))
    assert np.array_equal(OpenDSSBackend(write(overhead)).voltages(POINT), first)
    with pytest.raises(FeederError):
        OpenDSSBackend(write(feeder("New Load.x bus1=End kw=@x")))


def test_a_missing_master_file(tmp_path):
    with pytest.raises(FeederError, match=r"none\.dss is not a file"):
        OpenDSSBackend(tmp_path / "none.dss")


def test_missing_coordinates_are_only_noted(write, clean):
    backend = OpenDSSBackend(write(feeder(after="BusCoords gone.csv")))
    assert np.array_equal(backend.voltages(POINT), clean)
    assert "gone.csv" in backend.layout().notes[0]


@pytest.mark.parametrize(
    ("part", "after"),
    [
        (ISLAND, ""),
        ("New Reactor.r bus1=Here bus2=There r=1 x=1", ""),
        ("New Line.tie bus1=End bus2=There switch=yes", "Open Line.tie 1"),
    ],
)
def test_an_island_without_load_is_left_out_and_takes_no_site(write, clean, part, after):
    backend = OpenDSSBackend(write(feeder(part, after=after)))
    assert np.allclose(backend.voltages(POINT), clean, atol=1e-8, rtol=0)
    assert np.isfinite(backend.sensitivities(POINT).per_kw).all()
    assert "there" in backend.layout().notes[0]
    with pytest.raises(FeederError, match="island"):
        find_bus(backend, "There")
    with pytest.raises(FeederError, match="island"):
        backend.voltages(point(there=5))


@pytest.mark.parametrize("bus", ["end kw=5", "end\nclear", "end.4", "end.1.1", "end.", "end.x", ""])
def test_a_bus_name_is_never_a_command(write, clean, bus):
    backend = OpenDSSBackend(write(feeder()))
    with pytest.raises(FeederError, match="bus"):
        backend.voltages(point(**{bus: 5}))
    assert np.array_equal(backend.voltages(POINT), clean)
