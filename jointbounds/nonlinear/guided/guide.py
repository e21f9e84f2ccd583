"""A black box's surrogate near one decision, on fixed draws."""

import numpy as np
from scipy.special import ndtr

from jointbounds.conic.cone import Array, Indices
from jointbounds.gaussian.sobol import normal_points
from jointbounds.nonlinear.guided.draws import Shifts, tail_centre
from jointbounds.rows.black_box import BlackBoxRows
from jointbounds.rows.linear import Margins
from jointbounds.rows.model import quantile_of
from jointbounds.rows.screening import NO_ROWS, essential_rows

_DRAWS, _MOST_DRAWS = 2048, 32_768
# A quantile needs about this many draws beyond it.
_BEYOND = 30
_SCREENED = 96
# Small batches stay in the processor's cache.
_AT_ONCE = 2048
# A row joins the others when it passes them by this many deviations in some draw.
_LEAD = 1e-3
_FAILED = 1e3


class Guide:
    """Values are in each row's deviations, as they would be without corners.

    Args:
        exact: Whether the function itself counts, or only its surrogate.

    Attributes:
        anchor: The decision at which the surrogate was fitted.
        error: The likeliest that makes a row fail, as far as is known.
        rows: Those that matter.
        units: The deviation of every row.
        shifts: Where the draws gather.
        errors: The fixed draws.
        weights: Theirs, which add up to about 1.
    """

    def __init__(self, box: BlackBoxRows, rng: np.random.Generator, *, exact: bool) -> None:
        self.box, self.exact, self._rng = box, exact, rng
        self.error: Array = box.factor @ (quantile_of(box.eps) * box.suspects[:1].sum(axis=0))
        self._points, self._required = np.zeros(0), NO_ROWS
        # The latest decision's values and ranks in the fixed draws.
        self._key = b""
        self._ranks: list[tuple[Indices, Array]] = []

    def fit(self, x: Array) -> bool:
        """Take a new surrogate at `error`, or nearer the mean. False if the function gives NaN."""
        box = self.box
        assert box.surrogate is not None
        for error in (self.error, self.error / 2, 0 * self.error):
            if (surrogate := box.surrogate(x, error)) is not None:
                break
        else:
            return False
        self._surrogate, self.anchor, self._residuals = surrogate, x, np.zeros(box.size)
        self._forget()
        self._loading = np.asarray(surrogate.loading @ box.factor)
        self._std = np.sqrt(np.vecdot(self._loading, self._loading))
        self.units = self._std.copy()
        for group in box.groups if len(box.groups) < box.size else [slice(None)]:
            self.units[group] = np.maximum(self._std[group], 1e-3 * self._std[group].max())
        if not self.units.all():
            size = np.abs(surrogate.values(x, error[None], np.arange(box.size))[0])
            self.units = np.where(self.units > 0, self.units, 1e-3 * (np.nanmax(size) or 1.0))
        return True

    def refit(self, x: Array, level: float) -> None:
        """Follow a move of the decision."""
        self.fit(x)
        self.screen(x, level)
        self.centre(x, level)
        self.correct(x, level)

    def restart(self, x: Array, level: float) -> None:
        """Choose the rows and the draws afresh."""
        self.aim(x, level)
        self.draw(self.shifts)
        self.screen(x, level)

    def aim(self, x: Array, level: float) -> float:
        """Choose the rows and shifts as if there were no corners; return the nearest's distance."""
        box, depth = self.box, max(quantile_of(level), 0.0)
        t = -self._all_rows(x, np.zeros((1, box.factor.shape[0])))[0]
        nearest = float(t.min())
        # A row that a corner stops at its limit may be no riskier than those further away.
        t = np.where(t < depth, depth + np.tanh((t - depth) / 10) / 2, t)
        at = Margins(-t * self.units, self._loading, self.units, t)
        self.rows = essential_rows(at, depth, self._required, share=2e-3, most=40)
        t = t[self.rows]
        self.shifts = Shifts.towards(depth * self._normals(), ndtr(t.min() - t - depth))
        return nearest

    def centre(self, x: Array, level: float) -> None:
        """Send the draws, and `error`, where the rows really fail."""
        values, heights = self.fixed_values(x), self._own_heights(x, level)
        near = np.flatnonzero(heights >= min(heights.max(), 0.0) - 1.5)
        tails = values[:, near] >= np.minimum(heights[near], 0.0) - 1e-9
        points, risks = [], []
        lags = np.minimum(heights[near] - min(heights.max(), 0.0), 0.0)
        for tail, normal, lag in zip(tails.T, self._normals()[near], lags, strict=True):
            z, weights = self._z[tail], self.weights[tail]
            # A row that fails in two opposite directions gets a centre for each.
            against = z @ normal < -1
            apart = against.any() and not (np.abs(z @ normal) < 0.3).any()
            for part in (against, ~against) if apart and not against.all() else (slice(None),):
                points.append(tail_centre(z[part], weights[part], normal))
                risks.append(
                    ndtr(lag - max(quantile_of(level), 0.0)) * weights[part].sum() / weights.sum()
                )
        # The draws so far may have missed that side altogether.
        depth = max(quantile_of(level), 0.0)
        opposite = -depth * self._normals()
        beyond = self.values(x, (opposite - self._normals()) @ self.box.factor.T)
        for point in opposite[np.diagonal(beyond) > 0]:
            points.append(point)
            risks.append(0.3 * max(risks))
        top = values[:, heights.argmax()]
        edge = np.argsort(np.abs(top - min(heights.max(), max(np.median(top), 0.0))))[:64]
        self.error = self.weights[edge] @ self.errors[edge] / self.weights[edge].sum()
        self.draw(Shifts.towards(np.array(points), np.array(risks)))
        # Where many draws tie at a corner, none is sent beyond it, and so more are needed.
        worst = self.fixed_values(x).max(axis=1)
        coarse = self.weights[np.argsort(-worst)[:_BEYOND]].sum() / level
        if coarse > 1.5 and len(self._points) < _MOST_DRAWS:
            wanted = min(len(self._points) * coarse, _MOST_DRAWS)
            self._points = self._standard(1 << int(np.ceil(np.log2(wanted))))
            self.draw(self.shifts)

    def screen(self, x: Array, level: float) -> None:
        """Add the rows that are the worst in draws near failure."""
        worst = self.fixed_values(x).max(axis=1)
        tail = np.flatnonzero(worst >= quantile(worst, self.weights, min(4 * level, 0.9)))
        draws = np.append(tail[:: 1 + len(tail) // _SCREENED], np.arange(_SCREENED // 3))
        values = self._all_rows(x, self.errors[draws])
        floor = np.maximum(worst[draws], worst[tail].min()) + _LEAD
        while len(ahead := np.flatnonzero(values.max(axis=1) > floor)):
            row = np.bincount(values[ahead].argmax(axis=1)).argmax()
            self.rows, floor = (
                np.union1d(self.rows, [row]),
                np.maximum(floor, values[:, row] + _LEAD),
            )

    def require(self, rows: Indices) -> None:
        """Keep these rows from now on."""
        self._required = np.union1d(self._required, rows)
        self.rows = np.union1d(self.rows, rows)

    def correct(self, x: Array, level: float) -> None:
        """Move the nearest rows by the surrogate's error where each of them fails."""
        if not self.exact:
            return
        values, heights = self.fixed_values(x), self._own_heights(x, level)
        near = np.argsort(-heights)[:16]
        draws = np.argsort(np.abs(values[:, near] - heights[near]), axis=0)[
            : max(32 // len(near), 2)
        ]
        needed, place = np.unique(draws, return_inverse=True)
        rows = self.rows[near]
        truth = self.box.values(x, self.errors[needed])[place.reshape(draws.shape), rows]
        gaps = (truth - values[draws, near] * self.units[rows]).mean(axis=0)
        gaps = np.where(np.isfinite(gaps), gaps, 0.0)
        self._residuals[rows] += gaps
        values[:, near] += gaps / self.units[rows]

    def values(self, x: Array, errors: Array) -> Array:
        """The chosen rows in these draws. NaN becomes a failure."""
        if len(errors) <= _AT_ONCE:
            return self._scaled(x, errors, self.rows)
        parts = np.array_split(errors, 1 + len(errors) // _AT_ONCE)
        return np.vstack([self._scaled(x, part, self.rows) for part in parts])

    def fixed_values(self, x: Array) -> Array:
        """Likewise in the fixed draws."""
        key = x.tobytes() + self.rows.tobytes()
        if self._key != key:
            self._forget()
            self._key, self._values = key, np.asfortranarray(self.values(x, self.errors))
        return self._values

    def ranks(self, x: Array) -> list[tuple[Indices, Array]]:
        """`tails_of` each chosen row in the fixed draws."""
        values = self.fixed_values(x)
        self._ranks = self._ranks or [tails_of(column, self.weights) for column in values.T]
        return self._ranks

    def slopes(self, x: Array, draws: Indices) -> Array:
        """Their derivatives in some of the fixed draws, of shape (draws, rows, columns)."""
        slopes = self._surrogate.slopes(x, self.errors[draws], self.rows)
        slopes = slopes / self.units[self.rows, None]
        return slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, posinf=0, neginf=0)

    def height(self, x: Array, level: float) -> float:
        """The worst row's value that the fixed draws pass with this probability."""
        return quantile(self.fixed_values(x).max(axis=1), self.weights, level)

    def heights(self, x: Array, level: float) -> Array:
        """Likewise for every row on its own; -inf for those that do not matter."""
        heights = np.full(self.box.size, -np.inf)
        heights[self.rows] = self._own_heights(x, level)
        return heights

    def _own_heights(self, x: Array, level: float) -> Array:
        pairs = zip(self.fixed_values(x).T, self.ranks(x), strict=True)
        return np.array([np.interp(level, tails, one[order]) for one, (order, tails) in pairs])

    def _forget(self) -> None:
        self._key, self._ranks = b"", []

    def free_heights(self, x: Array, level: float) -> Array:
        """Roughly `heights` without any fixed draw: each row at its own design point."""
        errors = max(quantile_of(level), 0.0) * self._normals() @ self.box.factor.T
        heights = np.full(self.box.size, -np.inf)
        heights[self.rows] = np.diagonal(self.values(x, errors))
        return heights

    def _all_rows(self, x: Array, errors: Array) -> Array:
        return self._scaled(x, errors, np.arange(self.box.size))

    def _scaled(self, x: Array, errors: Array, rows: Indices) -> Array:
        values = self._surrogate.values(x, errors, rows) + self._residuals[rows]
        values /= self.units[rows]
        return (
            values
            if np.isfinite(values.sum())
            else np.nan_to_num(values, nan=_FAILED).clip(-_FAILED, _FAILED)
        )

    def _normals(self) -> Array:
        return self._loading[self.rows] / np.maximum(self._std[self.rows, None], 1e-300)

    def _standard(self, count: int) -> Array:
        points = normal_points(count, self.box.factor.shape[1], self._rng)
        return np.ascontiguousarray(points, dtype=float)

    def draw(self, shifts: Shifts) -> None:
        """Send the fixed draws there."""
        self.shifts = shifts
        if not len(self._points):
            self._points = self._standard(_DRAWS)
        self._z, ratios = shifts.applied(self._points.copy(), 0.5)
        self.errors, self.weights = self._z @ self.box.factor.T, ratios / len(ratios)
        self._forget()


def tails_of(values: Array, weights: Array) -> tuple[Indices, Array]:
    """The draws from the largest value down, and the weight beyond the middle of each."""
    order = np.argsort(-values)
    ordered = weights[order]
    return order, np.cumsum(ordered) - ordered / 2


def quantile(values: Array, weights: Array, level: float) -> float:
    """The value that is passed with this probability."""
    order, tails = tails_of(values, weights)
    return float(np.interp(level, tails, values[order]))
