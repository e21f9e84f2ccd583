"""Models whose noise has structure: the time and memory of one solve, each in a fresh process."""

import resource
import runpy
import subprocess
import sys
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import jointbounds as jb

MODELS = Path(__file__).resolve().parents[3] / "shared" / "cases" / "models.py"
# The label, the model, its arguments and the method.
CASES = [
    ("dispatch, cones by hand", "dispatch_300", ("direct", True), "CLARABEL"),
    ("dispatch", "dispatch_300", ("direct",), "boole"),
    ("dispatch with flow variables", "dispatch_300", ("with flow variables",), "boole"),
    ("dispatch", "dispatch_300", ("direct",), "joint"),
    ("battery, 96 steps", "battery", (96,), "joint"),
    ("feedback, 30 steps", "feedback", (30,), "joint"),
    ("one row, 10,000 assets", "portfolio", (10_000,), "joint"),
    ("one row, 20,000 assets", "portfolio", (20_000,), "joint"),
    ("one row, 40,000 assets", "portfolio", (40_000,), "joint"),
    ("7,500 independent rows", "independent_rows", (7_500,), "boole"),
    ("15,000 independent rows", "independent_rows", (15_000,), "boole"),
    ("30,000 independent rows", "independent_rows", (30_000,), "boole"),
    ("30,000 independent rows", "independent_rows", (30_000,), "joint"),
]


def portfolio(count):
    rng, x, worst = np.random.default_rng(0), cp.Variable(count, nonneg=True), cp.Variable()
    returns = jb.Normal(rng.uniform(1, 1.1, count), std=rng.uniform(0.05, 0.3, count))
    safe = jb.chance([returns @ x >= worst], 0.05)
    return jb.Problem(cp.Maximize(worst), [cp.sum(x) == 1, safe]), None


def measure(label, model, arguments, method):
    build = portfolio if model == "portfolio" else runpy.run_path(str(MODELS))[model]
    problem, start = build(*arguments)[0], time.process_time()
    result = problem.solve(method)
    seconds = time.process_time() - start
    solved = problem if isinstance(problem, cp.Problem) else result
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(
        f"| {label} | {method} | {solved.status} | {solved.value:.7g} "
        f"| {seconds:.1f} | {peak:.0f} |"
    )


if __name__ == "__main__":
    threadpool_limits(1)
    if sys.argv[1:]:
        measure(*CASES[int(sys.argv[1])])
    else:
        print("| model | method | status | value | CPU s | peak MB |")
        print("| --- " * 6 + "|", flush=True)
        for k in range(len(CASES)):
            subprocess.run([sys.executable, "-m", __spec__.name, str(k)], check=True)
