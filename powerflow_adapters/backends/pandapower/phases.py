"""What `runpp_3ph` needs of a net, and the power of each element in each phase."""

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.names import listed
from powerflow_adapters.backends.pandapower.engine import Net, import_pandapower
from powerflow_adapters.backends.pandapower.tables import in_service, numbers, text

PHASES = "abc"
POWER_TABLES = ("load", "asymmetric_load", "sgen", "asymmetric_sgen")
_ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
_ZERO_SEQUENCE = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
}
_BALANCED_ONLY = ("trafo3w", "gen", "xward", "dcline", "svc", "tcsc", "ssc", "vsc")


def has_asymmetric_elements(net: Net) -> bool:
    """Whether any are in service."""
    return any(len(in_service(net, table)) for table in _ASYMMETRIC)


def uneven_elements(net: Net) -> int:
    """How many elements in service differ between phases."""
    powers = (phase_mva(in_service(net, table)) for table in _ASYMMETRIC)
    return sum(int((power != power[:, :1]).any(axis=1).sum()) for power in powers)


def obstacle(net: Net) -> str:
    """Why `runpp_3ph` cannot solve the net, as far as its tables tell; or nothing."""
    for table in _BALANCED_ONLY:
        if table in net and len(in_service(net, table)):
            return f"runpp_3ph has no model of its {table}"
    missing = [
        f"{table}.{column}"
        for table, columns in _ZERO_SEQUENCE.items()
        for column in columns
        if np.isnan(numbers(in_service(net, table), column)).any()
    ]
    trafos = in_service(net, "trafo")
    if not all(map(text, trafos.get("vector_group", [""] * len(trafos)))):
        missing.append("trafo.vector_group")
    return f"it lacks the zero-sequence data {listed(missing, most=13)}" if missing else ""


def phase_mva(rows: Net) -> NDArray[np.complex128]:
    """The power of a table's rows without `scaling`, of shape (rows, 3)."""
    if "p_a_mw" in rows:
        each = [numbers(rows, f"p_{k}_mw") + 1j * numbers(rows, f"q_{k}_mvar") for k in PHASES]
        return np.column_stack(each)
    return np.outer(numbers(rows, "p_mw") + 1j * numbers(rows, "q_mvar"), np.full(3, 1 / 3))


def is_delta(rows: Net) -> NDArray[np.bool_]:
    """Whether each row's power flows between phases: a to b, b to c, and c to a."""
    return np.array([text(kind).casefold() == "delta" for kind in rows["type"]], dtype=bool)


def overlooked(net: Net) -> list[str]:
    """The elements in service that `runpp_3ph` leaves out without a word."""
    found = [
        f"{table} {index}"
        for table in POWER_TABLES
        for index, kind in in_service(net, table)["type"].items()
        if text(kind) not in ("wye", "delta")
    ]
    tables = ("motor", "storage", "ward")
    return found + [
        f"{table} {index}" for table in tables for index in in_service(net, table).index
    ]


def restate(net: Net) -> dict[tuple[str, int], int]:
    """Restate in place what `runpp_3ph` overlooks or cannot solve. To `runpp` it is the same.

    Returns:
        For the table and index of each element that became a load, the index of that load.
    """
    motors, stores, wards = (in_service(net, table) for table in ("motor", "storage", "ward"))
    motor_mw = motors.pn_mech_mw * motors.loading_percent / motors.efficiency_percent
    drawn = {
        "motor": motors.scaling * motor_mw * (1 + 1j * np.tan(np.arccos(motors.cos_phi))),
        "storage": stores.scaling * (stores.p_mw + 1j * stores.q_mvar),
        "ward": wards.ps_mw + 1j * wards.qs_mvar,
    }
    create_load = import_pandapower().create_load
    moved = {
        (table, int(index)): int(
            create_load(net, net[table].bus[index], mva.real, mva.imag, name=f"{table} {index}")
        )
        for table, powers in drawn.items()
        for index, mva in powers.items()
    }
    # A line to a bus out of service would turn every voltage into NaN. Its end is simply open.
    for end in ("from_bus", "to_bus"):
        buses = in_service(net, "line")[end]
        for index, bus in buses[~buses.isin(in_service(net, "bus").index)].items():
            net.line.loc[index, end] = import_pandapower().create_bus(net, net.bus.vn_kv[bus])
    net.motor["in_service"] = net.storage["in_service"] = False
    net.ward[["ps_mw", "qs_mvar"]] = 0.0
    for table in POWER_TABLES:
        net[table]["type"] = np.where(is_delta(net[table]), "delta", "wye").astype(object)
    return moved
