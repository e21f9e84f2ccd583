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
from powerflow_adapters.backends.pandapower import tables
from powerflow_adapters.backends.pandapower.conversion import NotConvertibleError, to_numpy
from powerflow_adapters.backends.pandapower.engine import Net, private_net, run
from powerflow_adapters.backends.pandapower.slow import Engine
from powerflow_adapters.backends.protocol import (
    FeederError,
    Generator,
    Injections,
    Layout,
    Sensitivities,
)
from powerflow_adapters.backends.ratings import Flows, Rating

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

    def __init__(self, net: Net, *, name: str, files: Sequence[str], numpy_only: bool) -> None:
        self.name, self._net, self._numpy_only = name, net, numpy_only
        if not len(net.bus):
            raise FeederError(f"{name} has no buses.")
        notes = _stop_other_controllers(net)
        self._solve_base_case()
        self._layout = tables.describe(net, name, files)
        if net._options["voltage_depend_loads"]:
            notes.append(
                "As in pandapower, the voltage dependence of a bus's loads applies to all power "
                "at that bus, PV included."
            )
        self._solver, fallback = self._choose_solver()
        self._layout = replace(self._layout, notes=[*self._layout.notes, *notes, *fallback])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}: {len(self.nodes)} nodes>"

    @property
    def nodes(self) -> Sequence[str]:
        """The indices of the supplied buses."""
        return self._layout.bus_of_node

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
        return list(tables.pv_generators(self._net).values())

    def without_generators(self) -> "PandapowerBackend":
        """The same net with those generators out of service."""
        net = deepcopy(self._net)
        net.sgen.loc[list(tables.pv_generators(net)), "in_service"] = False
        files = self._layout.files
        return type(self)(net, name=self.name, files=files, numpy_only=self._numpy_only)

    def _solve_base_case(self) -> None:
        if not run(self._net, self.name):
            raise FeederError(
                f"The base case of {self.name} diverges in pandapower. Check the units of its "
                "loads and impedances; pandapower.diagnostic(net) lists a net's faults."
            )

    def _choose_solver(self) -> tuple[NumpyBackend | Engine, list[str]]:
        """A solver for the solved net, with a note if it is the slow one."""
        engine = Engine(self._net, self._layout, self.name)
        try:
            return to_numpy(self._net, engine), []
        except NotConvertibleError as reason:
            if self._numpy_only:
                raise FeederError(
                    f'backend "numpy" cannot stand in for pandapower on {self.name}: {reason}. '
                    'Use backend "pandapower".'
                ) from reason
            return engine, [
                f"Every power flow runs in pandapower itself, which is slow, because {reason}. "
                "Ask for few samples."
            ]


class TapChangingBackend(PandapowerBackend):
    """A net with tap controllers. Each tap is named by its table and index: "trafo 0"."""

    def __init__(self, net: Net, *, name: str, files: Sequence[str], numpy_only: bool) -> None:
        super().__init__(net, name=name, files=files, numpy_only=numpy_only)
        self._taps = _tap_changers(net)
        self._solvers = {tuple(self.positions().values()): (net, self._solver)}

    def positions(self) -> dict[str, float]:
        """Each controlled transformer's `tap_pos`."""
        return self._positions_in(self._net)

    def set_positions(self, positions: Mapping[str, float]) -> None:
        """Move the taps to these positions."""
        for name in positions.keys() - self._taps.keys():
            hint = did_you_mean(name, self._taps)
            raise FeederError(f'control "{name}" is not in feeder {self.name}.{hint}')
        wanted = self.positions() | {name: float(value) for name, value in positions.items()}
        key = tuple(wanted.values())
        if key not in self._solvers:
            before, self._net = self._net, deepcopy(self._net)
            try:
                for name, (table, index) in self._taps.items():
                    self._net[table].loc[index, "tap_pos"] = wanted[name]
                self._solve_base_case()
                solver = self._choose_solver()[0]
            except FeederError:
                self._net = before
                raise
            if len(self._solvers) >= _KEPT_SOLVERS:
                del self._solvers[next(iter(self._solvers))]
            self._solvers[key] = self._net, solver
        self._net, self._solver = self._solvers[key]

    def settle(self, point: Injections) -> bool:
        """Let pandapower's controllers act from where the taps stand; False if they never rest."""
        require_one_draw(point)
        for _, net in Engine(self._net, self._layout, self.name).prepared(point):
            rested = run(net, self.name, controlled=True)
            self.set_positions(self._positions_in(net))
            return rested
        return False

    def _positions_in(self, net: Net) -> dict[str, float]:
        return {name: float(net[table].tap_pos[i]) for name, (table, i) in self._taps.items()}


def _is_tap_controller(controller: Any) -> bool:
    from pandapower.control import TrafoController

    return isinstance(controller, TrafoController)


def _tap_changers(net: Net) -> dict[str, tuple[str, int]]:
    """The table and index of each transformer that a controller moves, by name."""
    return {
        f"{controller.element} {index}": (controller.element, int(index))
        for controller in tables.in_service(net, "controller").object
        if _is_tap_controller(controller)
        for index in np.atleast_1d(controller.element_index)
    }


def _stop_other_controllers(net: Net) -> list[str]:
    """They would overwrite the study's loads and set-points. Returns a note that names them."""
    others = net.controller.index[[not _is_tap_controller(c) for c in net.controller.object]]
    kinds = sorted({type(net.controller.object[index]).__name__ for index in others})
    net.controller.loc[others, "in_service"] = False
    return [f"Only tap controllers act. These do not: {', '.join(kinds)}."] if kinds else []
