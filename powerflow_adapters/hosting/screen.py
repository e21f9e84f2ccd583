"""Which steps and ratings could fail, from batches of power flows over all steps.

Every step is solved with its own sun and loads, at errors as large as ε allows, once without the
new site and once at the highest rating in question. In between, the rows and what the controls
sense are interpolated. Stretches of ratings that might fail are cut finer, and the rest dropped.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr

from powerflow_adapters.backends.control_rules import SettlesBatches
from powerflow_adapters.hosting.batch import ENTRIES_AT_ONCE, Batch
from powerflow_adapters.hosting.cells import (
    CELLS,
    Cells,
    Near,
    Span,
    Suspect,
    predictions,
    stretches,
)
from powerflow_adapters.hosting.moves import Moves
from powerflow_adapters.hosting.probe import Probe, Prober, distance_of
from powerflow_adapters.hosting.sieve import Sieve
from powerflow_adapters.hosting.walk import WIDEST_NEAR_A_LIMIT
from powerflow_adapters.opf.grid import Array, Indices, Linear, Points

# Each row is looked at by itself, so it gets a share of the risk. A single error can break limits
# in just two ways, by more sun or by less, and the first is nearly always the one.
# Many errors can each break a limit of their own, so there are at least as many shares as errors.
_ROWS_SHARING, _SIDES = 4, (0.97, 0.03)
# Less sun may break limits too, so a sieve tries several shares of the risk for more sun.
_UP = (_SIDES[0], 0.5, _SIDES[1])
# For fewer steps, halving their stretches takes fewer power flows than a sieve does.
_WORTH_A_SIEVE = 3
# The interpolation may miss this share of what the new site does to a row.
_MISS = 0.002
# In pu, by how much what the controls sense may be off. The first that explains the probes holds.
_DOUBTS = (1.5e-4, 5e-4, 1.5e-3)


class _End(NamedTuple):
    """A rating at which batches are solved, with the positions and the slopes that they use."""

    prober: Prober
    probe: Probe
    rows: Linear
    seen: Linear


class Screen:
    """It keeps what all buses share, which is the steps without the new site.

    Args:
        base: Of any bus. It is asked only about no site.
        lead: The step with the most sun, at which slopes and bulges are taken.
        distance: That of a single row with the risk that all rows may have together.
    """

    def __init__(self, base: Prober, moves: Moves, lead: int, distance: float) -> None:
        self._moves, self._lead = moves, lead
        placed, feeder = base.placed, base.placed.feeder
        self._sun = placed.question.sun
        self._size = max(1, ENTRIES_AT_ONCE // (len(moves.of_one) + len(feeder.loads)))
        kw = sum(site.kw for site in feeder.sites[:-1]) or max(feeder.load_kw(None), 1.0)
        self._direction = placed.problem(lead, kw).more_sun()
        factor = placed.setup.errors.factor
        sharing = max(_ROWS_SHARING, min(factor.shape[1], len(moves.of_one)))
        shares = _SIDES if factor.shape[1] == 1 else (1 / sharing,) * 2
        ahead, behind = (distance_of(share * ndtr(-distance)) for share in shares)
        # A row that faces the other way has a spread of two deviations.
        self._errors, self._per_spread = ahead * factor @ self._direction, (ahead + behind) / 2
        self._risk = float(ndtr(-distance))
        self._bottom = self._end(base, base.at(lead, 0))
        self._kept: dict[bytes, tuple[Array, Array]] = {}
        self._at_rest: dict[bytes, Array] = {}

    def suspects(
        self,
        prober: Prober,
        steps: Indices,
        top: Probe,
        moves: Moves,
        seen: Callable[[], Array],
        ceiling: Callable[[], float] = lambda: np.inf,
    ) -> Iterator[Suspect]:
        """Up to a probe of the lead step, low ones first.

        Args:
            seen: Gives positions between which the controls stay, if their rules cannot tell.
            ceiling: Gives the rung from which no more are wanted, which may sink on the way.
        """
        end = self._end(prober, top) if top.rung else self._bottom
        if self._bottom is None or end is None:
            yield from (Suspect(0, top.rung, step) for step in steps.tolist())
            return
        bulges, ladder = self._bulges(end), prober.ladder
        doubt = self._doubt(end, bulges)
        for first in range(0, len(steps), self._size):
            some = steps[first : first + self._size]
            rows, sensed = self._spans(end, some, bulges)
            # The lead step proves nothing for the others, where a flow may turn round sooner.
            truth = [self._settled(one, some) for one in (self._bottom, end)]
            between = None
            if doubt is None:
                between = np.vstack([seen(), *truth])
            else:
                at_ends = zip((sensed.bottom, sensed.bottom + sensed.rise), truth, strict=True)
                rises = [moves.on_the_way(_missed(moves, one, doubt, own)) for one, own in at_ends]
                rows = rows._replace(bottom=rows.bottom + np.maximum(*rises))
            cells = Cells(moves, rows, sensed, (self._bottom.probe, top), doubt, between)
            for start, band in cells.bands():
                if ladder.rung(start / CELLS * ladder.kw(top.rung)) >= ceiling():
                    break
                for near in self._narrowed(end, some, cells, band, ceiling):
                    yield from sorted(stretches(prober, some, top.rung, near))

    def _settled(self, end: _End, steps: Indices) -> Array:
        """Where the controls really go at each step."""
        key, prober, moves = steps.tobytes(), end.prober, self._moves
        if end is self._bottom and key in self._at_rest:
            return self._at_rest[key]
        placed, rung = prober.placed, end.probe.rung
        start = moves.vector(placed.feeder.file_positions)
        found = np.full((len(steps), len(start)), np.nan)
        found[steps == end.probe.step] = moves.vector(end.probe.positions)
        if np.isnan(found).any() and Sieve.suits(placed):
            point = Batch(placed, steps, prober.ladder.kw(rung)).at_forecast(end.seen)
            found = cast(SettlesBatches, placed.feeder.backend).settled(point, start)
        for place in np.flatnonzero(np.isnan(found).any(axis=1)):
            found[place] = moves.vector(prober.settled(int(steps[place]), rung)[0])
        if end is self._bottom:
            self._at_rest[key] = found
        return found

    def _narrowed(
        self, end: _End, steps: Indices, cells: Cells, band: Near, ceiling: Callable[[], float]
    ) -> Iterator[Near]:
        """What is left of a band's cells, low ones first. A replica can settle their controls."""
        placed, ladder, near = end.prober.placed, end.prober.ladder, cells.finer(band)
        used, kw = np.unique(near.steps), ladder.kw(end.probe.rung)
        if len(used) < _WORTH_A_SIEVE or not kw or not Sieve.suits(placed):
            yield cells.finest(near)
            return
        sieves = self._sieves(end, steps[used])

        def sieved(near: Near) -> Near:
            for sieve in sieves:
                if len(places := np.searchsorted(used, near.steps)):
                    low, high = near.starts / CELLS, (near.starts + near.width) / CELLS
                    near = near.some(sieve.may_fail(places, low, high, cells.moves))
            return near

        for start in np.unique(near.starts).tolist():
            sought_kw = ladder.kw(int(min(ceiling(), end.probe.rung)))
            if ladder.rung(start / CELLS * kw) >= ceiling():
                break
            own = near.some(near.starts == start)
            if near.width / CELLS * kw <= WIDEST_NEAR_A_LIMIT * sought_kw:
                own = sieved(own)
            yield sieved(cells.finest(own))

    def _sieves(self, end: _End, steps: Indices) -> list[Sieve]:
        """A cell that any of them clears keeps ε."""
        assert self._bottom is not None
        placed = end.prober.placed
        top = Batch(placed, steps, end.prober.ladder.kw(end.probe.rung))
        if len(self._direction) == 1:
            factor = placed.setup.errors.factor[:, 0] * self._direction
            ways = [
                (distance_of(up * self._risk), -distance_of((1 - up) * self._risk)) for up in _UP
            ]
            return [Sieve(placed, top, np.outer(way, factor)) for way in ways]
        ends = (Batch(placed, steps, 0), self._bottom), (top, end)
        spreads = [
            self._per_spread * batch.spread(one.rows, self._direction, self._errors)
            for batch, one in ends
        ]
        return [Sieve(placed, top, self._errors[None], spreads)]

    def _end(self, prober: Prober, probe: Probe) -> _End | None:
        """The slopes are those before clipping and curves."""
        problem = prober.placed.problem(self._lead, prober.ladder.kw(probe.rung))
        prober.placed.feeder.move_controls(probe.positions)
        (available, load), plant = problem.available(self._errors[None]), problem.setup.plant
        power = plant.output(plant.offer(plant.idle, np.maximum(available, 0)))
        if (readings := prober.grid.linear(problem.injections(power, load))) is None:
            return None
        rows = problem.setup.limits.tangent(readings, Points(power, load))
        gain = plant.per_offered_kw(plant.offer(plant.idle, 1e-3 * plant.kw[None]), None)
        rows = rows._replace(per_kw=rows.per_kw * gain.real + rows.per_kvar * gain.imag)
        return _End(prober, probe, rows, readings.seen_pu)

    def _solved(self, end: _End, steps: Indices, share: float = 1.0) -> tuple[Array, Array]:
        """The rows as with the controls at 0, and what is sensed at the file's positions."""
        key = steps.tobytes()
        if end is self._bottom and key in self._kept:
            return self._kept[key]
        placed, moves = end.prober.placed, self._moves
        batch = Batch(placed, steps, share * end.prober.ladder.kw(end.probe.rung))
        placed.feeder.move_controls(end.probe.positions)
        at, readings = batch.flow(self._errors, end.seen)
        positions = moves.vector(end.probe.positions)
        rows = batch.setup.limits.excess(readings, at) - positions @ moves.effects
        rows += self._per_spread * batch.spread(end.rows, self._direction, self._errors)
        sensed = np.zeros((len(steps), 0))
        if moves.rules:
            sensed = moves.at_start(moves.sensed(batch.at_forecast(end.seen)), positions)
        if end is self._bottom and len(self._sun) <= 5 * self._size:
            self._kept[key] = rows, sensed
        return rows, sensed

    def _bulges(self, end: _End) -> list[Span]:
        """The lead step's rows and sensors, with by how much they leave their chord halfway."""
        assert self._bottom is not None
        lead = np.array([self._lead])
        solved = [self._solved(self._bottom, lead), *(self._solved(end, lead, s) for s in (0.5, 1))]
        return [
            Span(bottom, top - bottom, middle - (bottom + top) / 2)
            for bottom, middle, top in zip(*solved, strict=True)
        ]

    def _spans(self, end: _End, steps: Indices, lead: list[Span]) -> list[Span]:
        assert self._bottom is not None
        scale = (self._sun[steps, None] / self._sun[self._lead]) ** 2
        parts = zip(self._solved(self._bottom, steps), self._solved(end, steps), lead, strict=True)
        rows, sensed = (Span(low, high - low, scale * own.bulge) for low, high, own in parts)
        # A row that sags, as a flow does where it turns round, sags elsewhere at other steps.
        rise = rows.rise + _MISS * np.abs(rows.rise)
        return [Span(rows.bottom, rise, np.maximum(rows.bulge, 0)), sensed]

    def _doubt(self, end: _End, lead: list[Span]) -> Array | None:
        """The shift of the sensors at which the rules agree with the engine, if any."""
        moves, kw = self._moves, end.prober.ladder.kw
        if moves.rules is None:
            return None
        top = end.probe.rung
        made = [p for p in end.prober.made.values() if p.step == self._lead and p.rung <= top]
        shares = np.array([kw(probe.rung) / (kw(top) or 1) for probe in made])
        sensed = lead[1].at(np.zeros(len(made), np.intp), shares)
        truth = np.array([moves.vector(probe.positions) for probe in made])
        # A tap's effect on the sensors changes with the flow. The way to the top shows how much.
        placed = end.prober.placed
        placed.feeder.move_controls(placed.feeder.file_positions)
        problem = placed.problem(self._lead, kw(top))
        at_start = moves.sensed(problem.point(problem.setup.plant.idle))
        missed = np.abs(at_start - lead[1].bottom - lead[1].rise)
        for doubt in missed + np.outer(_DOUBTS, moves.rules.pu):
            if not _missed(moves, sensed, doubt, truth).any():
                return doubt
        return None


def _missed(moves: Moves, sensed: Array, doubt: Array, truth: Array) -> Array:
    """By how many steps each true position lies outside those predicted."""
    tried = predictions(moves, sensed, doubt)
    return np.asarray(truth - truth.clip(tried.min(axis=0), tried.max(axis=0)))
