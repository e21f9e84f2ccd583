"""Normal probabilities in two and three dimensions, to an absolute error near that of rounding.

By Plackett's identity (1954), the derivative in a correlation is the pair's density at its limits
times the chance that the other variables hold there. Integrating it frees one variable from the
others, as in Genz (2004). This is several times as fast as `radial`, but its terms cancel in the
tail, and it needs more nodes the nearer the matrix is to a singular one.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtr

from jointbounds.bounds.events import Array

# The least determinant that is taken, and the absolute error at a determinant of 1.
LEAST_DETERMINANT, _ERROR = 1e-4, 1e-15
_ENTRIES_AT_ONCE = 1 << 13


def determinants(rho: Array) -> Array:
    """Return them for correlations of shape (1, n) or (3, n), in the order 01, 02, 12."""
    return 1 - (rho * rho).sum(axis=0) + (2 * rho.prod(axis=0) if len(rho) == 3 else 0)


def orthants(t: Array, rho: Array) -> tuple[Array, Array]:
    """Return P(X <= t) and its error, for `t` of shape (2, n) or (3, n)."""
    t, determinant = np.minimum(np.maximum(t, -40.0), 40.0), determinants(rho)
    errors = _ERROR / np.sqrt(determinant)
    if len(t) == 2:
        return _pairs(t[0], t[1], rho[0]), errors
    # The first variable's multiple correlation with the others.
    multiple = np.sqrt(np.maximum(1 - determinant / (1 - rho[2] ** 2), 1e-300))
    freed = ndtr(t[0]) * _pairs(t[1], t[2], rho[2])
    return freed + _along(_triple_slope, multiple, *t, *(rho[:2] / multiple), rho[2]), errors


def _pairs(h: Array, k: Array, rho: Array) -> Array:
    sign = np.copysign(1.0, rho)
    return ndtr(h) * ndtr(k) + sign * _along(_density, np.abs(rho), h, sign * k)


def _density(rho: Array, h: Array, k: Array) -> Array:
    rest = 1 - rho * rho
    exponent = (k - rho * h) ** 2 / rest + h * h
    return np.exp(-0.5 * np.minimum(exponent, 400.0)) / np.sqrt(rest)


def _triple_slope(s: Array, h: Array, k: Array, m: Array, hk: Array, hm: Array, km: Array) -> Array:
    """The derivative in s, where the first variable's correlations are s·hk and s·hm."""
    a, b, determinant = s * hk, s * hm, (1 - km * km) * (1 - s * s)
    k, m, partial = k - a * h, m - b * h, km - a * b
    total: Array = np.zeros(s.shape)
    for slope, rho, own, other in ((hk, a, k, m), (hm, b, m, k)):
        rest = 1 - rho * rho
        density = np.exp(-0.5 * np.minimum(own * own / rest + h * h, 400.0)) / np.sqrt(rest)
        total += (
            slope * density * ndtr((other * rest - partial * own) / np.sqrt(determinant * rest))
        )
    return total


def _along(slope: Callable[..., Array], end: Array, *arguments: Array) -> Array:
    """Integrate slope / 2π from 0 to `end`, over the inverse hyperbolic tangent.

    There it is analytic and bounded within π/4 of the real line, which sets the number of nodes.
    """
    length, total = np.arctanh(end), np.empty(len(end))
    counts = 4 * np.ceil(1.6 + 2.1 * length).astype(int)
    for count in np.unique(counts).tolist():
        nodes, weights = _rule(count)
        alike, size = np.flatnonzero(counts == count), _ENTRIES_AT_ONCE // count
        for part in (alike[start : start + size] for start in range(0, len(alike), size)):
            s = np.tanh(nodes * length[part])
            total[part] = weights @ (slope(s, *(each[part] for each in arguments)) * (1 - s * s))
    return total * length


@cache
def _rule(count: int) -> tuple[Array, Array]:
    x, weights = np.polynomial.legendre.leggauss(count)
    return (1 + x[:, None]) / 2, weights / (4 * math.pi)
