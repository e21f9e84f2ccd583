"""Expected values of pos, neg, abs, maximum and minimum, against quadrature and plain averages."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import jointbounds as jb

MEAN, COV = np.array([1.0, -0.5]), np.array([[1.0, 0.6], [0.6, 2.0]])
X = np.array([0.7, -0.2])
# Each takes cvxpy or numpy, the decision, and noise whose first axis has its two entries.
TERMS = {
    "pos": lambda m, x, w: m.maximum(w[0] - x[0], 0) + 2 * m.maximum(x[1] - w[1], 0),
    "abs": lambda m, x, w: m.abs(w[0] - 2 * w[1] + x[0]),
    "two noisy": lambda m, x, w: m.maximum(w[0] + x[0], w[1]),
    "minimum": lambda m, x, w: m.minimum(x[0], w[1]),
    "scaled": lambda m, x, w: m.maximum(w[0] * x[0] + w[1] * x[1] - 1, 0),
    "curved": lambda m, x, w: m.maximum(w[0], m.square(x[0])),
    "cancelled": lambda m, x, w: m.abs(w[0] - w[0] + x[1]),
}


@pytest.mark.parametrize("name", TERMS)
def test_the_value_is_the_integral_or_the_average(name):
    x, term = cp.Variable(2, value=X), TERMS[name]
    z = np.linspace(-7, 7, 601)
    grid = np.array(np.meshgrid(z, z)).reshape(2, -1)
    weights = np.exp(-(grid**2).sum(axis=0) / 2)
    exact = weights @ term(np, X, MEAN[:, None] + np.linalg.cholesky(COV) @ grid) / weights.sum()
    assert jb.expectation(term(cp, x, jb.Normal(MEAN, COV))).value == approx(exact, abs=5e-5)

    draws = np.random.default_rng(0).exponential(size=(40, 2))
    averaged = jb.expectation(term(cp, x, jb.Samples(draws)))
    assert averaged.value == approx(term(np, X, draws.T).mean())
    assert averaged.is_dcp()


def shortage(stock, mean, std):
    t = (stock - mean) / std
    return std * (stats.norm.pdf(t) - t * stats.norm.sf(t))


@pytest.mark.parametrize("unit", [1, 1e-5, 1e5])
def test_newsvendor(unit):
    x, demand = cp.Variable(), jb.Normal(100 * unit, std=20 * unit)
    problem = jb.Problem(cp.Minimize(x + 5 * jb.expectation(cp.pos(demand - x))))
    result, best = problem.solve(), 100 + 20 * stats.norm.ppf(0.8)
    assert result.status == "optimal"
    assert x.value / unit == approx(best, abs=0.2)
    assert result.value / unit == approx(best + 5 * shortage(best, 100, 20), rel=1e-5)
    assert result.value == approx(x.value + 5 * shortage(x.value, 100 * unit, 20 * unit), rel=1e-12)
    assert pickle.loads(pickle.dumps(problem)).solve().value == approx(result.value)


def test_a_very_dear_shortage_is_followed_into_the_tail():
    x, best = cp.Variable(), 100 + 20 * stats.norm.isf(1e-8)
    cost = x + 1e8 * jb.expectation(cp.pos(jb.Normal(100, std=20) - x))
    result = jb.Problem(cp.Minimize(cost)).solve()
    assert x.value == approx(best, abs=0.06 * 20)
    assert result.best_possible == approx(best + 1e8 * shortage(best, 100, 20), rel=1e-3)


def test_a_table_of_limits_holds_with_parameters_and_in_plain_cvxpy():
    mean, spread, x = cp.Parameter((2, 3)), cp.Parameter(nonneg=True), cp.Variable((2, 3))
    std, most = np.arange(1.0, 7).reshape(2, 3), np.array([[1, 0.1, 0.01]] * 2)
    short = jb.expectation(cp.neg(x - mean - spread * jb.Normal(np.zeros((2, 3)), std=std)))
    given = cp.Minimize(cp.sum(x)), [short <= most]
    for problem, spread.value in ((jb.Problem(*given), 1), (cp.Problem(*given), 2)):
        mean.value = 10 * spread.value * std
        problem.solve()
        exact = shortage(x.value, mean.value, spread.value * std)
        assert short.value == approx(exact)
        assert (exact <= most * (1 + 1e-6)).all()
        assert exact == approx(most, rel=0.02)


def test_the_decision_scales_the_noise_beside_a_chance_constraint():
    x, crop = cp.Variable(nonneg=True), jb.Normal(1, std=0.2)
    cost = x + 4 * jb.expectation(cp.pos(10 - crop * x))
    result = jb.Problem(cp.Minimize(cost), [jb.chance(crop * x >= 5, eps=0.05)]).solve()
    best = optimize.minimize_scalar(lambda a: a + 4 * shortage(a, 10, 0.2 * a), bounds=(8, 20))
    assert (result.status, result.guaranteed) == ("optimal", True)
    assert result.value == approx(best.fun, rel=1e-5)
    assert result.simulate(cost, draws=2) == approx(result.value)


def test_whole_numbers_and_sales():
    x, demand = cp.Variable(integer=True), jb.Normal(10, std=3)
    result = jb.Problem(cp.Maximize(3 * jb.expectation(cp.minimum(demand, x)) - x)).solve()
    assert result.value == approx(max(3 * (10 - shortage(k, 10, 3)) - k for k in range(30)))


def test_samples_give_their_own_quantile_with_broadcasting():
    draws, x = np.random.default_rng(1).lognormal(size=101), cp.Variable(2)
    short = jb.expectation(cp.maximum(jb.Samples(draws), x) - x)
    jb.Problem(cp.Minimize(cp.sum(x) + np.array([2, 10]) @ short)).solve()
    assert x.value == approx(np.sort(draws)[[50, 90]], rel=1e-5)


x, normal, samples = cp.Variable(), jb.Normal([0, 0]), jb.Samples([1, 2, 4])


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: jb.expectation(cp.pos(normal[0] + samples - x)), "one jb.Samples"),
        (lambda: jb.expectation(cp.maximum(normal[0], normal[1], x)), "more than two"),
        (lambda: jb.expectation(cp.pos(samples - jb.Samples([1, 2, 3]))), "Join them"),
        (lambda: jb.expectation(cp.square(cp.pos(normal - x))), "draws of your own"),
        (lambda: jb.expectation(cp.pos(cp.abs(normal) - x)), "draws of your own"),
        (lambda: jb.expectation(normal[0] * cp.pos(normal[1])), "noise with noise"),
        (lambda: jb.expectation(cp.pos(normal[0] * x + cp.square(x))), "new variable"),
        (lambda: jb.Problem(cp.Maximize(jb.expectation(cp.pos(normal[0] - x)))), "from above"),
        (lambda: jb.Problem(cp.Minimize(x), [jb.expectation(cp.abs(normal - x)) >= 1]), "above"),
        (lambda: jb.Problem(cp.Maximize(jb.expectation(cp.pos(samples - x)))), "not convex"),
    ],
)
def test_refusals_have_a_remedy(build, remedy):
    with pytest.raises(ValueError, match=remedy):
        build()
