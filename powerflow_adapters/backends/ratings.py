"""What an engine may tell of the loading of its lines and transformers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.protocol import Injections


@dataclass(frozen=True)
class Rating:
    """One place where a flow is measured, such as one phase at one end of a line.

    An element's loading is the largest flow at any of its places, divided by `value`.

    Attributes:
        element: The line or transformer. All of its places have the same name, value and unit.
        value: The flow at which the engine reports a loading of 100 %; NaN if there is none.
        unit: Of `value` and of the flows.
        stated: False if the model never set the value, so that it is only the engine's default.
        buses: Those that the element joins.

    >>> Rating("cable 7", 240.0, "A").stated
    True
    """

    element: str
    value: float
    unit: Literal["A", "kVA"]
    stated: bool = True
    buses: tuple[str, ...] = ()


@dataclass(frozen=True)
class Flows:
    """A batch of power flows. Both arrays are NaN where a draw diverged.

    Attributes:
        v_pu: As `Backend.voltages` gives them.
        through: The magnitude of the flow at each place asked for, of shape (draws, places).

    >>> Flows(v_pu=np.array([[1.02]]), through=np.array([[180.0]])).through / 240
    array([[0.75]])
    """

    v_pu: NDArray[np.float64]
    through: NDArray[np.float64]


@runtime_checkable
class HasRatings(Protocol):
    """Flows through lines and transformers. Without them, a study holds voltages alone.

    >>> class Line:
    ...     def ratings(self):
    ...         return [Rating("line", 400.0, "kVA")]
    ...
    ...     def flows(self, injections, places):
    ...         kva = injections.power_kva.sum(axis=1, keepdims=True)
    ...         return Flows(1 + 1e-4 * kva.real, abs(kva)[:, places])
    >>> isinstance(Line(), HasRatings)
    True
    >>> Line().flows(Injections(("end",), [[300 + 400j]], 1.0), [0]).through
    array([[500.]])
    """

    def ratings(self) -> Sequence[Rating]:
        """One for each place, in service, where a flow can be measured."""

    def flows(self, injections: Injections, places: NDArray[np.intp]) -> Flows:
        """The voltages, and the flows at these positions in `ratings()`."""
