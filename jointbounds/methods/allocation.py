"""Split the risk among the rows as cheaply as possible."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate
from jointbounds.rows.linear import Margins, Rows
from jointbounds.rows.model import Model
from jointbounds.search.measure import FARTHEST, LocalRisk, densities, proven, relevant_rows
from jointbounds.search.searching import Searching


class _SumOfRisks:
    resolution, slack = 1e-6, 1e-4
    adds_risks = True

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def local(self, at: Margins, reach: float) -> LocalRisk:
        index = relevant_rows(at.t, self.resolution)
        slopes = densities(np.minimum(at.t[index], FARTHEST))
        return LocalRisk(float(ndtr(-at.t).sum()), index, slopes, np.zeros((len(index),) * 2))

    def judge(self, x: Array, *, rough: bool = False) -> Estimate:
        return proven(float(ndtr(-self._rows.margins(x).t).sum()))


@dataclass(frozen=True, kw_only=True)
class Allocation(Searching):
    """Hold the sum of the rows' risks to eps, and let the solver choose each row's share.

    Args:
        max_iterations: Stop after this many steps, with the best safe decision so far.
        time_limit: Likewise, in seconds. Unlike the limit of `solve`, it never interrupts
            the few solves that give a continuous model its start and a first safe decision.

    >>> import cvxpy as cp, jointbounds as jb
    >>> height, waves = cp.Variable(), jb.Normal([5, 0, 0])
    >>> problem = jb.Problem(cp.Minimize(height), [jb.chance([waves <= height], eps=0.2)])
    >>> round(problem.solve(jb.methods.Allocation()).value, 2)  # The first row gets all of eps.
    5.84
    """

    name = "allocation"
    summary = "Like boole, but gives more of ε to the limits that need it."

    def _measure(self, rows: Rows, model: Model) -> _SumOfRisks:
        return _SumOfRisks(rows)
