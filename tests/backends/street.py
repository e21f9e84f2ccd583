"""One small feeder in every engine's format, with voltages that no engine computed."""

import json

import numpy as np

from powerflow_adapters.backends import FeederError, Layout
from powerflow_adapters.backends.balanced import (
    Branches,
    Network,
    NumpyBackend,
    branch_ratings,
    one_load_a_row,
    power_meters,
)

KV = 10.0
SOURCE_PU = 1.02
BUSES = ("1", "2", "3", "4", "5")
# Parents come before their children.
LINE_OHM = {
    ("1", "2"): 1.2 + 0.9j,
    ("2", "3"): 2.0 + 1.0j,
    ("2", "4"): 1.5 + 1.4j,
    ("4", "5"): 3 + 1j,
}
LOAD_KVA = {"2": 300 + 100j, "3": 400 + 150j, "5": 250 + 60j}


def sweep(buses, power_kva, load_scale):
    """Complex voltages by bus, and the source's kW, by a backward-forward sweep of one draw."""
    drawn = {bus: load_scale * LOAD_KVA.get(bus, 0) for bus in BUSES}
    for bus, power in zip(buses, power_kva, strict=True):
        drawn[bus] -= power
    v = dict.fromkeys(BUSES, complex(SOURCE_PU))
    for _ in range(300):
        current = {bus: np.conj(drawn[bus] / v[bus]) for bus in BUSES}
        for parent, child in reversed(LINE_OHM):
            current[parent] += current[child]
        before = v["5"]
        for (parent, child), ohm in LINE_OHM.items():
            v[child] = v[parent] - ohm * current[child] / (1000 * KV**2)
        if abs(v["5"] - before) < 1e-14:
            return v, SOURCE_PU * current["1"].real
    return dict.fromkeys(BUSES, np.nan), np.nan


class Smallest:
    """A backend with nothing optional."""

    nodes = BUSES

    def voltages(self, injections):
        if unknown := set(injections.buses) - set(BUSES):
            raise FeederError(f'bus "{unknown.pop()}" is not in the street.')
        draws = zip(injections.power_kva, injections.load_scale, strict=True)
        with np.errstate(all="ignore"):
            solved = [list(sweep(injections.buses, *draw)[0].values()) for draw in draws]
        return np.abs(solved).reshape(-1, len(BUSES))


def numpy_backend():
    ends = np.array([[BUSES.index(bus) for bus in line] for line in LINE_OHM])
    impedance = np.array(list(LINE_OHM.values())) / KV**2
    lines = Branches(len(BUSES), ends, impedance, np.zeros(len(ends)))
    network = Network(
        admittance=lines.admittance(),
        base_kva=1000,
        sources={0: SOURCE_PU},
        loads=one_load_a_row(np.array([LOAD_KVA.get(bus, 0j) for bus in BUSES]) / 1000),
    )
    layout = Layout(BUSES, ["1"], branches=list(LINE_OHM), load_kva=LOAD_KVA, engine="numpy")
    ratings = branch_ratings(list(LINE_OHM), [np.nan] * len(ends), [False] * len(ends))
    meters = power_meters(lines, 1000)
    return NumpyBackend(network, layout, name="street", meters=meters, ratings=ratings)


def matpower_text():
    """In ohms and kW, converted by the last lines, as MATPOWER's distribution cases are."""
    loads = {bus: LOAD_KVA.get(bus, 0j) for bus in BUSES}
    return "\n".join(
        [
            "function mpc = street",
            "mpc.version = '2';",
            "mpc.baseMVA = 10;",
            "mpc.bus = [",
            *(
                f"  {bus} {3 if bus == '1' else 1} {s.real:g} {s.imag:g} 0 0 1 1 0 {KV:g} 1 2 0;"
                for bus, s in loads.items()
            ),
            "];",
            f"mpc.gen = [1 0 0 10 -10 {SOURCE_PU} 100 1 10 0];",
            "mpc.branch = [",
            *(f"  {a} {b} {z.real:g} {z.imag:g} 0 0 0 0 0 0 1;" for (a, b), z in LINE_OHM.items()),
            "];",
            "define_constants;",
            "ohm = mpc.bus(1, BASE_KV)^2 / mpc.baseMVA;",
            "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohm;",
            "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
            "",
        ]
    )


def pandapower_net():
    import pandapower as pp

    net = pp.create_empty_network(name="street", add_stdtypes=False)
    pp.create_buses(net, len(BUSES), KV, index=[int(bus) for bus in BUSES])
    pp.create_ext_grid(net, 1, vm_pu=SOURCE_PU)
    for (a, b), ohm in LINE_OHM.items():
        pp.create_line_from_parameters(net, int(a), int(b), 1, ohm.real, ohm.imag, 0, 1)
    for bus, load in LOAD_KVA.items():
        pp.create_load(net, int(bus), load.real / 1000, load.imag / 1000)
    return net


def opendss_text():
    return "\n".join(
        [
            f"New Circuit.street bus1=1 basekv={KV} pu={SOURCE_PU} r1=0 x1=1e-6 r0=0 x0=1e-6",
            *(
                f"New Line.to{b} bus1={a} bus2={b} length=1 c1=0 c0=0 "
                f"r1={z.real} x1={z.imag} r0={z.real} x0={z.imag}"
                for (a, b), z in LINE_OHM.items()
            ),
            *(
                f"New Load.at{bus} bus1={bus} kv={KV} kw={s.real} kvar={s.imag} model=1 "
                "vminpu=0.01 vlowpu=0.005 vmaxpu=2"
                for bus, s in LOAD_KVA.items()
            ),
            f"Set VoltageBases=[{KV}]",
            "CalcVoltageBases",
            "",
        ]
    )


def power_grid_model_text():
    closed = {"from_status": 1, "to_status": 1, "c1": 0, "tan1": 0}
    data = {
        "node": [{"id": int(bus), "u_rated": 1000 * KV} for bus in BUSES],
        "source": [{"id": 10, "node": 1, "status": 1, "u_ref": SOURCE_PU, "sk": 1e20}],
        "line": [
            {"id": 20 + int(b), "from_node": int(a), "to_node": int(b), "r1": z.real, "x1": z.imag}
            | closed
            for (a, b), z in LINE_OHM.items()
        ],
        "sym_load": [
            {"id": 30 + int(bus), "node": int(bus), "status": 1, "type": 0}
            | {"p_specified": 1000 * s.real, "q_specified": 1000 * s.imag}
            for bus, s in LOAD_KVA.items()
        ],
    }
    header = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}}
    return json.dumps(header | {"data": data})
