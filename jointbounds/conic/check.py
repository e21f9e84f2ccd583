"""Judge a solver's claims in the user's own units.

Each function gives an *error*: the worst residual as a multiple of what is allowed, so that 1 or
less passes. A guess at the magnitudes can tighten what is allowed, but loosens it only up to a
fixed amount in the user's units.
"""

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.curved import Curved
from jointbounds.conic.outside import outside
from jointbounds.conic.standard import CONSTANT_SPECK, ROUNDING, SPECK, Stack
from jointbounds.conic.task import Frame, Task

# A variable may be off by this share of its magnitude.
FEASIBLE = 1e-7
# A larger magnitude may be a far origin or an idle bound, so it earns no more tolerance.
LARGEST_UNIT = 100.0
# The objective may be off by this share of `worth`.
OPTIMAL = 1e-6
_FURTHER = 1e6
_TINY = 1e-300
_LONGEST_CHAIN = 20


def largest_units(stack: Stack, width: int) -> Array:
    """The largest magnitudes that earn tolerance: in a variable's own units, and in its rows'."""
    return LARGEST_UNIT / np.maximum(stack.column_peaks(width), 1.0)


def leeway(stack: Stack, x: Array, usual: Array) -> Array:
    """By how much each row may be missed at x."""
    size, constant = np.abs(x), np.abs(stack.b)
    terms = stack.terms(size) + constant
    units = stack.terms(np.minimum(np.maximum(size, usual), largest_units(stack, len(x))))
    # A row's own constant shows its size better than any guess does.
    units = np.where(constant > CONSTANT_SPECK * units, np.minimum(units, 10 * terms), units)
    return FEASIBLE * units + SPECK * terms


def violations(stack: Stack, x: Array, usual: Array) -> tuple[Array, Array]:
    """Each group's error at x, and by how much each row may be missed."""
    s = stack.b - stack.times(x)
    # A curved cone's boundary is known only to a share of the cone's own entries.
    allowed = leeway(stack, x, usual) + FEASIBLE * np.abs(s) + _TINY
    by_group = stack.peaks(allowed)
    errors = np.maximum(outside(stack, s), 0.0) / by_group
    if (curved := Curved.of(stack)) is None:
        return errors, by_group[stack.group]
    errors[curved.groups] = curved.errors(s, allowed)
    return errors, np.where(np.isin(stack.group, curved.groups), allowed, by_group[stack.group])


def feasibility_error(stack: Stack, x: Array, usual: Array) -> float:
    """How far x breaks the constraints."""
    return float(violations(stack, x, usual)[0].max(initial=0.0))


def worth(task: Task, x: Array, span: Array | float = np.inf) -> float:
    """The size of the objective at x, over moves of up to `span`.

    Neither a constant inflates it, nor a penalty that is not paid.
    """
    size = np.abs(x)
    found = min(abs(task.value(x)), task.costs(x, np.minimum(size, span)).sum())
    if found < 1e-4:
        # An optimum of 0 has no size of its own.
        dearest = task.costs(x, np.minimum(task.usual, 1.0)).max()
        found = max(found, min(1e-3 * dearest, 1e-4)) if dearest else 1.0
    P = task.P
    terms = np.abs(task.q) @ size + np.abs(P.value) @ (size[P.row] * size[P.column])
    return float(found + terms * ROUNDING / OPTIMAL)


def wary_span(task: Task, frame: Frame, x: Array) -> Array:
    """The moves that the cost is judged over, where large numbers may be a far origin."""
    span = frame.span(x) if frame.checked else largest_units(task.stack, len(x))
    return span if task.curved is None else np.maximum(span, epigraph_sizes(task, x))


def epigraph_sizes(task: Task, x: Array) -> Array | float:
    """For each variable in an open-ended row, the move that doubles that row. It has no origin."""
    if task.curved is None:
        return 0.0
    stack, sizes = task.stack, np.full(len(x), np.inf)
    chosen = task.curved.open_ended[stack.row] & ~stack.specks
    s = np.abs(stack.b - stack.times(x))
    np.minimum.at(sizes, stack.column[chosen], s[stack.row[chosen]] / stack.magnitude[chosen])
    return np.where(sizes < np.inf, sizes, 0.0)


def possible_gain(task: Task, frame: Frame, x: Array, z: Array, allowed: float) -> float:
    """How much less than x a decision may cost, by the duality gap and the dual residual."""
    stack, width = task.stack, len(x)
    slack, gradient = stack.b - stack.times(x), task.gradient(x)
    rounding = ROUNDING * (np.abs(z) @ np.abs(stack.b))
    gap = max(np.abs(np.add.reduceat(z * slack, stack.heads)).sum() - rounding, 0.0)
    residual = np.abs(gradient + stack.by_column(stack.value * z[stack.row], width))
    farthest = np.maximum(np.abs(x), 1.0)
    gain = gap + (residual * np.maximum(frame.scale, farthest)).max()
    if gain > allowed:
        # A scale that is far too small freezes its variable, so look past it, but only as far
        # as the variable would have to go to change the cost.
        sizes, pull = stack.terms(frame.span(x)), np.abs(gradient)
        pull[pull < min(ROUNDING, SPECK * pull.max())] = 0.0
        pull += _pull(stack, z, np.abs(z) * sizes > allowed, width)
        needed = np.divide(allowed / OPTIMAL, pull, out=np.zeros(width), where=pull > 0)
        residual = np.maximum(residual - 10 * SPECK * (pull + np.abs(task.q)), 0.0)
        beyond = np.minimum(residual, pull) * np.minimum(needed, farthest)
        gain = gap + np.maximum(residual * frame.scale, beyond).max()
    return float(gain)


