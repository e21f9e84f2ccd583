"""Hold the true risks of cheap black boxes to their eps, under Gaussian noise.

`descent` takes cone steps on the quantiles of `quantile`, which use fixed draws. A `judge` then
measures the risks on fresh draws, the levels move to cancel the fixed draws' error, and the steps
go on until a fresh interval confirms every eps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf
from time import monotonic

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.program import ConeProgram, Point, no_point
from jointbounds.gaussian import Estimate
from jointbounds.methods.joint import Joint
from jointbounds.methods.least_risk import LeastRisk
from jointbounds.nonlinear.descent import Descent
from jointbounds.nonlinear.judge import ROUGH, Judge
from jointbounds.nonlinear.quantile import Steering
from jointbounds.nonlinear.solution import BlackBoxSolution
from jointbounds.nonlinear.stand_ins import as_box, linear_part
from jointbounds.nonlinear.starts import nearest, way_out
from jointbounds.rows.audit import Original, audit
from jointbounds.rows.black_box import BlackBoxRows, Constraint
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model, quantile_of
from jointbounds.rows.solution import Solution
from jointbounds.search.clock import deadline_of, until
from jointbounds.search.per_row import density

# Plain draws steer down to this risk. Below it the level falls by stages, each with new draws.
_PLAIN_LEVEL, _STAGE = 0.01, 100.0
_ROUNDS, _RESTARTS, _PATIENCE, _RESCUE_STEPS = 8, 3, 8, 12

LOCAL = "Nothing says that a black box's safe decisions are convex, so this optimum is local."
_STOPS = {
    "user_limit": "The search stopped before it converged.",
    "stalled": "The steps stalled where no optimum could be confirmed, as they may at a jump.",
    "runaway": "The decision grew without end, so a constraint may be missing.",
    "blocked": "The search is only local, and found no way to lower the risk further.",
    "unconverged": "Fresh draws did not confirm the decisions at which the steps came to rest.",
    "solver_error": "The solver failed on a step.",
}


def solve_cheap(
    method: Joint,
    program: ConeProgram,
    constraints: Sequence[Constraint],
    rng: np.random.Generator,
    original: Original,
    risk_of: Callable[[Constraint, Array], Estimate],
) -> BlackBoxSolution:
    """Find a local optimum at which fresh draws confirm every eps, with 99% confidence each."""
    if isinstance(method, LeastRisk):
        raise ValueError(
            "The risk of a cheap black box cannot be minimised. Give it an eps and minimise a "
            "cost, and compare a few values of eps."
        )
    if len(program.integers):
        raise ValueError(
            'Method "joint" cannot take integer variables together with a cheap black box. Make '
            "them continuous, or fix them and solve once for each choice."
        )
    if not all(constraint.gaussian for constraint in constraints):
        raise ValueError('Method "joint" needs Gaussian noise, but this noise is given by samples.')
    search = _Search(method, program, constraints, rng, original)
    answer = search.run()
    solution = BlackBoxSolution(
        Model(program, [rows for rows in constraints if isinstance(rows, Rows)], rng),
        constraints,
        answer.point,
        risk_of,
        guaranteed=True,
        message=answer.message,
        risks=answer.risks,
    )
    solution.model.program.deadline = inf
    solution.details["iterations"] = search.steps
    solution.savings = list(answer.savings) or solution.savings
    solution.tolerances = list(answer.tolerances) or solution.tolerances
    return solution


@dataclass(frozen=True)
class _Answer:
    """With a decision, it is confirmed safe unless its status says "inaccurate"."""

    point: Point
    message: str = ""
    risks: Sequence[Estimate] | None = None
    savings: Sequence[float] = ()
    tolerances: Sequence[float] = ()


class _Search:
    def __init__(
        self,
        method: Joint,
        program: ConeProgram,
        constraints: Sequence[Constraint],
        rng: np.random.Generator,
        original: Original,
    ) -> None:
        self.method, self.constraints, self.rng, self.original = method, constraints, rng, original
        self.model = Model(program, [linear_part(c, program.size) for c in constraints], rng)
        self.program = self.model.program
        # No cone is solved past the program's deadline, so some time is kept for a safe decision.
        left = deadline_of(self.program) - monotonic()
        self.deadline = deadline_of(self.program, min(method.time_limit, 0.6 * left))
        self.eps = np.array([constraint.eps for constraint in constraints])
        self.steps = 0
        self.best: _Answer | None = None

    def run(self) -> _Answer:
        program, method = self.program, self.method
        boxes = [c for c in self.constraints if isinstance(c, BlackBoxRows)]
        start = np.zeros(program.size)
        for box in reversed(boxes):
            start[box.columns] = box.start[box.columns]
        if len(boxes) < len(self.constraints) and self.model.relaxation.status == "infeasible":
            return _Answer(no_point("infeasible"))
        first = nearest(program, start, np.arange(program.size), program.scale)
        if first.x is None:
            message = "No decision meets the constraints without noise."
            return _Answer(first, message if first.status == "infeasible" else "")

        bounds = program.lower, program.upper
        if program.clip_box is not None:
            bounds = (
                np.maximum(bounds[0], program.clip_box[0]),
                np.minimum(bounds[1], program.clip_box[1]),
            )
        self.steerings = [
            Steering(as_box(c), max(c.eps, _PLAIN_LEVEL), program.scale, bounds, self.rng)
            for c in self.constraints
        ]
        self.judges = [
            Judge(steering, isinstance(c, Rows), method.rtol, method.rtol == Joint.rtol, self.rng)
            for steering, c in zip(self.steerings, self.constraints, strict=True)
        ]
        self.descent = Descent(program, self.steerings, first.x)
        reason = self._by_stages()
        answer = self._calibrated(reason)
        self.steps = self.descent.steps
        return answer

    def _restart(self) -> bool:
        x = way_out(self.descent, self.rng)
        if x is not None:
            self.descent.move_to(x)
        return x is not None

    def _descend(self) -> str:
        descent, most = self.descent, self.method.max_iterations
        with until(self.program, self.deadline):
            reason = descent.run(min(descent.steps + _PATIENCE, most), self.deadline)
            if reason == "user_limit" and descent.steps < most and monotonic() < self.deadline:
                # Near a pole, steps gain only a share of the distance to it.
                if descent.risks(descent.x).max() > 0.99:
                    self._restart()
                reason = descent.run(most, self.deadline)
            for _ in range(_RESTARTS):
                if reason != "blocked" or not self._restart():
                    break
                reason = descent.run(most, self.deadline)
        return "user_limit" if reason == "blocked" and monotonic() >= self.deadline else reason

    def _by_stages(self) -> str:
        reason = self._descend()
        while reason in ("converged", "stalled"):
            above = [s for s in self.steerings if s.level > s.box.eps]
            if not above:
                break
            for steering in above:
                steering.refit(self.descent.x)
                steering.level = max(steering.level / _STAGE, steering.box.eps)
            reason = self._descend()
        if reason in ("converged", "stalled") and (self.eps < _PLAIN_LEVEL).any():
            self._refit(self.eps < _PLAIN_LEVEL)
            reason = self._descend()
        return reason

    def _refit(self, which: np.ndarray) -> None:
        for k in np.flatnonzero(which):
            self.steerings[k].refit(self.descent.x)

    def _calibrated(self, reason: str) -> _Answer:
        """Correct the levels by fresh draws, until a look confirms a decision that spends eps."""
        # The true risk over that on the fixed draws, as a weighted mean of logarithms.
        errors, trust, misses = np.zeros(len(self.eps)), np.zeros(len(self.eps)), 0
        measured = False
        for _ in range(_ROUNDS):
            if reason not in ("converged", "stalled", "blocked"):
                return self._cut_short(reason)
            audited = self._audited(self.descent.x)
            assert audited.x is not None
            if audited.status != "optimal":
                return _Answer(Point(audited.status, audited.x, audited.value), audited.remark)
            levels = np.array([steering.level for steering in self.steerings])
            steered = self.descent.risks(audited.x)
            if reason == "blocked" and (steered > 1.2 * self.eps).any():
                return self._cut_short(reason)
            binds = self._binds()
            looking = measured or (steered < 0.8 * self.eps).all()
            risks = self._judged(audited, looking)
            if monotonic() >= self.deadline and not (looking and self._is_safe(risks)):
                return self._cut_short("user_limit")
            values = np.array([risk.value for risk in risks])
            if looking and self._is_safe(risks):
                self._keep(audited, risks)
                floors = [min(judge.aim(3 + misses), 0.99 * judge.eps) for judge in self.judges]
                # Where the risk jumps past eps, no level can spend it.
                if ((values >= floors) | ~binds | (steered < 0.8 * levels)).all():
                    return self._final(reason, audited, risks)
            elif looking:
                misses += 1

            usable = (values > 0) & (steered > 0.3 * levels)
            seen = np.log(np.maximum(values, 1e-300) / np.where(binds, levels, steered + 1e-300))
            weight = usable * (2.0 if looking else 1.0)
            # What was learnt at a decision far from this one no longer applies.
            trust *= np.abs(seen - errors) < [3 * judge.width for judge in self.judges]
            trust += weight
            errors += weight / np.maximum(trust, 1.0) * (seen - errors)
            # A large error under weighted draws means that they miss a region.
            astray = (self.eps < _PLAIN_LEVEL) & (values > 1.3 * np.maximum(steered, self.eps))
            self._refit(astray)
            errors[astray] = trust[astray] = 0.0
            measured = not astray.any()
            for steering, judge, error in zip(self.steerings, self.judges, errors, strict=True):
                level = judge.aim(1 + misses / 2) * np.exp(-np.clip(error, -0.5, 2.0))
                steering.level = float(min(level, (1 + judge.eps) / 2))
            reason = self._descend()
        return self._cut_short("blocked" if reason == "blocked" else "unconverged")

    def _audited(self, x: Array) -> Solution:
        """The decision after the checks against the model, which may move it a little."""
        point = Point("optimal", x, self.program.value(x))
        solution = Solution(self.model, point, guaranteed=False)
        # The checks must not be cut short.
        deadline, self.program.deadline, self.program.frame = self.program.deadline, inf, None
        audit(solution, self.original)
        self.program.deadline = deadline
        return solution

    def _judged(self, audited: Solution, looking: bool, rough: bool = False) -> list[Estimate]:
        assert audited.x is not None
        risks = []
        for judge, given, rows in zip(self.judges, self.constraints, audited.rows, strict=True):
            linear = rows if isinstance(given, Rows) else None
            if looking:
                risks.append(judge.look(audited.x, linear, inf if rough else self.deadline, rough))
            else:
                risks.append(judge.measure(audited.x, linear, self.deadline))
        return risks

    def _is_safe(self, risks: Sequence[Estimate]) -> bool:
        """By the upper ends, or by the values where no affordable interval could tell."""
        pairs = zip(risks, self.judges, strict=True)
        return all((r.high if judge.provable else r.value) <= judge.eps for r, judge in pairs)

    def _binds(self) -> np.ndarray:
        last = self.descent.last
        if last is None:
            return np.ones(len(self.eps), dtype=bool)
        return np.array([own[0] > -0.01 for own in self.descent.by_constraint(last.predicted)])

    def _answer(
        self, point: Point, message: str, audited: Solution, risks: Sequence[Estimate]
    ) -> _Answer:
        if any(risk.high > eps for risk, eps in zip(risks, self.eps, strict=True)):
            point = replace(point, status="optimal_inaccurate", multipliers=())
            message += (
                " The estimated risks are within eps, but there is no guarantee: so small an eps "
                "takes too many draws to rule out failures that none of them met."
            )
        return _Answer(point, message, risks, tolerances=audited.tolerances)

    def _keep(self, audited: Solution, risks: Sequence[Estimate]) -> None:
        if self.best is None or audited.value < self.best.point.value:
            point = Point("user_limit", audited.x, audited.value)
            self.best = self._answer(point, "This is its best safe decision.", audited, risks)

    def _final(self, reason: str, audited: Solution, risks: Sequence[Estimate]) -> _Answer:
        descent, last = self.descent, self.descent.last
        if reason != "converged" or last is None or last.prices is None:
            return self._with_best(reason)
        binds, binding, savings = self._binds(), [], []
        prices, limits = descent.by_constraint(last.prices), descent.by_constraint(last.predicted)
        for k, local in enumerate(descent.locals):
            rows = local.rows if binds[k] else local.rows[:0]
            binding.append(np.union1d(rows, local.certain[limits[k][1:] > -0.01]))
            per_eps = local.per_deviation / density(quantile_of(self.eps[k]))
            # Where the risk jumps past eps, a little more of it buys nothing.
            spent = binds[k] and risks[k].value > 0.8 * self.judges[k].aim(1)
            savings.append(float(prices[k][0] * per_eps) if spent else 0.0)
        multipliers = () if last.held else last.point.multipliers
        point = Point("optimal", audited.x, audited.value, binding=binding, multipliers=multipliers)
        message = LOCAL
        share = min(
            (j.aim(1) / j.eps for j, b in zip(self.judges, binds, strict=True) if b), default=1
        )
        if share < 0.9:
            point = replace(point, status="user_limit", multipliers=())
            message += (
                f" The limit on draws leaves about {1 - share:.0%} of eps unspent. An rtol other "
                "than the default allows more draws."
            )
        return replace(self._answer(point, message, audited, risks), savings=savings)

    def _with_best(self, reason: str) -> _Answer:
        assert self.best is not None
        stop = _STOPS.get(reason, _STOPS["solver_error"])
        return replace(self.best, message=f"{stop} {self.best.message}")

    def _cut_short(self, reason: str) -> _Answer:
        """The best decision that a quick look confirms, after the steps ended without one."""
        if "unbounded" in reason:
            # The ray leaves the black boxes' variables alone, but no decision is known to be safe.
            return _Answer(no_point("infeasible_or_unbounded"))
        if self.best is None:
            self._rescue(reason)
        if self.best is not None:
            return self._with_best(reason)
        message = f"No safe decision was found. {_STOPS.get(reason, _STOPS['solver_error'])}"
        if reason == "blocked":
            least = min((r for _, r in self.descent.visited), key=lambda r: (r / self.eps).max())
            message += (
                f" The least risk found is about {', '.join(f'{risk:.3g}' for risk in least)}. "
                "Another start may do better."
            )
            return _Answer(no_point("infeasible_inaccurate"), message)
        failed = reason not in _STOPS or reason == "solver_error"
        return _Answer(no_point("solver_error" if failed else "user_limit"), message)

    def _rescue(self, reason: str) -> None:
        """Look for a decision with room to spare, so that few draws confirm it."""
        descent, wanted = self.descent, self.eps * (1 - 2.5 * ROUGH)
        boldest = descent.x
        for steering in self.steerings:
            if steering.box.refuge is not None:
                everything = np.arange(self.program.size)
                x = nearest(self.program, steering.box.refuge, everything, self.program.scale).x
                if x is not None:
                    descent.move_to(x)
        for _ in range(3):
            safe = [x for x, risks in descent.visited if (risks <= wanted).all()]
            safe.sort(key=self.program.value)
            x = next((x for x in safe if (descent.risks(x) <= wanted).all()), None)
            if x is None and reason != "blocked":
                x = self._first_safe(wanted)
            if x is None:
                return
            audited = self._audited(self._towards(x, boldest, wanted))
            if audited.status == "optimal":
                risks = self._judged(audited, looking=True, rough=True)
                if self._is_safe(risks):
                    self._keep(audited, risks)
                    return
                self._refit(self.eps < _PLAIN_LEVEL)
            wanted = wanted / 2

    def _first_safe(self, wanted: Array) -> Array | None:
        """A few more steps, which only the program's own deadline stops."""
        descent, steps = self.descent, self.descent.steps
        for _ in range(_RESCUE_STEPS):
            for steering, risk in zip(self.steerings, wanted, strict=True):
                if risk < _PLAIN_LEVEL / 2:
                    steering.refit(descent.x)
                steering.level = risk / 2
            reason = descent.run(steps + 1, deadline_of(self.program))
            descent.steps = steps
            if (descent.risks(descent.x) <= wanted).all():
                return descent.x
            if reason != "user_limit" or monotonic() >= deadline_of(self.program):
                break
        return None

    def _towards(self, safe: Array, bold: Array, wanted: Array) -> Array:
        """As far from a safe decision towards a cheaper one as the fixed draws allow."""
        if self.program.value(bold) < self.program.value(safe):
            for _ in range(8):
                middle = (safe + bold) / 2
                if (self.descent.risks(middle) <= wanted).all():
                    safe = middle
                else:
                    bold = middle
        return safe
