"""Clarabel, called without cvxpy in between."""

from collections.abc import Mapping
from dataclasses import replace
from math import isqrt
from typing import Any

import clarabel
import numpy as np

from .standard import Answer, StandardForm

_STATUSES = {
    "Solved": "optimal",
    "AlmostSolved": "optimal_inaccurate",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible_inaccurate",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded_inaccurate",
    "MaxIterations": "user_limit",
    "MaxTime": "user_limit",
}

# A row's margin is a small difference of large terms, so ask for more than Clarabel's
# defaults, and call "almost solved" only what is close to them.
_DEFAULTS: dict[str, Any] = {
    "verbose": False,
    "max_threads": 1,
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
    "tol_feas": 1e-9,
}
_CLOSE_ENOUGH = 1e-7
_RELATIVE_GAP = 1e-6

_CONES = {
    "zero": lambda rows, _: clarabel.ZeroConeT(rows),
    "nonneg": lambda rows, _: clarabel.NonnegativeConeT(rows),
    "soc": lambda rows, _: clarabel.SecondOrderConeT(rows),
    "psd": lambda rows, _: clarabel.PSDTriangleConeT(isqrt(2 * rows)),
    "exp": lambda *_: clarabel.ExponentialConeT(),
    "power": lambda _, exponent: clarabel.PowerConeT(exponent),
}


def solve_continuous(form: StandardForm, options: Mapping[str, Any] | None = None) -> Answer:
    """Solve with every variable continuous. Where infeasible, z is the certificate."""
    options = options or {}
    result, gain = _run(form, {**_DEFAULTS, **options}), 1.0
    status = _status(result)
    if status in ("solver_error", "optimal_inaccurate"):
        # Shorter steps usually get past a stall near the boundary of a cone.
        second = _run(form, {"verbose": False, "max_step_fraction": 0.8, **options})
        if _status(second) != "solver_error":
            result, status = second, _status(second)
    elif status == "optimal" and "tol_gap_rel" not in options:
        # Clarabel's gap is relative only for objectives above 1, so magnify a small one.
        size, gap = abs(result.obj_val), abs(result.obj_val - result.obj_val_dual)
        if 10 * gap < size < gap / _RELATIVE_GAP:
            factor = min(1 / size, 1e5)
            magnified = replace(
                form, P=replace(form.P, data=form.P.data * factor), q=form.q * factor
            )
            second = _run(magnified, {**_DEFAULTS, **options})
            if _status(second) == "optimal":
                result, gain = second, factor
    if status.startswith("optimal"):
        return Answer(status, np.array(result.x), np.array(result.z) / gain)
    return Answer(status, None, np.array(result.z) if status.startswith("infeasible") else None)


def _status(result: Any) -> str:
    status = _STATUSES.get(str(result.status), "solver_error")
    if status == "optimal_inaccurate":
        gap = abs(result.obj_val - result.obj_val_dual) / max(1.0, abs(result.obj_val))
        if max(gap, result.r_prim, result.r_dual) <= _CLOSE_ENOUGH:
            return "optimal"
    return status


def _run(form: StandardForm, options: Mapping[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in options.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError, OverflowError):
            raise ValueError(
                f"{name}={value!r} is not a setting of Clarabel. Check its spelling and type, "
                "or name the solver that it is meant for with solver=."
            ) from None
    cones = [_CONES[kind](rows, exponent) for kind, rows, exponent in form.cones]
    return clarabel.DefaultSolver(form.P, form.q, form.A, form.b, cones, settings).solve()
