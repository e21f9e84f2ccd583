"""How far each variable of a black box may move in one step on its tangent."""

import numpy as np

from jointbounds.conic.cone import Array, Cone, Indices, with_entries

# A slope that changes by less than this share is the same, within the error of differences.
_STRAIGHT = 1e-4


class Reach:
    """Limits that start infinite, halve where a variable swings, and grow where it pushes on.

    Decisions and slopes are given for all variables.

    Attributes:
        lengths: One for each of `columns`.
    """

    def __init__(self, columns: Indices) -> None:
        self.columns, self.lengths = columns, np.full(len(columns), np.inf)
        self._last = np.zeros(len(columns))
        self._pushed = self._curved = np.zeros(len(columns), dtype=bool)

    def cones(self, x: Array, widening: float = 1.0) -> list[Cone]:
        """The box around x, if there is one."""
        limited = self.lengths < np.inf
        if not limited.any():
            return []
        columns, lengths = self.columns[limited], widening * self.lengths[limited]
        ends = np.concatenate([lengths + x[columns], lengths - x[columns]])
        cone, signs = (
            Cone("nonneg", np.empty((len(ends), 0)), ends),
            np.repeat([1.0, -1.0], len(columns)),
        )
        return [with_entries(cone, np.arange(len(ends)), np.tile(columns, 2), signs)]

    def bound(self, sizes: Array) -> bool:
        """Give the free variables these limits. False if there are none."""
        free = self.lengths == np.inf
        self.lengths = np.where(free, sizes[self.columns], self.lengths)
        return bool(free.any())

    def holds_back(self, x: Array, end: Array) -> bool:
        """Whether a variable is at its limit for the second step running."""
        return bool(((np.abs(end - x)[self.columns] > 0.99 * self.lengths) & self._pushed).any())

    def taken(self, x: Array, end: Array) -> None:
        """Learn from a step."""
        move, last = (end - x)[self.columns], self._last
        turned, size = move * last < 0, np.abs(move)
        pushed = (size > 0.99 * self.lengths) & ~turned
        # A small correction of a long step is no swing.
        swung = turned & (size > np.maximum(0.3 * np.abs(last), 1e-5 * np.abs(x[self.columns])))
        halved = np.minimum(self.lengths, np.maximum(size, np.abs(last) / 2)) / 2
        grown = self.lengths * np.where(self._pushed, 2.0, 1.2)
        self.lengths = np.select([swung, pushed], [halved, grown], self.lengths)
        self._last, self._pushed = move, pushed

    def refused(self, x: Array, end: Array, *, undefined: bool) -> None:
        """Learn from a step that went too far."""
        move, sizes = np.abs(end - x)[self.columns], np.abs(x[self.columns])
        # A flat tangent can send a variable any distance.
        most = np.maximum(sizes, np.median(sizes)) if np.median(sizes) else np.inf
        shorter = np.minimum(np.where(move > 0, move / 3, np.inf), most)
        self.lengths, self._last = np.minimum(self.lengths, shorter), 0 * move
        self._curved = self._curved | (undefined & (move > 0))

    def free_the_straight(self, before: Array, after: Array) -> None:
        """Lift the limits of variables whose slopes never change, such as a bound on the box."""
        change, size = (np.abs(a[:, self.columns]).sum(axis=0) for a in (after - before, after))
        self._curved = self._curved | (change >= _STRAIGHT * size)
        self.lengths = np.where(self._curved, self.lengths, np.inf)
