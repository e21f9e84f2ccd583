"""The risk of a dear function, from few calls.

Give each z to the row that the tangent finds most broken there, in deviations. Along row i's
normal, its region is a half-line s ≥ τ. The tangent fails on s ≥ max(τ, tᵢ), and the function on
s ≥ max(τ, t), where finding t takes a call or two. With lines through draws from the tangent's
failure region,

    the function's risk = the tangent's risk · E[Φ(−max(τ, t)) / Φ(−max(τ, tᵢ))]

exactly, as long as each line enters the failure region once. The ratio is nearly constant, so a
few dozen lines give its mean to 1 %. Each line follows its own row, which is why it does not
matter whether the rows that bind point alike or in opposite directions.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp, stdtrit

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate, GaussianSystem
from jointbounds.gaussian.results import log_of
from jointbounds.nonlinear.design_point import (
    dominant_direction,
    each_at,
    nearest_groups,
    places_of,
)
from jointbounds.rows.black_box import BlackBoxRows
from jointbounds.rows.linear import Margins
from jointbounds.rows.model import quantile_of
from jointbounds.rows.screening import deviations, essential_rows, normals
from jointbounds.rows.separable import SeparableRows

ASSUMPTION = (
    "This assumes that the black box fails only near where its tangent does, and that each line "
    "along the tangent's normal enters the failure region once."
)

_FIRST_LINES = 16
_MOST_LINES = 256
_CALLS_PER_LINE = 4
# Ratios that vary by more than this share have a long upper tail, which a few lines miss.
_UNEVEN, _LINES_IF_UNEVEN = 0.05, 64
# In deviations: the step over which the function's slope is compared with the tangent's.
_PROBE = 0.05
# A line's search ends with a step shorter than this many deviations. That step is still taken,
# so what is left of it is its length times the error of the slope, for which the interval allows.
_LAST_STEP = 0.02
_SLOPE_ERROR = 0.25
_SEARCH_RTOL = 0.002
_SEARCH_ROUNDS = 14
_NARROWEST_BRACKET = 0.005
# Failures this much less likely than eps are not looked for.
_UNSEEN = 1e-3
_MOST_AXES = 16


@dataclass(frozen=True, eq=False)
class Assessment:
    """The function's risk at a decision.

    Attributes:
        tangent_risk: The tangent's risk there.
        residuals: By how much the tangent understates each row where that row fails.
    """

    risk: Estimate
    tangent_risk: float
    residuals: Array


def horizon(box: BlackBoxRows) -> float:
    """The deviations beyond which failures are too rare to matter."""
    return quantile_of(_UNSEEN * box.eps)


def surprises(box: BlackBoxRows, x: Array, at: Margins) -> Array | None:
    """Probe the horizon for failures that the tangent, and so the lines, would miss.

    Returns:
        For each row that fails where the tangent has it a deviation clear, by how much the tangent
        understates it, and zero for the other rows. None if the function gives NaN.
    """
    suspects = box.suspects if len(box.suspects) else np.eye(_MOST_AXES, box.factor.shape[1])
    groups = nearest_groups(box, at)
    own = np.array([dominant_direction(at, group) for _, group in groups])
    directions = np.vstack([own[:_MOST_AXES], suspects[suspects.any(axis=1)]])
    z = horizon(box) * np.vstack([directions, -directions])
    excess, predicted = box.at(x, z), at.mean + z @ at.loading.T
    if isinstance(box, SeparableRows):
        # However many groups there are, each is probed to both sides along its own direction.
        source = places_of(box, groups)
        for points in (horizon(box) * own, -horizon(box) * own):
            excess = np.vstack([excess, each_at(box, x, points, source)])
            predicted = np.vstack([predicted, at.mean + np.vecdot(points[source], at.loading)])
    if not np.isfinite(excess).all():
        return None
    return np.max((excess - predicted) * ((excess > 0) & (predicted <= -at.std)), axis=0)


def assess(
    box: BlackBoxRows,
    x: Array,
    at: Margins,
    rng: np.random.Generator,
    *,
    rtol: float | None,
    confidence: float = 0.99,
) -> Assessment | None:
    """Estimate the function's risk; None if the tangent is no guide to it.

    Without `rtol`, only the first few lines are taken, which is enough for the residuals.
    """
    rows = essential_rows(at, float(at.t.min()), share=_SEARCH_RTOL / 4, most=len(at.t))
    directions, t = normals(at, rows), at.t[rows]
    ratios, wanted, last_steps = np.zeros(0), _FIRST_LINES, 0.0
    # The small first weight leaves rows that no line comes near without a residual.
    residuals, weights = np.zeros_like(at.std), np.full_like(at.std, 1e-3)
    while len(ratios) < wanted:
        found = _search(box, x, at, _draw(directions, t, wanted - len(ratios), rng))
        if found is None:
            return None
        ratios, last_steps = np.append(ratios, found.ratios), last_steps + found.last_steps
        residuals, weights = residuals + found.weighted_residuals, weights + found.weights
        ratio, count = float(ratios.mean()), len(ratios)
        spread, tail = _spread(ratios, confidence)
        needed = _LINES_IF_UNEVEN if ratios.std() > _UNEVEN * ratio else 0.0
        if ndtr(-t).sum() * (ratio + spread + tail) < box.eps / 2 and count >= needed:
            rtol = None
        if rtol is not None:
            if spread > 0.8 * rtol * ratio:
                needed = max(needed, 1.2 * count * (spread / (0.8 * rtol * ratio)) ** 2)
            wanted = int(min(needed, _MOST_LINES, count + box.calls_left / _CALLS_PER_LINE))
    linear = GaussianSystem(directions, upper=t).risk(
        rtol=0.05 if rtol is None else 0.4 * rtol, confidence=confidence, rng=rng
    )
    converged = rtol is None or spread <= rtol * ratio
    # A tail changes by about t + 1 times itself for each deviation.
    spread += ratio * max(_SEARCH_RTOL, _SLOPE_ERROR * abs(last_steps) / count * (t.min() + 1))
    value = min(linear.value * ratio, 1.0)
    low, high = (
        max(linear.low * (ratio - spread), 0.0),
        min(linear.high * (ratio + spread + tail), 1.0),
    )
    risk = Estimate(value, low, high, log_of(value), count, converged, assumes=ASSUMPTION)
    return Assessment(risk, linear.value, residuals / weights)


def _spread(ratios: Array, confidence: float) -> tuple[float, float]:
    """Student's half-width for the mean ratio, and more above it for ratios that were not seen.

    A share -log(1 - confidence) / n of all lines may lie beyond the largest of n.
    """
    count, mean, std = len(ratios), float(ratios.mean()), float(ratios.std(ddof=1))
    spread = float(stdtrit(count - 1, (1 + confidence) / 2)) * std / count**0.5
    unevenness = min(std / (_UNEVEN * mean), 1.0) ** 2 if mean else 0.0
    unseen = -math.log((1 - confidence) / 2) / count
    return spread, unevenness * unseen * float(ratios.max() - mean)


@dataclass(frozen=True, eq=False)
class _Lines:
    """Lines base + s·direction, each with its row's tᵢ and the τ at which its region starts."""

    bases: Array
    directions: Array
    t: Array
    region_starts: Array


