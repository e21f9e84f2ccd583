"""Many rows that share a few common factors, and are independent once those are given.

The chance that all hold is then a product, which leaves an integral over the factors alone. Without
common factors nothing is left to integrate, and the risk is exact.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, softmax

from jointbounds.bounds.events import Array, Indices
from jointbounds.gaussian.sobol import Points, normal_points

_MOST_FACTORS = 20
# With less noise of its own than this, in deviations, a row is a step in the factors.
_LEAST_OWN = 0.05
_ROUNDING = 1e-14
_PILOT = 128
_VALUES_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Factors:
    """Row i fails when `common[i] @ f + own[i] * u[i] > t[i]`, for standard normal f and u.

    The u are independent, except that `u[first]` is `-u[second]`: two limits on one quantity.
    """

    common: Array
    own: Array
    first: Indices
    second: Indices

    @classmethod
    def of(cls, normals: sparse.csr_array) -> "Factors | None":
        """None if rows with these unit normals have no such form."""
        is_common = np.bincount(normals.indices, minlength=normals.shape[1]) > 2
        if is_common.sum() > _MOST_FACTORS:
            return None
        rest = normals[:, np.flatnonzero(~is_common)]
        own = np.sqrt((rest * rest).sum(axis=1))
        if own.min(initial=1.0) < _LEAST_OWN:
            return None
        pairs = sparse.triu(rest @ rest.T, k=1, format="coo")
        rho = pairs.data / own[pairs.row] / own[pairs.col]
        linked = np.abs(rho) > _ROUNDING
        if (rho[linked] > _ROUNDING - 1).any():
            return None
        common = normals[:, np.flatnonzero(is_common)].toarray()
        return cls(common, own, pairs.row[linked], pairs.col[linked])

    @property
    def count(self) -> int:
        """How many common factors there are."""
        return int(self.common.shape[1])

    def distances(self, t: Array, f: Array) -> Array:
        """The rows' distances given the factors, of shape (points, rows)."""
        return np.asarray((t - f @ self.common.T) / self.own)

    def log_holds(self, risks: Array) -> Array:
        """From the rows' risks given the factors, the logarithm of the chance that all hold."""
        if len(self.first):
            risks = risks.copy()
            risks[:, self.first] = np.minimum(risks[:, self.first] + risks[:, self.second], 1.0)
            risks[:, self.second] = 0.0
        with np.errstate(divide="ignore"):
            return np.asarray(np.log1p(-risks).sum(axis=1))

    def given(self, t: Array, f: Array) -> tuple[Array, Array]:
        """At each of these factors, the risk and the expected number of failing rows."""
        found = []
        for part in self.batches(len(f)):
            risks = ndtr(-self.distances(t, f[part]))
            found.append([-np.expm1(self.log_holds(risks)), risks.sum(axis=1)])
        risk, failures = np.hstack(found)
        return risk, failures

    def batches(self, points: int) -> list[slice]:
        """The points, in parts whose rows fit the processor's cache."""
        step = _VALUES_AT_ONCE // len(self.own) + 1
        return [slice(start, start + step) for start in range(0, points, step)]


class RiskGivenFactors:
    """The `Integrand` of the risk. It draws the factors near those at which rows fail."""

    bias = 1e-12

    def __init__(self, factors: Factors, t: Array, rng: np.random.Generator) -> None:
        self._factors, self._t = factors, t
        self.dim, self.width, self.cost = factors.count, len(t), 4 * len(t)
        self.control_means: Array = np.zeros(0)
        self._fit(*self._pilot(rng))
        f, ratios = self.placed(normal_points(2 * _PILOT, self.dim, rng))
        self._fit(f, ratios * factors.given(t, f)[0])

    def __call__(self, points: Points) -> Array:
        f, ratios = self.placed(ndtri(points.uniform()).T)
        return (ratios * self._factors.given(self._t, f)[0] * math.exp(-self.log_scale))[None]

    def placed(self, z: Array) -> tuple[Array, Array]:
        """The factors for these standard normal points, and their likelihood ratios."""
        along = self._centre + self._scales * z
        ratios = np.exp((z * z - along * along).sum(axis=1) / 2) * self._scales.prod()
        return along @ self._axes.T, ratios

    def _pilot(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Weighted factors: half of them plain, and half given that one row fails."""
        factors, logs = self._factors, log_ndtr(-self._t)
        f = rng.standard_normal((2 * _PILOT, self.dim))
        row = rng.choice(len(logs), _PILOT, p=softmax(logs))
        value = -ndtri_exp(logs[row] - rng.standard_exponential(_PILOT))
        common = factors.common[row]
        plain = (common * f[:_PILOT]).sum(axis=1) + factors.own[row] * rng.standard_normal(_PILOT)
        f[:_PILOT] += common * (value - plain)[:, None]
        risk, failures = factors.given(self._t, f)
        return f, 2 * risk / (1 + failures / np.exp(logs).sum())

    def _fit(self, f: Array, weights: Array) -> None:
        """Match the weighted factors, but stay wider than their own law in every direction."""
        self.log_scale, shares = math.log(weights.mean()), weights / weights.sum()
        mean = shares @ f
        variances, self._axes = np.linalg.eigh((f - mean).T * shares @ (f - mean))
        # So few points show this much spread by chance (Marchenko and Pastur, 1967).
        by_chance = (1 + math.sqrt(self.dim * (shares @ shares))) ** 2
        least = 1 + 0.5 / self.dim
        self._scales = np.sqrt(least * np.where(variances > by_chance, variances, 1.0))
        self._centre = mean @ self._axes
        peak = (self._centre**2 / (self._scales**2 - 1) / 2 + np.log(self._scales)).sum()
        self.ceiling = math.exp(min(peak - self.log_scale, 700.0))
