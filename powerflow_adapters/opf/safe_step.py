"""A short cut for steps that are plainly safe without curtailment. Most of a year is."""

import math

import numpy as np
from scipy.special import ndtr

import jointbounds as jb
from powerflow_adapters.opf.grid import Array
from powerflow_adapters.opf.objective import cost_of, idle_is_cheapest
from powerflow_adapters.opf.problem import Setup, StepProblem
from powerflow_adapters.opf.result import StepResult, figures_of
from powerflow_adapters.opf.smooth import at_no_load, no_load_rows

# Below this share of ε, the riskiest row and Boole's sum describe a risk well enough.
_NEGLIGIBLE = 1e-6
_NO_NOISE = np.zeros(0)


def promise_of(
    setup: Setup, method: jb.methods.Described
) -> tuple[float, tuple[bool, float, float]]:
    """The distance from which a method accepts every row, and its guarantee and figures then."""
    errors, size = setup.errors, setup.plant.variables
    width = errors.factor.shape[0]
    like_a_step = jb.Rows(
        offset=[-1.0],
        slope=np.ones((1, size)),
        loading=np.ones((1, width)),
        loading_slope=np.ones((1, width, size)),
        factor=errors.factor,
        samples=errors.samples,
        eps=setup.settings.eps,
        count=len(setup.limits.elements),
    )
    details = {name: [value] for name, value in method.accepted_details(like_a_step).items()}
    return method.safe_distance(like_a_step), (method.guarantees(like_a_step), *figures_of(details))


def when_idle(problem: StepProblem, *, no_load: bool) -> tuple[float, Array, Array]:
    """The nearest row's distance, or NaN if idling may not do; each row's excess and distance.

    Without the `no_load` model, the step must be certain, and one power flow says all.
    """
    setup, sun, load, t = problem.setup, problem.sun, problem.load, _NO_NOISE
    if not idle_is_cheapest(problem):
        return math.nan, t, t
    if (linear := no_load_rows(problem) if no_load else None) is None:
        excess: Array = problem.excess(setup.plant.idle)[0]
    else:
        excess = linear.intercept + linear.per_load @ load
    if linear is None or problem.certain:
        return math.inf if excess.max() < 0 else math.nan, excess, t
    excess += linear.per_kw @ sun.expected_kw
    loading = linear.per_kw * sun.kw_per_error
    if setup.errors.loads:
        loading = np.hstack([loading, linear.per_load * load])
    loading = loading @ setup.errors.factor
    t = -excess / (np.sqrt(np.vecdot(loading, loading)) + 1e-12)
    return float(t.min()), excess, t


def idle_result(problem: StepProblem, excess: Array, t: Array) -> StepResult:
    """The result without curtailment, but for what depends on the method."""
    setup, idle, risk, low, high = problem.setup, problem.setup.plant.idle, 0.0, 0.0, 0.0
    if len(t):
        risks = ndtr(-t)
        risk, low, high = float(risks.max()), float(risks.max()), float(risks.sum())
    if high > _NEGLIGIBLE * setup.settings.eps:
        found = at_no_load(problem).risk(problem.sites.idle, rng=problem.stream("risk"))
        risk, low, high = found.value, found.low, found.high
    zeros, cost = setup.plant.zeros, cost_of(problem, idle, excess)
    result = StepResult(
        "optimal", idle, zeros, zeros, cost, 0.0, risk, low, high, *setup.voltage.extremes(excess)
    )
    if setup.settings.setpoint == "cap":
        result.cap_kw = problem.sites.setpoints(problem.sites.idle).cap_kw
    return result
