"""The part of a problem that holds no noise."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import inf
from numbers import Real
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jointbounds.conic.attempts import Accuracy, Attempt, Attempts
from jointbounds.conic.check import FEASIBLE, telling_units
from jointbounds.conic.cone import Array, Cone, Indices, Matrix
from jointbounds.conic.interior_point import solve_continuous
from jointbounds.conic.mixed_integer import solve_mixed_integer
from jointbounds.conic.outer import Directions
from jointbounds.conic.outside import outside
from jointbounds.conic.specks import without_speck_rows
from jointbounds.conic.standard import Answer, Solver, Stack
from jointbounds.conic.task import Frame, Task

_FLAT = Cone("zero", np.zeros((0, 0)), [])
# Other solvers' default tolerances are about this many times ours.
_COARSER = 100.0


@dataclass(frozen=True)
class Point:
    """How one cone program ended.

    Attributes:
        status: In cvxpy's words.
        x: The decision, or None.
        value: The objective there; inf if infeasible, -inf if unbounded.
        auxiliary: The values of the variables that the extra cones brought.
        duals: One array for each extra cone; empty with integer variables.
        prices: From `Model.solve_rows`, the cost of raising each constraint's quantiles by one.
        binding: For each chance constraint, the rows that hold the decision back.
        multipliers: The duals of the program's own cones, one array each, or none at all.
        bound: No decision of this program costs less. NaN where that is not known.

    >>> import jointbounds as jb
    >>> point = jb.ConeProgram(linear=[2], lower=3).solve()
    >>> point.status, point.x.round(3), round(point.value, 3)
    ('optimal', array([3.]), 6.0)
    """

    status: str
    x: Array | None = None
    value: float = np.nan
    auxiliary: Array | None = None
    duals: Sequence[Array] = ()
    prices: Sequence[float] = ()
    binding: Sequence[Indices] = ()
    multipliers: Sequence[Array] = ()
    bound: float = np.nan


def no_point(status: str) -> Point:
    """The end of a solve that found no decision."""
    values = {"infeasible": np.inf, "unbounded": -np.inf}
    value = values.get(status.removesuffix("_inaccurate"), np.nan)
    return Point(status, value=value, bound=values.get(status, np.nan))


class ConeProgram:
    """Minimise `x @ quadratic @ x / 2 + linear @ x + constant` under bounds and cones.

    Args:
        linear: Its length is the decision's.
        quadratic: Symmetric positive semidefinite, dense or sparse.
        constant: Added to the objective.
        lower: Bounds on x; they broadcast.
        upper: Likewise.
        cones: Further constraints.
        integers: The indices of variables that must be whole.
        scale: Each variable's typical magnitude, where that is far from 1. A poor guess
            costs time, since every answer is checked without it.
        options: Settings of Clarabel, or of HiGHS with integer variables. Gaps are in the
            objective's units, and `time_limit` is for a method's whole solve.

    >>> import jointbounds as jb
    >>> program = jb.ConeProgram(quadratic=[[2]], linear=[-6], constant=9, upper=2)  # (x - 3)²
    >>> point = program.solve()
    >>> point.x.round(3), round(program.value(point.x), 3)
    (array([2.]), 1.0)
    """

    def __init__(
        self,
        *,
        linear: ArrayLike,
        quadratic: Matrix | None = None,
        constant: float = 0.0,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        cones: Sequence[Cone] = (),
        integers: ArrayLike = (),
        scale: ArrayLike = 1.0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.linear = np.asarray(linear, dtype=float).ravel()
        self.size = size = len(self.linear)
        if quadratic is None:
            quadratic = sparse.coo_array((size, size))
        elif np.shape(quadratic) != (size, size):
            raise ValueError(f"quadratic must be {size} by {size}; got {np.shape(quadratic)}.")
        self._quadratic = Cone("zero", quadratic, np.zeros(size))
        self.constant = float(constant)
        self.lower, self.upper, self.scale = (
            np.full(size, given, dtype=float) for given in (lower, upper, scale)
        )
        self.cones = list(cones)
        self.integers = np.asarray(integers, dtype=np.intp)
        self.options = options
        self.solver: Solver | None = None
        # The frame of the last answer that passed, and the end of a method's time.
        self.frame: Frame | None = None
        self.deadline: float | None = None
        self.speck_rows = 0
        # What branching has learnt of the cones. Copies share it.
        self.directions: Directions = {}
        # The last decision that passed its check.
        self.passed = b""
        # Bounds that the cones hold, to which answers are clipped as well.
        self.clip_box: tuple[Array, Array] | None = None
        # Limits on the variables' magnitudes, from answers that have discredited `scale`.
        self.units: Array | None = None
        if not (np.isfinite(self.linear).all() and np.isfinite(self._quadratic.value).all()):
            raise ValueError("The objective holds NaN or infinity. Check its data.")
        if np.isnan(self.lower).any() or np.isnan(self.upper).any():
            raise ValueError("lower or upper holds NaN. For no bound, write -inf or inf.")
        if not (np.isfinite(self.scale).all() and (self.scale > 0).all()):
            raise ValueError("scale must hold finite numbers above 0.")
        if any(cone.width > size for cone in self.cones):
            raise ValueError(f"A cone has more columns than the {size} entries of linear.")
        self.bound_rows = _bounds_as_cone(self.lower, self.upper)

    def value(self, x: Array) -> float:
        """The objective at x."""
        P = self._quadratic
        return float(P.value @ (x[P.row] * x[P.column]) / 2 + self.linear @ x + self.constant)

    def solve(self, cones: Sequence[Cone] = (), *, linear: ArrayLike | None = None) -> Point:
        """Solve with extra cones, which may bring auxiliary variables of magnitude near 1.

        `linear`, over the decision and those variables, replaces the whole objective.
        """
        task = task_of(self, cones, linear)
        frame = frame_of(self).resized(len(task.q))
        if linear is not None:
            frame = replace(frame, unit=inf)
        deadline = solve_deadline(self)
        # A solver that gives up may leave huge numbers, which then simply fail the check.
        with np.errstate(over="ignore", invalid="ignore"):
            attempt = Attempts(task, accuracy_of(self), deadline).best(self._solvers(), frame)

        status, x, z = attempt.answer.status, attempt.answer.x, attempt.answer.z
        if x is not None and status == "optimal" and attempt.frame is not frame:
            unit = attempt.frame.unit if linear is None else frame_of(self).unit
            self.frame = replace(attempt.frame.resized(self.size), unit=unit, checked=True)
            if z is not None:
                self.units = telling_units(task, attempt.frame, x, z)[: self.size]
        return _point_of(self, task, attempt)

    def _solvers(self) -> list[Solver]:
        """The solvers to try in turn."""
        if self.solver is None and len(self.integers):
            return [partial(solve_mixed_integer, options=self.options, directions=self.directions)]
        if self.solver is None:
            return [partial(solve_continuous, options=self.options)]
        return [self.solver] if len(self.integers) else [self.solver, solve_continuous]


def if_confirmed(
    program: ConeProgram, cones: Sequence[Cone], linear: ArrayLike | None, answer: Answer
) -> Point | None:
    """What `program.solve` would return, if this answer passes the same check."""
    task = task_of(program, cones, linear)
    if answer.x is not None:
        x = answer.x.copy()
        x[: program.size] = x[: program.size].clip(task.lower, task.upper)
        answer = replace(answer, x=x)
    attempts = Attempts(task, accuracy_of(program), solve_deadline(program))
    attempt = attempts.offered(answer, frame_of(program).resized(len(task.q)))
    return None if attempt is None else _point_of(program, task, attempt)


def _point_of(program: ConeProgram, task: Task, attempt: Attempt) -> Point:
    status, x, z = attempt.answer.status, attempt.answer.x, attempt.answer.z
    if x is None:
        return no_point(status)
    if status == "optimal":
        program.passed = x[: program.size].tobytes()
    duals = []
    if z is not None and not len(program.integers):
        duals = [z[start:end] for start, end in pairwise(task.stack.starts[1:])]
    value, own = task.value(x), len(program.cones)
    return Point(
        status,
        x[: program.size],
        value,
        auxiliary=x[program.size :],
        duals=duals[own:],
        multipliers=duals[:own],
        bound=value - attempt.gain if status == "optimal" else np.nan,
    )


def task_of(
    program: ConeProgram, cones: Sequence[Cone] = (), linear: ArrayLike | None = None
) -> Task:
    """The program with extra cones and, given `linear`, another objective."""
    stack = Stack([program.bound_rows, *program.cones, *cones])
    if not (np.isfinite(stack.value).all() and np.isfinite(stack.b).all()):
        raise ValueError("A constraint holds NaN or infinity. Check its data.")
    given = program.linear if linear is None else np.asarray(linear, dtype=float)
    width = max(program.size, len(given), *(cone.width for cone in cones))
    q, usual = np.zeros(width), np.ones(width)
    q[: len(given)], usual[: program.size] = given, program.scale
    P, constant = (program._quadratic, program.constant) if linear is None else (_FLAT, 0.0)
    lower, upper = program.lower, program.upper
    if program.clip_box is not None:
        # Whole numbers stay whole, and so do those that are pinned.
        free = lower < upper
        free[program.integers] = False
        lower, upper = np.where(free, program.clip_box, (lower, upper))
    return Task(stack, P, q, constant, program.integers, lower, upper, usual)


def frame_of(program: ConeProgram) -> Frame:
    """The frame that the program's next solve starts from."""
    return program.frame or Frame(np.zeros(program.size), program.scale)


