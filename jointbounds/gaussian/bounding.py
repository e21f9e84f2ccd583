"""Proven bounds on the risk of a Gaussian system."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jointbounds.bounds.events import Array, Indices, Interval
from jointbounds.bounds.pairs import quadrants
from jointbounds.bounds.second_order import Overlaps
from jointbounds.gaussian.slabs import Slabs

PAIR_ROWS = 300
# Below this risk, pair probabilities that matter lose digits to underflow.
SMALLEST_FOR_PAIRS = 1e-290
_CORRELATION_ERROR = 2e-15


@dataclass(frozen=True)
class Bounds:
    """Proven limits on a system's risk. It prints as a table.

    Attributes:
        lower: Each lower bound that applies, by name.
        upper: Each upper bound that applies, by name.
        pair_rows: How many rows entered the bounds that use pairs. The others add their own
            risks to each upper bound.
    """

    lower: Mapping[str, float]
    upper: Mapping[str, float]
    pair_rows: int

    @property
    def low(self) -> float:
        """The best lower bound."""
        return self.lower[self.best_lower]

    @property
    def high(self) -> float:
        """The best upper bound."""
        return self.upper[self.best_upper]

    @property
    def best_lower(self) -> str:
        """The name of the best lower bound."""
        return max(self.lower, key=self.lower.__getitem__)

    @property
    def best_upper(self) -> str:
        """The name of the best upper bound."""
        return min(self.upper, key=self.upper.__getitem__)

    def __str__(self) -> str:
        def cell(side: Mapping[str, float], name: str, best: str) -> str:
            return f"{side[name]:.4e}{' *' if name == best else ''}" if name in side else ""

        lines = [f"{'bound':<16}{'lower':<15}upper"]
        for name in {**self.upper, **self.lower}:
            low = cell(self.lower, name, self.best_lower)
            lines.append(f"{name:<16}{low:<15}{cell(self.upper, name, self.best_upper)}".rstrip())
        return "\n".join([*lines, "* best on its side"])


def all_bounds(slabs: Slabs) -> Bounds:
    """Compute every bound that applies."""
    p = np.exp(slabs.log_risks)
    largest, total = float(p.max(initial=0)), min(1.0, float(p.sum()))
    rounding = 1e-13 * (1 - math.log(largest)) if 0 < largest < 1 else 0.0
    lower = {"frechet": largest * (1 - rounding)}
    upper = {"boole": min(1.0, total * (1 + rounding))}
    if not SMALLEST_FOR_PAIRS < largest < 1:
        return Bounds(lower, upper, 0)
    distinct = slabs.limited().merged()
    order = np.argsort(-distinct.log_risks, kind="stable")
    rest = float(np.exp(distinct.log_risks[order[PAIR_ROWS:]]).sum())
    paired = pair_bounds(distinct.take(order[:PAIR_ROWS]))
    lower.update(paired.lower)
    upper.update({name: min(1.0, bound + rest) for name, bound in paired.upper.items()})
    return Bounds(lower, upper, paired.pair_rows)


def pair_bounds(slabs: Slabs) -> Bounds:
    """Compute the bounds that look at every pair of rows."""
    n = len(slabs)
    p = np.exp(slabs.log_risks)
    i, j = _pair_indices(n)
    rho = (slabs.normals @ slabs.normals.T)[i, j]
    pairs = np.zeros((n, n))
    pairs[i, j] = pairs[j, i] = _both_fail(slabs, i, j, rho)
    overlaps = Overlaps(p, pairs)
    lower, upper = {}, {"hunter_worsley": overlaps.hunter_worsley()}
    lower["ditlevsen"], upper["ditlevsen"] = overlaps.ditlevsen()
    lower["kounias"], upper["kounias"] = overlaps.kounias()
    lower["bonferroni"], upper["bonferroni"] = overlaps.bonferroni()
    lower["dawson_sankoff"] = overlaps.dawson_sankoff()
    lower["de_caen"] = overlaps.de_caen()

    independent = -math.expm1(np.log1p(-p).sum()) if p.max() < 1 else 1.0
    has_upper = slabs.upper < np.inf
    if (has_upper != (slabs.lower > -np.inf)).all():
        facing = np.where(has_upper[i] == has_upper[j], rho, -rho)
        if facing.min(initial=0) >= -_CORRELATION_ERROR:
            upper["slepian"] = independent
        if facing.max(initial=0) <= _CORRELATION_ERROR:
            lower["slepian"] = independent
    elif (np.abs(slabs.lower + slabs.upper) <= 1e-13).all():
        upper["sidak"] = independent

    slack = _slack(slabs, rho)
    return Bounds(
        {name: bound * (1 - slack) for name, bound in lower.items()},
        {name: min(1.0, bound * (1 + slack)) for name, bound in upper.items()},
        n,
    )


def star_bounds(slabs: Slabs) -> Interval:
    """Bracket the risk by what each row adds to the riskiest, in time linear in the rows."""
    p = np.exp(slabs.log_risks)
    rows = np.argsort(-p, kind="stable")
    top, others = rows[0], rows[1:]
    rho = (slabs.normals @ slabs.normals[top])[others]
    added = np.maximum(p[others] - _both_fail(slabs, np.full_like(others, top), others, rho), 0)
    slack = _slack(slabs, rho)
    low, high = p[top] + added.max(initial=0), p[top] + added.sum()
    return Interval(float(low) * (1 - slack), min(1.0, float(high) * (1 + slack)))


def _both_fail(slabs: Slabs, i: Indices, j: Indices, rho: Array) -> Array:
    """Return the chance that rows i and j both fail, summed over their sides."""
    sides = [
        (sign, limits)
        for sign, limits in ((1, slabs.upper), (-1, -slabs.lower))
        if limits.min() < np.inf
    ]
    both = np.zeros(rho.size)
    for sign, limits in sides:
        for other_sign, other_limits in sides:
            corners = np.array([limits[i], other_limits[j]])
            if len(sides) == 1:
                return quadrants(corners, rho)
            finite = corners.max(axis=0) < np.inf
            both[finite] += quadrants(corners[:, finite], sign * other_sign * rho[finite])
    if slabs.log_risks.max() == 0:
        # Limits that cross would count the outcomes between them twice.
        both = np.minimum(both, np.exp(np.minimum(slabs.log_risks[i], slabs.log_risks[j])))
    return both


def _slack(slabs: Slabs, rho: Array) -> float:
    """Return the relative error that rounding can cause, which is largest next to ρ = ±1."""
    gap = max(1 - float(np.abs(rho).max(initial=0)), _CORRELATION_ERROR)
    deviations = 1 + math.sqrt(-2 * slabs.log_risks.max())
    return len(slabs) * (1e-11 + deviations * _CORRELATION_ERROR / math.sqrt(gap))


@lru_cache(maxsize=32)
def _pair_indices(n: int) -> tuple[Indices, ...]:
    return np.triu_indices(n, 1)
