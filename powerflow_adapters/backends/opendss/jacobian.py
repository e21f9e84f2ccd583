"""The power flow's sparse Jacobian, and the derivatives of voltages that follow from it."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from powerflow_adapters.backends.opendss.flow import EngineEquations, Volts
from powerflow_adapters.backends.opendss.levels import LevelSolver
from powerflow_adapters.backends.opendss.wiring import Ports, Wiring

_RELATIVE_STEP = 1e-7
_CASES_AT_ONCE = 32
_LEVELS_PAY_FROM = 200_000


class Jacobian:
    """The factorised derivative of `Y @ v − currents(v)`, at a solved point.

    Currents are not analytic in v, so real and imaginary parts are separate unknowns, stored
    side by side as in a complex array.
    """

    def __init__(
        self,
        equations: EngineEquations,
        wiring: Wiring,
        volts: Volts,
        ports: Ports,
        port_va: NDArray[np.complex128],
    ) -> None:
        incidence = ports.incidence(volts.size)[:, 1:]
        slope = -np.conj(port_va / ports.across(volts) ** 2)
        of_sites = incidence.T @ sparse.diags_array(slope) @ incidence
        by_real, by_imag = _element_derivatives(equations, wiring, volts)
        # Grounding the islands changes nothing else, and keeps the matrix regular.
        admittance = equations.admittance() + sparse.diags_array(1.0 * wiring.is_dead[1:])
        by_real = (admittance - by_real - of_sites).tocoo()
        by_imag = (1j * admittance - by_imag + 1j * of_sites).tocoo()
        rows, columns, values = [], [], []
        for column, block in enumerate((by_real, by_imag)):
            # Swapping each pair of equations puts the susceptances on the diagonal.
            for row, part in enumerate((block.data.imag, block.data.real)):
                rows.append(2 * block.row + row)
                columns.append(2 * block.col + column)
                values.append(part)
        self._order = (2 * (wiring.elimination_order[:, None] - 1) + np.arange(2)).ravel()
        self._position = position = np.argsort(self._order)
        where = (position[np.concatenate(rows)], position[np.concatenate(columns)])
        matrix = sparse.csc_array((np.concatenate(values), where), shape=(position.size,) * 2)
        self._factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.01)

    def solve(self, right_sides: NDArray[np.float64]) -> NDArray[np.float64]:
        """Columns of (imaginary, real) currents give columns of (real, imaginary) voltages."""
        if right_sides.size < _LEVELS_PAY_FROM:
            return self._factors.solve(right_sides[self._order])[self._position]
        work = np.empty(right_sides.shape)
        work[self.levels.equation_row] = right_sides
        self.levels.solve_in_place(work)
        return work[self.levels.unknown_row]

    @cached_property
    def levels(self) -> LevelSolver:
        """A solver that takes a while to prepare, and is then faster for many columns."""
        return LevelSolver(self._factors, self._position)

    def response(self, currents: sparse.csr_array, rows: sparse.csr_array) -> NDArray[np.float64]:
        """How the real part of `rows @ volts` follows each row of extra currents.

        Both have a column for each conductor. The result has shape (rows, cases).
        """
        currents = sparse.csr_array(currents[:, 1:].T)
        size = currents.shape[0]
        swapped = sparse.vstack([currents.imag, currents.real], format="csr")
        right_sides = sparse.csc_array(swapped[np.arange(2 * size).reshape(2, size).T.ravel()])
        along = real_part(rows)
        change = np.empty((rows.shape[0], currents.shape[1]))
        for first in range(0, currents.shape[1], _CASES_AT_ONCE):
            cases = slice(first, first + _CASES_AT_ONCE)
            change[:, cases] = along @ self.solve(right_sides[:, cases].toarray(order="C"))
        return change


def real_part(rows: sparse.csr_array) -> sparse.csr_array:
    """The matrix from the Jacobian's unknowns to the real part of `rows @ volts`."""
    rows = sparse.csr_array(rows[:, 1:])
    values = np.conj(rows.data).astype(complex, copy=False).view(float)
    columns = (2 * rows.indices[:, None] + np.arange(2, dtype=rows.indices.dtype)).ravel()
    shape = (rows.shape[0], 2 * rows.shape[1])
    return sparse.csr_array((values, columns, 2 * rows.indptr), shape=shape)


def both_parts(rows: sparse.csr_array) -> sparse.csr_array:
    """The same for all real parts, followed by all imaginary parts."""
    return sparse.vstack([real_part(rows), real_part(-1j * rows)], format="csr")


def _element_derivatives(
    equations: EngineEquations, wiring: Wiring, volts: Volts
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The derivatives of the engine's currents by the real and imaginary parts of voltages.

    A load or generator sees only its own bus. So moving the k-th conductor of every bus at
    once gives a column for each bus, and a few evaluations give all, whatever the models are.
    """
    members = wiring.conductors_of_bus
    step = _RELATIVE_STEP * np.maximum(np.abs(volts[members]).max(axis=1), 1.0)
    middle = equations.element_currents(volts)
    matrices = []
    for direction in (1, 1j):
        rows, columns, values = [], [], []
        for moved in members.T:
            present = moved > 0
            shift = np.zeros_like(volts)
            shift[moved[present]] = direction * step[present]
            up = (equations.element_currents(volts + shift) - middle)[members]
            down = (middle - equations.element_currents(volts - shift))[members]
            # Some load models jump at their voltage limits: take the side without the jump.
            smooth = np.abs(up - down) <= 1e-3 * np.abs(up + down)
            change = np.where(smooth, (up + down) / 2, np.where(abs(up) < abs(down), up, down))
            bus, place = np.nonzero((change != 0) & (members > 0) & present[:, None])
            rows.append(members[bus, place] - 1)
            columns.append(moved[bus] - 1)
            values.append(change[bus, place] / step[bus])
        where = (np.concatenate(rows), np.concatenate(columns))
        matrices.append(
            sparse.csr_array((np.concatenate(values), where), shape=(volts.size - 1,) * 2)
        )
    return matrices[0], matrices[1]
