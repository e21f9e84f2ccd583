"""Where pandapower measures the flows behind `loading_percent`, and what it divides them by."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf, nan, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.balanced import CURRENT, Meters
from powerflow_adapters.backends.pandapower.engine import Net
from powerflow_adapters.backends.pandapower.tables import numbers
from powerflow_adapters.backends.ratings import Rating

# For no limit, converted cases have 9,900 MVA, or the current of that or more, rounded.
_PLACEHOLDER_KVA = 9_890_000
_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


@dataclass(frozen=True)
class Place:
    """One side of a line or transformer.

    Attributes:
        position: The element's, in its table.
        side: As in the names of the columns: "from", "lv".
        is_power: Whether the flow is taken from the apparent power, and not from the current.
        factor: From that MVA or kA to the unit of the rating.
        branch: The position among the branches that pandapower makes of this table.
        end: Of that branch, 0 or 1.
        phase: "a", "b" or "c" in a three-phase power flow.
    """

    rating: Rating
    table: str
    position: int
    side: str
    is_power: bool
    factor: float
    branch: int
    end: int
    phase: str = ""

    def in_phase(self, phase: str) -> "Place":
        """One phase of this place. It may carry a third of a rated power."""
        return replace(self, phase=phase, factor=self.factor * (3 if self.is_power else 1))


def places_of(net: Net) -> list[Place]:
    """The places of a solved net whose elements are in service and have a supply."""
    return [place for table in _SIDES if len(net[table]) for place in _places_in(net, table)]


def measure(net: Net, places: Sequence[Place]) -> NDArray[np.float64]:
    """The flows in a solved net."""
    columns: dict[tuple[str, str, str], NDArray[np.float64]] = {}
    flows = np.empty(len(places))
    for k, place in enumerate(places):
        if (key := (place.table, place.side, place.phase)) not in columns:
            results = net[f"res_{place.table}_3ph" if place.phase else f"res_{place.table}"]
            at = f"{place.phase}_{place.side}" if place.phase else place.side
            parts = [f"p_{at}_mw", f"q_{at}_mvar"] if place.is_power else [f"i_{at}_ka"]
            columns[key] = np.linalg.norm([numbers(results, part) for part in parts], axis=0)
        flows[k] = place.factor * columns[key][place.position]
    return flows


def branch_meters(net: Net, case: Any, at_from: Any, at_to: Any, places: Sequence[Place]) -> Meters:
    """Meters from pandapower's private case, and its matrices of the currents into branches."""
    from pandapower.pypower import idx_brch, idx_bus

    first, in_use = net._pd2ppc_lookups["branch"], case["internal"]["branch_is"]
    branch = np.array([first[place.table][0] + place.branch for place in places], dtype=np.intp)
    end = np.array([place.end for place in places], dtype=np.intp)
    is_power = np.array([place.is_power for place in places], dtype=bool)
    rows = case["branch"][branch, idx_brch.F_BUS + end].real.astype(np.intp)
    base = case["baseMVA"] / np.where(is_power, 1, sqrt(3) * case["bus"][rows, idx_bus.BASE_KV])
    factors = in_use[branch] * base * np.array([place.factor for place in places])
    # The matrices hold only the branches in use.
    position = np.cumsum(in_use)[branch] - 1 + end * at_from.shape[0]
    currents = sparse.vstack([at_from, at_to], format="csr")[position].multiply(factors[:, None])
    return Meters(sparse.csr_array(currents), np.where(is_power & in_use[branch], rows, CURRENT))


def _places_in(net: Net, table: str) -> Iterator[Place]:
    rows, sides = net[table], _SIDES[table]
    is_power = table != "line" and net._options["trafo_loading"] == "power"
    size = {"line": "max_i_ka", "trafo": "sn_mva", "trafo3w": "sn_hv_mva"}[table]
    values = 1000 * numbers(rows, size)
    if table != "trafo3w":
        values *= numbers(rows, "df") * numbers(rows, "parallel")

    factors = np.full((len(sides), len(rows)), 1000.0)
    for factor, side in zip(factors, sides, strict=True):
        if table != "line" and not is_power:
            factor *= sqrt(3) * numbers(rows, f"vn_{side}_kv")
        if table == "trafo3w":
            factor *= numbers(rows, size) / numbers(rows, f"sn_{side}_mva")

    buses = rows[[f"{side}_bus" for side in sides]].to_numpy(dtype=int)
    kva = values * (sqrt(3) * numbers(net.bus.loc[buses[:, 0]], "vn_kv") if table == "line" else 1)
    live = np.isin(buses, net.res_bus.vm_pu.dropna().index).any(axis=1)
    for side in sides:
        live &= np.isfinite(numbers(net[f"res_{table}"], f"i_{side}_ka"))
    # Without a shunt, a line carries the same current at both ends.
    one_current = (numbers(rows, "c_nf_per_km") == 0) & (numbers(rows, "g_us_per_km") == 0)
    one_current &= ~(numbers(rows, "c0_nf_per_km") > 0) & ~(numbers(rows, "g0_us_per_km") > 0)

    for position in np.flatnonzero(live & rows.in_service.to_numpy(dtype=bool)).tolist():
        value = float(values[position]) if 0 < values[position] < inf else nan
        rating = Rating(
            f"{table} {rows.index[position]}",
            value,
            "A" if table == "line" else "kVA",
            bool(0 < kva[position] < _PLACEHOLDER_KVA),
            tuple(map(str, buses[position])),
        )
        for k, side in enumerate(sides[:1] if one_current[position] else sides):
            # Each winding of three is a branch to their star point.
            branch = position + k * len(rows) if table == "trafo3w" else position
            to_unit = float(factors[k, position])
            yield Place(rating, table, position, side, is_power, to_unit, branch, min(k, 1))
