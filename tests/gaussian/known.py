"""Seeded systems of many kinds, whose exact answers come from quadrature."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, toeplitz
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri
from scipy.stats import norm

from jointbounds.strategies import Case, one_factor_case, planar_case


def equicorrelated(n, rho):
    return np.full((n, n), rho) + (1 - rho) * np.eye(n)


def limits(rng, n, level):
    """Upper limits, lower ones, both, or a mix."""
    spread = rng.choice([0, 0.3, 1.5]) / max(1, level / 3)
    upper, lower = level + spread * rng.random(n), -level - spread * rng.random(n)
    sides = rng.choice(["upper", "upper", "both", "mixed"])
    kind = rng.integers(3, size=n) if sides == "mixed" else np.full(n, 2 * (sides == "both"))
    if level <= 0:
        kind %= 2
    return np.where(kind == 0, -np.inf, lower), np.where(kind == 1, np.inf, upper)


def loadings(rng, n):
    low, high = [(0, 0.5), (0.3, 0.9), (0.8, 0.99), (0.98, 0.9995), (0, 0.999)][rng.integers(5)]
    signs = rng.choice([-1, 1], n) if rng.random() < 0.4 else 1
    return signs * rng.uniform(low, high, n)


def one_factor(rng, level):
    n = rng.choice([3, 4, 6, 10, 20, 35, 80])
    return one_factor_case(loadings(rng, n), *limits(rng, n, level))


def polygon(rng, level):
    n = rng.choice([3, 5, 12, 30])
    return planar_case(rng.uniform(0, rng.choice([0.3, 2, 7]), n), *limits(rng, n, level))


def blocks(rng, level):
    """Independent groups, so that no one direction serves all rows."""
    makers = rng.choice([one_factor, one_factor, polygon], rng.integers(2, 5))
    return joined([make(rng, level + 0.3 * rng.random()) for make in makers])


def crowd_and_loner(rng, level):
    """Many alike rows, and a few others that carry much of the risk but little of Boole's sum."""
    n, loners = rng.choice([20, 100]), rng.integers(1, 4)
    shares = np.concatenate([np.full(n, 0.999), rng.uniform(-0.3, 0.3, loners)])
    upper = np.concatenate([np.full(n, level), level + rng.random(loners)])
    return one_factor_case(shares, np.full(n + loners, -np.inf), upper)


def crowd_and_faint_rows(rng, level):
    """Alike rows, and others with about as much of the risk as the tolerance: easily missed."""
    n, faint = rng.choice([5, 10, 30, 100]), rng.choice([1, 3, 10])
    shares = np.full(n, rng.choice([0.99, 0.999, 0.9999]))
    crowd = one_factor_case(shares, np.full(n, -np.inf), np.full(n, level))
    together = rng.random() < 0.5
    risk = crowd.exact_risk * 10 ** rng.uniform(-3.2, -1.5) / (1 if together else faint)
    limits = np.full(faint, -np.inf), np.full(faint, -ndtri(risk))
    return joined([crowd, one_factor_case(np.full(faint, 0.99 * together), *limits)])


def tight_crowds(rng, level):
    """Unrelated groups of nearly equal rows. At a group's rim one row fails alone."""

    def crowd(limit):
        n, share = rng.choice([3, 10, 30]), rng.choice([0.999, 0.9999, 0.99999])
        return one_factor_case(np.full(n, share), np.full(n, -np.inf), np.full(n, limit))

    offsets = rng.choice([0, 1.5, 4]) * rng.random(rng.choice([2, 3, 5])) / max(level, 2)
    return joined([crowd(level + offset) for offset in offsets])


