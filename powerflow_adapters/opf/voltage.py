"""The limit on voltage magnitudes."""

from powerflow_adapters.opf.grid import Array, Linear, Points, Readings
from powerflow_adapters.opf.limits import Limit
from powerflow_adapters.opf.settings import Settings

# A generator may hold its bus exactly at a limit. Rounding must not decide whether that fails.
_ROUNDING_PU = 1e-8


class Voltage(Limit):
    """At the monitored nodes. Its rows come first among a step's."""

    kinds = ("overvoltage", "undervoltage")

    def __init__(self, nodes: tuple[str, ...], settings: Settings) -> None:
        self.elements = nodes
        self._high = settings.v_max + _ROUNDING_PU
        self.sides = [(1, self._high)]
        if settings.v_min is not None:
            self.sides = [*self.sides, (-1, settings.v_min - _ROUNDING_PU)]

    def values(self, readings: Readings[Array], at: Points) -> Array:
        return readings.v_pu

    def tangent(self, readings: Readings[Linear], at: Points) -> Linear:
        return readings.v_pu

    def of_rows(self, excess: Array) -> Array:
        """The voltages, from by how much each of a step's rows is broken, in the last axis."""
        return self._high + excess[..., : len(self.elements)]

    def broken(self, excess: Array) -> int:
        """The number of nodes beyond a limit."""
        return int((excess[: len(self.sides) * len(self.elements)] > 0).sum())

    def extremes(self, excess: Array) -> tuple[float, float]:
        """The lowest and the highest voltage. Each side has its own tangent, and is read there."""
        count = len(self.elements)
        high = self._high + float(excess[:count].max())
        if len(self.sides) == 1:
            return self._high + float(excess[:count].min()), high
        return float(self.sides[1][1]) - float(excess[count : 2 * count].max()), high
