"""What is read from a pandapower net besides its network, and what is said of the rest."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from powerflow_adapters.backends import FeederError, Injections, Inverter, Load, load_feeder
from powerflow_adapters.backends.inverters import Inverters
from tests.backends.nets import loadings, pp, reported, village

der = pytest.importorskip("pandapower.control.controller.DERController")
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture
def net():
    net = village()
    net.asymmetric_load.in_service = False
    return net


@pytest.mark.parametrize("slow", [False, True])
def test_each_load_has_its_name_and_its_factor(net, slow):
    pp.create_loads(net, [3, 4, 4], 0.01, name=["twin", "Twin", "load 1"], scaling=0.5)
    pp.create_motor(net, 2, 0.004, 0.8, name="pump")
    pp.set_user_pf_options(net, distributed_slack=slow, trafo_loading="power")
    feeder = load_feeder(net)
    assert [load.name for load in feeder.loads()] == [
        "school",
        "load 1",
        "load 2",
        "load 3",
        "pump",
    ]
    assert feeder.loads()[1] == Load("load 1", "3", 5)
    batch = Injections(("4",), [[30]], 0.8, [[1, 2, 0, -1, 3]])
    flows = feeder.flows(batch, np.arange(len(feeder.ratings())))
    net.load.scaling *= [0.8, 1.6, 0, -0.8]
    net.motor.scaling = 2.4
    pp.create_sgen(net, 4, 0.03)
    pp.runpp(net, numba=False)
    assert_allclose(flows.v_pu[0], net.res_bus.vm_pu, rtol=0, atol=1e-7)
    assert loadings(feeder, flows.through[0]) == pytest.approx(reported(net), abs=1e-4)


def test_inverters_give_what_the_controllers_give(net):
    pp.create_sgens(net, [3, 4, 2, 2, 3, 4, 3], 0.01, -0.002, sn_mva=0.012, type="PV")
    curve = {"vm_points_pu": [1, 1.1], "q_points_pu": [0, -0.9]}
    der.DERController(net, [0], q_model=der.QModelQVCurve(curve), saturate_sn_mva=0.011)
    der.DERController(net, [1], q_model=der.QModelCosphiPQ(-0.9))
    der.DERController(net, [2], q_model=der.QModelCosphiP(0.9))
    der.DERController(net, [3], q_model=der.QModelConstQ(-0.25))
    for index, column, values in [(4, "q_mvar", [0, -0.004]), (5, "p_mw", [0.01, 0.004])]:
        line = pp.control.Characteristic(net, [1, 1.2], values).index
        bus = int(net.sgen.bus[index])
        pp.control.CharacteristicControl(
            net, "sgen", column, index, "res_bus", "vm_pu", bus, line, tol=1e-7
        )
    net.sgen.loc[5, "q_mvar"] = 0
    feeder = load_feeder(net)
    assert ["act only in a study" in note for note in feeder.layout().notes] == [True]
    assert not feeder.without_generators().layout().notes

    pp.runpp(net, numba=False, run_control=True)
    found, kw = feeder.generators(), np.full(7, 10.0)
    inverters = Inverters(*zip(*[(g.inverter, g.kw, g.kva) for g in found], strict=True))
    output = inverters.output(kw, kw, net.res_bus.vm_pu[net.sgen.bus].to_numpy())
    assert_allclose(output, 1000 * (net.res_sgen.p_mw + 1j * net.res_sgen.q_mvar), atol=0.01)
    assert output[0].real < 9.9


def test_what_is_ignored_or_guessed_is_named(net):
    assert not load_feeder(net).layout().notes
    net.trafo[["tap_pos", "tap_changer_type"]] = 2.0, None
    net.line["max_i_ka"] = [99999, np.nan, 0.1]
    net.line["max_loading_percent"] = [100, np.nan, 80]
    net["profiles"] = {"load": pd.DataFrame({"H0": [1]})}
    pp.create_storage(net, 3, 0.001, 1)
    pp.create_load(net, 3, -0.002, name="roof {0}")
    pp.create_ward(net, 2, 0.001, 0, 0, 0)
    pp.create_gen(net, 4, 0.001, 1.01, max_q_mvar=0.001)
    pp.create_switch(net, 2, 1, "l", in_ka=0.1)
    pp.create_sgens(net, [2, 3, 4], 0.003, sn_mva=[1, 0.002, 1], type=["WP", "PV", "PV"])
    by_power = der.QModelCosphiPCurve({"p_points_pu": [0, 1], "cosphi_points": [1, -0.9]})
    der.DERController(net, [1], q_model=by_power)
    der.DERController(net, [2], pqv_area=der.PQAreaSTATCOM(-0.1, 0.1))
    der.DERController(net, [0]).q_model = str(by_power)  # as to_json leaves it
    pp.control.ConstControl(net, "load", "p_mw", [0], "a", pp.timeseries.DFData(pd.DataFrame()))
    notes = load_feeder(net).layout().notes
    expected = [
        'tap_pos of "trafo 0" has no effect, here as in pandapower. Set tap_changer_type',
        'power of "storage 0" stays',
        'negative load of "roof {0}"',
        'output of "sgen 0" and "gen 0" stays',
        '"ward 0" does not follow',
        'reactive limits of "gen 0"',
        '"sgen 1" exceeds its sn_mva',
        '(DERController with QModelCosphiPCurve)", "controller 2 (DERController)" and',
        'q_model of "controller 2" was lost',
        'time series of "controller 3 (ConstControl)"',
        'pqv_area of "controller 1',
        'rating of "line 0" and "line 1" is missing',
        'max_loading_percent of "line 2"',
        'rated current of "switch 0"',
        "net.profiles",
        'controllers of "sgen 2" act only',
    ]
    for words, note in zip(expected, notes, strict=True):
        assert words in note


def test_empty_cells_are_read_or_named(net):
    pp.create_sgens(net, [3, 4], 0.01, type="PV")
    for table, column, kind in [
        ("sgen", "sn_mva", object),
        ("line", "max_i_ka", "Float64"),
        ("trafo", "tap_pos", "Int64"),
    ]:
        net[table][column] = pd.Series(pd.NA, net[table].index, dtype=kind)
    net.sgen["name"] = pd.Series(pd.NA, net.sgen.index, dtype="string")
    net.load = net.load.convert_dtypes()
    feeder = load_feeder(net, backend="numpy")
    assert (feeder.generators()[0].kva, feeder.generators()[0].inverter) == (None, Inverter())
    for column, message in [("q_mvar", "q_mvar of load 0 is not"), ("in_service", "load 0 is em")]:
        faulty = copy.deepcopy(net)
        faulty.load.loc[0, column] = pd.NA
        with pytest.raises(FeederError, match=message):
            load_feeder(faulty)
