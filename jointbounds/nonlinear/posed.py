"""A problem with black boxes, as one of linear rows at a time."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf
from time import monotonic

import numpy as np
from scipy import sparse

from jointbounds.conic.check import LARGEST_UNIT
from jointbounds.conic.cone import Array, Cone, Indices
from jointbounds.conic.program import (
    ConeProgram,
    cost_size,
    deadline_from_now,
    pulled_towards,
    task_of,
)
from jointbounds.gaussian import Estimate
from jointbounds.rows.audit import Original
from jointbounds.rows.black_box import BlackBoxRows, Constraint, Tangent
from jointbounds.rows.described import Described
from jointbounds.rows.linear import Rows, noise_change, shifted
from jointbounds.rows.model import Model, quantile_of
from jointbounds.rows.run import run
from jointbounds.rows.screening import (
    NO_ROWS,
    distances,
    essential_rows,
    rows_of_worst_samples,
)
from jointbounds.rows.selection import subset
from jointbounds.rows.separable import SeparableRows
from jointbounds.rows.solution import Solution
from jointbounds.rows.wide import is_wide

Programs = ConeProgram | Callable[[Sequence[Tangent]], ConeProgram]

_ROWS_AT_ONCE = 80
# A slope that changes by less than this share is the same, within the error of differences.
_STRAIGHT = 1e-3
_SCREENING_ROUNDS = 30
# Where a round is dear, rows are admitted at first if they add this many times less.
_AHEAD = 10
# The share of eps that is set aside for the rows that were screened out.
_LEFT_OUT = 0.002
# Without noise, a row at its limit holds or fails by the function's own tolerance. So it stays
# clear by this share of what the decision can do to it.
_CUSHION = 2e-5
# Beside rows with noise, a row counts as one without if its deviation is this share of its cushion.
_SILENT = 1e-3
_OF_THE_SPAN = 0.3


class Posed:
    """The program and the constraints. Each list of tangents has a linear constraint as its own.

    Attributes:
        boxes: The black boxes, by their place among the constraints.
        seed: Every solve gets the same, so that only the tangents move its answer.
        deadline: On the clock of `time.monotonic`.
    """

    def __init__(
        self, program: Programs, constraints: Sequence[Constraint], seed: int, original: Original
    ) -> None:
        self.constraints, self.seed, self.original = constraints, seed, original
        self.boxes = {k: c for k, c in enumerate(constraints) if isinstance(c, BlackBoxRows)}
        self.deadline = deadline_from_now(program) if isinstance(program, ConeProgram) else inf
        self._programs = program
        self.fixed_program = program if isinstance(program, ConeProgram) else None
        # For each box that has had two tangents, the variables whose slopes have changed.
        self._curved: dict[int, Indices] = {}
        # For each box, the rows that its last screened solve needed.
        self._needed: dict[int, Indices] = {}
        self._latest: tuple[Sequence[Tangent], ConeProgram] | None = None

    @property
    def out_of_time(self) -> bool:
        """Whether the deadline has passed."""
        return monotonic() >= self.deadline

    def stream(self, number: int) -> np.random.Generator:
        """Draws that are independent of the solves' and of other numbers'."""
        return np.random.default_rng([self.seed, number])

    def program(self, tangents: Sequence[Tangent], damping: float = 0.0) -> ConeProgram:
        """The program for these tangents, with a price on leaving their anchor."""
        if isinstance(self._programs, ConeProgram):
            program = self._programs
        else:
            if self._latest is None or self._latest[0] is not tangents:
                self._latest = (tangents, self._programs(tangents))
            program = self._latest[1]
        if not damping:
            return program
        anchors = [(k, a) for k in self.boxes if (a := tangents[k].anchor) is not None]
        if not anchors:
            return program
        columns = np.unique(np.concatenate([self._columns(k) for k, _ in anchors]))
        anchor = anchors[0][1]
        return pulled_towards(program, anchor, self._sizes(program, anchor), columns, damping)

    def compare(self, k: int, before: Tangent, after: Tangent) -> None:
        """Note which variables bend box k. The others, such as a bound on it, need no damping."""
        if before.anchor is not None and after.anchor is not before.anchor:
            old, new = before.rows, after.rows
            changed = abs(new.slope - old.slope).sum(axis=0) > _STRAIGHT * old.slope_sizes.sum(
                axis=0
            )
            if new.loading_slope is not None:
                changed |= new.noise_sizes.sum(axis=0) > 0
            self._curved[k] = np.union1d(self._curved.get(k, NO_ROWS), np.flatnonzero(changed))

    def completed(self, method: Described, tangents: Sequence[Tangent]) -> list[Tangent] | None:
        """The tangents, with the straight variables of their anchor at their best for the others.

        Its cost is then the true one. None if no straight variable has a cost, or none will do.
        """
        program, anchor = self.program(tangents), tangents[min(self.boxes)].anchor
        curved = np.unique(np.concatenate([self._columns(k) for k in self.boxes]))
        if anchor is None or not np.delete(program.linear, curved).any():
            return None
        pinned = copy.copy(program)
        pins = Cone("zero", sparse.eye_array(len(curved)), anchor[curved]).on(curved)
        pinned.cones = [*program.cones, pins]
        if (x := self.solution(method, pinned, tangents).x) is None:
            return None
        x[curved] = anchor[curved]
        return [replace(t, anchor=x) if k in self.boxes else t for k, t in enumerate(tangents)]

    def _columns(self, k: int) -> Indices:
        curved = self._curved.get(k, NO_ROWS)
        return curved if len(curved) else self.boxes[k].columns

    def step(self, tangents: Sequence[Tangent], x: Array) -> Array:
        """From where the slopes were taken to x, in shares of the sizes of the boxes' variables."""
        program, step = self.program(tangents), np.zeros(len(x))
        for k in self.boxes:
            if (anchor := tangents[k].anchor) is None:
                return step + inf
            columns = self._columns(k)
            own = ((x - anchor) / self._sizes(program, anchor))[columns]
            step[columns] = np.where(abs(own) > abs(step[columns]), own, step[columns])
        return step

    def drift(self, tangents: Sequence[Tangent], x: Array) -> float:
        """The largest such share. Straight variables count, since they move the design point."""
        program, drift = self.program(tangents), 0.0
        for k, box in self.boxes.items():
            if (anchor := tangents[k].anchor) is None:
                return inf
            shares = np.abs(x - anchor) / self._sizes(program, anchor)
            drift = max(drift, float(shares[box.columns].max(initial=0.0)))
        return drift

    def saving(self, tangents: Sequence[Tangent], x: Array, other: Array) -> float:
        """How much less the other decision costs than x, as a share of the cost's size."""
        program = self.program(tangents)
        return (program.value(x) - program.value(other)) / cost_size(
            program, self._sizes(program, x)
        )

    def missing_curvature(
        self, before: Sequence[Tangent], after: Sequence[Tangent], x: Array
    ) -> float:
        """The damping that would have made the step to x pay for how far the rows bent away."""
        program, wanted = self.program(before), 0.0
        for k, box in self.boxes.items():
            if (anchor := before[k].anchor) is None or not (x - anchor)[self._columns(k)].any():
                continue
            rows, sizes, quantile = (
                before[k].rows,
                self._sizes(program, anchor),
                quantile_of(box.eps),
            )
            old, new = rows.margins(x), after[k].rows.margins(x)
            errors = new.mean - old.mean + max(quantile, 0.0) * (new.std - old.std)
            lengths = np.sqrt((rows.slope * rows.slope) @ sizes**2)
            bent = new.t < quantile + 1
            # How far the boundary has moved, and what that costs, both in `sizes`.
            distance = (errors[bent] / np.maximum(lengths[bent], 1e-100)).max(initial=0.0)
            step = ((x - anchor) / sizes)[self._columns(k)]
            task = task_of(program)
            extra = min(distance, np.linalg.norm(step)) * np.linalg.norm(task.gradient(x) * sizes)
            own = task.value(x) - task.value(anchor) - task.gradient(anchor) @ (x - anchor)
            wanted = max(wanted, 2 * (extra - own) / (step @ step) / cost_size(program, sizes))
        return float(wanted)

    def _sizes(self, program: ConeProgram, anchor: Array) -> Array:
        """How far each variable must move to change a function much."""
        start = np.abs(next(iter(self.boxes.values())).start)
        sizes = np.minimum(
            np.minimum(program.scale, LARGEST_UNIT), np.where(start > 0, 10 * start, inf)
        )
        width = program.upper - program.lower
        sizes = np.minimum(sizes, np.where(width > 0, width, inf))
        # The scale may come from idle bounds, so a value above 1 speaks for itself.
        sizes = np.where(np.abs(anchor) > np.minimum(sizes, 1.0), np.abs(anchor), sizes)
        return np.maximum(sizes, self._least_sizes(anchor))

    def _least_sizes(self, anchor: Array) -> Array:
        """All steps share one function, so a variable near zero is measured by the other steps."""
        spans = np.full(len(anchor), inf)
        for box in self.boxes.values():
            own = box.spans(anchor)[box.columns] if isinstance(box, SeparableRows) else 0.0
            spans[box.columns] = np.minimum(spans[box.columns], own)
        return _OF_THE_SPAN * np.where(spans < inf, spans, 0.0)

    def risk(self, rows: Rows, x: Array) -> Estimate:
        """The risk of linear rows, with the same draws at every decision."""
        return Tangent(rows).risk(x, rng=self.seed + 1)

    def model(self, program: ConeProgram, rows: Sequence[Rows]) -> Model:
        """What a method is given."""
        model = Model(program, rows, self.seed)
        model.program.deadline = min(self.deadline, model.program.deadline or inf)
        return model

    def solution(
        self, method: Described, program: ConeProgram, tangents: Sequence[Tangent]
    ) -> Solution:
        """The method's answer on the tangents."""
        rows = [tangent.rows for tangent in tangents]
        for k, box in self.boxes.items():
            if box.noiseless:
                reach = rows[k].slope_sizes @ np.minimum(program.scale, LARGEST_UNIT)
                rows[k] = shifted(rows[k], _CUSHION * reach)
            elif (anchor := tangents[k].anchor) is not None:
                rows[k] = _cushioned(rows[k], anchor)
        many = [k for k in self.boxes if k < len(rows) and rows[k].size > _ROWS_AT_ONCE]
        if method.needs == "the nearest row":
            # Many wide rows may bind, and the solve finds those itself in fewer rounds.
            many = [k for k in many if not is_wide(rows[k])]
        # Under another law, the nearest rows need not be the riskiest.
        if many and method.needs != "every row" and all(rows[k].law is None for k in many):
            anchored = {k: replace(tangents[k], rows=rows[k]) for k in many}
            if (solution := self._screened(method, program, rows, anchored)) is not None:
                return solution
        return run(method, self.model(program, rows), self.original)

    def _screened(
        self,
        method: Described,
        program: ConeProgram,
        rows: Sequence[Rows],
        many: dict[int, Tangent],
    ) -> Solution | None:
        """Solve on a few rows, and add those that the solution shows to be missing."""
        share = 1e-2 if method.needs == "the nearest row" else _LEFT_OUT / 4
        kept = 1 - _LEFT_OUT if method.needs == "the failure region" else 1.0
        known = {}
        for k, tangent in many.items():
            x = self.boxes[k].start if tangent.anchor is None else tangent.anchor
            depth = quantile_of(rows[k].eps)
            if is_wide(rows[k]) or isinstance(self.boxes[k], SeparableRows):
                known[k] = self._first_of_wide(k, program, rows, x, share)
            else:
                known[k] = essential_rows(rows[k].margins(x), depth, share=share, most=12)
        for _ in range(_SCREENING_ROUNDS):
            few = list(rows)
            for k, index in known.items():
                few[k] = subset(rows[k], index).replace(eps=kept * rows[k].eps)
            solution = run(method, self.model(program, few), self.original)
            if solution.x is None:
                return solution
            grown = {k: _grown(method, rows[k], solution.x, known[k], share) for k in known}
            if all(len(grown[k]) == len(known[k]) for k in known):
                for k, index in known.items():
                    solution.binding[k] = index[solution.binding[k]]
                self._needed.update(known)
                # Those risks are of the chosen rows only.
                solution.known_risks = None
                return solution
            known = {k: _with_broken(self.boxes[k], rows[k], solution.x, grown[k]) for k in known}
        return None

    def _first_of_wide(
        self, k: int, program: ConeProgram, rows: Sequence[Rows], x: Array, share: float
    ) -> Indices:
        """Many variables can bring many rows to their limits, so start from an answer that does."""
        relaxed = None if k in self._needed else self.model(program, rows).relaxation.x
        at, known = rows[k].margins(x if relaxed is None else relaxed), self._needed.get(k, NO_ROWS)
        depth = quantile_of(rows[k].eps)
        return essential_rows(at, depth, known, share=share / _AHEAD, most=len(rows[k].columns))


