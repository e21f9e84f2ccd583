"""Find the safest decision."""

from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import ndtr

from jointbounds.conic.cone import Array, Indices
from jointbounds.conic.program import Point, no_point
from jointbounds.methods.joint import Joint
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model
from jointbounds.rows.solution import Solution
from jointbounds.search.clock import deadline_of, first_deadline, until
from jointbounds.search.measure import FARTHEST, HOPELESS
from jointbounds.search.roomiest import roomiest_point

# In deviations. Below this, too few draws hold to show the way.
_NO_SLOPE = -2.5
_NO_LIMIT = {"least_possible": 0.0}


@dataclass(frozen=True, kw_only=True)
class LeastRisk(Joint):
    """Minimise the joint risk of the first constraint, whatever the cost and its eps.

    Any further constraints keep their eps. `details["least_possible"]` is a proven limit on
    the risk that any decision could reach. The options are those of `Joint`.

    >>> import jointbounds as jb
    >>> rows = jb.Rows(offset=[0], slope=[[-1]], loading=[[1]], eps=0.05)
    >>> found = jb.solve(jb.ConeProgram(linear=[1], upper=1), [rows], method=LeastRisk())
    >>> round(found.risks[0].value, 3)
    0.159
    """

    name = "least risk"
    summary = "Makes the chance that any limit breaks as small as it can be."

    def guarantees(self, rows: Rows) -> bool:
        """Whether it holds the joint risk of such rows to their eps, whenever it succeeds."""
        return False

    def safe_distance(self, rows: Rows) -> float:
        """No distance shows that a decision is the safest."""
        return float("nan")

    def accepts(self, rows: Rows, x: Array) -> bool:
        """Only a solve can tell."""
        return False

    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""
        model.require_gaussian(self.name)
        deadline = deadline_of(model.program, self.time_limit)
        with until(model.program, first_deadline(model.program, deadline)):
            start = roomiest_point(model, 0)
        with until(model.program, deadline):
            return self._from(model, start)

    def _from(self, model: Model, start: Point) -> Solution:
        if start.x is None:
            message = ""
            if start.status == "infeasible":
                message = "No decision meets the other constraints."
            return Solution(model, start, guaranteed=False, message=message, details=_NO_LIMIT)
        rows = model.constraints[0]
        convex = rows.loading_slope is None
        # No decision is safer than its own riskiest row.
        proven = start.status == "optimal" and start.value < FARTHEST
        least = (
            _least_own_risk(rows, start.value if convex else max(start.value, 0.0))
            if proven
            else 0.0
        )
        # The start is the safest decision for one row, and none is safer beyond a normal tail.
        is_done = rows.size == 1 if start.value < FARTHEST else rows.law is None
        local = self._is_local(model) or not (convex or start.value >= 0)
        x, status, message, risks = start.x, start.status, "", None

        calibration = self._calibration(model, free=0)
        here = calibration.newton.at(x)
        binding: Sequence[Indices] = [expansion.steering for expansion in here.expansions]
        # A risky start alone proves nothing, but the riskiest row's own least risk does.
        hopeless = rows.size == 1 or start.value < HOPELESS
        if len(model.constraints) == 1 and here.betas[0] < (HOPELESS if hopeless else _NO_SLOPE):
            local = model.constraints[0].size > 1 or local
            message = "Failure is all but certain; this keeps the riskiest row as safe as can be."
            if not hopeless:
                status = "user_limit"
                message = "Failure is all but certain at the start, so the search could not begin."
        elif len(model.constraints) > 1 or not is_done:
            outcome = self._optimise(model, calibration, here)
            local |= outcome.local
            if outcome.safe is not None:
                x, risks, binding = outcome.safe.x, outcome.safe.risks, outcome.safe.binding
            elif len(model.constraints) > 1:
                status = outcome.status
                message = "No decision was found that keeps the other chance constraints."
                return Solution(
                    model, no_point(status), guaranteed=False, message=message, details=_NO_LIMIT
                )
            status = "user_limit" if outcome.safe is None else outcome.status
            if status == "user_limit":
                message = "The search stopped before it converged."
        if local and status == "optimal" and not message:
            message = "The risk may have several minima, so this one is local."
        return Solution(
            model,
            Point(status, x, model.program.value(x), binding=binding),
            guaranteed=False,
            local=local,
            message=message,
            risks=risks,
            details={"least_possible": least, "iterations": calibration.newton.steps},
        )


def _least_own_risk(rows: Rows, distance: float) -> float:
    """The least risk that any one of the rows has at this distance."""
    if rows.law is None:
        return float(ndtr(-distance))
    from jointbounds.rows.tails import risks_at

    return float(risks_at(rows, distance).min())
