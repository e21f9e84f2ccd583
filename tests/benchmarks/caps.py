"""Caps beside shares on IEEE-37, by `joint-ac`: the power given up, and the time of five days."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from powerflow_adapters.opf import Costs, Step, Uncertainty
from tests.opf.ieee37 import PAPER, curtailment_at, five_days

ENERGY = Costs(curtailment=0, energy=1)
CASES = [(0.9, 0.10, 0.5, 0), (0.7, 0.25, 0.5, 0), (0.7, 0.25, 0, 0), (0.7, 0.25, 0.5, 0.2)]


def losses() -> None:
    print(
        "| pv | deviation | correlation | load's deviation | shares, kW | caps, kW | caps' risk |"
    )
    print("| --- " * 7 + "|")
    for pv, std, correlation, load_std in CASES:
        errors = Uncertainty(relative_std=std, correlation=correlation, load_std=load_std)
        step = Step(np.full(16, 200 * pv), 0.3)
        shares, caps = (
            curtailment_at(PAPER, errors, setpoint=setpoint, costs=ENERGY).solve(
                step, ["joint-ac"], samples=1_000_000
            )["joint-ac"]
            for setpoint in ("share", "cap")
        )
        print(
            f"| {pv} | {std} | {correlation} | {load_std} | {shares.curtailed_kwh:.1f} "
            f"| {caps.curtailed_kwh:.1f} | {caps.ac_risk:.4f} |"
        )


def times() -> None:
    print("| cost | shares, MWh | caps, MWh | shares, s | caps, s | ratio of times |")
    print("| --- " * 6 + "|")
    for name, costs in (("the paper's", Costs()), ("energy", ENERGY)):
        mwh, seconds = [], []
        for setpoint in ("share", "cap"):
            problem, start = (
                curtailment_at(PAPER, setpoint=setpoint, costs=costs),
                time.perf_counter(),
            )
            results = [problem.solve(step, ["joint-ac"])["joint-ac"] for step in five_days()]
            seconds.append(time.perf_counter() - start)
            mwh.append(sum(result.curtailed_kwh for result in results) / 1000)
        print(
            f"| {name} | {mwh[0]:.2f} | {mwh[1]:.2f} | {seconds[0]:.1f} | {seconds[1]:.1f} "
            f"| {seconds[1] / seconds[0]:.1f} |"
        )


if __name__ == "__main__":
    threadpool_limits(1)
    losses()
    print()
    times()
