"""A chance constraint with black boxes, in matrix form.

Its rows are bilinear in the decision and in the black boxes' values, which take the place of
further noise. Linear rows are those in which no such value occurs.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Indices, dense
from jointbounds.modeling.bilinear import Affine, Bilinear, total
from jointbounds.modeling.black_box import plain_refusals
from jointbounds.modeling.chance import Chance, Output
from jointbounds.modeling.derivatives import DECISION_STEP, VALUES_AT_ONCE, Box, Spend
from jointbounds.modeling.noise import joint_factor, joint_law
from jointbounds.rows.black_box import BlackBoxRows
from jointbounds.rows.linear import Rows

# A variable near 0 keeps this share of its magnitude at the start, for the steps of differences.
_LEAST_MAGNITUDE = 1e-2


class Composition:
    """The rows `direct(x, errors) + through(x, values)`, with the black boxes' values.

    Args:
        chance: What the user wrote.
        means: The matrices of its `means` and then its `inputs`.
        multipliers: Those of its loadings' multipliers.

    Attributes:
        entries: Which of the written entries the rows are.
        pieces: For each row, the number of the piece of an inequality that it belongs to.
        ends: Where each black box's values begin and end among those of all.
        quiet: The written entries that hold neither noise nor a black box.
        columns: The variables that the rows depend on.
    """

    def __init__(self, chance: Chance, means: Affine, multipliers: Affine) -> None:
        whole = Bilinear.of(chance.loadings.terms(), means, multipliers)
        count = sum(mean.size for mean in chance.means)
        is_random = whole.has_noise[:count]
        self.entries = np.flatnonzero(is_random & (whole.offset[:count] != -np.inf))
        self.pieces = np.repeat(np.arange(len(chance.means)), _sizes(chance.means))[self.entries]
        self.quiet = np.flatnonzero(~is_random)

        vectors = chance.loadings.vectors
        is_value = np.repeat([isinstance(v, Output) for v in vectors], _sizes(vectors))
        errors, rows = np.flatnonzero(~is_value), whole[self.entries]
        self.direct = rows.on(errors)
        self.through = rows.on(np.flatnonzero(is_value)).noise_alone()
        self.factor, self.law = joint_factor(chance.noise), joint_law(chance.noise)
        error_std = np.sqrt((self.factor * self.factor).sum(axis=1))
        self.boxes = []
        for box in chance.boxes:
            inputs = whole[count : count + sum(_sizes(box.args))].on(errors)
            count += len(inputs.offset)
            self.boxes.append(Box(box.function, [a.shape for a in box.args], inputs, error_std))
        self.ends = np.cumsum([0, *(box.size for box in self.boxes)])
        self._parts = [self.direct, self.through, *(box.inputs for box in self.boxes)]
        self.columns: Indices = np.unique(np.concatenate([part.columns for part in self._parts]))

    def is_finite(self) -> bool:
        """Whether the data hold no NaN or infinity."""
        return all(part.is_finite() for part in self._parts)

    def has_value(self, x: Array) -> bool:
        """Whether no black box gives NaN with the noise at its mean."""
        with plain_refusals(), np.errstate(all="ignore"):
            return not np.isnan(self.outputs(x, np.zeros((1, self.factor.shape[0])))).any()

    def values(self, x: Array, errors: Array) -> Array:
        """The rows, of shape (draws, rows)."""
        return self.from_outputs(x, errors, self.outputs(x, errors))

    def outputs(self, x: Array, errors: Array) -> Array:
        """The black boxes' values side by side."""
        values = [box.values(x, errors) for box in self.boxes]
        return values[0] if len(values) == 1 else np.hstack(values)

    def from_outputs(self, x: Array, errors: Array, outputs: Array) -> Array:
        """The rows, where the black boxes' values are known."""
        return self.direct.at(x, errors) + self.through.at(x, outputs)

    def weights(self, x: Array) -> list[sparse.csr_array]:
        """For each black box, the rows' derivatives in its values."""
        weights = self.through.loading_at(x)
        return [weights[:, a:b] for a, b in pairwise(self.ends)]


