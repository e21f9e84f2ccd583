"""An exported step, compiled in a fresh engine, gives the voltages that the backend gives."""

import json
import re
from dataclasses import replace
from math import inf

import numpy as np
import pytest

from powerflow_adapters.backends import FeederError
from powerflow_adapters.backends.inverters import Inverter
from powerflow_adapters.backends.opendss import OpenDSSBackend
from powerflow_adapters.backends.snapshot import SiteState, Snapshot
from tests.backends.opendss import models
from tests.backends.opendss.loop import at_rest
from tests.backends.opendss.models import INVERTERS, feeder, point, regulated, with_pv
from tests.backends.opendss.plain import PlainOpenDSS

VOLT_VAR = ((0.92, 0.44), (0.98, 0), (1.0, 0), (1.06, -0.44))
VOLT_WATT = ((1.02, 1), (1.1, 0.2))


def site(bus, kw, kva=None, inverter=None, *, name="pv", generator=None, share=0.0, cap_kw=inf):
    return SiteState(
        name=name, bus=bus, kw=kw, kva=kva, inverter=inverter or Inverter(), generator=generator,
        available_kw=0.9 * kw, share=share, cap_kw=cap_kw, output_kva=0j,
    )  # fmt: skip


def own_sites(backend, **set_point):
    return [
        site(one.bus, one.kw, one.kva, one.inverter, generator=index, **set_point)
        for index, one in enumerate(backend.generators())
    ]


def step(sites, **others):
    usual = {"title": "", "load_scale": 0.4, "load_factors": None, "positions": {}, "ratings": {}}
    return Snapshot(time=None, sites=sites, **usual | others)


@pytest.fixture
def compiled(tmp_path):
    """Export a step, and give the engine that has run it and the names of the sites' elements."""

    def compiled(backend, snapshot):
        path = tmp_path / "out put" / "step.dss"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(backend.export(snapshot, path))
        dss = PlainOpenDSS(path).dss
        dss("set controlmode=static maxcontroliter=2000")
        return dss, re.findall(r'^! site \d+ = "?(.+?)"? "', path.read_text("utf-8"), re.MULTILINE)

    return compiled


def check(compiled, backend, snapshot, suns=(0.9, 1.2, 0.1), tolerance=3e-6):
    """The engine agrees at the forecast and, with only the irradiance changed, in other sun."""
    dss, elements = compiled(backend, snapshot)
    sites = snapshot.sites
    ours = backend.without_generators() if sites[0].generator is not None else backend
    ours.set_positions(snapshot.positions)
    for sun in suns:
        if sun != 0.9:
            dss("\n".join([*(f'edit "{name}" irradiance={sun}' for name in elements), "solve"]))
        assert dss.Solution.Converged()
        available = sun * np.array([one.kw for one in sites])
        offered = np.minimum(available * [1 - s.share for s in sites], [s.cap_kw for s in sites])
        power, v_pu = at_rest(
            ours, sites, offered, available, snapshot.load_scale, snapshot.load_factors
        )
        for name, one, kva in zip(elements, sites, power, strict=True):
            dss.Circuit.SetActiveElement(name)
            assert abs(complex(*dss.CktElement.TotalPowers()) + kva) < 1e-4 * one.kw
        truth = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        for node, value in zip(ours.nodes, v_pu, strict=True):
            if node.startswith(("mid", "end", "far")):
                assert abs(value - truth[node]) < tolerance
    return dss, elements


@pytest.mark.parametrize(
    ("kva", "inverter"),
    [
        (None, Inverter()),
        (None, Inverter(pf=-0.9)),
        (None, Inverter(volt_var=VOLT_VAR)),
        (2400, Inverter(pf=-0.9)),
        (2400, Inverter(pf=0.9, kvar_max=500, kvar_max_absorbed=100)),
        (2400, Inverter(kvar=-900, priority="watt", kw_max=2300)),
        (2400, Inverter(volt_var=VOLT_VAR, kvar_max=0, kvar_max_absorbed=400)),
        (2400, Inverter(volt_var=VOLT_VAR, volt_var_of="headroom")),
        (2400, Inverter(volt_var=VOLT_VAR, volt_watt=VOLT_WATT)),
        (2400, Inverter(volt_watt=VOLT_WATT, volt_watt_of="available")),
    ],
)
def test_added_sites_keep_their_set_points_and_inverters(write, compiled, kva, inverter):
    sites = [site("end", 3000, kva, inverter, share=0.15), site("mid", 3000, kva, inverter)]
    sites += [site("end.3", 500, None, Inverter(volt_watt=VOLT_WATT), cap_kw=200)]
    check(compiled, OpenDSSBackend(write(feeder())), step(sites))


def test_sites_connect_and_sense_as_in_the_backend(write, compiled):
    backend = OpenDSSBackend(write(feeder(models.SPLIT_PHASE, models.THREE_WIRE, models.FOUR_WIRE)))
    buses = ["home", "home.1.2", "home.2", "shop", "shop.3.1", "house", "house.2", "end.3.1"]
    sites = [site(bus, 8, 8, Inverter(volt_var=VOLT_VAR)) for bus in buses]
    check(compiled, backend, step([*sites, site("mid", 9, share=1), site("mid", 9, cap_kw=0)]))


