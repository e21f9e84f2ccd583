"""The part of a problem that holds no noise."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .cone import Array, Cone, Indices, Matrix
from .interior_point import solve_continuous
from .mixed_integer import solve_mixed_integer
from .standard import Answer, Columns, Solver, Stack, StandardForm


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
    """

    status: str
    x: Array | None = None
    value: float = np.nan
    auxiliary: Array | None = None
    duals: Sequence[Array] = ()
    prices: Sequence[float] = ()
    binding: Sequence[Indices] = ()


def no_point(status: str) -> Point:
    """The end of a solve that found no decision."""
    values = {"infeasible": np.inf, "unbounded": -np.inf}
    return Point(status, value=values.get(status.removesuffix("_inaccurate"), np.nan))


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
        scale: Each variable's typical magnitude, where that is far from 1.
        options: Settings of Clarabel, or of HiGHS with integer variables.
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
        self._solver: Solver | None = None
        if not (np.isfinite(self.linear).all() and np.isfinite(self._quadratic.value).all()):
            raise ValueError("The objective holds NaN or infinity. Check its data.")
        if np.isnan(self.lower).any() or np.isnan(self.upper).any():
            raise ValueError("lower or upper holds NaN. For no bound, write -inf or inf.")
        if any(cone.width > size for cone in self.cones):
            raise ValueError(f"A cone has more columns than the {size} entries of linear.")
        self._bounds = _bounds_as_cone(self.lower, self.upper)

    def value(self, x: Array) -> float:
        """The objective at x."""
        P = self._quadratic
        return float(P.value @ (x[P.row] * x[P.column]) / 2 + self.linear @ x + self.constant)

    def solve(self, cones: Sequence[Cone] = (), *, linear: ArrayLike | None = None) -> Point:
        """Solve with extra cones, which may bring auxiliary variables of magnitude near 1.

        `linear`, over the decision and those variables, replaces the whole objective.
        """
        stack = Stack([self._bounds, *self.cones, *cones])
        if not (np.isfinite(stack.value).all() and np.isfinite(stack.b).all()):
            raise ValueError("A constraint holds NaN or infinity. Check its data.")
        q = self.linear if linear is None else np.asarray(linear, dtype=float)
        width = max(self.size, len(q), *(cone.width for cone in cones))
        scale = np.ones(width)
        scale[: self.size] = self.scale
        row_sizes = stack.row_sizes(scale)
        scale[self.integers] = 1.0

        costs = np.zeros(width)
        costs[: len(q)] = q * scale[: len(q)]
        P = self._quadratic
        keep = (P.row <= P.column) & (linear is None)
        row, column = P.row[keep], P.column[keep]
        curvature = P.value[keep] * scale[row] * scale[column]
        unit = max(np.abs(costs).max(), np.abs(curvature).max(initial=0.0)) or 1.0
        entries = stack.value * scale[stack.column] / row_sizes[stack.row]
        answer = self._run(
            StandardForm(
                P=Columns.of(row, column, curvature / unit, (width, width)),
                q=costs / unit,
                A=Columns.of(stack.row, stack.column, entries, (len(stack.b), width)),
                b=stack.b / row_sizes,
                cones=stack.cones,
                integers=self.integers,
            )
        )
        if answer.x is None:
            return no_point(answer.status)
        everything = answer.x * scale
        x = np.minimum(np.maximum(everything[: self.size], self.lower), self.upper)
        duals = []
        if answer.z is not None and not len(self.integers):
            z = answer.z * unit / row_sizes
            ends = stack.starts[len(self.cones) + 1 :]
            duals = [z[ends[k] : ends[k + 1]] for k in range(len(cones))]
        value = self.value(x) if linear is None else float(q @ everything[: len(q)])
        return Point(answer.status, x, value, everything[self.size :], duals)

    def _run(self, form: StandardForm) -> Answer:
        if self._solver is not None:
            return self._solver(form)
        if len(form.integers):
            return solve_mixed_integer(form, self.options)
        return solve_continuous(form, self.options)


def continuous(program: ConeProgram, integers_at: Array | None = None) -> ConeProgram:
    """The program with its integer variables relaxed, or pinned to those of a decision."""
    result = copy.copy(program)
    result.integers = program.integers[:0]
    # The user's solver and options are meant for integer problems, and may give no duals.
    result.options = result._solver = None
    if integers_at is not None:
        whole = integers_at[program.integers]
        pins = Cone("zero", sparse.eye_array(len(whole)), whole).on(program.integers)
        result.cones = [*program.cones, pins]
        # Solutions are clipped to the bounds, which keeps the pinned values exactly whole.
        result.lower, result.upper = program.lower.copy(), program.upper.copy()
        result.lower[program.integers] = result.upper[program.integers] = whole
    return result


def _bounds_as_cone(lower: Array, upper: Array) -> Cone:
    limits = np.concatenate([-lower, upper])
    finite = np.flatnonzero(limits != np.inf)
    cone = Cone("nonneg", np.empty((len(finite), 0)), limits[finite])
    cone.row, cone.column = np.arange(len(finite)), finite % max(len(lower), 1)
    cone.value = np.where(finite < len(lower), -1.0, 1.0)
    return cone
