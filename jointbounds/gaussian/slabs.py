"""The standard form: limits on unit directions of a standard normal vector."""

from copy import copy
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jointbounds.bounds.events import Array, Indices

# Unit rows that differ by less than this in every entry differ only by rounding.
_PARALLEL = 1e-14
# Up to this many rows, probabilities are integrated without sampling.
MOST_ROWS = 5


class Faces(NamedTuple):
    """Each finite limit as a half-space: face i fails when normals[i] @ z > t[i]."""

    normals: Array
    t: Array
    rows: Indices
    signs: Array
    """1 for an upper limit and -1 for a lower one."""


class Slabs:
    """Row i holds when lower[i] <= normals[i] @ z <= upper[i].

    A row without noise has a zero normal, and an upper limit of inf if it holds or -inf if not.
    """

    def __init__(self, normals: Array, lower: Array, upper: Array) -> None:
        self.normals = normals
        self.lower = lower
        self.upper = upper

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def log_risks(self) -> Array:
        """The logarithm of each row's chance to fail, on either side."""
        either = np.logaddexp(log_ndtr(self.lower), log_ndtr(-self.upper))
        return np.where(self.lower < self.upper, np.minimum(either, 0.0), 0.0)

    @cached_property
    def distinct(self) -> "Slabs":
        """The rows that can fail, with parallel ones joined."""
        distinct = self.limited().merged()
        # A copy that shares the arrays, since a cycle would keep them from being freed.
        return copy(self) if distinct is self else distinct

    def take(self, rows: Indices) -> "Slabs":
        """Return some of the rows."""
        part = Slabs(self.normals[rows], self.lower[rows], self.upper[rows])
        part.log_risks = self.log_risks[rows]
        return part

    def limited(self) -> "Slabs":
        """Return the rows that can fail."""
        can_fail = self.log_risks > -np.inf
        return self if can_fail.all() else self.take(np.flatnonzero(can_fail))

    def riskiest(self, log_negligible: float) -> tuple[Indices, float]:
        """Return rows by falling risk, and the log of the summed risks of those left out.

        That sum is at most exp(log_negligible).
        """
        order = np.argsort(self.log_risks, kind="stable")
        sums = np.logaddexp.accumulate(self.log_risks[order])
        dropped = int(sums.searchsorted(log_negligible, side="right"))
        return order[dropped:][::-1], float(sums[dropped - 1]) if dropped else -np.inf

    def faces(self) -> Faces:
        """Split the rows into half-spaces."""
        t = np.concatenate([self.upper, -self.lower])
        kept = np.flatnonzero(
            np.concatenate([log_ndtr(-self.upper), log_ndtr(self.lower)]) > -np.inf
        )
        rows = kept % len(self)
        signs = np.where(kept < len(self), 1.0, -1.0)
        if len(kept) == len(self) and signs.min() > 0:
            return Faces(self.normals, self.upper, rows, signs)
        normals = self.normals[rows]
        normals *= signs[:, None]
        return Faces(normals, t[kept], rows, signs)

    def are_few(self, rtol: float) -> bool:
        """Tell whether quadrature reaches this tolerance sooner than sampling does."""
        if len(self) > MOST_ROWS:
            return False
        # Its work grows with the number of limits, and passes that of a first round of samples.
        return rtol < 0.01 or int(np.isfinite([self.lower, self.upper]).sum()) <= 8

    def are_independent(self) -> bool:
        """Tell whether the rows are orthogonal, without a large product where they are not."""
        n, dim = self.normals.shape
        if n > dim:
            return False
        vector = probe(n)
        return bool(np.abs(self.normals @ (vector @ self.normals) - vector).max(initial=0) < 1e-14)

    def parallel_groups(self) -> tuple[Indices, Array] | None:
        """Return for each row its group's leading row and ±1, or None if no two are parallel."""
        projection = self.normals @ probe(self.normals.shape[1])
        size = np.abs(projection)
        order = size.argsort(kind="stable")
        size = size[order]
        close = size[1:] - size[:-1] < 4 * _PARALLEL
        if not close.any():
            return None
        position = np.arange(len(self))
        position[1:][close] = 0
        leaders = np.empty_like(order)
        leaders[order] = order[np.maximum.accumulate(position)]
        signs = np.copysign(1.0, projection * projection[leaders])
        rows = order[1:][close]
        gap = np.abs(self.normals[rows] - signs[rows, None] * self.normals[leaders[rows]])
        strangers = rows[gap.max(axis=1, initial=0) > _PARALLEL]
        leaders[strangers], signs[strangers] = strangers, 1.0
        return leaders, signs

    def merged(self) -> "Slabs":
        """Join parallel rows into one with their tightest limits, which may then cross."""
        groups = self.parallel_groups()
        if groups is None:
            return self
        leaders, signs = groups
        lower, upper = self.lower.copy(), self.upper.copy()
        np.maximum.at(lower, leaders, np.where(signs > 0, self.lower, -self.upper))
        np.minimum.at(upper, leaders, np.where(signs > 0, self.upper, -self.lower))
        kept = leaders == np.arange(len(self))
        return Slabs(self.normals[kept], lower[kept], upper[kept])


@lru_cache(maxsize=64)
def probe(dim: int) -> Array:
    """Return a fixed vector in no special direction."""
    return np.cos(np.arange(1.0, dim + 1) ** 2)
