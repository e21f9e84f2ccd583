"""The `Backend` for a balanced network: names in, voltages and exact sensitivities out."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from powerflow_adapters.backends.balanced import sampling
from powerflow_adapters.backends.balanced.batch import Batch, Sites
from powerflow_adapters.backends.balanced.equations import Equations, Linearisation
from powerflow_adapters.backends.balanced.meters import Meters
from powerflow_adapters.backends.balanced.network import (
    Complex,
    Index,
    Network,
    Real,
    unsupplied_rows,
)
from powerflow_adapters.backends.differences import divergence, require_one_draw
from powerflow_adapters.backends.loads import Load
from powerflow_adapters.backends.names import find_nodes, listed
from powerflow_adapters.backends.protocol import FeederError, Injections, Layout, Sensitivities
from powerflow_adapters.backends.ratings import Flows, Rating

BLOCK_ENTRIES = 30_000
# From here on, a Jacobian at the batch's own centre saves more than it costs.
RECENTRE_DRAWS = 64
# Where iterations stop. Small batches are often differenced; large ones are only counted.
FINE_STEP = 1e-11
SAMPLING_STEP = 2e-8
NO_PLACES = np.arange(0)


class NumpyBackend:
    """A balanced feeder, solved with numpy and scipy alone.

    Args:
        network: The physics.
        layout: The names.
        name: What messages call the feeder.
        meters: One for each of the `ratings`.
        loads: One for each of the network's. By default they are named after their buses.
        nodes: The nodes' names, if they are not those of their buses.
        rows: The network's row of each node, if that is not the node's own position.
    """

    def __init__(
        self,
        network: Network,
        layout: Layout,
        *,
        name: str,
        meters: Meters | None = None,
        ratings: Sequence[Rating] = (),
        loads: Sequence[Load] | None = None,
        nodes: Sequence[str] | None = None,
        rows: Index | None = None,
    ) -> None:
        self.name = name
        self._network, self._layout = network, layout
        self._meters, self._ratings = meters, tuple(ratings)
        self._nodes = layout.bus_of_node if nodes is None else nodes
        self._rows = np.arange(len(self._nodes)) if rows is None else rows
        self._rows_of: dict[str, list[int]] = {}
        if loads is None:
            loads = [
                Load(bus, bus, kva) for bus in self._nodes if (kva := layout.load_kva.get(bus))
            ]
        self._loads = tuple(loads)
        if (cut_off := unsupplied_rows(network)).size:
            buses = [
                self.nodes[node] for node in np.flatnonzero(np.isin(self._rows, cut_off)).tolist()
            ]
            raise FeederError(
                f"{name} has an island: no source supplies bus {listed(buses)}. "
                "Close a branch to it, or take it out of service."
            )
        self._equations = Equations(network)
        if not self._equations.free.size:
            raise FeederError(f"{name} has no bus besides its sources, so nothing can be studied.")
        self._base_power = self._equations.generation - network.load
        self._base_v = self._solve_base_case()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}: {len(self.nodes)} nodes>"

    def __getstate__(self) -> dict[str, Any]:
        # A sparse factorisation cannot be pickled, and is quickly made again.
        return {key: value for key, value in vars(self).items() if key != "_base"}

    @property
    def nodes(self) -> Sequence[str]:
        """The nodes' names."""
        return self._nodes

    def layout(self) -> Layout:
        """Describe the feeder."""
        return self._layout

    def admittance(self) -> sparse.csr_array:
        """A copy of the admittance matrix in pu, without the loads."""
        return self._network.admittance.copy()

    def ratings(self) -> Sequence[Rating]:
        """One for each place where a flow is measured."""
        return self._ratings

    def loads(self) -> Sequence[Load]:
        """The loads, in the order of `Injections.load_factors`."""
        return self._loads

    def voltages(self, injections: Injections) -> Real:
        """Voltage magnitudes in pu, of shape (draws, nodes); NaN where a draw diverged."""
        return self.flows(injections, NO_PLACES).v_pu

    def flows(self, injections: Injections, places: Index) -> Flows:
        """The voltages, and the flows at these positions in `ratings()`."""
        batch, meters = self._batch(injections), self._meters_at(places)
        suits = sampling.suits(self._equations, batch)
        if not suits or (sample := self._sample(batch, meters)) is None:
            return self._flows_in_double(batch, meters)
        if (far := sample.unproven).size:
            rest = self._flows_in_double(batch.part(far), meters)
            sample.v_pu[far], sample.through[far] = rest.v_pu, rest.through
        return Flows(sample.v_pu, sample.through)

    def substation_kw(self, injections: Injections) -> Real:
        """Real power from all sources, of shape (draws,); NaN where a draw diverged."""
        result = np.empty(len(injections.load_scale))
        for block, v, nominal in self._solved_blocks(self._batch(injections)):
            surplus = self._equations.surplus(v, nominal)
            result[block] = -surplus[self._equations.sources].real.sum(axis=0)
        return result * self._network.base_kva

    def sensitivities(self, point: Injections) -> Sensitivities:
        """Linearise at a batch of one draw. With no load and no power, this is the paper's."""
        return self.flow_sensitivities(point, NO_PLACES)

    def flow_sensitivities(
        self, point: Injections, places: Index, *, each_load: bool = False
    ) -> Sensitivities:
        """Like `sensitivities`, with a row for each of the places after those of the nodes."""
        require_one_draw(point)
        equations, batch, sites = self._equations, self._batch(point), len(point.buses)
        if (around := self._linearise(batch)) is None:
            raise divergence(self, point)
        v, meters, groups = around.v, self._meters_at(places), batch.groups
        if each_load:
            groups = sparse.hstack([groups, point.load_scale[0] * self._network.loads], "csr")
        values = v_pu = np.abs(v[self._rows])
        if meters:
            at_every_site = batch.sites.on_rows(np.ones((1, sites), complex), equations.rows)
            more_sun = equations.response(around, at_every_site)
            values = np.concatenate([v_pu, meters.read(v[:, None])[:, 0]])
        # The inputs are each site's kW, each site's kvar, and the scale of each group of loads.
        inputs = 2 * sites + groups.shape[1]
        slopes = np.empty((len(values), inputs))
        for block in self._blocks(inputs):
            unit = np.eye(block.stop - block.start, inputs, block.start)
            kw, kvar, scales = np.hsplit(unit, [sites, 2 * sites])
            change = Batch(batch.sites, kw + 1j * kvar, groups, scales).power()
            relative = equations.response(around, change)
            slopes[: len(v_pu), block] = v_pu[:, None] * relative.real[self._rows]
            if meters:
                slopes[len(v_pu) :, block] = meters.slopes(v, relative, more_sun[:, 0])
        return Sensitivities(
            values,
            per_kw=slopes[:, :sites],
            per_kvar=slopes[:, sites : 2 * sites],
            per_load_scale=slopes[:, 2 * sites],
            per_load_factor=slopes[:, 2 * sites + 1 :] if each_load else None,
        )

    def _solve_base_case(self) -> Complex:
        equations, guess = self._equations, self._network.guess
        with np.errstate(all="ignore"):
            starts = [] if guess is None else [guess]
            with suppress(np.linalg.LinAlgError):
                starts.append(equations.flat_start())
            found = [equations.newton(start, self._base_power) for start in starts]
        solutions = [v for v in found if v is not None]
        if not solutions:
            load_kw = self._network.load.real.sum() * self._network.base_kva
            raise FeederError(
                f"The base case of {self.name} diverges: no voltages were found that carry its "
                f"load of {load_kw:,.0f} kW. "
                "Check the units of its loads and impedances."
            )
        # A poor start can lead to a root with collapsed voltages, where no feeder operates.
        return max(solutions, key=lambda v: np.abs(v).min())

    @cached_property
    def _base(self) -> Linearisation:
        """Every solve starts here, so that no answer depends on earlier calls."""
        return self._equations.linearise(self._base_v, self._base_power)

    def _meters_at(self, places: Index) -> Meters | None:
        if not len(places):
            return None
        if self._meters is None:
            raise IndexError(f"{self.name} has no places where a flow is measured.")
        return self._meters.at(np.asarray(places))

    def _sites(self, buses: Sequence[str]) -> Sites:
        for bus in buses:
            if bus not in self._rows_of:
                self._rows_of[bus] = self._rows[find_nodes(self, bus)].tolist()
        rows = [self._rows_of[bus] for bus in buses]
        counts = np.array([len(own) for own in rows], dtype=np.intp)
        owners = np.repeat(np.arange(len(buses)), counts)
        flat = np.array([row for own in rows for row in own], dtype=np.intp)
        return Sites(flat, owners, 1 / (counts[owners] * self._network.base_kva))

    @np.errstate(all="ignore")
    def _batch(self, injections: Injections) -> Batch:
        network, factors = self._network, injections.load_factors
        groups, scales = network.load[:, None], injections.load_scale[:, None]
        if factors is not None:
            require_a_factor_a_load(injections, network.loads.shape[1], self.name)
            if len(factors) == 1:
                groups = network.loads @ factors.T
            else:
                groups, scales = network.loads, scales * factors
        return Batch(self._sites(injections.buses), injections.power_kva, groups, scales)

    def _nominal(self, batch: Batch) -> Complex:
        """The sites' power and the network's own load and generation together, at 1 pu."""
        return batch.power() + self._equations.generation[:, None]

    def _solve(self, around: Linearisation, nominal: Complex, last_step: float) -> Complex:
        """Complex voltages of shape (rows, draws). Only Newton's method declares divergence."""
        v = self._equations.chord(around, nominal, last_step)
        for draw in np.flatnonzero(np.isnan(v[0])):
            found = self._equations.newton(self._base_v, nominal[:, draw])
            if found is not None:
                v[:, draw] = found
        return v

    @np.errstate(all="ignore")
    def _linearise(self, point: Batch) -> Linearisation | None:
        nominal = self._nominal(point)
        v = self._solve(self._base, nominal, FINE_STEP)[:, 0]
        return None if np.isnan(v[0]) else self._equations.linearise(v, nominal[:, 0])

    def _blocks(self, columns: int) -> list[slice]:
        """So many columns, in parts that stay in the processor's cache."""
        size = max(BLOCK_ENTRIES // self._equations.rows, 8)
        return [slice(start, min(start + size, columns)) for start in range(0, columns, size)]

    def _solved_blocks(self, batch: Batch) -> Iterator[tuple[slice, Complex, Complex]]:
        """Each block of draws with its voltages and nominal power, in double precision."""
        around, draws = self._base, len(batch)
        if draws >= RECENTRE_DRAWS:
            around = self._linearise(batch.centre()) or around
        last_step = SAMPLING_STEP if draws >= sampling.FEWEST_DRAWS else FINE_STEP
        for block in self._blocks(draws):
            with np.errstate(all="ignore"):
                nominal = self._nominal(batch.part(block))
                v = self._solve(around, nominal, last_step)
            yield block, v, nominal

    @np.errstate(all="ignore")
    def _sample(self, batch: Batch, meters: Meters | None) -> sampling.Sample | None:
        """The fast path; None if the batch's centre has no solution."""
        centre = batch.centre()
        if (around := self._linearise(centre)) is None:
            return None
        sampler = sampling.BalancedSampler(self._equations, around, centre, self._rows, meters)
        return sampler.sample(batch)

    def _flows_in_double(self, batch: Batch, meters: Meters | None) -> Flows:
        v_pu = np.empty((len(batch), self._rows.size))
        through = np.empty((len(batch), len(meters) if meters else 0))
        for block, v, _ in self._solved_blocks(batch):
            v_pu[block] = np.abs(v[self._rows]).T
            if meters:
                through[block] = meters.read(v).T
        return Flows(v_pu, through)


def require_a_factor_a_load(injections: Injections, loads: int, name: str) -> None:
    """Refuse load factors that belong to another feeder."""
    if (factors := injections.load_factors) is not None and factors.shape[1] != loads:
        raise ValueError(
            f"load_factors has {factors.shape[1]} columns, but {name} has {loads} loads. "
            "Give one column for each of its loads()."
        )
