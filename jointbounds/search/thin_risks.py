"""The measure of `joint` for very many rows, without a table of all their pairs."""

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtr

from jointbounds.conic.cone import Array, Indices, Matrix
from jointbounds.gaussian.factors import Factors, RiskGivenFactors
from jointbounds.gaussian.sobol import normal_points
from jointbounds.gaussian.thin import overlaps_of
from jointbounds.rows.linear import Margins, Rows, with_residue
from jointbounds.rows.sizes import is_thin, thin_normals
from jointbounds.search.expansion import reliability
from jointbounds.search.joint_risk import JointRisk
from jointbounds.search.measure import FARTHEST, NUGGET, LocalRisk, densities

_POINTS = 256
_MOST_NEIGHBOURS = 5_000_000
_VALUES_AT_ONCE = 1 << 21
# In deviations: how far β may move before the factors' points are placed anew.
_STALE = 0.3
# In deviations. Further from failure than this, rows' risks are too small to place points by.
_REMOTE = 20.0


def thin_measure(rows: Rows, rng: np.random.Generator, rtol: float) -> JointRisk | None:
    """The measure that suits these rows' structure, if they are large and have one."""
    if rows.law is not None or rows.loading_slope is not None:
        return None
    origin = np.zeros(rows.slope.shape[1])
    at = with_residue(rows, origin).margins(origin)
    index = np.flatnonzero(at.std > 0)
    if not (sparse.issparse(at.stored_loading) and len(index)):
        return None
    normals = thin_normals(at)[index]
    if (factors := Factors.of(normals)) is not None:
        return _GivenFactors(rows, rng, rtol, index, factors)
    if is_thin(at) and overlaps_of(normals).sum() <= _MOST_NEIGHBOURS:
        return _AmongNeighbours(rows, rng, rtol, index, normals)
    return None


class _GivenFactors(JointRisk):
    """Given the common factors, the risk and its derivatives are exact. Average them."""

    def __init__(
        self, rows: Rows, rng: np.random.Generator, rtol: float, index: Indices, factors: Factors
    ) -> None:
        super().__init__(rows, rng, rtol)
        self._index, self._factors = index, factors
        self._f: Matrix = np.zeros((1, 0))
        self._weights: Matrix = np.ones(1)
        self._placed_at = np.inf
        if not factors.count:
            self.resolution, self.slack = 1e-6, 1e-4

    def local(self, at: Margins, reach: float) -> LocalRisk:
        t, count = np.clip(at.t[self._index], -FARTHEST, FARTHEST), self._factors.count
        found = self._averaged(t) if self._f.shape[1] == count else None
        if found is None or (count and abs(reliability(found[0]) - self._placed_at) > _STALE):
            proposal = RiskGivenFactors(self._factors, t - max(t.min() - _REMOTE, 0), self._rng)
            self._f, ratios = proposal.placed(normal_points(_POINTS, count + 1, self._rng))
            self._weights = ratios / _POINTS
            found = self._averaged(t)
            self._placed_at = reliability(found[0])
        risk, slopes, curvatures = found
        return LocalRisk(
            1.0 if at.t.min() == -np.inf else min(risk, 1.0),
            self._index,
            slopes,
            sparse.csr_array((len(t), len(t))),
            stiffness=curvatures / np.maximum(slopes, 1e-300) - t,
        )

    def _averaged(self, t: Array) -> tuple[float, Array, Array]:
        """The risk, its slopes, and the curvatures of each row's own part in it."""
        factors, risk = self._factors, 0.0
        slopes, curvatures = np.zeros((2, len(t)))
        for part in factors.batches(len(self._f)):
            distances: Matrix = factors.distances(t, self._f[part])
            risks = ndtr(-distances)
            log_holds, holds = factors.log_holds(risks), 1 - risks
            holds[:, factors.first] -= risks[:, factors.second]
            holds[:, factors.second] = holds[:, factors.first]
            hazards = densities(distances) / np.where(holds > 0, holds, np.inf)
            weights = self._weights[part] * np.exp(log_holds)
            risk -= float(self._weights[part] @ np.expm1(log_holds))
            slopes += weights @ hazards
            curvatures += weights @ (hazards * (distances + hazards))
        return risk, slopes / factors.own, curvatures / factors.own**2


