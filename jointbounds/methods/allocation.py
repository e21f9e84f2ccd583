"""Split the risk among the rows as cheaply as possible."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate
from jointbounds.rows.linear import Margins, Rows
from jointbounds.rows.model import Model
from jointbounds.rows.sizes import require_pairable
from jointbounds.search.measure import FARTHEST, LocalRisk, densities, proven, relevant_rows
from jointbounds.search.searching import Searching

# Past this many rows, a table of their pairs takes longer than the solver does.
_MANY_ROWS = 1000


class _SumOfRisks:
    resolution, slack = 1e-6, 1e-4
    adds_risks = True

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def local(self, at: Margins, reach: float) -> LocalRisk:
        index = relevant_rows(at.t, self.resolution)
        slopes = densities(np.minimum(at.t[index], FARTHEST))
        risk, shape = float(ndtr(-at.t).sum()), (len(index), len(index))
        if self._rows.loading_slope is None and self._rows.size > _MANY_ROWS:
            return LocalRisk(risk, index, slopes, sparse.csr_array(shape))
        require_pairable(len(index))
        return LocalRisk(risk, index, slopes, np.zeros(shape))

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
