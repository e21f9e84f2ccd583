"""The model's PVSystems and Generators as sites, with their inverters.

They are read from their properties alone, which remain when they are switched off.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from math import hypot, sqrt
from typing import Any

from powerflow_adapters.backends.inverters import Inverter
from powerflow_adapters.backends.opendss.circuit import Circuit, bus_name, is_delta, stated
from powerflow_adapters.backends.opendss.curves import clipped, scaled
from powerflow_adapters.backends.opendss.inverter_controls import (
    InverterControl,
    read_inverter_controls,
)
from powerflow_adapters.backends.opendss.wiring import GROUND, Wiring
from powerflow_adapters.backends.protocol import FeederError, Generator

_USUAL_PU = (0.95, 1.05)
_MOST_MISMATCH = 0.15
_DEFAULT_GENERATOR_PF = 0.88

# The engine's default, which few studies allow.
_USUAL_VMAX_PU = 1.1


@dataclass
class Plant:
    """One PVSystem or Generator.

    Attributes:
        element: Its full name.
        sites: It alone, or one for each phase if it lies on two of a bus's three.
        controls: Those that act on it.
        ignored: Sentences, without their end, on how the sites differ from the element.
        notes: Likewise, on differences that editing the element's own properties removes.
    """

    element: str
    controls: list[InverterControl]
    sites: list[Generator] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_plants(circuit: Circuit, wiring: Wiring) -> list[Plant]:
    """Every one of `circuit.plants`."""
    controls = defaultdict(list)
    for control in read_inverter_controls(circuit):
        for member in control.members:
            controls[member].append(control)
    plants = [Plant(element, controls[element.lower()]) for element in circuit.plants]
    for plant in plants:
        circuit.dss.Circuit.SetActiveElement(plant.element)
        _Reader(circuit, wiring, plant).read()
    return plants


class _Reader:
    """Fills in a plant from the active element."""

    def __init__(self, circuit: Circuit, wiring: Wiring, plant: Plant) -> None:
        self._circuit, self._wiring, self._plant = circuit, wiring, plant
        dss = circuit.dss
        self._text, self._stated = dss.Properties.Value, stated(dss)
        terminal, phases = dss.CktElement.BusNames()[0], dss.CktElement.NumPhases()
        self._bus = bus_name(terminal)
        self._pairs = _pairs(dss, wiring.conductors(self._bus))
        self._buses = wiring.site_names(terminal, self._pairs)
        self._rated_volts = 1e3 * self._number("kV") / (sqrt(3) if phases in (2, 3) else 1)
        self._is_delta = is_delta(dss) and phases > 1

    def read(self) -> None:
        plant, parts = self._plant, len(self._buses)
        if plant.element.startswith("PVSystem."):
            kw, kva = self._number("Pmpp"), self._number("kVA")
            inverter = self._with_curves(self._inverter(kw, kva), kw, kva)
            self._note_pv_system()
        else:
            fixed = self._text("Status").lower() == "fixed"
            multiplier = 1.0 if fixed else self._circuit.dss.Solution.GenMult()
            kw, kvar = multiplier * self._number("kW"), multiplier * self._number("kvar")
            kva = max(self._number("kVA"), hypot(kw, kvar))
            inverter = self._generator()
        self._note_model()
        for bus in self._buses:
            name = plant.element.lower() + (f" at {bus}" if parts > 1 else "")
            plant.sites.append(
                Generator(name, bus, kw / parts, kva / parts, _part(inverter, parts))
            )

    def _number(self, key: str) -> float:
        return float(self._text(key))

    def _is_on(self, key: str) -> bool:
        return self._text(key).lower() in ("yes", "true")

    def _pf(self) -> float:
        pf = self._number("PF")
        if not pf:
            raise FeederError(
                f"{self._circuit.path}: {self._plant.element} has pf=0. Give its kvar instead."
            )
        return 1.0 if abs(pf) == 1 else pf

    def _generator(self) -> Inverter:
        self._plant.notes.append("Generators are taken to be PV, and follow the sun")
        if self._number("PF") == _DEFAULT_GENERATOR_PF:
            self._plant.notes.append("Generators at the engine's default pf of 0.88 inject kvar")
        if self._text("Model") in ("4", "5"):
            return Inverter(kvar=self._number("kvar"), kvar_at_night=True)
        return Inverter(pf=self._pf())

    def _inverter(self, kw: float, kva: float) -> Inverter:
        def limit(value: float) -> float | None:
            return value if value < kva else None

        inverter = Inverter(
            kvar_max=limit(self._number("kvarMax")),
            kvar_max_absorbed=limit(self._number("kvarMaxAbs")),
        )
        if self._is_on("PFPriority"):
            inverter = replace(inverter, priority="pf")
        elif self._is_on("WattPriority"):
            inverter = replace(inverter, priority="watt")
        if "kvar" in self._stated:
            kvar = self._requested_kvar()
            at_night = bool(kvar) and not self._is_on("VarFollowInverter")
            inverter = replace(inverter, kvar=kvar, kvar_at_night=at_night)
        elif (pf := self._pf()) != 1:
            inverter = replace(inverter, pf=pf, pf_before_clipping=inverter.priority == "var")
        # The engine holds this limit at 100 % too, when the irradiance is above 1.
        most = kw * self._number("%Pmpp") / 100
        return replace(inverter, kw_max=most if inverter.pf_before_clipping else limit(most))

    def _requested_kvar(self) -> float:
        """The property tells what the inverter now gives, so lift what would hold it back."""
        holds = [k for k in ("WattPriority", "PFPriority", "VarFollowInverter") if self._is_on(k)]
        for key in holds:
            self._text(key, "no")
        kvar = self._number("kvar")
        for key in holds:
            self._text(key, "yes")
        return kvar

    def _with_curves(self, inverter: Inverter, kw: float, kva: float) -> Inverter:
        plant = self._plant
        if plant.controls and not self._circuit.controls_act:
            plant.ignored.append("The script sets ControlMode=Off, so inverters follow no curves")
            return inverter
        if len(plant.controls) > 1:
            plant.ignored.append(
                "Sites follow the curves of several InvControls at once, and the engine may not"
            )
        for control in plant.controls:
            plant.ignored += control.ignored
            if not (control.volt_var or control.volt_watt):
                continue
            if (control.volt_var and inverter.volt_var) or (
                control.volt_watt and inverter.volt_watt
            ):
                plant.ignored.append("Of several curves of one kind, only the last is followed")
            per_pu = self._our_pu_for_each_of(control)
            if control.volt_var:
                inverter = self._with_volt_var(inverter, control, per_pu, kva)
            if control.volt_watt:
                base = {"pctpmpppu": self._number("%Pmpp") / 100, "kvaratingpu": kva / kw}
                curve = clipped(control.volt_watt, 0, 1)
                inverter = replace(
                    inverter,
                    volt_watt=scaled(curve, x=per_pu, up=base.get(control.watt_axis, 1.0)),
                    volt_watt_of="available" if control.watt_axis == "pavailablepu" else "rating",
                )
        return inverter

    def _with_volt_var(
        self, inverter: Inverter, control: InverterControl, per_pu: float, kva: float
    ) -> Inverter:
        up, down = (
            1.0 if control.of_headroom else self._number(key) / kva
            for key in ("kvarMax", "kvarMaxAbs")
        )
        if self._is_on("VarFollowInverter"):
            self._plant.notes.append("Volt-var acts at night too, despite VarFollowInverter")
        if inverter.priority == "pf":
            self._plant.ignored.append(
                "Volt-var with PFPriority has no one answer in the engine, so kW and kvar are "
                "taken to shrink together at the kVA"
            )
        return replace(
            inverter,
            pf=1.0,
            pf_before_clipping=False,
            kvar=0.0,
            kvar_at_night=False,
            volt_var=scaled(clipped(control.volt_var, -1, 1), x=per_pu, up=up, down=down),
            volt_var_of="headroom" if control.of_headroom else "kva",
        )

    def _our_pu_for_each_of(self, control: InverterControl) -> float:
        """The voltage of the site's nodes at which the control senses 1 pu."""
        wiring, ignored = self._wiring, self._plant.ignored
        own = {(plus, GROUND): self._rated_volts for plus, _ in self._pairs}
        if any(bus_name(terminal) != self._bus for terminal, _ in control.monitored):
            ignored.append("Curves follow the inverter's own bus, and not the MonBus")
            return 1.0
        # The engine takes a MonBus's numbers as places in the bus's list of nodes.
        conductors = dict(enumerate(wiring.conductors(self._bus).values(), start=1))
        sensed = {}
        for terminal, base in control.monitored:
            first, second, *_ = [*terminal.split(".")[1:], "0", "0"]
            sensed[conductors.get(int(first), GROUND), conductors.get(int(second), GROUND)] = base
        sensed = sensed or own
        nominal = sum(wiring.nominal_volts(self._bus, p) / base for p, base in sensed.items())
        nominal /= len(sensed)
        if not abs(nominal - 1) < _MOST_MISMATCH:
            ignored.append(
                f"Check kV and MonBus: at the nominal voltage, the InvControl senses {nominal:.2f} "
                "pu, here as in the engine"
            )
        elif not self._senses_its_nodes(set(sensed)) or (
            len(sensed) > 1 and not control.takes_mean
        ):
            ignored.append(
                "Curves follow the mean voltage of the site's nodes, though the InvControl senses "
                "another (to ground, between phases, or of one phase)"
            )
        return 1 / nominal if nominal else 1e6

    def _senses_its_nodes(self, sensed: set[tuple[int, int]]) -> bool:
        wiring, nodes = self._wiring, self._wiring.sensed(self._buses[0])
        if set(map(frozenset, sensed)) == set(map(frozenset, nodes)):
            return True
        # Across a split-phase service stands the sum of its legs.
        across = [wiring.nominal_volts(self._bus, pair) for pair in sensed]
        return len(nodes) == 2 and across == [2 * wiring.nominal_volts(self._bus, nodes[0])]

    def _note_pv_system(self) -> None:
        plant = self._plant
        if self._text("EffCurve") or self._text("P-TCurve"):
            plant.notes.append("Efficiency and temperature curves are ignored, so put losses in pv")
        if any(f"pct{k}" in self._stated and self._number(f"%{k}") for k in ("cutin", "cutout")):
            plant.notes.append("Sites produce at any irradiance, whatever their %CutIn and %CutOut")
        if self._number("%PMinNoVars") > 0 or self._number("%PMinkvarMax") > 0:
            plant.ignored.append("%PMinNoVars and %PMinkvarMax are ignored")
        if self._number("VMaxpu") < _USUAL_VMAX_PU:
            plant.ignored.append("Sites inject constant power above their VMaxpu too")
        if self._is_on("LimitCurrent") or self._text("ControlMode").lower() == "gfm":
            plant.ignored.append("Current limits and grid forming are ignored")

    def _note_model(self) -> None:
        plant = self._plant
        if self._text("Model") != "1":
            plant.ignored.append("Sites inject constant power, whatever their Model")
        if self._is_on("Balanced") and len(self._pairs) == 3:
            plant.ignored.append("Sites inject equal power on their phases, not balanced currents")
        if any(self._text(key) for key in ("Yearly", "Daily", "Duty")):
            plant.notes.append("Sites follow the profile's pv, and not their own shapes")
        nominal = self._wiring.nominal_volts(self._bus, self._pairs[0]) / self._rated_volts
        nominal /= sqrt(3) if self._is_delta else 1
        low, high = (round(nominal * limit, 2) for limit in _USUAL_PU)
        if low < self._number("VMinpu") or high > self._number("VMaxpu"):
            plant.notes.append(
                "Sites inject constant power also where their kV, VMinpu and VMaxpu make the "
                "engine take them as impedances"
            )


def _pairs(dss: Any, conductors: dict[int, int]) -> list[tuple[int, int]]:
    """Like `phase_pairs`, for an element that may be switched off."""
    element = dss.CktElement
    phases, count = element.NumPhases(), element.NumConductors()
    given = [int(n) for n in element.BusNames()[0].split(".")[1:] if n.isdecimal()]
    numbers = [*given, *[*range(1, phases + 1), 0][len(given) :]][:count]
    own = [conductors.get(number, GROUND) for number in numbers]
    if is_delta(dss):
        return [(own[i], own[(i + 1) % count]) for i in range(phases)]
    return [(conductor, own[-1]) for conductor in own[:phases]]


def _part(inverter: Inverter, parts: int) -> Inverter:
    def part(limit: float | None) -> float | None:
        return None if limit is None else limit / parts

    return replace(
        inverter,
        kvar=inverter.kvar / parts,
        kw_max=part(inverter.kw_max),
        kvar_max=part(inverter.kvar_max),
        kvar_max_absorbed=part(inverter.kvar_max_absorbed),
    )
