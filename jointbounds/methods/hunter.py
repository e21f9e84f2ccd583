"""Take the overlap of pairs of rows off Boole's sum."""

from dataclasses import dataclass
from math import inf
from time import monotonic

import numpy as np
from scipy.special import ndtr

from jointbounds.bounds.pairs import heaviest_tree, pair_tail
from jointbounds.conic.cone import Array, Indices
from jointbounds.conic.program import Point, no_point
from jointbounds.gaussian import Estimate
from jointbounds.methods.allocation import Allocation
from jointbounds.rows.linear import Margins, Rows
from jointbounds.rows.model import Model
from jointbounds.rows.sizes import require_pairable
from jointbounds.search.measure import (
    FARTHEST,
    NUGGET,
    LocalRisk,
    densities,
    normals_of,
    proven,
    relevant_rows,
)
from jointbounds.search.searching import Searching

# Any tree gives a bound. Beyond the riskiest rows, only a few likely pairs are tried.
_MOST_PAIRED_ROWS = 400
_NEIGHBOURS = 8


class _HunterBound:
    resolution, slack = 5e-5, 1e-3

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def local(self, at: Margins, reach: float, nugget: float = NUGGET) -> LocalRisk:
        index = relevant_rows(at.t, self.resolution)
        require_pairable(len(index))
        t, normals = np.clip(at.t[index], -FARTHEST, FARTHEST), normals_of(at, index)
        risk, slopes = float(ndtr(-at.t).sum()), densities(t)
        couplings, drift = np.zeros((len(t), len(t))), np.zeros_like(normals)
        if len(t) < 2:
            return LocalRisk(risk, index, slopes, couplings)

        rho = np.clip(normals @ normals.T, -1.0, 1.0) / (1 + nugget**2)
        a, b = _tree(t, rho)
        risk -= pair_tail(t[a], t[b], rho[a, b]).sum()

        # Each edge of the tree, seen from both of its ends.
        i, j = np.append(a, b), np.append(b, a)
        r = rho[i, j]
        spread = np.maximum(np.sqrt(1 - r * r), NUGGET)
        distance = t[j] - r * t[i]
        face = densities(t[i])
        np.subtract.at(slopes, i, face * ndtr(-distance / spread))
        edge = face * densities(distance / spread) / spread
        np.subtract.at(drift, i, edge[:, None] * (normals[j] - r[:, None] * normals[i]))
        # Over a step longer than the spread, the curvature of a sharp edge averages out.
        spread = np.maximum(spread, reach / 2)
        couplings[i, j] = face * densities(distance / spread) / spread
        return LocalRisk(risk, index, slopes, (couplings + couplings.T) / 2, drift)

    def judge(self, x: Array, *, rough: bool = False) -> Estimate:
        return proven(self.local(self._rows.margins(x), 1.0, nugget=0.0).risk)


def _tree(t: Array, rho: Array) -> tuple[Indices, Indices]:
    """The ends of each edge of the heaviest tree, among the pairs worth working out."""
    order = np.argsort(t, kind="stable")
    tried = np.zeros(rho.shape, dtype=bool)
    tried[np.ix_(order[:_MOST_PAIRED_ROWS], order[:_MOST_PAIRED_ROWS])] = True
    for k in range(_MOST_PAIRED_ROWS, len(t)):
        row, riskier = order[k], order[:k]
        r = rho[row, riskier]
        # The riskier row that is likeliest to fail on this one's face, and those most like it.
        cover = np.argmin((t[riskier] - r * t[row]) / np.sqrt(1 + 1e-12 - r * r))
        tried[row, riskier[cover]] = True
        tried[row, np.argpartition(-rho[row], _NEIGHBOURS)[:_NEIGHBOURS]] = True
    a, b = np.nonzero(np.triu(tried | tried.T, 1))
    overlaps = np.zeros_like(rho)
    overlaps[a, b] = overlaps[b, a] = pair_tail(t[a], t[b], rho[a, b])
    return heaviest_tree(overlaps)


@dataclass(frozen=True, kw_only=True)
class Hunter(Searching):
    """Hold Hunter's (1976) bound to eps: the rows' risks, less the overlaps along a tree.

    The best tree changes with the decision, so the optimum is local. It is never worse than
    that of `Allocation`.

    Args:
        max_iterations: Stop after this many steps, with the best safe decision so far.
        time_limit: Likewise, in seconds. Unlike the limit of `solve`, it never interrupts
            the few solves that give a continuous model its start and a first safe decision.

    >>> import cvxpy as cp, jointbounds as jb
    >>> height, waves = cp.Variable(), jb.Normal([0] * 10)
    >>> problem = jb.Problem(cp.Minimize(height), [jb.chance([waves <= height], eps=0.2)])
    >>> round(problem.solve(jb.methods.Hunter()).value, 2)  # Each row has p: 10p - 9p² = 0.2.
    2.05
    """

    name = "hunter"
    summary = "Like allocation, with credit for pairs of limits that break together."

    def _measure(self, rows: Rows, model: Model) -> _HunterBound:
        return _HunterBound(rows)

    def _is_local(self, model: Model) -> bool:
        return super()._is_local(model) or any(rows.size > 2 for rows in model.constraints)

    def _fallback(self, model: Model, cutoff: float = inf, deadline: float = inf) -> Point:
        seconds = max(deadline - monotonic(), 0.0) / 2
        found = Allocation(max_iterations=self.max_iterations, time_limit=seconds).solve(model)
        if found.x is None:
            return no_point(found.status)
        return Point(
            found.status, found.x, found.value, binding=found.binding, multipliers=found.multipliers
        )
