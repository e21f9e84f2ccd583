"""Proven bounds on the risk of a Gaussian system."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from jointbounds.bounds.events import Array, Indices
from jointbounds.bounds.pairs import quadrants
from jointbounds.bounds.second_order import Overlaps
from jointbounds.gaussian.slabs import Slabs

_PAIR_ROWS = 300
# Rows with less than this fraction of the largest risk are not worth pairing.
_UNPAIRED = 1e-9
# This fraction of a risk is lost in every allowance for rounding.
_NOTHING = 1e-14
# Below this risk, pair probabilities that matter lose digits to underflow.
_SMALLEST_FOR_PAIRS = 1e-290
_CORRELATION_ERROR = 2e-15


@dataclass(frozen=True)
class Bounds:
    """Proven limits on a system's risk. It prints as a table.

    Attributes:
        lower: Each lower bound that applies, by name.
        upper: Each upper bound that applies, by name.
        pair_rows: How many rows entered the bounds that use pairs. Each of the others adds to
            each upper bound its chance to fail while the riskiest row holds.

    >>> import jointbounds as jb
    >>> cov = [[1, 0.5, 0.5], [0.5, 1, 0.5], [0.5, 0.5, 1]]
    >>> system = jb.GaussianSystem([[1, 0, 0], [0, 1, 0], [0, 0, 1]], upper=0, cov=cov)
    >>> bounds = system.bounds()  # The risk is 3/4.
    >>> round(bounds.low, 3), round(bounds.high, 3), bounds.upper["boole"]
    (0.667, 0.833, 1.0)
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
        lines = [f"{'bound':<16}{'lower':<15}upper"]
        for name in {**self.upper, **self.lower}:
            low = _cell(self.lower, name, self.best_lower)
            high = _cell(self.upper, name, self.best_upper)
            lines.append(f"{name:<16}{low:<15}{high}".rstrip())
        return "\n".join([*lines, "* best on its side"])


def _cell(side: Mapping[str, float], name: str, best: str) -> str:
    if name not in side:
        return ""
    return f"{side[name]:.4e} *" if name == best else f"{side[name]:.4e}"


def all_bounds(slabs: Slabs) -> Bounds:
    """Compute every bound that applies."""
    log_largest = float(slabs.log_risks.max(initial=-np.inf))
    largest = total = math.exp(log_largest)
    if log_largest > -math.inf:
        total = math.exp(log_largest + math.log(np.exp(slabs.log_risks - log_largest).sum()))
    rounding = 1e-13 * (1 - log_largest) if 0 < largest < 1 else 0.0
    lower = {"frechet": largest * (1 - rounding)}
    upper = {"boole": min(1.0, total * (1 + rounding))}
    if not _SMALLEST_FOR_PAIRS < largest < 1:
        return Bounds(lower, upper, 0)
    distinct = slabs.distinct
    order = np.argsort(-distinct.log_risks, kind="stable")
    risks = np.exp(distinct.log_risks[order])
    count = min(_PAIR_ROWS, np.count_nonzero(risks > _UNPAIRED * largest))
    paired = _pair_bounds(distinct.take(order[:count]))
    rest = float(risks[count:].sum()) * (1 + rounding)
    if rest > _UNPAIRED * len(order) * largest:
        rest = min(rest, _added_to(distinct, order[0], order[count:]))
    lower.update(paired.lower)
    upper.update({name: min(1.0, bound + rest) for name, bound in paired.upper.items()})
    return Bounds(lower, upper, paired.pair_rows)


def one_row_decides(slabs: Slabs) -> bool:
    """Tell cheaply whether the other rows, all with upper limits, add nothing to the riskiest."""
    if slabs.lower.max() > -np.inf:
        return False
    top = slabs.upper.argmin()
    rho = np.maximum(slabs.normals @ slabs.normals[top], 0)
    # Where a row fails, the riskiest is likeliest to hold right at that row's limit.
    spread = np.sqrt(np.maximum(1 - rho * rho, 0) + 2 * _CORRELATION_ERROR)
    holds = ndtr((slabs.upper[top] - rho * np.minimum(slabs.upper, 1e100)) / spread)
    holds[rho == 0] = 1
    holds[top] = 0
    return bool(np.exp(slabs.log_risks - slabs.log_risks[top]) @ holds < _NOTHING)


