"""How a Gaussian fares against the heavy tails of real forecast errors.

One sunny step of backtest.toml is solved at three risks, from the errors of bright hours alone
and from those of nearly all daylight. August's errors then test each method's set-points.
"""

import tomllib
from pathlib import Path

import pandas as pd

import powerflow_adapters as pfa

STUDY = Path(__file__).with_name("backtest.toml")
METHODS = ["joint-ac", "scenario", "cvar", "moment"]
SUNNY_STEP = pd.DataFrame({"time": ["2012-08-01 12:00"], "pv": [0.8], "load": [0.3]})


def main() -> None:
    histories = tomllib.loads(STUDY.read_text(encoding="utf-8"))["uncertainty"]
    print("| `min_forecast` | errors fitted, held out | ε | `" + "` | `".join(METHODS) + "` |")
    print("| --- | --- | --- |" + " --- |" * len(METHODS))
    for min_forecast in (0.5, 0.2):
        errors = {key: table | {"min_forecast": min_forecast} for key, table in histories.items()}
        for eps in (0.05, 0.01, 0.002):
            study = pfa.Study.from_file(STUDY, profiles=SUNNY_STEP, uncertainty=errors, eps=eps)
            results = study.run(METHODS)
            fitted = results.settings["uncertainty"]["fitted_errors"]
            held_out = results.steps["backtest_draws"].max()
            cells = [
                f"{row.max_backtest_risk:.3f} at {row.curtailed_share:.0%}"
                for row in results.summary.itertuples()
            ]
            print(f"| {min_forecast} | {fitted}, {held_out:.0f} | {eps} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