def _draw(directions: Array, t: Array, count: int, rng: np.random.Generator) -> _Lines:
    """Lines through the tangent's failure region.

    Picking row i by its risk, drawing z given that it fails, and keeping z only if it belongs to
    row i, gives exactly the normal distribution restricted to the failure region.
    """
    log_risks = log_ndtr(-t)
    chances = np.exp(log_risks - log_risks.max())
    tries = math.floor(2 * count * chances.sum()) + 8
    owners, bases = np.zeros(0, dtype=np.intp), np.zeros((0, directions.shape[1]))
    while len(owners) < count:
        row = rng.choice(len(t), size=tries, p=chances / chances.sum())
        base = rng.standard_normal((tries, directions.shape[1]))
        base -= np.vecdot(base, directions[row])[:, None] * directions[row]
        depth = -ndtri_exp(log_risks[row] - rng.standard_exponential(tries))
        excess = (base + depth[:, None] * directions[row]) @ directions.T - t
        owned = excess.argmax(axis=1) == row
        owners, bases = np.append(owners, row[owned]), np.vstack([bases, base[owned]])
    owners, bases = owners[:count], bases[:count]
    closing = 1 - directions[owners] @ directions.T
    lag = bases @ directions.T - t + t[owners, None]
    overtakes = np.divide(lag, closing, out=np.full_like(lag, -np.inf), where=closing > 1e-12)
    return _Lines(bases, directions[owners], t[owners], overtakes.max(axis=1))


