"""Small probabilities that every row holds.

Genz's separation of variables draws one variable at a time inside its limits, the tightest first.
Botev's minimax tilting (2017) shifts each draw so that the weights stay even in the far tail.
"""

from typing import NamedTuple

import numpy as np

from jointbounds.bounds.events import Array, Indices
from jointbounds.gaussian import truncated
from jointbounds.gaussian.results import LOG_FLOOR
from jointbounds.gaussian.slabs import Slabs
from jointbounds.gaussian.sobol import Points

# A row this close to the span of earlier ones needs no variable of its own.
_DEPENDENT = 1e-11
# Rows whose log probability is at least this share of the least one are about as tight.
_ALIKE = 0.9


class Staircase(NamedTuple):
    """The rows in a basis where row i depends only on the variables up to last[i]."""

    loadings: Array
    last: Indices
    pivots: Indices
    """The row that brought in each variable."""


def staircase(slabs: Slabs, preferred: Indices | None = None) -> Staircase:
    """Orthogonalise the rows, taking next the one least likely to hold given those before."""
    normals = slabs.normals
    n, dim = normals.shape
    size = min(n, dim)
    loadings, basis = np.zeros((n, size), order="F"), np.zeros((size, dim))
    last, expected, variances = np.full(n, -1), np.zeros(n), np.ones(n)
    pivots = []
    waiting = np.arange(n)
    for k in range(size):
        rows = waiting
        if preferred is not None and (last[preferred] < 0).any():
            rows = preferred[last[preferred] < 0]
        std = np.sqrt(variances[rows])
        lower = (slabs.lower[rows] - expected[rows]) / std
        upper = (slabs.upper[rows] - expected[rows]) / std
        logs = truncated.log_mass(lower, upper)
        best = int(logs.argmin())
        if k == 0:
            alike = np.flatnonzero(logs <= min(_ALIKE * logs[best], logs[best] + 0.1))
            best = int(alike[_typicality(normals, rows[best])[rows[alike]].argmax()])
        pivot = rows[best]
        axis = normals[pivot] - loadings[pivot, :k] @ basis[:k]
        axis -= (basis[:k] @ axis) @ basis[:k]
        basis[k] = axis / np.linalg.norm(axis)
        loadings[waiting, k] = (normals @ basis[k])[waiting]
        pivots.append(pivot)
        _, typical, _ = truncated.moments(lower[best : best + 1], upper[best : best + 1])
        expected += loadings[:, k] * typical
        variances -= loadings[:, k] ** 2
        # Subtraction cannot resolve a small remainder, so measure those directly.
        small = waiting[variances[waiting] < 1e-8]
        remainders = normals[small] - loadings[small, : k + 1] @ basis[: k + 1]
        variances[small] = np.einsum("ij,ij->i", remainders, remainders)
        last[small[variances[small] < _DEPENDENT**2]] = last[pivot] = k
        waiting = waiting[last[waiting] < 0]
        if not waiting.size:
            break
    last[waiting] = len(pivots) - 1
    return Staircase(loadings[:, : len(pivots)], last, np.array(pivots))


def _typicality(normals: Array, start: int) -> Array:
    """Each row's part along the rows' main axis. Drawn first, a typical row settles most."""
    parts = normals @ normals[start]
    for _ in range(4):
        parts = normals @ (parts @ normals)
    return np.abs(parts)


class Tilt(NamedTuple):
    """Botev's saddle point."""

    shifts: Array
    log_largest: float
    """The logarithm of the largest weight."""
    slopes: Array
    """The derivative there of each row's log mass, in what earlier variables add to the row."""


def minimax_tilt(steps: Array, lower: Array, upper: Array) -> Tilt | None:
    """Return the tilt, or None if Newton's method stalls.

    The limits apply to steps @ x, where `steps` is lower triangular with a unit diagonal. At the
    saddle point the offsets a of the limits solve a = (steps @ steps.T - I) @ mean(a), for the
    means of the truncated normals: half as many unknowns as in Botev's own system.
    """
    identity = np.eye(len(steps))
    coupling = steps @ steps.T - identity
    scale = 1 / np.sqrt(1 + coupling.diagonal())
    offsets = np.zeros(len(steps))
    logs, mean, variance = truncated.moments(lower, upper)
    residual = -coupling @ mean
    for _ in range(200):
        size = np.linalg.norm(scale * residual)
        if size <= 1e-9 * (1 + np.linalg.norm(mean)):
            shifts = steps.T @ mean - mean
            return Tilt(shifts, float(logs.sum() - shifts @ (shifts / 2 + mean)), mean)
        try:
            step = np.linalg.solve(identity + coupling * (1 - variance), -residual)
        except np.linalg.LinAlgError:
            return None
        for length in 0.5 ** np.arange(30):
            trial = offsets + length * step
            logs, mean, variance = truncated.moments(lower - trial, upper - trial)
            residual = trial - coupling @ mean
            if np.linalg.norm(scale * residual) < size:
                break
        else:
            return None
        offsets = trial
    return None


class TiltedWeights:
    """The weight of a tilted draw, as a fraction of the largest possible."""

    def __init__(self, slabs: Slabs, stairs: Staircase) -> None:
        rank = len(stairs.pivots)
        own = stairs.loadings[np.arange(len(slabs)), stairs.last]
        steps = stairs.loadings / own[:, None]
        ends = slabs.lower / own, slabs.upper / own
        lower, upper = np.minimum(*ends), np.maximum(*ends)
        pivots = stairs.pivots
        self.pivot_rows = steps[pivots], lower[pivots], upper[pivots]
        tilt = minimax_tilt(*self.pivot_rows)
        self.is_tilted = tilt is not None and tilt.log_largest > LOG_FLOOR
        if tilt is None or not self.is_tilted:
            log_first = float(truncated.log_mass(lower[pivots], upper[pivots])[0])
            tilt = Tilt(np.zeros(rank), log_first, np.zeros(rank))
        self.tilt, self._shifts, self.log_scale = tilt, tilt.shifts, tilt.log_largest
        order = stairs.last.argsort(kind="stable")
        groups = np.split(order, np.bincount(stairs.last).cumsum()[:-1])
        self._stages = [
            (steps[rows, :k], lower[rows] - shift, upper[rows] - shift)
            for k, (rows, shift) in enumerate(zip(groups, self._shifts, strict=True))
        ]
        self.dim = rank
        # Each variable costs a dozen array operations, so blocks must be long to pay for them.
        self.width = max(map(len, groups)) + min(rank, 32)
        self.cost = len(slabs) + 64 * rank
        self.ceiling = 1.0
        self.control_means: Array = np.zeros(0)
        self.bias = 1e-10 * (1 + abs(self.log_scale))

    def __call__(self, points: Points) -> Array:
        x = points.uniform()
        log_weights = np.full(points.count, self._shifts @ self._shifts / 2 - self.log_scale)
        for k, (steps, lower, upper) in enumerate(self._stages):
            values, logs = truncated.draw_shifted(lower, upper, steps @ x[:k], x[k])
            x[k] = values + self._shifts[k]
            log_weights += logs - self._shifts[k] * x[k]
        return np.exp(log_weights)[None]
