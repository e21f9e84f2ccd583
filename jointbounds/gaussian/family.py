"""What a system asks of its noise. This is the normal family, and `student` has the other."""

import numpy as np
from scipy.special import ndtri_exp

from jointbounds.bounds.events import Array
from jointbounds.gaussian.bounding import Bounds, all_bounds
from jointbounds.gaussian.explanation import Explanation, explain
from jointbounds.gaussian.inputs import CheckedRows
from jointbounds.gaussian.orthant import estimate_intersection, estimate_probability
from jointbounds.gaussian.plain import normal_draws
from jointbounds.gaussian.results import Estimate, LogRange
from jointbounds.gaussian.sampling import Goal
from jointbounds.gaussian.slabs import Slabs
from jointbounds.gaussian.union import estimate_risk, proven_risk


class Family:
    """Answers about slabs, whose z is standard normal unless a subclass says otherwise."""

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        """Independent draws of z."""
        return normal_draws(count, dim, rng)

    def distance(self, log_risk: float) -> float:
        """How far out one limit has this risk."""
        return float(-ndtri_exp(log_risk))

    def log_risks(self, slabs: Slabs) -> Array:
        """The logarithm of each row's chance to fail."""
        return slabs.log_risks

    def bounds(self, slabs: Slabs) -> Bounds:
        """Every bound on the risk that applies."""
        return all_bounds(slabs)

    def proven_risk(self, slabs: Slabs) -> LogRange:
        """The best of those bounds."""
        return proven_risk(slabs)

    def risk(self, slabs: Slabs, goal: Goal) -> LogRange:
        """The chance that some row fails."""
        return estimate_risk(slabs, goal)

    def probability(self, slabs: Slabs, goal: Goal) -> LogRange:
        """The chance that every row holds."""
        return estimate_probability(slabs, goal)

    def intersection(self, slabs: Slabs, goal: Goal) -> LogRange:
        """The chance that every row fails."""
        return estimate_intersection(slabs, goal)

    def explain(
        self, rows: CheckedRows, names: tuple[str, ...], risk: Estimate, goal: Goal
    ) -> Explanation:
        """The rows' shares of this risk, and its gradient."""
        return explain(rows, names, risk, goal)
