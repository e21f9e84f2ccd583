"""Linearisation where it matters: at the likeliest errors that break a limit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .linear import LinearModel, Margins
from .plan import Plan
from .problem import Array, StepProblem

UNSETTLED = "The set-points still moved when the feeder was linearised again."
NEAR_COLLAPSE = (
    "The power flow diverges near these set-points, which the linear model's risk leaves out."
)

_ROUNDS = 25
# Slopes are taken anew when x has moved this far. After some rounds they are kept, which stops
# a linear cost from jumping between vertices for ever.
_SLOPE_DRIFT = 0.02
_SLOPE_ROUNDS = 8
# Limits this many deviations beyond Φ⁻¹(1 − ε) are too far to need a point of their own.
_FAR = 5.0
_DEEPEST = 2.0


def first_model(problem: StepProblem) -> LinearModel | None:
    """Linearise without curtailment, or with as much as the power flow needs to converge."""
    setup = problem.setup
    for x in (setup.no_action, problem.curtailing(0.5), problem.curtailing(1)):
        point = problem.injections(x)
        at = setup.feeder.sensitivities(point)
        if at is None:
            continue
        model = LinearModel.tangent(setup, [(point, at)] * len(setup.sides), x)
        if problem.certain or not 1 < model.margins(problem, x).clearance.min() < setup.beta + _FAR:
            return replace(model, diverged=x is not setup.no_action)
        return refitted(problem, model, x, new_slopes=True)
    return None


def design_points(problem: StepProblem, margins: Margins) -> Array:
    """For each side, the z along its dominant direction where its riskiest row fails."""
    setup = problem.setup
    nodes, points = len(setup.feeder.nodes), []
    for side in range(len(setup.sides)):
        rows = slice(side * nodes, (side + 1) * nodes)
        depth = np.clip(margins.clearance[rows].min(), 0, setup.beta + _DEEPEST)
        points.append(depth * margins.dominant_direction(rows))
    return np.array(points)


def refitted(
    problem: StepProblem, model: LinearModel, x: Array, *, new_slopes: bool = False
) -> LinearModel:
    """The model made exact at the design points of x, or nearer the mean if they diverge."""
    setup = problem.setup
    margins = model.margins(problem, x)
    points = design_points(problem, margins)
    for reach in (1, 0.5, 0):
        if new_slopes:
            fitted = _tangent_at(problem, x, reach * points, margins)
        else:
            gaps = problem.excess_pu(x, reach * points)
            gaps -= margins.excess_pu + reach * points @ margins.loading.T
            own = np.concatenate([np.split(g, len(setup.sides))[i] for i, g in enumerate(gaps)])
            fitted = model.shifted(own) if np.isfinite(own).all() else None
        if fitted is not None:
            return replace(fitted, diverged=reach < 1)
    return replace(model, diverged=True)


def _tangent_at(
    problem: StepProblem, x: Array, points: Array, margins: Margins
) -> LinearModel | None:
    setup = problem.setup
    nearest = margins.clearance.reshape(len(points), -1).min(axis=1)
    own_point = (nearest < setup.beta + _FAR) | (nearest == nearest.min())
    tangents = {}
    for side in np.flatnonzero(own_point):
        point = problem.injections(x, points[side : side + 1])
        at = setup.feeder.sensitivities(point)
        if at is None:
            return None
        tangents[side] = (point, at)
    shared = tangents[np.argmin(nearest)]
    return LinearModel.tangent(setup, [tangents.get(i, shared) for i in range(len(points))], x)


def has_drifted(model: LinearModel, x: Array, by: float) -> bool:
    """Whether x is further than this from where the model's slopes were taken."""
    return model.anchor is None or bool(np.abs(x - model.anchor).max() > by)


def settle(
    problem: StepProblem,
    model: LinearModel,
    optimise: Callable[[LinearModel], Plan],
    tolerance: float = 0.002,
) -> Plan:
    """Optimise and linearise in turn, until the rows that matter stop moving.

    Args:
        problem: The step.
        model: The linearisation to start from.
        optimise: Solves the step in a given model.
        tolerance: How far a row may still move, in its standard deviations.
    """
    for round_ in range(_ROUNDS):
        plan = optimise(model)
        if plan.x is model.anchor and not model.diverged and not round_:
            return plan
        drifted = round_ < _SLOPE_ROUNDS and has_drifted(model, plan.x, _SLOPE_DRIFT)
        fitted = refitted(problem, model, plan.x, new_slopes=drifted)
        if not drifted or fitted.anchor is model.anchor:
            old, new = model.margins(problem, plan.x), fitted.margins(problem, plan.x)
            if _agree(problem, old, new, tolerance):
                return plan.doubted(NEAR_COLLAPSE) if fitted.diverged else plan
        model = fitted
    return plan.doubted(UNSETTLED)


def _agree(problem: StepProblem, old: Margins, new: Margins, tolerance: float) -> bool:
    nearest = np.minimum(old.clearance, new.clearance)
    matter = nearest < min(max(nearest.min(), 0) + 1, problem.setup.beta + _FAR)
    moved = np.abs(new.excess_pu - old.excess_pu) > tolerance * new.std_pu + 1e-7
    return not np.any(moved & matter)
