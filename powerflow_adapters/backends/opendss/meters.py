"""Magnitudes that are linear in the conductors' voltages: those of nodes, and of flows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.opendss.flow import Volts
from powerflow_adapters.backends.opendss.wiring import Wiring

# In parts of the terms that cancel. Through a switch they are 1e10 times the current.
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class Meters:
    """Each row reads `abs(matrix @ volts)`.

    Attributes:
        matrix: Of shape (rows, conductors).
        full_scale: For each row, the reading that counts as 1 pu in tolerances.
    """

    matrix: sparse.csr_array
    full_scale: NDArray[np.float64]

    @classmethod
    def of_nodes(cls, wiring: Wiring) -> "Meters":
        """The nodes' voltages in pu."""
        per_volt = sparse.diags_array(1 / wiring.base_volts)
        matrix = per_volt @ wiring.ports.incidence(wiring.is_dead.size)
        return cls(sparse.csr_array(matrix, dtype=complex), np.ones(len(wiring.nodes)))

    def followed_by(self, other: "Meters") -> "Meters":
        """The rows of both."""
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Meters(matrix, np.concatenate([self.full_scale, other.full_scale]))

    def read(self, volts: Volts) -> NDArray[np.float64]:
        """The magnitudes."""
        return np.abs(self.matrix @ volts)

    def rounding(self, volts: Volts) -> NDArray[np.float64]:
        """How far rounding in the voltages can move each reading."""
        return _ROUNDING * (abs(self.matrix) @ np.abs(volts))

    def turned(self, volts: Volts) -> sparse.csr_array:
        """The matrix with each row turned so that its value at these voltages is real."""
        turn = np.exp(-1j * np.angle(self.matrix @ volts))
        return sparse.csr_array(sparse.diags_array(turn) @ self.matrix)
