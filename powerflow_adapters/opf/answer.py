"""Set-points at fixed positions of the controls, and the ways to find them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import jointbounds as jb
from powerflow_adapters.opf.grid import Array
from powerflow_adapters.opf.settings import Setpoints

# The core's doubts, in a feeder's terms.
WARNINGS = {
    "unconverged": "The set-points still moved when the feeder was linearised again.",
    "undefined": (
        "The power flow diverges near these set-points, which the linear model's risk leaves out."
    ),
    "counted": (
        "The power flow diverges or is far from linear near these set-points. They were moved "
        "towards the least risky ones until sampled power flows met eps, so cheaper ones may exist."
    ),
    "solver_error": "The solver found no set-points, so the least risky ones are given.",
}


@dataclass(frozen=True, eq=False)
class Answer:
    """`StepResult` explains most fields.

    Attributes:
        x: The decision.
        excess: By how much each row is broken at the forecast, in the method's model.
        distances: Of each row from failing, in deviations.
        risk: Estimates the risk in that model.
        held: The risk under the power flow, if the method estimated it.
        details: The method's own.
        tangent: The linear model, if there is one that describes the risk.
    """

    x: Array
    setpoints: Setpoints
    status: str
    guaranteed: bool
    excess: Array
    distances: Array
    risk: Callable[[], jb.Estimate]
    held: jb.Estimate | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    tangent: jb.Tangent | None = None

    @property
    def solved(self) -> bool:
        """Whether the set-points do what their method promises."""
        return self.status in ("optimal", "user_limit")


class Route(Protocol):
    """One method's way through a step, with the controls where they stand at each call."""

    def solve(self, last: Answer | None = None) -> Answer | None:
        """Start from an answer at other positions, if any. None if the power flow diverges."""

    def risk_now(self, answer: Answer) -> jb.Estimate:
        """The risk of an answer that was found at other positions."""
