"""Large noise works, or is refused before any long work."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse, stats

import jointbounds as jb
from jointbounds.rows import sizes as limits

N = 40_000


@pytest.fixture(autouse=True)
def little_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


def scattered_groups():
    """Independent entries, some without variance, and 20 groups of three, one of them singular."""
    rng = np.random.default_rng(0)
    roots = [*rng.normal(size=(19, 3, 3)), np.ones((3, 1))]
    alone = sparse.diags_array(np.arange(N - 60) % 3 / 1000)
    order = rng.permutation(N)
    blocks = [sparse.csr_array(root @ root.T) for root in roots]
    return sparse.block_diag([*blocks, alone], format="csr")[order][:, order]


@pytest.mark.parametrize("argument", ["cov", "factor"])
def test_a_total_of_many_entries_has_its_variance(argument):
    matrix, weights, x = scattered_groups(), np.linspace(-1, 2, N), cp.Variable()
    cov = matrix if argument == "cov" else matrix @ matrix.T
    w = jb.Normal(0, **{argument: matrix})
    rows = jb.chance(cp.sum(cp.multiply(weights, w)) <= x, stats.norm.sf(1))
    result = jb.Problem(cp.Minimize(x), [rows]).solve("boole")
    assert result.value == approx(np.sqrt(weights @ (cov @ weights)), rel=1e-5)
    assert result.risk[rows].value == approx(stats.norm.sf(1), rel=1e-4)
    assert jb.expectation(cp.sum_squares(w)).value == approx(cov.trace())


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (sparse.diags_array([0.6, 1, 0.6], offsets=[-1, 0, 1], shape=(N, N)), "factor=F"),
        (np.broadcast_to(1.0, (N, N)), "factor=F"),
        (-sparse.eye_array(N), "Variances cannot be negative"),
        (np.nan * sparse.eye_array(N), "NaN"),
        (sparse.eye_array(N, N + 1), "square"),
        (sparse.eye_array(N) + sparse.coo_array(([0.5], ([7], [9])), (N, N)), "7.*not symmetric"),
    ],
)
def test_a_large_covariance_that_cannot_be_factored(cov, message):
    with pytest.raises(ValueError, match=message):
        jb.Normal(0, cov)


def test_too_many_loadings_are_refused_when_written():
    with pytest.raises(ValueError, match=r"40,000 rows and 40,000 noise entries.*Split"):
        jb.chance(cp.multiply(jb.Normal(0, sparse.eye_array(N)), cp.Variable(N)) <= 1, 0.05)


def test_independent_rows_stay_sparse():
    x = cp.Variable(N)
    rows = jb.chance(jb.Normal(np.zeros(N)) <= x, 0.05)
    result = jb.Problem(cp.Minimize(cp.sum(x)), [rows]).solve("boole")
    assert result.value == approx(N * stats.norm.isf(0.05 / N), rel=1e-6)
    assert result.risk[rows].value == approx(1 - (1 - 0.05 / N) ** N, rel=1e-4)


def test_many_rows_past_a_limit_are_refused():
    w = jb.Normal(np.zeros(N))
    with pytest.raises(ValueError, match="its own small Normal"):
        common_limit(w + cp.sum(w))[0].solve("boole")
    with pytest.raises(ValueError, match=r'40,000 rows.*every pair.*"allocation"'):
        common_limit(w)[0].solve("hunter")


def common_limit(*vectors):
    x = cp.Variable()
    rows = [jb.chance(w <= x, 0.05 / len(vectors)) for w in vectors]
    return jb.Problem(cp.Minimize(x), rows), rows[0]


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 99)


@pytest.mark.usefixtures("low_limit")
@pytest.mark.parametrize("method", ["joint", "improved-boole"])
def test_methods_that_need_the_risk_are_refused_past_its_limits(method):
    with pytest.raises(ValueError, match=r'10 rows and 10 sources.*"boole".*split'):
        common_limit(jb.Normal(np.zeros(10)))[0].solve(method)
    halves = common_limit(jb.Normal(np.zeros(5)), jb.Normal(np.zeros(5)))[0].solve(method)
    assert halves.value == approx(stats.norm.isf(0.005), rel=0.01)


@pytest.mark.usefixtures("low_limit")
def test_the_risk_past_the_limits_is_exact_or_bounded():
    problem, rows = common_limit(jb.Normal(np.zeros(10)))
    risk = problem.solve("boole").risk[rows]
    assert (risk.low, risk.high) == approx((1 - 0.995**10,) * 2, rel=1e-4)
    assert risk.converged

    problem, rows = common_limit(jb.Normal(np.zeros(10), 0.5 + 0.5 * np.eye(10)))
    result = problem.solve("boole")
    risk = result.risk[rows]
    assert (risk.low, risk.high) == approx((0.005, 0.05), rel=1e-4)
    assert not risk.converged
    with pytest.raises(ValueError, match="10 rows and 10 sources"):
        result.system(rows)
