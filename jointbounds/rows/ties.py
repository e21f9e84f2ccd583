"""Rows that sit on their limit with no noise to carry them off it.

A solver leaves such a row a residue away from its limit, on either side. On the wrong side it
fails in every draw of the user's own simulation. A step of the residue's size, towards a decision
with room in all these rows, puts it inside.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Indices, with_entries
from jointbounds.conic.program import ConeProgram, continuous, frame_of, task_of
from jointbounds.conic.standard import ROUNDING
from jointbounds.conic.task import Frame
from jointbounds.rows.linear import Rows, noise_change
from jointbounds.rows.quantiles import first_rows, lifted_cones, solve_at_quantiles
from jointbounds.rows.sampled import Pairs

# In deviations. Noise that is left counts in full up to here, and further in heavy tails.
_REACH, _HEAVY_REACH = 10.0, 1e3
# As shares of the variables' scale: how far to look for room, and how much to ask for.
_BOX, _ROOM = 1e-3, 1e-4
# As shares of that room: what a row may lose, and what it must gain to count as free.
_GIVE, _FREE = 0.01, 0.02
_MOST_PAIRS = 5000


class Ties(Protocol):
    """Convex functions of the decision that must be at most 0."""

    # Which chance constraint they belong to, and which of its rows; -1 for none.
    constraint: int
    rows: Indices

    def values(self, x: Array) -> Array:
        """The functions at x, with room for the rounding of whoever works them out."""

    def spans(self, scale: Array) -> Array:
        """How far each moves over the variables' scale."""

    def lifted(self, weights: Array, columns: Indices) -> list[Cone]:
        """Each function, plus its weight times an auxiliary variable, is at most 0."""


@dataclass
class _Linear:
    constraint: int
    rows: Indices
    A: sparse.csr_array
    b: Array
    # The size of terms that went into b.
    hidden: Array | float = 0.0

    def values(self, x: Array) -> Array:
        terms = abs(self.A) @ np.abs(x) + np.abs(self.b) + self.hidden
        return self.A @ x - self.b + ROUNDING * terms

    def spans(self, scale: Array) -> Array:
        return abs(self.A) @ scale

    def lifted(self, weights: Array, columns: Indices) -> list[Cone]:
        cone = Cone("nonneg", self.A, self.b)
        return [with_entries(cone, np.arange(len(weights)), columns, weights)]


@dataclass
class _Vanished:
    constraint: int
    rows: Indices
    exact: Rows
    reach: float

    def values(self, x: Array) -> Array:
        exact, size = self.exact, np.abs(x)
        at = exact.margins(x)
        noise = exact.folded + 2 * (exact.noise_terms + noise_change(exact, size))
        terms = exact.slope_sizes @ size + np.abs(exact.offset) + noise
        return (at.mean + self.reach * at.std + ROUNDING * terms)[self.rows]

    def spans(self, scale: Array) -> Array:
        return (self.exact.slope_sizes @ scale + noise_change(self.exact, scale))[self.rows]

    def lifted(self, weights: Array, columns: Indices) -> list[Cone]:
        return lifted_cones(self.exact, self.rows, self.reach, weights, columns)


def ties_of(constraint: int, rows: Rows, exact: Rows, x: Array, scale: Array) -> list[Ties]:
    """The rows that the method took to hold for certain, and the samples or atoms on a limit."""
    at, ties = rows.margins(x), list[Ties]()
    samples = None if rows.gaussian else rows.samples
    reach = _REACH if samples is None else max(_REACH, np.sqrt(len(samples)))
    if rows.law is not None:
        # By Chebyshev's inequality, the rows then add a thousandth of eps at most.
        reach = max(_REACH, min(np.sqrt(1e3 * rows.size / rows.eps), _HEAVY_REACH))
        samples = rows.law.atoms()
    if (at.t == np.inf).any():
        sure = _Vanished(constraint, np.flatnonzero(at.t == np.inf), exact, reach)
        near = sure.values(x) > -_BOX * sure.spans(scale)
        ties.append(_Vanished(constraint, sure.rows[near], exact, reach))
    if samples is not None:
        draws = samples if rows.held_out is None else np.vstack([samples, rows.held_out])
        index = np.flatnonzero((at.std > 0) & (at.t <= reach))
        values = at.mean[index] + draws @ rows.error_loading(x)[index].T
        draw, place = np.nonzero(np.abs(values) <= rows.tolerance(x)[index])
        # Whole-numbered samples put many alike on a limit.
        keys = np.column_stack([place, draws[draw] if rows.loading_slope is not None else place])
        distinct = np.unique(keys, axis=0, return_index=True)[1][:_MOST_PAIRS]
        draw, row = draw[distinct], index[place[distinct]]
        A, b = Pairs(rows, draws).linear_rows(draw, row)
        hidden = np.abs(rows.offset) + rows.folded + reach * at.std
        ties.append(_Linear(constraint, row, A, b, hidden[row]))
    return ties


