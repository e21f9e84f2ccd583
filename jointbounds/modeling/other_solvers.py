"""Send cone programs to any solver that cvxpy knows."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isqrt
from typing import Any

import cvxpy as cp
import numpy as np

from ..methods.conic.interior_point import solve_continuous
from ..methods.conic.mixed_integer import solve_mixed_integer
from ..methods.conic.standard import Answer, StandardForm


@dataclass(frozen=True)
class CvxpySolver:
    """The user's solver. Programs with cones that it does not know go to the built-in ones."""

    name: str
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        if self.name not in cp.installed_solvers():
            raise ValueError(
                f"solver {self.name!r} is not installed. cvxpy has "
                f"{', '.join(cp.installed_solvers())}."
            )

    def __call__(self, form: StandardForm) -> Answer:
        whole = len(form.integers) > 0
        x = cp.Variable(len(form.q), integer=(form.integers,) if whole else False)
        objective = form.q @ x
        if len(form.P.data):
            objective += cp.quad_form(x, cp.psd_wrap(form.symmetric())) / 2
        A, constraints, start = form.A.sparse(), [], 0
        for kind, size, exponent in form.cones:
            rows = slice(start, start := start + size)
            constraints.append(_in_cone(form.b[rows] - A[rows] @ x, kind, exponent))
        problem = cp.Problem(cp.Minimize(objective), constraints)
        try:
            problem.get_problem_data(self.name)
        except cp.SolverError:
            return solve_mixed_integer(form) if whole else solve_continuous(form)
        try:
            problem.solve(solver=self.name, **self.options)
        except cp.SolverError:
            return Answer("solver_error")
        # Cut short, a continuous solver's point need not be feasible.
        if x.value is None or (problem.status == "user_limit" and not whole):
            return Answer(problem.status)
        values = np.array(x.value)
        if whole:
            values[form.integers] = np.round(values[form.integers])
            return Answer(problem.status, values)
        if any(v.value is None for c in constraints for v in c.dual_variables):
            return Answer(problem.status, values, solve_continuous(form).z)
        duals = [_dual(c, *cone[:2]) for c, cone in zip(constraints, form.cones, strict=True)]
        return Answer(problem.status, values, np.concatenate([np.zeros(0), *duals]))


def _in_cone(s: cp.Expression, kind: str, exponent: float) -> cp.Constraint:
    if kind == "zero":
        return s == 0
    if kind == "nonneg" or s.size == 1:
        return s >= 0
    if kind == "soc":
        return cp.SOC(s[0], s[1:])
    if kind == "exp":
        return cp.ExpCone(s[0], s[1], s[2])
    if kind == "power":
        return cp.PowCone3D(s[0], s[1], s[2], exponent)
    side = isqrt(2 * s.size)
    slot = np.zeros((side, side), dtype=int)
    slot[np.tril_indices(side)] = np.arange(s.size)
    matrix = cp.reshape(s[np.maximum(slot, slot.T).ravel()], (side, side), order="C")
    return cp.multiply(matrix, np.where(np.eye(side), 1.0, np.sqrt(0.5))) >> 0


def _dual(constraint: cp.Constraint, kind: str, size: int) -> np.ndarray:
    """The methods add only linear and second-order cones, and need no other duals."""
    if kind not in ("nonneg", "soc"):
        return np.zeros(size)
    return np.concatenate([np.ravel(dual.value) for dual in constraint.dual_variables])
