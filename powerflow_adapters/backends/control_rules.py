"""What regulators and capacitors would do, for many operating points at once.

A backend may tell what its controls sense and by which rules they move. That only predicts where
they settle, so that a search knows where to ask the engine.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.protocol import Backend, Injections
from powerflow_adapters.backends.ratings import Flows

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# A regulator makes this share of the steps that it lacks, and then looks again.
_SHARE_A_MOVE = 0.7
_MOST_MOVES = 60


@dataclass(frozen=True)
class ControlRules:
    """A regulator senses its voltage, in taps above its aim. A capacitor senses two figures.

    The controls are in the order of `positions()`, regulators first. The sensors are those of the
    regulators, then what each capacitor follows, then the voltage that overrides that.

    Attributes:
        half_band: Each regulator rests while its sensor is within this of zero.
        most_steps: That it makes in one move.
        end: Its highest position, and the negative of its lowest.
        tap_ratio: By how much a step changes its ratio, as a share of that at position 0.
        close_above: Each capacitor closes where its first sensor is above this.
        open_below: And opens where it is below this.
        v_range: Of shape (2, capacitors). Outside it, the voltage decides.
        delays: Of each control for a step up, down, and up after one down. Of those that want to
            move, only the quickest do.
        pu: What a change of 1 pu in voltage, or of a like size in power, is in each sensor.
    """

    half_band: Array
    most_steps: Array
    end: Array
    tap_ratio: Array
    close_above: Array
    open_below: Array
    v_range: Array
    delays: Array
    pu: Array

    def rest(
        self, start: Array, draws: int, sense: Callable[[Indices, Array], Array]
    ) -> tuple[Array, NDArray[np.bool_]]:
        """The positions of shape (draws, controls), and whether the controls rest there.

        `sense` gets the draws that still move, as places among those of its last call, and their
        positions.
        """
        found, at_rest = np.tile(start[:, None], draws).T, np.zeros(draws, dtype=bool)
        left = going = np.arange(draws)
        here, ones, (up, down, up_again) = found, np.ones(len(start)), self.delays
        ordered, fell = np.ptp(self.delays) > 0, np.zeros_like(found, dtype=bool)
        for _ in range(_MOST_MOVES):
            moves = self._moves(here, sensed := sense(going, here))
            size = np.where(np.isnan(sensed[:, 0]), np.nan, np.abs(moves) @ ones)
            at_rest[left] = size == 0
            if not len(going := np.flatnonzero(size > 0)):
                break
            left, moves = left[going], _rows(moves, going)
            if ordered:
                fell = _rows(fell, going)
                delays = np.where(moves > 0, np.where(fell, up_again, up), down)
                delays[moves == 0] = np.inf
                moves *= delays == delays.min(axis=1, keepdims=True)
                fell |= moves < 0
            here = _rows(here, going) + moves
            found.T[:, left] = here.T
        return found, at_rest

    def rest_if_linear(self, start: Array, sensed: Array, effects: Array) -> Array:
        """The positions, for what is sensed at `start` and the `effects` of each control's step."""
        at_zero = np.asfortranarray(sensed - start @ effects)

        def sense(going: Indices, positions: Array) -> Array:
            nonlocal at_zero
            at_zero = _rows(at_zero, going)
            return at_zero + (effects.T @ positions.T).T

        return self.rest(start, len(sensed), sense)[0]

    def _moves(self, positions: Array, sensed: Array) -> Array:
        count = len(self.half_band)
        taps, off = positions[:, :count], sensed[:, :count]
        lacking = np.rint(size := np.abs(off))
        steps = np.minimum(np.floor(_SHARE_A_MOVE * lacking + 1e-9).clip(1), self.most_steps)
        steps *= (size > self.half_band) & (lacking > 0)
        moves = (taps - np.copysign(steps, off)).clip(-self.end, self.end) - taps
        if not len(self.close_above):
            return moves
        closed, last = positions[:, count:] > 0, positions.shape[1]
        own, volts = sensed[:, count:last], sensed[:, last:]
        closes = ~closed & ((volts < self.v_range[0]) | (own > self.close_above))
        opens = closed & ((volts > self.v_range[1]) | (own < self.open_below))
        return np.concatenate([moves.T, (1.0 * closes - opens).T]).T


def _rows(table: NDArray[Any], index: Indices) -> NDArray[Any]:
    """With each column kept together in memory: numpy is slow along a few controls."""
    return table.T.take(index, axis=1).T


@runtime_checkable
class HasControlRules(Protocol):
    """Not public: only the package's own backends offer it."""

    def control_rules(self) -> ControlRules | None:
        """None if some control follows other rules."""

    def sensed(self, injections: Injections) -> Array:
        """Of shape (draws, sensors), with the controls where they stand."""


@runtime_checkable
class HasReplica(Protocol):
    """A backend that has a stand-in for searches."""

    def replica(self) -> Backend | None:
        """It settles and solves single points faster, with positions of its own."""


@runtime_checkable
class SettlesBatches(Protocol):
    """A replica in which each draw has positions of its own, in the order of `positions()`."""

    def settled(self, injections: Injections, start: Array) -> Array:
        """The positions of each draw; NaN where the controls hunt or the flow diverges."""

    def flows_at(self, injections: Injections, places: Indices, positions: Array) -> Flows:
        """With a row of positions for each draw."""
