"""Errors that depend on the forecast's level: each step gets those seen at forecasts like its own.

A forecast's level is its share of the sites' total rating. Even the nearest past forecasts differ
from a step's, so their errors are carried over. A shortfall keeps its share of the forecast, and a
surplus its share of the room up to the ceiling. So the power stays physical at every level, and a
dull forecast can turn bright, which errors in proportion to the forecast never do.
"""

from math import ceil

import numpy as np

from powerflow_adapters.opf.grid import Array, Indices

# A step gets this share of the rows, within the bounds that its `Levels` have.
_NEAREST = 0.2
# As shares of the rating: power that is more than twilight, and forecasts that are alike.
_BRIGHT, _ALIKE = 0.1, 0.15
_FEWEST_ALIKE = 10
# A forecast at the ceiling has been passed before, so some room always remains.
_LEAST_ROOM = 0.05


class Levels:
    """Past forecasts, and what came.

    Args:
        forecast: Of shape (rows, sites), as shares of the ratings, oldest first.
        actual: Likewise.
        kw: The sites' ratings.
        eps: The risk that the errors must resolve.
        in_tail: A step gets rows enough for so many of them to lie beyond eps, if there are.

    Attributes:
        count: How many errors a step gets, or a few more where forecasts tie.
        nights_are_dark: Whether forecasts of zero turned bright too seldom to matter at eps.
    """

    def __init__(
        self, forecast: Array, actual: Array, kw: Array, eps: float, in_tail: float
    ) -> None:
        self.forecast, self.actual, self._kw = forecast, actual, kw
        self._weights = kw / kw.sum()
        self._levels = forecast @ self._weights
        self._ceiling = np.maximum(np.maximum(forecast, actual).max(axis=0), 1.0)
        zero = self._levels == 0
        surprises = np.count_nonzero(actual[zero] @ self._weights > _BRIGHT)
        self.nights_are_dark = bool(surprises <= eps / 2 * zero.sum())
        # Nights would pass for the neighbours of dull forecasts, and hide their errors.
        self._by_day = np.flatnonzero(~zero | actual.any(axis=1))
        least = ceil(in_tail / eps)
        # More rows would take time, and spend little more of eps.
        self._most = 5 * least
        self._wanted = max(least, ceil(_NEAREST * len(self._by_day)))
        self.count = min(self._wanted, self._most, len(self._by_day))

    def errors_at(self, forecast_kw: Array) -> Array | None:
        """In time order and as shares of the ratings, or None for a step that stays dark."""
        if (self.nights_are_dark and not forecast_kw.any()) or not self.count:
            return None
        now = forecast_kw / self._kw
        rows = self._nearest(float(now @ self._weights))
        then = self.forecast[rows]
        error = self.actual[rows] - then
        room, room_then = (np.maximum(self._ceiling - one, _LEAST_ROOM) for one in (now, then))
        return error * np.where(error > 0, room / room_then, now / np.maximum(then, 1e-100))

    def has_seen(self, forecast_kw: Array) -> bool:
        """Whether more than a few past forecasts were like this one."""
        apart = np.abs(self._levels[self._by_day] - forecast_kw.sum() / self._kw.sum())
        return bool(np.count_nonzero(apart <= _ALIKE) >= _FEWEST_ALIKE)

    def _nearest(self, level: float) -> Indices:
        rows = self._by_day if level else np.arange(len(self._levels))
        if len(rows) > self._wanted:
            apart = np.abs(self._levels[rows] - level)
            rows = rows[apart <= np.partition(apart, self._wanted - 1)[self._wanted - 1] + 1e-12]
        if len(rows) > self._most:
            # Rows that lie far apart in time share less weather.
            rows = rows[np.arange(self._most) * len(rows) // self._most]
        return rows
