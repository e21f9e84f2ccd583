"""Many power flows near one solved point, without the engine.

Write the voltage of each port (a phase of a load, generator or site) as u₀·(1 + w), and let c(w)
be its current times conj(u₀). The Jacobian holds the linear part D·w of that, so exactly

    w = R·r,    r = c(w) − c(0) − D·w,

where R is the ports' response under the Jacobian. The remainder r is of second order in w, apart
from the change in the sites' power, so this fixed point gains about two digits a round. All its
terms are deviations, which lets large batches run in single precision.

Arrays hold real and imaginary parts on their first axis, then ports, then draws.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.opendss.admittances import Admittances, Held, Real
from powerflow_adapters.backends.opendss.demand import Multipliers
from powerflow_adapters.backends.opendss.flow import Volts
from powerflow_adapters.backends.opendss.jacobian import Jacobian, both_parts
from powerflow_adapters.backends.opendss.levels import LevelSolver
from powerflow_adapters.backends.opendss.load_models import Phase, empty_phase
from powerflow_adapters.backends.opendss.meters import Meters
from powerflow_adapters.backends.opendss.wiring import Ports, SitePhases

_MAX_ROUNDS = 25
# Farther from the solved point, the rounds might find another solution than the engine's.
_MAX_REACH = 0.25
_MAX_DENSE_PORTS = 400
_MAX_DENSE_ENTRIES = 2_000_000
_DENSE_BLOCK_ENTRIES = 32_000
_NODE_BLOCK_ENTRIES = 100_000
_SPARSE_BLOCK_DRAWS = 32
_FEWEST_BLOCK_DRAWS = 128
_STEP = 1e-7


class UnbalancedSampler:
    """The power flows of a batch, as deviations from the flow at `power_kva` and `load`.

    With `single`, small feeders are solved in single precision.
    """

    def __init__(
        self,
        meters: Meters,
        jacobian: Jacobian,
        volts: Volts,
        phases: Sequence[Phase],
        sites: SitePhases,
        power_kva: NDArray[np.complex128],
        load: Multipliers,
        *,
        single: bool,
    ) -> None:
        phases, self._site_va = _with_sites_first(phases, sites, power_kva.size)
        ports = Ports.of([phase.pair for phase in phases])
        dense = len(phases) <= _MAX_DENSE_PORTS
        dense &= len(phases) * meters.full_scale.size <= _MAX_DENSE_ENTRIES
        self._dtype: Any = np.float32 if single and dense else np.float64
        self._load = load
        loads = np.array([-1 if phase.load is None else phase.load for phase in phases])
        self._load_of_port = np.minimum(loads, 0) if load.size == 1 else loads
        self._currents = _Currents(
            phases,
            np.abs(ports.across(volts)),
            self._site_va @ power_kva,
            self._factors(load[None], np.float64),
            self._dtype,
        )
        response = _SparseResponse(jacobian, volts, ports, meters)
        self._response = _DenseResponse(jacobian, response, self._dtype) if dense else response
        self._block = _DENSE_BLOCK_ENTRIES // len(phases) if dense else _SPARSE_BLOCK_DRAWS
        self._readings = meters.read(volts).astype(self._dtype)

    def solve(
        self, power_kva: NDArray[np.complex128], load: Real, tolerance: float, out: Real
    ) -> Real:
        """Fill `out` with the meters' readings, and return each draw's mean rise at the ports.

        The rise is NaN for draws that must be left to the engine.
        """
        rise = np.empty(len(load))
        varies = np.any(load != self._load)
        with np.errstate(all="ignore"):
            for first in range(0, len(load), self._block):
                draws = slice(first, first + self._block)
                va = self._site_va @ power_kva[draws].T
                site_va = np.array([va.real, va.imag], dtype=self._dtype)
                scale = self._factors(load[draws], self._dtype) if varies else None
                remainder, rise[draws] = self._rounds(site_va, scale, tolerance)
                self._magnitudes(remainder, out[draws])
        return rise

    def _factors(self, load: Real, dtype: Any) -> Real:
        """From multipliers of shape (draws, loads or 1) to those of shape (ports, draws)."""
        # The last row serves the ports that are no load's.
        table = np.ones((load.shape[1] + 1, len(load)), dtype=dtype)
        table[:-1] = load.T
        return table[self._load_of_port]

    def _magnitudes(self, remainder: Real, out: Real) -> None:
        size = max(_NODE_BLOCK_ENTRIES // self._readings.size, _FEWEST_BLOCK_DRAWS)
        for first in range(0, len(out), size):
            parts = self._response.at_meters(remainder[..., first : first + size])
            along = parts[0]
            along += self._readings
            parts *= parts
            along += parts[1]
            np.sqrt(along, out=along)
            out[first : first + size] = along

    def _rounds(self, site_va: Real, scale: Real | None, tolerance: float) -> tuple[Real, Real]:
        w = self._response.at_ports(self._currents.first_remainder(site_va, scale))
        rise = w[0].mean(axis=0)
        near = _largest(w) < _MAX_REACH
        solved = np.zeros(rise.size, dtype=bool)
        remainders = w
        left = np.arange(rise.size)
        curves = self._currents.admittances
        held = curves.hold(_magnitude(w)) if curves.jump else None
        for _ in range(_MAX_ROUNDS):
            remainder, modelled = self._currents.remainder(w, site_va, scale, held)
            new = self._response.at_ports(remainder)
            w -= new
            change = _largest(w)
            if held is not None:
                # A round leaves far less error than its change.
                error = np.where(change < tolerance, 0, change)
                freed = curves.release(held, _magnitude(new), error)
                change[freed] = np.maximum(change[freed], 2 * tolerance)
            if left.size == rise.size:
                remainders = remainder
            else:
                remainders[..., left] = remainder
            solved[left] = (change < tolerance) & modelled
            going = (change >= tolerance) & (change < _MAX_REACH)
            if not going.any():
                break
            w = new
            # Gathering the unfinished draws pays only once most are done.
            if 2 * np.count_nonzero(going) < going.size:
                left, w, site_va = left[going], w.compress(going, -1), site_va.compress(going, -1)
                scale = None if scale is None else scale.compress(going, -1)
                held = None if held is None else held.compress(going, -1)
        return remainders, np.where(solved & near, rise, np.nan)


class _Currents:
    """The remainder r(w) of all ports."""

    def __init__(
        self,
        phases: Sequence[Phase],
        volts: NDArray[np.float64],
        site_va: NDArray[np.complex128],
        factor: Real,
        dtype: Any,
    ) -> None:
        exact = Admittances(phases, volts, np.float64)
        self.admittances = exact
        self._factor = factor
        self._site_va = np.array([site_va.real, site_va.imag])[..., None]

        # The point itself, then a step each way in the real and in the imaginary part.
        probes = np.zeros((2, len(phases), 5))
        probes[0, :, 1:3] = probes[1, :, 3:] = [_STEP, -_STEP]
        c = self._current(probes, self._site_va, None, None)[0]
        self._at_point = c[..., :1]
        self._by_real = (c[..., 1:2] - c[..., 2:3]) / (2 * _STEP)
        self._by_imag = (c[..., 3:4] - c[..., 4:]) / (2 * _STEP)
        self._per_scale = exact.at(np.ones((len(phases), 1)))
        if dtype != np.float64:
            self.admittances = Admittances(phases, volts, dtype)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, np.ascontiguousarray(value, dtype=dtype))

    def first_remainder(self, site_va: Real, scale: Real | None) -> Real:
        """r(0). With the load unchanged, it is cut short after the sites' ports."""
        change = site_va - self._site_va
        change[0] *= -1
        if scale is None:
            return change
        remainder = self._per_scale * (scale - self._factor)
        remainder[:, : change.shape[1]] += change
        return remainder

    def remainder(
        self, w: Real, site_va: Real, scale: Real | None, held: Held | None
    ) -> tuple[Real, NDArray[np.bool_]]:
        """r(w), and for each draw whether its voltages are high enough for the curves to hold."""
        c, magnitude = self._current(w, site_va, scale, held)
        c -= self._at_point
        c -= self._by_real * w[0]
        c -= self._by_imag * w[1]
        return c, (magnitude > self.admittances.floor).all(axis=0)

    def _current(
        self, w: Real, site_va: Real, scale: Real | None, held: Held | None
    ) -> tuple[Real, Real]:
        real, imag = w[0] + 1, w[1]
        square = real * real
        square += imag * imag
        magnitude = np.sqrt(square)
        y = self.admittances.at(magnitude, held)
        y *= self._factor if scale is None else scale
        count = site_va.shape[1]
        of_sites = site_va / square[:count]
        y[0, :count] -= of_sites[0]
        y[1, :count] += of_sites[1]
        c = y * real
        y *= imag
        c[0] -= y[1]
        c[1] += y[0]
        return c, magnitude


