import copy
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import jointbounds as jb
from tests.modeling.models import common_limit, inventory, one_factor_risk

z = stats.norm.isf


def sidak(eps, n):
    return z(1 - (1 - eps) ** (1 / n))


def test_each_constraint_keeps_its_own_eps():
    u, v = cp.Variable(2), jb.Normal(np.zeros(5))
    strict, loose, slack = (
        jb.chance(v <= u[0], eps=0.001),
        jb.chance(v[:3] + jb.Normal(np.ones(3), std=2) <= u[1], eps=0.2),
        jb.chance(v <= u[0] + 3, eps=0.1),
    )
    result = jb.Problem(cp.Minimize(cp.sum(u)), [strict, loose, slack]).solve()
    assert u.value == approx([sidak(0.001, 5), 1 + np.sqrt(5) * sidak(0.2, 3)], rel=0.003)
    assert result.risk[strict].high <= 0.001
    assert result.risk[loose].high <= 0.2
    assert result.binding[loose] == ["0[0]", "0[1]", "0[2]"]
    assert result.binding[slack] == []
    assert result.saving_per_eps[slack] == approx(0, abs=1e-4)


def test_binding_rows_carry_their_names():
    u, v = cp.Variable(), jb.Normal([0.0, 3.0])
    rows = jb.chance({"band": cp.abs(v) <= u, "far": v <= u + 9}, eps=0.05)
    problem = jb.Problem(cp.Minimize(u), [rows])
    for method in ("deterministic", "boole", "allocation", "joint", "scenario"):
        assert problem.solve(method).binding[rows] == ["band.0[1]"]


@pytest.mark.parametrize("method", ["individual", "boole", "allocation", "joint", "moment"])
def test_the_saving_is_the_slope_of_the_frontier(method):
    table = inventory(12).problem.frontier([0.04, 0.05, 0.0625], method=method)
    slope = (table.value.iloc[0] - table.value.iloc[2]) / np.log(0.0625 / 0.04) / 0.05
    assert table.saving_per_eps[0.05] == approx(slope, rel=0.05)


def test_compare_leaves_the_decision_alone():
    model = inventory(12)
    model.problem.solve("individual")
    before = model.x.value.copy()
    table = model.problem.compare(["boole", "joint", jb.methods.Boole(n=2)])
    assert list(table.index) == ["boole", "joint", "Boole(n=2)"]
    assert table.saving["joint"] == approx(1 - 93.29 / 103.6529, abs=0.002)
    assert list(table.guaranteed) == [True, True, False]
    np.testing.assert_array_equal(model.x.value, before)


def test_the_same_call_gives_the_same_answer():
    problem = inventory(12).problem
    assert problem.solve().value == problem.solve().value != problem.solve(rng=1).value


def test_problems_and_results_can_be_sent_to_other_processes():
    u = cp.Variable()
    rows = jb.chance(2 * jb.Normal(np.zeros(3)) <= u, eps=0.03, name="level")
    problem = jb.Problem(cp.Minimize(u), [rows])
    result = pickle.loads(pickle.dumps(problem.solve("boole")))
    assert result.risk["level"].value == approx(1 - 0.99**3, rel=1e-4)
    assert result.system("level").row_risks() == approx([0.01] * 3, rel=1e-4)
    assert result.best_possible == approx(2 * z(0.03), rel=1e-5)
    assert pickle.loads(pickle.dumps(problem)).solve("boole").value == approx(result.value)
    with pytest.raises(TypeError, match="use pickle"):
        copy.deepcopy(problem)


def capped(limit):
    u = cp.Variable()
    rows = jb.chance(jb.Normal(np.zeros(16), 0.9 + 0.1 * np.eye(16)) <= u, eps=0.01)
    return jb.Problem(cp.Minimize(u), [rows, u <= limit]), u


def test_joint_solves_what_boole_cannot():
    problem, u = capped(2.9)
    for method in ("boole", "allocation", "hunter"):
        result = problem.solve(method)
        assert (result.status, result.value, u.value) == ("infeasible", np.inf, None)
        assert "approximation is infeasible" in result.message
    assert problem.solve().value == approx(2.803292, rel=0.002)


