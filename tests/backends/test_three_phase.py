"""Unbalanced pandapower nets against `runpp_3ph` on the user's own net."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from powerflow_adapters.backends import FeederError, Injections, load_feeder
from powerflow_adapters.backends.names import find_nodes
from tests.backends.nets import loadings, pp, reported, village

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

SITES = ("3.2", "4", "2.1")


@pytest.fixture
def net():
    return village()


def runpp_3ph(net, batch, draw):
    """What a user would do to confirm a draw."""
    net = copy.deepcopy(net)
    for site, power in zip(batch.buses, batch.power_kva[draw] / 1000, strict=True):
        bus, _, phase = site.partition(".")
        if phase:
            letter = "abc"[int(phase) - 1]
            cells = {f"p_{letter}_mw": power.real, f"q_{letter}_mvar": power.imag}
            pp.create_asymmetric_sgen(net, int(bus), **cells)
        else:
            pp.create_sgen(net, int(bus), power.real, power.imag, type="wye")
    scales = batch.load_scale[draw] * batch.load_factors[draw]
    net.load.scaling *= scales[: len(net.load)]
    net.asymmetric_load.scaling *= scales[len(net.load) :]
    # runpp_3ph cannot solve a line to a bus out of service, so leave its end open instead.
    spare = net.bus.index[~net.bus.in_service]
    net.bus.in_service = True
    pp.runpp_3ph(net, numba=False)
    net.res_bus_3ph.loc[spare] = np.nan
    return net


def assert_agrees(feeder, net, draws=300):
    rng = np.random.default_rng(0)
    power = rng.normal([12, 20, 4], 1, (draws, 3)) * (1 - 0.2j)
    factors = rng.normal(1, 0.1, (draws, len(feeder.loads())))
    batch = Injections(SITES, power, rng.normal(0.7, 0.03, draws), factors)
    solved = runpp_3ph(net, batch, 0)
    flows = feeder.flows(batch, np.arange(len(feeder.ratings())))
    expected = solved.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].dropna()
    assert list(feeder.nodes) == [f"{bus}.{k}" for bus in expected.index for k in (1, 2, 3)]
    assert_allclose(flows.v_pu[0], expected.to_numpy().ravel(), rtol=0, atol=1e-6)
    assert loadings(feeder, flows.through[0]) == pytest.approx(reported(solved, "_3ph"), abs=2e-3)
    source_kw = 1000 * solved.res_ext_grid_3ph[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().sum()
    assert feeder.substation_kw(batch)[0] == pytest.approx(source_kw, abs=0.01)


def delta_shunt_and_weak_grid(net):
    pp.create_asymmetric_load(net, 2, 0.008, 0, 0.003, 0.002, type="delta")
    pp.create_load(net, 2, 0.006, 0.001, type="delta")
    pp.create_asymmetric_sgen(net, 4, 0, 0.004, 0, scaling=0.5)
    pp.create_shunt(net, 3, -0.005)
    net.trafo[["vector_group", "shift_degree", "tap_pos"]] = "YNyn", 0.0, 1.0
    net.ext_grid.s_sc_max_mva = 10.0
    pp.set_user_pf_options(net, trafo_loading="power")


def zigzag_and_switches(net):
    net.trafo.vector_group, net.trafo.mag0_percent, net.ext_grid.x0x_max = "Yzn", 0.1, 1e6
    pp.create_buses(net, 2, 0.4, index=[70, 9], in_service=[True, False])
    pp.create_switch(net, 4, 70, "b")
    pp.create_asymmetric_load(net, 70, 0.004)
    for index, (a, b) in enumerate([(3, 4), (2, 9), (1, 4)], 10):
        net.line.loc[index] = net.line.loc[0]
        net.line.loc[index, ["from_bus", "to_bus", "in_service"]] = a, b, index != 12
    pp.create_switch(net, 4, 10, "l", closed=False)


@pytest.mark.parametrize("change", [delta_shunt_and_weak_grid, zigzag_and_switches])
def test_the_fast_solver_honours(net, change):
    change(net)
    feeder = load_feeder(net, backend="numpy")
    assert_agrees(feeder, net)
    assert any("(Yzn)" in note for note in feeder.layout().notes) == (change is zigzag_and_switches)


def test_a_misread_net_runs_in_the_engine(net, monkeypatch):
    from powerflow_adapters.backends.pandapower import sequences

    monkeypatch.setattr(sequences, "_TO_SEQUENCES", 1.01 * sequences._TO_SEQUENCES)
    feeder = load_feeder(net)
    assert any("slow" in note for note in feeder.layout().notes)
    assert not hasattr(feeder, "flow_sensitivities")
    assert_agrees(feeder, net, draws=1)


def test_what_runpp_3ph_overlooks_is_kept_and_named(net):
    plain = copy.deepcopy(net)
    pp.create_sgen(net, 3, 0.01, type="PV")
    pp.create_storage(net, 4, 0.006, 1, scaling=0.5)
    pp.create_motor(net, 2, 0.004, 0.8, efficiency_percent=80)
    pp.create_loads(plain, [3, 4, 2], [-0.01, 0.003, 0.005], [0, 0, 0.00375])
    pp.runpp_3ph(plain, numba=False)
    feeder = load_feeder(net, backend="numpy")
    v_pu = feeder.voltages(Injections((), [[]], 1.0))
    assert_allclose(v_pu[0, 1::3], plain.res_bus_3ph.vm_b_pu, rtol=0, atol=1e-6)
    assert '"sgen 0", "motor 0" and "storage 0" is spread' in feeder.layout().notes[0]
    assert_array_equal(pickle.loads(pickle.dumps(feeder)).voltages(Injections((), [[]], 1)), v_pu)


def test_single_phase_pv_becomes_sites_and_the_nodes_stay(net):
    net.asymmetric_load.in_service = False
    pp.create_asymmetric_sgen(net, 3, 0, 0.004, q_b_mvar=-0.003, sn_mva=0.005, name="PV roof")
    pp.create_asymmetric_sgen(net, 4, 0.001, 0, 0.003, name="PV barn")
    feeder = load_feeder(net)
    found = [(g.name, g.bus, g.kw, g.kva, round(g.inverter.pf, 9)) for g in feeder.generators()]
    assert found == [
        ("PV roof", "3.2", 4, 5, -0.8),
        ("PV barn a", "4.1", 1, None, 1),
        ("PV barn c", "4.3", 3, None, 1),
    ]
    as_sites = Injections(("3.2", "4.1", "4.3"), [[4 - 3j, 1, 3]], 1.0)
    bare = feeder.without_generators()
    assert_allclose(bare.voltages(as_sites), feeder.voltages(Injections((), [[]], 1)), atol=1e-9)
    assert find_nodes(bare, "farm") == [12, 13, 14]


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("line", "r0_ohm_per_km", np.nan, 'lacks the zero-sequence data "line.r0_ohm_per_km"'),
        ("trafo", "vector_group", "YNd", "runpp_3ph fails on it (Calculation"),
    ],
)
def test_a_net_that_must_stay_balanced_says_why(net, table, column, value, cause):
    net[table][column] = value
    feeder = load_feeder(net)
    [note] = feeder.layout().notes
    assert cause in note
    assert "risks are too low" in note
    with pytest.raises(FeederError, match="no such phase"):
        feeder.voltages(Injections(("3.1",), [[1]], 1))
