"""A balanced network in per unit, free of any file format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Index = NDArray[np.intp]


@dataclass(frozen=True)
class Network:
    """Everything that the power flow needs. A *row* is one row of the admittance matrix.

    Attributes:
        admittance: Of shape (rows, rows), with all shunts.
        base_kva: The three-phase power that is 1 pu.
        sources: The complex voltage of each slack row.
        loads: The power that each load draws from each row, of shape (rows, loads).
        generation: The power into each row that does not follow the loads' scale.
        current_share: The share of a row's load, generation and injections that grows with |v|:
            that of P as the real part, that of Q as the imaginary part.
        impedance_share: Likewise for |v|².
        machines: Real power into each row that never depends on the voltage.
        held: The voltage magnitude of each row where a generator holds it, with any kvar.
        guess: Voltages near the solution, if the model has them.
    """

    admittance: sparse.csr_array
    base_kva: float
    sources: Mapping[int, complex]
    loads: sparse.csr_array
    generation: Complex | None = None
    current_share: Complex | None = None
    impedance_share: Complex | None = None
    machines: Real | None = None
    held: Mapping[int, float] = field(default_factory=dict)
    guess: Complex | None = None

    @cached_property
    def load(self) -> Complex:
        """The power that all loads draw from each row."""
        return np.asarray(self.loads.sum(axis=1), dtype=complex)


def one_load_a_row(load: Complex) -> sparse.csr_array:
    """`Network.loads` with one load for each row that draws power, in their order."""
    rows = np.flatnonzero(load)
    entries = load[rows].astype(complex), (rows, np.arange(rows.size))
    return sparse.csr_array(entries, shape=(load.size, rows.size))


@dataclass(frozen=True)
class Branches:
    """π branches, each behind an ideal transformer of `ratio`:1 at its first end.

    Attributes:
        rows: How many the network has.
        ends: The two rows of each branch.
    """

    rows: int
    ends: Index
    impedance: Complex
    charging: Real
    ratio: Complex | complex = 1.0

    def currents(self) -> sparse.csr_array:
        """Times the voltages, the current into each branch at its first and at its second end."""
        series = 1 / self.impedance
        own, ratio = series + 0.5j * self.charging, self.ratio
        values = np.column_stack(
            [own / np.abs(ratio) ** 2, -series / np.conj(ratio), -series / ratio, own]
        )
        i, j = np.repeat(np.arange(self.ends.size), 2), np.tile(self.ends, 2).ravel()
        return sparse.csr_array((values.ravel(), (i, j)), shape=(self.ends.size, self.rows))

    def admittance(self, shunt: Complex | complex = 0.0) -> sparse.csr_array:
        """The admittance matrix, with a shunt at each row."""
        entries, diagonal = self.currents().tocoo(), np.arange(self.rows)
        values = np.concatenate([entries.data, np.broadcast_to(shunt, self.rows)])
        i = np.concatenate([self.ends.ravel()[entries.row], diagonal])
        j = np.concatenate([entries.col, diagonal])
        return sparse.csr_array((values, (i, j)), shape=(self.rows, self.rows))


def unsupplied_rows(network: Network) -> Index:
    """The rows that no path joins to a source."""
    starts, neighbours = network.admittance.indptr.tolist(), network.admittance.indices.tolist()
    supplied = set(network.sources)
    pending = list(supplied)
    while pending:
        row = pending.pop()
        reached = set(neighbours[starts[row] : starts[row + 1]]) - supplied
        supplied |= reached
        pending += reached
    return np.array([row for row in range(len(starts) - 1) if row not in supplied], dtype=np.intp)
