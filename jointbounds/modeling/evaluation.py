"""The value of any expression, for given values of its leaves and batches of its noise."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf

from jointbounds.conic.cone import Array
from jointbounds.modeling.atoms import (
    SETTINGS,
    densified,
    is_perspective,
    nodes_of,
    numeric,
    parts_of,
)
from jointbounds.modeling.batches import on_batch
from jointbounds.modeling.noise import RandomVector
from jointbounds.modeling.tree import noisy_nodes, shown

# cvxpy's id survives pickling, but another process may give it to another leaf.
Key = tuple[int, str, tuple[int, ...]]


class Evaluation:
    """An expression's value for batches of noise. Its other parts are worked out only once.

    It never reads an atom's `value`, which would use the variables' present values.
    """

    def __init__(self, root: cp.Expression, leaves: Mapping[Key, Array]) -> None:
        self._root, self._leaves = root, leaves
        self._noisy = {id(node) for node in noisy_nodes([root])}
        self._nodes = nodes_of([root], _inputs_of)
        self._values: dict[int, Any] = {}

    def at(self, noise: Mapping[Key, Array]) -> Array:
        """A batch, or the plain value of an expression without noise."""
        for node in self._nodes:
            if id(node) in self._noisy or id(node) not in self._values:
                self._values[id(node)] = self._value(node, noise)
        return densified(self._values[id(self._root)])

    def _value(self, node: cp.Expression, noise: Mapping[Key, Array]) -> Any:
        if isinstance(node, RandomVector):
            return noise[key_of(node)]
        if isinstance(node, Leaf):
            return self._leaf(node)
        if is_perspective(node):
            return self._perspective(node, noise)
        if not node.size:
            count = [len(next(iter(noise.values())))] if id(node) in self._noisy else []
            return np.zeros((*count, *node.shape))
        atom, values = self._with_settings(node), [self._values[id(arg)] for arg in node.args]
        if id(node) not in self._noisy:
            return numeric(atom, values)
        return on_batch(atom, values, [id(arg) in self._noisy for arg in node.args])

    def _leaf(self, leaf: Leaf) -> Any:
        if isinstance(leaf, cp.Constant):
            return leaf.value if leaf.ndim == 2 else densified(leaf.value)
        if key_of(leaf) in self._leaves:
            return self._leaves[key_of(leaf)]
        if isinstance(leaf, cp.Variable):
            raise ValueError(
                f"{leaf.name()} is not a variable of this problem, so the result has no value "
                "for it. Use the problem's own variables, or put numbers in its place."
            )
        if (value := value_of(leaf)) is None:
            raise ValueError(f"Parameter {leaf.name()} has no value. Set its .value.")
        return value

    def _with_settings(self, atom: cp.Expression) -> cp.Expression:
        """The atom, or a copy with numbers for the parameters that it would read by itself."""
        numbers = {}
        for name in SETTINGS:
            setting = vars(atom).get(name)
            if id(setting) in self._noisy:
                raise ValueError(
                    f"In {shown(atom)}, noise is an exponent or a threshold, which cvxpy cannot "
                    "evaluate. Simulate the parts with one rng, and combine them in numpy."
                )
            if isinstance(setting, cp.Expression) and not isinstance(setting, cp.Constant):
                numbers[name] = cp.Constant(self._values[id(setting)])
        if not numbers:
            return atom
        copy = object.__new__(type(atom))
        vars(copy).update(vars(atom), **numbers)
        return copy

    def _perspective(self, atom: cp.Expression, noise: Mapping[Key, Array]) -> Array:
        """s * f(x / s), where x are f's variables. cvxpy would assign x / s to them."""
        s, f = self._values[id(atom.args[0])].item(), atom.f
        if np.isclose(s, 0):
            if atom.f_recession is None:
                raise ValueError(f"{shown(atom)} has s = 0. Give it an f_recession for that case.")
            s, f = 1.0, atom.f_recession
        scaled = {key_of(x): self._leaf(x) / s for x in f.variables()}
        value = s * Evaluation(f, {**self._leaves, **scaled}).at(noise)
        if id(atom) not in self._noisy:
            return np.asarray(value).reshape(atom.shape)
        count = len(next(iter(noise.values())))
        return np.broadcast_to(np.ravel(value), count).reshape(count, *atom.shape)


def _inputs_of(node: cp.Expression) -> list[cp.Expression]:
    """The parts whose values make this node's."""
    if isinstance(node, Leaf):
        return []
    if isinstance(node, SuppFuncAtom) or not isinstance(node, Atom):
        raise ValueError(
            f"{shown(node)} is defined by constraints, so it has no formula to simulate. Write "
            "it with ordinary atoms, or put its .value in its place if it holds no noise."
        )
    return list(node.args) if is_perspective(node) else parts_of(node)


def value_of(leaf: Leaf) -> Array | None:
    """A copy of a variable's or parameter's value."""
    # Reading the `value` of a leaf with a sparsity pattern draws a warning.
    value = leaf.value if leaf.sparse_idx is None else leaf.value_sparse
    return None if value is None else densified(value).copy()


def key_of(leaf: Leaf) -> Key:
    """What a leaf is known by."""
    return leaf.id, leaf.name(), leaf.shape
