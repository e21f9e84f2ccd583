"""The decision that keeps the nearest row as far from failure as possible."""

from dataclasses import replace

import numpy as np

from jointbounds.conic.cone import Array, Cone
from jointbounds.conic.program import Point
from jointbounds.rows.focus import sharpen
from jointbounds.rows.model import Model, distances_for, quantile_of
from jointbounds.rows.quantiles import first_rows, lifted_cones, solve_at_quantiles
from jointbounds.search.measure import FARTHEST

_ROUNDS = 30
_TOLERANCE = 1e-5


def roomiest_point(model: Model, which: int) -> Point:
    """Maximise the least distance in one constraint, with the rows of the others at eps.

    This is Dinkelbach's iteration for the largest least ratio: it is exact in one round with
    noise on the right-hand side alone. The point's value is the distance reached.
    """
    program, rows = model.program, model.constraints[which]
    guess = np.minimum(np.maximum(program.scale, program.lower), program.upper)
    usual = np.maximum(rows.margins(guess).std, rows.margins(np.zeros(program.size)).std)
    best = _climb(model, which, 0.0, usual)
    if "infeasible" in best.status:
        # A row without noise cannot hold, so the risk is 1. Break it by as little as possible.
        weights = np.where(usual > 0, usual, usual[usual > 0].min(initial=1.0))
        best = _climb(model, which, 0.0, weights)
        return best if best.x is None else replace(best, value=-np.inf)
    for _ in range(_ROUNDS):
        if best.x is None or rows.loading_slope is None or not 0 <= best.value < FARTHEST:
            return best
        point = _climb(model, which, best.value, np.maximum(rows.margins(best.x).std, usual / 1e6))
        if point.status == "user_limit":
            return replace(point if point.value > best.value else best, status="user_limit")
        if point.x is None:
            break
        if point.value <= best.value + _TOLERANCE:
            return point if point.value > best.value else best
        best = point
    return replace(best, status="optimal_inaccurate")


def _climb(model: Model, which: int, quantile: float, weights: Array) -> Point:
    """Maximise s with mean + quantile * std + s * weights <= 0 in every row."""
    program, rows = model.program, model.constraints[which]
    others = [other for k, other in enumerate(model.constraints) if k != which]
    quantiles = distances_for(others, [quantile_of(other.eps) for other in others])
    working = [first_rows(other) for other in others]
    cap = Cone("nonneg", [1.0], [FARTHEST + 1 - quantile]).on(np.array([program.size]))
    linear = np.append(np.zeros(program.size), -1.0)
    chosen, may_sharpen = first_rows(rows), True
    while True:
        index = np.flatnonzero(chosen)
        s = np.full(len(index), program.size)
        cones = lifted_cones(rows, index, quantile, weights[index], s)
        point = solve_at_quantiles(
            program, others, quantiles, working, cones=[cap, *cones], linear=linear
        )
        if point.x is None:
            return point
        at = rows.margins(point.x)
        if may_sharpen and sharpen(program, [rows], point.x, [at.t.min(initial=np.inf)]):
            may_sharpen = False
            continue
        excess = at.mean + quantile * at.std - point.value * weights - rows.residue
        broken = np.flatnonzero((excess > 0) & ~chosen)
        if not len(broken):
            return Point(point.status, point.x, float(at.t.min(initial=np.inf)))
        worst = np.argsort(-excess[broken] / np.maximum(weights[broken], 1e-300))
        chosen[broken[worst[: max(4, chosen.sum())]]] = True
