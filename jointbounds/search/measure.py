"""What the search needs to know about a measure of joint risk."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from jointbounds.conic.cone import Array, Indices, Matrix
from jointbounds.gaussian import Estimate
from jointbounds.rows.linear import Margins

# Beyond this many deviations the normal density underflows.
FARTHEST = 37.0
# Below this reliability index nearly every draw fails, and draws say little about slopes.
HOPELESS = -1.2
# The steps see each row with this much noise of its own, in deviations, which rounds the
# corner between parallel rows. Judgements do not.
NUGGET = 0.003


@dataclass(frozen=True)
class LocalRisk:
    """A risk with its first and second derivatives in the distances t of some rows.

    Attributes:
        risk: The value.
        index: The rows that matter here.
        slopes: -∂risk/∂t for each of them.
        couplings: -∂²risk/∂tᵢ∂tⱼ off the diagonal, and 0 on it. It is sparse for very many rows.
        drift: For each row, ∂risk/∂a with a its unit normal, as it turns at fixed t.
            Needed only with noise on the coefficients.
        stiffness: For each row, how much more its own risk curves than a normal one's, as if t
            were larger by this much.
    """

    risk: float
    index: Indices
    slopes: Array
    couplings: Matrix
    drift: Array | None = None
    stiffness: Array | float = 0.0


class Measure(Protocol):
    """The joint risk of one constraint, or an upper bound on it."""

    # In deviations: gains smaller than this are lost in the measure's own error.
    resolution: float
    # The share of eps that a finished search may leave unspent.
    slack: float

    def local(self, at: Margins, reach: float) -> LocalRisk:
        """Derivatives that hold for steps of about `reach` deviations."""

    def judge(self, x: Array, *, rough: bool = False) -> Estimate:
        """The value to be held to eps. It holds if the interval's upper end does."""


def relevant_rows(t: Array, share: float) -> Indices:
    """The rows with at least this share of the riskiest row's risk."""
    risks = ndtr(-np.minimum(t, FARTHEST))
    return np.flatnonzero(np.isfinite(t) & (risks >= share * risks.max(initial=0.0)))


def normals_of(at: Margins, index: Indices) -> Array:
    """The unit normals of these rows."""
    return at.loading[index] / at.std[index, None]


def distances_on_faces(t: Array, rho: Array) -> Array:
    """Entry (i, j) is the distance of row j, given that row i is exactly at its limit."""
    result = (t - rho * t[:, None]) / np.sqrt(1 - rho * rho)
    np.fill_diagonal(result, np.inf)
    return result


def densities(t: Array) -> Array:
    """The standard normal density."""
    return np.exp(-t * t / 2) / np.sqrt(2 * np.pi)


def proven(value: float) -> Estimate:
    """A value without sampling error."""
    log_value = float(np.log(value)) if value > 0 else -np.inf
    return Estimate(
        value=value, low=value, high=value, log_value=log_value, samples=0, converged=True
    )
