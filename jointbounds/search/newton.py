"""Steps that keep the model's own cones exact and expand only the reliability index.

Each step solves the program with β replaced by its second-order expansion. A quantile for each
row, a little under its present distance, acts as the trust region, and a line search on an exact
penalty guards the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jointbounds.conic.cone import Array, Cone
from jointbounds.conic.program import ConeProgram, Point
from jointbounds.rows.linear import Margins, Rows
from jointbounds.rows.model import distances_for, quantile_of, scores_of
from jointbounds.rows.quantiles import first_rows, solve_at_quantiles, tangent_rows
from jointbounds.search.clock import out_of_time
from jointbounds.search.expansion import Expanding, Expansion, expand
from jointbounds.search.measure import FARTHEST, LocalRisk, Measure
from jointbounds.search.sparse_expansion import expand_sparsely

# All in deviations.
_WIDEST_RADIUS = 0.6
_NARROWEST_RADIUS = 0.02
_FIRST_REACH = 0.1
_WIDEST_REACH = 0.2
_NARROWEST_REACH = 0.005
_SHORT_STEP = 0.04
_LONGEST_CLIMB = 2.0
_AT_THE_TARGET = 1e-3
# Rows this near to their quantile get a tangent.
_NEAR = 2.0
_BACKTRACKS = 6
# In units of the resolution.
_JITTER = 20


@dataclass(frozen=True)
class Iterate:
    """A decision with each constraint's margins and expansion."""

    x: Array
    margins: Sequence[Margins]
    expansions: Sequence[Expansion]

    @property
    def betas(self) -> Array:
        return np.array([expansion.beta for expansion in self.expansions])

    def predict(self, x: Array) -> Array:
        """Each expansion's value at x."""
        return np.array([expansion.predict(x) for expansion in self.expansions])


@dataclass(frozen=True)
class Stop:
    """Where the steps ended.

    Attributes:
        reason: "converged", "blocked" (the targets are out of reach), "user_limit",
            "solver_error", or the status of a step that was unbounded.
        x: The last decision.
        iterate: The last expansion, at x or one short step from it.
        prices: The cost of raising each target by one.
        binds: Whether each target held the last step back.
        multipliers: Once converged, the last step's duals of the program's own cones.
        certain: Whether an accurate step vouches for "converged" or "blocked".
    """

    reason: str
    x: Array
    iterate: Iterate
    prices: Array
    binds: np.ndarray
    multipliers: Sequence[Array] = ()
    certain: bool = True


