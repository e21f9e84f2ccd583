"""The expected value of a kink, such as the shortage pos(demand - stock)."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from scipy.special import ndtr

from jointbounds.conic.cone import Array
from jointbounds.modeling.tree import flat

# In deviations: the most by which a chord lies above the curve, the longest chord, and their end.
_ERROR, _LONGEST, _END = 1e-5, 0.1, 7.0


def normal_excess(mean: Array, std: Array) -> Array:
    """E max(mean + std * z, 0) = mean * Φ(t) + std * φ(t), with t = mean / std."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        t = np.abs(mean) / std
        tail = std * np.exp(-t * t / 2) / np.sqrt(2 * np.pi) - np.abs(mean) * ndtr(-t)
    return np.asarray(np.maximum(mean, 0.0) + np.where(std > 0, tail, 0.0))


@cache
def _chords() -> tuple[Array, Array]:
    """Slopes and heights of lines, the highest of which lies just above normal_excess(t, 1)."""
    knots = [0.0]
    while knots[-1] < _END:
        curvature = np.exp(-(knots[-1] ** 2) / 2) / np.sqrt(2 * np.pi)
        knots.append(knots[-1] + min(np.sqrt(8 * _ERROR / curvature), _LONGEST))
    t = np.concatenate([-np.array(knots[:0:-1]), knots])
    values = normal_excess(t, np.ones(len(t)))
    slopes = np.diff(values) / np.diff(t)
    heights = values[:-1] - slopes * t[:-1]
    return np.r_[0.0, slopes, 1.0], np.r_[values[0], heights, values[0]]


class NormalExcess(AffAtom):
    """E max(mean + spread @ z, 0) for each entry of a vector. No cone has this shape.

    So a solver is given the first argument, a bound from above that is linear in pieces. The
    value is worked out from the other two, and is exact.
    """

    def numeric(self, values: Sequence[Any]) -> Array:
        return normal_excess(np.ravel(values[1]), np.linalg.norm(values[2], axis=1))

    def shape_from_args(self) -> tuple[int, ...]:
        return tuple(self.args[0].shape)

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False

    def _supports_diffengine(self) -> bool:
        """That backend of cvxpy knows only cvxpy's own atoms."""
        return False

    def graph_implementation(self, arg_objs: Any, shape: Any, data: Any = None) -> Any:
        return arg_objs[0], []

    def name(self) -> str:
        return f"expectation(pos({self.args[1].name()} + noise))"


def expected_excess(mean: cp.Expression, spread: cp.Expression) -> cp.Expression:
    """`NormalExcess` in the shape of `mean`. `spread` has a row for each of its entries."""
    slopes, heights = _chords()
    column = cp.reshape(mean, (mean.size, 1), order="C")
    if spread.variables() or spread.parameters():
        std = cp.reshape(cp.norm(spread, 2, axis=1), (mean.size, 1), order="C")
    else:
        std = np.linalg.norm(spread.value, axis=1, keepdims=True)
    # The maximum gives the mean a variable of its own, so its terms are not repeated in each line.
    lines = cp.maximum(column, column) @ slopes[None] + std @ heights[None]
    return cp.reshape(
        NormalExcess(cp.max(lines, axis=1), flat(mean), spread), mean.shape, order="C"
    )
