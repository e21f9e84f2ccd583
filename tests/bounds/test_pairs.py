import itertools

import mpmath
import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import ndtr

from jointbounds.bounds.pairs import heaviest_tree, pair_tail


def plackett(h, k, rho):
    """Integrate the density over the correlation, from -1, in a variable that smooths its ends."""
    x_end = np.arctanh(rho)
    a, b = (h + k) ** 2 / 8, (h - k) ** 2 / 8
    grid = np.linspace(min(x_end, 0) - 45, x_end, 20001)
    logs = -a * np.exp(-2 * grid) - b * np.exp(2 * grid) - np.log(np.cosh(grid))
    kept = np.flatnonzero(logs > logs.max() - 45)
    edges = np.linspace(grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, 20000)], 400)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = (edges[1] - edges[0]) / 2
    x = edges[:-1, None] + half * (1 + nodes)
    values = np.exp(-(h * h + k * k) / 4 - a * np.exp(-2 * x) - b * np.exp(2 * x)) / np.cosh(x)
    between = max(ndtr(-max(h, k)) - ndtr(min(h, k)), 0)
    return between + half * (values @ weights).sum() / (2 * np.pi)


def test_relative_accuracy_from_the_centre_to_underflow():
    limits = [-30, -6, -1, -0.01, 0, 0.3, 1, 2.5, 4, 4.001, 9, 20, 36]
    rhos = [-0.999999, -0.99, -0.7, -0.2, 0, 0.3, 0.8, 0.99, 0.9999, 1 - 1e-12]
    cases = [
        (*pair, r) for pair in itertools.combinations_with_replacement(limits, 2) for r in rhos
    ]
    exact = [plackett(*case) for case in cases]
    np.testing.assert_allclose(pair_tail(*np.transpose(cases)), exact, rtol=2e-10, atol=1e-300)


@pytest.mark.parametrize(("h", "k", "rho"), [(9, 9, 0.8), (3, 5, -0.6), (-2, 7, -0.5)])
def test_against_high_precision_quadrature(h, k, rho):
    def conditional(x):
        return mpmath.npdf(x) * mpmath.ncdf((rho * x - h) / mpmath.sqrt(1 - mpmath.mpf(rho) ** 2))

    with mpmath.workdps(40):
        exact = mpmath.quad(conditional, [k, k + 0.2, k + 1, k + 3, k + 10])
    assert pair_tail(h, k, rho) == pytest.approx(float(exact), rel=1e-10, abs=0)


def test_closed_forms():
    t = np.array([-np.inf, -2, 0, 1.5, 8, np.inf])
    h, k = t[:, None], t
    np.testing.assert_allclose(pair_tail(h, k, 0), ndtr(-h) * ndtr(-k), rtol=1e-11)
    np.testing.assert_allclose(pair_tail(h, k, 1), ndtr(-np.maximum(h, k)), rtol=1e-12)
    between = np.maximum(ndtr(-h) - ndtr(k), 0)
    np.testing.assert_allclose(pair_tail(h, k, -1), between, rtol=1e-12, atol=1e-15)
    rho = np.linspace(-0.99, 0.99, 9)
    np.testing.assert_allclose(pair_tail(0, 0, rho), 0.25 + np.arcsin(rho) / (2 * np.pi))


@pytest.mark.parametrize("n", [1, 2, 7, 60])
def test_the_tree_is_as_heavy_as_scipys(n):
    weights = np.random.default_rng(n).integers(0, 5, (n, n)).astype(float)
    weights *= weights.T
    i, j = heaviest_tree(weights)
    assert sorted(j) == list(range(1, n))
    assert weights[i, j].sum() == 100 * (n - 1) - minimum_spanning_tree(100 - weights).sum()
