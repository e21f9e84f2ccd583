"""What a law must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from jointbounds.bounds.events import Array, Indices

Flags = NDArray[np.bool_]

_DRAWS_FOR_ATOMS = 4096


class Bend(Protocol):
    """A rising function that turns a standard normal score into one entry's error."""

    def errors(self, scores: Array) -> Array:
        """The function."""

    def scores(self, errors: Array) -> Array:
        """Its inverse; ±inf outside its range."""


@dataclass(frozen=True)
class Normals:
    """With chance `weights[k]`, the errors are `shifts[k] + root @ (active[k] * z)`.

    Attributes:
        heavy: The entries of the standard normal z that are first divided by Student's s.
        df: The degrees of freedom of s.
        bends: For some entries, which are standard normal so far, what becomes of them.
    """

    weights: Array
    shifts: Array
    root: Array
    active: Flags
    heavy: Flags
    df: float = inf
    bends: Mapping[int, Bend] = field(default_factory=dict)

    @classmethod
    def single(cls, root: Array) -> "Normals":
        """One normal vector around 0."""
        size, width = root.shape
        everything = np.ones((1, width), dtype=bool)
        return cls(np.ones(1), np.zeros((1, size)), root, everything, ~everything[0])

    def covers(self, pattern: Flags) -> Flags:
        """Which rows with these nonzero coefficients have a formula. A bent entry must be alone."""
        return ~pattern[:, list(self.bends)].any(axis=1) | (pattern.sum(axis=1) == 1)


class Law(ABC):
    """The law of a vector of errors, which have mean 0 if they have a mean.

    Attributes:
        sources: How many standard normal numbers make one draw.
        factor: F such that F @ F.T is the covariance or, if there is none, a like measure of
            spread. It is the unit of the rows' deviations.
        moments: 2 if the covariance exists, 1 if only the mean does, and else 0.
        is_smooth: Whether the errors are a continuous function of their sources.
        is_elliptical: Whether every row, in its own deviations, has the same law, and the rows'
            safe offsets form a convex set.
    """

    sources: int
    factor: Array
    moments = 2
    is_smooth = True
    is_elliptical = False

    @abstractmethod
    def errors(self, z: Array) -> Array:
        """From standard normal draws, of shape (draws, sources), to errors."""

    @property
    def normals(self) -> Normals | None:
        """The law as a mixture of normals, if it is one."""
        return None

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws of the errors."""
        return self.errors(rng.standard_normal((count, self.sources)))

    def atoms(self) -> Array | None:
        """Errors that include those at which a row's value has a chance of its own, if any has."""
        if self.is_smooth:
            return None
        if self.normals is not None:
            return self.normals.shifts
        return self.draw(_DRAWS_FOR_ATOMS, np.random.default_rng(0))

    def parts(self, pattern: Flags) -> list[tuple[Indices, Indices, "Law"]]:
        """Groups of rows with these nonzero coefficients, each with its entries and their law."""
        return [(np.arange(len(pattern)), np.arange(len(self.factor)), self)]
