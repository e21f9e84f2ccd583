"""pandapower's own network as a numpy backend, accepted only if the two agree.

The admittance matrix is private to pandapower and may change in any release. So nothing read
here is trusted until both solvers have given the same voltages at a point that was not used to
read it.
"""

import numpy as np
from scipy import sparse

from powerflow_adapters.backends.balanced import Network, NumpyBackend
from powerflow_adapters.backends.pandapower.engine import Engine, Net
from powerflow_adapters.backends.pandapower.tables import in_service
from powerflow_adapters.backends.protocol import FeederError, Injections

AGREEMENT_PU = 1e-6
# What the numpy backend has no equations for.
_CONTROLLED_TABLES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc")
_OPTIONS = ("distributed_slack", "tdpf")
_PROBE_BUSES = 40
_PROBE_PU = 0.01


class NotConvertibleError(Exception):
    """The numpy backend cannot stand in for pandapower on this net; the message says why."""


def to_numpy(net: Net, engine: Engine) -> NumpyBackend:
    """The numpy backend for a solved net."""
    _refuse_by_name(net)
    try:
        network = _network(net, engine)
        rows = net._pd2ppc_lookups["bus"][[int(node) for node in engine.nodes]].astype(np.intp)
        backend = NumpyBackend(network, engine.layout(), name=engine.name, rows=rows)
    except (AttributeError, FeederError, ImportError, IndexError, KeyError) as error:
        raise NotConvertibleError(f"its network could not be taken over ({error!r})") from error

    probe = _probe(backend)
    gap = np.abs(backend.voltages(probe) - engine.voltages(probe)).max()
    if not gap <= AGREEMENT_PU:
        raise NotConvertibleError(f"the two differ by {gap:.1g} pu on a test flow")
    return backend


def _refuse_by_name(net: Net) -> None:
    for table in _CONTROLLED_TABLES:
        if table in net and len(in_service(net, table)):
            raise NotConvertibleError(f"the net has an element of type {table}")
    for option in _OPTIONS:
        if net.user_pf_options.get(option):
            raise NotConvertibleError(f"the net sets {option}")
    # A limit that the test flow does not reach could still bind in a study.
    if net.user_pf_options.get("enforce_q_lims") and len(net._ppc["internal"]["gen"]) > 1:
        raise NotConvertibleError("the net sets enforce_q_lims")


def _network(net: Net, engine: Engine) -> Network:
    from pandapower.pypower import idx_bus, idx_gen

    internal = net._ppc["internal"]
    bus, gen, v, base_mva = (internal[key] for key in ("bus", "gen", "V", "baseMVA"))

    def demand(solved: Net) -> np.ndarray:
        table = solved._ppc["internal"]["bus"]
        return (table[:, idx_bus.PD] + 1j * table[:, idx_bus.QD]) / base_mva

    # pandapower sums all elements of a bus. A second load scale tells the loads from the rest.
    halved = dict(engine.solved(Injections((), np.zeros((1, 0), complex), np.array([0.5]))))
    if not halved:
        raise NotConvertibleError("pandapower diverges at half the load")
    load = 2 * (demand(net) - demand(halved[0]))
    generation = load - demand(net)
    generation[np.abs(generation) < 1e-14] = 0

    machines = np.zeros(len(bus))
    running = gen[:, idx_gen.GEN_STATUS] > 0
    running[internal["ref_gens"]] = False
    np.add.at(machines, gen[running, idx_gen.GEN_BUS].astype(int), gen[running, idx_gen.PG])

    shares = {}
    if net._options["voltage_depend_loads"]:
        shares = {
            "current_share": bus[:, idx_bus.CID_P] + 1j * bus[:, idx_bus.CID_Q],
            "impedance_share": bus[:, idx_bus.CZD_P] + 1j * bus[:, idx_bus.CZD_Q],
        }
    return Network(
        admittance=sparse.csr_array(internal["Ybus"]),
        base_kva=1000 * float(base_mva),
        sources={int(row): complex(v[row]) for row in internal["ref"]},
        load=load,
        generation=generation,
        machines=machines / base_mva,
        held={int(row): float(abs(v[row])) for row in internal["pv"]},
        guess=v.copy(),
        **shares,
    )


def _probe(backend: NumpyBackend) -> Injections:
    """A point with another load, and with P and Q all over the feeder that move it by about 1 %."""
    buses = tuple(backend.nodes[:: -(-len(backend.nodes) // _PROBE_BUSES)])
    slopes = backend.sensitivities(
        Injections(buses, np.zeros((1, len(buses)), complex), np.ones(1))
    )
    reach = np.hypot(slopes.per_kw, slopes.per_kvar).sum(axis=1).max()
    size_kva = _PROBE_PU / reach if reach > 0 else 1.0
    return Injections(buses, np.full((1, len(buses)), size_kva * (0.8 - 0.6j)), np.array([0.8]))
