"""Rows at their quantiles, roughly, where whole numbers scale the noise.

Such a program has cones and integers together, and an exact solve can take hundreds of rounds of
tangent cuts. A path needs many solves and none exactly, so they share their cuts and add few.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jointbounds.conic.cone import Array, Cone, Indices
from jointbounds.conic.program import Point, continuous
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model
from jointbounds.rows.sampled import Pairs

_ROUNDS = 4
# In deviations.
_NEAR_ENOUGH = 0.1


class Cuts:
    """Stands in for `Model.solve_rows`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._relaxed = Model(continuous(model.program), model.constraints)
        # For each cut: its constraint, its rows, and for each the error that is one deviation bad.
        self._cuts: list[tuple[int, Indices, Array]] = []

    def solve_rows(self, quantiles: Sequence[Array], *, cones: Sequence[Cone] = ()) -> Point:
        """A decision that meets the program, and perhaps not quite the quantiles."""
        constraints = self._model.constraints
        point = self._relaxed.solve_rows(quantiles, cones=cones)
        plain = [
            own if rows.loading_slope is None else 0 * own
            for rows, own in zip(constraints, quantiles, strict=True)
        ]
        for round_ in range(_ROUNDS):
            if point.x is None:
                break
            # The first decision is the relaxed one, whose rows are at their limits.
            excess = _NEAR_ENOUGH if round_ else -1.0
            added = [self._cut(k, point.x, own - excess) for k, own in enumerate(quantiles)]
            if round_ and not any(added):
                break
            cuts = [
                _cone(constraints[k], index, quantiles[k][index, None] * errors)
                for k, index, errors in self._cuts
            ]
            binding = point.binding
            point = replace(self._model.solve_rows(plain, cones=[*cones, *cuts]), binding=binding)
        return point

    def _cut(self, k: int, x: Array, floors: Array) -> bool:
        """Add the tangents at x of the rows that are nearer to failure than this."""
        rows = self._model.constraints[k]
        at = rows.margins(x)
        index = np.flatnonzero((at.t < floors) & (at.std > 0))
        if rows.loading_slope is None or not len(index):
            return False
        self._cuts.append((k, index, at.loading[index] / at.std[index, None] @ rows.factor.T))
        return True


def _cone(rows: Rows, index: Indices, errors: Array) -> Cone:
    return Cone("nonneg", *Pairs(rows, errors).linear_rows(np.arange(len(index)), index))
