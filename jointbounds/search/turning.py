"""How the decision stretches and turns the rows' noise.

With Sᵢ the derivative of row i's loading over its deviation and nᵢ its unit normal, a step δ
stretches the noise by the share nᵢ @ Sᵢ @ δ, and turns it by the rest of Sᵢ @ δ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Indices, Matrix, dense
from jointbounds.rows.linear import Rows
from jointbounds.rows.wide import Scaled

_ENTRIES_PER_BLOCK = 1 << 22
# Up to this many entries in all Sᵢ, dense tables are quicker than lists of entries.
_SMALL = 200_000


@dataclass(frozen=True)
class Turning:
    """Sums over some rows, in the steps δ of the rows' own columns.

    Attributes:
        growth: Row i is nᵢ @ Sᵢ.
        pull: The gradient of the sum of each row's drift times its turn.
        curvature: The quadratic form of the weighted sum of squared turns, unless `root` takes
            far fewer entries.
        root: Sparse. That sum is ‖root @ (δ, y)‖² at the y where this is least.
        lift: That y is lift @ δ. None if there is no y.
    """

    growth: Array
    pull: Array
    curvature: Array | None = None
    root: Matrix = None
    lift: Array | None = None


def turning_of(
    rows: Rows, index: Indices, normals: Array, std: Array, weights: Array, drift: Array | None
) -> Turning:
    """The turning of these rows, by the route that suits their structure."""
    width = len(rows.columns)
    if drift is None:
        drift = np.zeros_like(normals)
    drift = drift - np.einsum("ij,ij->i", drift, normals)[:, None] * normals
    if (scaled := Scaled.of(rows, index)) is not None:
        return _of_wide_rows(scaled, normals, std, weights, drift)
    if sparse.issparse(rows.loading_slope) and normals.size * width > _SMALL:
        entries = _Entries(rows, index, std)
        # The solver also gets a dense row for each row's distance.
        if entries.reached(weights) + normals.size + len(index) * width < width**2 / 4:
            growth, pull = entries.along(normals), entries.along(drift).sum(axis=0)
            lift = (np.sqrt(weights)[:, None] * growth)[weights > 0]
            return Turning(growth, pull, root=entries.root(normals, weights), lift=lift)
        if len(entries.pairs) ** 2 < normals.size * width:
            growth, pull = entries.along(normals), entries.along(drift).sum(axis=0)
            return Turning(growth, pull, entries.squares(weights) - weights * growth.T @ growth)

    growth, pull, curvature = np.empty((len(index), width)), np.zeros(width), np.zeros((width,) * 2)
    step = max(1, _ENTRIES_PER_BLOCK // (max(rows.factor.shape) * width))
    for part in (slice(start, start + step) for start in range(0, len(index), step)):
        change = rows.noise_slopes(index[part]) / std[part, None, None]
        growth[part] = (normals[part, None, :] @ change)[:, 0]
        pull += drift[part].ravel() @ change.reshape(-1, width)
        change -= normals[part, :, None] * growth[part, None, :]
        change *= np.sqrt(weights[part])[:, None, None]
        flat = change.reshape(-1, width)
        curvature += flat.T @ flat
    return Turning(growth, pull, curvature)


def _of_wide_rows(
    scaled: Scaled, normals: Array, std: Array, weights: Array, drift: Array
) -> Turning:
    """The root is diagonal, and only approximate, where the errors are nearly independent."""
    columns, rates = scaled.rows.columns, scaled.rates(normals.T)
    places = np.searchsorted(columns, scaled.variables)
    growth, pull = np.zeros((len(std), len(columns))), np.zeros(len(columns))
    growth[:, places], pull[places] = (rates / std).T, scaled.rates(drift.T) @ (1 / std)
    diagonal, _, full = scaled.curvature(weights / std**2, rates, scaled.rows.slope.shape[1])
    if full is not None:
        return Turning(growth, pull, full[columns][:, columns])
    own = np.sqrt(diagonal[columns])
    return Turning(growth, pull, root=sparse.diags_array(own, format="csr")[own > 0])


class _Entries:
    """The products of an error and a variable in some rows, each over its row's deviation.

    Attributes:
        pairs: The distinct products, as error * width + column.
    """

    def __init__(self, rows: Rows, index: Indices, std: Array) -> None:
        assert rows.loading_slope is not None
        self._factor, self._thin_factor = rows.factor, sparse.csr_array(rows.factor)
        self._shape, errors = (len(index), len(rows.columns)), rows.factor.shape[0]
        slots = (index[:, None] * errors + np.arange(errors)).ravel()
        block = rows.loading_slope[slots][:, rows.columns].tocoo()
        self._row, self._error = np.divmod(block.row.astype(np.intp), errors)
        self._column, self._value = block.col, block.data / std[self._row]
        keys = self._error * self._shape[1] + self._column
        self.pairs, self._pair = np.unique(keys, return_inverse=True)

    def along(self, directions: Array) -> Array:
        """Row i is directions[i] @ Sᵢ."""
        values = self._value * (self._factor @ directions.T)[self._error, self._row]
        count, width = self._shape
        sums = np.bincount(self._row * width + self._column, values, count * width)
        return np.asarray(sums, float).reshape(self._shape)

    def reached(self, weights: Array) -> int:
        """At most this many entries are in the Sᵢ that have a weight."""
        return int(np.diff(self._thin_factor.indptr)[self._error] @ (weights[self._row] > 0))

    def squares(self, weights: Array) -> Array:
        """The weighted sum of all Sᵢ'Sᵢ. Rows that share their products share the work."""
        count, width = len(self.pairs), self._shape[1]
        error, column = np.divmod(self.pairs, width)
        values = self._value * np.sqrt(weights)[self._row]
        table = np.bincount(self._row * count + self._pair, values, len(weights) * count)
        table = table.reshape(len(weights), count)
        factor = self._factor[error]
        products = table.T @ table * dense(factor @ factor.T)
        gather = sparse.csr_array((np.ones(count), (column, np.arange(count))), (width, count))
        return np.asarray(gather @ (gather @ products).T)

    def root(self, normals: Array, weights: Array) -> sparse.csr_array:
        """The entries of √weight Sᵢ @ δ - nᵢ yᵢ, for each row that has a weight."""
        sources, width = normals.shape[1], self._shape[1]
        live = np.flatnonzero(weights[self._row] > 0)
        reached = self._thin_factor[self._error[live]].tocoo()
        entry = live[reached.row]
        values = self._value[entry] * np.sqrt(weights)[self._row[entry]] * reached.data
        weighted = np.flatnonzero(weights > 0)
        own, source = np.nonzero(normals[weighted])
        slots = np.append(
            self._row[entry] * sources + reached.col, weighted[own] * sources + source
        )
        slots, row = np.unique(slots, return_inverse=True)
        column = np.append(self._column[entry], width + own)
        values = np.append(values, -normals[weighted[own], source])
        return sparse.csr_array((values, (row, column)), (len(slots), width + len(weighted)))