def autoregressive(rng, level):
    """A chain in time. Its density is carried from step to step, between the limits."""
    n, rho = rng.choice([5, 12, 24, 48]), rng.choice([-0.9, 0.5, 0.8, 0.95, 0.99])
    upper = min(max(level, 0.5), 5.5)
    lower = -upper - rng.choice([0, 0.3, np.inf])
    own = np.sqrt(1 - rho**2)
    edges = np.linspace(max(lower, -10), upper, int(10 / own))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = (edges[1] - edges[0]) / 2
    x, weights = np.add.outer(edges[:-1], half * (1 + nodes)).ravel(), half * weights
    weights = np.tile(weights, len(edges) - 1)
    step = norm.pdf(x[:, None], rho * x, own) * weights
    leaves = (ndtr((lower - rho * x) / own) + ndtr((rho * x - upper) / own)) * weights
    density, risk = norm.pdf(x), ndtr(lower) + ndtr(-upper)
    for _ in range(n - 1):
        density, risk = step @ density, risk + leaves @ density
    cov = toeplitz(rho ** np.arange(n))
    return Case(np.eye(n), np.full(n, lower), np.full(n, upper), np.zeros(n), cov, float(risk))


def joined(cases):
    with np.errstate(divide="ignore"):
        risk = -np.expm1(np.log1p([-case.exact_risk for case in cases]).sum())
    return Case(
        block_diag(*[case.A for case in cases]),
        np.concatenate([case.lower for case in cases]),
        np.concatenate([case.upper for case in cases]),
        np.concatenate([case.mean for case in cases]),
        block_diag(*[case.cov for case in cases]),
        float(risk),
    )


KINDS = [one_factor, blocks, one_factor, polygon, crowd_and_loner]
KINDS += [crowd_and_faint_rows, autoregressive, tight_crowds]


def varied_case(seed):
    """Return a kind's name and a case of it, with a risk from nearly 1 down to about 1e-200."""
    rng = np.random.default_rng([2017, seed])
    kind = KINDS[seed % len(KINDS)]
    low, high = [(-0.5, 1.5), (1.5, 3), (2, 4), (3, 7), (7, 30)][rng.integers(5)]
    case = kind(rng, rng.uniform(low, high))
    order = rng.permutation(len(case.A))
    shuffled = replace(case, A=case.A[order], lower=case.lower[order], upper=case.upper[order])
    return kind.__name__, shuffled


def log_probability(shares, lower, upper):
    """The log chance that every row of a one-factor system holds, by the trapezoidal rule."""
    own = np.sqrt(1 - shares**2)
    factor, step = np.linspace(-40, 40, int(400 / own.min()), retstep=True)
    below, above = ((limit - factor[:, None] * shares) / own for limit in (lower, upper))
    near, far = log_ndtr(np.minimum(above, -below)), log_ndtr(np.minimum(below, -above))
    logs = (near + np.log1p(-np.exp(far - near))).sum(axis=1) - factor**2 / 2
    return logsumexp(logs) + np.log(step / np.sqrt(2 * np.pi))


def small_probability_case(seed):
    """Return a one-factor case in which all rows seldom hold, and the log of that chance."""
    rng = np.random.default_rng([1992, seed])
    n = rng.choice([3, 5, 10, 25])
    shares = rng.uniform(*[(0, 0.6), (0.5, 0.99), (-0.8, 0.8)][rng.integers(3)], n)
    lower = rng.uniform(-2, 5) + rng.random(n)
    upper = lower + rng.choice([0.5, 3, np.inf, np.inf])
    return one_factor_case(shares, lower, upper), log_probability(shares, lower, upper)


def log_chain_probability(n, rho, upper, lower=-9.0):
    """The log chance that n steps of an autoregressive chain all lie between two limits."""
    nodes, weights = np.polynomial.legendre.leggauss(150)
    x, weights = lower + (upper - lower) * (1 + nodes) / 2, weights * (upper - lower) / 2
    step = norm.pdf(x[:, None], rho * x, np.sqrt(1 - rho**2)) * weights
    return np.log(weights @ np.linalg.matrix_power(step, n - 1) @ norm.pdf(x))
