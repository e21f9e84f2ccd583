"""The route for a step with caps, clipping or curves.

`joint` and `joint-ac` see the sites as they are, and so gain where those seldom peak together.
Every other method needs linear rows. It gets an `Envelope`, in which each site stands at its
ceiling or follows its sun. That overstates the output, which is not the safe side of every limit,
so its answer is then assessed with the real sites.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

import jointbounds as jb
from powerflow_adapters.opf import kinked
from powerflow_adapters.opf.answer import WARNINGS, Answer
from powerflow_adapters.opf.assessment import Assessment, assess
from powerflow_adapters.opf.grid import Array, Grid, Mask
from powerflow_adapters.opf.methods import StudyMethod, study_method
from powerflow_adapters.opf.objective import cost_of, follows_flow, program_near, program_of
from powerflow_adapters.opf.on_tangents import OnTangents, Tangents
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.settings import Setpoints
from powerflow_adapters.opf.smooth import Smooth

NOT_HELD = (
    "This method takes each site at its cap or its full sun. Here less output breaks a limit too, "
    "and the risk exceeds eps. Use joint-ac."
)
NOT_SEARCHED = (
    "The search with the real inverters found no safe set-points, so cheaper ones may exist."
)

_TIGHTENINGS = 5
_SHARES_TRIED = (0.0, 0.2, 0.4, 0.6, 0.8)
# How often a cost that follows the power flow is modelled anew, and the move that calls for it.
_COST_MODELS, _STALE = 6, 0.02
_SAME_COST = 1e-3


class WithCorners:
    """A `Route`. `safe_distance` is the method's, or NaN."""

    def __init__(
        self, problem: StepProblem, grid: Grid, method: StudyMethod, safe_distance: float
    ) -> None:
        self._problem, self._grid, self._method = problem, grid, method
        self._eps = problem.setup.settings.eps
        self._depth = safe_distance if math.isfinite(safe_distance) else -ndtri(self._eps)
        self._searches = type(method.method) is jb.methods.Joint and not problem.noiseless

    def solve(self, last: Answer | None = None) -> Answer | None:
        problem, method = self._problem, self._method
        if not self._searches:
            bounded = self._bounded(method)
            return bounded if bounded is None or bounded.solved else self._after_failure(bounded)
        if (found := self._search(method, problem.sites.idle)) is not None:
            return self._with_second_start(found)
        # Boole's answer has room to spare, which a search from it needs.
        bounded = self._bounded(study_method("boole"))
        if bounded is not None and not bounded.solved:
            bounded = self._bounded(study_method("joint"))
        return None if bounded is None else self._after_failure(bounded)

    def _after_failure(self, bounded: Answer) -> Answer:
        """Safe set-points after all, if the real sites allow any, or else the least risky."""
        problem, sites = self._problem, self._problem.sites
        if not problem.noiseless:
            method = self._method if self._searches else study_method("joint")
            if (found := self._search(method, bounded.x)) is not None:
                if self._searches:
                    return found
                return replace(found, status="infeasible", guaranteed=False, details={})
        answer = self._assessed(bounded, self._assess(bounded.setpoints))
        if answer.risk().high > self._eps and not problem.noiseless:
            # An envelope is blind to what less output breaks.
            risk = self.risk_now(answer)
            for x in (sites.tidy(share * sites.all_off) for share in _SHARES_TRIED):
                other = replace(bounded, x=x, setpoints=sites.setpoints(x), warnings=())
                if (lower := self.risk_now(other)).high < risk.low:
                    answer, risk = self._assessed(other, self._assess(other.setpoints)), lower
        if answer.risk().high > self._eps:
            warnings = tuple(warning for warning in answer.warnings if warning != NOT_HELD)
            return replace(answer, status="unsafe", guaranteed=False, warnings=warnings)
        if not self._searches:
            return replace(answer, status="infeasible", guaranteed=False)
        return replace(answer, status="user_limit", guaranteed=True, warnings=(NOT_SEARCHED,))

    def risk_now(self, answer: Answer) -> jb.Estimate:
        return assess(self._problem, answer.setpoints, self._grid, nonlinear=False).risk

    def _assess(self, setpoints: Setpoints) -> Assessment:
        return assess(self._problem, setpoints, self._grid, nonlinear=self._method.nonlinear)

    def _assessed(self, answer: Answer, found: Assessment) -> Answer:
        return replace(
            answer,
            excess=self._problem.excess(answer.setpoints, None, self._grid)[0],
            distances=found.distances,
            risk=lambda: found.risk,
            held=found.risk if self._method.nonlinear and not self._problem.noiseless else None,
            tangent=None,
        )

    def _with_second_start(self, found: Answer) -> Answer:
        """Search from an envelope's answer too, where the cost may have another valley.

        A set-point does nothing until it takes a site below what its inverter allows, so none
        may be cheaper.
        """
        problem, sites = self._problem, self._problem.sites
        if found.status == "optimal" and not follows_flow(problem):
            curtailed = sites.of_site(found.x) > _STALE
            volt_watt = problem.setup.plant.steepest.real.any()
            if (sites.steered_at_ceiling and not volt_watt) or len(curtailed) < 2:
                return found
            if not (curtailed.any() and (curtailed & self._limited(sites.idle)).any()):
                return found
        start = self._on_envelopes(study_method("boole"), None)
        other = self._search(self._method, start.x) if start is not None and start.solved else None
        return found if other is None else min(found, other, key=self._cost)

    def _cost(self, answer: Answer) -> float:
        return cost_of(self._problem, answer.setpoints, answer.excess)

    def _search(self, method: StudyMethod, start: Array) -> Answer | None:
        """Safe set-points with the real sites, if any are found."""
        problem, answers = self._problem, list[Answer]()
        if not follows_flow(problem):
            return self._guided(method, program_of(problem), start)
        for _ in range(_COST_MODELS):
            if (found := self._guided(method, program_near(problem, start), start)) is None:
                break
            answers.append(found)
            moved, start = (found.x - start)[: problem.setup.plant.variables], found.x
            *earlier, cost = map(self._cost, answers)
            slack = _SAME_COST * abs(cost)
            at_rest = np.abs(moved).max() < _STALE or (earlier and abs(earlier[-1] - cost) <= slack)
            if at_rest and cost <= min(earlier, default=cost) + slack:
                return found
        if not answers:
            return None
        return replace(
            min(answers, key=self._cost), status="user_limit", warnings=(WARNINGS["unconverged"],)
        )

    def _guided(self, method: StudyMethod, program: jb.ConeProgram, start: Array) -> Answer | None:
        problem = self._problem
        assert method.method is not None
        trial = jb.solve(
            program,
            [kinked.black_box(problem, self._grid, start)],
            method=method.method if method.nonlinear else jb.methods.OnTangent(method.method),
            rng=problem.stream(method.name),
        ).details.get("trial")
        if trial is None or not trial.solved:
            return None
        x, linear = problem.sites.tidy(trial.x), trial.details["surrogate_risk"]
        setpoints = problem.sites.setpoints(x)
        return Answer(
            x,
            setpoints,
            trial.status,
            trial.guaranteed,
            excess=problem.excess(setpoints, None, self._grid)[0],
            distances=trial.details["distances"],
            risk=lambda: linear,
            held=trial.estimates[0] if method.nonlinear else None,
            warnings=tuple(WARNINGS[doubt] for doubt in trial.doubts),
        )

    def _bounded(self, method: StudyMethod) -> Answer | None:
        """The answer on an envelope, with rows tightened until the real sites keep its promise."""
        shift = np.zeros(len(self._problem.setup.limits.elements))
        for round_ in range(_TIGHTENINGS):
            answer = self._on_envelopes(method, shift)
            if answer is None or not answer.solved:
                return answer
            found = self._assess(answer.setpoints)
            risk = found.risk.high if self._searches else found.risk.low
            if risk <= self._eps or not answer.guaranteed:
                return self._assessed(answer, found)
            assert answer.tangent is not None
            at = answer.tangent.rows.margins(answer.x)
            understated = found.heights - (at.mean - ndtri(self._eps) * at.std)
            at_risk = found.distances < 1 - ndtri(self._eps)
            together = (
                0.05 + ndtri(min(found.risk.value, 2 * self._eps)) - ndtri(self._eps)
            ) * found.deviations
            shift = shift + (1.2 + round_ / 2) * at_risk * (understated.clip(0, 1) + together)
        assert answer is not None
        answer = self._assessed(answer, found)
        return replace(answer, status="user_limit", guaranteed=False, warnings=(NOT_HELD,))

    def _on_envelopes(self, method: StudyMethod, shift: Array | None) -> Answer | None:
        """The cheapest answer among a few envelopes, each of which holds for any set-points."""
        problem, sites = self._problem, self._problem.sites
        answers: dict[bytes, Answer | None] = {}

        def on(at_ceiling: Mask) -> Answer | None:
            if at_ceiling.tobytes() not in answers:
                smooth = Smooth(problem, self._grid, sites.envelope(at_ceiling), shift)
                found = OnTangents(Tangents(problem, smooth), method).solve()
                answers[at_ceiling.tobytes()] = found
            return answers[at_ceiling.tobytes()]

        idle = on(self._limited(sites.idle))
        if idle is not None and idle.solved and not idle.x.any() and not follows_flow(problem):
            return idle
        steered = on(sites.steered_at_ceiling & problem.setup.plant.curtailable)
        if steered is not None and steered.solved:
            on(self._limited(steered.x))
        solved = [answer for answer in answers.values() if answer is not None and answer.solved]
        if not solved:
            return steered or idle
        return min(solved, key=self._cost)

    def _limited(self, x: Array) -> Mask:
        """The sites that stand at their ceilings when the sun is as high as the method fears."""
        problem, sites = self._problem, self._problem.sites
        setpoints = sites.setpoints(x)
        high_kw = (sites.sun.expected_kw + self._depth * sites.std_kw)[None]
        offer = problem.setup.plant.offer(setpoints, high_kw)
        power = problem.flow(offer, problem.load[None], self._grid)[0]
        limited: Mask = (power.real < (1 - 1e-9) * (1 - setpoints.share) * high_kw)[0]
        # The room for a site's kvar rests on its set-point, which must therefore stay in force.
        limited[problem.setup.plant.dispatched] = sites.steered_at_ceiling
        return limited
