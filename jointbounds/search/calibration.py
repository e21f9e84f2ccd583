"""Bring the search to rest where fresh draws put each risk just under its eps.

The search steers by a cheap value of the risk that has a small, steady error. Each judgement
measures that error and moves the target to cancel it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jointbounds.conic.cone import Array, Indices
from jointbounds.conic.program import ConeProgram
from jointbounds.gaussian import Estimate
from jointbounds.search.clock import out_of_time
from jointbounds.search.expansion import reliability
from jointbounds.search.newton import Iterate, Newton, Stop

_ROUNDS = 8
# A safe decision ends the search if it costs at most this many deviations' worth more than the
# last step would at its target.
_NEAR_ENOUGH = 0.01
# Aiming this many half-widths under eps lets nine of ten fresh judgements pass.
_HALF_WIDTHS = 1.7
# In deviations, and far beyond the search's own error.
_PLAINLY_SHORT = 0.2


@dataclass(frozen=True)
class Safe:
    """A decision that has passed a judgement, with what its `Stop` says of the last step."""

    x: Array
    cost: float
    risks: Sequence[Estimate]
    binding: Sequence[Indices]
    multipliers: Sequence[Array] = ()
    certain: bool = True


@dataclass(frozen=True)
class Outcome:
    """The best safe decision, if any, with the search's last stop and judgement.

    Attributes:
        reason: As for `Stop`.
        certain: Whether "converged" or "blocked" rests on accurate steps and a clear judgement.
        local: Whether whole numbers were ruled out by cuts that are only known to hold nearby.
    """

    reason: str
    safe: Safe | None
    stop: Stop
    risks: Sequence[Estimate] = ()
    certain: bool = True
    local: bool = False

    @property
    def status(self) -> str:
        """What the search may claim, in cvxpy's words."""
        if self.safe is None and self.reason == "blocked":
            return "infeasible" if self.certain else "infeasible_inaccurate"
        if self.safe is None:
            return self.reason
        if self.reason != "converged":
            return "user_limit"
        return "optimal" if self.certain and self.safe.certain else "optimal_inaccurate"


