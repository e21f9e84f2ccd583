"""The matrices of cvxpy's linear atoms, on entries counted row by row."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.affine.sum import Sum
from scipy import sparse

from jointbounds.conic.cone import Array, Indices, dense
from jointbounds.modeling.atoms import densified, is_matmul, numeric
from jointbounds.rows.storage import require_thin


def evaluate(atom: cp.Expression, values: Sequence[Any]) -> Array:
    """The atom's entries for these values of its arguments."""
    return densified(numeric(atom, values)).astype(float).ravel()


def probe(shape: tuple[int, ...], seed: int) -> Array:
    """Fixed values without any pattern, to try an atom on."""
    return np.asarray(np.random.default_rng(seed).uniform(1.0, 2.0, shape))


def jacobian(atom: cp.Expression, position: int, values: Sequence[Any]) -> sparse.csr_array:
    """The matrix of an atom that is linear in one argument, with the others at `values`."""
    argument = atom.args[position]
    if is_matmul(atom):
        return _matmul_jacobian(atom, position, values[1 - position])
    if isinstance(atom, Sum):
        return _sum_jacobian(atom)
    values = [dense(v) if sparse.issparse(v) else v for v in values]

    def image(entries: Array) -> Array:
        trial = entries.reshape(argument.shape)
        return evaluate(atom, [*values[:position], trial, *values[position + 1 :]])

    # Most atoms only pick and scale entries, which two evaluations reveal and a third confirms.
    shape, size = (atom.size, argument.size), argument.size
    weights = image(np.ones(size))
    row = np.flatnonzero(weights)
    column = np.rint(image(np.arange(size, dtype=float))[row] / weights[row])
    if ((column >= 0) & (column < size)).all():
        matrix = sparse.csr_array((weights[row], (row, column.astype(np.intp))), shape=shape)
        trial = probe((size,), 0)
        if np.allclose(matrix @ trial, image(trial), rtol=1e-12, atol=0):
            return matrix

    rows, entries, nonzeros = [], [], 0
    for k in range(size):
        response = image(np.eye(1, size, k)[0])
        rows.append(np.flatnonzero(response))
        entries.append(response[rows[-1]])
        nonzeros += len(rows[-1])
        require_thin(*shape, nonzeros)
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array((np.concatenate(entries), np.concatenate(rows), starts), shape).tocsr()


def _sum_jacobian(atom: cp.Expression) -> sparse.csr_array:
    shape, size = atom.args[0].shape, atom.args[0].size
    kept = np.broadcast_to(0, shape).sum(axis=atom.axis, keepdims=True).shape
    row = np.broadcast_to(np.arange(atom.size).reshape(kept), shape).ravel()
    return sparse.csr_array((np.ones(size), (row, np.arange(size))), shape=(atom.size, size))


def _matmul_sizes(atom: cp.Expression) -> tuple[int, int, int]:
    left, right = atom.args
    inner = left.shape[-1]
    return left.size // inner, inner, right.size // inner


def _matmul_jacobian(atom: cp.Expression, position: int, other: Any) -> sparse.csr_array:
    rows, inner, columns = _matmul_sizes(atom)
    if position == 1:
        left = sparse.csr_array(other.reshape((rows, inner)))
        return sparse.kron(left, sparse.eye_array(columns), format="csr") if columns > 1 else left
    right = sparse.csr_array(other.reshape((inner, columns)))
    return sparse.kron(sparse.eye_array(rows), right.T, format="csr")


def product_terms(atom: cp.Expression) -> tuple[Indices, Indices, Indices] | None:
    """(o, a, b) such that entry o of a product sums left[a] * right[b]; None for other atoms."""
    left, right = (np.arange(arg.size).reshape(arg.shape) for arg in atom.args[:2])
    if is_matmul(atom):
        rows, inner, columns = _matmul_sizes(atom)
        i, k, j = np.indices((rows, inner, columns)).reshape(3, -1)
        return i * columns + j, i * inner + k, k * columns + j
    if isinstance(atom, multiply):
        a, b = (np.broadcast_to(side, atom.shape).ravel() for side in (left, right))
        return np.arange(atom.size), a, b
    return None
