"""The route for a step without corners: the core linearises, optimises and corrects."""

from dataclasses import replace
from functools import cache

import jointbounds as jb
from powerflow_adapters.opf.answer import WARNINGS, Answer
from powerflow_adapters.opf.methods import StudyMethod
from powerflow_adapters.opf.objective import follows_flow, program_of
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.smooth import Smooth, at_no_load


class Tangents:
    """A step's black box and first tangents, which all methods on the same model share.

    Attributes:
        fixed: Whether the rows are the paper's, which never move.
    """

    def __init__(self, problem: StepProblem, smooth: Smooth, *, fixed: bool = False) -> None:
        self.problem, self.smooth, self.fixed = problem, smooth, fixed
        self.box = smooth.black_box()
        self._first: dict[tuple[float, ...], jb.Tangent | None] = {}

    def near(self, last: Answer | None) -> jb.Tangent | None:
        """At the present positions, from an answer at others if there is one."""
        if last is not None and last.tangent is not None and not self.fixed:
            return jb.linearise(self.box.replace(tangent=last.tangent), last.x) or last.tangent
        key = tuple(self.problem.setup.feeder.positions().values())
        if key not in self._first:
            self._first[key] = at_no_load(self.problem) if self.fixed else jb.linearise(self.box)
        return self._first[key]


class OnTangents:
    """A `Route`."""

    def __init__(self, tangents: Tangents, method: StudyMethod) -> None:
        self._tangents, self._problem, self._method = tangents, tangents.problem, method

    def solve(self, last: Answer | None = None) -> Answer | None:
        problem, tangents, chosen = self._problem, self._tangents, self._method.method
        if (tangent := tangents.near(last)) is None:
            return None
        assert chosen is not None
        on_tangent = jb.methods.OnTangent(chosen, refit=not tangents.fixed)
        trial: jb.Trial = jb.solve(
            (lambda at: program_of(problem, at[0]))
            if follows_flow(problem)
            else program_of(problem),
            [tangents.box.replace(tangent=tangent)],
            method=chosen if self._method.nonlinear else on_tangent,
            rng=problem.stream(self._method.name),
        ).details["trial"]
        x = problem.sites.tidy(trial.x, tangents.smooth.envelope.steered)
        trial, at = replace(trial, x=x), trial.tangents[0].rows.margins(x)
        warnings = [WARNINGS[doubt] for doubt in trial.doubts]
        if trial.remark and (trial.status != "optimal" or chosen.needs == "the worst samples"):
            warnings.insert(0, trial.remark)
        return Answer(
            x,
            problem.sites.setpoints(x),
            status="infeasible" if trial.status == "too_cautious" else trial.status,
            guaranteed=trial.guaranteed,
            excess=at.mean,
            distances=-at.mean / (at.std + 1e-12),
            risk=cache(lambda: trial.tangent_risk(0, problem.stream("risk"))),
            held=trial.estimates.get(0),
            details=trial.details,
            warnings=tuple(warnings),
            tangent=trial.tangents[0],
        )

    def risk_now(self, answer: Answer) -> jb.Estimate:
        tangent = self._tangents.near(answer)
        assert tangent is not None
        return tangent.risk(answer.x, rng=self._problem.stream("risk"))
