"""A risk to ±1% beside SciPy: python -m tests.benchmarks.risk_speed.

SciPy gets the absolute tolerance of 1% of the exact risk, which a user would not know. Its error
estimate is three standard errors, about our 99%. On many of these systems it would run for minutes,
so its points are capped: where it stops at the cap, its time and the ratio are lower limits. SciPy
does not report that, so > marks the runs that took about as long as the cap does. `--full` leaves
it its own cap of a million points a row, and takes hours.

SciPy's first round has about 1,400 points a row whatever the tolerance. At a risk of 1e-2 that can
be more than ±1% needs, so read its error beside the ratio.
"""

import argparse
import itertools
import time

import numpy as np
from scipy.optimize import brentq
from scipy.stats import gmean, multivariate_normal

from jointbounds.gaussian import GaussianSystem
from jointbounds.strategies import one_factor_case

RTOL = 0.01
SEEDS = range(5)
POINTS_TIMES_ROWS = 12_000_000
CORRELATIONS = {"0.5": (0.5, 0.5), "0.9": (0.9, 0.9), "0.3 to 0.95": (0.3, 0.95)}


def case_with_risk(rows, correlations, risk):
    loadings = np.sqrt(np.linspace(*correlations, rows))

    def case_at(limit):
        return one_factor_case(loadings, np.full(rows, -np.inf), np.full(rows, limit))

    return case_at(brentq(lambda limit: np.log(case_at(limit).exact_risk / risk), 1, 7, xtol=1e-3))


def ours(case, seed):
    return GaussianSystem(case.A, upper=case.upper, cov=case.cov).risk(rtol=RTOL, rng=seed).value


def scipys(case, seed, cap):
    tolerance, rng = RTOL * case.exact_risk, np.random.default_rng(seed)
    holds = multivariate_normal.cdf(
        case.upper, cov=case.cov, abseps=tolerance, releps=0, maxpts=cap, rng=rng
    )
    return 1 - holds


def timed(estimate, case, seed, *options):
    start = time.perf_counter()
    value = estimate(case, seed, *options)
    return time.perf_counter() - start, abs(value / case.exact_risk - 1)


def seconds_to_reach(cap, rows):
    """Time SciPy's points with a tolerance that it cannot meet. This tells which runs were cut."""
    case = case_with_risk(rows, (0.5, 0.5), 1e-6)
    return timed(scipys, case, 0, cap)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    full = parser.parse_args().full
    warm_up = case_with_risk(5, (0.9, 0.9), 0.1)
    ours(warm_up, 0), scipys(warm_up, 0, None)

    print(
        "| rows | correlation | risk | ours, ms | our worst error | SciPy, ms | its error | ratio |"
    )
    print("| --- " * 8 + "|")
    ratios = []
    for rows in (20, 35, 200):
        cap = None if full else POINTS_TIMES_ROWS // rows
        cut_at = np.inf if full else 0.8 * seconds_to_reach(cap, rows)
        for name, risk in itertools.product(CORRELATIONS, (1e-2, 1e-4, 1e-6)):
            case = case_with_risk(rows, CORRELATIONS[name], risk)
            seconds, errors = np.transpose([timed(ours, case, seed) for seed in SEEDS])
            theirs = [timed(scipys, case, 0, cap)]
            if theirs[0][0] < 0.3:
                theirs += [timed(scipys, case, seed, cap) for seed in SEEDS[1:]]
            their_seconds, their_errors = np.transpose(theirs)
            ratios.append(their_seconds.mean() / seconds.mean())
            cut = "> " if their_seconds.mean() > cut_at else ""
            print(
                f"| {rows} | {name} | {risk:.0e} | {1e3 * seconds.mean():.1f} | {errors.max():.2%} "
                f"| {cut}{1e3 * their_seconds.mean():,.0f} | {their_errors.max():.2%} "
                f"| {cut}{ratios[-1]:,.0f} |",
                flush=True,
            )
    print(f"\nLeast ratio {min(ratios):.0f} (target 10).", end=" ")
    print(f"Geometric mean {gmean(ratios):.0f} (target 50).")


if __name__ == "__main__":
    main()
