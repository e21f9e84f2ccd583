"""The risk of `joint-ac` at ε = 0.01, as OpenDSS and pandapower find it in the exported files.

The judge is in `tests/engines`. Words on the command line choose the cases that have them all.
"""

import sys
import tempfile
import tomllib
from functools import partial
from pathlib import Path

import numpy as np

from tests.engines.cases import CAPS, NOON, TARGET, Case, confirms
from tests.engines.exported import compiled
from tests.engines.strata import Errors, judge

STUDIES = Path(__file__).resolve().parents[3] / "shared" / "cases" / "studies"
DRAWS, SOLVES = 4_000_000, 4800
# Where both curves act in every failure, the judge's strata are less sharp and need more solves.
MORE_SOLVES = {"IEEE-13, the model's own `InvControl`": 4 * SOLVES}
# What a case is meant to show must have a part in at least this share of its failures.
LEAST_SHARE = 0.2
CURVES = {"inverters": {"volt_var": "ieee1547-a", "volt_watt": "ieee1547"}}
SHAPES = {"loads": "model"}
OWN_INVERTERS = """\
Redirect "{master}"
New PVSystem.a bus1=675 kv=4.16 pmpp=1500 kva=1700
New PVSystem.b bus1=680 kv=4.16 pmpp=1500 kva=1700
New PVSystem.c bus1=611.3 phases=1 kv=2.4 pmpp=600 kva=700
New PVSystem.d bus1=652.1 phases=1 kv=2.4 pmpp=600 kva=700
New PVSystem.e bus1=646.2 phases=1 kv=2.4 pmpp=900 kva=1000
New XYCurve.var npts=4 xarray=[0.5 1.03 1.12 1.5] yarray=[0 0 -0.2 -0.2]
New XYCurve.watt npts=4 xarray=[0.5 1.05 1.12 1.5] yarray=[1 1 0.2 0.2]
New InvControl.all combimode=VV_VW vvc_curve1=var voltwatt_curve=watt refreactivepower=varmax
"""


def published(name):
    """A study file's feeder and sites."""
    study = tomllib.loads((STUDIES / f"{name}.toml").read_text())
    return (STUDIES / study["feeder"]).resolve(strict=True), study["pv"]


def cigre(_, **changes):
    from pandapower.networks import create_cigre_network_lv

    net = create_cigre_network_lv()
    homes = net.load.bus[net.load.name.str.startswith("Load R")]
    return Case(net, [{"bus": int(bus), "kw": 250} for bus in homes], 1.1, load=0.3, **changes)


def ieee13(_):
    sites = {"634": 600, "634.2": 40, "675": 2000, "680": 2000, "671": 3000}
    return Case(published("ieee13")[0], [{"bus": b, "kw": kw} for b, kw in sites.items()], 1.1)


def ieee13_with_own_inverters(folder):
    path = folder / "master.dss"
    path.write_text(OWN_INVERTERS.format(master=published("ieee13")[0]))
    return Case(path, None, 1.07, keys={"existing_pv": True, "controls": "fixed"})


def ieee123(_, **changes):
    return Case(*published("ieee123"), **changes)


def ieee123_with_curves(_):
    """Large sites on single phases drive the voltage into the volt-watt curve."""
    feeder, pv = published("ieee123")
    sizes = [(site, 1200 if "." in site["bus"] else 180) for site in pv]
    pv = [site | {"kw": kw, "kva": 1.2 * kw} for site, kw in sizes]
    return Case(feeder, pv, 1.065, keys=CURVES | {"controls": "fixed"})


def european(_, **changes):
    return Case(*published("european_lv"), 1.1, **changes)


