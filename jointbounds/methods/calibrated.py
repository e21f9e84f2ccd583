"""Shape the decision on some samples, and let the others say how bold it may be."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.program import Point, no_point
from jointbounds.rows.black_box import Constraint
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model
from jointbounds.rows.sampled import BySamples, draws_for
from jointbounds.rows.solution import Solution
from jointbounds.search.shaping import Shaping
from jointbounds.search.sketch import Sketch
from jointbounds.search.walk import LEAST_TO_SHAPE, Walk, least_to_test, split

_DRAWS_IN_THE_TAIL = 300
# The path's cautions. A step of 0.02 wastes about 1% of eps.
_CAUTIONS = np.concatenate(
    [np.arange(12, 2, -0.25), np.arange(2, -2, -0.02), np.arange(-2, -4.1, -0.1)]
)


@dataclass(frozen=True, kw_only=True)
class Calibrated(BySamples):
    """Hold every joint risk to its eps from independent samples of any distribution.

    The first quarter or so of the samples shape a path of decisions from safe to bold. The walk
    stops before the first decision that a binomial test on the other samples cannot confirm. The
    guarantee needs no law, no convexity and no count of variables, and it covers all chance
    constraints at once. For a black box, the test calls the function itself.

    It takes 10 + ln(1 - confidence) / ln(1 - eps) samples. With fewer, or if neighbouring samples
    are plainly dependent, the result is not `guaranteed` and its message says why. `details` lists
    each constraint's samples `"tested"`, the `"failures"` among them, and the
    `"allowed_failures"`. Noise with a known law is drawn 300 / eps times.

    Args:
        confidence: The probability, over the samples, that the guarantee holds.

    >>> import cvxpy as cp, numpy as np, jointbounds as jb
    >>> height, waves = cp.Variable(), jb.Samples(np.random.default_rng(0).uniform(0, 100, 5000))
    >>> problem = jb.Problem(cp.Minimize(height), [jb.chance([waves <= height], eps=0.2)])
    >>> result = problem.solve(jb.methods.Calibrated())
    >>> 80 < result.value < 84, result.guaranteed
    (True, True)
    """

    confidence: float = 0.99

    name = "calibrated"
    summary = "Shapes a decision on some samples, and confirms ε on the others."

    def __post_init__(self) -> None:
        if not 0.5 <= self.confidence < 1:
            raise ValueError(
                f"confidence must be at least 0.5 and below 1; got {self.confidence!r}."
            )

    def guarantees(self, rows: Rows) -> bool:
        """Whether it holds the joint risk of such rows to their eps, whenever it succeeds."""
        needed = least_to_test(rows.eps, self.confidence) + LEAST_TO_SHAPE
        return rows.samples is None or len(rows.samples) >= needed

    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""
        if not model.constraints:
            return Solution(model, model.solve_rows([]), guaranteed=True)
        draws = [draws_for(model, rows, count_for(rows)) for rows in model.constraints]
        tests, lack = split(model.constraints, draws, self.confidence)
        sketches = [Sketch(test.constraint, test.shaping, test.aim) for test in tests]
        shaping, walk = Shaping(model.program, sketches, np.zeros(model.program.size)), Walk(tests)
        if shaping.settle():
            walk.follow(shaping.path(within_reach(_CAUTIONS, lack)))
        point, guaranteed, message = verdict(self, walk, shaping.status, lack)
        solution = Solution(
            model, point, guaranteed=guaranteed, message=message, details=walk.details
        )
        if solution.guaranteed:
            solution.ceilings = [rows.eps for rows in model.constraints]
        return solution


def count_for(constraint: Constraint) -> int:
    """How many draws to take of noise with a known law."""
    return ceil(_DRAWS_IN_THE_TAIL / constraint.eps)


def within_reach(cautions: Array, lack: str) -> Array:
    """Without samples to test them, bolder decisions than the sketches aim at are left out."""
    return np.append(cautions[cautions > 0.01], 0.0) if lack else cautions


def verdict(method: Calibrated, walk: Walk, status: str, lack: str) -> tuple[Point, bool, str]:
    """The answer, whether it is guaranteed, and its message. `status` is the last solve's."""
    if walk.point is None:
        return no_point("user_limit" if walk.out_of_calls else status), False, lack
    if not walk.passed:
        return no_point("infeasible"), False, lack or walk.refusal()
    # Most of the path lies between solves, where there are no duals.
    point = replace(walk.point, multipliers=())
    if not walk.rejected and (walk.out_of_calls or status == "user_limit"):
        point = replace(point, status="user_limit")
    if doubt := lack or walk.dependence():
        return point, False, doubt
    if point.status not in ("optimal", "user_limit"):
        return point, False, ""
    message = f"With {100 * method.confidence:g}% confidence, no risk is above its eps."
    if given := [test for test in walk.tests if test.constraint.samples is not None]:
        message += (
            " That assumes independent samples of the noise to come. They were split in order: "
            f"the first {len(given[0].shaping):,} shaped the decision, and the others tested it."
        )
    if point.status == "user_limit":
        message += " The search was cut short, so a cheaper decision may exist."
    return point, True, message
