"""The OpenDSS backend."""

import os
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.differences import divergence, require_one_draw
from powerflow_adapters.backends.loads import Shapes
from powerflow_adapters.backends.opendss import description, export, flow, shapes
from powerflow_adapters.backends.opendss.circuit import Circuit
from powerflow_adapters.backends.opendss.controls import Controls
from powerflow_adapters.backends.opendss.flow import EngineEquations, Volts
from powerflow_adapters.backends.opendss.jacobian import Jacobian
from powerflow_adapters.backends.opendss.load_models import Phase, generator_phases, load_phases
from powerflow_adapters.backends.opendss.sampler import UnbalancedSampler
from powerflow_adapters.backends.opendss.script import engine_says
from powerflow_adapters.backends.opendss.wiring import SitePhases, Wiring
from powerflow_adapters.backends.protocol import (
    FeederError,
    Generator,
    Injections,
    Layout,
    Sensitivities,
)
from powerflow_adapters.backends.snapshot import Snapshot

_MAX_CONTROL_MOVES = 100
_FEWEST_SAMPLED_DRAWS = 32
_DRAWS_FOR_THE_MIDDLE = 500
_LARGE_BATCH = 256
_LARGE_BATCH_TOLERANCE_PU = 2e-6
_AGREEMENT_PU = 2e-8


