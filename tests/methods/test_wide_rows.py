"""Rows in which each of many variables scales one error, against plain cvxpy and plain draws."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.stats import norm

import jointbounds as jb
from jointbounds.conic import program as programs
from jointbounds.conic import smooth

COUNT, ROWS, EPS = 100, 4, 0.02


def factor_of(kind):
    std = np.random.default_rng(1).uniform(0.05, 0.2, COUNT)
    if kind == "independent":
        return sparse.diags_array(std)
    if kind == "common":
        return sparse.hstack([sparse.csr_array(std[:, None]), sparse.diags_array(std)])
    return std[:, None] * np.linalg.cholesky(0.9 ** abs(np.subtract(*np.ogrid[:COUNT, :COUNT])))


def shares(factor, limit=1.0, unit=1.0):
    """weights @ ((1 + error) * (1 - x / unit)) <= limit, where x gives up shares of yields."""
    weights = np.random.default_rng(0).uniform(0, 1, (ROWS, COUNT)) ** 6
    weights *= 1.3 / weights.sum(axis=1, keepdims=True)
    rows = jb.Rows(
        offset=weights.sum(axis=1) - limit,
        slope=-weights / unit,
        loading=weights,
        loading_slope=sparse.vstack([sparse.diags_array(-row / unit) for row in weights]),
        factor=factor,
        eps=EPS,
    )
    return rows, weights


def cost_of(kind):
    rng = np.random.default_rng(2)
    coupled = rng.normal(size=(3, COUNT))
    quadratic = {"squares": 1.0, "linear": 0.0, "coupled": 1.0}[kind] * np.eye(COUNT)
    return quadratic + (kind == "coupled") * coupled.T @ coupled, rng.uniform(0.5, 1, COUNT)


def by_hand(weights, factor, quadratic, linear, quantile):
    x, factor = cp.Variable(COUNT, bounds=[0, 1]), sparse.csr_array(factor)
    kept = [cp.multiply(row, 1 - x) for row in weights]
    cones = [cp.sum(one) + quantile * cp.norm(factor.T @ one) <= 1 for one in kept]
    cost = cp.quad_form(x, cp.psd_wrap(quadratic)) / 2 + linear @ x
    return cp.Problem(cp.Minimize(cost), cones).solve("CLARABEL")


@pytest.fixture
def without_clarabel(monkeypatch):
    monkeypatch.setattr(programs, "solve_continuous", lambda *_, **__: pytest.fail("fell back"))


@pytest.mark.parametrize(
    ("noise", "cost", "unit"),
    [
        ("common", "squares", 1),
        ("common", "linear", 1e4),
        ("independent", "linear", 1),
        ("independent", "coupled", 1e-4),
        ("full", "linear", 1),
    ],
)
def test_boole_costs_what_the_cones_do(noise, cost, unit, without_clarabel):
    factor, (quadratic, linear) = factor_of(noise), cost_of(cost)
    rows, weights = shares(factor, unit=unit)
    program = jb.ConeProgram(
        linear=linear / unit, quadratic=quadratic / unit**2, lower=0, upper=unit, scale=unit
    )
    found, quantile = jb.solve(program, [rows], method="boole"), norm.isf(EPS / ROWS)
    assert found.status == "optimal"
    assert found.value == pytest.approx(by_hand(weights, factor, quadratic, linear, quantile), 2e-6)
    kept = weights * (1 - found.x / unit)
    assert (kept.sum(axis=1) + quantile * np.linalg.norm(kept @ factor, axis=1)).max() <= 1


@pytest.mark.parametrize(("noise", "cost"), [("common", "linear"), ("full", "squares")])
def test_joint_spends_eps_and_costs_what_it_does_with_exact_cones(noise, cost, monkeypatch):
    factor, (quadratic, linear) = factor_of(noise), cost_of(cost)
    rows, weights = shares(factor)
    program = jb.ConeProgram(linear=linear, quadratic=quadratic, lower=0, upper=1)
    found = jb.solve(program, [rows])
    loading = (weights * (1 - found.x)) @ factor
    rng = np.random.default_rng(3)
    draws = rng.multivariate_normal(weights @ (1 - found.x), loading @ loading.T, 500_000)
    assert found.status == "optimal"
    assert 0.96 * EPS < (draws > 1).any(axis=1).mean() < 1.02 * EPS
    monkeypatch.setattr("jointbounds.rows.wide._MANY_VARIABLES", 10**9)
    assert found.value == pytest.approx(jb.solve(program, [rows]).value, rel=1e-3)


def test_rows_that_cannot_hold_are_infeasible(without_clarabel):
    program = jb.ConeProgram(linear=np.ones(COUNT), lower=0, upper=0.1)
    rows, _ = shares(factor_of("common"))
    assert jb.solve(program, [rows], method="boole").status == "infeasible"


@pytest.mark.parametrize("feasible", [True, False])
def test_a_wrong_end_of_the_steps_is_not_believed(feasible, monkeypatch):
    minimise = smooth.Smooth.minimise

    def wrong(*arguments):
        end = minimise(*arguments)
        return smooth.End(feasible, np.minimum(end.x + 0.01, 1), end.z, end.weights)

    monkeypatch.setattr(smooth.Smooth, "minimise", wrong)
    factor, (quadratic, linear) = factor_of("common"), cost_of("squares")
    rows, weights = shares(factor)
    program = jb.ConeProgram(linear=linear, quadratic=quadratic, lower=0, upper=1)
    truth = by_hand(weights, factor, quadratic, linear, norm.isf(EPS))
    assert jb.solve(program, [rows], method="individual").value == pytest.approx(truth, 2e-6)


def test_a_decision_that_switches_all_noise_off():
    program = jb.ConeProgram(linear=np.ones(COUNT), lower=0, upper=1)
    rows, weights = shares(factor_of("common"), limit=0.0)
    found = jb.solve(program, [rows], method="boole")
    assert (weights @ (1 - found.x)).max() < 1e-6
