"""Exported steps, solved by pandapower itself or read back as a MATPOWER case."""

from dataclasses import replace
from math import inf
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from powerflow_adapters.backends import FeederError, Injections, Inverter, load_feeder
from powerflow_adapters.backends.matpower.script import evaluate_case
from powerflow_adapters.backends.snapshot import HasExport, SiteState, Snapshot
from tests.backends import street

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

NOMINAL = Injections((), [[]], 1.0)
AWKWARD = "Müller's\nmpc.baseMVA = 1;\rmpc.baseMVA = 2; %{ \u2028 ..."


def site(bus, output_kva, **changes):
    fields = {"name": AWKWARD, "kw": 40, "kva": None, "inverter": Inverter(), "generator": None}
    fields |= {"available_kw": 30, "share": 0, "cap_kw": inf}
    return SiteState(bus=bus, output_kva=output_kva, **fields | changes)


def step(feeder, sites, ratings, positions=None):
    """A snapshot, and the same as a batch."""
    factors = np.linspace(0.5, 1.5, len(feeder.loads()))
    snapshot = Snapshot(
        title=f"pv_module {AWKWARD}",
        time=None,
        sites=sites,
        load_scale=0.4,
        load_factors=factors,
        positions=positions or {},
        ratings=ratings,
    )
    power_kva = [[each.output_kva for each in sites]]
    return snapshot, Injections([each.bus for each in sites], power_kva, 0.4, factors[None])


def test_ieee37_as_a_case(tmp_path):
    feeder, path = load_feeder("ieee37"), tmp_path / "3 o'clock.m"
    assert isinstance(feeder, HasExport)
    sites = [site("724", 300 - 50j, cap_kw=350), site("724", 15, share=0.5)]
    snapshot, point = step(feeder, sites, {"branch 701-702": 900})
    path.write_bytes(feeder.export(snapshot, path))
    case = load_feeder(path)
    assert_allclose(case.voltages(NOMINAL), feeder.voltages(point), rtol=0, atol=1e-10)
    assert [(r.element, r.value) for r in case.ratings()[::2] if r.stated] == [
        ("branch 701-702", 900)
    ]
    assert [(one.bus, one.kw) for one in case.generators()] == [("724", 350), ("724", 20)]
    assert path.read_text("utf-8").splitlines()[0] == "function mpc = case_3_o_clock"
    with pytest.raises(FeederError, match='Did you mean "branch 701-702"'):
        feeder.export(replace(snapshot, ratings={"branch 701702": 1}), path)


def test_a_site_replaces_the_pv_of_a_case_and_holds_no_voltage(tmp_path):
    text = street.matpower_text().replace("  4 1 0", "  4 2 0")
    text = text.replace("10 0]", "10 0; 4 0.2 0 0 0 1.01 1 1 0.2 0]")
    text += "mpc.gentype = {'UN'; 'PV'}; mpc.bus_name = {'a'; 'it''s'; '%'; 'd'; 'e'};"
    (tmp_path / "street.m").write_text(text)
    feeder, path = load_feeder(tmp_path / "street.m"), tmp_path / "end.m"
    snapshot, point = step(feeder, [site("1", 70), site("4", 150 + 20j, generator=0)], {})
    path.write_bytes(feeder.export(snapshot, path))
    loads = -0.4 * snapshot.load_factors * list(street.LOAD_KVA.values())
    expected, _ = street.sweep((*point.buses, *street.LOAD_KVA), [*point.power_kva[0], *loads], 0)
    assert_allclose(load_feeder(path).voltages(NOMINAL)[0], np.abs([*expected.values()]), atol=1e-9)
    fields = evaluate_case(path.read_text("utf-8"), "end.m")
    assert fields["bus_name"].value == ["a", "it's", "%", "d", "e"]


def test_a_balanced_net_keeps_its_taps_and_gets_the_curves():
    from tests.backends.nets import loadings, pp, reported, village

    net = village()
    net.asymmetric_load.in_service = False
    pp.create_sgen(net, 3, 0.02, type="PV")
    pp.create_buses(net, 2, [20, 0.69])
    sizes = (0.2, 0.1, 0.05, 4, 5, 6, 1, 1, 1, 0.2, 0.5)
    pp.create_transformer3w_from_parameters(net, 5, 0, 6, 20, 10, 0.69, *sizes)
    net.ext_grid.bus = 5
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    feeder = load_feeder(net)
    curve = Inverter(volt_var=((1.0, 0), (1.2, -0.4)), volt_watt=((1.05, 0.7), (1.15, 0.4)))
    sites = [site("3", 25, generator=0, cap_kw=25, kva=30, inverter=curve), site("4", 9 - 2j)]
    ratings = {"line 0": 90, "trafo 0": 70, "trafo3w 0": 120}
    snapshot, point = step(feeder, sites, ratings, {"trafo 0": -2})
    solved = pp.from_json_string(feeder.export(snapshot, Path("step.json")).decode())
    assert feeder.positions() == {"trafo 0": 0}

    pp.runpp(solved, numba=False)
    feeder = feeder.without_generators()
    feeder.set_positions(snapshot.positions)
    flows = feeder.flows(point, np.arange(len(feeder.ratings())))
    assert_allclose(flows.v_pu[0], solved.res_bus.vm_pu, rtol=0, atol=1e-7)
    expected = loadings(feeder, flows.through[0])
    for element, value in {rating.element: rating.value for rating in feeder.ratings()}.items():
        expected[element] *= value / ratings.get(element, value)
    assert reported(solved) == pytest.approx(expected, abs=1e-4)
    assert (solved.name[10:], solved.sgen.name[1], solved.sgen.max_p_mw[1]) == (
        AWKWARD,
        AWKWARD,
        0.025,
    )

    pp.runpp(solved, numba=False, run_control=True)
    assert solved.trafo.tap_pos[0] == -2
    v_pu = solved.res_bus.vm_pu[3]
    assert v_pu > 1.08
    output = [40 * (0.7 - 3 * (v_pu - 1.05)), 30 * -2 * (v_pu - 1)]
    assert_allclose(1000 * solved.res_sgen.loc[1, ["p_mw", "q_mvar"]], output, atol=0.01)


def test_an_unbalanced_net_is_solved_by_runpp_3ph():
    from tests.backends.nets import pp, village

    net = village()
    pp.create_asymmetric_sgen(net, 3, 0.002, 0.004, name="PV")
    pp.create_motor(net, 2, 0.004, 0.8)
    feeder = load_feeder(net)
    sites = [site("4", 9 - 2j), site("3.1", 1, generator=0), site("3.2", 3 + 1j, generator=1)]
    snapshot, point = step(feeder, sites, {})
    solved = pp.from_json_string(feeder.export(snapshot, Path("step.json")).decode())
    pp.runpp_3ph(solved, numba=False)
    expected = solved.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel()
    assert_allclose(feeder.without_generators().voltages(point)[0], expected, rtol=0, atol=1e-6)
