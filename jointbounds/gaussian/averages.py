"""Weighted sums of normal probabilities, which is what mixtures and Student's t come to.

Student's t is a normal vector divided by s, where df·s² is chi-squared. In log s every probability
is smooth and dies away on both sides, so the trapezoid rule converges geometrically (Trefethen and
Weideman, 2014). The ends of the terms' intervals are added, which assumes nothing about how their
errors are related.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import gammaln

from jointbounds.bounds.events import Array
from jointbounds.gaussian.results import LOG_FLOOR, LogRange
from jointbounds.gaussian.sampling import Goal

# Shares of the tolerance: for every term alike, for small terms, for terms that are only bounded,
# and for the trapezoid rule.
_EVERY, _SMALL, _BOUNDED, _RULE = 0.7, 0.17, 0.1, 0.02
_LOOSEST = 0.3
_HALVINGS = 5
# Further out, a scale or its square overflows.
_LEAST_LOG_SCALE = -700.0


def log_scale_density(v: Array, df: float) -> Array:
    """The log density of v = log s."""
    a = df / 2
    if a > 100:
        # Stirling's series, since the terms below would cancel.
        constant = math.log(a / (2 * math.pi)) / 2 - (1 - 1 / (30 * a * a)) / (12 * a)
    else:
        constant = a * math.log(a) - a - float(gammaln(a))
    # Near 0, where a large df keeps v, the difference would cancel.
    series = 2 * v * v * (1 + 2 * v / 3 * (1 + v / 2 * (1 + 2 * v / 5)))
    excess = np.where(np.abs(v) < 1e-3, series, np.expm1(2 * v) - 2 * v)
    return math.log(2) + constant - a * excess


def scale_step(df: float, rows: int, error: float) -> float:
    """A step in log s at which the rule has at most this relative error in a risk.

    The more rows there are, the more suddenly the first of them fails as s falls.
    """
    digits = math.log(1 / min(error, 1e-2))
    return min(10 / digits, math.sqrt(12 / digits)) / math.sqrt(
        2 * df + 8 + 2.5 * math.log(2 * rows) ** 2
    )


def scale_nodes(df: float, step: float, log_floor: float) -> tuple[Array, Array]:
    """Rising values of s with their log weights. Each side leaves out at most exp(log_floor)."""
    depth = -log_floor / df
    first = max(-depth - math.sqrt(depth), _LEAST_LOG_SCALE)
    last = math.log1p(2 * depth + 2 * math.sqrt(depth)) / 2
    v = step * np.arange(math.floor(first / step), math.ceil(last / step) + 1)
    return np.exp(v), log_scale_density(v, df) + math.log(step)


def rule_error(goal: Goal) -> float:
    """The relative error that `weighted_sum` allows the weights to have."""
    return _RULE * goal.rtol


def weighted_sum(
    log_weights: Array,
    floors: Array,
    ceilings: Array,
    term: Callable[[int, Goal], LogRange],
    goal: Goal,
    error: float = 0.0,
) -> LogRange:
    """Sum probabilities with these proven log limits, and estimate only those that matter.

    `error` is the relative error of the weights.
    """
    lows, highs = log_weights + floors, log_weights + ceilings
    top = float(highs.max())
    if top < LOG_FLOOR:
        return LogRange.between(top, top)
    low, high = np.exp(lows - top), np.exp(highs - top)
    value, gaps = (low + high) / 2, (high - low) / 2
    order = np.argsort(gaps, kind="stable")
    allowed = _BOUNDED * goal.rtol * low.sum()
    wanted, samples = order[gaps[order].cumsum() > allowed][::-1], 0
    for k in wanted:
        rtol = goal.rtol * (_EVERY + _SMALL * low.sum() / (len(wanted) * high[k]))
        found = term(int(k), _part_of(goal, rtol, len(wanted)))
        value[k], low[k], high[k] = np.exp(np.array(found[:3]) + log_weights[k] - top)
        samples += found.samples
    return _total(top, value.sum(), low.sum(), high.sum(), error, samples)


def over_scales(
    df: float, start: float, probability: Callable[[float, Goal], LogRange], goal: Goal
) -> LogRange:
    """Average a probability over s, outwards from log s = `start`.

    It suits probabilities that no bound comes near. The step is halved until every other node
    alone gives the same sum.
    """
    step = scale_step(df, 1, rule_error(goal))
    terms: dict[float, LogRange] = {}

    def add(place: float, expected: float = math.inf) -> None:
        v = start + step * place
        total = np.logaddexp.reduce([term.value for term in terms.values()])
        smallness = math.exp(min(total - expected, 50.0)) if expected > -math.inf else math.inf
        rtol = goal.rtol * (_EVERY + _SMALL * smallness / (len(terms) + 20))
        found = probability(math.exp(v), _part_of(goal, rtol, 32))
        weight = float(log_scale_density(np.array(v), df))
        value, low, high = (log + weight for log in found[:3])
        terms[place] = LogRange(value, low, high, found.samples)

    add(0.0)
    if terms[0.0].high == -math.inf:
        # Scaling a region changes nothing about whether it is empty.
        return LogRange.between(-math.inf, -math.inf)
    if terms[0.0].value == -math.inf:
        # No point fell into the region, and hundreds of other scales would fare no better.
        return LogRange(-math.inf, -math.inf, 0.0, terms[0.0].samples)
    # Beyond a term this small, the rest falls at least as fast as the density of s does.
    negligible = math.log(rule_error(goal) * min(df * step, 1.0) / 4)
    for side in (-1.0, 1.0):
        place = 0.0
        while _LEAST_LOG_SCALE < start + step * place < 10:
            add(place + side, terms[place].value)
            place += side
            largest = max(term.value for term in terms.values())
            if terms[place].high < largest + negligible:
                break

    for halvings in range(_HALVINGS + 1):
        places = sorted(terms)
        logs = np.array([terms[place][:3] for place in places])
        top = float(logs.max())
        parts = np.exp(logs - top)
        value, low, high = parts.sum(axis=0)
        # The coarser rule errs by this share. Halving the step at least squares the error.
        coarse = abs(2 * parts[::2, 0].sum() - value) / max(value, 1e-300)
        doubt = (high - low) / max(value, 1e-300) / 2
        error = max(coarse - doubt, 0.0) ** 2
        if error <= rule_error(goal) / 4 or halvings == _HALVINGS:
            break
        for before, after in pairwise(places):
            add((before + after) / 2, max(terms[before].value, terms[after].value))
    error += rule_error(goal)
    top += math.log(step * (places[1] - places[0]))
    samples = sum(term.samples for term in terms.values())
    return _total(top, value, low, high, error, samples)


def _part_of(goal: Goal, rtol: float, parts: int) -> Goal:
    samples = goal.samples and max(goal.samples // parts, 1)
    return replace(goal, rtol=min(rtol, max(_LOOSEST, goal.rtol)), samples=samples)


def _total(
    log_unit: float, value: float, low: float, high: float, error: float, samples: int
) -> LogRange:
    low, high = low * (1 - error), high * (1 + error)
    with np.errstate(divide="ignore"):
        logs = np.minimum(np.log([value, max(low, 0.0) * (1 - 1e-12), high]) + log_unit, 0.0)
    value, low, high = map(float, logs)
    return LogRange(value, low, min(high + 1e-12, 0.0), samples, integrated=error > 0)
