"""Regulators and capacitors, whose positions are part of the answer.

They have several resting states, so the rule matters: start from the file's positions, settle
without curtailment, then optimise and settle in turn until nothing moves. If that ends unsafe, do
the same from where they settle with every site off.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

from powerflow_adapters.backends.protocol import HasControls
from powerflow_adapters.opf.answer import Answer, Route
from powerflow_adapters.opf.objective import cost_of
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.settings import Setpoints

HUNTING = (
    "Regulators or capacitors hunt: they do not rest at the set-points chosen for them. "
    "The result holds only while they are kept at the recorded positions."
)
FRESH_START = (
    "If regulators and capacitors settle afresh at these set-points, they rest elsewhere and "
    "the risk exceeds eps. The result holds only with the recorded positions."
)
COUNTERACTED = (
    "Regulators or capacitors work against the set-points. Held where they rest without "
    "curtailment, they would allow set-points at under a third of this cost."
)

FROM_ZERO = (
    "Regulators or capacitors that first see the uncurtailed output rest where no set-points are "
    "safe. The result holds only if the set-points are in force before the output rises."
)

_ROUNDS = 12
# Inverters that follow the voltage answer each move of the controls.
_TURNS_WITH_CURVES = 10

Positions = Mapping[str, float]


def settle_from(
    problem: StepProblem, start: Positions, setpoints: Setpoints
) -> tuple[Positions, bool]:
    """Where the controls go at the expected power, and whether they come to rest there."""
    backend = cast(HasControls, problem.setup.feeder.backend)
    backend.set_positions(start)
    for _ in range(_TURNS_WITH_CURVES):
        at_rest = backend.settle(problem.point(setpoints))
        start, before = dict(backend.positions()), start
        if not len(problem.setup.plant.followers) or not at_rest or start == before:
            return start, at_rest
    return start, False


def with_controls(
    problem: StepProblem, positions: Positions, route: Route
) -> tuple[Answer | None, Positions]:
    """The answer and its positions, from those without curtailment. The controls stay there."""
    answer, found = _in_turn(problem, positions, route)
    if (answer is None or not answer.solved) and not problem.dark:
        feeder, sites = problem.setup.feeder, problem.sites
        low, _ = settle_from(problem, feeder.file_positions, sites.setpoints(sites.all_off))
        if low != positions:
            other, there = _in_turn(problem, low, route)
            if other is not None and (other.solved or answer is None):
                warnings = (FROM_ZERO,) if other.solved else ()
                return replace(other, warnings=other.warnings + warnings), there
        feeder.move_controls(found)
    return answer, found


def _in_turn(
    problem: StepProblem, positions: Positions, route: Route
) -> tuple[Answer | None, Positions]:
    """Optimise and settle in turn; if that finds no safe rest, keep the cheapest safe pair."""
    feeder, warnings = problem.setup.feeder, [HUNTING]
    feeder.move_controls(positions)
    tried: list[tuple[Answer, Positions, float]] = []
    answer = None
    for _ in range(_ROUNDS):
        if (answer := route.solve(answer)) is None:
            break
        cost = cost_of(problem, answer.setpoints, answer.excess)
        tried.append((answer, positions, cost))
        moved, at_rest = settle_from(problem, positions, answer.setpoints)
        # Controls that come to rest out of limits are no better than controls that hunt.
        if moved == positions and at_rest and answer.solved == any(one[0].solved for one in tried):
            dearer = tried[0][0].solved and cost > 3 * tried[0][2] > 0
            warnings = [COUNTERACTED] if dearer else []
            break
        if any(moved == earlier for _, earlier, _ in tried):
            break
        positions = moved
    if not tried:
        return None, positions
    if HUNTING in warnings:
        if safe := [one for one in tried if one[0].solved]:
            answer, positions, _ = min(safe, key=lambda one: one[2])
            answer = replace(answer, status="user_limit")
        else:
            answer, positions, _ = min(tried, key=lambda one: one[0].risk().value)
        feeder.move_controls(positions)
    assert answer is not None
    if answer.solved and (answer.x.any() or positions != tried[0][1]):
        if _fails_afresh(problem, answer, positions, route):
            warnings.append(FRESH_START)
        feeder.move_controls(positions)
    return replace(answer, warnings=(*answer.warnings, *warnings)), positions


def _fails_afresh(problem: StepProblem, answer: Answer, positions: Positions, route: Route) -> bool:
    """Whether settling from the file's positions, with the set-points in force, breaks ε."""
    if settle_from(problem, problem.setup.feeder.file_positions, answer.setpoints)[0] == positions:
        return False
    low = route.risk_now(answer).low
    return low > problem.setup.settings.eps and low > answer.risk().high
