"""Method `calibrated` with black boxes: tangents shape the path, and the functions are tested."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter

import numpy as np
from scipy.special import bdtr

from jointbounds.conic.cone import Array
from jointbounds.conic.program import ConeProgram, Point, no_point, obvious_optimum
from jointbounds.gaussian import Estimate
from jointbounds.methods.calibrated import Calibrated, count_for, verdict, within_reach
from jointbounds.nonlinear.design_point import linearise
from jointbounds.nonlinear.posed import Posed, Programs
from jointbounds.nonlinear.solution import BlackBoxSolution
from jointbounds.nonlinear.stand_ins import linear_part
from jointbounds.nonlinear.trial import DOUBTS, Doubt, Trial
from jointbounds.rows.audit import audit, broken_constraint
from jointbounds.rows.black_box import BlackBoxRows, Constraint, OutOfCalls, Tangent
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model
from jointbounds.rows.sampled import draws_for
from jointbounds.rows.solution import Solution, counted_risk
from jointbounds.search.shaping import Shaping
from jointbounds.search.sketch import Sketch
from jointbounds.search.walk import Test, Walk, failures, split

# Each decision costs a call for every sample, so a dear function gets few. Near the aim, a step
# wastes about 7% of eps.
_FEW_CAUTIONS = np.concatenate(
    [[7.0, 1.2, 0.8, 0.55], np.arange(0.3, -0.95, -0.15), np.arange(-1.25, -3.1, -0.25)]
)
_CAUTIONS = np.concatenate([np.arange(7, 1, -0.5), np.arange(1, -3.01, -0.04)])
# A path's first decision may fail in this share of the samples that are aimed at.
_SAFE_START = 0.3
_NO_START = (
    "The black box gives NaN for most samples at the start of the search. Start from a decision "
    "at which it has values."
)
_LOCAL = "A black box need not be convex, so this optimum is local."


def solve_calibrated(
    method: Calibrated,
    posed: Posed,
    program: Programs,
    risk_of: Callable[[Constraint, Array], Estimate],
) -> BlackBoxSolution:
    """Find a decision at which the functions themselves pass the tests."""
    if not isinstance(program, ConeProgram):
        program = posed.program(list(map(_first_tangent, posed.constraints)))
    model = posed.model(program, [linear_part(c, program.size) for c in posed.constraints])
    constraints = [posed.boxes.get(k, rows) for k, rows in enumerate(model.constraints)]
    draws = [_draws(model, constraint) for constraint in constraints]
    tests, lack = split(constraints, draws, method.confidence)
    search = _Search(model.program, tests)
    try:
        search.run(method.confidence, lack)
    except OutOfCalls:
        search.walk.out_of_calls = True
    model.program.deadline = np.inf

    walk = search.walk
    point, guaranteed, message = verdict(method, walk, search.status, lack)
    inner = Solution(model, point, guaranteed=guaranteed, message=message)
    if point.x is not None:
        audit(inner, posed.original)
        _retest(inner, walk)
    doubts: list[Doubt] = ["out_of_calls"] if walk.out_of_calls else []
    if not search.settled and walk.point is not None:
        doubts.append("unconverged")
    status = "user_limit" if doubts and inner.status == "optimal" else inner.status
    notes = [search.remark or inner.remark, *map(DOUBTS.get, doubts)]
    if status == "optimal":
        notes.append(_LOCAL)
    elif status == "infeasible" and (walk.point is not None or search.found):
        status = "infeasible_inaccurate"
    answer = no_point(status)
    if inner.x is not None:
        answer = Point(status, inner.x, program.value(inner.x), binding=inner.binding)
    solution = BlackBoxSolution(
        Model(program, [rows for rows in posed.constraints if isinstance(rows, Rows)]),
        posed.constraints,
        answer,
        risk_of,
        guaranteed=inner.guaranteed,
        message=" ".join(filter(None, notes)),
    )
    solution.details, solution.tolerances = walk.details, inner.tolerances
    if walk.point is not None:
        trial = solution.details["trial"] = _trial(search, inner, status, doubts)
        if walk.passed and all(c.held_out is None for c in constraints):
            solution.known_risks = list(trial.estimates.values())
    return solution


class _Search:
    def __init__(self, program: ConeProgram, tests: Sequence[Test]) -> None:
        self.program, self.tests, self.walk = program, tests, Walk(tests)
        self.boxes = [t.constraint for t in tests if isinstance(t.constraint, BlackBoxRows)]
        self.sketches = [Sketch(test.constraint, test.shaping, test.aim) for test in tests]
        self.status, self.remark, self.settled, self.found = "solver_error", "", True, False

    def run(self, confidence: float, lack: str) -> None:
        if self._cheapest_is_safe(confidence):
            return
        start = np.zeros(self.program.size)
        for box in reversed(self.boxes):
            start[box.columns] = box.start[box.columns]
        refuges = [box.refuge for box in self.boxes if box.refuge is not None]
        starts = [start, *((start + refuge) / 2 for refuge in refuges), *refuges]
        x = next((x for x in starts if all(sketch.fit(x) for sketch in self.sketches)), None)
        if x is None:
            self.remark = _NO_START
            return
        shaping = Shaping(self.program, self.sketches, x)
        self.found = shaping.settle()
        if self.found:
            self.walk.follow(self._path(shaping, [*refuges, start], lack))
        self.status, self.settled = shaping.status, shaping.settled

    def _cheapest_is_safe(self, confidence: float) -> bool:
        """Take the plain optimum if it never fails, on the confidence that the tests leave over."""
        x = obvious_optimum(self.program)
        spent = max(bdtr(t.allowed, len(t.testing), t.constraint.eps) for t in self.tests)
        luck = max((1 - test.constraint.eps) ** len(test.draws) for test in self.tests)
        if x is None or spent + luck > 1 - confidence or self._badness(x):
            return False
        walk = Walk(self.tests).follow([Point("optimal", x, self.program.value(x))])
        if walk.passed and not any(map(failures, walk.excesses)):
            self.walk = walk
        return self.walk.passed

    def _badness(self, x: Array) -> float:
        """The most failures among the samples that shape, as a multiple of those aimed at."""
        return max(failures(t.excess(x, t.shaping)) / (t.aim * len(t.shaping)) for t in self.tests)

    def _path(self, shaping: Shaping, others: Sequence[Array], lack: str) -> Iterator[Point]:
        """The walk would end at a start that only the tangents take for safe.

        In its place, a straight line leads from the safest decision that is known.
        """
        dear = any(box.calls is not None for box in self.boxes)
        cautions = within_reach(_FEW_CAUTIONS if dear else _CAUTIONS, lack)
        path = shaping.path(cautions)
        if (head := next(path, None)) is None:
            return path
        if (badness := self._badness(np.asarray(head.x))) <= _SAFE_START:
            return chain([head], path)
        known = [x for x in (shaping.safer(), *others) if not broken_constraint(self.program, x)]
        least, safest = min(
            ((self._badness(x), x) for x in known), key=itemgetter(0), default=(np.inf, None)
        )
        if safest is None or least >= badness:
            return chain([head], path)
        path = shaping.path(np.append(0.0, cautions[cautions < -0.01]))
        rest, line, whole = list(islice(path, 1)), [safest], self.program.integers
        end = np.asarray(rest[0].x) if rest else safest
        if (safest[whole] == end[whole]).all():
            pace = 0.6 if dear else 0.9
            line += [end + s * (safest - end) for s in pace ** np.arange(1, -6 / np.log(pace))]
        return chain((Point("optimal", x, self.program.value(x)) for x in line), rest, path)


def _draws(model: Model, constraint: Constraint) -> Array:
    if isinstance(constraint, Rows):
        return draws_for(model, constraint, count_for(constraint))
    # Rows of the same size, with the same noise, are drawn and limited in the same way.
    size, p = constraint.size, constraint.factor.shape[0]
    alike = Rows(
        offset=np.zeros(size),
        slope=np.zeros((size, 0)),
        loading=np.zeros((size, p)),
        factor=constraint.factor,
        samples=constraint.samples,
        eps=constraint.eps,
    )
    alike.law = constraint.law
    return draws_for(model, alike, count_for(constraint))


def _first_tangent(constraint: Constraint) -> Tangent:
    if isinstance(constraint, Rows):
        return Tangent(constraint)
    if (tangent := constraint.tangent or linearise(constraint)) is None:
        raise ValueError(f"The program needs a tangent. {_NO_START}")
    return tangent


def _retest(inner: Solution, walk: Walk) -> None:
    """The audit may have moved the decision by a solver's residue, across a function's jump."""
    assert walk.point is not None
    assert inner.x is not None
    for test in walk.tests:
        box = test.constraint
        if isinstance(box, Rows) or (inner.x == walk.point.x)[box.columns].all():
            continue
        if (
            box.calls_left < len(test.testing)
            or failures(test.excess(inner.x, test.testing)) > test.allowed
        ):
            inner.guaranteed, inner.status = False, "optimal_inaccurate"
            inner.remark = "The last check moved the decision, and the test could not confirm it."


def _trial(search: _Search, inner: Solution, status: str, doubts: Sequence[Doubt]) -> Trial:
    walk = search.walk
    assert walk.point is not None
    x = np.asarray(walk.point.x if inner.x is None else inner.x)
    estimates = {
        k: counted_risk(
            np.asarray(~(excess <= 0).all(axis=1)),
            fresh=not walk.passed,
            ceiling=test.constraint.eps if inner.guaranteed else 1.0,
        )
        for k, (test, excess) in enumerate(zip(walk.tests, walk.excesses, strict=True))
    }
    if walk.passed:
        status = "optimal" if status == "optimal" else "user_limit"
    else:
        within = all(estimates[k].value <= t.constraint.eps for k, t in enumerate(walk.tests))
        status = "too_cautious" if within else "unsafe"
    tangents = [_tangent(*pair, x) for pair in zip(walk.tests, walk.excesses, strict=True)]
    trial = Trial(x, tangents, status, guaranteed=inner.guaranteed, details=walk.details)
    return replace(trial, solution=inner, estimates=estimates, doubts=tuple(doubts))


def _tangent(test: Test, excess: Array, x: Array) -> Tangent:
    """The function's tangent at x, in the sample that comes nearest to failing."""
    box = test.constraint
    if isinstance(box, Rows):
        return Tangent(box)
    worst = excess.max(axis=1)
    error = test.testing[np.argmax(np.where(worst <= 0, worst, -np.inf))]
    with suppress(OutOfCalls):
        if (rows := box.touching(x, error)) is not None:
            return Tangent(rows, x)
    # Without slopes, all that is known is each row's value in that sample.
    flat = Rows(
        offset=np.nan_to_num(excess[np.argmin(np.abs(np.nan_to_num(worst, nan=np.inf)))], nan=1.0),
        slope=np.zeros((box.size, len(x))),
        loading=np.zeros((box.size, len(error))),
        eps=box.eps,
    )
    return Tangent(flat, diverged=True)
