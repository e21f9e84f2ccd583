"""Choose how to solve a problem in which some noise has a law that is not normal.

Methods take linear rows under a law themselves, and so the tangents of black boxes too. Only
`joint` needs more: where the risk has no formula, or a row's quantile turns with the decision, it
searches as it does for a black box.
"""

from collections.abc import Sequence

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.program import ConeProgram
from jointbounds.gaussian.sobol import Seed
from jointbounds.methods import Boole, Joint, LeastRisk, OnTangent
from jointbounds.methods.names import method_for
from jointbounds.methods.with_laws import require_laws
from jointbounds.nonlinear.cheap import LOCAL
from jointbounds.nonlinear.route import solve_black_boxes
from jointbounds.nonlinear.sources import of_sources
from jointbounds.rows import tails
from jointbounds.rows.audit import Original
from jointbounds.rows.black_box import BlackBoxRows, Constraint
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model, quantile_of, refuse_samples
from jointbounds.rows.run import run
from jointbounds.rows.solution import Method, Solution

_LOCAL = "The safe set may not be convex, so this optimum is local."
_BOOLES = "The search stopped before it converged. This is Boole's decision, which is safe."
_BY_DRAWS = (
    "where a Mixture, a Copula or several kinds of noise multiply variables, an entry of a Copula "
    "is added to other noise, or one constraint holds several StudentT"
)


def solve_with_laws(
    method: Method,
    program: ConeProgram,
    constraints: Sequence[Constraint],
    rng: Seed,
    original: Original,
) -> Solution:
    """Solve, or refuse a method that does not know the laws."""
    require_laws(method)
    linear = [rows for rows in constraints if isinstance(rows, Rows)]
    boxes = [box for box in constraints if isinstance(box, BlackBoxRows)]
    inner = method_for(method.method) if isinstance(method, OnTangent) else method
    is_searchable = all(
        r.law is None or (tails.has_formula(r) and not tails.turns(r)) for r in linear
    )
    if not boxes and (is_searchable or not isinstance(inner, Joint)):
        return run(method, Model(program, linear, rng), original)
    if not isinstance(inner, Joint):
        return solve_black_boxes(method, program, constraints, rng, original)
    if boxes and inner is not method:
        raise ValueError(
            'Method "joint" cannot be held to the tangent under StudentT, Mixture or Copula '
            'noise. Use "joint" itself, or "boole", which sees the tangent.'
        )

    refuse_samples(constraints, inner.name)
    model = Model(program, linear, rng)
    if not boxes:
        return _on_linear_rows(inner, model, original)
    _require_smooth_if_dear(constraints)
    return _by_sources(inner, model, constraints, boxes[0].start, original)


def _on_linear_rows(method: Joint, model: Model, original: Original) -> Solution:
    """Search, with Boole's solution as the start and the fallback."""
    constraints, is_whole = model.constraints, len(model.program.integers) > 0
    if isinstance(method, LeastRisk):
        raise ValueError(
            f"A risk cannot be minimised {_BY_DRAWS}. Minimise the cost under "
            "jb.chance(..., eps), and let Problem.frontier show the least eps that it allows."
        )
    is_exact = all(rows.law is None or tails.has_formula(rows) for rows in constraints)
    if all(rows.size == 1 for rows in constraints) and (is_exact or is_whole):
        # A single row's own risk is the joint one.
        return run(Boole(), model, original)
    if is_whole:
        raise ValueError(
            f'Method "joint" cannot take integer variables {_BY_DRAWS}. Use method "boole".'
        )
    # Quantiles from draws are dear, so they wait until the search has failed.
    boole = _boole(model, original) if is_exact else None
    start = _as_if_normal(model) if boole is None else boole.x
    found = _by_sources(method, model, constraints, np.asarray(start), original)
    found.remark = found.remark.replace(LOCAL, _LOCAL)
    if not is_exact and found.status not in ("optimal", "infeasible"):
        boole = _boole(model, original)
    if boole is None or (found.guaranteed and found.value <= boole.value):
        return found
    boole.local, boole.remark = True, _LOCAL
    if found.status != "optimal":
        boole.status, boole.multipliers, boole.remark = "user_limit", [], _BOOLES
    return boole


def _boole(model: Model, original: Original) -> Solution | None:
    """Boole's solution, if it has a safe one."""
    try:
        solution = run(Boole(), Model(model.program, model.constraints, model.rng), original)
    except ValueError:
        # Its quantiles are out of reach.
        return None
    return solution if solution.guaranteed else None


def _by_sources(
    method: Joint, model: Model, constraints: Sequence[Constraint], start: Array, original: Original
) -> Solution:
    """`model` holds the program with the linear constraints alone."""
    searched = [c if c.law is None else of_sources(c, start) for c in constraints]
    solution = solve_black_boxes(method, model.program, searched, model.rng, original)
    # The linear rows still limit what is possible.
    model.program.deadline = np.inf
    solution.model, solution.rows = model, model.constraints
    if solution.x is None and model.relaxation.status == "infeasible":
        solution.status, solution.value, solution.remark = "infeasible", np.inf, ""
    return solution


def _require_smooth_if_dear(constraints: Sequence[Constraint]) -> None:
    is_dear = any(isinstance(c, BlackBoxRows) and c.calls is not None for c in constraints)
    if is_dear and any(c.law is not None and not c.law.is_smooth for c in constraints):
        raise ValueError(
            'With calls=, method "joint" follows one tangent, which would miss a Mixture\'s other '
            'regimes. Leave calls out, or use method "boole" and read its risk.'
        )


def _as_if_normal(model: Model) -> Array:
    """A start of about the right size, whether or not it is safe."""
    for share in (1.0, 0.0):
        quantiles = [share * max(quantile_of(r.eps / r.size), 0.0) for r in model.constraints]
        if (x := model.solve_rows(quantiles).x) is not None:
            return x
    return np.clip(model.program.scale, model.program.lower, model.program.upper)
