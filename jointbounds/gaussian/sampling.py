"""Average an integrand over randomised Sobol points until its interval is narrow enough."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import stdtrit

from jointbounds.bounds.events import Array, as_fraction, as_number
from jointbounds.gaussian.results import LogRange, binomial_interval, log_of
from jointbounds.gaussian.sobol import Points, Seed, ShiftedSobol

REPLICATES = 16
MAX_SAMPLES = 1 << 23
# No number of samples improves on this relative error.
FINER_THAN_SAMPLING = 1e-7
# Without a cap from the caller, points times rows stops here, after some seconds.
_MAX_WORK = 1 << 31
_CACHE_ENTRIES = 1 << 17
# From here on a look at the interval is cheap beside a round, so rounds are shorter.
_SPLIT_ENTRIES = 1 << 18
# Replicates are skewed, and stopping at the first narrow interval favours low spreads. Both cost
# coverage, and this factor restores it: see tests/benchmarks/coverage.py.
_CAUTION = 1.15
# A spread means little while a few points carry the whole sum.
_EFFECTIVE_POINTS = 100
_UNSEEN = 0.25


@dataclass(frozen=True)
class Goal:
    """When to stop sampling."""

    rtol: float
    confidence: float
    samples: int | None
    rng: Seed
    atol: float = 0.0

    @classmethod
    def checked(
        cls, rtol: float, confidence: float, samples: int | None, rng: Seed, atol: float = 0.0
    ) -> "Goal":
        """Validate a caller's options."""
        if samples is not None:
            count = as_number(samples, "samples")
            if not (count >= 1 and count.is_integer()):
                raise ValueError(f"samples must be a whole number of at least 1, not {samples}.")
            samples = int(count)
        atol = as_number(atol, "atol")
        if not 0 <= atol < 1:
            raise ValueError(f"atol must be at least 0 and below 1, but is {atol}.")
        if not ((isinstance(rng, int) and rng >= 0) or isinstance(rng, np.random.SeedSequence)):
            try:
                rng = np.random.default_rng(rng)
            except (TypeError, ValueError):
                raise ValueError(
                    f"rng must be a non-negative integer, a SeedSequence or a Generator: {rng!r}"
                ) from None
        rtol, confidence = as_fraction(rtol, "rtol"), as_fraction(confidence, "confidence")
        return cls(rtol, confidence, samples, rng, atol)

    def is_met(self, found: LogRange) -> bool:
        """Tell whether half the interval's width is within either tolerance."""
        if found.relative_error() <= self.rtol * (1 - 1e-9):
            return True
        return self.atol > 0 and math.exp(found.high) - math.exp(found.low) <= 2 * self.atol

    def cap(self, cost: int) -> int:
        """Return the most points to spend when each takes `cost` numbers."""
        return self.samples or min(MAX_SAMPLES, max(1 << 14, _MAX_WORK // cost))

    def spread_factor(self) -> float:
        """Return what turns the replicates' standard deviation into half an interval."""
        student = -float(stdtrit(REPLICATES - 1, (1 - self.confidence) / 2))
        return _CAUTION * student / math.sqrt(REPLICATES)


class Integrand(Protocol):
    """A function on the unit cube whose mean, times exp(log_scale), is a probability."""

    dim: int
    width: int
    """How many numbers one point takes at a time."""
    cost: int
    """How many it takes in all."""
    log_scale: float
    ceiling: float
    """No value is larger."""
    bias: float
    """A limit on the relative error of the arithmetic."""
    control_means: Array
    """The true mean of each control, known after the first call."""

    def __call__(self, points: Points) -> Array:
        """Return a row of values, then a row for each control."""


def rounds(dim: int, width: int, first: int, cap: int, rng: Seed) -> Iterator[Iterator[Points]]:
    """Yield rounds of blocks of points. The total doubles in one round or two, to the cap."""
    sobol = ShiftedSobol(dim, REPLICATES, np.random.default_rng(rng))
    most = cap // REPLICATES
    block = max(_power_of_two(_CACHE_ENTRIES // (REPLICATES * width)), 4 if width < 1e5 else 1)
    done, count = 0, min(first // REPLICATES, _power_of_two(most))
    while done + count <= most:
        size = min(block, count)
        yield (sobol.block(start, size) for start in range(done, done + count, size))
        done += count
        halved = done * REPLICATES * width >= _SPLIT_ENTRIES
        count = _power_of_two(min(done // 2 if halved else done, most - done))
        if count < done // 8:
            return


def _power_of_two(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)


def refinements(integrand: Integrand, goal: Goal, first: int = 1024) -> Iterator[LogRange]:
    """Yield ever better estimates of the integrand's mean, until the cap on samples."""
    sums = products = np.zeros(1)
    earlier_spread = 0.0
    count = 0
    factor = goal.spread_factor()
    for blocks in rounds(integrand.dim, integrand.width, first, goal.cap(integrand.cost), goal.rng):
        for points in blocks:
            values = integrand(points)
            sums = sums + values.reshape(len(values), REPLICATES, -1).sum(axis=2)
            products = products + values @ values.T
            count += points.count
        total, squares = float(sums[0].sum()), float(products[0, 0])
        if squares and total * total >= _EFFECTIVE_POINTS * squares:
            replicates = _controlled(sums * (REPLICATES / count), products, integrand, count)
            mean = float(replicates.sum()) / REPLICATES
            deviations = replicates - mean
            spread = math.sqrt(deviations @ deviations / (REPLICATES - 1))
            # A spread that falls faster than 1/count is luck.
            half = factor * max(spread, earlier_spread / count)
            earlier_spread = spread * count
            # No spread shows a region that every point has missed so far.
            unseen = -math.log(1 - goal.confidence) * _UNSEEN * squares / total / count
            half = math.hypot(half, unseen) + integrand.bias * mean
            low, high = mean - half, mean + half
        else:
            mean = total / count
            low, high = binomial_interval(total / integrand.ceiling, count, goal.confidence)
            low, high = low * integrand.ceiling, high * integrand.ceiling
        scale = integrand.log_scale
        yield LogRange(log_of(mean) + scale, log_of(low) + scale, log_of(high) + scale, count)


def _controlled(means: Array, products: Array, integrand: Integrand, count: int) -> Array:
    """Return each replicate's mean, less the error that regression on the controls explains.

    The regression has no intercept, so it expects nothing where the controls are small.
    """
    if len(means) == 1:
        return means[0]
    # A ridge of one typical point mutes any control that has varied in only a few.
    ridge = products[0, 0] / count * np.eye(len(means) - 1)
    slopes = np.linalg.solve(products[1:, 1:] + ridge, products[0, 1:])
    return means[0] - slopes @ (means[1:] - integrand.control_means[:, None])


def refine(
    estimates: Iterator[LogRange], proven: LogRange, is_met: Callable[[LogRange], bool]
) -> LogRange:
    """Return the first estimate that is good enough, or else the last, within proven limits."""
    found = proven
    for estimate in estimates:
        found = estimate.within(proven)
        if is_met(found):
            break
    return found
