"""Voltages and their derivatives, against the engine's own Solve."""

import pickle

import numpy as np
import pytest

from powerflow_adapters.backends import FeederError, Generator, Injections
from powerflow_adapters.backends.inverters import Inverter
from powerflow_adapters.backends.names import find_bus
from powerflow_adapters.backends.opendss import OpenDSSBackend, load_models, sampler
from tests.backends.opendss.models import FOUR_WIRE, SPLIT_PHASE, THREE_WIRE, feeder, point
from tests.backends.opendss.plain import PlainOpenDSS

LOAD = "New Load.x bus1=End kv=12.47 kw=700 kvar=300 vminpu=0.97 vmaxpu=1.01 "
ELEMENTS = {
    **{f"model {model}": f"{LOAD} model={model}" for model in range(1, 6)},
    "cvr": LOAD + "model=4 cvrwatts=0.7 cvrvars=3",
    "zip": LOAD + "model=8 zipv=[0.5 0.3 0.2 0.1 0.3 0.6 0.4]",
    "delta": LOAD + "conn=delta model=5",
    "open delta": "New Load.x bus1=End.1.2.3 phases=2 conn=delta kv=12.47 kw=500",
    "two phases": "New Load.x bus1=End.2.3 phases=2 kv=12.47 kw=500",
    "floating star point": "New Capacitor.c bus1=End bus2=End.4.4.4 kv=12.47 kvar=300",
    "floating wye-delta": THREE_WIRE.replace(
        "[End Plant] conns=[delta", "[End.1.2.3.4 Plant] conns=[wye"
    ),
    "fixed": LOAD + "status=fixed",
    "by kVA": "New Load.x bus1=End kv=12.47 kva=500 pf=-0.9",
    "allocated": "New Load.x bus1=End kv=12.47 xfkva=900 allocationfactor=0.6 pf=0.9",
    "disabled": LOAD + "enabled=no",
    "generator": "New Generator.g bus1=End kv=12.47 kw=600 vmaxpu=1.01",
    "pv": "New PVSystem.pv bus1=End.2 phases=1 kv=7.2 pmpp=300 kva=330 pf=0.95 irradiance=0.8",
    "storage": "New Storage.s bus1=End kv=12.47 kwrated=400 kwhrated=900 state=charging",
    "loop": "New Line.loop bus1=Source bus2=End linecode=wire length=20 units=km",
    "second source": "New Vsource.b bus1=End basekv=12.47 pu=1.0 mvasc3=20 mvasc1=20",
    "split phase": SPLIT_PHASE,
    "three wire": THREE_WIRE,
}
BUSES = ("end", "mid.3", "end.1.2")


def draws(count, *, load_varies=True):
    """Draws on both sides of the loads' voltage limits."""
    rng = np.random.default_rng(0)
    power = rng.uniform(0, 1, (count, 3)) * [3000, 300, 200] + 100j * rng.normal(size=(count, 3))
    return Injections(BUSES, power, rng.uniform(0.3, 1.6, count) if load_varies else 0.8)


@pytest.mark.parametrize("element", ELEMENTS)
def test_every_kind_of_element_agrees_with_the_engine(write, element, engine_flows):
    path = write(feeder(ELEMENTS[element]))
    backend, plain = OpenDSSBackend(path), PlainOpenDSS(path, BUSES)
    for count, load_varies, tolerance in [(5, True, 1e-7), (40, False, 1e-7), (300, True, 2e-6)]:
        batch = draws(count, load_varies=load_varies)
        engine_flows.clear()
        error = backend.voltages(batch) - plain.voltages(
            backend.nodes, batch.power_kva, batch.load_scale
        )
        # A model that jumps at its voltage limit has two solutions near it.
        jumps = element in ("model 3", "model 4", "cvr")
        assert np.quantile(np.abs(error).max(axis=1), 0.9 if jumps else 1) < tolerance
        assert len(engine_flows) < 10 or jumps


@pytest.mark.parametrize("model", [6, 7])
def test_the_load_scale_also_moves_fixed_kvar(write, model, engine_flows):
    def script(scale):
        load = f"New Load.x bus1=End kv=12.47 kw=700 kvar={300 * scale} model={model} vmaxpu=2"
        return write(feeder(load), f"{scale}.dss")

    batch = draws(40, load_varies=False)
    backend = OpenDSSBackend(script(1))
    truth = PlainOpenDSS(script(0.8), BUSES).voltages(backend.nodes, batch.power_kva, 0.8)
    assert np.abs(backend.voltages(batch) - truth).max() < 1e-7
    assert len(engine_flows) < 10


def test_the_sparse_sampler_agrees_with_the_engine(write, monkeypatch, engine_flows):
    monkeypatch.setattr(sampler, "_MAX_DENSE_PORTS", 0)
    path = write(feeder(SPLIT_PHASE, THREE_WIRE, ELEMENTS["loop"]))
    backend, batch = OpenDSSBackend(path), draws(70)
    truth = PlainOpenDSS(path, BUSES).voltages(backend.nodes, batch.power_kva, batch.load_scale)
    assert np.abs(backend.voltages(batch) - truth).max() < 1e-7
    assert len(engine_flows) < 10