def accuracy_of(program: ConeProgram) -> Accuracy:
    """How much the user's solver and options loosen the check."""
    options = program.options or {}
    if not options and program.solver is None:
        return Accuracy()

    def largest(*names: str) -> float:
        return max(
            (float(options[n]) for n in names if isinstance(options.get(n), Real)), default=0
        )

    return Accuracy(
        factor=max(1.0 if program.solver is None else _COARSER, largest("tol_feas") / FEASIBLE),
        absolute_gap=largest("tol_gap_abs", "mip_abs_gap"),
        relative_gap=largest("tol_gap_rel", "mip_rel_gap"),
        limited=bool(options) or len(program.integers) > 0,
    )


def started(program: ConeProgram) -> ConeProgram:
    """A copy whose solves share what they learn of the scaling, and one time limit."""
    result = copy.copy(program)
    result.passed, result.directions = b"", {}
    result.frame, result.units, result.deadline = None, None, deadline_from_now(program)
    result.cones, specks = without_speck_rows(program.cones, program.scale)
    result.speck_rows += specks
    return result


def solve_deadline(program: ConeProgram) -> float:
    """When a solve that starts now must end."""
    return deadline_from_now(program) if program.deadline is None else program.deadline


def deadline_from_now(program: ConeProgram) -> float:
    """When the time limit in the program's options would end."""
    seconds = (program.options or {}).get("time_limit", inf)
    if not (isinstance(seconds, Real) and float(seconds) >= 0):
        raise ValueError(f"time_limit must be a number of seconds; got {seconds!r}.")
    return monotonic() + float(seconds)


