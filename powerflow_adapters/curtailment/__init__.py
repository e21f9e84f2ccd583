"""The optimal power flow of one time step: how much PV to curtail at a given risk.

This package is internal. `Study` is the public way to it.
"""

from .linear_step import METHODS
from .result import Replay, StepResult
from .settings import Costs, Settings, SettingsError, Site, Step
from .solver import Curtailment
from .uncertainty import Uncertainty

__all__ = [
    "METHODS",
    "Costs",
    "Curtailment",
    "Replay",
    "Settings",
    "SettingsError",
    "Site",
    "Step",
    "StepResult",
    "Uncertainty",
]
