"""The pandapower backend against `runpp` on the user's own net."""

import copy
import pickle
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from powerflow_adapters.backends import FeederError, Generator, HasControls, Injections, load_feeder
from powerflow_adapters.backends.balanced import Network
from powerflow_adapters.backends.differences import sensitivities_of
from powerflow_adapters.backends.names import find_bus
from tests.backends import street
from tests.backends.nets import loadings, pp, reported

networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

NOMINAL = Injections((), np.zeros((1, 0)), 1.0)


@pytest.fixture(scope="module")
def pristine():
    return street.pandapower_net()


@pytest.fixture
def net(pristine):
    return copy.deepcopy(pristine)


def runpp(net, injections, draw=0, **options):
    """What a user would do to confirm a draw."""
    net = copy.deepcopy(net)
    for bus, power in zip(injections.buses, injections.power_kva[draw] / 1000, strict=True):
        pp.create_sgen(net, int(bus), power.real, power.imag)
    for table in ("load", "motor", "asymmetric_load"):
        net[table].scaling *= injections.load_scale[draw]
    pp.runpp(net, numba=False, **options)
    return net


def assert_agrees(feeder, net, sites, kw, draws=400):
    rng = np.random.default_rng(0)
    power = kw * rng.normal(1, 0.1, (draws, len(sites))) * (1 - 0.2j)
    batch = Injections(sites, power, rng.normal(0.5, 0.03, draws))
    draw = int(power.real.sum(axis=1).argmax())
    solved = runpp(net, batch, draw)
    expected = solved.res_bus.vm_pu.dropna()
    assert list(feeder.nodes) == [str(bus) for bus in expected.index]
    assert_allclose(feeder.voltages(batch)[draw], expected, rtol=0, atol=1e-6)
    through = feeder.flows(batch, np.arange(len(feeder.ratings()))).through[draw]
    assert loadings(feeder, through) == pytest.approx(reported(solved), abs=1e-3)
    source_mw = solved.res_ext_grid.p_mw.sum() + solved.res_gen.p_mw[solved.gen.slack].sum()
    one = Injections(sites, power[[draw]], batch.load_scale[draw])
    assert_allclose(feeder.substation_kw(one), 1000 * source_mw, rtol=1e-6, atol=0.01)


@pytest.mark.parametrize(
    ("make", "kw", "generators"),
    [
        (networks.create_cigre_network_lv, 15, 0),
        (lambda: networks.create_cigre_network_mv(with_der="all"), 400, 8),
        (networks.create_cigre_network_hv, 5000, 0),
        (lambda: networks.mv_oberrhein("generation"), 500, 153),
        (networks.example_multivoltage, 5, 7),
    ],
    ids=["cigre lv", "cigre mv", "cigre hv", "oberrhein", "multivoltage"],
)
def test_pandapowers_networks_take_the_fast_solver_and_agree(make, kw, generators):
    net = make()
    feeder = load_feeder(net, backend="numpy")
    assert_agrees(feeder, net, feeder.nodes[-8:], kw)
    assert len(feeder.generators()) == generators


def scaled_and_switched_off(net):
    net.load.scaling = [0.5, 1.5, 0]
    pp.create_load(net, 4, 9, in_service=False)
    pp.create_sgen(net, 5, 0.4, 0.1, scaling=0.5)
    pp.create_sgen(net, 3, 9, in_service=False)


def other_elements(net):
    pp.create_storage(net, 3, 0.1, 1)
    pp.create_shunt(net, 5, -0.2)
    pp.create_ward(net, 2, 0.1, 0.05, 0.1, 0.02)
    pp.create_motor(net, 4, 0.2, 0.85)
    pp.create_asymmetric_load(net, 5, 0.01, 0.05, 0.03)


def voltage_dependent_loads(net):
    net.load["const_z_p_percent"], net.load["const_i_q_percent"] = [20.0, 60, 100], [0.0, 50, 30]
    pp.create_sgen(net, 5, 0.1)


def voltage_control(net):
    pp.create_gen(net, 4, 0.3, vm_pu=1.01, min_q_mvar=-0.01, max_q_mvar=0.01)


def second_source(net):
    pp.create_gen(net, 4, 0.3, vm_pu=1.01, slack=True)


def switches_and_gaps(net):
    pp.create_buses(net, 3, street.KV, index=[70, 0, 9], in_service=[True, True, False])
    pp.create_switch(net, 5, 70, "b")
    pp.create_switch(net, 3, 0, "b", closed=False)
    pp.create_load(net, 70, 0.1)
    tie = pp.create_line_from_parameters(net, 3, 5, 1, 1, 1, 300, 1)
    pp.create_switch(net, 5, tie, "l", closed=False)


@pytest.mark.parametrize(
    "change",
    [
        scaled_and_switched_off,
        other_elements,
        voltage_dependent_loads,
        voltage_control,
        second_source,
        switches_and_gaps,
    ],
)
def test_the_fast_solver_honours(net, change):
    change(net)
    feeder = load_feeder(net, backend="numpy")
    assert_agrees(feeder, net, ("3", "5", "2"), 500)

    class Differenced:
        nodes, voltages = feeder.nodes, feeder.voltages

    point = Injections(("3", "4", "5"), [[500, 100j, 300]], 0.7)
    exact, differenced = feeder.sensitivities(point), sensitivities_of(Differenced(), point)
    for field in ("per_kw", "per_kvar", "per_load_scale"):
        assert_allclose(getattr(exact, field), getattr(differenced, field), rtol=1e-3, atol=1e-11)