def continuous(program: ConeProgram, integers_at: Array | None = None) -> ConeProgram:
    """The program with its integer variables relaxed, or pinned to those of a decision."""
    result = copy.copy(program)
    result.integers = program.integers[:0]
    # The user's solver and options are meant for integer problems, and may give no duals.
    result.options = result.solver = None
    if integers_at is not None:
        whole = integers_at[program.integers]
        pins = Cone("zero", sparse.eye_array(len(whole)), whole).on(program.integers)
        result.cones = [*program.cones, pins]
        # Solutions are clipped to the bounds, which keeps the pinned values exactly whole.
        result.lower, result.upper = program.lower.copy(), program.upper.copy()
        result.lower[program.integers] = result.upper[program.integers] = whole
    return result


def obvious_optimum(program: ConeProgram) -> Array | None:
    """The decision within the bounds that is nearest to 0, if that is plainly optimal."""
    x = np.minimum(np.maximum(0.0, program.lower), program.upper)
    gradient, P = program.linear, program._quadratic
    if x.any():
        gradient = gradient + np.bincount(P.row, P.value * x[P.column], len(x))
    held = (gradient == 0) | np.where(gradient > 0, x == program.lower, x == program.upper)
    if not held.all() or (len(program.integers) and (x[program.integers] % 1).any()):
        return None
    if program.cones:
        stack = Stack(program.cones)
        if len(stack.b) and outside(stack, stack.b - stack.times(x)).max() > 0:
            return None
    return x


def cost_size(program: ConeProgram, scale: Array) -> float:
    """The largest term of the cost, with the variables at this scale."""
    P = program._quadratic
    curvature = np.abs(P.value * scale[P.row] * scale[P.column]).max(initial=0.0)
    return float(max(np.abs(program.linear * scale).max(), curvature) or 1.0)


def pulled_towards(
    program: ConeProgram, anchor: Array, scale: Array, columns: Indices, weight: float
) -> ConeProgram:
    """The program with a quadratic price on these variables' distance from the anchor.

    The weight is relative to the cost's own size, over moves of `scale`.
    """
    P, pull = program._quadratic, np.zeros(program.size)
    pull[columns] = weight * cost_size(program, scale) / scale[columns] ** 2
    quadratic = sparse.coo_array((P.value, (P.row, P.column)), (program.size,) * 2)
    result = copy.copy(program)
    result._quadratic = Cone("zero", quadratic + sparse.diags_array(pull), P.b)
    result.linear = program.linear - pull * anchor
    result.constant = program.constant + float(pull @ anchor**2) / 2
    return result


def _bounds_as_cone(lower: Array, upper: Array) -> Cone:
    limits = np.concatenate([-lower, upper])
    finite = np.flatnonzero(limits != np.inf)
    cone = Cone("nonneg", np.empty((len(finite), 0)), limits[finite])
    cone.row, cone.column = np.arange(len(finite)), finite % max(len(lower), 1)
    cone.value = np.where(finite < len(lower), -1.0, 1.0)
    return cone