class Newton:
    """Minimise the cost with each β at its target or, given `free`, maximise that one β."""

    def __init__(
        self, constraints: Sequence[Rows], measures: Sequence[Measure], *, free: int | None
    ) -> None:
        self.constraints, self.measures = constraints, measures
        self.is_free = np.arange(len(constraints)) == free
        self.resolution = max(measure.resolution for measure in measures)
        self.steps = 0
        self._working = [first_rows(rows) for rows in constraints]
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget how short the last steps had to be."""
        self._radius, self._reach = _WIDEST_RADIUS, _FIRST_REACH
        self._jitter = _JITTER * self.resolution

    def at(self, x: Array, margins: Sequence[Margins] | None = None) -> Iterate:
        """Expand every constraint around x."""
        margins = margins or self._margins(x)
        expansions = [
            _expanded(rows, x, at, measure.local(at, self._reach))
            if rows.law is None
            else cast("Expanding", measure).expansion(x, self._reach)
            for rows, at, measure in zip(self.constraints, margins, self.measures, strict=True)
        ]
        return Iterate(x, margins, expansions)

    def _margins(self, x: Array) -> list[Margins]:
        """Under another law, each distance is that of a normal row with the same own risk."""
        return [
            rows.margins(x) if rows.law is None else replace(rows.margins(x), t=scores_of(rows, x))
            for rows in self.constraints
        ]

    def run(self, program: ConeProgram, here: Iterate, targets: Array, last_step: int) -> Stop:
        """Take steps from `here` until they gain nothing or `self.steps` reaches `last_step`."""
        prices, binds = np.zeros(len(targets)), np.zeros(len(targets), bool)
        while self.steps < last_step and not out_of_time(program):
            self.steps += 1
            rising = self.is_free
            trial = self._propose(program, here, targets, rising)
            if trial.x is None and (trial.status == "user_limit" or "unbounded" in trial.status):
                return Stop(trial.status, here.x, here, prices, binds)
            restoring = trial.x is None
            if restoring:
                # No step reaches the targets, so first get as near to them as possible.
                rising = ~self.is_free
                trial = self._propose(program, here, targets, rising, restoring=True)
            if trial.x is None:
                # Staying put would have been a solution, so not even "infeasible" is true.
                reason = "user_limit" if trial.status == "user_limit" else "solver_error"
                return Stop(reason, here.x, here, prices, binds)
            if not restoring:
                prices = np.array([z[0] + z[1] for z in trial.duals[: len(targets)]])
                # A price cannot tell this: no cost is at hand beside which it would be small.
                binds = here.predict(trial.x) <= targets + _AT_THE_TARGET
            merit = _Merit(program, targets, rising, ~rising & (not restoring), prices)

            gain = merit.cost(here) - trial.value
            shortfall = targets - here.betas
            miss = np.where(binds, np.abs(shortfall), shortfall)
            on_target = miss[merit.held].max(initial=0.0) < 2 * np.sqrt(self.resolution)
            accurate = trial.status == "optimal"
            rest = Stop("converged", here.x, here, prices, binds, trial.multipliers, accurate)
            if gain + merit.prices @ shortfall <= self.resolution * merit.deviation and on_target:
                if restoring:
                    return self._blocked(rest, shortfall, gain)
                last = self._last_step(here, trial.x, targets, merit)
                if last is not None:
                    return replace(rest, x=trial.x, iterate=last)
                if self._radius <= _NARROWEST_RADIUS:
                    return rest
                self._radius = max(self._radius / 5, _NARROWEST_RADIUS)
                continue

            found = self._line_search(here, trial, merit)
            if found is None:
                # The expansion no longer predicts the measure, at any length of step.
                if self._radius > _NARROWEST_RADIUS:
                    self._radius, self._reach = _NARROWEST_RADIUS, _NARROWEST_REACH
                    here = self.at(here.x, here.margins)
                    continue
                if restoring:
                    return self._blocked(rest, shortfall, gain)
                return rest if on_target else Stop("user_limit", here.x, here, prices, binds)
            here, length = found
            radius = self._radius * (2.0 if length == 1 else max(length, 0.25))
            self._radius = min(max(radius, _NARROWEST_RADIUS), _WIDEST_RADIUS)
        return Stop("user_limit", here.x, here, prices, binds)

    def _blocked(self, rest: Stop, shortfall: Array, gain: float) -> Stop:
        """The stop where no β will rise, though the last step may have promised `gain`."""
        if (shortfall[~self.is_free] < -_AT_THE_TARGET).all():
            # The targets are met, so it was the solver that kept the steps from them.
            return replace(rest, reason="solver_error", multipliers=())
        certain = rest.certain and gain <= _JITTER * self.resolution
        return replace(rest, reason="blocked", multipliers=(), certain=certain)

    def _last_step(
        self, here: Iterate, x: Array, targets: Array, merit: "_Merit"
    ) -> Iterate | None:
        """An expansion that holds at x. Where the cost is flat, even this step can be long."""
        margins = self._margins(x)
        moves = map(_moves, here.margins, margins)
        if max(np.abs(move).max(initial=0.0) for move in moves) <= _SHORT_STEP:
            return here
        there = self.at(x, margins)
        promised = np.where(merit.rising, here.betas, targets)
        return there if (promised - there.betas).max() <= 4 * self.resolution else None

    def _propose(
        self,
        program: ConeProgram,
        here: Iterate,
        targets: Array,
        rising: np.ndarray,
        *,
        restoring: bool = False,
    ) -> Point:
        surplus, cones = program.size, []
        first = surplus + int(rising.any())
        for expansion, target, rises, free in zip(
            here.expansions, targets, rising, self.is_free, strict=True
        ):
            if not (restoring and free):
                cones.append(expansion.at_least(target, surplus if rises else None, first))
                first += expansion.auxiliaries
        cones += [expansion.guarded() for expansion in here.expansions if len(expansion.room)]
        linear = None
        if rising.any():
            linear = np.append(np.zeros(surplus), -1.0)
            highest = min(((here.betas - targets)[rising]).min() + _LONGEST_CLIMB, FARTHEST)
            cones.append(Cone("nonneg", [1.0], [highest]).on(np.array([surplus])))
        scores = [
            _step_quantiles(rows, at, self._radius, beta if free else None)
            for rows, at, beta, free in zip(
                self.constraints, here.margins, here.betas, self.is_free, strict=True
            )
        ]
        quantiles = distances_for(self.constraints, scores)
        leeways: list[Array | float] = [0.0] * len(quantiles)
        for k, (rows, at) in enumerate(zip(self.constraints, here.margins, strict=True)):
            if rows.loading_slope is None:
                continue
            if rows.law is not None:
                # Without tangents, the cones that were once needed would pile up.
                self._working[k] = first_rows(rows)
                continue
            # A trust region need not be exact, so a tangent stands in for a cone that is left
            # out, until the row falls half as far again as it was allowed to.
            quantile = scores[k]
            near = ~self._working[k] & (quantile >= 0) & (at.t < quantile + _NEAR)
            if near.any():
                cones.append(tangent_rows(rows, at, np.flatnonzero(near), quantile[near]))
                fall = np.clip(at.t[near] - quantile[near], 0.0, self._radius)
                leeways[k] = leeway = np.zeros(rows.size)
                leeway[near] = np.minimum(fall, quantile[near]) / 2
        return solve_at_quantiles(
            program,
            self.constraints,
            quantiles,
            self._working,
            cones=cones,
            linear=linear,
            leeways=leeways,
        )

    def _line_search(
        self, here: Iterate, trial: Point, merit: "_Merit"
    ) -> tuple[Iterate, float] | None:
        assert trial.x is not None
        gain, missed = merit.cost(here) - trial.value, merit.missed(here)
        weights = merit.weights(gain, missed)
        promised, length = gain + weights @ missed, 1.0
        for _ in range(_BACKTRACKS):
            x = here.x + length * (trial.x - here.x)
            margins = self._margins(x)
            moves = map(_moves, here.margins, margins)
            moved = max(float(np.std(move)) if len(move) else 0.0 for move in moves)
            self._reach = min(max(moved / 2, _NARROWEST_REACH), _WIDEST_REACH)
            there = self.at(x, margins)
            enough = 0.05 * length * promised
            if merit.fall(here, there, weights) >= enough:
                return there, length
            if merit.fall(here, self._by_slopes(here, there), weights) >= enough:
                # Slopes mislead across a corner. Trusting them less each time ends any cycle.
                self._jitter /= 2
                return there, length
            length *= 0.4
        return None

    def _by_slopes(self, here: Iterate, there: Iterate) -> Iterate:
        """`there`, with each β raised to what the slopes at both ends say, within its noise.

        Over a short step the sampled value jitters by more than the step gains; slopes do not.
        """
        expansions = []
        for before, after in zip(here.expansions, there.expansions, strict=True):
            rise = (before.gradient + after.gradient) @ (there.x - here.x)[after.columns] / 2
            doubt = min(max(before.beta + float(rise) - after.beta, 0.0), self._jitter)
            expansions.append(replace(after, beta=after.beta + doubt))
        return replace(there, expansions=expansions)


class _Merit:
    """The cost, plus a penalty on missed targets that is above their prices.

    Only prices and differences of cost enter, so the origin and the units do not matter.

    Attributes:
        rising: The constraints whose least β takes the place of the cost, if any.
        held: The constraints that must reach their targets.
        prices: Those of the held constraints, and 0 for the others.
        deviation: What one deviation on every target is worth.
    """

    def __init__(
        self,
        program: ConeProgram,
        targets: Array,
        rising: np.ndarray,
        held: np.ndarray,
        prices: Array,
    ) -> None:
        self._program, self._targets = program, targets
        self.rising, self.held, self.prices = rising, held, prices * held
        self.deviation = 1.0 if rising.any() else float(self.prices.sum())

    def cost(self, at: Iterate) -> float:
        if self.rising.any():
            return float((self._targets - at.betas)[self.rising].max())
        return self._program.value(at.x)

    def missed(self, at: Iterate) -> Array:
        """By how many deviations each held target is missed."""
        return np.maximum(self._targets - at.betas, 0.0) * self.held

    def fall(self, before: Iterate, after: Iterate, weights: Array) -> float:
        """By how much the merit falls from one decision to another."""
        mended = self.missed(before) - self.missed(after)
        return self.cost(before) - self.cost(after) + float(weights @ mended)

    def weights(self, gain: float, missed: Array) -> Array:
        """The penalty for each deviation, on a step that gains this much and mends `missed`."""
        # A target without a price must still count, or steps could break it for nothing.
        weights = np.maximum(1.3 * self.prices, 0.05 * (self.prices.sum() + abs(gain)) + 1e-300)
        if missed.any() and weights @ missed < -1.3 * gain:
            # Prices that are all but 0 are the solver's residue, and may not pay for the step.
            weights *= -1.3 * gain / (weights @ missed)
        return weights


def _expanded(rows: Rows, x: Array, at: Margins, local: LocalRisk) -> Expansion:
    is_dense = isinstance(local.couplings, np.ndarray)
    return expand(rows, x, at, local) if is_dense else expand_sparsely(rows, x, at, local)


def _step_quantiles(rows: Rows, at: Margins, radius: float, free_beta: float | None) -> Array:
    """The distance that each row must keep in the next step."""
    own = quantile_of(rows.eps) if free_beta is None else max(free_beta, 0.0)
    # Rows may fall freely as far as a risk that, for all together, is a small part of eps.
    harmless = np.sqrt(own**2 + 2 * np.log(4 * rows.size))
    quantiles = np.minimum(at.t - radius, harmless)
    if free_beta is None:
        quantiles = np.maximum(quantiles, np.minimum(own, at.t - 1e-5))
    if rows.loading_slope is not None:
        quantiles = np.where(quantiles >= 0, quantiles, np.where(at.t > 0, 0.0, -np.inf))
    return quantiles


def _moves(before: Margins, after: Margins) -> Array:
    """How far each row that is now near failure has moved."""
    near = np.isfinite(before.t) & np.isfinite(after.t) & (after.t <= after.t.min() + 0.5)
    return after.t[near] - before.t[near]
