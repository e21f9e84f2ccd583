"""Sites that each give up a fixed share α of whatever power comes."""

import numpy as np
from scipy.special import ndtr

from powerflow_adapters.opf.grid import Array, Mask
from powerflow_adapters.opf.settings import Setpoints
from powerflow_adapters.opf.sites import Envelope, Sites, Sun, density, standardised


class Shares(Sites):
    """A site's variable is its α, and its ceiling is what its inverter can give."""

    steered_at_ceiling = False

    @property
    def curved(self) -> bool:
        return self.clips

    def active(self, x_of_site: Array) -> tuple[Array, Array]:
        return x_of_site, self.plant.no_caps

    def alpha(self, setpoints: Setpoints) -> Array:
        return setpoints.share

    def marginals(self, x_of_site: Array) -> tuple[Array, Array]:
        mean, kept = self.sun.expected_kw, np.maximum(1 - x_of_site, 1e-12)
        t = standardised(mean, self.std_kw, self.plant.most_kw / kept)
        return x_of_site, np.maximum(mean * ndtr(t) - self.std_kw * density(t), 0)

    def offered_slope(self, x_of_site: Array, available_kw: Array) -> Array:
        return -available_kw

    def envelope(self, at_ceiling: Mask) -> Envelope:
        expected_kw = np.where(at_ceiling, self.top_kw, self.sun.expected_kw)
        sun = Sun(expected_kw, self.sun.kw_per_error * ~at_ceiling)
        return Envelope(sun, ~at_ceiling, ~at_ceiling)

    def _x_at(self, available_kw: Array) -> Array:
        return 1 - self.plant.most_kw / np.maximum(available_kw, 1e-100)

    def _peak_kw(self, high_kw: Array) -> Array:
        peak = np.minimum(high_kw, self.plant.kva)
        return np.where(self.plant.clips, peak, np.maximum(self.sun.expected_kw, peak))
