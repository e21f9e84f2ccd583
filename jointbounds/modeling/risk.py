"""The risk of any constraints at the variables' present values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import inf
from warnings import warn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, NonPos, Zero
from scipy import sparse

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sampling import Goal
from jointbounds.gaussian.sobol import Seed
from jointbounds.modeling.atoms import nodes_of
from jointbounds.modeling.bilinear import Affine
from jointbounds.modeling.black_box import BlackBox, black_boxes, notes_of, plain_refusals
from jointbounds.modeling.chance import Chance, Inequalities, require_constraint
from jointbounds.modeling.compiler import rows_of
from jointbounds.modeling.composed import Composition
from jointbounds.modeling.derivatives import VALUES_AT_ONCE
from jointbounds.modeling.evaluation import Evaluation, Key, key_of, value_of
from jointbounds.modeling.loadings import NotAffine
from jointbounds.modeling.noise import (
    RandomVector,
    Samples,
    joint_factor,
    joint_law,
    random_vectors,
    require_equally_many,
)
from jointbounds.modeling.pieces import pieces_of
from jointbounds.modeling.stepwise import composed_rows
from jointbounds.modeling.tree import flat, noisy_nodes, replaced, shown
from jointbounds.nonlinear.risk import risk_of
from jointbounds.rows.black_box import BlackBoxRows, Constraint

_CERTAIN = Estimate(1.0, 1.0, 1.0, 0.0, samples=0, converged=True)
_IMPOSSIBLE = Estimate(0.0, 0.0, 0.0, -inf, samples=0, converged=True)
# As shares of a constraint's sides: what an equality or a cone may miss, as in cvxpy, and what
# looks like a solver's residue.
_EQUAL, _RESIDUE = 1e-8, 1e-6
# The variables have become numbers, so the matrix form's decision is a dummy.
_NO_DECISION = np.zeros(1)
_UNSEEN = "This assumes that the samples are independent, and did not choose the decision."


def risk(
    constraints: Chance | Inequalities,
    rtol: float = 0.01,
    *,
    confidence: float = 0.99,
    rng: Seed = 0,
) -> Estimate:
    """The probability that any of these constraints fails, at the variables' present values.

    They may hold any cvxpy expression of the noise, convex or not, and black boxes. NaN counts
    as a failure, and a broken constraint without noise makes the risk 1. Rows that are linear in
    normal noise go to `GaussianSystem.risk`, and those in a `StudentT` or `Mixture` to sums of
    such risks. `Samples` are counted, from `held_out` if all have it, with the interval of Clopper
    and Pearson (1934).

    Args:
        constraints: A cvxpy constraint or a chance constraint, or a list or dict of them.
        rtol: Stop when half the interval's width is at most this fraction of the value.
        confidence: How often the two-sided interval holds the truth.
        rng: The seed or generator of every draw.

    Raises:
        ValueError: A variable or parameter has no value, or a constraint is a random equality.

    >>> import cvxpy as cp, numpy as np, jointbounds as jb
    >>> miss, radius = jb.Normal(np.zeros(2)), cp.Variable(value=3.0)
    >>> round(jb.risk([cp.norm(miss) <= radius]).value, 3)  # exp(-4.5)
    0.011
    """
    goal = Goal.checked(rtol, confidence, None, rng)
    given = _listed(constraints)
    found = _risk(given, goal, rng)
    if notes := notes_of(black_boxes(given)):
        return replace(found, assumes=" ".join(filter(None, [found.assumes, *notes])))
    return found


def _risk(given: Sequence[cp.Constraint], goal: Goal, rng: Seed) -> Estimate:
    leaves = _present_values(given)
    pieces = [piece for one in given if random_vectors(one) for piece in _pieces(one)]
    if any(_is_broken(one, leaves) for one in given if not random_vectors(one)):
        return _CERTAIN
    if not pieces:
        return _IMPOSSIBLE

    generator, evaluated = np.random.default_rng(rng), _Evaluated(pieces, leaves)
    if any(isinstance(vector, Samples) for vector in evaluated.vectors):
        return evaluated.among_samples(goal, generator)
    rows = _matrix_form(pieces, leaves, generator) or evaluated.as_black_box()
    if isinstance(rows, Estimate):
        return rows
    with plain_refusals():
        return risk_of(
            rows, _NO_DECISION, rtol=goal.rtol, confidence=goal.confidence, rng=generator
        )


class _Evaluated:
    """Rows that are worked out atom by atom, which serves for any expression."""

    def __init__(self, pieces: Sequence[cp.Expression], leaves: Mapping[Key, Array]) -> None:
        root = cp.hstack([flat(piece) for piece in pieces])
        self.vectors = random_vectors(root)
        self._evaluation, self._size = Evaluation(root, leaves), root.size
        self._centres = [Evaluation(vector.centre, leaves).at({}) for vector in self.vectors]
        nodes = noisy_nodes([root])
        self._batch = max(VALUES_AT_ONCE // sum(node.size for node in nodes), 1)
        budgets = [node.function.calls for node in nodes if isinstance(node, BlackBox)]
        self._calls = min((calls for calls in budgets if calls is not None), default=None)

    def as_black_box(self) -> BlackBoxRows:
        box = BlackBoxRows(
            self._of_errors,
            size=self._size,
            start=_NO_DECISION,
            eps=0.5,
            factor=joint_factor(self.vectors),
            calls=self._calls,
            columns=[],
            batch=self._batch,
        )
        box.law = joint_law(self.vectors)
        box.gaussian = box.law is None
        return box

    def among_samples(self, goal: Goal, rng: np.random.Generator) -> Estimate:
        """Count failures. The draws are taken as given, so that a tie stays a tie."""
        samples = [vector for vector in self.vectors if isinstance(vector, Samples)]
        pools = {id(v): v.held_out_draws for v in samples if v.held_out_draws is not None}
        fresh = len(pools) == len(samples)
        if not fresh:
            pools = {id(vector): vector.draws for vector in samples}
        require_equally_many(list(pools.values()))
        count, failures = int(min(len(pools[id(samples[0])]), self._calls or inf)), 0
        for first in range(0, count, self._batch):
            size, draws = min(self._batch, count - first), []
            for vector, centre in zip(self.vectors, self._centres, strict=True):
                if id(vector) in pools:
                    draws.append(pools[id(vector)][first : first + size].copy())
                else:
                    draws.append(centre + vector.draw(size, rng).reshape(size, *vector.shape))
            failures += size - int((self._of_draws(draws) <= 0).all(axis=1).sum())
        found = Estimate.from_counts(failures, count, goal.confidence)
        converged = found.high - found.low <= 2 * goal.rtol * found.value
        return replace(found, converged=converged, assumes="" if fresh else _UNSEEN)

    def _of_errors(self, x: Array, errors: Array) -> Array:
        ends = np.cumsum([vector.size for vector in self.vectors])[:-1]
        pairs = zip(self._centres, np.split(errors, ends, axis=1), strict=True)
        return self._of_draws([mean + own.reshape(len(own), *mean.shape) for mean, own in pairs])

    def _of_draws(self, draws: Sequence[Array]) -> Array:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            return self._evaluation.at(dict(zip(map(key_of, self.vectors), draws, strict=True)))


def _matrix_form(
    pieces: Sequence[cp.Expression], leaves: Mapping[Key, Array], rng: np.random.Generator
) -> Constraint | Estimate | None:
    """The rows as `chance` would compile them, or their risk if it is plain. None if it cannot."""
    nodes = noisy_nodes(pieces)
    if not all(isinstance(node, AffAtom | BlackBox | RandomVector) for node in nodes):
        return None
    # At fixed values, any function of the variables is a number that noise may be multiplied by.
    noisy = set(map(id, nodes))
    fixed = [arg for node in nodes for arg in node.args if id(arg) not in noisy]
    fixed += [piece for piece in pieces if id(piece) not in noisy]
    numbers = {
        id(part): cp.Constant(_value(part, leaves))
        for part in fixed
        if part.size and (part.variables() or black_boxes([part]))
    }
    frozen = replaced(pieces, numbers)
    try:
        item = Chance([piece <= 0 for piece in frozen], 0.5, None)
    except NotAffine:
        return None
    offset = np.concatenate([_value(mean, leaves) for mean in [*item.means, *item.inputs]])
    own = offset[: sum(mean.size for mean in item.means)]
    if not (own < inf).all() or any(_is_broken(one, leaves) for one in item.certain):
        return _CERTAIN
    if not np.isfinite(item.loadings.terms().alone.data).all():
        return None
    means = Affine(sparse.csr_array((len(offset), 1)), offset)
    no_multipliers = Affine(sparse.csr_array((0, 1)), np.zeros(0))
    if not item.boxes:
        rows, _, quiet = rows_of(item, means, no_multipliers, rng)
        return _CERTAIN if (own[quiet] > 0).any() else rows
    composition = Composition(item, means, no_multipliers)
    if (own[composition.quiet] > 0).any():
        return _CERTAIN
    if not len(composition.entries):
        return _IMPOSSIBLE
    budgets = [box.function.calls for box in item.boxes if box.function.calls is not None]
    calls = min(budgets, default=None)
    return composed_rows(composition, start=_NO_DECISION, eps=0.5, calls=calls)


def _listed(given: Chance | Inequalities) -> list[cp.Constraint]:
    if isinstance(given, cp.Expression) or not isinstance(given, Iterable):
        given = [given]
    constraints = []
    for item in given.values() if isinstance(given, Mapping) else given:
        if isinstance(item, Chance):
            constraints += [constraint for _, constraint in item.written]
        else:
            require_constraint(item)
            constraints.append(item)
    return constraints


def _present_values(constraints: Sequence[cp.Constraint]) -> dict[Key, Array]:
    leaves = {}
    for node in nodes_of(constraints):
        if isinstance(node, cp.Variable):
            if (value := value_of(node)) is None:
                raise ValueError(
                    f"Variable {node.name()} has no value, so the constraints have no risk yet. "
                    "Set its .value, or solve a problem that holds it."
                )
            leaves[key_of(node)] = value
    return leaves


def _pieces(constraint: cp.Constraint) -> list[cp.Expression]:
    """Expressions that are all at most 0 when a constraint with noise holds."""
    if isinstance(constraint, SOC):
        bound, vectors = constraint.args
        axis = constraint.axis if vectors.ndim == 2 else None
        return [cp.pnorm(vectors, 2, axis=axis) - bound]
    if isinstance(constraint, PSD):
        return [-cp.lambda_min((constraint.expr + constraint.expr.T) / 2)]
    return pieces_of(constraint)


def _is_broken(constraint: cp.Constraint, leaves: Mapping[Key, Array]) -> bool:
    """Whether a constraint without noise fails. An inequality is excused nothing, as in a draw."""
    sides = [_value(arg, leaves) for arg in constraint.args]
    size = max(np.abs(side[np.isfinite(side)]).max(initial=1.0) for side in sides)
    allowed = 0.0
    with np.errstate(invalid="ignore"):
        if isinstance(constraint, Inequality | Equality):
            excess = np.where(sides[0] == sides[1], 0.0, sides[0] - sides[1])
        elif isinstance(constraint, NonNeg | NonPos | Zero):
            excess = -sides[0] if isinstance(constraint, NonNeg) else sides[0]
        else:
            excess = np.asarray(constraint.violation())
    if not isinstance(constraint, Inequality | NonNeg | NonPos):
        excess, allowed = np.abs(excess), _EQUAL * size
    worst = excess.max(initial=0.0)
    if allowed < worst <= _RESIDUE * size:
        warn(
            f"The risk is 1 because {shown(constraint)}, which has no noise, is missed by "
            f"{worst:.2g}. If that is a solver's residue, leave the constraint out.",
            stacklevel=5,
        )
    return not worst <= allowed


def _value(expression: cp.Expression, leaves: Mapping[Key, Array]) -> Array:
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        return Evaluation(expression, leaves).at({})
