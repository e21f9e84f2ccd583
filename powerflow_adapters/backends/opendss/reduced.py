"""Power flows without the engine, in which a control's move costs no new factorisation.

The network without its loads is factorised once, with all controls at position 0. Other positions
change Y among a few conductors, and currents at those make up for that (Woodbury's identity).
Loads and sites are currents too. As in `sampler`, a port's voltage u is in parts of that without
load, and its current is multiplied by the conjugate of the latter.

While controls move, only what they sense is needed. That comes from a small dense matrix, in which
the loads of a large feeder are lumped into groups that see nearly the same u.

Arrays hold ports or conductors on their first axis, and draws on their last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from powerflow_adapters.backends.opendss.admittances import Admittances
from powerflow_adapters.backends.opendss.load_models import Phase
from powerflow_adapters.backends.opendss.lumping import groups_of
from powerflow_adapters.backends.opendss.moving import Moving
from powerflow_adapters.backends.opendss.wiring import Ports, SitePhases, Wiring

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]

_MOST_ROUNDS = 40
# Of the last round's change in u. The error that it leaves is several times smaller.
_TOLERANCE, _TOLERANCE_IF_LUMPED = 2e-6, 3e-5


class Network:
    """What holds wherever the sites are.

    Args:
        admittance: Y, with the loads at their nominal size.
        sensors: The phasors that the controls read.
        source_amps: What the sources inject at each conductor.
    """

    def __init__(
        self,
        wiring: Wiring,
        admittance: Moving,
        sensors: Moving,
        source_amps: Complex,
        phases: Sequence[Phase],
    ) -> None:
        self.admittance, self.sensors, size = admittance, sensors, source_amps.size
        ports = Ports.of([phase.pair for phase in phases])
        across = ports.incidence(size)
        siemens = [np.conj(phase.va) / phase.rated_volts**2 for phase in phases]
        matrix = admittance.base - across.T @ sparse.diags_array(siemens) @ across
        matrix = matrix + sparse.diags_array(1.0 * wiring.is_dead)
        self._order = order = wiring.elimination_order
        matrix = sparse.csc_array(matrix[order][:, order])
        self._factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.01, relax=1)
        self.open_volts = self.solve(source_amps[:, None])
        self.at_controls = sparse.eye_array(size, format="csr")[admittance.conductors]
        self.by_controls = self.solve(self.at_controls.T.toarray())

        at_loads, sizes = self.relative(ports), np.abs([phase.va for phase in phases]) + 1e-9
        self.group = groups_of(wiring, lambda amps: at_loads @ self.solve(amps), admittance, sizes)
        order = np.argsort(self.group, kind="stable")
        phases = [phases[port] for port in order]
        self.group, self.at_loads, sizes = self.group[order], at_loads[order], sizes[order]
        self.firsts = np.flatnonzero(np.diff(self.group, prepend=-1))
        self.lumped = len(self.firsts) < len(phases)
        shares = sizes / np.bincount(self.group, sizes)[self.group]
        mean = sparse.csr_array((shares, (self.group, np.arange(len(phases)))))
        self.at_groups = mean @ self.at_loads
        self.loads = np.array([phase.load for phase in phases])
        volts = np.abs(ports.across(self.open_volts))[order, 0]
        self.admittances = Admittances(phases, volts, np.float64)
        self.outputs = sparse.vstack([self.at_groups, self.at_controls, sensors.base], format="csr")
        self.inputs = sparse.hstack([self.at_groups.conj().T, self.at_controls.T], format="csc")
        self.response = np.hstack(
            [
                self.outputs @ self.solve(self.inputs[:, first : first + 32].toarray())
                for first in range(0, self.inputs.shape[1], 32)
            ]
        )

    def solve(self, amps: NDArray[np.inexact], trans: str = "N") -> Complex:
        """The voltages that columns of currents cause."""
        volts = np.zeros(amps.shape, dtype=complex)
        volts[self._order] = self._factors.solve(amps[self._order].astype(complex), trans)
        return volts

    def relative(self, ports: Ports) -> sparse.csr_array:
        """The matrix from the conductors' voltages to u."""
        per_volt = sparse.diags_array(1 / ports.across(self.open_volts)[:, 0])
        return sparse.csr_array(per_volt @ ports.incidence(len(self.open_volts)))


class Draws(NamedTuple):
    """The power of each site's port, and the multiplier of all loads or of each load's port."""

    site_va: Complex
    load: Array

    def some(self, index: NDArray[np.intp]) -> "Draws":
        return Draws(self.site_va[:, index], self.load[:, index])


