"""Write a model out: for the product, and by hand for plain cvxpy."""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np

import jointbounds as jb

# Only so that a solve that would never end shows as a fault.
TIME_LIMIT = 20.0


@dataclass(frozen=True)
class Answer:
    """A status, the objective's value as the model states it, and the decision if there is one."""

    status: str
    value: float = np.nan
    x: np.ndarray | None = None


def _variable(size, kind, lower, upper):
    """A variable, and the rows for any bounds that it cannot hold itself."""
    if kind == "boolean":
        return cp.Variable(size, boolean=True), []
    if kind == "real" and not lower.any() and np.isinf(upper).all():
        return cp.Variable(size, nonneg=True), []
    bounds = [lower, upper] if np.isfinite([lower, upper]).any() else None
    if kind == "real":
        return cp.Variable(size, bounds=bounds), []
    try:
        return cp.Variable(size, integer=True, bounds=bounds), []
    except ValueError:  # cvxpy 1.6 gives an integer variable no bounds.
        variable = cp.Variable(size, integer=True)
        return variable, [variable >= lower, variable <= upper]


def _without_noise(model):
    """The variables as one vector, the objective and the hard constraints."""
    variables, hard, end = [], [], 0
    for size, kind in model.blocks:
        own = slice(end, end := end + int(size))
        variable, limits = _variable(int(size), kind, model.lower[own], model.upper[own])
        variables.append(variable)
        hard += limits
    x = cp.hstack(variables) if len(variables) > 1 else variables[0]
    goal = cp.Maximize(-model.objective(x)) if model.maximise else cp.Minimize(model.objective(x))
    hard += [r.left(x) == r.b if r.equal else r.left(x) <= r.b for r in model.hard]
    return x, goal, hard


def _noise(chance):
    if chance.draws is not None:
        return jb.Samples(chance.draws, held_out=chance.held_out)
    if chance.cov is not None:
        return jb.Normal(chance.mean, chance.cov)
    return jb.Normal(chance.mean, factor=chance.factor)


def _chance(chance, x):
    w, part = _noise(chance), chance.product
    left = chance.left(x) + chance.L @ w
    if part is not None:
        left += part.R @ cp.multiply(part.G @ w, part.H @ x + part.h)
    if not chance.plain:
        return jb.chance([left <= chance.b], chance.eps)
    k = len(chance.b) - chance.plain
    return jb.chance([left[:k] <= chance.b[:k], chance.A[k:] @ x <= chance.b[k:]], chance.eps)


def by_product(model, method):
    """The product's result, its decision, and the keys of its chance constraints."""
    x, goal, hard = _without_noise(model)
    chances = [_chance(chance, x) for chance in model.chances]
    result = jb.Problem(goal, [*hard, *chances]).solve(method, time_limit=TIME_LIMIT)
    return result, x.value, chances


def _excess_in_draws(chance, x):
    """By how much each row passes its limit, with a column for each draw."""
    steady = cp.reshape(chance.left(x) - chance.b, (len(chance.b), 1), order="C")
    return steady @ np.ones((1, len(chance.draws))) + chance.loading(x) @ chance.draws.T


def _tail(chance, x):
    """Rockafellar and Uryasev's form, with each row in units of its own deviation."""
    excess, level = _excess_in_draws(chance, x), cp.Variable()
    noisy, certain = np.flatnonzero(chance.noisy), np.flatnonzero(~chance.noisy)
    std = np.ones(1) if len(noisy) == 1 else (chance.L[noisy] @ chance.draws.T).std(axis=1)
    beyond = cp.Variable(len(chance.draws), nonneg=True)
    rows = [excess[i] / unit <= level + beyond for i, unit in zip(noisy, std, strict=True)]
    rows += [excess[i] <= 0 for i in certain]
    return [*rows, level + cp.sum(beyond) / (chance.eps * beyond.size) <= 0]


def _held(chance, x, rule):
    if rule == "scenario":
        return [_excess_in_draws(chance, x) <= 0]
    if rule == "cvar":
        return _tail(chance, x)
    loading = chance.loading(x)
    left = chance.left(x) + loading @ chance.mean
    if chance.product is None:
        left += rule * np.linalg.norm(loading @ chance.factor, axis=1)
    elif rule:
        left += rule * cp.norm(loading @ chance.factor, 2, axis=1)
    return [left <= chance.b]


def by_hand(model, rules, *, exact=False):
    """Solve with plain cvxpy: Clarabel, or HiGHS with integer variables.

    Args:
        model: A base or a disguised model.
        rules: For each chance constraint, "scenario", "cvar", or how many deviations each row
            keeps from its limit.
        exact: Leave no gap with integer variables.
    """
    if exact and (model.kinds == "boolean").all() and model.chances[0].draws is None:
        return _by_enumeration(model, rules)
    x, goal, constraints = _without_noise(model)
    for chance, rule in zip(model.chances, rules, strict=True):
        constraints += _held(chance, x, rule)
    problem = cp.Problem(goal, constraints)
    try:
        if problem.is_mixed_integer():
            gap = {"mip_rel_gap": 0.0} if exact else {}
            # SciPy's copy of HiGHS prints a debug line that no option turns off.
            problem.solve(cp.HIGHS, time_limit=TIME_LIMIT, **gap)
        else:
            problem.solve(cp.CLARABEL)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in Clarabel is no Exception.
        return Answer("solver_error")
    return Answer(problem.status, problem.value, x.value)


def _by_enumeration(model, quantiles):
    def holds(chance, quantile, x):
        loading = chance.loading(x)
        std = np.linalg.norm(loading @ chance.factor, axis=1)
        return (chance.left(x) + loading @ chance.mean + quantile * std <= chance.b).all()

    pairs = list(zip(model.chances, quantiles, strict=True))
    points = map(np.array, product([0.0, 1.0], repeat=model.size))
    safe = [x for x in points if model.violation(x) <= 0 and all(holds(*p, x) for p in pairs)]
    best = min(safe, key=model.objective)
    return Answer("optimal", model.sign * model.objective(best), best)
