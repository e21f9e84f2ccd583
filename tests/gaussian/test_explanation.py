import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import norm

from jointbounds.gaussian import ConvergenceWarning, GaussianSystem
from jointbounds.strategies import one_factor_case, planar_case
from tests.gaussian.known import equicorrelated

LOWER, UPPER = np.array([-np.inf, -2.6, -2.2, -np.inf]), np.array([2.0, 2.1, np.inf, 2.3])


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (one_factor_case, [0.99, 0.98, -0.97, 0.995]),
        (one_factor_case, [0.9, 0.2, 0.5, -0.6]),
        (planar_case, [0, 0.3, 1.5, 2.5]),
    ],
)
def test_the_gradient_matches_differences_of_the_exact_risk(make, shape):
    def exact(lower, upper):
        return make(np.array(shape), lower, upper).exact_risk

    steps = 1e-4 * np.eye(4)
    upper = [(exact(LOWER, UPPER + h) - exact(LOWER, UPPER - h)) / 2e-4 for h in steps]
    lower = [(exact(LOWER + h, UPPER) - exact(LOWER - h, UPPER)) / 2e-4 for h in steps]
    case, units = make(np.array(shape), LOWER, UPPER), np.array([1, 100, 0.01, 5])
    A = case.A * units[:, None]
    found = GaussianSystem(A, lower=LOWER * units, upper=UPPER * units, cov=case.cov).explain()
    assert (np.abs(found.upper_gradient - upper / units) <= found.gradient_errors).all()
    assert (np.abs(found.lower_gradient - lower / units) <= found.gradient_errors).all()
    assert (found.gradient_errors * units).max() < 0.012 * np.abs([upper, lower]).sum()


def test_shares_match_plain_counting():
    case = one_factor_case(np.array([0.9, 0.8, -0.7, 0.3]), LOWER, UPPER)
    draws = np.random.default_rng(1).multivariate_normal(case.mean, case.cov, 1_000_000)
    fails = (draws < LOWER) | (draws > UPPER)
    fails = fails[fails.any(axis=1)]
    found = case.system.explain()
    counted = (fails / fails.sum(axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(found.shares, counted, atol=0.008)
    assert found.shares.sum() == pytest.approx(1)


def test_identical_rows_split_evenly_and_carry_names():
    names = ["first", "copy", "other", "free"]
    A = [[1, 0], [1, 0], [0, 1], [1, 1]]
    found = GaussianSystem(A, upper=[5, 5, 5, np.inf], names=names).explain(rtol=0.003)
    np.testing.assert_allclose(found.shares, [0.25, 0.25, 0.5, 0], atol=0.003)
    expected = -norm.pdf(5) * np.array([0.5, 0.5, 1, 0])
    np.testing.assert_allclose(found.upper_gradient, expected, rtol=0.01)
    assert str(found).splitlines()[2].startswith("other")


def test_rows_without_noise_in_an_explanation():
    found = GaussianSystem(np.eye(2), std=[1, 0], upper=[0, -1]).explain()
    np.testing.assert_allclose(found.shares, [0.25, 0.75], atol=0.01)
    assert not found.upper_gradient.any()
    assert not GaussianSystem(np.eye(2)).explain().shares.any()


def test_an_explanation_warns_at_its_cap():
    with pytest.warns(ConvergenceWarning):
        found = GaussianSystem(np.eye(5), upper=1).explain(samples=64)
    assert not found.converged


@pytest.mark.parametrize(("rho", "exact"), [(0.99, 2.494789), (0.9, 2.803292), (0.5, 3.154375)])
def test_the_equicoordinate_quantile(rho, exact):
    margin = GaussianSystem(np.eye(16), upper=0, cov=equicorrelated(16, rho)).margin(0.01)
    assert margin.low <= exact <= margin.high < margin.low + 0.02
    assert margin.risk.value == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize("risk", [1e-200, 0.05, 0.999999])
def test_the_margin_of_independent_rows_is_sidaks(risk):
    system = GaussianSystem(np.eye(3), lower=7, upper=7, mean=7, std=[1e-3, 1, 50])
    margin = system.margin(risk, scale="std")
    exact = norm.isf(-np.expm1(np.log1p(-risk) / 3) / 2)
    assert margin.value == pytest.approx(exact, rel=1e-6)
    assert margin.low <= exact <= margin.high


def test_a_margin_may_be_negative_and_stops_at_a_certain_row():
    margin = GaussianSystem([[2]], upper=10).margin(ndtr(-2), scale=3)
    assert float(margin) == pytest.approx(-2)
    margin = GaussianSystem(np.eye(2), std=[1, 0], upper=[10, 1]).margin(0.01)
    assert margin.low <= -1 <= margin.high < -1 + 1e-6
    assert margin.risk.value < 0.01


@pytest.mark.parametrize(
    ("limits", "options", "message"),
    [
        ({}, {"risk": 0.1}, "limits are infinite"),
        ({"upper": 0}, {"risk": 5}, "write 0.05"),
        ({"upper": 0}, {"risk": 0.1, "scale": [1, 0]}, "scale must be positive"),
        ({"upper": 0}, {"risk": 0.1, "scale": "sigma"}, "scale"),
    ],
)
def test_wrong_margins(limits, options, message):
    with pytest.raises(ValueError, match=message):
        GaussianSystem(np.eye(2), **limits).margin(**options)
