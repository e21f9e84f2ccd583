"""A decision on its way to becoming the answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sobol import Seed
from jointbounds.rows.black_box import Tangent
from jointbounds.rows.solution import Solution

Doubt = Literal["unconverged", "undefined", "counted", "solver_error", "out_of_calls"]

DOUBTS: Mapping[Doubt, str] = {
    "unconverged": "The decision still moved when the black box was linearised again.",
    "undefined": "The black box gives NaN near this decision, which its tangent leaves out.",
    "counted": (
        "The black box gives NaN or is far from linear near this decision, so failures were "
        "counted instead. A cheaper decision may exist."
    ),
    "solver_error": "The solver found no decision on the tangent.",
    "out_of_calls": "The black box's budget of calls ran out.",
}


@dataclass(frozen=True, eq=False)
class Trial:
    """Where a search on tangents ended. It is `details["trial"]` of the solution.

    Attributes:
        x: The last decision.
        status: "optimal" or "user_limit" if x satisfies the method. Otherwise x is the safest
            decision found, which is "too_cautious" if it keeps eps, and "unsafe" if not.
        tangents: One for each constraint. A linear one is its own.
        guaranteed: Whether the method holds eps: on the tangents, or for `Joint`, in truth.
        doubts: What weakens the answer: "unconverged", "undefined" (NaN nearby), "counted"
            (no tangent was a guide), "solver_error" or "out_of_calls".
        estimates: The risks of the black boxes themselves, by constraint, if they are known.

    >>> import jointbounds as jb
    >>> rows = jb.BlackBoxRows(lambda x, e: e - x, size=1, start=[0], factor=[[1]], eps=0.05)
    >>> found = jb.solve(jb.ConeProgram(linear=[1], upper=1), [rows], method="boole")
    >>> trial = found.details["trial"]
    >>> trial.status, trial.x.round(2), round(trial.tangent_risk(0).value, 2)
    ('unsafe', array([1.]), 0.16)
    """

    x: Array
    tangents: Sequence[Tangent]
    status: str
    # The price of leaving the tangents' anchor, relative to the cost's own size.
    damping: float = 0.0
    guaranteed: bool = False
    details: Mapping[str, object] = field(default_factory=dict)
    # The method's own answer, if it was asked.
    solution: Solution | None = None
    estimates: Mapping[int, Estimate] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()

    @property
    def solved(self) -> bool:
        """Whether x satisfies the method."""
        return self.status in ("optimal", "user_limit")

    @property
    def remark(self) -> str:
        """What the method had to say, besides that its optimum is local or passed its tests."""
        inner = self.solution
        if inner is None:
            return ""
        plain = inner.local or (inner.guaranteed and "tested" in inner.details)
        return "" if plain and inner.status == "optimal" else inner.message

    def tangent_risk(self, constraint: int, rng: Seed = 0) -> Estimate:
        """The risk at x of the tangent in this place."""
        if self.solution is not None and self.solution.known_risks:
            return self.solution.known_risks[constraint]
        tangent = self.tangents[constraint]
        risk = tangent.risk(self.x, rng=rng)
        if self.guaranteed and not self.estimates and risk.low < tangent.rows.eps < risk.high:
            return tangent.risk(self.x, rtol=0.002, rng=rng)
        return risk

    def warned(self, doubt: Doubt) -> "Trial":
        """The same trial with one more doubt."""
        return replace(self, doubts=tuple(dict.fromkeys([*self.doubts, doubt])))

    def doubted(self, doubt: Doubt) -> "Trial":
        """The same trial with a doubt that voids its guarantee."""
        status = "user_limit" if self.solved else self.status
        return replace(self.warned(doubt), status=status, guaranteed=False)
