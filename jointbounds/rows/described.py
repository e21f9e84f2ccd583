"""What a method can say of itself without solving."""

from abc import ABC, abstractmethod
from math import inf
from typing import Any, ClassVar, Literal

from jointbounds.conic.cone import Array
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model
from jointbounds.rows.solution import Solution

Needs = Literal["every row", "the nearest row", "the failure region", "the worst samples"]


class Described(ABC):
    """A method that describes itself. Only `solve` is required: the defaults claim nothing.

    `describe` gives one for any method. A subclass can spare its callers a solve, by saying when
    a decision plainly satisfies it.

    >>> import jointbounds as jb
    >>> boole = jb.methods.describe("boole")
    >>> rows = jb.Rows(offset=[-3, -4], slope=[[1], [1]], loading=[[1], [1]], eps=0.05)
    >>> boole.guarantees(rows), round(boole.safe_distance(rows), 2), boole.accepts(rows, [0.0])
    (True, 1.96, True)
    """

    # Of many nearly equal rows, those that the method's answer depends on.
    needs: ClassVar[Needs] = "every row"

    @property
    def name(self) -> str:
        """What tables call it."""
        return type(self).__name__

    @property
    def summary(self) -> str:
        """What it does, in one sentence."""
        return summary_of(self)

    @abstractmethod
    def solve(self, model: Model) -> Solution:
        """Find a decision for the model."""

    def guarantees(self, rows: Rows) -> bool:
        """Whether it holds the joint risk of such rows to their eps, whenever it succeeds."""
        return False

    def safe_distance(self, rows: Rows) -> float:
        """Rows that are all this many deviations from failing satisfy it. NaN if not known."""
        return float("nan")

    def accepts(self, rows: Rows, x: Array) -> bool:
        """Whether x plainly satisfies it. False where only a solve could tell."""
        nearest = rows.margins(x).t.min(initial=inf)
        return rows.law is None and bool(nearest >= self.safe_distance(rows))

    def accepted_details(self, rows: Rows) -> dict[str, Any]:
        """This constraint's entries in `Solution.details`, at a decision that it accepts."""
        return {}


def summary_of(method: object) -> str:
    """The first paragraph of a class's own docstring."""
    text = type(method).__doc__ or ""
    # A dataclass without a docstring gets its signature as one.
    if text.startswith(f"{type(method).__name__}("):
        return ""
    return " ".join(text.split("\n\n")[0].split())
