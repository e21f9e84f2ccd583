"""The optimal power flow of one time step: how much PV to curtail at a given risk.

This package is internal. `Study` is the public way to it, and calls `Curtailment`.

A `problem.StepProblem` joins three things. `limits` (`voltage`, `loading`) say what must hold of
the readings of a `grid`, which is the `feeder` or its `no_load` model. `sites` (`shares`, `caps`)
turn a decision into set-points. The `plant` turns those into power, with its `curves` at rest.

To `jointbounds` a step is one black box, with a cone program from `objective`. A `smooth` one goes
`on_tangents`, and a `kinked` one goes `with_corners`; either gives an `answer`. So does
`calibrated`, which walks a `path` through a history of errors. `solve` lets the `controls` settle
around that and gives a `StepResult`, which `check` tries in the power flow. Most steps need none of
that, and `safe_step` finds those. A new limit or kind of set-point is one file, and a line in
`problem`.
"""

from powerflow_adapters.opf.check import refutes
from powerflow_adapters.opf.curtailment import Curtailment
from powerflow_adapters.opf.methods import JOINT_AC, METHODS, study_method
from powerflow_adapters.opf.result import Replay, StepResult
from powerflow_adapters.opf.settings import (
    Costs,
    Fault,
    Setpoints,
    Settings,
    SettingsError,
    Site,
    Step,
)
from powerflow_adapters.opf.uncertainty import Uncertainty

__all__ = [
    "JOINT_AC",
    "METHODS",
    "Costs",
    "Curtailment",
    "Fault",
    "Replay",
    "Setpoints",
    "Settings",
    "SettingsError",
    "Site",
    "Step",
    "StepResult",
    "Uncertainty",
    "refutes",
    "study_method",
]
