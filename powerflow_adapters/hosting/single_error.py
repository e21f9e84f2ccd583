"""The risk where there is just one error, from where along it the limits break."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

import jointbounds as jb
from powerflow_adapters.opf.grid import Array, Mask

_ASSUMES = "This assumes that limits which hold at two errors 0.75 deviations apart hold between."
# In deviations. The scan ends this far beyond the quantile, and all beyond it counts as failing.
_STRIDE, _BEYOND, _NARROW = 0.75, 2.5, 0.004
_ROUNDS = 12


def risk_along(excess: Callable[[Array], Array], quantile: float) -> jb.Estimate:
    """`excess` gives the rows at each standard normal z. It is NaN where the flow diverges."""
    strides = np.ceil((abs(quantile) + _BEYOND) / _STRIDE)
    z = _STRIDE * np.arange(-strides, strides + 1)
    rows = excess(z)
    for round_ in range(_ROUNDS):
        fails = _fail(rows)
        edges = np.flatnonzero((fails[:-1] != fails[1:]) & (np.diff(z) > _NARROW))
        if not len(edges):
            break
        tries = np.concatenate([_tries(z[e : e + 2], rows[e : e + 2], round_) for e in edges])
        z, order = np.unique(np.append(z, tries), return_index=True)
        rows = np.vstack([rows, excess(tries)])[order]
    fails = _fail(rows)
    chances = np.where(z[1:] <= 0, np.diff(ndtr(z)), -np.diff(ndtr(-z)))
    tail = float(ndtr(z[0]))
    low = float(chances @ (fails[:-1] & fails[1:]))
    high = float(chances @ (fails[:-1] | fails[1:]))
    value = (low + high) / 2 + tail * int(fails[[0, -1]].sum())
    log_value = float(np.log(value)) if value else -np.inf
    return jb.Estimate(value, low, min(high + 2 * tail, 1.0), log_value, 0, True, _ASSUMES)


def _tries(ends: Array, rows: Array, round_: int) -> Array:
    """Either side of where straight rows would cross, or else halfway."""
    held, broken = (0, 1) if (rows[0] <= 0).all() else (1, 0)
    share = 0.5
    if round_ % 3 < 2 and np.isfinite(rows).all():
        over = rows[broken] > 0
        share = np.min(rows[held, over] / (rows[held, over] - rows[broken, over]))
    crossing = ends[held] + share * (ends[broken] - ends[held])
    return np.asarray(np.clip(crossing + 0.45 * _NARROW * np.array([-1, 1]), *ends))


def _fail(rows: Array) -> Mask:
    return np.asarray(~(rows <= 0).all(axis=1))
