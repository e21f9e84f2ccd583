"""The OpenDSS backend."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.control_rules import ControlRules
from powerflow_adapters.backends.differences import divergence, require_one_draw
from powerflow_adapters.backends.loads import Load, Shapes
from powerflow_adapters.backends.opendss import description, export, shapes
from powerflow_adapters.backends.opendss.circuit import Circuit
from powerflow_adapters.backends.opendss.controls import Controls
from powerflow_adapters.backends.opendss.demand import NOMINAL
from powerflow_adapters.backends.opendss.flow import EngineEquations
from powerflow_adapters.backends.opendss.load_models import load_phases
from powerflow_adapters.backends.opendss.meters import Meters
from powerflow_adapters.backends.opendss.moving import measured
from powerflow_adapters.backends.opendss.places import SEASONS_NOTE, Places, has_seasons
from powerflow_adapters.backends.opendss.reduced import Network
from powerflow_adapters.backends.opendss.replica import Parts, Replica
from powerflow_adapters.backends.opendss.script import engine_says
from powerflow_adapters.backends.opendss.sensors import OtherRules, Sensors
from powerflow_adapters.backends.opendss.solver import Batch, Point, Solver
from powerflow_adapters.backends.opendss.wiring import Wiring
from powerflow_adapters.backends.protocol import (
    FeederError,
    Generator,
    Injections,
    Layout,
    Sensitivities,
)
from powerflow_adapters.backends.ratings import Flows, Rating
from powerflow_adapters.backends.snapshot import Snapshot

_MAX_CONTROL_MOVES = 100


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
    _sensors: Sensors | None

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
            equations = EngineEquations(self._circuit)
            self._controls.write(self._controls.neutral_taps())
            self._wiring = Wiring(self._circuit, equations.no_load_volts())
            self._solver = Solver(self._circuit, equations, self._wiring)
            self._layout = description.layout(self._circuit, self._wiring)
            if has_seasons(self._circuit):
                self._layout = replace(self._layout, notes=(*self._layout.notes, SEASONS_NOTE))
            self._generators = tuple(description.generators(self._circuit, self._wiring))
            self._move_to(self._positions)
        except dss.DSSException as error:
            raise FeederError(f"{path}: {engine_says(error)}") from None
        self._nodes = Meters.of_nodes(self._wiring)
        # The script's own Solve may have left a control in mid-action.
        self._controls_are_fresh = not self._circuit.controls_hunted
        if self._solver.solve(Point(self._wiring.sites(()), np.zeros(0, complex), NOMINAL)) is None:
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
        return self._solver.read(self._batch(injections), self._nodes)

    def ratings(self) -> Sequence[Rating]:
        """Each phase of the first terminal of every line, transformer and series element."""
        return self._places.ratings

    def flows(self, injections: Injections, places: NDArray[np.intp]) -> Flows:
        """The voltages, and the flows at these positions in `ratings()`."""
        readings = self._solver.read(self._batch(injections), self._meters(places))
        return Flows(*np.split(readings, [len(self.nodes)], axis=1))

    def loads(self) -> Sequence[Load]:
        """Every Load in service, in the engine's order."""
        return self._loads

    def substation_kw(self, injections: Injections) -> NDArray[np.float64]:
        """Real power from all sources, of shape (draws,); NaN where a draw diverged."""
        return self._solver.source_kw(self._batch(injections))

    def sensitivities(self, point: Injections) -> Sensitivities:
        """Linearise at a batch of one draw.

        Raises:
            FeederError: If the power flow diverges at that point.
        """
        return self.flow_sensitivities(point, np.zeros(0, np.intp))

    def flow_sensitivities(
        self, point: Injections, places: NDArray[np.intp], *, each_load: bool = False
    ) -> Sensitivities:
        """The same with rows for the flows at `places` after those of the nodes.

        A flow of zero has slopes of zero. With `each_load`, `per_load_factor` is filled.
        """
        at, factors = self._point(point), point.load_factors
        per_scale = factors[0] if factors is not None and factors.size else NOMINAL
        per_factor = float(point.load_scale[0]) if each_load else None
        found = self._solver.linearise(at, self._meters(places), per_scale, per_factor)
        if found is None:
            raise divergence(self, point)
        return found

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
        at = self._point(point)
        if not (self._positions and self._circuit.controls_act):
            return True
        start = self._positions
        if self._controls.sense_direction or not self._controls_are_fresh:
            self._circuit.load()
            self._solver.equations = EngineEquations(self._circuit)
        self._controls.set_clock(point.time)
        if self._controls.sense_direction:
            # A first run only turns reversible regulators the way that the power flows.
            self._run_controls(start, at)
        self._controls_are_fresh = False
        at_rest = self._run_controls(start, at)
        self._controls_are_fresh = at_rest and not self._circuit.controls_hunted
        self._move_to(self._controls.read())
        return at_rest

    def control_rules(self) -> ControlRules | None:
        """By which the controls move; None if some follow others."""
        if not (self._positions and self._circuit.controls_act):
            return None
        with suppress(OtherRules):
            rules = Sensors(self._circuit.dss).rules
            # Several controls may share a capacitor.
            return rules if len(rules.delays[0]) == len(self._positions) else None
        return None

    def sensed(self, injections: Injections) -> NDArray[np.float64]:
        """What the controls of `control_rules` sense, of shape (draws, sensors)."""
        sensors = self._sensors = self._sensors or Sensors(self._circuit.dss)
        return sensors.of(self._solver.read(self._batch(injections), sensors.meters))

    def replica(self) -> Replica | None:
        """None unless the controls follow `control_rules` and all power goes to plain loads."""
        circuit, equations, start = self._circuit, self._solver.equations, self._positions
        if (rules := self.control_rules()) is None or equations.demand.on_floating_stars:
            return None
        generates = any(
            list(circuit.enabled(kind)) for kind in ("Generator", "PVSystem", "Storage")
        )
        if generates or type(self) is not OpenDSSBackend:
            return None
        equations.scale_loads(NOMINAL)
        if not (phases := load_phases(circuit)) or load_phases(circuit, only_jumping=True):
            return None

        def matrices_at(positions: NDArray[np.float64]) -> list[sparse.csr_array]:
            self._move_to(dict(zip(start, positions.tolist(), strict=True)))
            with_ground = sparse.block_diag([[[0]], equations.admittance()], format="csr")
            meters = self._meters(np.arange(len(self.ratings())))
            return [
                sparse.csr_array(with_ground),
                meters.matrix,
                Sensors(circuit.dss).meters.matrix,
            ]

        admittance, meters, sensors = measured(rules, matrices_at)
        self._move_to(start)
        network = Network(self._wiring, admittance, sensors, equations.source_amps(), phases)
        return Replica(self, Parts(self._wiring, network, meters, Sensors(circuit.dss)))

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
        self._solver.equations.scale_loads(NOMINAL)
        return shapes.at(self._circuit, times)

    def export(self, snapshot: Snapshot, path: Path) -> bytes:
        """One step as a script that will lie at this path. Nothing is written."""
        self._solver.equations.scale_loads(NOMINAL)
        return export.script(snapshot, path, self._circuit, self._wiring, self._controls)

    def _move_to(self, positions: dict[str, float]) -> None:
        self._controls.write(positions)
        self._positions = positions
        # These read through the transformers, so they hold only until a tap moves.
        self._last_meters: tuple[object, Meters] | None = None
        self._sensors = None
        self._solver.take_up_positions()

    def _run_controls(self, start: dict[str, float], point: Point) -> bool:
        self._controls.forget()
        self._move_to(start)
        volts = None
        for _ in range(_MAX_CONTROL_MOVES):
            volts = self._solver.solve(point, volts)
            if volts is None:
                return False
            if not self._controls.act():
                return True
            self._solver.take_up_positions()
        return False

    @cached_property
    def _places(self) -> Places:
        return Places(self._circuit, self._wiring)

    @cached_property
    def _loads(self) -> tuple[Load, ...]:
        return tuple(self._solver.equations.demand.describe())

    def _meters(self, places: NDArray[np.intp]) -> Meters:
        if not np.size(places):
            return self._nodes
        key = (places := np.asarray(places)).dtype, places.shape, places.tobytes()
        if self._last_meters is None or self._last_meters[0] != key:
            self._last_meters = key, self._nodes.followed_by(self._places.meters(places))
        return self._last_meters[1]

    def _batch(self, injections: Injections) -> Batch:
        load, factors = injections.load_scale[:, None], injections.load_factors
        if factors is not None:
            if factors.shape[1] != len(self._loads):
                raise ValueError(
                    f"load_factors has {factors.shape[1]} columns, but {self.name} has "
                    f"{len(self._loads)} loads. Give one for each of loads()."
                )
            if factors.size:
                with np.errstate(invalid="ignore"):
                    load = load * factors
        return Batch(self._wiring.sites(injections.buses), injections.power_kva, load)

    def _point(self, point: Injections) -> Point:
        require_one_draw(point)
        return self._batch(point)[0]
