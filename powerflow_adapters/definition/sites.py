"""A study's PV sites: those that it lists, and those that the feeder already holds."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from powerflow_adapters.backends import Backend, HasGenerators
from powerflow_adapters.definition.faults import Faults, shown
from powerflow_adapters.definition.inverters import INVERTER_KEYS, inverter_keys, with_inverter
from powerflow_adapters.definition.sizes import MAX_SITES
from powerflow_adapters.definition.sources import is_pandas
from powerflow_adapters.opf import Site

SITE_KEYS = {"bus": str | int, "kw": float, "name": str | int, "kva": float, **INVERTER_KEYS}
NO_SITE = "pv: there is no site. Add [[pv]] with bus and kw, or existing_pv = true."


def listed_sites(faults: Faults, given: Any, defaults: Mapping[str, Any]) -> list[Site]:
    """Check `pv`. A faulty site keeps its place, without a bus if that is why."""
    if is_pandas(given) and given.ndim == 2:
        if given.index.name in SITE_KEYS.keys() - set(given.columns):
            given = given.reset_index()
        given = given.astype(object).where(given.notna(), None).to_dict("records")
    if not isinstance(given, list | tuple):
        hint = "Write [[pv]], with two brackets." if isinstance(given, Mapping) else ""
        faults.add(f"pv: {shown(given)} is not a list of sites. {hint}".strip())
        return []
    if defaults and not given:
        faults.add(
            "inverters: it applies to the sites under [[pv]], and there are none. To change the "
            "model's own PV, write [existing_pv] in place of [inverters] and existing_pv = true. "
            "The new site of a hosting search takes these keys under [hosting]."
        )
    if len(given) > MAX_SITES:
        faults.add(_too_many("pv", len(given)))
        return []

    tables = [faults.table(f"pv {n}: ", row, SITE_KEYS) for n, row in enumerate(given, 1)]
    names = [str(table.get("name", "")) for table in tables]
    for name, count in Counter(names).items():
        if name and count > 1:
            faults.add(f"pv: {count} sites are named {shown(name)}. Give each its own name.")
    taken, sites = set(names), []
    for number, (row, table, name) in enumerate(zip(given, tables, names, strict=True), 1):
        for key in ("bus", "kw"):
            if isinstance(row, Mapping) and row.get(key) is None:
                faults.add(f"pv {number}: {key} is missing.")
        bus = str(table.get("bus", ""))
        if "\0" in name:
            faults.add(f"pv {number}: name holds a NUL character, which no CSV file can.")
        if "bus" in table and not bus:
            faults.add(f"pv {number}: bus is empty.")
        site = Site(name or _unused(bus, taken), bus, kw=1.0)
        with faults.caught(f"pv {number}: "):
            site = Site(site.name, bus, table.get("kw", 1.0), table.get("kva"))
        own = inverter_keys(faults, f"pv {number}: ", table)
        sites.append(with_inverter(with_inverter(site, defaults), own))
    return sites


def existing_pv_keys(faults: Faults, given: bool | Mapping[str, Any]) -> dict[str, Any] | None:
    """What `existing_pv` changes in the model's own PV; None if those are not to be sites."""
    if isinstance(given, Mapping):
        return inverter_table(faults, "existing_pv.", given)
    return {} if given else None


def with_existing_pv(
    faults: Faults, feeder: Backend, sites: list[Site], changes: Mapping[str, Any]
) -> Backend:
    """Append the feeder's own PV to the sites in its order, and return the feeder without it."""
    if not isinstance(feeder, HasGenerators) or not (generators := feeder.generators()):
        faults.add("existing_pv: the feeder's model holds no PV. List the sites under [[pv]].")
        return feeder
    if len(sites) + len(generators) > MAX_SITES:
        faults.add(_too_many("existing_pv", len(sites) + len(generators)))
        return feeder
    taken = {site.name for site in sites}
    for one in generators:
        with faults.caught(f"existing_pv: {shown(one.name)}: "):
            name = _unused(one.name or one.bus, taken)
            sites.append(with_inverter(Site(name, one.bus, one.kw, one.kva, one.inverter), changes))
    return feeder.without_generators()


def inverter_table(faults: Faults, prefix: str, given: Any) -> dict[str, Any]:
    """The usable keys of a table that holds those of an inverter alone."""
    return inverter_keys(faults, prefix, faults.table(prefix, given, INVERTER_KEYS))


def _too_many(key: str, count: int) -> str:
    return f"{key}: {count:,} sites are more than the limit of {MAX_SITES:,}. Merge those on a bus."


def _unused(name: str, taken: set[str]) -> str:
    """The name, numbered if another site has it. It counts as taken from now on."""
    unused, number = name, 1
    while unused in taken:
        number += 1
        unused = f"{name} ({number})"
    taken.add(unused)
    return unused
