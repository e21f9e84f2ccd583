"""From an objective, constraints and chance constraints to the matrix form."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Indices
from jointbounds.conic.magnitudes import typical_magnitudes
from jointbounds.conic.program import ConeProgram
from jointbounds.modeling.bilinear import Affine
from jointbounds.modeling.black_box import notes_of
from jointbounds.modeling.chance import Chance
from jointbounds.modeling.composed import ComposedRows, Composition, quickest
from jointbounds.modeling.noise import joint_draws, joint_factor, joint_law
from jointbounds.modeling.start import Start, variables_of
from jointbounds.modeling.stepwise import composed_rows
from jointbounds.modeling.stuffing import Stuffed, Stuffing
from jointbounds.modeling.tree import flat
from jointbounds.rows.black_box import Constraint
from jointbounds.rows.focus import shape_of
from jointbounds.rows.linear import Rows


@dataclass(frozen=True)
class Compiled:
    """The matrix form at the parameters' present values.

    Attributes:
        program: The part without noise.
        constraints: The rows of each chance constraint.
        entries: For each of these, which of its written entries the rows are.
        stand_ins: The columns of the variables that bound means that are not affine.
        certain: For each chance constraint, its inequalities and entries without noise.
        remark: What was guessed, if anything.
        notes: What the black boxes say of themselves.
    """

    program: ConeProgram
    constraints: list[Constraint]
    entries: list[Indices]
    stand_ins: Indices
    certain: list[Cone]
    remark: str
    notes: Sequence[str] = ()


class Compiler:
    """Holds what cvxpy has worked out, so that a second solve only refreshes the numbers.

    Attributes:
        cost: The expression to minimise.
        curved_limits: The inequalities without noise that are not affine.
        curved_means: The expressions behind the stand-ins.
    """

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize,
        constraints: Sequence[cp.Constraint],
        chances: Sequence[Chance],
    ) -> None:
        self.cost = objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
        everything = [*constraints, *(c for item in chances for c in item.certain)]
        self.curved_limits = [c for c in _inequalities(everything) if not c.expr.is_affine()]
        self.curved_means: list[cp.Expression] = []
        self._chances, self._constraints = chances, list(constraints)
        self._watched: list[cp.Expression] = []
        self._is_stand_in: list[bool] = []
        # Each of the user's inequalities that is posed through a stand-in, with its substitute.
        self._substitutes: list[tuple[cp.Constraint, cp.Constraint]] = []
        self._places = []
        for item in chances:
            means = self._watch([*item.means, *item.inputs])
            multipliers = self._watch([flat(m) for m in item.loadings.multipliers])
            self._places.append((means, multipliers, self._watch_certain(item.certain)))
        self._searched = variables_of([item for item in chances if item.boxes])
        self._searched_place = self._watch([flat(variable) for variable in self._searched])
        self.stuffing = Stuffing(objective, self._constraints, self._watched)

    def _watch(self, expressions: Sequence[cp.Expression]) -> slice:
        """Have the matrices of these vectors, or of stand-ins above them, written down."""
        start = len(self._is_stand_in)
        for expression in expressions:
            self._is_stand_in += [not expression.is_affine()] * expression.size
            if expression.is_affine():
                self._watched.append(expression)
            else:
                self.curved_means.append(expression)
                self._watched.append(cp.Variable(expression.size))
                self._constraints.append(expression <= self._watched[-1])
        return slice(start, len(self._is_stand_in))

    def _watch_certain(self, constraints: Sequence[cp.Constraint]) -> slice:
        start = len(self._is_stand_in)
        for constraint in constraints:
            posed = constraint
            if isinstance(constraint, Inequality):
                self._watch([flat(constraint.expr)])
                if not constraint.expr.is_affine():
                    posed = self._watched[-1] <= 0
                    self._substitutes.append((constraint, posed))
            self._constraints.append(posed)
        return slice(start, len(self._is_stand_in))

    def compile(self, rng: np.random.Generator, options: Mapping[str, Any] | None) -> Compiled:
        """Refresh the numbers."""
        stuffed = self.stuffing.stuff()
        cones, entries, certain = list(stuffed.cones), [], []
        parts: list[Rows | Composition] = []
        for item, (means, multipliers, plain) in zip(self._chances, self._places, strict=True):
            part, noisy, quiet = _part_of(
                item, _affine(stuffed, means), _affine(stuffed, multipliers), rng
            )
            parts.append(part)
            entries.append(noisy)
            cones.append(_at_most_zero(stuffed, means.start + quiet))
            certain.append(_at_most_zero(stuffed, np.r_[means.start + quiet, plain]))

        linear = [part for part in parts if isinstance(part, Rows)]
        shapes = [*cones, *map(shape_of, linear)]
        finite = [np.isfinite(c.b).all() and np.isfinite(c.value).all() for c in shapes]
        if not all(finite + [part.is_finite() for part in parts if isinstance(part, Composition)]):
            raise ValueError("A constraint holds NaN or infinity. Check its data.")
        program = _program_of(stuffed, cones, shapes, options)
        stand_ins = stuffed.slope[np.flatnonzero(self._is_stand_in)].indices
        if len(linear) == len(parts):
            return Compiled(program, list(linear), entries, stand_ins, certain, "")

        composed = [part for part in parts if isinstance(part, Composition)]
        start = Start(
            program,
            self._searched,
            _affine(stuffed, self._searched_place),
            lambda x: all(part.has_value(x) for part in composed),
        )
        start.set_stand_ins(self.curved_means, stand_ins)
        program = _program_of(stuffed, cones, [*shapes, start.shape()], options)
        constraints: list[Constraint] = [
            part if isinstance(part, Rows) else self._composed_rows(item, part, start, rng)
            for item, part in zip(self._chances, parts, strict=True)
        ]
        notes = notes_of([box for item in self._chances for box in item.boxes])
        return Compiled(program, constraints, entries, stand_ins, certain, start.remark(), notes)

    def _composed_rows(
        self, item: Chance, composition: Composition, start: Start, rng: np.random.Generator
    ) -> ComposedRows:
        # Chance constraints that hold the same black box share its budget.
        users = Counter(box.function for other in self._chances for box in other.boxes)
        functions = [box.function for box in item.boxes]
        shares = [f.calls / users[f] for f in functions if f.calls is not None]
        budgets = [max(share - start.calls, 1) for share in shares]
        return composed_rows(
            composition,
            start=start.x,
            eps=item.eps,
            calls=min(budgets, default=None),
            samples=joint_draws(item.noise, rng, held_out=False),
            held_out=joint_draws(item.noise, rng, held_out=True),
        )

    def unpack(self, x: Array | None, multipliers: Sequence[Array]) -> None:
        """Give the variables their values, and the constraints without noise their duals."""
        self.stuffing.unpack(x, multipliers)
        for constraint, substitute in self._substitutes:
            dual = substitute.dual_value
            if dual is not None:
                dual = np.reshape(dual, constraint.shape)[()]
            constraint.dual_variables[0].save_value(dual)


def _inequalities(constraints: Sequence[cp.Constraint]) -> list[Inequality]:
    return [constraint for constraint in constraints if isinstance(constraint, Inequality)]


def _affine(stuffed: Stuffed, place: slice) -> Affine:
    return Affine(stuffed.slope[place], stuffed.offset[place])


def _program_of(
    stuffed: Stuffed, cones: list[Cone], shapes: list[Cone], options: Mapping[str, Any] | None
) -> ConeProgram:
    """The part without noise, with magnitudes that suit these shapes."""
    size = len(stuffed.linear)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    lower[stuffed.booleans], upper[stuffed.booleans] = 0.0, 1.0
    scale = typical_magnitudes(shapes, stuffed.linear)
    scale[stuffed.booleans] = 1.0
    program = ConeProgram(
        linear=stuffed.linear,
        quadratic=stuffed.quadratic,
        constant=stuffed.constant,
        lower=lower,
        upper=upper,
        cones=cones,
        integers=np.union1d(stuffed.integers, stuffed.booleans),
        scale=scale,
        options=options,
    )
    program.clip_box = _box_of(stuffed.cones[1], lower, upper)
    return program


def _box_of(rows: Cone, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds among these rows. cvxpy clips values to some, so the checks must see that."""
    alone = (np.bincount(rows.row)[rows.row] == 1) & (np.abs(rows.value) == 1)
    lower, upper, limit = lower.copy(), upper.copy(), rows.b[rows.row]
    below, above = alone & (rows.value < 0), alone & (rows.value > 0)
    np.maximum.at(lower, rows.column[below], 0.0 - limit[below])
    np.minimum.at(upper, rows.column[above], limit[above])
    return lower, upper


