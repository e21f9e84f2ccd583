"""A stand-in for the backend that settles its controls by their rules, dozens of times faster."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.control_rules import Array, ControlRules
from powerflow_adapters.backends.loads import Load
from powerflow_adapters.backends.opendss.moving import Moving
from powerflow_adapters.backends.opendss.reduced import Complex, Draws, Network, Reduced
from powerflow_adapters.backends.opendss.sensors import Sensors
from powerflow_adapters.backends.opendss.wiring import Wiring
from powerflow_adapters.backends.protocol import Injections, Layout, Sensitivities
from powerflow_adapters.backends.ratings import Flows, Rating

Places = NDArray[np.intp]

# Beyond these, the backend's own sampler and Jacobian are quicker.
_MOST_DRAWS, _MOST_SITES = 32, 3
# Of the differences, as a share of the power and of the load.
_STEP = 1e-3
_NO_PLACES = np.zeros(0, np.intp)


class Parts(NamedTuple):
    """What is read from the engine. `meters` are those of all nodes and then all places."""

    wiring: Wiring
    network: Network
    meters: Moving
    sensors: Sensors


class Replica:
    """It has positions of its own. Where it finds no answer, it asks the engine and moves that."""

    def __init__(self, engine: Any, parts: Parts) -> None:
        self._engine, self._parts, self._rules = engine, parts, parts.sensors.rules
        self._positions: dict[str, float] = engine.positions()
        self._reduced: dict[tuple[str, ...], Reduced] = {}
        self.name, self.nodes = engine.name, engine.nodes

    def layout(self) -> Layout:
        return self._engine.layout()

    def ratings(self) -> Sequence[Rating]:
        return self._engine.ratings()

    def loads(self) -> Sequence[Load]:
        return self._engine.loads()

    def control_rules(self) -> ControlRules:
        return self._rules

    def positions(self) -> dict[str, float]:
        return dict(self._positions)

    def set_positions(self, positions: Mapping[str, float]) -> None:
        self._positions = self._positions | dict(positions)

    def voltages(self, injections: Injections) -> Array:
        return self.flows(injections, _NO_PLACES).v_pu

    def flows(self, injections: Injections, places: Places) -> Flows:
        if len(injections.load_scale) < _MOST_DRAWS:
            flows = self.flows_at(injections, places, self._vector())
            if not np.isnan(flows.v_pu[:, 0]).any():
                return flows
        return self._moved_engine().flows(injections, places)

    def flow_sensitivities(
        self, point: Injections, places: Places, *, each_load: bool = False
    ) -> Sensitivities:
        sites = len(point.buses)
        if not each_load and sites <= _MOST_SITES:
            kva = _STEP * np.maximum(np.abs(point.power_kva[0]), 1)
            steps = np.concatenate([kva, kva, [_STEP]])
            moves = np.vstack([np.diag(steps), 0 * steps])
            power = point.power_kva + moves[:, :sites] + 1j * moves[:, sites:-1]
            near = replace(point, power_kva=power, load_scale=point.load_scale + moves[:, -1])
            flows = self.flows_at(near, places, self._vector())
            if not np.isnan(readings := np.hstack([flows.v_pu, flows.through])).any():
                slopes = (readings[:-1] - readings[-1]).T / steps
                return Sensitivities(
                    readings[-1], slopes[:, :sites], slopes[:, sites:-1], slopes[:, -1]
                )
        return self._moved_engine().flow_sensitivities(point, places, each_load=each_load)

    def sensitivities(self, point: Injections) -> Sensitivities:
        return self.flow_sensitivities(point, _NO_PLACES)

    def sensed(self, injections: Injections) -> Array:
        reduced, draws = self._draws(injections)
        return self._parts.sensors.of(reduced.sensed(draws, self._vector(), None)[0])

    def settle(self, point: Injections) -> bool:
        (positions,) = self.settled(point, self._vector()[0])
        if np.isnan(positions).any():
            at_rest = self._moved_engine().settle(point)
            self._positions = self._engine.positions()
            return at_rest
        self._positions = dict(zip(self._positions, positions.tolist(), strict=True))
        return True

    def settled(self, injections: Injections, start: Array) -> Array:
        """The positions of each draw; NaN where the controls hunt or the flow diverges."""
        reduced, draws = self._draws(injections)
        volts: Complex | None = None

        def sense(going: Places, positions: Array) -> Array:
            nonlocal draws, volts
            if volts is not None and len(going) < volts.shape[1]:
                draws, volts = draws.some(going), volts[:, going]
            readings, volts = reduced.sensed(draws, positions, volts)
            return self._parts.sensors.of(readings)

        found, at_rest = self._rules.rest(start, len(injections.load_scale), sense)
        return np.where(at_rest[:, None], found, np.nan)

    def flows_at(self, injections: Injections, places: Places, positions: Array) -> Flows:
        """With a row of positions for each draw, or one for all."""
        (reduced, draws), meters = self._draws(injections), self._parts.meters
        volts = reduced.volts(draws, positions)
        phasors = meters.base @ volts
        by_controls = meters.change(positions) @ volts[meters.conductors].T[..., None]
        phasors[meters.rows] += by_controls[..., 0].T
        nodes = len(self.nodes)
        return Flows(np.abs(phasors[:nodes]).T, np.abs(phasors[nodes + places]).T)

    def _vector(self) -> Array:
        return np.array([[*self._positions.values()]], dtype=float)

    def _moved_engine(self) -> Any:
        self._engine.set_positions(self._positions)
        return self._engine

    def _draws(self, injections: Injections) -> tuple[Reduced, Draws]:
        if (buses := tuple(injections.buses)) not in self._reduced:
            self._reduced = {buses: Reduced(self._parts.network, self._parts.wiring.sites(buses))}
        load, factors = injections.load_scale[:, None], injections.load_factors
        reduced = self._reduced[buses]
        return reduced, reduced.draws(
            injections.power_kva, load if factors is None else load * factors
        )
