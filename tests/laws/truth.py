"""Models under other laws, with risks from quadrature that shares no code with the product."""

import math
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr

import jointbounds as jb
from jointbounds.strategies.cases import copula_case, mixture_case, student_case
from tests.gaussian.known import equicorrelated, limits

FACTOR, FACTOR_WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
FACTOR_WEIGHTS /= FACTOR_WEIGHTS.sum()


def normal_risk(upper, loadings):
    """Of standard rows on one common factor. Leading axes of `upper` are a batch."""
    upper = np.asarray(upper, dtype=float)[..., None, :]
    fails = ndtr((FACTOR[:, None] * loadings - upper) / np.sqrt(1 - np.square(loadings)))
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-fails).sum(axis=-1)) @ FACTOR_WEIGHTS


def scales(df):
    """Values of Student's s, with weights."""
    s = np.exp(np.linspace(-9 - 12 / df, 2, 500))
    weights = stats.chi(df, scale=df**-0.5).pdf(s) * s
    return s, weights / weights.sum()


def student_risk(upper, loadings, df):
    s, weights = scales(df)
    return weights @ normal_risk(np.outer(s, upper), loadings)


class Posed(NamedTuple):
    problem: jb.Problem
    eps: float
    true_risk: Callable[[], float]
    joint: float
    boole: float


def common_limit_under_student():
    u, noise = cp.Variable(), jb.StudentT(0, equicorrelated(16, 0.5), df=4)
    problem = jb.Problem(cp.Minimize(u), [jb.chance(noise <= u, 0.01)])
    return Posed(
        problem, 0.01, lambda: student_risk(np.full(16, u.value), 0.5**0.5, 4), 6.33597, 8.12164
    )


def common_limit_under_a_mixture():
    covs = [equicorrelated(16, 0.5), 4 * equicorrelated(16, 0.9)]
    u, noise = cp.Variable(), jb.Mixture([0.9, 0.1], [0, 1], covs)

    def true_risk():
        upper = np.full(16, u.value)
        return 0.9 * normal_risk(upper, 0.5**0.5) + 0.1 * normal_risk((upper - 1) / 2, 0.9**0.5)

    problem = jb.Problem(cp.Minimize(u), [jb.chance(noise <= u, 0.01)])
    return Posed(problem, 0.01, true_risk, 4.59186, 5.99541)


def lognormal_capacities():
    sigma, loadings, x = np.linspace(0.2, 0.8, 12), np.linspace(0.3, 0.9, 12), cp.Variable(12)
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    demand = jb.Copula([stats.lognorm(one) for one in sigma], correlation)
    problem = jb.Problem(cp.Minimize(np.linspace(5, 1, 12) @ x), [jb.chance(demand <= x, 0.05)])
    return Posed(
        problem, 0.05, lambda: normal_risk(np.log(x.value) / sigma, loadings), 113.501, 121.785
    )


MODELS = [common_limit_under_student, common_limit_under_a_mixture, lognormal_capacities]
MARGINALS = [stats.lognorm(0.5), stats.gamma(5), stats.gumbel_r(), stats.t(3), stats.laplace()]


def varied_outcome(seed, sizes=(3, 4, 6, 10, 20)):
    """The kind of a seeded case, its estimated risk and its exact one."""
    rng = np.random.default_rng(seed)
    n, level = rng.choice(sizes), rng.choice([0.5, 1.5, 2.5, 4, 6])
    loadings = rng.uniform(rng.choice([-0.9, 0, 0.8]), 0.95, n)
    lower, upper = limits(rng, n, level)
    kind = ["GaussianSystem(df=)", "StudentT", "Mixture", "Copula"][seed % 4]
    if kind == "Copula":
        case = copula_case([MARGINALS[k] for k in rng.integers(5, size=n)], loadings, lower, upper)
    elif kind == "Mixture":
        rare = rng.choice([0.3, 0.1, 1e-3], 2)
        means, stds = [0, *rng.uniform(-2, 2, 2)], [1, *rng.uniform(0.5, 3, 2)]
        turned = np.outer([1, *rng.uniform(-1, 1, 2)], loadings)
        case = mixture_case(np.r_[1 - rare.sum(), rare], means, stds, turned, lower, upper)
    else:
        df = int(rng.choice([1, 2, 4, 10, 30]))
        stretch = math.sqrt(stats.f(1, df).isf(2 * ndtr(-level))) / level
        case = student_case(loadings, stretch * lower, stretch * upper, df)
        if kind != "StudentT":
            return kind, case.system.risk(rng=seed), case.exact_risk
        noise = jb.StudentT(0, case.cov, df)
        return kind, jb.risk([noise >= case.lower, noise <= case.upper], rng=seed), case.exact_risk
    return kind, jb.risk(case.constraints, rng=seed), case.exact_risk


def _sums_of_gammas(rng, risk):
    shapes = rng.uniform(0.5, 4, (rng.integers(1, 5), rng.integers(2, 4)))
    noise = jb.Copula([stats.gamma(shape) for shape in shapes.ravel()])
    sums = np.kron(np.eye(len(shapes)), np.ones(shapes.shape[1])) @ noise
    own = -math.expm1(math.log1p(-risk) / len(shapes))
    return [sums <= stats.gamma(shapes.sum(axis=1)).isf(own)]


def _product_of_lognormals(rng, risk):
    n = rng.integers(2, 8)
    sigma, correlation = rng.uniform(0.2, 1, n), equicorrelated(n, rng.uniform(0, 0.9))
    noise = jb.Copula([stats.lognorm(one) for one in sigma], correlation)
    return [cp.sum(cp.log(noise)) <= stats.norm.isf(risk) * math.sqrt(sigma @ correlation @ sigma)]


def _sum_of_cauchys(rng, risk):
    widths = rng.uniform(0.2, 2, rng.integers(2, 5))
    total = sum(jb.StudentT(0, width**2, df=1) for width in widths)
    return [total <= stats.cauchy(scale=widths.sum()).isf(risk)]


def _length_under_student(rng, risk):
    n, df = rng.integers(2, 8), rng.choice([1, 4, 30])
    return [cp.sum_squares(jb.StudentT(np.zeros(n), 1, df)) <= n * stats.f(n, df).isf(risk)]


def _length_under_a_mixture(rng, risk):
    n, rare = rng.integers(2, 8), rng.choice([0.2, 1e-2, 1e-4])
    weights, variances = np.array([1 - rare, rare]), np.array([1, rng.uniform(2, 9)])
    limit = optimize.brentq(lambda u: weights @ stats.chi2.sf(u / variances, n) / risk - 1, 0, 1e3)
    return [cp.sum_squares(jb.Mixture(weights, [np.zeros(n)] * 2, variances)) <= limit]


# Each makes constraints with a given risk, for which the product has no formula.
DRAWN = [
    _sums_of_gammas,
    _product_of_lognormals,
    _sum_of_cauchys,
    _length_under_student,
    _length_under_a_mixture,
]


def drawn_outcome(seed, risks=(0.2, 0.05, 1e-2, 1e-3, 1e-4), rtol=0.05):
    """As `varied_outcome`, for risks that are estimated from draws of the law."""
    rng, kind = np.random.default_rng(seed), DRAWN[seed % len(DRAWN)]
    risk = rng.choice(risks)
    return kind.__name__.replace("_", " ").strip(), jb.risk(kind(rng, risk), rtol, rng=seed), risk
