"""Rows in which each of many variables scales one error, as shares of many uncertain yields do.

Their cones have an entry for each variable, but their deviations have derivatives that a few dense
products give. So `conic.smooth` solves for them, and the answer is checked on their tangents. Those
hold wherever the cones do, so a decision that is optimal on them and keeps the cones is optimal.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Indices, dense
from jointbounds.conic.program import ConeProgram, Point, if_confirmed, solve_deadline, task_of
from jointbounds.conic.smooth import Curvature, Smooth
from jointbounds.conic.standard import Answer
from jointbounds.rows.linear import Rows
from jointbounds.rows.storage import is_mostly_zero

# With fewer variables, the cones themselves are as quick.
_MANY_VARIABLES = 100
# So few shared sources of noise add little to the curvature of the errors' own.
_FEW_SHARED = 2
# With a smaller share of entries, sparse cones are quicker than dense products.
_DENSE = 0.1


def is_wide(rows: Rows) -> bool:
    """Whether there are many variables, and a fair share of them moves each row's noise."""
    moving, variables = rows.loading_slope, rows.slope.shape[1]
    if variables < _MANY_VARIABLES or moving is None or not sparse.issparse(moving):
        return False
    return bool(2 * len(rows.columns) > variables and moving.nnz >= _DENSE * rows.size * variables)


class Scaled:
    """Some of the rows, with coefficients `loading + gains * x[variables]` on the `moved` errors.

    Its arrays have a column for each row, which is what sparse products are quick with.
    """

    def __init__(
        self, rows: Rows, index: Indices, moved: Indices, variables: Indices, gains: Array
    ) -> None:
        self.rows, self.index, self.variables = rows, index, variables
        self._loading, self._moved, self._gains = rows.loading[index].T.copy(), _run(moved), gains
        self._factor, self._mixing = rows.factor[moved], rows.factor.T

    @classmethod
    def of(cls, rows: Rows, index: Indices) -> "Scaled | None":
        """None unless the rows are wide, and pair their variables and errors one to one.

        Nor do thin factors with many shared sources gain from a dense curvature.
        """
        if not is_wide(rows) or rows.loading_slope is None:
            return None
        p = rows.factor.shape[0]
        entries = rows.loading_slope[(index[:, None] * p + np.arange(p)).ravel()].tocoo()
        error, variable = entries.row % p, np.full(p, -1)
        variable[error] = entries.col
        moved = np.flatnonzero(variable >= 0)
        if (variable[error] != entries.col).any() or len(set(variable[moved])) < len(moved):
            return None
        gains = np.bincount(entries.row, entries.data, len(index) * p).reshape(len(index), p)
        found = cls(rows, index, moved, variable[moved], gains.T[_run(moved)].astype(float, "C"))
        is_thin = sparse.issparse(rows.factor) and is_mostly_zero(rows.factor)
        return None if is_thin and found._own_variances is None else found

    def noise(self, x: Array) -> Array:
        """The rows' `Margins.loading`."""
        loading = self._loading.copy()
        loading[self._moved] += self._gains * x[self.variables, None]
        return self._mixing @ loading

    def rates(self, directions: Array) -> Array:
        """The derivatives in `variables` of each row's noise along its own direction in z."""
        return self._gains * (self._factor @ directions)

    def curvature(self, weights: Array, growth: Array, width: int) -> Curvature:
        """About Σ weight · std · ∇²std, given the `rates` of std. It is exact unless diagonal."""
        diagonal = np.zeros(width)
        if self._own_variances is not None:
            diagonal[self.variables] = self._gains**2 @ weights * self._own_variances
            return Curvature(diagonal)
        gains, growth = (np.sqrt(weights) * part for part in (self._gains, growth))
        block = gains @ gains.T
        block *= self._covariance
        block -= growth @ growth.T
        if np.array_equal(self.variables, np.arange(width)):
            return Curvature(diagonal, None, block)
        full = np.zeros((width, width))
        full[np.ix_(self.variables, self.variables)] = block
        return Curvature(diagonal, None, full)

    @cached_property
    def _own_variances(self) -> Array | None:
        """What each error shares with no other, if all else is a few shared sources."""
        shared = (self._factor != 0).sum(axis=0) > 1
        if shared.sum() > _FEW_SHARED:
            return None
        return np.asarray((self._factor * self._factor) @ (1.0 * ~shared))

    @cached_property
    def _covariance(self) -> Array:
        return dense(self._factor @ self._factor.T)


class AtQuantiles:
    """The `Curve` offset + slope @ x + quantile * std(x)."""

    def __init__(self, scaled: Scaled, quantile: Array, offset: Array) -> None:
        self._scaled, self._quantile, self._offset = scaled, quantile, offset
        self._slope = dense(scaled.rows.slope[scaled.index]).T.copy()

    def at(self, x: Array) -> tuple[Array, Array]:
        scaled, (size, count) = self._scaled, self._slope.shape
        noise, self._width = scaled.noise(x), len(x)
        std = np.sqrt(np.einsum("ij,ij->j", noise, noise))
        self._inverse = np.divide(1, std, out=np.zeros(count), where=std > 0)
        self._growth = scaled.rates(noise) * self._inverse
        slopes = np.zeros((len(x), count))
        slopes[:size] = self._slope
        slopes[_run(scaled.variables)] += self._quantile * self._growth
        return self._offset + x[:size] @ self._slope + self._quantile * std, slopes.T

    def curvature(self, weights: Array) -> Curvature:
        weights = weights * self._quantile * self._inverse
        return self._scaled.curvature(weights, self._growth, self._width)

    def tangent(self, x: Array) -> Cone:
        """Linear rows that touch these at x."""
        values, jacobian = self.at(x)
        return Cone("nonneg", jacobian, jacobian @ x - values)


def solve_wide(
    program: ConeProgram,
    curves: Sequence[AtQuantiles],
    cones: Sequence[Cone],
    linear: ArrayLike | None,
) -> Point | None:
    """Like `program.solve`, with one more array of duals for each curve. None if it fails."""
    smooth = (
        None if program.solver or program.options else Smooth.of(task_of(program, cones, linear))
    )
    if smooth is None or (end := smooth.minimise(curves, solve_deadline(program))) is None:
        return None
    z = np.concatenate([end.z, *end.weights])
    answer = Answer("optimal", end.x, z) if end.feasible else Answer("infeasible", z=z)
    return if_confirmed(program, [*cones, *(c.tangent(end.x) for c in curves)], linear, answer)


def _run(index: Indices) -> Indices | slice:
    """A slice if that picks the same, since it is far quicker."""
    in_a_row = len(index) and (np.diff(index) == 1).all()
    return slice(index[0], index[-1] + 1) if in_a_row else index
