"""Laws that hold for every problem, tried on random ones whose risk is known by quadrature."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

import jointbounds as jb
from tests.modeling.models import one_factor_risk

ORDER = ("individual", "joint", "hunter", "allocation", "boole")
# Costs may be out of order by what this share of eps is worth: `joint` leaves up to 1% unspent.
TOLERANCE = 0.015


def random_problem(seed, *, rows=1.0, variables=1.0, objective=1.0):
    """Cover one-factor demands. Each keyword rescales that part of the model."""
    rng = np.random.default_rng(seed)
    n, size = rng.integers(2, 9), rng.integers(1, 6)
    A = rng.uniform(0, 1, (n, size)) ** 3 + 0.02
    weights = rng.uniform(0.2, 0.99, n) * rng.choice([1, 1, 1, -1], n)
    std, price = rng.uniform(0.3, 1, n), rng.uniform(1, 2, size)
    eps, curved, turning = rng.choice([0.2, 0.05, 0.01, 1e-4]), *rng.integers(2, size=2)
    # Noise that grows with the decision, for half of the problems.
    growth = turning * 0.1 * A / A.sum(axis=1, keepdims=True) * A.min(axis=1, keepdims=True)

    scaled = cp.Variable(size, nonneg=True)
    x = scaled / variables
    noise = jb.Normal(np.zeros(n), np.outer(weights, weights) + np.diag(1 - weights**2))
    spread = std + growth @ x if turning else std
    excess = 1 + cp.multiply(noise, spread) - A @ x
    chance = jb.chance(cp.multiply(rows ** (np.arange(n) % 2), excess) <= 0, eps=eps)
    cost = price @ cp.square(x) if curved else price @ x
    return SimpleNamespace(
        problem=jb.Problem(cp.Minimize(objective * cost), [chance]),
        chance=chance,
        x=x,
        eps=eps,
        cost=lambda x: price @ x ** (1 + curved),
        risk=lambda x: one_factor_risk((A @ x - 1) / (std + growth @ x), weights),
    )


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_costs_are_ordered_and_guarantees_hold(seed):
    case, results = random_problem(seed), {}
    for method in (*ORDER, "improved-boole", "moment"):
        results[method] = result = case.problem.solve(method)
        if method == "moment" and result.status == "infeasible":
            continue
        assert result.status == "optimal"
        risk = case.risk(case.x.value)
        assert result.guaranteed == (method != "individual")
        assert risk <= case.eps * (1 + 1e-6) or not result.guaranteed
        assert risk >= 0.97 * case.eps or method != "joint"
    worth = results["joint"].saving_per_eps[case.chance] * case.eps
    costs = [results[method].value for method in ORDER]
    assert (np.diff(costs) >= -TOLERANCE * worth).all()
    assert results["joint"].value <= results["boole"].value * (1 + 1e-7)
    assert results["improved-boole"].value <= results["boole"].value * (1 + 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_joint_finds_the_optimum_under_the_exact_risk(seed):
    case = random_problem(seed)
    case.problem.solve("boole")
    start = case.x.value
    exact = optimize.minimize(
        lambda y: case.cost(y) / case.cost(start),
        start,
        method="SLSQP",
        bounds=[(0, None)] * len(start),
        constraints={"type": "ineq", "fun": lambda y: np.log(case.eps / case.risk(y))},
        options={"ftol": 1e-7},
    )
    assert exact.success
    result = case.problem.solve()
    worth = result.saving_per_eps[case.chance] * case.eps
    assert -1e-3 <= (result.value - case.cost(exact.x)) / worth <= TOLERANCE


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["boole", "allocation", "joint"])
def test_units_change_no_decision(method, seed):
    plain = random_problem(seed)
    plain.problem.solve(method)
    for part in ("rows", "variables", "objective"):
        for factor in (1e-6, 1e6):
            scaled = random_problem(seed, **{part: factor})
            assert scaled.problem.solve(method).status == "optimal"
            assert scaled.x.value == approx(plain.x.value, abs=1e-3 * plain.x.value.max())


def test_many_parallel_rows_on_two_sides():
    """With one source of noise the risk has corners, and the optimum is one search in a line."""
    rng = np.random.default_rng(3)
    A, price = rng.uniform(0, 1, (24, 12)) ** 4, rng.uniform(1, 2, 12)
    sign = np.repeat([1.0, -1.0], 12)

    def cost(share):
        quantiles = stats.norm.isf(0.05 * np.where(sign > 0, share, 1 - share))
        return optimize.linprog(price, -A, -quantiles).fun

    least = optimize.minimize_scalar(cost, bounds=(0.01, 0.99)).fun
    x = cp.Variable(12, nonneg=True)
    problem = jb.Problem(cp.Minimize(price @ x), [jb.chance(sign * jb.Normal() <= A @ x, 0.05)])
    for method in ("joint", "hunter"):
        result = problem.solve(method)
        assert (result.status, result.value) == ("optimal", approx(least, rel=0.004))


def test_rows_that_were_screened_out_are_checked_at_the_solution():
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    sides = np.column_stack([np.cos(angles), np.sin(angles)])
    centre, radius = cp.Variable(2), cp.Variable()
    inside = jb.chance(sides @ (jb.Normal([1.0, 2.0]) - centre) <= radius, eps=0.01)
    problem = jb.Problem(cp.Minimize(radius), [inside])
    assert problem.solve("boole").value == approx(stats.norm.isf(0.01 / 2000), rel=1e-5)
    assert problem.solve().value == approx(np.sqrt(-2 * np.log(0.01)), rel=0.002)
    assert centre.value == approx([1, 2], abs=0.05)


def test_hunter_takes_the_overlap_off_every_one_of_many_rows():
    """For rows around a circle, the tree is the polygon's rim, and the bound all but exact."""
    angles = np.linspace(0, np.pi / 2, 600)
    u = cp.Variable()
    arc = np.column_stack([np.cos(angles), np.sin(angles)]) @ jb.Normal(np.zeros(2))
    jb.Problem(cp.Minimize(u), [jb.chance(arc <= u, eps=0.01)]).solve("hunter")
    assert 0.0098 <= stats.norm.sf(u.value) + np.exp(-(u.value**2) / 2) / 4 <= 0.010001


