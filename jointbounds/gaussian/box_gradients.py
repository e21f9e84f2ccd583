"""Derivatives of the logarithm of a box's probability, from the probabilities of its sections.

The derivative in a limit is the density there times the chance that the other rows hold. The one
in a correlation is Plackett's (1954): the same for a pair of limits, summed over their corners.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import betaln

from jointbounds.bounds.events import Array, Indices
from jointbounds.gaussian import truncated
from jointbounds.gaussian.boxes import Boxes

LogProbability = Callable[[Boxes, float], Array]


def log_gradients(
    boxes: Boxes, df: float, log_value: Array, log_probability: LogProbability
) -> tuple[Array, Array, Array]:
    """Return the derivatives in the upper limits, the lower ones and the covariance's entries.

    They are in standard units, and NaN where the probability is 0.
    """
    count, dim = boxes.upper.shape
    in_limits = {sign: np.zeros((count, dim)) for sign in (1, -1)}
    in_cov, possible, boxes = np.zeros((count, dim, dim)), log_value > -np.inf, _untied(boxes)
    stretch = np.zeros((count, dim))
    for i in range(dim):
        for sign, some, x in _limits(boxes, i, possible):
            rest, sines = boxes.take(some).given(i, x)
            section = rest if df == math.inf else rest.scaled(np.sqrt((df + 1) / (df + x * x)))
            logs = _log_density(x, df) + log_probability(section, df + 1)
            in_limits[sign][some, i] = slope = sign * np.exp(logs - log_value[some])
            stretch[some, i] += x * slope
            for j in range(i, dim - 1):
                for other_sign, both, y in _limits(rest, j, sines[:, j] > 0):
                    corner, squares = rest.take(both).given(j, y)[0], x[both] ** 2 + y * y
                    if df == math.inf:
                        logs = -squares / 2
                    else:
                        logs = -df / 2 * np.log1p(squares / df)
                        corner = corner.scaled(1 / np.sqrt(1 + squares / df))
                    logs += log_probability(corner, df) - log_value[some[both]]
                    density = np.exp(logs) / (2 * math.pi * sines[both, j])
                    in_cov[some[both], i, j + 1] += sign * other_sign * density / 2
    in_cov += in_cov.mT.copy()
    # Stretching a variable together with its limits changes nothing, which gives the diagonal.
    linked = (in_cov * (boxes.normals @ boxes.normals.mT)).sum(axis=2)
    in_cov[:, np.arange(dim), np.arange(dim)] = -stretch / 2 - linked
    for each in (*in_limits.values(), in_cov):
        each[~possible] = np.nan
    return in_limits[1], in_limits[-1], in_cov


def _log_density(x: Array, df: float) -> Array:
    if df == math.inf:
        return truncated.log_density(x)
    # SciPy's betaln loses digits where one argument is large.
    if df > 200:
        constant = math.log(2 * math.pi) / 2 + (1 - (1 - 1.2 / df / df) / (6 * df * df)) / (4 * df)
    else:
        constant = math.log(df) / 2 + betaln(df / 2, 0.5)
    return -(df + 1) / 2 * np.log1p(x * x / df) - constant


def _untied(boxes: Boxes) -> Boxes:
    """Part the limits of singular boxes: one that two rows share must count for only one."""
    normals, lower, upper = boxes
    singular = ~normals[:, :, -1].any(axis=1, keepdims=True)
    share = 1e-12 * singular * np.sqrt(np.arange(2, upper.shape[1] + 2))
    raised = lower + share * np.minimum(1 + np.abs(lower), 1e100)
    lowered = upper - share * np.minimum(1 + np.abs(upper), 1e100)
    roomy = raised < lowered
    return Boxes(normals, np.where(roomy, raised, lower), np.where(roomy, lowered, upper))


def _limits(boxes: Boxes, row: int, wanted: np.ndarray) -> Iterator[tuple[int, Indices, Array]]:
    """Yield each side of a row: its sign, the boxes that have a limit there, and those limits."""
    for sign, limits in ((1, boxes.upper[:, row]), (-1, boxes.lower[:, row])):
        some = np.flatnonzero(wanted & (np.abs(limits) < 1e100))
        if some.size:
            yield sign, some, limits[some]
