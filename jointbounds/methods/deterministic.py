"""Ignore the noise."""

from dataclasses import dataclass

from .model import Model
from .solution import Solution


@dataclass(frozen=True)
class Deterministic:
    """Hold every row with the noise at its mean. A row at its limit fails half the time."""

    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""
        zeros = [0.0] * len(model.constraints)
        point = model.solve_rows(zeros)
        return Solution(model, point, guaranteed=False, savings=zeros, details={"quantile": zeros})
