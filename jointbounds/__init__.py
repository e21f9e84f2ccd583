"""Probability bounds, risk estimates and joint chance constraints on top of cvxpy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jointbounds import bounds, methods
    from jointbounds.conic.cone import Cone
    from jointbounds.conic.program import ConeProgram
    from jointbounds.gaussian import (
        Bounds,
        ConvergenceWarning,
        Estimate,
        Explanation,
        GaussianSystem,
        Margin,
    )
    from jointbounds.gaussian.cdf import BoxProbability, cdf
    from jointbounds.gaussian.covariance import factor_covariance
    from jointbounds.gaussian.fit import NormalFit, fit_normal
    from jointbounds.matrix_form import solve
    from jointbounds.modeling.black_box import blackbox
    from jointbounds.modeling.chance import Chance, chance
    from jointbounds.modeling.expectation import expectation
    from jointbounds.modeling.laws import Copula, Mixture, StudentT
    from jointbounds.modeling.noise import Normal, Samples
    from jointbounds.modeling.problem import MinimizeRisk, Problem
    from jointbounds.modeling.result import Result
    from jointbounds.modeling.risk import risk
    from jointbounds.modeling.rollout import rollout
    from jointbounds.nonlinear.design_point import linearise
    from jointbounds.nonlinear.trial import Trial
    from jointbounds.rows.black_box import BlackBoxRows, Surrogate, Tangent
    from jointbounds.rows.linear import Rows

__version__ = "0.1.0"

__all__ = [
    "BlackBoxRows",
    "Bounds",
    "BoxProbability",
    "Chance",
    "Cone",
    "ConeProgram",
    "ConvergenceWarning",
    "Copula",
    "Estimate",
    "Explanation",
    "GaussianSystem",
    "Margin",
    "MinimizeRisk",
    "Mixture",
    "Normal",
    "NormalFit",
    "Problem",
    "Result",
    "Rows",
    "Samples",
    "StudentT",
    "Surrogate",
    "Tangent",
    "Trial",
    "blackbox",
    "bounds",
    "cdf",
    "chance",
    "expectation",
    "factor_covariance",
    "fit_normal",
    "linearise",
    "methods",
    "risk",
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
    "gaussian.cdf": ["BoxProbability", "cdf"],
    "gaussian.covariance": ["factor_covariance"],
    "gaussian.fit": ["NormalFit", "fit_normal"],
    "conic.cone": ["Cone"],
    "conic.program": ["ConeProgram"],
    "rows.black_box": ["BlackBoxRows", "Surrogate", "Tangent"],
    "nonlinear.design_point": ["linearise"],
    "nonlinear.trial": ["Trial"],
    "rows.linear": ["Rows"],
    "matrix_form": ["solve"],
    "modeling.black_box": ["blackbox"],
    "modeling.chance": ["Chance", "chance"],
    "modeling.expectation": ["expectation"],
    "modeling.laws": ["Copula", "Mixture", "StudentT"],
    "modeling.noise": ["Normal", "Samples"],
    "modeling.problem": ["MinimizeRisk", "Problem"],
    "modeling.result": ["Result"],
    "modeling.risk": ["risk"],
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
