"""Plain OpenDSS finds a risk of ε in the exported set-points of `joint-ac`."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from tests.engines.cases import CAPS, Case, confirms
from tests.engines.strata import Errors, judge

VILLAGE = """\
New Circuit.village basekv=11 pu=1.03 bus1=grid
New Transformer.kiosk buses=[grid board] conns=[delta wye] kvs=[11 0.4] kvas=[{kva} {kva}] xhl=4
New Linecode.cable r1=0.32 x1=0.08 r0=1.1 x0=0.3 units=km
New Line.lane bus1=board bus2=lane linecode=cable length=0.15 units=km
New Line.track bus1=board bus2=farm linecode=cable length=0.45 units=km
New Loadshape.day npts=4 interval=6 mult=[0.3 0.9 0.6 0.2]
New Loadshape.night npts=4 interval=6 mult=[0.8 0.3 0.7 1.0]
New Load.shop bus1=lane kv=0.4 kw=30 pf=0.9 daily=day
New Load.home bus1=lane.2 phases=1 kv=0.23 kw=12 pf=0.95 daily=night
New Load.dairy bus1=farm kv=0.4 kw=20 pf=0.85 daily=night
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""
ROOFS = [
    {"bus": "lane", "kw": 120, "kva": 140},
    {"bus": "farm", "kw": 70, "kva": 90},
    {"bus": "farm.3", "kw": 15, "kva": 20},
]


def verdict_on(folder, kva, **settings):
    pytest.importorskip("opendssdirect", reason="needs the opendss extra")
    (path := folder / "village.dss").write_text(VILLAGE.format(kva=kva))
    case = Case(path, ROOFS, **settings)
    results = case.solve()
    assert results.steps["status"].tolist() == ["optimal"]
    return judge(case.engine(results, folder), case.errors, draws=1_000_000, solves=1600)


def test_a_line_and_a_voltage_bind_under_both_curves(tmp_path):
    curves = {"volt_var": "ieee1547-a", "volt_watt": "ieee1547"}
    keys = {"inverters": curves, "ratings": {"line.lane": 130}}
    verdict = verdict_on(tmp_path, 400, v_max=1.085, keys=keys)
    assert confirms(verdict), verdict
    assert min(verdict.shares[kind] for kind in ("line", "voltage", "volt-var", "volt-watt")) > 0.2


def test_caps_fill_a_transformer_among_loads_with_their_own_shapes_and_errors(tmp_path):
    errors = Errors(0.2, 0, load_std=0.25, load_correlation=0.3)
    verdict = verdict_on(tmp_path, 100, v_max=1.15, errors=errors, keys=CAPS | {"loads": "model"})
    assert confirms(verdict), verdict
    assert verdict.shares == {"transformer": pytest.approx(1)}


@pytest.mark.parametrize(("origin", "confirmed"), [(0, True), (1, False)], ids=["mild", "bent"])
def test_the_judge_brackets_a_known_risk_and_confirms_nothing_with_a_poor_guide(origin, confirmed):
    def solve(sun, _):
        return (sun - origin) ** 3 - (np.array([1.25, 1.27]) - origin) ** 3, set()

    kinds = np.array(["first", "second"])
    engine = SimpleNamespace(
        sites=2, loads=1, ceiling=np.full(2, np.inf), has_curves=False, kinds=kinds, solve=solve
    )
    verdict = judge(engine, Errors(0.1, 0), draws=1_000_000, solves=3200)
    assert verdict.risk == pytest.approx(1 - stats.norm.cdf([2.5, 2.7]).prod(), abs=verdict.error)
    assert confirms(verdict) == confirmed
