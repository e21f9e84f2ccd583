"""The IEEE 37-node test feeder, reduced to its positive sequence as in the paper."""

import json
from pathlib import Path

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
from powerflow_adapters.backends.snapshot import Snapshot
from powerflow_adapters.feeders import IEEE37

SOURCE_PU = 1.03
BASE_KVA = 1000.0
FEET_PER_MILE = 5280


class Ieee37Backend(NumpyBackend):
    """The feeder, which can write a step as a MATPOWER case."""

    export_suffix = ".m"

    def __init__(
        self, network: Network, layout: Layout, lines: Branches, base_kv: list[float]
    ) -> None:
        count = len(layout.branches)
        ratings = branch_ratings(layout.branches, [np.nan] * count, [False] * count)
        meters = power_meters(lines, BASE_KVA)
        super().__init__(network, layout, name="ieee37", meters=meters, ratings=ratings)
        self._lines, self._base_kv = lines, base_kv

    def export(self, snapshot: Snapshot, path: Path) -> bytes:
        """A MATPOWER case, with the sites as its last generators."""
        from powerflow_adapters.backends.matpower.export import Tables, case_file

        lines, load_kva = self._lines, self.layout().load_kva
        numbers = np.array(self.nodes, dtype=float)
        bus = []
        for node, kv in zip(self.nodes, self._base_kv, strict=True):
            mva, kind = load_kva.get(node, 0j) / 1000, 3 if node == self.nodes[0] else 1
            bus.append([int(node), kind, mva.real, mva.imag, 0, 0, 1, 1, 0, kv, 1, 1.05, 0.95])
        each = zip(numbers[lines.ends], lines.impedance, lines.charging, strict=True)
        tables = Tables(
            base_mva=BASE_KVA / 1000,
            bus=np.array(bus),
            gen=np.array([[numbers[0], 0, 0, 100, -100, SOURCE_PU, 1, 1, 100, -100]]),
            branch=np.array([[*ends, z.real, z.imag, b, 0, 0, 0, 0, 0, 1] for ends, z, b in each]),
            elements=[rating.element for rating in self.ratings()[::2]],
        )
        return case_file(self, tables, snapshot, path)


def ieee37() -> Ieee37Backend:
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
    kv = {data["xfm_1"]["lv"]: data["xfm_1"]["kv"][1]}
    base_kv = [kv.get(bus, data["nominal_kv_ll"]) for bus in buses]
    return Ieee37Backend(network, layout, lines, base_kv)


def _positive(phase_matrix: ArrayLike) -> float:
    """The positive-sequence value: mean diagonal minus mean off-diagonal."""
    matrix = np.asarray(phase_matrix)
    return float(matrix.trace() / 3 - (matrix.sum() - matrix.trace()) / 6)
