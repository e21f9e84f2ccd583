"""Between which conductors each voltage is measured and each injection flows.

Conductors carry the engine's node numbers, which follow its Y matrix; 0 is the ground.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.names import did_you_mean, listed
from powerflow_adapters.backends.opendss.circuit import Circuit, bus_name, each, phase_pairs
from powerflow_adapters.backends.opendss.levels import shallow_order
from powerflow_adapters.backends.opendss.topology import Topology, neutral_wires, read_topology
from powerflow_adapters.backends.protocol import FeederError

GROUND = 0
ON_AN_ISLAND = "is on an island: no closed switch or line joins it to the source"
# All in pu of the bus's base, at no load.
_DEAD_PU = 1e-3
_NEUTRAL_PU = 0.3
_PLAUSIBLE_PU = (0.8, 1.2)
_USUAL_PU = (0.895, 1.105)


@dataclass(frozen=True)
class Ports:
    """Pairs of conductors."""

    plus: NDArray[np.intp]
    minus: NDArray[np.intp]

    @classmethod
    def of(cls, pairs: Sequence[tuple[int, int]]) -> "Ports":
        plus, minus = np.array(pairs, dtype=np.intp).reshape(-1, 2).T.copy()
        return cls(plus, minus)

    def across(self, volts: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """The voltage of each pair, from those of all conductors on the first axis."""
        return volts[self.plus] - volts[self.minus]

    def incidence(self, conductors: int) -> sparse.csr_array:
        """The matrix that `across` applies."""
        rows = np.arange(self.plus.size)
        signs = np.repeat([1.0, -1.0], rows.size)
        where = (np.tile(rows, 2), np.concatenate([self.plus, self.minus]))
        return sparse.csr_array((signs, where), shape=(rows.size, conductors))


@dataclass(frozen=True)
class SitePhases:
    """Where a list of buses injects: port i carries `share[i]` of the power of `site[i]`."""

    ports: Ports
    site: NDArray[np.intp]
    share: NDArray[np.float64]

    def port_va(self, power_kva: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """The power of each port, from that of each bus on the last axis."""
        return power_kva[..., self.site] * (1e3 * self.share)

    def amps_per_kw(self, volts: NDArray[np.complex128]) -> sparse.csr_array:
        """The current into each conductor for 1 kW at each bus, of shape (buses, conductors)."""
        amps = 1e3 * self.share / np.conj(self.ports.across(volts))
        by_port = sparse.csr_array(
            (amps, (self.site, np.arange(amps.size))),
            shape=(self.site.max(initial=-1) + 1, amps.size),
        )
        return by_port @ self.ports.incidence(volts.size)


class Wiring:
    """The nodes of a circuit.

    A node is a phase against ground ("7.1"), against the bus's neutral wire where it has one
    (also "7.1"), or against another phase where nothing grounds the network ("7.1.2").

    Attributes:
        nodes: Their names.
        bus_of_node: Their buses.
        ports: Their conductors.
        base_volts: The voltage of 1 pu at each.
        conductors_of_bus: One row for each bus, padded with the ground.
        branches: Pairs of buses that an element joins.
        dead_buses: Buses on islands, which have no nodes.
        notes: What the user should know of how they were chosen.
    """

    def __init__(self, circuit: Circuit, no_load_volts: NDArray[np.complex128]) -> None:
        self._path = circuit.path
        self._volts = no_load_volts
        self._spelling = {name.lower(): name for name in circuit.dss.Circuit.AllBusNames()}
        self._conductors: dict[str, dict[int, int]] = defaultdict(dict)
        for index, name in enumerate(_conductor_names(circuit), start=1):
            bus, _, number = name.partition(".")
            self._conductors[bus][int(number)] = index
        widest = max(map(len, self._conductors.values()))
        self.conductors_of_bus = np.array(
            [[*c.values(), *[GROUND] * (widest - len(c))] for c in self._conductors.values()]
        )
        topology = read_topology(circuit, list(self._conductors))
        self.branches = topology.branches
        self.dead_buses: list[str] = []
        self.notes: list[str] = []
        self._ports_of_bus: dict[str, dict[str, tuple[int, int]]] = {}
        self._phases: dict[str, dict[int, int]] = {}
        self._base_of_bus = self._choose_nodes(circuit, topology)
        self._refuse_islands_with_power(circuit)
        self.nodes = tuple(name for ports in self._ports_of_bus.values() for name in ports)
        self.bus_of_node = tuple(bus for bus, ports in self._ports_of_bus.items() for _ in ports)
        self.ports = Ports.of([p for ports in self._ports_of_bus.values() for p in ports.values()])
        self.base_volts = np.array([self._base_of_bus[bus] for bus in self.bus_of_node])

    @cached_property
    def is_dead(self) -> NDArray[np.bool_]:
        """For each conductor, whether its bus is on an island."""
        dead = np.zeros(self._volts.size, dtype=bool)
        dead[[c for bus in self.dead_buses for c in self._conductors[bus].values()]] = True
        return dead

    @cached_property
    def elimination_order(self) -> NDArray[np.intp]:
        """All conductors but the ground, in a good order for an LU factorisation."""
        index = {bus: i for i, bus in enumerate(self._conductors)}
        buses = shallow_order(len(index), [(index[a], index[b]) for a, b in self.branches])
        conductors = self.conductors_of_bus[buses].ravel()
        return conductors[conductors != GROUND]

    def sites(self, buses: Sequence[str]) -> SitePhases:
        """Resolve names of buses, of nodes, and of pairs of phases such as "7.1.2"."""
        pairs = [self.pairs(bus) for bus in buses]
        counts = np.array([len(of_site) for of_site in pairs], dtype=np.intp)
        site = np.repeat(np.arange(len(pairs)), counts)
        return SitePhases(
            Ports.of([p for of_site in pairs for p in of_site]), site, 1 / counts[site]
        )

    def pairs(self, name: str) -> list[tuple[int, int]]:
        """The pairs of conductors over which a site of this name spreads its power."""
        name = str(name).lower()
        bus, *numbers = name.split(".")
        if bus not in self._conductors:
            # Letters such as Σ and I have more than one lower case.
            alike = [own for own in self._conductors if own.upper() == bus.upper()]
            if len(alike) == 1:
                return self.pairs(".".join([*alike, *numbers]))
            hint = did_you_mean(bus, self._ports_of_bus)
            raise FeederError(f'bus "{name}" is not in feeder {self._path.name}.{hint}')
        if bus not in self._ports_of_bus:
            raise FeederError(f'bus "{name}" {ON_AN_ISLAND}.')
        ports, phases = self._ports_of_bus[bus], self._phases[bus]
        if not numbers:
            return list(ports.values())
        if name in ports:
            return [ports[name]]
        chosen = [phases.get(int(n)) if n.isdecimal() else None for n in numbers]
        if None not in chosen and len(set(chosen)) == len(chosen):
            if len(chosen) == 2:
                return [(phases[int(numbers[0])], phases[int(numbers[1])])]
            if len(chosen) == len(phases):
                return list(ports.values())
        cause = (
            "nothing grounds that bus, so power must flow between two phases"
            if len(numbers) == 1 and chosen != [None] and all(n.count(".") == 2 for n in ports)
            else "that bus has no such phases"
        )
        choices = listed([bus, *ports], last="or")
        raise FeederError(f'bus "{name}" cannot take power: {cause}. Write {choices}.')

    def conductors(self, bus: str) -> dict[int, int]:
        """The conductor of each of a bus's node numbers, in the engine's order."""
        return dict(self._conductors.get(bus, {}))

    def spelling(self, bus: str) -> str:
        """A bus's name as the engine has it."""
        return self._spelling[bus]

    def sensed(self, site: str) -> list[tuple[int, int]]:
        """The pairs of conductors of a site's nodes, whose mean voltage its curves follow."""
        ports, pairs = self._ports_of_bus[bus_name(site)].values(), self.pairs(site)
        if set(pairs) <= set(ports):
            return pairs
        touched = {conductor for pair in pairs for conductor in pair}
        return [pair for pair in ports if pair[0] in touched]

    def nominal_volts(self, bus: str, pair: tuple[int, int]) -> float:
        """The voltage between two of a bus's conductors when its nodes stand at 1 pu."""
        ports = list(self._ports_of_bus[bus].values())
        own, node = (
            abs(self._volts[plus] - self._volts[minus]) for plus, minus in (pair, ports[0])
        )
        ratio = min((0, 0.5, 3**-0.5, 1, 3**0.5, 2), key=lambda usual: abs(usual - own / node))
        return float(ratio * self._base_of_bus[bus])

    def site_names(self, terminal: str, pairs: Sequence[tuple[int, int]]) -> list[str]:
        """Names of sites that are connected like an element with these pairs of conductors."""
        bus = bus_name(terminal)
        ports = self._ports_of_bus[bus]
        number = {conductor: phase for phase, conductor in self._phases[bus].items()}
        if len(pairs) == len(ports) and (len(pairs) == 3 or set(pairs) == set(ports.values())):
            return [bus]
        node = {frozenset(pair): name for name, pair in ports.items()}
        return [
            node.get(frozenset(pair))
            or ".".join([bus, *map(str, sorted(number[c] for c in pair if c in number))])
            for pair in pairs
        ]

    def _neutrals(self, circuit: Circuit) -> tuple[list[bool], set[int]]:
        """For each conductor, whether it is far below its bus's highest; and the neutrals."""
        magnitudes = np.abs(self._volts[self.conductors_of_bus])
        is_low = np.zeros(self._volts.size, dtype=bool)
        highest = magnitudes.max(axis=1, keepdims=True)
        is_low[self.conductors_of_bus] = magnitudes < _NEUTRAL_PU * highest
        is_low[GROUND] = True
        return is_low.tolist(), neutral_wires(circuit, is_low) if is_low[1:].any() else set()

    def _choose_nodes(self, circuit: Circuit, topology: Topology) -> dict[str, float]:
        dss = circuit.dss
        volts = self._volts.tolist()
        is_low, neutrals = self._neutrals(circuit)
        base_volts: dict[str, float] = {}
        without_base, three_wire, four_wire = [], [], []
        left_out: list[str] = []
        levels: dict[str, float] = {}
        for index, engine_name in enumerate(dss.Circuit.AllBusNames()):
            bus = engine_name.lower()
            dss.Circuit.SetActiveBusi(index)
            base = 1e3 * dss.Bus.kVBase()
            conductors = dict(sorted(self._conductors[bus].items()))
            highest = max((abs(volts[c]) for c in conductors.values()), default=0.0)
            if not highest > _DEAD_PU * (base or 1e3):
                self.dead_buses.append(bus)
                continue
            if not base:
                without_base.append(bus)
                continue
            spare = [c for n, c in conductors.items() if n > 3 and is_low[c]]
            wires = [c for c in conductors.values() if c in neutrals]
            phases = {n: c for n, c in conductors.items() if c not in spare and c not in wires}
            if wires or bus in topology.grounded or len(phases) == 1:
                wires = [c for c in spare if c in wires] + wires
                wires += [c for c in spare if c in topology.wired]
                if wires:
                    four_wire.append(bus)
                ports = {
                    f"{bus}.{n}": (c, wires[0] if wires else GROUND) for n, c in phases.items()
                }
            else:
                phases = dict(list(phases.items())[:3])
                numbers = list(phases)
                ring = zip(numbers, numbers[1:] + numbers[: len(numbers) // 3], strict=False)
                ports = {f"{bus}.{a}.{b}": (phases[a], phases[b]) for a, b in ring}
                base *= 3**0.5
                three_wire.append(bus)
            level = {name: abs(volts[p] - volts[m]) / base for name, (p, m) in ports.items()}
            kept = [n for n in ports if _PLAUSIBLE_PU[0] < level[n] < _PLAUSIBLE_PU[1]]
            if not kept:
                name = max(level, key=level.__getitem__)
                raise FeederError(
                    f'{self._path}: node "{name}" stands at {level[name]:.2f} pu with no load, so '
                    f"its voltage base of {dss.Bus.kVBase() * 3**0.5:.4g} kV is wrong. Add "
                    f"{level[name] * dss.Bus.kVBase() * 3**0.5:.3g} (or the nominal value near "
                    'it) to "Set VoltageBases", or use SetkVBase.'
                )
            if _is_split_phase([volts[c] for c in phases.values()]) and round(base * 3**0.5) == 240:
                raise FeederError(
                    f'{self._path}: bus "{bus}" is a 120/240 V service, but its voltage base of '
                    '0.24 kV makes 120 V read as 0.87 pu. Add 0.208 to "Set VoltageBases".'
                )
            left_out += [name for name in ports if name not in kept]
            levels.update((name, level[name]) for name in kept)
            self._ports_of_bus[bus] = {name: ports[name] for name in kept}
            self._phases[bus] = {n: c for n, c in phases.items() if abs(volts[c]) > _DEAD_PU * base}
            base_volts[bus] = base
        if without_base:
            raise FeederError(
                f"{self._path}: these buses have no voltage base: {listed(without_base)}. End the "
                'script with "Set VoltageBases=[...]" (line-to-line kV) and "CalcVoltageBases".'
            )
        if not base_volts:
            raise FeederError(f"{self._path}: no bus has a voltage. Check the circuit's source.")
        unusual = [n for n, level in levels.items() if not _USUAL_PU[0] < level < _USUAL_PU[1]]
        for names, note in (
            (self.dead_buses, "Buses on islands without load are left out"),
            (three_wire, "Buses that nothing grounds are monitored line to line"),
            (four_wire, "Buses with a neutral wire are monitored from phase to neutral"),
            (left_out, "Phases far from their bus's base (open, or a high leg) are left out"),
            (unusual, "Check the voltage base of nodes that are over 10 % off it at no load"),
        ):
            if names:
                self.notes.append(f"{note}: {listed(names)}.")
        return base_volts

    def _refuse_islands_with_power(self, circuit: Circuit) -> None:
        dss = circuit.dss
        stranded = {}
        for elements in (dss.Loads, dss.Generators, dss.PVsystems, dss.Storages):
            for _ in each(elements):
                bus = bus_name(dss.CktElement.BusNames()[0])
                highest = max(abs(self._volts[c]) for c in self._conductors[bus].values())
                lowest = min(abs(self._volts[p] - self._volts[m]) for p, m in phase_pairs(dss))
                if bus not in self._ports_of_bus or lowest < _NEUTRAL_PU * highest:
                    stranded[dss.CktElement.Name()] = dss.CktElement.BusNames()[0]
        if stranded:
            places = listed([f"{name} at {bus}" for name, bus in stranded.items()])
            raise FeederError(
                f"{self._path}: the feeder has an island. On one phase or all, nothing joins "
                f"these to the source: {places}. Close the switch or add the line that feeds "
                "them, or disable them."
            )


def _conductor_names(circuit: Circuit) -> list[str]:
    """Such as "7.1", in the order of the Y matrix."""
    dss = circuit.dss
    names = [name.lower() for name in dss.Circuit.YNodeOrder()]
    if "".join(dss.Circuit.AllBusNames()).isascii():
        return names
    # That list is in upper case, from which ı and ς do not come back.
    element = dss.CktElement
    kinds = (dss.Vsources, dss.Isource, dss.Loads, dss.Generators, dss.PVsystems, dss.Storages)
    for elements in (dss.PDElements, *kinds):
        for _ in each(elements):
            buses = np.repeat(element.BusNames(), element.NumConductors())
            for bus, conductor in zip(buses, element.NodeRef(), strict=True):
                if conductor != GROUND:
                    number = names[conductor - 1].partition(".")[2]
                    names[conductor - 1] = f"{bus_name(bus)}.{number}"
    return names


def _is_split_phase(volts: list[complex]) -> bool:
    return len(volts) == 2 and abs(sum(volts)) < 0.1 * abs(volts[0])
