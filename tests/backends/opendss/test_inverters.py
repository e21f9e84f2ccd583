"""The model's PV as sites does what the engine's own inverters and controls do."""

import pickle

import numpy as np
import pytest

from powerflow_adapters.backends import FeederError, Injections
from powerflow_adapters.backends.inverters import Inverter, Inverters
from powerflow_adapters.backends.opendss import OpenDSSBackend
from tests.backends.opendss.loop import at_rest
from tests.backends.opendss.models import INVERTERS, SPLIT_PHASE, feeder, with_pv
from tests.backends.opendss.plain import PlainOpenDSS


@pytest.mark.parametrize("model", INVERTERS)
def test_sites_give_what_the_engines_inverters_give(write, model):
    path = write(INVERTERS[model])
    backend, dss = OpenDSSBackend(path), PlainOpenDSS(path).dss
    sites, bare = backend.generators(), backend.without_generators()
    assert not bare.layout().notes
    dss("set controlmode=static maxcontroliter=2000")
    for irradiance in (0.0, 0.35, 0.8, 1.15):
        dss(f"batchedit pvsystem..* irradiance={irradiance} %cutin=0 %cutout=0\nsolve")
        truth = [-complex(*dss.CktElement.TotalPowers()) for _ in dss.PVsystems]
        available = irradiance * np.array([site.kw for site in sites])
        output, _ = at_rest(bare, sites, available, available)
        assert np.abs(output - truth).max() < 2e-5 * sites[0].kva


@pytest.mark.parametrize("priority", ["var", "watt", "pf"])
@pytest.mark.parametrize("kvar_max", [None, 20])
@pytest.mark.parametrize("before", [False, True])
def test_most_kw_is_the_top_of_the_output(priority, kvar_max, before):
    one = Inverter(pf=0.9, priority=priority, kvar_max=kvar_max, pf_before_clipping=before)
    inverters, offered = Inverters([one], [150], [100]), np.linspace(0, 150, 15001)[:, None]
    output = inverters.output(offered, offered)
    assert output.real.max() == pytest.approx(inverters.most_kw[0], abs=0.01)
    assert np.abs(output).max() < 100 + 1e-9


VOLT_VAR = "mode=voltvar vvc_curve1=vv"


@pytest.mark.parametrize(
    ("pv", "control", "note"),
    [
        ("", f"{VOLT_VAR} hysteresis_offset=-0.01", "hysteresis"),
        ("", "combimode=vv_drc vvc_curve1=vv", "Dynamic reactive current"),
        ("", "mode=wattpf wattpf_curve=vv", "Watt-pf"),
        ("", "mode=wattvar wattvar_curve=vv", "Watt-var"),
        ("", "mode=voltvar", "missing"),
        ("", "vvc_curve1=vv", "without a Mode"),
        ("", f"{VOLT_VAR} monbus=[mid.1] monbusesvbase=[7200]", "not the MonBus"),
        ("", f"{VOLT_VAR} monvoltagecalc=max", "senses another"),
        ("", f"{VOLT_VAR} voltage_curvex_ref=avg", "average over time"),
        ("", f"{VOLT_VAR}\nSet ControlMode=Off", "follow no curves"),
        ("bus1=End.1.2 phases=1", VOLT_VAR, "senses 0.58 pu"),
        ("varfollowinverter=yes", VOLT_VAR, "at night"),
        ("\nNew ExpControl.e", "", "ExpControl is ignored"),
        ("effcurve=vw", "", "Efficiency"),
        ("%cutin=10", "", "%CutIn"),
        ("%pminnovars=5", "", "%PMinNoVars"),
        ("model=2", "", "whatever their Model"),
        ("kv=4.16 vmaxpu=1.1", "", "impedances"),
    ],
)
def test_what_a_site_cannot_do_is_noted(write, pv, control, note):
    bare = OpenDSSBackend(write(with_pv(pv, control))).without_generators()
    assert [line for line in bare.layout().notes if note in line and '"PVSystem.farm"' in line]


def test_controls_are_said_to_rest_only_on_what_stays_in_the_model(write):
    text = with_pv("\nNew Storage.s bus1=End", f"{VOLT_VAR} derlist=[pvsystem.farm]")
    backend = OpenDSSBackend(write(f"{text}\nNew InvControl.s {VOLT_VAR} derlist=[storage.s]"))

    def idle(one):
        return [note.rpartition(": ")[2] for note in one.layout().notes if "not act" in note]

    assert idle(backend) == ['"InvControl.i".', '"InvControl.s".']
    assert idle(backend.without_generators()) == ['"InvControl.s".']


def test_generators_as_sites_give_the_models_voltages_and_those_without_kw_stay(write):
    text = feeder(
        SPLIT_PHASE,
        "New PVSystem.roof bus1=Home.1.2 phases=1 kv=0.24 pmpp=12 kva=10",
        "New Generator.barn bus1=Mid.3 phases=1 kv=7.2 kw=50",
        "New Generator.two bus1=Mid.1.2 phases=2 kv=12.47 kw=80 kvar=-30",
        "New Generator.statcom bus1=End kv=12.47 kw=0 kvar=100",
        after="Set GenMult=0.5",
    )
    backend = OpenDSSBackend(write(text))
    sites, bare = backend.generators(), pickle.loads(pickle.dumps(backend.without_generators()))
    kw = np.array([site.kw for site in sites])
    assert kw.tolist() == [12, 25, 20, 20]
    whole = backend.voltages(Injections((), np.zeros((1, 0)), 1.0))[0]
    assert np.abs(at_rest(bare, sites, kw, kw)[1] - whole).max() < 1e-7
    assert "0.88" in bare.layout().notes[1]


def test_pv_of_one_name_is_refused(write):
    text = with_pv("\nSet AllowDuplicates=yes\nNew PVSystem.farm bus1=Mid")
    with pytest.raises(FeederError, match=r'2 elements are named "PVSystem\.farm"'):
        OpenDSSBackend(write(text))
