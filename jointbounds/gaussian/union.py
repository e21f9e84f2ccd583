"""The chance that some row fails: by formula, by tight bounds, by quadrature or by sampling."""

import math
from collections.abc import Iterator

import numpy as np

from jointbounds.bounds.events import Array
from jointbounds.gaussian.bounding import Bounds, all_bounds, one_row_decides
from jointbounds.gaussian.lines import RiskOnLines
from jointbounds.gaussian.mixture import crowding
from jointbounds.gaussian.results import LOG_FLOOR, LogRange, log_complement
from jointbounds.gaussian.sampling import FINER_THAN_SAMPLING, Goal, refine, refinements
from jointbounds.gaussian.slabs import Slabs

# Rows whose risks sum to less than this share of the tolerance only widen the interval.
_NEGLIGIBLE = 0.01
# The error of a logarithm and its exponential.
_ROUND_TRIP = 5e-16


def first_order(logs: Array) -> LogRange:
    """Return Fréchet's bounds on the risk, from the logarithms of the rows' own."""
    return LogRange.between(float(logs.max(initial=-np.inf)), float(np.logaddexp.reduce(logs)))


def proven_risk(slabs: Slabs) -> LogRange:
    """Return the best bounds."""
    bounds = all_bounds(slabs)
    return within_bounds(bounds) if bounds.pair_rows else first_order(slabs.distinct.log_risks)


def within_bounds(bounds: Bounds) -> LogRange:
    """Return the bounds' range, such that no rounding takes a value in it outside them."""
    low, high = math.log(bounds.low), math.log(bounds.high)
    # The bounds' own allowance for rounding is far larger than these steps inwards.
    low = min(low * (1 - _ROUND_TRIP) + _ROUND_TRIP, 0.0)
    high = max(high * (1 + _ROUND_TRIP) - _ROUND_TRIP, low) if high else 0.0
    return LogRange(LogRange.between(low, high).value, low, high)


def estimate_risk(slabs: Slabs, goal: Goal) -> LogRange:
    """Estimate the risk until the goal is met."""
    log_largest = float(slabs.log_risks.max(initial=-np.inf))
    if log_largest == 0 or log_largest < LOG_FLOOR or one_row_decides(slabs):
        return LogRange.between(log_largest, log_largest)
    distinct = slabs.distinct
    if distinct.log_risks.max() == 0:
        return LogRange.between(0.0, 0.0)
    if distinct.are_independent():
        return _independent_risk(distinct)
    proven = proven_risk(slabs)
    if goal.is_met(proven):
        return proven
    return refine(risk_estimates(distinct, goal), proven, goal.is_met)


def risk_estimates(distinct: Slabs, goal: Goal) -> Iterator[LogRange]:
    """Yield ever better estimates of the risk of rows of which no two are parallel."""
    negligible = float(distinct.log_risks.max()) + math.log(_NEGLIGIBLE * goal.rtol)
    rows, log_rest = distinct.riskiest(negligible)
    kept = distinct if len(rows) == len(distinct) else distinct.take(rows)

    def with_rest(found: LogRange) -> LogRange:
        return found._replace(high=min(0.0, float(np.logaddexp(found.high, log_rest))))

    if kept.are_few(goal.rtol):
        # Imported late, since many runs never need it.
        from jointbounds.gaussian.few_rows import integrated_risk

        found = with_rest(integrated_risk(kept))
        if goal.is_met(found) or found.relative_error() < FINER_THAN_SAMPLING:
            yield found
            return
    faces = kept.faces()
    yield from map(with_rest, refinements(RiskOnLines(faces, crowding(faces), goal.rtol), goal))


def _independent_risk(slabs: Slabs) -> LogRange:
    logs = slabs.log_risks
    if logs.max() < -100:
        log_risk = float(np.logaddexp.reduce(logs))
    else:
        with np.errstate(divide="ignore"):
            log_risk = log_complement(float(np.log1p(-np.exp(logs)).sum()))
    return LogRange.between(log_risk, log_risk)
