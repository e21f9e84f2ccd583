"""How loadings are stored: dense, unless they are large and mostly zero."""

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Matrix, dense

# Rows times noise entries. A solve holds about three dense tables of them: 12 GB here.
MAX_LOADINGS = 500_000_000
# Past that size, only this many may differ from zero.
MAX_NONZEROS = 20_000_000
# Up to this many entries, or from this share of nonzeros on, a dense array is quicker.
_SMALL, _FILLED = 1_000_000, 0.1
_LARGEST_DENSE_IDENTITY = 2000


def stored(matrix: Matrix) -> Matrix:
    """The matrix in the form that suits it. A dense one stays dense."""
    if isinstance(matrix, np.ndarray):
        return matrix
    entries = matrix.shape[0] * matrix.shape[1]
    if entries <= _SMALL or (entries <= MAX_LOADINGS and not is_mostly_zero(matrix)):
        return matrix.toarray()
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def is_mostly_zero(matrix: Matrix) -> bool:
    """Whether sparse arithmetic would be the quicker."""
    nonzeros = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    return bool(nonzeros <= _FILLED * matrix.shape[0] * matrix.shape[1])


def in_full(loading: Matrix) -> Array:
    """Loadings as a dense array, if that fits."""
    if isinstance(loading, np.ndarray):
        return loading
    require_room(*loading.shape)
    return dense(loading)


def identity_for(loading: Matrix) -> Matrix:
    """The factor of independent standard errors."""
    p = loading.shape[1]
    if isinstance(loading, np.ndarray) or p <= _LARGEST_DENSE_IDENTITY:
        return np.eye(p)
    return sparse.eye_array(p, format="csr")


def product(left: Matrix, right: Matrix) -> Matrix:
    """`left @ right`, refused beforehand if a sparse `left` would fill the memory."""
    rows, columns = left.shape[0], right.shape[1]
    if rows * columns > MAX_LOADINGS and sparse.issparse(left):
        filled = rows * columns
        if sparse.issparse(right):
            reach = (left != 0) @ np.diff(right.indptr).astype(float)
            filled = np.minimum(reach, columns).sum()
        require_thin(rows, columns, filled)
    return left @ right


def require_room(rows: int, errors: int) -> None:
    """Refuse to write out loadings that would fill the memory."""
    if rows * errors > MAX_LOADINGS:
        raise ValueError(
            f"This chance constraint has {rows:,} rows and {errors:,} noise entries, and the "
            f"limit on their product is {MAX_LOADINGS:,}. Split it into several that share eps, "
            "and give each its own, smaller Normal or Samples. There is no such limit where "
            "Normal noise is only added to the rows, each row holds a few of its entries, and "
            'the method is a built-in one such as "boole", "allocation" or "joint".'
        )


def require_thin(rows: int, errors: int, nonzeros: float) -> None:
    """Refuse loadings that fit neither a dense array nor a sparse one."""
    if rows * errors > MAX_LOADINGS and nonzeros > MAX_NONZEROS:
        raise ValueError(
            f"This chance constraint has {rows:,} rows and {errors:,} noise entries, and its rows "
            f"hold more than {MAX_NONZEROS:,} of those in all, which is the limit at this size. "
            "Give noise that many rows share its own small Normal, as in F @ jb.Normal(np.zeros(3))"
            " + jb.Normal(std=own), or split the constraint into several that share eps."
        )


def row_norms(matrix: Matrix) -> Array:
    """The length of each row."""
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    return np.sqrt((matrix * matrix).sum(axis=1))


def scaled_rows(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """Each row times its factor."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    return sparse.diags_array(factors.astype(float), format="csr") @ matrix


def used_columns(matrix: Matrix) -> np.ndarray:
    """Which columns are not all zero."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix.any(axis=0))
    return np.bincount(matrix.indices[matrix.data != 0], minlength=matrix.shape[1]) > 0
