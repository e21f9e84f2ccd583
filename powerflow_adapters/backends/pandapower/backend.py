"""The pandapower backend: the fast solver where it agrees with the engine, else the engine."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.balanced import NumpyBackend
from powerflow_adapters.backends.differences import require_one_draw, sensitivities_of
from powerflow_adapters.backends.loads import Load
from powerflow_adapters.backends.names import did_you_mean
from powerflow_adapters.backends.pandapower import notes, phases, tables
from powerflow_adapters.backends.pandapower.conversion import NotConvertibleError, to_numpy
from powerflow_adapters.backends.pandapower.engine import Net, private_net, run
from powerflow_adapters.backends.pandapower.export import exported
from powerflow_adapters.backends.pandapower.generators import plants, switch_off
from powerflow_adapters.backends.pandapower.slow import (
    Engine,
    NotInThreePhasesError,
    ThreePhaseEngine,
)
from powerflow_adapters.backends.protocol import (
    FeederError,
    Generator,
    Injections,
    Layout,
    Sensitivities,
)
from powerflow_adapters.backends.ratings import Flows, Rating
from powerflow_adapters.backends.snapshot import Snapshot

_KEPT_SOLVERS = 32


def load_pandapower(source: Path | Net, *, numpy_only: bool = False) -> "PandapowerBackend":
    """Open a file, or copy a net. With `numpy_only`, refuse a net that needs the slow engine."""
    net = private_net(source)
    if isinstance(source, Path):
        name, files = source.name, [str(source.resolve())]
    else:
        name, files = str(net.get("name") or "net"), []
    kind = TapChangingBackend if _tap_changers(net) else PandapowerBackend
    return kind(net, name=name, files=files, numpy_only=numpy_only)


class PandapowerBackend:
    """A pandapower net, which this object owns. Buses go by their index, or by their name."""

    export_suffix = ".json"

    def __init__(
        self,
        net: Net,
        *,
        name: str,
        files: Sequence[str],
        numpy_only: bool,
        three_phase: bool | None = None,
    ) -> None:
        """By default a net with asymmetric elements is solved in three phases, if it can be."""
        self.name, self._numpy_only = name, numpy_only
        if not len(net.bus):
            raise FeederError(f"{name} has no buses.")
        self._solve_base_case(net)
        self._by_bus, obstacle = tables.describe(net, name, files), ""
        engine: Engine | None = None
        if three_phase or (three_phase is None and phases.has_asymmetric_elements(net)):
            try:
                engine = ThreePhaseEngine(net, self._by_bus, name)
            except NotInThreePhasesError as reason:
                if three_phase:
                    raise
                obstacle = reason.cause
        self._engine = engine or Engine(net, self._by_bus, name)
        self._solver, fallback = self._solver_for(self._engine)
        three_phase = self._engine.three_phase
        self._plants = plants(net, by_phase=three_phase)
        self._notes = [
            *self._by_bus.notes,
            *notes.notes_on_phases(net, three_phase=three_phase, obstacle=obstacle),
            *notes.notes_on(net, self._plants, self._engine.ratings()),
            *fallback,
        ]
        all_notes = [*self._notes, *notes.notes_on_idle_pv(self._plants)]
        self._layout = replace(self._engine.layout(), notes=all_notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}: {len(self.nodes)} nodes>"

    @property
    def nodes(self) -> Sequence[str]:
        """The indices of the supplied buses, with ".1", ".2" and ".3" in three phases."""
        return self._engine.nodes

    def layout(self) -> Layout:
        """Describe the feeder."""
        return self._layout

    def voltages(self, injections: Injections) -> NDArray[np.float64]:
        """Voltage magnitudes in pu, of shape (draws, nodes); NaN where a draw diverged."""
        return self._solver.voltages(injections)

    def substation_kw(self, injections: Injections) -> NDArray[np.float64]:
        """Real power from the external grids and slack generators, of shape (draws,)."""
        return self._solver.substation_kw(injections)

    def sensitivities(self, point: Injections) -> Sensitivities:
        """Linearise at a batch of one draw."""
        return sensitivities_of(self._solver, point)

    def ratings(self) -> Sequence[Rating]:
        """The ends of lines, in A, and the windings of transformers, in kVA."""
        return self._solver.ratings()

    def flows(self, injections: Injections, places: NDArray[np.intp]) -> Flows:
        """The voltages, and the flows at these positions in `ratings()`."""
        return self._solver.flows(injections, places)

    @property
    def flow_sensitivities(self) -> Callable[..., Sensitivities]:
        """The fast solver's exact derivatives. With the slow one, this attribute is missing."""
        if isinstance(self._solver, Engine):
            raise AttributeError("pandapower itself gives no derivatives.")
        return self._solver.flow_sensitivities

    def loads(self) -> Sequence[Load]:
        """The loads, asymmetric loads and motors in service."""
        return self._solver.loads()

    def generators(self) -> Sequence[Generator]:
        """The static generators in service whose type, or else name, says PV."""
        return [plant.generator for plant in self._plants]

    def without_generators(self) -> "PandapowerBackend":
        """The same net with those generators out of service."""
        net = deepcopy(self._engine.net)
        for plant in self._plants:
            switch_off(net, plant)
        feeder = type(self)(
            net,
            name=self.name,
            files=self._layout.files,
            numpy_only=self._numpy_only,
            three_phase=self._engine.three_phase,
        )
        # The PV lives on as sites, so what there was to say of it still holds.
        feeder._layout = replace(feeder._layout, notes=self._notes)
        return feeder

    def export(self, snapshot: Snapshot, path: Path) -> bytes:
        """A net in pandapower's JSON, with the sites as static generators."""
        return exported(self._engine, self._plants, snapshot)

    def _solve_base_case(self, net: Net) -> None:
        try:
            if not run(net, self.name):
                raise FeederError(
                    f"The base case of {self.name} diverges in pandapower. Check the units of its "
                    "loads and impedances; pandapower.diagnostic(net) lists a net's faults."
                )
        except FeederError as error:
            if cause := tables.missing_number(net):
                raise FeederError(f"pandapower cannot solve {self.name}. {cause}") from error
            raise

    def _solver_for(self, engine: Engine) -> tuple[NumpyBackend | Engine, list[str]]:
        """The solver to use, with a note if that is the slow one."""
        try:
            return to_numpy(engine), []
        except NotConvertibleError as reason:
            if self._numpy_only:
                raise FeederError(
                    f'backend "numpy" cannot stand in for pandapower on {self.name}: {reason}. '
                    'Use backend "pandapower".'
                ) from reason
            note = (
                f"Every power flow runs in pandapower itself, which is slow, because {reason}. "
                "Ask for few samples."
            )
            return engine, [note]