@pytest.mark.parametrize(("limit", "best_possible"), [(2.0, np.inf), (2.78, z(0.01))])
def test_an_infeasible_problem_is_called_so(limit, best_possible):
    result = capped(limit)[0].solve()
    assert result.status == "infeasible"
    assert "The problem is infeasible" in result.message
    assert result.best_possible == approx(best_possible, rel=1e-5)
    assert result.risk == {}
    assert not result.guaranteed


def test_an_unbounded_problem_is_called_so():
    u = cp.Variable()
    result = jb.Problem(cp.Maximize(u), [jb.chance(jb.Normal([0, 1]) <= u, eps=0.1)]).solve()
    assert (result.status, result.value) == ("unbounded", np.inf)


@pytest.mark.parametrize("options", [{"max_iterations": 1}, {"time_limit": 0.0}])
def test_an_early_stop_returns_a_safe_point_and_says_so(options):
    model = inventory(48)
    result = model.problem.solve(jb.methods.Joint(**options))
    assert result.status == "user_limit"
    assert "best safe decision" in result.message
    assert 347 < result.value < 403
    risk, error = model.counted_risk(200_000)
    assert risk <= 0.05 + 3 * error


def test_joint_is_not_worse_than_boole_where_boole_is_tight():
    problem = common_limit(0.01, eps=1e-5).problem
    assert problem.solve().value <= problem.solve("boole").value + 1e-8


def test_parameters_can_change_between_solves():
    price, mean, spread, gain = (cp.Parameter(nonneg=True) for _ in range(4))
    u = cp.Variable()
    rows = jb.chance(
        jb.Normal(mean * np.ones(3), std=0) + spread * jb.Normal([0] * 3) <= gain * u, 0.1
    )
    problem = jb.Problem(cp.Minimize(price * u), [rows])
    for price.value, mean.value, spread.value, gain.value in [
        (1, 0, 1, 1),
        (2, 5, 3, 4),
        (1, 5, 0, 1),
    ]:
        expected = price.value * (mean.value + spread.value * z(0.1 / 3)) / gain.value
        assert problem.solve("boole").value == approx(expected, rel=1e-5)


def test_a_parameter_can_scale_noisy_coefficients():
    x, scale = cp.Variable(nonneg=True), cp.Parameter()
    problem = jb.Problem(cp.Maximize(x), [jb.chance(jb.Normal(1, 1) * (scale * x + 1) <= 9, 0.1)])
    for scale.value in (1.0, 4.0):
        assert problem.solve().value == approx((9 / (1 + z(0.1)) - 1) / scale.value, rel=1e-5)


def with_every_cone(x):
    matrix = cp.Variable((3, 3), PSD=True)
    objective = cp.log_sum_exp(x) + cp.lambda_max(matrix) + cp.sum_squares(x - 1) / 9
    root = cp.Variable(3)
    constraints = [cp.diag(matrix) >= x, matrix[0, 2] == 1, matrix[1, 0] == 0.2]
    constraints.append(cp.PowCone3D(x, np.ones(3), root, np.array([0.3, 0.4, 0.6])))
    return cp.Minimize(objective + cp.norm(x, 3) - cp.sum(root)), constraints


@pytest.mark.parametrize("solver", [None, "SCS"])
def test_any_convex_model_agrees_with_cvxpy(solver):
    x, mean = cp.Variable(3), np.array([1.0, 0.0, -1.0])
    objective, constraints = with_every_cone(x)
    expected = cp.Problem(objective, [*constraints, x >= mean + z(0.01)]).solve(cp.CLARABEL)
    problem = jb.Problem(objective, [*constraints, jb.chance(x >= jb.Normal(mean), eps=0.03)])
    options = {"solver": solver, "eps": 1e-8} if solver else {}
    assert problem.solve("boole", **options).value == approx(expected, rel=1e-5)
    result = problem.solve(**options)
    assert result.status == "optimal"
    assert result.value < expected
    assert 1 - stats.norm.cdf(x.value - mean).prod() == approx(0.03, rel=0.012)


def test_a_linear_solver_is_helped_with_the_cones():
    assert inventory(12).problem.solve(solver="HIGHS").value == approx(93.29, rel=0.002)


