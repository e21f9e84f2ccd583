"""Batches of power flows and their derivatives, with the controls standing still."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.opendss import flow
from powerflow_adapters.backends.opendss.admittances import Real
from powerflow_adapters.backends.opendss.circuit import Circuit
from powerflow_adapters.backends.opendss.demand import NOMINAL, Multipliers
from powerflow_adapters.backends.opendss.flow import EngineEquations, Extra, Volts
from powerflow_adapters.backends.opendss.jacobian import Jacobian
from powerflow_adapters.backends.opendss.jumps import Jumps
from powerflow_adapters.backends.opendss.load_models import Phase, generator_phases, load_phases
from powerflow_adapters.backends.opendss.meters import Meters
from powerflow_adapters.backends.opendss.sampler import UnbalancedSampler
from powerflow_adapters.backends.opendss.wiring import Ports, SitePhases, Wiring
from powerflow_adapters.backends.protocol import Sensitivities

_FEWEST_SAMPLED_DRAWS = 32
_DRAWS_FOR_THE_MIDDLE = 500
_LARGE_BATCH = 256
_LARGE_BATCH_TOLERANCE_PU = 2e-6
_AGREEMENT_PU = 2e-8
_TRIES_WITH_JUMPS = 4
_ON_A_LIMIT_PU = 2e-7
_STEP_ASIDE, _MOST_STEPS_ASIDE = 0.002, 8
# A star point between loads of no size would have no voltage.
_SMALLEST_STAR_LOAD = 1e-9


@dataclass(frozen=True)
class Point:
    """One operating point."""

    sites: SitePhases
    power_kva: NDArray[np.complex128]
    load: Multipliers


@dataclass(frozen=True)
class Batch:
    """Operating points, one in each row of the arrays."""

    sites: SitePhases
    power_kva: NDArray[np.complex128]
    load: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.load)

    def __getitem__(self, draw: int | np.intp) -> Point:
        return Point(self.sites, self.power_kva[draw], self.load[draw])

    def middle(self) -> Point:
        """The median, which a few wild draws do not drag away."""
        some = slice(None, None, 1 + len(self) // _DRAWS_FOR_THE_MIDDLE)
        power = _median(self.power_kva[some].real) + 1j * _median(self.power_kva[some].imag)
        return Point(self.sites, power, _median(self.load[some]))


class Solver:
    """The power flows of one loaded circuit."""

    def __init__(self, circuit: Circuit, equations: EngineEquations, wiring: Wiring) -> None:
        self.equations = equations
        self._circuit, self._wiring = circuit, wiring
        self._load_phases: list[Phase] | None = None
        jumping = load_phases(circuit, only_jumping=True)
        self._jumps = Jumps(jumping) if jumping else None

    def take_up_positions(self) -> None:
        """Call this after the controls have moved."""
        self._start = self.equations.rebuild()

    def solve(self, point: Point, start: Volts | None = None) -> Volts | None:
        """The conductors' voltages, which the engine then holds too; None if the flow diverges."""
        if not (np.isfinite(point.load).all() and np.isfinite(point.power_kva).all()):
            return None
        load, start = point.load, self._start if start is None else start
        if self.equations.demand.on_floating_stars:
            # Only their own part of Y holds such a point, so it must have their present size.
            load = np.where(np.abs(load) < _SMALLEST_STAR_LOAD, _SMALLEST_STAR_LOAD, load)
            start = self.equations.rebuild(load)
        self.equations.scale_loads(load)
        ports, port_va = point.sites.ports, point.sites.port_va(point.power_kva)

        def of_sites(volts: Volts) -> tuple[Ports, NDArray[np.complex128]]:
            return ports, np.conj(port_va / ports.across(volts))

        def run(start: Volts, tolerance: float, extra: Extra | None) -> Volts | None:
            extras: list[Extra] = [of_sites] if extra is None else [of_sites, extra]
            return flow.solve(self.equations, self._wiring, extras, start, tolerance)

        if self._jumps is None:
            return run(start, flow.TOLERANCE_PU, None)
        return self._jumps.solve(run, start, load)

    def read(self, batch: Batch, meters: Meters) -> NDArray[np.float64]:
        """The readings, of shape (draws, rows); NaN where a draw diverged."""
        readings = np.empty((len(batch), meters.full_scale.size))
        left = np.arange(len(batch))
        if len(batch) >= _FEWEST_SAMPLED_DRAWS:
            left = self._sample(batch, meters, readings)
        readings[left] = np.nan
        for draw, volts in self._each(batch, left):
            readings[draw] = meters.read(volts)
        return readings

    def source_kw(self, batch: Batch) -> NDArray[np.float64]:
        """Real power from all sources; NaN where a draw diverged."""
        kw = np.full(len(batch), np.nan)
        for draw, _ in self._each(batch, np.arange(len(batch))):
            kw[draw] = self.equations.source_kw()
        return kw

    def linearise(
        self, point: Point, meters: Meters, per_scale: Multipliers, per_factor: float | None
    ) -> Sensitivities | None:
        """The readings with their derivatives; None if the flow diverges.

        Args:
            per_scale: The derivative of `point.load` by the load scale.
            per_factor: That of a load's multiplier by its own factor, if those slopes are wanted.
        """
        volts = self.solve(point)
        if volts is None:
            return None
        jacobian = self._jacobian(point, volts)
        per_kw = point.sites.amps_per_kw(volts)
        # Every load's current is linear in its size, so differences are exact.
        at_point = self.equations.element_currents(volts)
        self.equations.scale_loads(point.load + per_scale)
        of_scale = sparse.csr_array((self.equations.element_currents(volts) - at_point)[None])
        currents = [per_kw, -1j * per_kw, of_scale]
        if per_factor is not None:
            currents.append(per_factor * self.equations.load_currents(volts))
        readings = meters.read(volts)
        slopes = jacobian.response(sparse.vstack(currents, format="csr"), meters.turned(volts))
        # A magnitude has a corner at zero, where no direction is better than another.
        slopes[readings <= meters.rounding(volts)] = 0.0
        count = point.power_kva.size
        kw, kvar, scale, factors = np.split(slopes, [count, 2 * count, 2 * count + 1], axis=1)
        return Sensitivities(
            readings, kw, kvar, scale[:, 0], None if per_factor is None else factors
        )

    def _jacobian(self, point: Point, volts: Volts) -> Jacobian:
        port_va = point.sites.port_va(point.power_kva)
        return Jacobian(self.equations, self._wiring, volts, point.sites.ports, port_va)

    def _sample(self, batch: Batch, meters: Meters, out: NDArray[np.float64]) -> NDArray[np.intp]:
        """Fill `out` without the engine where that agrees with it; return the other draws."""
        everything = np.arange(len(batch))
        if self._load_phases is None:
            self.equations.scale_loads(NOMINAL)
            self._load_phases = load_phases(self._circuit)
        middle = batch.middle()
        volts = self.solve(middle)
        if volts is None:
            return everything
        phases = self._load_phases + generator_phases(self._circuit, volts)
        if not (phases or middle.power_kva.size):
            return everything
        # Slopes across a kink differ between the Jacobian and the sampler, so step aside.
        for _ in range(_MOST_STEPS_ASIDE):
            if not _on_a_limit(phases, volts):
                break
            middle = replace(middle, load=middle.load + _STEP_ASIDE)
            if (volts := self.solve(middle)) is None:
                return everything
        large = len(batch) >= _LARGE_BATCH
        tolerance = _LARGE_BATCH_TOLERANCE_PU if large else flow.TOLERANCE_PU
        sampler = UnbalancedSampler(
            meters,
            self._jacobian(middle, volts),
            volts,
            phases,
            batch.sites,
            middle.power_kva,
            middle.load,
            single=large,
        )
        rise = sampler.solve(batch.power_kva, batch.load, tolerance, out)
        solved = np.argsort(rise)[: np.count_nonzero(~np.isnan(rise))]
        # Beside a jump the two may settle on different solutions, so further draws get a say.
        tries = 1 if self._jumps is None else _TRIES_WITH_JUMPS
        for extremes in (solved[:tries], solved[::-1][:tries]):
            for draw in extremes:
                if self._agrees(batch[draw], volts, meters, out[draw], tolerance):
                    break
                rise[draw] = np.nan
            else:
                return everything
        return np.flatnonzero(np.isnan(rise))

    def _agrees(
        self, point: Point, start: Volts, meters: Meters, sampled: Real, tolerance: float
    ) -> bool:
        volts = self.solve(point, start)
        if volts is None:
            return False
        truth = meters.read(volts)
        allowed = max(tolerance, _AGREEMENT_PU) * np.maximum(meters.full_scale, truth)
        return bool((np.abs(truth - sampled) < allowed + meters.rounding(volts)).all())

    def _each(self, batch: Batch, draws: NDArray[np.intp]) -> Iterator[tuple[int, Volts]]:
        """The draws that converge, each while the engine still holds its voltages."""
        for draw in draws.tolist():
            volts = self.solve(batch[draw])
            if volts is not None:
                yield draw, volts


def _on_a_limit(phases: list[Phase], volts: Volts) -> bool:
    across = np.abs(Ports.of([phase.pair for phase in phases]).across(volts))
    levels = across / [phase.rated_volts for phase in phases]
    limits = [[phase.vmin_pu for phase in phases], [phase.vmax_pu for phase in phases]]
    return bool((np.abs(levels - limits) < _ON_A_LIMIT_PU).any())


def _median(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.median(np.nan_to_num(values, posinf=0, neginf=0), axis=0)