class _SparseResponse:
    """R through the Jacobian's factors, for large feeders."""

    def __init__(self, jacobian: Jacobian, volts: Volts, ports: Ports, meters: Meters) -> None:
        relative = sparse.diags_array(1 / ports.across(volts)) @ ports.incidence(volts.size)
        self.to_ports, self.to_meters = both_parts(relative), both_parts(meters.turned(volts))
        # A port draws its current, and the Jacobian's equations are swapped in pairs.
        self.to_equations = sparse.csr_array(-self.to_ports.T)[np.arange(2 * volts.size - 2) ^ 1]
        self._jacobian = jacobian
        self._solver: LevelSolver | None = None

    def at_ports(self, remainder: Real) -> Real:
        change = self._solve(remainder)
        return (self.to_ports @ change).reshape(2, -1, remainder.shape[-1])

    def at_meters(self, remainder: Real) -> Real:
        """Changes along and across each meter's phasor, of shape (2, draws, meters)."""
        change = self._solve(remainder)
        return (self.to_meters @ change).reshape(2, -1, remainder.shape[-1]).transpose(0, 2, 1)

    def _solve(self, remainder: Real) -> Real:
        if self._solver is None:
            self._solver = solver = self._jacobian.levels
            self.to_equations = self.to_equations[np.argsort(solver.equation_row)]
            unknowns = np.argsort(solver.unknown_row)
            self.to_ports, self.to_meters = self.to_ports[:, unknowns], self.to_meters[:, unknowns]
        full = np.zeros((2, self.to_ports.shape[0] // 2, remainder.shape[-1]))
        full[:, : remainder.shape[1]] = remainder
        work = self.to_equations @ full.reshape(-1, full.shape[-1])
        self._solver.solve_in_place(work)
        return work


class _DenseResponse:
    """R as a matrix over the ports alone, for small feeders."""

    def __init__(self, jacobian: Jacobian, maps: _SparseResponse, dtype: Any) -> None:
        change = jacobian.solve(maps.to_equations.toarray())
        self._ports = (maps.to_ports @ change).astype(dtype)
        meters = (maps.to_meters @ change).reshape(2, -1, change.shape[1])
        self._meters = np.ascontiguousarray(meters.transpose(0, 2, 1), dtype=dtype)

    def at_ports(self, remainder: Real) -> Real:
        _, count, draws = remainder.shape
        rows = len(self._ports)
        matrix = self._ports.reshape(rows, 2, -1)[..., :count].reshape(rows, 2 * count)
        return (matrix @ remainder.reshape(2 * count, draws)).reshape(2, -1, draws)

    def at_meters(self, remainder: Real) -> Real:
        return remainder.reshape(-1, remainder.shape[-1]).T @ self._meters


def _magnitude(w: Real) -> Real:
    return np.sqrt((w[0] + 1) ** 2 + w[1] ** 2)


def _largest(w: Real) -> Real:
    return np.abs(w).reshape(-1, w.shape[-1]).max(axis=0)


def _with_sites_first(
    phases: Sequence[Phase], sites: SitePhases, count: int
) -> tuple[list[Phase], sparse.csr_array]:
    """All ports, those with a site first, and the matrix from the sites' kVA to their VA."""
    pairs = list(zip(sites.ports.plus.tolist(), sites.ports.minus.tolist(), strict=True))
    row = {pair: i for i, pair in enumerate(dict.fromkeys(pairs))}
    shared = {phase.pair: i for i, phase in enumerate(phases) if phase.pair in row}
    first = [phases[shared[pair]] if pair in shared else empty_phase(pair) for pair in row]
    others = [phase for i, phase in enumerate(phases) if shared.get(phase.pair) != i]
    rows = np.array([row[pair] for pair in pairs], dtype=np.intp)
    matrix = sparse.csr_array((1e3 * sites.share, (rows, sites.site)), shape=(len(row), count))
    return first + others, matrix
