"""Thousands of rows whose noise has structure, against closed forms and quadrature."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, sparse, stats
from scipy.special import log_ndtr, ndtr

import jointbounds as jb
from jointbounds.conic.magnitudes import typical_magnitudes
from jointbounds.gaussian import thin

N, EPS = 2400, 0.05
RNG = np.random.default_rng(0)
PRICE, STD = RNG.uniform(1, 20, N), RNG.uniform(0.5, 2, N)
F = np.linspace(-9, 9, 361)
WEIGHTS = stats.norm.pdf(F) * (F[1] - F[0])


def solved(noise, method="joint", price=PRICE):
    x = cp.Variable(N)
    safe = jb.chance([x >= noise], EPS)
    result = jb.Problem(cp.Minimize(price @ x), [safe]).solve(method)
    assert (result.status, result.guaranteed) == ("optimal", True)
    return result, result.risk[safe], x.value


def least_cost(share, slope, budget):
    """Each row's share of the budget falls at a rate in proportion to its price."""
    grid = np.linspace(1, 9, 8001)

    def distances(log_rate):
        return np.interp(-np.log(PRICE * STD) - log_rate, -np.log(slope(grid)), grid)

    log_rate = optimize.brentq(lambda r: share(distances(r)).sum() - budget, -25, -6)
    return PRICE * STD @ distances(log_rate)


@pytest.mark.parametrize("sides", [1, 2])
def test_independent_rows_have_the_exact_optimum_and_risk(sides):
    def share(t):
        return -np.log1p(-sides * ndtr(-t))

    w = jb.Normal(np.zeros(N), std=STD)
    result, risk, x = solved(w if sides == 1 else cp.abs(w))
    best = least_cost(share, lambda t: stats.norm.pdf(t) * np.exp(share(t)), -np.log1p(-EPS))
    assert result.value == approx(best, rel=1e-5)
    assert (risk.low, risk.high) == approx((-np.expm1(-share(x / STD).sum()),) * 2, rel=1e-9)
    assert risk.high <= EPS


def test_allocation_needs_no_structure_in_the_noise():
    result, risk, x = solved(STD * jb.Normal(), "allocation")
    assert result.value == approx(least_cost(lambda t: ndtr(-t), stats.norm.pdf, EPS), rel=1e-5)
    assert risk.value == approx(ndtr(-(x / STD).min()))


