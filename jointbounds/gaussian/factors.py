"""Many rows that share a few common factors, and are independent once those are given.

The chance that all hold is then a product, which leaves an integral over the factors alone. Without
common factors nothing is left to integrate, and the risk is exact.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from jointbounds.bounds.events import Array, Indices
from jointbounds.gaussian.clusters import Clusters, cluster_of
from jointbounds.gaussian.sobol import Points, normal_points

_MOST_FACTORS, _MOST_WITH_STEPS = 20, 5
# With less noise of its own than this, in deviations, a row is a step in the factors.
_LEAST_OWN = 0.05
# This much stands in for none. It changes a row's variance by less than rounding does.
_NO_OWN = 1e-9
_ROUNDING = 1e-14
_PILOT = 128
_NEGLIGIBLE = 1e-5
# In deviations: the ends of the table of tails, and a distance that no factors bring within it.
_FIRST, _LAST, _REMOTE = -9, 30, 1000.0
_STEPS = 2048
_VALUES_AT_ONCE = 1 << 15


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
    def of(cls, normals: sparse.csr_array, *, smooth: bool = True) -> "Factors | None":
        """None if rows with these unit normals have no such form.

        Derivatives need rows that are `smooth` in the factors. The risk alone does not, if
        the factors are very few.
        """
        is_common = np.bincount(normals.indices, minlength=normals.shape[1]) > 2
        if is_common.sum() > _MOST_FACTORS:
            return None
        rest = normals[:, np.flatnonzero(~is_common)]
        own = np.maximum(np.sqrt((rest * rest).sum(axis=1)), _NO_OWN)
        if own.min(initial=1.0) < _LEAST_OWN and (smooth or is_common.sum() > _MOST_WITH_STEPS):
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

    def batches(self, points: int) -> list[slice]:
        """The points, in parts whose rows fit the processor's cache."""
        step = _VALUES_AT_ONCE // len(self.own) + 1
        return [slice(start, start + step) for start in range(0, points, step)]


class RiskGivenFactors:
    """The `Integrand` of the risk. It draws the factors near those at which rows fail.

    A point's first coordinate picks a cluster, and its last rounds the places in a table of tails.
    """

    def __init__(self, factors: Factors, t: Array, rng: np.random.Generator) -> None:
        self._factors, self._t = factors, np.minimum(t, _REMOTE)
        self.dim, self.width, self.cost = factors.count + 2, len(t), len(t)
        # Rounding at random interpolates the table linearly.
        self.bias = ((max(t.min(), 0.0) + 10) / _STEPS) ** 2 / 8
        self.control_means: Array = np.zeros(0)
        rates = np.c_[-factors.common, self._t] / factors.own[:, None]
        self._to_table = np.c_[_STEPS * rates, np.ones(len(t))].T.copy()
        self._to_table[-2] -= _STEPS * _FIRST

        f, weights, guesses = self._pilot(rng)
        self._clusters = Clusters.fit(f, weights, guesses)
        more, ratios = self.placed(normal_points(2 * _PILOT, factors.count + 1, rng))
        # The first points stay, since they are sure to have visited every cluster of rows.
        f, weights = np.r_[f, more], np.r_[weights, ratios * self._risks(more, 0.5)]
        self._clusters, self.log_scale = Clusters.fit(f, weights, guesses), math.log(weights.mean())
        self.ceiling = math.exp(min(self._clusters.log_largest_ratio() - self.log_scale, 700.0))

    def __call__(self, points: Points) -> Array:
        u = points.uniform()
        f, ratios = self._clusters.placed(u[0], ndtri(u[1:-1]).T)
        return (ratios * self._risks(f, u[-1]) * math.exp(-self.log_scale))[None]

    def placed(self, z: Array) -> tuple[Array, Array]:
        """Factors and their likelihood ratios, from normal points with one coordinate more."""
        return self._clusters.placed(ndtr(z[:, 0]), z[:, 1:])

    def _tails(self, f: Array, rounding: Array | float) -> Iterator[Array]:
        """The rows' risks given the factors, for a few points at a time."""
        known = np.c_[f, np.ones(len(f)), np.broadcast_to(rounding, len(f))]
        for part in self._factors.batches(len(f)):
            yield _tail_table().take((known[part] @ self._to_table).astype(np.intp), mode="clip")

    def _risks(self, f: Array, rounding: Array | float) -> Array:
        logs = list(map(self._factors.log_holds, self._tails(f, rounding)))
        return np.asarray(-np.expm1(np.concatenate(logs)))

    def _pilot(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Weighted factors, some plain and most given that a row fails, and where they cluster.

        Many rows that fail together have a large sum of risks and may still be a small part of
        the risk. So each cluster of rows is visited, however small its sum.
        """
        factors, t, risks = self._factors, self._t, ndtr(-self._t)
        order = np.argsort(risks)
        index = order[np.cumsum(risks[order]) > _NEGLIGIBLE * risks.max()][::-1]
        places = factors.common[index] * np.maximum(t[index], 0.0)[:, None]
        cluster = cluster_of(places)
        sums = np.bincount(cluster, risks[index])
        within = risks[index] / sums[cluster]
        guesses = (cluster == np.arange(len(sums))[:, None]) * within @ places
        chances = within * (sums[cluster] / sums.sum() + 3 / len(sums)) / 4

        count, by_cluster = 3 * _PILOT // 2, np.argsort(cluster, kind="stable")
        evenly = (np.arange(count) + rng.random()) / count
        row = index[by_cluster[np.cumsum(chances[by_cluster])[:-1].searchsorted(evenly)]]
        value = -ndtri_exp(log_ndtr(-t[row]) - rng.standard_exponential(count))
        f, common = rng.standard_normal((2 * _PILOT, factors.count)), factors.common[row]
        plain = (common * f[:count]).sum(axis=1) + factors.own[row] * rng.standard_normal(count)
        f[:count] += common * (value - plain)[:, None]
        gains = np.bincount(index, chances / risks[index], len(t))
        densities = np.concatenate([tails @ gains for tails in self._tails(f, 0.5)])
        return f, 4 * self._risks(f, 0.5) / (1 + 3 * densities), guesses


@cache
def _tail_table() -> Array:
    return np.append(ndtr(-np.arange(_FIRST * _STEPS, _LAST * _STEPS) / _STEPS), 0.0)
