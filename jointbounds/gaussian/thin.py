"""The risk of many rows whose normals are sparse, in time and memory linear in their nonzeros."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtri_exp, softmax

from jointbounds.bounds.events import Array, Indices
from jointbounds.gaussian.factors import Factors, RiskGivenFactors
from jointbounds.gaussian.results import Estimate, LogRange, log_complement
from jointbounds.gaussian.sampling import Goal, refine, refinements
from jointbounds.gaussian.sobol import Points
from jointbounds.gaussian.union import first_order

# Below this logarithm, the rows' risks are too small to work with directly.
_LOG_SMALLEST = -300.0
_MOST_FACES = 256
# Where a failing row moves more than this share of the rows, sparse products save nothing.
_CROWD = 0.125
# Unit normals this near to each other differ only by rounding.
_SAME = 1e-14


def thin_risk(normals: sparse.csr_array, t: Array, goal: Goal, *, last_resort: bool) -> Estimate:
    """Estimate the chance that some `normals[i] @ z > t[i]`. Rows without noise have t = ±inf.

    Unless it is the `last_resort`, it gives only bounds where the dense estimators are quicker.
    """
    found = _log_risk(normals, t, goal, last_resort)
    return found.estimate(converged=goal.is_met(found))


def overlaps_of(normals: sparse.csr_array) -> Array:
    """For each row, at most how many rows share a source with it, itself included."""
    users = np.bincount(normals.indices, minlength=normals.shape[1]).astype(float)
    return np.asarray(np.minimum((normals != 0) @ users, normals.shape[0]))


def _log_risk(normals: sparse.csr_array, t: Array, goal: Goal, last_resort: bool) -> LogRange:
    logs = log_ndtr(-t)
    proven, largest = first_order(logs), logs.max(initial=-np.inf)
    if not -np.inf < largest < 0:
        return proven
    can_fail = np.flatnonzero(logs > -np.inf)
    kept = can_fail[_distinct(normals[can_fail], t[can_fail])]
    normals, t, logs = normals[kept], t[kept], logs[kept]
    proven = first_order(logs)
    factors = Factors.of(normals, smooth=False)
    if factors is not None and not factors.count:
        exact = float(np.logaddexp.reduce(logs))
        if largest > _LOG_SMALLEST:
            exact = log_complement(float(factors.log_holds(np.exp(logs[None]))[0]))
        return LogRange.between(exact, exact)
    if goal.is_met(proven):
        return proven
    rng = np.random.default_rng(goal.rng)
    if factors is not None and largest > _LOG_SMALLEST:
        estimates = refinements(RiskGivenFactors(factors, t, rng), goal)
    elif last_resort or softmax(logs) @ overlaps_of(normals) <= _CROWD * len(t):
        estimates = _OneInSoMany(normals, t, rng).estimates(goal)
    else:
        return proven
    return refine(estimates, proven, goal.is_met)


def _distinct(normals: sparse.csr_array, t: Array) -> Indices:
    """Of each set of rows with one normal, the nearest to failing."""
    order = np.argsort(normals @ np.random.default_rng(0).standard_normal(normals.shape[1]))
    steps = normals[order[1:]] - normals[order[:-1]]
    group = np.cumsum(np.append(False, (steps * steps).sum(axis=1) > _SAME**2))
    ranks = np.lexsort((t[order], group))
    return np.sort(order[ranks[np.diff(group, prepend=-1) > 0]])


class _OneInSoMany:
    """Make one row fail, and count it as one over the number that then fail.

    This is the estimator of Owen, Maximov and Chertkov (2019). Making a row fail moves only those
    that share its sources, so one draw of the noise serves for many rows.
    """

    dim, ceiling, bias = 1, 1.0, 1e-12

    def __init__(self, normals: sparse.csr_array, t: Array, rng: np.random.Generator) -> None:
        self._normals, self._by_source, self._t, self._rng = normals, normals.T.tocsr(), t, rng
        self._logs = log_ndtr(-t)
        shares = softmax(self._logs)
        self._ends = np.cumsum(shares)[:-1]
        self.width = max(normals.shape)
        moved = shares @ overlaps_of(normals)
        self.cost = max(self.width, normals.nnz // 8, int(8 * moved))
        self._faces = min(math.ceil(self.width / moved / 8), _MOST_FACES)
        self.log_scale = float(np.logaddexp.reduce(self._logs))
        self.control_means: Array = np.zeros(0)

    def estimates(self, goal: Goal) -> Iterator[LogRange]:
        """Ever better estimates. They allow for rows not yet drawn, which may each fail alone."""
        for found in refinements(self, goal):
            unseen = -math.log(1 - goal.confidence) / (found.samples * self._faces)
            high = np.logaddexp(found.high, self.log_scale + math.log(unseen))
            yield found._replace(high=float(high))

    def __call__(self, points: Points) -> Array:
        return np.concatenate([self._at(part) for part in np.split(points.uniform()[0], 4)])[None]

    def _at(self, u: Array) -> Array:
        rng, t, faces = self._rng, self._t, self._faces
        values = self._normals @ rng.standard_normal((self._normals.shape[1], len(u)))
        failing = np.count_nonzero(values > t[:, None], axis=0)
        point = np.repeat(np.arange(len(u)), faces)
        row = self._ends.searchsorted((u[:, None] + np.arange(faces)).ravel() / faces, "right")
        push = -ndtri_exp(self._logs[row] - rng.standard_exponential(len(row))) - values[row, point]
        rho = (self._normals[row] @ self._by_source).tocoo()
        before, limit = values[rho.col, point[rho.row]], t[rho.col]
        fails = (before + rho.data * push[rho.row] > limit) | (rho.col == row[rho.row])
        change = np.bincount(rho.row, 1.0 * fails - (before > limit), len(row))
        return np.asarray((1 / (failing[point] + change)).reshape(len(u), faces).mean(axis=1))
