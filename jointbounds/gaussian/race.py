"""Let estimators of one probability compete, and spend the samples on the most promising."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from jointbounds.gaussian.results import LogRange, log_complement, log_of
from jointbounds.gaussian.sampling import Goal

# Halving an interval takes about 2 ** _EXPONENT times the points.
_EXPONENT = 1.6


@dataclass
class Runner:
    """An estimator that does nothing until it is asked for its first estimate, the pilot.

    Costs are rough nanoseconds from a formula. A clock would make the results differ between runs.
    """

    estimates: Iterator[LogRange]
    setup_cost: float
    point_cost: float
    pilot: int = 1024
    found: LogRange | None = None

    def log_width(self) -> float:
        """The logarithm of the latest interval's width."""
        if self.found is None or self.found.high == -math.inf:
            return math.inf if self.found is None else -math.inf
        return self.found.high + log_complement(self.found.low - self.found.high)

    def log_cost(self, log_width: float) -> float:
        """What it should cost to narrow the interval so far, or else to find that out."""
        if self.found is None:
            return math.log(2 * (self.setup_cost + self.pilot * self.point_cost))
        growth = _EXPONENT * max(self.log_width() - log_width, 0.2)
        spent = max(self.found.samples, 1) * self.point_cost
        return math.log(spent) + growth + log_complement(-growth)


def race(runners: list[Runner], proven: LogRange, goal: Goal) -> LogRange:
    """Start with the cheapest pilot, and go on with whichever should reach the goal soonest."""
    best, spent = proven, 0
    while able := [each for each in runners if _fits(each, spent, goal)]:
        wanted = math.log(2) + max(log_of(goal.atol), math.log(goal.rtol) + best.high)
        runner = min(able, key=lambda each: each.log_cost(wanted))
        estimate = next(runner.estimates, None)
        if estimate is None:
            if runner.found is not None:
                break
            # It does not suit this system, or the cap allows it no round.
            runners = [each for each in runners if each is not runner]
            continue
        spent += estimate.samples - (runner.found.samples if runner.found else 0)
        runner.found = best = estimate.within(proven)
        if goal.is_met(best) or not best.samples:
            break
        best = min(runners, key=Runner.log_width).found or best
    return best._replace(samples=spent)


def _fits(runner: Runner, spent: int, goal: Goal) -> bool:
    """A runner alone keeps to the cap by itself, and no round more than doubles its samples."""
    own = runner.found.samples if runner.found else 0
    return goal.samples is None or own == spent or spent + (own or runner.pilot) <= goal.samples
