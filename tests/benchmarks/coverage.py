"""How often the 99% intervals hold the exact answer: python -m tests.benchmarks.coverage."""

import argparse
import math
from collections import defaultdict

import numpy as np

from tests.gaussian.known import small_probability_case, varied_case

TARGET = 0.98


def risk_outcome(seed):
    kind, case = varied_case(seed)
    rtol = 0.003 if seed % 7 == 0 else 0.01
    return kind, case.system.risk(rtol=rtol, rng=seed), case.exact_risk


def probability_outcome(seed):
    case, log_exact = small_probability_case(seed)
    return "small probabilities", case.system.probability(rng=seed), math.exp(log_exact)


def covers(estimate, exact):
    return estimate.low * (1 - 1e-9) <= exact <= estimate.high * (1 + 1e-9)


def table_row(name, outcomes):
    sampled = [(estimate, exact) for estimate, exact in outcomes if estimate.samples and exact]
    worst = max(abs(estimate.value / exact - 1) for estimate, exact in outcomes if exact > 1e-305)
    cells = [
        name,
        len(outcomes),
        f"{np.mean([covers(*outcome) for outcome in outcomes]):.2%}",
        len(sampled),
        f"{np.mean([covers(*outcome) for outcome in sampled]):.2%}",
        sum(exact > estimate.high * (1 + 1e-9) for estimate, exact in outcomes),
        f"{worst:.2%}",
        sum(not estimate.converged for estimate, _ in outcomes),
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.systems)
    groups = defaultdict(list)
    for kind, *outcome in map(risk_outcome, seeds):
        groups[f"risk: {kind.replace('_', ' ')}"].append(outcome)
    groups["**risk: all**"] = risks = [outcome for group in groups.values() for outcome in group]
    for kind, *outcome in map(probability_outcome, seeds[: len(seeds) // 4]):
        groups[kind].append(outcome)

    print(
        "| kind | systems | covered | of them sampled | covered among those "
        "| truth above interval | worst error | not converged |"
    )
    print("| --- " * 8 + "|")
    for name, outcomes in groups.items():
        print(table_row(name, outcomes))
    coverage = np.mean([covers(*outcome) for outcome in risks])
    print(f"\nTarget: {TARGET:.0%} of all risks. {'Met' if coverage >= TARGET else 'MISSED'}.")


if __name__ == "__main__":
    main()
