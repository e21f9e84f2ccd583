"""The chance that every row holds, and the chance that every row fails."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jointbounds.bounds.events import Array
from jointbounds.gaussian.lines import COARSE_RTOL
from jointbounds.gaussian.plain import all_fail, count_draws
from jointbounds.gaussian.polytope import nearest_point, tightened
from jointbounds.gaussian.results import LOG_FLOOR, LogRange, log_complement, log_of
from jointbounds.gaussian.sampling import (
    FINER_THAN_SAMPLING,
    REPLICATES,
    Goal,
    Integrand,
    refinements,
)
from jointbounds.gaussian.slabs import Slabs
from jointbounds.gaussian.tilting import TiltedWeights, staircase
from jointbounds.gaussian.truncated import log_mass
from jointbounds.gaussian.union import proven_risk, risk_estimates

_ZERO = LogRange.between(-math.inf, -math.inf)
# One minus the risk competes unless some row holds less often than this. Tilting does worse with
# more rows than dimensions, so there it competes for longer.
_MODERATE, _MODERATE_OF_MANY_ROWS = 0.4, 0.1
# Above this, one minus the risk nearly always wins, and other pilots must promise more to be run.
_HIGH = 0.85
# Shorter chains need no resampling, and longer ones would take too much memory.
_SHORTEST_CHAIN, _LONGEST_CHAIN = 25, 5000
_CHAIN_PILOT = 256 * REPLICATES


def frechet_bounds(log_p: Array) -> LogRange:
    """Return Fréchet's bounds on the chance that events of these log probabilities all occur."""
    misses = -float(np.expm1(log_p).sum())
    return LogRange.between(log_complement(log_of(misses)), float(log_p.min(initial=0)))


def estimate_probability(slabs: Slabs, goal: Goal) -> LogRange:
    """Estimate the chance that every row holds."""
    if (slabs.lower >= slabs.upper).any():
        return _ZERO
    slabs = slabs.distinct
    log_p = log_mass(slabs.lower, slabs.upper)
    if log_p.min(initial=0) == -np.inf:
        return _ZERO
    if len(slabs) <= 1 or slabs.are_independent():
        return LogRange.between(float(log_p.sum()), float(log_p.sum()))
    proven = frechet_bounds(log_p)
    if _needs_no_more(proven, goal):
        return proven
    if proven.high < LOG_FLOOR:
        ceiling = min(proven.high, nearest_point(slabs).log_ceiling)
        return LogRange.between(ceiling, ceiling)
    if slabs.are_few(goal.rtol):
        # Imported late, since many runs never need it.
        from jointbounds.gaussian.few_rows import integrated_probability

        found = integrated_probability(slabs).within(proven)
        # Quadrature cannot tell an empty region from its own rounding, and sampling never ends.
        if found.low == -math.inf and nearest_point(slabs).log_ceiling == -math.inf:
            return _ZERO
        if goal.is_met(found) or found.relative_error() < FINER_THAN_SAMPLING:
            return found
    return _sampled(slabs, proven, goal)


