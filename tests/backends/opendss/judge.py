"""The risk of overvoltage in OpenDSS itself, by line sampling. It uses none of the project's code.

Errors are z ~ N(0, I). On each random line z = r + t·u the engine is searched for the t at which
the highest voltage reaches its limit, and the line's risk is Φ(−t). A linear model from the
engine's own differences serves as a control variate, which cannot bias the estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

LINEAR_LINES = 40_000
FAR = 5.0
# Nodes and lines of the linear model that are held in memory at once.
MOST_NODES, CHUNK = 600, 2_000


@dataclass(frozen=True)
class Verdict:
    risk: float
    standard_error: float


def overvoltage_risk(plain, mean_kw, factor_kw, load_scale, v_max, *, lines, seed=0):
    """The probability that a node off the source bus exceeds `v_max` at mean_kw + factor_kw @ z."""
    assert plain.solve(mean_kw, load_scale)
    plain.dss.Vsources.First()
    source = plain.dss.CktElement.BusNames()[0].partition(".")[0].lower()
    monitored = [not name.startswith(f"{source}.") for name in plain.dss.Circuit.AllNodeNames()]

    def excess(z):
        v_pu = plain.magnitudes([mean_kw + factor_kw @ z], load_scale)[0]
        assert np.isfinite(v_pu).all()
        return v_pu[monitored] - v_max

    size = factor_kw.shape[1]
    common = np.linalg.lstsq(factor_kw, factor_kw @ factor_kw.T.sum(axis=1), rcond=None)[0]
    anchor = 2.3 * common / np.linalg.norm(common)
    at_anchor = excess(anchor)
    slopes = np.array([excess(anchor + 0.1 * step) - at_anchor for step in np.eye(size)]).T / 0.1
    offsets = at_anchor - slopes @ anchor
    depth = offsets / np.linalg.norm(slopes, axis=1)
    riskiest = np.argsort(-depth)[:MOST_NODES]
    slopes, offsets = slopes[riskiest], offsets[riskiest]
    direction = ndtr(depth[riskiest]) @ (slopes / np.linalg.norm(slopes, axis=1)[:, None])
    direction /= np.linalg.norm(direction)
    rising = slopes @ direction > 0
    slopes, offsets = slopes[rising], offsets[rising]

    rng = np.random.default_rng(seed)

    def draw(count):
        z = rng.normal(size=(count, size))
        return z - np.outer(z @ direction, direction)

    def linear_crossing(feet):
        return (-(offsets + feet @ slopes.T) / (slopes @ direction)).min(axis=1)

    def crossing(foot, guess):
        def highest(t):
            return excess(foot + t * direction).max()

        # The method needs each line to fail on one side only.
        assert highest(-FAR) < 0
        low, high = guess - 0.2, guess + 0.2
        while highest(low) > 0:
            low -= 1
        while highest(high) < 0:
            high += 1
        return brentq(highest, low, high, xtol=1e-3)

    chunks = [linear_crossing(draw(CHUNK)) for _ in range(LINEAR_LINES // CHUNK)]
    linear = ndtr(-np.concatenate(chunks))
    feet = draw(lines)
    guesses = linear_crossing(feet)
    found = np.array([crossing(foot, guess) for foot, guess in zip(feet, guesses, strict=True)])
    gaps = ndtr(-found) - ndtr(-guesses)
    variance = linear.var(ddof=1) / linear.size + gaps.var(ddof=1) / lines
    return Verdict(linear.mean() + gaps.mean(), float(np.sqrt(variance)))