def test_solver_options_reach_the_solver():
    result = inventory(12).problem.solve("boole", max_iter=1)
    assert (result.status, result.guaranteed) == ("user_limit", False)


def test_a_method_of_ones_own():
    class Sidak:
        def solve(self, model):
            quantiles = [sidak(rows.eps, rows.count) for rows in model.constraints]
            return jb.methods.Solution(model, model.solve_rows(quantiles), guaranteed=True)

    model = common_limit(0.5)
    result = model.problem.solve(Sidak())
    assert result.value == approx(sidak(0.01, 16), rel=1e-6)
    assert result.risk[model.chance].value == approx(model.true_risk(), rel=0.02)


def test_noise_that_the_decision_switches_off_is_no_risk():
    x = cp.Variable(2, nonneg=True)
    weights = jb.Normal([1.0, 1.0], std=0.3)
    rows = jb.chance(cp.multiply(weights, x) <= np.array([0.0, 1.0]), eps=0.1)
    result = jb.Problem(cp.Maximize(cp.sum(x)), [rows]).solve()
    assert result.status == "optimal"
    assert x.value == approx([0, 1 / (1 + 0.3 * z(0.1))], abs=1e-3)
    assert result.risk[rows].value == approx(0.1, rel=0.01)


WEIGHTS, STD = np.sqrt([0.8, 0.5, 0.3]), np.array([1.0, 2.0, 0.5])


def shared_budget(integer=False):
    x = cp.Variable(3, integer=integer)
    correlation = np.outer(WEIGHTS, WEIGHTS) + np.diag(1 - WEIGHTS**2)
    return x, jb.Normal(np.zeros(3), correlation * np.outer(STD, STD)) <= x


@pytest.mark.parametrize("budget", [-1.0, 3.0, 8.0, 25.0])
def test_the_safest_decision(budget):
    x, rows = shared_budget()
    objective = jb.MinimizeRisk(rows)
    result = jb.Problem(objective, [cp.sum(x) <= budget]).solve()

    def log_risk(two):
        return np.log(one_factor_risk(np.append(two, budget - two.sum()) / STD, WEIGHTS))

    least = np.exp(optimize.minimize(log_risk, budget * STD[:2] / 3.5, method="Nelder-Mead").fun)
    assert result.status == "optimal"
    assert one_factor_risk(x.value / STD, WEIGHTS) == approx(least, rel=0.01)
    assert result.value == result.risk[objective.chance].value == approx(least, rel=0.02)
    assert result.best_possible == approx(stats.norm.sf(budget / 3.5), rel=1e-4)


def test_the_safest_whole_numbers():
    x, rows = shared_budget(integer=True)
    jb.Problem(jb.MinimizeRisk(rows), [cp.sum(x) <= 9]).solve()
    choices = [(a, b, 9 - a - b) for a, b in itertools.product(range(1, 7), repeat=2)]
    assert tuple(x.value) == min(choices, key=lambda c: one_factor_risk(c / STD, WEIGHTS))


def test_the_safest_decision_keeps_another_chance_constraint():
    x = cp.Variable(2)
    other = jb.chance(cp.sum(x) + jb.Normal(np.zeros(4)) <= 6, eps=0.1)
    result = jb.Problem(jb.MinimizeRisk(jb.Normal(np.zeros(2)) <= x), [other]).solve()
    assert x.value.sum() == approx(6 - sidak(0.1, 4), abs=0.01)
    assert result.value == approx(1 - stats.norm.cdf((6 - sidak(0.1, 4)) / 2) ** 2, rel=0.02)
    assert result.risk[other].high <= 0.1


def test_the_safest_portfolio_has_the_best_ratio():
    mean, std, x = np.array([0.05, 0.1, 0.2]), np.array([0.1, 0.15, 0.4]), cp.Variable(3)
    objective = jb.MinimizeRisk(jb.Normal(mean, std=std) @ x >= 0)
    result = jb.Problem(objective, [cp.sum(x) == 1, x >= 0]).solve()
    assert result.value == approx(stats.norm.sf(np.linalg.norm(mean / std)), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["boole", "joint"])
