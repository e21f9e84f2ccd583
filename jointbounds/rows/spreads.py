"""A row's deviation as a norm ‖S @ (x, 1)‖, with as few entries in S as its structure allows."""

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Matrix, dense

# What rounding can leave of a column that the others span, beside its length.
_SPANNED = 32 * np.finfo(float).eps
# Up to this many entries, dense arrays are quicker than sparse ones.
_SMALL = 100_000
_HALVES = np.array([[1.0, 1.0], [1.0, -1.0]])


def spread_of(factor: Matrix, slopes: Matrix, fixed: Array) -> Matrix:
    """S with ‖S @ (x, 1)‖ = ‖factor.T @ slopes @ x + fixed‖. It is sparse if large and thin."""
    if sparse.issparse(factor) and len(fixed) * slopes.shape[1] > _SMALL:
        moved = factor.T @ sparse.csr_array(slopes)
        if moved.nnz <= 4 * max(moved.shape):
            whole = sparse.hstack([moved, sparse.csr_array(fixed[:, None])], format="csr")
            return whole[np.flatnonzero(np.diff(whole.indptr))]
    spread = np.column_stack([factor.T @ dense(slopes), fixed])
    spread = spread[spread.any(axis=1)]
    used = spread.any(axis=0)
    fewer = _in_few_directions(spread)
    if fewer is None and len(spread) > used.sum():
        triangle = np.linalg.qr(spread[:, used], mode="r")
        fewer = np.zeros((len(triangle), spread.shape[1]))
        fewer[:, used] = triangle
    return spread if fewer is None else fewer


def _in_few_directions(spread: Array) -> Array | None:
    """One row for each direction in which x moves the noise, and one for all that it cannot move.

    None unless that saves at least half of the entries. Each column is judged beside its own
    length, so the variables' units do not matter.
    """
    rest, lengths = spread.copy(), np.linalg.norm(spread, axis=0)
    lengths[lengths == 0] = 1.0
    rows: list[Array] = []
    budget = np.count_nonzero(spread) / 2
    # No more entries than the triangle either, which takes the place of a tall matrix.
    for _ in range(min(len(spread), int(spread.any(axis=0).sum())) // 4 + 1):
        left = np.linalg.norm(rest, axis=0)
        share = (left / lengths)[:-1]
        if share.max(initial=0.0) <= _SPANNED:
            if left[-1] > _SPANNED * lengths[-1]:
                rows.append(np.append(np.zeros(len(share)), left[-1]))
            return np.reshape(rows, (len(rows), spread.shape[1]))
        pivot = share.argmax()
        direction = rest[:, pivot] / left[pivot]
        rows.append(direction @ rest)
        budget -= np.count_nonzero(rows[-1])
        if budget < 0:
            break
        rest -= np.outer(direction, rows[-1])
    return None


def cone_of(slope: Array, offset: float, quantile: float, spread: Matrix) -> Cone:
    """The constraint `offset + slope @ x + quantile * ‖spread @ (x, 1)‖ <= 0`."""
    spread = quantile * spread if quantile else spread[:0]
    b = np.append(-offset, dense(spread[:, -1:]))
    if sparse.issparse(spread) and len(b) > 2:
        return Cone("soc", sparse.vstack([sparse.csr_array(slope), -spread[:, :-1]]), b)
    A = np.concatenate([slope, -dense(spread)[:, :-1]])
    if len(b) == 2:
        # With one source of noise the cone is two half-spaces, which solvers take far better.
        A, b = _HALVES @ A, _HALVES @ b
    return Cone("soc" if len(b) > 2 else "nonneg", A, b)