def certain_ties(constraint: int, cone: Cone, x: Array, scale: Array) -> Ties:
    """The rows near their limit, among those of a chance constraint that have no noise."""
    A = sparse.csr_array((cone.value, (cone.row, cone.column)), (len(cone.b), len(x)))
    near = np.flatnonzero(A @ x - cone.b > -_BOX * (abs(A) @ scale))
    return _Linear(constraint, np.full(len(near), -1), A[near], cone.b[near])


def values_of(ties: Sequence[Ties], x: Array) -> Array:
    """All the ties' values at x, one after the other."""
    return np.concatenate([np.zeros(0), *(tie.values(x) for tie in ties)])


def moved_inside(
    program: ConeProgram,
    ties: Sequence[Ties],
    x: Array,
    kept: Sequence[Rows] = (),
    cones: Sequence[Cone] = (),
) -> Array:
    """A decision next to x that is inside every tie that the program leaves room in.

    On the way there, `cones` hold and no row of `kept` comes nearer to failure.
    """
    scale = frame_of(program).scale
    here, spans = values_of(ties, x), np.concatenate([tie.spans(scale) for tie in ties])
    # The room must dwarf the residue, however closely the last solve looked.
    needed = (here[spans > 0] / spans[spans > 0]).max(initial=0.0)
    scale = scale * max(1.0, 10 * needed / (_GIVE * _ROOM))
    nearby = continuous(program, x if len(program.integers) else None)
    nearby.scale = _BOX * scale
    nearby.frame = Frame(x, nearby.scale, checked=True)
    rooms = [_ROOM * tie.spans(scale) for tie in ties]
    size, count = program.size, sum(map(len, rooms))
    # A row that no variable reaches is what it is.
    rooms = [np.where(room > 0, room, 1.0) for room in rooms]
    columns = np.split(size + np.arange(count), np.cumsum([len(room) for room in rooms])[:-1])
    eye = sparse.eye_array(size + count)
    limits = [x + nearby.scale, np.ones(count), nearby.scale - x, np.full(count, _GIVE)]
    blocks = [*cones, Cone("nonneg", sparse.vstack([eye, -eye]), np.concatenate(limits))]
    for tie, room, own in zip(ties, rooms, columns, strict=True):
        blocks += tie.lifted(room, own)
    distances = [rows.margins(x).t for rows in kept]
    floors = [np.where((t >= 0) & (t < _REACH), t, -np.inf) for t in distances]
    # Of the ways to find the room, take a cheap one: a penalty's variable must stay put.
    gradient = task_of(program).gradient(x)
    cost = _GIVE * gradient / (np.abs(gradient) @ nearby.scale or 1.0)
    linear = np.append(cost, -np.ones(count))
    working = [first_rows(rows) for rows in kept]
    inner = solve_at_quantiles(nearby, kept, floors, working, cones=blocks, linear=linear).x
    if inner is None:
        return x
    there = values_of(ties, inner)
    free = (here > 0) & (there < -_FREE * np.concatenate(rooms))
    share = (here[free] / (here[free] - there[free])).max(initial=0.0)
    # The step itself is rounded, and so is a limit of 0 that it is measured against.
    return x + min(2 * share + 1e-9, 1.0) * (inner - x) if free.any() else x
