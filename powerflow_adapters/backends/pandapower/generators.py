"""A net's PV, with the inverters that its tables and controllers describe."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import copysign, hypot
from typing import Any

import numpy as np

from powerflow_adapters.backends.inverters import Curve, Inverter
from powerflow_adapters.backends.pandapower import phases
from powerflow_adapters.backends.pandapower.engine import Net
from powerflow_adapters.backends.pandapower.tables import in_service, numbers, supplied, text
from powerflow_adapters.backends.protocol import Generator

TABLES = ("sgen", "asymmetric_sgen")
_SOLAR = re.compile(r"(?<![a-z])(pv|solar|photovoltai[ck])(?![a-z])", re.IGNORECASE)
# pandapower fills an sgen's `type` with its connection, unless it is told otherwise.
_NO_TECHNOLOGY = ("", "wye", "delta")


@dataclass(frozen=True)
class Plant:
    """A PV generator, and where it stands in the net.

    Attributes:
        phase: The position of its one phase, if it is only that part of an asymmetric element.
        controllers: The indices of those that its inverter stands for.
    """

    generator: Generator
    table: str
    index: int
    phase: int | None = None
    controllers: tuple[int, ...] = ()


def plants(net: Net, *, by_phase: bool) -> list[Plant]:
    """The PV in service in a solved net. With `by_phase`, uneven phases are one plant each.

    The rating is `p_mw` without `scaling`, since a study's profile takes the scaling's place.
    """
    uses = Counter(text(name) for table in TABLES for name in in_service(net, table).name)
    found = [plant for table in TABLES for plant in _plants_in(net, table, uses, by_phase)]
    position = {plant.index: k for k, plant in enumerate(found) if plant.table == "sgen"}
    for number, controller in in_service(net, "controller").object.items():
        kind = type(controller).__name__
        if kind == "DERController" and controller.element == "sgen":
            indices, read = controller.element_index, _with_der_controller
        elif kind == "CharacteristicControl" and controller.output_element == "sgen":
            indices, read = controller.output_element_index, _with_characteristic
        else:
            continue
        for entry, index in enumerate(np.atleast_1d(indices).tolist()):
            if index in position:
                plant = found[position[index]]
                if generator := read(net, plant.generator, controller, entry):
                    controllers = (*plant.controllers, int(number))
                    plant = replace(plant, generator=generator, controllers=controllers)
                    found[position[index]] = plant
    return found


def switch_off(net: Net, plant: Plant) -> None:
    """Take a plant out of the net."""
    if plant.phase is None:
        net[plant.table].loc[plant.index, "in_service"] = False
    else:
        letter = phases.PHASES[plant.phase]
        net[plant.table].loc[plant.index, [f"p_{letter}_mw", f"q_{letter}_mvar"]] = 0.0


def _plants_in(net: Net, table: str, uses: Counter[str], by_phase: bool) -> Iterator[Plant]:
    rows = supplied(net, table)
    by_phases, ratings = 1000 * phases.phase_mva(rows), 1000 * numbers(rows, "sn_mva")
    # Thirds would not add up to the round figures that the user wrote.
    totals = 1000 * (numbers(rows, "p_mw") + 1j * numbers(rows, "q_mvar"))
    totals = totals if table == "sgen" else by_phases.sum(axis=1)
    for k, index in enumerate(rows.index.tolist()):
        name, kind, bus = text(rows.name[index]), text(rows["type"][index]), str(rows.bus[index])
        if not _SOLAR.search(name if kind in _NO_TECHNOLOGY else kind):
            continue
        name = name if name and uses[name] == 1 else f"{name or table} {index}"
        power, kva = by_phases[k], float(ratings[k]) if 0 < ratings[k] < np.inf else None
        if not by_phase or (power == power[0]).all():
            if generator := _generator(name, bus, complex(totals[k]), kva):
                yield Plant(generator, table, index)
        elif kind != "delta":
            used = np.flatnonzero(power.real > 0).tolist()
            for phase in used:
                own_kva = kva and kva * float(abs(power[phase]) / abs(power).sum())
                own_name = f"{name} {phases.PHASES[phase]}" if len(used) > 1 else name
                node = f"{bus}.{phase + 1}"
                if generator := _generator(own_name, node, complex(power[phase]), own_kva):
                    yield Plant(generator, table, index, phase)


def _generator(name: str, bus: str, power: complex, kva: float | None) -> Generator | None:
    if power.real > 0:
        return Generator(name, bus, power.real, kva, Inverter(pf=_pf(power.imag / power.real)))
    return Generator(name, bus, kva, kva, _fixed_kvar(power.imag)) if kva else None


def _pf(kvar_per_kw: float) -> float:
    return copysign(1 / hypot(1, kvar_per_kw), kvar_per_kw) if kvar_per_kw else 1.0


def _fixed_kvar(kvar: float) -> Inverter:
    return Inverter(kvar=kvar, kvar_at_night=bool(kvar))


def _curve(v_pu: Any, values: Any, unit: float) -> Curve:
    """The points, in this unit; or none if they are no function of the voltage."""
    x, y = np.asarray(v_pu, dtype=float), np.asarray(values, dtype=float) / unit
    if x.shape != y.shape or not np.isfinite([x, y]).all() or (np.diff(x) < 0).any():
        return ()
    return tuple(zip(x.tolist(), y.tolist(), strict=True))


def _entry(values: Any, entry: int) -> float:
    """Controllers take one value for all their elements, or one for each."""
    each = np.asarray(values, dtype=float).ravel()
    return float(each[entry if each.size > 1 else 0])


def _with_der_controller(
    net: Net, generator: Generator, controller: Any, entry: int
) -> Generator | None:
    base_kva, model = 1000 * _entry(controller.sn_mva, entry), controller.q_model
    if not base_kva > 0:
        return None
    saturation_kva = 1000 * _entry(controller.saturate_sn_mva, entry)
    kva = saturation_kva if 0 < saturation_kva < np.inf else base_kva
    match type(model).__name__:
        case "NoneType":
            inverter = _fixed_kvar(1000 * _entry(controller.q_mvar, entry))
        case "QModelConstQ":
            inverter = _fixed_kvar(base_kva * _entry(model.q_pu, entry))
        case "QModelCosphiSn":
            inverter = _fixed_kvar(base_kva * _entry(model.cosphi, entry))
        case "QModelCosphiP":
            inverter = Inverter(pf=_pf(float(model.q_setpoint_pu)), pf_before_clipping=True)
        case "QModelCosphiPQ" if model.cosphi:
            inverter = Inverter(pf=float(model.cosphi), pf_before_clipping=True)
        case "QModelQVCurve":
            points = model.qv_curve.vm_points_pu, model.qv_curve.q_points_pu
            if not (curve := _curve(*points, kva / base_kva)):
                return None
            inverter = Inverter(volt_var=curve)
        case _:
            return None
    inverter = replace(
        inverter,
        priority="var" if controller.q_prio else "watt",
        volt_watt=generator.inverter.volt_watt,
    )
    return replace(generator, kva=kva, inverter=inverter)


def _with_characteristic(
    net: Net, generator: Generator, controller: Any, entry: int
) -> Generator | None:
    """Only straight lines, from the voltage of the generator's own bus, can be read."""
    table = net.get("characteristic")
    curve = None if table is None else table.object.get(controller.characteristic_index)
    if (
        curve is None
        or type(curve).__name__ != "Characteristic"
        or (controller.input_element, controller.input_variable) != ("res_bus", "vm_pu")
        or _entry(controller.input_element_index, entry) != int(generator.bus)
    ):
        return None
    inverter = generator.inverter
    if controller.output_variable == "q_mvar":
        points = _curve(curve.x_vals, curve.y_vals, (generator.kva or generator.kw) / 1000)
        inverter = replace(inverter, pf=1.0, kvar=0.0, kvar_at_night=False, volt_var=points)
        return replace(generator, inverter=inverter) if points else None
    if controller.output_variable == "p_mw":
        # The table holds whatever the controller wrote last, which may be little.
        kw = max(generator.kw, 1000 * float(np.max(curve.y_vals)))
        kva = generator.kva
        if not kva and inverter.volt_var:
            v_pu, shares = zip(*inverter.volt_var, strict=True)
            inverter = replace(inverter, volt_var=_curve(v_pu, shares, kw / generator.kw))
        points = _curve(curve.x_vals, curve.y_vals, kw / 1000)
        inverter = replace(inverter, volt_watt=points)
        return replace(generator, kw=kw, inverter=inverter) if points else None
    return None
