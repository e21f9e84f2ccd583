"""Send cone programs to any solver that cvxpy knows."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, isqrt
from time import monotonic
from typing import Any
from warnings import catch_warnings, filterwarnings

import cvxpy as cp
import numpy as np

from jointbounds.conic.branching import release_threads
from jointbounds.conic.interior_point import solve_continuous
from jointbounds.conic.mixed_integer import solve_mixed_integer
from jointbounds.conic.standard import Answer, StandardForm

# Where each solver takes its limit in seconds. The others are stopped between solves.
_TIME_LIMITS = {
    "SCS": ["time_limit_secs"],
    "OSQP": ["time_limit"],
    "HIGHS": ["time_limit"],
    "GUROBI": ["TimeLimit"],
    "SCIPY": ["scipy_options", "time_limit"],
    "SCIP": ["scip_params", "limits/time"],
    "CPLEX": ["cplex_params", "timelimit"],
    "MOSEK": ["mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"],
}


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
        if monotonic() >= form.deadline:
            return Answer("user_limit")
        whole = len(form.integers) > 0
        x = cp.Variable(len(form.q), integer=(form.integers,) if whole else False)
        objective = form.q @ x
        if len(form.P.data):
            objective += cp.quad_form(x, cp.psd_wrap(form.symmetric())) / 2
        unit = 1.0
        if "gap" in str(self.options).lower():
            # Gaps are in the user's units. cvxpy keeps a constant from the solver, but not a
            # variable that is held at 1.
            unit, one = form.unit, cp.Variable(bounds=[1, 1])
            objective = unit * objective + form.offset * one
        A, constraints, start = form.A.sparse(), [], 0
        for kind, size, exponent in form.cones:
            rows = slice(start, start := start + size)
            constraints.append(_in_cone(form.b[rows] - A[rows] @ x, kind, exponent))
        problem = cp.Problem(cp.Minimize(objective), constraints)
        try:
            problem.get_problem_data(self.name)
        except cp.SolverError:
            return solve_mixed_integer(form) if whole else solve_continuous(form)
        if self.name == "HIGHS" and "threads" in str(self.options):
            release_threads()
        try:
            with catch_warnings():
                # Every answer is checked, and its status then says so.
                filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=self.name, **self._options_until(form.deadline))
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
        duals = np.concatenate([np.zeros(0), *map(_dual, constraints)])
        return Answer(problem.status, values, duals / unit)

    def _options_until(self, deadline: float) -> dict[str, Any]:
        options = {name: value for name, value in self.options.items() if name != "time_limit"}
        if deadline < inf and self.name in _TIME_LIMITS:
            *group, name = _TIME_LIMITS[self.name]
            # To some solvers, 0 means no limit.
            limit = {name: max(deadline - monotonic(), 1e-3)}
            options |= {group[0]: options.get(group[0], {}) | limit} if group else limit
        return options


def _in_cone(s: cp.Expression, kind: str, exponent: float) -> cp.Constraint:
    if kind == "zero":
        return -s == 0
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


def _dual(constraint: cp.Constraint) -> np.ndarray:
    """A constraint's dual, in the order and with the sign of its rows."""
    if isinstance(constraint, cp.constraints.PSD):
        side = constraint.shape[0]
        scaled = constraint.dual_value * np.where(np.eye(side), 1.0, np.sqrt(2))
        return np.asarray(scaled[np.tril_indices(side)])
    return np.concatenate([np.ravel(dual.value) for dual in constraint.dual_variables])
