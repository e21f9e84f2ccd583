"""Published problems, each with a risk that is worked out without the product."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.special import ndtr

import jointbounds as jb


def one_factor_risk(distances, weights):
    """P(some wᵢ·f + sqrt(1 - wᵢ²)·eᵢ exceeds its distance), by quadrature over f."""
    f = np.linspace(-10, 10, 8001)[:, None]
    holds = ndtr((distances - weights * f) / np.sqrt(1 - weights**2)).prod(axis=1)
    return float(
        (1 - holds) @ np.exp(-(f[:, 0] ** 2) / 2) * (f[1, 0] - f[0, 0]) / np.sqrt(2 * np.pi)
    )


def counted_risk(loading, limits, draws=2_000_000):
    """The share of plain draws in which `loading @ z` passes a limit, and its standard error."""
    rng, failures, block = np.random.default_rng(7), 0, 50_000
    for _ in range(draws // block):
        z = rng.standard_normal((block, loading.shape[1]), dtype=np.float32)
        failures += (z @ loading.T.astype(np.float32) > limits).any(axis=1).sum()
    risk = failures / draws
    return risk, np.sqrt(risk * (1 - risk) / draws)


def common_limit(rho, eps=0.01, n=16):
    u = cp.Variable()
    limit = jb.chance([jb.Normal(np.zeros(n), rho + (1 - rho) * np.eye(n)) <= u], eps=eps)
    return SimpleNamespace(
        problem=jb.Problem(cp.Minimize(u), [limit]),
        chance=limit,
        x=u,
        true_risk=lambda: one_factor_risk(np.full(n, u.value), np.full(n, np.sqrt(rho))),
    )


def inventory(periods, eps=0.05):
    t = np.arange(periods)
    price, cov = 1 + 0.5 * np.sin(t / 3), 0.7 ** np.abs(t - t[:, None])
    x = cp.Variable(periods, nonneg=True)
    stock = cp.cumsum(x) - cp.cumsum(jb.Normal(np.full(periods, 5.0), cov))
    in_stock = jb.chance([stock >= 0], eps=eps)
    cost = price @ x + 0.08 * cp.sum(jb.expectation(stock))
    loading = np.cumsum(np.linalg.cholesky(cov), axis=0)
    return SimpleNamespace(
        problem=jb.Problem(cp.Minimize(cost), [in_stock]),
        chance=in_stock,
        x=x,
        price=price,
        loading=loading,
        counted_risk=lambda draws: counted_risk(loading, np.cumsum(x.value - 5), draws),
    )


def cash_matching(whole=False):
    years = np.arange(1, 16)
    income = np.zeros((15, 3))
    for bond, (coupon, last, final) in enumerate([(60, 6, 1060), (65, 12, 1060), (75, 15, 1075)]):
        income[1:last, bond] = coupon
        income[last - 1, bond] = final
    due = 1000.0 * np.array([11, 12, 14, 15, 16, 18, 20, 21, 22, 24, 25, 30, 31, 31, 31])
    flows = np.cumsum(income, axis=0) - [980, 970, 1050]
    x = cp.Variable(3, integer=whole)
    cash = 250_000 + flows @ x - cp.cumsum(jb.Normal(due, std=500 * years))
    solvent = jb.chance(cash >= 0, eps=0.05)
    return SimpleNamespace(
        problem=jb.Problem(cp.Maximize(jb.expectation(cash[-1])), [solvent, x >= 0]),
        chance=solvent,
        x=x,
        counted_risk=lambda draws: counted_risk(
            np.tri(15) * 500 * years, 250_000 + flows @ x.value - np.cumsum(due), draws
        ),
    )


def cattle_feed():
    x = cp.Variable(4, nonneg=True)
    protein = jb.Normal([12, 11.9, 41.8, 52.1], np.diag([0.28, 0.19, 20.5, 0.62]))
    enough = jb.chance([protein @ x >= 21], eps=0.05)
    others = [cp.sum(x) == 1, np.array([2.3, 5.6, 11.1, 1.3]) @ x >= 5]
    cost = np.array([24.55, 26.75, 39, 40.5]) @ x
    return SimpleNamespace(
        problem=jb.Problem(cp.Minimize(cost), [enough, *others]), chance=enough, x=x
    )
