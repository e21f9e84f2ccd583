"""What the model's InvControls and ExpControls ask of their inverters."""

from dataclasses import dataclass
from typing import Any

from powerflow_adapters.backends.inverters import Curve
from powerflow_adapters.backends.opendss.circuit import Circuit, items
from powerflow_adapters.backends.opendss.curves import read_curve

_VOLT_VAR_MODES = ("voltvar", "vv_vw", "vv_drc")
_VOLT_WATT_MODES = ("voltwatt", "vv_vw")
_IGNORED_MODES = {
    "dynamicreaccurr": "Dynamic reactive current",
    "vv_drc": "Dynamic reactive current",
    "wattpf": "Watt-pf control",
    "wattvar": "Watt-var control",
    "avr": "Voltage regulation by inverters (AVR)",
    "gfm": "Grid-forming control",
}


@dataclass(frozen=True, kw_only=True)
class InverterControl:
    """One control. Its curves are in the engine's terms.

    Attributes:
        members: The full names of what it controls, in lower case.
        of_headroom: Whether volt-var refers to the kvar available, rather than to their limit.
        watt_axis: What volt-watt refers to, as the engine spells it in lower case.
        takes_mean: Whether it senses the mean over the phases.
        monitored: The terminals and their base voltages, if it does not sense the inverter's own.
        damping: The smallest share of a step that it is set to take in each iteration.
        ignored: Sentences, without their end, on what an `Inverter` cannot do.
    """

    name: str
    members: tuple[str, ...]
    volt_var: Curve = ()
    volt_watt: Curve = ()
    of_headroom: bool = False
    watt_axis: str = ""
    takes_mean: bool = True
    monitored: tuple[tuple[str, float], ...] = ()
    damping: float = 1.0
    ignored: tuple[str, ...] = ()


def read_inverter_controls(circuit: Circuit) -> list[InverterControl]:
    """Those that the script leaves enabled."""
    dss, found = circuit.dss, []
    # A control without a list takes every inverter that there is at its first Solve.
    everything = [name for name in circuit.plants if name.startswith("PVSystem.")]
    everything += [*circuit.enabled("PVSystem"), *circuit.enabled("Storage")]
    for name in circuit.inverter_controls:
        dss.Circuit.SetActiveElement(name)
        if name.startswith("ExpControl."):
            listed = [f"pvsystem.{one}" for one in items(dss.Properties.Value("PVSystemList"))]
            members = _members(listed or everything)
            found.append(
                InverterControl(name=name, members=members, ignored=("ExpControl is ignored",))
            )
        else:
            members = _members(items(dss.Properties.Value("DERList")) or everything)
            found.append(_read(dss, name, members))
    return found


def _members(names: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.lower() for name in names))


def _read(dss: Any, name: str, members: tuple[str, ...]) -> InverterControl:
    value = {key.lower(): dss.Properties.Value(key) for key in dss.Element.AllPropertyNames()}
    mode = (value["combimode"] or value["mode"]).lower()
    ignored = [f"{_IGNORED_MODES[mode]} is ignored"] if mode in _IGNORED_MODES else []
    if not mode:
        ignored.append("An InvControl without a Mode does nothing")

    def curve(key: str, modes: tuple[str, ...]) -> Curve:
        points = read_curve(dss, value[key]) if mode in modes and value[key] else ()
        if mode in modes and not points:
            ignored.append("A curve that is missing, or whose voltages do not rise, is ignored")
        return points

    volt_var = curve("vvc_curve1", _VOLT_VAR_MODES)
    volt_watt = curve("voltwatt_curve", _VOLT_WATT_MODES)
    if volt_var and float(value["hysteresis_offset"]):
        ignored.append("The hysteresis of volt-var curves is ignored")
    if (volt_var or volt_watt) and value["voltage_curvex_ref"].lower() != "rated":
        ignored.append("Curves follow the present voltage in pu, and not its average over time")
    if value["rateofchangemode"].lower() != "inactive":
        ignored.append("Inverters reach their curves at once, whatever their RateOfChangeMode")
    factors = (float(value[key]) for key in ("deltaq_factor", "deltap_factor"))
    bases = map(float, items(value["monbusesvbase"]))
    return InverterControl(
        name=name,
        members=members,
        volt_var=volt_var,
        volt_watt=volt_watt,
        of_headroom=bool(volt_var) and value["refreactivepower"].lower().startswith("varaval"),
        watt_axis=value["voltwattyaxis"].lower(),
        takes_mean=value["monvoltagecalc"].lower() == "avg",
        monitored=tuple(zip(items(value["monbus"].lower()), bases, strict=False)),
        damping=min((factor for factor in factors if factor > 0), default=1.0),
        ignored=tuple(ignored),
    )