@pytest.mark.parametrize("eps", [0.4, 1e-6])
def test_hundreds_of_independent_rows_share_the_risk_by_price(eps):
    price, x = np.linspace(1, 5, 200), cp.Variable(200)
    problem = jb.Problem(cp.Minimize(price @ x), [jb.chance(jb.Normal(np.zeros(200)) <= x, eps)])
    # At the optimum, the slope of log Φ at each limit is in proportion to its price.
    grid = np.linspace(9, 0, 9001)
    slopes = stats.norm.logpdf(grid) - stats.norm.logcdf(grid)

    def limits(shift):
        return np.interp(np.log(price) + shift, slopes, grid)

    shift = optimize.brentq(lambda s: stats.norm.logcdf(limits(s)).sum() - np.log1p(-eps), -30, 0)
    assert problem.solve().value == approx(price @ limits(shift), rel=2e-4)


def test_a_rota_too_hard_to_prove_still_comes_close():
    hours = np.arange(24)
    on_duty = ((hours[:, None] - hours) % 24 < 8).astype(float)
    calls = jb.Normal(20 + 10 * np.sin(hours * np.pi / 12), 4 * 0.5 ** abs(hours - hours[:, None]))
    values = {}
    for whole in (False, True):
        starts = cp.Variable(24, integer=whole)
        served = jb.chance(on_duty @ starts >= calls, eps=0.1)
        problem = jb.Problem(cp.Minimize((1 + 0.2 * np.cos(hours)) @ starts), [served, starts >= 0])
        result = problem.solve(jb.methods.Joint(max_iterations=10))
        assert result.guaranteed
        values[whole] = result.value
    assert values[False] <= values[True] <= 1.015 * values[False] < problem.solve("boole").value
