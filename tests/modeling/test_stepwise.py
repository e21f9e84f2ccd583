"""Black boxes that are applied to each step on their own."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtr, ndtri
from scipy.stats import chi2

import jointbounds as jb

EPS = 0.05


class Growth:
    """exp(noise - x) in one step. It counts the steps that it is given."""

    def __init__(self):
        self.lines = 0

    def __call__(self, x, noise):
        assert x.ndim == noise.ndim == 1
        self.lines += len(x)
        return np.exp(noise - x)


def reserves(std, **options):
    """Each x must cover its own step's independent noise."""
    x, function = cp.Variable(len(std), bounds=[-1, 5]), Growth()
    x.value = np.full(len(std), 0.5)
    noise = cp.multiply(std, jb.Normal(np.zeros(len(std)), std=1))
    safe = jb.chance([jb.blackbox(function, x, noise, stepwise=True, **options) <= 1], eps=EPS)
    return jb.Problem(cp.Minimize(cp.sum(x)), [safe]), safe, x, function


@pytest.mark.parametrize(("steps", "calls"), [(3, None), (3, 5000), (30, 5000)])
def test_independent_steps_share_eps_as_the_product_rule_says(steps, calls):
    problem, safe, x, _ = reserves(np.full(steps, 0.3), calls=calls)
    result = problem.solve()
    risk = 1 - ndtr(x.value / 0.3).prod()
    assert result.guaranteed
    assert 0.93 * EPS <= risk <= EPS
    assert result.risk[safe].value == approx(risk, rel=0.02)
    assert result.value == approx(steps * 0.3 * ndtri((1 - EPS) ** (1 / steps)), rel=0.015)


def test_the_calls_of_a_tangent_grow_in_proportion_to_the_steps():
    per_step = []
    for steps in (10, 40):
        problem, _, x, function = reserves(np.full(steps, 0.3), calls=5000)
        problem.solve("individual")
        assert x.value == approx(0.3 * ndtri(1 - EPS), abs=2e-3)
        per_step.append(function.lines / steps)
    assert per_step[1] <= 1.1 * per_step[0]


def test_a_step_without_noise_holds_outright():
    std = np.array([0, 0.3, 0, 0.2])
    x = cp.Variable(4, bounds=[0, 5])
    noise = 1 + cp.multiply(std, jb.Normal(np.zeros(4), std=1))
    safe = jb.chance([jb.blackbox(Growth(), x, noise, stepwise=True, calls=5000) <= 1], eps=EPS)
    assert jb.Problem(cp.Minimize(cp.sum(x)), [safe]).solve().status == "optimal"
    assert all(1 <= value < 1.001 for value in x.value[[0, 2]])
    assert 0.93 * EPS <= 1 - ndtr((x.value - 1)[[1, 3]] / std[[1, 3]]).prod() <= EPS


def test_a_row_may_hold_several_steps_and_an_ordinary_box():
    noise = jb.Normal(np.zeros((3, 2)), std=1)
    sums = jb.blackbox(lambda z: z @ [[1, 1], [1, -1]], noise, shape=2, stepwise=True, calls=5000)
    first = jb.blackbox(lambda z: 2 * z[:, 0, 0], noise, calls=5000)
    # This is 3 z₀₀ + z₀₁ + z₂₀ − z₂₁.
    risk = jb.risk([sums[0, 0] + sums[2, 1] + first <= 7])
    assert risk.value == approx(ndtr(-7 / 12**0.5), rel=0.01)


def test_values_and_simulations_have_the_steps_as_an_axis():
    x = cp.Variable((3, 2))
    noise = cp.multiply(np.array([[1, 1], [0, 0], [1, 1]]), jb.Normal(np.zeros((3, 2)), std=1))
    squares = jb.blackbox(np.square, x + noise, shape=2, stepwise=True)
    wanted = np.arange(6.0).reshape(3, 2)
    result = jb.Problem(cp.Minimize(0), [x == wanted, jb.chance([noise <= 9], eps=EPS)]).solve()
    assert result.simulate(squares, 5) == approx(result.simulate(x + noise, 5) ** 2, abs=1e-6)


def test_notes_reach_the_result_and_the_risk():
    problem, safe, _, _ = reserves(np.full(2, 0.3), calls=5000, notes=["Wind is ignored."])
    assert problem.solve().message.count("Wind is ignored.") == 1
    assert "Wind is ignored." in jb.risk(safe).assumes


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ((np.ones(2), np.ones(3)), {"stepwise": True}, r"first axis; got shapes \(2,\), \(3,\)"),
        ((1.0,), {"stepwise": True}, "first axis"),
        ((1.0,), {"notes": "One sentence."}, "notes must be a list"),
    ],
)
def test_refusals(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        jb.blackbox(np.add, *inputs, **options)


def test_steps_near_zero_do_not_keep_the_search_from_ending():
    # Most steps need no reserve, and a few a large one. Only the total is paid for.
    need, x = np.where(np.arange(40) % 8, -500.0, 400.0), cp.Variable(40, nonneg=True)
    short = need + jb.Normal(np.zeros(40), std=50) - x
    box = jb.blackbox(lambda kw: np.exp(kw / 1000), short, stepwise=True, calls=20_000)
    result = jb.Problem(cp.Minimize(cp.sum(x)), [jb.chance([box <= 1], eps=EPS)]).solve()
    assert result.status == "optimal"
    assert result.value == approx(5 * (400 + 50 * ndtri((1 - EPS) ** (1 / 5))), rel=3e-3)


def test_steps_under_students_t_keep_eps():
    x = cp.Variable(6, bounds=[-1, 5])
    noise = jb.StudentT(np.zeros(6), 0.3**2 * np.eye(6), df=5)
    box = jb.blackbox(Growth(), x, noise, stepwise=True, calls=20_000)
    result = jb.Problem(cp.Minimize(cp.sum(x)), [jb.chance([box <= 1], eps=EPS)]).solve()
    risk = 1 - chi2(5).expect(lambda s: ndtr(x.value / 0.3 * np.sqrt(s / 5)).prod())
    assert result.guaranteed
    assert 0.9 * EPS <= risk <= EPS
