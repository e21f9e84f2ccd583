"""Regulators and capacitors move as in the engine's own Solve, and recall nothing else."""

import pickle

import numpy as np
import pytest

from powerflow_adapters.backends import FeederError, Injections
from powerflow_adapters.backends.opendss import OpenDSSBackend
from tests.backends.opendss.models import point, regulated
from tests.backends.opendss.plain import PlainOpenDSS

MODELS = {
    "plain": regulated(),
    "solved": regulated(after="Set LoadMult=0.1\nSolve\nSet LoadMult=1"),
    "compensated": regulated(regulator="r=3 x=6 ctprim=200"),
    "steps": regulated(capacitor="numsteps=3 kvar=[200 200 200]", switching="on=150 off=-150"),
    "reversible": regulated(regulator="reversible=yes revneutral=yes"),
    "hunting": regulated(switching="on=100 off=-50"),
}
DAY = [(0, 1.5), (3000, 0.1), (500, 1.0), (2000, 0.4)]


@pytest.mark.parametrize("model", ["plain", "solved", "compensated", "steps"])
def test_controls_follow_a_day_as_in_the_engine(write, model):
    path = write(MODELS[model])
    backend, plain = OpenDSSBackend(path), PlainOpenDSS(path, ["far"])
    seen = set()
    for kw, load in DAY:
        assert backend.settle(point(load, far=kw))
        assert backend.positions() == plain.settle([float(kw)], load)
        truth = plain.voltages(backend.nodes, [[kw + 900.0]], 1.0)
        assert np.abs(backend.voltages(point(far=kw + 900)) - truth).max() < 1e-7
        seen |= set(backend.positions().items())
    assert len(seen) >= 5


@pytest.mark.parametrize("model", MODELS)
def test_answers_do_not_depend_on_earlier_calls(write, model):
    used = OpenDSSBackend(write(MODELS[model]))
    start = used.positions()
    batch = Injections(("far",), np.linspace(0, 900, 300)[:, None], 0.6)

    def answers(backend, kw, load):
        backend.set_positions(start)
        held = backend.voltages(batch)
        at_rest = backend.settle(point(load, far=kw))
        slopes = backend.sensitivities(point(load, far=kw))
        return held, at_rest, list(backend.positions().values()), slopes.per_kw

    saved = pickle.dumps(used)
    for kw, load in [*DAY, (-1e6, 1.0), *DAY[::-1]]:
        if kw < 0:
            assert not used.settle(point(load, far=kw))
            continue
        fresh = answers(pickle.loads(saved), kw, load)
        for ours, theirs in zip(answers(used, kw, load), fresh, strict=True):
            assert np.array_equal(ours, theirs)


def test_a_reversible_regulator_goes_to_neutral_only_under_reverse_flow(write):
    path = write(MODELS["reversible"])
    backend, forward = OpenDSSBackend(path), PlainOpenDSS(path, ["far"]).settle([0.0], 1.5)
    assert forward["regcontrol.reg"] > 0
    for _ in range(2):
        assert backend.settle(point(1.5, far=0))
        assert backend.positions() == forward
        assert backend.settle(point(0.1, far=3000))
        assert backend.positions()["regcontrol.reg"] == 0


@pytest.mark.parametrize("order", ["action=open", "normal=open", "state=open action=close", ""])
def test_a_switch_follows_its_order_though_the_script_never_solves(write, order):
    tie = "New Line.tie bus1=Source bus2=Mid linecode=wire length=3 units=km\n"
    path = write(regulated(after=f"{tie}New SwtControl.tie switchedobj=Line.tie {order}"))
    backend, plain = OpenDSSBackend(path), PlainOpenDSS(path)
    assert backend.positions() == {"regcontrol.reg": 0, "capacitor.bank": 1}
    assert backend.settle(point())
    assert backend.positions()["regcontrol.reg"] > 0
    backend.set_positions(plain.settle([], 1.0))
    assert np.abs(backend.voltages(point()) - plain.voltages(backend.nodes, [[]], 1.0)).max() < 1e-7


def test_hunting_is_reported(write):
    assert not OpenDSSBackend(write(MODELS["hunting"])).settle(point(0.4))


def test_a_script_whose_own_solve_hunts_still_loads(write):
    text = regulated(switching="on=100 off=-50", after="Set LoadMult=0.4\nSolve\nSet LoadMult=1")
    backend = OpenDSSBackend(write(text))
    assert "gave up" in backend.layout().notes[0]
    assert backend.settle(point(1.5))
    assert backend.positions()["capacitor.bank"] == 1


def test_recorded_positions_reproduce_the_voltages_in_the_engine(write):
    path = write(MODELS["steps"])
    backend = OpenDSSBackend(path)
    for tap, steps in [(5, 0), (-16, 2), (0, 3)]:
        positions = {"regcontrol.reg": tap, "capacitor.bank": steps}
        backend.set_positions(positions)
        copy = pickle.loads(pickle.dumps(backend))
        truth = PlainOpenDSS(path, positions=positions).voltages(backend.nodes, [[]], 1.0)
        assert copy.positions() == positions
        assert np.abs(copy.voltages(point()) - truth).max() < 1e-7


def test_controls_that_the_script_switches_off_stay_put(write):
    path = write(regulated(after="Transformer.reg.Taps=[1 1.03]\nSet ControlMode=Off\nSolve"))
    backend = OpenDSSBackend(path)
    assert backend.settle(point(0.1, far=3000))
    assert backend.positions() == {"regcontrol.reg": 4.8, "capacitor.bank": 1}
    truth = PlainOpenDSS(path).voltages(backend.nodes, [[]], 1.0)
    assert np.abs(backend.voltages(point()) - truth).max() < 1e-7
    assert "ControlMode=Off" in backend.layout().notes[0]


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ({"reg": 1}, 'no control "reg".*regcontrol.reg'),
        ({"regcontrol.reg": 17}, "from -16 to 16"),
        ({"regcontrol.reg": np.nan}, "a number"),
        ({"capacitor.bank": 0.5}, "whole number"),
    ],
)
def test_impossible_positions_are_refused(write, positions, message):
    with pytest.raises(FeederError, match=message):
        OpenDSSBackend(write(MODELS["plain"])).set_positions(positions)
