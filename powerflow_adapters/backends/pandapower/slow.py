"""Backends that call pandapower for each draw: right for every element, and slow."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.balanced.backend import require_a_factor_a_load
from powerflow_adapters.backends.loads import Load
from powerflow_adapters.backends.names import find_nodes
from powerflow_adapters.backends.pandapower import phases, tables
from powerflow_adapters.backends.pandapower.engine import Net, import_pandapower, run
from powerflow_adapters.backends.pandapower.places import measure, places_of
from powerflow_adapters.backends.protocol import FeederError, Injections, Layout
from powerflow_adapters.backends.ratings import Flows, Rating

Real = NDArray[np.float64]


class NotInThreePhasesError(FeederError):
    """`runpp_3ph` cannot solve this net."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(name, cause)
        self.name, self.cause = name, cause

    def __str__(self) -> str:
        return f"{self.name} cannot be solved in three phases, because {self.cause}."


class Scratch:
    """A copy of a net, which takes one draw after another.

    Args:
        loads: The table and index of each load.
        table: That of the sites.
        sites: Their indices.
        shares: Each site's share in each phase, or one column of ones.
    """

    def __init__(
        self, net: Net, loads: Sequence[tuple[str, int]], table: str, sites: list[int], shares: Real
    ) -> None:
        self.net, self.table, self.sites, self._shares = net, table, sites, shares
        self._loads = []
        for kind in sorted({kind for kind, _ in loads}):
            own = [k for k, key in enumerate(loads) if key[0] == kind]
            indices = [loads[k][1] for k in own]
            self._loads.append((kind, own, indices, net[kind].scaling.loc[indices].to_numpy()))

    def take(self, injections: Injections, draw: int) -> None:
        """Set the loads and the sites' power."""
        factors = injections.load_factors
        for kind, own, indices, scaling in self._loads:
            factor = 1 if factors is None else factors[draw % len(factors), own]
            self.net[kind].loc[indices, "scaling"] = injections.load_scale[draw] * factor * scaling
        mva = injections.power_kva[draw, :, None] / 1000 * self._shares
        parts = [""] if self.table == "sgen" else [f"{letter}_" for letter in phases.PHASES]
        for part, power in zip(parts, mva.T, strict=True):
            self.net[self.table].loc[self.sites, f"p_{part}mw"] = power.real
            self.net[self.table].loc[self.sites, f"q_{part}mvar"] = power.imag


class Engine:
    """`runpp` on copies of a solved net.

    Attributes:
        places: One for each of `ratings()`.
    """

    three_phase = False

    def __init__(self, net: Net, layout: Layout, name: str) -> None:
        self.name, self.net, self._layout = name, net, layout
        self.nodes: Sequence[str] = layout.bus_of_node
        self.places, self._loads = places_of(net), tables.loads(net)
        self._buses = [int(bus) for bus in layout.bus_of_node]

    def layout(self) -> Layout:
        """Describe the feeder."""
        return self._layout

    def ratings(self) -> Sequence[Rating]:
        """One for each place where a flow is measured."""
        return [place.rating for place in self.places]

    def loads(self) -> Sequence[Load]:
        """The loads, in the order of `Injections.load_factors`."""
        return list(self._loads.values())

    def voltages(self, injections: Injections) -> Real:
        """Voltage magnitudes in pu, of shape (draws, nodes); NaN where a draw diverged."""
        return self.flows(injections, np.arange(0)).v_pu

    def flows(self, injections: Injections, places: NDArray[np.intp]) -> Flows:
        """The voltages, and the flows at these positions in `ratings()`."""
        draws, wanted = len(injections.load_scale), [self.places[place] for place in places]
        v_pu = np.full((draws, len(self.nodes)), np.nan)
        through = np.full((draws, len(wanted)), np.nan)
        for draw, net in self.solved(injections):
            v_pu[draw], through[draw] = self._v_pu(net), measure(net, wanted)
        return Flows(v_pu, through)

    def substation_kw(self, injections: Injections) -> Real:
        """Real power from the external grids and slack generators, of shape (draws,)."""
        result = np.full(len(injections.load_scale), np.nan)
        for draw, net in self.solved(injections):
            result[draw] = 1000 * self._source_mw(net)
        return result

    def is_finite(self, injections: Injections) -> NDArray[np.bool_]:
        """Whether each draw consists of numbers."""
        require_a_factor_a_load(injections, len(self._loads), self.name)
        factors = injections.load_factors
        finite = np.isfinite(injections.power_kva).all(axis=1) & np.isfinite(injections.load_scale)
        return finite if factors is None else finite & np.isfinite(factors).all(axis=1)

    def solved(self, injections: Injections) -> Iterator[tuple[int, Net]]:
        """Each draw that converges, with a net that holds its results until the next."""
        finite, scratch = self.is_finite(injections), self.scratch(injections.buses)
        for draw in np.flatnonzero(finite).tolist():
            scratch.take(injections, draw)
            if run(scratch.net, self.name, three_phase=self.three_phase):
                yield draw, scratch.net

    def scratch(self, buses: Sequence[str]) -> Scratch:
        """A copy of the net with an idle site at each of these buses."""
        net = deepcopy(self.net)
        at = [self._buses[node] for bus in buses for node in find_nodes(self, bus)]
        sites = import_pandapower().create_sgens(net, at, p_mw=0.0) if at else []
        return Scratch(net, list(self._loads), "sgen", list(sites), np.ones((len(at), 1)))

    def _v_pu(self, net: Net) -> Real:
        return np.asarray(net.res_bus.vm_pu.loc[self._buses])

    def _source_mw(self, net: Net) -> float:
        slack = net.res_gen.p_mw[net.gen.slack.astype(bool)]
        return float(net.res_ext_grid.p_mw.sum() + slack.sum())


