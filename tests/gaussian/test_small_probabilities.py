import math
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import log_ndtr, ndtr
from scipy.stats import norm

from jointbounds.gaussian import ConvergenceWarning, GaussianSystem
from tests.gaussian.known import equicorrelated, log_probability


def alike(n, rho, **limits):
    return GaussianSystem(np.eye(n), cov=equicorrelated(n, rho), **limits)


def test_independent_rows_beyond_underflow():
    found = GaussianSystem(np.eye(300), upper=-1.5).probability()
    assert found.log_value == pytest.approx(-811.783, abs=5e-4)
    assert (found.value, found.samples) == (0, 0)


@pytest.mark.parametrize("n", [1, 2, 5, 30])
def test_orthants_with_correlation_one_half(n):
    system = alike(n, 0.5, upper=0)
    for found in (system.probability(), system.intersection()):
        assert found.converged
        assert found.low <= 1 / (n + 1) <= found.high


def test_botevs_box():
    cov = np.linalg.inv(equicorrelated(50, 0.5))
    found = GaussianSystem(np.eye(50), lower=0.5, upper=1, cov=cov).probability(rtol=0.002)
    assert found.value == pytest.approx(2.137e-153, rel=0.003, abs=0)


@pytest.mark.parametrize(("rho", "exact"), [(0.99, 3.1773e-4), (0.9, 4.2070e-5), (0.5, 4.6930e-9)])
def test_all_fail_at_booles_limit(rho, exact):
    found = alike(16, rho, upper=3.227218).intersection()
    assert found.converged
    assert found.low <= exact <= found.high


@pytest.mark.parametrize(("rho", "limit"), [(0.3, 20), (0.9995, 8), (0.999999, 3), (0.9, 30)])
def test_far_tails_and_correlations_next_to_one(rho, limit):
    exact = log_probability(np.full(8, rho**0.5), np.full(8, limit), np.full(8, np.inf))
    found = alike(8, rho, upper=limit).intersection()
    assert found.converged
    assert found.log_value == pytest.approx(exact, abs=0.012)


def test_thin_slabs():
    found = alike(3, 0.5, lower=1, upper=1 + 2.0**-40).probability()
    density = math.exp(-0.75) / math.sqrt((2 * math.pi) ** 3 * 0.5)
    assert found.value == pytest.approx(density * 2.0**-120, rel=0.01, abs=0)


def test_a_wedge_whose_tip_lies_beyond_its_tightest_row():
    # |y| <= (x - 20) / 10 makes x >= 3 redundant, though no other row is as unlikely to hold.
    found = GaussianSystem([[1, 0], [0.1, 1], [0.1, -1]], lower=[3, 2, 2]).probability()
    exact, _ = quad(lambda x: norm.pdf(x) * (2 * ndtr((x - 20) / 10) - 1), 20, 23, epsabs=0)
    assert found.converged
    assert found.value == pytest.approx(exact, rel=0.012, abs=0)


@pytest.mark.parametrize("sides", [3, 7, 36])
@pytest.mark.parametrize("centre", [0, 9])
def test_a_tiny_polygon(sides, centre):
    angles = np.arange(sides) * 2 * np.pi / sides
    A = np.column_stack([np.cos(angles), np.sin(angles)])
    found = GaussianSystem(A, upper=1e-4, mean=[centre, 0]).probability()
    area = sides * math.tan(math.pi / sides) * 1e-8
    assert found.converged
    assert found.value == pytest.approx(area * norm.pdf(centre) * norm.pdf(0), rel=0.012, abs=0)


@pytest.mark.parametrize("limit", [0, 1])
def test_rows_that_cannot_all_fail(limit):
    found = GaussianSystem([[1, 0], [0, 1], [-1, -1]], upper=limit).intersection()
    assert (found.value, found.high, found.converged) == (0, 0, True)


def test_ordered_variables():
    # Every pair is compared, so most rows depend on the others.
    n = 7
    i, j = np.triu_indices(n, 1)
    found = GaussianSystem(np.eye(n)[i] - np.eye(n)[j], upper=0).probability()
    assert found.value == pytest.approx(1 / math.factorial(n), rel=0.012)


def test_atol_skips_what_does_not_matter():
    found = alike(4, 0.9, upper=[2, 2, 2, 9]).intersection(atol=1e-10)
    assert (found.samples, found.converged, found.low) == (0, True, 0)
    assert found.high == pytest.approx(ndtr(-9), rel=1e-9, abs=0)


def test_plain_draws_are_honest_when_none_hits():
    tracemalloc.start()
    found = alike(16, 0.5, upper=3.227218).intersection(method="monte-carlo", samples=1_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.value, found.low, found.converged) == (0, 0, False)
    assert found.high == pytest.approx(1 - 0.005 ** (1 / 1_000_000))
    assert peak < 20e6


def test_two_sided_rows_fail_together_on_either_side():
    with pytest.warns(ConvergenceWarning):
        found = alike(2, 0.6, lower=-1.5, upper=1.5).intersection()
    outside, _ = quad(
        lambda x: norm.pdf(x) * (ndtr((0.6 * x - 1.5) / 0.8) + ndtr((-1.5 - 0.6 * x) / 0.8)), 1.5, 9
    )
    assert found.low <= 2 * outside <= found.high


def test_rows_without_noise():
    def system(limit):
        return GaussianSystem(np.eye(2), std=[1, 0], upper=[40, limit])

    assert system(0).intersection().log_value == -math.inf
    assert system(-1).intersection().log_value == pytest.approx(log_ndtr(-40))
    assert system(-1).probability().high == 0
