"""Clarabel, called without cvxpy in between."""

from collections.abc import Mapping
from math import isqrt
from numbers import Real
from time import monotonic
from typing import Any

import clarabel
import numpy as np

from jointbounds.conic.standard import Answer, StandardForm

_STATUSES = {
    "Solved": "optimal",
    "AlmostSolved": "optimal_inaccurate",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible_inaccurate",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded_inaccurate",
    "MaxTime": "user_limit",
}

# A row's distance is a small difference of large terms, so ask for more than Clarabel's
# defaults, and call "almost solved" only what is close to them.
_DEFAULTS: dict[str, Any] = {
    "verbose": False,
    "max_threads": 1,
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
    "tol_feas": 1e-9,
}
_CLOSE_ENOUGH = 1e-7
# Clarabel picks its supernodal factorisation too soon. Between these counts of entries, the plain
# one is up to twice as quick unless its factor has more than `_FILL` times as many.
_FEW_ENTRIES, _MANY_ENTRIES, _FILL = 10_000, 100_000, 2.5

_CONES = {
    "zero": lambda rows, _: clarabel.ZeroConeT(rows),
    "nonneg": lambda rows, _: clarabel.NonnegativeConeT(rows),
    "soc": lambda rows, _: clarabel.SecondOrderConeT(rows),
    "psd": lambda rows, _: clarabel.PSDTriangleConeT(isqrt(2 * rows)),
    "exp": lambda *_: clarabel.ExponentialConeT(),
    "power": lambda _, exponent: clarabel.PowerConeT(exponent),
}


def solve_continuous(form: StandardForm, options: Mapping[str, Any] | None = None) -> Answer:
    """Solve with every variable continuous."""
    options = dict(options or {})
    if isinstance(options.get("tol_gap_abs"), Real):
        options["tol_gap_abs"] /= form.unit
    result = _run(form, {**_DEFAULTS, **options})
    status = _status(result, options)
    if status in ("solver_error", "optimal_inaccurate"):
        # Shorter steps usually get past a stall near the boundary of a cone.
        second = _run(form, {"verbose": False, "max_step_fraction": 0.8, **options})
        if _status(second, options) != "solver_error":
            result, status = second, _status(second, options)
    if status.startswith("optimal"):
        return Answer(status, np.array(result.x), np.array(result.z))
    if status.startswith("infeasible"):
        return Answer(status, z=np.array(result.z))
    return Answer(status, hint=np.array(result.x))


def _status(result: Any, options: Mapping[str, Any]) -> str:
    if str(result.status) == "MaxIterations" and "max_iter" in options:
        return "user_limit"
    status = _STATUSES.get(str(result.status), "solver_error")
    if status == "optimal_inaccurate":
        gap = abs(result.obj_val - result.obj_val_dual) / max(1.0, abs(result.obj_val))
        if max(gap, result.r_prim, result.r_dual) <= _CLOSE_ENOUGH:
            return "optimal"
    return status


def _run(form: StandardForm, options: Mapping[str, Any]) -> Any:
    entries = len(form.A.data) + len(form.P.data) + sum(form.A.shape)
    if _FEW_ENTRIES < entries <= _MANY_ENTRIES and "direct_solve_method" not in options:
        solver = _set_up(form, {**options, "direct_solve_method": "qdldl"})
        # Older versions do not tell the factor's size.
        info = solver.get_info() if hasattr(solver, "get_info") else None
        if getattr(getattr(info, "linsolver", None), "nnzL", 0) <= _FILL * entries:
            return solver.solve()
    return _set_up(form, options).solve()


def _set_up(form: StandardForm, options: Mapping[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in options.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError, OverflowError):
            raise ValueError(
                f"{name}={value!r} is not a setting of Clarabel. Check its spelling and type, "
                "or name the solver that it is meant for with solver=."
            ) from None
    settings.time_limit = max(form.deadline - monotonic(), 0.0)
    cones = [_CONES[kind](rows, exponent) for kind, rows, exponent in form.cones]
    try:
        return clarabel.DefaultSolver(form.P, form.q, form.A, form.b, cones, settings)
    except (AttributeError, TypeError, ValueError):
        # This version may want more of a matrix than `Columns` has. Any other fault comes again.
        return clarabel.DefaultSolver(form.P.csc(), form.q, form.A.csc(), form.b, cones, settings)
