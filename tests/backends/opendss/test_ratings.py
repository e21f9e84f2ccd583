"""Ratings and flows, against the engine's own percentages of normal."""

import numpy as np
import pytest

from powerflow_adapters.backends import FeederError, Injections
from powerflow_adapters.backends.opendss import OpenDSSBackend, sampler
from powerflow_adapters.backends.ratings import HasRatings
from tests.backends.opendss.models import (
    FOUR_WIRE,
    SPLIT_PHASE,
    THREE_WIRE,
    feeder,
    point,
    regulated,
)
from tests.backends.opendss.plain import PlainOpenDSS

BUSES = ("end", "mid.3", "beyond")
ASSORTED = f"""\
{SPLIT_PHASE}{THREE_WIRE}{FOUR_WIRE}
New Line.switch bus1=End bus2=Gate switch=y r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0
New Reactor.choke bus1=Gate bus2=Choke r=0.1 x=1 normamps=90
New Capacitor.series bus1=Choke bus2=Past kvar=90000 kv=12.47
New Line.backwards bus1=Beyond bus2=Past linecode=wire length=1 units=m normamps=55
New Line.idle bus1=Mid bus2=Idle r1=0.3 x1=0.4 c1=0 c0=0
New AutoTrans.auto buses=[Mid Auto] kvs=[13.2 12.47] kvas=[900 900] xhx=3
New Load.auto bus1=Auto kv=12.47 kw=200
New Transformer.three windings=3 buses=[Mid Two Third] kvs=[12.47 0.48 0.48] kvas=[300 200 100]
~ normhkva=280
New Load.two bus1=Two kv=0.48 kw=100
New Capacitor.shunt bus1=Mid kv=12.47 kvar=100
New Line.loop bus1=Source bus2=End linecode=wire length=20 units=km
Open Line.loop 2 1
Open Transformer.three 3
"""


def draws(count):
    rng = np.random.default_rng(0)
    power = rng.uniform(0, 1, (count, 3)) * [1500, 300, 900] + 50j * rng.normal(size=(count, 3))
    return Injections(BUSES, power, rng.uniform(0.3, 1.2, count))


def loadings(backend, through):
    """By element, from the flows at all places on the last axis."""
    found = {}
    for rating, flows in zip(backend.ratings(), through.T, strict=True):
        found[rating.element] = np.maximum(found.get(rating.element, 0), flows / rating.value)
    return found


def engine_loadings(plain, batch):
    rows = []
    for power, scale in zip(batch.power_kva, batch.load_scale, strict=True):
        assert plain.solve(power, scale)
        rows.append(np.array(plain.dss.PDElements.AllPctNorm()) / 100)
    return dict(zip(map(str.lower, plain.dss.PDElements.AllNames()), np.array(rows).T, strict=True))


def everywhere(backend):
    return np.arange(len(backend.ratings()))


@pytest.mark.parametrize(
    ("count", "dense", "tolerance"),
    [(3, True, 2e-6), (40, True, 2e-6), (40, False, 2e-6), (256, True, 2e-5)],
)
def test_loading_is_the_engines(write, monkeypatch, engine_flows, count, dense, tolerance):
    if not dense:
        monkeypatch.setattr(sampler, "_MAX_DENSE_PORTS", 0)
    path = write(feeder(ASSORTED))
    backend, batch = OpenDSSBackend(path), draws(count)
    assert isinstance(backend, HasRatings)
    engine_flows.clear()
    flows = backend.flows(batch, everywhere(backend))
    assert len(engine_flows) == 3
    assert np.abs(flows.v_pu - backend.voltages(batch)).max() < 1e-6
    ours, truth = (
        loadings(backend, flows.through),
        engine_loadings(PlainOpenDSS(path, BUSES), batch),
    )
    assert set(truth) - set(ours) == {"capacitor.shunt", "reactor.earth"}
    for element, loading in ours.items():
        assert np.abs(loading - truth[element]).max() < tolerance, element


def test_flows_follow_the_taps(write):
    path = write(regulated())
    backend, at = OpenDSSBackend(path), point(far=900)
    backend.flows(at, everywhere(backend))
    backend.set_positions({"regcontrol.reg": 9})
    ours = loadings(backend, backend.flows(at, everywhere(backend)).through)
    truth = engine_loadings(PlainOpenDSS(path, ["far"], positions=backend.positions()), at)
    assert ours["transformer.reg"] == pytest.approx(truth["transformer.reg"], abs=1e-7)


