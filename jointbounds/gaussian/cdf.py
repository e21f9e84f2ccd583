"""Normal and Student probabilities of boxes, for whole batches."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jointbounds.bounds.events import Array
from jointbounds.gaussian.box_gradients import log_gradients
from jointbounds.gaussian.box_inputs import checked_batch
from jointbounds.gaussian.boxes import Boxes, Logs, integrate
from jointbounds.gaussian.family import Family
from jointbounds.gaussian.results import LOG_FLOOR, ConvergenceWarning, log_complement
from jointbounds.gaussian.sampling import Goal
from jointbounds.gaussian.slabs import MOST_ROWS, Slabs
from jointbounds.gaussian.sobol import Seed
from jointbounds.gaussian.student import Student, checked_df


@dataclass(frozen=True, eq=False)
class BoxProbability:
    """What `cdf` returns. The first four have the batch's shape, and are numbers for one box.

    The gradients are None unless they were asked for. The one in the mean is minus the sum of
    those in the limits.

    Attributes:
        value: The probability.
        log_value: Its natural logarithm, which survives where `value` underflows.
        error: How far `value` may be off. Up to five variables this is an allowance for the
            quadrature and for rounding. Above, it is the reach of a 99% interval.
        relative_error: `error` over `value`, also where both underflow. While it is small, it is
            the error of `log_value`.
        upper_gradient: The derivative of `value` in each upper limit, along a last axis.
        lower_gradient: The same for the lower limits.
        cov_gradient: A symmetric G such that a small symmetric change D of `cov` changes `value`
            by `(G * D).sum()`. So the derivative in a covariance is twice its entry.
        log_upper_gradient: The derivatives of `log_value`, which are NaN where it is -inf.
        log_lower_gradient: The same for the lower limits.
        log_cov_gradient: The same for `cov`.

    >>> import jointbounds as jb
    >>> tail = jb.cdf([-40, -40], [[1, 0], [0, 1]], gradient=True)
    >>> print(tail.value, tail.log_value.round(4), tail.log_upper_gradient.round(3))
    0.0 -1609.2169 [40.025 40.025]
    """

    value: Array
    log_value: Array
    error: Array
    relative_error: Array
    upper_gradient: Array | None = None
    lower_gradient: Array | None = None
    cov_gradient: Array | None = None
    log_upper_gradient: Array | None = None
    log_lower_gradient: Array | None = None
    log_cov_gradient: Array | None = None

    def __float__(self) -> float:
        return float(self.value)


def cdf(
    upper: ArrayLike | None,
    cov: ArrayLike,
    lower: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    df: float | None = None,
    *,
    gradient: bool = False,
    rtol: float = 1e-3,
    rng: Seed = 0,
    samples: int | None = None,
) -> BoxProbability:
    """Return P(lower <= X <= upper) for a vector X that is normal or Student's t.

    The last axis of the limits and the mean runs over the variables, as do the last two of `cov`.
    Leading axes are a batch, and broadcast. Boxes that limit at most five variables are integrated
    without sampling, to nearly the precision of the arithmetic, also far in the tail. The others
    are estimated as by `GaussianSystem.probability`, all on the same points.

    Args:
        upper: The upper limits. None and inf mean no limit.
        cov: The covariance, which may be singular. With `df` it is the scale matrix.
        lower: The lower limits. None and -inf mean no limit.
        mean: The mean, or with `df` the centre; 0 by default.
        df: Degrees of freedom, at least 0.5, which make X Student's t.
        gradient: Whether to find the gradients too. They take one smaller probability for each
            limit, and one for each pair of limits.
        rtol: The relative error at which sampling stops.
        rng: An integer, `SeedSequence` or `Generator`; None for fresh entropy.
        samples: The most points to use for each box.

    Raises:
        ValueError: An argument is wrong. The message gives its place in the batch.

    Warns:
        ConvergenceWarning: Some probability's relative error is above `rtol`.

    >>> import jointbounds as jb
    >>> cov = [[1, 0.5, 0.5], [0.5, 1, 0.5], [0.5, 0.5, 1]]
    >>> found = jb.cdf([[0, 0, 0], [1, 2, 3]], cov)
    >>> found.value.round(10), bool(found.error.max() < 1e-14)
    (array([0.25     , 0.8316043]), True)
    >>> print(jb.cdf(1, 1, df=1).value.round(10))  # Cauchy's law
    0.75
    """
    boxes, std, shape = checked_batch(upper, cov, lower, mean)
    df = math.inf if df is None else checked_df(df)
    goal = Goal.checked(rtol, 0.99, samples, rng)
    if isinstance(goal.rng, np.random.Generator):
        goal = replace(goal, rng=int(goal.rng.integers(1 << 62)))

    logs = _probabilities(boxes, df, goal)
    possible = logs.value > -np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        relative = np.where(logs.error > -np.inf, np.exp(logs.error - logs.value), 0.0)
    if (rough := (logs.value > LOG_FLOOR) & (relative > goal.rtol)).any():
        warnings.warn(
            f"cdf() did not reach rtol={goal.rtol:g} for {rough.sum():,} of {rough.size:,} boxes. "
            "Rely on each one's error. Above five variables, more samples can help.",
            ConvergenceWarning,
            stacklevel=2,
        )
    value = np.exp(logs.value)
    fields = [value, logs.value, np.exp(np.minimum(logs.error, 0.0)), relative]
    if gradient:
        in_upper, in_lower, in_cov = log_gradients(
            boxes, df, logs.value, lambda part, df: _probabilities(part, df, goal).value
        )
        unit = np.where(std > 0, std, 1.0)
        of_log = [in_upper / unit, in_lower / unit, in_cov / unit[:, None] / unit[..., None]]
        fields += [np.where(possible, each.T * value, 0.0).T for each in of_log] + of_log
    return BoxProbability(*(each.reshape(shape + each.shape[1:])[()] for each in fields))


def _probabilities(boxes: Boxes, df: float, goal: Goal) -> Logs:
    if boxes.upper.shape[1] <= MOST_ROWS:
        return integrate(boxes, df)
    limited = (boxes.lower > -np.inf) | (boxes.upper < np.inf)
    is_small = limited.sum(axis=1) <= MOST_ROWS
    found = Logs(np.zeros(len(limited)), np.zeros(len(limited)))
    small = np.flatnonzero(is_small)
    rows = small[:, None], np.argsort(~limited[small], axis=1, kind="stable")[:, :MOST_ROWS]
    found.value[small], found.error[small] = integrate(Boxes(*(each[rows] for each in boxes)), df)
    family = Family() if df == math.inf else Student(df)
    for k in np.flatnonzero(~is_small):
        normals, lower, upper = (each[k, limited[k]] for each in boxes)
        if (lower >= upper).any():
            found.value[k] = found.error[k] = -np.inf
            continue
        slabs = Slabs(normals[:, normals.any(axis=0)], lower, upper)
        # The interval may be lopsided, and its longer side is the error.
        value, low, high = family.probability(slabs, replace(goal, rtol=0.9 * goal.rtol))[:3]
        found.value[k], found.error[k] = value, high
        if -math.inf < value < LOG_FLOOR:
            # This is a bound, whose logarithm is right to about six digits.
            found.error[k] = value * (1 - 1e-6)
        elif value > -math.inf:
            above, below = high + log_complement(value - high), value + log_complement(low - value)
            found.error[k] = max(above, below)
    return found
