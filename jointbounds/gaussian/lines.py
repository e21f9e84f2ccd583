"""The risk as an average over lines, on each of which it is known exactly.

A draw of the mixture stands for the whole line through it along the first axis. Every
face fails on a half of that line, so the risk on it is the largest tail on each side.
"""

import math
from functools import cache, reduce
from itertools import pairwise

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from jointbounds.bounds.events import Array
from jointbounds.bounds.pairs import quadrants
from jointbounds.gaussian.mixture import Mixture
from jointbounds.gaussian.slabs import Faces
from jointbounds.gaussian.sobol import Points, dither

# Single precision and tables serve down to this tolerance and up to this limit.
COARSE_RTOL = 1e-3
_COARSE_LIMIT = 7.0
_TABLE_START, _TABLE_END, _TABLE_STEPS = -6, 12, 1024
# Beyond this limit, tails are kept as logarithms.
_UNDERFLOW_LIMIT = 35.0
# Unconditioned draws keep the constant control bounded.
_FREE_SHARE = 1 / 8
# This many faces by a block of points stay in the processor's cache.
_TILE_FACES = 128
_PILOT_POINTS = 64
_CAP_QUANTILES = np.array([0.2, 0.5, 0.85])


class RiskOnLines:
    """The risk on a line, divided by the density with which the mixture draws that line.

    The controls are a constant and the sums of the faces' tails, whole and capped at a few levels.
    Together they follow the largest tail closely, and their means are probabilities of pairs.
    """

    def __init__(self, faces: Faces, crowds: Array, rtol: float) -> None:
        nearest = faces.t.min()
        coarse = rtol >= COARSE_RTOL and nearest < _COARSE_LIMIT
        free = _FREE_SHARE if nearest < _UNDERFLOW_LIMIT else 0.0
        self._mixture = mixture = Mixture(faces, crowds, coarse=coarse, free=free)
        self.dim = mixture.dim
        self.cost = len(crowds) + self.dim
        self.width = max(min(len(crowds), _TILE_FACES), self.dim // 2) if free else self.cost
        self.log_scale = mixture.log_scale - math.log1p(-free)
        self.ceiling = 1 / float(mixture.weights.min())
        self.bias = 1e-4 if coarse else 1e-9
        # A face fails from (limit - normal @ z) / slope on: one product, once z[0] is set to 1.
        dtype = mixture.normals.dtype
        self._slopes = np.abs(mixture.normals[:, 0], dtype=float).clip(1e-9, 1)
        units, origin = (_TABLE_STEPS, _TABLE_START) if coarse else (1, 0)
        self._crossings = mixture.normals * (-units / self._slopes[:, None]).astype(dtype)
        self._crossings[:, 0] = units * (mixture.t / self._slopes - origin)
        self._weights = mixture.weights.astype(dtype)
        # A face weighs in the controls by its risk alone, so one that no point reaches can shift
        # the result by no more than that. The scale gives the controls the size of the values.
        plain = mixture.plain_weights
        self._control_weights = (plain / (mixture.chances @ plain)).astype(dtype)
        self._tiles = [
            (side, slice(start, min(start + _TILE_FACES, end)))
            for side, (first, end) in enumerate(pairwise([0, mixture.rising, len(crowds)]))
            for start in range(first, end, _TILE_FACES)
        ]
        self._caps: Array | None = None
        self.control_means: Array = np.zeros(0)

    def __call__(self, points: Points) -> Array:
        mixture = self._mixture
        z = mixture.place(points, *mixture.pick(points))
        z[0] = 1
        if not mixture.free:
            return self._beyond_underflow(self._crossings @ z)
        if self._caps is None:
            self._caps, self.control_means = self._choose_caps(z[:, :_PILOT_POINTS])
        largest = np.zeros((2, points.count), z.dtype)
        values = np.zeros((3 + len(self._caps), points.count))
        values[1] = mixture.free * math.exp(self.log_scale)
        density, zero = values[1].copy(), z.dtype.type(0)
        for side, tile in self._tiles:
            crossings = self._crossings[tile] @ z
            tails = _looked_up_tails(crossings) if mixture.coarse else ndtr(-crossings)
            np.maximum(largest[side], tails.max(axis=0), out=largest[side])
            density += self._weights[tile] @ tails
            weights = self._control_weights[tile]
            values[2] += weights @ tails
            for row, cap in enumerate(self._caps, 3):
                values[row] += weights @ tails.clip(zero, cap, out=tails)
        values[0] = np.minimum(largest[0] + largest[1], 1)
        values /= density
        return values

    def _choose_caps(self, z: Array) -> tuple[Array, Array]:
        """Return falling caps that spread over the largest tails, and the controls' means."""
        mixture = self._mixture
        first = reduce(
            np.minimum, ((self._crossings[tile] @ z).min(axis=0) for _, tile in self._tiles)
        )
        first.sort()
        ends = first[(_CAP_QUANTILES * len(first)).astype(int)].astype(float)
        if mixture.coarse:
            ends = np.minimum(ends / _TABLE_STEPS + _TABLE_START, _TABLE_END)
        # A tail capped at c is the chance to fail beyond the point that leaves c of the line.
        caps = ndtr(-ends).astype(z.dtype)
        pairs = np.empty((3, len(caps), len(self._slopes)))
        pairs[0], pairs[2] = mixture.t, self._slopes
        pairs[1] = -ndtri(caps[:, None].astype(float))
        capped = quadrants(pairs[:2].reshape(2, -1), pairs[2].ravel()).reshape(len(caps), -1)
        weights = self._control_weights.astype(float) / math.exp(self.log_scale)
        return caps, np.array([mixture.free, np.exp(mixture.log_p) @ weights, *capped @ weights])

    def _beyond_underflow(self, crossings: Array) -> Array:
        log_tails = log_ndtr(-crossings)
        largest = log_tails.max(axis=0)
        tails = np.exp(log_tails - largest)
        union = sum(side.max(axis=0, initial=0) for side in np.split(tails, [self._mixture.rising]))
        return np.minimum(union, np.exp(np.minimum(-largest, 1))) / (self._weights @ tails)[None]


def _looked_up_tails(positions: Array) -> Array:
    # Rounding up or down by turns makes the table's error cancel to first order.
    table = _tail_table()
    positions += dither(positions.shape[1])
    positions.clip(np.float32(0), np.float32(table.size - 1), out=positions)
    return table.take(positions.astype(np.intp), mode="wrap", out=positions)


@cache
def _tail_table() -> Array:
    grid = np.arange(_TABLE_START * _TABLE_STEPS, _TABLE_END * _TABLE_STEPS) / _TABLE_STEPS
    return ndtr(-grid).astype(np.float32)
