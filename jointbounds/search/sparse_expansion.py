"""The expansion of β over very many rows, whose couplings and rates are sparse."""

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from jointbounds.conic.cone import Array, Matrix
from jointbounds.rows.linear import Margins, Rows
from jointbounds.rows.storage import scaled_rows
from jointbounds.search.expansion import Expansion, reliability
from jointbounds.search.measure import FARTHEST, LocalRisk
from jointbounds.search.per_row import density

# However the estimates of curvature cancel, keep this share of a lone row's.
_LEAST_CURVATURE = 0.2
# Each coupling costs the solver a row. The weaker ones beyond this many count as stiffness.
_COUPLINGS_PER_ROW = 2


def expand_sparsely(rows: Rows, x: Array, at: Margins, local: LocalRisk) -> Expansion:
    """As `expand`, for noise that is only added to the rows.

    The curvature lacks the dense term that makes it flat where all rows move together. That
    direction changes β itself, so steps along the target do not miss it.
    """
    beta, index = reliability(local.risk), local.index
    unit = density(max(beta, ndtri(0.1)))
    slopes, t = local.slopes / unit, np.clip(at.t[index], -FARTHEST, FARTHEST)
    rates = scaled_rows(sparse.csr_array(rows.slope)[index][:, rows.columns], -1 / at.std[index])
    own = slopes * np.maximum(t + local.stiffness, _LEAST_CURVATURE * np.maximum(t, 1.0))

    pairs = sparse.triu(local.couplings / unit, k=1, format="coo")
    strong, weak = np.split(np.argsort(-pairs.data), [_COUPLINGS_PER_ROW * len(index)])
    for end in (pairs.row, pairs.col):
        own += np.bincount(end[weak], pairs.data[weak], len(index))
    apart = rates[pairs.row[strong]] - rates[pairs.col[strong]]
    weights = np.sqrt(np.append(own, pairs.data[strong]))
    bend = _shortened(scaled_rows(sparse.vstack([rates, apart], format="csr"), weights))

    steering = index[slopes >= slopes.max(initial=0.0) / 100]
    none = np.zeros((0, len(rows.columns)))
    return Expansion(x, rows.columns, beta, slopes @ rates, bend, steering, none, np.zeros(0))


def _shortened(bend: sparse.csr_array) -> Matrix:
    """A triangle that gives every step the same length, where the variables are few."""
    if not 0 < bend.shape[1] ** 2 < bend.nnz:
        return bend
    return sparse.csr_array(np.linalg.qr(bend.toarray(), mode="r"))
