"""Which buses are joined, and which are grounded."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from powerflow_adapters.backends.opendss.circuit import Circuit, bus_name, each


@dataclass(frozen=True)
class Topology:
    """The connections of a circuit.

    Attributes:
        branches: Pairs of buses that a closed element joins.
        grounded: The buses whose wires reach a grounded winding or source.
        wired: The conductors on a line or reactor. A floating star point is on neither.
    """

    branches: list[tuple[str, str]]
    grounded: set[str]
    wired: set[int]


def read_topology(circuit: Circuit, buses: list[str]) -> Topology:
    """Walk the circuit's lines, transformers and other passive elements."""
    dss, element = circuit.dss, circuit.dss.CktElement
    index = {bus: i for i, bus in enumerate(buses)}
    branches: dict[tuple[str, str], None] = {}
    wires: list[tuple[int, int]] = []
    grounds: set[str] = set()
    wired: set[int] = set()
    for _ in each(dss.PDElements):
        kind = element.Name().partition(".")[0].lower()
        ends = [bus_name(terminal) for terminal in element.BusNames()]
        phases = range(1, element.NumPhases() + 1)
        is_open = any(
            element.IsOpen(terminal, 0) and all(element.IsOpen(terminal, p) for p in phases)
            for terminal in range(1, len(ends) + 1)
        )
        if is_open:
            continue
        joined = [(ends[0], end) for end in ends[1:] if end != ends[0]]
        branches.update(dict.fromkeys(joined))
        if kind in ("line", "reactor"):
            wired.update(element.NodeRef())
        if kind != "transformer":
            wires += [(index[a], index[b]) for a, b in joined]
        if kind in ("transformer", "autotrans") or (kind != "capacitor" and not joined):
            grounds.update(_grounded_ends(circuit, ends))
    for _ in each(dss.Vsources):
        grounds.update(_grounded_ends(circuit, [bus_name(t) for t in element.BusNames()]))
    part = _parts(len(buses), wires)
    grounded_parts = {part[index[bus]] for bus in grounds}
    grounded = {bus for bus in buses if part[index[bus]] in grounded_parts}
    return Topology(list(branches), grounded, wired)


def _grounded_ends(circuit: Circuit, ends: list[str]) -> Iterable[str]:
    """The active element's buses where raising all its wires together would draw current."""
    element = circuit.dss.CktElement
    conductors = np.array(element.NodeRef())
    size = conductors.size
    admittance = np.array(element.YPrim()).view(complex).reshape(size, size)
    bus_of_conductor = np.repeat(ends, size // len(ends))
    for bus in dict.fromkeys(ends):
        on_bus = (bus_of_conductor == bus) & (conductors != 0)
        block = admittance[on_bus][:, on_bus]
        if block.size and np.abs(block.sum(axis=1)).max() > 1e-4 * np.abs(block).max():
            yield bus


def neutral_wires(circuit: Circuit, is_low: NDArray[np.bool_]) -> set[int]:
    """The conductors that carry a return current, whatever their node numbers.

    Like an open phase, such a conductor has next to no voltage. Unlike one, its wire leads to the
    ground, or to a winding whose other end is live.
    """
    dss, element = circuit.dss, circuit.dss.CktElement
    wires: list[tuple[int, int]] = []
    anchors = {0}
    used: set[int] = set()
    for _ in each(dss.PDElements):
        kind = element.Name().partition(".")[0].lower()
        terminals = np.reshape(element.NodeRef(), (element.NumTerminals(), -1)).tolist()
        if kind in ("line", "reactor") and len(terminals) == 2:
            for place, pair in enumerate(zip(*terminals, strict=True), start=1):
                is_open = element.IsOpen(1, place) or element.IsOpen(2, place)
                if is_low[list(pair)].all() and not is_open:
                    wires.append(pair)
                    used.update(pair)
        elif kind == "transformer":
            for ends in terminals:
                if not is_low[ends].all():
                    anchors.update(ends if len(ends) == 2 else ends[-1:])
    for _ in each(dss.Vsources):
        anchors.update(element.NodeRef()[element.NumConductors() :])
    for elements in (dss.Loads, dss.Generators, dss.PVsystems, dss.Storages):
        used.update(element.NodeRef()[-1] for _ in each(elements))
    part = _parts(is_low.size, wires)
    anchored = {part[conductor] for conductor in anchors if is_low[conductor]}
    return {conductor for conductor in used - {0} if part[conductor] in anchored}


def _parts(count: int, edges: list[tuple[int, int]]) -> NDArray[np.intp]:
    first, second = np.array(edges, dtype=np.intp).reshape(-1, 2).T
    graph = sparse.coo_array((np.ones(first.size), (first, second)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])
