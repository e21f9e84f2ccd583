"""The admittances of many ports at once, and the choice of a side where they jump.

Loads of models 3, 4 and 6 jump at their voltage limits. One that draws less above `vmaxpu` raises
its own voltage there, so the power flow has two solutions, and the engine finds one or the other
depending on where it starts. We take the one beyond the limit, whose voltages are the more
extreme: ports near a limit are held beyond it, and let go once their voltage proves to be inside.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.opendss.load_models import Phase

Real = NDArray[np.floating[Any]]
# For each port and draw: 1 if it is held above its limits, −1 if below, and 0 if it is free.
Held = NDArray[np.int8]

# All loads together move a voltage by at most this, so their jumps by that share of it.
_WHOLE_DROP_PU = 0.25
# No port comes back from this far inside because others are let go.
_FAR_INSIDE_PU = 0.01
_ALIKE_PU = 1e-4


class Admittances:
    """P and −Q over the square of the magnitude, of shape (2, ports, draws).

    Magnitudes have shape (ports, draws), and are in parts of `volts`.

    Attributes:
        jump: Whether any port's admittance jumps at a limit.
        floor: The magnitude below which a port's curve does not hold.
    """

    def __init__(self, phases: Sequence[Phase], volts: NDArray[np.float64], dtype: Any) -> None:
        level = (volts / [phase.rated_volts for phase in phases])[:, None]
        limits = np.array([(p.floor_pu, p.vmin_pu, p.vmax_pu) for p in phases]) / level
        curves = [[p.real for p in phases], [p.reactive for p in phases]]
        va = np.array([phase.va for phase in phases])
        nominal = np.array([va.real, -va.imag])[..., None] * level**2
        inside = np.array([[c.inside for c in part] for part in curves]) / level ** np.arange(3)
        below = np.array([[c.below for c in part] for part in curves]) / level ** np.arange(2)
        exponents = np.array([[c.exponent for c in part] for part in curves], dtype=float)
        self._odd = np.nonzero(~np.isnan(exponents))
        self._exponent = exponents[self._odd][:, None]
        self._odd_factor = nominal[self._odd] * level[self._odd[1]] ** self._exponent
        self.floor, self._low, self._high = limits.T[..., None]
        self._inside = np.moveaxis(nominal * inside, -1, 0)[..., None]
        self._below = np.moveaxis(nominal * below, -1, 0)[..., None]
        self._above = nominal * np.array([[c.above for c in part] for part in curves])[..., None]

        def reach(step: Real) -> Real:
            share = np.hypot(*step) / np.maximum(np.hypot(*nominal), 1e-300)
            return np.where(share > 1e-9, _WHOLE_DROP_PU * share, np.nan)

        # Nothing is near the NaN of a limit without a jump.
        self._near_high = self._high - reach(self._above - self._between(self._high))
        edge = np.maximum(self._low, 1e-3)
        step = (self._under(edge) - self._between(edge)) * (self._low > self.floor)
        self._near_low = self._low + reach(step)
        self.jump = not (np.isnan(self._near_high) & np.isnan(self._near_low)).all()
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, np.ascontiguousarray(value, dtype=dtype))

    def at(self, magnitude: Real, held: Held | None = None) -> Real:
        """The admittances, with held ports on the curves beyond their limits."""
        y = self._between(np.minimum(magnitude, self._high))
        low = magnitude <= self._low
        if self.jump:
            high = magnitude > self._high
            if held is not None:
                high, low = high | (held > 0), low | (held < 0)
            np.copyto(y, self._above, where=high)
        if low.any():
            np.copyto(y, self._under(magnitude), where=low)
        return y

    def hold(self, magnitude: Real) -> Held | None:
        """Hold the ports that a jump might carry beyond a limit; None if there are none."""
        upper = 2 * magnitude > self._low + self._high
        up, down = upper & (magnitude > self._near_high), ~upper & (magnitude < self._near_low)
        held = up.astype(np.int8) - down
        return held if held.any() else None

    def release(self, held: Held, magnitude: Real, error: Real | float) -> NDArray[np.bool_]:
        """Free the ports that lie deeper inside than most; for each draw, whether any was.

        The others wait, since less load on one phase can lower the voltage of another.
        """
        depth = np.where(held > 0, self._high - magnitude, magnitude - self._low)
        depth *= held != 0
        inside = depth > 0
        mean = depth.sum(axis=0, where=inside) / np.maximum(inside.sum(axis=0), 1)
        freed = mean > error
        bar = np.where(freed, np.clip(mean - _ALIKE_PU, 0, _FAR_INSIDE_PU), np.inf)
        held[depth > bar] = 0
        return freed

    def _under(self, magnitude: Real) -> Real:
        return self._below[0] + self._below[1] / magnitude

    def _between(self, magnitude: Real) -> Real:
        inverse = 1 / magnitude
        y = self._inside[2] * inverse
        y += self._inside[1]
        y *= inverse
        y += self._inside[0]
        if self._exponent.size:
            y[self._odd] = self._odd_factor * magnitude[self._odd[1]] ** self._exponent
        return y