@pytest.mark.parametrize(("groups", "common"), [(N // 4, 2.0)], ids=["blocks"])
def test_rows_that_share_noise_in_groups(groups, common):
    """Half of the groups are ten times as dear, and within a half all rows are alike."""
    member = sparse.kron(sparse.eye_array(groups), np.ones((N // groups, 1)), format="csr")
    if groups == 2:
        w = (common * member.toarray()) @ jb.Normal(np.zeros(2)) + jb.Normal(std=np.ones(N))
    else:
        w = jb.Normal(0, common**2 * member @ member.T + sparse.eye_array(N))
    result, risk, x = solved(w, price=np.repeat([1.0, 10.0], N // 2))

    def log_holds(limits):
        given = log_ndtr(limits.reshape(-1, N // groups, 1) - common * F).sum(axis=1)
        return np.log(np.exp(given) @ WEIGHTS).sum()

    def limit_for(log_half):
        def excess(limit):
            return groups / 2 * log_holds(np.full(N // groups, limit)) - log_half

        return optimize.brentq(excess, 2, 15, xtol=1e-5)

    true_risk = -np.expm1(log_holds(x))
    assert risk.low <= true_risk <= risk.high <= EPS
    assert true_risk > 0.985 * EPS
    total = np.log1p(-true_risk)
    best = optimize.minimize_scalar(
        lambda s: limit_for(s * total) + 10 * limit_for((1 - s) * total),
        bounds=(0.01, 0.5),
        options={"xatol": 1e-3},
    )
    assert result.value == approx(best.fun * N / 2, rel=3e-4)


def test_the_risk_of_a_moving_sum_matches_a_recursion():
    count, limit = 30_000, 6.3
    e = jb.Normal(np.zeros(count + 1))
    step = 0.01
    grid = np.arange(-8, 8 + step / 2, step)
    # The density of the latest error among the paths that have held soon keeps its shape.
    density = stats.norm.pdf(grid)
    for _ in range(30):
        mass = np.cumsum(density) - density / 2
        density = stats.norm.pdf(grid) * np.interp(limit - grid, grid, mass) * step
        kept = density.sum() * step
        density /= kept
    risk = jb.risk([e[1:] + e[:-1] <= limit], rtol=0.02)
    assert risk.low <= 1 - kept**count <= risk.high
    assert risk.converged


def test_a_banded_covariance_in_any_order_is_factored_sparsely():
    count, rng = 20_000, np.random.default_rng(1)
    root = sparse.diags_array(
        [1.0, *rng.uniform(-0.3, 0.3, 2)], offsets=range(3), shape=(count,) * 2
    )
    root = sparse.diags_array(10 ** rng.uniform(-4, 4, count)) @ root
    root = root.tocsr()[rng.permutation(count)]
    cov = root @ root.T
    factor, unit = jb.Normal(0, cov).factor, sparse.diags_array(cov.diagonal() ** -0.5)
    assert abs(unit @ (factor @ factor.T - cov) @ unit).max() < 1e-12
    assert factor.nnz < 5 * count


def test_sparse_rows_still_give_dense_loadings():
    loading = sparse.diags_array([STD, STD[1:]], offsets=[0, 1])
    rows = jb.Rows(offset=-STD, slope=np.ones((N, 1)), loading=loading, eps=EPS)
    for given in (rows.loading, rows.margins([0.0]).loading):
        assert isinstance(given, np.ndarray)
        assert (given == loading.toarray()).all()
    assert rows.system([0.0]).row_risks()[-1] == approx(ndtr(-1))


def test_magnitudes_follow_the_units_in_a_long_row():
    units = 10 ** RNG.uniform(-3, 3, N)
    cones = [jb.Cone("zero", 1 / units, [7.0]), jb.Cone("nonneg", -sparse.eye_array(N), 0 * STD)]
    assert typical_magnitudes(cones, 1 / units) == approx(7 * units, rel=1e-3)


@pytest.mark.parametrize("own", [0.0, 0.03])
def test_rows_with_hardly_any_noise_of_their_own(own, monkeypatch):
    """Drawing one failing row at a time takes minutes here, since it moves all the others."""
    monkeypatch.setattr(thin, "_OneInSoMany", lambda *_: pytest.fail("one row at a time"))
    owns, limits = np.where(np.arange(N) % 2, own, 0.1), np.linspace(3, 4, N)
    risk = jb.risk([np.ones(N) * jb.Normal() + jb.Normal(std=owns) <= limits])
    f = np.arange(2, 4, 1e-3) + limits[1] - 3 + 5e-4
    given = -np.expm1(log_ndtr((limits - f[:, None]) / np.maximum(owns, 1e-12)).sum(axis=1))
    assert risk.low <= 1e-3 * given @ stats.norm.pdf(f) + ndtr(-f[-1] - 5e-4) <= risk.high
    assert risk.converged


def test_rows_that_share_many_factors_go_to_the_dense_estimators(monkeypatch):
    monkeypatch.setattr(thin, "_OneInSoMany", lambda *_: pytest.fail("one row at a time"))
    w = np.full((N, 25), 0.2) @ jb.Normal(np.zeros(25)) + jb.Normal(std=np.full(N, 0.3))
    risk = jb.risk([w <= 4], rtol=0.1)
    assert risk.low <= -np.expm1(N * log_ndtr((4 - F) / 0.3)) @ WEIGHTS <= risk.high