def test_knapsacks_with_random_weights_against_enumeration(method, seed):
    rng = np.random.default_rng(seed)
    mean, std, worth = (
        rng.uniform(1, 3, (2, 9)),
        rng.uniform(0.2, 0.8, (2, 9)),
        rng.uniform(1, 3, 9),
    )
    x = cp.Variable(9, boolean=True)
    fits = jb.chance(jb.Normal(mean, std=std) @ x <= 11, eps=0.05)
    result = jb.Problem(cp.Maximize(worth @ x), [fits]).solve(method)

    picks = np.array(list(itertools.product([0, 1], repeat=9)))[1:]
    risks = stats.norm.sf((11 - picks @ mean.T) / np.sqrt(picks @ std.T**2))
    safe = risks.max(1) <= 0.025 if method == "boole" else (1 - risks).prod(1) >= 0.95
    assert result.status == "optimal"
    assert result.value == approx((picks @ worth)[safe].max())


def test_whole_and_continuous_variables_with_a_curved_cost():
    whole, rest = cp.Variable(2, integer=True), cp.Variable()
    x = cp.hstack([whole, rest])
    correlation = np.outer(WEIGHTS, WEIGHTS) + np.diag(1 - WEIGHTS**2)
    rows = jb.chance(
        jb.Normal(np.zeros(3), factor=STD[:, None] * np.linalg.cholesky(correlation)) <= x, 0.05
    )
    result = jb.Problem(cp.Minimize(cp.sum_squares(x) + 9 * rest), [rows]).solve()

    def cost(a, b):
        def excess(c):
            return one_factor_risk(np.array([a, b, c]) / STD, WEIGHTS) - 0.05

        c = optimize.brentq(excess, 0, 9) if excess(9) < 0 else np.inf
        return a * a + b * b + c * c + 9 * c

    assert result.status == "optimal"
    assert result.value == approx(min(cost(a, b) for a in (2, 3, 4) for b in (4, 5, 6)), rel=0.002)


def test_a_loose_gap_does_not_spoil_the_proven_limit():
    weights, x = np.random.default_rng(0).uniform(1, 9, (5, 40)), cp.Variable(40, boolean=True)
    fits = jb.chance(weights @ x <= jb.Normal(np.full(5, 60.0)), eps=0.05)
    problem = jb.Problem(cp.Maximize(weights.sum(axis=0) @ x), [fits])
    reached = problem.solve("individual", mip_rel_gap=0.01).value
    assert reached <= problem.solve("individual", mip_rel_gap=0.2).best_possible < 300


def test_dispatch_whose_variables_only_the_rows_bound():
    hours, capacity = np.arange(12), np.linspace(80, 250, 6)
    output, share = cp.Variable((12, 6)), cp.Variable((12, 6), nonneg=True)
    online = cp.Variable((12, 6), bounds=[0, 1]) @ np.diag(capacity)
    cov = 400 * 0.8 ** abs(hours - hours[:, None])
    actual = output + cp.diag(jb.Normal(np.zeros(12), cov)) @ share
    within = jb.chance([actual <= online, actual >= 0.2 * online], eps=0.05)
    cost = cp.sum(output @ np.linspace(40, 15, 6) + online @ (200 / capacity))
    balance = [cp.sum(output, axis=1) == 500 + 150 * np.sin(hours / 4), cp.sum(share, axis=1) == 1]
    result = jb.Problem(cp.Minimize(cost), [within, *balance]).solve()
    assert result.status == "optimal"
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(12), cov, 50_000)
    drawn = output.value + errors[:, :, None] * share.value
    failed = (drawn > online.value + 1e-4) | (drawn < 0.2 * online.value - 1e-4)
    assert failed.any(axis=(1, 2)).mean() == approx(0.05, abs=0.004)


def test_least_risk_with_one_source_of_noise_in_each_row():
    x = cp.Variable(2)
    rows = cp.multiply(jb.Normal(np.ones(2), std=0.5), x) <= 1
    result = jb.Problem(jb.MinimizeRisk(rows), [cp.sum(x) == -1]).solve()
    assert x.value == approx(-0.5, abs=0.01)
    assert result.best_possible == approx(stats.norm.sf(6), rel=0.01)
