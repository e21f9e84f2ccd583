"""Notes on what a model holds and a study does not follow: one sentence for each kind."""

from collections import defaultdict
from collections.abc import Iterator

from powerflow_adapters.backends.names import listed
from powerflow_adapters.backends.opendss.circuit import Circuit
from powerflow_adapters.backends.opendss.inverter_controls import read_inverter_controls
from powerflow_adapters.backends.opendss.plants import read_plants
from powerflow_adapters.backends.opendss.wiring import Wiring

Findings = Iterator[tuple[str, str]]


def omissions(circuit: Circuit, wiring: Wiring) -> list[str]:
    """Each kind of omission, with the elements that it concerns."""
    elements: dict[str, dict[str, None]] = defaultdict(dict)
    for findings in (_idle_controls(circuit), _sites(circuit, wiring)):
        for sentence, element in findings:
            elements[sentence][element] = None
    return [f"{sentence}: {listed(list(names))}." for sentence, names in elements.items()]


def _idle_controls(circuit: Circuit) -> Findings:
    plants = {name.lower() for name in circuit.plants}
    for control in read_inverter_controls(circuit):
        kind = control.name.partition(".")[0]
        if circuit.with_generators and plants.intersection(control.members):
            remedy = " (existing_pv makes it sites, which do follow curves)"
            remedy = remedy if control.volt_var or control.volt_watt else ""
            yield f"{kind} does not act on PV that stays in the model{remedy}", control.name
        if not plants.issuperset(control.members):
            yield f"{kind} does not act on storage, or on inverters without kW", control.name


def _sites(circuit: Circuit, wiring: Wiring) -> Findings:
    if not circuit.with_generators:
        for plant in read_plants(circuit, wiring):
            for sentence in (*plant.ignored, *plant.notes):
                yield sentence, plant.element