class Reduced:
    """The network with some sites. Its ports are those of the sites, and then the groups."""

    def __init__(self, network: Network, sites: SitePhases) -> None:
        self._network, self._sites = network, sites
        at_sites = network.relative(sites.ports)
        by_sites = network.solve(at_sites.conj().T.toarray())
        to_sites = network.solve(at_sites.T.toarray(), "T").T
        response = np.block(
            [
                [at_sites @ by_sites, to_sites @ network.inputs],
                [network.outputs @ by_sites, network.response],
            ]
        )
        self._count = at_sites.shape[0]
        self._ports = ports = self._count + len(network.firsts)
        self._open = np.vstack(
            [at_sites @ network.open_volts, network.outputs @ network.open_volts]
        )
        self._controls = slice(ports, response.shape[1])
        self._by_ports, self._by_controls = response[:, :ports].copy(), response[:, ports:].copy()
        self._at_ports = sparse.vstack([at_sites, network.at_loads], format="csr")
        self._to_conductors = sparse.csr_array(self._at_ports.conj().T)

    def draws(self, power_kva: Complex, load: Array) -> Draws:
        """From arrays with the draws first."""
        by_port = load.T if load.shape[1] == 1 else load.T[self._network.loads]
        return Draws(self._sites.port_va(power_kva).T, by_port)

    def sensed(
        self, draws: Draws, positions: Array, start: Complex | None
    ) -> tuple[Array, Complex]:
        """The magnitudes that the controls read, and u as the next start. NaN if it diverged."""
        moving = self._network.sensors
        outputs = self._solved(draws, self._compensation(positions), start)
        phasors = outputs[self._controls.stop :]
        phasors[moving.rows] += _each(moving.change(positions), outputs[self._controls])
        return np.abs(phasors).T, outputs[: self._ports]

    def volts(self, draws: Draws, positions: Array, start: Complex | None = None) -> Complex:
        """Of all conductors, with each load by itself. NaN if a draw diverged."""
        network, count = self._network, self._count
        compensation = self._compensation(positions)
        u = self._solved(draws, compensation, start)[: self._ports]
        u = np.vstack([u[:count], u[count:][network.group]])
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                y = network.admittances.at(np.abs(u[count:])) * draws.load
                currents = [np.conj(draws.site_va / u[:count]), -(y[0] + 1j * y[1]) * u[count:]]
                volts = network.open_volts + network.solve(
                    self._to_conductors @ np.vstack(currents)
                )
                at_controls = volts[network.admittance.conductors]
                volts += network.by_controls @ _each(compensation, at_controls)
                before, u = u, self._at_ports @ volts
                if not (going := np.abs(u - before).max(axis=0) > _TOLERANCE_IF_LUMPED).any():
                    break
        volts[:, going] = np.nan
        return volts

    def _compensation(self, positions: Array) -> Complex:
        """For each draw, from the controls' voltages without their currents to those currents."""
        change = self._network.admittance.change(positions)
        impedance = self._by_controls[self._controls]
        return np.asarray(-np.linalg.solve(np.eye(len(impedance)) + change @ impedance, change))

    def _solved(self, draws: Draws, compensation: Complex, u: Complex | None) -> Complex:
        network, count, ports = self._network, self._count, self._ports
        currents = np.empty((ports, draws.load.shape[1]), dtype=complex)
        u = np.ones_like(currents) if u is None else u
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                magnitude = np.abs(u[count:])
                y = network.admittances.at(
                    magnitude[network.group] if network.lumped else magnitude
                )
                y *= draws.load
                if network.lumped:
                    y = np.add.reduceat(y, network.firsts, axis=1)
                currents[:count] = np.conj(draws.site_va / u[:count])
                currents[count:] = (-1j * y[1] - y[0]) * u[count:]
                outputs = self._by_ports @ currents
                outputs += self._open
                outputs += self._by_controls @ _each(compensation, outputs[self._controls])
                before, u = u, outputs[:ports]
                if not (going := np.abs(u - before).max(axis=0) > _TOLERANCE).any():
                    return outputs
        outputs[:, going] = np.nan
        return outputs


def _each(matrices: Complex, columns: Complex) -> Complex:
    """Each draw's matrix times its column. One matrix may serve all."""
    if len(matrices) == 1:
        return matrices[0] @ columns
    return (matrices @ columns.T[..., None])[..., 0].T
