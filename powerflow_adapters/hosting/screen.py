"""Which steps and ratings could fail, from batches of power flows over all steps.

Every step is solved with its own sun and loads, at errors as large as ε allows, once without the
new site and once at the highest rating in question. In between, the rows and what the controls
sense are interpolated. Stretches of ratings that might fail are cut finer, and the rest dropped.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from powerflow_adapters.hosting.batch import ENTRIES_AT_ONCE, Batch
from powerflow_adapters.hosting.moves import Moves
from powerflow_adapters.hosting.probe import Probe, Prober, distance_of
from powerflow_adapters.opf.grid import Array, Indices, Linear, Mask, Points

# Each row is looked at by itself, so it gets a share of the risk. A single error can break limits
# in just two ways, by more sun or by less, and the first is nearly always the one.
_ROWS_SHARING, _SIDES = 4, (0.97, 0.03)
# Into how many parts a stretch is cut in each round, and the steps of a control that it spares.
_CUTS = ((6, 1.0), (8, 0.0), (5, 0.0))
_CELLS = 240
# The interpolation may miss this share of what the new site does to a row.
_MISS = 0.002
# In pu, by how much what the controls sense may be off. The first that explains the probes holds.
_DOUBTS = (1.5e-4, 5e-4, 1.5e-3)


class Suspect(NamedTuple):
    """A step that may fail between two rungs."""

    low: int
    high: int
    step: int


class Span(NamedTuple):
    """Figures of shape (steps, columns), for any share of the highest rating."""

    bottom: Array
    rise: Array
    bulge: Array

    def at(self, steps: Indices, shares: Array) -> Array:
        """For pairs of a step and a share."""
        shares = shares[:, None]
        bend = 4 * (1 - shares) * self.bulge[steps]
        return self.bottom[steps] + shares * (self.rise[steps] + bend)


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
        shares = _SIDES if factor.shape[1] == 1 else (1 / _ROWS_SHARING,) * 2
        ahead, behind = (distance_of(share * ndtr(-distance)) for share in shares)
        # A row that faces the other way has a spread of two deviations.
        self._errors, self._per_spread = ahead * factor @ self._direction, (ahead + behind) / 2
        self._bottom = self._end(base, base.at(lead, 0))
        self._kept: dict[bytes, tuple[Array, Array]] = {}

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
        between = seen() if doubt is None else None
        for first in range(0, len(steps), self._size):
            some = steps[first : first + self._size]
            rows, sensed = self._spans(end, some, bulges)
            cells = _Cells(moves, rows, sensed, (self._bottom.probe, top), doubt, between)
            for start, band in cells.bands():
                if ladder.rung(start / _CELLS * ladder.kw(top.rung)) >= ceiling():
                    break
                yield from sorted(_stretches(prober, some, top.rung, cells.refined(band)))

    def _end(self, prober: Prober, probe: Probe) -> _End | None:
        """The slopes are those before clipping and curves, which only narrow the spread."""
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
        rows += self._per_spread * batch.spread(end.rows, self._direction)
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
            tried = _predictions(moves, sensed, doubt)
            if np.all((tried.min(axis=0) <= truth) & (truth <= tried.max(axis=0))):
                return doubt
        return None


class _Near(NamedTuple):
    """Cells that may fail, in the order of their steps, and the rows in which any of them may."""

    steps: Indices
    starts: Indices
    width: int
    columns: Indices


class _Cells:
    """Stretches of ratings at some steps, in units of 1 / `_CELLS` of the highest."""

    def __init__(
        self,
        moves: Moves,
        rows: Span,
        sensed: Span,
        ends: tuple[Probe, Probe],
        doubt: Array | None,
        between: Array | None,
    ) -> None:
        self._moves, self._rows, self._sensed = moves, rows, sensed
        self._doubt, self._between = doubt, between
        self._ends = np.array([moves.vector(probe.positions) for probe in ends])
        self._cuts = _CUTS if ends[1].rung else ((1, 0.0),)

    def bands(self) -> Iterator[tuple[int, _Near]]:
        """The coarse cells that may fail, by their start, the lowest first."""
        steps, columns = map(np.arange, self._rows.bottom.shape)
        near = self._cut(_Near(steps, 0 * steps, _CELLS, columns), *self._cuts[0])
        for start in np.unique(near.starts).tolist():
            own = near.starts == start
            yield start, near._replace(steps=near.steps[own], starts=near.starts[own])

    def refined(self, near: _Near) -> _Near:
        """What is left of coarse cells after the other cuts."""
        for parts, spare in self._cuts[1:]:
            near = self._cut(near, parts, spare) if len(near.steps) else near
        return near

    def _cut(self, near: _Near, parts: int, spare: float) -> _Near:
        moves, doubt, width = self._moves, self._doubt, near.width // parts
        points = near.starts[:, None] + width * np.arange(parts + 1)
        steps, shares = np.repeat(near.steps, parts + 1), points.ravel() / _CELLS
        if doubt is None:
            assert self._between is not None
            settled = [self._between.min(axis=0), self._between.max(axis=0)]
            tried = [np.broadcast_to(one, (len(steps), len(one))) for one in settled]
        else:
            sensed = self._sensed.at(steps, shares)
            tried = [moves.predicted(sensed)] if spare else [*_predictions(moves, sensed, doubt)]
        spared = moves.of_one * (spare or doubt is None)
        fails, columns = self._near(
            steps, shares, parts, tried, spared, near.columns, doubt is None
        )
        return _Near(
            steps.reshape(points.shape)[:, 1:][fails], points[:, :-1][fails], width, columns
        )

    def _near(
        self,
        steps: Indices,
        shares: Array,
        parts: int,
        tried: list[Array],
        spared: Array,
        columns: Indices,
        mixed: bool,
    ) -> tuple[Mask, Indices]:
        """Which cells may fail with the positions of either end, and in which rows."""
        moves = self._moves
        effects, doubts = moves.effects[:, columns], moves.doubts[:, columns]
        rows = Span(*(part[:, columns] for part in self._rows))
        near, used = np.zeros(len(steps), dtype=bool), np.zeros(len(columns), dtype=bool)
        size = (parts + 1) * max(1, ENTRIES_AT_ONCE // 20 // ((parts + 1) * max(len(columns), 1)))
        for first in range(0, len(steps), size):
            own = slice(first, first + size)
            share = shares[own, None]
            if mixed:
                low, high = (positions[0] for positions in tried)
                rises = [
                    moves.most(low - end, high - end) + end @ moves.effects for end in self._ends
                ]
                by_controls = np.maximum(*rises)[columns]
            else:
                by_controls = np.full((len(share), len(columns)), -np.inf)
                for number, positions in enumerate(one[own] for one in tried):
                    new = (positions != tried[0][own]).any(axis=1) if number else slice(None)
                    apart = np.abs(positions[new] - self._ends[:, None])
                    apart = (1 - share[new]) * apart[0] + share[new] * apart[1]
                    rise = positions[new] @ effects + apart @ doubts
                    by_controls[new] = np.maximum(by_controls[new], rise)
                by_controls = _of_cells(by_controls)
            fails = ~(_of_cells(rows.at(steps[own], shares[own])) + by_controls <= -spared[columns])
            fails[parts :: parts + 1] = False
            near[own], used = fails.any(axis=1), used | fails.any(axis=0)
        return near.reshape(-1, parts + 1)[:, :-1], columns[used]


def _of_cells(at_points: Array) -> Array:
    """The higher of each point and the next."""
    np.maximum(at_points[:-1], at_points[1:], out=at_points[:-1])
    return at_points


def _predictions(moves: Moves, sensed: Array, doubt: Array) -> Array:
    """Without a shift, and with such that any two sensors are off in all four ways."""
    count = len(doubt)
    signs = 1 - 2 * (np.arange(count) >> np.arange((count - 1).bit_length() + 1)[:, None] & 1)
    shifted = sensed + np.vstack([0 * doubt, signs * doubt, -signs * doubt])[:, None]
    positions = moves.predicted(shifted.reshape(-1, count))
    return positions.reshape(len(shifted), len(sensed), positions.shape[1])


def _stretches(prober: Prober, steps: Indices, top: int, near: _Near) -> Iterator[Suspect]:
    """Cells that touch are joined."""
    places, starts, width, _ = near
    ladder, place = prober.ladder, places * 2 * _CELLS + starts
    firsts = np.flatnonzero(np.diff(place, prepend=-np.inf) > width)
    lasts = np.flatnonzero(np.diff(place, append=np.inf) > width)
    for first, last in zip(firsts, lasts, strict=True):
        low, high = (
            ladder.rung(cell / _CELLS * ladder.kw(top))
            for cell in (starts[first], starts[last] + width)
        )
        yield Suspect(min(low, top), min(high + 1, top), int(steps[places[first]]))
