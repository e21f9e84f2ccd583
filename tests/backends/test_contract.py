"""What every backend must do. All hold the same street, whose voltages a plain sweep gives."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from powerflow_adapters.backends import (
    Backend,
    FeederError,
    HasLayout,
    HasRatings,
    HasSubstation,
    Injections,
    load_feeder,
)
from powerflow_adapters.backends.differences import sensitivities_of
from powerflow_adapters.backends.names import find_bus, find_nodes, layout_of
from tests.backends import plug_ins, street

SITES = ("3", "5", "4")
POINT = Injections(SITES, [[900 - 100j, 700, 300 + 200j]], 0.6)
NAMES = ["smallest", "numpy", "matpower", "pandapower", "pandapower-engine", "opendss", "pgm"]


@pytest.fixture(scope="module", params=NAMES)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def backend(name, tmp_path_factory):
    folder = tmp_path_factory.mktemp(name)

    def saved(file, text):
        (folder / file).write_text(text)
        return folder / file

    with pytest.MonkeyPatch.context() as monkeypatch:
        if name == "smallest":
            yield load_feeder(street.Smallest())
        elif name == "numpy":
            yield street.numpy_backend()
        elif name == "matpower":
            yield load_feeder(saved("street.m", street.matpower_text()))
        elif name == "opendss":
            pytest.importorskip("opendssdirect")
            yield load_feeder(saved("street.dss", street.opendss_text()))
        elif name == "pgm":
            pytest.importorskip("power_grid_model")
            plug_ins.register_example(monkeypatch, folder)
            yield load_feeder(saved("street.json", street.power_grid_model_text()), backend="pgm")
        else:
            pandapower = pytest.importorskip("pandapower")
            net = street.pandapower_net()
            # With one source this option changes no voltage, but it rules the fast solver out.
            net.user_pf_options["distributed_slack"] = name == "pandapower-engine"
            yield load_feeder(saved("street.json", pandapower.to_json(net)))


def swept(backend, injections):
    """The true magnitudes, in the order of this backend's nodes."""
    columns = [street.BUSES.index(bus) for bus in layout_of(backend).bus_of_node]
    return street.Smallest().voltages(injections)[:, columns]


def draws(count, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(count, 3)) + 0.3j * rng.normal(size=(count, 3))
    return Injections(SITES, POINT.power_kva + 80 * noise, rng.normal(0.6, 0.05, count))


def test_nodes_have_distinct_names_that_find_them(backend):
    assert isinstance(backend, Backend)
    assert set(layout_of(backend).bus_of_node) == set(street.BUSES)
    found = [find_nodes(backend, node) for node in backend.nodes]
    assert found == [[index] for index in range(len(backend.nodes))]
    assert find_bus(backend, 3) == "3"


@pytest.mark.parametrize("count", [0, 1, 5, 1000])
def test_voltages_are_those_of_the_sweep(name, backend, count):
    batch = draws(min(count, 8) if name == "pandapower-engine" else count)
    v_pu = backend.voltages(batch)
    assert v_pu.dtype == np.float64
    assert v_pu.shape == (len(batch.load_scale), len(backend.nodes))
    assert_allclose(v_pu, swept(backend, batch), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "batch",
    [
        Injections((), np.zeros((2, 0)), [1.0, 0.0]),
        Injections(("5", "3", "5"), [[200, 100j, 300]], 1.0),
        Injections(("1", "2"), [[500 + 500j, -400]], 1.0),
        Injections(SITES, [[0, 0, 0], [3000, 2000, 0], [0, -1500, 0]], [2.0, 0.1, 1.0]),
    ],
    ids=["no sites", "one bus twice", "at the source", "far apart"],
)
def test_unusual_batches(backend, batch):
    assert_allclose(backend.voltages(batch), swept(backend, batch), rtol=0, atol=1e-6)


@pytest.mark.parametrize("hopeless_kw", [-1e6, np.nan])
def test_a_diverging_draw_is_nan_and_spares_the_others(backend, hopeless_kw):
    batch = draws(3)
    batch.power_kva[1, 1] = hopeless_kw
    v_pu = backend.voltages(batch)
    assert np.isnan(v_pu[1]).all()
    assert_allclose(v_pu[::2], swept(backend, batch)[::2], rtol=0, atol=1e-6)


