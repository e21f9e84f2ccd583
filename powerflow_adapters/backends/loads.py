"""What an engine may tell of its single loads."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Load:
    """One of the model's loads, with its nominal kW + j·kvar.

    >>> Load("bakery", "611.3", 40 + 12j).kva.real
    40.0
    """

    name: str
    bus: str
    kva: complex


@runtime_checkable
class HasLoads(Protocol):
    """Loads that can be scaled one by one. Only such a backend is given `load_factors`.

    >>> class Street:
    ...     def loads(self):
    ...         return [Load("bakery", "end", 40 + 12j)]
    >>> isinstance(Street(), HasLoads)
    True
    """

    def loads(self) -> Sequence[Load]:
        """Those in service, with distinct names, in the order of `Injections.load_factors`."""


@dataclass(frozen=True)
class Shapes:
    """The model's own load shapes at some times.

    Attributes:
        factors: On each nominal load, of shape (times, loads); NaN for a load without a shape.
        notes: What the user should know of how they were read.
    """

    factors: NDArray[np.float64]
    notes: tuple[str, ...] = ()


@runtime_checkable
class HasShapes(Protocol):
    """Load shapes in the model."""

    def shapes(self, times: Sequence[datetime]) -> Shapes:
        """What the engine would use at these local times."""
