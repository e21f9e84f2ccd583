"""Hosting capacities beside a bisection in the engine itself."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import powerflow_adapters as pfa
from powerflow_adapters import feeders
from powerflow_adapters.backends import Injections

opendssdirect = pytest.importorskip("opendssdirect", reason="needs the opendss extra")

from tests.engines.bisection import Bisection, OpenDSS, Pandapower, agrees  # noqa: E402

# The sunniest step has more load than another that is nearly as sunny.
STEPS = [(0.95, 0.45), (0.93, 0.28), (0.8, 0.33), (0.3, 0.6)]
REGULATED = """\
New Circuit.farm basekv=12.47 pu=1.0 bus1=grid
New Linecode.wire r1=0.4 x1=0.4 r0=0.8 x0=1.2 units=km
New Line.head bus1=grid bus2=pole linecode=wire length=6 units=km
New Transformer.reg phases=3 buses=[pole boost] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60 ctprim=100 R=0.3 X=0.3
New Line.tail bus1=boost bus2=end linecode=wire length=2 units=km
New Load.village bus1=end kv=12.47 kw=1500 pf=0.9
New Capacitor.bank bus1=end kv=12.47 kvar=300
New CapControl.bank element=line.tail terminal=1 capacitor=bank {capacitor} ptratio=60 ctratio=1
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def profiles(steps):
    times = pd.date_range("2025-06-01 10:00", periods=len(steps), freq="h")
    return pd.DataFrame(steps, times, ["pv", "load"])


def village():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2, 2], [2, 3, 4], [0.2, 0.1, 0.15], "NAYY 4x150 SE")
    pp.create_loads(net, [2, 3, 4], 0.03, 0.01)
    return net


def hosting(feeder, steps, bus, others=None, **keys):
    sites = [{"bus": name, "kw": kw} for name, kw in (others or {}).items()]
    return pfa.Study(feeder, profiles(steps), sites, **keys).hosting([bus]).table.iloc[0]


@pytest.mark.parametrize(
    ("bus", "others", "steps", "limit"),
    [
        ("83", {}, STEPS, "overvoltage at 8"),
        ("114.1", {"65": 600, "96.2": 150}, STEPS[1:2], "overvoltage at 114.1"),
        ("13", {}, STEPS[:2], "loading of transformer.reg1a"),
        ("7", {"48": 1500}, STEPS[1:2], "loading of transformer.reg1a"),
    ],
)
def test_ieee_123(shared, bus, others, steps, limit):
    path = shared / "data/feeders/ieee123/IEEE123Master.dss"
    found = hosting(path, steps, bus, others)
    judge = Bisection(OpenDSS(path, [*others, bus]), steps, list(others.values()), lines=10)
    truth = judge.capacity(1.13 * found.kw, scan=20)
    assert agrees(found.kw, truth), truth
    assert found.limit.startswith(limit)
    assert pd.Timestamp(found.time) == profiles(steps).index[truth.step]


@pytest.mark.parametrize(
    ("v_max", "others", "limit"),
    [(1.04, {}, "overvoltage"), (1.2, {}, "loading"), (1.04, {"3": 60}, "overvoltage")],
)
def test_a_pandapower_net(v_max, others, limit):
    net = village()
    found = hosting(net, STEPS[1:2], "4", others, v_max=v_max)
    engine = Pandapower(net, [*others, "4"], v_max)
    judge = Bisection(engine, STEPS[1:2], list(others.values()), lines=3)
    assert agrees(found.kw, judge.capacity(1.07 * found.kw, rtol=3e-3))
    assert found.limit.startswith(limit)


@pytest.mark.parametrize(
    "capacitor",
    [
        "type=kvar on=150 off=-200",
        # No rules predict this one, so the screen must allow for every position.
        "type=time on=6 off=22",
    ],
)
def test_the_first_tooth_counts_though_a_tap_makes_larger_sites_safe(tmp_path, capacitor):
    path = tmp_path / "farm.dss"
    path.write_text(REGULATED.format(capacitor=capacitor))
    found = hosting(path, STEPS[:3], "end", v_max=1.048)
    if "time" in capacitor:  # The judge has no clock, and the bank is on all day.
        path.write_text(path.read_text().replace("New CapControl", "! "))
    judge = Bisection(OpenDSS(path, ["end"], 1.048), STEPS[:3])
    truth = judge.capacity(1.2 * found.kw, scan=120)
    assert agrees(found.kw, truth), truth
    larger = truth.kw * np.arange(1.02, 1.4, 0.02)
    assert any(judge.distance(kw, truth.step)[0] for kw in larger)


def test_an_absorbing_site_can_be_limited_by_a_low_voltage(tmp_path):
    path = tmp_path / "farm.dss"
    path.write_text(REGULATED.format(capacitor="type=kvar on=150 off=-200"))
    found = hosting(path, STEPS, "pole", v_min=0.95, hosting={"pf": -0.6})
    truth = Bisection(OpenDSS(path, ["pole"], v_min=0.95, pf=-0.6), STEPS).capacity(
        1.2 * found.kw, scan=30
    )
    assert agrees(found.kw, truth), truth
    assert found.limit.startswith("undervoltage at pole")


