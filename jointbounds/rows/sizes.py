"""How large a chance constraint may be, and what can be said of a large one's risk."""

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.inputs import MAX_ENTRIES, MAX_ROWS
from jointbounds.gaussian.sampling import Goal
from jointbounds.gaussian.sobol import Seed
from jointbounds.gaussian.union import first_order
from jointbounds.rows.linear import Margins, Rows
from jointbounds.rows.storage import is_mostly_zero, scaled_rows

# Up to this many entries, the estimators of dense rows are quick enough for sparse ones too.
_DENSE_ENTRIES = 4_000_000
# A search that looks at every pair of rows holds about eight tables of them: 6 GB here.
MAX_PAIRED_ROWS = 10_000


def is_estimable(rows: Rows) -> bool:
    """Whether `GaussianSystem` takes these rows."""
    return bool(rows.size <= MAX_ROWS and rows.size * rows.factor.shape[1] <= MAX_ENTRIES)


def require_estimable(rows: Rows, needed_by: str) -> None:
    """Refuse rows whose joint risk cannot be estimated."""
    if not is_estimable(rows):
        raise ValueError(
            f"{needed_by} needs the joint risk of a chance constraint with {rows.size:,} rows and "
            f"{rows.factor.shape[1]:,} sources of noise. The limits for that are {MAX_ROWS:,} "
            f'rows, and {MAX_ENTRIES:,} for rows times sources. Use method "boole" or '
            '"allocation", or split the constraint into several that share eps, each with its '
            "own, smaller Normal."
        )


def require_pairable(rows: int) -> None:
    """Refuse to look at every pair of so many rows."""
    if rows > MAX_PAIRED_ROWS:
        raise ValueError(
            f"{rows:,} rows of one chance constraint are near their limits at once, and this "
            f"method looks at every pair of them. The limit for that is {MAX_PAIRED_ROWS:,} rows. "
            'Use method "boole" or, if the noise is only added to the rows, "allocation".'
        )


def is_thin(at: Margins) -> bool:
    """Whether the rows are so many and so sparse that they are better not written out."""
    rows, sources = at.stored_loading.shape
    return sparse.issparse(at.stored_loading) and bool(rows * sources > _DENSE_ENTRIES)


def thin_normals(at: Margins) -> sparse.csr_array:
    """The rows' unit normals as a sparse matrix; 0 without noise."""
    std = np.where(at.std > 0, at.std, np.inf)
    return scaled_rows(sparse.csr_array(at.stored_loading), 1 / std)


def normal_risk(
    rows: Rows, x: Array, *, rtol: float = 0.01, confidence: float = 0.99, rng: Seed
) -> Estimate:
    """The joint risk under normal noise. Where dense rows are too large, Boole's bound on it."""
    at = rows.margins(x)
    if is_thin(at) or (not is_estimable(rows) and is_mostly_zero(at.stored_loading)):
        # Imported late, since small models never need it.
        from jointbounds.gaussian.thin import thin_risk

        goal = Goal.checked(rtol, confidence, None, rng)
        found = thin_risk(thin_normals(at), at.t, goal, last_resort=not is_estimable(rows))
        if found.converged or not is_estimable(rows):
            return found
    if is_estimable(rows):
        return rows.system(x).risk(rtol=rtol, confidence=confidence, rng=rng)
    proven = first_order(log_ndtr(-at.t))
    proven = proven._replace(value=proven.high)
    return proven.estimate(converged=proven.relative_error() <= rtol)