def test_a_wrong_load_model_is_caught_and_the_engine_takes_over(write, monkeypatch):
    monkeypatch.setattr(load_models, "_P", load_models._Z)
    path = write(feeder(LOAD))
    backend, batch = OpenDSSBackend(path), draws(300)
    truth = PlainOpenDSS(path, BUSES).voltages(backend.nodes, batch.power_kva, batch.load_scale)
    assert np.abs(backend.voltages(batch) - truth).max() < 1e-7


@pytest.mark.parametrize("count", [4, 40, 300])
def test_only_hopeless_draws_give_nan(write, count):
    backend, batch = OpenDSSBackend(write(feeder())), draws(count)
    expected = backend.voltages(batch)
    batch.power_kva[1, 0], batch.power_kva[2, 1] = -1e6, np.nan
    expected[1:3] = np.nan
    assert np.allclose(backend.voltages(batch), expected, atol=2e-6, rtol=0, equal_nan=True)
    assert np.array_equal(np.isnan(backend.substation_kw(batch)), np.isnan(expected[:, 0]))
    with pytest.raises(FeederError, match="diverges"):
        backend.sensitivities(point(end=-1e6))


def test_power_is_constant_far_above_the_usual_limits(write):
    path = write(feeder())
    backend = OpenDSSBackend(path)
    v_pu = backend.voltages(point(end=12_000))
    assert v_pu.max() > 1.12
    truth = PlainOpenDSS(path, ["end"]).voltages(backend.nodes, [[12_000.0]], 1.0)
    assert np.abs(v_pu - truth).max() < 1e-7


@pytest.mark.parametrize(
    ("part", "site", "delta"),
    [
        (SPLIT_PHASE, "home", False),
        (SPLIT_PHASE, "home.2", False),
        (SPLIT_PHASE, "home.1.2", False),
        (THREE_WIRE, "shop", True),
        (THREE_WIRE, "shop.1.3", True),
    ],
    ids=lambda value: str(value)[:8],
)
def test_sites_on_secondaries(write, part, site, delta):
    path = write(feeder(part))
    backend = OpenDSSBackend(path)
    truth = PlainOpenDSS(path, [site], delta=delta).voltages(backend.nodes, [[20 - 5j]], 0.5)
    ours = backend.voltages(point(0.5, **{find_bus(backend, site.upper()): 20 - 5j}))
    assert np.abs(ours - truth).max() < 1e-7


def test_an_ungrounded_bus_is_measured_line_to_line_and_takes_no_single_phase(write):
    backend = OpenDSSBackend(write(feeder(THREE_WIRE)))
    assert backend.nodes[-4:] == ("plant.3.1", "shop.1.2", "shop.2.3", "shop.3.1")
    assert "end.1" in backend.nodes
    with pytest.raises(FeederError, match=r'between two phases.*"shop\.1\.2"'):
        backend.voltages(point(**{"shop.1": 5}))


def test_a_neutral_wire_is_the_reference_and_the_return_path(write):
    backend = OpenDSSBackend(write(feeder(FOUR_WIRE)))
    roof = "New Generator.roof bus1=House.2.4 phases=1 kv=0.277 kw=30 pf=1 vmaxpu=2"
    plain = PlainOpenDSS(write(feeder(FOUR_WIRE, roof), "roof.dss"))
    assert plain.solve([], 1.0)
    plain.dss.Circuit.SetActiveBus("house")
    *phases, neutral = plain.dss.Bus.PuVoltage().view(complex)
    assert abs(neutral) > 0.01
    assert backend.nodes[-4:] == ("box.3", "house.1", "house.2", "house.3")
    ours = backend.voltages(point(**{"house.2": 30}))[0, -3:]
    assert np.abs(ours - np.abs(np.array(phases) - neutral)).max() < 1e-7


@pytest.mark.parametrize("element", ["zip", "cvr", "pv", "storage", "split phase", "three wire"])
@pytest.mark.parametrize("load_scale", [0.0, 0.7])
def test_sensitivities_match_differences_in_the_engine(write, element, load_scale):
    path = write(feeder(ELEMENTS[element]))
    backend, plain = OpenDSSBackend(path), PlainOpenDSS(path, BUSES)
    power = np.array([500 + 50j, 100, 80])
    found = backend.sensitivities(Injections(BUSES, power[None], load_scale))

    def slope(step, scale_step=0.0):
        scales = [load_scale + scale_step, load_scale - scale_step]
        up, down = plain.voltages(backend.nodes, [power + step, power - step], scales)
        return (up - down) / 2

    for site, step in enumerate(np.eye(3)):
        assert np.allclose(found.per_kw[:, site], slope(step), atol=2e-9, rtol=1e-4)
        assert np.allclose(found.per_kvar[:, site], slope(1j * step), atol=2e-9, rtol=1e-4)
    assert np.allclose(found.per_load_scale * 1e-3, slope(0, 1e-3), atol=2e-9, rtol=1e-4)


