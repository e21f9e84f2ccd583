"""Sentences on whatever in a net a study ignores, guesses or holds fixed."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from powerflow_adapters.backends.names import listed
from powerflow_adapters.backends.pandapower import phases
from powerflow_adapters.backends.pandapower.engine import Net
from powerflow_adapters.backends.pandapower.generators import Plant
from powerflow_adapters.backends.pandapower.tables import (
    in_service,
    is_tap_controller,
    loads,
    numbers,
    supplied,
    text,
)
from powerflow_adapters.backends.ratings import Rating

# The elements that a sentence is about, and the sentence with a place for their names.
_Finding = tuple[Sequence[str], str]


def notes_on(net: Net, plants: Sequence[Plant], ratings: Sequence[Rating]) -> list[str]:
    """The notes on a solved net, however its phases are treated."""
    findings = [
        *_on_taps(net),
        *_on_power(net, plants),
        *_on_controllers(net, plants),
        *_on_ratings(net, ratings),
    ]
    notes = _sentences(findings)
    if isinstance(net.get("profiles"), dict) and any(map(len, net.profiles.values())):
        notes.append("The time series in net.profiles are not read. A study has its own profiles.")
    return notes


def notes_on_phases(net: Net, *, three_phase: bool, obstacle: str) -> list[str]:
    """The notes that depend on whether the net is solved in three phases."""
    notes = []
    if net._options["voltage_depend_loads"]:
        notes.append(
            "As in runpp_3ph, loads draw constant power, whatever their dependence on the voltage."
            if three_phase
            else "As in pandapower, the voltage dependence of a bus's loads applies to all power "
            "at that bus, PV included."
        )
    if three_phase:
        if any(map(is_tap_controller, in_service(net, "controller").object)):
            notes.append("Tap controllers act on the balanced power flow, as in pandapower.")
        sentence = (
            "The power of {} is spread evenly over the phases. runpp_3ph itself would leave it out,"
            ' since it reads only loads and static generators whose type is "wye" or "delta".'
        )
        trafos = in_service(net, "trafo")
        zigzag = _is_one_of(trafos, "vector_group", ("Yzn", "yzn")) & (net.sn_mva != 1)
        on_zigzag = (
            "In runpp_3ph, and so here, the zero-sequence admittance of {} (Yzn) grows with the "
            "net's sn_mva, which should not matter. Set net.sn_mva = 1."
        )
        findings = [
            (phases.overlooked(net), sentence),
            (_named("trafo", trafos, zigzag), on_zigzag),
        ]
        return notes + _sentences(findings)
    if uneven := phases.uneven_elements(net):
        notes.append(
            f"{uneven} loads or generators differ between phases, but the net is solved as "
            f"balanced, because {obstacle}. A single phase can break a limit that this model "
            "keeps, so its risks are too low."
        )
    return notes


def notes_on_idle_pv(plants: Sequence[Plant]) -> list[str]:
    """The notes that hold while the PV is in the net, and not among a study's sites."""
    controlled = [plant.generator.name for plant in plants if plant.controllers]
    sentence = "The controllers of {} act only in a study that takes the model's PV as its sites."
    return _sentences([(controlled, sentence)])


def _sentences(findings: Sequence[_Finding]) -> list[str]:
    return [
        sentence.format(listed(list(dict.fromkeys(names)), most=3))
        for names, sentence in findings
        if names
    ]


def _named(table: str, rows: Any, chosen: Any = slice(None)) -> list[str]:
    return [f"{table} {index}" for index in rows.index[chosen]]


