"""What the search says of its answer: duals, statuses, and limits on time and gaps."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import ndtr, ndtri

import jointbounds as jb
from jointbounds.conic import attempts, branching, interior_point, program
from jointbounds.conic.program import ConeProgram, no_point
from jointbounds.methods import hunter
from jointbounds.search import clock
from jointbounds.search.newton import Newton
from tests.modeling.models import common_limit, inventory, one_factor_risk

SEARCHES = ["joint", "hunter", "allocation"]


def capped(cap=1.8, integer=False):
    """Two independent rows, of which one cannot move as far out as it should."""
    x = cp.Variable(2, integer=integer)
    safe, limit = jb.chance(jb.Normal(np.zeros(2), std=1) <= x, 0.05), x[0] <= cap
    problem = jb.Problem(cp.Minimize(cp.sum(x)), [safe, limit])
    return SimpleNamespace(problem=problem, x=x, safe=safe, limit=limit)


@pytest.mark.parametrize("method", SEARCHES)
def test_duals_are_the_slopes_of_the_optimum(method):
    def cost(cap):
        return cap + ndtri(0.95 + ndtr(-cap) if method == "allocation" else 0.95 / ndtr(cap))

    model = capped()
    assert model.problem.solve(method).status == "optimal"
    assert model.limit.dual_value == approx((cost(1.799) - cost(1.801)) / 0.002, rel=0.02)


@pytest.mark.parametrize("method", [*SEARCHES, "improved-boole"])
def test_duals_of_a_balance_match_finite_differences_or_are_absent(method):
    def solved(total):
        x = cp.Variable(3)
        safe = jb.chance(jb.Normal(np.zeros(3), 0.7 + 0.3 * np.eye(3)) <= x, 0.05)
        balance = x[0] - x[1] == total
        problem = jb.Problem(cp.Minimize(cp.sum_squares(x)), [safe, balance])
        return problem.solve(method).value, balance.dual_value

    expected = approx((solved(0.45)[0] - solved(0.55)[0]) / 0.1, rel=0.05)
    assert solved(0.5)[1] == (None if method == "improved-boole" else expected)


def test_hunter_keeps_the_duals_where_its_fallback_wins(monkeypatch):
    """Opposite rows never fail together, so any margin under eps loses to the allocation."""
    monkeypatch.setattr(hunter._HunterBound, "slack", 0.01)
    monkeypatch.setattr(hunter._HunterBound, "resolution", 1e-3)
    x = cp.Variable(2)
    safe, limit = jb.chance(np.array([1, -1]) * jb.Normal() <= x, 0.05), x[0] <= 1.8
    problem = jb.Problem(cp.Minimize(cp.sum(x)), [safe, limit])
    assert problem.solve("allocation").value == approx(problem.solve("hunter").value, rel=1e-8)
    other = ndtri(0.95 + ndtr(-1.8))
    assert limit.dual_value == approx(stats.norm.pdf(1.8) / stats.norm.pdf(other) - 1, rel=0.01)


def test_no_duals_for_integers_the_least_risk_or_an_early_stop():
    model = capped(2, integer=True)
    assert (model.problem.solve().status, model.limit.dual_value) == ("optimal", None)
    model = capped(2)
    result = model.problem.solve(jb.methods.Joint(max_iterations=0))
    assert (result.status, model.limit.dual_value) == ("user_limit", None)
    result = jb.Problem(jb.MinimizeRisk(model.safe), [model.limit, model.x[1] <= 2]).solve()
    assert (result.status, model.limit.dual_value) == ("optimal", None)


def spoil_steps(monkeypatch, spoil):
    """Pass each step's answer through `spoil`, which is also told whether it seeks safety alone."""
    propose = Newton._propose

    def spoiled(self, *arguments, restoring=False):
        return spoil(propose(self, *arguments, restoring=restoring), restoring)

    monkeypatch.setattr(Newton, "_propose", spoiled)


def inaccurate(point, _):
    return point if point.x is None else replace(point, status="optimal_inaccurate")