def _sampled(slabs: Slabs, proven: LogRange, goal: Goal) -> LogRange:
    """Race the estimators that suit the system. The costs are measured nanoseconds, roughly."""
    from jointbounds.gaussian.race import Runner, race

    rows, rank = len(slabs), min(slabs.normals.shape)
    runners = []
    if proven.high > math.log(_MODERATE_OF_MANY_ROWS if rows > rank else _MODERATE):
        risk = proven_risk(slabs)
        proven = risk.complement().within(proven)
        if goal.is_met(proven):
            return proven
        # The same absolute error is a larger share of a small risk.
        allowed = max(goal.atol, goal.rtol * math.exp(proven.low)) / math.exp(risk.high)
        of_risk = replace(goal, rtol=min(max(goal.rtol, allowed), 0.1))
        point_cost = (250 + 6 * (rows + rank)) * (1 if of_risk.rtol >= COARSE_RTOL else 3)
        runners.append(
            Runner(map(LogRange.complement, risk_estimates(slabs, of_risk)), 0, point_cost)
        )
    setup_cost, point_cost = 1.5e5 * rank + rows * rank**2, 50 * rank + rows * (3 + rank // 8)
    if rows == rank:
        point_cost //= 4  # Most of these run in single precision.
    if proven.low > math.log(_HIGH):
        setup_cost *= 8
    runners.append(Runner(_tilted(slabs, proven, goal), setup_cost, point_cost))
    if rows == rank and _SHORTEST_CHAIN <= rows <= _LONGEST_CHAIN:
        runners.append(Runner(_resampled(slabs, goal), setup_cost / 2, 50 * rank, _CHAIN_PILOT))
    return race(runners, proven, goal)


def _needs_no_more(proven: LogRange, goal: Goal) -> bool:
    return proven.high <= log_of(goal.atol)


def _tilted(slabs: Slabs, proven: LogRange, goal: Goal) -> Iterator[LogRange]:
    stairs = staircase(slabs)
    weights = TiltedWeights(slabs, stairs)
    if weights.is_tilted and len(stairs.pivots) == len(slabs):
        yield from _sample(_fastest(weights, goal), proven, goal)
        return

    nearest = nearest_point(slabs)
    proven = LogRange.between(proven.low, min(proven.high, nearest.log_ceiling))
    if proven.high < LOG_FLOOR:
        yield proven
        return
    # Tilting sees only the pivots, so they should be the rows that matter most.
    if not np.isin(nearest.binding, stairs.pivots).all():
        stairs = staircase(slabs, nearest.binding)
        weights = TiltedWeights(slabs, stairs)
    estimates = _sample(weights, proven, goal)
    first = next(estimates)
    yield first
    if first.relative_error() <= 0.15 or goal.cap(weights.cost) < 4 * first.samples:
        yield from estimates
        return
    # The first round mostly missed the region.
    narrower = tightened(slabs, stairs.pivots)
    if narrower is None:
        yield _ZERO._replace(samples=first.samples)
        return
    if goal.samples is not None:
        goal = replace(goal, samples=goal.samples - first.samples)
    for found in _sample(TiltedWeights(narrower, stairs), proven, goal):
        yield found._replace(samples=found.samples + first.samples)


def _fastest(weights: TiltedWeights, goal: Goal) -> Integrand:
    """Single precision, if its rounding would be a small part of the interval."""
    from jointbounds.gaussian.single_precision import SingleWeights, rounding_error

    error = 5 * rounding_error(*weights.pivot_rows, weights.tilt)
    if error < goal.rtol or error * math.exp(weights.log_scale) < goal.atol:
        return SingleWeights(*weights.pivot_rows, weights.tilt)
    return weights


def _sample(weights: Integrand, proven: LogRange, goal: Goal) -> Iterator[LogRange]:
    """Yield estimates, or only the bounds if they suffice or no round is allowed."""
    # No weight exceeds the scale, so their mean cannot.
    ceiling = weights.log_scale + 1e-6 * (1 + abs(weights.log_scale))
    proven = LogRange.between(proven.low, min(proven.high, ceiling))
    if _needs_no_more(proven, goal) or goal.cap(weights.cost) < REPLICATES:
        yield proven
    else:
        yield from (found.within(proven) for found in refinements(weights, goal))


def _resampled(slabs: Slabs, goal: Goal) -> Iterator[LogRange]:
    from jointbounds.gaussian.chains import resampled_weights

    weights = resampled_weights(slabs, np.random.default_rng(goal.rng))
    if weights is not None:
        yield from refinements(weights, goal, _CHAIN_PILOT)


def estimate_intersection(slabs: Slabs, goal: Goal) -> LogRange:
    """Estimate the chance that every row fails."""
    proven = frechet_bounds(slabs.log_risks)
    if _needs_no_more(proven, goal):
        return proven
    slabs = slabs.take(np.flatnonzero(slabs.log_risks < 0))
    if len(slabs) <= 1 or slabs.are_independent():
        return LogRange.between(float(slabs.log_risks.sum()), float(slabs.log_risks.sum()))
    faces = slabs.faces()
    if len(faces.t) > len(slabs):
        return count_draws(slabs, all_fail, goal).within(proven)
    beyond = Slabs(faces.normals, faces.t, np.full(len(slabs), np.inf))
    return estimate_probability(beyond, goal)