@pytest.mark.parametrize("set_point", [{"share": 0.2}, {"cap_kw": 2000}])
@pytest.mark.parametrize("model", ["pf", "kvar", "both", "of available", "of %pmpp"])
def test_the_models_own_pv_stays_where_it_can(write, compiled, model, set_point):
    backend = OpenDSSBackend(write(INVERTERS[model] + "\nSet MaxControlIter=500\nSolve"))
    _, elements = check(compiled, backend, step(own_sites(backend, **set_point)), suns=(0.9, 1.2))
    moved = (model, *set_point) in [("of available", "share"), ("of %pmpp", "cap_kw")]
    assert elements == ["PVSystem.site1" if moved else "PVSystem.farm"]


def test_a_control_keeps_only_the_pv_that_stays_its_own(write, compiled):
    text = feeder(
        models.CURVES,
        'New "PVSystem.a b" bus1=End kv=12.47 pmpp=2000 kva=2000 effcurve=vw p-tcurve=vw',
        "New PVSystem.site1 bus1=End kv=12.47 pmpp=900 kva=900 model=2",
        "New Generator.g bus1=Mid.1.2 phases=2 kv=12.47 kw=80",
        "New Storage.s bus1=End kv=12.47 kva=500",
        "New InvControl.all mode=voltvar vvc_curve1=vv refreactivepower=varmax",
    )
    backend = OpenDSSBackend(write(text))
    _, elements = check(compiled, backend, step([*own_sites(backend), site("end", 700)]))
    assert elements == ["PVSystem.a b", *(f"PVSystem.site_{n}" for n in range(2, 6))]


def test_pv_that_is_no_site_stays_as_the_script_leaves_it(write, compiled):
    text = with_pv("", "mode=voltvar vvc_curve1=vv refreactivepower=varmax")
    backend = OpenDSSBackend(write(text + "\nSet MaxControlIter=500\nSolve"))
    check(compiled, backend, step([site("end", 700)]))


@pytest.mark.parametrize(
    "after",
    [
        "Set LoadMult=0.7 Year=5 %growth=4\nLoad.far.status=fixed\nLoad.mid.model=6",
        "New Loadshape.d npts=2 mult=[0.2 0.3]\nLoad.far.daily=d\nSolve mode=daily number=1",
        "New Line.tie bus1=Source bus2=Mid\nNew SwtControl.t switchedobj=Line.tie action=open",
        "New Fuse.f monitoredobj=Line.a ratedcurrent=1\nOpen Load.end 1\nSet ControlMode=Off",
    ],
)
def test_loads_and_positions_are_those_of_the_step(write, compiled, after):
    text = regulated(capacitor="numsteps=3 kvar=[200 200 200]", after=after)
    for tap, steps in [(-7, 0), (5, 2)]:
        positions = {"regcontrol.reg": tap, "capacitor.bank": steps}
        snapshot = step([site("far", 900)], positions=positions)
        check(compiled, OpenDSSBackend(write(text)), snapshot, suns=(0.9,), tolerance=1e-7)


def test_factors_and_ratings_reach_their_elements(write, compiled):
    ratings = {"line.a": 123.0, "transformer.reg": 4321.0}
    snapshot = step([], load_factors=np.array([[2.0, 0.0, -0.5]]), ratings=ratings)
    dss, _ = compiled(OpenDSSBackend(write(regulated())), snapshot)
    assert [complex(one.kW(), one.kvar()) for one in dss.Loads] == [1200 + 400j, 0, -450 - 300j]
    for question, answer in [("line.a.normamps", "123"), ("transformer.reg.normhkva", "4321")]:
        dss.Text.Command(f"? {question}")
        assert dss.Text.Result() == answer


def test_users_text_stays_text(write, compiled, tmp_path):
    texts = ["a\nClear", "a\rClear", '" kw=5 !', "/*", "é\u2028Clear\x1a\0", "a.b c", "a.b c"]
    backend = OpenDSSBackend(write(feeder(), "my (model)! é's/master file.dss"))
    snapshot = step([site("end", 100, name=text) for text in texts], title="".join(texts))
    check(compiled, backend, snapshot, suns=(0.9,))
    lines = (tmp_path / "out put" / "step.dss").read_text("utf-8").splitlines()
    assert [json.loads(x.split(" ", 5)[5]) for x in lines if x.startswith("! site")] == texts
    assert 'Redirect "../my (model)! é\'s/master file.dss"' in lines
    with pytest.raises(FeederError, match="no line or transformer"):
        backend.export(replace(snapshot, ratings={"line.a\nClear": 1.0}), tmp_path / "x.dss")


def test_the_model_is_never_the_export(write):
    path = write(feeder())
    with pytest.raises(FeederError, match="own script"):
        OpenDSSBackend(path).export(step([]), path)


def test_names_that_the_engine_would_read_otherwise_are_refused(write, tmp_path):
    backend = OpenDSSBackend(write(feeder().replace("End", "Église"), encoding="cp1252"))
    assert backend.export(step([site("mid", 9)]), tmp_path / "x.dss")
    with pytest.raises(FeederError, match="UTF-8"):
        backend.export(step([site("église", 9)]), tmp_path / "x.dss")


def test_an_export_leaves_the_backend_as_it_was(write, tmp_path):
    backend = OpenDSSBackend(write(INVERTERS["kvar, watt priority"]))
    before = backend.voltages(point(0.3))
    backend.export(step(own_sites(backend, share=0.5)), tmp_path / "x.dss")
    assert np.array_equal(backend.voltages(point(0.3)), before)
