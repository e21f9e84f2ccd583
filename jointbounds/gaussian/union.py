"""The chance that some row fails: by formula, by bounds where they are tight, or by sampling."""

import math
from collections.abc import Callable

import numpy as np

from jointbounds.gaussian.bounding import PAIR_ROWS, SMALLEST_FOR_PAIRS, pair_bounds, star_bounds
from jointbounds.gaussian.lines import RiskOnLines
from jointbounds.gaussian.mixture import crowding
from jointbounds.gaussian.results import LOG_FLOOR, LogRange, log_complement, log_of
from jointbounds.gaussian.sampling import Goal, refine, refinements
from jointbounds.gaussian.slabs import Slabs

# Rows whose risks sum to less than this share of the tolerance only widen the interval.
_NEGLIGIBLE = 0.01
# Up to this many rows, all pairs cost hardly more than one.
_FEW_ROWS = 6
# Up to this many rows, all pairs cost less than a round of samples.
_SOME_ROWS = 40


def first_order(slabs: Slabs) -> LogRange:
    """Return Fréchet's limits on the risk."""
    logs = slabs.log_risks
    return LogRange.between(float(logs.max(initial=-np.inf)), float(np.logaddexp.reduce(logs)))


def estimate_risk(
    slabs: Slabs, goal: Goal, is_met: Callable[[LogRange], bool] | None = None
) -> LogRange:
    """Estimate the risk until `is_met`, which by default is the goal's own test."""
    is_met = is_met or goal.is_met
    log_largest = float(slabs.log_risks.max(initial=-np.inf))
    if log_largest == 0 or log_largest < LOG_FLOOR:
        return LogRange.between(log_largest, log_largest)
    if goal.atol and len(slabs) * math.exp(log_largest) <= goal.atol:
        rough = first_order(slabs)
        if is_met(rough):
            return rough
    if slabs.are_independent():
        return _independent_risk(slabs)

    log_rest = -math.inf
    if len(slabs) > _FEW_ROWS:
        rows, log_rest = slabs.riskiest(log_largest + math.log(_NEGLIGIBLE * goal.rtol))
        slabs = (slabs if len(rows) == len(slabs) else slabs.take(rows)).merged()
    else:
        slabs = slabs.limited().merged()

    def with_rest(found: LogRange) -> LogRange:
        return found._replace(high=min(0.0, float(np.logaddexp(found.high, log_rest))))

    def proven_between(low: float, high: float) -> LogRange:
        return with_rest(LogRange.between(log_of(low), log_of(high)))

    n = len(slabs)
    if n == 1 or slabs.log_risks.max() == 0:
        return with_rest(first_order(slabs))
    if slabs.are_independent():
        return with_rest(_independent_risk(slabs))

    crowds = faces = None
    if log_largest < math.log(SMALLEST_FOR_PAIRS):
        proven = with_rest(first_order(slabs))
    else:
        if n > _FEW_ROWS:
            proven = proven_between(*star_bounds(slabs))
            # Where all pairs are cheap, they are worth it for a better value in the middle.
            if is_met(proven) and (n > _SOME_ROWS or proven.relative_error() < goal.rtol / 5):
                return proven
        if n > _SOME_ROWS:
            faces = slabs.faces()
            crowds = crowding(faces)
        # Pairs pin the risk down when rows seldom fail together.
        if crowds is None or (n <= PAIR_ROWS and np.median(crowds) < 1 + 14 * goal.rtol):
            bounds = pair_bounds(slabs)
            proven = proven_between(bounds.low, bounds.high)
    if is_met(proven):
        return proven

    if faces is None or crowds is None:
        faces = slabs.faces()
        crowds = crowding(faces)
    estimates = refinements(RiskOnLines(faces, crowds, goal.rtol), goal)
    return refine(map(with_rest, estimates), proven, is_met)


def _independent_risk(slabs: Slabs) -> LogRange:
    logs = slabs.log_risks
    if logs.max() < -100:
        log_risk = float(np.logaddexp.reduce(logs))
    else:
        with np.errstate(divide="ignore"):
            log_risk = log_complement(float(np.log1p(-np.exp(logs)).sum()))
    return LogRange.between(log_risk, log_risk)
