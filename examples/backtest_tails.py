"""How each method fares against real forecast errors, in dull, hazy and bright sun.

Three steps of backtest.toml are solved from the errors of June and July. Those of August, at
forecasts like each step's own, then test the set-points.
"""

from pathlib import Path

import pandas as pd

import powerflow_adapters as pfa

STUDY = Path(__file__).with_name("backtest.toml")
METHODS = ["joint-ac", "calibrated", "scenario", "moment"]
FORECASTS = [0.3, 0.6, 0.9]
TIMES = pd.date_range("2012-08-01 11:00", periods=len(FORECASTS), freq="h")
STEPS = pd.DataFrame({"pv": FORECASTS, "load": 0.3}, TIMES)


def main() -> None:
    print("| ε | forecast | `" + "` | `".join(METHODS) + "` |")
    print("| --- | --- |" + " --- |" * len(METHODS))
    for eps in (0.05, 0.01):
        results = pfa.Study.from_file(STUDY, profiles=STEPS, eps=eps).run(METHODS)
        steps = results.steps.set_index(["time", "method"])
        rates = steps["backtest_violations"] / steps["backtest_draws"]
        shares = results.setpoints.groupby(["time", "method"], observed=True)["alpha"].mean()
        for time, forecast in zip(TIMES, FORECASTS, strict=True):
            cells = [f"{rates[time, one]:.3f} at {shares[time, one]:.0%}" for one in METHODS]
            print(f"| {eps} | {forecast} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
