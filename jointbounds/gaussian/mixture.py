"""Draw outcomes in which a row fails, and integrate along the direction that the rows share.

This is the mixture of Owen, Maximov and Chertkov (2019), with two changes. Faces that usually
fail in a crowd are picked less often, so that a lone face is not drowned out. And each draw stands
for the whole line through it along the principal axis, on which every face fails on a half-line.
"""

import math
from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from jointbounds.bounds.events import Array, Indices
from jointbounds.gaussian.slabs import Faces
from jointbounds.gaussian.sobol import Points

_ANCHORS = 64
_LEADING_AXES = 24
# Single precision and tables serve down to this tolerance and up to this limit.
_COARSE_RTOL = 1e-3
_COARSE_LIMIT = 7.0
_TABLE_START, _TABLE_END, _TABLE_STEPS = -6, 12, 1024


def crowding(faces: Faces) -> Array:
    """Estimate roughly how many faces fail, given that each one does.

    A few anchors stand for all the faces, which keeps the work linear. Errors here cost variance,
    never bias.
    """
    limits = faces.limits
    n = len(limits)
    log_p = log_ndtr(-limits)
    anchors, copies = np.arange(n), np.ones(n)
    if n > _ANCHORS:
        share = np.exp(log_p - log_p.max())
        share *= _ANCHORS / share.sum()
        anchors, picks = np.unique(
            share.cumsum().searchsorted(np.arange(0.5, _ANCHORS)), return_counts=True
        )
        copies = picks / share[anchors]
    depth = np.minimum(np.maximum(limits, -30), 1e3)
    mean = np.exp(-0.5 * depth**2 - log_ndtr(-depth)) / math.sqrt(2 * math.pi)
    variance = np.maximum(1 - mean * (mean - depth), 1e-6)
    rho = faces.normals[anchors] @ faces.normals.T
    spread = np.sqrt(np.maximum(1 - rho * rho * (1 - variance), 1e-12))
    follows = ndtr((rho * (mean + limits - depth) - limits[anchors, None]) / spread)
    follows[np.arange(len(anchors)), anchors] = 0
    return 1 + copies @ follows


def along_principal_axes(normals: Array, weights: Array) -> Array:
    """Rewrite the normals in a basis whose first axes carry most of their weight."""
    n, dim = normals.shape
    if 2 * n <= dim or n < dim <= 2 * _LEADING_AXES:
        normals = np.linalg.qr(normals.T, mode="r").T
        dim = n
    if dim <= 2 * _LEADING_AXES:
        return normals @ np.linalg.eigh((normals.T * weights) @ normals)[1][:, ::-1]
    # Only the first axes matter to Sobol points, and subspace iteration finds those cheaply.
    cumulative = weights.cumsum()
    quantiles = np.arange(0.5, _LEADING_AXES) / _LEADING_AXES * cumulative[-1]
    axes = normals[cumulative.searchsorted(quantiles)].T
    for _ in range(2):
        axes = normals.T @ (weights[:, None] * (normals @ np.linalg.qr(axes)[0]))
    axes = np.linalg.svd(axes, full_matrices=False)[0]
    # The product of Householder reflections I - V T V' completes the basis without forming it.
    packed, tau = np.linalg.qr(axes, mode="raw")
    reflectors = np.triu(packed, 1) + np.eye(*packed.shape)
    reflectors[tau == 0] = 0
    inverse = np.triu(reflectors @ reflectors.T, 1) + np.diag(1 / np.where(tau == 0, 1, tau))
    rotated = (normals @ reflectors.T) @ np.linalg.solve(inverse, -reflectors)
    rotated += normals
    return rotated


