"""Linear rows under a mixture of normals: row i fails when `loading[i] @ errors > limits[i]`.

A row that holds one bent entry is a limit on that entry's normal score. With those rows
*straightened*, every regime and every value of Student's scale leaves a normal system.
"""

from dataclasses import dataclass
from math import inf, log

import numpy as np
from scipy.special import log_ndtr, softmax

from jointbounds.bounds.events import Array, Indices
from jointbounds.gaussian import averages
from jointbounds.gaussian.results import LogRange
from jointbounds.gaussian.sampling import Goal
from jointbounds.gaussian.slabs import Slabs
from jointbounds.gaussian.student import log_tail
from jointbounds.gaussian.union import estimate_risk, first_order
from jointbounds.laws.law import Normals

# The relative error of a row's own risk, and a logarithm below which every chance underflows.
_ERROR, _UNDERFLOW = 1e-9, -750.0
# A limit is sought within sinh(this) times the row's spread, to about 13 digits.
_WIDEST, _BISECTIONS = 120.0, 52
# In normal scores: the step of a bend's differences, and how far out they are taken.
_STEP, _FARTHEST = 0.02, 7.0


@dataclass(frozen=True)
class Systems:
    """The normal systems that matter, each with its regime, scale, weight and rows' distances."""

    regimes: Indices
    scales: Array
    log_weights: Array
    t: Array

    def frechet(self) -> Array:
        """The logarithms of a lower and an upper limit on each one's risk."""
        return np.array([first_order(logs)[1:3] for logs in log_ndtr(-self.t)]).T


