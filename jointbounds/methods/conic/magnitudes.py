"""Guess how large each variable is, so that the choice of units cannot matter."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .cone import Array, Cone
from .standard import Stack

_ROUNDS = 3
# A term this many powers of e from the others in its row gets half the weight.
_TOLERATED = 2.0


def typical_magnitudes(
    cones: Sequence[Cone], objective: Array, size: int, prior: Array | None = None
) -> Array:
    """Magnitudes that make the terms of each constraint alike, its constant included.

    This is the least-squares scaling of logarithms of Curtis and Reid (1972), whose result
    follows any change of units exactly. Reweighting keeps a huge bound or a speck of rounding
    from dragging it. `prior` settles what the constraints leave open.
    """
    from scipy.sparse.linalg import splu

    stack = Stack(cones)
    group = stack.groups()
    groups = int(group.max(initial=-1)) + 2
    constants, priced = np.flatnonzero(stack.b), np.flatnonzero(objective)
    row = np.concatenate([group[stack.row], np.full(len(priced), groups - 1), group[constants]])
    column = np.concatenate([stack.column, priced, np.full(len(constants), size)])
    logs = np.log(np.abs(np.concatenate([stack.value, objective[priced], stack.b[constants]])))
    # The objective may hold a tiny regulariser, so it only settles what nothing else does.
    trust = np.where(row == groups - 1, 0.01, 1.0)

    # The constants' column stays at scale 1, so it is left out of the unknowns.
    unknowns, free = groups + size, column < size
    ends = np.concatenate([row[free], groups + column[free]])
    other_ends = np.concatenate([groups + column[free], row[free]])
    diagonal = np.arange(unknowns)
    where = (np.append(ends, diagonal), np.append(other_ends, diagonal))

    def totals(values: Array) -> Array:
        by_column = np.bincount(column, values, size + 1)[:size]
        return np.append(np.bincount(row, values, groups), by_column)

    pull, towards = np.full(unknowns, 1e-9), np.zeros(unknowns)
    if prior is not None:
        pull[groups:], towards[groups:] = 1e-6, np.log(prior)
    weights = trust
    for _ in range(_ROUNDS):
        entries = np.concatenate([weights[free], weights[free], totals(weights) + pull])
        normal = sparse.csc_array((entries, where), shape=(unknowns, unknowns))
        factors = splu(normal, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        shifts = np.append(factors.solve(pull * towards - totals(weights * logs)), 0.0)
        misfit = logs + shifts[row] + shifts[groups + column]
        weights = trust / (1 + (misfit / _TOLERATED) ** 2)
    return np.exp(shifts[groups:-1])
