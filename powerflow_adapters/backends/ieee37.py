"""The IEEE 37-node test feeder, reduced to its positive sequence as in the paper."""

import json

import numpy as np
from numpy.typing import ArrayLike

from powerflow_adapters.backends.balanced import (
    Branches,
    Network,
    NumpyBackend,
    branch_ratings,
    one_load_a_row,
    power_meters,
)
from powerflow_adapters.backends.protocol import Layout
from powerflow_adapters.feeders import IEEE37

SOURCE_PU = 1.03
BASE_KVA = 1000.0
FEET_PER_MILE = 5280


def ieee37() -> NumpyBackend:
    """π lines with their charging, constant-power loads, no regulator, the source at 1.03 pu."""
    data = json.loads(IEEE37.read_text(encoding="utf-8"))
    buses = data["bus_of_node_1_to_37"]
    row = {bus: index for index, bus in enumerate(buses)}
    base_ohm = 1000 * data["nominal_kv_ll"] ** 2 / BASE_KVA

    impedance, charging = [], []
    for branch in data["branches"]:
        if branch["config"] == "XFM-1":
            transformer = data["xfm_1"]
            percent = complex(transformer["r_percent"], transformer["x_percent"])
            impedance.append(percent / 100 * BASE_KVA / transformer["kva"])
            charging.append(0.0)
        else:
            miles = branch["length_ft"] / FEET_PER_MILE
            line = {
                key: _positive(value) for key, value in data["configs"][branch["config"]].items()
            }
            ohm = complex(line["r_ohm_per_mile"], line["x_ohm_per_mile"]) * miles
            impedance.append(ohm / base_ohm)
            charging.append(1e-6 * line["b_microsiemens_per_mile"] * miles * base_ohm)

    branches = [(branch["from"], branch["to"]) for branch in data["branches"]]
    ends = np.array([(row[a], row[b]) for a, b in branches])
    loads = {
        bus: complex(sum(load["kw"]), sum(load["kvar"])) for bus, load in data["spot_loads"].items()
    }
    lines = Branches(len(buses), ends, np.array(impedance), np.array(charging))
    network = Network(
        admittance=lines.admittance(),
        base_kva=BASE_KVA,
        sources={0: SOURCE_PU},
        loads=one_load_a_row(np.array([loads.get(bus, 0j) for bus in buses]) / BASE_KVA),
    )
    layout = Layout(
        bus_of_node=tuple(buses),
        source_buses=(buses[0],),
        branches=branches,
        coordinates={bus: (x, y) for bus, (x, y) in data["drawing_coordinates"].items()},
        load_kva=loads,
        engine=f"numpy {np.__version__}",
        notes=("Positive sequence, with constant-power loads and without the regulator.",),
    )
    ratings = branch_ratings(branches, [np.nan] * len(branches), [False] * len(branches))
    meters = power_meters(lines, BASE_KVA)
    return NumpyBackend(network, layout, name="ieee37", meters=meters, ratings=ratings)


def _positive(phase_matrix: ArrayLike) -> float:
    """The positive-sequence value: mean diagonal minus mean off-diagonal."""
    matrix = np.asarray(phase_matrix)
    return float(matrix.trace() / 3 - (matrix.sum() - matrix.trace()) / 6)
