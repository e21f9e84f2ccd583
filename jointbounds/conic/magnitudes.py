"""Guess how large each variable is, so that the choice of units cannot matter."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Indices
from jointbounds.conic.curved import KINDS, Curved
from jointbounds.conic.standard import CONSTANT_SPECK, ROUNDING, SPECK, Stack

_ROUNDS = 4
# Up to this many unknowns a dense solve is as quick, and spares a slow import.
_DENSE = 150
# The ordering takes time with the square of a row's entries, so a few long rows are set aside.
_LONG_ROW, _MOST_LONG_ROWS = 2000, 100
# A term this many powers of e from the others in its row gets half the weight.
_TOLERATED = 2.0


def typical_magnitudes(cones: Sequence[Cone], objective: Array) -> Array:
    """Magnitudes that make the terms of each constraint alike, its constant included."""
    stack = Stack(cones)
    real, constants = _real(stack, len(objective)), _real_constants(stack)
    priced = np.flatnonzero(np.abs(objective) > SPECK * np.abs(objective).max(initial=0.0))
    sets, links = _sets_of(stack)
    size, last = len(objective), int(sets.max(initial=-1)) + 1
    # A limit that the origin meets may be idle, as 1e9 written for "no limit" is.
    roomy = (stack.b[stack.heads] > 0) & ~np.isin(stack.kinds, ("zero", *KINDS))
    group = sets[constants]
    return _fitted(
        row=np.concatenate([sets[stack.row[real]], np.full(len(priced), last), group]),
        column=np.concatenate([stack.column[real], priced, np.full(len(constants), size)]),
        terms=np.concatenate([stack.value[real], objective[priced], stack.b[constants]]),
        # The objective may hold a tiny regulariser, so it only decides what nothing else does.
        trust=np.repeat([1.0, 0.01, 1.0], [real.sum(), len(priced), len(constants)]),
        maybe_idle=np.append(
            np.zeros(real.sum() + len(priced), dtype=bool), roomy[stack.group[constants]]
        ),
        links=links,
        prior=np.ones(size),
    )


def rebalanced(cones: Sequence[Cone], scale: Array, finest: Array) -> Array:
    """A scale of at most `finest`, with the variables that share rows with those in proportion."""
    pinned = np.flatnonzero(finest < scale)
    if not len(pinned):
        return scale
    stack = Stack(cones)
    sets = _sets_of(stack)[0]
    real, pins = _real(stack, len(scale)), sets.max(initial=-1) + 1 + np.arange(len(pinned))
    terms = np.concatenate([stack.value[real], np.ones(len(pinned)), finest[pinned]])
    fitted = _fitted(
        row=np.concatenate([sets[stack.row[real]], pins, pins]),
        column=np.concatenate([stack.column[real], pinned, np.full(len(pinned), len(scale))]),
        terms=terms,
        trust=np.ones(len(terms)),
        maybe_idle=np.zeros(len(terms), dtype=bool),
        prior=scale,
    )
    return np.minimum(np.minimum(fitted, scale), finest)


def _sets_of(stack: Stack) -> tuple[Indices, sparse.csr_array | None]:
    """For each row, its set of rows whose terms should be alike, and equations between sets."""
    curved = Curved.of(stack)
    return (stack.group, None) if curved is None else curved.links()


def _real(stack: Stack, width: int) -> np.ndarray:
    """The entries that are more than rounding, both in their row and in their column."""
    return ~stack.specks & (stack.magnitude > SPECK * stack.column_peaks(width)[stack.column])


def _real_constants(stack: Stack) -> Indices:
    """The rows whose constants are more than rounding."""
    constants, peaks = np.abs(stack.b), stack.largest(stack.magnitude)[stack.group]
    reach = np.divide(constants, peaks, out=np.zeros(len(peaks)), where=peaks > 0)
    least = np.clip(SPECK * reach.max(initial=0.0), 10 * SPECK, CONSTANT_SPECK)
    if (curved := Curved.of(stack)) is not None:
        # The limit on a square or a cube is as small as that power.
        powers = np.isin(stack.column, stack.column[curved.open_ended[stack.row]])
        peaks[stack.by_row((~powers).astype(float)) == 0] = 0.0
    return np.flatnonzero(constants > np.maximum(least * peaks, ROUNDING))


def _fitted(
    *,
    row: Indices,
    column: Indices,
    terms: Array,
    trust: Array,
    maybe_idle: np.ndarray,
    prior: Array,
    links: sparse.csr_array | None = None,
) -> Array:
    """The least-squares scaling of logarithms of Curtis and Reid (1972), reweighted.

    It follows any change of units exactly. The column past the variables holds the constants,
    and stays at scale 1. `prior` decides what the terms leave open.
    """
    size, logs = len(prior), np.log(np.abs(terms))
    groups = max(int(row.max(initial=0)) + 1, 0 if links is None else links.shape[1])
    unknowns, free = groups + size, column < size
    ends = np.concatenate([row[free], groups + column[free]])
    other_ends = np.concatenate([groups + column[free], row[free]])
    diagonal = np.arange(unknowns)
    where = (np.append(ends, diagonal), np.append(other_ends, diagonal))

    def totals(values: Array) -> Array:
        by_column = np.bincount(column, values, size + 1)[:size]
        return np.append(np.bincount(row, values, groups), by_column)

    pull = np.append(np.full(groups, 1e-12), np.full(size, 1e-9))
    towards = np.append(np.zeros(groups), np.log(prior))
    weights = np.where(maybe_idle, trust / 100, trust)
    if links is not None:
        linked = links.T @ links
        linked.resize(unknowns, unknowns)
    for _ in range(_ROUNDS):
        entries = np.concatenate([weights[free], weights[free], totals(weights) + pull])
        normal = sparse.csc_array((entries, where), shape=(unknowns, unknowns))
        if links is not None:
            normal = (normal + linked).tocsc()
        shifts = np.append(_solved(normal, pull * towards - totals(weights * logs)), 0.0)
        misfit = logs + shifts[row] + shifts[groups + column]
        doubt = 1 + (misfit / _TOLERATED) ** 2
        weights = trust / np.where(maybe_idle & (misfit > 0), doubt**2, doubt)
    return np.exp(shifts[groups:-1])


def _solved(matrix: sparse.csc_array, right: Array) -> Array:
    if len(right) <= _DENSE:
        return np.linalg.solve(matrix.toarray(), right).astype(float)
    is_long = np.diff(matrix.indptr) > _LONG_ROW
    if not 0 < is_long.sum() <= _MOST_LONG_ROWS:
        return _solved_sparsely(matrix, right)
    long, short = np.flatnonzero(is_long), np.flatnonzero(~is_long)
    border = matrix[:, long].toarray()
    inner = _solved_sparsely(matrix[:, short][short], np.c_[border[short], right[short]])
    # The long rows' unknowns come last, from the Schur complement.
    rest = np.c_[border[long], right[long]] - border[short].T @ inner
    result = np.empty(len(right))
    result[long] = np.linalg.lstsq(rest[:, :-1], rest[:, -1])[0]
    result[short] = inner[:, -1] - inner[:, :-1] @ result[long]
    return result


def _solved_sparsely(matrix: sparse.csc_array, right: Array) -> Array:
    from scipy.sparse.linalg import splu

    return np.asarray(splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(right))
