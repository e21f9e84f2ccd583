"""Decisions from safe to bold for `calibrated`, shaped on the earlier errors alone.

Nothing here has to be right for the guarantee to hold: a poor path only makes a step dearer. The
core's own path suits any black box. This one needs only a few solves, since a feeder is nearly
linear and switching every site off is nearly always safe.
"""

import copy
from typing import NamedTuple

import numpy as np

import jointbounds as jb
from powerflow_adapters.opf import curves
from powerflow_adapters.opf.grid import Array, Points
from powerflow_adapters.opf.objective import (
    follows_flow,
    idle_is_cheapest,
    program_near,
    program_of,
)
from powerflow_adapters.opf.problem import StepProblem

#: Of a row's room: what the test keeps free, so that no engine's rounding decides a tie.
GUARD = 3e-4
# A search's rounds, and the change of a variable that ends it.
_ROUNDS, _SETTLED = 6, 0.03
# The decisions beside the one aimed at, in distances between a row's median and its quantile.
_CAUTIOUS, _BOLD = 0.8, -0.4
_FEWEST_FOR_SLOPES, _ROWS_AT_ONCE = 10, 64


class _Sketch(NamedTuple):
    """Each row's quantile as slope @ x + offset, and how far that lies above its median."""

    slope: Array
    offset: Array
    spread: Array


