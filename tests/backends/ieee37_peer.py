"""IEEE-37 in an independent engine."""

import json

import numpy as np
import pytest

from powerflow_adapters import feeders


def ieee37_in_power_grid_model(injections):
    """The published figures in ohms and watts, with symmetrical components by their definition."""
    pgm = pytest.importorskip("power_grid_model")
    published = json.loads(feeders.IEEE37.read_text())
    buses = [int(bus) for bus in published["bus_of_node_1_to_37"]]
    phasor = np.exp(-2j * np.pi / 3 * np.arange(3))
    ids = iter(range(1000, 2000))

    def table(kind, rows, **fields):
        array = pgm.initialize_array("input", kind, rows)
        array["id"] = [next(ids) for _ in range(rows)]
        for field, value in fields.items():
            array[field] = value
        return array

    def per_line(key):
        matrices = np.array([published["configs"][line["config"]][key] for line in lines])
        miles = np.array([line["length_ft"] for line in lines]) / 5280
        return (phasor.conj() @ matrices @ phasor).real / 3 * miles

    lines, loads = published["branches"][:-1], published["spot_loads"]
    closed = {"from_status": 1, "to_status": 1}
    data = {
        "node": table("node", 37, id=buses, u_rated=[4800] * 36 + [480]),
        "source": table("source", 1, node=799, status=1, u_ref=1.03, sk=1e20),
        "line": table(
            "line",
            35,
            from_node=[int(line["from"]) for line in lines],
            to_node=[int(line["to"]) for line in lines],
            r1=per_line("r_ohm_per_mile"),
            x1=per_line("x_ohm_per_mile"),
            c1=1e-6 * per_line("b_microsiemens_per_mile") / (2 * np.pi * 60),
            tan1=0,
            **closed,
        ),
        "generic_branch": table(
            "generic_branch",
            1,
            from_node=709,
            to_node=775,
            r1=0.0009 * 480**2 / 500e3,
            x1=0.0181 * 480**2 / 500e3,
            g1=0,
            b1=0,
            **closed,
        ),
        "sym_load": table("sym_load", 25, node=[int(bus) for bus in loads], status=1, type=0),
        "sym_gen": table("sym_gen", 16, node=[int(b) for b in injections.buses], status=1, type=0),
    }
    load_kva = np.array([complex(sum(load["kw"]), sum(load["kvar"])) for load in loads.values()])
    powers = {
        "sym_load": np.outer(injections.load_scale, load_kva),
        "sym_gen": injections.power_kva,
    }
    update = {
        kind: {"p_specified": 1000 * kva.real, "q_specified": 1000 * kva.imag}
        for kind, kva in powers.items()
    }
    model = pgm.PowerGridModel(data, system_frequency=60)
    return model.calculate_power_flow(update_data=update, error_tolerance=1e-11)["node"]["u_pu"]
