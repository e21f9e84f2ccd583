"""pandapower's own network as a numpy backend, accepted only if the two agree.

The admittance matrix is private to pandapower and may change in any release. So nothing read
here is trusted until both solvers have given the same voltages at a point that was not used to
read it.
"""

import numpy as np
from scipy import sparse

from powerflow_adapters.backends.balanced import Meters, Network, NumpyBackend
from powerflow_adapters.backends.pandapower.engine import Net
from powerflow_adapters.backends.pandapower.places import branch_meters
from powerflow_adapters.backends.pandapower.sequences import Sequences
from powerflow_adapters.backends.pandapower.slow import Engine, ThreePhaseEngine
from powerflow_adapters.backends.pandapower.tables import in_service
from powerflow_adapters.backends.protocol import Injections

AGREEMENT_PU = 1e-6
# A share of each flow, or of a hundredth of the largest.
AGREEMENT_OF_FLOWS = 1e-4
# What the numpy backend has no equations for.
_CONTROLLED_TABLES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc")
_OPTIONS = ("distributed_slack", "tdpf")
_PROBE_BUSES = 40
_PROBE_PU = 0.01


class NotConvertibleError(Exception):
    """The numpy backend cannot stand in for pandapower on this net; the message says why."""


def to_numpy(engine: Engine) -> NumpyBackend:
    """The numpy backend for the engine's net."""
    _refuse_by_name(engine.net)
    try:
        backend = (
            _three_phase(engine) if isinstance(engine, ThreePhaseEngine) else _balanced(engine)
        )
    except (AttributeError, ImportError, LookupError, TypeError, ValueError) as error:
        raise NotConvertibleError(f"its network could not be taken over ({error!r})") from error

    probe, places = _probe(backend), np.arange(len(engine.places))
    ours, theirs = backend.flows(probe, places), engine.flows(probe, places)
    # runpp_3ph stops at a fixed share of the base power, which no option can make smaller.
    slack = np.clip(10 * engine.net.sn_mva, 10, 100) if engine.three_phase else 1
    if not (gap := np.abs(ours.v_pu - theirs.v_pu).max()) <= slack * AGREEMENT_PU:
        raise NotConvertibleError(f"the two differ by {gap:.1g} pu on a test flow")
    scale = theirs.through + 1e-2 * theirs.through.max(initial=0) + 1e-3
    if not (np.abs(ours.through - theirs.through) <= slack * AGREEMENT_OF_FLOWS * scale).all():
        raise NotConvertibleError("the two differ in the loadings of a test flow")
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


def _balanced(engine: Engine) -> NumpyBackend:
    net, internal = engine.net, engine.net._ppc["internal"]
    meters = branch_meters(net, net._ppc, internal["Yf"], internal["Yt"], engine.places)
    rows = net._pd2ppc_lookups["bus"][[int(node) for node in engine.nodes]]
    return _backend(engine, _network(net, engine), meters, rows)


def _three_phase(engine: ThreePhaseEngine) -> NumpyBackend:
    sequences = Sequences(engine.net, engine.base_case)
    network = sequences.network()
    buses = sequences.row_of_bus[[int(bus) for bus in engine.layout().bus_of_node]]
    meters = sequences.meters(engine.places, network.admittance.shape[0])
    return _backend(engine, network, meters, 3 * buses + np.arange(buses.size) % 3)


def _backend(engine: Engine, network: Network, meters: Meters, rows: np.ndarray) -> NumpyBackend:
    return NumpyBackend(
        network,
        engine.layout(),
        name=engine.name,
        meters=meters,
        ratings=engine.ratings(),
        loads=engine.loads(),
        nodes=engine.nodes,
        rows=rows.astype(np.intp),
    )


def _network(net: Net, engine: Engine) -> Network:
    from pandapower.pypower import idx_bus, idx_gen

    internal = net._ppc["internal"]
    bus, gen, v, base_mva = (internal[key] for key in ("bus", "gen", "V", "baseMVA"))

    # pandapower sums all elements of a bus, so generation is what the loads leave unexplained.
    each = engine.loads()
    rows = net._pd2ppc_lookups["bus"][[int(load.bus) for load in each]]
    power = np.array([load.kva for load in each], dtype=complex) / (1000 * base_mva)
    loads = sparse.csr_array((power, (rows, np.arange(len(each)))), shape=(len(bus), len(each)))
    generation = loads.sum(axis=1) - (bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / base_mva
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
        loads=loads,
        generation=generation,
        machines=machines / base_mva,
        held={int(row): float(abs(v[row])) for row in internal["pv"]},
        guess=v.copy(),
        **shares,
    )


def _probe(backend: NumpyBackend) -> Injections:
    """A point with other loads, and with P and Q all over the feeder that move it by about 1 %."""
    stride = -(-len(backend.nodes) // _PROBE_BUSES)
    # A multiple of three would meet only one phase.
    buses = tuple(backend.nodes[:: stride + (stride % 3 == 0)])
    slopes = backend.sensitivities(
        Injections(buses, np.zeros((1, len(buses)), complex), np.ones(1))
    )
    reach = np.hypot(slopes.per_kw, slopes.per_kvar).sum(axis=1).max()
    size_kva = _PROBE_PU / reach if reach > 0 else 1.0
    power_kva = size_kva * (0.8 - 0.6j) * np.resize([1.0, 0.3, 0.6], (1, len(buses)))
    change = np.linspace(-0.2, 0.2, len(backend.loads()))[None]
    # A net near its limit may have no solution that far from its base case.
    for size in (1, 0.1, 0.01):
        probe = Injections(buses, size * power_kva, np.array([1 - 0.2 * size]), 1 + size * change)
        if np.isfinite(backend.voltages(probe)).all():
            break
    return probe
