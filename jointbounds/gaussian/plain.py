"""Plain Monte Carlo, as in Baker and Toomey (2017): draw, and count."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jointbounds.bounds.events import Array
from jointbounds.gaussian.results import LogRange, binomial_interval, log_of
from jointbounds.gaussian.sampling import Goal
from jointbounds.gaussian.slabs import Slabs

DEFAULT_DRAWS = 100_000
_BLOCK_ENTRIES = 1 << 19

Flags = NDArray[np.bool_]
Draw = Callable[[int, int, np.random.Generator], Array]


def normal_draws(count: int, dim: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((count, dim))


def some_fail(fails: Flags) -> Flags:
    return np.logical_or.reduce(fails, axis=1)


def none_fail(fails: Flags) -> Flags:
    return ~some_fail(fails)


def all_fail(fails: Flags) -> Flags:
    return np.logical_and.reduce(fails, axis=1)


def count_draws(
    slabs: Slabs, is_hit: Callable[[Flags], Flags], goal: Goal, draw: Draw = normal_draws
) -> LogRange:
    """Estimate the share of draws that are hits, given which rows fail (draws by rows)."""
    rng = np.random.default_rng(goal.rng)
    draws = goal.samples or DEFAULT_DRAWS
    block = max(8, _BLOCK_ENTRIES // max(*slabs.normals.shape, 1))
    hits = 0
    for start in range(0, draws, block):
        z = draw(min(block, draws - start), slabs.normals.shape[1], rng)
        values = z @ slabs.normals.T
        hits += int(is_hit((values < slabs.lower) | (values > slabs.upper)).sum())
    low, high = binomial_interval(hits, draws, goal.confidence)
    return LogRange(log_of(hits / draws), log_of(low), log_of(high), draws)
