"""One power flow, by the engine's own current-injection iteration.

The engine supplies every element's current and solves with its own factorised Y. The loop runs
here, so that sites are plain constant-power currents rather than elements of the user's
circuit, and so that no power flow starts from what an earlier call left behind.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.opendss.circuit import Circuit
from powerflow_adapters.backends.opendss.demand import NOMINAL, Demand, Multipliers
from powerflow_adapters.backends.opendss.wiring import GROUND, Ports, Wiring

TOLERANCE_PU = 1e-9
_MAX_ITERATIONS = 200
_MAX_PLAIN_ITERATIONS = 1000
_MEMORY = 4
_RUNAWAY_PU = 1e3
_SERIES_ONLY, _WHOLE_MATRIX = 1, 2

Volts = NDArray[np.complex128]
# From the conductors' voltages to currents that are injected at some ports.
Extra = Callable[[Volts], tuple[Ports, NDArray[np.complex128]]]


class EngineEquations:
    """The engine's equations `Y @ v = currents(v)`, on vectors whose entry 0 is the ground.

    Attributes:
        volts: The engine's own voltage vector, which its elements and controls read.
        demand: The loads' sizes.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.demand = Demand(circuit)
        self._dss = circuit.dss
        self._matrix = circuit.dss.YMatrix
        self._dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        self._map_vectors()

    def no_load_volts(self) -> Volts:
        """The voltages without loads and shunts, from which the engine picks voltage bases."""
        self._dss.Solution.BuildYMatrix(_SERIES_ONLY, True)
        self._map_vectors()
        self._matrix.ZeroInjCurr()
        self._matrix.GetSourceInjCurrents()
        self._matrix.SolveSystem()
        volts = self.volts.copy()
        self._dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        self._map_vectors()
        return volts

    def rebuild(self, multipliers: Multipliers = NOMINAL) -> Volts:
        """Take up moved controls, and return the voltages with all loads as admittances.

        This also makes the engine drop the element currents that it has cached for controls.
        Y takes up the `multipliers` only for loads on floating star points.
        """
        self.demand.set(multipliers)
        for index in self.demand.on_floating_stars:
            self._dss.Loads.Idx(index)
            # Any edit makes the engine compute this load's part of Y again.
            self._dss.Properties.Value("Status", "Variable")
        self._dss.Solution.SolveDirect()
        self._map_vectors()
        volts = self.volts.copy()
        # After a direct solve, elements would report the currents of their admittances.
        self._dss.Solution.MaxIterations(1)
        self._dss.Solution.SolveNoControl()
        self._map_vectors()
        return volts

    def scale_loads(self, multipliers: Multipliers) -> None:
        """Y keeps the loads at their nominal size. The currents make up the difference."""
        self.demand.set(multipliers)
        self._matrix.LoadsNeedUpdating(True)
        self._matrix.GetPCInjCurr()
        self._matrix.LoadsNeedUpdating(False)

    def element_currents(self, volts: Volts) -> Volts:
        """What loads and generators inject at these voltages, beyond their part of Y."""
        self.volts[:] = volts
        self._matrix.ZeroInjCurr()
        self._matrix.GetPCInjCurr()
        return self._currents.copy()

    def load_currents(self, volts: Volts) -> sparse.csr_array:
        """What each load injects at its nominal size, of shape (loads, conductors)."""
        groups = self.demand.groups()
        if not groups:
            return sparse.csr_array((0, volts.size), dtype=complex)
        rows, columns = map(np.concatenate, zip(*groups, strict=True))
        self.scale_loads(NOMINAL)
        nominal, amps = self.element_currents(volts), []
        for loads, conductors in groups:
            doubled = np.ones(rows.max() + 1)
            doubled[loads] = 2.0
            self.scale_loads(doubled)
            amps.append((self.element_currents(volts) - nominal)[conductors])
        shape = (rows.max() + 1, volts.size)
        return sparse.csr_array((np.concatenate(amps), (rows, columns)), shape=shape)

    def iterate(self, volts: Volts, extras: list[Extra]) -> Volts:
        """One step of the fixed point. The result is the engine's vector, not a copy."""
        self.volts[:] = volts
        self._matrix.ZeroInjCurr()
        self._matrix.GetSourceInjCurrents()
        self._matrix.GetPCInjCurr()
        for extra in extras:
            ports, amps = extra(volts)
            np.add.at(self._currents, ports.plus, amps)
            np.subtract.at(self._currents, ports.minus, amps)
        self._currents[GROUND] = 0
        self._matrix.SolveSystem()
        return self.volts

    def admittance(self) -> sparse.csc_array:
        """Y in siemens, without the ground. It includes the loads' nominal admittances."""
        size = self.volts.size - 1
        return sparse.csc_array(self._matrix.getYsparse(), shape=(size, size))

    def source_amps(self) -> Volts:
        """What the sources inject at each conductor."""
        self._matrix.ZeroInjCurr()
        self._matrix.GetSourceInjCurrents()
        return self._currents.copy()

    def source_kw(self) -> float:
        """What the sources deliver at the engine's present voltages."""
        dss, total = self._dss, 0.0
        more = dss.Vsources.First()
        while more:
            volts = self.volts[dss.CktElement.NodeRef()]
            total -= np.vdot(np.array(dss.CktElement.Currents()).view(complex), volts).real
            more = dss.Vsources.Next()
        return total / 1e3

    def _map_vectors(self) -> None:
        """The engine may move its vectors whenever it builds Y."""
        size = 16 * (self._dss.Circuit.NumNodes() + 1)
        buffer = self._dss.dss_ffi.buffer
        self.volts = np.frombuffer(buffer(self._matrix.VVector(), size), dtype=complex)
        self._currents = np.frombuffer(buffer(self._matrix.IVector(), size), dtype=complex)


