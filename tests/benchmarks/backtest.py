"""August's measured PV under each method: how often a limit broke, and the energy given up."""

import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import powerflow_adapters as pfa

STUDY = Path(__file__).parents[2] / "examples" / "backtest.toml"
RUNS = [
    ("share", True, ["calibrated", "joint-ac", "cvar", "scenario", "moment"]),
    ("share", False, ["joint-ac", "scenario", "moment"]),
    ("cap", True, ["calibrated", "scenario", "moment"]),
]
SITE_KW, METER_W, HOURS = 200, 2500, 0.25


def lost_mwh(results: pfa.Results) -> float:
    """What the set-points took of the power that really came."""
    meter = pd.read_csv(STUDY.parent / "data/pvdaq50_2012.csv", index_col=0, parse_dates=True)
    told = results.setpoints
    came = meter["ac_power_w"][told["time"]].to_numpy() * SITE_KW / METER_W
    lost = np.maximum(came - told["cap_kw"], 0) if "cap_kw" in told else came * told["alpha"]
    return float(lost.sum()) * HOURS / 1000


def main() -> None:
    history = tomllib.loads(STUDY.read_text(encoding="utf-8"))["uncertainty"]["history"]
    print(
        "| ε | set-points | errors | method | broke, of all steps | of curtailed steps "
        "| expected MWh | lost MWh | guaranteed steps | ms a step |\n" + "| --- " * 10 + "|"
    )
    for eps in (0.05, 0.01):
        for setpoint, by_level, methods in RUNS:
            errors = {"history": history, "by_level": by_level}
            study = pfa.Study.from_file(STUDY, eps=eps, setpoint=setpoint, uncertainty=errors)
            for method in methods:
                start = time.process_time()
                results = study.run([method])
                seconds, steps = time.process_time() - start, results.steps
                broke = steps["measured_violation"].dropna()
                curtailed = broke[steps["curtailed_kwh"] > 0]
                print(
                    f"| {eps} | {setpoint}s | {'by level' if by_level else 'pooled'} | `{method}` "
                    f"| {broke.mean():.4f} ({broke.sum():.0f} of {len(broke):,}) "
                    f"| {curtailed.mean():.4f} ({curtailed.sum():.0f} of {len(curtailed):,}) "
                    f"| {steps['curtailed_kwh'].sum() / 1000:.1f} | {lost_mwh(results):.1f} "
                    f"| {steps['guaranteed'].sum():,.0f} | {1000 * seconds / len(steps):.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    threadpool_limits(1)
    main()
