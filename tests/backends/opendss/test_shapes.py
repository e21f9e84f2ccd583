"""Load shapes and timed controls give what the engine's own time modes give."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from powerflow_adapters.backends import Injections
from powerflow_adapters.backends.opendss import OpenDSSBackend
from tests.backends.opendss.models import feeder
from tests.backends.opendss.plain import PlainOpenDSS

NEW_YEAR = datetime(2025, 1, 1)
SHAPES = """\
New Loadshape.day npts=4 interval=6 mult=[0.1 0.4 0.9 0.6]
New Loadshape.edge npts=4 interval=6 mult=[0.1 0.4 0.9 0.6] interpolation=edge
New Loadshape.odd npts=7 minterval=50 mult=[1 2 3 4 5 6 7]
New Loadshape.kw npts=3 interval=8 mult=[12 30 18] useactual=yes
New Loadshape.free npts=4 interval=0 hour=[0 5 13 24] mult=[0.2 0.3 1 0.2]
New Loadshape.stairs npts=4 interval=0 hour=[0 5 13 24] mult=[0.2 0.3 1 0.2] interpolation=edge
New Loadshape.one npts=1 mult=[0.7]
New Loadshape.mapped npts=3 interval=8 memorymapping=yes mult=(dblfile=shape.dbl)
"""
LOADS = [
    "daily=day", "yearly=edge", "daily=day yearly=odd", "yearly=kw", "daily=kw kw=5", "daily=free",
    "yearly=stairs pf=1", "daily=one", "yearly=mapped", "daily=day status=fixed",
    "daily=day enabled=no",
]  # fmt: skip


def load(index, text):
    return f"New Load.l{index} bus1=End kv=12.47 kw=20 pf=0.9 vminpu=0.5 vmaxpu=2 {text}"


def engine_kva(dss, hour):
    dss.Solution.DblHour(hour)
    dss.Solution.SolveSnap()
    return np.array([complex(*dss.CktElement.TotalPowers()) for _ in dss.Loads])


def test_factors_are_those_of_the_engines_yearly_mode(write, tmp_path):
    np.array([0.3, 0.8, 0.5]).tofile(tmp_path / "shape.dbl")
    loads = [load(*each) for each in enumerate(LOADS)]
    path = write(feeder(SHAPES, *loads, after="Set LoadMult=0.8 %growth=5 Year=3"))
    backend, hours = OpenDSSBackend(path), [0, 0.25, 3, 9, 11.5, 15, 23.75, 24, 100.1, 8759]
    factors = backend.shapes([NEW_YEAR + timedelta(hours=hour) for hour in hours]).factors
    assert np.isnan(factors[:, :2]).all()
    dss = PlainOpenDSS(path).dss
    dss("load.l9.status=fixed\nset mode=yearly")
    truth = np.array([engine_kva(dss, hour) for hour in hours])
    ours = factors * [each.kva for each in backend.loads()]
    assert np.abs(ours - truth)[:, 2:].max() < 1e-5


def test_duty_shapes_serve_last_and_the_clock_is_the_local_one(write):
    backend = OpenDSSBackend(write(feeder(SHAPES.rpartition("New")[0], load(0, "duty=day"))))
    shapes = backend.shapes([datetime(2024, 12, 31, hour, tzinfo=UTC) for hour in (12, 18)])
    assert shapes.factors[:, 2].tolist() == [0.4, 0.9]
    assert not shapes.notes
    assert backend.shapes([]).factors.shape == (0, 3)


@pytest.mark.parametrize(
    ("shape", "own", "note"),
    [
        ("npts=48 interval=0.5 mult=[1 2]", "", "finer than the steps"),
        ("npts=2 interval=12 mult=[1 2] qmult=[2 1]", "", "QMult"),
        ("npts=7 interval=24 mult=[1 2]", "", "on 1 January"),
        ("npts=3 interval=0 hour=[0 9 4] mult=[1 2 3]", "", "do not rise"),
        ("npts=2 interval=12 mult=[1 2] useactual=yes", "kw=0", "0 kW"),
        ("npts=2 interval=12 mult=[1 2] useactual=yes", "kvar=3", "kvar follow their kW"),
    ],
)
def test_what_is_lost_of_a_shape_is_noted(write, shape, own, note):
    backend = OpenDSSBackend(write(feeder(f"New Loadshape.s {shape}", load(0, f"daily=s {own}"))))
    (found,) = backend.shapes([NEW_YEAR, NEW_YEAR + timedelta(hours=1)]).notes
    assert note in found


def test_the_european_feeders_shapes(shared):
    path = shared / "data" / "feeders" / "european_lv" / "Master.dss"
    backend, dss = OpenDSSBackend(path), PlainOpenDSS(path).dss
    factors = backend.shapes([datetime(2025, 6, 21, 9, 26)]).factors[0]
    dss("batchedit load..* vmaxpu=2 vminpu=0.5\nset mode=yearly")
    ours = factors * [each.kva for each in backend.loads()]
    assert np.abs(ours - engine_kva(dss, 9 + 26 / 60)).max() < 1e-6


@pytest.mark.parametrize(
    "control", ["type=time on=7 off=21", "type=time on=21 off=7", "type=follow controlsignal=s"]
)
def test_timed_capacitors_stand_as_in_a_running_day_in_any_order(write, control):
    path = write(
        feeder(
            "New Loadshape.s npts=4 interval=6 mult=[0 1 0 1]",
            f"New Capacitor.c bus1=End kv=12.47 kvar=600 numsteps={1 + ('time' in control)}",
            f"New CapControl.c capacitor=c element=Line.b {control}",
            after="Solve",
        )
    )
    backend, plain, day = OpenDSSBackend(path), PlainOpenDSS(path), {}
    own = plain.settle([], 1.0)
    for hour in range(1, 49):
        plain.dss.Solution.DblHour(hour)
        day[hour % 24] = plain.settle([], 1.0)
    start = backend.positions()
    for hour in (12, 3, 21, 7, 0, 20, None):
        time = None if hour is None else NEW_YEAR + timedelta(hours=hour)
        if hour is None:
            backend.set_positions(start)
        assert backend.settle(Injections((), np.zeros((1, 0)), 1.0, time=time))
        assert backend.positions() == day.get(hour, own)
    assert "follow the clock" in backend.layout().notes[0]
