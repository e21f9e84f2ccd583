"""Check a step by 10,000 power flows: the OpenDSS backend against a plain loop over OpenDSS.

Both solve the same draws of the noon step of a study file, with the same control positions. The
loop sets each site's generator, solves at tolerance 1e-6 from the last solution, and reads all
voltages into an array. The backend's time includes all its preparation and its checks.

A second table gives the backend's CPU time with the flows at all stated ratings, and with a factor
of its own for each load in each draw. Its error is against the engine's percentages of normal.
"""

import time
import tomllib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from powerflow_adapters.backends import Injections
from powerflow_adapters.backends.opendss import OpenDSSBackend
from powerflow_adapters.backends.protocol import draws_of
from tests.backends.opendss.plain import PlainOpenDSS

STUDIES = Path(__file__).resolve().parents[3] / "shared" / "cases" / "studies"
DRAWS = {"ieee13": 10_000, "ieee123": 10_000, "european_lv": 10_000, "ieee8500": 1_000}
NOON_PV, NOON_LOAD = 0.9, 0.4
REPEATS = 3


def best_seconds(run: Callable[[], object]) -> float:
    seconds = []
    for _ in range(REPEATS):
        start = time.process_time()
        run()
        seconds.append(time.process_time() - start)
    return min(seconds)


def noon(name: str, draws: int) -> tuple[Path, OpenDSSBackend, Injections]:
    study = tomllib.loads((STUDIES / f"{name}.toml").read_text())
    buses = tuple(site["bus"] for site in study["pv"])
    forecast_kw = NOON_PV * np.array([site["kw"] for site in study["pv"]])
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(draws, 1)) + rng.normal(size=(draws, len(buses)))
    kw = forecast_kw * (1 + 0.1 * errors / np.sqrt(2))

    backend = OpenDSSBackend(STUDIES / study["feeder"])
    backend.settle(Injections(buses, forecast_kw[None], NOON_LOAD))
    return STUDIES / study["feeder"], backend, Injections(buses, kw, NOON_LOAD)


def compare(name: str, draws: int) -> str:
    path, backend, batch = noon(name, draws)
    kw = batch.power_kva.real
    plain = PlainOpenDSS(path, batch.buses, positions=backend.positions())
    truth = plain.voltages(backend.nodes, kw[:100], NOON_LOAD)
    error = np.abs(backend.voltages(batch)[:100] - truth).max()

    plain.dss.Solution.Convergence(1e-6)
    loop = best_seconds(lambda: plain.magnitudes(kw, NOON_LOAD))
    ours = best_seconds(lambda: backend.voltages(batch))
    return (
        f"| {name} | {len(backend.nodes):,} | {draws:,} | {loop:.2f} | {ours:.3f} "
        f"| {loop / ours:.1f} | {error:.0e} |"
    )


def with_ratings(name: str, draws: int) -> str:
    path, backend, batch = noon(name, draws)
    ratings, point = backend.ratings(), draws_of(batch, slice(1))
    places = np.flatnonzero([rating.stated for rating in ratings])
    factors = np.random.default_rng(1).normal(1, 0.3, (draws, len(backend.loads())))
    own = replace(batch, load_factors=factors)

    plain, error = PlainOpenDSS(path, batch.buses, positions=backend.positions()), 0.0
    nominal = np.array([(load.kW(), load.kvar()) for load in plain.dss.Loads])
    for draw, flows in enumerate(backend.flows(own, np.arange(len(ratings))).through[:10]):
        for load, (kw, kvar) in zip(plain.dss.Loads, nominal * factors[draw, :, None], strict=True):
            load.kW(kw)
            load.kvar(kvar)
        assert plain.solve(batch.power_kva[draw].real, NOON_LOAD)
        elements, ours = plain.dss.PDElements, dict[str, float]()
        truth = dict(zip(map(str.lower, elements.AllNames()), elements.AllPctNorm(), strict=True))
        for rating, flow in zip(ratings, flows, strict=True):
            ours[rating.element] = max(ours.get(rating.element, 0.0), flow / rating.value)
        error = max(error, *(abs(loading - truth[each] / 100) for each, loading in ours.items()))

    runs = (
        lambda: backend.voltages(batch),
        lambda: backend.flows(batch, places),
        lambda: backend.flows(own, places),
        lambda: backend.sensitivities(point),
        lambda: backend.flow_sensitivities(point, places),
    )
    seconds = " | ".join(f"{best_seconds(run):.3f}" for run in runs)
    return f"| {name} | {places.size:,} | {seconds} | {error:.0e} |"


def main() -> None:
    print("| feeder | nodes | flows | OpenDSS loop, s | backend, s | ratio | error, pu |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name, draws in DRAWS.items():
        print(compare(name, draws), flush=True)
    print("\n| feeder | places | voltages, s | flows, s | own factors, s ", end="")
    print("| slopes, s | with flows, s | error in loading |\n" + "| --- " * 8 + "|")
    for name, draws in DRAWS.items():
        print(with_ratings(name, draws), flush=True)


if __name__ == "__main__":
    main()
