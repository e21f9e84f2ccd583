"""Notes on what a model holds and a study does not follow: one sentence for each kind."""

from collections import defaultdict
from collections.abc import Iterator

from powerflow_adapters.backends.names import listed
from powerflow_adapters.backends.opendss.circuit import Circuit, each
from powerflow_adapters.backends.opendss.inverter_controls import read_inverter_controls
from powerflow_adapters.backends.opendss.plants import read_plants
from powerflow_adapters.backends.opendss.wiring import Wiring

_CVR_MODEL = 4

Findings = Iterator[tuple[str, str]]


def omissions(circuit: Circuit, wiring: Wiring) -> list[str]:
    """Each kind of omission, with the elements that it concerns."""
    elements: dict[str, dict[str, None]] = defaultdict(dict)
    kinds = (_idle_controls, _loads, _other_power, _timed_controls, _options)
    for findings in (*(kind(circuit) for kind in kinds), _sites(circuit, wiring)):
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


def _loads(circuit: Circuit) -> Findings:
    for load in circuit.loads:
        if load.kva.real < 0:
            yield "Loads with negative kW follow the load, and not the sun", f"Load.{load.name}"
    dss = circuit.dss
    for _ in each(dss.Loads):
        if dss.Loads.Model() == _CVR_MODEL and dss.Loads.CVRCurve():
            yield "CVRCurve is ignored", dss.CktElement.Name()


def _other_power(circuit: Circuit) -> Findings:
    value = circuit.dss.Properties.Value

    def has_shape() -> bool:
        return any(value(key) for key in ("Yearly", "Daily", "Duty"))

    for name in circuit.enabled("Storage"):
        state = value("State").lower()
        yield f"Storage that the script leaves {state} stays so at every step", name
    for name in circuit.enabled("PVSystem"):
        if name in circuit.plants:
            yield "PV that stays in the model has the script's output at every step", name
    for name in circuit.enabled("Generator"):
        if has_shape() or float(value("DispValue")) or value("UseFuel").lower() == "yes":
            yield "Generators' shapes, dispatch and fuel are ignored", name
    for kind in ("Vsource", "Isource"):
        for name in circuit.enabled(kind):
            if has_shape():
                yield "Sources ignore their shapes, and keep the script's value", name


def _timed_controls(circuit: Circuit) -> Findings:
    dss = circuit.dss
    hours, minutes = divmod(round(60 * dss.Solution.DblHour()) % 1440, 60)
    for _ in each(dss.CapControls):
        if circuit.controls_act and dss.Properties.Value("Type").lower() in ("time", "follow"):
            yield (
                "Controls that follow the clock take each step's local time, or "
                f"{hours}:{minutes:02} where it has none",
                dss.CktElement.Name(),
            )


def _options(circuit: Circuit) -> Findings:
    dss = circuit.dss
    for name in circuit.enabled("Fault"):
        yield "Faults stay on at every step", name
    solved = dss.Solution.Frequency()
    for _ in each(dss.Vsources):
        if (base := float(dss.Properties.Value("BaseFreq"))) != solved:
            yield (
                f"Reactances are given at {base:g} Hz and scaled to {solved:g} Hz, as in the "
                "engine (Set DefaultBaseFrequency avoids that)",
                dss.CktElement.Name(),
            )


def _sites(circuit: Circuit, wiring: Wiring) -> Findings:
    if not circuit.with_generators:
        for plant in read_plants(circuit, wiring):
            for sentence in (*plant.ignored, *plant.notes):
                yield sentence, plant.element
