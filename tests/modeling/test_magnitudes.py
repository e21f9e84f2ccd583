"""Numbers of very different sizes in one model."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jointbounds as jb

SIDAK = stats.norm.isf(1 - 0.95 ** (1 / 3))


@pytest.mark.parametrize("huge", [1e9, 1e20])
@pytest.mark.parametrize(
    "box",
    [
        lambda x, huge: [x <= huge, x >= -huge],
        lambda x, huge: [cp.abs(x) <= huge],
        lambda x, huge: [cp.norm(x) <= huge, x <= huge],
    ],
)
def test_a_huge_bound_does_not_hide_the_noise(box, huge):
    x = cp.Variable(3)
    rows = jb.chance(cp.multiply(jb.Normal(np.ones(3), std=0.2), x) <= 1, eps=0.05)
    result = jb.Problem(cp.Maximize(cp.sum(x)), [rows, *box(x, huge)]).solve()
    assert x.value == approx(1 / (1 + 0.2 * SIDAK), rel=0.002)
    assert result.risk[rows].value == approx(0.05, rel=0.02)


def test_huge_bounds_as_the_only_constants():
    x, y = cp.Variable(3), cp.Variable(3)
    rows = jb.chance(cp.multiply(jb.Normal(np.ones(3), std=0.2), x) <= y, eps=0.05)
    cost = cp.sum(y) + cp.sum_squares(x) - 3 * cp.sum(x)
    jb.Problem(cp.Minimize(cost), [rows, x <= 1e9, y <= 1e9]).solve()
    assert y.value / x.value == approx(1 + 0.2 * SIDAK, rel=0.002)


def test_a_constant_in_the_objective_changes_no_decision():
    u, decisions = cp.Variable(4), []
    rows = jb.chance(jb.Normal(np.zeros(4)) <= u, eps=0.05)
    for constant in (0.0, 1e9):
        jb.Problem(cp.Minimize(np.array([1, 2, 5, 20]) @ u + constant), [rows]).solve()
        decisions.append(u.value)
    assert decisions[1] == approx(decisions[0], abs=1e-3)


def test_samples_far_from_zero_are_counted_in_full():
    draws, held_out = 1e7 + np.random.default_rng(0).standard_normal((2, 2000, 3))
    u = cp.Variable(3)
    rows = jb.chance(jb.Samples(draws, held_out=held_out) <= u, eps=0.05)
    result = jb.Problem(cp.Minimize(cp.sum(u)), [rows]).solve("cvar")
    assert result.risk[rows].value == (held_out > u.value).any(axis=1).mean() > 0


@pytest.mark.parametrize("big", [1e2, 1e9])
def test_a_big_m_that_rounding_breaks_is_not_called_optimal(big):
    x, on = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
    rows = jb.chance(x >= jb.Normal([3.0, 2.0]), eps=0.05)
    result = jb.Problem(cp.Minimize(cp.sum(x + 5 * on)), [rows, x <= big * on]).solve("boole")
    holds = bool((x.value <= big * on.value).all())
    assert holds or big == 1e9
    assert (result.status == "optimal") == result.guaranteed == holds


def test_a_coarse_solver_guarantees_no_curved_row_that_it_breaks():
    x = cp.Variable(3)
    rows = jb.chance(cp.square(x) + jb.Normal(np.zeros(3), std=0.01) <= 1001, eps=0.05)
    problem = jb.Problem(cp.Maximize(np.array([1, 2, 3]) @ x), [rows])
    for solver in ("CLARABEL", "SCS"):
        result = problem.solve("boole", solver=solver)
        risk = 1 - stats.norm.cdf((1001 - x.value**2) / 0.01).prod()
        assert result.guaranteed or solver == "SCS"
        assert risk <= 0.05 or not result.guaranteed


@pytest.mark.parametrize("weight", [1.0, 1e5, 1e7])
def test_a_target_out_of_reach_does_not_make_the_problem_infeasible(weight):
    """Without the rows the cost is 0, and the fine scale of that solve must not hide x = 0."""
    rng = np.random.default_rng(0)
    target, A, x = rng.uniform(0.5, 2, 140), rng.uniform(0, 1, (2, 140)), cp.Variable(140)
    safe = jb.chance([A @ cp.multiply(jb.Normal(np.ones(140), std=0.2), x) <= 30], 0.05)
    cones = [a @ x + 1.959964 * 0.2 * cp.norm(cp.multiply(a, x)) <= 30 for a in A]
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), cones).solve("CLARABEL")
    result = jb.Problem(cp.Minimize(weight * cp.sum_squares(x - target)), [safe]).solve("boole")
    assert result.status == "optimal"
    assert result.value == pytest.approx(weight * best, rel=1e-5)