def _on_taps(net: Net) -> Iterator[_Finding]:
    controlled = {
        (controller.element, index)
        for controller in in_service(net, "controller").object
        if is_tap_controller(controller)
        for index in np.atleast_1d(controller.element_index).tolist()
    }
    for table, tap in (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap")):
        rows = in_service(net, table)
        position = numbers(rows, f"{tap}_pos")
        moved = np.isfinite(position) & (position != np.nan_to_num(numbers(rows, f"{tap}_neutral")))
        moved |= np.array([tap == "tap" and (table, i) in controlled for i in rows.index], bool)
        moved &= numbers(rows, f"{tap}_dependency_table") != 1
        steps = [numbers(rows, f"{tap}_step_{unit}") for unit in ("percent", "degree")]
        lacks = {
            "side": ~_is_one_of(rows, f"{tap}_side", ("hv", "mv", "lv")),
            "neutral": np.isnan(numbers(rows, f"{tap}_neutral")),
            "step_percent": np.isnan(steps).all(axis=0),
        }
        # Without the column, pandapower reads a net in the way of its version 2.
        if (kind := f"{tap}_changer_type") in rows:
            lacks = {
                "changer_type": ~_is_one_of(rows, kind, ("Ratio", "Symmetrical", "Ideal"))
            } | lacks
        for column, lacking in lacks.items():
            remedy = ', such as "Ratio",' if column == "changer_type" else ""
            yield (
                _named(table, rows, moved & lacking),
                f"The {tap}_pos of {{}} has no effect, here as in pandapower. "
                f"Set {tap}_{column}{remedy} to make it count.",
            )
            moved &= ~lacking


def _is_one_of(rows: Any, column: str, known: Sequence[str]) -> Any:
    return np.array([text(cell) in known for cell in rows.get(column, [""] * len(rows))], bool)


def _on_power(net: Net, plants: Sequence[Plant]) -> Iterator[_Finding]:
    yield (
        _named("storage", supplied(net, "storage")),
        "The power of {} stays as in the net in every step. No store ever fills or empties.",
    )
    yield (
        [load.name for load in loads(net).values() if load.kva.real < 0],
        "The negative load of {} follows the load profile, and not the sun. "
        "If it is PV, make it a site.",
    )
    is_pv = {(plant.table, plant.index) for plant in plants}
    fixed = []
    for table in ("sgen", "asymmetric_sgen", "gen"):
        rows = supplied(net, table)
        mw = phases.phase_mva(rows).real.any(axis=1) & (numbers(rows, "scaling") != 0)
        mw &= numbers(rows, "slack") != 1
        fixed += [f"{table} {index}" for index in rows.index[mw] if (table, index) not in is_pv]
    yield (
        fixed,
        "The output of {} stays as in the net in every step, by day and night. Only a static "
        'generator whose type or name says "PV" can become a site.',
    )
    yield (
        [name for table in ("ward", "xward") for name in _named(table, supplied(net, table))],
        "The power of {} does not follow the load profile.",
    )
    gens = supplied(net, "gen")
    limited = np.isfinite([numbers(gens, "min_q_mvar"), numbers(gens, "max_q_mvar")]).any(axis=0)
    yield (
        [] if net._options["enforce_q_lims"] else _named("gen", gens, limited),
        "The reactive limits of {} are ignored, as in runpp. "
        "Set enforce_q_lims in the net's user_pf_options to keep them.",
    )
    yield (
        [
            one.name
            for one in (plant.generator for plant in plants)
            if one.kva and one.kw > 1.001 * one.kva * abs(one.inverter.pf)
        ],
        "The power of {} exceeds its sn_mva. As a site it clips there, although runpp would not.",
    )


def _on_controllers(net: Net, plants: Sequence[Plant]) -> Iterator[_Finding]:
    read = [number for plant in plants for number in plant.controllers]
    idle, lost, series, areas = [], [], [], []
    for number, controller in in_service(net, "controller").object.items():
        kind = type(controller).__name__
        model = getattr(controller, "q_model", None)
        if isinstance(model, str):
            lost.append(f"controller {number}")
        elif model is not None:
            kind += f" with {type(model).__name__}"
        name = f"controller {number} ({kind})"
        indices = getattr(controller, "output_element_index", 0)
        elements = np.size(getattr(controller, "element_index", indices))
        if not is_tap_controller(controller) and read.count(number) < max(elements, 1):
            idle.append(name)
        if getattr(controller, "data_source", None) is not None:
            series.append(name)
        if number in read and getattr(controller, "pqv_area", None) is not None:
            areas.append(name)
    yield (
        idle,
        "The elements under {} are not controlled, and keep the values in the net's tables.",
    )
    yield (
        lost,
        "The q_model of {} was lost when pandapower saved the net. "
        "Give the net in memory, or describe the inverter in the study.",
    )
    yield series, "The time series of {} are not read. A study has its own profiles."
    yield areas, "The pqv_area of {} is ignored, so it does not limit the reactive power."


def _on_ratings(net: Net, ratings: Sequence[Rating]) -> Iterator[_Finding]:
    unstated = [rating.element for rating in ratings if not rating.stated]
    yield (
        # A study says by itself when there are no ratings at all.
        unstated if len(unstated) < len(ratings) else [],
        "The rating of {} is missing or only a placeholder, so it is not held.",
    )
    other_limits = []
    for table in ("line", "trafo", "trafo3w"):
        rows = in_service(net, table)
        percent = numbers(rows, "max_loading_percent")
        other_limits += _named(table, rows, (percent > 0) & (percent != 100))
    yield (
        other_limits,
        "The max_loading_percent of {} is ignored, as in runpp. "
        "A study's loading_max and its own ratings set the limits.",
    )
    yield (
        _named("switch", net.switch, numbers(net.switch, "in_ka") > 0),
        "The rated current of {} is not held. Only lines and transformers are.",
    )
