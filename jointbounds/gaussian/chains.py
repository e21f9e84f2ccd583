"""The chance that every row of a long chain holds.

The weights of `tilting` are products over the rows, so their spread grows exponentially with a
chain's length. Here tilted draws move along the chain in populations, and every few rows the heavy
draws replace the light ones (sequential Monte Carlo). The spread then grows only linearly, and the
product of a population's mean weights is still unbiased.
"""

from typing import NamedTuple

import numpy as np

from jointbounds.bounds.events import Array, Indices
from jointbounds.gaussian import truncated
from jointbounds.gaussian.results import LOG_FLOOR
from jointbounds.gaussian.sampling import REPLICATES
from jointbounds.gaussian.slabs import Slabs
from jointbounds.gaussian.sobol import Points, ShiftedSobol
from jointbounds.gaussian.tilting import Tilt, minimax_tilt

# With this width, `sampling` asks for populations of 256.
_WIDTH = 32
# Rows between two resamplings.
_STRETCH = 8
# A row with less variance of its own than this is all but decided by the others.
_LEAST_VARIANCE = 1e-6
# Effects of the past below this are rounding. Rows whose past takes more numbers are no chain.
_ROUNDING, _MOST_MEMORY = 1e-10, 64
# A population's draws are related, so it counts as only a few points when the spread is judged.
_POINTS_AS_ONE = 32


class _Stretch(NamedTuple):
    """The rows between two resamplings. Both matrices act on the state, then the rows' draws."""

    rows: range
    loadings: Array
    onward: Array
    """What gives the next state."""


def resampled_weights(slabs: Slabs, rng: np.random.Generator) -> "ResampledWeights | None":
    """Return the integrand, or None if the rows form no chain or cannot be tilted."""
    chain = _along_the_chain(slabs.normals @ slabs.normals.T)
    if chain is None:
        return None
    order, loadings = chain
    own = loadings.diagonal()
    steps, limits = loadings / own[:, None], np.array([slabs.lower, slabs.upper])[:, order] / own
    stretches = _stretches(steps)
    tilt = minimax_tilt(steps, *limits) if stretches else None
    if not stretches or tilt is None or tilt.log_largest < LOG_FLOOR:
        return None
    return ResampledWeights(stretches, limits, tilt, rng)


def _along_the_chain(correlation: Array) -> tuple[Indices, Array] | None:
    """Return an order of the rows, with Cholesky's factor, in which each follows its neighbours.

    It starts at an end, which is the row least like the others, and takes next the row that those
    before it decide most.
    """
    n = len(correlation)
    order, columns, variances = np.zeros(n, np.intp), np.zeros((n, n)), np.ones(n)
    row = int(np.abs(correlation).sum(axis=1).argmin())
    for k in range(n):
        if variances[row] < _LEAST_VARIANCE:
            return None
        columns[k] = (correlation[row] - columns[:k, row] @ columns[:k]) / np.sqrt(variances[row])
        variances -= columns[k] ** 2
        order[k], variances[row] = row, np.inf
        row = int(variances.argmin())
    return order, np.tril(columns[:, order].T)


def _stretches(steps: Array) -> list[_Stretch] | None:
    """Cut the chain up, and find the few numbers that carry its past across each cut."""
    stretches, effects = [], np.zeros((len(steps), 0))
    for start in range(0, len(steps), _STRETCH):
        rows = slice(start, min(start + _STRETCH, len(steps)))
        both = np.hstack([effects, steps[start:, rows]])
        left, sizes, right = np.linalg.svd(both[_STRETCH:], full_matrices=False)
        kept = int((sizes > _ROUNDING * sizes.max(initial=1.0)).sum())
        if kept > _MOST_MEMORY:
            return None
        stretches.append(_Stretch(range(rows.start, rows.stop), both[:_STRETCH], right[:kept]))
        effects = left[:, :kept] * sizes[:kept]
    return stretches


class ResampledWeights:
    """Each population's estimate, as a fraction of the largest possible."""

    def __init__(
        self, stretches: list[_Stretch], limits: Array, tilt: Tilt, rng: np.random.Generator
    ) -> None:
        self._stretches, self._tilt, self._rng = stretches, tilt, rng
        self._lower, self._upper = (limits - tilt.shifts)[..., None]
        self.log_scale = tilt.log_largest
        # Each stretch takes fresh points, so those of `sampling` only say how many to draw.
        self.dim, self.width, self.cost = 1, _WIDTH, 12 * len(tilt.shifts)
        self.ceiling = float(_POINTS_AS_ONE)
        self.control_means: Array = np.zeros(0)
        self.bias = 1e-6 * (1 + abs(self.log_scale))

    def __call__(self, points: Points) -> Array:
        (shifts, log_largest, slopes), count = self._tilt, points.count
        size, state = count // REPLICATES, np.zeros((0, count))
        logs = np.full(REPLICATES, shifts @ shifts / 2 - log_largest)
        for rows, loadings, onward in self._stretches:
            fresh = ShiftedSobol(len(rows), REPLICATES, self._rng).block(0, size)
            x, log_weights = np.vstack([state, fresh.uniform()]), np.zeros(count)
            for i, (k, row) in enumerate(zip(rows, loadings, strict=True), len(state)):
                known = row[None, :i] @ x[:i]
                values, mass = truncated.draw_shifted(self._lower[k], self._upper[k], known, x[i])
                x[i] = values + shifts[k]
                # In sum these are Botev's terms, shift times x. Booked here, they leave each row's
                # weight flat, so that resampling does not undo the tilt's foresight.
                log_weights += mass - slopes[k] * known[0]
            state = onward @ x
            # Draws in the order of their states pair evenly with the next Sobol points.
            order = state[:1].sum(axis=0).reshape(REPLICATES, size).argsort(axis=1)
            order += size * np.arange(REPLICATES)[:, None]
            ordered = log_weights[order]
            top = ordered.max(axis=1)
            totals = np.exp(ordered - top[:, None]).cumsum(axis=1)
            logs += top + np.log(totals[:, -1] / size)
            state = state.take(order.ravel().repeat(self._copies(totals)), axis=1)
        values, stride = np.zeros((REPLICATES, size)), min(_POINTS_AS_ONE, size)
        values[:, ::stride] = stride * np.exp(logs)[:, None]
        return values.reshape(1, count)

    def _copies(self, totals: Array) -> Indices:
        """Resample each population systematically, from its running totals of weight."""
        size = totals.shape[1]
        marks = np.floor(totals / totals[:, -1:] * size + self._rng.random((REPLICATES, 1)))
        return np.diff(np.minimum(marks, size).astype(np.intp), axis=1, prepend=0).ravel()