def reactive_limits(net):
    voltage_control(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def compensator(net):
    pp.create_svc(net, 4, 10, -100, 1.01, 130)


@pytest.mark.parametrize(
    ("change", "name"), [(reactive_limits, "enforce_q_lims"), (compensator, "svc")]
)
def test_what_the_fast_solver_lacks_runs_in_the_engine_and_is_named(net, change, name):
    change(net)
    feeder = load_feeder(net)
    assert_agrees(feeder, net, ("3", "5"), 300, draws=2)
    assert any(name in note and "slow" in note for note in feeder.layout().notes)
    with pytest.raises(FeederError, match=name):
        load_feeder(net, backend="numpy")


def test_a_misread_network_is_caught_by_the_test_flow(net, monkeypatch):
    from powerflow_adapters.backends.pandapower import conversion

    def misread(*, admittance, **rest):
        return Network(1.001 * admittance, **rest)

    monkeypatch.setattr(conversion, "Network", misread)
    feeder = load_feeder(net)
    assert any("differ by" in note for note in feeder.layout().notes)
    assert_allclose(feeder.voltages(NOMINAL), street.Smallest().voltages(NOMINAL), atol=1e-7)


def test_the_users_net_is_left_unchanged_and_later_edits_do_not_reach_the_backend(net):
    pp.create_sgen(net, 5, 0.4, type="PV")
    pp.set_user_pf_options(net, init="results", algorithm="bfsw")
    before = pp.to_json(net)
    feeder = load_feeder(net)
    v_pu = feeder.without_generators().voltages(NOMINAL)
    assert pp.to_json(net) == before
    net.load.p_mw = 0
    assert_array_equal(feeder.without_generators().voltages(NOMINAL), v_pu)


def test_existing_pv_is_found_by_type_or_name_and_can_be_switched_off(net):
    pp.create_sgen(net, 3, 0.2, sn_mva=0.25, type="PV", name="roof", scaling=0)
    pp.create_sgen(net, 4, 0.3, name="Solar park")
    pp.create_sgen(net, 5, 0.0, sn_mva=0.1, type="pv_lv", name="roof")
    pp.create_sgen(net, 5, 0.5, type="WP", name="beside the PV")
    pp.create_sgen(net, 5, 0.5, type="PV", in_service=False)
    feeder = load_feeder(net)
    assert feeder.generators() == [
        Generator("roof 0", "3", 200, 250),
        Generator("Solar park", "4", 300),
        Generator("roof 2", "5", 100, 100),
    ]
    only_wind = street.Smallest().voltages(Injections(("5",), [[500]], 1.0))
    assert_allclose(feeder.without_generators().voltages(NOMINAL), only_wind, atol=1e-9)


def test_buses_go_by_index_or_name(net):
    switches_and_gaps(net)
    net.bus.name = ["Source", "twin", "twin", 5, None, "St. Mary", "Spare", "Old"]
    feeder = load_feeder(net)
    assert [find_bus(feeder, name) for name in ("source", "st. mary", 70, 5)] == [
        "1",
        "70",
        "70",
        "5",
    ]
    assert any('name "5" is also the number' in note for note in feeder.layout().notes)
    assert ("3", "5") not in feeder.layout().branches
    for name, message in [("twin", '"2" or "3"'), ("Spare", "island"), (9, "out of service")]:
        with pytest.raises(FeederError, match=message):
            find_bus(feeder, name)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "in_service", [True, True, False, True], 'island: .* the load at bus "5"'),
        ("load", "p_mw", 400.0, "base case of street diverges"),
        ("ext_grid", "in_service", False, "cannot solve street .*reference bus"),
    ],
)
def test_faults_of_the_net_are_named(net, table, column, value, message):
    net[table][column] = value
    with pytest.raises(FeederError, match=message):
        load_feeder(net)


@pytest.mark.parametrize("text", ["", "{", "[1]", '{"bus": 3}', street.power_grid_model_text()])
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(FeederError, match=r"net\.json .*pandapower\.to_json"):
        load_feeder(tmp_path / "net.json")


def test_a_missing_extra_gives_its_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    (tmp_path / "net.json").write_text("{}")
    with pytest.raises(FeederError, match=re.escape('pip install ".[pandapower]"')):
        load_feeder(tmp_path / "net.json")


def test_taps_settle_as_in_pandapower_and_are_held_otherwise(net):
    assert not isinstance(load_feeder(net), HasControls)
    net.ext_grid.bus = pp.create_bus(net, 110)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0}
    taps |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 6, 1, 5, 110, 10, 0.5, 10, 0, 0, 150, **taps)
    pp.control.DiscreteTapControl(net, 0, 0.97, 0.99)
    point = Injections(("5",), [[900]], 0.4)
    expected = runpp(net, point, run_control=True)
    assert expected.trafo.tap_pos[0] > 1
    pp.control.ConstControl(net, "load", "p_mw", [0])

    feeder = load_feeder(net)
    at_first = feeder.voltages(point)
    assert_allclose(at_first[0], runpp(net, point).res_bus.vm_pu, atol=1e-7)
    assert feeder.settle(point)
    assert feeder.positions() == {"trafo 0": expected.trafo.tap_pos[0]}
    copied = pickle.loads(pickle.dumps(feeder))
    assert_allclose(copied.voltages(point)[0], expected.res_bus.vm_pu, atol=1e-7)
    feeder.set_positions({"trafo 0": 0})
    assert_array_equal(feeder.voltages(point), at_first)
    assert any("ConstControl" in note for note in feeder.without_generators().layout().notes)
    with pytest.raises(FeederError, match='Did you mean "trafo 0"'):
        feeder.set_positions({"trafo0": 1})


def test_even_phases_need_no_zero_sequence_data(net):
    pp.create_asymmetric_load(net, 2, p_a_mw=0.002, p_b_mw=0.002, p_c_mw=0.002)
    assert not load_feeder(net).layout().notes
