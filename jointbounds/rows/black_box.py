"""A joint chance constraint on any function of the decision and the noise."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jointbounds.conic.cone import Array, Indices, Matrix, dense
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sampling import Goal
from jointbounds.gaussian.sobol import Seed
from jointbounds.rows.arguments import check_eps, checked_array
from jointbounds.rows.linear import Rows, factor_of_samples
from jointbounds.rows.screening import screened_risk

if TYPE_CHECKING:
    from jointbounds.laws.law import Law

# Steps of the differences: in the errors' deviations, and as a share of a variable's magnitude.
_ERROR_STEP, _DECISION_STEP = 1e-2, 1e-5
_VALUES_AT_ONCE = 10_000_000


class OutOfCalls(Exception):
    """The next batch would pass a black box's budget."""


@dataclass(frozen=True, eq=False)
class Tangent:
    """Linear rows that stand in for a black box.

    Attributes:
        rows: They touch the function at the likeliest errors that make it fail.
        anchor: The decision at which their slopes were taken, or None if at no decision.
        diverged: Whether the function gave NaN where the rows should have been fitted.

    >>> import jointbounds as jb
    >>> tangent = jb.Tangent(jb.Rows(offset=[0], slope=[[-1]], loading=[[1]], eps=0.05))
    >>> round(tangent.risk([2.0]).value, 4)
    0.0228
    """

    rows: Rows
    anchor: Array | None = None
    diverged: bool = False

    def risk(self, x: ArrayLike, *, rtol: float = 0.01, rng: Seed = 0) -> Estimate:
        """The probability that any of the linear rows fails at x, under normal noise."""
        return screened_risk(self.rows.margins(x), self.rows.eps, rtol, rng)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A cheap function that is close to a dear one, and has its corners.

    Attributes:
        values: From a decision, errors and the indices of some rows, to shape (draws, rows).
        slopes: Likewise, to the derivatives in `columns`, of shape (draws, rows, columns). They
            only steer, so they may be approximate.
        loading: Each row's coefficients on the errors if nothing were clipped, of shape (size, p).

    The highest cap on a normal inflow that keeps it, with another, below 1 in 96 cases of 100:

    >>> import numpy as np, jointbounds as jb
    >>> def values(x, errors, rows=None):
    ...     return np.minimum(errors[:, :1], x) + errors[:, 1:] - 1
    >>> def slopes(x, errors, rows):
    ...     return 1.0 * (errors[:, :1, None] > x)
    >>> cheap = jb.Surrogate(values, slopes, loading=np.ones((1, 2)))
    >>> rows = jb.BlackBoxRows(
    ...     values, size=1, start=[-2], factor=np.eye(2), eps=0.04, calls=np.inf,
    ...     surrogate=lambda x, error: cheap,
    ... )
    >>> jb.solve(jb.ConeProgram(linear=[-1], upper=5), [rows]).x.round(1)
    array([-0.7])
    """

    values: Callable[[Array, Array, Indices], Array]
    slopes: Callable[[Array, Array, Indices], Array]
    loading: Array


@dataclass
class Usage:
    """How many draws a function has been given, and for how many of them it gave NaN."""

    calls: int = 0
    undefined: int = 0


class BlackBoxRows:
    """Rows that are any function of the decision and the noise, to hold with probability 1 - eps.

    Row i holds when `function(x, errors)[:, i]` is at most 0, and NaN counts as a failure. The
    errors are `factor @ z` with z standard normal, as for `Rows`.

    Args:
        function: From a decision, and errors of shape (draws, p), to shape (draws, size).
        size: The number of rows.
        start: The decision at which the search starts.
        eps: The risk allowed.
        factor: Of shape (p, d).
        samples: As for `Rows`.
        held_out: Likewise.
        calls: For a dear function, the most draws that one solve or risk may give it; `inf` is
            allowed. A tangent then guides the draws, and the result says what that assumes.
        linearise: From a decision and one error of shape (p,), to `Rows` that touch the function
            there, or None where it has no value. By default they come from differences.
        surrogate: Likewise, to a `Surrogate` that is exact there. With it, `Joint` follows corners
            that a tangent cannot, if this is the only constraint and the noise is normal.
        slopes: From a decision and errors, to the derivatives in `columns`, of shape
            (draws, size, columns). By default they come from differences.
        columns: The variables that the function depends on. By default, all.
        tangent: The tangent to start from, such as that of an earlier solve.
        groups: Slices of rows that fail in about the same direction, and can share a design
            point. By default each row has its own.
        refuge: A decision that is likely to be safe, for when the search finds none.
        suspects: Directions in z, of shape (any, d), in which to look for failures that a
            tangent would miss.
        batch: The most draws to give the function at once.

    >>> import numpy as np, jointbounds as jb
    >>> def excess(x, errors):
    ...     return np.exp(errors) - x
    >>> rows = jb.BlackBoxRows(excess, size=1, start=[1.0], factor=[[1.0]], eps=0.05)
    >>> round(jb.solve(jb.ConeProgram(linear=[1.0]), [rows]).value, 1)  # exp(1.645)
    5.2
    """

    # As for `Rows`.
    law: "Law | None" = None
    # The risk at a decision, where something better than calls of the function can tell it.
    known_risk: Callable[[Array, Goal], Estimate] | None = None

    def __init__(
        self,
        function: Callable[[Array, Array], ArrayLike],
        *,
        size: int,
        start: ArrayLike,
        eps: float,
        factor: Matrix | None = None,
        samples: ArrayLike | None = None,
        held_out: ArrayLike | None = None,
        calls: float | None = None,
        linearise: Callable[[Array, Array], Rows | None] | None = None,
        surrogate: Callable[[Array, Array], Surrogate | None] | None = None,
        slopes: Callable[[Array, Array], Array] | None = None,
        columns: ArrayLike | None = None,
        tangent: Tangent | None = None,
        groups: Sequence[slice] | None = None,
        refuge: ArrayLike | None = None,
        suspects: ArrayLike | None = None,
        batch: int | None = None,
    ) -> None:
        if not callable(function):
            raise ValueError(f"function must be callable; got {function!r}.")
        if not (isinstance(size, int | np.integer) and size >= 1):
            raise ValueError(f"size must be a whole number of at least 1; got {size!r}.")
        if calls is not None and not calls >= 1:
            raise ValueError(f"calls must be at least 1, or None for a cheap function: {calls!r}.")
        if factor is None and samples is None:
            raise ValueError("Give the noise as factor, with covariance F @ F.T, or as samples.")
        self._function = function
        self._linearise = linearise
        self._slopes = slopes
        self.surrogate = surrogate
        self.size = int(size)
        self.eps = check_eps(eps)
        self.calls = calls
        self.tangent = tangent
        self.start = checked_array("start", start, (None,))
        self.samples = None if samples is None else checked_array("samples", samples, (None, None))
        self.gaussian = factor is not None
        if factor is None:
            factor = factor_of_samples(np.asarray(self.samples))
        self.factor = checked_array("factor", factor, (None, None))
        p, d = self.factor.shape
        self.held_out = None if held_out is None else checked_array("held_out", held_out, (None, p))
        self.columns: Indices = (
            np.arange(len(self.start)) if columns is None else np.asarray(columns, dtype=np.intp)
        )
        self.groups = groups or [slice(row, row + 1) for row in range(self.size)]
        self.refuge = None if refuge is None else checked_array("refuge", refuge, self.start.shape)
        suspects = np.zeros((0, d)) if suspects is None else suspects
        self.suspects = checked_array("suspects", suspects, (None, d))
        self.batch = batch or max(_VALUES_AT_ONCE // (self.size + p), 1)
        self.usage: Usage = Usage()

    def replace(self, **changes: Any) -> "BlackBoxRows":
        """The same rows with another `eps`, `start` or `tangent`, and their whole budget."""
        if unknown := changes.keys() - {"eps", "start", "tangent"}:
            raise ValueError(f"Only eps, start and tangent can be replaced; got {unknown.pop()}.")
        other = copy.copy(self)
        vars(other).update(changes, usage=Usage())
        other.eps, other.start = check_eps(other.eps), np.asarray(other.start, dtype=float)
        return other

    @property
    def noiseless(self) -> bool:
        """Whether the errors are always 0."""
        return not abs(self.factor).sum()

    @property
    def calls_left(self) -> float:
        """How many more draws the budget allows."""
        return inf if self.calls is None else self.calls - self.usage.calls

    def spend(self, draws: int) -> None:
        """Count calls against the budget."""
        if draws > self.calls_left:
            raise OutOfCalls
        self.usage.calls += draws

    def values(self, x: Array, errors: Array) -> Array:
        """The rows in each draw of the errors, of shape (draws, size)."""
        self.spend(len(errors))
        if len(errors) <= self.batch:
            return self._values(x, errors)
        parts = range(0, len(errors), self.batch)
        return np.vstack([self._values(x, errors[first : first + self.batch]) for first in parts])

    def at(self, x: Array, z: Array) -> Array:
        """Likewise, in each draw of z."""
        return self.values(x, z @ self.factor.T)

    def _values(self, x: Array, errors: Array) -> Array:
        wanted = (len(errors), self.size)
        try:
            # NaN is a failure, and numpy need not warn of each.
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                values = np.asarray(self._function(x.copy(), errors), dtype=float)
        except OutOfCalls:
            raise
        except Exception as error:
            error.add_note(
                "The black box's function raised this. For a draw to count as a failure instead, "
                "return NaN for it."
            )
            raise
        if self.size == 1 and values.shape == wanted[:1]:
            values = values[:, None]
        if values.shape != wanted:
            raise ValueError(
                f"The black box's function returned shape {values.shape} for {len(errors)} draws, "
                f"but must return {wanted}: the draws are the first axis."
            )
        if len(values) and np.isnan(values.max()):
            self.usage.undefined += int(np.isnan(values).any(axis=1).sum())
        return values

    def slopes(self, x: Array, errors: Array, steps: Array | None = None) -> Array:
        """The derivatives in `columns`, of shape (draws, size, columns); NaN where undefined.

        `steps`, one for each of `columns`, replace the differences' own.
        """
        if self._slopes is not None:
            return np.asarray(self._slopes(x, errors), dtype=float)
        here = self.values(x, errors)
        slopes = np.empty((*here.shape, len(self.columns)))
        for place, column in enumerate(self.columns):
            step = np.zeros(len(x))
            step[column] = _DECISION_STEP * (max(abs(x[column]), abs(self.start[column])) or 1.0)
            if steps is not None:
                step[column] = (x[column] + steps[place]) - x[column]
            ahead, behind = self.values(x + step, errors), self.values(x - step, errors)
            slopes[:, :, place] = difference(behind, here, ahead) / step[column]
        return slopes

    def touching(self, x: Array, error: Array) -> Rows | None:
        """Linear rows that touch the function at this decision and error; None if it has none."""
        if self._linearise is not None:
            return self._linearise(x, error)
        std = np.linalg.norm(dense(self.factor), axis=1)
        steps = np.diag(_ERROR_STEP * std)[std > 0]
        values = self.values(x, error + np.vstack([0 * error, steps, -steps]))
        here, (ahead, behind) = values[0], np.split(values[1:], 2)
        if not np.isfinite(here).all():
            return None
        loading, slope = np.zeros((self.size, len(error))), np.zeros((self.size, len(x)))
        loading[:, std > 0] = difference(behind, here, ahead).T / (_ERROR_STEP * std[std > 0])
        slope[:, self.columns] = self.slopes(x, error[None])[0]
        if not (np.isfinite(loading).all() and np.isfinite(slope).all()):
            return None
        return Rows(
            offset=here - slope @ x - loading @ error,
            slope=slope,
            loading=loading,
            eps=self.eps,
            factor=self.factor if self.gaussian else None,
            samples=self.samples,
            held_out=self.held_out,
        )


def difference(behind: Array, here: Array, ahead: Array) -> Array:
    """The change over one step: central, or one-sided at the edge of the function's domain."""
    with np.errstate(invalid="ignore"):
        one_sided = np.where(np.isfinite(ahead), ahead - here, here - behind)
        return np.where(np.isfinite(ahead - behind), (ahead - behind) / 2, one_sided)


Constraint: TypeAlias = Rows | BlackBoxRows
