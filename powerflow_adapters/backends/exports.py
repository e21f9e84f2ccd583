"""What the files for pandapower and MATPOWER both take from a step."""

from math import inf
from typing import Any

import numpy as np

from powerflow_adapters.backends.balanced.backend import require_a_factor_a_load
from powerflow_adapters.backends.inverters import Curve, Inverter
from powerflow_adapters.backends.names import did_you_mean
from powerflow_adapters.backends.protocol import FeederError, Injections
from powerflow_adapters.backends.snapshot import SiteState, Snapshot


def point_of(snapshot: Snapshot, feeder: Any) -> Injections:
    """The step as a batch of one draw, for a feeder with loads and ratings.

    Raises:
        FeederError: If the step does not fit the feeder, or is not made of numbers.
    """
    factors = snapshot.load_factors
    point = Injections(
        tuple(site.bus for site in snapshot.sites),
        np.array([[site.output_kva for site in snapshot.sites]], dtype=complex),
        np.array([snapshot.load_scale]),
        None if factors is None else np.reshape(factors, (1, -1)),
    )
    require_a_factor_a_load(point, len(feeder.loads()), feeder.name)
    parts = (point.power_kva, point.load_scale, point.load_factors)
    if not all(np.isfinite(part).all() for part in parts if part is not None):
        raise FeederError("The step cannot be exported, since its power or load is not a number.")
    known = {rating.element for rating in feeder.ratings()}
    for element in sorted(snapshot.ratings.keys() - known):
        raise FeederError(f'"{element}" is not in {feeder.name}.{did_you_mean(element, known)}')
    return point


def most_kw(site: SiteState) -> float:
    """The site's cap, or else what its share leaves of the array's rating."""
    return site.cap_kw if site.cap_kw < inf else (1 - site.share) * max(site.kw, site.available_kw)


def inverter_in_words(inverter: Inverter) -> str:
    """Its reactive power and its curves, on one line."""
    if inverter.volt_var:
        words = f"volt-var {_points(inverter.volt_var)} of the {inverter.volt_var_of}"
    else:
        words = f"power factor {inverter.pf:g}"
        if inverter.kvar:
            words += f" and {inverter.kvar:g} kvar"
    if inverter.volt_watt:
        base = "rating" if inverter.volt_watt_of == "rating" else "available power"
        words += f"; volt-watt {_points(inverter.volt_watt)} of the {base}"
    return words


def _points(curve: Curve) -> str:
    return " ".join(f"({v_pu:g} pu, {share:g})" for v_pu, share in curve)
