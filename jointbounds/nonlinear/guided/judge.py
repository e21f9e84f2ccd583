"""The risk of a guided black box, by importance sampling on fresh draws.

The surrogate settles the draws that are far from a limit. The function itself is called for the
others: those within a few times the largest error that the surrogate was seen to make.
"""

import numpy as np
from scipy.special import ndtri

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.results import log_of
from jointbounds.nonlinear.guided.guide import Guide

ASSUMPTION = (
    "This assumes that the black box fails only near where its surrogate does, as it did in the "
    "draws at which both were tried."
)

_Z = float(ndtri(0.995))
_FIRST_DRAWS, _MOST_DRAWS, _MOST_NUMBERS = 1024, 1 << 17, 40_000_000
_PROBES, _CAUTION = 16, 2.5
# Draws this many deviations clear of every limit at the bold decision hold at the safe one too.
_CLEAR = 0.5
_NEAR = 1.5


class Judge:
    """Fresh draws, as many as the risk at a first decision calls for."""

    def __init__(
        self, guide: Guide, x: Array, rng: np.random.Generator, eps: float, width: float
    ) -> None:
        self._guide, self._rng, self._eps = guide, rng, eps
        self._width = width
        self._errors, self._ratios = np.zeros((0, guide.box.factor.shape[0])), np.zeros(0)
        self._first, self._values = x, np.zeros((0, len(guide.rows)))
        self._most = max(min(_MOST_DRAWS, _MOST_NUMBERS // self._errors.shape[1]), _FIRST_DRAWS)
        wanted = _FIRST_DRAWS
        while wanted > len(self._ratios):
            self._add(wanted - len(self._ratios))
            wanted = self._wanted(self._estimate(self._values.max(axis=1)))

    def boldest(self, safe: Array, target: float) -> Array:
        """The last decision from `safe` to the first one whose interval ends within the target.

        The way is fixed before the draws are seen, so this is a confidence limit for a quantile.
        """
        near = np.flatnonzero(self._values.max(axis=1) > -_CLEAR)
        at_bold, at_safe = self._values[near], self._guide.values(safe, self._errors[near])
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.where(at_bold > 0, at_safe / (at_safe - at_bold), np.inf)
        shares = np.where(at_safe > 0, 0.0, shares).min(axis=1, initial=np.inf)
        order = np.argsort(shares)[: np.count_nonzero(shares < np.inf)]
        ratios = self._ratios[near[order]]
        _, highs = _interval(np.cumsum(ratios), np.cumsum(ratios**2), len(self._ratios))
        beyond = np.flatnonzero(highs > target)
        if not len(beyond):
            return self._first
        return np.asarray(safe + max(shares[order[beyond[0]]] - 1e-6, 0.0) * (self._first - safe))

    def risks(self, x: Array) -> tuple[Estimate, Estimate]:
        """The risk that counts, and the surrogate's own."""
        guide = self._guide
        same = x is self._first and self._values.shape[1] == len(guide.rows)
        values = self._values if same else guide.values(x, self._errors)
        worst = values.max(axis=1)
        own = self._estimate(worst)
        if not guide.exact:
            return own, own
        tried, doubt = np.zeros(len(worst), dtype=bool), np.zeros((2, len(guide.rows)))
        holding = np.flatnonzero(worst <= 0)
        draws = np.unique([*np.arange(_PROBES), *holding[np.argsort(-worst[holding])[:4]]])
        # The ends of the draws show whether the function fails where nobody looked.
        ways = np.vstack([guide.box.suspects, guide.shifts.centres[1:5]]) @ guide.box.factor.T
        along = self._errors @ ways.T
        draws = np.union1d(draws, np.append(along.argmin(axis=0), along.argmax(axis=0)))
        for column in values.T[np.argsort(-(values > -_CLEAR).sum(axis=0))[:_PROBES]]:
            nearest = np.argpartition(np.abs(column) + np.maximum(worst - column, 0), _PROBES)
            draws = np.union1d(draws, nearest[: max(_PROBES // len(guide.rows), 4)])
        while len(draws):
            for part in np.array_split(draws, 1 + len(draws) // guide.box.batch):
                truth = guide.box.values(x, self._errors[part]) / guide.units
                own_rows, highest = truth[:, guide.rows], truth.max(axis=1)
                missed = (highest > 1e-3) & (own_rows.max(axis=1) <= -1e-3)
                if missed.any():
                    guide.require(np.unique(truth[missed].argmax(axis=1)))
                    return self.risks(x)
                if (np.isnan(highest) & (worst[part] <= 0)).any():
                    doubt[:] = np.inf
                for side, sign in enumerate((1, -1)):
                    # An error counts fully if it takes a row half of the way to its limit.
                    gaps, away = sign * (own_rows - values[part]), np.abs(values[part])
                    weights = np.where(gaps > away / 2, _CAUTION, 1.0 * (away < _NEAR))
                    doubt[side] = np.maximum(doubt[side], np.nan_to_num(weights * gaps).max(axis=0))
                worst[part], tried[part] = np.nan_to_num(highest, nan=1.0), True
            settled = (values > doubt[1]).any(axis=1) | (values <= -doubt[0]).all(axis=1)
            draws = np.flatnonzero(~(settled | tried))
        return self._estimate(worst, ASSUMPTION), own

    def _add(self, count: int) -> None:
        guide = self._guide
        standard = self._rng.standard_normal((count, guide.box.factor.shape[1]))
        z, ratios = guide.shifts.applied(standard, self._rng.random())
        errors = z @ guide.box.factor.T
        self._errors, self._ratios = (
            np.vstack([self._errors, errors]),
            np.append(self._ratios, ratios),
        )
        self._values = np.asfortranarray(
            np.vstack([self._values, guide.values(self._first, errors)])
        )

    def _wanted(self, risk: Estimate) -> int:
        """The draws for a narrow interval, or for one that plainly lies within eps."""
        count, eps = len(self._ratios), self._eps
        if risk.high <= eps / 20 or (risk.high <= 0.8 * eps and count >= 8 * _FIRST_DRAWS):
            return count
        if not risk.value:
            return min(int(count * np.clip(2 * risk.high / eps, 1, 16)), self._most)
        needed = count * ((risk.high - risk.value) / (self._width * risk.value)) ** 2
        if risk.value < 0.7 * eps:
            needed = min(needed, 4 * count)
        return (
            min(int(min(1.03 * needed, 16 * count)), self._most) if needed > 1.1 * count else count
        )

    def _estimate(self, worst: Array, assumes: str = "") -> Estimate:
        count, failing = len(worst), self._ratios[worst > 0]
        total, squares = failing.sum(), failing @ failing
        low, high = _interval(total, squares, count)
        if len(failing) < _PROBES:
            # Failures that were not met would weigh as much as the draws that came nearest.
            nearest = self._ratios[np.argpartition(-worst, _PROBES)[:_PROBES]]
            high = high + _Z**2 * (nearest @ nearest / nearest.sum()) / count
        value = min(float(total / count), 1.0)
        if len(failing) == count:
            value, low = 1.0, 1 - _Z**2 * self._ratios.max() / count
        converged = bool(high - value <= 2 * self._width * value)
        ends = float(np.clip(low, 0, value)), float(np.clip(high, value, 1))
        return Estimate(value, *ends, log_of(value), count, converged, assumes)


def _interval(total: Array, squares: Array, count: int) -> tuple[Array, Array]:
    """At 99%, from the sums of the failing draws' ratios and their squares, as in Wilson (1927)."""
    mean, typical = total / count, squares / np.maximum(total, 1e-300)
    lift = _Z**2 * typical / (2 * count)
    spread = np.sqrt(_Z**2 * np.maximum(squares / count - mean**2, 0) / count + lift**2)
    return mean + lift - spread, mean + lift + spread
