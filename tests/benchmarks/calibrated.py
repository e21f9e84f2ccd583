"""Method "calibrated": its cost on lognormal demand, and how often it exceeds eps."""

import time

import numpy as np
from scipy import stats
from scipy.special import ndtr

import jointbounds as jb

EPS = 0.05
SIGMA, PRICE, LOADING = np.linspace(0.2, 0.8, 12), np.linspace(5, 1, 12), np.linspace(0.3, 0.9, 12)


def covering(draws, price, integers=(), black_box=False):
    """The cheapest capacities that cover all demands."""
    n = len(price)
    if black_box:
        rows = jb.BlackBoxRows(
            lambda x, errors: np.arcsinh(errors) - np.arcsinh(x),
            size=n,
            start=np.ones(n),
            samples=draws,
            eps=EPS,
            calls=np.inf,
        )
    else:
        eye = np.eye(n)
        rows = jb.Rows(offset=np.zeros(n), slope=-eye, loading=eye, samples=draws, eps=EPS)
    return jb.solve(jb.ConeProgram(linear=price, integers=integers), [rows])


def lognormal(rng, count=2000):
    """Twelve demands with one common factor. Each case gives a solution and its exact risk."""
    own = np.sqrt(1 - LOADING**2)
    z = LOADING * rng.standard_normal((count, 1)) + own * rng.standard_normal((count, 12))
    found = covering(np.exp(SIGMA * z), PRICE)
    factor, weights = np.polynomial.hermite_e.hermegauss(80)
    holds = ndtr((np.log(found.x) / SIGMA - factor[:, None] * LOADING) / own).prod(axis=1)
    return found, 1 - weights @ holds / weights.sum()


def independent(law, size, count, **options):
    def case(rng):
        found = covering(law.rvs((count, size), rng), np.linspace(1, 3, size), **options)
        return found, 1 - law.cdf(found.x).prod()

    return case


def portfolio(rng):
    """The best return that 30 assets reach. Its variables are the weights and that return."""
    mean, std = np.linspace(0.02, 0.1, 30), np.linspace(0.05, 0.3, 30)
    draws = mean + std * rng.standard_normal((600, 30)) / np.sqrt(rng.chisquare(4, (600, 1)) / 4)
    rows = jb.Rows(
        offset=[0],
        slope=np.eye(31)[-1:],
        loading=np.zeros((1, 30)),
        loading_slope=-np.eye(30, 31)[None],
        samples=draws,
        eps=EPS,
    )
    budget = jb.Cone("zero", np.append(np.ones(30), 0), [1])
    lower = np.append(np.zeros(30), -np.inf)
    found = jb.solve(jb.ConeProgram(linear=-np.eye(31)[-1], lower=lower, cones=[budget]), [rows])
    weights, floor = found.x[:-1], found.x[-1]
    return found, stats.t.cdf((floor - mean @ weights) / np.linalg.norm(std * weights), 4)


CASES = {
    "12 lognormal demands, 2,000 samples": lognormal,
    "5 Cauchy demands, 300 samples": independent(stats.cauchy(), 5, 300),
    "4 Poisson demands, whole numbers, 1,000 samples": independent(
        stats.poisson(6), 4, 1000, integers=range(4)
    ),
    "30 returns from Student's t, 600 samples": portfolio,
    "a black box of 16 gamma demands, 1,000 samples": independent(
        stats.gamma(2), 16, 1000, black_box=True
    ),
}


def main():
    print("| case | data sets | guaranteed | mean risk | above ε | ms a solve |")
    print("| --- | --- | --- | --- | --- | --- |")
    above, costs = 0, {}
    for number, (name, case) in enumerate(CASES.items()):
        start = time.process_time()
        runs = [case(np.random.default_rng([number, seed])) for seed in range(100)]
        seconds = (time.process_time() - start) / len(runs)
        risks = np.array([risk for _, risk in runs])
        above += (risks > EPS).sum()
        costs[case] = np.mean([found.value for found, _ in runs[:40]])
        print(
            f"| {name} | {len(runs)} | {sum(found.guaranteed for found, _ in runs)} "
            f"| {risks.mean():.4f} | {(risks > EPS).sum()} | {1000 * seconds:.0f} |"
        )
    met = "Met" if above <= 10 and costs[lognormal] <= 122 else "Missed"
    print(
        f"\nThe risk is above ε in {above} of 500. The first 40 lognormal data sets cost "
        f"{costs[lognormal]:.1f} on average.\n\nTargets: at most 10, and at most 122. {met}."
    )


if __name__ == "__main__":
    main()
