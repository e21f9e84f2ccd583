"""Some of a constraint's rows, or rows from several versions of it."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Indices, Matrix
from jointbounds.rows.linear import Rows, with_arrays
from jointbounds.rows.storage import in_full


def subset(rows: Rows, index: Indices) -> Rows:
    """These rows alone. Boole's n stays that of all."""
    p, loading_slope = rows.stored_loading.shape[1], rows.loading_slope
    if loading_slope is not None:
        loading_slope = loading_slope[(index[:, None] * p + np.arange(p)).ravel()]
    return with_arrays(
        rows,
        size=len(index),
        offset=rows.offset[index],
        slope=rows.slope[index],
        stored_loading=rows.stored_loading[index],
        loading_slope=loading_slope,
        folded=rows.folded[index],
    )


def mixed(versions: Sequence[Rows], source: Indices) -> Rows:
    """Row i from `versions[source[i]]`."""
    if not source.any():
        return versions[0]
    parts = [subset(rows, np.flatnonzero(source == k)) for k, rows in enumerate(versions)]
    loading_slope = None
    loading = _stacked([part.stored_loading for part in parts])
    if any(part.loading_slope is not None for part in parts):
        loading, loading_slope = in_full(loading), _stacked(list(map(_loading_slope, parts)))
    stacked = with_arrays(
        versions[0],
        offset=np.concatenate([part.offset for part in parts]),
        slope=_stacked([part.slope for part in parts]),
        stored_loading=loading,
        loading_slope=loading_slope,
        folded=np.concatenate([part.folded for part in parts]),
    )
    if (np.diff(source) >= 0).all():
        return stacked
    return subset(stacked, np.argsort(np.argsort(source, kind="stable")))


def _loading_slope(rows: Rows) -> Matrix:
    if rows.loading_slope is None:
        return sparse.csr_array((rows.loading.size, rows.slope.shape[1]))
    return rows.loading_slope


def _stacked(blocks: Sequence[Matrix]) -> Matrix:
    if any(map(sparse.issparse, blocks)):
        return sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr")
    return np.vstack(blocks)
