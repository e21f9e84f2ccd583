"""Five days on IEEE-37 beside a hand-written cvxpy loop for Boole, all as whole processes."""

import compileall
import json
import re
import statistics
import sys
import tempfile
import tomllib
from pathlib import Path

import jointbounds
import powerflow_adapters
from tests.benchmarks.processes import STUDY, measure

REPEATS = 5
LOOP = Path(__file__).with_name("cvxpy_loop.py")
LATERALS = Path(__file__).parents[1] / "study" / "cases" / "ieee37_laterals.toml"


def compare(label, study_file, buses, methods, folder):
    """Runs alternate, so that a change in the machine's load meets all alike."""
    runs, costs = {name: [] for name in ("loop", *methods)}, {}
    for repeat in range(REPEATS):
        runs["loop"].append(measure([sys.executable, LOOP, folder / "alpha.csv", *buses]))
        costs["loop"] = float(runs["loop"][-1].output)
        for method in methods:
            out = folder / f"{label}-{method}-{repeat}"
            flags = ["--methods", method, "--samples", 0, "--no-report", "--jobs", 1, "--out", out]
            runs[method].append(measure([*STUDY, *study_file, *flags]))
            costs[method] = json.loads((out / "summary.json").read_text())["methods"][method][
                "cost"
            ]
    assert abs(costs["boole"] / costs["loop"] - 1) < 1e-5, costs
    seconds = {name: statistics.median(run.seconds for run in runs[name]) for name in runs}
    for name in runs:
        cpu = statistics.median(run.cpu_seconds for run in runs[name])
        program = "cvxpy loop, Boole" if name == "loop" else f"`study --methods {name}`"
        print(
            f"| {label} | {program} | {costs[name]:.4f} | {seconds[name]:.2f} | {cpu:.2f} "
            f"| {seconds[name] / seconds['loop']:.2f} |",
            flush=True,
        )


def main():
    # pip compiles what it installs, as it did cvxpy, but not a clone that is installed editable.
    for package in (jointbounds, powerflow_adapters):
        compileall.compile_dir(Path(package.__file__).parent, quiet=1)
    print(f"Medians of {REPEATS} runs, with `--samples 0 --no-report --jobs 1`.\n")
    print("| sites | program | cost | seconds | CPU seconds | of the loop's time |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        compare("default", [], [], ["boole", "joint"], folder)
        text = re.sub(r'profiles = ".*"', 'profiles = "august-2012"', LATERALS.read_text())
        (folder / "laterals.toml").write_text(text)
        buses = [site["bus"] for site in tomllib.loads(text)["pv"]]
        compare("laterals", [folder / "laterals.toml"], buses, ["boole", "joint"], folder)


if __name__ == "__main__":
    main()
