"""A small low-voltage net for pandapower, and the loadings that either side gives."""

import copy
from functools import cache

import pytest

pp = pytest.importorskip("pandapower")


def village():
    """A transformer and three cables, with uneven loads and all zero-sequence data."""
    return copy.deepcopy(_village())


@cache
def _village():
    net = pp.create_empty_network(name="village", sn_mva=0.1, add_stdtypes=False)
    pp.create_buses(net, 5, [10, 0.4, 0.4, 0.4, 0.4], name=["grid", "kiosk", "", "", "farm"])
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"vk0_percent": 4, "vkr0_percent": 1.2, "mag0_percent": 100, "mag0_rx": 0}
    zero |= {"si0_hv_partial": 0.9, "vector_group": "Dyn"}
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_pos": 0}
    taps |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.1, 10, 0.41, 1.2, 4, 0.3, 0.4, 150, df=0.9, **zero, **taps
    )
    zero = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.3, "c0_nf_per_km": [0, 150, 150]}
    pp.create_lines_from_parameters(
        net, [1, 2, 2], [2, 3, 4], 0.2, 0.32, 0.08, [0, 260, 260], 0.14, parallel=[2, 1, 1], **zero
    )
    net.line["df"] = [0.8, 1, 1]
    pp.create_load(net, 2, 0.012, 0.004, name="school")
    pp.create_asymmetric_load(net, 3, 0.009, 0.001, 0.002, 0.003, scaling=0.9)
    pp.create_asymmetric_load(net, 4, 0, 0, 0.007, q_c_mvar=0.002)
    return net


def loadings(feeder, through):
    """Each element's loading in percent, from the flows at all places."""
    found = {}
    for rating, flow in zip(feeder.ratings(), through, strict=True):
        found[rating.element] = max(found.get(rating.element, 0), 100 * flow / rating.value)
    return found


def reported(net, suffix=""):
    """The loadings that pandapower reports."""
    return {
        f"{table} {index}": percent
        for table in ("line", "trafo", "trafo3w")
        if len(net[table])
        for index, percent in net[f"res_{table}{suffix}"].loading_percent.dropna().items()
        if net[table].in_service[index]
    }
