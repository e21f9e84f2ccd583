"""A path of decisions from safe to bold, made from the sketches alone.

A decision's caution is how far the logarithm of every row's risk lies below its share. Nothing here
has to be right for the guarantee to hold: a poor path only makes the decision dearer.
"""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, with_entries
from jointbounds.conic.program import ConeProgram, Point, continuous, no_point, task_of
from jointbounds.rows.black_box import BlackBoxRows
from jointbounds.rows.model import Model
from jointbounds.rows.quantiles import first_rows, lifted_cones, solve_at_quantiles
from jointbounds.search.clock import out_of_time, sparing
from jointbounds.search.cuts import Cuts
from jointbounds.search.reach import Reach
from jointbounds.search.sketch import Sharing, Sketch

_ROUNDS, _SHARINGS, _RETURNS = 100, 2, 2
# Steps, in deviations of the rows: one that ends the search, and one that outdates the slopes.
_SETTLED, _STALE = 0.1, 0.5
# The cautions at which the program is solved. The path is straight between them.
_KNOTS = (9.0, 6.0, 3.0, 1.5, 0.8, 0.4, 0.0, -0.4, -0.8, -1.5, -2.5)
_FEW_KNOTS = (2.0, 0.0, -1.0)
_CAUTIOUS, _SAFER = 2.0, 12.0
# In deviations.
_MOST_ROOM = 3.0
# A solve asks for this much on top of a quantile. A whole number that ties with it would pay 1.
_TIE = 1e-6


