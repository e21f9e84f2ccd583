"""What a method returns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.program import Point, continuous
from jointbounds.conic.standard import SPECK
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sampling import Goal
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model
from jointbounds.rows.sizes import normal_risk

_MESSAGES = {
    "unbounded": "The objective has no finite optimum. A constraint may be missing.",
    "infeasible_or_unbounded": (
        "If any decision is safe, the objective has no finite optimum. Bound the variables to "
        "learn which it is."
    ),
    "user_limit": "The solver reached a limit on time or iterations.",
    "optimal_inaccurate": (
        "No answer passed the check against the model, however it was scaled. Bring the model's "
        "numbers nearer to 1."
    ),
    "solver_error": "The solver failed. Check the model's scaling, or try another solver.",
}


class Solution:
    """A method's answer, in matrix form.

    Args:
        model: The model that was solved.
        point: The last word of the solver.
        guaranteed: Whether the method holds each joint risk to its eps at this point.
        local: Whether the answer is the best only among nearby decisions.
        message: What the user should know.
        risks: Estimates at this point from fresh draws, if the method already has them.
        savings: For each constraint, by how much the cost falls per unit of its eps.
        details: Figures particular to the method.

    Attributes:
        status: In cvxpy's words.
        x: The decision, or None.
        value: The objective there.
        binding: For each constraint, the indices of the rows that hold the decision back.
        multipliers: The duals of the program's own cones, one array each. Empty where the
            method has none.
        tolerances: For each constraint, by how much a row may pass its limit without counting
            as failed. It is 0 unless no decision lies strictly inside a row without noise.

    >>> import jointbounds as jb
    >>> rows = jb.Rows(offset=[0, 0], slope=[[-1], [-1]], loading=[[1, 0], [0, 1]], eps=0.05)
    >>> solution = jb.solve(jb.ConeProgram(linear=[1]), [rows], method="boole")
    >>> solution.x.round(3), round(solution.risks[0].value, 4), round(solution.best_possible, 3)
    (array([1.96]), 0.0494, 1.645)
    """

    def __init__(
        self,
        model: Model,
        point: Point,
        *,
        guaranteed: bool,
        local: bool = False,
        message: str = "",
        risks: Sequence[Estimate] | None = None,
        savings: Sequence[float] = (),
        details: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = model
        self.binding = list(point.binding) or [np.zeros(0, np.intp) for _ in model.constraints]
        self.status, self.x, self.value = point.status, point.x, point.value
        # An inaccurate point may break the very rows that the guarantee rests on.
        self.guaranteed = guaranteed and point.x is not None and "inaccurate" not in point.status
        self.local = local
        self.savings = list(savings) or [np.nan] * len(model.constraints)
        self.details = dict(details or {})
        self.multipliers = list(point.multipliers)
        self.tolerances = [0.0] * len(model.constraints)
        self.remark, self.known_risks = message, risks
        # The rows by which risks are reported, and what is known to limit a risk from samples.
        self.rows = model.constraints
        self.ceilings = [1.0] * len(model.constraints)

    @property
    def risks(self) -> Sequence[Estimate]:
        """Each constraint's joint risk at `x`; empty without a decision."""
        if self.known_risks is None:
            x, pairs = self.x, zip(self.rows, self.ceilings, strict=True)
            self.known_risks = [] if x is None else [_risk(self.model, *pair, x) for pair in pairs]
        return self.known_risks

    @cached_property
    def best_possible(self) -> float:
        """A proven limit: no decision that keeps every eps costs less. inf if none exists."""
        model, relaxation = self.model, self.model.relaxation
        tuned = set(model.program.options or ()) - {"verbose", "time_limit"}
        loose = relaxation.x is not None and (tuned or model.program.solver)
        if loose or relaxation.status == "user_limit":
            # A loose gap or tolerance leaves a cost that others can beat, so it limits nothing.
            relaxation = Model(continuous(model.program), model.constraints).relaxation
        return float(np.fmax(relaxation.bound, model.least_cost))

    @property
    def message(self) -> str:
        """What the status alone does not say."""
        notes = [self._on_the_status()]
        if any(self.tolerances):
            notes.append(
                "No decision lies strictly inside some rows that have no noise, so the risk "
                f"counts a row as failed only when it is passed by more than "
                f"{max(self.tolerances):.2g}."
            )
        if specks := self.model.program.speck_rows:
            notes.append(
                f"Rows whose coefficients are all below {SPECK:g} were taken for rounding and "
                f"ignored ({specks} of them). If they are meant, scale them up."
            )
        return " ".join(filter(None, notes))

    def _on_the_status(self) -> str:
        if self.remark or self.status not in ("infeasible", "infeasible_inaccurate"):
            return self.remark or _MESSAGES.get(self.status, "")
        if self.best_possible == np.inf:
            return (
                "The problem is infeasible, whatever the method: no decision meets the other "
                "constraints and keeps even each single row's risk within eps."
            )
        is_known = all(rows.gaussian or rows.law is not None for rows in self.model.constraints)
        return "This method's approximation is infeasible, but the problem itself may not be." + (
            ' Method "joint" decides that.' if is_known else ""
        )

    def __repr__(self) -> str:
        return f"Solution(status={self.status!r}, value={self.value:.6g})"


@runtime_checkable
class Method(Protocol):
    """A way to enforce joint chance constraints.

    >>> import jointbounds as jb
    >>> class ThreeDeviations:
    ...     def solve(self, model):
    ...         point = model.solve_rows([3.0] * len(model.constraints))
    ...         return jb.methods.Solution(model, point, guaranteed=False)
    >>> rows = jb.Rows(offset=[0], slope=[[-1]], loading=[[2]], eps=0.05)
    >>> round(jb.solve(jb.ConeProgram(linear=[1]), [rows], method=ThreeDeviations()).value, 3)
    6.0
    """

    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""


def _risk(model: Model, rows: Rows, ceiling: float, x: Array) -> Estimate:
    if rows.law is not None:
        from jointbounds.rows.tails import joint_risk

        return joint_risk(rows, x, Goal(0.01, 0.99, None, model.rng))
    if rows.gaussian:
        return normal_risk(rows, x, rng=model.rng)
    draws = rows.samples if rows.held_out is None else rows.held_out
    assert draws is not None
    values = rows.offset + rows.slope @ x + draws @ rows.error_loading(x).T
    return counted_risk(
        (values > rows.tolerance(x)).any(axis=1), rows.held_out is not None, ceiling
    )


def counted_risk(failed: np.ndarray, fresh: bool, ceiling: float = 1.0) -> Estimate:
    """The risk from given draws. Those that chose a decision flatter it, so they set no limit."""
    found = Estimate.from_counts(int(failed.sum()), len(failed))
    return found if fresh else replace(found, high=max(ceiling, found.value), converged=False)