class OpenDSSBackend:
    """An unbalanced feeder in an OpenDSS engine of its own.

    A .dss file is a script and runs as one, so load only files that you trust. Commands that
    show, plot or export are skipped.

    Args:
        path: The feeder's master script.

    Raises:
        FeederError: If the script fails, a load is on an island, a voltage base is missing or
            wrong, or the power flow diverges at the script's own load.
    """

    export_suffix = ".dss"

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._load(Path(os.path.abspath(path)), with_generators=True)

    def _load(self, path: Path, *, with_generators: bool) -> None:
        if not path.is_file():
            raise FeederError(f"{path} is not a file. Give the feeder's master .dss script.")
        self._path, self._with_generators = path, with_generators
        self.name = path.name
        self._circuit = Circuit(path, with_generators=with_generators)
        dss = self._circuit.dss
        try:
            self._controls = Controls(dss)
            self._positions = self._controls.read()
            self._equations = EngineEquations(self._circuit)
            self._controls.write(self._controls.neutral_taps())
            self._wiring = Wiring(self._circuit, self._equations.no_load_volts())
            self._layout = description.layout(self._circuit, self._wiring)
            self._generators = tuple(description.generators(self._circuit, self._wiring))
            self._move_to(self._positions)
        except dss.DSSException as error:
            raise FeederError(f"{path}: {engine_says(error)}") from None
        self._load_phases: list[Phase] | None = None
        # The script's own Solve may have left a control in mid-action.
        self._controls_are_fresh = not self._circuit.controls_hunted
        if self._solve(self._wiring.sites(()), np.zeros(0, complex), 1.0, self._start) is None:
            raise FeederError(
                f"{path}: the base case diverges: there is no power flow at the script's own "
                "load. Look for a load, impedance or length in the wrong unit."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {
            "path": self._path,
            "with_generators": self._with_generators,
            "positions": self._positions,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._load(state["path"], with_generators=state["with_generators"])
        self.set_positions(state["positions"])

    def __repr__(self) -> str:
        return f"OpenDSSBackend({str(self._path)!r})"

    @property
    def nodes(self) -> Sequence[str]:
        """Names such as "7.1", or "7.1.2" where voltages are measured line to line."""
        return self._wiring.nodes

    def layout(self) -> Layout:
        """Describe the feeder."""
        return self._layout

    def voltages(self, injections: Injections) -> NDArray[np.float64]:
        """Voltage magnitudes in pu, of shape (draws, nodes); NaN where a draw diverged."""
        sites, power_kva, load_scale = self._unpack(injections)
        v_pu = np.empty((load_scale.size, len(self.nodes)))
        left = np.arange(load_scale.size)
        if load_scale.size >= _FEWEST_SAMPLED_DRAWS:
            left = self._sample(sites, power_kva, load_scale, v_pu)
        v_pu[left] = np.nan
        for draw, volts in self._flows(sites, power_kva[left], load_scale[left]):
            v_pu[left[draw]] = self._magnitudes(volts)
        return v_pu

    def substation_kw(self, injections: Injections) -> NDArray[np.float64]:
        """Real power from all sources, of shape (draws,); NaN where a draw diverged."""
        sites, power_kva, load_scale = self._unpack(injections)
        kw = np.full(load_scale.size, np.nan)
        for draw, _ in self._flows(sites, power_kva, load_scale):
            kw[draw] = self._equations.source_kw()
        return kw

    def sensitivities(self, point: Injections) -> Sensitivities:
        """Linearise at a batch of one draw.

        Raises:
            FeederError: If the power flow diverges at that point.
        """
        sites, power_kva, load_scale = self._unpack_one(point)
        wiring, equations = self._wiring, self._equations
        volts = self._solve(sites, power_kva, load_scale, self._start)
        if volts is None:
            raise divergence(self, point)
        jacobian = Jacobian(equations, wiring, volts, sites.ports, sites.port_va(power_kva))
        per_kw = sites.amps_per_kw(volts)
        # Every load's current is linear in the scale, so this difference is exact.
        at_scale = equations.element_currents(volts)
        equations.scale_loads(load_scale + 1)
        per_load_scale = sparse.csr_array((equations.element_currents(volts) - at_scale)[None])
        currents = sparse.vstack([per_kw, -1j * per_kw, per_load_scale], format="csr")
        v_pu = self._magnitudes(volts)
        slopes = jacobian.response(currents, wiring.ports, volts)
        slopes *= v_pu[:, None]
        count = power_kva.size
        return Sensitivities(v_pu, slopes[:, :count], slopes[:, count:-1], slopes[:, -1])

    def positions(self) -> dict[str, float]:
        """Tap numbers as "regcontrol.<name>", and steps in service as "capacitor.<name>"."""
        return dict(self._positions)

    def set_positions(self, positions: Mapping[str, float]) -> None:
        """Move the named controls. The others stay where they are."""
        self._controls.check(positions)
        wanted = self._positions | {name: float(value) for name, value in positions.items()}
        if wanted != self._positions:
            self._move_to(wanted)

    def settle(self, point: Injections) -> bool:
        """Let the controls act from where they stand; False if they hunt or a flow diverges."""
        sites, power_kva, load_scale = self._unpack_one(point)
        if not (self._positions and self._circuit.controls_act):
            return True
        start = self._positions
        if self._controls.sense_direction or not self._controls_are_fresh:
            self._circuit.load()
            self._equations = EngineEquations(self._circuit)
        self._controls.set_clock(point.time)
        if self._controls.sense_direction:
            # A first run only turns reversible regulators the way that the power flows.
            self._run_controls(start, sites, power_kva, load_scale)
        self._controls_are_fresh = False
        at_rest = self._run_controls(start, sites, power_kva, load_scale)
        self._controls_are_fresh = at_rest and not self._circuit.controls_hunted
        self._move_to(self._controls.read())
        return at_rest

    def generators(self) -> Sequence[Generator]:
        """Every PVSystem and Generator in service."""
        return self._generators

    def without_generators(self) -> "OpenDSSBackend":
        """The same feeder, with every PVSystem and Generator switched off."""
        other = object.__new__(type(self))
        other.__setstate__(self.__getstate__() | {"with_generators": False})
        return other

    def shapes(self, times: Sequence[datetime]) -> Shapes:
        """The factors that the loads' own shapes give at these local times."""
        return shapes.at(self._circuit, times)

    def export(self, snapshot: Snapshot, path: Path) -> bytes:
        """One step as a script that will lie at this path. Nothing is written."""
        return export.script(snapshot, path, self._circuit, self._wiring, self._controls)

    def _move_to(self, positions: dict[str, float]) -> None:
        self._controls.write(positions)
        self._positions = positions
        self._start = self._equations.rebuild()

    def _run_controls(
        self,
        start: dict[str, float],
        sites: SitePhases,
        power_kva: NDArray[np.complex128],
        load_scale: float,
    ) -> bool:
        self._controls.forget()
        self._move_to(start)
        volts: Volts | None = self._start
        for _ in range(_MAX_CONTROL_MOVES):
            assert volts is not None
            volts = self._solve(sites, power_kva, load_scale, volts)
            if volts is None:
                return False
            if not self._controls.act():
                return True
            self._equations.rebuild()
        return False

    def _solve(
        self, sites: SitePhases, power_kva: NDArray[np.complex128], load_scale: float, start: Volts
    ) -> Volts | None:
        if not (np.isfinite(load_scale) and np.isfinite(power_kva).all()):
            return None
        self._equations.scale_loads(float(load_scale))
        return flow.solve(
            self._equations, self._wiring, sites.ports, sites.port_va(power_kva), start
        )

    def _sample(
        self,
        sites: SitePhases,
        power_kva: NDArray[np.complex128],
        load_scale: NDArray[np.float64],
        v_pu: NDArray[np.float64],
    ) -> NDArray[np.intp]:
        """Fill `v_pu` without the engine where that agrees with it; return the other draws."""
        everything = np.arange(load_scale.size)
        if self._load_phases is None:
            self._load_phases = load_phases(self._circuit)
        # A median is not dragged away by a few wild draws.
        some = slice(None, None, 1 + load_scale.size // _DRAWS_FOR_THE_MIDDLE)
        power = _middle(power_kva[some].real) + 1j * _middle(power_kva[some].imag)
        scale = float(_middle(load_scale[some]))
        volts = self._solve(sites, power, scale, self._start)
        if volts is None:
            return everything
        phases = self._load_phases + generator_phases(self._circuit, volts)
        if not (phases or power.size):
            return everything
        jacobian = Jacobian(self._equations, self._wiring, volts, sites.ports, sites.port_va(power))
        large = load_scale.size >= _LARGE_BATCH
        tolerance = _LARGE_BATCH_TOLERANCE_PU if large else flow.TOLERANCE_PU
        sampler = UnbalancedSampler(
            self._wiring, jacobian, volts, phases, sites, power, scale, single=large
        )
        rise = sampler.solve(power_kva, load_scale, tolerance, v_pu)
        if np.isnan(rise).all():
            return everything
        for draw in (np.nanargmin(rise), np.nanargmax(rise)):
            own = self._solve(sites, power_kva[draw], load_scale[draw], volts)
            allowed = max(tolerance, _AGREEMENT_PU)
            if own is None or not np.abs(self._magnitudes(own) - v_pu[draw]).max() < allowed:
                return everything
        return np.flatnonzero(np.isnan(rise))

    def _flows(
        self, sites: SitePhases, power_kva: NDArray[np.complex128], load_scale: NDArray[np.float64]
    ) -> Iterator[tuple[int, Volts]]:
        """The draws that converge, each while the engine still holds its voltages."""
        for draw, (power, scale) in enumerate(zip(power_kva, load_scale, strict=True)):
            volts = self._solve(sites, power, scale, self._start)
            if volts is not None:
                yield draw, volts

    def _magnitudes(self, volts: Volts) -> NDArray[np.float64]:
        return np.abs(self._wiring.ports.across(volts)) / self._wiring.base_volts

    def _unpack(
        self, injections: Injections
    ) -> tuple[SitePhases, NDArray[np.complex128], NDArray[np.float64]]:
        return self._wiring.sites(injections.buses), injections.power_kva, injections.load_scale

    def _unpack_one(self, point: Injections) -> tuple[SitePhases, NDArray[np.complex128], float]:
        require_one_draw(point)
        sites, power_kva, load_scale = self._unpack(point)
        return sites, power_kva[0], float(load_scale[0])


def _middle(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.median(np.nan_to_num(values, posinf=0, neginf=0), axis=0)