CODES = """\
New Linecode.usual r1=0.2 x1=0.5 normamps=400
New Linecode.copy like=usual
New Linecode.thin r1=0.9 x1=0.5 normamps=120
New Wiredata.rated rac=0.1 gmrac=0.01 diam=1 normamps=400
New Wiredata.bare rac=0.1 gmrac=0.01 diam=1
New LineGeometry.rated nconds=1 nphases=1 cond=1 wire=rated x=0 h=10
New LineGeometry.bare nconds=1 nphases=1 cond=1 wire=bare x=0 h=10
New LineSpacing.pole nconds=1 nphases=1 x=[0] h=[10]
New Xfmrcode.sized kvas=[1000 1000]
New Xfmrcode.unsized xhl=3
"""
LINES = {
    "none": ("", 400, False),
    "own": ("normamps=400", 400, True),
    "emergency": ("emergamps=500", 400, False),
    "plain": ("linecode=wire", 400, False),
    "after": ("linecode=wire normamps=400 emergamps=600", 400, True),
    "before": ("normamps=100 linecode=wire", 400, False),
    "usual": ("linecode=usual", 400, True),
    "copy": ("linecode=copy", 400, True),
    "thin": ("linecode=thin", 120, True),
    "switch": ("switch=y", 400, False),
    "coded_switch": ("linecode=usual switch=y", 400, True),
    "like_none": ("like=none", 400, False),
    "like_own": ("like=own", 400, True),
    "like_plain": ("like=plain", 400, False),
    "like_usual": ("like=usual", 400, True),
    "geometry": ("geometry=rated", 400, True),
    "bare": ("geometry=bare", np.nan, False),
    "wires": ("phases=1 spacing=pole wires=[rated]", 400, True),
    "bare_wires": ("phases=1 spacing=pole wires=[bare]", np.nan, False),
    "zero": ("normamps=0", np.nan, False),
}
TRANSFORMERS = {
    "none": ("", 1100, False),
    "own": ("kvas=[1000 1000]", 1100, True),
    "by_winding": ("wdg=1 kva=1000 wdg=2 kva=1000", 1100, True),
    "second_winding": ("wdg=2 kva=500", 1100, False),
    "small": ("kvas=[50 50]", 55, True),
    "normal": ("normhkva=1100", 1100, True),
    "sized": ("xfmrcode=sized", 1100, True),
    "unsized": ("xfmrcode=unsized", 1100, False),
    "resized": ("xfmrcode=unsized kvas=[1000 1000]", 1100, True),
    "like_none": ("like=none", 1100, False),
    "like_own": ("like=own", 1100, True),
    "like_sized": ("like=sized", 1100, True),
}


def test_a_rating_is_stated_only_if_the_model_sets_it(write):
    parts = [f"New Line.{n} {text} bus1=Mid bus2=End" for n, (text, *_) in LINES.items()]
    parts += [
        f"New Transformer.{n} {text} buses=[Mid t_{n}]" for n, (text, *_) in TRANSFORMERS.items()
    ]
    parts += ["New Reactor.none bus1=Mid bus2=End x=9", "New Reactor.own like=none normamps=30"]
    found = {r.element: r for r in OpenDSSBackend(write(feeder(CODES, *parts))).ratings()}
    for kind, unit, cases in [("line", "A", LINES), ("transformer", "kVA", TRANSFORMERS)]:
        for name, (_, value, stated) in cases.items():
            rating = found[f"{kind}.{name}"]
            assert rating.value == pytest.approx(value, nan_ok=True), name
            assert (rating.unit, rating.stated) == (unit, stated), name
    assert not found["reactor.none"].stated
    assert found["transformer.own"].buses == ("mid", "t_own")


def test_what_is_out_of_service_has_no_place(write):
    line = "New Line.{} bus1={} bus2={} linecode=wire {}".format
    parts = [
        line("tie", "Source", "End", ""),
        line("off", "Source", "End", "enabled=no"),
        line("part", "Source", "End", "length=30"),
        line("island", "Here", "There", ""),
        "Open Line.tie 2\nOpen Line.part 1 2",
    ]
    names = [rating.element for rating in OpenDSSBackend(write(feeder(*parts))).ratings()]
    assert names == ["line.a"] * 3 + ["line.b"] * 3 + ["line.part"] * 2


@pytest.mark.parametrize("seasons", ["yes", "no"])
def test_the_lowest_season_holds_if_seasons_are_on(write, seasons):
    after = f"Edit Line.a normamps=300 seasons=2 ratings=[250 210]\nSet SeasonRating={seasons}"
    backend = OpenDSSBackend(write(feeder(after=after)))
    assert backend.ratings()[0].value == (210 if seasons == "yes" else 300)
    assert any("season" in note for note in backend.layout().notes) == (seasons == "yes")


def test_slopes_of_flows_match_differences_in_the_engine(write):
    path = write(feeder(ASSORTED))
    backend, plain = OpenDSSBackend(path), PlainOpenDSS(path, BUSES)
    power, nodes = np.array([900 + 50j, 100, 400]), len(backend.nodes)
    at = Injections(BUSES, power[None], 0.7)
    found = backend.flow_sensitivities(at, everywhere(backend))
    assert np.array_equal(found.per_kw[:nodes], backend.sensitivities(at).per_kw)
    moves = [(np.eye(3)[2], 0, found.per_kw[:, 2]), (1j * np.eye(3)[0], 0, found.per_kvar[:, 0])]
    for step, scale_step, change in [*moves, (0, 1e-3, 1e-3 * found.per_load_scale)]:
        batch = Injections(
            BUSES, [power + step, power - step], 0.7 + scale_step * np.array([1, -1])
        )
        truth = engine_loadings(plain, batch)
        ours = loadings(backend, np.array([found.v_pu + change, found.v_pu - change])[:, nodes:])
        for element, loading in ours.items():
            assert np.diff(loading) == pytest.approx(np.diff(truth[element]), rel=2e-3, abs=2e-7)
    idle = [nodes + i for i, r in enumerate(backend.ratings()) if r.element == "line.idle"]
    assert np.abs(found.per_kw[idle]).max() < 1e-9


def test_divergence_and_wrong_places(write):
    backend = OpenDSSBackend(write(feeder()))
    flows = backend.flows(Injections(("end",), [[-1e6], [0]], 1.0), [4, 0])
    assert np.isnan(flows.through).tolist() == [[True, True], [False, False]]
    assert backend.flows(point(), []).through.shape == (1, 0)
    with pytest.raises(FeederError, match="diverges"):
        backend.flow_sensitivities(point(end=-1e6), [0])
    for places in ([6], [-1], [0.5], [[0]]):
        with pytest.raises(ValueError, match="from 0 to 5"):
            backend.flows(point(), places)
