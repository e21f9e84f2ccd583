"""A chance constraint with a black box that is applied to each step on its own.

A row needs only the steps that occur in it. So a tangent that touches each step's rows at that
step's own design point takes one call a step, and the calls grow in proportion to the steps.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Indices
from jointbounds.modeling.bilinear import Bilinear, total
from jointbounds.modeling.black_box import plain_refusals
from jointbounds.modeling.composed import ComposedRows, Composition
from jointbounds.modeling.derivatives import Box
from jointbounds.rows.linear import Rows
from jointbounds.rows.separable import SeparableRows


def composed_rows(composition: Composition, **settings: Any) -> ComposedRows:
    """The kind of rows that suits the black boxes."""
    is_stepwise = any(box.function.steps for box in composition.boxes)
    return (StepwiseRows if is_stepwise else ComposedRows)(composition, **settings)


class _Visits:
    """The pairs of an error and a step at which some row needs one black box.

    Attributes:
        inputs: Those of each pair's step, in that pair's error.
    """

    def __init__(self, box: Box, x: Array, errors: Array, error: Indices, entry: Indices) -> None:
        self._box = box
        self._keys = np.unique(self._key(error, entry))
        self.error, self.step = np.divmod(self._keys, box.count)
        entries = (self.step[:, None] * box.width + np.arange(box.width)).ravel()
        values = box.inputs[entries].each_at(x, errors, self.error.repeat(box.width))
        self.inputs = values.reshape(-1, box.width)

    def chained(self, weights: sparse.csr_array, source: Indices, jacobian: Array) -> Bilinear:
        """What touches `weights @ values`, but for a constant, from the pairs' derivatives."""
        box, used = self._box, sparse.coo_array(weights)
        used.eliminate_zeros()
        pair = np.searchsorted(self._keys, self._key(source[used.row], used.col))
        rates = used.data[:, None] * jacobian[pair, used.col % box.step_size]
        columns = self.step[pair, None] * box.width + np.arange(box.width)
        shape = (weights.shape[0], box.count * box.width)
        places = (used.row.repeat(box.width), columns.ravel())
        return box.inputs.combined(sparse.csr_array((rates.ravel(), places), shape=shape))

    def _key(self, error: Indices, entry: Indices) -> Indices:
        return error * self._box.count + entry // self._box.step_size


class StepwiseRows(ComposedRows, SeparableRows):
    """The rows of one inequality in one step form a group. An ordinary black box is one step."""

    def __init__(self, composition: Composition, **settings: Any) -> None:
        row, value = composition.through.incidence()
        # For each black box, which rows hold which of its values.
        self._needs, step, steps_before = [], np.full(len(composition.entries), -1), 0
        for box, (first, end) in zip(composition.boxes, pairwise(composition.ends), strict=True):
            own = (first <= value) & (value < end)
            self._needs.append((row[own], value[own] - first))
            step[row[own]] = steps_before + (value[own] - first) // box.step_size
            steps_before += box.count
        changes = np.flatnonzero((np.diff(step) != 0) | (np.diff(composition.pieces) != 0)) + 1
        groups = [slice(*pair) for pair in pairwise([0, *changes.tolist(), len(step)])]
        super().__init__(composition, groups=groups, **settings)

    def each_value(self, x: Array, errors: Array, source: Indices) -> Array:
        """Each row at its own error, of shape (size,)."""
        return self._visit(x, errors, source)[0]

    def spans(self, x: Array) -> Array:
        """How far each variable must move to change an input by its largest value in any step."""
        rates = np.zeros(len(x))
        for box in self.composition.boxes:
            inputs = np.abs(box.inputs.offset + box.inputs.slope @ x).reshape(-1, box.width)
            largest = np.tile(inputs.max(axis=0), len(inputs))
            slope = sparse.coo_array(box.inputs.slope)
            shares = np.abs(slope.data) / np.maximum(largest[slope.row], 1e-100)
            np.maximum.at(rates, slope.col, shares if box.count > 1 else np.inf)
        return np.divide(1, rates, out=np.zeros(len(x)), where=rates > 0)

    def touching(self, x: Array, error: Array) -> Rows | None:
        """Linear rows that touch the function at this decision and error; None if it has none."""
        return self.each_touching(x, error[None], np.zeros(self.size, dtype=np.intp))

    def each_touching(self, x: Array, errors: Array, source: Indices) -> Rows | None:
        """Linear rows that each touch the function at its own error; None if one has no value."""
        rows, magnitudes = self.composition, self.magnitudes(x)
        here, outputs, visits = self._visit(x, errors, source)
        if not np.isfinite(here).all():
            return None
        through, paired = rows.through, rows.through.paired.tocoo()
        rates = paired.data * outputs[source[paired.row], through.source[paired.col]]
        places = (paired.row, through.column[paired.col])
        slope = sparse.csr_array((rates, places), shape=through.slope.shape)
        silent = sparse.csr_array(rows.direct.loading.shape)
        parts = [rows.direct, Bilinear.plain(np.zeros(self.size), slope, silent)]
        with plain_refusals(), np.errstate(invalid="ignore", over="ignore"):
            for box, weights, own in zip(rows.boxes, rows.weights(x), visits, strict=True):
                if len(own.step):
                    jacobian = box.in_steps(own.inputs, own.step, magnitudes, self.spender(box))
                    parts.append(own.chained(weights, source, jacobian))
            tangent = replace(total(parts), offset=np.zeros(self.size))
            return self.linear(replace(tangent, offset=here - tangent.each_at(x, errors, source)))

    def _visit(
        self, x: Array, errors: Array, source: Indices
    ) -> tuple[Array, Array, list[_Visits]]:
        """The rows, the black boxes' values in each error as far as rows need them, and where."""
        rows = self.composition
        visits = [
            _Visits(box, x, errors, source[row], entry)
            for box, (row, entry) in zip(rows.boxes, self._needs, strict=True)
        ]
        pairs = list(zip(rows.boxes, visits, strict=True))
        self.spend(max(box.draws_in(len(own.step)) for box, own in pairs))
        outputs = np.zeros((len(errors), rows.ends[-1]))
        with plain_refusals(), np.errstate(invalid="ignore", over="ignore"):
            for (box, own), first in zip(pairs, rows.ends, strict=False):
                if len(own.step):
                    entries = first + own.step[:, None] * box.step_size + np.arange(box.step_size)
                    outputs[own.error[:, None], entries] = box.on_table(own.inputs)
            here = rows.direct.each_at(x, errors, source) + rows.through.each_at(x, outputs, source)
        self.usage.undefined += int(np.isnan(here).any())
        return here, outputs, visits
