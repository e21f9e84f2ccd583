"""What is read off a feeder, or off a linear model that stands in for it."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.protocol import Injections

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
T = TypeVar("T")


class Linear(NamedTuple):
    """intercept + per_kw @ kw + per_kvar @ kvar + per_load @ load, for each entry.

    The load is one scale on all loads, or a factor for each where each has its own error.
    """

    intercept: Array
    per_kw: Array
    per_kvar: Array
    per_load: Array

    def at(self, power_kva: Array | Complex, load: Array) -> Array:
        """The values in each draw, of shape (draws, entries)."""
        values = np.ascontiguousarray(power_kva.real) @ self.per_kw.T
        if power_kva.dtype.kind == "c" and power_kva.imag.any():
            values += np.ascontiguousarray(power_kva.imag) @ self.per_kvar.T
        # A load that is the same in all draws is one row, repeated.
        values += (load if load.strides[0] else load[:1]) @ self.per_load.T + self.intercept
        return values

    def entries(self, index: Indices | slice) -> "Linear":
        """Some of the entries."""
        return Linear(*(part[index] for part in self))


class Readings(NamedTuple, Generic[T]):
    """Each as an array with the draws on its first axis, or as a `Linear`.

    Attributes:
        v_pu: At the monitored nodes.
        loading: At the places whose rating is held, as shares of it.
        seen_pu: The voltage at each site whose inverter follows it.
    """

    v_pu: T
    loading: T
    seen_pu: T


class Points(NamedTuple):
    """Operating points: the sites' power, and the load in the terms of `Linear`, in each draw."""

    power_kva: Complex
    load: Array


class Grid(Protocol):
    """The feeder, with its controls where they stand, or a model of it."""

    def read(self, injections: Injections) -> Readings[Array]:
        """NaN where the power flow diverged."""

    def linear(self, point: Injections) -> Readings[Linear] | None:
        """Near one operating point, or None if the power flow diverges there."""
