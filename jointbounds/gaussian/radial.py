"""The normal probability of a region with few rows, to a relative error near that of rounding.

Blow the region up about the origin by a factor λ. As λ grows its probability F(λ) tends to 1 if it
holds the origin, and otherwise to 0. On the way it changes by what crosses its faces:

    F'(λ) = Σ b φ(λb) F_face(λ)

where b is a face's signed distance. Each face is such a region in one dimension less, blown up by
the same λ about its own centre. So all faces are integrated from λ = ∞ down to 1 on one grid, from
the corners upwards, and the work grows with their number rather than with a power of the nodes.
No term is exponentially larger than the sum, since no face is nearer than the region itself.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jointbounds.bounds.events import Array
from jointbounds.gaussian.lattice import EPS, NEVER, Level, levels_of, slot_count
from jointbounds.gaussian.slabs import probe

# In log(λ² - 1 + a constant), every term is analytic and bounded within π/2 of the real line,
# whatever the limits and the correlations. So one rule for each panel of this length serves all.
_PANEL, _NODES = 3.0, 20
# The error of that rule and of the sums' rounding, as a share of the terms' magnitudes.
_RULE_ERROR = 8 * EPS
# A face's distance takes several operations, and its `doubts` count one rounding for them all.
_ROUNDINGS = 4
# exp(-_DEAD / 2) is lost in rounding.
_DEAD = 76.0
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# Limits this small are lost in rounding, but for their signs and ratios.
_TINY = 1e-19
_NUDGES = (0.0, 1e-13, 3e-12, 1e-10, 1e-8, 1e-6)
_SLOTS_AT_ONCE, _ENTRIES_AT_ONCE = 1 << 15, 1 << 17


class Crossing(NamedTuple):
    """The mass on the far side of a region's boundary, as seen from the origin."""

    inside: np.ndarray
    """Whether the region holds the origin. The mass is then that outside it."""
    log_mass: Array
    log_error: Array


