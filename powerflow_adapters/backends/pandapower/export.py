"""One step of a study as a net that `runpp`, or `runpp_3ph`, solves to the study's voltages."""

from collections.abc import Sequence
from math import nan

import numpy as np

from powerflow_adapters.backends.exports import inverter_in_words, most_kw, point_of
from powerflow_adapters.backends.inverters import Inverters
from powerflow_adapters.backends.pandapower.engine import Net, import_pandapower, quiet
from powerflow_adapters.backends.pandapower.generators import Plant, switch_off
from powerflow_adapters.backends.pandapower.slow import Engine
from powerflow_adapters.backends.pandapower.tables import numbers
from powerflow_adapters.backends.protocol import FeederError
from powerflow_adapters.backends.snapshot import SiteState, Snapshot

# Between the corners of its curves, the kVA can bend a site's output.
_CURVE_POINTS = 101
# Of the site's rating.
_CURVE_TOLERANCE = 1e-4


def exported(engine: Engine, plants: Sequence[Plant], snapshot: Snapshot) -> bytes:
    """The file's content. The engine's net has its taps at the step's positions."""
    point = point_of(snapshot, engine)
    scratch = engine.scratch(point.buses)
    scratch.take(point, 0)
    net = scratch.net
    # pandapower would take a name with this word in it for an object in JSON.
    net.name = snapshot.title.replace("_module", " module")
    # The step's taps and loads are to stay as they are.
    net.controller["in_service"] = False
    for site, index in zip(snapshot.sites, scratch.sites, strict=True):
        if site.generator is not None:
            switch_off(net, plants[site.generator])
        _describe(net, scratch.table, int(index), site)
    for element, value in snapshot.ratings.items():
        _set_rating(net, element, value)
    pandapower = import_pandapower()
    with quiet():
        pandapower.toolbox.clear_result_tables(net)
        return str(pandapower.to_json(net)).encode()


def _describe(net: Net, table: str, index: int, site: SiteState) -> None:
    kva = nan if site.kva is None else site.kva
    cells = {
        "name": site.name,
        "sn_mva": kva / 1000,
        "max_p_mw": most_kw(site) / 1000,
        "available_mw": site.available_kw / 1000,
        "curtailed_share": site.share,
        "description": inverter_in_words(site.inverter),
    }
    for column, value in cells.items():
        if isinstance(value, str):
            net[table][column] = net[table][column].astype(object) if column in net[table] else None
        net[table].loc[index, column] = value
    if table == "sgen":
        net.sgen.loc[index, "type"] = "PV"
        if site.inverter.follows_voltage:
            _add_curves(net, index, site)


def _add_curves(net: Net, index: int, site: SiteState) -> None:
    """Controllers that give the site's output at any voltage, for the step's available power.

    A `DERController` would lose its curve in the file, and has none for the active power.
    """
    from pandapower.control import Characteristic, CharacteristicControl

    corners = [v_pu for v_pu, _ in (*site.inverter.volt_var, *site.inverter.volt_watt)]
    v_pu = np.union1d(corners, np.linspace(min(corners), max(corners), _CURVE_POINTS))
    available_kw = np.full((v_pu.size, 1), site.available_kw)
    offered_kw = np.minimum((1 - site.share) * available_kw, site.cap_kw)
    inverter = Inverters([site.inverter], [site.kw], [site.kva])
    mva = inverter.output(offered_kw, available_kw, v_pu[:, None])[:, 0] / 1000
    bus, tolerance = int(net.sgen.bus[index]), _CURVE_TOLERANCE * site.kw / 1000
    for column, values in (("p_mw", mva.real), ("q_mvar", mva.imag)):
        if np.ptp(values) > 0:
            curve = int(Characteristic(net, v_pu.tolist(), values.tolist()).index)
            with quiet():
                CharacteristicControl(
                    net, "sgen", column, index, "res_bus", "vm_pu", bus, curve, tol=tolerance
                )


def _set_rating(net: Net, element: str, value: float) -> None:
    """Change `loading_percent` without changing any impedance."""
    table, number = element.split()
    rows, index = net[table], int(number)
    if table == "line":
        rows.loc[index, ["max_i_ka", "df"]] = value / 1000 / rows.parallel[index], 1.0
    elif table == "trafo":
        rows.loc[index, "df"] = value / 1000 / (rows.sn_mva[index] * rows.parallel[index])
    elif numbers(rows.loc[[index]], "tap_dependency_table")[0] == 1:
        raise FeederError(
            f'The study\'s rating of "{element}" cannot be exported, since its impedances come '
            "from a table. Set the rating in the net."
        )
    else:
        # It has no derating factor, so its impedances must be stated on the new rating.
        growth = value / 1000 / rows.sn_hv_mva[index]
        sides = ("hv", "mv", "lv")
        for column in ("sn_{}_mva", "vk_{}_percent", "vkr_{}_percent"):
            rows.loc[index, [column.format(side) for side in sides]] *= growth
        rows.loc[index, "i0_percent"] /= growth
