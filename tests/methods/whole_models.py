"""Small models with integer variables, and every choice of those with its exact risk.

The rows share one normal factor, so a quadrature gives their joint risk.
"""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import ndtr

import jointbounds as jb


@dataclass
class Enumerated:
    """A problem that minimises, with each choice's cost and its rows' distances."""

    problem: jb.Problem
    x: cp.Variable
    eps: float
    choices: np.ndarray
    costs: np.ndarray
    t: np.ndarray
    weights: np.ndarray

    def risks(self, method):
        own = ndtr(-self.t)
        if method == "boole":
            return own.max(axis=1) * own.shape[1]
        if method == "allocation":
            return own.sum(axis=1)
        risks, near = np.ones(len(own)), own.max(axis=1) < 2 * self.eps
        nodes, mass = np.polynomial.hermite_e.hermegauss(60 if self.weights.any() else 1)
        t, spread = self.t[near], np.sqrt(1 - self.weights**2)
        held = [ndtr((t - node * self.weights) / spread).prod(axis=1) for node in nodes]
        risks[near] = 1 - mass @ held / mass.sum()
        return risks

    def least(self, method, share=1.0):
        """The least cost with this share of eps."""
        return self.costs[self.risks(method) <= share * self.eps].min(initial=np.inf)

    def risk(self, method):
        """The risk of the variable's value."""
        return self.risks(method)[(self.choices == self.x.value).all(axis=1)].item()


def knapsack(seed, items=10, rows=2):
    """Noisy weights, in untidy units."""
    rng = np.random.default_rng(seed)
    unit, eps = 10 ** rng.uniform(-3, 4), rng.choice([0.003, 0.05, 0.13])
    mean = unit * rng.uniform(10, 40, (rows, items))
    std = mean * rng.uniform(0.05, 0.4, (rows, items))
    price = -(mean.mean(0) / unit + rng.uniform(0, 10, items)) * 10 ** rng.uniform(-2, 3)
    room, x = mean.sum(1) * rng.uniform(0.45, 0.6), cp.Variable(items, boolean=True)
    problem = jb.Problem(
        cp.Minimize(price @ x), [jb.chance(jb.Normal(mean, std=std) @ x <= room, eps)]
    )
    every = np.array(list(itertools.product([0, 1], repeat=items)))
    t = (room - every @ mean.T) / np.sqrt(every @ std.T**2 + 1e-200)
    return Enumerated(problem, x, eps, every, every @ price, t, np.zeros(rows))


def cover(seed, goods=4, rows=4, *, steps=True, correlated=False, curved=False):
    """Whole amounts of some goods cover demands. With `steps`, each gives whole units."""
    rng = np.random.default_rng(seed)
    unit, eps = 10 ** rng.uniform(-3, 4), rng.choice([0.003, 0.05, 0.13])
    gives = rng.integers(1, 3, (rows, goods)) if steps else rng.uniform(0.7, 2, (rows, goods))
    used = (rng.random((rows, goods)) < 0.3) | (np.arange(rows)[:, None] % goods == range(goods))
    gives = unit * gives * used
    std = gives.sum(1) * rng.uniform(0.5, 1.2, rows)
    mean = gives.sum(1) * rng.uniform(2, 4, rows)
    weights = rng.uniform(-0.5, 0.9, rows) * correlated
    cov = (np.outer(weights, weights) + np.diag(1 - weights**2)) * np.outer(std, std)
    price, x = rng.uniform(1, 3, goods) * 10 ** rng.uniform(-2, 3), cp.Variable(goods, integer=True)
    every = np.array(list(itertools.product(range(11), repeat=goods)))
    cost, costs = (price @ x**2, every**2 @ price) if curved else (price @ x, every @ price)
    safe = jb.chance(gives @ x >= jb.Normal(mean, cov), eps)
    problem = jb.Problem(cp.Minimize(cost), [safe, x >= 0, x <= 10])
    return Enumerated(problem, x, eps, every, costs, (every @ gives.T - mean) / std, weights)


def rota(hours, correlation=0.0):
    """Shifts of a third of the day cover each hour's calls.

    With the problem comes a function for its least cost, if the hours are independent.
    """
    rng, hour = np.random.default_rng(0), np.arange(hours)
    mean = 20 + 12 * np.sin(np.pi * hour / hours) + rng.uniform(-3, 3, hours)
    std, price = np.sqrt(mean) / 2, rng.uniform(1, 1.5, hours)
    on_duty = 1.0 * (np.subtract.outer(hour, hour) % hours < hours // 3)
    cov = np.outer(std, std) * correlation ** abs(np.subtract.outer(hour, hour))
    x = cp.Variable(hours, integer=True)
    safe = jb.chance(on_duty @ x >= jb.Normal(mean, cov), 0.05)

    def least():
        levels = np.ceil(mean + 1.6 * std)[:, None] + np.arange(12)
        logs = np.log(ndtr((levels - mean[:, None]) / std[:, None])) / np.log(0.95)
        chosen = cp.Variable(levels.shape, boolean=True)
        limits = [
            on_duty @ x >= cp.sum(cp.multiply(levels, chosen), axis=1),
            cp.sum(chosen, axis=1) == 1,
            cp.sum(cp.multiply(logs, chosen)) <= 1,
        ]
        exact = cp.Problem(cp.Minimize(price @ x), [x >= 0, *limits])
        return exact.solve("HIGHS", mip_rel_gap=0)

    return jb.Problem(cp.Minimize(price @ x), [x >= 0, safe]), least
