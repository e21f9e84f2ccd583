"""Describe a circuit in the terms of the backend protocol."""

from collections import defaultdict

from powerflow_adapters.backends.opendss.circuit import Circuit, bus_name, each
from powerflow_adapters.backends.opendss.omissions import omissions
from powerflow_adapters.backends.opendss.plants import read_plants
from powerflow_adapters.backends.opendss.wiring import ON_AN_ISLAND, Wiring
from powerflow_adapters.backends.protocol import Generator, Layout


def generators(circuit: Circuit, wiring: Wiring) -> list[Generator]:
    """Every PVSystem and Generator that gives kW; one on two of three phases gives two."""
    if not circuit.with_generators:
        return []
    return [site for plant in read_plants(circuit, wiring) for site in plant.sites]


def layout(circuit: Circuit, wiring: Wiring) -> Layout:
    """Names, topology, coordinates and loads."""
    dss, live = circuit.dss, set(wiring.bus_of_node)
    load_kva: dict[str, complex] = defaultdict(complex)
    for _ in each(dss.Loads):
        load_kva[bus_name(dss.CktElement.BusNames()[0])] += complex(
            dss.Loads.kW(), dss.Loads.kvar()
        )
    coordinates = {}
    for index, bus in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        if dss.Bus.Coorddefined() and bus.lower() in live:
            coordinates[bus.lower()] = (dss.Bus.X(), dss.Bus.Y())
    sources = [bus_name(dss.CktElement.BusNames()[0]) for _ in each(dss.Vsources)]
    return Layout(
        bus_of_node=wiring.bus_of_node,
        source_buses=tuple(dict.fromkeys(sources)),
        branches=tuple(ends for ends in wiring.branches if live.issuperset(ends)),
        coordinates=coordinates,
        load_kva=dict(load_kva),
        engine="OpenDSS, " + dss.Basic.Version().partition(" revision")[0],
        notes=(*circuit.notes, *wiring.notes, *omissions(circuit, wiring)),
        files=circuit.files,
        unusable=dict.fromkeys(wiring.dead_buses, ON_AN_ISLAND),
    )
