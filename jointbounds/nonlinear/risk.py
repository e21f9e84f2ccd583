"""The risk of one constraint at a decision, by the estimator that suits it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sampling import Goal
from jointbounds.nonlinear import lines
from jointbounds.nonlinear.counting import failures
from jointbounds.nonlinear.design_point import linearise, refitted
from jointbounds.rows.black_box import BlackBoxRows, Constraint, OutOfCalls
from jointbounds.rows.linear import Rows
from jointbounds.rows.sizes import normal_risk
from jointbounds.rows.solution import counted_risk

_DESIGN_POINT_STEPS = 8
# In deviations.
_AT_REST, _FARTHEST = 0.02, 8.0
_MOST_DRAWS = 1_000_000


def risk_of(
    constraint: Constraint,
    x: Array,
    *,
    rtol: float = 0.01,
    confidence: float = 0.99,
    rng: np.random.Generator,
) -> Estimate:
    """The probability that any row fails. A dear function gets its whole budget for this."""
    is_smooth = constraint.law is None or constraint.law.is_smooth
    if constraint.law is not None:
        from jointbounds.nonlinear.sources import of_sources

        constraint = of_sources(constraint, x)
    if isinstance(constraint, BlackBoxRows):
        if constraint.known_risk is not None:
            return constraint.known_risk(x, Goal(rtol, confidence, None, rng))
        constraint = constraint.replace(start=x, tangent=None)
    if not constraint.gaussian:
        return _on_given_draws(constraint, x)
    if isinstance(constraint, Rows):
        return normal_risk(constraint, x, rtol=rtol, confidence=confidence, rng=rng)
    if constraint.noiseless:
        failed = float(failures(constraint, x, np.ones(1, dtype=bool), rng)[0])
        return Estimate(failed, failed, failed, 0.0 if failed else -np.inf, 0, converged=True)
    if constraint.calls is None:
        from jointbounds.nonlinear.sampling import sampled_risk

        return sampled_risk(constraint, x, rtol=rtol, confidence=confidence, rng=rng)
    with suppress(OutOfCalls):
        if is_smooth and (found := _by_lines(constraint, x, rtol, confidence, rng)) is not None:
            return found
    draws = int(min(constraint.calls_left, _MOST_DRAWS))
    if not draws:
        return Estimate(np.nan, 0.0, 1.0, np.nan, constraint.usage.calls, converged=False)
    failed_draws = failures(constraint, x, np.ones(draws, dtype=bool), rng)
    found = Estimate.from_counts(int(failed_draws.sum()), draws, confidence)
    return replace(found, converged=found.high - found.low <= 2 * rtol * found.value)


def _on_given_draws(constraint: Constraint, x: Array) -> Estimate:
    draws = constraint.samples if constraint.held_out is None else constraint.held_out
    assert draws is not None
    if isinstance(constraint, Rows):
        values = constraint.offset + constraint.slope @ x + draws @ constraint.error_loading(x).T
    else:
        values = constraint.values(x, draws[: int(min(len(draws), constraint.calls_left))])
    return counted_risk(~(values <= 0).all(axis=1), fresh=constraint.held_out is not None)


def _by_lines(
    box: BlackBoxRows, x: Array, rtol: float, confidence: float, rng: np.random.Generator
) -> Estimate | None:
    """None if the tangent is no guide."""
    tangent, before = linearise(box, x), np.inf
    for _ in range(_DESIGN_POINT_STEPS):
        if tangent is None:
            return None
        nearest = float(tangent.rows.margins(x).t.min())
        if not 0 < nearest < np.inf:
            return None
        # How far the design point and the probes reach depends on the risk that matters.
        box.eps = float(ndtr(-min(nearest, _FARTHEST)))
        if abs(nearest - before) < _AT_REST:
            at = tangent.rows.margins(x)
            surprises = lines.surprises(box, x, at)
            if surprises is None or surprises.any() or nearest > _FARTHEST:
                return None
            box.eps /= 100
            found = lines.assess(box, x, at, rng, rtol=rtol, confidence=confidence)
            return None if found is None else found.risk
        tangent, before = refitted(box, tangent, x, new_slopes=True), nearest
    return None
