"""One solve on given tangents. Where the method finds no decision, the safest takes its place."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from jointbounds.conic.cone import Array
from jointbounds.conic.program import ConeProgram, obvious_optimum
from jointbounds.methods import Individual, LeastRisk
from jointbounds.nonlinear.design_point import moved
from jointbounds.nonlinear.posed import Posed
from jointbounds.nonlinear.trial import Trial
from jointbounds.rows.audit import MATRIX_FORM, broken_constraint
from jointbounds.rows.black_box import Tangent
from jointbounds.rows.described import Described
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import quantile_of
from jointbounds.rows.screening import deviations
from jointbounds.rows.solution import Solution

# It allows steps of about the variables' own size.
_UNBOUNDED_DAMPING = 1.0
# As a share of the variables' scale: how near an interior point gets to a flat optimum.
_RESIDUE = 1e-3
# A row is stuck if the decision can remove only this share of its excess, and that leaves it so
# many deviations on the wrong side.
_HARDLY, _CERTAIN = 0.25, 4.0
# A decision counts as the safest if it adds at most this share to the least risk.
_AS_SAFE = 1e-3
_SLACK = 1e-5
_ALL_BUT_CERTAIN = 0.99


class NoDecision(Exception):
    """The program itself has no solution, or there was no time to find one."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


def solve_on(
    posed: Posed, method: Described, tangents: Sequence[Tangent], damping: float = 0.0
) -> Trial:
    """The method's decision, or else the safest."""
    rows, cheapest = (
        [tangent.rows for tangent in tangents],
        obvious_optimum(posed.program(tangents)),
    )
    near = cheapest is not None and (not damping or posed.drift(tangents, cheapest) == 0)
    if cheapest is not None and near and all(method.accepts(one, cheapest) for one in rows):
        entries = [method.accepted_details(one) for one in rows]
        details = {name: [entry[name] for entry in entries] for name in entries[0]}
        guaranteed = all(map(method.guarantees, rows))
        return Trial(cheapest, tangents, "optimal", damping, guaranteed, details)

    program = posed.program(tangents, damping)
    solution = posed.solution(method, program, tangents)
    if "unbounded" in solution.status and not damping:
        # A tangent says nothing about distant decisions.
        return solve_on(posed, method, tangents, _UNBOUNDED_DAMPING)
    if solution.x is None:
        if solution.status == "user_limit" and posed.out_of_time:
            raise NoDecision(solution.status)
        trial = _without_stuck_rows(posed, method, tangents, damping)
        trial = trial or safest(posed, tangents, damping)
        return trial if "infeasible" in solution.status else trial.warned("solver_error")
    x = solution.x
    if cheapest is not None and _is_residue(posed, method, program, rows, solution, cheapest):
        x, solution.known_risks = cheapest, None
    status = "optimal" if solution.status == "optimal" else "user_limit"
    return Trial(x, tangents, status, damping, solution.guaranteed, solution.details, solution)


def _is_residue(
    posed: Posed,
    method: Described,
    program: ConeProgram,
    rows: Sequence[Rows],
    solution: Solution,
    cheapest: Array,
) -> bool:
    """Whether the solver stopped just short of the cheapest decision, as interior points do."""
    away = np.abs((np.asarray(solution.x) - cheapest) / program.scale).max()
    if away >= _RESIDUE or isinstance(method, LeastRisk) or any(one.law for one in rows):
        return False
    if "quantile" in solution.details:
        pairs = zip(rows, solution.details["quantile"], strict=True)
        return all(one.margins(cheapest).t.min() >= quantile for one, quantile in pairs)
    if method.needs == "the worst samples":
        return bool(away < _RESIDUE / 10)
    return all(posed.risk(one, cheapest).high <= one.eps for one in rows)


