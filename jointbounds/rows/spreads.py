"""A row's deviation as a norm ‖S @ x + fixed‖, with as few entries as its structure allows."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Indices, Matrix, dense, with_entries

# What rounding can leave of a column that the others span, beside its length.
_SPANNED = 32 * np.finfo(float).eps
# Up to this many entries, dense arrays are quicker than sparse ones.
_SMALL = 100_000


@dataclass(frozen=True)
class Spread:
    """The vector S @ x + fixed, with the entries of S listed row by row."""

    row: Indices
    column: Indices
    value: Array
    fixed: Array

    def table(self, columns: Indices) -> Array:
        """S on these variables, and then `fixed`."""
        table = np.zeros((len(self.fixed), len(columns) + 1))
        table[self.row, columns.searchsorted(self.column)] = self.value
        table[:, -1] = self.fixed
        return table


def spread_of(factor: Matrix, loading_slope: Matrix, i: int, fixed: Array) -> Spread:
    """A vector that is as long as row i's loading at every x. At x = 0 that loading is `fixed`."""
    errors = factor.shape[0]
    columns, slopes = _block(loading_slope, i * errors, errors)
    if sparse.issparse(factor) and len(fixed) * len(columns) > _SMALL:
        moved = sparse.csr_array(factor.T @ sparse.csr_array(slopes))
        if moved.nnz <= 4 * max(moved.shape):
            kept = np.flatnonzero((np.diff(moved.indptr) > 0) | (fixed != 0))
            entries = moved[kept].tocoo()
            return Spread(entries.row, columns[entries.col], entries.data, fixed[kept])
    spread = np.column_stack([factor.T @ dense(slopes), fixed])
    spread = spread[spread.any(axis=1)]
    used = spread.any(axis=0)
    fewer = _in_few_directions(spread)
    if fewer is None and len(spread) > used.sum():
        triangle = np.linalg.qr(spread[:, used], mode="r")
        fewer = np.zeros((len(triangle), spread.shape[1]))
        fewer[:, used] = triangle
    spread = spread if fewer is None else fewer
    row, column = np.nonzero(spread[:, :-1])
    return Spread(row, columns[column], spread[row, column], spread[:, -1].copy())


def _block(matrix: Matrix, start: int, count: int) -> tuple[Indices, Matrix]:
    """The columns in which some successive rows hold entries, and those rows on these columns."""
    if isinstance(matrix, np.ndarray):
        block = matrix[start : start + count]
        columns = np.flatnonzero(block.any(axis=0))
        return columns, block[:, columns]
    # SciPy's own slicing takes longer than all the rest of a small cone.
    matrix = matrix.tocsr()
    ends = matrix.indptr[start : start + count + 1]
    values, given = matrix.data[ends[0] : ends[-1]], matrix.indices[ends[0] : ends[-1]]
    columns = np.unique(given).astype(np.intp)
    row, column = np.arange(count).repeat(np.diff(ends)), columns.searchsorted(given)
    shape = (count, len(columns))
    if count * len(columns) > _SMALL:
        return columns, sparse.csr_array((values, (row, column)), shape)
    table = np.bincount(row * len(columns) + column, values, count * len(columns))
    return columns, np.asarray(table, float).reshape(shape)


def _in_few_directions(spread: Array) -> Array | None:
    """One row for each direction in which x moves the noise, and one for all that it cannot move.

    None unless that saves at least half of the entries. Each column is judged beside its own
    length, so the variables' units do not matter.
    """
    rest, lengths = spread.copy(), np.linalg.norm(spread, axis=0)
    lengths[lengths == 0] = 1.0
    rows: list[Array] = []
    budget = np.count_nonzero(spread) / 2
    # No more entries than the triangle either, which takes the place of a tall matrix.
    for _ in range(min(len(spread), int(spread.any(axis=0).sum())) // 4 + 1):
        left = np.linalg.norm(rest, axis=0)
        share = (left / lengths)[:-1]
        if share.max(initial=0.0) <= _SPANNED:
            if left[-1] > _SPANNED * lengths[-1]:
                rows.append(np.append(np.zeros(len(share)), left[-1]))
            return np.reshape(rows, (len(rows), spread.shape[1]))
        pivot = share.argmax()
        direction = rest[:, pivot] / left[pivot]
        rows.append(direction @ rest)
        budget -= np.count_nonzero(rows[-1])
        if budget < 0:
            break
        rest -= np.outer(direction, rows[-1])
    return None


class RowCone:
    """The constraints `offset + slope[i] @ x + quantile * ‖spread‖ <= 0`.

    A search asks for them at many quantiles, so their entries are laid out once.
    """

    def __init__(self, slope: Matrix, i: int, spread: Spread) -> None:
        self.spread = spread
        columns, own = _block(slope, i, 1)
        self._mean = mean = Cone("nonneg", dense(own), [0.0]).on(columns)
        size = 1 + len(spread.fixed)
        row, column = np.append(mean.row, spread.row + 1), np.append(mean.column, spread.column)
        # The entries are `value + quantile * _value`, and b is `quantile * _b - offset * _heads`.
        value, self._value = np.zeros((2, len(row)))
        value[: len(mean.row)], self._value[len(mean.row) :] = mean.value, -spread.value
        self._b, self._heads = np.append(0.0, spread.fixed), np.eye(1, size)[0]
        if size == 2:
            # With one source of noise the cone is two half-spaces, which solvers take far better.
            both, places = np.unique(column, return_inverse=True)
            middle, moved = (np.bincount(places, v, len(both)) for v in (value, self._value))
            value, self._value = np.tile(1.0 * middle, 2), np.append(1.0 * moved, -moved)
            row, column = np.repeat([0, 1], len(both)), np.tile(both, 2)
            self._b, self._heads = spread.fixed * [1, -1], np.ones(2)
        blank = Cone("soc" if size > 2 else "nonneg", np.empty((size, 0)), np.zeros(size))
        self._pattern = with_entries(blank, row, column, value)

    def at(self, offset: float, quantile: float) -> Cone:
        """The constraint with this offset and quantile."""
        cone = copy(self._pattern if quantile else self._mean)
        if not quantile:
            cone.b = np.array([-offset])
            return cone
        cone.b = quantile * self._b - offset * self._heads
        cone.value = cone.value + quantile * self._value
        if not cone.value.all():
            kept = cone.value != 0
            cone.row, cone.column, cone.value = cone.row[kept], cone.column[kept], cone.value[kept]
        return cone
