"""What the methods that search have in common: where to start, and what to return."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from numbers import Integral
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jointbounds.conic.cone import Array
from jointbounds.conic.program import Point, continuous, no_point
from jointbounds.gaussian import Estimate
from jointbounds.rows.described import Described
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model, distances_for, quantile_of, scores_of, solve_roughly
from jointbounds.rows.solution import Solution
from jointbounds.search.calibration import Calibration, Outcome
from jointbounds.search.clock import deadline_of, first_deadline, out_of_time, sparing, until
from jointbounds.search.expansion import reliability
from jointbounds.search.integers import optimise_whole
from jointbounds.search.measure import Measure
from jointbounds.search.newton import Iterate, Newton
from jointbounds.search.per_row import density, savings_for
from jointbounds.search.roomiest import roomiest_point
from jointbounds.search.stopgap import stopgap


@dataclass(frozen=True, kw_only=True)
class Searching(Described):
    """A method that holds a measure of each joint risk to its eps."""

    max_iterations: int = 100
    time_limit: float = inf

    # Whether the measure is the risk itself rather than a bound on it.
    _exact: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not (isinstance(self.max_iterations, Integral) and self.max_iterations >= 0):
            raise ValueError(f"max_iterations must be a whole number; got {self.max_iterations!r}.")
        if not self.time_limit >= 0:
            raise ValueError(f"time_limit must be a number of seconds; got {self.time_limit!r}.")

    def guarantees(self, rows: Rows) -> bool:
        """Whether it holds the joint risk of such rows to their eps, whenever it succeeds."""
        return True

    def safe_distance(self, rows: Rows) -> float:
        """Rows that are all this many deviations from failing satisfy it."""
        return quantile_of(rows.eps / rows.count)

    def accepts(self, rows: Rows, x: Array) -> bool:
        """Whether the rows' risks at x add up to at most eps."""
        return bool(ndtr(-scores_of(rows, x)).sum() <= rows.eps)

    @abstractmethod
    def _measure(self, rows: Rows, model: Model) -> Measure: ...

    def _is_local(self, model: Model) -> bool:
        """Only normal or Student's noise on the right-hand side is sure to leave a convex set."""
        return any(
            r.size > 1
            and (r.loading_slope is not None or not (r.law is None or r.law.is_elliptical))
            for r in model.constraints
        )

    def _fallback(self, model: Model, cutoff: float = inf, deadline: float = inf) -> Point:
        """A decision that is proven safe, if there is one.

        It need not be found if it costs more than `cutoff`, and it leaves the search a share of
        the time until `deadline`.
        """
        with until(model.program, first_deadline(model.program, deadline)):
            if deadline < inf:
                quick = stopgap(model, _even_split(model))
                if quick.x is not None:
                    return quick
            return _boole(model, cutoff)

    def _start(self, model: Model, relaxed: Array, risks: Sequence[float]) -> Array:
        """A decision whose risks are near enough to eps for their slopes to be of use."""
        pairs = list(zip(model.constraints, risks, strict=True))
        if all(risk <= min(2 * rows.eps, (1 + rows.eps) / 2) for rows, risk in pairs):
            return relaxed
        quantiles = [
            min(_shifted(rows, max(risk, rows.eps)), quantile_of(rows.eps / rows.size))
            for rows, risk in pairs
        ]
        with sparing(model.program):
            x = solve_roughly(model, distances_for(model.constraints, quantiles)).x
            if x is None:
                x = roomiest_point(model, int(np.argmax(risks))).x
        return relaxed if x is None else x

    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""
        model.require_gaussian(self.name)
        deadline = deadline_of(model.program, self.time_limit)
        if not model.constraints:
            return Solution(model, model.solve_rows([]), guaranteed=True)
        calibration = self._calibration(model)
        # No cone is solved past the deadline, so with one the fallback has to come first.
        fallback = None if deadline == inf else self._fallback(model, deadline=deadline)
        # A continuous start is a few solves, and a run cut short falls back towards it.
        with until(model.program, deadline if len(model.program.integers) else inf):
            return self._solve(model, calibration, fallback, deadline)

    def _solve(
        self, model: Model, calibration: Calibration, fallback: Point | None, deadline: float
    ) -> Solution:
        with sparing(model.program):
            relaxed = _almost_relaxed(model, calibration.newton.resolution / 10)
        x = relaxed.x
        if x is None:
            if relaxed.status == "infeasible":
                return Solution(model, relaxed, guaranteed=False)
            if fallback is None or fallback.x is None:
                fallback = _boole(model)
            if fallback.x is None:
                return Solution(model, _without_a_start(relaxed, fallback), guaranteed=False)
            if out_of_time(model.program):
                return self._cut_short(model, fallback, calibration)
            with until(model.program, deadline):
                return self._search(model, calibration, calibration.newton.at(fallback.x), fallback)
        here = None
        if any(len(rows) > 1 for rows in relaxed.binding):
            # Rows that each fail with eps rarely leave a judgement anything to confirm.
            here = calibration.newton.at(x)
            values = list(map(float, ndtr(-here.betas)))
        if here is None or (values <= calibration.eps * 1.03).all():
            risks = calibration.judge(x, rough=True)
            easy = self._near_the_relaxation(model, calibration, relaxed, risks)
            if easy is not None:
                return easy
            values = [risk.value for risk in risks]
        start = self._start(model, x, values)
        if here is None or start is not x:
            here = calibration.newton.at(start)
        with until(model.program, deadline):
            solution = self._search(model, calibration, here, fallback)
            # Only a rough relaxation can have been feasible where the exact one is not.
            is_rough = any(
                (scores_of(rows, x) < quantile_of(rows.eps)).any()
                for rows in model.constraints
                if solution.x is None and rows.loading_slope is not None
            )
            if is_rough and model.relaxation.status == "infeasible":
                return Solution(model, model.relaxation, guaranteed=False)
        return solution

    def _calibration(self, model: Model, free: int | None = None) -> Calibration:
        measures = [self._measure(rows, model) for rows in model.constraints]
        return Calibration(Newton(model.constraints, measures, free=free), self.max_iterations)

    def _near_the_relaxation(
        self, model: Model, calibration: Calibration, point: Point, risks: Sequence[Estimate]
    ) -> Solution | None:
        """Where one row carries nearly all the risk, the relaxation is all but the answer."""
        eps = calibration.eps
        assert point.x is not None
        if point.status == "user_limit":
            return None
        quantiles = [quantile_of(allowed) for allowed in eps]
        if not calibration.is_safe(risks):
            ceiling = eps * (1 + 0.7 * calibration.slack)
            if len(model.program.integers) or ([risk.low for risk in risks] > ceiling).any():
                return None
            if ([risk.high for risk in risks] > ceiling).any():
                risks = calibration.judge(point.x)
                if ([risk.high for risk in risks] > ceiling).any():
                    return None
            quantiles = [
                _shifted(rows, max(risk.high + _doubt(risk, rows.eps), rows.eps))
                + calibration.newton.resolution / 10
                for rows, risk in zip(model.constraints, risks, strict=True)
            ]
            point = _solve_for(model, quantiles)
            if point.x is None:
                return None
            risks = calibration.judge(point.x)
            if not calibration.is_safe(risks):
                return None
        return Solution(
            model,
            point,
            guaranteed=True,
            risks=risks if self._exact else None,
            savings=savings_for(model, point, quantiles, [1] * len(eps)),
            details={"iterations": 0},
        )

    def _optimise(self, model: Model, calibration: Calibration, here: Iterate) -> Outcome:
        """Run the search that suits the program's variables."""
        if len(model.program.integers):
            outcome = optimise_whole(model, calibration, here)
        else:
            outcome = calibration.optimise(model.program, here)
        if outcome.reason == "blocked" and self._exact and self._is_local(model):
            # There may be a safe decision elsewhere.
            return replace(outcome, certain=False)
        return outcome

    def _search(
        self, model: Model, calibration: Calibration, here: Iterate, fallback: Point | None
    ) -> Solution:
        outcome = self._optimise(model, calibration, here)
        safe, local, whole = outcome.safe, self._is_local(model), len(model.program.integers) > 0
        details = {"iterations": calibration.newton.steps}
        if "unbounded" in outcome.reason:
            return Solution(model, no_point(outcome.reason), guaranteed=False, details=details)

        point, risks, cost = no_point(outcome.status), None, inf
        if safe is not None:
            multipliers = () if whole else safe.multipliers
            point = Point(
                outcome.status, safe.x, safe.cost, binding=safe.binding, multipliers=multipliers
            )
            risks, cost = safe.risks, safe.cost
        converged = outcome.reason == "converged"
        # A proven bound needs no margin for sampling error, so it wins where it is tight.
        if fallback is None:
            fallback = self._fallback(model, cost)
        elif fallback.status == "user_limit" and not out_of_time(model.program):
            again = self._fallback(model, cost)
            if again.x is not None and (fallback.x is None or again.value < fallback.value):
                fallback = again
        if fallback.x is not None and "inaccurate" not in fallback.status:
            if fallback.value <= cost:
                status = outcome.status if converged else "user_limit"
                point, risks = replace(fallback, status=status), None
            if not converged and not whole:
                rescued = calibration.between(model.program, outcome, fallback.x)
                if rescued is not None and rescued.cost < point.value:
                    point, risks = Point("user_limit", rescued.x, rescued.cost), rescued.risks
        if point.x is None:
            message = self._why_none(model, outcome)
            return Solution(model, point, guaranteed=False, local=local, message=message)
        if not converged:
            return self._cut_short(model, point, calibration, risks)

        message, savings = "", []
        if point.status != "optimal":
            point = replace(point, multipliers=())
        elif local:
            message = "The safe set may not be convex, so this optimum is local."
        elif outcome.local:
            local = True
            message = "Other whole numbers were ruled out by estimates, so this optimum is local."
        if not whole:
            scales = [density(quantile_of(rows.eps)) for rows in model.constraints]
            savings = list(map(float, outcome.stop.prices / scales))
        return Solution(
            model,
            point,
            guaranteed=True,
            local=local,
            message=message,
            risks=risks if self._exact else None,
            savings=savings,
            details=details,
        )

    def _cut_short(
        self,
        model: Model,
        point: Point,
        calibration: Calibration,
        risks: Sequence[Estimate] | None = None,
    ) -> Solution:
        if "inaccurate" in point.status:
            return Solution(model, no_point("user_limit"), guaranteed=False)
        return Solution(
            model,
            replace(point, status="user_limit", multipliers=()),
            guaranteed=True,
            local=self._is_local(model),
            message="The search stopped before it converged. This is its best safe decision.",
            risks=risks if self._exact else None,
            details={"iterations": calibration.newton.steps},
        )

    def _why_none(self, model: Model, outcome: Outcome) -> str:
        if outcome.reason == "solver_error":
            return "The solver failed on a step before the search found a safe decision."
        if outcome.reason != "blocked":
            return "The search stopped before it found a safe decision."
        if not self._exact:
            return ""
        reached = ", ".join(f"{risk.value:.4g}" for risk in outcome.risks)
        least = f" The least risk found is {reached}." if reached else ""
        if self._is_local(model):
            return f"No safe decision was found, but the search is only local.{least}"
        if not outcome.certain:
            return f"No safe decision was found, but the search could not rule one out.{least}"
        return f"The problem is infeasible: no decision keeps the joint risk within eps.{least}"