class Mixture:
    """Picks a face, and draws a standard normal point given that the face fails.

    The faces are reordered: the first `rising` fail far along the first axis, the others far
    against it. The density of a draw is the normal one times the summed `weights` of the faces
    that fail, over exp(log_scale).
    """

    def __init__(self, faces: Faces, crowds: Array, *, coarse: bool) -> None:
        log_p = log_ndtr(-faces.limits)
        chances = np.exp(log_p - log_p.max()) / crowds
        self.log_scale = float(log_p.max()) + math.log(chances.sum())
        chances /= chances.sum()
        normals = along_principal_axes(faces.normals, chances)
        rising = normals[:, 0] >= 0
        # Neighbours in this order are alike, which makes stratified picks count for more.
        self.order = np.lexsort((normals[:, min(1, normals.shape[1] - 1)], ~rising))
        self.rising = int(rising.sum())
        self.coarse = coarse
        self.normals = normals.astype(np.float32 if coarse else float, copy=False)[self.order]
        self.limits = faces.limits[self.order]
        self.log_p = log_p[self.order]
        self.chances = chances[self.order]
        self.weights = 1 / crowds[self.order]
        self.dim = normals.shape[1] + 2
        self._columns = np.ascontiguousarray(self.normals.T)
        self._cumulative = self.chances.cumsum()[:-1]

    def pick(self, points: Points) -> tuple[Indices, Array]:
        """Return a face for each point, and a value beyond its limit."""
        choice, depth = points.uniform(slice(2))
        picked = self._cumulative.searchsorted(choice)
        return picked, -ndtri_exp(np.log(depth) + self.log_p[picked])

    def place(self, points: Points, picked: Indices, values: Array) -> Array:
        """Return normal points, one in each column, at which the picked faces take `values`."""
        z = points.normal(slice(2, None), coarse=self.coarse)
        normals = self._columns.take(picked, axis=1, mode="wrap")
        normals *= (values - np.einsum("ij,ij->j", normals, z)).astype(z.dtype, copy=False)
        z += normals
        return z


class RiskOnLines:
    """The risk on a line, divided by the density with which the mixture draws that line."""

    def __init__(self, faces: Faces, crowds: Array, rtol: float) -> None:
        coarse = rtol >= _COARSE_RTOL and faces.limits.min() < _COARSE_LIMIT
        self.mixture = mixture = Mixture(faces, crowds, coarse=coarse)
        self.dim = mixture.dim
        self.width = len(faces.limits) + self.dim
        self.log_scale = mixture.log_scale
        self.ceiling = float(crowds.max())
        self.bias = 1e-4 if coarse else 1e-10
        # Face i fails from (limit - normal @ z) / |slope| on. With z[0] set to 1, that is a product.
        slopes = np.maximum(np.abs(mixture.normals[:, 0], dtype=float), 1e-9)
        units = _TABLE_STEPS if coarse else 1
        self._crossings = mixture.normals * (-units / slopes[:, None]).astype(mixture.normals.dtype)
        self._crossings[:, 0] = units * (mixture.limits / slopes - (_TABLE_START if coarse else 0))
        self._weights = mixture.weights.astype(mixture.normals.dtype)

    def __call__(self, points: Points) -> Array:
        z = self.mixture.place(points, *self.mixture.pick(points))
        z[0] = 1
        crossings = self._crossings @ z
        rising = self.mixture.rising
        sides = [side for side in (slice(rising), slice(rising, None)) if len(crossings[side])]
        if not self.mixture.coarse:
            log_tails = log_ndtr(-crossings)
            largest = log_tails.max(axis=0)
            tails = np.exp(log_tails - largest)
            union = sum(tails[side].max(axis=0) for side in sides)
            return np.minimum(union, np.exp(np.minimum(-largest, 1))) / (self._weights @ tails)
        # Rounding up or down at random makes the table's error cancel to first order.
        table = _tail_table()
        crossings += _dither(points.count)
        np.clip(crossings, 0, table.size - 1, out=crossings)
        tails = table.take(crossings.astype(np.intp), mode="wrap")
        union = sum(tails[side].max(axis=0) for side in sides)
        return np.minimum(union, 1) / (self._weights @ tails)


@cache
def _tail_table() -> Array:
    grid = np.arange(_TABLE_START * _TABLE_STEPS, _TABLE_END * _TABLE_STEPS) / _TABLE_STEPS
    return ndtr(-grid).astype(np.float32)


@cache
def _dither(count: int) -> Array:
    golden = (math.sqrt(5) - 1) / 2
    return ((0.5 + golden * np.arange(count)) % 1).astype(np.float32)
