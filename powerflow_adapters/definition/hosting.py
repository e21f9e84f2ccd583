"""The `hosting` table: what the new site of a hosting search is like, and where it is tried."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerflow_adapters.backends import Backend, FeederError, Injections
from powerflow_adapters.backends.names import did_you_mean, find_bus, layout_of, listed
from powerflow_adapters.definition.faults import Faults, shown
from powerflow_adapters.definition.inverters import INVERTER_KEYS, inverter_keys, with_inverter
from powerflow_adapters.opf import Site

HOSTING_KEYS = {
    "buses": Any,
    "max_kw": float,
    "kva_per_kw": float,
    "follows": str | int,
    **{key: kind for key, kind in INVERTER_KEYS.items() if key != "curtailable"},
}
#: What the profiles and errors of a study without sites are read for. It is too small for a
#: column in kW to pass as its own.
STAND_IN = Site("new site", "", kw=1e-6)
_LEAST_MAX_KW, _MOST_MAX_KW = 1, 1e8


@dataclass(frozen=True)
class HostingKeys:
    """None stands for a key that was left out.

    Attributes:
        site: The new one, with a rating of 1 kW and no bus.
        follows: The name of the site whose forecast it shares.
    """

    site: Site
    buses: list[str] | None
    max_kw: float | None
    follows: str | None


def hosting_keys(
    faults: Faults,
    given: Any,
    defaults: Mapping[str, Any],
    feeder: Backend | None,
    sites: Sequence[Site],
) -> HostingKeys:
    """Check the table. `defaults` are the keys of `inverters`."""
    keys = faults.table("hosting.", given, HOSTING_KEYS)
    if not _LEAST_MAX_KW <= keys.get("max_kw", 1) <= _MOST_MAX_KW:
        cause = f"is not from {_LEAST_MAX_KW} to {_MOST_MAX_KW:,.0f} kW"
        faults.add(f"hosting.max_kw: {shown(keys.pop('max_kw'))} {cause}.")
    if not 0.1 <= keys.get("kva_per_kw", 1) <= 10:
        faults.add(
            f"hosting.kva_per_kw: {shown(keys.pop('kva_per_kw'))} is not from 0.1 to 10. For an "
            "inverter of 80 % of the array's rating, write 0.8."
        )
    follows, names = str(keys["follows"]) if "follows" in keys else None, [s.name for s in sites]
    if follows is not None and follows not in names:
        hint = did_you_mean(follows, names) or (f" They are {listed(names)}." if names else "")
        faults.add(f"hosting.follows: {shown(follows)} is not one of the study's sites.{hint}")
    site = with_inverter(Site(STAND_IN.name, "", 1.0, keys.get("kva_per_kw")), defaults)
    site = with_inverter(site, inverter_keys(faults, "hosting.", keys))
    buses = None
    if "buses" in keys and feeder is not None:
        buses = checked_buses(faults, "hosting.buses", keys["buses"], feeder)
    return HostingKeys(site, buses, keys.get("max_kw"), follows)


def checked_buses(faults: Faults, key: str, given: Any, feeder: Backend) -> list[str]:
    """As the backend spells them, in the order given."""
    names = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(names, list | tuple | range) or not names:
        faults.add(f'{key}: {shown(given)} is not a list of buses, like ["712", "724.1"].')
        return []
    buses = []
    for name in names:
        with faults.caught(f"{key}: "):
            buses.append(find_bus(feeder, name))
    faults.add_all(f"{key}: ", list(_refusals(feeder, buses).values()))
    return buses


def every_bus(feeder: Backend) -> list[str]:
    """Those where a site can stand, but for the source."""
    layout = layout_of(feeder)
    buses = [bus for bus in dict.fromkeys(layout.bus_of_node) if bus not in layout.source_buses]
    refused = _refusals(feeder, buses)
    return [bus for bus in buses if bus not in refused]


def _refusals(feeder: Backend, buses: list[str]) -> dict[str, str]:
    """Why the backend takes no power at some of the buses."""
    try:
        if buses:
            feeder.voltages(
                Injections(tuple(buses), np.zeros((1, len(buses)), complex), np.ones(1))
            )
    except FeederError as error:
        if len(buses) == 1:
            return {buses[0]: str(error)}
        half = len(buses) // 2
        return _refusals(feeder, buses[:half]) | _refusals(feeder, buses[half:])
    return {}
