"""The standard normal distribution between two limits, accurate far into either tail."""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from jointbounds.bounds.events import Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Up to here a tail is far from underflow, and needs no logarithms.
_PLAIN_TAIL = 30.0


def log_density(x: Array) -> Array:
    """Return the logarithm of the normal density."""
    return -0.5 * x * x - _LOG_ROOT_TWO_PI


def log_mass(lower: Array, upper: Array) -> Array:
    """Return log P(lower < Z < upper), which is -inf where the limits cross."""
    near, far = np.maximum(lower, -upper), np.maximum(upper, -lower)
    with np.errstate(all="ignore"):
        log_tail = log_ndtr(-near)
        logs = log_tail + np.log(-np.expm1(log_ndtr(-far) - log_tail))
        # The two tails of a thin interval cancel, but the density is nearly flat across it.
        width, middle = far - near, (far + near) / 2
        thin = width * (1 + np.abs(middle)) < 1e-3
        if thin.any():
            flat = np.log(width) + log_density(middle) + (middle**2 - 1) * width**2 / 24
            logs = np.where(thin, flat, logs)
    return np.where((lower < upper) & (log_tail > -np.inf), logs, -np.inf)


def moments(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the log mass, the mean and the variance between the limits."""
    logs = log_mass(lower, upper)
    lower, upper = np.maximum(lower, -1e100), np.minimum(upper, 1e100)
    with np.errstate(all="ignore"):
        at_lower, at_upper = np.exp(log_density(lower) - logs), np.exp(log_density(upper) - logs)
        mean = np.clip(at_lower - at_upper, lower, upper)
        variance = 1 + (lower - mean) * at_lower - (upper - mean) * at_upper
        # Far out these differences cancel, and the distribution is an exponential one.
        near = np.maximum(lower, -upper)
        far_out = (near > 100) & ((upper - lower) * near > 40)
        mean = np.where(far_out, np.sign(lower) * (near + 1 / near - 2 / near**3), mean)
        most = np.minimum((upper - lower) ** 2 / 12, 1 / np.maximum(near, 1) ** 2)
    return logs, mean, np.where(far_out | ~(variance > 0), most, np.minimum(variance, most))


def draw(lower: Array, upper: Array, uniform: Array) -> tuple[Array, Array]:
    """Return the `uniform` quantiles between the limits, and the log mass there."""
    logs = log_mass(lower, upper)
    mirrored = lower < -upper
    far = np.maximum(upper, -lower)
    beyond = np.log(np.where(mirrored, uniform, 1 - uniform)) + logs
    values = ndtri_exp(np.minimum(np.logaddexp(log_ndtr(-far), beyond), -1e-300))
    return np.where(logs > -np.inf, np.where(mirrored, values, -values), 0.0), logs


def draw_shifted(lower: Array, upper: Array, known: Array, uniform: Array) -> tuple[Array, Array]:
    """Draw values such that each row of `known`, plus them, lies between that row's limits."""
    if upper.min() == np.inf:
        return _draw_above((lower[:, None] - known).max(axis=0), uniform)
    if lower.max() == -np.inf:
        values, logs = _draw_above((known - upper[:, None]).max(axis=0), uniform)
        return -values, logs
    return draw((lower[:, None] - known).max(axis=0), (upper[:, None] - known).min(axis=0), uniform)


def _draw_above(lower: Array, uniform: Array) -> tuple[Array, Array]:
    """Do what `draw` does without an upper limit, in a fraction of the time."""
    if lower.max() < _PLAIN_TAIL:
        mass = ndtr(-lower)
        return -ndtri(np.minimum((1 - uniform) * mass, 1 - 2e-16)), np.log(mass)
    logs = log_ndtr(-lower)
    return -ndtri_exp(np.log1p(-uniform) + logs), logs
