"""Time and memory of risk() as the rows grow: python -m tests.benchmarks.risk_scaling.

Time is that of building the system and estimating to ±1%, the mean over three seeds.
Memory is the peak of the arrays allocated, the input included.
"""

import time
import tracemalloc

import numpy as np
from scipy.special import ndtri

from jointbounds.gaussian import GaussianSystem

DIMENSIONS = 300
SEEDS = range(3)


def random_rows(rows, correlation):
    rng = np.random.default_rng(0)
    common = np.sqrt(correlation) * rng.standard_normal(DIMENSIONS)
    return common + np.sqrt(1 - correlation) * rng.standard_normal((rows, DIMENSIONS))


def along_a_feeder(rows):
    """Each row is a small step from the one before, as voltages along a line are."""
    steps = np.random.default_rng(0).standard_normal((rows, DIMENSIONS))
    return 1 + 0.5 * steps.cumsum(axis=0) / np.sqrt(rows)


KINDS = {
    "correlation 0": lambda rows: random_rows(rows, 0),
    "correlation 0.5": lambda rows: random_rows(rows, 0.5),
    "correlation 0.9": lambda rows: random_rows(rows, 0.9),
    "nearly parallel": along_a_feeder,
}


def measure(A):
    """Give all rows the same risk, 0.01 in sum, so that none can be left out."""
    upper = -ndtri(0.01 / len(A)) * np.linalg.norm(A, axis=1)
    start = time.perf_counter()
    risks = [GaussianSystem(A, upper=upper).risk(rng=seed) for seed in SEEDS]
    seconds = (time.perf_counter() - start) / len(SEEDS)
    assert all(risk.converged for risk in risks)
    tracemalloc.start()
    GaussianSystem(A, upper=upper).risk(rtol=0.1)
    peak = tracemalloc.get_traced_memory()[1] + A.nbytes
    tracemalloc.stop()
    return risks, seconds, peak / 1e6


def main():
    print("| rows are | rows | risk | samples | seconds | growth | MB | growth |")
    print("| --- " * 8 + "|")
    for name, make in KINDS.items():
        before = None
        for rows in (500, 5_000, 50_000):
            risks, *now = measure(make(rows))
            growth = [f"×{x:.1f}" for x in np.divide(now, before)] if before else ["", ""]
            samples = np.mean([risk.samples for risk in risks])
            print(
                f"| {name} | {rows:,} | {risks[0].value:.2e} | {samples:,.0f} | {now[0]:.2f} "
                f"| {growth[0]} | {now[1]:.0f} | {growth[1]} |",
                flush=True,
            )
            before = now


if __name__ == "__main__":
    main()
