"""Hosting capacities of whole feeders, and of a few buses beside a bisection in OpenDSS."""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import powerflow_adapters as pfa
from powerflow_adapters import feeders
from tests.benchmarks.processes import measure
from tests.engines.bisection import EPS, STD, Bisection, OpenDSS

FEEDERS = Path(__file__).resolve().parents[3] / "shared" / "data" / "feeders"
IEEE_123, IEEE_8500 = FEEDERS / "ieee123/IEEE123Master.dss", FEEDERS / "ieee8500/Master.dss"
NOON, DRAWS = (0.9, 0.4), 2000


class BySampling(Bisection):
    """Only ratings that fail with a very large error are sampled."""

    def distance(self, kw, step, *, exactly=False):
        sun, load = self._steps[step]
        forecast = np.array([sun * kw])
        self._engine.settle(forecast, load)

        def fails(z):
            return self._engine.excess(forecast * (1 + STD * z), load) > 0

        draws = np.random.default_rng(0).normal(size=DRAWS)
        is_risky = (fails(2.8) or fails(-2.8)) and np.mean([fails(z) for z in draws]) > EPS
        return (0.0 if is_risky else np.inf), 0.0


def primary_buses():
    phases = Counter(node.rpartition(".")[0] for node in pfa.load_feeder(IEEE_8500).nodes)
    return [bus for bus, n in phases.items() if n == 3 and "source" not in bus and "hsb" not in bus]


def whole(label, folder, keys, target, *flags):
    (folder / "study.toml").write_text(keys)
    command = [sys.executable, "-m", "powerflow_adapters", "hosting", folder / "study.toml"]
    run = measure([*command, "--out", folder / label, "--jobs", 2, *flags], memory=True)
    table = pfa.Hosting.load(folder / label).table.set_index("bus")
    print(
        f"| {label} | {len(table)} | {run.seconds:.0f} | {run.cpu_seconds:.0f} "
        f"| {run.peak_mb:.0f} | {target} |",
        flush=True,
    )
    return table, run.cpu_seconds / len(table)


def beside(label, path, row, step, seconds, v_max, stride):
    engine, start = OpenDSS(path, [row.name], v_max), time.process_time()
    sampled = BySampling(engine, [step]).capacity(3 * row.kw, scan=150, rtol=5e-3)
    theirs = time.process_time() - start
    exact = Bisection(engine, [step]).capacity(1.1 * row.kw, scan=round(1.1 / stride))
    print(
        f"| {label} | {row.name} | {row.kw:,.0f} | {seconds:.1f} | {sampled.kw:,.0f} "
        f"| {theirs:.1f} | {exact.kw:,.0f} |",
        flush=True,
    )


def main(folder):
    print("| feeder | buses | seconds | CPU s | peak MB, all processes | target |")
    print("| --- | --: | --: | --: | --: | --- |")
    keys = f"feeder = '{IEEE_123}'\nprofiles = 'august-2012'\n"
    small, each_small = whole("IEEE-123, five days", folder, keys, "30 s")
    (folder / "noon.csv").write_text("time,pv,load\n2025-06-01 12:00,{},{}\n".format(*NOON))
    keys = f"feeder = '{IEEE_8500}'\nprofiles = 'noon.csv'\nv_max = 1.08\n"
    buses = ("--buses", ",".join(primary_buses()))
    large, each_large = whole("8500 nodes, one step", folder, keys, "180 s, 1,000 MB", *buses)

    print("\n| feeder | bus | ours, kW | mean CPU s | by sampling, kW | CPU s | exact, kW |")
    print("| --- | --- " + "| --: " * 5 + "|")
    days = pd.read_csv(feeders.AUGUST_2012, index_col="time", parse_dates=True)
    for bus in ("13", "61", "101", "114"):
        row = small.loc[bus]
        step = tuple(days.loc[row.time, ["pv", "load"]])
        beside("IEEE-123", IEEE_123, row, step, each_small, 1.05, stride=0.001)
    beside("8500 nodes", IEEE_8500, large.loc["m1009763"], NOON, each_large, 1.08, stride=0.01)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
