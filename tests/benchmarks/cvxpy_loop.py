"""The default study with Boole's bound, as a careful cvxpy user would write it by hand.

It uses nothing of this project but the data. The problem is built once, with the step in a single
parameter on the right-hand side; the cones are one vector constraint; safe steps are skipped.

    python tests/benchmarks/cvxpy_loop.py OUT.csv [BUS ...]
"""

import json
import sys
from pathlib import Path
from statistics import NormalDist

import cvxpy as cp
import numpy as np

DATA = Path(__file__).parents[2] / "powerflow_adapters" / "feeders"
EPS, V_MAX, SOURCE_PU, SITE_MW, STD, CORRELATION = 0.01, 1.05, 1.03, 0.2, 0.1, 0.5


def positive_sequence(matrix):
    matrix = np.array(matrix)
    return np.diag(matrix).mean() - matrix[~np.eye(3, dtype=bool)].mean()


def linear_model(feeder):
    """Voltages at no load, and their changes per MW at each bus and with the nominal load."""
    buses = feeder["bus_of_node_1_to_37"]
    base_ohm = feeder["nominal_kv_ll"] ** 2
    y = np.zeros((37, 37), dtype=complex)
    for branch in feeder["branches"]:
        if branch["config"] == "XFM-1":
            unit = feeder["xfm_1"]
            z, b = complex(unit["r_percent"], unit["x_percent"]) * 10 / unit["kva"], 0
        else:
            line, miles = feeder["configs"][branch["config"]], branch["length_ft"] / 5280
            r, x = (positive_sequence(line[f"{part}_ohm_per_mile"]) for part in "rx")
            z = complex(r, x) * miles / base_ohm
            b = positive_sequence(line["b_microsiemens_per_mile"]) * 1e-6 * miles * base_ohm
        ends = [buses.index(branch["from"]), buses.index(branch["to"])]
        y[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / z + np.eye(2) * 0.5j * b
    impedance = np.linalg.inv(y[1:, 1:])
    w = -impedance @ y[1:, 0] * SOURCE_PU
    per_conjugate_mva = (w.conj() / abs(w))[:, None] * impedance / w.conj()
    load = np.zeros(36, dtype=complex)
    for bus, spot in feeder["spot_loads"].items():
        load[buses.index(bus) - 1] = complex(sum(spot["kw"]), sum(spot["kvar"])) / 1000
    return abs(w), per_conjugate_mva.real, -(per_conjugate_mva @ load.conj()).real


def main(out, *site_buses):
    feeder = json.loads((DATA / "ieee37.json").read_text())
    buses = feeder["bus_of_node_1_to_37"]
    sites = [buses.index(bus) - 1 for bus in site_buses or buses[2:18]]
    v_no_load, per_mw, per_load = (part[1:] for part in linear_model(feeder))  # nodes 3 to 37
    rise = SITE_MW * per_mw[:, sites]
    rows, count = rise.shape
    factor = STD * np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(count))
    quantile = NormalDist().inv_cdf(1 - EPS / rows)

    alpha, headroom = cp.Variable(count, bounds=[0, 1]), cp.Parameter(rows)
    loadings = np.vstack([factor.T * row for row in rise])
    spread = cp.reshape(loadings @ (1 - alpha), (count, rows), order="F")
    problem = cp.Problem(
        cp.Minimize(0.1 * cp.sum_squares(alpha)),
        [cp.SOC((headroom - rise @ (1 - alpha)) / quantile, spread)],
    )
    uncurtailed = rise.sum(axis=1) + quantile * np.linalg.norm(rise @ factor, axis=1)

    profile = np.loadtxt(DATA / "august-2012.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    setpoints = np.zeros((len(profile), count))
    for step, (pv, load) in enumerate(profile):
        room = V_MAX - v_no_load - load * per_load
        if np.any(pv * uncurtailed > room):
            headroom.value = room / pv
            problem.solve(solver=cp.CLARABEL)
            assert problem.status == cp.OPTIMAL
            setpoints[step] = alpha.value
    np.savetxt(out, setpoints, delimiter=",")
    print(0.1 * np.sum(setpoints**2))


if __name__ == "__main__":
    main(*sys.argv[1:])
