"""A constraint under any law, as a black box of the standard normal numbers that make its errors.

The estimators and searches for normal noise then serve it unchanged, importance sampling included.
This is the transformation of Rosenblatt (1952).
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Indices
from jointbounds.nonlinear.stand_ins import as_box
from jointbounds.rows import tails
from jointbounds.rows.black_box import BlackBoxRows, Constraint
from jointbounds.rows.linear import Rows
from jointbounds.rows.selection import mixed
from jointbounds.rows.separable import SeparableRows

_STEP = 1e-2


def of_sources(constraint: Constraint, start: Array) -> "OfSources":
    """Rows that are separable stay so."""
    kind = _SeparableOfSources if isinstance(constraint, SeparableRows) else OfSources
    return kind(constraint, start)


class OfSources(BlackBoxRows):
    """The same rows and budget, with the law's sources in place of its errors."""

    def __init__(self, constraint: Constraint, start: Array) -> None:
        assert constraint.law is not None
        self._law, box = constraint.law, as_box(constraint).replace()
        self._box = box
        super().__init__(
            self.values,
            size=box.size,
            start=start,
            eps=box.eps,
            factor=np.eye(self._law.sources),
            calls=box.calls,
            columns=box.columns,
            batch=box.batch,
        )
        self.usage = box.usage
        if isinstance(constraint, Rows) and tails.has_formula(constraint):
            self.known_risk = partial(tails.joint_risk, constraint)

    def replace(self, **changes: Any) -> BlackBoxRows:
        """The same rows with another `eps`, `start` or `tangent`, and their whole budget."""
        other, box = super().replace(**changes), self._box.replace()
        vars(other).update(_box=box, usage=box.usage)
        return other

    def values(self, x: Array, errors: Array) -> Array:
        """The rows in each draw of the sources, of shape (draws, size)."""
        return self._box.values(x, np.asarray(self._law.errors(errors)))

    def slopes(self, x: Array, errors: Array, steps: Array | None = None) -> Array:
        """The derivatives in `columns`, of shape (draws, size, columns)."""
        return self._box.slopes(x, np.asarray(self._law.errors(errors)), steps)

    def touching(self, x: Array, error: Array) -> Rows | None:
        """The tangent in the errors, carried over to their sources by the chain rule."""
        rows = self._box.touching(x, self._law.errors(error[None])[0])
        return None if rows is None else self._carried(rows, error)

    def _carried(self, rows: Rows, error: Array) -> Rows:
        here, moves = self._law.errors(error[None])[0], _STEP * np.eye(len(error))
        rates = (self._law.errors(error + moves) - self._law.errors(error - moves)) / (2 * _STEP)
        origin, slope, loading_slope = here - error @ rates, rows.slope, None
        if rows.loading_slope is not None:
            each_row, moving = sparse.eye_array(rows.size), sparse.csr_array(rows.loading_slope)
            slope = sparse.csr_array(slope) + sparse.kron(each_row, origin[None]) @ moving
            loading_slope = sparse.csr_array(sparse.kron(each_row, rates) @ moving)
        return Rows(
            offset=rows.offset + rows.loading @ origin,
            slope=slope,
            loading=rows.loading @ rates.T,
            loading_slope=loading_slope,
            eps=self.eps,
        )


class _SeparableOfSources(OfSources, SeparableRows):
    _box: SeparableRows

    def __init__(self, constraint: Constraint, start: Array) -> None:
        super().__init__(constraint, start)
        self.groups = self._box.groups

    def each_value(self, x: Array, errors: Array, source: Indices) -> Array:
        """Each row in its own draw of the sources."""
        return self._box.each_value(x, np.asarray(self._law.errors(errors)), source)

    def spans(self, x: Array) -> Array:
        """They do not depend on the law."""
        return self._box.spans(x)

    def each_touching(self, x: Array, errors: Array, source: Indices) -> Rows | None:
        """Each row's tangent, carried over at its own draw."""
        rows = self._box.each_touching(x, np.asarray(self._law.errors(errors)), source)
        return None if rows is None else mixed([self._carried(rows, z) for z in errors], source)
