"""What the methods that give every row a fixed risk have in common."""

from collections.abc import Sequence
from math import exp, pi, sqrt

from .conic.program import Point


def density(t: float) -> float:
    """The standard normal density."""
    return exp(-t * t / 2) / sqrt(2 * pi)


def savings_at(point: Point, quantiles: Sequence[float], counts: Sequence[int]) -> list[float]:
    """The cost saved per unit of eps, where each row gets 1 / count of that unit."""
    return [
        price / (count * density(quantile))
        for price, quantile, count in zip(point.prices, quantiles, counts, strict=False)
    ]
