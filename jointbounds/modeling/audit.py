"""Hold a decision against the model as it was written, since solvers have tolerances."""

import numpy as np
from scipy.special import ndtr

from ..methods import Model, Solution
from ..methods.conic.cone import ROW_BY_ROW, Array, Cone, Indices

# Of a row's continuous terms: far more than any solver's tolerance leaves.
_MISSED = 1e-3
_ROUNDING = 1e-10
# Of eps.
_UNNOTICED = 1e-3


def audit(solution: Solution, stand_ins: Indices, means: Array) -> None:
    """Put the true means in place of their stand-ins, and withdraw what no longer holds."""
    model, x = solution._model, solution.x
    assert x is not None
    if len(stand_ins):
        before = _row_risks(model, x)
        # The solver's residue can leave a function's domain, where it has no value.
        x[stand_ins] = np.where(np.isfinite(means), means, x[stand_ins])
        solution._risks = None
        if solution.guaranteed and _passes_eps(solution, before, _row_risks(model, x)):
            _withdraw(
                solution,
                "The solver's error is not small beside the noise, so the risk may be above eps. "
                "Tighten its tolerances, or use the default solver.",
            )
    if len(model.program.integers) and _rounding_breaks_a_row(model, x):
        _withdraw(
            solution,
            "With the integer variables rounded, a constraint fails. If a large constant "
            "multiplies one of them (big M), make it as small as the model allows.",
        )


def _row_risks(model: Model, x: Array) -> list[Array]:
    return [ndtr(-rows.margins(x).t) for rows in model.constraints]


def _passes_eps(solution: Solution, before: list[Array], after: list[Array]) -> bool:
    """Whether the rows' risks have grown, so far that a joint risk may be above its eps."""
    return any(
        np.maximum(after[k] - before[k], 0.0).sum() > _UNNOTICED * rows.eps
        and solution.risks[k].high > (1 + _UNNOTICED) * rows.eps
        for k, rows in enumerate(solution._model.constraints)
    )


def _rounding_breaks_a_row(model: Model, x: Array) -> bool:
    cones = [cone for cone in model.program.cones if cone.kind in ROW_BY_ROW]
    for rows in model.constraints:
        at = rows.margins(x)
        # Rows that are taken to hold for certain, their noise being switched off.
        sure = np.flatnonzero(at.t == np.inf)
        cones.append(Cone("nonneg", rows.slope[sure], -rows.offset[sure]))
    leeway = _MISSED * np.maximum(np.abs(x), model.program.scale)
    leeway[model.program.integers] = _ROUNDING * np.abs(x[model.program.integers])
    for cone in cones:
        excess = cone.times(x) - cone.b
        allowed = np.bincount(cone.row, np.abs(cone.value) * leeway[cone.column], len(cone.b))
        excess = np.abs(excess) if cone.kind == "zero" else excess
        if (excess > allowed + _ROUNDING * np.abs(cone.b)).any():
            return True
    return False


def _withdraw(solution: Solution, message: str) -> None:
    solution.status, solution.guaranteed, solution._message = "optimal_inaccurate", False, message
