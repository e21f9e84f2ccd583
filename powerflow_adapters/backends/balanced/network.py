"""A balanced network in per unit, free of any file format."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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
        load: The power out of each row that follows the load scale.
        generation: The power into each row that does not.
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
    load: Complex
    generation: Complex | None = None
    current_share: Complex | None = None
    impedance_share: Complex | None = None
    machines: Real | None = None
    held: Mapping[int, float] = field(default_factory=dict)
    guess: Complex | None = None


def admittance_matrix(
    rows: int,
    ends: Index,
    impedance: Complex,
    charging: Real,
    *,
    ratio: Complex | complex = 1.0,
    shunt: Complex | complex = 0.0,
) -> sparse.csr_array:
    """Assemble π branches, each behind an ideal transformer of `ratio`:1 at its first end."""
    first, second = ends.T
    series = 1 / impedance
    own = series + 0.5j * charging
    diagonal = np.arange(rows)
    values = [
        own / np.abs(ratio) ** 2,
        -series / np.conj(ratio),
        -series / ratio,
        own,
        np.broadcast_to(shunt, rows),
    ]
    i = np.concatenate([first, first, second, second, diagonal])
    j = np.concatenate([first, second, first, second, diagonal])
    return sparse.csr_array((np.concatenate(values), (i, j)), shape=(rows, rows))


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