def crossing(normals: Array, t: Array, rows: tuple[int, ...]) -> Crossing:
    """Integrate each region `normals @ z <= t`, in which limit j belongs to rows[j]."""
    found = Crossing(np.zeros(len(t), bool), np.zeros(len(t)), np.zeros(len(t)))
    size = max(_SLOTS_AT_ONCE // slot_count(rows), 1)
    uneven = 1 + probe(len(rows)) / 2
    t = _off_zero(t, uneven)
    for start in range(0, len(t), size):
        todo = np.arange(start, min(start + size, len(t)))
        # Where too many limits meet in one place, moving them inwards unevenly parts them.
        for nudge in _NUDGES:
            sizes = np.abs(t[todo])
            moves = nudge * uneven * (sizes + np.minimum(sizes.max(axis=1, keepdims=True), 1.0))
            levels, tied = levels_of(normals[todo], t[todo] - moves, rows)
            for whole, part in zip(found, _integrate(levels, moves), strict=True):
                whole[todo] = part
            if nudge:
                lost = todo[found.log_mass[todo] == -np.inf]
                found.log_error[lost] = math.log(3 * nudge * len(rows))
            todo = todo[tied < 2 * (_DEAD - found.log_mass[todo])]
            if not todo.size:
                break
        found.log_error[todo] = 0.0
    return found


def squared_distance(normals: Array, t: Array, rows: tuple[int, ...]) -> Array:
    """Return the squared distance of each region from the origin."""
    size = max(_SLOTS_AT_ONCE // slot_count(rows), 1)
    t, found = _off_zero(t, 1 + probe(len(rows)) / 2), np.zeros(len(t))
    for part in (slice(start, start + size) for start in range(0, len(t), size)):
        levels, _ = levels_of(normals[part], t[part], rows)
        root = _terms(levels)[0]
        found[part] = np.where(root.inside, 0.0, root.depths)[:, 0]
    return found


def _off_zero(t: Array, uneven: Array) -> Array:
    """Move limits of 0, which are on neither side of the origin, inwards by next to nothing."""
    sizes = np.abs(t)
    if sizes.min() > _TINY:
        return t
    largest = np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)
    sizes = np.maximum(sizes / np.minimum(largest / _TINY, 1.0), 1e-70)
    least = sizes.min(axis=1, keepdims=True, where=t != 0, initial=1.0)
    return np.where(t == 0, -_TINY * uneven * least, np.copysign(sizes, t))


class _Terms(NamedTuple):
    """A level's equations. A face's F(λ) is kept in units of exp(-depth / 2)."""

    inside: np.ndarray
    depths: Array
    rates: Array
    """The squared distance from a face's centre to each child."""
    scales: Array
    """φ(b) times the child's unit, over the face's own."""


def _terms(levels: list[Level]) -> list[_Terms]:
    terms: list[_Terms] = []
    for level in reversed(levels):
        rates = level.distances**2
        if terms:
            rates += terms[0].depths[:, level.children]
        inside, depths = level.distances.min(axis=2) > 0, rates.min(axis=2)
        if level is not levels[0]:
            depths[inside] = 0.0
        scales = np.exp(np.maximum((depths[..., None] - rates) / 2, -200.0)) / _ROOT_TWO_PI
        scales[rates > NEVER**1.9] = 0.0
        terms.insert(0, _Terms(inside, depths, rates, scales))
    return terms


def _integrate(levels: list[Level], moves: Array) -> Crossing:
    """Integrate regions whose limits have been moved by so much."""
    terms = _terms(levels)
    inside, depth = terms[0].inside[:, 0], terms[0].depths[:, 0]
    slowest = depth.copy()
    for level, term in zip(levels, terms, strict=True):
        matters = level.heights + term.depths <= depth[:, None] * (1 + 1e-9) + 2 * _DEAD
        slowest = np.minimum(slowest, np.where(matters, term.rates.min(axis=2), np.inf).min(axis=1))
    first = 1 / np.maximum(depth / 2, 1.0)
    length = np.log1p(_DEAD / np.maximum(slowest, 1e-200) / first)
    panels = np.ceil(length / _PANEL).astype(int)

    sums = np.zeros(len(depth))
    slots = max(level.children.size for level in levels)
    for count in np.unique(panels).tolist():
        alike = np.flatnonzero(panels == count)
        size = max(_ENTRIES_AT_ONCE // (slots * count * _NODES), 1)
        for part in (alike[start : start + size] for start in range(0, len(alike), size)):
            sums[part] = _sweep(levels, terms, part, first[part], length[part] / count, count)

    sizes, errors = _errors(levels, terms, moves)
    # Where the terms cancel entirely, the error says all that is known.
    masses = np.maximum(np.where(inside, -sums, sums), EPS * sizes)
    # Very far out, rounding is an error in the exponent.
    compound = errors / np.maximum(sizes, 1e-300)
    with np.errstate(divide="ignore"):
        return Crossing(inside, np.log(masses) - depth / 2, np.log(errors) + compound - depth / 2)


def _sweep(
    levels: list[Level], terms: list[_Terms], part: np.ndarray, first: Array, step: Array, n: int
) -> Array:
    """Return F(1) - F(∞) for some regions, by Gauss's collocation on `n` panels."""
    nodes, weights, remainders, later = _rule(n)
    growth = first[:, None] * np.expm1(step[:, None] * nodes)  # λ² - 1
    speed = ((growth + first[:, None]) * step[:, None] / (2 * np.sqrt(1 + growth)))[:, None]
    values = None
    for level, term in zip(reversed(levels), reversed(terms), strict=True):
        b = level.distances[part]
        flows = np.einsum("rfl,rn->rfln", -0.5 * b * b, growth)
        # Results that underflow take many times as long.
        np.exp(np.maximum(flows, -200.0, out=flows), out=flows)
        if values is not None:
            flows *= values.take(level.children, axis=1)
        slopes = ((-b * term.scales[part])[:, :, None] @ flows)[:, :, 0]
        slopes *= speed
        by_panel = slopes.reshape(-1, _NODES)
        totals = (by_panel @ weights).reshape(-1, n)
        if level is levels[0]:
            break
        values = by_panel @ remainders
        values += (totals @ later + term.inside[part].reshape(-1, 1)).reshape(-1, 1)
        values = values.reshape(slopes.shape)
    return totals.sum(axis=1)


def _errors(levels: list[Level], terms: list[_Terms], moves: Array) -> tuple[Array, Array]:
    """Carry the terms' magnitudes and their errors up from the corners."""
    sizes, errors = np.ones((len(levels[0].heights), 1)), np.zeros((len(levels[0].heights), 1))
    bends = errors
    for level, term in zip(reversed(levels), reversed(terms), strict=True):
        children = level.children if level is not levels[-1] else 0 * level.children
        size, error = term.scales * sizes[:, children], term.scales * errors[:, children]
        b, reach = np.abs(level.distances), np.sqrt(term.rates)
        # At least the integral of b exp(-rate (λ² - 1) / 2), by a bound on Mills' ratio.
        spans = b / reach / np.maximum(reach, 0.79)
        own = size * (spans * (_RULE_ERROR + EPS * term.rates) + _ROUNDINGS * level.doubts)
        sizes = (size * spans).sum(axis=2)
        if level is levels[0]:
            own += 2 * size * moves[:, None] + 24 * EPS * term.scales * bends[:, children]
        else:
            own[..., 0] += EPS * term.inside
            sizes += term.inside
            # One level below the top, these are the derivatives in the correlations.
            bends = (size / np.maximum(level.sines, EPS)).sum(axis=2)
        errors = (error * spans + own).sum(axis=2)
    return sizes[:, 0], errors[:, 0]


@cache
def _rule(panels: int) -> tuple[Array, Array, Array, Array]:
    """Nodes on unit panels, weights, the integrals from each node on, and the panels after each."""
    x, weights, remainders = _collocation()
    nodes = np.add.outer(np.arange(panels), (1 + x) / 2).ravel()
    return nodes, weights / 2, remainders / 2, np.tri(panels, k=-1)


@cache
def _collocation() -> tuple[Array, Array, Array]:
    x, _ = legendre.leggauss(_NODES)
    # Weights that fit the nodes as they were rounded are better than NumPy's own.
    coefficients = np.linalg.inv(legendre.legvander(x, _NODES - 1))
    return x, 2 * coefficients[0], -legendre.legval(x, legendre.legint(coefficients, lbnd=1))
