"""A joint chance constraint in matrix form."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jointbounds.conic.check import FEASIBLE, LARGEST_UNIT
from jointbounds.conic.cone import Array, Cone, Indices, Matrix, dense
from jointbounds.conic.standard import CONSTANT_SPECK, ROUNDING, SPECK
from jointbounds.gaussian import GaussianSystem
from jointbounds.rows import storage
from jointbounds.rows.arguments import check_eps, checked_array
from jointbounds.rows.spreads import RowCone, spread_of
from jointbounds.rows.storage import in_full, row_norms, scaled_rows, used_columns

if TYPE_CHECKING:
    from jointbounds.laws.law import Law

# What rounding can leave of noise that cancels, beside the terms that made it.
_CANCELLED = 64 * np.finfo(float).eps
# In deviations. Where limits dwarf the noise, the residue alone would swallow real failures.
_TIE = 1e-4


@dataclass(frozen=True)
class Margins:
    """The rows at one decision: row i fails when `mean[i] + loading[i] @ z > 0`.

    `t` is -mean / std, the distance to failure in deviations; ±inf for a row without noise.
    """

    mean: Array
    stored_loading: Matrix
    std: Array
    t: Array

    @cached_property
    def loading(self) -> Array:
        """Each row's coefficients on z, as a dense array."""
        return in_full(self.stored_loading)