def telling_units(task: Task, frame: Frame, x: Array, z: Array) -> Array:
    """How far each variable can move, at these prices, before the cost changes many times over."""
    pull = np.abs(task.gradient(x)) + _pull(task.stack, z, np.ones(len(z), dtype=bool), len(x))
    return LARGEST_UNIT * worth(task, x, wary_span(task, frame, x)) / np.maximum(pull, 1e-100)


def certificate_error(task: Task, frame: Frame, z: Array) -> float:
    """How far z is from proving that no decision is feasible: A'z = 0 and b'z < 0."""
    stack, width = task.stack, len(task.q)
    slack = stack.b - stack.times(frame.centre)
    margin = -(z @ slack) - ROUNDING * (np.abs(z) @ np.abs(stack.b))
    if not margin > 0:
        return np.inf
    residual = np.abs(stack.by_column(stack.value * z[stack.row], width))
    # The rows that make the proof must cancel in every variable, however small its scale.
    weights = np.abs(z) * stack.terms(frame.scale) + np.maximum(-z * slack, 0.0)
    pull = _pull(stack, z, _with_helpers(stack, z, weights > 1e-4 * weights.max(), width), width)
    uncancelled = np.divide(residual, pull, out=np.zeros(width), where=pull > 0)
    return float(100 * max(residual @ frame.scale / margin, uncancelled.max()))


def _with_helpers(stack: Stack, z: Array, counted: np.ndarray, width: int) -> np.ndarray:
    """These rows of a certificate, and those without which their variables would not cancel.

    An equality that only hands a variable on to another weighs nothing in a fine frame.
    """
    terms = np.where(stack.specks, 0.0, stack.value) * z[stack.row]
    for _ in range(_LONGEST_CHAIN):
        own = np.where(counted[stack.row], terms, 0.0)
        is_open = np.abs(stack.by_column(own, width)) > 0.01 * stack.by_column(np.abs(own), width)
        others, largest = np.abs(terms - own) * is_open[stack.column], np.zeros(width)
        if not others.any():
            break
        np.maximum.at(largest, stack.column, others)
        counted = counted | (stack.by_row(1.0 * (others > 0.1 * largest[stack.column])) > 0)
    return counted


def escapes(task: Task, z: Array) -> tuple[np.ndarray, Array]:
    """The curved groups that a certificate holds for only nearby, and how far each variable.

    Nearly every certificate leaves a trace uncancelled. In these cones, a huge epigraph variable
    can turn that trace into a feasible decision.
    """
    stack, width = task.stack, len(task.q)
    groups, reach = np.zeros(len(stack.heads), dtype=bool), np.zeros(width)
    if task.curved is not None:
        residual = np.abs(stack.by_column(stack.value * z[stack.row], width))
        free = residual > 1e-3 * _pull(stack, z, np.ones(len(z), dtype=bool), width)
        entries = task.curved.open_ended[stack.row] & free[stack.column]
        groups[stack.group[stack.row[entries]]] = True
        columns = stack.column[entries]
        reach[columns] = abs(z @ stack.b) / residual[columns]
    return groups, reach


def ray_length(task: Task, frame: Frame, ray: Array) -> float:
    """How many times the ray can be followed before a constraint or the cost stops it."""
    # An interior point's ray has traces of other directions.
    moves = np.abs(ray) / frame.scale
    cleaned = (np.where(moves > trace * moves.max(), ray, 0.0) for trace in (1e-6, 1e-3))
    return max(_length(task, frame, one) for one in cleaned)


def _length(task: Task, frame: Frame, ray: Array) -> float:
    stack, P = task.stack, task.P
    descent = -float(task.gradient(frame.centre) @ ray)
    if not descent > 1e3 * SPECK * (np.abs(task.q) @ np.abs(ray)):
        return 0.0
    entries = np.where(stack.specks, 0.0, stack.value) * ray[stack.column]
    missed = outside(stack, -stack.by_row(entries))
    stopping = missed > 1e-5 * stack.peaks(stack.by_row(np.abs(entries)))
    room, beyond = stack.peaks(np.abs(stack.b - stack.times(frame.centre))), np.inf
    if task.curved is not None:
        stopping[task.curved.groups] = False
        if task.curved.leaves(-stack.by_row(entries), 1e-5 * stack.by_row(np.abs(entries))).any():
            # The ray does not tell where, so look much further out.
            beyond = _FURTHER / (np.abs(ray) / frame.scale).max()
    length = (room[stopping] / missed[stopping]).min(initial=beyond)
    bends = P.value * ray[P.row] * ray[P.column]
    if bends.sum() > 1e-9 * np.abs(bends).sum():
        length = min(length, descent / bends.sum())
    return float(length)


def _pull(stack: Stack, z: Array, counted: np.ndarray, width: int) -> Array:
    """|A|'|z| over the counted rows, without specks."""
    entries = stack.magnitude * np.where(counted, np.abs(z), 0.0)[stack.row]
    return stack.by_column(np.where(stack.specks, 0.0, entries), width)
