"""Hold the true joint risk to eps."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jointbounds.rows.described import Needs
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model
from jointbounds.rows.sizes import is_estimable, require_estimable
from jointbounds.search.joint_risk import JointRisk
from jointbounds.search.searching import Searching
from jointbounds.search.split_risk import SplitRisk


@dataclass(frozen=True, kw_only=True)
class Joint(Searching):
    """Hold the probability that any row fails to eps, with 99% confidence.

    Args:
        rtol: The accuracy of the final check. The risk lands about twice this far under eps,
            and the check's time grows with 1 / rtol².
        max_iterations: Stop after this many steps, with the best safe decision so far.
        time_limit: Likewise, in seconds. Unlike the limit of `solve`, it never interrupts
            the few solves that give a continuous model its start and a first safe decision.

    >>> import cvxpy as cp, jointbounds as jb
    >>> height, waves = cp.Variable(), jb.Normal([0] * 10)
    >>> problem = jb.Problem(cp.Minimize(height), [jb.chance([waves <= height], eps=0.2)])
    >>> round(problem.solve(jb.methods.Joint(rtol=0.001)).value, 2)  # Φ⁻¹(0.8 ** 0.1)
    2.01
    """

    rtol: float = 0.003

    name = "joint"
    summary = "Holds the chance that any limit breaks to ε."
    needs: ClassVar[Needs] = "the failure region"
    _exact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.rtol <= 0.1:
            raise ValueError(f"rtol must be above 0 and at most 0.1; got {self.rtol!r}.")

    def _measure(self, rows: Rows, model: Model) -> JointRisk:
        # The cuts for whole numbers are tighter where they can see every pair of rows.
        is_paired = len(model.program.integers) and SplitRisk.suits(rows) and is_estimable(rows)
        if not (isinstance(rows.stored_loading, np.ndarray) or is_paired):
            # Imported late, since small models never need it.
            from jointbounds.search.thin_risks import thin_measure

            if (measure := thin_measure(rows, model.rng, self.rtol)) is not None:
                return measure
        require_estimable(rows, f'Method "{self.name}"')
        if rows.law is not None:
            # Imported late, since normal noise needs none of it.
            from jointbounds.search.law_risk import LawRisk

            return LawRisk(rows, model.rng, self.rtol)
        return JointRisk(rows, model.rng, self.rtol)
