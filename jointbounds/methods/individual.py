"""Give each row the whole risk."""

from dataclasses import dataclass

from .model import Model, quantile_of
from .per_row import savings_at
from .solution import Solution


@dataclass(frozen=True)
class Individual:
    """Hold each row's own risk to eps. The joint risk can be up to n times that."""

    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""
        model.require_gaussian("individual")
        quantiles = [quantile_of(rows.eps) for rows in model.constraints]
        point = model.relaxation if min(quantiles, default=0) >= 0 else model.solve_rows(quantiles)
        return Solution(
            model,
            point,
            guaranteed=all(rows.count == 1 for rows in model.constraints),
            savings=savings_at(point, quantiles, [1] * len(quantiles)),
            details={"quantile": quantiles},
        )