class Shaping:
    """Finds the decision that the sketches aim at, and the path through it.

    Attributes:
        x: That decision, or the nearest to it that the program allows.
        settled: Whether the steps on black boxes came to rest.
        status: How the last solve ended.
        reach: How far a step on the tangents of black boxes may go.
    """

    def __init__(self, program: ConeProgram, sketches: Sequence[Sketch], start: Array) -> None:
        self.program, self.sketches, self.x = program, sketches, start
        self.settled, self.status = False, "solver_error"
        self._boxes = [s for s in sketches if isinstance(s.constraint, BlackBoxRows)]
        used = [sketch.constraint.columns for sketch in self._boxes]
        self.reach = Reach(np.unique(np.concatenate([program.integers[:0], *used])))
        # How much wider the reach must be for each unit of caution.
        self._widening = 1.0
        scaled = any(s.rows.loading_slope is not None for s in sketches if s not in self._boxes)
        self._by_cuts = scaled and len(program.integers) > 0 and not self._boxes

    def settle(self) -> bool:
        """Solve and sketch in turn. False if the program has no decision at all."""
        sharings, size, met, found = 0, np.inf, False, False
        visits = Counter[bytes]()
        for round_ in range(_ROUNDS if self._boxes else 1 + _SHARINGS):
            shares = met and (not sharings or size > _STALE or not self._boxes)
            with sparing(self.program):
                self._renew(relaxed=self._by_cuts)
                point, met = self._step(shares)
            if point.x is None:
                self.status = point.status
                break
            sharings, found = sharings + shares, True
            size = self._size(point.x)
            small = bool(self._boxes and round_) and size < _SETTLED and self._is_idle(point, met)
            if self._boxes and len(whole := self.program.integers):
                # Whole numbers take no short steps, so they end by coming back.
                moved = (point.x != self.x)[whole].any()
                visits[point.x[whole].round().astype(int).tobytes()] += moved
                small |= max(visits.values()) > _RETURNS
            stale = not small and (size > _STALE or bool(self._limits()))
            self.settled = self._move_to(point.x, new_slopes=stale) and small
            if self.settled or out_of_time(self.program):
                break
        self.settled |= not self._boxes
        return found

    def safer(self) -> Array:
        """Where the steps settle if every risk is to be far smaller, for when tangents mislead."""
        sketches = [copy.copy(sketch) for sketch in self.sketches]
        for sketch in sketches:
            sketch.aim, sketch.shares = sketch.aim / _SAFER, sketch.shares / _SAFER
        other = Shaping(self.program, sketches, self.x)
        other.reach.lengths = 3 * self.reach.lengths
        other.settle()
        return other.x

    def path(self, cautions: Array) -> Iterator[Point]:
        """The decisions at these falling cautions. Each is solved for only when it is needed."""
        self._renew(relaxed=False)
        exact = not self._boxes or len(self.program.integers)
        first, last = float(cautions[0]), float(cautions[-1])
        inner = [knot for knot in (_KNOTS if exact else _FEW_KNOTS) if last + 0.01 < knot < first]
        known = self._solved([first, *inner, last] if last < first else [first])
        if (safer := next(known, None)) is None:
            return
        yield safer[1]
        for bolder in known:
            between = cautions[(cautions < safer[0]) & (cautions > bolder[0])]
            yield from self._between(safer, bolder, between)
            yield bolder[1]
            safer = bolder

    def _solved(self, knots: Sequence[float]) -> Iterator[tuple[float, Point]]:
        """The knots that have a decision. If none is cautious, the safest decision leads them."""
        started = False
        for knot in knots:
            point = self._at(knot)
            if point.x is None and (started or point.status == "user_limit"):
                return
            if point.x is not None:
                if (
                    not started
                    and knot < min(_CAUTIOUS, knots[0])
                    and (safest := self._safest()).x is not None
                ):
                    yield knot + 1, safest
                started = True
                yield knot, point
        if not started and (safest := self._safest()).x is not None:
            yield knots[-1], safest

    def _safest(self) -> Point:
        """The cheapest of the decisions with most room. Shares that suit the cost waste room."""
        quantiles, limits = [s.even_quantiles() for s in self.sketches], self._limits(10.0)
        ends = np.cumsum([len(own) for own in quantiles])
        # First the worst row gets all the room that it can, and then the others.
        safest = no_point("infeasible")
        for each in (False, True):
            found = self._roomiest(quantiles, _MOST_ROOM, limits, each=each)
            if found.x is None or found.auxiliary is None:
                break
            safest = Point(found.status, found.x, self.program.value(found.x))
            rooms = np.split(np.broadcast_to(found.auxiliary - 1e-3, ends[-1]), ends[:-1])
            parts = zip(self.sketches, quantiles, rooms, strict=True)
            quantiles = [sketch.convex(own + room) for sketch, own, room in parts]
        point = self._solver.solve_rows(quantiles, cones=limits)
        if point.x is None:
            return safest
        return replace(point, bound=np.nan)

    def _between(
        self, safer: tuple[float, Point], bolder: tuple[float, Point], cautions: Array
    ) -> Iterator[Point]:
        """The program is convex, so a straight line stays in it, unless whole numbers change."""
        (high, first), (low, last), whole = safer, bolder, self.program.integers
        assert first.x is not None
        assert last.x is not None
        if (np.abs(first.x - last.x)[whole] < 0.5).all():
            status = last.status if first.status == "optimal" else first.status
            for caution in cautions:
                x = first.x + (high - caution) / (high - low) * (last.x - first.x)
                yield Point(status, x, self.program.value(x), binding=last.binding)
        elif len(cautions) and high - low > 0.11 + max(low, 0.0) / 2 and low < 3:
            middle = (high + low) / 2
            if (point := self._at(middle)).x is not None:
                yield from self._between(safer, (middle, point), cautions[cautions > middle])
                yield point
                yield from self._between((middle, point), bolder, cautions[cautions < middle])

    def _at(self, caution: float) -> Point:
        quantiles = [sketch.quantiles(caution) for sketch in self.sketches]
        if len(self.program.integers):
            quantiles = [s.convex(q - _TIE) for s, q in zip(self.sketches, quantiles, strict=True)]
        # A wider reach than the rows need would only let the cost exploit the tangents' error.
        widening = max(1.0, -caution * self._widening)
        point = self._solver.solve_rows(quantiles, cones=self._limits(widening))
        if point.x is None and self._limits() and (least := self._least_widening(quantiles)):
            point = self._solver.solve_rows(quantiles, cones=self._limits(1.05 * least))
            self._widening = least / max(caution, 1.0)
        self.status = point.status
        return replace(point, bound=np.nan)

    def _least_widening(self, quantiles: Sequence[Array]) -> float:
        """By what factor the reach must grow for the rows to get so far. 0 if none will do."""
        (limits,), size = self._limits(0.0), self.program.size
        reach = np.tile(self.reach.lengths[self.reach.lengths < np.inf], 2)
        with_entries(limits, np.arange(len(reach)), np.full(len(reach), size), -reach)
        model = self._model
        working = list(map(first_rows, model.constraints))
        cost = np.append(np.zeros(size), 1.0)
        point = solve_at_quantiles(
            model.program, model.constraints, quantiles, working, cones=[limits], linear=cost
        )
        return 0.0 if point.x is None else max(point.value, 1.0)

    def _renew(self, *, relaxed: bool) -> None:
        """Pose the sketches as they now are."""
        program = continuous(self.program) if relaxed else self.program
        self._model = Model(program, [sketch.rows for sketch in self.sketches])
        self._model.program.deadline = self.program.deadline
        self._solver = Cuts(self._model) if self._by_cuts and not relaxed else self._model

    def _limits(self, widening: float = 1.0) -> list[Cone]:
        return self.reach.cones(self.x, widening)

    def _step(self, shares: bool) -> tuple[Point, bool]:
        """The next decision, and whether it meets the sketches."""
        point = self._shared() if shares else no_point("infeasible")
        quantiles = [sketch.quantiles() for sketch in self.sketches]
        if point.x is None:
            point = self._solver.solve_rows(quantiles, cones=self._limits())
        sizes = np.maximum(np.abs(self.x), self.program.scale)
        if "unbounded" in point.status and self.reach.bound(sizes):
            # A tangent says nothing about distant decisions.
            return self._step(shares)
        if point.x is not None or "unbounded" in point.status or point.status == "user_limit":
            return point, True
        point = self._roomiest(quantiles, 0.0, self._limits())
        if point.x is None and self._limits():
            # The start may lie outside the program.
            self.reach.lengths[:] = np.inf
            point = self._roomiest(quantiles, 0.0, [])
        return point, False

    def _shared(self) -> Point:
        sharings, ends = [], [self.program.size]
        for sketch in self.sketches:
            sharings.append(Sharing(sketch, self.x, ends[-1]))
            ends.append(ends[-1] + sharings[-1].width)
        cones = [*self._limits(), *(cone for sharing in sharings for cone in sharing.cones)]
        point = self._model.solve_rows([sharing.quantiles for sharing in sharings], cones=cones)
        if point.auxiliary is not None:
            for sharing, (start, end) in zip(sharings, pairwise(ends), strict=True):
                sharing.adopt(point.auxiliary[start - ends[0] : end - ends[0]])
        return point

    def _roomiest(
        self, quantiles: Sequence[Array], most: float, limits: Sequence[Cone], *, each: bool = False
    ) -> Point:
        """The decision whose worst row is the most deviations beyond its quantile, up to `most`.

        With `each`, the sum over the rows counts instead, and none may fall short.
        """
        size, total = self.program.size, sum(map(len, quantiles))
        count = total if each else 1
        eye, places = sparse.eye_array(count), size + np.arange(count)
        cones = [*limits, Cone("nonneg", eye, np.full(count, most)).on(places)]
        if each:
            cones.append(Cone("nonneg", -eye, np.zeros(count)).on(places))
        rooms = np.split(size + np.arange(total) % count, np.cumsum(list(map(len, quantiles))))
        for sketch, wanted, room in zip(self.sketches, quantiles, rooms, strict=False):
            std = sketch.rows.margins(self.x).std
            units = np.where(std > 0, std, 1e-6 * std.max() or 1.0)
            cones += lifted_cones(sketch.rows, np.arange(len(std)), wanted, units, room)
        return self._model.program.solve(cones, linear=np.append(np.zeros(size), -np.ones(count)))

    def _size(self, x: Array) -> float:
        """How many deviations the step to x could move a row of a black box that matters."""
        size, move = 0.0, np.abs(x - self.x)
        for sketch in self._boxes:
            near = np.union1d(sketch.near(x), sketch.near(self.x))
            spans = (sketch.rows.slope_sizes @ move)[near] / sketch.rows.margins(x).std[near]
            # Where no row is near, the sketch cannot tell what a long step does.
            blind = not len(near) and move.max() > 1e-6 * np.abs(x).max()
            size = max(size, np.inf if blind else spans.max(initial=0.0))
        return size

    def _is_idle(self, point: Point, met: bool) -> bool:
        """Whether the step is worth little, beside the price of one deviation."""
        assert point.x is not None
        if not met or not len(point.prices):
            return not self.reach.holds_back(self.x, point.x)
        columns = self.reach.columns
        costs = np.abs(task_of(self.program).gradient(point.x))[columns]
        move = np.abs(point.x - self.x) - 1e-6 * np.abs(point.x)
        return bool(costs @ move[columns] <= _SETTLED * sum(point.prices))

    def _move_to(self, x: Array, *, new_slopes: bool) -> bool:
        """Take the step, unless a black box turns out far worse there than it was."""
        start, kept = self.x, [copy.copy(sketch) for sketch in self.sketches]
        fitted = all(sketch.fit(x, new_slopes=new_slopes) for sketch in self.sketches)
        pairs = [pair for pair in zip(kept, self.sketches, strict=True) if pair[1] in self._boxes]
        undefined = not fitted or any(
            new.undefined > max(old.undefined, old.aim) for old, new in pairs
        )
        refused = undefined or any(_has_overshot(old, start, new, x) for old, new in pairs)
        if refused:
            self.reach.refused(start, x, undefined=undefined)
        else:
            self.reach.taken(start, x)
            self.x = x
        if pairs and new_slopes and not undefined:
            before, after = (
                np.vstack([s.rows.slope for s in side]) for side in zip(*pairs, strict=True)
            )
            self.reach.free_the_straight(before, after)
        if refused:
            for sketch, old in zip(self.sketches, kept, strict=True):
                vars(sketch).update(vars(old))
        return not refused


def _has_overshot(old: Sketch, start: Array, new: Sketch, end: Array) -> bool:
    """Whether a step has led to rows far short of their distance and worse than before."""
    here, there = old.rows.margins(start), new.rows.margins(end)
    units, wanted = np.where(here.std > 0, here.std, 1.0), new.quantiles()
    before, after = (((at.mean + wanted * at.std) / units).max() for at in (here, there))
    return bool((wanted - there.t).max() > 1 and after > before)
