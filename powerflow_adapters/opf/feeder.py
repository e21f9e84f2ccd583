"""A backend, with the sites and the monitored nodes of a study found in it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.differences import sensitivities_of
from powerflow_adapters.backends.loads import HasLoads, Load
from powerflow_adapters.backends.names import find_bus, find_nodes, layout_of
from powerflow_adapters.backends.protocol import (
    Backend,
    FeederError,
    HasControls,
    HasSubstation,
    Injections,
    draws_of,
)
from powerflow_adapters.backends.ratings import HasRatings
from powerflow_adapters.opf.grid import Array, Complex, Linear, Readings
from powerflow_adapters.opf.rated import rated
from powerflow_adapters.opf.settings import Fault, Settings, SettingsError, Site

# The most voltages, and draws, asked for at once. Backends are quicker with large batches.
_BATCH_VOLTAGES = 10_000_000
_BATCH_DRAWS = 20_000


class Feeder:
    """What every step needs of a feeder. It is a `Grid`.

    Attributes:
        sites: With the buses as the backend spells them.
        nodes: The names of the monitored nodes.
        held: The places whose ratings are limits.
        reported: Those with a rating that the model never set.
        notes: What the user should know of the ratings.
        each_load: Whether each load has an error of its own.
        file_positions: Where the controls stood when the feeder was handed over.
        batch: How many power flows to ask for at once.
    """

    def __init__(
        self,
        backend: Backend,
        sites: Sequence[Site],
        settings: Settings,
        *,
        each_load: bool = False,
    ) -> None:
        self.backend = backend
        layout = layout_of(backend)
        faults = [] if sites else [Fault("pv", "there is no site to curtail. Add at least one.")]
        found, numbers = [], []
        for number, site in enumerate(sites, 1):
            try:
                found.append(replace(site, bus=find_bus(backend, site.bus)))
                numbers.append(number)
            except FeederError as error:
                faults.append(Fault(f"pv {number}", str(error)))
        monitored: list[int] = []
        for name in () if settings.monitor is None else settings.monitor:
            try:
                monitored += find_nodes(backend, name)
            except FeederError as error:
                faults.append(Fault("monitor", str(error)))
        if settings.monitor is None:
            sources = set(layout.source_buses)
            monitored = [i for i, bus in enumerate(layout.bus_of_node) if bus not in sources]
            if not monitored:
                faults.append(Fault("monitor", "the feeder has no node besides its source."))
        faults += _faults_in_use(backend, dict(zip(numbers, found, strict=True)), monitored)
        self.held, self.reported, self.notes, of_ratings = rated(backend, settings)
        faults += of_ratings
        if each_load and not isinstance(backend, HasLoads):
            cause = "the backend cannot scale its loads one by one. Leave this key out."
            faults.append(Fault("uncertainty.load_correlation", cause))
        if faults:
            raise SettingsError(faults)
        self.each_load = each_load and len(self.loads) > 1

        self.sites = tuple(found)
        self.buses = tuple(site.bus for site in found)
        self.monitored = np.array(list(dict.fromkeys(monitored)))
        first, last = self.monitored[[0, -1]]
        in_a_row = np.array_equal(self.monitored, np.arange(first, last + 1))
        # A slice spares a copy of each batch.
        self._columns = slice(first, last + 1) if in_a_row else self.monitored
        names = backend.nodes
        self.nodes = tuple(names[i] for i in self.monitored)
        self._load_kw = float(sum(layout.load_kva.values()).real)
        self.file_positions = dict(backend.positions()) if isinstance(backend, HasControls) else {}
        width = len(names) + len(self.held.positions) + 2 * len(found)
        self.batch = int(np.clip(_BATCH_VOLTAGES // width, 1, _BATCH_DRAWS))
        self._has_substation = isinstance(backend, HasSubstation)
        seen = [find_nodes(backend, site.bus) for site in found if site.inverter.follows_voltage]
        self._seen_nodes = np.array([node for nodes in seen for node in nodes], dtype=np.intp)
        counts = np.array([len(nodes) for nodes in seen], dtype=np.intp)
        self._mean_seen = np.repeat(np.diag(1 / counts), counts, axis=1)

    @cached_property
    def loads(self) -> Sequence[Load]:
        """Those that can be scaled one by one."""
        return tuple(self.backend.loads()) if isinstance(self.backend, HasLoads) else ()

    @cached_property
    def _agrees(self) -> bool:
        """Whether `flows` gives the backend's voltages. A wrapper may have changed those alone."""
        power = np.array([[0.1 * site.kw for site in self.sites]], dtype=complex)
        point = Injections(self.buses, power, np.ones(1))
        v_pu = cast(HasRatings, self.backend).flows(point, self.held.positions[:1]).v_pu
        return np.allclose(v_pu, self.backend.voltages(point), rtol=0, atol=1e-7)

    def load_kw(self, factors: Array | None) -> float:
        """All loads together, at a scale of one and with these factors."""
        if factors is None:
            return self._load_kw
        return float(factors @ [load.kva.real for load in self.loads])

    def injections(
        self, power_kva: Complex, load: Array, factors: Array | None, time: datetime | None = None
    ) -> Injections:
        """Operating points, for the load in the terms of `Linear` and a step's own factors."""
        if self.each_load:
            return Injections(self.buses, power_kva, np.ones(len(load)), load, time)
        factors = None if factors is None else np.asarray(factors)[None]
        return Injections(self.buses, power_kva, np.array(load[:, 0]), factors, time)

    def load_of(self, injections: Injections) -> Array:
        """The load of `injections` again."""
        if self.each_load:
            return cast(Array, injections.load_factors)
        return injections.load_scale[:, None]

    def read(self, injections: Injections) -> Readings[Array]:
        """Run the power flows."""
        draws = len(injections.load_scale)
        if draws > self.batch:
            starts = range(0, draws, self.batch)
            parts = [self.read(draws_of(injections, slice(i, i + self.batch))) for i in starts]
            return Readings(*map(np.vstack, zip(*parts, strict=True)))
        if len(self.held.positions):
            flows = cast(HasRatings, self.backend).flows(injections, self.held.positions)
            v_pu = np.asarray(flows.v_pu if self._agrees else self.backend.voltages(injections))
            return self.readings(v_pu, flows.through)
        return self.readings(np.asarray(self.backend.voltages(injections)), np.empty((draws, 0)))

    def readings(self, v_pu: Array, through: Array) -> Readings[Array]:
        """From the voltages of all nodes, and the flows at the `held` places."""
        seen = v_pu[:, self._seen_nodes] @ self._mean_seen.T
        return Readings(v_pu[:, self._columns], through / self.held.values, seen)

    def linear(self, point: Injections) -> Readings[Linear] | None:
        """The readings near one point, or None if the power flow diverges there."""
        held, power, nodes = self.held, point.power_kva[0], len(self.backend.nodes)
        try:
            at = sensitivities_of(
                self.backend, point, held.positions, held.values, each_load=self.each_load
            )
        except FeederError:
            return None
        per_load = cast(Array, at.per_load_factor) if self.each_load else at.per_load_scale[:, None]
        rise = at.per_kw @ power.real + at.per_kvar @ power.imag + per_load @ self.load_of(point)[0]
        linear = Linear(at.v_pu - rise, at.per_kw, at.per_kvar, per_load)
        readings = Readings(
            linear.entries(self._columns),
            Linear(*((part[nodes:].T / held.values).T for part in linear)),
            Linear(*(self._mean_seen @ part[self._seen_nodes] for part in linear)),
        )
        # A slope that is not finite spoils the intercept too.
        return readings if all(np.isfinite(part.intercept).all() for part in readings) else None

    def unheld(self, point: Injections) -> Array:
        """The loadings of the `reported` places at one point."""
        flows = cast(HasRatings, self.backend).flows(point, self.reported.positions)
        return flows.through[0] / self.reported.values

    def substation_kw(self, injections: Injections) -> NDArray[np.float64]:
        """The power drawn from the source; without losses if the backend does not tell it."""
        if self._has_substation:
            return self.backend.substation_kw(injections)  # type: ignore[attr-defined]
        factors = injections.load_factors
        load_kw = self._load_kw if factors is None else factors @ [x.kva.real for x in self.loads]
        return load_kw * injections.load_scale - injections.power_kva.real.sum(axis=1)

    def positions(self) -> dict[str, float]:
        """Where the regulators and capacitors stand, if there are any."""
        return dict(self.backend.positions()) if self.file_positions else {}  # type: ignore[attr-defined]

    def move_controls(self, positions: Mapping[str, float] | None) -> None:
        """Put the regulators and capacitors, if there are any, in these positions."""
        if positions:
            self.backend.set_positions(positions)  # type: ignore[attr-defined]


