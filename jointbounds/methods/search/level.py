"""Bring the search to rest where fresh draws put each risk just under its eps.

The search steers by a cheap value of the risk that has a small, steady error. Each judgement
measures that error and moves the target to cancel it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...gaussian import Estimate
from ..conic.cone import Array, Indices
from ..conic.program import ConeProgram
from .expansion import reliability
from .newton import Iterate, Newton, Stop

_ROUNDS = 8
# Aiming this many half-widths under eps lets nine of ten fresh judgements pass.
_HALF_WIDTHS = 1.7


@dataclass(frozen=True)
class Safe:
    """A decision that has passed a judgement."""

    x: Array
    cost: float
    risks: Sequence[Estimate]
    binding: Sequence[Indices]


@dataclass(frozen=True)
class Outcome:
    """The best safe decision, if any, with the search's last stop and judgement."""

    reason: str
    safe: Safe | None
    stop: Stop
    risks: Sequence[Estimate] = ()


class Leveller:
    """Runs the search and its judgements in turn."""

    def __init__(self, newton: Newton, max_iterations: int) -> None:
        self.newton, self.max_iterations = newton, max_iterations
        self.eps = np.array([rows.eps for rows in newton.constraints])
        self.held = ~newton.is_free
        self.aims = self.eps * (1 - 10 * newton.resolution)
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

    def calibrate(self, here: Iterate, risks: Sequence[Estimate]) -> None:
        """Take the search's error from a judgement at the same decision."""
        truth = np.array([reliability(risk.value) for risk in risks])
        # Far from the limit the error says nothing about the error near it.
        near = np.abs(truth - [reliability(eps) for eps in self.eps]) < 1
        self.errors = np.where(near, here.betas - truth, self.errors)

    def cost(self, program: ConeProgram, stop: Stop) -> float:
        """What the search minimises."""
        free = self.newton.is_free
        return -float(stop.iterate.betas[free][0]) if free.any() else program.value(stop.x)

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
                if (np.array([risk.low for risk in risks]) > self.eps)[self.held].any():
                    return Outcome("converged" if best else "blocked", best, stop, risks)
            risks = self.judge(stop.x)
            safe, cost = self.is_safe(risks), self.cost(program, stop)
            if safe and (best is None or cost < best.cost):
                binding = [
                    expansion.steering if not held or risk.value > 0.9 * eps else np.zeros(0, int)
                    for expansion, risk, eps, held in zip(
                        stop.iterate.expansions, risks, self.eps, self.held, strict=True
                    )
                ]
                best = Safe(stop.x, cost, risks, binding)
            if stop.reason not in ("converged", "blocked"):
                return Outcome(stop.reason, best, stop, risks)
            if stop.reason == "blocked" and was_blocked:
                return Outcome("converged" if best else "blocked", best, stop, risks)
            was_blocked = stop.reason == "blocked"

            values = np.array([max(risk.value, 1e-300) for risk in risks])
            widths = np.array([risk.high for risk in risks]) / values - 1
            widths = np.clip(widths, 0.0, 0.2)
            caution = 1 + max(attempt - 2, 0) / 2
            self.aims = self.eps / (1 + caution * (_HALF_WIDTHS * widths + newton.resolution))
            spent = values >= self.aims * (1 - 1.5 * widths - 6 * newton.resolution - 1e-4)
            binds = stop.prices > 1e-6 * max(stop.prices.sum(), abs(cost), 1e-300)
            if safe and not was_blocked and (spent | ~binds | ~self.held).all():
                return Outcome("converged", best, stop, risks)
            here = stop.iterate if stop.iterate.x is stop.x else newton.at(stop.x)
            self.calibrate(here, risks)
        return Outcome("user_limit", best, stop, risks)
