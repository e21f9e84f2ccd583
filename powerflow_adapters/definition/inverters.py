"""The keys that say how a site's inverter behaves."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from powerflow_adapters.backends.inverters import Curve
from powerflow_adapters.backends.names import did_you_mean, listed
from powerflow_adapters.definition.faults import Faults, shown
from powerflow_adapters.opf import Site
from powerflow_adapters.opf.settings import is_number

INVERTER_KEYS = {
    "pf": float,
    "volt_var": Any,
    "volt_watt": Any,
    "priority": Literal["var", "watt", "pf"],
    "curtailable": bool,
}

# The default settings of IEEE Std 1547-2018. Its volt-watt curve ends at 0.2 or at the inverter's
# least power, whichever is lower. 0.2 credits the inverter with the least help.
_STANDARD: dict[str, dict[str, Curve]] = {
    "volt_var": {
        "ieee1547-a": ((0.90, 0.25), (1.0, 0.0), (1.10, -0.25)),
        "ieee1547-b": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
    },
    "volt_watt": {"ieee1547": ((1.06, 1.0), (1.10, 0.2))},
}
_LEAST_VALUE = {"volt_var": -1, "volt_watt": 0}
_MOST_POINTS = 100


def inverter_keys(faults: Faults, prefix: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """The usable inverter keys of a checked table. A curve is a standard name or its points."""
    keys = {key: table[key] for key in INVERTER_KEYS if key in table}
    if "pf" in keys and not 0 < abs(keys["pf"]) <= 1:
        faults.add(
            f"{prefix}pf: {shown(keys.pop('pf'))} is not a power factor. Write 0.95 to inject "
            "reactive power, or -0.95 to absorb it."
        )
    for key in _STANDARD:
        if key in keys:
            try:
                keys[key] = _checked_curve(key, keys[key])
            except ValueError as error:
                faults.add(f"{prefix}{key}: {error}")
                del keys[key]
    if keys.get("volt_var") and abs(keys.get("pf", 1)) != 1:
        faults.add(f"{prefix}pf: volt_var sets the reactive power too. Remove one of them.")
    return keys


def with_inverter(site: Site, keys: Mapping[str, Any]) -> Site:
    """The site with these keys in place of what it had. `pf` and `volt_var` replace each other."""
    changes: dict[str, Any] = {}
    if "pf" in keys:
        changes |= {"pf": float(keys["pf"]), "kvar": 0.0, "volt_var": ()}
    if "volt_var" in keys:
        changes |= {"volt_var": _points("volt_var", keys["volt_var"]), "volt_var_of": "kva"}
        if keys["volt_var"]:
            changes |= {"pf": 1.0, "kvar": 0.0}
    if "volt_watt" in keys:
        curve = _points("volt_watt", keys["volt_watt"])
        if isinstance(keys["volt_watt"], str) and site.kva and site.kva < site.kw:
            # The standard means the inverter's rating, and our curves the array's.
            curve = tuple((v_pu, share * site.kva / site.kw) for v_pu, share in curve)
        changes |= {"volt_watt": curve, "volt_watt_of": "rating"}
    if "priority" in keys:
        changes["priority"] = keys["priority"]
    curtailable = bool(keys.get("curtailable", site.curtailable))
    return replace(site, inverter=replace(site.inverter, **changes), curtailable=curtailable)


def _points(key: str, curve: str | Curve) -> Curve:
    return _STANDARD[key][curve] if isinstance(curve, str) else curve


def _checked_curve(key: str, given: Any) -> str | Curve:
    names = list(_STANDARD[key])
    if given is False:
        return ()
    if isinstance(given, str):
        if (name := given.strip().lower()) in names:
            return name
        hint = did_you_mean(name, names) or f" Give {listed(names, last='or')}, or points."
        raise ValueError(f"{shown(given)} is not a standard curve.{hint}")
    points = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(points, list | tuple) or not all(map(_is_point, points)):
        example = [list(point) for point in _STANDARD[key][names[0]]]
        raise ValueError(
            f"{shown(given)} is not {listed(names, last='or')}, false, or a list of [pu, value] "
            f"points like {example}."
        )
    if len(points) == 1 or len(points) > _MOST_POINTS:
        raise ValueError(f"a curve has 2 to {_MOST_POINTS} points, not {len(points):,}.")
    for v_pu, value in points:
        if not 0 <= v_pu <= 2:
            raise ValueError(f"{v_pu:g} is not a voltage in per unit. Write [pu, value].")
        if not _LEAST_VALUE[key] <= value <= 1:
            raise ValueError(
                f"{value:g} is not a share of the rating from {_LEAST_VALUE[key]} to 1. "
                "For 44 %, write 0.44."
            )
    # Standards list four points even where the middle two are the same.
    curve = tuple(dict.fromkeys((float(v_pu), float(value)) for v_pu, value in points))
    for (v_pu, value), (next_v_pu, next_value) in pairwise(curve):
        if next_v_pu <= v_pu:
            raise ValueError(f"the voltages must rise, but {next_v_pu:g} follows {v_pu:g}.")
        if next_value > value:
            hint = " Absorbed reactive power is negative." if key == "volt_var" else ""
            raise ValueError(
                f"the value rises from {value:g} to {next_value:g} with the voltage, which would "
                f"drive the voltage further.{hint}"
            )
    return curve


def _is_point(point: Any) -> bool:
    return isinstance(point, list | tuple) and len(point) == 2 and all(map(is_number, point))
