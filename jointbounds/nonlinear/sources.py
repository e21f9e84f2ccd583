"""A constraint under any law, as a black box of the standard normal numbers that make its errors.

The estimators and searches for normal noise then serve it unchanged, importance sampling included.
This is the transformation of Rosenblatt (1952).
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array
from jointbounds.nonlinear.stand_ins import as_box
from jointbounds.rows import tails
from jointbounds.rows.black_box import BlackBoxRows, Constraint
from jointbounds.rows.linear import Rows

_STEP = 1e-2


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
        here, moves = self._law.errors(error[None])[0], _STEP * np.eye(len(error))
        rows = self._box.touching(x, here)
        if rows is None:
            return None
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