class TapChangingBackend(PandapowerBackend):
    """A net with tap controllers. Each tap is named by its table and index: "trafo 0"."""

    def __init__(self, net: Net, **options: Any) -> None:
        super().__init__(net, **options)
        self._taps = _tap_changers(net)
        self._solvers = {tuple(self.positions().values()): (self._engine, self._solver)}

    def positions(self) -> dict[str, float]:
        """Each controlled transformer's `tap_pos`."""
        return self._positions_in(self._engine.net)

    def set_positions(self, positions: Mapping[str, float]) -> None:
        """Move the taps to these positions."""
        for name in positions.keys() - self._taps.keys():
            hint = did_you_mean(name, self._taps)
            raise FeederError(f'control "{name}" is not in feeder {self.name}.{hint}')
        wanted = self.positions() | {name: float(value) for name, value in positions.items()}
        key = tuple(wanted.values())
        if key not in self._solvers:
            net = deepcopy(self._engine.net)
            for name, (table, index) in self._taps.items():
                net[table].loc[index, "tap_pos"] = wanted[name]
            self._solve_base_case(net)
            engine = type(self._engine)(net, self._by_bus, self.name)
            solver, _ = self._solver_for(engine)
            if len(self._solvers) >= _KEPT_SOLVERS:
                del self._solvers[next(iter(self._solvers))]
            self._solvers[key] = engine, solver
        self._engine, self._solver = self._solvers[key]

    def settle(self, point: Injections) -> bool:
        """Let pandapower's controllers act from where the taps stand; False if they never rest."""
        require_one_draw(point)
        if not self._engine.is_finite(point).all():
            return False
        scratch = self._engine.scratch(point.buses)
        scratch.take(point, 0)
        net = scratch.net
        # Other controllers would overwrite the study's loads and set-points.
        net.controller["in_service"] &= net.controller.object.map(tables.is_tap_controller)
        rested = run(net, self.name, controlled=True)
        self.set_positions(self._positions_in(net))
        return rested

    def export(self, snapshot: Snapshot, path: Path) -> bytes:
        """A net in pandapower's JSON, with the taps at the step's positions."""
        before = self.positions()
        self.set_positions(snapshot.positions)
        try:
            return super().export(snapshot, path)
        finally:
            self.set_positions(before)

    def _positions_in(self, net: Net) -> dict[str, float]:
        return {name: float(net[table].tap_pos[i]) for name, (table, i) in self._taps.items()}


def _tap_changers(net: Net) -> dict[str, tuple[str, int]]:
    """The table and index of each transformer that a controller moves, by name."""
    return {
        f"{controller.element} {index}": (controller.element, int(index))
        for controller in tables.in_service(net, "controller").object
        if tables.is_tap_controller(controller)
        for index in np.atleast_1d(controller.element_index)
    }
