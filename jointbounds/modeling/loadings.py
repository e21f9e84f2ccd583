"""How much of each error reaches each entry of an expression.

The noise in an expression is a sum of terms, each an error alone or an error times one entry
of a *multiplier*: an expression in the variables that a noisy argument is multiplied by.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from scipy import sparse

from jointbounds.conic.cone import Array, Indices, Matrix
from jointbounds.modeling.atoms import evaluable
from jointbounds.modeling.jacobians import evaluate, jacobian, probe, product_terms
from jointbounds.modeling.noise import RandomVector
from jointbounds.modeling.tree import noisy_nodes, shown
from jointbounds.rows.storage import product, stored

_OTHERWISE = "compute it in a function, and give that to jb.blackbox."


class NotAffine(ValueError):
    """An expression is not affine in its noise.

    Attributes:
        node: The part that is not.
    """

    def __init__(self, message: str, node: cp.Expression | None = None) -> None:
        super().__init__(message)
        self.node = node


@dataclass(frozen=True)
class Terms:
    """Entry i holds `alone[i] @ errors`, and `paired[i, k]` times an error and a multiplier.

    Term k joins error `error[k]` with entry `entry[k]` of the multipliers, taken in turn.
    """

    alone: sparse.csr_array
    paired: sparse.csr_array
    error: Indices
    entry: Indices

    def in_the_decision(self, slope: Matrix, offset: Array) -> tuple[Matrix, Matrix | None]:
        """`Rows.loading` and `loading_slope`, where the multipliers are slope @ x + offset."""
        if not self.paired.nnz:
            return stored(self.alone), None
        loading, paired = self.alone.toarray(), self.paired.tocoo()
        slot = paired.row.astype(np.intp) * loading.shape[1] + self.error[paired.col]
        shape = (loading.size, len(offset))
        weights = sparse.csr_array((paired.data, (slot, self.entry[paired.col])), shape=shape)
        return loading + (weights @ offset).reshape(loading.shape), weights @ slope


class Loadings:
    """Checks that expressions are affine in their noise, and follows it through them."""

    def __init__(self, roots: Sequence[cp.Expression]) -> None:
        self.roots, self._nodes = roots, noisy_nodes(roots)
        self._noisy = {id(node) for node in self._nodes}
        self.vectors = [node for node in self._nodes if isinstance(node, RandomVector)]
        self.multipliers: list[cp.Expression] = []
        self.has_parameters = False
        # The position of the noisy argument of each product.
        self._products: dict[int, int] = {}
        self._terms: Terms | None = None
        with_variables: set[int] = set()
        for node in self._nodes:
            if isinstance(node, RandomVector):
                continue
            if any(id(arg) in with_variables for arg in node.args):
                with_variables.add(id(node))
            position = product_position(node, [id(arg) in self._noisy for arg in node.args])
            if position is None:
                continue
            self._products[id(node)] = position
            other = node.args[1 - position]
            self.has_parameters |= bool(other.parameters()) and not other.variables()
            if other.variables():
                if id(node) in with_variables or not other.is_affine() or not product_terms(node):
                    raise NotAffine(
                        f"In {shown(node)}, the noise's coefficient is not a plain affine "
                        "function of the variables. Multiply noise by an affine expression, "
                        f"with @ or cp.multiply. Or {_OTHERWISE}",
                        node,
                    )
                with_variables.add(id(node))
                self.multipliers.append(evaluable(other))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Nodes are known by identity, which a copy does not keep.
        return type(self), (self.roots,)

    def terms(self) -> Terms:
        """The roots' entries, one after the other, at the parameters' present values."""
        if self._terms is None or self.has_parameters:
            self._terms = self._follow()
        return self._terms

    def _follow(self) -> Terms:
        errors = sum(vector.size for vector in self.vectors)
        width, first_error, first_entry = errors, 0, 0
        pairs = [np.zeros((2, 0), dtype=np.intp)]
        # One column for each error, then one for each pair met so far.
        noise: dict[int, sparse.csr_array] = {}

        def widened(node: cp.Expression) -> sparse.csr_array:
            if id(node) not in noise:
                return sparse.csr_array((node.size, width))
            matrix = noise[id(node)]
            return sparse.csr_array(
                (matrix.data, matrix.indices, matrix.indptr), (node.size, width)
            )

        for node in self._nodes:
            position = self._products.get(id(node))
            if isinstance(node, RandomVector):
                result = sparse.eye_array(node.size, errors, k=first_error, format="csr")
                first_error += node.size
            elif position is None:
                zeros = [np.zeros(arg.shape) for arg in node.args]
                parts = [
                    widened(arg)
                    if isinstance(node, AddExpression) and arg.shape == node.shape
                    else product(jacobian(node, k, zeros), widened(arg))
                    for k, arg in enumerate(node.args)
                    if id(arg) in self._noisy
                ]
                result = sum(parts[1:], parts[0])
            elif not (other := node.args[1 - position]).variables():
                if (value := evaluable(other).value) is None:
                    raise ValueError(f"A parameter in {shown(other)} has no value. Set its .value.")
                matrix = jacobian(node, position, [value, value])
                result = product(matrix, widened(node.args[position]))
            else:
                result, new = _paired(node, position, noise[id(node.args[position])], width)
                pairs.append(new + np.array([[0], [first_entry]]))
                width, first_entry = width + new.shape[1], first_entry + other.size
            noise[id(node)] = result

        stacked = sparse.vstack([widened(root) for root in self.roots], format="csr")
        stacked.eliminate_zeros()
        error, entry = np.hstack(pairs)
        return Terms(stacked[:, :errors], stacked[:, errors:], error, entry)


def product_position(node: cp.Expression, noisy: Sequence[bool]) -> int | None:
    """Which argument of a product is noisy, or None for an atom that is linear in all."""
    # cvxpy files cumprod under its affine atoms.
    curved = not isinstance(node, AffAtom) or (len(node.args) == 1 and not node.is_atom_affine())
    if curved or node.is_complex():
        raise NotAffine(
            f"{shown(node)} is not affine in the noise. Inside chance, noise may be added and "
            "multiplied by numbers or variables, or stand in one abs, max or norm_inf that is "
            "limited from above (or one min that is limited from below). For anything else, "
            f"{_OTHERWISE}",
            node,
        )
    if len(node.args) != 2 or isinstance(node, AddExpression):
        return None
    if not isinstance(node, MulExpression | DivExpression):
        # Atoms such as kron and convolve multiply their arguments; stacks do not.
        first, second = (probe(arg.shape, k) for k, arg in enumerate(node.args))
        if evaluate(node, [first, 0 * second]).any() or not evaluate(node, [first, second]).any():
            return None
    if all(noisy):
        raise NotAffine(
            f"{shown(node)} combines noise with noise, so it is not Gaussian. Give the product's "
            f"own draws as jb.Samples. Or, inside chance, {_OTHERWISE}",
            node,
        )
    if isinstance(node, DivExpression) and noisy[1]:
        raise NotAffine(
            f"{shown(node)} divides by noise. If the divisor is always positive, multiply both "
            f"sides of the constraint by it. Or, inside chance, {_OTHERWISE}",
            node,
        )
    return int(noisy[1])


def _paired(
    node: cp.Expression, position: int, noise: sparse.csr_array, width: int
) -> tuple[sparse.csr_array, Indices]:
    """A product's noise in new columns past `width`, and the (error, entry) of each."""
    terms = product_terms(node)
    assert terms is not None
    out, own, other = terms[0], terms[1 + position], terms[2 - position]
    spread = noise[own].tocoo()
    entries = node.args[1 - position].size
    keys = spread.col.astype(np.intp) * entries + other[spread.row]
    keys, column = np.unique(keys, return_inverse=True)
    shape = (node.size, width + len(keys))
    result = sparse.csr_array((spread.data, (out[spread.row], width + column)), shape=shape)
    return result, np.array(np.divmod(keys, entries))
