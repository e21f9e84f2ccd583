"""A first look at a feeder, and a study file to start from."""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends import (
    Backend,
    FeederError,
    HasControls,
    HasGenerators,
    HasLoads,
    HasRatings,
    Injections,
    Inverter,
    Rating,
)
from powerflow_adapters.backends.loading import is_built_in
from powerflow_adapters.backends.names import layout_of
from powerflow_adapters.opf import JOINT_AC
from powerflow_adapters.report.terminal import printable, table
from powerflow_adapters.results.totals import BASELINE

_STARTER_SITES = 3
_STARTER_LOAD = 0.3


class _State(NamedTuple):
    v_pu: NDArray[np.float64]
    positions: dict[str, float]
    at_rest: bool
    through: NDArray[np.float64]


def _settled(feeder: Backend, load_scale: float = 1.0) -> _State:
    """The feeder without added PV, once its controls have acted. They are put back afterwards."""
    point = Injections((), np.zeros((1, 0), dtype=complex), np.array([load_scale]))

    def solved(positions: dict[str, float], at_rest: bool) -> _State:
        if not (isinstance(feeder, HasRatings) and (places := len(feeder.ratings()))):
            return _State(feeder.voltages(point)[0], positions, at_rest, np.empty(0))
        flows = feeder.flows(point, np.arange(places))
        return _State(flows.v_pu[0], positions, at_rest, flows.through[0])

    if isinstance(feeder, HasControls):
        start = feeder.positions()
        at_rest = feeder.settle(point)
        state = solved(feeder.positions(), at_rest)
        feeder.set_positions(start)
    else:
        state = solved({}, True)
    if np.isnan(state.v_pu).all():
        raise FeederError(f"The power flow does not converge at {load_scale:.0%} of nominal load.")
    return state


def description(feeder: Backend, name: str) -> str:
    """Every node with its phase, load and voltage; then ratings, loads, controls, PV, totals."""
    layout, nodes = layout_of(feeder), feeder.nodes
    v_pu, settled, at_rest, through = _settled(feeder)
    alias_of = {bus: alias for alias, bus in layout.aliases.items()}
    rows, seen = [["node", "bus", "phase", "name", "v pu", "load kW", "load kvar"]], set()
    for node, bus, v in zip(nodes, layout.bus_of_node, v_pu, strict=True):
        load = None if bus in seen else layout.load_kva.get(bus)  # a bus's load is shown once
        seen.add(bus)
        power = [f"{load.real:,.1f}", f"{load.imag:,.1f}"] if load else ["", ""]
        phase = node.removeprefix(bus).lstrip(".") or "all"
        names = [printable(text) for text in (node, bus, phase, alias_of.get(bus, ""))]
        rows.append([*names, f"{v:.5f}", *power])
    if not alias_of:
        rows = [row[:3] + row[4:] for row in rows]
    parts = [table(rows, text_columns=4 if alias_of else 3)]

    ratings = feeder.ratings() if isinstance(feeder, HasRatings) else ()
    if ratings:
        parts.append(_ratings(ratings, through))
    if isinstance(feeder, HasLoads) and (loads := feeder.loads()):
        rows = [
            [
                printable(one.name),
                printable(one.bus),
                f"{one.kva.real:,.1f}",
                f"{one.kva.imag:,.1f}",
            ]
            for one in loads
        ]
        parts.append(table([["load", "bus", "kW", "kvar"], *rows], text_columns=2))
    if isinstance(feeder, HasControls) and (positions := feeder.positions()):
        rows = [
            [printable(name), f"{at:g}", f"{settled[name]:g}"] for name, at in positions.items()
        ]
        parts.append(table([["control", "in the model", "base case"], *rows]))
    if isinstance(feeder, HasGenerators) and (generators := feeder.generators()):
        rows = [["existing PV", "bus", "inverter", "kW", "kVA"]]
        for pv in generators:
            power = [f"{pv.kw:,.1f}", f"{pv.kva:,.1f}" if pv.kva else "-"]
            rows.append([printable(pv.name), printable(pv.bus), _inverter(pv.inverter), *power])
        parts.append(table(rows, text_columns=3))

    load = sum(layout.load_kva.values(), 0j)
    low, high = int(np.nanargmin(v_pu)), int(np.nanargmax(v_pu))
    elements = len({rating.element for rating in ratings})
    stated = len({one.element for one in ratings if one.stated and math.isfinite(one.value)})
    totals = [
        f"{name}: {len(nodes):,} nodes on {len(seen):,} buses",
        f"Engine: {layout.engine or type(feeder).__name__}",
        f"Source: {', '.join(layout.source_buses) or 'not known'}",
        f"Load: {load.real:,.1f} kW and {load.imag:,.1f} kvar on {len(layout.load_kva):,} buses",
        f"Ratings: {stated:,} of {elements:,} are stated, and only those are held"
        if ratings
        else "Ratings: none, so a study holds voltages alone",
        f"Base case: {v_pu[low]:.5f} pu at {nodes[low]} to {v_pu[high]:.5f} pu at {nodes[high]}",
        *(f"Note: {note}" for note in layout.notes),
    ]
    if not at_rest:
        totals.append("Note: The controls do not come to rest at nominal load.")
    return "\n\n".join([*parts, printable("\n".join(totals))])


