"""Samples cannot vouch for a decision that their own average has helped to choose."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression

from jointbounds.conic.cone import Array
from jointbounds.modeling.atoms import nodes_of, parts_of
from jointbounds.modeling.chance import Chance
from jointbounds.modeling.noise import Average, Samples
from jointbounds.rows.solution import Solution


def withdraw_if_reused(solution: Solution, objective: Any, constraints: Sequence[Any]) -> None:
    """Take back what rests on the samples' independence of the model, if they lack it."""
    if solution.x is None or (vector := _reused(objective, constraints)) is None:
        return
    if solution.guaranteed:
        solution.remark = (
            f"eps is not guaranteed, since the draws of {vector.name()} also stand in "
            "jb.expectation, so they helped to choose the decision that they vouch for. Give the "
            "expectation other draws."
        )
    solution.guaranteed, solution.known_risks = False, None
    solution.ceilings = [1.0] * len(solution.ceilings)
    if "risk_bound" in solution.details:
        solution.details["risk_bound"] = [1.0] * len(solution.details["risk_bound"])


def _reused(objective: Any, constraints: Sequence[Any]) -> Samples | None:
    """`Samples` of a chance constraint whose draws also move the decision by an `expectation`."""
    chances = [item for item in constraints if isinstance(item, Chance)]
    vectors = [v for item in chances for v in item.noise if isinstance(v, Samples)]
    if not vectors:
        return None
    limits = [item for item in constraints if isinstance(item, cp.Constraint)]
    limits += [constraint for item in chances for _, constraint in item.written]
    averages = _averages(limits)
    averages += [one for one in _averages([objective.expr]) if _moves_the_optimum(objective, one)]
    return next((v for v in vectors if any(_share(v.draws, a.draws) for a in averages)), None)


def _averages(roots: Sequence[Any]) -> list[Average]:
    """Every expectation holds the `centre` of its random vectors."""
    return [node for node in nodes_of(roots) if isinstance(node, Average)]


def _share(draws: Array, others: Array) -> bool:
    """Whether some entry has the same draws in both, as when one table is wrapped twice."""
    if len(draws) != len(others):
        return False
    own, other = (
        {entry.tobytes() for entry in table.reshape(len(table), -1).T if np.ptp(entry)}
        for table in (draws, others)
    )
    return bool(own & other)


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