class Projection:
    """Rows that `normals.covers`."""

    def __init__(self, normals: Normals, loading: Array) -> None:
        self._normals, self._loading = normals, loading
        # For each bent entry, the rows on it with their coefficients.
        self._bent = [
            (bend, rows, loading[rows, entry])
            for entry, bend in normals.bends.items()
            if len(rows := np.flatnonzero(loading[:, entry]))
        ]
        straight, bent = loading.copy(), list(normals.bends)
        straight[:, bent] = np.sign(loading[:, bent])
        self._noise = straight @ normals.root
        self._shifts = normals.shifts @ straight.T
        squares = self._noise**2
        self._light = np.sqrt((normals.active & ~normals.heavy) @ squares.T)
        self._heavy = np.sqrt(squares @ normals.heavy)
        self._log_weights = np.log(normals.weights)

    def log_risks(self, limits: Array) -> Array:
        """The logarithm of each row's own risk."""
        return self._straight_log_risks(self._straight(limits))

    def limits(self, log_risks: Array) -> Array:
        """The least limits with at most these own risks."""
        spread = (np.abs(self._shifts) + self._light).max(axis=0) + self._heavy
        low, high = np.full(len(spread), -_WIDEST), np.full(len(spread), _WIDEST)
        floor = float(log_risks.min(initial=0.0))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            risky = self._straight_log_risks(spread * np.sinh(middle), floor) > log_risks
            low, high = np.where(risky, middle, low), np.where(risky, high, middle)
        limits = spread * np.sinh(high)
        for bend, rows, sizes in self._bent:
            limits[rows] = sizes * bend.errors(np.sign(sizes) * limits[rows])
        return limits

    def errors_at(self, limits: Array) -> Array:
        """For each row, the mean errors among the draws that put it exactly at its limit.

        They are the derivatives of that row's quantile in its coefficients.
        """
        normals, room = self._normals, self._straight(limits) - self._shifts
        floor = float(self._straight_log_risks(self._straight(limits)).min(initial=0.0))
        scales, log_weights = self._nodes(1, 1e-6, floor)
        # A regime without noise in a row gets a trace, so that it has a density.
        std = self._std(scales) + 1e-9 * np.abs(room).max(axis=0) + 1e-150
        with np.errstate(over="ignore"):
            logs = log_weights[:, :, None] - np.log(std) - (room[:, None] / std) ** 2 / 2
            chances = softmax(np.maximum(logs, -1e300), axis=(0, 1))
        pulls = chances * room[:, None] / std / std
        weights = pulls.sum(axis=1).T @ (normals.active & ~normals.heavy)
        weights += np.outer((pulls / scales[:, None] / scales[:, None]).sum((0, 1)), normals.heavy)
        errors = chances.sum(axis=1).T @ normals.shifts + (weights * self._noise) @ normals.root.T
        for _, rows, sizes in self._bent:
            errors[rows] = (self._loading[rows] != 0) * (limits[rows] / sizes)[:, None]
        return errors

    def risk(self, limits: Array, goal: Goal) -> LogRange:
        """The chance that some row fails."""
        own = self.log_risks(limits)
        proven = first_order(own)
        if own.max() in (0, -inf):
            return proven
        proven = LogRange.between(proven.low - _ERROR, proven.high + _ERROR)
        proven = proven._replace(integrated=bool((self._light * self._heavy).any()))
        if goal.is_met(proven):
            return proven
        error = averages.rule_error(goal) if self._heavy.any() else 0.0
        systems = self.systems(limits, averages.rule_error(goal))

        def term(k: int, part: Goal) -> LogRange:
            noise = self.noise(systems.regimes[k], systems.scales[k])
            lengths = np.linalg.norm(noise, axis=1, keepdims=True)
            normals = noise / np.where(lengths > 0, lengths, 1.0)
            return estimate_risk(Slabs(normals, np.full(len(own), -inf), systems.t[k]), part)

        if len(systems.t) == 1 and not error:
            return term(0, goal).within(proven)
        floors, ceilings = systems.frechet()
        found = averages.weighted_sum(systems.log_weights, floors, ceilings, term, goal, error)
        return found.within(proven)

    def systems(self, limits: Array, error: float) -> Systems:
        """Normal systems whose weighted risks add up to the rows', to this relative error."""
        limits = self._straight(limits)
        floor = float(self._straight_log_risks(limits).max())
        scales, log_weights = self._nodes(len(limits), error / 2, floor)
        t = _distances((limits - self._shifts)[:, None], self._std(scales))
        regimes, places = np.divmod(np.arange(log_weights.size), len(scales))
        return Systems(regimes, scales[places], log_weights.ravel(), t.reshape(-1, len(limits)))

    def noise(self, regime: int, scale: float) -> Array:
        """The straightened rows' coefficients on a standard normal vector, in one system."""
        normals = self._normals
        noise = (self._noise / np.where(normals.heavy, scale, 1.0))[:, normals.active[regime]]
        return noise if noise.size else np.zeros((len(noise), 1))

    def bending(self, limits: Array) -> tuple[Array, Array]:
        """How fast each limit moves with its straightened one, and that rate's relative rise."""
        scores = np.clip(self._straight(limits), -_FARTHEST, _FARTHEST)
        rates, rises = np.ones(len(limits)), np.zeros(len(limits))
        for bend, rows, sizes in self._bent:
            around = scores[rows] + _STEP * np.array([[-1.0], [0.0], [1.0]])
            below, above = np.diff(sizes * bend.errors(np.sign(sizes) * around), axis=0) / _STEP
            # At the end of a bounded marginal, rounding leaves no slope.
            known = np.isfinite(below + above) & (np.minimum(below, above) > 0)
            rates[rows] = np.where(known, (below + above) / 2, np.abs(limits[rows]) + 1e-150)
            rises[rows] = np.where(known, (above - below) / _STEP, 0.0) / rates[rows]
        return rates, rises

    def _straight(self, limits: Array) -> Array:
        straight = limits.copy()
        for bend, rows, sizes in self._bent:
            straight[rows] = np.sign(sizes) * bend.scores(limits[rows] / sizes)
        return straight

    def _nodes(self, rows: int, error: float, log_risk: float) -> tuple[Array, Array]:
        """Scales that serve a risk of this size, and log weights for each regime and scale."""
        if not self._heavy.any():
            return np.ones(1), self._log_weights[:, None]
        df = self._normals.df
        log_floor = max(log_risk, _UNDERFLOW) + log(error / 4)
        scales, log_weights = averages.scale_nodes(
            df, averages.scale_step(df, rows, error), log_floor
        )
        return scales, self._log_weights[:, None] + log_weights

    def _std(self, scales: Array, rows: Indices | slice = slice(None)) -> Array:
        """Of shape (regimes, scales, rows)."""
        with np.errstate(over="ignore"):
            return np.hypot(self._light[:, None, rows], self._heavy[rows] / scales[:, None])

    def _straight_log_risks(self, limits: Array, log_floor: float = -inf) -> Array:
        """Risks below exp(log_floor) need not be accurate."""
        room, heavy = limits - self._shifts, self._heavy > 0
        logs = log_ndtr(-_distances(room, self._light))
        if heavy.any():
            logs[:, heavy] = log_tail(room[:, heavy] / self._heavy[heavy], self._normals.df)
        logs = np.logaddexp.reduce(logs + self._log_weights[:, None], axis=0)
        both = np.flatnonzero(heavy & self._light.any(axis=0))
        if len(both):
            # So far these have the risk of their heavy part alone, at most twice the true one.
            scales, log_weights = self._nodes(1, _ERROR, max(logs[both].min() - 1, log_floor))
            terms = log_ndtr(-_distances(room[:, None, both], self._std(scales, both)))
            terms += log_weights[:, :, None]
            logs[both] = np.logaddexp.reduce(terms.reshape(-1, len(both)), axis=0)
        return np.minimum(logs, 0.0)


def _distances(room: Array, std: Array) -> Array:
    """A row without noise holds when it is exactly at its limit."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(std > 0, room / std, np.where(room >= 0, inf, -inf))
