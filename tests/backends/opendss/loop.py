"""Close inverters' curves around a backend's voltages, by a plain damped iteration."""

import numpy as np

from powerflow_adapters.backends import Injections
from powerflow_adapters.backends.inverters import Inverters


def nodes_of(backend, site):
    if site in backend.nodes:
        return [backend.nodes.index(site)]
    bus, *phases = site.split(".")
    parts = [node.split(".") for node in backend.nodes]
    return [i for i, p in enumerate(parts) if p[0] == bus and (not phases or p[1] in phases)]


def at_rest(backend, sites, offered_kw, available_kw, load_scale=1.0, load_factors=None):
    """The sites' kW + j·kvar, and the voltages."""
    inverters = Inverters(*zip(*[(s.inverter, s.kw, s.kva) for s in sites], strict=True))
    buses, nodes = [site.bus for site in sites], [nodes_of(backend, site.bus) for site in sites]
    power = inverters.output(offered_kw, available_kw)
    for _ in range(300):
        v_pu = backend.voltages(Injections(buses, power[None], load_scale, load_factors))[0]
        sensed = np.array([v_pu[own].mean() for own in nodes])
        step = inverters.output(offered_kw, available_kw, sensed) - power
        if np.abs(step).max() < 1e-4:
            return power, v_pu
        power = power + 0.5 * step
    raise AssertionError("The curves did not come to rest.")
