"""Hold a method's answer against the model as the user gave it.

Each cone solve has been checked already. What is left is what a method made of those solves, and
the residue that its rows excused.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from jointbounds.conic import check
from jointbounds.conic.attempts import TOLERABLE
from jointbounds.conic.cone import Array, Cone
from jointbounds.conic.outside import outside
from jointbounds.conic.program import ConeProgram, accuracy_of, frame_of, task_of
from jointbounds.conic.standard import SPECK
from jointbounds.rows.linear import Rows, shifted, without_residue
from jointbounds.rows.model import scores_of
from jointbounds.rows.solution import Solution
from jointbounds.rows.ties import Ties, certain_ties, moved_inside, ties_of, values_of

# Of eps.
_UNNOTICED = 1e-5


class Original:
    """The model that a matrix form was made from. This one is the matrix form itself."""

    # For each chance constraint, its rows without noise, which are among the program's cones.
    certain: Sequence[Cone] = ()

    def true_decision(self, x: Array) -> Array:
        """x, with each variable that stands in for an expression at that expression's value."""
        return x

    def fault(self, x: Array) -> str:
        """What is wrong with x in the model's own terms, if anything."""
        return ""


MATRIX_FORM = Original()


def audit(solution: Solution, original: Original) -> bool:
    """Move the decision inside its rows. Withdraw what does not hold, and then return False."""
    model, found = solution.model, solution.x
    if found is None:
        return True
    program, found = model.program, np.asarray(found, dtype=float)
    if found.shape != (program.size,) or not np.isfinite(found).all():
        raise ValueError(f"A method's x must hold {program.size} finite numbers; got {found!r}.")
    fault = broken_constraint(program, found) or original.fault(found)
    solution.rows = exact = [without_residue(rows, found) for rows in model.constraints]
    if fault:
        solution.x, solution.known_risks = original.true_decision(found), None
        return _withdraw(solution, fault)

    if original is MATRIX_FORM and all(_is_plain(rows, found) for rows in model.constraints):
        # The method saw these rows as they are, so only its claim is left to check.
        return _claim_holds(solution, found)
    believed = [_own_risks(rows, found) for rows in model.constraints]
    # A stand-in that is too high is harmless, and other variables may rest on it.
    start = np.maximum(found, original.true_decision(found))
    scale = frame_of(program).scale
    ties = [certain_ties(k, c, start, scale) for k, c in enumerate(original.certain) if len(c.b)]
    for k, (rows, strict) in enumerate(zip(model.constraints, exact, strict=True)):
        ties += ties_of(k, rows, strict, found, scale)
    ties = [tie for tie in ties if len(tie.rows)]

    x, too_dear = start, False
    if _outside(ties, start):
        x, too_dear = _inside(solution, ties, start, believed)
        if not _outside(ties, x) and _outside(ties, original.true_decision(x)):
            # Far from the origin, rounding the step can undo it within a curved expression.
            longer = start + 10 * (x - start)
            x = x if broken_constraint(program, longer) else longer
        solution.value += program.value(x) - program.value(found)
    solution.x = x = original.true_decision(x)
    _excuse(solution, ties, x)
    if too_dear:
        return _withdraw(solution, "The solver's error is not small beside the noise.")
    return _risks_hold(solution, believed, x)


def _own_risks(rows: Rows, x: Array) -> Array:
    """Where no formula gives a row's risk, a normal row's still shows whether it has grown."""
    scores = scores_of(rows, x)
    return ndtr(-np.where(np.isnan(scores), rows.margins(x).t, scores))


def _is_plain(rows: Rows, x: Array) -> bool:
    return rows.gaussian and bool(rows.margins(x).std.all())


def broken_constraint(program: ConeProgram, x: Array) -> str:
    """What is wrong with x as a solution of the program, if anything."""
    if x.tobytes() == program.passed:
        return ""
    stack, whole = task_of(program).stack, x[program.integers]
    if len(whole) and np.abs(whole - whole.round()).max() > 1e-6:
        return "An integer variable is not whole."
    if check.feasibility_error(stack, x, program.scale) <= TOLERABLE * accuracy_of(program).factor:
        return ""
    worst = np.argmax(check.violations(stack, x, program.scale)[0])
    missed = outside(stack, stack.b - stack.times(x))[worst]
    fault = f"A constraint without noise is missed by {missed:.3g}."
    if len(whole):
        fault += (
            " If a large constant multiplies an integer variable (big M), make it as small as the "
            "model allows."
        )
    return fault