@pytest.mark.parametrize("method", SEARCHES)
def test_an_inaccurate_step_vouches_for_nothing(method, monkeypatch):
    spoil_steps(monkeypatch, inaccurate)
    model = capped()
    assert model.problem.solve(method).status == "optimal_inaccurate"
    assert model.limit.dual_value is None
    tight = jb.Problem(cp.Minimize(0), [model.safe, model.x <= 1.8])
    assert tight.solve(method).status == "infeasible_inaccurate"


@pytest.mark.parametrize("status", ["infeasible", "solver_error", "user_limit"])
@pytest.mark.parametrize("all_steps", [True, False])
def test_a_failed_step_proves_neither_infeasible_nor_optimal(status, all_steps, monkeypatch):
    spoil_steps(
        monkeypatch, lambda point, safety: point if safety and not all_steps else no_point(status)
    )
    model = capped()
    problem = jb.Problem(cp.Minimize(cp.sum(model.x)), [model.safe, model.limit, model.x <= 4])
    assert problem.solve().status in ("solver_error", "user_limit")
    safest = jb.Problem(jb.MinimizeRisk(model.safe), [model.x @ [1, 9] <= 20])
    assert safest.solve().status == "user_limit"


def solved_at_a_hair(rows, share):
    u = cp.Variable()
    eps = one_factor_risk(np.full(rows, 2.0), np.full(rows, np.sqrt(0.5))) * share
    limit = jb.chance(jb.Normal(np.zeros(rows), 0.5 + 0.5 * np.eye(rows)) <= u, eps)
    return jb.Problem(cp.Minimize(u), [limit, u <= 2]).solve()


def test_quadrature_decides_a_hair_for_few_rows():
    assert solved_at_a_hair(3, 1 + 1e-6).status == "optimal"
    assert "infeasible" in solved_at_a_hair(3, 1 - 1e-6).status


def test_a_problem_that_is_feasible_by_a_hair_is_not_called_infeasible():
    result = solved_at_a_hair(6, 1 + 1e-6)
    assert result.status == "infeasible_inaccurate"
    assert "could not rule one out" in result.message


def test_a_local_search_does_not_claim_that_no_decision_is_safe():
    x = cp.Variable(2)
    safe = jb.chance(cp.multiply(jb.Normal([1.0, 1.0], std=0.1), x) >= 1, 0.05)
    result = jb.Problem(cp.Minimize(cp.sum(x)), [safe, x <= 1.22]).solve()
    assert result.status == "infeasible_inaccurate"
    assert "only local" in result.message


@pytest.fixture
def ticks(monkeypatch):
    """A clock on which each cone solve takes 100 seconds, and nothing else takes any time."""
    now, solve = SimpleNamespace(seconds=0.0), ConeProgram.solve

    def slow(self, *arguments, **options):
        if self.deadline is not None and now.seconds + 100 > self.deadline:
            now.seconds = max(now.seconds, self.deadline)
            return no_point("user_limit")
        point = solve(self, *arguments, **options)
        now.seconds += 100
        return point

    monkeypatch.setattr(ConeProgram, "solve", slow)
    for module in (attempts, branching, clock, hunter, interior_point, program):
        monkeypatch.setattr(module, "monotonic", lambda: now.seconds)
    return now


@pytest.mark.parametrize("method", [jb.methods.Joint, jb.methods.Hunter, jb.methods.Allocation])
@pytest.mark.parametrize(("own", "overall"), [(np.inf, 150), (1e6, 450), (650, 1e6)])
def test_the_earlier_limit_ends_the_search_with_a_safe_decision(method, own, overall, ticks):
    model = inventory(24)
    result = model.problem.solve(method(time_limit=own), time_limit=overall)
    assert (result.status, result.guaranteed) == ("user_limit", True)
    assert ticks.seconds <= min(own, overall)
    risk, error = model.counted_risk(100_000)
    assert risk <= 0.05 + 3 * error