@dataclass(frozen=True, eq=False)
class _Crossings:
    ratios: Array
    weighted_residuals: Array
    weights: Array
    # The sum of the steps that no call has confirmed.
    last_steps: float


def _search(box: BlackBoxRows, x: Array, at: Margins, lines: _Lines) -> _Crossings | None:
    """Find where each line starts to fail, by Newton steps with the tangent's slopes."""
    linear_entry, count = np.maximum(lines.t, lines.region_starts), len(lines.t)
    entry, open_ = linear_entry.copy(), np.arange(count)
    slopes = lines.directions @ at.loading.T
    holding, failing = np.full(count, -np.inf), np.full(count, np.inf)
    weights = residuals = np.zeros(0)
    last_steps = 0.0
    for round_ in range(_SEARCH_ROUNDS):
        z = lines.bases[open_] + entry[open_, None] * lines.directions[open_]
        excess = box.at(x, z if round_ else np.vstack([z, z[0] + _PROBE * lines.directions[0]]))
        if not np.isfinite(excess).all():
            return None
        if not round_:
            # Where the function is flatter than its tangent, short steps would end too soon.
            excess, rise = excess[:-1], (excess[-1] - excess[0]) / _PROBE
            row = np.argmax(excess[0] / deviations(at))
            if slopes[0, row] > 0:
                slopes = slopes * np.clip(rise[row] / slopes[0, row], 0.02, 1.0)
            # A line tells of the rows that are about to fail on it.
            nearness = excess / deviations(at)
            nearness = np.exp(-8 * (nearness - nearness.max(axis=1, keepdims=True)) ** 2)
            residuals = (nearness * (excess - at.mean - z @ at.loading.T)).sum(axis=0)
            weights = nearness.sum(axis=0)
        never_or_always = np.where(excess > 0, -np.inf, np.inf)
        steps = np.divide(-excess, slopes[open_], out=never_or_always, where=slopes[open_] > 0)
        here, fails = entry[open_], (excess > 0).any(axis=1)
        failing[open_[fails]], holding[open_[~fails]] = here[fails], here[~fails]
        low, high = holding[open_], failing[open_]
        moved = np.maximum(here + np.clip(steps.min(axis=1), -1, 1), lines.region_starts[open_])
        done = np.abs(moved - here) <= _LAST_STEP
        # Where the function jumps, Newton's steps bounce.
        bisects = (
            ~done & np.isfinite(high - low) & ((moved <= low) | (moved >= high) | (round_ > 2))
        )
        moved[bisects] = (low[bisects] + high[bisects]) / 2
        entry[open_] = moved
        last_steps += float((moved - here)[done].sum())
        open_ = open_[~(done | (high - low < _NARROWEST_BRACKET))]
        if not len(open_):
            ratios = np.exp(log_ndtr(-entry) - log_ndtr(-linear_entry))
            return _Crossings(ratios, residuals, weights, last_steps)
    return None
