"""A backend that calls pandapower for each draw: right for every element, and slow."""

from collections.abc import Iterator, Sequence
from copy import deepcopy

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.balanced.backend import require_a_factor_a_load
from powerflow_adapters.backends.loads import Load
from powerflow_adapters.backends.names import find_bus
from powerflow_adapters.backends.pandapower import tables
from powerflow_adapters.backends.pandapower.engine import Net, import_pandapower, run
from powerflow_adapters.backends.pandapower.places import measure, places_of
from powerflow_adapters.backends.protocol import Injections, Layout
from powerflow_adapters.backends.ratings import Flows, Rating


class Engine:
    """A solved net, which is left unchanged.

    Attributes:
        places: One for each of `ratings()`.
    """

    def __init__(self, net: Net, layout: Layout, name: str) -> None:
        self.name, self._net, self._layout = name, net, layout
        self.places, self._loads = places_of(net), tables.loads(net)

    @property
    def nodes(self) -> Sequence[str]:
        """The indices of the supplied buses."""
        return self._layout.bus_of_node

    def layout(self) -> Layout:
        """Describe the feeder."""
        return self._layout

    def ratings(self) -> Sequence[Rating]:
        """One for each place where a flow is measured."""
        return [place.rating for place in self.places]

    def loads(self) -> Sequence[Load]:
        """The loads, in the order of `Injections.load_factors`."""
        return list(self._loads.values())

    def voltages(self, injections: Injections) -> NDArray[np.float64]:
        """Voltage magnitudes in pu, of shape (draws, nodes); NaN where a draw diverged."""
        return self.flows(injections, np.arange(0)).v_pu

    def flows(self, injections: Injections, places: NDArray[np.intp]) -> Flows:
        """The voltages, and the flows at these positions in `ratings()`."""
        draws, wanted = len(injections.load_scale), [self.places[place] for place in places]
        v_pu = np.full((draws, len(self.nodes)), np.nan)
        through = np.full((draws, len(wanted)), np.nan)
        for draw, net in self.solved(injections):
            v_pu[draw] = net.res_bus.vm_pu.loc[[int(node) for node in self.nodes]]
            through[draw] = measure(net, wanted)
        return Flows(v_pu, through)

    def substation_kw(self, injections: Injections) -> NDArray[np.float64]:
        """Real power from the external grids and slack generators, of shape (draws,)."""
        result = np.full(len(injections.load_scale), np.nan)
        for draw, net in self.solved(injections):
            slack = net.res_gen.p_mw[net.gen.slack.astype(bool)]
            result[draw] = 1000 * (net.res_ext_grid.p_mw.sum() + slack.sum())
        return result

    def solved(self, injections: Injections) -> Iterator[tuple[int, Net]]:
        """Each draw that converges, with a net that holds its results until the next."""
        for draw, net in self.prepared(injections):
            if run(net, self.name):
                yield draw, net

    def prepared(self, injections: Injections) -> Iterator[tuple[int, Net]]:
        """Each finite draw, set up in a scratch net with a static generator at each site."""
        require_a_factor_a_load(injections, len(self._loads), self.name)
        net = deepcopy(self._net)
        create = import_pandapower().create_sgens
        buses = [int(find_bus(self, bus)) for bus in injections.buses]
        sites = create(net, buses, p_mw=0.0) if buses else []
        factors = injections.load_factors
        scales = injections.load_scale[:, None] * (
            np.ones(len(self._loads)) if factors is None else factors
        )
        for draw, (power_kva, scale) in enumerate(zip(injections.power_kva, scales, strict=True)):
            if np.isfinite([*power_kva, *scale, injections.load_scale[draw]]).all():
                net.sgen.loc[sites, "p_mw"] = power_kva.real / 1000
                net.sgen.loc[sites, "q_mvar"] = power_kva.imag / 1000
                self.scale_loads(net, scale)
                yield draw, net

    def scale_loads(self, net: Net, scales: NDArray[np.float64]) -> None:
        """Set each load of a copy of the net to this multiple of its nominal power."""
        for table in tables.LOAD_TABLES:
            own = [table == kind for kind, _ in self._loads]
            indices = [index for kind, index in self._loads if kind == table]
            scaling = self._net[table].scaling.astype(float)
            scaling.loc[indices] *= scales[np.array(own, dtype=bool)]
            net[table]["scaling"] = scaling