class Rows:
    """Linear rows with noise, which must hold together with probability 1 - eps.

    Row i holds when `offset[i] + slope[i] @ x + (loading[i] + loading_slope[i] @ x) @ error`
    is at most 0. The error is `factor @ z` with z standard normal.

    Args:
        offset: Of shape (n,).
        slope: Of shape (n, variables), dense or sparse.
        loading: Of shape (n, p), dense or sparse.
        loading_slope: Dense of shape (n, p, variables), or sparse of shape (n * p, variables).
            None where the noise is only on the right-hand side.
        factor: Of shape (p, d), dense or sparse. The identity by default.
        samples: Draws of the error, of shape (N, p), for `cvar` and `scenario`. Given without
            `factor`, they mean that the error is not Gaussian.
        held_out: Further draws, which judge the risk of an error that is not Gaussian.
        eps: The risk allowed.
        count: Boole's n, where the caller has left out rows that cannot matter.

    Two independent standard normal errors must stay below x:

    >>> import jointbounds as jb
    >>> rows = jb.Rows(offset=[0, 0], slope=[[-1], [-1]], loading=[[1, 0], [0, 1]], eps=0.05)
    >>> rows.margins([2.0]).t
    array([2., 2.])
    >>> round(rows.system([2.0]).risk().value, 4)  # 1 - Φ(2)²
    0.045
    """

    # The errors' law, if it is known and not normal. `factor` then only measures their spread.
    law: "Law | None" = None
    # A sparse `stored_loading` and its dense copy, once that has been asked for.
    _written_out: tuple[Matrix, Array] | None = None

    def __init__(
        self,
        *,
        offset: ArrayLike,
        slope: Matrix,
        loading: Matrix,
        eps: float,
        loading_slope: Matrix | None = None,
        factor: Matrix | None = None,
        samples: ArrayLike | None = None,
        held_out: ArrayLike | None = None,
        count: int | None = None,
    ) -> None:
        self.eps = check_eps(eps)
        self.offset = checked_array("offset", offset, (None,))
        self.size = n = len(self.offset)
        self.slope = checked_array("slope", slope, (n, None))
        loading = checked_array("loading", loading, (n, None))
        p, variables = loading.shape[1], self.slope.shape[1]
        if loading_slope is not None:
            if not sparse.issparse(loading_slope):
                loading_slope = checked_array("loading_slope", loading_slope, (n, p, variables))
                loading_slope = loading_slope.reshape(n * p, variables)
            else:
                loading_slope = checked_array("loading_slope", loading_slope, (n * p, variables))
            if not used_columns(loading_slope).any():
                loading_slope = None
        self.loading_slope = loading_slope
        self.stored_loading = storage.stored(loading) if loading_slope is None else in_full(loading)
        self.samples = None if samples is None else checked_array("samples", samples, (None, p))
        self.held_out = None if held_out is None else checked_array("held_out", held_out, (None, p))
        self.gaussian = factor is not None or samples is None
        if factor is not None:
            self.factor = checked_array("factor", factor, (p, None))
        elif self.samples is None:
            self.factor = storage.identity_for(self.stored_loading)
        else:
            self.factor = factor_of_samples(self.samples)
        if count is not None and count < n:
            raise ValueError(f"count is {count}, but there are {n} rows. It cannot be fewer.")
        self.count = n if count is None else count
        self.units = np.zeros(variables)
        # The size of the noise's means, where the caller knows that they went into `offset`.
        self.folded = np.zeros(n)
        self._latest: tuple[bytes, Margins] | None = None

    @property
    def loading(self) -> Array:
        """Each row's fixed coefficients on the error, as a dense array."""
        stored = self.stored_loading
        if isinstance(stored, np.ndarray):
            return stored
        if self._written_out is None or self._written_out[0] is not stored:
            self._written_out = (stored, in_full(stored))
        return self._written_out[1]

    @loading.setter
    def loading(self, loading: Array) -> None:
        self.stored_loading = loading

    def replace(self, *, eps: float) -> "Rows":
        """The same rows with another risk allowed."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), eps=check_eps(eps))
        return other

    def system(self, x: ArrayLike) -> GaussianSystem:
        """The rows at a decision, for their risks and bounds."""
        at = self.margins(np.asarray(x, dtype=float))
        return GaussianSystem(at.loading, upper=-at.mean)

    def margins(self, x: ArrayLike) -> Margins:
        """Each row's mean, noise and distance to failure at a decision."""
        # A solve asks several times in a row about the same decision.
        x = np.asarray(x, dtype=float)
        key, latest = x.tobytes(), self._latest
        if latest is None or latest[0] != key:
            self._latest = latest = (key, self._margins(x))
        return latest[1]

    def _margins(self, x: Array) -> Margins:
        mean = self.offset + self.slope @ x
        if self.loading_slope is None:
            loading, std = self._fixed_noise
        else:
            loading = self.error_loading(x) @ self.factor
            std = row_norms(loading)
        if (std > self._vanishing_std).all():
            return Margins(mean, loading, std, -mean / std)
        # Where the decision has switched a row's noise off, mean / std is 0 / 0 in solver
        # residue. To a method, such a row is an ordinary one, met to the solver's tolerance.
        vanishing, residue = self._vanishing_std, self.residue
        constant = np.abs(self.offset) + self._fixed_noise[1]
        # A row's own constants show its size better than the variables' units do.
        most = 10 * FEASIBLE * (constant + self.slope_sizes @ np.abs(x))
        most[constant <= CONSTANT_SPECK / FEASIBLE * (vanishing + residue)] = np.inf
        vanishing, residue = np.minimum(vanishing, most), np.minimum(residue, most)
        certain = (std == 0) | ((std <= vanishing) & (np.abs(mean) <= 40 * vanishing + residue))
        mean = np.where(certain & (mean <= residue + vanishing), np.minimum(mean, 0.0), mean)
        std = np.where(certain, 0.0, std)
        t = np.divide(-mean, std, out=np.where(mean > 0, -np.inf, np.inf), where=~certain)
        return Margins(mean, scaled_rows(loading, ~certain), std, t)

    def error_loading(self, x: Array) -> Array:
        """Each row's coefficients on the error at a decision, of shape (n, p)."""
        if self.loading_slope is None:
            return self.loading
        return self.loading + (self.loading_slope @ x).reshape(self.loading.shape)

    @cached_property
    def columns(self) -> Indices:
        """The variables that occur in these rows."""
        used = used_columns(self.slope)
        if self.loading_slope is not None:
            used |= used_columns(self.loading_slope)
        return np.flatnonzero(used)

    @cached_property
    def residue(self) -> Array:
        """By how much a solver may miss each row."""
        if not self.units.any():
            return np.zeros(self.size)
        return FEASIBLE * (self.slope_sizes @ self.units) + SPECK * np.abs(self.offset)

    def tolerance(self, x: Array) -> Array:
        """By how much a draw may pass each limit and still count as a tie."""
        std = self.margins(x).std
        return np.where(std > 0, np.minimum(self.residue, _TIE * std), self.residue)

    def noise_slopes(self, index: Indices) -> Array:
        """The derivative of these rows' `Margins.loading` in `columns`: (rows, d, columns)."""
        p = self.loading.shape[1]
        assert self.loading_slope is not None
        block = self.loading_slope[(index[:, None] * p + np.arange(p)).ravel()]
        block = dense(block[:, self.columns]).reshape(len(index), p, -1)
        if sparse.issparse(self.factor):
            return np.stack([self.factor.T @ one for one in block])
        return self.factor.T @ block

    def cones(self, index: Indices, quantile: Array, offset: Array) -> list[Cone]:
        """Constrain `offset + slope @ x + quantile * std(x) <= 0` in these rows.

        With noise on the coefficients this gives one cone a row, and else one linear block.
        """
        if self.loading_slope is None:
            limit = -offset - quantile * self._fixed_noise[1][index]
            return [Cone("nonneg", self.slope[index], limit)]
        return [self._row_cone(int(i)).at(offset[k], quantile[k]) for k, i in enumerate(index)]

    def _row_cone(self, i: int) -> RowCone:
        if i not in self._row_cones:
            spread = spread_of(self.factor, self.loading_slope, i, self._fixed_noise[0][i])
            self._row_cones[i] = RowCone(self.slope, i, spread)
        return self._row_cones[i]

    @cached_property
    def _row_cones(self) -> dict[int, RowCone]:
        return {}

    @cached_property
    def _fixed_noise(self) -> tuple[Matrix, Array]:
        loading = storage.stored(storage.product(self.stored_loading, self.factor))
        std = row_norms(loading)
        cancelled = std <= _CANCELLED * (self.noise_terms + self.folded)
        if cancelled.any():
            loading, std = scaled_rows(loading, ~cancelled), std * ~cancelled
        return loading, std

    @cached_property
    def slope_sizes(self) -> Matrix:
        return abs(self.slope)

    @cached_property
    def noise_sizes(self) -> Matrix:
        """The most by which each row's deviation changes with each variable."""
        assert self.loading_slope is not None
        sizes = abs(self.loading_slope)
        if isinstance(sizes, np.ndarray):
            return self.error_std @ sizes.reshape(self.size, len(self.error_std), -1)
        return sparse.kron(sparse.eye_array(self.size), self.error_std[None], format="csr") @ sizes

    @cached_property
    def error_std(self) -> Array:
        return np.sqrt((self.factor * self.factor).sum(axis=1))

    @cached_property
    def noise_terms(self) -> Array:
        """The fixed noise of each row, if none of it cancelled."""
        return abs(self.stored_loading) @ self.error_std

    @cached_property
    def _vanishing_std(self) -> Array:
        if not self.units.any():
            return np.zeros(self.size)
        terms = self.slope_sizes @ self.units + np.abs(self.offset)
        if self.loading_slope is not None:
            terms += self.noise_terms
        return SPECK * terms + FEASIBLE * noise_change(self, self.units)