def test_substation_power_is_the_engines(write):
    path = write(feeder(SPLIT_PHASE))
    plain, batch, truth = PlainOpenDSS(path, BUSES), draws(3), []
    for power, scale in zip(batch.power_kva, batch.load_scale, strict=True):
        assert plain.solve(power, scale)
        truth.append(-plain.dss.Circuit.TotalPower()[0])
    assert np.allclose(OpenDSSBackend(path).substation_kw(batch), truth, atol=1e-3, rtol=0)


def test_load_mult_in_the_script_is_the_starting_point(write):
    loads = [LOAD + "status=fixed", "New Load.q bus1=Mid kv=12.47 kw=300 kvar=200 model=6"]
    backend = OpenDSSBackend(write(feeder(*loads, after="Set LoadMult=0.5")))
    by_hand = "Load.mid.kw=300 kvar=100\nLoad.end.kw=75 kvar=25\nLoad.q.kw=150 kvar=200"
    same = OpenDSSBackend(write(feeder(*loads, after=by_hand), "same.dss"))
    for scale in (1.0, 0.4):
        at = point(scale, end=200)
        assert np.abs(backend.voltages(at) - same.voltages(at)).max() < 1e-8
    assert backend.layout().load_kva == pytest.approx(same.layout().load_kva)
    assert "LoadMult=0.5" in backend.layout().notes[0]


@pytest.mark.parametrize(
    "ending",
    [
        "Set mode=daily number=2\nSolve",
        "Set mode=yearly",
        "Solve\nSolve mode=faultstudy",
        "Solve\nSolve mode=harmonics",
        "Solve mode=direct",
        "Set loadmodel=admittance\nSolve",
    ],
)
def test_a_mode_left_on_does_not_reach_the_study(write, ending):
    shape = "New Loadshape.s npts=2 mult=[0.2 0.3]\nBatchEdit Load..* daily=s yearly=s"
    backend = OpenDSSBackend(write(feeder(shape, after=ending)))
    clean = OpenDSSBackend(write(feeder(), "clean.dss"))
    assert np.abs(backend.voltages(draws(3)) - clean.voltages(draws(3))).max() < 1e-8
    assert "snapshot" in backend.layout().notes[0]


def test_existing_generators_can_serve_as_sites(write):
    wide = "pf=1 vmaxpu=2"
    path = write(
        feeder(
            SPLIT_PHASE,
            f"New PVSystem.Farm bus1=End kv=12.47 pmpp=900 kva=1000 {wide}",
            f"New PVSystem.roof bus1=Home.1.2 phases=1 kv=0.24 pmpp=12 kva=10 {wide}",
            f"New Generator.barn bus1=Mid.3 phases=1 kv=7.2 kw=50 kva=60 {wide}",
            f"New Generator.two bus1=Mid.1.2 phases=2 kv=12.47 kw=80 kva=90 {wide}",
            "New PVSystem.off bus1=Mid kv=12.47 pmpp=70 enabled=no",
        )
    )
    backend = OpenDSSBackend(path)
    found = backend.generators()
    assert list(found) == [
        Generator("pvsystem.farm", "end", 900, 1000, Inverter(kw_max=900)),
        Generator("pvsystem.roof", "home.1.2", 12, 10),
        Generator("generator.barn", "mid.3", 50, 60),
        Generator("generator.two at mid.1", "mid.1", 40, 45),
        Generator("generator.two at mid.2", "mid.2", 40, 45),
    ]
    bare = pickle.loads(pickle.dumps(backend.without_generators()))
    assert not bare.generators()
    assert bare.nodes == backend.nodes
    as_sites = point(**{find_bus(bare, each.bus): min(each.kw, each.kva) for each in found})
    assert np.abs(bare.voltages(as_sites) - backend.voltages(point())).max() < 1e-6


def test_inverter_controls_are_held_and_noted(write):
    path = write(
        feeder(
            "New PVSystem.farm bus1=End kv=12.47 pmpp=2500 kva=3000",
            "New XYCurve.vv npts=4 xarray=[0.9 0.98 1.0 1.1] yarray=[1 0 0 -1]",
            "New InvControl.vv mode=voltvar vvc_curve1=vv",
            after="Set MaxControlIter=100\nSolve",
        )
    )
    backend, batch = OpenDSSBackend(path), draws(3)
    truth = PlainOpenDSS(path, BUSES).voltages(backend.nodes, batch.power_kva, batch.load_scale)
    assert np.abs(backend.voltages(batch) - truth).max() < 1e-7
    assert "InvControl does not act" in backend.layout().notes[0]
    assert not backend.without_generators().generators()