class Path:
    """`errors` shape it, and `aim` is the share of them that may fail where the walk will stop.

    Attributes:
        room: How far each row is from its limit with every site off.
    """

    def __init__(self, problem: StepProblem, errors: Array, aim: float) -> None:
        self._problem, self._sites, self._errors, self._aim = problem, problem.sites, errors, aim
        self._off = self._excess(self._sites.all_off, errors)
        self.room = np.abs(np.nan_to_num(np.median(self._off, axis=0), nan=1.0)) + 1e-12
        # A program remembers its last solve, and steps share this one.
        self._program = copy.copy(program_of(problem))

    def knots(self) -> list[Array]:
        """The path runs straight from each of these to the next."""
        problem, sites = self._problem, self._sites
        start, at_full_output = sites.tidy(sites.all_off / 2), None
        if sites.steered_at_ceiling:
            at_full_output, _ = self._settle(start, self._full_sun())
            start = at_full_output
        aimed, sketch = self._settle(start, self._errors)
        knots = [aimed]
        if sketch is not None:
            cautious = self._solve(sketch, _CAUTIOUS)
            cautious = self._roomiest(sketch) if cautious is None else cautious
            knots = [x for x in (cautious, aimed, self._solve(sketch, _BOLD)) if x is not None]
        if idle_is_cheapest(problem):
            knots.append(sites.idle)
        elif (free := self._program.solve().x) is not None:
            knots.append(self._tidy(free))
        if not (
            at_full_output is None or problem.setup.errors.loads or self._failures(at_full_output)
        ):
            # These caps are safe whatever the sun does, so nothing dearer is worth a test.
            most = self._program.value(at_full_output)
            knots = [at_full_output, *(x for x in knots if self._program.value(x) < most)]
        knots.insert(0, sites.all_off)
        if (self._off <= 0).all():
            return knots
        # Too little output breaks a limit too, and the walk would end at an unsafe start.
        return knots[int(np.argmin([self._failures(x) for x in knots])) :]

    def _excess(self, x: Array, errors: Array) -> Array:
        return self._problem.excess(self._sites.setpoints(x), errors)

    def _failures(self, x: Array) -> int:
        return int(np.sum(~(self._excess(x, self._errors) <= 0).all(axis=1)))

    def _full_sun(self) -> Array:
        """The errors with every site above any cap. Only the loads' still differ."""
        (expected_kw, per_error), plant = self._problem.sun, self._problem.setup.plant
        errors = self._errors[: None if self._problem.setup.errors.loads else 1].copy()
        surplus_kw = np.maximum(self._sites.top_kw, plant.kw) - expected_kw
        errors[:, : len(plant.kw)] = surplus_kw / np.where(per_error > 0, per_error, np.inf)
        return errors

    def _settle(self, x: Array, errors: Array) -> tuple[Array, _Sketch | None]:
        """Sketch and solve in turn. Corners hide slopes from bold decisions, so start cautious."""
        refuge, kept, count = self._sites.all_off, None, self._problem.setup.plant.variables
        for round_ in range(_ROUNDS):
            if follows_flow(self._problem):
                self._program = program_near(self._problem, x)
            sketch = self._sketch(x, errors)
            found = None if sketch is None else self._solve(sketch)
            if found is None and sketch is not None and (kept is None or round_ == _ROUNDS - 1):
                found = self._roomiest(sketch)
            if found is None:
                x = self._tidy((x + refuge) / 2)
                continue
            kept, refuge = sketch, x
            if np.abs(found - x)[:count].max() < _SETTLED:
                return found, kept
            # The draws in the tail change with the decision, and full steps could circle.
            x = found if round_ < 2 else self._tidy((x + found) / 2)
        return x, kept

    def _sketch(self, x: Array, errors: Array) -> _Sketch | None:
        """Values come from the power flows, and slopes from each row's worst draws."""
        problem, sites, plant = self._problem, self._sites, self._problem.setup.plant
        kw, load = problem.available(errors)
        offer = plant.offer(sites.setpoints(x), kw)
        power, readings = problem.flow(offer, load)
        excess = problem.limits.excess(readings, Points(power, load))
        count = int(np.sum(~np.isnan(excess).any(axis=1)))
        if len(errors) - count > self._aim * len(errors):
            return None
        rank, order = int(self._aim * count), np.argsort(-excess, axis=0, kind="stable")[:count]
        quantile, median = np.take_along_axis(excess, order[[rank, count // 2]], axis=0)
        at = order[[rank], np.argmax(quantile / self.room)]
        if (near := problem.setup.feeder.linear(problem.injections(power[at], load[at]))) is None:
            return None
        rows, seen_pu = problem.limits.tangent(near, Points(power[at], load[at])), None
        if len(plant.followers):
            seen_pu = readings.seen_pu
            answer = plant.per_seen_pu(offer.draws(at), seen_pu[at])[0]
            rows = curves.answered(plant, rows, near.seen_pu, answer)
        moves = plant.per_offered_kw(offer, seen_pu) * sites.offered_slope(sites.of_site(x), kw)
        tails = order[: max(3 * rank, _FEWEST_FOR_SLOPES)]
        weights = np.zeros(excess.shape)
        np.put_along_axis(weights, tails, 1 / len(tails), axis=0)
        move = weights.T @ np.nan_to_num(moves)
        slope = np.zeros((len(quantile), len(x)))
        by_site = rows.per_kw * move.real + rows.per_kvar * move.imag
        slope[:, : plant.curtailed] = plant.by_variable(by_site)
        slope[:, plant.curtailed : plant.variables] = (rows.per_kvar * plant.kva)[
            :, plant.dispatched
        ]
        return _Sketch(slope, quantile - slope @ x + 3 * GUARD * self.room, quantile - median)

    def _solve(self, sketch: _Sketch, caution: float = 0.0) -> Array | None:
        return self._least(sketch.slope, sketch.offset + caution * sketch.spread)

    def _roomiest(self, sketch: _Sketch) -> Array | None:
        """Where the worst row is furthest from its limit, as far as the decision can move it."""
        reach = np.abs(sketch.slope).sum(axis=1)
        units = np.where(reach > 0, sketch.spread + 0.01 * reach, 0.0)
        moving = units > 0
        if not moving.any():
            return None
        slope = np.column_stack([sketch.slope, -units])[moving]
        return self._least(slope, sketch.offset[moving], np.append(0 * sketch.slope[0], 1.0))

    def _least(self, slope: Array, offset: Array, cost: Array | None = None) -> Array | None:
        """The optimum with slope @ x + offset ≤ 0. Rows join the program once they are broken."""
        units = np.abs(slope).sum(axis=1) + np.abs(offset) + 1e-100
        slope, offset = slope / units[:, None], offset / units
        chosen, values = np.zeros(len(offset), dtype=bool), offset
        while True:
            chosen[np.argsort(np.where(chosen, np.inf, -values))[:_ROWS_AT_ONCE]] = True
            cone = jb.Cone("nonneg", slope[chosen], -offset[chosen])
            point = self._program.solve([cone], linear=cost)
            if point.x is None or point.auxiliary is None:
                return None
            values = slope @ np.append(point.x, point.auxiliary) + offset
            if (values[~chosen] <= 1e-7).all():
                return self._tidy(point.x)

    def _tidy(self, x: Array) -> Array:
        """The cap of a variable at 0 is out of reach, though the sketches take it as in force."""
        if self._sites.steered_at_ceiling:
            curtailed = self._problem.setup.plant.curtailed
            x = np.append(np.maximum(x[:curtailed], 1e-9), x[curtailed:])
        return self._sites.tidy(x)
