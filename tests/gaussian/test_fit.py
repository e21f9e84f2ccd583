import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

from jointbounds.gaussian.fit import fit_normal

pytestmark = pytest.mark.filterwarnings("ignore:A normal fitted to only")


def decaying(variables, rho=0.7):
    return rho ** np.abs(np.subtract.outer(np.arange(variables), np.arange(variables)))


def equal(variables, rho):
    return rho + (1 - rho) * np.eye(variables)


def draw(rng, cov, count):
    return rng.standard_normal((count, len(cov))) @ np.linalg.cholesky(cov).T


def true_risk(fit, cov, direction, eps):
    """Of the limit that has risk eps under the fit, when the true mean is zero."""
    limit = direction @ fit.mean - special.ndtri(eps) * np.sqrt(direction @ fit.cov @ direction)
    return special.ndtr(-limit / np.sqrt(direction @ cov @ direction))


def test_without_shrinkage_it_is_the_sample_mean_and_covariance():
    samples = 5 + draw(np.random.default_rng(0), decaying(4), 50) * [1e-6, 1, 10, 1e6]
    fit = fit_normal(pd.DataFrame(samples), shrink=False)
    np.testing.assert_allclose(fit.mean, samples.mean(axis=0))
    np.testing.assert_allclose(fit.cov, np.cov(samples.T), rtol=1e-7)
    assert (fit.shrinkage, fit.margin, fit.samples) == (0, 1, 50)


@pytest.mark.parametrize("cov", [decaying(16), equal(16, 0.5), np.eye(16)])
def test_shrinkage_comes_closer_to_the_truth(cov):
    rng = np.random.default_rng(1)
    sets = [draw(rng, cov, 20) for _ in range(100)]
    shrunk, plain = (
        np.mean([np.linalg.norm(fit_normal(s, shrink=shrink).cov - cov) for s in sets])
        for shrink in (True, False)
    )
    assert shrunk < 0.95 * plain


def test_shrinkage_keeps_variances_and_that_of_the_standardised_sum():
    samples = draw(np.random.default_rng(2), decaying(20), 10) * np.arange(1, 21)
    fit, plain = fit_normal(samples), np.cov(samples.T)
    weights = np.diag(plain) ** -0.5
    np.testing.assert_allclose(np.diag(fit.cov), np.diag(plain))
    assert weights @ fit.cov @ weights == pytest.approx(weights @ plain @ weights)
    assert np.linalg.eigvalsh(fit.cov)[0] > 0.01  # from fewer samples than variables


def test_shrinkage_fades_with_many_samples():
    fit = fit_normal(draw(np.random.default_rng(3), decaying(6), 50_000))
    assert fit.shrinkage < 0.001
    np.testing.assert_allclose(fit.cov, decaying(6), atol=0.02)


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_constants_stay_constant_and_copies_stay_copies(confidence):
    x = np.random.default_rng(4).standard_normal(40)
    fit = fit_normal(np.column_stack([x, np.full(40, 0.1), x, x]), confidence=confidence)
    expected = np.outer([1, 0, 1, 1], [1, 0, 1, 1]) * x.var(ddof=1) * fit.margin**2
    np.testing.assert_allclose(fit.cov, expected, rtol=1e-9, atol=0)


def coverage(count, margin, eps):
    """The chance that a limit fitted for eps truly keeps it, by quadrature over the deviation."""

    def covered(level):
        s = np.sqrt(special.chdtri(count - 1, 1 - level) / (count - 1))
        return special.ndtr(-np.sqrt(count) * special.ndtri(eps) * (margin * s - 1))

    return integrate.quad(covered, 0, 1, points=[0.05, 0.5])[0]


@pytest.mark.parametrize("count", [3, 30, 5_000, 300_000])
@pytest.mark.parametrize("eps", [0.1, 1e-6])
def test_the_margin_is_the_tolerance_factor(count, eps):
    margin = fit_normal(np.arange(count), confidence=0.95, eps=eps).margin
    assert coverage(count, margin, eps) == pytest.approx(0.95, abs=1e-5)


@pytest.mark.parametrize("confidence", [0.5, 0.6, 0.9, 0.999])
@pytest.mark.parametrize("count", [2, 30, 3000])
def test_a_margin_for_one_risk_covers_all_lower_ones(confidence, count):
    margin = fit_normal(np.arange(count), confidence=confidence, eps=0.3).margin
    for eps in (0.3, 0.1, 0.01, 1e-8):
        assert coverage(count, margin, eps) >= confidence - 1e-5


@pytest.mark.parametrize("shrink", [False, True])
def test_the_margin_holds_as_often_as_it_says(shrink):
    rng, cov, direction = np.random.default_rng(5), decaying(8), np.array([1, 1, 1, 0, 0, 0, 0, 0])
    fits = (
        fit_normal(draw(rng, cov, 30), shrink=shrink, confidence=0.9, eps=0.05) for _ in range(2000)
    )
    held = np.mean([true_risk(fit, cov, direction, 0.05) <= 0.05 for fit in fits])
    assert 0.88 < held < (0.97 if shrink else 0.92)


def test_an_optimised_direction_is_optimistic_and_the_margin_mends_it():
    rng, cov = np.random.default_rng(6), equal(8, 0.3)
    sets = [draw(rng, cov, 30) for _ in range(400)]

    def risks(**options):
        fits = [fit_normal(samples, **options) for samples in sets]
        least_variance = [np.linalg.solve(fit.cov, np.ones(8)) for fit in fits]
        return np.array(
            [true_risk(f, cov, w, 0.05) for f, w in zip(fits, least_variance, strict=True)]
        )

    assert risks(shrink=False).mean() > 0.09 > risks().mean() > 0.05
    assert np.mean(risks(confidence=0.95) <= 0.05) > 0.9


def test_few_samples_get_a_warning_unless_there_is_a_margin():
    rng = np.random.default_rng(7)
    for shape in [(30, 1), (300, 40)]:
        with pytest.warns(UserWarning, match=f"only {shape[0]} samples is optimistic"):
            fit_normal(rng.standard_normal(shape))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit_normal(rng.standard_normal(30), confidence=0.95)
        fit_normal(rng.standard_normal((300, 4)))


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ([[1.0, 2.0]], {}, "two or more rows"),
        (np.zeros((3, 2, 2)), {}, "two or more rows"),
        ([[1.0], [np.nan], [2.0]], {}, "row 1"),
        (np.ma.masked_greater([1.0, 2.0, 99.0], 50), {}, "row 2"),
        ([["a"], ["b"]], {}, "real numbers"),
        ([1j, 2], {}, "real numbers"),
        ([1, 2], {"confidence": 95}, "confidence"),
        ([1, 2], {"eps": 0.5}, "eps"),
    ],
)
def test_bad_arguments_are_named(samples, options, message):
    with pytest.raises(ValueError, match=message):
        fit_normal(samples, **options)