INDEPENDENT, LOADS_VARY = Errors(0.25, 0), Errors(0.25, 0.5, load_std=0.2)
LOADS_DIFFER = Errors(load_std=0.3, load_correlation=0.3)
BOTH_CURVES = "voltage", "volt-var", "volt-watt"
# Each has a maker, which gets a scratch folder, and what must take part in its failures.
CASES = {
    "CIGRE LV in pandapower": (cigre, ["transformer"]),
    "IEEE-13": (ieee13, ["transformer"]),
    "IEEE-123, a rated line": (
        partial(ieee123, keys={"ratings": {"line.l115": 480}}),
        ["line", "voltage"],
    ),
    "IEEE-123, curves of IEEE 1547": (ieee123_with_curves, BOTH_CURVES),
    "IEEE-13, the model's own `InvControl`": (ieee13_with_own_inverters, BOTH_CURVES),
    "IEEE-123, caps, independent sites": (
        partial(ieee123, errors=INDEPENDENT, keys=CAPS),
        ["voltage"],
    ),
    "IEEE-123, caps, uncertain load": (
        partial(ieee123, sun=0.7, errors=LOADS_VARY, keys=CAPS),
        ["voltage"],
    ),
    "CIGRE LV in pandapower, caps, uncertain load": (
        partial(cigre, sun=0.5, errors=LOADS_VARY, keys=CAPS),
        ["transformer"],
    ),
    "European LV, own shapes": (partial(european, keys=SHAPES), ["voltage"]),
    "European LV, own shapes, errors of each load": (
        partial(european, errors=LOADS_DIFFER, keys=SHAPES),
        ["voltage"],
    ),
}


def check_shapes(case, engine):
    """Without sun, the export must be the master script at that time of the engine's own year."""
    dss = compiled(case.feeder)
    dss("Set Mode=Yearly Number=1 StepSize=1m Tolerance=1e-9")
    dss(f"Set Hour={NOON.hour - 1} Sec={59 * 60}")  # A solve first takes a step.
    dss.Solution.Solve()
    engine.solve(np.zeros(engine.sites), np.ones(1))
    exported = engine.dss.Circuit.AllBusMagPu()
    np.testing.assert_allclose(exported, dss.Circuit.AllBusMagPu(), rtol=0, atol=1e-7)


def row(name, folder):
    """The table's line, and whether the case met the target; None if it was skipped."""
    make, expected = CASES[name]
    try:
        case = make(folder)
    except FileNotFoundError:
        return f"| {name} | skipped: its feeder is not in `../shared` |" + " |" * 5, None
    results = case.solve()
    engine = case.engine(results, folder)
    if "loads" in case.keys:
        check_shapes(case, engine)
    verdict = judge(engine, case.errors, draws=DRAWS, solves=MORE_SOLVES.get(name, SOLVES))
    step = results.steps.iloc[0]
    met = (
        step["status"] == "optimal"
        and confirms(verdict)
        and all(verdict.shares.get(kind, 0) >= LEAST_SHARE for kind in expected)
    )
    cells = [
        name + ("" if met else " (missed)"),
        engine.sites,
        f"{results.summary['curtailed_share'].iloc[0]:.1%}",
        f"{step['held_risk']:.5f}",
        f"{verdict.risk:.5f} ± {verdict.error:.5f}",
        f"{verdict.solves:,}",
        ", ".join(f"{kind} {share:.0%}" for kind, share in verdict.shares.items()),
    ]
    return f"| {' | '.join(map(str, cells))} |", met


def main(words):
    print("| case | sites | curtailed | our risk | the engine's | solves | in the failures |")
    print("| --- | --: | --: | --: | --: | --: | --- |")
    outcomes = []
    for name in CASES:
        if all(word in name for word in words):
            with tempfile.TemporaryDirectory() as folder:
                line, met = row(name, Path(folder))
            print(line, flush=True)
            outcomes += [] if met is None else [met]
    low, high = TARGET
    print(f"\nTarget: {low} to {high}. Met in {sum(outcomes)} of {len(outcomes)} cases.")


if __name__ == "__main__":
    main(sys.argv[1:])
