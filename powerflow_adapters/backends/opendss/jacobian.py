"""The power flow's sparse Jacobian, and the derivatives of voltages that follow from it."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from powerflow_adapters.backends.opendss.flow import Network, Volts
from powerflow_adapters.backends.opendss.wiring import Ports, Wiring

_RELATIVE_STEP = 1e-7


class Jacobian:
    """The factorised derivative of `Y @ v − currents(v)`, at a solved point.

    Currents are not analytic in v, so real and imaginary parts are separate unknowns, stored
    side by side as in a complex array.
    """

    def __init__(
        self,
        network: Network,
        wiring: Wiring,
        volts: Volts,
        ports: Ports,
        port_va: NDArray[np.complex128],
    ) -> None:
        incidence = ports.incidence(volts.size)[:, 1:]
        slope = -np.conj(port_va / ports.across(volts) ** 2)
        of_sites = incidence.T @ sparse.diags_array(slope) @ incidence
        by_real, by_imag = _element_derivatives(network, wiring, volts)
        admittance = network.admittance()
        by_real = (admittance - by_real - of_sites).tocoo()
        by_imag = (1j * admittance - by_imag + 1j * of_sites).tocoo()
        rows, columns, values = [], [], []
        for column, block in enumerate((by_real, by_imag)):
            # Swapping each pair of equations puts the susceptances on the diagonal.
            for row, part in enumerate((block.data.imag, block.data.real)):
                rows.append(2 * block.row + row)
                columns.append(2 * block.col + column)
                values.append(part)
        matrix = sparse.csc_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
            shape=(2 * admittance.shape[0],) * 2,
        )
        self._factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)

    def response(self, currents: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """The change in voltages for each row of extra currents, both (cases, conductors)."""
        swapped = np.ascontiguousarray(1j * np.conj(currents[:, 1:]))
        change = np.zeros(currents.shape, dtype=complex)
        if change.size:
            change[:, 1:].view(float)[:] = self._factors.solve(swapped.view(float).T).T
        return change


def _element_derivatives(
    network: Network, wiring: Wiring, volts: Volts
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The derivatives of the engine's currents by the real and imaginary parts of voltages.

    A load or generator sees only its own bus. So moving the k-th conductor of every bus at
    once gives a column for each bus, and a few evaluations give all, whatever the models are.
    """
    members = wiring.conductors_of_bus
    step = _RELATIVE_STEP * np.maximum(np.abs(volts[members]).max(axis=1), 1.0)
    middle = network.element_currents(volts)
    matrices = []
    for direction in (1, 1j):
        rows, columns, values = [], [], []
        for moved in members.T:
            present = moved > 0
            shift = np.zeros_like(volts)
            shift[moved[present]] = direction * step[present]
            up = (network.element_currents(volts + shift) - middle)[members]
            down = (middle - network.element_currents(volts - shift))[members]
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
