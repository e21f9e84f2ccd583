"""Turn an inequality into expressions that must each be at most 0."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from .noise import random_vectors
from .tree import shown


def pieces_of(constraint: cp.Constraint) -> list[cp.Expression]:
    """One expression for a plain inequality, and one for each branch of an abs, max or min."""
    if isinstance(constraint, Equality | Zero):
        raise ValueError(
            f"{shown(constraint)} is a random equality, which holds with probability 0. Allow a "
            "band, as in cp.abs(a - b) <= tolerance. To define a random state, write it as an "
            "expression (or use jb.rollout) instead of as a variable."
        )
    if not isinstance(constraint, Inequality | NonPos | NonNeg):
        raise ValueError(
            f"{shown(constraint)} is not an inequality. Inside chance, write noise with <= or >=."
        )
    excess = -constraint.args[0] if isinstance(constraint, NonNeg) else constraint.expr
    terms = _terms(excess)
    for k, (weight, term) in enumerate(terms):
        branches = _branches(term, weight) if random_vectors(term) else None
        if branches is not None:
            rest = [w * other for w, other in terms[:k] + terms[k + 1 :]]
            if all(np.ndim(w) == 0 and not other.shape for w, other in terms):
                return [sum(rest, weight * branch) for branch in branches]
            return [sum(rest, weight * branch) + np.zeros(excess.shape) for branch in branches]
    return [excess]


def _terms(expression: cp.Expression) -> list[tuple[float, cp.Expression]]:
    """The expression as a weighted sum, broadcasting aside."""
    terms, stack = [], [(1.0, expression)]
    while stack:
        weight, node = stack.pop()
        numbers = [_number(arg) for arg in node.args]
        if isinstance(node, AddExpression | Promote):
            stack.extend((weight, arg) for arg in reversed(node.args))
        elif isinstance(node, NegExpression):
            stack.append((-weight, node.args[0]))
        elif isinstance(node, multiply) and any(numbers):
            k = 0 if numbers[0] else 1
            stack.append((weight * numbers[k], node.args[1 - k]))
        elif isinstance(node, DivExpression) and numbers[1]:
            stack.append((weight / numbers[1], node.args[0]))
        else:
            terms.append((weight, node))
    return terms


def _number(node: cp.Expression) -> float:
    """The value of a fixed scalar, and 0 for anything else."""
    node = node.args[0] if isinstance(node, Promote) else node
    return float(node.value) if isinstance(node, cp.Constant) and not node.shape else 0.0


def _branches(term: cp.Expression, weight: float) -> list[cp.Expression] | None:
    """Expressions of which `weight * term` is the largest when they are weighted too."""
    elementwise, reducing = (cp.maximum, cp.max) if weight > 0 else (cp.minimum, cp.min)
    if isinstance(term, elementwise):
        branches = list(term.args)
    elif isinstance(term, reducing) and term.axis is None:
        branches = [term.args[0]]
    elif weight > 0 and (
        isinstance(term, cp.abs) or (isinstance(term, cp.norm_inf) and term.axis is None)
    ):
        branches = [term.args[0], -term.args[0]]
    else:
        return None
    return [leaf for branch in branches for leaf in _branches(branch, weight) or [branch]]
