"""The first rating that fails at one step.

With the controls standing still, a limit that is kept at two ratings is kept between them. Controls
that move put teeth into that: a voltage climbs, and drops as a tap follows. The first failure may
be the tip of a tooth, so every stretch in which a move could matter is halved.
"""

from typing import NamedTuple

import numpy as np

from powerflow_adapters.hosting.moves import Moves
from powerflow_adapters.hosting.probe import Probe, Prober
from powerflow_adapters.hosting.standard import Standard

# Controls can move and come back between two probes. Where one step of theirs would break a
# limit, probes lie no further apart than this share of the rating that is being sought.
WIDEST_NEAR_A_LIMIT = 0.03
_SECANT_STEPS = 4
# While no rating has failed, the next lies a little beyond where a straight line does.
_OVERSHOOT, _MOST_GROWTH = 1.02, 8.0


class Edge(NamedTuple):
    """A probe that keeps ε, and one just above it that does not."""

    safe: Probe
    unsafe: Probe


class Walk:
    """A probe fails if it does not keep the `standard`."""

    def __init__(self, prober: Prober, moves: Moves, standard: Standard) -> None:
        self._prober, self._moves, self._standard = prober, moves, standard
        self._ladder = prober.ladder

    def some_edge(self, step: int, guess: int) -> Edge | None:
        """Quickly, though it may not be the first. None if the highest rung keeps ε."""
        prober, ladder = self._prober, self._ladder
        low, high = prober.at(step, 0), prober.at(step, max(guess, 1))
        while self._standard.keeps(high):
            if high.rung == ladder.top:
                return None
            kw = min(_OVERSHOOT * self._crossing_kw(low, high), _MOST_GROWTH * ladder.kw(high.rung))
            low, high = high, prober.at(step, max(ladder.rung(kw), high.rung + 1))
        if not self._standard.keeps(low):
            return Edge(low, low)
        return self._between(low, high, None, _SECANT_STEPS)

    def first_edge(self, step: int, low: int, high: int) -> Edge | None:
        """Between two rungs. If the lower one fails already, the search goes on below it."""
        prober, drop = self._prober, 8
        while not self._standard.keeps(start := prober.at(step, low)):
            if not low:
                return Edge(start, start)
            high, low, drop = low, max(low - drop, 0), 4 * drop
        widest_kw = WIDEST_NEAR_A_LIMIT * self._ladder.kw(high)
        return self._between(start, prober.at(step, high), widest_kw, _SECANT_STEPS)

    def _crossing_kw(self, one: Probe, other: Probe) -> float:
        """Where the line through two probes first breaks a row that rises; inf if none does."""
        first, second = self._standard.heights(one), self._standard.heights(other)
        low_kw, high_kw = self._ladder.kw(one.rung), self._ladder.kw(other.rung)
        rises = second > first
        share = np.min(-first[rises] / (second - first)[rises], initial=np.inf)
        return low_kw + float(share) * (high_kw - low_kw)

    def _between(
        self, low: Probe, high: Probe, widest_kw: float | None, secants: int
    ) -> Edge | None:
        """Without `widest_kw`, teeth between probes that keep ε are not looked for."""
        fails, ladder = not self._standard.keeps(high), self._ladder
        low_kw, high_kw = ladder.kw(low.rung), ladder.kw(high.rung)
        if not fails and (
            widest_kw is None or self._is_clear(low, high, narrow=high_kw - low_kw <= widest_kw)
        ):
            return None
        if high.rung - low.rung <= 1:
            if not fails and low.positions != high.positions:
                # The move comes somewhere between the two, and the tooth's tip with it.
                high = self._prober.held(high.step, high.rung, low.positions)
            return None if self._standard.keeps(high) else Edge(low, high)
        kw = (low_kw + high_kw) / 2
        if fails and secants and not high.diverged:
            kw, secants = min(self._crossing_kw(low, high), high_kw), secants - 1
        else:
            secants = _SECANT_STEPS // 2
        middle = self._prober.at(low.step, min(max(ladder.rung(kw), low.rung + 1), high.rung - 1))
        return self._between(low, middle, widest_kw, secants) or self._between(
            middle, high, widest_kw, secants
        )

    def _is_clear(self, low: Probe, high: Probe, *, narrow: bool) -> bool:
        """Whether both ends would keep ε with each control anywhere between its two positions."""
        if not self._prober.placed.settles:
            return True
        moves = self._moves
        change = moves.vector(high.positions) - moves.vector(low.positions)
        spare = 0 if narrow else moves.of_one
        return all(
            (self._standard.heights(probe) + moves.on_the_way(move) + spare).max() <= 0
            for probe, move in ((low, change), (high, -change))
        )
