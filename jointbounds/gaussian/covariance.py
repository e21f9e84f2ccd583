"""Check a covariance matrix and factor it, whatever its scales and its rank."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jointbounds.bounds.events import Array
from jointbounds.gaussian.arrays import finite_array, shape_of

MAX_VARIABLES = 5_000
# Up to this many variables, a dense factorisation is quick.
SMALL_GROUP = 1_000
_BAND_ENTRIES = 20_000_000
# On the scale of correlations, this forgives a matrix that was once held in single precision.
_ROUNDING = 2e-7


def factor_covariance(cov: ArrayLike, name: str = "cov") -> Array:
    """Return F with shape (p, rank) such that F @ F.T is `cov`.

    The work is done on the correlation matrix, so variables in very different units keep their
    accuracy. `name` is what error messages call the argument. F is Cholesky's factor unless the
    matrix is singular or nearly so.

    Raises:
        ValueError: If `cov` is not symmetric and positive semidefinite, beyond rounding.

    >>> factor_covariance([[4, 2], [2, 2]]).round(6).tolist()
    [[2.0, 0.0], [1.0, 1.0]]
    >>> factor_covariance([[1, 1], [1, 1]]).shape
    (2, 1)
    """
    if max(shape_of(cov), default=0) > MAX_VARIABLES:
        raise ValueError(
            f"{name} has shape {shape_of(cov)}, and the limit is {MAX_VARIABLES:,} variables. "
            "Give a factor or standard deviations in its place."
        )
    matrix = finite_array(cov, name)
    if matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"{name} must be a square matrix, but its shape is {matrix.shape}. "
            "For independent variables, give np.diag(variances) or their standard deviations."
        )
    variances = matrix.diagonal()
    _require_variances(variances, name)
    std = np.sqrt(variances)
    uneven = np.abs(matrix - matrix.T) > np.outer(_ROUNDING * std, std)
    if uneven.any():
        i, j = np.argwhere(uneven)[0]
        raise ValueError(
            f"{name} is not symmetric: {name}[{i}, {j}] is {matrix[i, j]:.9g} but "
            f"{name}[{j}, {i}] is {matrix[j, i]:.9g}. Fill both triangles; if this is a Cholesky "
            "factor L, the covariance is L @ L.T."
        )
    random = std > 0
    if not random.all():
        if matrix[~random].any():
            i, j = np.argwhere((matrix != 0) & ~random[:, None])[0]
            raise ValueError(
                f"{name} is not positive semidefinite: variable {i} has no variance, so "
                f"{name}[{i}, {j}] must be 0, not {matrix[i, j]:g}."
            )
        matrix = matrix[np.ix_(random, random)]
    scale = std[random, None]
    correlation = matrix / scale / scale.T
    root = _correlation_root((correlation + correlation.T) / 2, name)
    factor = np.zeros((std.size, root.shape[1]))
    factor[random] = scale * root
    return factor


def factor_sparse_covariance(cov: sparse.csr_array) -> sparse.csr_array:
    """Return a sparse F such that F @ F.T is `cov`, from each group of correlated variables."""
    from scipy.sparse.csgraph import connected_components

    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(
            f"cov must be a square matrix, but its shape is {cov.shape}. "
            "For independent variables, give their standard deviations."
        )
    _, group = connected_components(cov != 0, directed=False)
    sizes, variances = np.bincount(group), cov.diagonal()
    _require_variances(variances, "cov")
    alone = np.flatnonzero((sizes[group] == 1) & (variances > 0))
    rows, columns, entries = [alone], [np.arange(len(alone))], [np.sqrt(variances[alone])]
    width, order, ends = len(alone), np.argsort(group, kind="stable"), np.cumsum(sizes)
    grouped = cov[order][:, order]
    for k in np.flatnonzero(sizes > 1):
        block = slice(ends[k] - sizes[k], ends[k])
        members = order[block]
        name = "cov" if len(sizes) == 1 else f"(cov's block from row {members[0]})"
        root = _group_root(grouped[block, block], name)
        rows.append(members[root.row])
        columns.append(width + root.col)
        entries.append(root.data)
        width += root.shape[1]
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(entries), places), shape=(len(group), width))


def _group_root(cov: sparse.csr_array, name: str) -> sparse.coo_array:
    """Cholesky's factor within a band, if the variables have an order with a narrow one."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, std = cov.shape[0], np.sqrt(cov.diagonal())
    if size > SMALL_GROUP and std.all():
        order = reverse_cuthill_mckee(cov)
        entries = cov[order][:, order].tocoo()
        width = int(np.abs(entries.row - entries.col).max()) + 1
        is_narrow = width <= size / 20 and width * size <= _BAND_ENTRIES
        if is_narrow and (band := _band_root(entries, width)) is not None:
            root = sparse.dia_array((band, -np.arange(width)), cov.shape).tocoo()
            return sparse.coo_array((root.data, (order[root.row], root.col)), cov.shape)
    if size > MAX_VARIABLES:
        raise ValueError(
            f"cov links {size:,} variables by correlations. Past {MAX_VARIABLES:,}, such a group "
            "must be symmetric and positive definite, with a narrow band in some order of its "
            "variables. Give factor=F in its place, with covariance F @ F.T; F may be sparse."
        )
    return sparse.coo_array(factor_covariance(cov, name))


def _band_root(cov: sparse.coo_array, width: int) -> Array | None:
    """The factor's diagonals, from the main one down. None unless `cov` is plainly valid."""
    from scipy.linalg import cholesky_banded

    std, uneven = np.sqrt(cov.diagonal()), (cov - cov.T).tocoo()
    if (np.abs(uneven.data) > _ROUNDING * std[uneven.row] * std[uneven.col]).any():
        return None
    lower = sparse.tril((cov + cov.T) / 2, format="coo")
    band = np.zeros((width, len(std)))
    band[lower.row - lower.col, lower.col] = lower.data
    try:
        root = np.asarray(cholesky_banded(band, lower=True))
    except np.linalg.LinAlgError:
        return None
    # A small pivot may be rounding in a singular matrix.
    return root if (root[0] > 1e-3 * std).all() else None


def _require_variances(variances: Array, name: str) -> None:
    if (variances < 0).any():
        i = variances.argmin()
        raise ValueError(
            f"{name} is not positive semidefinite: the variance {name}[{i}, {i}] is "
            f"{variances[i]:g}. Variances cannot be negative."
        )


def _correlation_root(correlation: Array, name: str) -> Array:
    try:
        root = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        pass
    else:
        # A small pivot may be rounding in a singular matrix, which only eigenvalues can tell.
        if root.diagonal().min(initial=1.0) > 1e-3:
            return root
    values, vectors = np.linalg.eigh(correlation)
    if not values[0] >= -_ROUNDING * values[-1]:
        raise ValueError(
            f"{name} is not positive semidefinite: the smallest eigenvalue of its correlation "
            f"matrix is {values[0]:.3g}. Correlations that were rounded, or estimated pair by "
            "pair, can do this; estimate them from complete rows and keep all digits."
        )
    noise = max(4 * np.finfo(float).eps * np.sqrt(values.size) * values[-1], -values[0])
    kept = np.flatnonzero(values > noise)[::-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    return root / np.linalg.norm(root, axis=1, keepdims=True)
