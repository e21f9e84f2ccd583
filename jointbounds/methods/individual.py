"""Give each row the whole risk."""

from dataclasses import dataclass
from math import inf

from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model, has_laws, quantile_of
from jointbounds.rows.solution import Solution
from jointbounds.search.clock import deadline_of
from jointbounds.search.per_row import PerRow, savings_at, solve_in_time


@dataclass(frozen=True)
class Individual(PerRow):
    """Hold each row's own risk to eps. The joint risk can be up to n times that.

    >>> import cvxpy as cp, jointbounds as jb
    >>> height, waves = cp.Variable(), jb.Normal([0] * 10)
    >>> problem = jb.Problem(cp.Minimize(height), [jb.chance([waves <= height], eps=0.2)])
    >>> result = problem.solve(jb.methods.Individual())
    >>> round(result.value, 3), result.guaranteed  # Φ⁻¹(1 - 0.2)
    (0.842, False)
    """

    name = "individual"
    summary = "Holds each limit to ε by itself, so together they may break more often."

    def guarantees(self, rows: Rows) -> bool:
        """Whether it holds the joint risk of such rows to their eps, whenever it succeeds."""
        return rows.count == 1

    def _quantile(self, rows: Rows) -> float:
        return quantile_of(rows.eps)

    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""
        model.require_gaussian("individual")
        guaranteed = all(map(self.guarantees, model.constraints))
        if has_laws(model):
            # Imported late, since normal noise needs none of it.
            from jointbounds.search.own_risks import solve_own_risks

            return solve_own_risks(model, [1] * len(model.constraints), guaranteed=guaranteed)
        quantiles = list(map(self._quantile, model.constraints))
        if min(quantiles, default=0) >= 0 and deadline_of(model.program) == inf:
            point = model.relaxation
        else:
            point = solve_in_time(model, quantiles)
        return Solution(
            model,
            point,
            guaranteed=guaranteed,
            savings=savings_at(point, quantiles, [1] * len(quantiles)),
            details={"quantile": quantiles},
        )