def _inside(
    solution: Solution, ties: Sequence[Ties], start: Array, believed: Sequence[Array]
) -> tuple[Array, bool]:
    """A decision inside the ties, and whether it costs more than a residue should."""
    model = solution.model
    program, task = model.program, task_of(model.program)
    gradient, frame = task.gradient(start), frame_of(program)
    allowed, tolerated = (
        check.OPTIMAL * accuracy_of(program).factor * check.worth(task, start, span)
        + SPECK * (np.abs(gradient) @ np.abs(start))
        for span in (
            check.wary_span(task, replace(frame, checked=False), start),
            check.wary_span(task, frame, start),
        )
    )
    cost = program.value(start)
    x = moved_inside(program, ties, start)
    grown = any(_has_grown(*pair, x) for pair in zip(model.constraints, believed, strict=True))
    if grown or program.value(x) > cost + allowed:
        # The step is about a hundredth of the way to where the cap holds, or less.
        cap = Cone("nonneg", gradient, [gradient @ start + 100 * allowed])
        careful = moved_inside(program, ties, start, model.constraints, [cap])
        if _outside(ties, careful) <= _outside(ties, x):
            x = careful
    return x, program.value(x) > cost + TOLERABLE * tolerated


def _outside(ties: Sequence[Ties], x: Array) -> int:
    return int((values_of(ties, x) > 0).sum())


def _excuse(solution: Solution, ties: Sequence[Ties], x: Array) -> None:
    """Give the ties that have no inside a tolerance, and report the risks with it."""
    excused = list(solution.rows)
    for tie in ties:
        k, excess = tie.constraint, 2 * np.maximum(tie.values(x), 0.0)
        if excess.any():
            solution.tolerances[k] = max(solution.tolerances[k], float(excess.max()))
            shift = np.zeros(excused[k].size)
            np.maximum.at(shift, tie.rows[tie.rows >= 0], excess[tie.rows >= 0])
            excused[k] = shifted(excused[k], -shift)
    solution.rows = excused


def _has_grown(rows: Rows, believed: Array, x: Array) -> bool:
    """Whether the rows' risks are above what the method saw, so that together they may pass eps."""
    risks = _own_risks(rows, x)
    growth = np.maximum(risks - believed, 0.0).sum()
    return bool(growth > _UNNOTICED * rows.eps and not (rows.gaussian and risks.sum() <= rows.eps))


def _risks_hold(solution: Solution, believed: Sequence[Array], x: Array) -> bool:
    for k, rows in enumerate(solution.rows):
        risks = _own_risks(rows, x)
        if np.abs(risks - believed[k]).sum() > 100 * _UNNOTICED * max(rows.eps, risks.sum()):
            solution.known_risks = None
        if not solution.guaranteed or not (rows.gaussian or rows.law is not None):
            continue
        if _has_grown(rows, believed[k], x):
            growth = np.maximum(risks - believed[k], 0.0).sum()
            known = solution.known_risks
            if solution.risks[k].high + (growth if known else 0.0) > rows.eps:
                solution.known_risks = None
                return _withdraw(
                    solution,
                    "The solver's error is not small beside the noise, so the risk may be above "
                    "eps. Tighten its tolerances, or use the default solver.",
                )
    return _claim_holds(solution, x)


def _claim_holds(solution: Solution, x: Array) -> bool:
    """Take back a guarantee that a single row refutes. Solving again would not mend that."""
    for rows in solution.rows:
        if not (solution.guaranteed and (rows.gaussian or rows.law is not None)):
            continue
        worst = float(ndtr(-np.fmin.reduce(scores_of(rows, x), initial=np.inf)))
        if worst > (1 + 10 * _UNNOTICED) * rows.eps:
            solution.guaranteed = False
            solution.remark = (
                f"One row alone has a risk of {worst:.3g}, so eps = {rows.eps:g} is not kept."
            )
    return True


def _withdraw(solution: Solution, message: str) -> bool:
    if solution.status == "optimal":
        solution.status = "optimal_inaccurate"
    solution.guaranteed, solution.remark, solution.multipliers = False, message, []
    return False