def noise_change(rows: Rows, steps: Array) -> Array:
    """The most by which each row's deviation changes, as the variables move by these steps."""
    if rows.loading_slope is None:
        return np.zeros(rows.size)
    return np.asarray(rows.noise_sizes @ steps)


def row_spread(rows: Rows, i: int) -> Array:
    """S such that this row's deviation is ‖S @ (x[rows.columns], 1)‖."""
    return rows._row_cone(i).spread.table(rows.columns)


def without_noise(rows: Rows) -> np.ndarray:
    """Which rows have no noise at any decision."""
    moved = noise_change(rows, np.ones(rows.slope.shape[1]))
    return np.asarray(abs(rows.stored_loading).sum(axis=1) + moved == 0)


def with_arrays(rows: Rows, **arrays: object) -> Rows:
    """A copy with these attributes replaced, and nothing kept that was worked out from them."""
    other = copy.copy(rows)
    vars(other).update(arrays)
    _forget(
        other, *(name for name, item in vars(Rows).items() if isinstance(item, cached_property))
    )
    return other


def shifted(rows: Rows, by: Array) -> Rows:
    """The rows, each nearer to failure by this much."""
    other = copy.copy(rows)
    other.offset = rows.offset + by
    _forget(other, "residue", "_vanishing_std")
    return other