def _faults_in_use(
    backend: Backend, sites: Mapping[int, Site], monitored: list[int]
) -> list[Fault]:
    """What only a power flow shows: buses that take no power, and nodes without a voltage."""

    def flow(*chosen: Site) -> NDArray[np.float64]:
        buses = tuple(site.bus for site in chosen)
        nothing = np.zeros((1, len(buses)), dtype=complex)
        return np.asarray(backend.voltages(Injections(buses, nothing, np.zeros(1))))

    if not sites:
        return []
    try:
        v_pu = flow(*sites.values())
    except FeederError:
        faults = []
        for number, site in sites.items():
            try:
                flow(site)
            except FeederError as error:
                faults.append(Fault(f"pv {number}", str(error)))
        if not faults:
            raise
        return faults
    if v_pu.shape != (1, len(backend.nodes)):
        raise FeederError(
            f"The backend's voltages() gave shape {v_pu.shape} for one draw, "
            f"but must give (1, {len(backend.nodes)}): one column for each node."
        )
    dead = [backend.nodes[node] for node in dict.fromkeys(monitored) if np.isnan(v_pu[0, node])]
    if not dead or np.isnan(v_pu).all():
        return []
    more = f" and {len(dead) - 1} more" if len(dead) > 1 else ""
    cause = (
        f'no voltage at node "{dead[0]}"{more}, as on an island. '
        "Connect that part of the feeder, or list the nodes to monitor without it."
    )
    return [Fault("monitor", cause)]