class _AmongNeighbours(JointRisk):
    """The faces of `JointRisk`, where a step onto a face moves only the rows next to it."""

    def __init__(
        self, rows: Rows, rng: np.random.Generator, rtol: float, index: Indices, normals: Matrix
    ) -> None:
        super().__init__(rows, rng, rtol)
        self._index, self.resolution = index, 1e-3
        # With its diagonal, so that every row is its own neighbour.
        self._rho = sparse.csr_array(normals @ normals.T)
        self._rho.data = np.clip(self._rho.data, -1.0, 1.0) / (1 + NUGGET**2)
        self._face = np.repeat(np.arange(len(index)), np.diff(self._rho.indptr))
        z = rng.standard_normal((normals.shape[1], _POINTS), dtype=np.float32)
        self._values = normals.astype(np.float32) @ z
        self._values += NUGGET * rng.standard_normal(self._values.shape, dtype=np.float32)

    def local(self, at: Margins, reach: float) -> LocalRisk:
        t = np.clip(at.t[self._index], -FARTHEST, FARTHEST)
        excess = self._values - t[:, None].astype(np.float32)
        step, exposed, risk = _VALUES_AT_ONCE // self._rho.nnz + 1, np.zeros(len(t)), 0.0
        for first in range(0, _POINTS, step):
            beyond = self._beyond(excess[:, first : first + step])
            exposed += (beyond <= 0).sum(axis=1) / _POINTS
            face, point = np.nonzero(beyond > 0)
            risk += ndtr(-t[face] - beyond[face, point]).sum() / _POINTS
        risk = 1.0 if at.t.min() == -np.inf else min(float(risk + exposed @ ndtr(-t)), 1.0)
        slopes = densities(t) * exposed

        # The curvature only paces the steps, so each edge is taken as if it were the face's only.
        i, j, rho = self._face, self._rho.indices, self._rho.data
        spread = np.maximum(np.sqrt(1 - rho * rho), reach / 2)
        distance = np.maximum((t[j] - rho * t[i]) / spread, -3.0)
        edges = slopes[i] * densities(distance) * np.exp(-log_ndtr(distance)) / spread * (i != j)
        couplings = sparse.csr_array((edges, (i, j)), self._rho.shape)
        stiffness = -np.bincount(i, edges * (1 - rho), len(t)) / np.maximum(slopes, 1e-300)
        couplings = (couplings + couplings.T) / 2
        return LocalRisk(risk, self._index, slopes, couplings, stiffness=stiffness)

    def _beyond(self, excess: Matrix) -> Matrix:
        """How far past each face each point must go before that row fails by the most."""
        own, other = excess[self._face], self._rho.indices
        lead = excess[other] - own
        lead *= (1 / (1 - self._rho.data)).astype(np.float32)[:, None]
        lead += own
        lead[self._face == other] = -np.inf
        beyond = np.maximum.reduceat(lead, self._rho.indptr[:-1], axis=0)
        for point in np.flatnonzero(excess.max(axis=0) > 0):
            beyond[:, point] = np.maximum(beyond[:, point], self._worst_stranger(excess[:, point]))
        return beyond

    def _worst_stranger(self, excess: Matrix) -> Array:
        """For each row, the largest failure among the rows that are not its neighbours, or 0."""
        failing, starts = np.flatnonzero(excess > 0), self._rho.indptr
        worst, pending = np.zeros(len(excess)), np.arange(len(excess))
        for row in failing[np.argsort(-excess[failing])]:
            is_near = np.isin(pending, self._rho.indices[starts[row] : starts[row + 1]])
            worst[pending[~is_near]] = excess[row]
            if not len(pending := pending[is_near]):
                break
        return worst
