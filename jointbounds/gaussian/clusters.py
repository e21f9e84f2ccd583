"""A mixture of normals in a few dimensions, fitted to weighted points, to draw more of them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from jointbounds.bounds.events import Array, Indices

_MOST_CLUSTERS = 16
# In deviations. One normal serves for places that are nearer to each other than this.
_NEAR = 1.5
_NEGLIGIBLE = 1e-5
# Shares are multiples of one over this, so that Sobol points fill each cluster evenly.
_SLOTS = 64
_ROUNDS = 12


def cluster_of(places: Array) -> Indices:
    """Number the places by cluster. The first starts one, then the remotest (Gonzalez, 1985)."""
    cluster, gaps = np.zeros(len(places), np.intp), np.linalg.norm(places - places[0], axis=1)
    for k in range(1, _MOST_CLUSTERS):
        if gaps.max() < _NEAR:
            break
        new = np.linalg.norm(places - places[gaps.argmax()], axis=1)
        cluster[new < gaps], gaps = k, np.minimum(gaps, new)
    return cluster


@dataclass(frozen=True)
class Clusters:
    """Normals with the same `scales` along the same `axes`, on which their centres are given."""

    centres: Array
    slots: Indices
    axes: Array
    scales: Array

    @classmethod
    def fit(cls, points: Array, weights: Array, guesses: Array) -> "Clusters":
        """Match the points, but stay wider than a standard normal in every direction."""
        weights, dim = weights / weights.sum(), points.shape[1]
        centres, shares = guesses, np.full(len(guesses), 1 / len(guesses))
        for _ in range(_ROUNDS):
            parts = _parts(points, weights, centres, shares)
            centres, shares = _centres(points, parts, centres), parts.sum(axis=0)
            centres, shares = _merged(centres, shares)
        parts = _parts(points, weights, centres, shares)
        gaps = points[:, None] - centres
        variances, axes = np.linalg.eigh(np.einsum("pk,pki,pkj->ij", parts, gaps, gaps))
        # So few points show this much spread by chance (Marchenko and Pastur, 1967).
        by_chance = (1 + math.sqrt(dim * (weights @ weights))) ** 2
        scales = np.sqrt((1 + 0.5 / dim) * np.where(variances > by_chance, variances, 1.0))
        slots = 1 + (shares / shares.sum() * (_SLOTS - len(shares))).astype(np.intp)
        slots[0] += _SLOTS - slots.sum()
        return cls(centres @ axes, slots, axes, scales)

    def placed(self, u: Array, z: Array) -> tuple[Array, Array]:
        """Draws for uniform u and standard normal z, and the standard density over ours at them."""
        chosen = np.cumsum(self.slots)[:-1].searchsorted(u * _SLOTS, "right")
        along = self.centres[chosen] + self.scales * z
        squares = (((along[:, None] - self.centres) / self.scales) ** 2).sum(axis=2)
        ours = logsumexp(np.log(self.slots / _SLOTS) - squares / 2, axis=1)
        ratios = np.exp(-(along * along).sum(axis=1) / 2 - ours) * self.scales.prod()
        return along @ self.axes.T, ratios

    def log_largest_ratio(self) -> float:
        """No ratio from `placed` has a larger logarithm."""
        peaks = (self.centres**2 / (self.scales**2 - 1) / 2 + np.log(self.scales)).sum(axis=1)
        return float((peaks - np.log(self.slots / _SLOTS)).min())


def _parts(points: Array, weights: Array, centres: Array, shares: Array) -> Array:
    """Each point's weight, divided among the clusters."""
    logs = points @ centres.T - (centres * centres).sum(axis=1) / 2 + np.log(shares)
    return np.asarray(weights[:, None] * softmax(logs, axis=1) + 1e-100)


def _centres(points: Array, parts: Array, centres: Array) -> Array:
    """The clusters' means. They turn only as far as their points show (James and Stein, 1961)."""
    parts = parts / parts.sum(axis=0)
    means, lengths = parts.T @ points, (centres * centres).sum(axis=1) + 1e-100
    turns = means - centres * ((means * centres).sum(axis=1) / lengths)[:, None]
    by_chance = (points.shape[1] - 1) * (parts * parts).sum(axis=0)
    doubts = np.minimum(by_chance / ((turns * turns).sum(axis=1) + 1e-100), 1.0)
    return np.asarray(means - doubts[:, None] * turns)


def _merged(centres: Array, shares: Array) -> tuple[Array, Array]:
    """The largest first, without those that are negligible or near a larger one."""
    order = np.argsort(-shares)
    order = order[shares[order] > _NEGLIGIBLE]
    centres, shares = centres[order], shares[order]
    near = np.linalg.norm(centres[:, None] - centres, axis=2) < _NEAR
    leaders = near.argmax(axis=1)
    parts = (leaders == np.unique(leaders)[:, None]) * shares
    return parts @ centres / parts.sum(axis=1)[:, None], parts.sum(axis=1)