def _at_most_zero(stuffed: Stuffed, index: Indices) -> Cone:
    index = index[stuffed.offset[index] != -np.inf]
    if not len(index):
        return Cone("nonneg", np.zeros((0, 0)), [])
    return Cone("nonneg", stuffed.slope[index], -stuffed.offset[index])


def _part_of(
    item: Chance, means: Affine, multipliers: Affine, rng: np.random.Generator
) -> tuple[Rows | Composition, Indices, Indices]:
    """The rows with noise, their places among the entries, and the places of the others."""
    if not item.boxes:
        return rows_of(item, means, multipliers, rng)
    composition = Composition(item, means, multipliers)
    if len(composition.entries):
        return composition, composition.entries, composition.quiet
    # Parameters or infinite limits have switched every row off.
    slope = sparse.csr_array((1, means.slope.shape[1]))
    idle = Rows(offset=[-1.0], slope=slope, loading=[[0.0]], eps=item.eps)
    return idle, composition.entries, composition.quiet


def rows_of(
    item: Chance, means: Affine, multipliers: Affine, rng: np.random.Generator
) -> tuple[Rows, Indices, Indices]:
    """As `_part_of`, for a chance constraint without black boxes."""
    slope, offset = means.slope, means.offset
    terms, vectors = item.loadings.terms(), item.loadings.vectors
    loading, loading_slope = terms.in_the_decision(multipliers.slope, multipliers.offset)
    has_noise = np.diff(terms.alone.indptr) + np.diff(terms.paired.indptr) > 0
    noisy = np.flatnonzero(has_noise & (offset != -np.inf))
    p = loading.shape[1]
    slope, offset, loading = slope[noisy], offset[noisy], loading[noisy]
    if not len(noisy):
        # Parameters can switch all noise off; one row that always holds keeps the methods simple.
        slope, offset = sparse.csr_array((1, slope.shape[1])), -np.ones(1)
        loading, loading_slope = np.zeros((1, p)), None
    if loading_slope is not None:
        loading_slope = loading_slope[(noisy[:, None] * p + np.arange(p)).ravel()]
    samples = joint_draws(vectors, rng, held_out=False)
    rows = Rows(
        offset=offset,
        slope=quickest(slope),
        loading=loading,
        loading_slope=loading_slope,
        factor=joint_factor(vectors),
        samples=samples,
        held_out=joint_draws(vectors, rng, held_out=True),
        eps=item.eps,
    )
    centres = np.concatenate([np.ravel(vector.centre.value) for vector in vectors])
    rows.folded = abs(loading) @ np.abs(centres)
    # Beside samples the factor gives only the covariance, in which each Normal counts exactly.
    rows.law = joint_law(vectors)
    rows.gaussian = samples is None and rows.law is None
    return rows, noisy, np.flatnonzero(~has_noise)