def _ratings(ratings: Sequence[Rating], through: NDArray[np.float64]) -> str:
    """Each element once, with the largest flow at any of its places."""
    largest: dict[str, float] = {}
    for rating, flow in zip(ratings, through.tolist(), strict=True):
        largest[rating.element] = max(largest.get(rating.element, 0.0), flow)
    rows = [["element", "buses", "stated", "rating", "base case"]]
    for name, rating in {rating.element: rating for rating in ratings}.items():
        figures = ["no", f"- {rating.unit}", f"{largest[name]:,.1f} {rating.unit}"]
        if rating.value > 0:
            value, loading = f"{rating.value:,.1f} {rating.unit}", largest[name] / rating.value
            figures = ["yes" if rating.stated else "no", value, f"{loading:.1%}"]
        rows.append([printable(name), printable(" ".join(rating.buses)), *figures])
    return table(rows, text_columns=3)


def _inverter(inverter: Inverter) -> str:
    """What it does, in the words of the study file."""
    plain = vars(Inverter())
    own = {key: value for key, value in vars(inverter).items() if value != plain[key]}
    for key, value in own.items():
        if isinstance(value, tuple):
            own[key] = " ".join(f"{v_pu:g}:{share:g}" for v_pu, share in value)
        elif isinstance(value, bool):
            own[key] = str(value).lower()
        elif not isinstance(value, str):
            own[key] = f"{value:g}"
    return ", ".join(f"{key} {value}" for key, value in own.items()) or "pf 1"


def starter(feeder: Backend, source: str, backend: str | None, folder: Path) -> str:
    """A study file for `folder` that runs as it is, on one sunny hour of the built-in profiles."""
    layout, bare = layout_of(feeder), feeder
    if isinstance(feeder, HasGenerators) and feeder.generators():
        bare = feeder.without_generators()
    v_pu, has_pv = _settled(bare, _STARTER_LOAD).v_pu, bare is not feeder
    monitored = np.isin(layout.bus_of_node, layout.source_buses, invert=True)
    highest = float(np.nanmax(v_pu[monitored], initial=0))
    v_max = 1.05 if highest < 1.05 else math.ceil(highest * 100 + 2) / 100
    why = "" if v_max == 1.05 else f"  # light load gives {highest:.4f} pu even without PV"
    lines = [
        "# Run with: jointbounds-feeder study THIS_FILE",
        f"feeder = {_quoted(_relative(source, folder))}",
        *([f"backend = {_quoted(backend)}"] if backend else []),
        f"methods = {json.dumps([BASELINE, JOINT_AC.name])}",
        "eps = 0.01  # the highest probability that any voltage or loading leaves its limits",
        'setpoint = "cap"  # a limit in kW for each site; "share" curtails a share of what comes',
        f"v_max = {v_max}{why}",
        "# v_min = 0.95",
        "# loading_max = 1.0  # of the ratings that the model states; false holds voltages alone",
        f"# monitor = [{_quoted(layout.bus_of_node[-1])}]  # by default, all but the source bus",
        *(["existing_pv = true  # the model's own PV are the sites"] if has_pv else []),
        "",
        "# Put your own table here, with the columns time, pv (a fraction of the rating) and",
        "# load (a factor on every load), and remove the three lines after it.",
        "[profiles]",
        'file = "august-2012"',
        'start = "2012-08-01 11:00"',
        'end = "2012-08-01 11:55"',
        f"constant_load = {_STARTER_LOAD}",
        "# For a meter's export, name its columns, and the power at which each counts as 1:",
        '# pv_column = "PV (kW)"',
        "# pv_rating_kw = 9.8",
        '# load_column = "Load (kW)"',
        "# load_base_kw = 350",
        '# timezone = "Europe/Berlin"',
        "",
        "[uncertainty]",
        "relative_std = 0.10  # of each site's forecast",
        "correlation = 0.5  # between any two sites",
        '# history = "errors.csv"  # past forecast errors, in place of those two',
    ]
    if not has_pv:
        lines += ["", "# Sample sites, at the loads with the lowest voltages. Put your own here."]
        for bus, kw in _sample_sites(feeder, v_pu).items():
            lines += ["[[pv]]", f"bus = {_quoted(bus)}", f"kw = {kw:g}", ""]
    return "\n".join(lines).rstrip() + "\n"


def _sample_sites(feeder: Backend, v_pu: NDArray[np.float64]) -> dict[str, float]:
    """Each gets three times its bus's load, which the lines to it can be expected to carry."""
    layout = layout_of(feeder)
    buses = dict.fromkeys(layout.bus_of_node[node] for node in np.argsort(v_pu))
    loaded = [bus for bus in buses if layout.load_kva.get(bus, 0j).real > 0]
    return {
        bus: float(f"{3 * layout.load_kva[bus].real:.2g}") if loaded else 10.0
        for bus in (loaded or list(buses))[:_STARTER_SITES]
    }


def _relative(source: str, folder: Path) -> str:
    if is_built_in(source):
        return source
    path = Path(source).expanduser().resolve()
    try:
        relative = Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()
    return f"./{relative}" if is_built_in(relative) else relative


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too."""
    return json.dumps(text, ensure_ascii=False)
