"""The true joint risk and its derivatives, from points on the faces of the safe region.

Moving row i outward lowers the risk by φ(tᵢ) times the chance that all other rows hold on
its face. The same fixed points give the value: each failure is charged to the row that fails
by most, and along that row's normal those failures fill a half-line with a known normal tail.
Points just inside the edge where two faces meet give the curvature.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from jointbounds.conic.cone import Array, Indices, Matrix
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sobol import normal_points
from jointbounds.rows.linear import Margins, Rows
from jointbounds.rows.sizes import normal_risk, require_pairable
from jointbounds.rows.wide import is_wide
from jointbounds.search.measure import (
    FARTHEST,
    NUGGET,
    LocalRisk,
    densities,
    distances_on_faces,
    normals_of,
    relevant_rows,
)

# The chance that a solve calls a point safe whose risk is above eps.
_ERROR_RATE = 0.01
_ROUGH_RTOL = 0.01
_NUGGET_COLUMNS = 509
_ENTRIES_PER_BLOCK = 1 << 18
_ENTRIES_PER_CALL = 1 << 25
_MOST_DIMENSIONS_TO_ROTATE = 400
# Rows and faces with less than this share of the largest do not steer a step.
_NEGLIGIBLE = 1e-4
# The width of the strip along an edge whose points give its curvature, in deviations.
_STRIP = 0.05
# With more rows than this, a few of them first sift out the points that they hide.
_SIFTED_ROWS, _SIEVES = 100, 12
_FEWEST_POINTS = 128
# Points are not spared if that leaves a face fewer than this many at which all other rows hold.
_FEWEST_EXPOSED = 48


class JointRisk:
    """The measure of method `joint`. Its derivatives only steer; `judge` has the last word."""

    def __init__(self, rows: Rows, rng: np.random.Generator, rtol: float) -> None:
        self._rows, self._rng, self._rtol = rows, rng, rtol
        self.slack = 3.5 * rtol
        # Turning rows cost more for each point, so they get fewer, and a coarser resolution.
        self._count, self.resolution = (1024, 4e-4) if rows.loading_slope is None else (256, 1e-3)
        self._looks = 0
        self._points: Matrix = None

    def judge(self, x: Array, *, rough: bool = False) -> Estimate:
        # The k-th look gets 1 / (k (k + 1)) of the error rate, so all looks together keep it.
        self._looks += 1
        one_sided = _ERROR_RATE / (self._looks * (self._looks + 1))
        rtol = max(self._rtol, _ROUGH_RTOL) if rough else self._rtol
        return self._estimate(x, rtol, 1 - 2 * one_sided)

    def _estimate(self, x: Array, rtol: float, confidence: float) -> Estimate:
        return normal_risk(self._rows, x, rtol=rtol, confidence=confidence, rng=self._rng)

    def local(self, at: Margins, reach: float) -> LocalRisk:
        index = relevant_rows(at.t, _NEGLIGIBLE)
        size = len(index)
        require_pairable(size)
        if not size:
            return LocalRisk(float(at.t.min() < 0), index, np.zeros(0), np.zeros((0, 0)))
        t, normals = np.clip(at.t[index], -FARTHEST, FARTHEST), normals_of(at, index)
        rho = np.minimum(normals @ normals.T, 1.0) / (1 + NUGGET**2)
        faces = _Faces(t, rho)
        if self._points is None:
            self._fix_points(at, index, normals, faces)
        # A strip narrower than an edge is round holds too few points, and with their noise in
        # the curvature the steps never come to rest. Only sharp edges narrow with the steps.
        strips = np.maximum(reach, np.minimum(np.sqrt(1 - rho * rho), _STRIP))
        beyond, near = faces.meet(self._excess(index, normals, t), strips)

        count, own = beyond.shape[1], t[faces.index]
        exposed = beyond <= 0
        on_face = exposed.sum(axis=1)
        behind = (own[:, None] + beyond)[~exposed & (beyond < faces.horizon)]
        risk = (on_face @ ndtr(-own) + ndtr(-behind).sum()) / count
        weight = densities(t) / count
        slopes = np.zeros(size)
        slopes[faces.index] = weight[faces.index] * on_face
        near *= weight[:, None] / strips
        drift = None
        if self._rows.loading_slope is not None:
            drift = np.zeros_like(normals)
            drift[faces.index] = weight[faces.index, None] * (exposed @ self._points.T)
            if is_wide(self._rows) and 2 * size < drift.shape[1]:
                # In the directions that no row sees, the points have only their own noise.
                seen = np.linalg.qr(normals.T)[0]
                drift = drift @ seen @ seen.T
            drift -= np.einsum("ij,ij->i", drift, normals)[:, None] * normals
        risk = 1.0 if at.t.min() == -np.inf else min(float(risk), 1.0)
        return LocalRisk(risk, index, slopes, (near + near.T) / 2, drift)

    def _excess(self, index: Indices, normals: Array, t: Array) -> Matrix:
        """By how many deviations each row fails at each point, in single precision."""
        excess = normals.astype(np.float32) @ self._points
        excess += self._nuggets[index % len(self._nuggets), : excess.shape[1]]
        excess -= t[:, None].astype(np.float32)
        return excess

    def _fix_points(self, at: Margins, index: Indices, normals: Array, faces: "_Faces") -> None:
        """Take fewer points where there are many rows, unless the rows hide most of them."""
        count, pairs = self._count, len(faces.index) * len(index)
        while count > _FEWEST_POINTS and count * pairs > _ENTRIES_PER_CALL:
            count //= 2
        points = self._draw(at, normals * densities(faces.t)[:, None])
        shape = (min(len(at.t), _NUGGET_COLUMNS), self._count)
        self._nuggets = NUGGET * self._rng.standard_normal(shape, dtype=np.float32)
        if count < self._count:
            self._points = points[:, :_FEWEST_POINTS]
            beyond, _ = faces.meet(self._excess(index, normals, faces.t), np.zeros_like(faces.rho))
            exposed = np.mean(beyond <= 0)
            while count < self._count and count * exposed < _FEWEST_EXPOSED:
                count *= 2
        self._points = np.ascontiguousarray(points[:, :count])

    def _draw(self, at: Margins, weighted: Array) -> Matrix:
        """Points as columns, with their most even coordinates along the directions that matter."""
        dimensions = weighted.shape[1]
        if dimensions <= _MOST_DIMENSIONS_TO_ROTATE:
            weighted = weighted / np.abs(weighted).max()
            basis = np.linalg.eigh(weighted.T @ weighted)[1][:, ::-1]
        elif self._rows.loading_slope is None and len(at.t) < dimensions:
            noisy = np.flatnonzero(at.std > 0)
            basis = np.linalg.svd(normals_of(at, noisy), full_matrices=False)[2].T
        elif is_wide(self._rows):
            leading = np.linalg.svd(weighted, full_matrices=False)[2].T
            points = self._rng.standard_normal((dimensions, self._count))
            even = normal_points(self._count, leading.shape[1], self._rng).T
            return (points + leading @ (even - leading.T @ points)).astype(np.float32)
        else:
            return normal_points(self._count, dimensions, self._rng).T.astype(np.float32)
        return (basis @ normal_points(self._count, basis.shape[1], self._rng).T).astype(np.float32)


class _Faces:
    """The faces of rows at distances `t` with correlations `rho`.

    Attributes:
        index: The rows whose face is not all but hidden behind a single other row.
        horizon: For each of them, the depth past the face beyond which its tail is negligible.
    """

    def __init__(self, t: Array, rho: Array) -> None:
        self.t, self.rho = t, rho
        self._distances = distances_on_faces(t, rho)
        share = ndtr(self._distances.min(axis=1)) * densities(t)
        self.index = np.flatnonzero(share >= _NEGLIGIBLE * share.max())
        own = t[self.index, None]
        self.horizon = -ndtri(_NEGLIGIBLE * ndtr(-own)) - own
        self._stretch = (1 / (1 - rho)).astype(np.float32)

    def meet(self, excess: Matrix, strips: Array) -> tuple[Matrix, Array]:
        """Project the points onto each face, and see how the other rows fare there.

        Returns:
            For each face and point, how far past the face the point must go before that row
            fails by more than any other. This is at most 0 where the point is exposed, and may
            be inf beyond the horizon. And for each pair of rows, how many exposed points of the
            first lie in the strip along its edge with the second.
        """
        edges = (-strips * self._stretch).astype(np.float32)
        if len(excess) > _SIFTED_ROWS:
            left = self._sift(excess)
            # Picking points out takes about as long as comparing them.
            if left.mean() < 0.5:
                return self._meet_some(excess, edges, left)
        return self._meet_all(excess, edges)

    def _meet_all(self, excess: Matrix, edges: Matrix) -> tuple[Matrix, Array]:
        beyond = np.empty((len(self.index), excess.shape[1]), np.float32)
        near = np.zeros(edges.shape)
        for part in self._parts(excess.size):
            block = self.index[part]
            own = excess[block, None, :]
            lead = excess - own
            lead *= self._stretch[block, :, None]
            lead += own
            lead[np.arange(len(block)), block] = -np.inf
            beyond[part] = lead.max(axis=1)
            close = lead > edges[block, :, None]
            close &= beyond[part, None, :] <= 0
            near[block] = np.bitwise_count(np.packbits(close, axis=2)).sum(axis=2)
        return beyond, near

    def _meet_some(self, excess: Matrix, edges: Matrix, left: np.ndarray) -> tuple[Matrix, Array]:
        beyond, near = np.full(left.shape, np.inf, np.float32), np.zeros(edges.shape)
        by_point = excess.T.copy()
        for face, row in enumerate(self.index):
            points = np.flatnonzero(left[face])
            own, lead = excess[row, points, None], by_point[points]
            lead -= own
            lead *= self._stretch[row]
            lead += own
            lead[:, row] = -np.inf
            beyond[face, points] = furthest = lead.max(axis=1)
            near[row] = (lead[furthest <= 0] > edges[row]).sum(axis=0, dtype=np.int32)
        return beyond, near

    def _sift(self, excess: Matrix) -> np.ndarray:
        """The points of each face that a few rows do not already put beyond the horizon."""
        # The rows likeliest to hide a face are much alike, so the ranks are spread out.
        ranks = np.unique(np.geomspace(1, len(excess) / 2, _SIEVES).astype(int)) - 1
        sieves = np.argsort(self._distances[self.index], axis=1)[:, ranks]
        stretch = self._stretch[self.index[:, None], sieves]
        left = np.empty((len(self.index), excess.shape[1]), bool)
        for part in self._parts(len(ranks) * excess.shape[1]):
            own, lead = excess[self.index[part]], excess[sieves[part]]
            lead -= own[:, None, :]
            lead *= stretch[part, :, None]
            left[part] = lead.max(axis=1) + own < self.horizon[part]
        return left

    def _parts(self, entries_per_face: int) -> list[slice]:
        step = max(1, _ENTRIES_PER_BLOCK // entries_per_face)
        return [slice(start, start + step) for start in range(0, len(self.index), step)]