def _cushioned(rows: Rows, anchor: Array) -> Rows:
    """Keep the rows that no decision gives noise clear of their limits, such as those at night."""
    cushion = _CUSHION * (np.abs(rows.offset) + rows.slope_sizes @ np.abs(anchor))
    noise = rows.noise_terms + noise_change(rows, np.maximum(np.abs(anchor), 1.0))
    silent = noise < _SILENT * cushion
    return shifted(rows, cushion * silent) if silent.any() else rows


def _with_broken(box: BlackBoxRows, rows: Rows, x: Array, known: Indices) -> Indices:
    """Add each step's nearest row if x breaks it. The worst would hide the others for a round."""
    if not isinstance(box, SeparableRows):
        return known
    t = distances(rows.margins(x))
    nearest = np.array([group.start + np.argmin(t[group]) for group in box.groups])
    return np.union1d(known, nearest[t[nearest] < quantile_of(rows.eps)])


def _grown(method: Described, rows: Rows, x: Array, known: Indices, share: float) -> Indices:
    """The known rows, and more if the method's answer x needs them."""
    at, depth = rows.margins(x), quantile_of(rows.eps)
    if method.needs == "the nearest row" and distances(at)[known].min() <= distances(at).min():
        return known
    # Rows are admitted more readily than they are missed, or each round finds one more.
    needed = essential_rows(at, depth, known, share=3 * share, most=1)
    if method.needs == "the worst samples":
        needed = np.union1d(needed, rows_of_worst_samples(rows, x))
    if len(needed) == len(known):
        return known
    return essential_rows(at, depth, needed, share=share, most=max(12, len(known)))
