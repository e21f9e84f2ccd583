"""Samples cannot test a decision that their own average has helped to choose."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression

from jointbounds.modeling.atoms import nodes_of, parts_of
from jointbounds.modeling.chance import Chance
from jointbounds.modeling.noise import Samples


def reuse_of_samples(objective: Any, constraints: Sequence[Any]) -> str:
    """A message if `Samples` of a chance constraint also move the decision by an `expectation`.

    Every expectation holds the `centre` of its random vectors.
    """
    chances = [item for item in constraints if isinstance(item, Chance)]
    limits = [item for item in constraints if isinstance(item, cp.Constraint)]
    limits += [constraint for item in chances for _, constraint in item.written]
    for vector in {id(v): v for item in chances for v in item.noise}.values():
        if isinstance(vector, Samples) and (
            any(node is vector.centre for node in nodes_of(limits))
            or _moves_the_optimum(objective, vector.centre)
        ):
            return (
                f"eps is not guaranteed, since {vector.name()} also stands in jb.expectation, so "
                "the samples that tested the decision helped to choose it. Give the expectation "
                "Samples of its own: other draws, or the first ones, which only shape the decision."
            )
    return ""


def _moves_the_optimum(objective: cp.Minimize | cp.Maximize, centre: cp.Expression) -> bool:
    """Whether the centre does more than add a constant to the cost."""
    above = {id(centre)}
    for node in nodes_of([objective.expr]):
        parts = parts_of(node)
        if not any(id(part) in above for part in parts):
            continue
        above.add(id(node))
        if isinstance(node, MulExpression):
            if any(id(a) in above and b.variables() for a, b in (parts, parts[::-1])):
                return True
        elif not isinstance(node, AffAtom) and node.variables():
            return True
    return False
