"""The true joint risk and its derivatives, from points on the faces of the safe region.

Moving row i outward lowers the risk by φ(tᵢ) times the chance that all other rows hold on
its face. The same fixed points give the value: each failure is charged to the row that fails
by most, and along that row's normal those failures fill a half-line with a known normal tail.
Points just inside the edge where two faces meet give the curvature.
"""

import numpy as np
from scipy.special import ndtr

from ...gaussian import Estimate
from ...gaussian.sobol import normal_points
from ..conic.cone import Array, Matrix
from ..rows import Margins, Rows
from .measure import FARTHEST, NUGGET, LocalRisk, clearances, densities, normals_of, relevant_rows

# The chance that a solve calls a point safe whose risk is above eps.
_ERROR_RATE = 0.01
_ROUGH_RTOL = 0.01
_NUGGET_COLUMNS = 509
_ENTRIES_PER_BLOCK = 1 << 18
_ENTRIES_PER_CALL = 1 << 25
_MOST_DIMENSIONS_TO_ROTATE = 400
# Rows and faces with less than this share of the largest do not steer a step.
_NEGLIGIBLE = 1e-4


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
        return self._rows.system(x).risk(
            rtol=max(self._rtol, _ROUGH_RTOL) if rough else self._rtol,
            confidence=1 - 2 * one_sided,
            rng=self._rng,
        )

    def local(self, at: Margins, reach: float) -> LocalRisk:
        index = relevant_rows(at.t, _NEGLIGIBLE)
        size = len(index)
        if not size:
            return LocalRisk(float(at.t.min() < 0), index, np.zeros(0), np.zeros((0, 0)))
        t, normals = np.clip(at.t[index], -FARTHEST, FARTHEST), normals_of(at, index)
        rho = np.minimum(normals @ normals.T, 1.0) / (1 + NUGGET**2)
        faces = _exposed_faces(t, rho)
        if self._points is None:
            self._draw(at, normals * densities(t)[:, None], len(faces) * size)
        excess = normals @ self._points + self._nuggets[index % len(self._nuggets)] - t[:, None]
        excess = excess.astype(np.float32)
        stretch = (1 / (1 - rho)).astype(np.float32)

        count = excess.shape[1]
        beyond = np.empty((len(faces), count))
        near = np.zeros((size, size))
        step = max(1, _ENTRIES_PER_BLOCK // (size * count))
        for start in range(0, len(faces), step):
            block = faces[start : start + step]
            own = excess[block, None, :]
            # How far past face i the point must go before row i fails by more than row j.
            lead = excess - own
            lead *= stretch[block, :, None]
            lead += own
            lead[np.arange(len(block)), block] = -np.inf
            beyond[start : start + step] = furthest = lead.max(axis=1)
            close = lead > (-np.float32(reach) * stretch[block])[:, :, None]
            close &= (furthest <= 0)[:, None, :]
            near[block] = close.sum(axis=2, dtype=np.int32)

        risk = ndtr(-t[faces, None] - np.maximum(beyond, 0.0)).sum() / count
        weight = densities(t) / count
        exposed = beyond <= 0
        slopes = np.zeros(size)
        slopes[faces] = weight[faces] * exposed.sum(axis=1)
        near *= weight[:, None] / reach
        drift = None
        if self._rows.loading_slope is not None:
            drift = np.zeros_like(normals)
            drift[faces] = weight[faces, None] * (exposed @ self._points.T)
            drift -= np.einsum("ij,ij->i", drift, normals)[:, None] * normals
        risk = 1.0 if at.t.min() == -np.inf else min(float(risk), 1.0)
        return LocalRisk(risk, index, slopes, (near + near.T) / 2, drift)

    def _draw(self, at: Margins, weighted: Array, pairs: int) -> None:
        """Fix the points, with their most even coordinates along the directions that matter."""
        fixed = self._rows.loading_slope is None
        count = self._count
        while count > 128 and count * pairs > _ENTRIES_PER_CALL:
            count //= 2
        dimensions = weighted.shape[1]
        basis: Matrix = None
        if dimensions <= _MOST_DIMENSIONS_TO_ROTATE:
            weighted = weighted / np.abs(weighted).max()
            basis = np.linalg.eigh(weighted.T @ weighted)[1][:, ::-1]
        elif fixed and len(at.t) < dimensions:
            noisy = np.flatnonzero(at.std > 0)
            basis = np.linalg.svd(normals_of(at, noisy), full_matrices=False)[2].T
        points = normal_points(count, dimensions if basis is None else basis.shape[1], self._rng)
        self._points = points.T if basis is None else basis @ points.T
        shape = (min(len(at.t), _NUGGET_COLUMNS), count)
        self._nuggets = NUGGET * self._rng.standard_normal(shape, dtype=np.float32)


def _exposed_faces(t: Array, rho: Array) -> np.ndarray:
    """The rows whose face is not all but hidden behind a single other row."""
    share = ndtr(clearances(t, rho).min(axis=1)) * densities(t)
    return np.flatnonzero(share >= _NEGLIGIBLE * share.max())
