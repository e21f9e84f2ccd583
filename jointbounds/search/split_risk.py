"""A proven relaxation of a joint risk, with a variable for each group of rows.

Where no row of one group is positively correlated with a row of another, the chance that all hold
is at most the product of the groups' chances (Slepian, 1962). No group is safer than its riskiest
row, so Σ -log Φ(t) over one row of each is at most -log(1 - eps). Each term is convex in one
distance, so a few cuts describe it well. With independent rows nothing is lost.
"""

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtr

from jointbounds.conic.cone import Array, Cone, Indices, with_entries
from jointbounds.rows.linear import Margins, Rows
from jointbounds.rows.model import quantile_of
from jointbounds.search.measure import FARTHEST, LocalRisk, densities, normals_of

_MOST_ROWS = 2000
_UNCORRELATED = 1e-12
# In deviations: where the first cuts touch, beside a row's distance without whole numbers.
_AROUND = (-0.6, -0.35, -0.15, 0.0, 0.15, 0.35, 0.7, 1.2)
# Distances whose possible values lie closer together count as continuous.
_FINEST_STEP = 0.01
# As shares of eps.
_NEGLIGIBLE, _EXCESS = 1e-7, 1e-5
# The share of an estimated curvature that a cut relies on.
_TRUSTED = 0.9


class SplitRisk:
    """Cuts on each group's share of eps, for normal noise that is added to the rows.

    Args:
        added: Whether the measure is the sum of the rows' risks. Every row is then a group.
        apart: Give every row a share, with no limit on their sum. This serves `curving`.
        first: The index of the first share among the master's variables.

    Attributes:
        width: The number of groups.
        is_exact: Whether the shares add up to the risk itself.
        cones: The constraints so far.
    """

    def __init__(
        self, rows: Rows, integers: Indices, first: int, *, added: bool = False, apart: bool = False
    ) -> None:
        self._rows, self._first, self._added = rows, first, added
        at = rows.margins(np.zeros(rows.slope.shape[1]))
        self._index = index = np.flatnonzero(at.std > 0)
        self._origin = at.t[index]
        self._rates = sparse.diags_array(-1 / at.std[index]) @ sparse.csr_array(rows.slope)[index]
        self._steps = _steps(self._rates, integers)
        self.width, self._group, self.is_exact = len(index), np.arange(len(index)), True
        if not (added or apart) and len(index):
            from scipy.sparse.csgraph import connected_components

            normals = normals_of(at, index)
            rho = normals @ normals.T
            self.width, self._group = connected_components(rho > _UNCORRELATED)
            self.is_exact = np.count_nonzero(np.abs(rho) > _UNCORRELATED) == len(index)
        self._touched: set[tuple[int, float]] = set()
        shares = first + np.arange(self.width)
        self.cones = [Cone("nonneg", -sparse.eye_array(self.width), 0 * shares).on(shares)]
        if not apart:
            self.cones.append(Cone("nonneg", np.ones(self.width), [1.0]).on(shares))

    @staticmethod
    def suits(rows: Rows) -> bool:
        """Whether these rows have such a relaxation."""
        is_plain = rows.law is None and rows.loading_slope is None
        return is_plain and 1 < rows.size <= _MOST_ROWS and rows.eps <= 0.5

    def surround(self, x: Array) -> None:
        """Add cuts around a decision."""
        for shift in _AROUND:
            self.cut(x, shift)

    def cut(self, x: Array, shift: float = 0.0) -> bool:
        """Add the cuts that are exact at x, and say whether they are new and rule it out."""
        t = self._origin + self._rates @ x
        order = np.lexsort((t, self._group))
        riskiest = order[np.unique(self._group[order], return_index=True)[1]]
        knots, slopes = self._lines(riskiest, t[riskiest] + shift)
        keys = list(zip(riskiest.tolist(), knots.round(6).tolist(), strict=True))
        new = np.array([key not in self._touched for key in keys], bool)
        new &= self._share(knots) > _NEGLIGIBLE
        if not new.any():
            return False
        self._touched.update(keys)
        index, knots, slopes = riskiest[new], knots[new], slopes[new]
        limits = slopes * (knots - self._origin[index]) - self._share(knots)
        cone = Cone("nonneg", sparse.diags_array(slopes) @ self._rates[index], limits)
        shares = self._first + self._group[index].astype(np.intp)
        self.cones.append(with_entries(cone, np.arange(len(index)), shares, -np.ones(len(index))))
        return bool(self._share(t[riskiest]).sum() > 1 + _EXCESS)

    def curving(self, x: Array, at: Margins, local: LocalRisk) -> tuple[Array, float]:
        """How far -log(1 - risk) is above its tangent at x, as `row @ variables + constant`.

        The risk's Hessian in the distances is a diagonal matrix plus a semidefinite one. Each row's
        share stands in for its entry of that diagonal. That is a lower bound near x, but is not
        proven to be one everywhere.
        """
        t, normals = np.clip(at.t[local.index], 0.0, 8.0), normals_of(at, local.index)
        own = t * local.slopes - (local.couplings * (1 - normals @ normals.T)).sum(axis=1)
        hazard = densities(t) / ndtr(t)
        weights = np.minimum(own / (hazard + t), local.slopes) / hazard
        weights = _TRUSTED * np.clip(weights, 0.0, 1.0) * (at.t[local.index] == t)
        places = np.searchsorted(self._index, local.index)
        slope = (weights * hazard) @ self._rates[places]
        row = np.zeros(self._first + self.width)
        row[: len(x)], row[self._first + places] = slope, weights * self._budget()
        return row, float(weights @ log_ndtr(t) - slope @ x)

    def _lines(self, index: Indices, t: Array) -> tuple[Array, Array]:
        """Where each row's line meets its share, and its slope.

        It is a tangent or, where whole numbers move the row in steps, the chord over one step.
        """
        nearest = quantile_of(self._rows.eps)
        knots = np.clip(t, nearest, FARTHEST)
        slopes = -densities(knots) / self._budget() / (1.0 if self._added else ndtr(knots))
        stepped = self._steps[index] > 0
        step, origin = self._steps[index][stepped], self._origin[index][stepped]
        fewest = np.ceil((nearest - origin) / step - 1e-6)
        low = origin + step * np.maximum(np.floor((knots[stepped] - origin) / step + 1e-6), fewest)
        knots[stepped], slopes[stepped] = low, (self._share(low + step) - self._share(low)) / step
        return knots, slopes

    def _share(self, t: Array) -> Array:
        return np.asarray((ndtr(-t) if self._added else -log_ndtr(t)) / self._budget())

    def _budget(self) -> float:
        return self._rows.eps if self._added else float(-np.log1p(-self._rows.eps))


def _steps(rates: sparse.csr_array, integers: Indices) -> Array:
    """For each row, the step of which whole numbers move it by multiples; 0 if there is none."""
    entries = rates.tocoo()
    entries.eliminate_zeros()
    row, size = entries.row, np.abs(entries.data)
    steps = np.full(rates.shape[0], np.inf)
    np.minimum.at(steps, row, size)
    multiples = size / steps[row]
    uneven = np.abs(multiples - multiples.round()) > 1e-14 * multiples
    steps[row[uneven | ~np.isin(entries.col, integers)]] = 0.0
    return np.where((steps >= _FINEST_STEP) & (steps < np.inf), steps, 0.0)
