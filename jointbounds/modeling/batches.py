"""Evaluate a cvxpy atom on many draws at once.

A batch is an array with a first axis over the draws, followed by the expression's shape.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from scipy.special import logsumexp

from jointbounds.conic.cone import Array
from jointbounds.modeling.atoms import densified, is_matmul, numeric
from jointbounds.modeling.black_box import BlackBox

_ENTRYWISE = (Elementwise, AddExpression, NegExpression, multiply, DivExpression, cp.conj, cp.real)
_REARRANGING = (
    *(index, special_index, diag_mat, diag_vec, cp.upper_tri),
    *(cp.reshape, transpose, Promote, cp.broadcast_to, Wrap),
    *(Hstack, Vstack, Concatenate),
)
_ACCUMULATING: dict[type, np.ufunc] = {
    cp.cumsum: np.add,
    cp.cumprod: np.multiply,
    cp.cummax: np.maximum,
}
_REDUCING: dict[type, Callable[..., Any]] = {
    Sum: np.sum,
    cp.max: np.max,
    cp.min: np.min,
    cp.log_sum_exp: logsumexp,
    cp.norm1: partial(np.linalg.norm, ord=1),
    cp.norm_inf: partial(np.linalg.norm, ord=np.inf),
}


def on_batch(atom: cp.Expression, values: Sequence[Any], noisy: Sequence[bool]) -> Array:
    """The atom's batch, from batches of its noisy arguments and plain values of the others."""
    count = len(values[noisy.index(True)])
    if is_matmul(atom):
        return _matmul(atom, values, noisy).reshape(count, *atom.shape)
    if isinstance(atom, QuadForm) and not noisy[1] and not atom.args[0].is_complex():
        x = values[0].reshape(count, -1)
        return np.asarray((x @ values[1] * x).sum(axis=1).real).reshape(count, *atom.shape)
    batches = [
        value if is_noisy else np.broadcast_to(densified(value), (count, *arg.shape))
        for value, is_noisy, arg in zip(values, noisy, atom.args, strict=True)
    ]
    result = _at_once(atom, batches)
    if result is None:
        # Some atoms write to their arguments.
        result = np.array([numeric(atom, [np.array(b[k]) for b in batches]) for k in range(count)])
    return result.reshape(count, *atom.shape)


def _at_once(atom: cp.Expression, batches: Sequence[Array]) -> Array | None:
    """The entries of the atom's batch, or None if it takes only one draw at a time."""
    first, count = batches[0], len(batches[0])
    if isinstance(atom, BlackBox):
        return atom.function.whole([np.array(batch, dtype=float, order="C") for batch in batches])
    if isinstance(atom, _ENTRYWISE):
        return densified(atom.numeric([_spread(batch, atom.shape) for batch in batches]))
    if isinstance(atom, _REARRANGING):
        return _rearranged(atom, batches)
    if type(atom) in _ACCUMULATING:
        accumulate = _ACCUMULATING[type(atom)].accumulate
        if atom.axis is None or first.ndim == 1:
            return accumulate(first.reshape(count, -1), axis=1)
        return accumulate(first, axis=atom.axis % (first.ndim - 1) + 1)
    if type(atom) in _REDUCING:
        return np.asarray(_REDUCING[type(atom)](_reduced_last(atom, first), axis=-1))
    if isinstance(atom, Pnorm) and atom.p >= 1:
        return np.asarray(np.linalg.norm(_reduced_last(atom, first), float(atom.p), axis=-1))
    if isinstance(atom, cp.quad_over_lin):
        squares = np.square(np.abs(_reduced_last(atom, first))).sum(axis=-1)
        return np.asarray(squares / batches[1].reshape(count, 1))
    return None


def _spread(batch: Array, shape: tuple[int, ...]) -> Array:
    """A new table with a row for each draw, broadcast to this shape and flattened."""
    own = batch.shape[1:]
    aligned = batch.reshape(len(batch), *[1] * (len(shape) - len(own)), *own)
    return np.array(np.broadcast_to(aligned, (len(batch), *shape))).reshape(len(batch), -1)


def _rearranged(atom: cp.Expression, batches: Sequence[Array]) -> Array:
    """Run the atom on the entries' numbers, from 1, to see where each goes. 0 is a filler."""
    ends = np.cumsum([arg.size for arg in atom.args])
    numbers = [
        np.arange(end - arg.size + 1.0, end + 1).reshape(arg.shape)
        for arg, end in zip(atom.args, ends, strict=True)
    ]
    source = numeric(atom, numbers).ravel().astype(np.intp)
    tables = [batch.reshape(len(batch), -1) for batch in batches]
    picked = (tables[0] if len(tables) == 1 else np.hstack(tables))[:, source - 1]
    picked[:, source == 0] = 0
    return picked


def _reduced_last(atom: cp.Expression, batch: Array) -> Array:
    """The batch as (draws, entries of the result, entries that make each of them)."""
    axis = getattr(atom, "axis", None)
    if axis is not None and batch.ndim > 1:
        axes = np.atleast_1d(axis) % (batch.ndim - 1) + 1
        batch = np.moveaxis(batch, axes.tolist(), range(-len(axes), 0))
    return batch.reshape(len(batch), atom.size, -1)


def _matmul(atom: cp.Expression, values: Sequence[Any], noisy: Sequence[bool]) -> Array:
    """A fixed matrix, which may be sparse, meets all draws in one product."""
    (left, right), inner = values, atom.args[0].shape[-1]
    if not noisy[1]:
        return np.asarray(left.reshape(-1, inner) @ right)
    right = right.reshape(len(right), inner, -1)
    if noisy[0]:
        return np.asarray(left.reshape(len(left), -1, inner) @ right)
    product = right.transpose(0, 2, 1).reshape(-1, inner) @ left.T
    return np.asarray(product).reshape(len(right), right.shape[2], -1).transpose(0, 2, 1)
