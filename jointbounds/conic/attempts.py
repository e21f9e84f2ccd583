"""Solve a task through one frame after another, until an answer passes its check."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf
from time import monotonic

import numpy as np
from scipy import sparse

from jointbounds.conic import check
from jointbounds.conic.cone import Array, Cone
from jointbounds.conic.interior_point import solve_continuous
from jointbounds.conic.magnitudes import rebalanced
from jointbounds.conic.standard import SPECK, Answer, Solver, Stack
from jointbounds.conic.task import Frame, Task

# From each start. Past the fewest, a try must have cut the possible gain tenfold.
_FEWEST_TRIES, _MOST_TRIES = 3, 6
# Once every frame has been tried, an error up to this is still no cause for a warning.
TOLERABLE = 10.0
# A claim without a proof stands, unless another frame refutes it.
_UNPROVEN = TOLERABLE / 2
# No variable's cost over its scale need be more than this many times the objective's size.
_DEAR = 100.0


@dataclass(frozen=True)
class Accuracy:
    """What the user's options or solver allow beyond the usual tolerances.

    Attributes:
        factor: On every tolerance.
        absolute_gap: In the objective's units.
        relative_gap: As a share of its value.
        limited: Whether a solver's limit is the user's, and so ends the search.
    """

    factor: float = 1.0
    absolute_gap: float = 0.0
    relative_gap: float = 0.0
    limited: bool = True


@dataclass(frozen=True)
class Attempt:
    """An answer in the user's units.

    Attributes:
        error: By the check.
        gain: How much less a decision may cost.
        coarse: Whether the gain is small only beside numbers that may be a far origin.
    """

    answer: Answer
    frame: Frame
    error: float
    gain: float = 0.0
    coarse: bool = False


@dataclass(frozen=True)
class Attempts:
    """The search for a frame in which a task comes out right.

    Attributes:
        least: A proven bound on the cost.
    """

    task: Task
    accuracy: Accuracy
    deadline: float
    least: float = -inf

    def best(self, solvers: Sequence[Solver], first: Frame) -> Attempt:
        """The first answer that passes, or else the least wrong one, marked as inaccurate."""
        if not len(self.task.integers):
            return self._first_to_pass(solvers, first)
        # Nothing vouches for branching, so it gets a frame that has passed without it.
        task = self.task
        relaxed = self._continuous(replace(task, integers=task.integers[:0]), first)
        if relaxed.answer.status in ("infeasible", "user_limit"):
            return relaxed
        if relaxed.answer.x is None or relaxed.error > TOLERABLE:
            return self._first_to_pass(solvers, first)
        if relaxed.frame is not first:
            cheapest = self._costs(relaxed.answer.x, relaxed.frame.scale).min(initial=inf)
            unit = max(relaxed.frame.unit, cheapest)
            first = Frame(relaxed.answer.x, relaxed.frame.scale, unit, checked=True)
        least = task.value(relaxed.answer.x) - relaxed.gain
        return replace(self, least=least)._first_to_pass(solvers, first)

    def offered(self, answer: Answer, frame: Frame) -> Attempt | None:
        """An answer that was found elsewhere, if it passes."""
        attempt = self._judged(answer, frame)
        return attempt if attempt.error <= 1 and not attempt.coarse else None

    def _continuous(self, task: Task, first: Frame) -> Attempt:
        return Attempts(task, Accuracy(), self.deadline).best([solve_continuous], first)

    def _first_to_pass(self, solvers: Sequence[Solver], first: Frame) -> Attempt:
        failed: list[Attempt] = []
        for solver, start in self._starts(solvers, first):
            frame: Frame | None = start
            for tries in range(_MOST_TRIES):
                stalled = tries >= _FEWEST_TRIES and not _improves(failed[-2], failed[-1])
                if frame is None or stalled:
                    break
                answer = self.task.solve(solver, frame, self.deadline)
                attempt = self._judged(answer, frame)
                if len(self.task.integers):
                    attempt = self._beside(attempt, failed)
                if attempt.error <= 1 and not attempt.coarse:
                    return _labelled(attempt)
                limited = answer.status == "user_limit" and self.accuracy.limited
                if limited or monotonic() > self.deadline:
                    return _cut_short([*failed, attempt])
                failed.append(attempt)
                frame = self._next_frame(attempt)
        return _labelled(_least_wrong([self._beside(one, failed) for one in failed]))

    def _beside(self, attempt: Attempt, others: Sequence[Attempt]) -> Attempt:
        """The attempt, refuted if another found a feasible decision that costs less."""
        task, x = self.task, attempt.answer.x
        claim = (
            inf
            if x is None
            else task.value(x) - attempt.gain - self._allowed(x, attempt.frame.span(x))
        )
        for other in (one.answer.x for one in others):
            if other is None or task.value(other) >= claim or "unbounded" in attempt.answer.status:
                continue
            if check.feasibility_error(task.stack, other, task.usual) <= 0.01:
                return replace(attempt, error=inf)
        return attempt

    def _starts(self, solvers: Sequence[Solver], first: Frame) -> Iterator[tuple[Solver, Frame]]:
        for solver in solvers:
            yield solver, first
        origin = np.zeros(len(first.scale))
        if first.centre.any() or first.as_written or first.unit < inf:
            yield solvers[-1], Frame(origin, self.task.usual)
        if not first.as_written:
            yield solvers[-1], Frame(origin, origin + 1, as_written=True)

    def _judged(self, answer: Answer, frame: Frame) -> Attempt:
        task, whole = self.task, len(self.task.integers) > 0
        if answer.x is not None:
            return self._judged_decision(answer, answer.x, frame)
        if whole and ("infeasible" in answer.status or "unbounded" in answer.status):
            if answer.status == "infeasible_or_unbounded" and self.least > -inf:
                answer = Answer("infeasible")
            refuted = "unbounded" in answer.status and self.least > -inf
            doubted = refuted or "inaccurate" in answer.status
            return Attempt(answer, frame, inf if doubted else _UNPROVEN)
        if "infeasible" in answer.status and answer.z is not None:
            return Attempt(answer, frame, self._certificate_error(frame, answer.z))
        ray = answer.hint if "unbounded" in answer.status else None
        if ray is None or check.ray_length(task, frame, ray) < inf:
            return Attempt(answer, frame, inf)
        # A ray proves nothing unless there is a decision to start from.
        start = self._continuous(_without_cost(task), frame)
        return start if start.answer.x is None else Attempt(answer, frame, start.error)

    def _certificate_error(self, frame: Frame, z: Array) -> float:
        task = self.task
        doubted = check.escapes(task, z)[0]
        if not doubted.any():
            return check.certificate_error(task, frame, z)
        rest = _without_cost(replace(task, stack=task.stack.without(doubted)))
        found = self._continuous(rest, frame)
        return found.error if found.answer.status == "infeasible" else inf

    def _judged_decision(self, answer: Answer, x: Array, frame: Frame) -> Attempt:
        task, accuracy = self.task, self.accuracy
        if not np.isfinite(x).all():
            return Attempt(Answer("solver_error"), frame, inf)
        error = check.feasibility_error(task.stack, x, task.usual) / accuracy.factor
        if answer.status == "user_limit":
            return Attempt(answer, frame, error, inf)
        allowed = self._allowed(x, check.wary_span(task, frame, x))
        if len(task.integers):
            attempt = self._judged_whole(Attempt(answer, frame, error), x, allowed)
        elif answer.z is None:
            return Attempt(answer, frame, inf)
        else:
            gain = check.possible_gain(task, frame, x, answer.z, allowed)
            attempt = Attempt(answer, frame, error, gain)
        if attempt.gain <= allowed:
            return attempt
        gain, allowed = attempt.gain, self._allowed(x, np.full(len(x), inf))
        if not len(task.integers) and answer.z is not None:
            # How far the check looks depends on what it allows.
            gain = max(gain, check.possible_gain(task, frame, x, answer.z, allowed))
        return replace(attempt, error=max(attempt.error, gain / allowed), gain=gain, coarse=True)

    def _allowed(self, x: Array, span: Array) -> float:
        """How far from the optimum the cost may be."""
        task, accuracy = self.task, self.accuracy
        allowed = check.OPTIMAL * accuracy.factor * check.worth(task, x, span)
        allowed = max(allowed, accuracy.absolute_gap)
        if accuracy.relative_gap:
            allowed = max(allowed, accuracy.relative_gap * abs(task.value(x)))
        # Branching stops at its gap, where interior points end far inside theirs.
        return 2 * allowed if len(task.integers) else allowed

    def _judged_whole(self, attempt: Attempt, x: Array, allowed: float) -> Attempt:
        """No duals vouch for whole numbers, but they do for the other variables given those."""
        task, frame, answer = self.task, attempt.frame, attempt.answer
        gain, error = answer.gap, attempt.error
        if len(task.integers) < len(x):
            found = self._continuous(_pinned(task, x), replace(frame, centre=x, as_written=False))
            better = found.answer.x
            if better is not None and found.error <= TOLERABLE:
                change = task.value(better) - task.value(x)
                gain += abs(change)
                if error > 1 or change < -allowed:
                    better[task.integers] = x[task.integers]
                    answer = replace(answer, x=better)
                    error = check.feasibility_error(task.stack, better, task.usual)
        # Branching cannot tell costs apart that are far below the objective's unit.
        costs = self._costs(frame.centre, frame.scale)
        unit = 1.0 if frame.as_written else min(costs.max(initial=0.0), frame.unit)
        if 1e-3 * unit > costs.min(initial=inf):
            gain = max(gain, 1e-9 * unit)
        assert answer.x is not None
        return Attempt(answer, frame, error, min(gain, max(task.value(answer.x) - self.least, 0.0)))

    def _costs(self, x: Array, scale: Array) -> Array:
        """The costs that are more than rounding, with steps of 1 in the integer variables."""
        scale = scale.copy()
        scale[self.task.integers] = 1.0
        costs = self.task.costs(x, scale)
        return costs[costs > SPECK * costs.max()]

    def _next_frame(self, attempt: Attempt) -> Frame | None:
        """A frame that mends what went wrong, if the answer shows what that was."""
        task, answer, frame = self.task, attempt.answer, attempt.frame
        if "infeasible" in answer.status and answer.z is not None:
            reach = np.minimum(100 * check.escapes(task, answer.z)[1], 1e8 * frame.scale)
            if (reach > 10 * frame.scale).any():
                return replace(frame, scale=np.maximum(frame.scale, reach), as_written=False)
        if answer.x is None and "unbounded" not in answer.status and frame.centre.any():
            # Far from the origin, rounding alone can empty a set that has no interior.
            return None if frame.loose else replace(frame, loose=True)
        x = answer.hint if answer.x is None else answer.x
        if x is None or not np.isfinite(x).all():
            return None
        if "unbounded" in answer.status:
            scale = np.abs(x) * check.ray_length(task, frame, x) if x.any() else x
            if not np.isfinite(scale).all() or (scale <= 10 * frame.scale).all():
                return None
            return Frame(frame.centre, np.maximum(frame.scale, scale))

        stack = task.stack
        errors, allowed = check.violations(stack, x, task.usual)
        broken = (errors > 1)[stack.group[stack.row]] & ~stack.specks
        finest = np.full(len(x), inf)
        resolved = allowed[stack.row[broken]] / check.FEASIBLE / stack.magnitude[broken]
        np.minimum.at(finest, stack.column[broken], resolved)

        unit = check.worth(task, x, check.wary_span(task, frame, x))
        if len(task.integers):
            unit = max(unit, self._costs(x, frame.scale).min(initial=inf))
        # A penalty dwarfs the other costs while its variable rests at 0, and that says nothing
        # about the scale of the others.
        resting = (np.abs(x) < 1e-3 * frame.scale) & (task.curvatures == 0)
        finest = np.minimum(finest, np.where(resting, inf, task.reach(x, _DEAR * unit)))
        scale = np.maximum(frame.scale, check.epigraph_sizes(task, x))
        scale = rebalanced(stack.blocks, scale, finest)
        careful = frame.careful or bool(broken.any())
        scale = np.minimum(scale, task.reach(x, _DEAR * unit))
        return Frame(x, scale, unit, careful=careful, loose=frame.loose)


def _without_cost(task: Task) -> Task:
    return replace(task, P=Cone("zero", np.zeros((0, 0)), []), q=0 * task.q, constant=0.0)


def _pinned(task: Task, x: Array) -> Task:
    """The task with its integer variables held where they are in x."""
    pins = Cone("zero", sparse.eye_array(len(task.integers)), x[task.integers]).on(task.integers)
    lower, upper = task.lower.copy(), task.upper.copy()
    lower[task.integers] = upper[task.integers] = x[task.integers]
    stack = Stack([*task.stack.blocks, pins])
    return replace(task, stack=stack, integers=task.integers[:0], lower=lower, upper=upper)


def _improves(before: Attempt, after: Attempt) -> bool:
    if after.answer.x is None:
        return bool(after.frame.scale.max() > 10 * before.frame.scale.max())
    return before.answer.x is None or 10 * after.gain < before.gain


def _labelled(attempt: Attempt) -> Attempt:
    """The attempt with the status that its check supports, whatever the solver said."""
    answer = attempt.answer
    status = answer.status.removesuffix("_inaccurate")
    if attempt.error > TOLERABLE and status in ("optimal", "infeasible", "unbounded"):
        status += "_inaccurate"
    return replace(attempt, answer=replace(answer, status=status))


def _least_wrong(attempts: Sequence[Attempt]) -> Attempt:
    return min(attempts, key=lambda one: max(one.error, _UNPROVEN * one.coarse))


def _cut_short(attempts: Sequence[Attempt]) -> Attempt:
    best = _least_wrong(attempts)
    if best.error <= TOLERABLE and best.answer.x is not None:
        return _labelled(best)
    return Attempt(Answer("user_limit"), best.frame, inf)
