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
from powerflow_adapters.backends.protocol import Injections, Layout
from powerflow_adapters.backends.ratings import Flows, Rating

Real = NDArray[np.float64]

NOMINAL = Injections((), np.zeros((1, 0), dtype=complex), np.ones(1))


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
        """Each draw that converges, with a net that holds its results."""
        for draw in np.flatnonzero(self.is_finite(injections)).tolist():
            net, _ = self.prepared(injections, draw)
            if run(net, self.name, three_phase=self.three_phase):
                yield draw, net

    def prepared(self, injections: Injections, draw: int) -> tuple[Net, list[tuple[str, int]]]:
        """A copy of the net with one draw in it, and the table and index of each site."""
        net, factors = deepcopy(self.net), injections.load_factors
        scales = np.full(len(self._loads), injections.load_scale[draw])
        if factors is not None:
            scales *= factors[draw % len(factors)]
        for table in tables.LOAD_TABLES:
            own = np.array([table == kind for kind, _ in self._loads], dtype=bool)
            indices = [index for kind, index in self._loads if kind == table]
            net[table].loc[indices, "scaling"] *= scales[own]
        nodes = [find_nodes(self, bus) for bus in injections.buses]
        return net, self._add_sites(net, nodes, injections.power_kva[draw] / 1000)

    def _add_sites(
        self, net: Net, nodes: Sequence[list[int]], power_mva: NDArray[np.complex128]
    ) -> list[tuple[str, int]]:
        if not nodes:
            return []
        buses = [self._buses[node] for [node] in nodes]
        sites = import_pandapower().create_sgens(net, buses, power_mva.real, power_mva.imag)
        return [("sgen", int(index)) for index in sites]

    def _v_pu(self, net: Net) -> Real:
        return np.asarray(net.res_bus.vm_pu.loc[self._buses])

    def _source_mw(self, net: Net) -> float:
        slack = net.res_gen.p_mw[net.gen.slack.astype(bool)]
        return float(net.res_ext_grid.p_mw.sum() + slack.sum())


class ThreePhaseEngine(Engine):
    """`runpp_3ph` on copies of a net that `runpp` has solved. The layout is the balanced one."""

    three_phase = True

    def __init__(self, net: Net, layout: Layout, name: str) -> None:
        super().__init__(net, layout, name)
        self.nodes = tuple(f"{bus}.{phase}" for bus in layout.bus_of_node for phase in (1, 2, 3))
        bus_of_node = tuple(bus for bus in layout.bus_of_node for _ in phases.PHASES)
        self._layout = replace(layout, bus_of_node=bus_of_node)
        self.places = [place.in_phase(phase) for place in self.places for phase in phases.PHASES]

    def _add_sites(
        self, net: Net, nodes: Sequence[list[int]], power_mva: NDArray[np.complex128]
    ) -> list[tuple[str, int]]:
        phases.restate(net)
        sites = []
        for own, mva in zip(nodes, power_mva, strict=True):
            cells = {}
            for letter in (phases.PHASES[node % 3] for node in own):
                cells[f"p_{letter}_mw"] = mva.real / len(own)
                cells[f"q_{letter}_mvar"] = mva.imag / len(own)
            bus = self._buses[own[0] // 3]
            index = import_pandapower().create_asymmetric_sgen(net, bus, **cells)
            sites.append(("asymmetric_sgen", int(index)))
        return sites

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
