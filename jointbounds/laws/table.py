"""A function of a normal score, tabulated because quantile functions can take microseconds."""

from collections.abc import Callable

import numpy as np

from jointbounds.bounds.events import Array

# A normal score passes this reach with a chance of 1e-17.
_REACH, _STEPS = 8.5, 256
# A cell that rises this many times as much as a neighbour may hold a gap in the support.
_JUMP = 4.0


class Table:
    """A rising function, linear between scores 1/256 apart and flat beyond ±8.5.

    Where it jumps, the function itself is asked, so that no draw lands in the gap.
    """

    def __init__(self, function: Callable[[Array], Array]) -> None:
        scores = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 1) / _STEPS
        values = function(scores)
        # Some quantile functions give up far out.
        known = np.isfinite(values)
        self._values = np.maximum.accumulate(np.interp(scores, scores[known], values[known]))
        self._rises = np.append(np.diff(self._values), 0.0)
        around = np.pad(self._rises[:-1], (1, 2), mode="edge")
        least = np.minimum(around[:-2], around[2:])
        rounding = 1e-9 * np.abs(self._values)
        self._function, self._jumps = function, self._rises > _JUMP * least + rounding

    def __call__(self, scores: Array) -> Array:
        places = (scores + _REACH) * _STEPS
        places.clip(0, len(self._values) - 1, out=places)
        cells = places.astype(np.intp)
        places -= cells
        places *= self._rises.take(cells)
        places += self._values.take(cells)
        if self._jumps.any() and (jumps := self._jumps.take(cells)).any():
            exact = self._function(scores[jumps])
            places[jumps] = np.where(np.isfinite(exact), exact, places[jumps])
        return places
