"""One curtailed step of a study file with very many sites, each case in a fresh process."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import powerflow_adapters as pfa
from powerflow_adapters.backends import Injections, load_feeder

# The feeder, the number of sites and the method. None stands for the study's default methods.
CASES = [
    *[("ieee37", sites, "joint-ac") for sites in (500, 1000, 2000)],
    *[("ieee37", sites, None) for sites in (1000, 2000)],
    *[("tree", sites, "joint-ac") for sites in (500, 1000, 2000)],
    *[("tree", sites, "boole") for sites in (1000, 2000)],
]
PV, LOAD = 0.9, 0.3
# The sites are so large that the forecast alone breaks the limit of 1.05 pu.
UNCURTAILED_PU = 1.07


def tree(buses, rng):
    """A radial MATPOWER case. Most buses extend the last line, and one in ten starts a lateral."""
    rows = ["1 3 0 0 0 0 1 1 0 12.47 1 1.1 0.9"]
    lines = []
    for bus in range(2, buses + 2):
        mw, parent = rng.uniform(2, 6) / buses, bus - 1
        if rng.random() < 0.1:
            parent = rng.integers(1, bus)
        r = rng.uniform(2e-4, 6e-4)
        rows.append(f"{bus} 1 {mw} {0.3 * mw} 0 0 1 1 0 12.47 1 1.1 0.9")
        lines.append(f"{parent} {bus} {r} {r} 0 0 0 0 0 0 1 -360 360")
    tables = {"bus": rows, "gen": ["1 0 0 99 -99 1.02 1 1 99 -99"], "branch": lines}
    text = "function mpc = tree\nmpc.version = '2';\nmpc.baseMVA = 1;\n"
    return text + "".join(f"mpc.{k} = [\n" + ";\n".join(v) + "\n];\n" for k, v in tables.items())


def study_file(folder, feeder, sites):
    rng = np.random.default_rng(0)
    if feeder == "tree":
        feeder = folder / "tree.m"
        feeder.write_text(tree(sites, rng))
    backend = load_feeder(feeder)
    buses, kw = np.resize(backend.nodes[1:], sites).tolist(), rng.uniform(0.5, 1.5, sites) / sites
    totals = np.geomspace(500, 20_000, 200)
    v_pu = backend.voltages(Injections(buses, PV * np.outer(totals, kw), LOAD)).max(axis=1)
    kw *= totals[np.argmax(v_pu > UNCURTAILED_PU)]
    (folder / "noon.csv").write_text(f"time,pv,load\n2012-08-01 12:00,{PV},{LOAD}\n")
    pv = "".join(f'{{ name = "s{k}", bus = "{buses[k]}", kw = {kw[k]} }},\n' for k in range(sites))
    (folder / "study.toml").write_text(
        f"feeder = '{feeder}'\nprofiles = 'noon.csv'\npv = [\n{pv}]\n"
        "[uncertainty]\nrelative_std = 0.1\ncorrelation = 0.5\n"
    )
    return folder / "study.toml"


def measure(feeder, sites, method):
    with tempfile.TemporaryDirectory() as folder:
        study = pfa.Study.from_file(study_file(Path(folder), feeder, sites))
        seconds = []
        for samples in (0, None):
            start = time.process_time()
            results = study.run(method and [method], samples=samples)
            seconds.append(time.process_time() - start)
    step = results.steps.iloc[-1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(
        f"| {feeder} | {sites:,} | {method or 'all six'} | {', '.join(set(results.steps.status))} "
        f"| {step.cost:.5g} | {step.ac_risk:.4f} | {seconds[0]:.1f} | {seconds[1]:.1f} "
        f"| {peak:.0f} |"
    )


if __name__ == "__main__":
    threadpool_limits(1)
    if sys.argv[1:]:
        measure(*CASES[int(sys.argv[1])])
    else:
        print("| feeder | sites | methods | status | cost | sampled risk ", end="")
        print("| CPU s | with the check | peak MB |")
        print("| --- " * 9 + "|", flush=True)
        for k in range(len(CASES)):
            subprocess.run([sys.executable, "-m", __spec__.name, str(k)], check=True)
