"""What cvxpy's atoms hold and what they evaluate to, with cvxpy's irregularities evened out.

Some atoms keep expressions outside `args`. Most fail on sparse values, and a few return another
shape than they declare.
"""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

# The exponent of power, the threshold of huber, and the matrix of gmatmul.
SETTINGS = ("p", "M", "A")
# The function of perspective.
_FUNCTIONS = ("f", "f_recession")


def is_perspective(node: Any) -> bool:
    """From cvxpy 1.10 on, `cp.perspective` is a function, and the atom's class has another name."""
    return all(hasattr(node, name) for name in _FUNCTIONS)


def parts_of(node: Any) -> list[Any]:
    """What an expression, constraint, objective or problem is made of, hidden parts included."""
    fields = vars(node)
    hidden = [fields.get(name) for name in (*SETTINGS, *_FUNCTIONS)]
    if isinstance(node, cp.Variable):
        hidden = list(node.attributes.get("bounds") or ())
    parts = [part for arg in node.args for part in (arg if isinstance(arg, list) else [arg])]
    return parts + [part for part in hidden if isinstance(part, cp.Expression)]


def nodes_of(roots: Sequence[Any], parts: Callable[[Any], list[Any]] = parts_of) -> list[Any]:
    """Every distinct node, each after its parts.

    The walk is iterative and visits shared nodes once, since loops over time build deep trees.
    """
    seen: set[int] = set()
    order = []
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((part, False) for part in reversed(parts(node)))
    return order


def is_matmul(atom: cp.Expression) -> bool:
    """Whether this is a product of vectors or matrices. `multiply` subclasses that atom."""
    plain = all(1 <= arg.ndim <= 2 for arg in atom.args)
    return isinstance(atom, MulExpression) and not isinstance(atom, multiply) and plain


def numeric(atom: cp.Expression, values: Sequence[Any]) -> Any:
    """The atom's value in its declared shape. It is sparse only if some of `values` are."""
    if not _takes_sparse(atom, list(map(sparse.issparse, values))):
        values = [densified(value) for value in values]
    result = atom.numeric(list(values))
    if sparse.issparse(result) and result.shape == atom.shape:
        return result
    result = densified(result)
    if result.size == atom.size:
        return result.reshape(atom.shape)
    return np.broadcast_to(result, atom.shape)


def rebuilt(atom: cp.Expression, args: Sequence[cp.Expression]) -> cp.Expression:
    """The atom on other arguments, in a form that cvxpy can evaluate.

    cvxpy evaluates what holds no variable, as a noisy term does once its mean is put in.
    """
    pairs = zip(args, atom.args, strict=True)
    return _copy(atom, [evaluable(arg) if arg is old else arg for arg, old in pairs])


def evaluable(expression: cp.Expression) -> cp.Expression:
    """An expression without noise, rewritten only where cvxpy could not evaluate it."""
    copies: dict[int, cp.Expression] = {}
    for node in nodes_of([expression], _plain_args):
        args = [copies.get(id(arg), arg) for arg in _plain_args(node)]
        changed = any(id(arg) in copies for arg in _plain_args(node))
        if changed or isinstance(node, cp.upper_tri) or _needs_dense(node, args):
            copies[id(node)] = _copy(node, args)
    return copies.get(id(expression), expression)


def dense_valued(expression: cp.Expression) -> cp.Expression:
    """An evaluable expression, with a dense value if it had a sparse one."""
    return cp.Constant(densified(expression.value)) if _is_sparse(expression) else expression


def densified(value: Any) -> np.ndarray:
    """A value as an array."""
    return np.asarray(value.toarray() if sparse.issparse(value) else value)


def _copy(atom: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    if isinstance(atom, cp.real) and args[0].is_real():
        # cvxpy compiles this atom only in problems with complex numbers.
        return args[0]
    copy = atom.copy(list(map(dense_valued, args)) if _needs_dense(atom, args) else args)
    # upper_tri declares a column and evaluates to a vector.
    return cp.reshape(copy, copy.shape, order="C") if isinstance(atom, cp.upper_tri) else copy


def _plain_args(node: cp.Expression) -> list[cp.Expression]:
    """The arguments of the atoms that can safely be copied."""
    return list(node.args) if isinstance(node, AffAtom | Elementwise) else []


def _needs_dense(atom: cp.Expression, args: Sequence[cp.Expression]) -> bool:
    are_sparse = list(map(_is_sparse, args))
    return any(are_sparse) and not _takes_sparse(atom, are_sparse)


def _takes_sparse(atom: cp.Expression, are_sparse: Sequence[bool]) -> bool:
    if isinstance(atom, AddExpression):
        return all(are_sparse)
    if isinstance(atom, index):
        return bool(atom.ndim == 2)
    return isinstance(atom, transpose | NegExpression | Wrap | QuadForm) or is_matmul(atom)


def _is_sparse(node: cp.Expression) -> bool:
    """Whether an evaluable expression is a constant with a sparse value."""
    if isinstance(node, cp.Constant):
        return bool(sparse.issparse(node.value))
    if node.ndim != 2 or not _plain_args(node) or not _takes_sparse(node, [True]):
        return False
    return all(map(_is_sparse, node.args))
