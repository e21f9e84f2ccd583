"""CPU time of one step on IEEE-37, and of `joint-ac` on the 8500-node feeder if it is at hand."""

import resource
import sys
import time
import tomllib
from pathlib import Path

import numpy as np

from powerflow_adapters.backends import load_feeder
from powerflow_adapters.curtailment import Curtailment, Settings, Site, Step, Uncertainty
from tests.curtailment.ieee37 import LATERALS, PAPER, curtailment_at, five_days

STUDIES = Path(__file__).resolve().parents[3] / "shared" / "cases" / "studies"


def ieee37() -> None:
    print("| sites | method | checks | dark step | safe step | curtailed step | five days |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    steps = five_days()
    runs = [("boole", 0), ("joint", 0), ("joint-ac", 0), ("boole", 10_000)]
    for name, buses in (("paper", PAPER), ("laterals", LATERALS)):
        problem = curtailment_at(buses)
        for method, samples in runs:
            problem.solve(steps[150], [method], samples=samples)
            seconds: dict[str, list[float]] = {"dark": [], "safe": [], "curtailed": []}
            for step in steps:
                start = time.process_time()
                result = problem.solve(step, [method], samples=samples)[method]
                elapsed = time.process_time() - start
                kind = "curtailed" if result.cost else "safe" if step.forecast_kw.any() else "dark"
                seconds[kind].append(elapsed)
            means = " | ".join(f"{1000 * np.mean(each):.3f} ms" for each in seconds.values())
            total = sum(map(sum, seconds.values()))
            print(f"| {name} | {method} | {samples:,} | {means} | {total:.2f} s |", flush=True)


def large_feeders() -> None:
    print("\n| `joint-ac` at noon | nodes | sites | curtailed | time | peak memory so far |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in ("ieee13", "ieee123", "european_lv", "ieee8500"):
        study = tomllib.loads((STUDIES / f"{name}.toml").read_text())
        sites = [Site(site["bus"], site["bus"], site["kw"]) for site in study["pv"]]
        problem = Curtailment(
            load_feeder(STUDIES / study["feeder"]),
            sites,
            Settings(v_max=study["v_max"]),
            Uncertainty(**study["uncertainty"]),
        )
        step = Step(np.array([0.9 * site.kw for site in sites]), 0.4)
        start = time.process_time()
        result = problem.solve(step, ["joint-ac"])["joint-ac"]
        elapsed = time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak_mb = peak / (2**20 if sys.platform == "darwin" else 2**10)
        print(
            f"| {name} | {len(problem.nodes):,} | {len(sites)} | "
            f"{result.curtailed_kwh / step.forecast_kw.sum():.1%} | {elapsed:.2f} s | "
            f"{peak_mb:.0f} MB |"
        )


if __name__ == "__main__":
    ieee37()
    if STUDIES.is_dir():
        large_feeders()
    else:
        print("\nThe OpenDSS feeders are skipped: ../shared/cases/studies is not here.")