def pair_risks(slabs: Slabs) -> tuple[Array, Array]:
    """Return the matrix of the chances that two rows both fail, and the pairs' correlations."""
    n = len(slabs)
    i, j = _pair_indices(n)
    rho = (slabs.normals @ slabs.normals.T)[i, j]
    pairs = np.zeros((n, n))
    pairs[i, j] = pairs[j, i] = _both_fail(slabs, i, j, rho)
    return pairs, rho


def from_pairs(p: Array, pairs: Array) -> tuple[dict[str, float], dict[str, float]]:
    """Return the lower and the upper bounds that hold for any events with these overlaps."""
    overlaps = Overlaps(p, pairs)
    lower, upper = {}, {"hunter_worsley": overlaps.hunter_worsley()}
    lower["ditlevsen"], upper["ditlevsen"] = overlaps.ditlevsen()
    lower["kounias"], upper["kounias"] = overlaps.kounias()
    lower["bonferroni"], upper["bonferroni"] = overlaps.bonferroni()
    lower["dawson_sankoff"] = overlaps.dawson_sankoff()
    lower["de_caen"] = overlaps.de_caen()
    return lower, upper


def _pair_bounds(slabs: Slabs) -> Bounds:
    """Compute the bounds that look at every pair of rows, which come by falling risk."""
    n = len(slabs)
    p = np.exp(slabs.log_risks)
    i, j = _pair_indices(n)
    pairs, rho = pair_risks(slabs)
    lower, upper = from_pairs(p, pairs)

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

    slack = rounding_slack(slabs, rho)
    return Bounds(
        {name: bound * (1 - slack) for name, bound in lower.items()},
        {name: min(1.0, bound * (1 + slack)) for name, bound in upper.items()},
        n,
    )


def _added_to(slabs: Slabs, row: int, others: Indices) -> float:
    """Bound from above the chance that `row` holds and one of the others fails."""
    p = np.exp(slabs.log_risks[others])
    rho = (slabs.normals @ slabs.normals[row])[others]
    added = np.maximum(p - _both_fail(slabs, np.full_like(others, row), others, rho), 0)
    return float(added.sum() + p.mean() * rounding_slack(slabs, rho))


def _both_fail(slabs: Slabs, i: Indices, j: Indices, rho: Array) -> Array:
    """Return the chance that rows i and j both fail, summed over their sides."""
    if slabs.lower.max() == -np.inf:
        return quadrants(slabs.upper.take([i, j]), rho)
    sides = (1, slabs.upper), (-1, -slabs.lower)
    both = np.zeros(rho.size)
    for sign, t in sides:
        for other_sign, other_t in sides:
            corners = np.array([t[i], other_t[j]])
            finite = corners.max(axis=0) < np.inf
            both[finite] += quadrants(corners[:, finite], sign * other_sign * rho[finite])
    if slabs.log_risks.max() == 0:
        # Limits that cross would count the outcomes between them twice.
        both = np.minimum(both, np.exp(np.minimum(slabs.log_risks[i], slabs.log_risks[j])))
    return both


def rounding_slack(slabs: Slabs, rho: Array) -> float:
    """Return the relative error that rounding can cause, which is largest next to ρ = ±1."""
    gap = max(1 - float(np.abs(rho).max(initial=0)), _CORRELATION_ERROR)
    deviations = 1 + math.sqrt(-2 * slabs.log_risks.max())
    return len(slabs) * (1e-11 + deviations * _CORRELATION_ERROR / math.sqrt(gap))


@lru_cache(maxsize=32)
def _pair_indices(n: int) -> tuple[Indices, ...]:
    return np.triu_indices(n, 1)
