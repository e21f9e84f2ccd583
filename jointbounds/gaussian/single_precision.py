"""The weights of `tilting` in single precision, with tables for the normal tail and its inverse.

That is several times as fast, and accurate enough where neither the probability nor the tolerance
is tiny. Positions in the table of tails are rounded up or down by turns, so the rounding cancels.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, ndtr, ndtri

from jointbounds.bounds.events import Array
from jointbounds.gaussian.sobol import Points, dither
from jointbounds.gaussian.tilting import Tilt

Singles = NDArray[np.float32]

_TAIL_REACH, _TAIL_STEPS = 7, 2048
_ODDS_REACH, _ODDS_STEPS = 26, 1024
# Typical draws must stay well inside the tables, and not magnify their steps.
_FARTHEST, _STEEPEST = 2.0, 30.0


def rounding_error(steps: Array, lower: Array, upper: Array, tilt: Tilt) -> float:
    """Return an allowance for the mean weight's relative error, or inf if the tables do not do."""
    reach = max(np.abs(tilt.shifts).max(), np.abs(tilt.slopes).max())
    if reach > _FARTHEST or np.linalg.norm(steps, axis=1).max() > _STEEPEST:
        return np.inf
    # Rounding moves a limit by up to 5e-7, and a mass by 3e-8.
    return float(1e-6 * (1 + np.abs(tilt.slopes).sum() + (0.03 + 1 / (upper - lower)).sum()))


class SingleWeights:
    """As `TiltedWeights`, with a variable for each row. The arguments are `minimax_tilt`'s."""

    def __init__(self, steps: Array, lower: Array, upper: Array, tilt: Tilt) -> None:
        self.dim = len(steps)
        self.width, self.cost = 16, 24 * self.dim
        self.log_scale, self.ceiling = tilt.log_largest, 1.01
        self.control_means: Array = np.zeros(0)
        self.bias = rounding_error(steps, lower, upper, tilt)
        self._shifts = tilt.shifts.astype(np.float32)
        self._log_factor = -tilt.shifts @ tilt.shifts / 2 - tilt.log_largest
        # A variable without a lower limit is mirrored, so that one tail gives its mass.
        self._signs = np.where(lower > -np.inf, 1, -1)
        ends = np.sort(self._signs * (np.array([lower, upper]) - steps @ tilt.shifts), axis=0)
        self._two_sided = ends[1] < np.inf
        self._to_table = np.ones((self.dim, 2, 2 + self.dim), np.float32)
        self._to_table[:, :, 1] = (ends.T.clip(-1e6, 1e6) + _TAIL_REACH) * _TAIL_STEPS
        self._to_table[:, :, 2:] = -_TAIL_STEPS * (self._signs[:, None] * steps)[:, None]

    def __call__(self, points: Points) -> Array:
        # Two rows for the dither and the constant, then each variable less its shift.
        x = np.empty((2 + self.dim, points.count), np.float32)
        x[0], x[1] = dither(points.count), 1
        uniform, logs = points.single_uniform(), np.zeros(points.count, np.float32)
        with np.errstate(divide="ignore"):
            for k, (near, far) in enumerate(self._to_table):
                known, beyond = x[: 2 + k], uniform[k]
                mass = _tails(near[: 2 + k] @ known)
                if self._two_sided[k]:
                    outside = _tails(far[: 2 + k] @ known)
                    mass = np.maximum(mass - outside, 0)
                    beyond = np.minimum(beyond * mass + outside, 1)
                else:
                    beyond *= mass
                _quantiles(beyond, int(self._signs[k]), out=x[2 + k])
                logs += np.log(mass, out=mass)
        return np.exp(logs.astype(float) - self._shifts @ x[2:] + self._log_factor)[None]


def _tails(positions: Singles) -> Singles:
    return _tail_table().take(positions.astype(np.intp), mode="clip")


def _quantiles(beyond: Singles, sign: int, out: Singles) -> None:
    """Write the points past which these tails lie, times `sign`. `beyond` is overwritten."""
    beyond /= 1 - beyond
    position = np.log(beyond, out=beyond)
    position *= sign * _ODDS_STEPS
    position += _ODDS_REACH * _ODDS_STEPS
    position.clip(np.float32(0), np.float32(2 * _ODDS_REACH * _ODDS_STEPS - 1), out=position)
    _quantile_table().take(position.astype(np.intp), mode="wrap", out=out)


@cache
def _tail_table() -> Singles:
    grid = np.arange(-_TAIL_REACH * _TAIL_STEPS, _TAIL_REACH * _TAIL_STEPS) / _TAIL_STEPS
    return np.append(ndtr(-grid), 0).astype(np.float32)


@cache
def _quantile_table() -> Singles:
    """At evenly spaced logarithms of the odds, where the quantile is smooth in both tails."""
    lower_half = ndtri(expit((np.arange(-_ODDS_REACH * _ODDS_STEPS, 0) + 0.5) / _ODDS_STEPS))
    return np.concatenate([-lower_half, lower_half[::-1]]).astype(np.float32)
