"""What must stay within bounds. Each bound of each monitored element is one row."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce

import numpy as np

from powerflow_adapters.opf.grid import Array, Linear, Mask, Points, Readings


class Limit(ABC):
    """A monitored quantity, such as the voltage.

    Attributes:
        elements: The names of the places where it is monitored.
        sides: For each bound, 1 for an upper or -1 for a lower one, and its value.
        kinds: For each bound, what it is called to break it.
    """

    elements: tuple[str, ...]
    sides: Sequence[tuple[int, float]]
    kinds: tuple[str, ...]

    @abstractmethod
    def values(self, readings: Readings[Array], at: Points) -> Array:
        """Of shape (draws, elements); NaN where the power flow diverged."""

    @abstractmethod
    def tangent(self, readings: Readings[Linear], at: Points) -> Linear:
        """The values near one operating point."""


class Limits:
    """The rows of several limits, one side after the other.

    Attributes:
        groups: The rows of each side of each limit.
        kinds: Of each of those groups.
        elements: The element of each row.
    """

    def __init__(self, limits: Sequence[Limit]) -> None:
        self._limits = [limit for limit in limits if limit.elements]
        self.groups, self.elements = list[slice](), list[str]()
        self.kinds = [kind for one in self._limits for kind in one.kinds[: len(one.sides)]]
        for limit in self._limits:
            for _ in limit.sides:
                first = len(self.elements)
                self.groups.append(slice(first, first + len(limit.elements)))
                self.elements += limit.elements

    def excess(self, readings: Readings[Array], at: Points) -> Array:
        """By how much each row is broken, of shape (draws, rows)."""
        sides = []
        for limit in self._limits:
            values = limit.values(readings, at)
            sides += [values - bound if sign > 0 else bound - values for sign, bound in limit.sides]
        return sides[0] if len(sides) == 1 else np.hstack(sides)

    def broken(self, readings: Readings[Array], at: Points) -> tuple[list[Mask], Mask]:
        """Which elements of each limit are out of bounds in each draw, and which draws diverged."""
        outside, diverged = [], np.zeros(len(at.load), dtype=bool)
        for limit in self._limits:
            values = limit.values(readings, at)
            inside = [
                values <= bound if sign > 0 else values >= bound for sign, bound in limit.sides
            ]
            outside.append(~reduce(np.logical_and, inside))
            if np.isnan(values.max()):
                diverged |= np.isnan(values).any(axis=1)
        return outside, diverged

    def tangent(self, readings: Readings[Linear], at: Points) -> Linear:
        """The rows near one operating point."""
        sides = []
        for limit in self._limits:
            values = limit.tangent(readings, at)
            for sign, bound in limit.sides:
                parts = (values.intercept - bound, *values[1:])
                sides.append(parts if sign > 0 else [-part for part in parts])
        return Linear(*map(np.concatenate, zip(*sides, strict=True)))
