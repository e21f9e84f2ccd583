"""Sites that each get a limit in kW, and give up nothing when the sun stays below it."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from powerflow_adapters.opf.grid import Array, Mask
from powerflow_adapters.opf.settings import Setpoints
from powerflow_adapters.opf.sites import Envelope, Sites, Sun, mean_above, standardised


class Caps(Sites):
    """A site's variable lowers its cap, which is its ceiling, from the most that it can give."""

    steered_at_ceiling = True

    @cached_property
    def _highest_kw(self) -> Array:
        return np.minimum(self.top_kw, self.plant.most_kw)

    @cached_property
    def curved(self) -> bool:
        return bool(self.sun.kw_per_error.any())

    def active(self, x_of_site: Array) -> tuple[Array, Array]:
        # A needless cap just above a dull forecast would cost energy when the day turns bright.
        plant = self.plant
        needless = np.maximum(plant.kw, self.top_kw)
        needless[plant.dispatched] = plant.kva[plant.dispatched]
        return plant.zeros, np.where(x_of_site > 0, (1 - x_of_site) * self._highest_kw, needless)

    def alpha(self, setpoints: Setpoints) -> Array:
        # With errors wider than the forecast, more than the forecast can be lost.
        return np.minimum(self.lost_kw(setpoints) / np.maximum(self.sun.expected_kw, 1e-100), 1)

    def marginals(self, x_of_site: Array) -> tuple[Array, Array]:
        mean, cap = self.sun.expected_kw, (1 - x_of_site) * self._highest_kw
        lost = mean_above(mean, self.std_kw, cap) - mean_above(mean, self.std_kw, self._highest_kw)
        per_x = self._highest_kw * ndtr(-standardised(mean, self.std_kw, cap))
        return lost * per_x / np.maximum(mean, 1e-100) ** 2, per_x

    def offered_slope(self, x_of_site: Array, available_kw: Array) -> Array:
        return (available_kw >= (1 - x_of_site) * self._highest_kw) * -self._highest_kw

    def envelope(self, at_ceiling: Mask) -> Envelope:
        expected_kw = np.where(at_ceiling, self._highest_kw, self.sun.expected_kw)
        return Envelope(
            Sun(expected_kw, self.sun.kw_per_error * ~at_ceiling), at_ceiling, ~at_ceiling
        )

    def _x_at(self, available_kw: Array) -> Array:
        return 1 - available_kw / np.maximum(self._highest_kw, 1e-100)

    def _peak_kw(self, high_kw: Array) -> Array:
        return self._highest_kw
