import math

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import toeplitz

from jointbounds.gaussian import GaussianSystem
from tests.gaussian import boxes
from tests.gaussian.known import equicorrelated, log_chain_probability, log_probability


@pytest.mark.parametrize("seed", range(16))
def test_few_rows_are_integrated_in_a_plane_within_many_dimensions(seed):
    angles, lower, upper = boxes.polygon_box(seed)
    plane = np.linalg.qr(np.random.default_rng(seed).standard_normal((9, 2)))[0].T
    system = GaussianSystem(np.c_[np.cos(angles), np.sin(angles)] @ plane, lower=lower, upper=upper)
    exact = boxes.polygon_probability(angles, lower, upper)
    for found, truth in ((system.probability, exact), (system.risk, 1 - exact)):
        estimate = found(rtol=1e-7, atol=1e-9)
        assert (estimate.samples, estimate.converged) == (0, True)
        assert estimate.low - 1e-14 <= truth <= estimate.high + 1e-14


def test_a_far_risk_of_few_rows_keeps_its_digits_and_is_not_called_proven():
    shares, free, limit = np.full(4, 0.999), np.full(4, np.inf), np.full(4, 20.0)
    all_fail = [boxes.one_factor_log(shares[:k], limit[:k], free[:k]) for k in range(1, 5)]
    exact = np.exp(all_fail) @ [4, -6, 4, -1]
    found = GaussianSystem(np.eye(4), upper=20, cov=boxes.one_factor_cov(shares)).risk(rtol=1e-8)
    assert found.low <= exact <= found.high <= exact * (1 + 1e-8)
    assert "quadrature" in found.assumes


@pytest.mark.parametrize(("rows", "limit", "rtol"), [(10, 1.0, 1.5e-3), (100, 3.0, 7e-4)])
def test_pilots_find_the_estimator_that_needs_few_points(rows, limit, rtol):
    # Tilting suits the first, and one minus the risk the second.
    exact = log_probability(np.full(rows, 0.5**0.5), np.full(rows, -np.inf), np.full(rows, limit))
    system = GaussianSystem(np.eye(rows), upper=limit, cov=equicorrelated(rows, 0.5))
    found = system.probability(rtol=rtol)
    assert found.low <= math.exp(exact) <= found.high
    assert found.samples <= 10_000


@pytest.mark.filterwarnings("ignore::jointbounds.ConvergenceWarning")
@pytest.mark.parametrize("samples", [1, 100, 1500, 5000, 12_000])
def test_all_estimators_together_keep_to_the_cap(samples):
    system = GaussianSystem(np.eye(30), upper=1, cov=toeplitz(0.8 ** np.arange(30)))
    found = system.probability(rtol=1e-6, samples=samples)
    assert found.samples <= samples
    assert found.low <= math.exp(log_chain_probability(30, 0.8, 1)) <= found.high


@pytest.mark.parametrize(("rho", "lower", "upper"), [(0.9, -np.inf, 0.5), (-0.9, -1.0, 1.5)])
def test_a_long_chain_in_any_order(rho, lower, upper):
    order = np.random.default_rng(0).permutation(403)
    cov = toeplitz(rho ** np.arange(403))[order][:, order]
    found = GaussianSystem(np.eye(403), lower=lower, upper=upper, cov=cov).probability(rtol=0.05)
    exact = log_chain_probability(403, rho, upper, max(lower, -9))
    assert found.low <= math.exp(exact) <= found.high
    assert found.log_value == approx(exact, abs=0.05)
    assert found.samples <= 15_000


@pytest.mark.parametrize("seed", range(12))
def test_a_tight_interval_from_single_precision_holds_the_truth(seed):
    rng = np.random.default_rng(seed)
    shares, centre = rng.uniform(-0.6, 0.9, 7), rng.normal(0, 0.4, 7)
    lower = np.where(rng.random(7) < 0.4, -np.inf, centre - rng.uniform(0.2, 2.5, 7))
    upper = np.where(rng.random(7) < 0.4, np.inf, centre + rng.uniform(0.2, 2.5, 7))
    system = GaussianSystem(np.eye(7), lower=lower, upper=upper, cov=boxes.one_factor_cov(shares))
    found = system.probability(rtol=1e-4, confidence=0.999, rng=seed)
    assert found.converged
    assert found.low <= math.exp(log_probability(shares, lower, upper)) <= found.high


def test_a_tolerance_finer_than_single_precision_is_met():
    shares, free = np.linspace(0.02, 0.1, 8), np.full(8, -np.inf)
    system = GaussianSystem(np.eye(8), upper=0.5, cov=boxes.one_factor_cov(shares))
    found = system.probability(rtol=1e-6)
    assert found.converged
    assert found.low <= math.exp(log_probability(shares, free, np.full(8, 0.5))) <= found.high