def solve(
    equations: EngineEquations, wiring: Wiring, extras: list[Extra], start: Volts, tolerance: float
) -> Volts | None:
    """The conductors' voltages at the loads' present size, or None if the flow diverges.

    Anderson's acceleration (Walker and Ni, 2011) saves iterations on heavily loaded feeders.
    The plain iteration has the last word, since kinks in load models can stall the other. It
    goes first where a star point floats: of several solutions, it finds the engine's.
    """
    tries = [(_MEMORY, _MAX_ITERATIONS), (0, _MAX_ITERATIONS)]
    if equations.demand.on_floating_stars:
        tries = [(0, _MAX_PLAIN_ITERATIONS), (_MEMORY, _MAX_ITERATIONS)]
    with np.errstate(all="ignore"):
        for memory, iterations in tries:
            volts = _fixed_point(equations, wiring, extras, start, tolerance, memory, iterations)
            if volts is not None:
                return volts
    return None


def _fixed_point(
    equations: EngineEquations,
    wiring: Wiring,
    extras: list[Extra],
    volts: Volts,
    tolerance: float,
    memory: int,
    iterations: int,
) -> Volts | None:
    per_volt = 1 / wiring.base_volts
    # Currents depend on conj(v), so the extrapolation must have real weights.
    image_changes = np.zeros((memory, 2 * volts.size))
    residual_changes = np.zeros((memory, 2 * per_volt.size))
    products = np.zeros((memory, memory))
    last_image = last_residual = np.zeros(0)
    for iteration in range(iterations):
        new = equations.iterate(volts, extras).copy()
        residual = (wiring.ports.across(new - volts) * per_volt).view(float)
        error = np.abs(residual).max()
        if error < tolerance:
            return new
        if not error < _RUNAWAY_PU:
            return None
        image, volts = new.view(float), new
        if memory and iteration:
            slot, used = (iteration - 1) % memory, min(iteration, memory)
            np.subtract(image, last_image, out=image_changes[slot])
            np.subtract(residual, last_residual, out=residual_changes[slot])
            products[slot] = products[:, slot] = residual_changes @ residual_changes[slot]
            products[slot, slot] = products[slot, slot] * (1 + 1e-10) + 1e-300
            weights = np.linalg.solve(products[:used, :used], residual_changes[:used] @ residual)
            volts = (image - weights @ image_changes[:used]).view(complex)
        last_image, last_residual = image, residual
    return None
