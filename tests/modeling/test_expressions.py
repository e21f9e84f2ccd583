"""The rows that `chance` builds, against cvxpy's own evaluation of the same expression."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse, stats

import jointbounds as jb

RNG = np.random.default_rng(0)
M, SQUARE, V = RNG.normal(size=(4, 3)), RNG.normal(size=(3, 3)), RNG.normal(size=3)
X, Y = RNG.normal(size=3), RNG.normal(size=(2, 3))
MEANS = (RNG.normal(size=3), RNG.normal(size=(2, 3)), RNG.normal())
FACTORS = (RNG.normal(size=(3, 3)), RNG.normal(size=(6, 4)), np.array([[0.7]]))


def looped(x, y, v, w, s):
    state = v
    for t in range(25):
        state = 0.3 * SQUARE @ state + x + w[t % 2]
    return state


# Variables x (3) and y (2 by 3); noise v (3), w (2 by 3) and s (scalar).
EXPRESSIONS = {
    "matrix times noise": lambda x, y, v, w, s: M @ v + M @ x,
    "sparse matrix": lambda x, y, v, w, s: sparse.csr_array(M) @ v - x[0],
    "noise times matrix": lambda x, y, v, w, s: w @ SQUARE + y,
    "coefficients": lambda x, y, v, w, s: w @ x,
    "coefficients on the right": lambda x, y, v, w, s: y @ v + x @ v,
    "coefficients and limits": lambda x, y, v, w, s: (w + 1) @ (x - 2) - v[:2] + s,
    "matrix times matrix": lambda x, y, v, w, s: w.T @ y + (y @ w.T)[0, 1],
    "elementwise": lambda x, y, v, w, s: cp.multiply(1 - y, w) + cp.multiply(w, Y),
    "scalar noise": lambda x, y, v, w, s: s * x + s * y[1] - s / 3,
    "scalar variable": lambda x, y, v, w, s: x[1] * w,
    "broadcast": lambda x, y, v, w, s: y + cp.reshape(v, (1, 3), order="C") + s,
    "division": lambda x, y, v, w, s: (v + x) / V,
    "cumsum": lambda x, y, v, w, s: cp.cumsum(w + y, axis=1) + cp.cumsum(cp.multiply(w, y)),
    "sums": lambda x, y, v, w, s: cp.sum(w, axis=0) + cp.sum(cp.multiply(v, x)) + cp.mean(w),
    "stacks": lambda x, y, v, w, s: cp.vstack([cp.hstack([v, x]), cp.hstack([x, v @ SQUARE])]) + s,
    "two noisy stacked": lambda x, y, v, w, s: cp.hstack([v, w[1]]) + x[0],
    "indexing": lambda x, y, v, w, s: w[[1, 0, 1], [2, 2, 0]] + v[::-1] + x,
    "reshapes": lambda x, y, v, w, s: cp.vec(w, order="F") + cp.vec((w + y).T, order="C"),
    "diff": lambda x, y, v, w, s: cp.diff(v + x),
    "diag and trace": lambda x, y, v, w, s: cp.diag(v) @ x + cp.trace(w @ y.T),
    "kron": lambda x, y, v, w, s: cp.kron(Y, w) + x[0],
    "convolve": lambda x, y, v, w, s: cp.convolve(V, v) + x[0],
    "noise twice": lambda x, y, v, w, s: 2 * v + x - v,
    "convex mean": lambda x, y, v, w, s: cp.norm(x) + cp.exp(y[0]) + v,
    "loop": looped,
}


def noise():
    return [jb.Normal(mean, factor=factor) for mean, factor in zip(MEANS, FACTORS, strict=True)]


def linear_form(function):
    """The mean and loadings at X and Y, by evaluating the expression on constants."""

    def value(errors):
        draws = [m + np.reshape(e, np.shape(m)) for m, e in zip(MEANS, errors, strict=True)]
        return np.ravel(function(*map(cp.Constant, (X, Y, *draws))).value)

    none = [np.zeros(len(factor)) for factor in FACTORS]
    mean = value(none)
    shifts = [[*none[:k], c, *none[k + 1 :]] for k, F in enumerate(FACTORS) for c in F.T]
    return mean, np.array([value(shift) - mean for shift in shifts]).T


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_rows_have_the_law_of_the_expression(name):
    function = EXPRESSIONS[name]
    mean, loading = linear_form(function)
    std = np.linalg.norm(loading, axis=1)
    distances = np.linspace(1.0, 2.0, len(mean))
    x, y = cp.Variable(3), cp.Variable((2, 3))
    expression = function(x, y, *noise())
    limits = mean + distances * std
    rows = jb.chance(expression <= limits.reshape(expression.shape), eps=0.5)
    result = jb.Problem(cp.Minimize(0), [rows, x == X, y == Y]).solve("individual")

    assert result.system(rows).row_risks() == approx(stats.norm.sf(distances), rel=1e-5)
    # The joint risk also depends on how the rows share their noise.
    direct = jb.GaussianSystem(loading, upper=limits - mean).risk()
    assert result.risk[rows].value == approx(direct.value, rel=0.025)


QUADRATICS = {
    "affine": lambda x, y, v, w, s: cp.sum(w @ x) + s + cp.norm(x),
    "sum_squares": lambda x, y, v, w, s: cp.sum_squares(M @ (v - x)) / 2 + cp.sum_squares(w + y),
    "square": lambda x, y, v, w, s: V**2 @ cp.square(v + x + s),
    "quad_form": lambda x, y, v, w, s: cp.quad_form(v - x, SQUARE @ SQUARE.T),
    "noisy coefficients": lambda x, y, v, w, s: cp.sum_squares(w @ x - s) + (v @ x) ** 2,
}


@pytest.mark.parametrize("name", QUADRATICS)
def test_expectation_matches_a_rule_that_is_exact_for_quadratics(name):
    function = QUADRATICS[name]
    columns = [(k, column) for k, factor in enumerate(FACTORS) for column in factor.T]
    values = []
    for sign in (-1, 1):
        for k, column in columns:
            draws = list(MEANS)
            draws[k] = MEANS[k] + sign * np.sqrt(len(columns)) * column.reshape(np.shape(MEANS[k]))
            values.append(function(*map(cp.Constant, (X, Y, *draws))).value)
    x, y = cp.Variable(3, value=X), cp.Variable((2, 3), value=Y)
    expected = jb.expectation(function(x, y, *noise()))
    assert expected.is_convex()
    assert expected.value == approx(np.mean(values))


@pytest.mark.parametrize(
    "write",
    [
        lambda v, u: [-u <= v, v <= u],
        lambda v, u: [cp.abs(v) <= u],
        lambda v, u: [u >= cp.abs(v)],
        lambda v, u: [2 * cp.abs(v) + 1 <= 2 * u + 1],
        lambda v, u: [u - cp.abs(3 * v) / 3 >= 0],
        lambda v, u: [cp.norm_inf(v) <= u],
        lambda v, u: [cp.norm(v, "inf") <= u],
        lambda v, u: [cp.max(cp.abs(v)) <= u],
        lambda v, u: [cp.maximum(v, -v) <= u],
        lambda v, u: [cp.min(v) >= -u, cp.NonNeg(u - v)],
        lambda v, u: [cp.abs(v) <= u, u >= 0, cp.hstack([v[0], 1]) <= np.array([np.inf, 2])],
    ],
)
def test_each_spelling_of_a_two_sided_limit_is_two_rows(write):
    u = cp.Variable()
    problem = jb.Problem(cp.Minimize(u), [jb.chance(write(jb.Normal(np.zeros(3)), u), eps=0.06)])
    assert problem.solve("boole").value == approx(stats.norm.isf(0.01), rel=1e-5)
    assert problem.solve().value == approx(stats.norm.isf((1 - 0.94 ** (1 / 3)) / 2), rel=0.002)


def test_rollout_follows_the_recursion():
    A, B = RNG.normal(size=(5, 3, 3)), RNG.normal(size=(3, 2))
    controls, disturbances = RNG.normal(size=(5, 2)), RNG.normal(size=(5, 3))
    state, states = V, []
    for t in range(5):
        states.append(state := A[t] @ state + B @ controls[t] + disturbances[t])
    assert jb.rollout(A, B, V, controls, disturbances).value == approx(np.array(states))


def test_rollout_of_a_random_walk():
    limit, steps = cp.Variable(4), jb.Normal(np.zeros(4), std=2)
    position = jb.rollout(1, 1, jb.Normal(1, 9), np.ones(4), steps)
    rows = jb.chance(position[:, 0] <= limit, eps=0.1)
    jb.Problem(cp.Minimize(cp.sum(limit)), [rows]).solve("individual")
    t = np.arange(1, 5)
    assert limit.value == approx(1 + t + stats.norm.isf(0.1) * np.sqrt(9 + 4 * t), rel=1e-5)


def test_the_covariance_of_a_matrix_counts_row_by_row():
    limit, w = cp.Variable((2, 3)), jb.Normal(np.zeros((2, 3)), np.diag(np.arange(1.0, 7) ** 2))
    rows = jb.chance(w <= limit, eps=stats.norm.sf(1))
    jb.Problem(cp.Minimize(cp.sum(limit)), [rows]).solve("individual")
    assert limit.value == approx(np.arange(1, 7).reshape(2, 3), rel=1e-5)


GRID = np.array([[0.0, 5.0, 1.0], [2.0, -7.0, 3.0]])


@pytest.mark.filterwarnings("ignore:.*SCIPY backend")
@pytest.mark.parametrize(
    ("largest", "shape"),
    [
        (lambda w: cp.max(w[0]), (3,)),
        (cp.norm_inf, (2, 3)),
        (lambda w: -cp.min(w[1]), (3,)),
        (lambda w: cp.maximum(cp.max(w[1]), w[0]), (3,)),
        (lambda w: cp.max(w, axis=0), (3,)),
        (lambda w: cp.max(cp.abs(w), axis=1), (2,)),
        (lambda w: cp.max(w, axis=1, keepdims=True), (2, 1)),
        (lambda w: cp.abs(w[1]), (2, 3)),
    ],
)
def test_a_largest_entry_meets_each_of_several_limits(largest, shape):
    u = cp.Variable(shape)
    rows = jb.chance(largest(jb.Normal(GRID)) <= u, eps=0.1)
    jb.Problem(cp.Minimize(cp.sum(u)), [rows]).solve("individual")
    expected = largest(cp.Constant(GRID)).value + stats.norm.isf(0.1)
    assert u.value == approx(np.broadcast_to(expected, shape), rel=1e-5)


def test_expectation_of_squares_that_share_a_state():
    steps, state, cost = jb.Normal(np.ones(6), std=2), 0, 0
    for t in range(6):
        state = state + steps[t]
        cost += cp.square(state)
    t = np.arange(1, 7)
    assert jb.expectation(cost).value == approx(np.sum(t**2 + 4 * t))