class Calibration:
    """Runs the search and its judgements in turn, and moves the targets between them."""

    def __init__(self, newton: Newton, max_iterations: int) -> None:
        self.newton, self.max_iterations = newton, max_iterations
        self.eps = np.array([rows.eps for rows in newton.constraints])
        self.held = ~newton.is_free
        self.slack = max(measure.slack for measure in newton.measures)
        self.aims = self.eps * (1 - 0.6 * self.slack)
        self.errors = np.zeros(len(self.eps))

    def targets(self, risks: Array) -> Array:
        """The search's β at which the true risks are these."""
        return (np.array([reliability(risk) for risk in risks]) + self.errors) * self.held

    def judge(self, x: Array, *, rough: bool = False) -> list[Estimate]:
        """Judge every constraint at x."""
        return [
            measure.judge(x, rough=rough or not held)
            for measure, held in zip(self.newton.measures, self.held, strict=True)
        ]

    def is_safe(self, risks: Sequence[Estimate]) -> bool:
        """Whether every interval ends at or below its eps."""
        return bool((np.array([risk.high for risk in risks]) <= self.eps)[self.held].all())

    def calibrate(self, betas: Array, risks: Sequence[Estimate]) -> None:
        """Take the search's error from a judgement at the same decision."""
        truth = np.array([reliability(risk.value) for risk in risks])
        # Far from the limit the error says nothing about the error near it.
        near = np.abs(truth - [reliability(eps) for eps in self.eps]) < 1
        self.errors = np.where(near, betas - truth, self.errors)

    def cost(self, program: ConeProgram, stop: Stop) -> float:
        """What the search minimises."""
        free = self.newton.is_free
        return -float(stop.iterate.betas[free][0]) if free.any() else program.value(stop.x)

    def _safe(self, x: Array, cost: float, risks: Sequence[Estimate], stop: Stop) -> Safe:
        spent = (np.array([risk.value for risk in risks]) > 0.9 * self.eps) | ~self.held
        pairs = zip(stop.iterate.expansions, spent, strict=True)
        binding = [expansion.steering if binds else np.zeros(0, int) for expansion, binds in pairs]
        return Safe(x, cost, risks, binding, stop.multipliers, stop.certain)

    def _is_unsafe(self, risks: Sequence[Estimate]) -> bool:
        """Whether some interval lies wholly above its eps."""
        return bool((np.array([risk.low for risk in risks]) > self.eps)[self.held].any())

    def _out_of_reach(self, best: Safe | None, stop: Stop, risks: Sequence[Estimate]) -> Outcome:
        if best is not None:
            return Outcome("converged", best, stop, risks, stop.certain)
        # The targets lie a little under eps, so missing them does not alone rule out eps.
        return Outcome("blocked", None, stop, risks, stop.certain and self._is_unsafe(risks))

    def verdict(self, program: ConeProgram, here: Iterate) -> Outcome:
        """Judge a decision whose risks no continuous variable can change."""
        stop = Stop("converged", here.x, here, np.zeros(len(self.eps)), ~self.held)
        if (here.betas < self.targets(self.eps) - _PLAINLY_SHORT).any():
            # Each judgement makes the later ones stricter, so none is spent on a lost cause.
            return Outcome("blocked", None, stop)
        risks = self.judge(here.x, rough=True)
        if not (self.is_safe(risks) or self._is_unsafe(risks) or out_of_time(program)):
            risks = self.judge(here.x)
        best = self._safe(here.x, program.value(here.x), risks, stop)
        return self._out_of_reach(best if self.is_safe(risks) else None, stop, risks)

    def between(self, program: ConeProgram, unsafe: Outcome, safe: Array) -> Safe | None:
        """After an early stop, a safe decision on the way from its last one to a safe one."""
        last, there = unsafe.stop.x, self.judge(safe, rough=True)
        betas = np.array([[reliability(risk.high) for risk in at] for at in (unsafe.risks, there)])
        wanted = np.array([reliability(0.97 * eps) for eps in self.eps]) - betas[0]
        # Where β is concave it lies above this chord.
        share = (wanted / np.maximum(betas[1] - betas[0], 1e-9)).max()
        if not 0 < share < 1:
            return None
        x = last + share * (safe - last)
        risks = self.judge(x, rough=True)
        return Safe(x, program.value(x), risks, []) if self.is_safe(risks) else None

    def optimise(self, program: ConeProgram, here: Iterate) -> Outcome:
        """Search from `here`, with every variable continuous."""
        newton, best, was_blocked = self.newton, None, False
        last_step = newton.steps + self.max_iterations
        newton.start_afresh()
        for attempt in range(_ROUNDS):
            stop = newton.run(program, here, self.targets(self.aims), last_step)
            if stop.reason == "blocked":
                risks = self.judge(stop.x, rough=True)
                if self._is_unsafe(risks):
                    return self._out_of_reach(best, stop, risks)
            cut_short = stop.reason not in ("converged", "blocked")
            risks = self.judge(stop.x, rough=cut_short and out_of_time(program))
            safe, cost = self.is_safe(risks), self.cost(program, stop)
            if safe and (best is None or cost < best.cost):
                best = self._safe(stop.x, cost, risks, stop)
            if cut_short:
                return Outcome(stop.reason, best, stop, risks)
            if stop.reason == "blocked" and was_blocked:
                return self._out_of_reach(best, stop, risks)
            was_blocked = stop.reason == "blocked"

            values = np.array([max(risk.value, 1e-300) for risk in risks])
            widths = np.array([risk.high for risk in risks]) / values - 1
            widths = np.clip(widths, 0.0, 0.2)
            caution = 1 + max(attempt - 2, 0) / 2
            self.aims = self.eps / (1 + caution * (_HALF_WIDTHS * widths + newton.resolution))
            slack = np.minimum(self.slack, 6 * widths + max(3 * newton.resolution, 1e-4))
            spent = values >= np.minimum(self.eps * (1 - slack), self.aims * (1 - widths))
            if safe and not was_blocked and (spent | ~stop.binds | ~self.held).all():
                return Outcome("converged", best, stop, risks, stop.certain)
            if attempt >= 2 and not was_blocked:
                # The steps are as fine as their own error now, so a safe point will do.
                lacking = np.maximum(self.targets(self.aims) - self.targets(values), 0.0)
                if best is not None and best.cost <= cost + stop.prices @ (lacking + _NEAR_ENOUGH):
                    return Outcome("converged", best, stop, risks, stop.certain)
            # The first correction is small enough for the expansion at hand to carry it.
            kept = attempt == 0 or stop.iterate.x is stop.x
            here = stop.iterate if kept else newton.at(stop.x)
            self.calibrate(here.predict(stop.x), risks)
        return Outcome("user_limit", best, stop, risks)
