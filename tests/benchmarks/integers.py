"""Models with integer variables: the time of a solve, and its answer beside the right one."""

from functools import partial
from time import process_time

import numpy as np

from tests.methods.test_search_reports import knapsack as three_knapsacks
from tests.methods.whole_models import cover, knapsack, rota
from tests.modeling.models import cash_matching

SEEDS = range(20)
FAMILIES = {
    "10 booleans with noisy weights": knapsack,
    "4 goods, independent demands": partial(cover, rows=6),
    "4 goods, correlated demands": partial(cover, rows=6, correlated=True),
}


def timed(problem, method):
    start = process_time()
    result = problem.solve(method)
    return result, process_time() - start


def report(label, problem, right, method="joint"):
    result, seconds = timed(problem, method)
    status = result.status + (", local" if result.local else "")
    figures = f"{seconds:.2f} | {status} | {result.value:.7g} | {right} | {result.gap:.2g}"
    print(f"| {label} | `{method}` | {figures} |", flush=True)


def main():
    print("| model | method | seconds | status | value | right value | `gap` |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    timed(cover(0).problem, "joint")
    report("16 booleans, 3 rows of noisy weights", three_knapsacks()[0], 213.759)
    model = knapsack(5, items=12, rows=3)
    report("12 booleans, likewise", model.problem, f"{model.least('boole'):.7g}", "boole")
    problem, least = rota(12)
    report("rota of 12 independent hours", problem, f"{least():.7g}")
    for hours in (12, 24):
        report(f"rota of {hours} hours, AR(1) with ρ = 0.5", rota(hours, 0.5)[0], "unknown")
    report("cash matching, whole bonds", cash_matching(whole=True).problem, "99060")
    for label, build in FAMILIES.items():
        right, slowest = 0, 0.0
        for model in map(build, SEEDS):
            result, seconds = timed(model.problem, "joint")
            right += result.status == "optimal" and np.isclose(result.value, model.least("joint"))
            slowest = max(slowest, seconds)
        print(f"| {label} | `joint` | {slowest:.2f} | {right} of {len(SEEDS)} right | | | |")
    print("\nTarget: the right value for the 16 booleans and for the rota, in 3 s each.")


if __name__ == "__main__":
    main()