def _without_stuck_rows(
    posed: Posed, method: Described, tangents: Sequence[Tangent], damping: float
) -> Trial | None:
    """Protect the other rows, if some fail for certain and the decision hardly moves them.

    Every decision then has a risk of 1, and it serves nobody to pay for lowering those by a hair.
    """
    program, eased = posed.program(tangents), list(tangents)
    for k, box in posed.boxes.items():
        rows, at = tangents[k].rows, tangents[k].rows.margins(box.start)
        down, up = np.clip([box.start - program.lower, program.upper - box.start], 0, 1e100)
        relief = (rows.slope_sizes @ (down + up) + rows.slope @ (down - up)) / 2
        stuck = (relief < _HARDLY * at.mean) & (at.mean - relief > _CERTAIN * at.std)
        if stuck.any() and rows.slope_sizes.sum() and max(down.max(), up.max()) < 1e100:
            eased[k] = moved(tangents[k], -10 * (at.mean + at.std) * stuck)
    if all(new is old for new, old in zip(eased, tangents, strict=True)):
        return None
    return Trial(solve_on(posed, method, eased, damping).x, tangents, "unsafe", damping)


def safest(posed: Posed, tangents: Sequence[Tangent], damping: float = 0.0) -> Trial:
    """The decision with the least risk in the riskiest black box, and the cheapest of those."""
    program = posed.program(tangents)
    place = min(posed.boxes, key=lambda k: tangents[k].rows.margins(posed.boxes[k].start).t.min())
    box, rows = posed.boxes[place], tangents[place].rows
    x = None if len(rows.columns) else obvious_optimum(program)
    if x is None:
        alone = Posed(program, [box], posed.seed, MATRIX_FORM)
        alone.deadline = posed.deadline
        method = LeastRisk(rtol=0.01, max_iterations=20)
        found = alone.solution(method, program, [replace(tangents[place], rows=_normal(rows))])
        x = box.refuge if found.x is None else found.x
        if x is None and not broken_constraint(program, box.start):
            x = box.start
        if x is None:
            # With the rows left free, only the program itself can be infeasible.
            alone_status = posed.model(program, []).solve_rows([]).status
            raise NoDecision(alone_status if alone_status == "infeasible" else "solver_error")
    risk = posed.risk(rows, x).value
    if all(posed.risk(tangent.rows, x).value <= tangent.rows.eps for tangent in tangents):
        return Trial(x, tangents, "too_cautious", damping)
    if len(tangents) == 1 and len(rows.columns):
        x = _cheapest_as_safe_as(posed, tangents, damping, x, risk)
    return Trial(x, tangents, "unsafe", damping)


def _normal(rows: Rows) -> Rows:
    """The rows under a normal law of their own covariance."""
    other = rows.replace(eps=rows.eps)
    other.gaussian, other.law = True, None
    return other


def _cheapest_as_safe_as(
    posed: Posed, tangents: Sequence[Tangent], damping: float, x: Array, risk: float
) -> Array:
    """Give back what x pays for nothing. The least risk alone leaves many variables free."""
    rows, cheapest = _normal(tangents[0].rows), obvious_optimum(posed.program(tangents))
    at = rows.margins(x)
    if risk > _ALL_BUT_CERTAIN and cheapest is not None:
        # Among decisions that all fail, helping the worst row may have broken many others.
        now, free = (np.maximum(m.mean + m.std, 0).sum() for m in (at, rows.margins(cheapest)))
        if free <= now:
            return cheapest
    # Each row stays as safe as at x, or else too safe to count.
    row_eps = _AS_SAFE * risk / rows.size
    allowed = np.maximum(at.mean + quantile_of(row_eps) * at.std, 0)
    eased = replace(tangents[0], rows=rows.replace(eps=row_eps))
    eased = moved(eased, -allowed * (1 + _SLACK) - _SLACK * deviations(at))
    found = posed.solution(Individual(), posed.program(tangents, damping), [eased]).x
    if found is None:
        return x
    risks = ndtr(-rows.margins(found).t)
    return found if risks.sum() <= ndtr(-at.t).sum() + 2 * _AS_SAFE * risk else x