@pytest.mark.parametrize(
    "capacitor",
    [
        "type=kvar on=150 off=-200 voltoverride=yes vmin=117 vmax=124.5 delay=5 delayoff=5",
        "type=voltage on=121 off=123.3 delay=30 delayoff=30",
        "type=current on=50 off=30",
    ],
)
def test_the_rules_predict_where_the_engine_settles(tmp_path, capacitor):
    path = tmp_path / "farm.dss"
    path.write_text(REGULATED.format(capacitor=capacitor))
    feeder, rng = pfa.load_feeder(path), np.random.default_rng(1)
    start, kw, load = feeder.positions(), rng.uniform(0, 2500, (40, 1)), rng.uniform(0.1, 1.2, 40)
    sensed, effects = feeder.sensed(points := Injections(("end",), kw, load)), []
    for name, position in start.items():
        feeder.set_positions(start | {name: position - 1})
        effects.append((sensed - feeder.sensed(points)).mean(axis=0))
    feeder.set_positions(start)
    predicted = feeder.control_rules().rest_if_linear(
        np.array([*start.values()]), sensed, np.array(effects)
    )
    truth, engine = [], OpenDSS(path, ["end"])
    for own_kw, own_load in zip(kw, load, strict=True):
        try:
            truth.append([*engine.settle(own_kw, own_load).values()])
        except opendssdirect.DSSException:  # The controls hunt.
            truth.append([np.nan] * 2)
    truth = np.array(truth)
    rests = np.isfinite(truth[:, 0])
    assert (np.ptp(truth[rests], axis=0) > 0).all()
    assert (predicted == truth)[rests].all(axis=1).mean() > 0.8


def test_the_replica_settles_and_solves_as_the_engine_does(shared):
    path, rng = shared / "data/feeders/ieee123/IEEE123Master.dss", np.random.default_rng(0)
    engine, replica = OpenDSS(path, ["76"]), pfa.load_feeder(path).replica()
    kw, load = rng.uniform(0, 4000, (12, 1)), rng.uniform(0.2, 1, 12)
    points, start = Injections(["76"], kw, load), np.array([*replica.positions().values()])
    positions = replica.settled(points, start)
    highest = replica.flows_at(points, np.zeros(0, int), positions).v_pu.max(axis=1)
    assert len(np.unique(positions, axis=0)) > 8
    for own_kw, own_load, v_pu in zip(kw, load, highest, strict=True):
        engine.settle(own_kw, own_load)
        assert engine.excess(own_kw, own_load) == pytest.approx(v_pu - 1.05, abs=2e-6)


def test_a_wrapper_is_not_bypassed_by_the_replica(tmp_path):
    path = tmp_path / "farm.dss"
    path.write_text(REGULATED.format(capacitor="type=kvar on=150 off=-200"))

    class Higher:
        def __init__(self):
            self._inner = pfa.load_feeder(path)

        def __getattr__(self, name):
            return getattr(self._inner, name)

        def voltages(self, injections):
            return self._inner.voltages(injections) + 0.003

    wrapper = Higher()
    start = wrapper.positions()
    found = hosting(wrapper, STEPS[:1], "end", v_max=1.051)
    assert found.kw == pytest.approx(hosting(path, STEPS[:1], "end", v_max=1.048).kw, rel=0.01)
    assert wrapper.positions() == start


def test_many_steps_are_sieved_without_losing_a_tooth(shared):
    # Here the voltage bends so much that a tangent misjudges the error's other side.
    path = shared / "data/feeders/ieee123/IEEE123Master.dss"
    found = pfa.Study(path, "august-2012").hosting(["101"]).table.iloc[0]
    days = pd.read_csv(feeders.AUGUST_2012, index_col="time", parse_dates=True)
    step = tuple(days.loc["2012-08-04 13:10", ["pv", "load"]])
    assert agrees(found.kw, Bisection(OpenDSS(path, ["101"]), [step]).capacity(4100, scan=250))


def test_a_current_is_not_linear_in_the_step_of_its_capacitor():
    # At the sunniest step the bank opens. Under a light load its own current keeps it closed.
    path, (sun, load) = Path(__file__).with_name("switched_by_current.dss"), (0.781, 0.381)
    keys = {"v_max": 1.055, "eps": 0.05, "uncertainty": {"relative_std": 0.03}}
    kw = hosting(path, [(0.953, 0.98), (sun, load)], "b", {"d": 405}, **keys).kw
    engine = OpenDSS(path, ["d", "b"], v_max=1.055)
    for share, holds in ((1, True), (1.03, False)):
        forecast = sun * np.array([405, share * kw])
        engine.settle(forecast, load)
        assert (engine.excess(forecast * (1 + 0.03 * 1.55), load) <= 0) == holds


def test_workers_start_from_the_positions_in_the_file(shared):
    path = shared / "data/feeders/ieee123/IEEE123Master.dss"
    one, two = (
        pfa.Study(path, "august-2012").hosting(["61", "114"], jobs=jobs).table for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two)
