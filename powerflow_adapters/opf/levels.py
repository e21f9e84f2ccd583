"""Errors that depend on the forecast's level: each step gets those seen at forecasts like its own.

A forecast's level is its share of the sites' total rating. Even the nearest past forecasts differ
from a step's, so their errors are carried over. In measured PV a shortfall keeps its share of the
forecast, and a surplus its share of the room up to the ceiling: a dull forecast can turn bright.
Other errors keep their size, or grow with the forecast, and that rule would shrink them at bright
steps. So each site's history says which rules are plausible, and the most cautious of those holds.
"""

from functools import cached_property
from math import ceil

import numpy as np
from scipy.special import bdtrc

from powerflow_adapters.opf.grid import Array, Indices, Mask

UNSEEN = (
    "The history has hardly any forecast like this step's, so its errors come from unlike ones. "
    "Give a history from the same season."
)
DILUTED = (
    "Past forecasts very like this step's had larger errors than the others that it had to use, so "
    "its risk is understated. Give a longer history."
)

# A step gets this share of the rows, within the bounds that its `Levels` have.
_NEAREST = 0.2
# As shares of the rating: power that is more than twilight, and forecasts that are alike.
_BRIGHT, _ALIKE = 0.1, 0.15
_FEWEST_ALIKE = 10
# A forecast at the ceiling has been passed before, so some room always remains.
_LEAST_ROOM = 0.05
# A rule is plausible unless another makes the history likelier by this much, as a logarithm.
_REFUTED = 10.0
# Of a step's errors: the shares that count as near and as high, and what chance cannot explain.
_NEAR, _HIGH, _BY_CHANCE = 0.25, 0.1, 1e-3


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
        # Power that piles up at its highest has met a physical limit. Other power may pass it.
        self._saturates = np.sum(actual >= 0.99 * actual.max(axis=0), axis=0) >= _FEWEST_ALIKE / 2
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
        self._seen = np.sort(np.column_stack([self._levels, forecast])[self._by_day].T)

    def errors_at(self, forecast_kw: Array) -> Array | None:
        """In time order and as shares of the ratings, or None for a step that stays dark."""
        if (self.nights_are_dark and not forecast_kw.any()) or not self.count:
            return None
        now = forecast_kw / self._kw
        rows = self._nearest(float(now @ self._weights))
        then = self.forecast[rows]
        error = self.actual[rows] - then
        factor = np.zeros(error.shape)
        for sign, plausible in self._plausible.items():
            rules = zip(plausible, self._scales(now, sign), self._scales(then, sign), strict=True)
            for holds, scale, scale_then in rules:
                factor = np.maximum(factor, (holds & (sign * error > 0)) * scale / scale_then)
        room = np.maximum(self._ceiling - now, _LEAST_ROOM)
        return np.clip(error * factor, -now, np.where(self._saturates, room, np.inf))

    def doubt(self, forecast_kw: Array) -> str | None:
        """Why no guarantee can rest on this step's errors, if none can."""
        if not self.has_seen(forecast_kw):
            return UNSEEN
        return None if self._carries_well(forecast_kw) else DILUTED

    def _carries_well(self, forecast_kw: Array) -> bool:
        """False if the step's largest surpluses crowd at the forecasts that are nearest to it.

        The errors from further away then thin out its tail.
        """
        if (errors := self.errors_at(forecast_kw)) is None:
            return True
        level = float(forecast_kw / self._kw @ self._weights)
        apart, total = np.abs(self._levels[self._nearest(level)] - level), errors @ self._weights
        near = apart <= np.quantile(apart, _NEAR) + 1e-12
        high = total > np.quantile(total, 1 - _HIGH) + 1e-12
        return bool(bdtrc(np.sum(near & high) - 1, high.sum(), near.mean()) > _BY_CHANCE)

    def has_seen(self, forecast_kw: Array) -> bool:
        """Whether more than a few past forecasts were like this one, in all and at each site."""
        now = forecast_kw / self._kw
        return all(
            seen.searchsorted(one + _ALIKE, "right") - seen.searchsorted(one - _ALIKE)
            >= _FEWEST_ALIKE
            for seen, one in zip(self._seen, [now @ self._weights, *now], strict=True)
        )

    def _scales(self, forecast: Array, sign: int) -> list[Array]:
        """What surpluses (+1) or shortfalls (−1) are in proportion to, by each rule."""
        room = np.maximum(self._ceiling - forecast, _LEAST_ROOM)
        size = np.maximum(forecast, _LEAST_ROOM if sign > 0 else 1e-100)
        return [room, size, room * size, np.ones(room.shape)]

    @cached_property
    def _plausible(self) -> dict[int, Mask]:
        """For each sign, of shape (rules, sites): by the likelihood of half-normal errors."""
        error, plausible = self.actual - self.forecast, {}
        for sign in (1, -1):
            own = sign * error > 0
            count = own.sum(axis=0)
            misfit = np.array(
                [
                    count / 2 * np.log(np.sum((error / scale) ** 2, axis=0, where=own) + 1e-300)
                    + np.sum(np.log(scale), axis=0, where=own)
                    for scale in self._scales(self.forecast, sign)
                ]
            )
            plausible[sign] = misfit <= misfit.min(axis=0) + _REFUTED
        return plausible

    def _nearest(self, level: float) -> Indices:
        rows = self._by_day if level else np.arange(len(self._levels))
        if len(rows) > self._wanted:
            apart = np.abs(self._levels[rows] - level)
            rows = rows[apart <= np.partition(apart, self._wanted - 1)[self._wanted - 1] + 1e-12]
        if len(rows) > self._most:
            # Rows that lie far apart in time share less weather.
            rows = rows[np.arange(self._most) * len(rows) // self._most]
        return rows
