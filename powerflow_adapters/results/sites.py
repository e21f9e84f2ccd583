"""A site as the settings record it, and back."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from powerflow_adapters.backends.inverters import Inverter
from powerflow_adapters.opf import Site

_PLAIN = asdict(Inverter())


def site_entry(site: Site) -> dict[str, Any]:
    """Four keys, and those others in which the site differs from a plain one."""
    entry = {"name": site.name, "bus": site.bus, "kw": site.kw, "kva": site.kva}
    entry |= {key: value for key, value in asdict(site.inverter).items() if value != _PLAIN[key]}
    if not site.curtailable:
        entry["curtailable"] = False
    return entry


def site_of(entry: Mapping[str, Any]) -> Site:
    """The site that `site_entry` was given."""
    fields = {key: entry[key] for key in _PLAIN if key in entry}
    for key in fields.keys() & {"volt_var", "volt_watt"}:
        fields[key] = tuple(map(tuple, fields[key]))
    curtailable = entry.get("curtailable", True)
    return Site(
        entry["name"], entry["bus"], entry["kw"], entry["kva"], Inverter(**fields), curtailable
    )
