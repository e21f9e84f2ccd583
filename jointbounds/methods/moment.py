"""Trust only the mean and the covariance."""

from dataclasses import dataclass
from math import sqrt

from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model
from jointbounds.rows.solution import Solution
from jointbounds.search.per_row import PerRow, solve_in_time

_ESTIMATED = (
    "The samples' mean and covariance are estimates, so eps is not guaranteed. If they are "
    'known, give them as a Normal. Method "scenario" gives a guarantee from samples alone.'
)


@dataclass(frozen=True)
class Moment(PerRow):
    """Hold the joint risk to eps for every distribution with this mean and covariance.

    Each row stays k deviations from its limit, where k is the smaller of two that suffice:
    sqrt(n / eps - 1), from Cantelli's inequality with eps split evenly over the n rows, and
    sqrt(d / eps), from Chebyshev's inequality in the noise's d dimensions.

    Moments that come from samples are estimates, so the result is then not `guaranteed`.

    >>> import cvxpy as cp, jointbounds as jb
    >>> height, waves = cp.Variable(), jb.Normal([0] * 10)
    >>> problem = jb.Problem(cp.Minimize(height), [jb.chance([waves <= height], eps=0.2)])
    >>> round(problem.solve(jb.methods.Moment()).value, 3)  # sqrt(10 / 0.2 - 1)
    7.0
    """

    name = "moment"
    summary = "Keeps ε for noise of any distribution with this mean and covariance."

    def guarantees(self, rows: Rows) -> bool:
        """Whether it holds the joint risk of such rows to their eps, whenever it succeeds."""
        return rows.gaussian or (rows.law is not None and rows.law.moments == 2)

    def _quantile(self, rows: Rows) -> float:
        if _by_row(rows):
            return sqrt(rows.count / rows.eps - 1)
        return sqrt(max(rows.factor.shape[1], 1) / rows.eps)

    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""
        if any(rows.law is not None and rows.law.moments < 2 for rows in model.constraints):
            raise ValueError(
                'Method "moment" needs a covariance, and this noise\'s tails are too heavy to '
                'have one. Use method "joint" or "boole".'
            )
        quantiles = list(map(self._quantile, model.constraints))
        point = solve_in_time(model, quantiles)
        estimated = point.x is not None and not all(map(self.guarantees, model.constraints))
        return Solution(
            model,
            point,
            guaranteed=not estimated,
            message=_ESTIMATED if estimated else "",
            savings=[
                price * (k * k + 1 if _by_row(rows) else k * k) / (2 * k * rows.eps)
                for price, k, rows in zip(point.prices, quantiles, model.constraints, strict=False)
            ],
            details={"quantile": quantiles},
        )


def _by_row(rows: Rows) -> bool:
    """Whether Cantelli's quantile is the smaller of the two."""
    return bool(rows.count - rows.eps <= max(rows.factor.shape[1], 1))
