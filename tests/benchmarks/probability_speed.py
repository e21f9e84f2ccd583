"""`probability()` beside SciPy and mvtnorm: python -m tests.benchmarks.probability_speed.

All three get the same absolute tolerance, at about 99% confidence, and no cap that matters. Our
time includes building the system. The chain's truth comes from carrying its density along.
"""

import itertools
import time
import warnings

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import brentq
from scipy.stats import gmean, multivariate_normal

import jointbounds as jb
from tests.benchmarks import mvtnorm
from tests.gaussian.boxes import one_factor_cov
from tests.gaussian.known import log_chain_probability, log_probability


def case(kind, rows, probability):
    """Return a correlation matrix, and the common limit that gives the probability."""
    if kind == "chain":
        cov = toeplitz(0.8 ** np.arange(rows))

        def log_at(limit):
            return log_chain_probability(rows, 0.8, limit)
    else:
        shares = np.sqrt(np.linspace(0.2, 0.8, rows))
        cov = one_factor_cov(shares)

        def log_at(limit):
            return log_probability(shares, np.full(rows, -np.inf), np.full(rows, limit))

    return cov, np.full(rows, brentq(lambda t: log_at(t) - np.log(probability), -1, 5, xtol=1e-8))


def ours(cov, upper, atol, seed):
    system = jb.GaussianSystem(np.eye(len(cov)), upper=upper, cov=cov)
    return system.probability(rtol=atol, atol=atol, rng=seed, samples=1 << 24).value


def scipys(cov, upper, atol, seed):
    return multivariate_normal.cdf(upper, cov=cov, abseps=atol, releps=0, rng=seed)


def timed(estimate, *arguments):
    """Return the mean time and the values of up to five seeds."""
    start, values = time.process_time(), []
    while len(values) < 5 and time.process_time() - start < 0.2:
        values.append(estimate(*arguments, len(values)))
    return (time.process_time() - start) / len(values), np.array(values)


def main():
    warnings.simplefilter("ignore", jb.ConvergenceWarning)
    for estimate in (ours, scipys):
        estimate(*case("chain", 10, 0.5), 1e-3, 0)
    print("| kind | rows | probability | tolerance | ours, ms | our error | SciPy, ms |", end=" ")
    print("mvtnorm, ms | our time over the better peer's |\n" + "| --- " * 9 + "|")
    ratios = []
    for kind, rows, exact, atol in itertools.product(
        ("one factor", "chain"), (10, 30, 100), (0.2, 0.5, 0.95), (1e-3, 1e-4)
    ):
        cov, upper = case(kind, rows, exact)
        seconds, values = timed(ours, cov, upper, atol)
        peers = [timed(scipys, cov, upper, atol)[0], np.nan]
        if mvtnorm.is_installed():
            peers[1] = mvtnorm.timed(upper, cov, f"GenzBretz(maxpts = 1e8, abseps = {atol})")[0]
        ratios.append(seconds / np.nanmin(peers))
        print(
            f"| {kind} | {rows} | {exact} | {atol:.0e} | {1e3 * seconds:,.1f} "
            f"| {np.abs(values - exact).max():.0e} | {1e3 * peers[0]:,.1f} | {1e3 * peers[1]:,.1f} "
            f"| {ratios[-1]:.2f} |",
            flush=True,
        )
    print(f"\nWorst ratio {max(ratios):.2f} (target 1.4).", end=" ")
    print(f"Geometric mean {gmean(ratios):.2f} (target 1).")

    start = time.process_time()
    chain = jb.GaussianSystem(np.eye(1000), upper=1, cov=toeplitz(0.9 ** np.arange(1000)))
    found, exact = chain.probability(rtol=0.05), np.exp(log_chain_probability(1000, 0.9, 1))
    print(
        f"\nA chain of 1,000 rows with ρ = 0.9, all at most 1, has probability {exact:.4g}. "
        f"To ±5% we find {found} in {time.process_time() - start:.1f} s (target 9 s)."
    )


if __name__ == "__main__":
    main()