def test_an_answer_depends_on_nothing_but_the_call(backend):
    batch = draws(2)
    first = backend.voltages(batch)
    kept = first.copy()
    first[:] = 0
    backend.voltages(Injections(("2",), [[-1e6], [2000]], [1.0, 0.1]))
    assert_array_equal(backend.voltages(batch), kept)
    assert_array_equal(pickle.loads(pickle.dumps(backend)).voltages(batch), kept)
    assert_array_equal(batch.power_kva, draws(2).power_kva)


def test_sensitivities_are_the_slopes_of_the_sweep(backend):
    def slope(power_kva, scale):
        both = np.array([1, -1])
        power = POINT.power_kva + np.outer(both, power_kva)
        above, below = swept(backend, Injections(SITES, power, POINT.load_scale + scale * both))
        return (above - below) / 2

    found = sensitivities_of(backend, POINT)
    assert_allclose(found.v_pu, swept(backend, POINT)[0], rtol=0, atol=1e-6)
    for slopes, unit in ((found.per_kw, 1), (found.per_kvar, 1j)):
        expected = np.transpose([slope(unit * row, 0) for row in np.eye(3)])
        assert_allclose(slopes, expected, rtol=1e-4, atol=1e-10)
    assert_allclose(found.per_load_scale, slope(np.zeros(3), 1e-3) / 1e-3, rtol=1e-4, atol=1e-7)


def test_a_diverging_point_has_no_sensitivities(backend):
    with pytest.raises(FeederError, match="diverges"):
        sensitivities_of(backend, Injections(("5",), [[-1e6]], 1.0))


def test_an_unknown_bus_is_named(backend):
    with pytest.raises(FeederError, match='"55"'):
        backend.voltages(Injections(("55",), [[1.0]], 1.0))
    with pytest.raises(FeederError, match='Did you mean "5"'):
        find_bus(backend, "55")


def test_flows_are_those_of_the_sweep(name, backend):
    assert isinstance(backend, HasRatings) == (name != "smallest")
    if name == "smallest":
        return
    batch = Injections(SITES, [POINT.power_kva[0], [np.nan, 0, 0]], 0.6)
    ratings, v = backend.ratings(), street.sweep(SITES, POINT.power_kva[0], 0.6)[0]
    flows = backend.flows(batch, np.arange(len(ratings))[::-1])
    assert_allclose(flows.v_pu[0], swept(backend, POINT)[0], rtol=0, atol=1e-6)
    assert np.isnan(flows.through[1]).all()
    largest = {}
    for rating, flow in zip(ratings, flows.through[0, ::-1], strict=True):
        key = (*rating.buses, rating.unit)
        largest[key] = max(largest.get(key, 0), flow)
    assert len(largest) == len(street.LINE_OHM)
    for (a, b, unit), flow in largest.items():
        amps = abs((v[a] - v[b]) / street.LINE_OHM[a, b]) * 1000 * street.KV / np.sqrt(3)
        kva = amps * np.sqrt(3) * street.KV * max(abs(v[a]), abs(v[b]))
        assert flow == pytest.approx(amps if unit == "A" else kva, rel=1e-4)


def test_optional_abilities_tell_the_truth(name, backend):
    assert isinstance(backend, HasLayout) == (name != "smallest")
    assert isinstance(backend, HasSubstation) == (name not in ("smallest", "pgm"))
    if isinstance(backend, HasLayout):
        layout = backend.layout()
        assert list(layout.source_buses) == ["1"]
        assert set(map(frozenset, layout.branches)) == set(map(frozenset, street.LINE_OHM))
        assert dict(layout.load_kva) == pytest.approx(street.LOAD_KVA)
        assert len(layout.files) == (name != "numpy")
    if isinstance(backend, HasSubstation):
        batch = Injections(("1", *SITES), [[100, 900, 700, 300j], [0, 0, 0, 0]], [0.6, 1.0])
        each = zip(batch.power_kva, batch.load_scale, strict=True)
        expected = [street.sweep(batch.buses, *draw)[1] for draw in each]
        assert_allclose(backend.substation_kw(batch), expected, rtol=0, atol=0.01)
