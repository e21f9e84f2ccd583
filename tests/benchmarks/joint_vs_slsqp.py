"""Method `joint` on the inventory plan, beside SLSQP around SciPy's normal CDF.

The baseline is what a careful SciPy user writes: it starts from Boole's solution, gives the
linear cost's gradient, constrains the logarithm of the probability, and fixes the CDF's seed so
that differences are smooth. A tolerance of 1e-4 on the CDF matches the accuracy of our check,
1e-3 is 2% of eps, and SciPy's default of 1e-5 takes minutes. Our time runs from the first cvxpy
expression to the checked risk. Imports are left out on both sides.
"""

import sys
from time import perf_counter

import numpy as np
from scipy import optimize, stats

from tests.modeling.models import counted_risk, inventory

EPS = 0.05


def ours(periods):
    start = perf_counter()
    model = inventory(periods)
    result = model.problem.solve()
    assert result.status == "optimal"
    assert result.risk[model.chance].high <= EPS
    return perf_counter() - start, model.x.value


def slsqp(model, abseps):
    periods = len(model.price)
    cov = model.loading @ model.loading.T
    gradient = model.price + 0.08 * np.arange(periods, 0, -1)
    model.problem.solve("boole")

    def room(x):
        stock = np.cumsum(x - 5)
        held = stats.multivariate_normal.cdf(stock, cov=cov, rng=0, abseps=abseps)
        return np.log(max(held, 1e-300) / (1 - EPS))

    start = perf_counter()
    found = optimize.minimize(
        lambda x: gradient @ x,
        model.x.value,
        jac=lambda x: gradient,
        method="SLSQP",
        bounds=[(0, None)] * periods,
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-3, "eps": 1e-4, "maxiter": 100},
    )
    return perf_counter() - start, found.x


def report(label, model, seconds, x):
    cost = model.price @ x + 0.08 * np.cumsum(x - 5).sum()
    risk, error = counted_risk(model.loading, np.cumsum(x - 5))
    print(f"| {len(x)} | {label} | {seconds:.3f} | {cost:.2f} | {risk:.4f} ± {2.58 * error:.4f} |")
    sys.stdout.flush()


def main():
    print("| periods | solver | seconds | cost | risk in 2,000,000 plain draws |")
    print("| --- | --- | --- | --- | --- |")
    ours(12)
    times = {}
    for periods in (12, 48, 168):
        runs = [ours(periods) for _ in range(5)]
        times[periods] = np.median([seconds for seconds, _ in runs])
        report("`joint`", inventory(periods), times[periods], runs[0][1])
    for abseps in (1e-3, 1e-4):
        seconds, x = slsqp(inventory(12), abseps)
        label = f"SLSQP, CDF to {abseps:g}: {seconds / times[12]:.0f} times as long"
        report(label, inventory(12), seconds, x)


if __name__ == "__main__":
    main()
