"""One step by one method after another, from the problem to the result."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from powerflow_adapters.backends.names import listed
from powerflow_adapters.opf.answer import Answer, Route
from powerflow_adapters.opf.assessment import assess
from powerflow_adapters.opf.calibrated import Calibrated
from powerflow_adapters.opf.controls import FRESH_START, Positions, settle_from, with_controls
from powerflow_adapters.opf.grid import Array, Mask, Points
from powerflow_adapters.opf.methods import GIVEN, StudyMethod
from powerflow_adapters.opf.objective import cost_of, idle_is_cheapest
from powerflow_adapters.opf.on_tangents import OnTangents, Tangents
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.result import StepResult, figures_of
from powerflow_adapters.opf.settings import Setpoints
from powerflow_adapters.opf.smooth import Smooth
from powerflow_adapters.opf.with_corners import WithCorners

DIVERGED = (
    "The power flow diverges even with all PV switched off. "
    "Check the load profile, which multiplies the model's loads."
)
RESTLESS = (
    "Regulators or capacitors do not come to rest at these set-points. The risk holds only at the "
    "recorded positions."
)
OVERLOADED = "Overloaded even with every site off, and so only kept from getting worse: {}."
_UNHELD = (
    'At the forecast, "{}" carries more than the engine\'s default rating. The model states no '
    "rating for it, so none is held."
)
_TOO_MANY_KVAR = "The given kvar exceed an inverter's rating. One that clips then gives no kW."
_MOST_NAMES = 8


class StepSolve:
    """Shares work among the methods. `positions` are those of the controls without curtailment."""

    def __init__(self, problem: StepProblem, positions: Positions | None) -> None:
        self._problem, self._positions = problem, positions
        self._settles = bool(positions) and problem.setup.settings.controls == "settle"
        self._tangents: dict[bool, Tangents] = {}

    def result(self, method: StudyMethod, safe_distance: float) -> tuple[StepResult, Answer | None]:
        """The method's result, with the answer behind it. The controls stay at its positions."""
        problem, positions = self._problem, self._positions
        problem.setup.feeder.move_controls(positions)
        answer: Answer | None
        if method.method is None:
            answer, positions = self._judged(method)
        elif positions and self._settles:
            rest = with_controls(problem, positions, self._route(method, safe_distance))
            answer, positions = (None, positions) if rest is None else rest[:2]
        else:
            answer = self._route(method, safe_distance).solve()
        if answer is None:
            return self._diverged(), None
        result = self._result(answer)
        result.positions = positions
        return result, answer

    def _route(self, method: StudyMethod, safe_distance: float) -> Route:
        problem, setup = self._problem, self._problem.setup
        if method.from_history:
            return Calibrated(problem, method)
        no_load = setup.settings.linearize == "no-load" and not method.nonlinear
        grid = setup.no_load if no_load else setup.feeder
        if problem.cornered:
            return WithCorners(problem, grid, method, safe_distance)
        if no_load not in self._tangents:
            fixed = no_load and problem.is_linear
            self._tangents[no_load] = Tangents(problem, Smooth(problem, grid), fixed=fixed)
        return OnTangents(self._tangents[no_load], method)

    def _judged(self, method: StudyMethod) -> tuple[Answer, Positions | None]:
        """The risk under the power flow of the user's set-points, or of none."""
        problem, feeder, positions = self._problem, self._problem.setup.feeder, self._positions
        setpoints = problem.step.given if method == GIVEN else problem.setup.plant.idle
        if setpoints is None:
            raise ValueError('The method "given" needs set-points, but this step has none.')
        eps, plant, warnings = problem.setup.settings.eps, problem.setup.plant, []
        if self._settles:
            positions, at_rest = settle_from(problem, feeder.file_positions, setpoints)
            warnings += [] if at_rest or setpoints.positions else [RESTLESS]
        if setpoints.positions:
            own = feeder.file_positions | dict(setpoints.positions)
            moved = self._settles and own != positions
            if moved and assess(problem, setpoints, feeder, nonlinear=False).risk.low > eps:
                warnings.append(FRESH_START)
            feeder.move_controls(positions := own)
        if (
            np.abs(setpoints.kvar[plant.takes_kvar]) > 1.000001 * plant.kva[plant.takes_kvar]
        ).any():
            warnings.append(_TOO_MANY_KVAR)
        found = assess(problem, setpoints, feeder, nonlinear=True)
        status = (
            "safe" if found.risk.high <= eps else "risky" if found.risk.low > eps else "undecided"
        )
        answer = Answer(
            problem.sites.idle,
            setpoints,
            status,
            guaranteed=status == "safe",
            excess=problem.excess(setpoints)[0],
            distances=found.distances,
            risk=lambda: found.risk,
            held=found.risk,
            warnings=tuple(warnings),
        )
        return answer, positions

    def _result(self, answer: Answer) -> StepResult:
        problem, setup, setpoints = self._problem, self._problem.setup, answer.setpoints
        risk, held = answer.risk(), answer.held
        excess = answer.excess
        # How far a limit is broken is too weighty to leave to the linear model.
        if answer.status == "unsafe" and np.isfinite(true := problem.excess(setpoints)[0]).all():
            excess = true
        v_low, v_high = setup.voltage.extremes(excess)
        result = StepResult(
            status=answer.status,
            setpoints=setpoints,
            alpha=problem.sites.alpha(setpoints),
            kvar=setpoints.kvar
            if setup.plant.passive
            else problem.point(setpoints).power_kva[0].imag,
            cost=cost_of(problem, setpoints, answer.excess),
            curtailed_kwh=float(problem.sites.lost_kw(setpoints).sum()) * problem.step.hours,
            risk=risk.value,
            risk_low=risk.low,
            risk_high=risk.high,
            v_low=v_low,
            v_high=v_high,
            guaranteed=answer.guaranteed,
            held_risk=math.nan if held is None else held.value,
            held_risk_high=math.nan if held is None else held.high,
            warnings=answer.warnings,
        )
        if setup.settings.setpoint == "cap":
            idle = setpoints is setup.plant.idle
            result.cap_kw = (problem.sites.setpoints(answer.x) if idle else setpoints).cap_kw
        result.p_all, result.quantile = figures_of(answer.details)
        if answer.x.any() or not (answer.solved or answer.status == "safe"):
            self._name_limits(result, answer.distances)
        if answer.status in ("unsafe", "risky"):
            result.broken_nodes = setup.voltage.broken(excess)
        add_loadings(problem, result, excess)
        return result

    def _name_limits(self, result: StepResult, t: Array) -> None:
        """The nodes and elements about as near to failing as the nearest, or all to blame."""
        setup, reach = self._problem.setup, t.min() + 0.1
        if blames := result.status in ("unsafe", "risky"):
            reach = max(reach, -ndtri(setup.settings.eps))
            # The linear model misses some rows, and a search skips those that never fail alone.
            t = np.where(self._seen_to_fail(result.setpoints), np.minimum(t, reach), t)
        elif result.status != "infeasible" and not idle_is_cheapest(self._problem):
            # The costs alone may have shaped these set-points.
            slack = t.min() >= result.quantile + 0.01
            if result.risk <= 0.01 * setup.settings.eps and math.isnan(result.quantile):
                slack = True
            if self._problem.cornered:
                slack = t.min() > 1 - ndtri(setup.settings.eps)
            if slack:
                return
        is_loading = np.arange(len(t)) >= len(t) - len(setup.loading.elements)
        names, is_named = [], np.zeros(len(t), dtype=bool)
        for own in (~is_loading, is_loading):
            # Where a voltage and a loading share the risk, the lesser of the two binds as well.
            nearest = t[own].min(initial=np.inf)
            binds = nearest < min(t.min(), 1 - ndtri(setup.settings.eps)) + 0.6
            rows = np.flatnonzero(own & (t <= max(reach, nearest + 0.1 if binds else reach)))
            is_named[rows] = True
            rows = rows[np.argsort(t[rows], kind="stable")]
            found = tuple(dict.fromkeys(setup.limits.elements[row] for row in rows))
            names.append(found if blames else found[:_MOST_NAMES])
        result.nodes, result.elements = names
        groups = zip(setup.limits.kinds, setup.limits.groups, strict=True)
        result.limits = tuple(kind for kind, rows in groups if is_named[rows].any())

    def _seen_to_fail(self, setpoints: Setpoints) -> Mask:
        """Rows that the power flow breaks at the forecast, or with as much or little sun as ε."""
        problem, setup, errors = self._problem, self._problem.setup, None
        if not problem.noiseless:
            depths = ndtri(setup.settings.eps) * np.array([0, -1, 1])
            errors = np.outer(depths, setup.errors.factor @ problem.more_sun())
        return np.asarray((problem.excess(setpoints, errors) > 0).any(axis=0))

    def _diverged(self) -> StepResult:
        problem, sites = self._problem, self._problem.sites
        setpoints, costs = sites.setpoints(sites.all_off), problem.setup.settings.costs
        alpha, lost_kwh = (
            sites.alpha(setpoints),
            float(sites.lost_kw(setpoints).sum() * problem.step.hours),
        )
        cost = float(costs.curtailment * (alpha @ alpha) + costs.energy * lost_kwh)
        result = StepResult("diverged", setpoints, alpha, setpoints.kvar, cost, lost_kwh)
        if problem.setup.settings.setpoint == "cap":
            result.cap_kw = setpoints.cap_kw
        return replace(result, positions=self._positions, warnings=(DIVERGED,))


def add_loadings(problem: StepProblem, result: StepResult, excess: Array) -> None:
    """Fill in the highest loadings, and warn of those that are not held to the limit."""
    feeder, most = problem.setup.feeder, problem.setup.settings.loading_max
    if len(feeder.held.positions):
        result.loading_high = problem.loading.highest(
            excess, lambda: Points(problem.point(result.setpoints).power_kva, problem.load[None])
        )
        if overloaded := problem.loading.overloaded:
            result.warnings += (OVERLOADED.format(listed(overloaded, most=3)),)
    if most is not None and len(feeder.reported.positions):
        loadings = feeder.unheld(problem.point(result.setpoints))
        result.unheld_loading = float(loadings.max())
        if result.unheld_loading > max(most, 1):
            result.warnings += (_UNHELD.format(feeder.reported.ratings[loadings.argmax()].element),)
