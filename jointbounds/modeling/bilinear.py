"""Entries that are affine in the decision and affine in the noise, as sparse matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Indices, Matrix
from jointbounds.modeling.loadings import Terms

# A matrix with more than this share of entries multiplies faster as a dense one.
_DENSE = 0.02


@dataclass(frozen=True, eq=False)
class Bilinear:
    """The entries `offset + slope @ x + loading @ noise + paired @ (noise[source] * x[column])`.

    A zero coefficient keeps NaN in the noise from reaching an entry.
    """

    offset: Array
    slope: sparse.csr_array
    loading: sparse.csr_array
    paired: sparse.csr_array
    source: Indices
    column: Indices

    @classmethod
    def plain(cls, offset: Array, slope: Matrix, loading: Matrix) -> "Bilinear":
        """Entries without products."""
        none, paired = np.zeros(0, np.intp), sparse.csr_array((len(offset), 0))
        return cls(offset, sparse.csr_array(slope), sparse.csr_array(loading), paired, none, none)

    @classmethod
    def of(cls, terms: Terms, means: "Affine", multipliers: "Affine") -> "Bilinear":
        """Expressions, from their noise and from the matrices of their means and multipliers."""
        fixed = _scatter(terms.error, terms.alone.shape[1], multipliers.offset[terms.entry])
        moving = multipliers.slope[terms.entry].tocoo()
        paired = terms.paired @ _scatter(moving.row, len(terms.entry), moving.data).T
        loading = terms.alone + terms.paired @ fixed
        source = terms.error[moving.row]
        return cls(means.offset, means.slope, loading, paired.tocsr(), source, moving.col)

    def __getitem__(self, entries: Indices | slice) -> "Bilinear":
        paired = self.paired[entries]
        used = np.unique(paired.indices)
        return Bilinear(
            self.offset[entries],
            self.slope[entries],
            self.loading[entries],
            paired[:, used],
            self.source[used],
            self.column[used],
        )

    def on(self, sources: Indices) -> "Bilinear":
        """The entries with only these sources of noise, which must be in rising order."""
        kept = np.flatnonzero(np.isin(self.source, sources))
        return replace(
            self,
            loading=self.loading[:, sources],
            paired=self.paired[:, kept],
            source=np.searchsorted(sources, self.source[kept]),
            column=self.column[kept],
        )

    def noise_alone(self) -> "Bilinear":
        """The entries less their means."""
        slope = sparse.csr_array(self.slope.shape)
        return replace(self, offset=np.zeros(len(self.offset)), slope=slope)

    def combined(self, weights: Matrix) -> "Bilinear":
        """The entries `weights @ self`."""
        slope, loading, paired = (
            sparse.csr_array(weights @ part) for part in (self.slope, self.loading, self.paired)
        )
        return Bilinear(weights @ self.offset, slope, loading, paired, self.source, self.column)

    @property
    def columns(self) -> Indices:
        """The variables that occur."""
        return np.union1d(self.slope.indices, self.column).astype(np.intp)

    @property
    def has_variables(self) -> np.ndarray:
        """Which entries depend on the decision."""
        return np.diff(self.slope.indptr) + np.diff(self.paired.indptr) > 0

    @property
    def has_noise(self) -> np.ndarray:
        """Which entries depend on the noise."""
        return np.diff(self.loading.indptr) + np.diff(self.paired.indptr) > 0

    def is_finite(self) -> bool:
        """Whether no number is NaN or infinite."""
        parts = (self.offset, self.slope.data, self.loading.data, self.paired.data)
        return all(np.isfinite(part).all() for part in parts)

    def loading_at(self, x: Array) -> sparse.csr_array:
        """The coefficients on the noise at a decision."""
        if not len(self.source):
            return self.loading
        moving = _scatter(self.source, self.loading.shape[1], x[self.column])
        return self.loading + self.paired @ moving

    def loading_slope(self) -> sparse.csr_array | None:
        """As `Rows` takes it."""
        if not self.paired.nnz:
            return None
        paired, sources = self.paired.tocoo(), self.loading.shape[1]
        slot = paired.row.astype(np.intp) * sources + self.source[paired.col]
        shape = (len(self.offset) * sources, self.slope.shape[1])
        return sparse.csr_array((paired.data, (slot, self.column[paired.col])), shape=shape)

    def at(self, x: Array, noise: Array) -> Array:
        """A new array of shape (draws, entries)."""
        values = _product(noise, self.loading_at(x))
        mean = self.offset + self.slope @ x
        if mean.any():
            values += mean
        return values

    def each_at(self, x: Array, noise: Array, draw: Indices) -> Array:
        """Entry i in the draw `noise[draw[i]]`."""
        loading = self.loading_at(x).tocoo()
        terms = loading.data * noise[draw[loading.row], loading.col]
        return self.offset + self.slope @ x + np.bincount(loading.row, terms, len(self.offset))

    def incidence(self) -> tuple[Indices, Indices]:
        """Pairs of an entry and a source of noise that occurs in it, at some decision."""
        loading, paired = self.loading.tocoo(), self.paired.tocoo()
        return np.append(loading.row, paired.row), np.append(loading.col, self.source[paired.col])

    def slopes(self, noise: Array, columns: Indices) -> Array:
        """The derivatives in these variables, of shape (draws, entries, columns)."""
        fixed, paired = self.slope[:, columns].toarray(), self.paired.tocoo()
        slot = paired.row * len(columns) + np.searchsorted(columns, self.column[paired.col])
        shape = (fixed.size, noise.shape[1])
        moving = sparse.csr_array((paired.data, (slot, self.source[paired.col])), shape=shape)
        return fixed + _product(noise, moving).reshape(len(noise), *fixed.shape)

    def chained(self, outer: Array, noise: Array, columns: Indices) -> Array:
        """`outer @ slopes` for each draw, without the slopes' memory."""
        draws, size = outer.shape[:2]
        table = outer.reshape(draws * size, -1)
        slopes = table @ self.slope[:, columns]
        if len(self.source):
            paired = (table @ self.paired).reshape(draws, size, -1) * noise[:, None, self.source]
            gather = _scatter(np.searchsorted(columns, self.column), len(columns), 1.0)
            slopes = slopes + paired.reshape(draws * size, -1) @ gather
        return np.asarray(slopes).reshape(draws, size, len(columns))