class ThreePhaseEngine(Engine):
    """`runpp_3ph` on copies of a net that `runpp` has solved. The layout is the balanced one.

    Attributes:
        base_case: A copy of the net with the results of `runpp_3ph`.
    """

    three_phase = True

    def __init__(self, net: Net, layout: Layout, name: str) -> None:
        if cause := phases.obstacle(net):
            raise NotInThreePhasesError(name, cause)
        super().__init__(net, layout, name)
        self.nodes = tuple(f"{bus}.{phase}" for bus in layout.bus_of_node for phase in (1, 2, 3))
        bus_of_node = tuple(bus for bus in layout.bus_of_node for _ in phases.PHASES)
        self._layout = replace(layout, bus_of_node=bus_of_node)
        self.places = [place.in_phase(phase) for place in self.places for phase in phases.PHASES]
        self.base_case = self.scratch(()).net
        try:
            solved = run(self.base_case, name, three_phase=True)
        except FeederError as error:
            raise NotInThreePhasesError(
                name, f"runpp_3ph fails on it ({error.__cause__})"
            ) from error
        if not solved:
            raise NotInThreePhasesError(name, "runpp_3ph diverges on it")

    def scratch(self, buses: Sequence[str]) -> Scratch:
        """A copy of the net with an idle site at each of these buses or nodes."""
        net, create = deepcopy(self.net), import_pandapower().create_asymmetric_sgen
        moved = phases.restate(net)
        loads = [("load", moved[key]) if key in moved else key for key in self._loads]
        sites, shares = [], np.zeros((len(buses), 3))
        for share, bus in zip(shares, buses, strict=True):
            nodes = np.array(find_nodes(self, bus))
            share[nodes % 3] = 1 / nodes.size
            sites.append(create(net, self._buses[nodes[0] // 3]))
        return Scratch(net, loads, "asymmetric_sgen", sites, shares)

    def _v_pu(self, net: Net) -> Real:
        columns = [f"vm_{letter}_pu" for letter in phases.PHASES]
        return np.asarray(net.res_bus_3ph.loc[self._buses, columns]).ravel()

    def _source_mw(self, net: Net) -> float:
        columns = [f"p_{letter}_mw" for letter in phases.PHASES]
        total_mw = net.res_ext_grid_3ph[columns].sum().sum()
        # Unlike runpp, runpp_3ph does not count what is drawn at the sources' own buses.
        for table in phases.POWER_TABLES:
            rows = tables.in_service(net, table)
            rows = rows[rows.bus.astype(str).isin(self._layout.source_buses)]
            mw = phases.phase_mva(rows).real.sum(axis=1) @ tables.numbers(rows, "scaling")
            total_mw += -mw if table.endswith("sgen") else mw
        return float(total_mw)
