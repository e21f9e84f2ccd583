"""Unusual models are read rightly, noted, or refused with their true cause."""

import re

import numpy as np
import pytest

from powerflow_adapters.backends import FeederError
from powerflow_adapters.backends.names import find_bus
from powerflow_adapters.backends.opendss import OpenDSSBackend
from tests.backends.opendss.models import TRUNK, feeder, point
from tests.backends.opendss.plain import PlainOpenDSS

WIRE = "r1=1 x1=0.1 r0=1 x0=0.1 c1=0 c0=0 length=0.1"
POLE = "New Transformer.t phases=1 kvas=[50 50] kvs=[7.2 0.277] xhl=2"
SPLIT = "New Transformer.t phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2"
STAR = "New Transformer.t buses=[End S.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] xhl=4"
# The script, the neutral's number and the phases at bus H, and their base in volts.
NEUTRALS = {
    "on node 2": (
        f"{POLE} buses=[End.1 S.1.2]\nNew Reactor.g phases=1 bus1=S.2 r=5 x=0\n"
        f"New Line.t phases=2 bus1=S.1.2 bus2=H.1.2 {WIRE}",
        2, [1], 480 / 3**0.5,
    ),
    "earthed solidly": (
        f"{POLE} buses=[End.1 S.1.0]\nNew Line.t phases=2 bus1=S.1.0 bus2=H.1.2 {WIRE}",
        2, [1], 480 / 3**0.5,
    ),
    "on node 3": (
        f"{SPLIT} buses=[End.1 S.1.3 S.3.2]\nNew Reactor.g phases=1 bus1=S.3 r=5 x=0\n"
        f"New Line.t bus1=S bus2=H {WIRE}",
        3, [1, 2], 208 / 3**0.5,
    ),
    "not earthed": (
        f"{STAR}\nNew Line.t phases=4 bus1=S.1.2.3.4 bus2=H.1.2.3.4 {WIRE}",
        4, [1, 2, 3], 480 / 3**0.5,
    ),
}  # fmt: skip


@pytest.mark.parametrize("model", NEUTRALS)
def test_voltages_and_sites_are_against_the_neutral_wherever_it_is(write, model):
    text, neutral, phases, base = NEUTRALS[model]
    where = f"bus1=H.1.{neutral} phases=1 kv={base / 1e3} pf=1"
    path = write(feeder(text, f"New Load.h {where} kw=2"))
    backend, dss = OpenDSSBackend(path), PlainOpenDSS(path).dss
    dss(f"new generator.g {where} kw=5 vmaxpu=2\nset tolerance=1e-7\nsolve")
    dss.Circuit.SetActiveBus("h")
    volts = dict(zip(dss.Bus.Nodes(), np.asarray(dss.Bus.Voltages()).view(complex), strict=True))
    ours = dict(zip(backend.nodes, backend.voltages(point(**{"h.1": 5}))[0], strict=True))
    truth = {f"h.{n}": abs(volts[n] - volts[neutral]) / base for n in phases}
    assert {n: v for n, v in ours.items() if n[0] == "h"} == pytest.approx(truth, abs=1e-6)


def test_an_open_phase_is_no_neutral(write):
    text = feeder(
        f"New Line.t bus1=End bus2=H {WIRE}",
        "New Transformer.t phases=1 buses=[H.2 S.1] kvs=[7.2 0.277]",
        after="Open Line.t 1 2",
    )
    backend = OpenDSSBackend(write(text))
    assert not [note for note in backend.layout().notes if "neutral" in note]


@pytest.mark.parametrize("name", ["Işıklı", "ΒΟΛΟΣ", "βολος", "Straße", "変電所"])
def test_bus_names_in_any_script(write, name):
    def backend(bus):
        return OpenDSSBackend(write(feeder().replace("End", bus)))

    odd, truth = backend(name), backend("End").voltages(point(end=800))
    for spelling in (name, find_bus(odd, name)):
        assert np.array_equal(odd.voltages(point(**{spelling: 800})), truth)


