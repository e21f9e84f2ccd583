"""Split the risk evenly."""

from dataclasses import dataclass
from numbers import Integral

from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model, has_laws, quantile_of
from jointbounds.rows.solution import Solution
from jointbounds.search.per_row import PerRow, savings_at, solve_in_time


@dataclass(frozen=True, kw_only=True)
class Boole(PerRow):
    """Hold each of the n rows to eps / n, so that the joint risk is at most eps.

    That follows from the inequality of Boole (1854), `bounds.boole`.

    Args:
        n: Divide by this instead of the number of rows. Baker and Toomey (2017) divide by
            their 16 sources of noise. Fewer than the rows forfeits the guarantee.

    >>> import cvxpy as cp, jointbounds as jb
    >>> height, waves = cp.Variable(), jb.Normal([0] * 10)
    >>> problem = jb.Problem(cp.Minimize(height), [jb.chance([waves <= height], eps=0.2)])
    >>> round(problem.solve(jb.methods.Boole()).value, 3)  # Φ⁻¹(1 - 0.2 / 10)
    2.054
    """

    n: int | None = None

    name = "boole"
    summary = "Gives each limit an equal share of ε. Safe, but it counts one event many times."

    def __post_init__(self) -> None:
        if self.n is not None and not (isinstance(self.n, Integral) and self.n >= 1):
            raise ValueError(f"n must be a whole number of at least 1; got {self.n!r}.")

    def guarantees(self, rows: Rows) -> bool:
        """Whether it holds the joint risk of such rows to their eps, whenever it succeeds."""
        return (self.n or rows.count) >= rows.count

    def _quantile(self, rows: Rows) -> float:
        return quantile_of(rows.eps / (self.n or rows.count))

    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""
        model.require_gaussian("boole")
        counts = self._counts(model)
        short = not all(map(self.guarantees, model.constraints))
        message = f"n = {self.n} is fewer than the rows, so eps is not guaranteed." if short else ""
        if has_laws(model):
            # Imported late, since normal noise needs none of it.
            from jointbounds.search.own_risks import solve_own_risks

            return solve_own_risks(model, counts, guaranteed=not short, message=message)
        quantiles = list(map(self._quantile, model.constraints))
        point = solve_in_time(model, quantiles)
        return Solution(
            model,
            point,
            guaranteed=not short,
            message="" if point.x is None else message,
            savings=savings_at(point, quantiles, counts),
            details={"quantile": quantiles},
        )

    def _counts(self, model: Model) -> list[int]:
        return [self.n or rows.count for rows in model.constraints]