def knapsack():
    rng = np.random.default_rng(1)
    mean = rng.uniform(10, 40, (3, 16))
    std = mean * rng.uniform(0.05, 0.4, (3, 16))
    value, x = mean.mean(0) + rng.uniform(0, 10, 16), cp.Variable(16, boolean=True)
    safe = jb.chance([jb.Normal(mean, std=std) @ x <= mean.sum(1) / 2], 0.05)

    def risk():
        room = mean.sum(1) / 2 - mean @ x.value
        return 1 - ndtr(room / np.linalg.norm(std * x.value, axis=1)).prod()

    return jb.Problem(cp.Maximize(value @ x), [safe]), risk


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("joint", {"time_limit": 1050}),
        (jb.methods.Joint(time_limit=1050), {}),
        ("improved-boole", {"time_limit": 550}),
    ],
)
def test_a_hard_integer_problem_cut_short_has_a_safe_decision(method, options, ticks, monkeypatch):
    solve = ConeProgram.solve

    def endless_with_cones(self, cones=(), **more):
        if len(self.integers) and any(cone.kind == "soc" for cone in cones):
            ticks.seconds = max(ticks.seconds, self.deadline)
        return solve(self, cones, **more)

    monkeypatch.setattr(ConeProgram, "solve", endless_with_cones)
    problem, risk = knapsack()
    result = problem.solve(method, **options)
    assert (result.status, result.guaranteed) == ("user_limit", True)
    assert ticks.seconds <= 1050
    assert risk() <= 0.05
    # The best of all subsets is worth 213.76.
    assert result.value >= 190


def test_the_least_risk_and_improved_boole_say_when_they_were_cut_short(ticks):
    model = inventory(12)
    safest = jb.Problem(jb.MinimizeRisk(model.chance), [model.price @ model.x <= 85])
    for limits in ({"time_limit": 250}, {"method": jb.methods.Joint(time_limit=250)}):
        ticks.seconds = 0.0
        assert safest.solve(**limits).status == "user_limit"
        assert ticks.seconds <= 250
        assert model.price @ model.x.value <= 85 + 1e-6
    result = common_limit(0.9).problem.solve("improved-boole", time_limit=150)
    assert (result.status, result.guaranteed) == ("user_limit", True)


def stocks(origin=0.0, fixed=0.0):
    """Whole stocks against independent demands, with the least cost from trying them all."""
    price, std = np.array([1.0, 1.7, 2.9, 4.3]), np.array([3.0, 2.5, 4.0, 2.0])
    x = cp.Variable(4, integer=True)
    safe = jb.chance(jb.Normal(np.full(4, origin), std=std) <= x, 0.1)
    every = np.array(list(itertools.product(range(2, 14), repeat=4)))
    least = (every @ price)[ndtr(every / std).prod(axis=1) >= 0.9].min()
    problem = jb.Problem(cp.Minimize(price @ x + fixed), [safe])
    return SimpleNamespace(problem=problem, excess=lambda: price @ (x.value - origin) - least)


@pytest.mark.parametrize(("origin", "fixed"), [(0, 0), (1e6, 0), (0, 1e9)])
def test_offsets_in_the_cost_change_no_whole_number(origin, fixed):
    model = stocks(origin, fixed)
    assert model.problem.solve().status == "optimal"
    assert model.excess() == approx(0, abs=1e-6)


@pytest.mark.parametrize("gap", [{"mip_abs_gap": 3.0}, {"mip_rel_gap": 0.003}])
def test_a_users_gap_is_kept_and_leaves_the_bound_proven(gap):
    model = stocks(fixed=930.0)
    result = model.problem.solve(**gap)
    assert result.status == "optimal"
    assert model.excess() - 1e-6 <= result.gap <= 3


def test_a_risky_start_is_not_taken_for_the_least_risk():
    x = cp.Variable(2)
    rows = [x[0] >= jb.Normal(np.zeros(6)), x[1] >= jb.Normal(0, std=10)]
    result = jb.Problem(jb.MinimizeRisk(rows), [cp.sum(x) <= 2]).solve()
    first = np.linspace(0, 6, 601)
    least = np.min(1 - ndtr(first) ** 6 * ndtr((2 - first) / 10))
    assert result.status == "optimal"
    assert result.value == pytest.approx(least, rel=0.01)
