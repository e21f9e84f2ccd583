"""How a step's decision becomes set-points, and the energy that those give up."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

import jointbounds as jb
from powerflow_adapters.opf.grid import Array, Mask
from powerflow_adapters.opf.plant import Plant
from powerflow_adapters.opf.settings import Setpoints

# Where a site's loss bends, in deviations of its power. Between these its slope is taken as linear.
_KNOTS = np.array([3.6, 2.9, 2.35, 1.85, 1.3, 0.5, -0.5, -1.4, -2.6])
_SHORTEST_PIECE = 1e-6


class Sun(NamedTuple):
    """Site k has expected_kw[k] + kw_per_error[k] · error[k] available in a step."""

    expected_kw: Array
    kw_per_error: Array


class Envelope(NamedTuple):
    """Sites without a corner: each offers (1 − x) times this sun, or all of it if not `steered`.

    A site's output is at most its sun, and at most its ceiling. This takes one of the two for each.

    Attributes:
        unlimited: The sites that are taken at their sun, or None if no site has a corner.
    """

    sun: Sun
    steered: Mask
    unlimited: Mask | None = None


def reach_of(eps: float, sites: int) -> float:
    """The deviations beyond which no site's power matters."""
    return float(-ndtri(1e-4 * eps / sites))


class Sites(ABC):
    """All sites in one step, with one kind of set-point.

    The decision is as `Plant` says. Where the energy given up is not linear in a variable, further
    variables follow: the pieces that it is the sum of.

    Attributes:
        std_kw: The deviation of each site's available power.
        top_kw: More than that ever is.
        steered_at_ceiling: Whether the set-point moves the ceiling, and not the sun.
    """

    steered_at_ceiling: bool

    def __init__(self, plant: Plant, sun: Sun, std: Array, reach: float) -> None:
        self.plant, self.sun = plant, sun
        self.std_kw = sun.kw_per_error * std
        self.top_kw = sun.expected_kw + reach * self.std_kw
        self.clips = not plant.plain and bool((self.top_kw > plant.most_kw).any())

    @property
    @abstractmethod
    def curved(self) -> bool:
        """Whether the energy given up is other than linear in the decision."""

    @abstractmethod
    def active(self, x_of_site: Array) -> tuple[Array, Array]:
        """Each site's share and cap."""

    @abstractmethod
    def alpha(self, setpoints: Setpoints) -> Array:
        """The share that the cost counts as curtailed."""

    @abstractmethod
    def marginals(self, x_of_site: Array) -> tuple[Array, Array]:
        """The derivatives of α²/2 and of the kW lost, by each site's own variable."""

    @abstractmethod
    def offered_slope(self, x_of_site: Array, available_kw: Array) -> Array:
        """The derivative of what each site offers in each draw, by its own variable."""

    @abstractmethod
    def envelope(self, at_ceiling: Mask) -> Envelope:
        """With these sites at their ceilings, and the others at their sun."""

    @abstractmethod
    def _x_at(self, available_kw: Array) -> Array:
        """The variable at which a site with this much sun just reaches its ceiling."""

    @abstractmethod
    def _peak_kw(self, high_kw: Array) -> Array:
        """What an uncurtailed inverter must have room for beside its kvar."""

    @property
    def kinked(self) -> bool:
        """Whether some site's output has a corner within reach of its errors."""
        return self.curved or bool(len(self.plant.followers))

    @cached_property
    def knots(self) -> Array:
        """For each variable of curtailment, the ends of its pieces, from 0 to 1."""
        plant = self.plant
        inner = self._x_at(self.sun.expected_kw + _KNOTS[:, None] * self.std_kw).T
        if plant.curtailed < len(inner):
            inner = np.quantile(inner.clip(0, 1), np.linspace(0, 1, 4 * len(_KNOTS)))[None]
        ends = np.tile([0.0, 1.0], (len(inner), 1))
        return np.sort(np.hstack([inner.clip(0, 1), ends]), axis=1)

    @cached_property
    def pieces(self) -> Mask:
        """Which of the intervals between `knots` are variables."""
        if not self.curved:
            return np.zeros((self.plant.curtailed, 0), dtype=bool)
        return np.diff(self.knots) > _SHORTEST_PIECE

    @cached_property
    def idle(self) -> Array:
        """The decision that gives up nothing."""
        return np.zeros(self.plant.variables + self.pieces.sum())

    @cached_property
    def all_off(self) -> Array:
        """The decision that curtails everything, with no reactive power."""
        x = self.idle.copy()
        x[: self.plant.curtailed] = 1
        return self.tidy(x)

    def of_site(self, x: Array) -> Array:
        """Each site's own variable."""
        return x[self.plant.variable] * self.plant.curtailable

    def kvar(self, x: Array) -> Array:
        """Each site's reactive power, as far as the decision sets it."""
        plant, kvar = self.plant, self.plant.zeros
        if len(sites := plant.dispatched):
            kvar = np.zeros(len(plant.kw))
            kvar[sites] = x[plant.curtailed :][: len(sites)] * plant.kva[sites]
        return kvar

    def setpoints(self, x: Array) -> Setpoints:
        """What the sites are told at this decision."""
        return Setpoints(*self.active(self.of_site(x)), self.kvar(x))

    def tidy(self, x: Array, steered: Mask | None = None) -> Array:
        """x without a solver's rounding beyond the bounds, and without curtailment of nothing."""
        x, plant = x.copy(), self.plant
        sunny = self.sun.kw_per_error > 0
        acts = plant.by_variable((sunny if steered is None else sunny & steered).astype(float)) > 0
        x[: plant.curtailed] = np.minimum(np.maximum(x[: plant.curtailed], 0), acts)
        if self.curved:
            filled = (x[: plant.curtailed, None] - self.knots[:, :-1]) / np.maximum(
                np.diff(self.knots), _SHORTEST_PIECE
            )
            x[len(x) - self.pieces.sum() :] = filled.clip(0, 1)[self.pieces]
        return x

    def lost_kw(self, setpoints: Setpoints) -> Array:
        """The expected power that each site gives up, beyond what its inverter clips anyway."""
        kept, most = 1 - setpoints.share, self.plant.most_kw
        squeezed = self.plant.clips.any() and setpoints.kvar.any()
        if not (self.clips or squeezed) and setpoints.cap_kw.min() == np.inf:
            return setpoints.share * self.sun.expected_kw
        ceiling = np.minimum(np.minimum(setpoints.cap_kw, most), self.plant.room_kw(setpoints.kvar))
        above = mean_above(kept * self.sun.expected_kw, kept * self.std_kw, ceiling)
        above -= mean_above(self.sun.expected_kw, self.std_kw, most)
        lost = setpoints.share * self.sun.expected_kw + above
        return np.where(ceiling >= self.top_kw, setpoints.share * self.sun.expected_kw, lost).clip(
            0, self.top_kw
        )

    def mean_kw(self, setpoints: Setpoints) -> Array:
        """The expected power that each site gives, apart from what its curves take."""
        clipped = mean_above(self.sun.expected_kw, self.std_kw, self.plant.most_kw)
        return self.sun.expected_kw - clipped - self.lost_kw(setpoints)

    def cones(self, quantile: float) -> list[jb.Cone]:
        """kW² + kvar² ≤ kVA² at each site whose kvar are variables."""
        plant, cones = self.plant, []
        if not len(plant.dispatched):
            return []
        peak = self._peak_kw(self.sun.expected_kw + quantile * self.std_kw) / plant.kva
        for place, site in enumerate(plant.dispatched, plant.curtailed):
            matrix = np.zeros((3, len(self.idle)))
            matrix[1, plant.variable[site]], matrix[2, place] = peak[site], 1
            cones.append(jb.Cone("soc", matrix, np.array([1, peak[site], 0])))
        return cones


def standardised(mean: Array, std: Array, level: Array) -> Array:
    """(level − mean) / std, within the range where a normal law has mass."""
    return (np.minimum(level - mean, 1e100) / np.maximum(std, 1e-100)).clip(-40, 40)


def density(t: Array) -> Array:
    """Of the standard normal law."""
    return np.exp(-t * t / 2) / np.sqrt(2 * np.pi)


def mean_above(mean: Array, std: Array, level: Array) -> Array:
    """E max(X − level, 0) for normal X."""
    t = standardised(mean, std, level)
    return std * density(t) + np.maximum(mean - level, -1e100) * ndtr(-t)
