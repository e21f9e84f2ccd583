"""Probability bounds, risk estimates and joint chance constraints on top of cvxpy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import bounds, methods
    from .gaussian import Bounds, ConvergenceWarning, Estimate, Explanation, GaussianSystem, Margin
    from .gaussian.fit import NormalFit, fit_normal
    from .methods.conic.cone import Cone
    from .methods.conic.program import ConeProgram
    from .methods.rows import Rows
    from .methods.solve import solve
    from .modeling.chance import Chance, chance
    from .modeling.expectation import expectation
    from .modeling.noise import Normal, Samples
    from .modeling.problem import MinimizeRisk, Problem
    from .modeling.result import Result
    from .modeling.rollout import rollout

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "Chance",
    "Cone",
    "ConeProgram",
    "ConvergenceWarning",
    "Estimate",
    "Explanation",
    "GaussianSystem",
    "Margin",
    "MinimizeRisk",
    "Normal",
    "NormalFit",
    "Problem",
    "Result",
    "Rows",
    "Samples",
    "bounds",
    "chance",
    "expectation",
    "fit_normal",
    "methods",
    "rollout",
    "solve",
]

# Names load on first use: cvxpy takes longer to import than a whole study takes to run.
_HOMES = {
    "gaussian": [
        "Bounds",
        "ConvergenceWarning",
        "Estimate",
        "Explanation",
        "GaussianSystem",
        "Margin",
    ],
    "gaussian.fit": ["NormalFit", "fit_normal"],
    "methods.conic.cone": ["Cone"],
    "methods.conic.program": ["ConeProgram"],
    "methods.rows": ["Rows"],
    "methods.solve": ["solve"],
    "modeling.chance": ["Chance", "chance"],
    "modeling.expectation": ["expectation"],
    "modeling.noise": ["Normal", "Samples"],
    "modeling.problem": ["MinimizeRisk", "Problem"],
    "modeling.result": ["Result"],
    "modeling.rollout": ["rollout"],
}


def __getattr__(name: str) -> Any:
    if name in ("bounds", "methods", "strategies"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