class ComposedRows(BlackBoxRows):
    """Rows whose derivatives come by the chain rule, so that they take few calls.

    Args:
        composition: The rows.
        **settings: The start, the risk allowed, the budget and any samples.
    """

    def __init__(self, composition: Composition, **settings: Any) -> None:
        self.composition = composition
        size, boxes = len(composition.entries), composition.boxes
        width = size + composition.factor.shape[0]
        width += sum(box.size + len(box.inputs.offset) for box in boxes)
        super().__init__(
            composition.values,
            size=size,
            factor=composition.factor,
            columns=composition.columns,
            batch=max(VALUES_AT_ONCE // width, 1),
            **settings,
        )
        # Beside samples the factor gives only the covariance, in which each Normal counts exactly.
        self.law = composition.law
        self.gaussian = self.samples is None and self.law is None

    def values(self, x: Array, errors: Array) -> Array:
        """The rows in each draw of the errors, of shape (draws, size)."""
        if not len(errors):
            return np.zeros((0, self.size))
        with plain_refusals():
            return super().values(x, errors)

    def slopes(self, x: Array, errors: Array, steps: Array | None = None) -> Array:
        """The derivatives in `columns`, of shape (draws, size, columns); NaN where undefined."""
        magnitudes = self.magnitudes(x)
        if steps is not None:
            magnitudes[self.columns] = steps / DECISION_STEP
        widest = max(box.size * box.width for box in self.composition.boxes)
        batch = max(VALUES_AT_ONCE // widest, 1)
        slopes = np.empty((len(errors), self.size, len(self.columns)))
        with np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, len(errors), batch):
                part = slice(first, first + batch)
                slopes[part] = self._chained(x, errors[part], magnitudes)
        return slopes

    def _chained(self, x: Array, errors: Array, magnitudes: Array) -> Array:
        rows = self.composition
        slopes = rows.direct.slopes(errors, self.columns)
        if rows.through.paired.nnz:
            self.spend(len(errors))
            slopes += rows.through.slopes(rows.outputs(x, errors), self.columns)
        for box, weights in zip(rows.boxes, rows.weights(x), strict=True):
            own = box.slopes(x, errors, self.columns, magnitudes, self.spender(box))
            weighted = weights @ own.transpose(1, 0, 2).reshape(box.size, -1)
            slopes += weighted.reshape(self.size, len(errors), -1).transpose(1, 0, 2)
        return slopes

    def touching(self, x: Array, error: Array) -> Rows | None:
        """Linear rows that touch the function at this decision and error; None if it has none."""
        self.spend(1)
        with np.errstate(invalid="ignore", over="ignore"):
            tangent = self._tangent(x, error)
        return None if tangent is None else self.linear(tangent)

    def linear(self, tangent: Bilinear) -> Rows | None:
        """A tangent as rows under the same noise; None if it is not finite."""
        if not tangent.is_finite():
            return None
        rows = Rows(
            offset=tangent.offset,
            slope=quickest(tangent.slope),
            loading=tangent.loading.toarray(),
            loading_slope=tangent.loading_slope(),
            eps=self.eps,
            factor=self.factor,
            samples=self.samples,
            held_out=self.held_out,
        )
        rows.gaussian, rows.law = self.gaussian, self.law
        return rows

    def _tangent(self, x: Array, error: Array) -> Bilinear | None:
        rows, magnitudes = self.composition, self.magnitudes(x)
        outputs = rows.outputs(x, error[None])
        here = rows.from_outputs(x, error[None], outputs)[0]
        if not np.isfinite(here).all():
            self.usage.undefined += int(np.isnan(here).any())
            return None
        slope = np.zeros((self.size, len(x)))
        slope[:, self.columns] = rows.through.slopes(outputs, self.columns)[0]
        silent = sparse.csr_array(rows.direct.loading.shape)
        parts = [rows.direct, Bilinear.plain(np.zeros(self.size), slope, silent)]
        for box, weights in zip(rows.boxes, rows.weights(x), strict=True):
            parts.append(box.tangent(x, error, weights, magnitudes, self.spender(box)))
        tangent = replace(total(parts), offset=np.zeros(self.size))
        return replace(tangent, offset=here - tangent.at(x, error[None])[0])

    def magnitudes(self, x: Array) -> Array:
        """What the steps of differences in the variables are a share of."""
        start = np.where(self.start == 0, 1.0, np.abs(self.start))
        return np.maximum(np.abs(x), _LEAST_MAGNITUDE * start)

    def spender(self, box: Box) -> Spend:
        """The differences of a cheap function take nothing from a dear one's budget."""
        if self.calls is not None and box.function.calls is None:
            return _free
        return self.spend


def quickest(matrix: sparse.csr_array) -> Array | sparse.csr_array:
    """A small matrix as a dense one, whose arithmetic is far quicker."""
    return dense(matrix) if np.prod(matrix.shape) <= 100_000 else matrix


def _sizes(expressions: Sequence[Any]) -> list[int]:
    return [expression.size for expression in expressions]


def _free(draws: int) -> None:
    pass
