"""Names, topology and loads, from the public tables of a solved net."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.loads import Load
from powerflow_adapters.backends.names import listed, split_aliases
from powerflow_adapters.backends.pandapower.engine import Net, import_pandapower
from powerflow_adapters.backends.protocol import FeederError, Layout

LOAD_TABLES = ("load", "asymmetric_load", "motor")
_BY_PHASE = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_NEEDED = {
    "bus": "vn_kv",
    "ext_grid": "vm_pu va_degree",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent parallel",
    "gen": "p_mw vm_pu scaling",
    **dict.fromkeys(["load", "sgen", "storage"], "p_mw q_mvar scaling"),
    **dict.fromkeys(["asymmetric_load", "asymmetric_sgen"], _BY_PHASE),
}
_BRANCH_ENDS = (
    ("line", "l", "from_bus", "to_bus"),
    ("trafo", "t", "hv_bus", "lv_bus"),
    ("trafo3w", "t3", "hv_bus", "mv_bus"),
    ("trafo3w", "t3", "hv_bus", "lv_bus"),
    ("impedance", None, "from_bus", "to_bus"),
)


def in_service(net: Net, table: str) -> Any:
    """The rows of a table that are in service."""
    return net[table][net[table].in_service.astype(bool)]


def numbers(rows: Any, column: str) -> NDArray[np.float64]:
    """A column as floats, with NaN for whatever is missing, the column itself included."""
    import pandas as pd

    if column not in rows:
        return np.full(len(rows), np.nan)
    values = pd.to_numeric(rows[column], errors="coerce")
    return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))


def supplied(net: Net, table: str) -> Any:
    """The rows of a solved net's table that are in service, at a bus with a voltage."""
    rows = in_service(net, table)
    return rows[rows.bus.isin(net.res_bus.vm_pu.dropna().index)]


def distinct_names(net: Net, keys: Sequence[tuple[str, int]]) -> list[str]:
    """The elements' own names where those tell them apart, and else such as "load 3"."""
    own = [text(net[table].name[index]) for table, index in keys]
    plain = [f"{table} {index}" for table, index in keys]
    uses = Counter(name.casefold() for pair in zip(own, plain, strict=True) for name in {*pair})
    return [a if a and uses[a.casefold()] == 1 else b for a, b in zip(own, plain, strict=True)]


def loads(net: Net) -> dict[tuple[str, int], Load]:
    """The loads of a solved net, by table and index. Their nominal power includes `scaling`."""
    found = {}
    for table in LOAD_TABLES:
        rows = supplied(net, table)
        # A load's result would include its dependence on the voltage.
        power = rows if table == "load" else net[f"res_{table}"].loc[rows.index]
        kva = 1000 * (numbers(power, "p_mw") + 1j * numbers(power, "q_mvar"))
        kva *= numbers(rows, "scaling") if table == "load" else 1
        for index, bus, value in zip(rows.index, rows.bus, kva.tolist(), strict=True):
            found[table, int(index)] = str(bus), value
    names = distinct_names(net, list(found))
    return {key: Load(name, *found[key]) for key, name in zip(found, names, strict=True)}


def missing_number(net: Net) -> str:
    """A sentence on the first empty cell that a power flow needs; or nothing."""
    for table, columns in _NEEDED.items():
        for column in columns.split():
            if len(empty := net[table].index[np.isnan(numbers(net[table], column))]):
                return f"The {column} of {table} {empty[0]} is not a number. Fill it in."
    return ""


def describe(net: Net, name: str, files: Sequence[str]) -> Layout:
    """The layout of a solved net.

    Raises:
        FeederError: If load or generation is cut off from every source.
    """
    supplied = net.res_bus.vm_pu.reindex(net.bus.index).notna()
    nodes = tuple(map(str, net.bus.index[supplied]))
    dead = in_service(net, "bus").index.difference(net.bus.index[supplied])
    for table in (*LOAD_TABLES, "sgen", "asymmetric_sgen", "gen"):
        elements = in_service(net, table)
        if cut_off := sorted(set(elements.bus[elements.bus.isin(dead)])):
            raise FeederError(
                f"{name} has an island: no source supplies the {table} at bus {listed(cut_off)}. "
                "Close a switch or line to it, or take that bus out of service."
            )
    unusable = dict.fromkeys(map(str, net.bus.index[~supplied]), "is out of service")
    unusable |= dict.fromkeys(map(str, dead), "is on an island that no source supplies")

    named = defaultdict(list)
    for index, cell in net.bus.name.items():
        named[text(cell)].append(str(index))
    aliases, shared_names, notes = split_aliases(named, nodes, unusable)
    if len(dead):
        notes.append(f"No source supplies bus {listed(list(dead))}, which is left out.")

    # Closed switches merge buses, so a source's voltage may be that of several.
    row_of = net._pd2ppc_lookups["bus"]
    gens = in_service(net, "gen")
    sources = [*in_service(net, "ext_grid").bus, *gens.bus[gens.slack.astype(bool)]]
    source_rows = {row_of[bus] for bus in sources}

    load_kva: dict[str, complex] = defaultdict(complex)
    for load in loads(net).values():
        load_kva[load.bus] += load.kva

    return Layout(
        bus_of_node=nodes,
        source_buses=[node for node in nodes if row_of[int(node)] in source_rows],
        aliases=aliases,
        branches=[(str(a), str(b)) for a, b in _branches(net) if supplied[a] and supplied[b]],
        coordinates={node: xy for node in nodes if (xy := _position(net, int(node)))},
        load_kva=dict(load_kva),
        engine=f"pandapower {import_pandapower().__version__}",
        notes=notes,
        files=files,
        unusable=unusable,
        shared_names=shared_names,
    )


def is_tap_controller(controller: Any) -> bool:
    """Whether this object of the controller table moves a transformer's taps."""
    from pandapower.control import TrafoController

    return isinstance(controller, TrafoController)


def text(cell: object) -> str:
    """A cell as text, which is empty if the cell is."""
    import pandas as pd

    return "" if pd.isna(cell) is True else str(cell).strip()


def _branches(net: Net) -> Iterator[tuple[int, int]]:
    closed = net.switch.closed.astype(bool)
    opened = set(
        net.switch.loc[~closed, ["et", "element", "bus"]].itertuples(index=False, name=None)
    )
    for table, kind, *ends in _BRANCH_ENDS:
        for index, a, b in in_service(net, table)[ends].itertuples():
            if not {(kind, index, a), (kind, index, b)} & opened:
                yield a, b
    couplers = net.switch[closed & (net.switch.et == "b")]
    yield from zip(couplers.bus, couplers.element, strict=True)


def _position(net: Net, bus: int) -> tuple[float, float] | None:
    try:
        x, y, *_ = json.loads(net.bus.geo[bus])["coordinates"]
        return float(x), float(y)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
