"""One black box as a function of the decision and the errors, and its derivatives.

The chain rule runs through the inputs, whose own derivatives are known. Where the user gives no
Jacobian, differences are taken in the inputs or in what they are made of, whichever is fewer.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Indices
from jointbounds.modeling.bilinear import Bilinear
from jointbounds.modeling.black_box import Function
from jointbounds.rows.black_box import difference

# Steps of the differences: in deviations, and as shares of a variable's magnitude.
_ERROR_STEP, DECISION_STEP, _LEAST_STEP = 1e-2, 1e-4, 1e-10
VALUES_AT_ONCE = 4_000_000

Spend = Callable[[int], None]


class Box:
    """A black box in matrix form.

    Args:
        function: The user's.
        shapes: Those of its inputs.
        inputs: Their entries, one input after the other.
        error_std: The deviation of each error.

    Attributes:
        count: The number of steps, which is 1 unless the function is stepwise.
        inputs: Their entries, one step after the other.
        width: The number of those in one step.
        step_size: The number of values in one step.
    """

    def __init__(
        self,
        function: Function,
        shapes: Sequence[tuple[int, ...]],
        inputs: Bilinear,
        error_std: Array,
    ) -> None:
        self.function, self.count, self._error_std = function, function.steps or 1, error_std
        self.step_size = int(np.prod(function.shape))
        self.size = self.count * self.step_size
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
        self._parts = [
            (inputs[slice(*pair)], shape)
            for pair, shape in zip(pairwise(ends), shapes, strict=True)
        ]
        by_step = [np.arange(*pair).reshape(self.count, -1) for pair in pairwise(ends)]
        self.inputs, self.width = inputs[np.hstack(by_step).ravel()], ends[-1] // self.count
        self._shapes = [shape[1:] for shape in shapes] if function.steps else shapes
        self._places = [slice(*pair) for pair in pairwise(ends // self.count)]

    def values(self, x: Array, errors: Array) -> Array:
        """Of shape (draws, size)."""
        inputs = [part.at(x, errors).reshape(len(errors), *shape) for part, shape in self._parts]
        return self.function.whole(inputs).reshape(len(errors), self.size)

    def on_table(self, table: Array) -> Array:
        """Of shape (lines, step_size), where each line of the table holds one step's inputs."""
        return self.function.values(self._split(table)).reshape(len(table), self.step_size)

    def draws_in(self, lines: int) -> int:
        """How many draws of all steps cost as much as so many lines of a table."""
        return -(-lines // self.count)

    def in_steps(self, table: Array, step: Indices, magnitudes: Array, spend: Spend) -> Array:
        """The derivatives in a table of these steps' inputs, of shape (lines, step_size, width)."""
        moves = self._steps(magnitudes).reshape(self.count, self.width)[step]
        entries = np.flatnonzero(moves.any(axis=0))
        jacobian = np.zeros((len(table), self.step_size, self.width))
        jacobian[:, :, entries] = self._jacobian(table, entries, moves, spend)
        return jacobian

    def slopes(
        self, x: Array, errors: Array, columns: Indices, magnitudes: Array, spend: Spend
    ) -> Array:
        """The derivatives in `columns`, of shape (draws, size, columns)."""
        own, entries = self.inputs.columns, np.flatnonzero(self.inputs.has_variables)
        slopes = np.zeros((len(errors), self.size, len(columns)))
        if not len(own):
            return slopes
        here = self.inputs.at(x, errors)
        if self.function.steps:
            for step in np.unique(entries // self.width):
                inside = slice(step * self.width, (step + 1) * self.width)
                jacobian = self.in_steps(here[:, inside], np.array([step]), magnitudes, spend)
                values = slice(step * self.step_size, (step + 1) * self.step_size)
                slopes[:, values] = self.inputs[inside].chained(jacobian, errors, columns)
            return slopes
        if self.function.jacobian is not None or len(entries) <= len(own):
            jacobian = self._jacobian(here, entries, self._steps(magnitudes), spend)
            return self.inputs[entries].chained(jacobian, errors, columns)
        steps = DECISION_STEP * magnitudes[own]
        moves = (self.inputs.at(x + move, errors) - here for move in _along(own, steps, len(x)))
        changes = self._changes(here, moves, len(own), spend)
        slopes[:, :, np.searchsorted(columns, own)] = changes / steps
        return slopes

    def tangent(
        self, x: Array, error: Array, weights: sparse.csr_array, magnitudes: Array, spend: Spend
    ) -> Bilinear:
        """What touches `weights @ values` at this decision and error, but for a constant."""
        inputs, steps = self.inputs, self._steps(magnitudes)
        here, entries = inputs.at(x, error[None]), np.flatnonzero(steps)
        own, sources = inputs.columns, np.unique(inputs.loading.indices)
        sources = sources[self._error_std[sources] > 0]
        fewer = len(own) + len(sources) < len(entries)
        # Only derivatives in the inputs can keep their products of noise and variables.
        if self.function.jacobian is not None or inputs.paired.nnz or not fewer:
            jacobian = self._jacobian(here, entries, steps, spend)[0]
            return inputs[entries].combined(weights @ jacobian)
        matrix = sparse.hstack([inputs.slope, inputs.loading], format="csr")
        used = np.concatenate([own, len(x) + sources])
        steps = np.concatenate([DECISION_STEP * magnitudes, _ERROR_STEP * self._error_std])[used]
        moves = (matrix @ move for move in _along(used, steps, matrix.shape[1]))
        both = np.zeros((weights.shape[0], matrix.shape[1]))
        both[:, used] = weights @ (self._changes(here, moves, len(used), spend)[0] / steps)
        return Bilinear.plain(np.zeros(len(both)), both[:, : len(x)], both[:, len(x) :])

    def _steps(self, magnitudes: Array) -> Array:
        """A step for each entry of the inputs; 0 for one that never changes."""
        inputs, std = self.inputs, self._error_std
        products = (std[inputs.source] * magnitudes[inputs.column]) ** 2
        spread = np.sqrt(inputs.loading.power(2) @ std**2 + inputs.paired.power(2) @ products)
        reach = abs(inputs.slope) @ magnitudes
        steps = np.where(spread > 0, _ERROR_STEP * spread, DECISION_STEP * reach)
        return np.maximum(steps, _LEAST_STEP * (reach + np.abs(inputs.offset))) * (steps > 0)

    def _jacobian(self, here: Array, entries: Indices, steps: Array, spend: Spend) -> Array:
        """The derivatives in these columns of a table, of shape (lines, step_size, entries).

        `steps` are the same for all lines, or else have a line for each.
        """
        jacobian, steps = np.zeros((len(here), self.step_size, len(entries))), np.atleast_2d(steps)
        missing = steps[:, entries].any(axis=0)
        given = self.function.derivatives(self._split(here))
        for place, part in zip(self._places, given, strict=True):
            if part is not None:
                inside = (place.start <= entries) & (entries < place.stop)
                part = part.reshape(len(here), self.step_size, -1)
                jacobian[:, :, inside] = part[:, :, entries[inside] - place.start]
                missing &= ~inside
        rest = entries[missing]
        moves = (steps * (np.arange(self.width) == entry) for entry in rest)
        lengths = np.where(steps > 0, steps, 1.0)[:, None, rest]
        jacobian[:, :, missing] = self._changes(here, moves, len(rest), spend) / lengths
        return jacobian

    def _changes(self, here: Array, moves: Iterator[Array], count: int, spend: Spend) -> Array:
        """The function's change over each move of a table, of shape (lines, step_size, count)."""
        draws, width = here.shape
        spend(self.draws_in(2 * count * draws))
        changes, middle = np.empty((count, draws, self.step_size)), None
        group = max(VALUES_AT_ONCE // (2 * draws * (width + self.step_size)), 1)
        for first in range(0, count, group):
            block = np.stack([np.atleast_2d(move) for move in islice(moves, group)])
            trials = np.concatenate([here - block, here + block]).reshape(-1, width)
            behind, ahead = self.on_table(trials).reshape(2, len(block), draws, self.step_size)
            with np.errstate(invalid="ignore"):
                change = (ahead - behind) / 2
            if not np.isfinite(change).all():
                if middle is None:
                    spend(self.draws_in(draws))
                    middle = self.on_table(here)
                change = difference(behind, middle, ahead)
            changes[first : first + group] = change
        return changes.transpose(1, 2, 0)

    def _split(self, table: Array) -> list[Array]:
        pairs = zip(self._places, self._shapes, strict=True)
        return [table[:, place].copy().reshape(len(table), *shape) for place, shape in pairs]


def _along(axes: Indices, steps: Array, size: int) -> Iterator[Array]:
    """A step along each of these axes."""
    for axis, step in zip(axes, steps, strict=True):
        move = np.zeros(size)
        move[axis] = step
        yield move