def _almost_relaxed(model: Model, room: float) -> Point:
    """The relaxation with a little room for rows that add a trace of risk. It saves a solve."""
    constraints = model.constraints
    if len(model.program.integers) or any(rows.eps > 0.5 for rows in constraints):
        return model.relaxation
    quantiles = [quantile_of(rows.eps) + (room if rows.size > 1 else 0.0) for rows in constraints]
    point = solve_roughly(model, distances_for(constraints, quantiles))
    return model.relaxation if point.x is None else point


def _boole(model: Model, cutoff: float = inf) -> Point:
    if len(model.program.integers) and cutoff < inf:
        # Fractions often cost too much already, which saves the branching.
        loose = Model(continuous(model.program), model.constraints)
        if (point := _boole(loose, cutoff)).status == "infeasible":
            return point
    return model.solve_rows(_even_split(model), cutoff=cutoff)


def _even_split(model: Model) -> list[ArrayLike]:
    constraints = model.constraints
    return distances_for(constraints, [quantile_of(rows.eps / rows.size) for rows in constraints])


def _solve_for(model: Model, scores: Sequence[float]) -> Point:
    """Solve with each row at the own risk of a normal one at its constraint's score."""
    return model.solve_rows(distances_for(model.constraints, scores))


def _without_a_start(relaxed: Point, fallback: Point) -> Point:
    if "unbounded" in relaxed.status and "unbounded" not in fallback.status:
        return no_point(
            "user_limit" if fallback.status == "user_limit" else "infeasible_or_unbounded"
        )
    return relaxed


def _shifted(rows: Rows, risk: float) -> float:
    """The common quantile that would bring this risk at the relaxation down to eps."""
    return quantile_of(rows.eps) + reliability(rows.eps) - reliability(risk)


def _doubt(risk: Estimate, eps: float) -> float:
    """Room for the next judgement to come out higher, if this one was above eps."""
    sampled = 0.7 * (risk.high - risk.value) if risk.samples else 0.0
    return sampled + 0.1 * max(risk.high - eps, 0.0)
