"""Matrices of the engine, such as Y, at any positions of the controls.

Their entries are linear in a capacitor's position, and quadratic in the inverse of a tap's ratio.
So three positions of each regulator and two of each capacitor tell them all.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.control_rules import Array, ControlRules
from powerflow_adapters.backends.opendss.wiring import GROUND

Indices = NDArray[np.intp]


class Moving:
    """A matrix with a column for each conductor.

    Attributes:
        base: With all controls at position 0.
        rows, conductors: Where it changes.
    """

    def __init__(
        self,
        rules: ControlRules,
        base: sparse.csr_array,
        terms: Sequence[sparse.csr_array],
        rows: Indices,
        conductors: Indices,
    ) -> None:
        self.base, self.rows, self.conductors, self._rules = base, rows, conductors, rules
        self._terms = np.array([term[rows][:, conductors].toarray().ravel() for term in terms])

    def change(self, positions: Array) -> NDArray[np.complex128]:
        """What is added to `base`, of shape (draws, rows, conductors)."""
        change = (_weights(self._rules, positions) @ self._terms.view(float)).view(complex)
        return change.reshape(len(positions), len(self.rows), len(self.conductors))


def measured(
    rules: ControlRules, matrices_at: Callable[[Array], Sequence[sparse.csr_array]]
) -> list[Moving]:
    """From a function that moves the controls and gives some matrices, of which Y is the first."""
    each, taps = np.eye(len(rules.delays[0])), len(rules.end)
    ends = each[:taps] * rules.end[:, None]
    tried = np.vstack([ends, each[taps:], -ends])
    bases = matrices_at(0 * each[0])
    changes = [[m - base for m, base in zip(matrices_at(p), bases, strict=True)] for p in tried]
    mixes = np.linalg.inv(_weights(rules, tried))
    used = np.concatenate([change.indices for own in changes for change in own])
    conductors, found = np.setdiff1d(used, GROUND), list[Moving]()
    for base, own in zip(bases, zip(*changes, strict=True), strict=True):
        terms = [sum(mix[k] * own[k] for k in np.flatnonzero(mix)) for mix in mixes]
        rows = np.unique(np.concatenate([change.tocoo().row for change in own]))
        found.append(Moving(rules, base, terms, rows if found else conductors, conductors))
    return found


def _weights(rules: ControlRules, positions: Array) -> Array:
    taps = len(rules.end)
    inverse = 1 / (1 + rules.tap_ratio * positions[:, :taps]) - 1
    return np.concatenate([inverse, positions[:, taps:], inverse * inverse], axis=1)
