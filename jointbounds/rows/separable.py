"""Black boxes whose rows need not all be worked out together."""

from abc import ABC, abstractmethod

from jointbounds.conic.cone import Array, Indices
from jointbounds.rows.black_box import BlackBoxRows
from jointbounds.rows.linear import Rows


class SeparableRows(BlackBoxRows, ABC):
    """Rows of which each group costs only its own share of a call, such as the steps of a day.

    So every group can have a design point of its own. Row i is taken at `errors[source[i]]`.
    """

    @abstractmethod
    def each_value(self, x: Array, errors: Array, source: Indices) -> Array:
        """Each row at its own error, of shape (size,)."""

    @abstractmethod
    def spans(self, x: Array) -> Array:
        """How far each variable must move to change an input by its largest value in any group."""

    @abstractmethod
    def each_touching(self, x: Array, errors: Array, source: Indices) -> Rows | None:
        """Linear rows that each touch the function at its own error; None if one has no value."""
