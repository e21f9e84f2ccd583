"""Set-points on their way to becoming a result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import nan

from .linear import LinearModel
from .problem import UNKNOWN_RISK, Array, Risk

SOLVED = ("optimal", "user_limit")


@dataclass(slots=True, eq=False)
class Plan:
    """Set-points x with the model that they were chosen in; see `StepResult` for the rest.

    Attributes:
        risk: Gives the linear model's risk. Most plans are dropped before anybody asks.
    """

    x: Array
    model: LinearModel
    status: str
    risk: Callable[[], Risk]
    guaranteed: bool = False
    held: Risk = UNKNOWN_RISK
    p_all: float = nan
    quantile: float = nan
    positions: Mapping[str, float] | None = None
    warnings: tuple[str, ...] = ()

    @property
    def solved(self) -> bool:
        """Whether the method found set-points that meet its constraint."""
        return self.status in SOLVED

    def warned(self, warning: str) -> "Plan":
        """The same plan with one more warning."""
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, warning])))

    def doubted(self, warning: str) -> "Plan":
        """The same plan with a warning that voids its guarantee."""
        status = "user_limit" if self.solved else self.status
        return replace(self.warned(warning), status=status, guaranteed=False)
