"""The limit on the loading of lines and transformers."""

from collections.abc import Callable

import numpy as np

from powerflow_adapters.opf.grid import Array, Linear, Mask, Points, Readings
from powerflow_adapters.opf.limits import Limit

# Any PV moves the voltage, and with it every load's current. That alone is not "worse".
ALLOWANCE = 0.01


class Loading(Limit):
    """As shares of the ratings. Its rows come last among a step's.

    Curtailment cannot cure an element that is overloaded with every site off, so that may carry
    what it would then, and `ALLOWANCE` more, as long as its flow does not turn round. Its values
    are lowered by the difference.

    Args:
        elements: The element of each place.
        most: The share that each may carry.
        off: The loadings with every site off, at the forecast load.

    Attributes:
        overloaded: The elements that `off` finds overloaded, the worst first.
    """

    kinds = ("loading",)

    def __init__(self, elements: tuple[str, ...], most: float, off: Array | None = None) -> None:
        self.elements, self.sides = elements, [(1, most)]
        worst: dict[str, float] = {}
        if off is not None:
            for place in sorted(np.flatnonzero(off > most), key=lambda place: -off[place]):
                worst.setdefault(elements[place], float(off[place]))
        self.overloaded = tuple(worst)
        places = [place for place, name in enumerate(elements) if name in worst] if worst else []
        self._places = np.array(places, dtype=np.intp)
        self._extra = np.array([worst[elements[place]] + ALLOWANCE - most for place in places])
        self._off: Linear | None = None

    def follow(self, off: Linear, forecast: Array) -> None:
        """Take the tangent with every site off, which tells the loads' effect and the direction."""
        self._off = off.entries(self._places)
        self._extra = self._extra - self._off.per_load @ forecast

    def values(self, readings: Readings[Array], at: Points) -> Array:
        if not self.overloaded:
            return readings.loading
        values = readings.loading.copy()
        values[:, self._places] -= self._extra_at(at)
        return values

    def tangent(self, readings: Readings[Linear], at: Points) -> Linear:
        if not self.overloaded:
            return readings.loading
        intercept, per_load = readings.loading.intercept.copy(), readings.loading.per_load.copy()
        allowed = self._extra_at(at)[0] > 0
        intercept[self._places] -= self._extra * allowed
        if self._off is not None:
            per_load[self._places] -= self._off.per_load * allowed[:, None]
        return readings.loading._replace(intercept=intercept, per_load=per_load)

    def highest(self, excess: Array, at: Callable[[], Points]) -> float:
        """The highest loading, from by how much each of a step's rows is broken."""
        if not self.elements:
            return np.nan
        values = excess[-len(self.elements) :] + self.sides[0][1]
        if self.overloaded:
            values[self._places] += self._extra_at(at())[0]
        return float(values.max())

    def _extra_at(self, at: Points) -> Array:
        if self._off is None:
            return self._extra[None]
        forward: Mask = self._off.at(*at) > 0
        return np.maximum(self._extra + at.load @ self._off.per_load.T, 0) * forward