@pytest.mark.parametrize(
    "line",
    ["! note\0", "New Loadshape.s npts=2 csv=DAY.csv", "New XYCurve.c npts=1 csvf = 'day.csv'"],
)
def test_stray_bytes_and_short_property_names(write, line):
    write("0.5,1\n1,1\n", "day.csv")
    truth = OpenDSSBackend(write(feeder())).voltages(point())
    assert np.array_equal(OpenDSSBackend(write(feeder(line) + "\0" * 999)).voltages(point()), truth)


GUESSED = TRUNK + "New Transformer.t buses=[End Low] kvs=[12.47 {}]\nCalcVoltageBases"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GUESSED.format(0.433), r'guesses 0\.48 kV for bus "low".*Set VoltageBases'),
        (feeder().replace("pu=1.02", "frequency=50"), "DefaultBaseFrequency=50"),
        (feeder("New Vsource.two bus1=End frequency=50"), "Vsource.two runs at 50 Hz"),
        (feeder("New Load.x bus1=End pf=95"), r"Load\.x has pf=95.*write 0\.95"),
        (feeder("New PVSystem.x bus1=End pf=-90", after="Solve"), r"write -0\.9"),
        (feeder("New Generator.x bus1=End pf=95"), "Generator.x has pf"),
    ],
    ids=lambda value: value[-20:],
)
def test_faults_get_their_true_cause(write, text, message):
    with pytest.raises(FeederError, match=message):
        OpenDSSBackend(write(text))


def test_a_guess_that_the_ratings_confirm_is_taken(write):
    assert not OpenDSSBackend(write(GUESSED.format(0.48))).layout().notes


def test_the_environment_sets_the_default_frequency(write, monkeypatch):
    text = feeder("New Line.c bus1=End bus2=Far c1=900 c0=900 length=9 r1=0.3 x1=0.4")
    at_60 = OpenDSSBackend(write(text)).voltages(point())
    stated = text.replace("Clear", "Clear\nSet DefaultBaseFrequency=50")
    at_50 = OpenDSSBackend(write(stated)).voltages(point())
    monkeypatch.setenv("DSS_BASE_FREQUENCY", "50")
    assert np.array_equal(OpenDSSBackend(write(text)).voltages(point()), at_50)
    assert np.abs(at_50 - at_60).max() > 1e-3


def test_growth_is_in_the_voltages_and_in_the_loads_listed(write):
    own = "New GrowthShape.g npts=2 year=[1 3] mult=[1.1 1.02]\nLoad.end.growth=g"
    path = write(feeder(own, after="Set %growth=10 Year=3"))
    backend, plain = OpenDSSBackend(path), PlainOpenDSS(path)
    assert np.abs(backend.voltages(point()) - plain.voltages(backend.nodes, [[]], 1.0)).max() < 1e-7
    assert backend.layout().load_kva["mid"] == pytest.approx(1.1**2 * (600 + 200j))


@pytest.mark.parametrize(
    ("part", "note"),
    [
        ("New Load.x bus1=End kw=-90", 'negative kW.*"Load.x"'),
        ("New Storage.x bus1=End state=discharging", 'discharging stays so.*"Storage.x"'),
        ("New PVSystem.x bus1=End", 'every step: "PVSystem.x"'),
        ("New Generator.x bus1=End kw=5 daily=default", 'shapes.*"Generator.x"'),
        ("Vsource.source.daily=default", 'shapes.*"Vsource.source"'),
        ("Edit Load.mid model=4 cvrcurve=default", 'CVRCurve.*"Load.mid"'),
        ("New Fault.x bus1=End.1 r=900", '"Fault.x"'),
        ("Vsource.source.frequency=50\nSet Frequency=50", "given at 60 Hz"),
    ],
)
def test_what_a_study_does_not_follow_is_noted(write, part, note):
    (found,) = OpenDSSBackend(write(feeder(part))).layout().notes
    assert re.search(note, found)