@dataclass(frozen=True)
class Affine:
    """The entries `slope @ x + offset`."""

    slope: sparse.csr_array
    offset: Array


def total(parts: Sequence[Bilinear]) -> Bilinear:
    """The sum, entry by entry."""
    first, rest = parts[0], parts[1:]
    return Bilinear(
        sum((part.offset for part in rest), first.offset),
        sum((part.slope for part in rest), first.slope),
        sum((part.loading for part in rest), first.loading),
        sparse.hstack([part.paired for part in parts], format="csr"),
        np.concatenate([part.source for part in parts]),
        np.concatenate([part.column for part in parts]),
    )


def _scatter(places: Indices, width: int, values: Array | float) -> sparse.csr_array:
    """A matrix with one entry in each row, at these places."""
    count = len(places)
    return sparse.csr_array(
        (np.full(count, values), places, np.arange(count + 1)), shape=(count, width)
    )


def _product(noise: Array, matrix: sparse.csr_array) -> Array:
    """`noise @ matrix.T`, as a new array. It runs on every draw, so the usual cases are quick."""
    rows, places = matrix.shape[0], matrix.indices
    if not matrix.nnz:
        return np.zeros((len(noise), rows))
    with np.errstate(invalid="ignore", over="ignore"):
        if (np.diff(matrix.indptr) == 1).all():
            if (np.diff(places) == 1).all():
                return np.multiply(noise[:, places[0] : places[-1] + 1], matrix.data, order="C")
            return np.take(noise, places, axis=1) * matrix.data
        if matrix.nnz > _DENSE * rows * matrix.shape[1]:
            product = noise @ matrix.toarray().T
            if np.isfinite(product.sum()):
                return product
    return np.ascontiguousarray((matrix @ noise.T).T)
