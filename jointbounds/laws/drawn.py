"""Linear rows under any law, from draws. Row i fails when `loading[i] @ errors > limits[i]`."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np
from scipy.special import bdtr

from jointbounds.bounds.events import Array
from jointbounds.gaussian.results import Estimate
from jointbounds.gaussian.sampling import Goal
from jointbounds.gaussian.sobol import normal_points
from jointbounds.laws.law import Law

# How many numbers one look may draw and work out: about a second's worth.
_WORK, _AT_ONCE = 60_000_000, 1 << 18
# How many draws should lie beyond a quantile: for 1% of its risk, and for any use at all.
_PLENTY, _FEWEST = 100_000, 50
# The chance that any of a look's quantiles is too low.
_ERROR_RATE = 0.01
# The fixed draws' quantile is an average over the ranks within this share of its own.
_BAND = 0.3


def counted_risk(law: Law, loading: Array, limits: Array, goal: Goal) -> Estimate:
    """Count failures up to a number that is fixed beforehand, so that the interval is exact."""
    enough = ceil((2.6 / goal.rtol) ** 2)
    seen = used = 0
    for values in _values(law, loading, _most_draws(law, loading), np.random.default_rng(goal.rng)):
        failed = np.flatnonzero((values > limits[:, None]).any(axis=0))[: enough - seen]
        seen += len(failed)
        used += int(failed[-1]) + 1 if seen == enough else values.shape[1]
        if seen == enough:
            break
    found = Estimate.from_counts(seen, used, goal.confidence)
    return replace(found, converged=found.high - found.low <= 2 * goal.rtol * found.value)


def confirmed_limits(law: Law, loading: Array, risk: float, seed: int) -> Array:
    """Limits that leave every row at most this risk, with 99% confidence for all together.

    Each is an order statistic, so the confidence is binomial whatever the law.
    """
    draws = min(ceil(_PLENTY / risk), _most_draws(law, loading))
    if draws * risk < _FEWEST:
        raise ValueError(
            f"A row's quantile at a risk of {risk:.3g} has no formula, and is too far out for the "
            f"{draws:,} draws that can be afforded. Rows have one unless they add an entry of a "
            'Copula to other noise, or hold several StudentT. Use method "joint" or "moment", or '
            "a larger eps."
        )
    # The most draws that may lie beyond a limit.
    chances = bdtr(np.arange(int(draws * risk)), draws, risk)
    kept = max(int(chances.searchsorted(_ERROR_RATE / len(loading))), 1)
    highest: list[Array] = [np.zeros((len(loading), 0))]
    for values in _values(law, loading, draws, np.random.default_rng(seed)):
        highest.append(values)
        if sum(part.shape[1] for part in highest) > 3 * kept:
            highest = [np.partition(np.hstack(highest), -kept, axis=1)[:, -kept:]]
    return np.partition(np.hstack(highest), -kept, axis=1)[:, -kept]


class FixedDraws:
    """Sobol points on which a quantile is a smooth function of the row. They only steer."""

    def __init__(self, law: Law, risk: float, rng: np.random.Generator) -> None:
        wanted = min(4000 / risk, _WORK / 4 / (law.sources + len(law.factor)))
        self._errors = law.errors(normal_points(1 << int(np.log2(wanted)), law.sources, rng))
        rank = risk * len(self._errors)
        ranks = np.arange(min(ceil((1 + _BAND) * rank) + 1, len(self._errors)))
        weights = np.maximum(1 - ((ranks + 0.5 - rank) / (_BAND * rank + 1)) ** 2, 0.0)
        self._weights = weights / weights.sum()

    def errors_at_quantile(self, loading: Array) -> Array:
        """For each row, the mean of the errors that put it near its quantile."""
        count, means = len(self._weights), []
        for row in loading:
            values = -(self._errors @ row)
            highest = np.argpartition(values, count - 1)[:count]
            means.append(self._weights @ self._errors[highest[np.argsort(values[highest])]])
        return np.array(means)


def _most_draws(law: Law, loading: Array) -> int:
    return max(_WORK // (law.sources + sum(loading.shape)), 100_000)


def _values(law: Law, loading: Array, draws: int, rng: np.random.Generator) -> Iterator[Array]:
    """Batches of shape (rows, draws)."""
    size = max(_AT_ONCE // (law.sources + sum(loading.shape)), 1024)
    for first in range(0, draws, size):
        yield loading @ law.draw(min(size, draws - first), rng).T
