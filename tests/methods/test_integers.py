"""Integer variables, against trying every choice of them."""

from functools import partial

import cvxpy as cp
import highspy
import numpy as np
import pytest
from pytest import approx
from scipy import optimize
from scipy.special import ndtr, ndtri

import jointbounds as jb
from jointbounds.search import integers
from tests.differential.judge import judge
from tests.methods.whole_models import cover, knapsack, rota
from tests.modeling.models import cash_matching

KINDS = {
    "knapsack": partial(knapsack, items=8),
    "steps": cover,
    "any amounts": partial(cover, rows=5, steps=False),
    "curved cost": partial(cover, curved=True),
    "correlated": partial(cover, correlated=True),
}


@pytest.fixture
def runs(monkeypatch):
    """One entry for each run of HiGHS."""
    seen, run = [], highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: seen.append(1) or run(highs))
    return seen


@pytest.mark.parametrize("method", ["boole", "allocation", "joint"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_best_choice_is_found_and_the_bound_holds(kind, method):
    model = KINDS[kind](2)
    result, safest = model.problem.solve(method), model.least("joint")
    assert result.status == "optimal"
    assert result.value == approx(model.least(method))
    assert model.risk(method) <= model.eps
    assert result.best_possible <= safest + 1e-6 * abs(safest)
    if method == "joint" and kind not in ("knapsack", "correlated"):
        assert not result.local
        assert result.best_possible == approx(safest, rel=1e-5)


def test_a_rota_of_independent_hours_is_proven_in_a_few_runs(runs):
    problem, least = rota(12)
    result = problem.solve()
    assert (result.status, result.local) == ("optimal", False)
    assert len(runs) <= 6
    assert result.value == approx(least()) == result.best_possible


@pytest.mark.parametrize("seed", [1, 3])
def test_bent_cuts_keep_the_best_choice_and_say_that_it_is_local(seed, monkeypatch):
    monkeypatch.setattr(integers, "_flat_rounds", lambda _: 0)
    model = cover(seed, rows=7, correlated=True)
    result = model.problem.solve()
    assert (result.status, result.local) == ("optimal", True)
    assert "local" in result.message
    assert result.best_possible <= result.value == approx(model.least("joint"))


def test_a_rota_of_correlated_hours_ends_and_sooner_with_a_gap(runs):
    problem = rota(8, 0.5)[0]
    best, full = problem.solve(), len(runs)
    assert best.status == "optimal"
    assert full <= 20
    quick = problem.solve(mip_abs_gap=4.0)
    assert quick.status == "optimal"
    assert len(runs) - full < full
    assert quick.value <= best.value + 4


def test_a_few_integer_variables_keep_their_global_optimum():
    result = cash_matching(whole=True).problem.solve()
    assert (result.status, result.local, round(result.value)) == ("optimal", False, 99_060)


def test_noisy_weights_take_boole_a_few_runs(runs):
    model = knapsack(5, items=12, rows=3)
    assert model.problem.solve("boole").value == approx(model.least("boole"))
    assert len(runs) <= 6


def test_the_bound_holds_beside_continuous_variables():
    whole, rest, std = cp.Variable(2, integer=True), cp.Variable(), np.array([1.3, 2.1, 0.7])
    safe = jb.chance(jb.Normal(np.zeros(3), std=std) <= cp.hstack([whole, rest]), 0.07)
    result = jb.Problem(cp.Minimize(1.1 * cp.sum(whole) + 2.3 * rest), [safe]).solve()
    every = np.mgrid[2:9, 3:12].reshape(2, -1).T
    needed = 0.93 / ndtr(every / std[:2]).prod(axis=1)
    least = np.nanmin(1.1 * every.sum(axis=1) + 2.3 * std[2] * ndtri(needed))
    assert result.status == "optimal"
    assert least - 0.02 <= result.best_possible <= least <= result.value <= least + 0.02


def test_two_sided_rows_and_a_row_without_noise():
    x, error = cp.Variable(2, integer=True), jb.Normal([0.3, -0.2], std=[1.1, 1.9])
    safe = jb.chance([cp.abs(error) <= x, x[0] >= 4], 0.05)
    result = jb.Problem(cp.Minimize(cp.sum(x)), [safe]).solve()
    width = optimize.brentq(lambda w: ndtr((w + 0.2) / 1.9) - ndtr((0.2 - w) / 1.9) - 0.951, 0, 9)
    assert (result.status, list(x.value)) == ("optimal", [4, np.ceil(width)])


@pytest.mark.parametrize("options", [{"solver": "HIGHS"}, {"time_limit": 600}])
@pytest.mark.parametrize("kind", ["knapsack", "steps"])
def test_options_change_no_answer(kind, options):
    model = KINDS[kind](3)
    result = model.problem.solve(**options)
    assert (result.status, result.value) == ("optimal", approx(model.least("joint")))


def test_no_safe_whole_numbers_where_fractions_have_some():
    x = cp.Variable(2, integer=True)
    safe = jb.chance(jb.Normal(np.zeros(2), std=1.2) <= x, 0.048)
    assert 1 - ndtr(2.5 / 1.2) ** 2 < ndtr(-2 / 1.2) < 0.048 < 1 - ndtr(2 / 1.2) * ndtr(3 / 1.2)
    assert jb.Problem(cp.Minimize(cp.sum(x)), [safe, cp.sum(x) <= 5]).solve().status == "infeasible"


def test_specks_of_rounding_do_not_keep_highs_branching(monkeypatch):
    run = highspy.Highs.run

    def bounded(highs):
        highs.setOptionValue("mip_max_nodes", 500)
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", bounded)
    assert judge(11530).outcome == "right"


@pytest.mark.parametrize("seed", [27, 30, 72, 237, 320])
def test_squares_with_small_weights_or_a_free_optimum_of_zero(seed):
    """Their tangents are nearly flat, which must not cut off the best whole numbers."""
    rng = np.random.default_rng(seed)
    target, unit, a = rng.uniform(0, 4, 4), 10.0 ** rng.integers(-7, 4), rng.uniform(0, 2, 4)
    mean, _ = rng.uniform(0, 1.2) * a @ target, rng.normal(size=16)
    weights = np.append(1, 10 ** rng.uniform(-12, 0, 4)[1:]) if seed % 5 else np.ones(4)
    x, idle = cp.Variable(4, integer=True), cp.Variable(nonneg=True)
    squares = weights @ cp.square(x - target) if seed % 5 else cp.sum_squares(x - target)
    limits = [jb.chance([a @ x >= jb.Normal(mean, std=0.3)], 0.2), x >= 0, x <= 4, idle <= 6]
    result = jb.Problem(cp.Minimize(unit * (squares + 5 * idle)), limits).solve("boole")
    every = np.indices((5,) * 4).reshape(4, -1).T
    best = ((every[every @ a >= mean + 0.3 * ndtri(0.8)] - target) ** 2 @ weights).min()
    assert result.status == "optimal"
    assert result.value / unit == approx(best, rel=1e-5)
