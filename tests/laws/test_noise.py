"""Risks, draws and expected values under StudentT, Mixture and Copula, and their arguments."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jointbounds as jb
from tests.laws.truth import DRAWN, drawn_outcome, varied_outcome


def test_intervals_cover_exact_risks():
    outcomes = [varied_outcome(seed, sizes=[3])[1:] for seed in range(4)]
    assert all(found.converged for found, _ in outcomes)
    assert all(f.low * (1 - 1e-9) <= exact <= f.high * (1 + 1e-9) for f, exact in outcomes)


@pytest.mark.parametrize(
    ("noise", "law", "limit", "rtol"),
    [
        (jb.StudentT(0, 1, df=3), stats.t(3), 50, 1e-6),
        (jb.Copula(stats.lognorm(0.5)), stats.lognorm(0.5), 3, 0.05),
    ],
)
def test_a_law_plus_normal_noise_is_their_convolution(noise, law, limit, rtol):
    exact = integrate.quad(lambda z: stats.norm.pdf(z) * law.sf(limit - z), -9, 9, epsabs=0)[0]
    found = jb.risk(noise + jb.Normal() <= limit, rtol=rtol)
    assert found.low <= exact <= found.high <= (1 + 2.5 * rtol) * found.low


def test_a_nonlinear_function_has_the_risk_of_its_law():
    noise = jb.StudentT(np.zeros(3), 1, df=5)
    found = jb.risk(cp.sum_squares(noise) <= 3 * stats.f(3, 5).isf(0.05), rtol=0.05)
    assert found.low < 0.05 < found.high


def test_a_dear_function_of_a_mixture_is_counted_in_every_regime():
    box = jb.blackbox(np.abs, jb.Mixture([0.9, 0.1], [1, -20], [1, 1]), calls=2000)
    found = jb.risk(box <= 5)
    assert found.low < 0.1 < found.high
    assert not found.assumes


def test_simulated_draws_have_their_laws():
    heavy, either = jb.StudentT(1, 4, df=3), jb.Mixture([0.2, 0.8], [5, 0], [4, 1])
    skewed, x = jb.Copula([stats.gamma(2), stats.beta(2, 5)], 0.7), cp.Variable()
    result = jb.Problem(cp.Minimize(x), [jb.chance(heavy <= x, 0.1)]).solve()
    draws = result.simulate(cp.hstack([heavy, either, skewed]), draws=20_000).T
    laws = [
        stats.t(3, 1, 2).cdf,
        lambda v: 0.2 * stats.norm.cdf(v, 5, 2) + 0.8 * stats.norm.cdf(v),
        stats.gamma(2).cdf,
        stats.beta(2, 5).cdf,
    ]
    for own, cdf in zip(draws, laws, strict=True):
        assert stats.kstest(own, cdf, method="asymp").pvalue > 1e-3
    ranks = stats.spearmanr(draws[2], draws[3]).statistic
    assert ranks == pytest.approx(6 / np.pi * np.arcsin(0.35), abs=0.015)


def test_a_law_beside_samples_is_drawn_from_itself():
    found = jb.risk(jb.Samples(np.zeros(5000)) + jb.StudentT(0, 1, df=1) <= 3)
    assert found.low < stats.cauchy.sf(3) < found.high


def test_expected_values_use_the_true_means_and_covariances():
    pair = jb.Copula([stats.lognorm(0.5), stats.lognorm(1)], 0.6)
    expected = [
        (2 * pair[0] + 1, 2 * np.exp(0.125) + 1),
        (cp.square(cp.sum(pair)), np.exp(0.5) + np.exp(2) + 2 * np.exp(0.625 + 0.3)),
        (cp.square(jb.StudentT(1, 4, df=6)), 1 + 4 * 6 / 4),
        (cp.square(jb.Mixture([0.2, 0.8], [5, 0], [4, 1])), 0.2 * 29 + 0.8),
    ]
    for expression, value in expected:
        assert jb.expectation(expression).value == pytest.approx(value, rel=1e-6)


def test_expected_values_that_do_not_exist_are_refused():
    with pytest.raises(ValueError, match="have a mean"):
        jb.expectation(jb.Copula(stats.cauchy()) + 1)
    with pytest.raises(ValueError, match="have a variance"):
        jb.expectation(cp.square(jb.StudentT(0, 1, df=2)))
    with pytest.raises(ValueError, match="expected value"):
        jb.expectation(cp.pos(jb.StudentT(0, 1, df=5)))


LABELLED = pd.DataFrame(np.eye(2), index=["b", "a"], columns=["b", "a"])


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (jb.StudentT, (0, 1, 0), "df"),
        (jb.StudentT, ([0, 0, 0], np.eye(2), 4), "scale must be a 3×3"),
        (jb.StudentT, (0, [[1, 2], [2, 1]], 4), "scale is not positive"),
        (jb.StudentT, (pd.Series([0, 0], ["a", "b"]), LABELLED, 4), "label"),
        (jb.Mixture, ([90, 10], [0, 1], [1, 1]), "add up to 1"),
        (jb.Mixture, ([0.5, 0.5], [0, 1], 1), "covs must be a list of 2"),
        (jb.Mixture, ([0.5, 0.5], [[0, 0], [0, 0, 0]], [1, 1]), "one shape"),
        (jb.Mixture, ([0.5, 0.5], [0, np.nan], [1, 1]), r"means\[1\] holds NaN"),
        (jb.Mixture, ([0.5, 0.5], [0, 1], [1, -1]), r"covs\[1\]"),
        (jb.Copula, ([stats.norm(), stats.poisson(3)],), r"marginals\[1\] is discrete"),
        (jb.Copula, ([stats.gamma],), "such as stats.gamma"),
        (jb.Copula, ([stats.norm([0, 1])],), "one number for each"),
        (jb.Copula, ([stats.gamma(-1)],), "parameters are allowed"),
        (jb.Copula, ([stats.norm()] * 2, 4 * np.eye(2)), "1 on its diagonal"),
        (jb.Copula, ([stats.norm()] * 3, -0.9), "correlation is not positive"),
    ],
)
def test_bad_arguments_are_named(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(*arguments)


def test_intervals_cover_exact_risks_that_have_no_formula_here():
    outcomes = [drawn_outcome(seed, risks=[0.05], rtol=0.1)[1:] for seed in range(len(DRAWN))]
    assert all(found.samples and found.low <= exact <= found.high for found, exact in outcomes)


def test_what_rests_on_quadrature_is_not_called_proven():
    one, pair = jb.StudentT(0, 1, df=4), jb.GaussianSystem(np.eye(2), upper=3, df=4)
    assert str(jb.risk(one <= 3)).endswith("(proven)")
    for found in (
        pair.risk(),
        pair.probability(),
        pair.margin(0.05).risk,
        jb.risk(one + jb.Normal() <= 3),
        jb.risk(jb.StudentT([0, 0], 1, df=4) <= 3),
    ):
        assert "(0 samples). It rests on quadrature" in str(found)


def test_a_mean_that_scipy_makes_up_is_refused():
    with pytest.raises(ValueError, match="too heavy"):
        jb.expectation(jb.Copula(stats.invweibull(0.8)))


def test_regimes_with_names_must_be_in_one_order():
    weights = pd.Series({"calm": 0.9, "storm": 0.1})
    for means in (pd.Series({"storm": 10, "calm": 0}), {"storm": 10, "calm": 0}):
        with pytest.raises(ValueError, match="weights and means label their regimes differently"):
            jb.Mixture(weights, means, [1, 1])
    numbered = jb.Mixture([0.9, 0.1], {1: 0, 2: 10}, [1, 1])
    assert jb.expectation(numbered).value == pytest.approx(1)


def test_no_draw_lands_in_a_gap_of_a_marginal():
    noise = jb.Copula(stats.rv_histogram(([5, 0, 1], [0, 1, 3, 4]), density=False))
    x = cp.Variable()
    result = jb.Problem(cp.Minimize(x), [jb.chance(noise <= x, 0.1)]).solve("boole")
    draws = result.simulate(noise, draws=50_000)
    assert np.abs(draws - 2).min() >= 1 - 1e-9
    assert (draws > 2).mean() == pytest.approx(1 / 6, abs=0.005)
