"""A function of a normal score, tabulated because quantile functions can take microseconds."""

from collections.abc import Callable

import numpy as np

from jointbounds.bounds.events import Array

# A normal score passes this reach with a chance of 1e-17.
_REACH, _STEPS = 8.5, 256


class Table:
    """A rising function, linear between scores 1/256 apart and flat beyond ±8.5."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        scores = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 1) / _STEPS
        values = function(scores)
        # Some quantile functions give up far out.
        known = np.isfinite(values)
        self._values = np.maximum.accumulate(np.interp(scores, scores[known], values[known]))
        self._rises = np.append(np.diff(self._values), 0.0)

    def __call__(self, scores: Array) -> Array:
        places = (scores + _REACH) * _STEPS
        places.clip(0, len(self._values) - 1, out=places)
        cells = places.astype(np.intp)
        places -= cells
        places *= self._rises.take(cells)
        places += self._values.take(cells)
        return places
