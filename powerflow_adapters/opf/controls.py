"""Regulators and capacitors, whose positions are part of the answer.

They have several resting states, so the rule matters: start from the file's positions, settle
without curtailment, then optimise and settle in turn until nothing moves. Full output can strand a
tap, so if that passes positions with no safe set-points, do the same from zero output.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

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
    "Regulators or capacitors that first see the uncurtailed output rest elsewhere. The result "
    "holds only if the set-points are in force before the output rises."
)

_ROUNDS = 12
# Inverters that follow the voltage answer each move of the controls.
_TURNS_WITH_CURVES = 10

Positions = Mapping[str, float]


class Rest(NamedTuple):
    """An answer with its positions and cost, and whether all positions on the way had one."""

    answer: Answer
    positions: Positions
    cost: float
    untroubled: bool = True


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


def with_controls(problem: StepProblem, positions: Positions, route: Route) -> Rest | None:
    """Start from the positions without curtailment. The controls stay at those of the result."""
    rest, feeder = _in_turn(problem, positions, route), problem.setup.feeder
    if problem.dark or (rest is not None and rest.untroubled):
        return rest
    low, _ = settle_from(
        problem, feeder.file_positions, problem.sites.setpoints(problem.sites.all_off)
    )
    other = None if low == positions else _in_turn(problem, low, route)
    if other is not None and (rest is None or _rank(other) < _rank(rest)):
        warnings = other.answer.warnings + ((FROM_ZERO,) if other.answer.solved else ())
        return other._replace(answer=replace(other.answer, warnings=warnings))
    feeder.move_controls(positions if rest is None else rest.positions)
    return rest


def _rank(rest: Rest) -> tuple[bool, bool, float]:
    solved = rest.answer.solved
    return not solved, solved and HUNTING in rest.answer.warnings, rest.cost if solved else 0.0


def _in_turn(problem: StepProblem, positions: Positions, route: Route) -> Rest | None:
    """Optimise and settle in turn; if that finds no safe rest, keep the cheapest safe pair."""
    feeder, warnings = problem.setup.feeder, [HUNTING]
    feeder.move_controls(positions)
    tried: list[Rest] = []
    answer = None
    for _ in range(_ROUNDS):
        if (answer := route.solve(answer)) is None:
            break
        tried.append(Rest(answer, positions, cost_of(problem, answer.setpoints, answer.excess)))
        moved, at_rest = settle_from(problem, positions, answer.setpoints)
        # Controls that come to rest out of limits are no better than controls that hunt.
        if moved == positions and at_rest and answer.solved == any(t.answer.solved for t in tried):
            dearer = tried[0].answer.solved and tried[-1].cost > 3 * tried[0].cost > 0
            warnings = [COUNTERACTED] if dearer else []
            break
        if any(moved == one.positions for one in tried):
            break
        positions = moved
    if not tried:
        return None
    answer, positions, cost, _ = tried[-1]
    if HUNTING in warnings:
        if safe := [one for one in tried if one.answer.solved]:
            answer, positions, cost, _ = min(safe, key=lambda one: one.cost)
            answer = replace(answer, status="user_limit")
        else:
            answer, positions, cost, _ = min(tried, key=lambda one: one.answer.risk().value)
        feeder.move_controls(positions)
    if answer.solved and (answer.x.any() or positions != tried[0].positions):
        if _fails_afresh(problem, answer, positions, route):
            warnings.append(FRESH_START)
        feeder.move_controls(positions)
    answer = replace(answer, warnings=(*answer.warnings, *warnings))
    return Rest(answer, positions, cost, all(one.answer.solved for one in tried))


def _fails_afresh(problem: StepProblem, answer: Answer, positions: Positions, route: Route) -> bool:
    """Whether settling from the file's positions, with the set-points in force, breaks ε."""
    if settle_from(problem, problem.setup.feeder.file_positions, answer.setpoints)[0] == positions:
        return False
    low = route.risk_now(answer).low
    return low > problem.setup.settings.eps and low > answer.risk().high
