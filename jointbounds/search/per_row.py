"""What the methods that give every row a fixed risk have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from math import exp, inf, nan, pi, sqrt
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from jointbounds.conic.program import Point
from jointbounds.rows.described import Described, Needs
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model, distances_for, has_laws
from jointbounds.search.clock import deadline_of
from jointbounds.search.stopgap import stopgap

# In deviations.
_NUDGE = 2e-3


class PerRow(Described):
    """A method that keeps every row the same number of deviations from failing."""

    needs: ClassVar[Needs] = "the nearest row"

    @abstractmethod
    def _quantile(self, rows: Rows) -> float: ...

    def safe_distance(self, rows: Rows) -> float:
        """Rows that are all this many deviations from failing satisfy it."""
        return self._quantile(rows)

    def accepted_details(self, rows: Rows) -> dict[str, Any]:
        """This constraint's entries in `Solution.details`, at a decision that it accepts."""
        return {"quantile": self._quantile(rows)}


def density(t: float) -> float:
    """The standard normal density."""
    return exp(-t * t / 2) / sqrt(2 * pi)


def solve_in_time(model: Model, quantiles: Sequence[ArrayLike]) -> Point:
    """The best decision within these quantiles or, if time runs out first, some such decision."""
    if deadline_of(model.program) == inf:
        return model.solve_rows(quantiles)
    quick, point = stopgap(model, quantiles), model.solve_rows(quantiles)
    if quick.x is None or point.status != "user_limit" or point.value <= quick.value:
        return point
    return quick


def savings_for(
    model: Model, point: Point, scores: Sequence[float], counts: Sequence[int]
) -> list[float]:
    """As `savings_at`, for rows that are held to the own risks of these normal quantiles."""
    if not has_laws(model) or not point.prices:
        return savings_at(point, scores, counts)
    # Each row's distance moves at its own rate, and a point knows only the sum of their prices.
    prices = []
    for k in range(len(scores)):
        nudged = [score + _NUDGE * (place == k) for place, score in enumerate(scores)]
        other = model.solve_rows(distances_for(model.constraints, nudged))
        prices.append((other.value - point.value) / _NUDGE if other.status == "optimal" else nan)
    return savings_at(replace(point, prices=prices), scores, counts)


def savings_at(point: Point, quantiles: Sequence[float], counts: Sequence[int]) -> list[float]:
    """The cost saved per unit of eps, where each row gets 1 / count of that unit."""
    return [
        price / (count * density(quantile))
        for price, quantile, count in zip(point.prices, quantiles, counts, strict=False)
    ]
