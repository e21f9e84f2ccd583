import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jointbounds as jb

RNG = np.random.default_rng(0)


def heavy_tailed(count, shape=(3,)):
    return RNG.standard_t(4, (count, *shape))


def blend(draws, eps=0.1):
    """Noise on the coefficients and on the limits, from one set of draws."""
    x, noise = cp.Variable(3, nonneg=True), jb.Samples(draws)
    rows = jb.chance((1 + 0.1 * noise[:, :3]) @ x + 0.2 * noise[:, 3] <= 5, eps=eps)
    objective = cp.Maximize(np.array([1.0, 1.05, 1.1]) @ x)
    values = [(1 + 0.1 * draws[:, i, :3]) @ x + 0.2 * draws[:, i, 3] - 5 for i in range(2)]
    return jb.Problem(objective, [rows]), objective, values


def test_scenario_equals_the_program_with_every_draw_written_out():
    problem, objective, values = blend(heavy_tailed(500, (2, 4)))
    expected = cp.Problem(objective, [value <= 0 for value in values]).solve(cp.CLARABEL)
    result = problem.solve("scenario")
    assert result.value == approx(expected, rel=1e-6)
    assert result.guaranteed
    # At the bound, the chance of fewer than 3 violating draws in 500 is the 1% allowed.
    assert stats.binom.cdf(2, 500, result.details["risk_bound"][0]) == approx(0.01)


def test_cvar_equals_the_program_with_every_draw_written_out():
    draws = heavy_tailed(400, (2, 4))
    # Equal spreads give both rows the same weight, as in the plain formula.
    draws[:, 1] = draws[RNG.permutation(400), 0]
    problem, objective, values = blend(draws)
    expected = cp.Problem(objective, [cp.sum_largest(cp.maximum(*values), 40) <= 0])
    assert problem.solve("cvar").value == approx(expected.solve(cp.CLARABEL), rel=1e-6)


def common_limit(noise, eps):
    u = cp.Variable()
    rows = jb.chance(noise <= u, eps=eps)
    return jb.Problem(cp.Minimize(u), [rows]), rows


def test_cvar_of_gaussian_noise_has_its_closed_form():
    problem, _ = common_limit(jb.Normal(), 0.05)
    exact = stats.norm.pdf(stats.norm.isf(0.05)) / 0.05
    assert problem.solve(jb.methods.CVaR(samples=40_000)).value == approx(exact, rel=0.02)


def test_scenario_keeps_its_promise_for_gaussian_noise():
    problem, _ = common_limit(jb.Normal(np.zeros(3)), 0.1)
    results = [problem.solve("scenario", rng=seed) for seed in range(20)]
    assert all(result.guaranteed for result in results)
    assert max(1 - stats.norm.cdf(result.value) ** 3 for result in results) <= 0.1


@pytest.mark.parametrize("method", ["scenario", "cvar"])
def test_too_few_samples_are_pointed_out(method):
    result = common_limit(jb.Samples(heavy_tailed(30)), 0.01)[0].solve(method)
    assert not result.guaranteed
    assert "samples" in result.message


def test_only_held_out_draws_give_the_risk_an_upper_limit():
    draws = heavy_tailed(300)
    problem, rows = common_limit(jb.Samples(draws), 0.1)
    risk = problem.solve("cvar").risk[rows]
    assert (risk.high, risk.converged) == (1.0, False)

    problem, rows = common_limit(jb.Samples(draws, held_out=heavy_tailed(20_000)), 0.1)
    result = problem.solve("cvar")
    risk = result.risk[rows]
    assert risk.low <= 1 - stats.t.cdf(result.value, 4) ** 3 <= risk.high < risk.value + 0.01
    assert result.best_possible == -np.inf


def test_moment_is_exact_for_the_worst_distribution():
    # A share eps of the mass at one point and the rest at another meets Cantelli's bound.
    draws = np.repeat([0.0, 1.0], [9000, 1000])
    assert common_limit(jb.Samples(draws), 0.1)[0].solve("moment").value == approx(1, rel=1e-4)


def test_moment_uses_the_dimension_where_rows_are_many():
    problem, _ = common_limit(np.tile(np.eye(2), (10, 1)) @ jb.Normal(np.zeros(2)), 0.02)
    assert problem.solve("moment").value == approx(10, rel=1e-5)


def test_samples_are_paired_draw_by_draw_and_mix_with_a_normal():
    draws = heavy_tailed(2000, ())
    noise = jb.Samples(draws) + jb.Samples(-draws) + jb.Normal(3, std=1e-4)
    assert common_limit(noise, 0.1)[0].solve("scenario").value == approx(3, abs=1e-3)


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(ValueError, match="past the limit"):
        common_limit(jb.Normal(np.zeros(3)), 1e-9)[0].solve("scenario")
