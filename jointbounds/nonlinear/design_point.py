"""Linearisation where it matters: at the likeliest errors that break a limit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from jointbounds.conic.cone import Array, Indices
from jointbounds.rows.black_box import BlackBoxRows, Tangent
from jointbounds.rows.linear import Margins, Rows, shifted
from jointbounds.rows.model import quantile_of
from jointbounds.rows.screening import deviations, distances, normals
from jointbounds.rows.selection import mixed
from jointbounds.rows.separable import SeparableRows

# Rows this many deviations beyond Φ⁻¹(1 − ε) are too far to need a point of their own.
FAR = 5.0
_DEEPEST = 2.0
_MOST_POINTS = 16


def linearise(rows: BlackBoxRows, x: ArrayLike | None = None) -> Tangent | None:
    """A black box's tangent at its design point (Hasofer and Lind, 1974), or a step towards that.

    Args:
        rows: If they have a `tangent`, its slopes are kept, and only its offsets are fitted.
        x: The decision. By default it is `start` or, if the function has no value there, one on
            the way to `refuge`.

    Returns:
        None if the function has no value at the decision.

    >>> import numpy as np, jointbounds as jb
    >>> rows = jb.BlackBoxRows(
    ...     lambda x, errors: 2 * errors - x, size=1, start=[4.0], factor=[[1.0]], eps=0.05
    ... )
    >>> jb.linearise(rows).rows.margins([4.0]).t.round(3)
    array([2.])
    """
    start = rows.start if x is None else np.asarray(x, dtype=float)
    if rows.tangent is not None:
        return refitted(rows, rows.tangent, start)
    starts = [start]
    if x is None and rows.refuge is not None:
        starts += [(start + rows.refuge) / 2, rows.refuge]
    for tries, point in enumerate(starts):
        touching = rows.touching(point, np.zeros(rows.factor.shape[0]))
        if touching is None:
            continue
        if not (rows.noiseless or touching.margins(point).std.any()):
            # A function such as a norm is flat at the mean, so look beside it.
            d = rows.factor.shape[1]
            touching = rows.touching(point, rows.factor @ np.full(d, 1.0)) or touching
        tangent = Tangent(touching, point, diverged=tries > 0)
        # Unless the answer is near, its design point will be elsewhere.
        if rows.noiseless or abs(touching.margins(point).t.min() - quantile_of(rows.eps)) > 1:
            return tangent
        return refitted(rows, tangent, point, new_slopes=True)
    return None


def dominant_direction(at: Margins, group: slice = slice(None)) -> Array:
    """The unit mean of the rows' normals, weighted by their risks; zero without noise."""
    t = distances(at)[group]
    log_risks = log_ndtr(-np.maximum(t, 0))
    weights = np.exp(log_risks - log_risks.max())
    direction = (weights / deviations(at)[group]) @ at.loading[group]
    if np.linalg.norm(direction) < 0.1 * weights.sum():
        direction = normals(at, group)[np.argmin(t)]
    return direction / (np.linalg.norm(direction) or 1)


def nearest_groups(box: BlackBoxRows, at: Margins) -> list[tuple[float, slice]]:
    """The groups that are worth a point of their own, each with its distance, nearest first."""
    t = distances(at)
    groups = [(float(t[group].min()), group) for group in box.groups]
    groups.sort(key=lambda pair: pair[0])
    return groups if isinstance(box, SeparableRows) else groups[:_MOST_POINTS]


def places_of(box: BlackBoxRows, groups: Sequence[tuple[float, slice]]) -> Indices:
    """For each row, the place of its group among these. The others go with the first."""
    source = np.zeros(box.size, dtype=np.intp)
    for place, (_, group) in enumerate(groups):
        source[group] = place
    return source


def each_at(box: BlackBoxRows, x: Array, points: Array, source: Indices) -> Array:
    """Row i at the draw `points[source[i]]` of z."""
    if isinstance(box, SeparableRows):
        return box.each_value(x, points @ box.factor.T, source)
    return box.at(x, points)[source, np.arange(box.size)]


def refitted(box: BlackBoxRows, tangent: Tangent, x: Array, *, new_slopes: bool = False) -> Tangent:
    """The tangent made exact at the design points of x, or nearer the mean if they give NaN."""
    at, quantile = tangent.rows.margins(x), max(quantile_of(box.eps), 0.0)
    groups = nearest_groups(box, at)
    if new_slopes:
        groups = groups[:1] + [pair for pair in groups[1:] if pair[0] < quantile + FAR]
    points = np.array(
        [min(max(t, 0), quantile + _DEEPEST) * dominant_direction(at, group) for t, group in groups]
    )
    source = places_of(box, groups)
    for reach in (1, 0.5, 0):
        if new_slopes:
            rows = _touching(box, x, reach * points, source)
        else:
            predicted = at.mean + reach * np.vecdot(points[source], at.loading)
            own = each_at(box, x, reach * points, source) - predicted
            rows = shifted(tangent.rows, own) if np.isfinite(own).all() else None
        if rows is not None:
            return Tangent(rows, x if new_slopes else tangent.anchor, diverged=reach < 1)
    return replace(tangent, diverged=True)


def _touching(box: BlackBoxRows, x: Array, points: Array, source: Indices) -> Rows | None:
    if isinstance(box, SeparableRows):
        return box.each_touching(x, points @ box.factor.T, source)
    versions = []
    for z in points:
        rows = box.touching(x, box.factor @ z)
        if rows is None:
            return None
        versions.append(rows)
    return mixed(versions, source)


def moved(tangent: Tangent, by: Array) -> Tangent:
    """The same slopes, with each row nearer to failure by this much."""
    return replace(tangent, rows=shifted(tangent.rows, by))
