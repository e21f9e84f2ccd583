"""Known optima and coverage under other laws: python -m tests.benchmarks.laws."""

import argparse
from collections import defaultdict
from time import process_time

import numpy as np

import jointbounds as jb
from tests.benchmarks.coverage import TARGET, covers, table_row
from tests.gaussian.known import equicorrelated
from tests.laws.truth import MODELS, drawn_outcome, varied_outcome


def timed(function, *arguments):
    start = process_time()
    return function(*arguments), process_time() - start


def print_figures():
    print("| problem | found | exact | true risk / ε | CPU seconds |")
    print("| --- " * 5 + "|")
    for model in MODELS:
        for method in ("joint", "boole"):
            posed = model()
            result, seconds = timed(posed.problem.solve, method)
            print(
                f"| {model.__name__.replace('_', ' ')}, `{method}` | {result.value:.6g} "
                f"| {getattr(posed, method)} | {posed.true_risk() / posed.eps:.4f} "
                f"| {seconds:.2f} |"
            )
    far = jb.GaussianSystem(np.eye(16), upper=40, cov=equicorrelated(16, 0.5), df=4)
    risk, seconds = timed(far.risk)
    print(f"| the risk of 16 Student rows at 40 | {risk:.5g} | 7.6783e-06 | | {seconds:.2f} |")
    dunnett = jb.GaussianSystem(np.eye(3), lower=0, upper=0, cov=equicorrelated(3, 0.5), df=10)
    margin, seconds = timed(dunnett.margin, 0.05)
    print(f"| Dunnett's value, 3 groups, 10 degrees | {margin:.5f} | 2.75900 | | {seconds:.2f} |")


def print_coverage(heading, outcome_of, cases):
    groups = defaultdict(list)
    for kind, *outcome in map(outcome_of, range(cases)):
        groups[kind if " " in kind else f"`{kind}`"].append(outcome)
    groups["**all**"] = outcomes = [outcome for group in groups.values() for outcome in group]
    print(
        f"\n| {heading} | cases | covered | of them sampled | covered among those "
        "| truth above interval | worst error | not converged |"
    )
    print("| --- " * 8 + "|")
    for name, group in groups.items():
        print(table_row(name, group))
    coverage = np.mean([covers(*outcome) for outcome in outcomes])
    print(f"\nTarget: {TARGET:.0%} of all risks. {'Met' if coverage >= TARGET else 'MISSED'}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    options = parser.parse_args()
    print_figures()
    print_coverage("law", varied_outcome, options.cases)
    print_coverage("from draws, to 5%", drawn_outcome, options.cases)


if __name__ == "__main__":
    main()
