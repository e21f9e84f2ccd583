"""Flows through branches, as functions of the complex voltages."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from powerflow_adapters.backends.balanced.network import Branches, Complex, Index, Real
from powerflow_adapters.backends.ratings import Rating

CURRENT = -1
# A current this small beside the terms that it is the sum of has no direction but rounding's.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Meters:
    """One meter for each place. It reads the size of a current, or that times a voltage's.

    Attributes:
        currents: Of shape (places, rows). Times the voltages, it gives each place's current in the
            unit of its reading.
        voltage_rows: For a meter of apparent power, the row of its voltage; else `CURRENT`.
    """

    currents: sparse.csr_array
    voltage_rows: Index

    def __len__(self) -> int:
        return self.voltage_rows.size

    def at(self, places: Index) -> "Meters":
        """Some of the meters."""
        return Meters(self.currents[places], self.voltage_rows[places])

    def read(self, v: Complex) -> Real:
        """From voltages of shape (rows, draws) to readings of shape (places, draws)."""
        readings: Real = np.abs(self.currents @ v)
        powers = self.voltage_rows != CURRENT
        readings[powers] *= np.abs(v[self.voltage_rows[powers]])
        return readings

    def slopes(self, v: Complex, relative: Complex, heading: Complex) -> Real:
        """The readings' derivatives along each column of `relative`, which holds Δv/v.

        A reading has a kink where its current is zero. It gets the slopes of the side on which the
        relative change `heading` comes to lie.
        """
        current = self.currents @ v
        idle = np.abs(current) <= _ROUNDING * (abs(self.currents) @ np.abs(v))
        angle = np.angle(np.where(idle, self.currents @ (v * heading), current))
        slopes: Real = (
            np.exp(-1j * angle)[:, None] * (self.currents @ (v[:, None] * relative))
        ).real
        powers = self.voltage_rows != CURRENT
        rows = self.voltage_rows[powers]
        slopes[powers] += np.abs(current[powers, None]) * relative[rows].real
        slopes[powers] *= np.abs(v[rows, None])
        return slopes


def power_meters(branches: Branches, base_kva: float) -> Meters:
    """The kVA at the first and at the second end of each branch."""
    return Meters(base_kva * branches.currents(), branches.ends.ravel())


def branch_ratings(
    buses: Sequence[tuple[str, str]], kva: Sequence[float], stated: Sequence[bool]
) -> list[Rating]:
    """Both ends of each branch: "branch 5-6", and then "branch 5-6 #2" for one beside it."""
    seen: Counter[frozenset[str]] = Counter()
    ratings = []
    for ends, value, is_stated in zip(buses, kva, stated, strict=True):
        seen[frozenset(ends)] += 1
        count = seen[frozenset(ends)]
        name = f"branch {ends[0]}-{ends[1]}" + (f" #{count}" if count > 1 else "")
        ratings += 2 * [Rating(name, float(value), "kVA", bool(is_stated), ends)]
    return ratings
