"""Choose how to solve a problem with black boxes, and say what its answer is worth."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from time import monotonic

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.program import ConeProgram, Point, no_point
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sobol import Seed
from jointbounds.methods import Calibrated, Joint, LeastRisk, OnTangent, describe
from jointbounds.nonlinear import lines
from jointbounds.nonlinear.alternation import alternate, doubted_if_undefined, marked_if_frozen
from jointbounds.nonlinear.calibrated import solve_calibrated
from jointbounds.nonlinear.correction import corrected
from jointbounds.nonlinear.design_point import linearise
from jointbounds.nonlinear.posed import Posed, Programs
from jointbounds.nonlinear.risk import risk_of
from jointbounds.nonlinear.solution import BlackBoxSolution
from jointbounds.nonlinear.tangent_solve import NoDecision, solve_on
from jointbounds.nonlinear.trial import DOUBTS, Trial
from jointbounds.rows.audit import Original, broken_constraint
from jointbounds.rows.black_box import BlackBoxRows, Constraint, OutOfCalls, Tangent
from jointbounds.rows.described import Described
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model
from jointbounds.rows.solution import Method

# Sampling is less precise than lines or a linear model, so its default tolerance is wider.
_GUIDED_RTOL = 0.033

_ON_THE_TANGENT = (
    'Method "{}" saw only the tangent of the black box, so it guarantees nothing for the function '
    'itself. The reported risk is the function\'s own. Method "joint" holds that to eps.'
)
_LOCAL = "A black box need not be convex, so this optimum is local."
_NONE_FOUND = "No decision was found that satisfies the method, but the search is only local."
_NO_START = (
    "The black box gives NaN at the start of the search. Start from a decision at which it has a "
    "value with the noise at its mean."
)


def solve_black_boxes(
    method: Method,
    program: Programs,
    constraints: Sequence[Constraint],
    rng: Seed,
    original: Original,
) -> BlackBoxSolution:
    """Solve a problem in which some constraints are black boxes."""
    constraints = [c.replace() if isinstance(c, BlackBoxRows) else c for c in constraints]
    seed = rng if isinstance(rng, int) else int(np.random.default_rng(rng).integers(1 << 62))
    posed = Posed(program, constraints, seed, original)
    for box in posed.boxes.values():
        if isinstance(program, ConeProgram) and len(box.start) != program.size:
            raise ValueError(
                f"start has {len(box.start)} entries, but the program has {program.size} "
                "variables. They must agree."
            )

    risk_at = partial(_risk_at, seed)
    if isinstance(method, Calibrated) and describe(method) is method:
        return solve_calibrated(method, posed, program, risk_at)
    is_joint = isinstance(method, Joint) and describe(method) is method
    exact = is_joint and all(c.gaussian for c in constraints)
    guided = _is_guided(posed, method)
    cheap = all(box.calls is None and not box.noiseless for box in posed.boxes.values())
    if exact and cheap and not guided:
        if not isinstance(program, ConeProgram):
            raise ValueError("program must be a ConeProgram, unless the black box has calls=.")
        # Imported late, like the draws below it: a short run on tangents needs none of it.
        from jointbounds.nonlinear.cheap import solve_cheap

        assert isinstance(method, Joint)
        generator = np.random.default_rng(seed)
        return solve_cheap(method, program, constraints, generator, original, risk_at)

    exact = exact and not isinstance(method, LeastRisk)
    refit = method.refit if isinstance(method, OnTangent) else True
    chosen = describe(method.method if isinstance(method, OnTangent) else method)
    posed.deadline = min(posed.deadline, monotonic() + getattr(chosen, "time_limit", np.inf))
    try:
        if guided:
            trial = _guided(posed, chosen, exact=exact)
        else:
            trial = _search(posed, chosen, exact=exact, refit=refit)
    except OutOfCalls:
        status, message = "user_limit", f"{DOUBTS['out_of_calls']} Raise calls."
    except NoDecision as end:
        status, message = end.status, ""
    else:
        if trial is not None:
            return _answer(posed, chosen, trial, risk_at, exact=exact)
        status, message = "solver_error", _NO_START
    if not isinstance(program, ConeProgram):
        program = ConeProgram(linear=0 * next(iter(posed.boxes.values())).start)
    return BlackBoxSolution(
        Model(program, []),
        constraints,
        no_point(status),
        risk_at,
        guaranteed=False,
        message=message,
    )


def _is_guided(posed: Posed, method: Method) -> bool:
    """Whether this is `Joint` on one box with a surrogate, and on nothing that it cannot take."""
    chosen, box = method.method if isinstance(method, OnTangent) else method, posed.constraints[0]
    if len(posed.constraints) > 1 or not isinstance(box, BlackBoxRows) or box.surrogate is None:
        return False
    fixed = posed.fixed_program
    continuous = fixed is not None and not len(fixed.integers)
    return continuous and type(describe(chosen)) is Joint and box.gaussian and not box.noiseless


def _guided(posed: Posed, method: Described, *, exact: bool) -> Trial | None:
    from jointbounds.nonlinear.guided.guide import Guide
    from jointbounds.nonlinear.guided.search import Search

    assert isinstance(method, Joint)
    rng, width = posed.stream(1), _GUIDED_RTOL if method.rtol == Joint.rtol else method.rtol
    guide = Guide(posed.boxes[0], rng, exact=exact)
    return Search(posed.program([]), guide, rng, width).run(posed.deadline)


def _risk_at(seed: int, constraint: Constraint, x: Array) -> Estimate:
    return risk_of(constraint, x, rng=np.random.default_rng([seed, 0]))


def _search(posed: Posed, method: Described, *, exact: bool, refit: bool) -> Trial | None:
    """None if a function has no value to start from."""
    tangents = []
    for constraint in posed.constraints:
        if isinstance(constraint, Rows):
            tangents.append(Tangent(constraint))
        elif (tangent := constraint.tangent or linearise(constraint)) is None:
            return None
        elif tangent.rows.eps == constraint.eps:
            tangents.append(tangent)
        else:
            tangents.append(Tangent(tangent.rows.replace(eps=constraint.eps), tangent.anchor))
    if exact:
        return marked_if_frozen(posed, method, corrected(posed, method, tangents))
    if not refit:
        return solve_on(posed, method, tangents)
    return marked_if_frozen(
        posed, method, doubted_if_undefined(posed, alternate(posed, method, tangents))
    )


def _assumptions(posed: Posed, trial: Trial) -> list[str]:
    if trial.estimates:
        return list(dict.fromkeys(risk.assumes for risk in trial.estimates.values()))
    return [] if all(box.noiseless for box in posed.boxes.values()) else [lines.ASSUMPTION]


def _answer(
    posed: Posed,
    method: Described,
    trial: Trial,
    risk_at: Callable[[Constraint, Array], Estimate],
    *,
    exact: bool,
) -> BlackBoxSolution:
    program, inner = posed.program(trial.tangents), trial.solution
    notes, guaranteed = [DOUBTS[doubt] for doubt in trial.doubts], trial.guaranteed
    status, remark = trial.status, trial.remark
    if not trial.solved:
        point, notes = no_point("infeasible_inaccurate"), [_NONE_FOUND, *notes]
    else:
        if inner is None and trial.estimates:
            # No solve has checked this decision.
            remark = broken_constraint(program, trial.x) or posed.original.fault(trial.x)
            guaranteed = guaranteed and not remark
        if remark and (inner is None or "inaccurate" in inner.status):
            status = "optimal_inaccurate"
        binding = () if inner is None else inner.binding
        point = Point(status, trial.x, program.value(trial.x), binding=binding)
        if not exact:
            notes.append(_ON_THE_TANGENT.format(method.name))
        elif guaranteed:
            notes += _assumptions(posed, trial)
        notes += [remark, _LOCAL if status == "optimal" else ""]

    solution = BlackBoxSolution(
        Model(program, []),
        posed.constraints,
        point,
        risk_at,
        guaranteed=guaranteed and exact,
        message=" ".join(filter(None, notes)),
    )
    solution.details = {**trial.details, "trial": replace(trial, guaranteed=guaranteed)}
    if len(trial.estimates) == len(posed.constraints) and trial.solved:
        solution.known_risks = list(trial.estimates.values())
    if inner is not None:
        solution.tolerances = inner.tolerances
        if status == "optimal" and not trial.damping:
            solution.savings, solution.multipliers = inner.savings, inner.multipliers
    return solution
