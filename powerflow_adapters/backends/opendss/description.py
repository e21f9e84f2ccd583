"""Describe a circuit in the terms of the backend protocol."""

from collections import defaultdict

from powerflow_adapters.backends.opendss.circuit import Circuit, bus_name, each, phase_pairs
from powerflow_adapters.backends.opendss.wiring import ON_AN_ISLAND, Wiring
from powerflow_adapters.backends.protocol import Generator, Layout


def generators(circuit: Circuit, wiring: Wiring) -> list[Generator]:
    """Every PVSystem and Generator in service; one on two of three phases gives two."""
    dss, found = circuit.dss, []
    for kind in ("PVSystem", "Generator"):
        for element in circuit.enabled(kind):
            value = dss.Properties.Value
            if kind == "PVSystem":
                kva = float(value("kVA"))
                kw = min(float(value("Pmpp")) * min(float(value("%Pmpp")) / 100, 1), kva)
            else:
                kw = float(value("kW"))
                kva = max(float(value("kVA")), kw)
            buses = wiring.site_names(dss.CktElement.BusNames()[0], phase_pairs(dss))
            for bus in buses:
                name = element.lower() + (f" at {bus}" if len(buses) > 1 else "")
                found.append(Generator(name, bus, kw / len(buses), kva / len(buses)))
    return found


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
        notes=(*circuit.notes, *wiring.notes),
        files=circuit.files,
        unusable=dict.fromkeys(wiring.dead_buses, ON_AN_ISLAND),
    )
