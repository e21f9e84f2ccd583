"""Stretches of ratings, cut finer for as long as the interpolated rows say that they may fail."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from powerflow_adapters.hosting.batch import ENTRIES_AT_ONCE
from powerflow_adapters.hosting.moves import Moves
from powerflow_adapters.hosting.probe import Probe, Prober
from powerflow_adapters.opf.grid import Array, Indices, Mask

# Into how many parts a stretch is cut in each round, and the steps of a control that it spares.
_CUTS = ((6, 1.0), (8, 0.0), (5, 0.0))
CELLS = 240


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


class Near(NamedTuple):
    """Cells that may fail, in the order of their steps, and the rows in which any of them may."""

    steps: Indices
    starts: Indices
    width: int
    columns: Indices

    def some(self, chosen: Mask) -> Near:
        return self._replace(steps=self.steps[chosen], starts=self.starts[chosen])


class Cells:
    """Stretches of ratings at some steps, in units of 1 / `CELLS` of the highest."""

    def __init__(
        self,
        moves: Moves,
        rows: Span,
        sensed: Span,
        ends: tuple[Probe, Probe],
        doubt: Array | None,
        between: Array | None,
    ) -> None:
        self.moves, self._rows, self._sensed = moves, rows, sensed
        self._doubt, self._between = doubt, between
        self._ends = np.array([moves.vector(probe.positions) for probe in ends])
        self._has_site = bool(ends[1].rung)

    def bands(self) -> Iterator[tuple[int, Near]]:
        """The coarse cells that may fail, by their start, the lowest first."""
        steps, columns = map(np.arange, self._rows.bottom.shape)
        cut = _CUTS[0] if self._has_site else (1, 0.0)
        near = self._cut(Near(steps, 0 * steps, CELLS, columns), *cut)
        for start in np.unique(near.starts).tolist():
            yield start, near.some(near.starts == start)

    def finer(self, near: Near) -> Near:
        """What is left of coarse cells after the second cut."""
        return self._cut(near, *_CUTS[1]) if len(near.steps) and self._has_site else near

    def finest(self, near: Near) -> Near:
        """And of those after the third."""
        return self._cut(near, *_CUTS[2]) if len(near.steps) and self._has_site else near

    def _cut(self, near: Near, parts: int, spare: float) -> Near:
        moves, doubt, width = self.moves, self._doubt, near.width // parts
        points = near.starts[:, None] + width * np.arange(parts + 1)
        steps, shares = np.repeat(near.steps, parts + 1), points.ravel() / CELLS
        if doubt is None:
            assert self._between is not None
            settled = [self._between.min(axis=0), self._between.max(axis=0)]
            tried = [np.broadcast_to(one, (len(steps), len(one))) for one in settled]
        else:
            sensed = self._sensed.at(steps, shares)
            tried = [moves.predicted(sensed)] if spare else [*predictions(moves, sensed, doubt)]
        spared = moves.of_one * (spare or doubt is None)
        fails, columns = self._near(
            steps, shares, parts, tried, spared, near.columns, doubt is None
        )
        return Near(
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
        moves = self.moves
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


def predictions(moves: Moves, sensed: Array, doubt: Array) -> Array:
    """Without a shift, and with such that any two sensors are off in all four ways."""
    count = len(doubt)
    signs = 1 - 2 * (np.arange(count) >> np.arange((count - 1).bit_length() + 1)[:, None] & 1)
    shifted = sensed + np.vstack([0 * doubt, signs * doubt, -signs * doubt])[:, None]
    positions = moves.predicted(shifted.reshape(-1, count))
    return positions.reshape(len(shifted), len(sensed), positions.shape[1])


def stretches(prober: Prober, steps: Indices, top: int, near: Near) -> Iterator[Suspect]:
    """Cells that touch are joined."""
    places, starts, width, _ = near
    ladder, place = prober.ladder, places * 2 * CELLS + starts
    firsts = np.flatnonzero(np.diff(place, prepend=-np.inf) > width)
    lasts = np.flatnonzero(np.diff(place, append=np.inf) > width)
    for first, last in zip(firsts, lasts, strict=True):
        low, high = (
            ladder.rung(cell / CELLS * ladder.kw(top))
            for cell in (starts[first], starts[last] + width)
        )
        yield Suspect(min(low, top), min(high + 1, top), int(steps[places[first]]))
