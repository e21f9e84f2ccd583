"""The common margin on all limits that brings the risk to a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri, ndtri_exp

from jointbounds.bounds.events import Array
from jointbounds.gaussian.family import Family
from jointbounds.gaussian.inputs import CheckedRows
from jointbounds.gaussian.results import Estimate, LogRange
from jointbounds.gaussian.sampling import Goal
from jointbounds.gaussian.union import first_order


@dataclass(frozen=True)
class Margin:
    """How far all limits must move outwards for a target risk; negative if they may move in.

    Attributes:
        value: The margin at which the estimated risk is the target.
        low: A margin at which the risk is at least the target, at the confidence asked for.
        high: A margin at which it is at most the target. Use this one to be safe.
        risk: The risk at `value`. It misses the target only where a row without noise makes the
            risk jump past it.

    >>> import jointbounds as jb
    >>> margin = jb.GaussianSystem([[1, 0], [0, 1]], upper=0).margin(0.05)
    >>> round(margin.value, 2)  # Φ⁻¹(√0.95)
    1.95
    """

    value: float
    low: float
    high: float
    risk: Estimate

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __str__(self) -> str:
        return f"{self.value:.5g} [{self.low:.5g}, {self.high:.5g}]"


def find_margin(
    rows: CheckedRows, family: Family, target: float, scale: Array, goal: Goal
) -> Margin:
    """Search between the margins that Fréchet's bounds give, on the scale of normal quantiles."""
    quantile = float(ndtri(target))

    def excess(log_risk: float) -> float:
        return float(np.clip(ndtri_exp(min(log_risk, 0.0)) - quantile, -50, 50))

    def frechet(margin: float) -> LogRange:
        return first_order(family.log_risks(rows.slabs(margin * scale)))

    @cache
    def risk_at(margin: float) -> tuple[LogRange, bool]:
        slabs = rows.slabs(margin * scale)
        if target <= 0.5:
            found = family.risk(slabs, goal)
            return found, goal.is_met(found)
        found = family.probability(slabs, goal)
        return found.complement(), goal.is_met(found)

    def resolved_excess(margin: float) -> float:
        found, _ = risk_at(margin)
        value, width = excess(found.value), excess(found.high) - excess(found.low)
        return 0.0 if abs(value) <= min(width / 10, 0.01) else value

    start, end = _outer_bracket(rows, family, target, scale)
    floor = _crossing(lambda margin: excess(frechet(margin).low), start, end, -1)
    ceiling = _crossing(lambda margin: excess(frechet(margin).high), start, end, 1)
    if resolved_excess(floor) <= 0:
        value = floor
    elif resolved_excess(ceiling) >= 0:
        value = ceiling
    else:
        value = _root(resolved_excess, floor, ceiling)

    found, converged = risk_at(value)
    fall = excess(risk_at(floor)[0].value) - excess(risk_at(ceiling)[0].value)
    width = excess(found.high) - excess(found.low)
    step = (ceiling - floor) * max(0.7 * width / max(fall, width, 1e-300), 1e-9)
    low = _confirmed(lambda m: excess(risk_at(m)[0].low) >= 0, value, -step, floor)
    high = _confirmed(lambda m: excess(risk_at(m)[0].high) <= 0, value, step, ceiling)
    return Margin(value, low, high, found.estimate(converged=converged))


def _outer_bracket(
    rows: CheckedRows, family: Family, target: float, scale: Array
) -> tuple[float, float]:
    """Return a margin at which some row is too risky, and one that is safe by Boole's bound."""
    room = np.minimum(rows.upper - rows.mean, rows.mean - rows.lower)
    limited = room < np.inf
    if not limited.any() or room.min() == -np.inf:
        raise ValueError("No margin changes this system's risk, because its limits are infinite.")
    room, std, scale = room[limited], rows.std[limited], scale[limited]
    deviations = 1 + family.distance(math.log(target) - math.log(2 * len(room)))
    inwards = max(10.0, 1 + family.distance(math.log1p(-target)))
    start, end = ((-inwards * std - room) / scale).max(), ((deviations * std - room) / scale).max()
    padding = 1e-9 * max(abs(start), abs(end), (rows.rounding[limited] / scale).max() * 1e10)
    return float(start - (padding or 1e-12)), float(end + (padding or 1e-12))


def _root(falling: Callable[[float], float], start: float, end: float) -> float:
    from scipy.optimize import brentq

    return brentq(falling, start, end, xtol=1e-9 * (end - start), maxiter=500)


def _crossing(falling: Callable[[float], float], start: float, end: float, side: int) -> float:
    """Return a point just to one side of the root, so that it holds as a bound."""
    root = _root(falling, start, end)
    return _confirmed(
        lambda point: side * falling(point) <= 0,
        root,
        side * 1e-10 * (end - start),
        end if side > 0 else start,
    )


def _confirmed(holds: Callable[[float], bool], origin: float, step: float, limit: float) -> float:
    """Walk from `origin` in doubling steps until `holds`, which it is known to at `limit`."""
    while 0 < abs(step) < abs(limit - origin):
        if holds(origin + step):
            return origin + step
        step *= 2
    return limit