def with_residue(rows: Rows, scale: Array) -> Rows:
    """The rows as a method sees them: they excuse a solver's residue in variables of this scale."""
    other = rows.replace(eps=rows.eps)
    set_units(other, scale)
    return other


def without_residue(rows: Rows, x: Array) -> Rows:
    """The rows as the user's own, which excuse nothing, for a look at x."""
    other = with_residue(rows, np.zeros(len(x)))
    if rows.margins(x).std.all():
        other._latest = rows._latest
    return other


def set_units(rows: Rows, units: Array) -> None:
    """Change the magnitudes that the rows' residue is a share of, in place."""
    rows.units = units
    _forget(rows, "residue", "_vanishing_std")


def _forget(rows: Rows, *cached: str) -> None:
    rows._latest = None
    for name in cached:
        vars(rows).pop(name, None)


def without_cancelled_noise(rows: Rows) -> Rows:
    """The rows without noise that is only rounding, like the sum of shares of a fixed total."""
    if rows._fixed_noise[1].all():
        return rows
    cancelled = (rows._fixed_noise[1] == 0) & (rows.noise_terms > 0)
    if not cancelled.any():
        return rows
    terms = rows.noise_terms + rows.folded
    for draws in (rows.samples, rows.held_out):
        if draws is not None:
            largest = np.abs(draws @ rows.stored_loading[cancelled].T).max(axis=0)
            cancelled[cancelled] = largest <= 10 * _CANCELLED * terms[cancelled]
    other = copy.copy(rows)
    other.stored_loading = scaled_rows(rows.stored_loading, ~cancelled)
    # The means cancel too. What is left of them is excused, and remembered as rounding.
    other.folded = np.where(cancelled, 100 * rows.noise_terms, 0.0) + rows.folded
    noise_only = cancelled & (np.abs(rows.offset) <= _CANCELLED * other.folded)
    other.offset = np.where(noise_only, 0.0, rows.offset)
    other.folded = other.folded + np.abs(rows.offset - other.offset) / ROUNDING
    # With the noise gone, scaling would blow specks in the slope up into a real constraint.
    sizes = sparse.csr_array(rows.slope_sizes)
    real = sizes @ (1 / np.maximum(np.minimum(dense(sizes.max(axis=0)).ravel(), 1.0), 1e-200))
    if (specks := cancelled & (real > 0) & (real <= SPECK)).any():
        other.slope = sparse.diags_array(1.0 * ~specks) @ rows.slope
        other.folded += specks * (sizes @ np.full(sizes.shape[1], LARGEST_UNIT)) / ROUNDING
        _forget(other, "slope_sizes", "columns", "_row_cones")
    return other


def factor_of_samples(samples: Array) -> Array:
    """F such that F @ F.T is the samples' covariance."""
    errors = (samples - samples.mean(axis=0)) / np.sqrt(max(len(samples) - 1, 1))
    return np.asarray(np.linalg.qr(errors, mode="r")).T
