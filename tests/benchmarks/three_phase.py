"""The European LV test feeder in three phases, beside `runpp_3ph`.

Each of the 55 loads has its own error and a site of 3 kW on its own phase. The time is CPU time on
one thread. Run as `python -m tests.benchmarks.three_phase`.
"""

import copy
import time
import warnings

import numpy as np
import pandapower as pp
from pandapower.networks import ieee_european_lv_asymmetric
from threadpoolctl import threadpool_limits

from powerflow_adapters.backends import Injections, load_feeder
from tests.backends.nets import loadings, reported

DRAWS = 10_000
CHECKED = 5


def seconds(call, *arguments):
    start = time.process_time()
    result = call(*arguments)
    return time.process_time() - start, result


def runpp_3ph(net, phases, batch, draw):
    net = copy.deepcopy(net)
    net.asymmetric_load.scaling *= batch.load_factors[draw]
    for bus, phase, kw in zip(net.asymmetric_load.bus, phases, batch.power_kva[draw], strict=True):
        pp.create_asymmetric_sgen(net, bus, **{f"p_{'abc'[phase]}_mw": kw.real / 1000})
    return seconds(lambda: pp.runpp_3ph(net, numba=False))[0], net


def main():
    warnings.simplefilter("ignore")
    net = ieee_european_lv_asymmetric()
    feeder, rng = load_feeder(net, backend="numpy"), np.random.default_rng(0)
    phases = net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().argmax(axis=1)
    sites = [f"{load.bus}.{phase + 1}" for load, phase in zip(feeder.loads(), phases, strict=True)]
    shape = (DRAWS, len(sites))
    batch = Injections(sites, rng.normal(3, 0.3, shape), 1.0, rng.normal(1, 0.3, shape))
    places = np.arange(len(feeder.ratings()))
    alone = min(seconds(feeder.voltages, batch)[0] for _ in range(3))
    together = min(seconds(feeder.flows, batch, places)[0] for _ in range(3))
    print(f"{DRAWS:,} draws of {len(feeder.nodes):,} nodes: {alone:.2f} s")
    print(f"with the flows at all {places.size:,} places: {together:.2f} s")

    flows = feeder.flows(batch, places)
    print("| net.sn_mva | runpp_3ph, s a draw | gap, pu | gap in loading, % of the rating |")
    print("| --: | --: | --: | --: |")
    # The engine's tolerance is a share of its base power.
    for base_mva in (100.0, 0.1):
        net.sn_mva, rows = base_mva, []
        for draw in range(CHECKED):
            taken, solved = runpp_3ph(net, phases, batch, draw)
            v_pu = solved.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel()
            ours, theirs = loadings(feeder, flows.through[draw]), reported(solved, "_3ph")
            gap = max(abs(ours[element] - theirs[element]) for element in theirs)
            rows.append((taken, np.abs(flows.v_pu[draw] - v_pu).max(), gap))
        taken, pu, percent = np.transpose(rows)
        print(f"| {net.sn_mva:g} | {taken.min():.2f} | {pu.max():.0e} | {percent.max():.0e} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
