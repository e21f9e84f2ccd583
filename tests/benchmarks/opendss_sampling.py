"""Check a step by 10,000 power flows: the OpenDSS backend against a plain loop over OpenDSS.

Both solve the same draws of the noon step of a study file, with the same control positions. The
loop sets each site's generator, solves at tolerance 1e-6 from the last solution, and reads all
voltages into an array. The backend's time includes all its preparation and its checks.
"""

import time
import tomllib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from powerflow_adapters.backends import Injections, load_feeder
from tests.backends.opendss.plain import PlainOpenDSS

STUDIES = Path(__file__).resolve().parents[3] / "shared" / "cases" / "studies"
DRAWS = {"ieee13": 10_000, "ieee123": 10_000, "european_lv": 10_000, "ieee8500": 1_000}
NOON_PV, NOON_LOAD = 0.9, 0.4
REPEATS = 3


def best_seconds(run: Callable[[], object]) -> float:
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def compare(name: str, draws: int) -> str:
    study = tomllib.loads((STUDIES / f"{name}.toml").read_text())
    buses = tuple(site["bus"] for site in study["pv"])
    forecast_kw = NOON_PV * np.array([site["kw"] for site in study["pv"]])
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(draws, 1)) + rng.normal(size=(draws, len(buses)))
    kw = forecast_kw * (1 + 0.1 * errors / np.sqrt(2))

    backend = load_feeder(STUDIES / study["feeder"])
    backend.settle(Injections(buses, forecast_kw[None], NOON_LOAD))
    batch = Injections(buses, kw, NOON_LOAD)
    plain = PlainOpenDSS(STUDIES / study["feeder"], buses, positions=backend.positions())
    truth = plain.voltages(backend.nodes, kw[:100], NOON_LOAD)
    error = np.abs(backend.voltages(batch)[:100] - truth).max()

    plain.dss.Solution.Convergence(1e-6)
    loop = best_seconds(lambda: plain.magnitudes(kw, NOON_LOAD))
    ours = best_seconds(lambda: backend.voltages(batch))
    return (
        f"| {name} | {len(backend.nodes):,} | {draws:,} | {loop:.2f} | {ours:.3f} "
        f"| {loop / ours:.1f} | {error:.0e} |"
    )


def main() -> None:
    print("| feeder | nodes | flows | OpenDSS loop, s | backend, s | ratio | error, pu |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name, draws in DRAWS.items():
        print(compare(name, draws), flush=True)


if __name__ == "__main__":
    main()
