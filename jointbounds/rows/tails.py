"""Linear rows whose noise has a law that is not normal: their own risks, quantiles and joint risk.

A row's *score* is the distance at which a normal row would have the same risk.
"""

from collections.abc import Iterator
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

from jointbounds.conic.cone import Array, Indices
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sampling import Goal
from jointbounds.laws.drawn import counted_risk
from jointbounds.laws.law import Flags, Law
from jointbounds.laws.projection import Projection
from jointbounds.rows.linear import Rows

# A row may as well be free as be held to a lower score.
_LOWEST_SCORE = -5.0


def law_of(rows: Rows) -> Law:
    """The law of rows that are known to have one."""
    assert rows.law is not None
    return rows.law


def pattern_of(rows: Rows) -> Flags:
    """Which errors each row can hold at some decision."""
    pattern = rows.loading != 0
    if rows.loading_slope is not None:
        pattern |= np.reshape(abs(rows.loading_slope).sum(axis=1), pattern.shape) > 0
    return np.asarray(pattern)


def has_formula(rows: Rows, pattern: Flags | None = None) -> bool:
    """Whether the joint risk is a sum of normal ones."""
    normals = law_of(rows).normals
    pattern = pattern_of(rows) if pattern is None else pattern
    return normals is not None and bool(normals.covers(pattern).all())


def turns(rows: Rows) -> bool:
    """Whether the distance that gives a row some risk depends on the decision."""
    return rows.law is not None and rows.loading_slope is not None and not rows.law.is_elliptical


def projections(
    law: Law, loading: Array, pattern: Flags
) -> Iterator[tuple[Indices, Indices, Projection]]:
    """Groups of the rows whose own risks have a formula, each with the entries that it holds."""
    for index, entries, part in law.parts(pattern):
        if part.normals is not None:
            index = index[part.normals.covers(pattern[np.ix_(index, entries)])]
            if len(index):
                yield index, entries, Projection(part.normals, loading[np.ix_(index, entries)])


def noise_and_limits(rows: Rows, x: Array) -> tuple[Array, Array]:
    """Row i fails when `loading[i] @ errors > limits[i]`."""
    at = rows.margins(x)
    return rows.error_loading(x) * (at.std > 0)[:, None], -at.mean


def scores(rows: Rows, x: Array) -> Array:
    """Each row's score; NaN where it has no formula."""
    (loading, limits), found = noise_and_limits(rows, x), np.full(rows.size, np.nan)
    for index, _, projection in projections(law_of(rows), loading, loading != 0):
        found[index] = -ndtri_exp(projection.log_risks(limits[index]))
    return found


def distances(rows: Rows, scores: ArrayLike) -> Array:
    """The distances at which rows that do not turn have these scores; NaN without a formula."""
    wanted, (loading, std) = np.full(rows.size, scores, dtype=float), _directions(rows)
    found = np.full(rows.size, np.nan)
    for index, _, projection in projections(law_of(rows), loading, loading != 0):
        found[index] = projection.limits(log_ndtr(-np.maximum(wanted[index], _LOWEST_SCORE)))
    if np.isinf(found).any():
        raise ValueError(
            f"eps={rows.eps:g} lies further out than a marginal's quantile function reaches. "
            'Use a larger eps, or method "moment".'
        )
    found = np.divide(found, std, out=wanted.copy(), where=std > 0)
    return np.where(wanted < _LOWEST_SCORE, -np.inf, found)


def risks_at(rows: Rows, distance: float) -> Array:
    """The own risks of rows that do not turn, at this distance; 0 without a formula or noise."""
    (loading, std), found = _directions(rows), np.zeros(rows.size)
    for index, _, projection in projections(law_of(rows), loading, loading != 0):
        limits = np.where(std[index] > 0, distance, 0.0) * std[index]
        found[index] = np.exp(projection.log_risks(limits))
    return found


def _directions(rows: Rows) -> tuple[Array, Array]:
    """Coefficients that give each row the law that it has at every decision, and their spread."""
    law, loading = law_of(rows), rows.loading
    if law.is_elliptical:
        # Any row will do, and this one has noise.
        loading = np.tile(law.factor[:, np.abs(law.factor).sum(axis=0).argmax()], (rows.size, 1))
    return loading, np.linalg.norm(loading @ rows.factor, axis=1)


def least_distances(rows: Rows, score: float) -> Array:
    """Distances that every decision with a risk of at most eps keeps; -inf where none is known."""
    found = np.full(rows.size, np.nan) if turns(rows) else distances(rows, score)
    # By Cantelli's inequality, a row whose mean fails by more than this fails too often.
    is_bounded = law_of(rows).moments == 2 and rows.loading_slope is None
    least = -sqrt(rows.eps / (1 - rows.eps)) if is_bounded else -np.inf
    return np.where(np.isnan(found), least, found)


def joint_risk(rows: Rows, x: Array, goal: Goal) -> Estimate:
    """The chance that some row fails."""
    law, (loading, limits) = law_of(rows), noise_and_limits(rows, x)
    if law.normals is None or not has_formula(rows, loading != 0):
        return counted_risk(law, loading, limits, goal)
    found = Projection(law.normals, loading).risk(limits, goal)
    return found.estimate(converged=goal.is_met(found))
