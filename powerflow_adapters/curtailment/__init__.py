"""The optimal power flow of one time step: how much PV to curtail at a given risk."""

from .result import Replay, StepResult
from .settings import Costs, Settings, SettingsError, Site, Step
from .uncertainty import Uncertainty

__all__ = [
    "Costs",
    "Replay",
    "Settings",
    "SettingsError",
    "Site",
    "Step",
    "StepResult",
    "Uncertainty",
]
