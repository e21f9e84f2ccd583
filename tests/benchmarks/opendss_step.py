"""One `joint-ac` step at noon on each OpenDSS study file: its time and the process's peak memory.

Each feeder runs in a process of its own. The step includes settling the controls, and excludes
the optional check by 10,000 power flows. Peak memory includes Python, all imports and the engine.
The largest feeder then runs with and without its ratings, in turns.
"""

import json
import resource
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np

from powerflow_adapters.backends import load_feeder
from powerflow_adapters.opf import Curtailment, Settings, Site, Step, Uncertainty

STUDIES = Path(__file__).resolve().parents[3] / "shared" / "cases" / "studies"
NAMES = ("ieee13", "ieee123", "european_lv", "ieee8500")
NOON_PV, NOON_LOAD = 0.9, 0.4
RUNS, MOST_RATIO = 3, 2


def measure(name: str, loading_max: float | None) -> dict:
    study = tomllib.loads((STUDIES / f"{name}.toml").read_text())
    start = time.perf_counter()
    backend = load_feeder(STUDIES / study["feeder"])
    loaded = time.perf_counter() - start

    sites = [Site(f"pv{i}", site["bus"], site["kw"]) for i, site in enumerate(study["pv"])]
    forecast_kw = NOON_PV * np.array([site.kw for site in sites])
    start, cpu_start = time.perf_counter(), time.process_time()
    settings = Settings(eps=study["eps"], v_max=study["v_max"], loading_max=loading_max)
    curtailment = Curtailment(backend, sites, settings, Uncertainty(**study["uncertainty"]))
    result = curtailment.solve(Step(forecast_kw, NOON_LOAD), ["joint-ac"])["joint-ac"]
    wall, cpu = time.perf_counter() - start, time.process_time() - cpu_start

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "nodes": len(backend.nodes),
        "sites": len(sites),
        "status": result.status,
        "curtailed": result.alpha @ forecast_kw / forecast_kw.sum(),
        "elements": len(result.elements),
        "loaded": loaded,
        "wall": wall,
        "cpu": cpu,
        "peak_mb": peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6,
    }


def in_own_process(name: str, loading_max: float | None = 1.0) -> dict:
    command = [sys.executable, "-m", __spec__.name, name, json.dumps(loading_max)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def compare_ratings(name: str) -> None:
    turns = [(in_own_process(name), in_own_process(name, None)) for _ in range(RUNS)]
    held, free = (min(runs, key=lambda run: run["wall"]) for runs in zip(*turns, strict=True))
    print(f"\n| {name} | status | curtailed | elements that bind | step, s | CPU s | peak MB |")
    print("| --- " * 7 + "|")
    cells = "{status} | {curtailed:.1%} | {elements} | {wall:.2f} | {cpu:.2f} | {peak_mb:.0f}"
    print(f"| with ratings | {cells.format(**held)} |\n| without | {cells.format(**free)} |")
    wall, cpu = (held[clock] / free[clock] for clock in ("wall", "cpu"))
    print(
        f"\nThe best of {RUNS} runs each. With ratings the step takes {wall:.2f} times as long, "
        f"and {cpu:.2f} times the CPU (target: at most {MOST_RATIO})."
    )


def main() -> None:
    if len(sys.argv) > 1:
        name, *loading_max = sys.argv[1:]
        print(json.dumps(measure(name, json.loads(loading_max[0]) if loading_max else 1.0)))
        return
    print("| feeder | nodes | sites | status | curtailed | load, s | step, s | CPU s | peak MB |")
    print("| --- " * 9 + "|")
    cells = (
        "{nodes:,} | {sites} | {status} | {curtailed:.1%} | {loaded:.2f} | {wall:.2f} | {cpu:.2f} "
        "| {peak_mb:.0f}"
    )
    for name in NAMES:
        print(f"| {name} | {cells.format(**in_own_process(name))} |", flush=True)
    compare_ratings(NAMES[-1])


if __name__ == "__main__":
    main()
