"""Draws of any expression at a decision."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.gaussian.sobol import Seed
from jointbounds.modeling.atoms import nodes_of
from jointbounds.modeling.chance import Chance, Output
from jointbounds.modeling.evaluation import Evaluation, key_of, value_of
from jointbounds.modeling.noise import RandomVector, Samples, random_vectors
from jointbounds.modeling.tree import noisy_nodes, shown

# Draws times entries: 400 MB.
MAX_VALUES = 50_000_000
# Of all subexpressions together, for the draws that are worked on at one time.
_VALUES_AT_ONCE = 8_000_000
# The first number of a stream's key, which keeps the kinds of stream apart.
_IN_THE_PROBLEM, _OUTSIDE, _RESAMPLING = range(3)


class Snapshot:
    """The values that a problem's variables and parameters have now, and its random vectors.

    Args:
        model: The objective, the constraints and the chance constraints.
    """

    def __init__(self, model: Sequence[Any]) -> None:
        roots = []
        for item in model:
            if isinstance(item, Chance):
                # Only the means hold the parameters in a Normal's mean.
                roots += [*item.loadings.roots, *item.means, *item.inputs, *item.certain]
            else:
                roots.append(item)
        leaves = [node for node in nodes_of(roots) if isinstance(node, cp.Variable | cp.Parameter)]
        leaves = [leaf for leaf in leaves if not isinstance(leaf, Output)]
        vectors = [leaf for leaf in leaves if isinstance(leaf, RandomVector)]
        values = {key_of(leaf): value_of(leaf) for leaf in leaves}
        self._values = {key: value for key, value in values.items() if value is not None}
        self._places = {key_of(vector): place for place, vector in enumerate(vectors)}
        self._first_id = min(leaf.id for leaf in leaves)
        # For each number of draws, how many held-out ones its Samples have.
        self._held_out: dict[int, set[int]] = {}
        for vector in vectors:
            if isinstance(vector, Samples):
                count = 0 if vector.held_out is None else len(vector.held_out)
                self._held_out.setdefault(len(vector.errors), set()).add(count)

    def simulate(self, expression: cp.Expression, draws: int, rng: Seed) -> Array:
        """Draws of the expression, of shape (draws, *expression.shape)."""
        expression = _checked_expression(expression)
        draws = _checked_draws(draws, expression.size)
        entropy = _entropy(rng)
        nodes = noisy_nodes([expression])
        vectors = random_vectors(expression)
        self._require_pairing([vector for vector in vectors if isinstance(vector, Samples)])
        samplers = {key_of(vector): self._sampler(vector, entropy) for vector in vectors}
        size = sum(node.size for node in nodes if isinstance(node, cp.Expression))
        step = max(_VALUES_AT_ONCE // max(size, 1), 1) if nodes else draws

        result = np.empty((draws, *expression.shape), complex if expression.is_complex() else float)
        evaluation = Evaluation(expression, self._values)
        for start in range(0, draws, step):
            count = min(step, draws - start)
            noise = {key: sampler(count) for key, sampler in samplers.items()}
            result[start : start + count] = evaluation.at(noise)
        return result

    def _sampler(self, vector: RandomVector, entropy: list[int]) -> Callable[[int], Array]:
        """The vector's next draws, from a stream that does not depend on the expression."""
        centre = Evaluation(vector.centre, self._values).at({})
        pool = None
        if isinstance(vector, Samples):
            pool = self._pool(vector)
            key = (_RESAMPLING, len(vector.errors), len(pool))
        elif key_of(vector) in self._places:
            key = (_IN_THE_PROBLEM, self._places[key_of(vector)], 0)
        else:
            # A distance between ids stays the same when the model is built again.
            key = (_OUTSIDE, abs(vector.id - self._first_id), int(vector.id < self._first_id))
        stream = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))

        def sampler(count: int) -> Array:
            if pool is None:
                errors = vector.draw(count, stream)
            else:
                errors = pool[(stream.random(count) * len(pool)).astype(np.intp)]
            return np.asarray(centre + errors.reshape(count, *vector.shape))

        return sampler

    def _pool(self, vector: Samples) -> Array:
        """The held-out errors, if all Samples that this one is paired with have as many."""
        if vector.held_out is None:
            return vector.errors
        theirs = self._held_out.get(len(vector.errors), set())
        return vector.held_out if theirs <= {len(vector.held_out)} else vector.errors

    def _require_pairing(self, vectors: Sequence[Samples]) -> None:
        """Samples from outside the problem can lack the held-out draws that the others use."""
        pools: dict[int, tuple[bool, int]] = {}
        for vector in vectors:
            pool = (self._pool(vector) is vector.errors, len(self._pool(vector)))
            if pools.setdefault(len(vector.errors), pool) != pool:
                raise ValueError(
                    f"Samples with {len(vector.errors):,} draws are paired draw by draw, but "
                    "those in this expression differ in held_out. Give them equally many."
                )


def _checked_expression(given: Any) -> cp.Expression:
    if isinstance(given, cp.Expression):
        return given
    if isinstance(given, cp.Constraint | Chance):
        raise ValueError(
            f"{shown(given)} is a constraint, and simulate takes an expression. For the draws in "
            "which a <= b fails, write result.simulate(a - b) > 0."
        )
    if isinstance(given, Real | np.ndarray):
        return cp.Constant(given)
    raise ValueError(
        f"expression must be one cvxpy expression; got {type(given).__name__}. Of an objective, "
        "pass .expr. For several, call simulate on each: the same rng gives the same noise."
    )


def _checked_draws(draws: Any, size: int) -> int:
    is_number = isinstance(draws, Real) and not isinstance(draws, bool)
    if not (is_number and draws >= 1 and float(draws).is_integer()):
        raise ValueError(f"draws must be a whole number of at least 1; got {draws!r}.")
    if int(draws) * size > MAX_VALUES:
        raise ValueError(
            f"{int(draws):,} draws of {size:,} entries are past the limit of {MAX_VALUES:,} "
            "values. Use fewer draws, or reduce the expression first, as with cp.max or cp.sum."
        )
    return int(draws)


def _entropy(rng: Seed) -> list[int]:
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a non-negative integer, a SeedSequence or a Generator; got {rng!r}."
        ) from None
    return [int(word) for word in generator.integers(1 << 63, size=2)]
