"""Boxes in few dimensions beside SciPy and mvtnorm: python -m tests.benchmarks.cdf_speed.

The peers loop over a batch, so they are timed on its first boxes. Errors are the worst among those.
The last line checks `error` on untidy boxes: near-singular, thin, or far in the tail.
"""

import time
import warnings

import numpy as np
from scipy.stats import multivariate_normal

import jointbounds as jb
from tests.benchmarks import mvtnorm
from tests.gaussian.boxes import one_factor_box, one_factor_cov, one_factor_log

BATCH, CHECKED, SINGLES, UNTIDY = 2000, 100, 30, 1000


def timed(work, repeats=3):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        values = work()
        seconds.append(time.process_time() - start)
    return min(seconds) / len(values), np.array(values)


def compare(dim, target, *, batch):
    rng = np.random.default_rng(dim)
    shares = rng.uniform(0.4, 0.95, dim) * np.resize([1, 1, -1], dim)
    cov, upper = one_factor_cov(shares), 0.5 + rng.standard_normal((BATCH, dim))
    some = upper[: CHECKED if batch else SINGLES]
    exact = np.exp([one_factor_log(shares, np.full(dim, -np.inf), one) for one in some])
    if batch:
        runs = [timed(lambda: jb.cdf(upper, cov).value)]
        runs.append(
            timed(
                lambda: multivariate_normal.cdf(
                    upper[: BATCH if dim == 2 else CHECKED], cov=cov, rng=rng
                )
            )
        )
    else:
        runs = [timed(lambda: [jb.cdf(one, cov).value for one in some])]
        runs.append(
            timed(lambda: multivariate_normal.cdf(some, cov=cov, abseps=1e-6, releps=0, rng=rng), 1)
        )
    if mvtnorm.is_installed():
        runs.append(mvtnorm.timed(some, cov, "TVPACK()" if dim <= 3 else "Miwa()"))
    cells = [f"{1e6 * s:,.1f} | {np.abs(p[: len(exact)] - exact).max():.0e}" for s, p in runs]
    cells += ["not installed | "] * (3 - len(runs))
    work, ratio = f"{BATCH:,} boxes" if batch else "one box", runs[1][0] / runs[0][0]
    print(f"| {work} | {dim} | {' | '.join(cells)} | {ratio:,.0f} | {target} |", flush=True)


def main():
    print(
        "| work | dimensions | ours, µs a box | error | SciPy, µs | error | mvtnorm, µs | error "
        "| SciPy's time over ours | target |"
    )
    print("| --- " * 10 + "|")
    for dim, target in ((2, 3), (3, 100), (5, 20)):
        compare(dim, target, batch=True)
    for dim in (3, 5):
        compare(dim, 10, batch=False)

    warnings.simplefilter("ignore", jb.ConvergenceWarning)
    errors, covered = [], 0
    for shares, lower, upper in map(one_factor_box, range(UNTIDY)):
        found = jb.cdf(upper, one_factor_cov(shares), lower)
        exact = one_factor_log(shares, lower, upper)
        errors.append(abs(found.log_value - exact) / max(1, -exact))
        covered += abs(np.expm1(exact - found.log_value)) <= found.relative_error + 2e-15
    print(
        f"\n`error` covers the truth for {covered:,} of {UNTIDY:,} untidy boxes. The error of "
        f"`log_value`, over its size where that exceeds 1, has a median of {np.median(errors):.0e} "
        f"and is at most {max(errors):.0e}."
    )


if __name__ == "__main__":
    main()
