"""What regulators and capacitors would do, for many operating points at once.

A backend may tell what its controls sense and by which rules they move. That only predicts where
they settle, so that a search knows where to ask the engine.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.protocol import Injections

Array = NDArray[np.float64]

# A regulator makes this share of the steps that it lacks, and then looks again.
_SHARE_A_MOVE = 0.7
_MOST_MOVES = 30


@dataclass(frozen=True)
class ControlRules:
    """A regulator senses its voltage, in taps above its aim. A capacitor senses two figures.

    The controls are in the order of `positions()`, regulators first. The sensors are those of the
    regulators, then what each capacitor follows, then the voltage that overrides that.

    Attributes:
        half_band: Each regulator rests while its sensor is within this of zero.
        most_steps: That it makes in one move.
        end: Its highest position, and the negative of its lowest.
        close_above: Each capacitor closes where its first sensor is above this.
        open_below: And opens where it is below this.
        v_range: Of shape (2, capacitors). Outside it, the voltage decides.
        delays: Of each control. Of those that want to move, only the quickest do.
        pu: What a change of 1 pu in voltage, or of a like size in power, is in each sensor.
    """

    half_band: Array
    most_steps: Array
    end: Array
    close_above: Array
    open_below: Array
    v_range: Array
    delays: Array
    pu: Array

    def rest(self, start: Array, sensed: Array, effects: Array) -> Array:
        """The positions of shape (draws, controls), for what is sensed at the positions `start`.

        `effects` are those of one step of each control on each sensor.
        """
        found = np.tile(start, (len(sensed), 1))
        left, here = np.arange(len(sensed)), found
        for _ in range(_MOST_MOVES):
            moves = self._moves(here, sensed)
            if not len(going := np.flatnonzero(np.abs(moves) @ np.ones(len(start)))):
                break
            left, moves = left[going], moves[going]
            if np.ptp(self.delays):
                delays = np.where(moves != 0, self.delays, np.inf)
                moves *= delays == delays.min(axis=1, keepdims=True)
            found[left] = here = here[going] + moves
            sensed = sensed[going] + moves @ effects
        return found

    def _moves(self, positions: Array, sensed: Array) -> Array:
        count = len(self.half_band)
        taps, off = positions[:, :count], sensed[:, :count]
        lacking = np.rint(size := np.abs(off))
        steps = np.minimum(np.floor(_SHARE_A_MOVE * lacking + 1e-9).clip(1), self.most_steps)
        steps *= (size > self.half_band) & (lacking > 0)
        moves = (taps - np.copysign(steps, off)).clip(-self.end, self.end) - taps
        if not len(self.close_above):
            return moves
        closed, (own, volts) = positions[:, count:] > 0, np.split(sensed[:, count:], 2, axis=1)
        closes = ~closed & ((volts < self.v_range[0]) | (own > self.close_above))
        opens = closed & ((volts > self.v_range[1]) | (own < self.open_below))
        return np.hstack([moves, 1.0 * closes - opens])


@runtime_checkable
class HasControlRules(Protocol):
    """Not public: only the package's own backends offer it."""

    def control_rules(self) -> ControlRules | None:
        """None if some control follows other rules."""

    def sensed(self, injections: Injections) -> Array:
        """Of shape (draws, sensors), with the controls where they stand."""
