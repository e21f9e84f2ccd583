"""A constraint's reliability index β = Φ⁻¹(1 - risk), expanded around a decision."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from jointbounds.conic.cone import Array, Cone, Indices, Matrix, dense, with_entries
from jointbounds.rows.linear import Margins, Rows
from jointbounds.search.measure import (
    FARTHEST,
    NUGGET,
    LocalRisk,
    densities,
    distances_on_faces,
    normals_of,
)
from jointbounds.search.per_row import density
from jointbounds.search.turning import Turning, turning_of

# However the estimates of curvature cancel, keep this share of a lone row's.
_LEAST_CURVATURE = 0.2
# From this many rows on, a dense curvature costs the solver more than the steps that it saves.
_MANY_ROWS = 150
_LOOSELY_COUPLED = 0.5
# How far one row lies behind another, in deviations of the difference between the two.
_HIDDEN, _EMERGING = 1.5, 0.7
# That deviation, and a distance, both in deviations of a row.
_NEARLY_PARALLEL, _OUT_OF_REACH = 0.15, 0.6


def reliability(risk: float) -> float:
    """Φ⁻¹(1 - risk), continued with the same slope where a bound on the risk nears 1."""
    if risk > 0.9:
        return float(-ndtri(0.9) - (risk - 0.9) / density(ndtri(0.9)))
    return min(float(-ndtri(risk)), FARTHEST)


@dataclass(frozen=True)
class Expansion:
    """β(x + δ) ≈ beta + gradient @ δ - ‖bend @ δ‖² / 2, over the rows' own columns.

    `bend` may be sparse. Given `lift`, it acts on (δ, y), and is shortest at y = lift @ δ.
    """

    x: Array
    columns: Indices
    beta: float
    gradient: Array
    bend: Matrix
    # The rows with a fair share of the gradient.
    steering: Indices
    # guards @ δ >= -room stops each hidden row where it comes out from behind another.
    guards: Array
    room: Array
    lift: Array | None = None

    @property
    def auxiliaries(self) -> int:
        """How many variables y has."""
        return 0 if self.lift is None else len(self.lift)

    def plain_bend(self) -> Array:
        """The dense bend that acts on δ alone."""
        if self.lift is None:
            return dense(self.bend)
        width = len(self.columns)
        return np.asarray(self.bend[:, :width].toarray() + self.bend[:, width:] @ self.lift)

    def predict(self, x: Array) -> float:
        """The expansion's value at x."""
        step = (x - self.x)[self.columns]
        bent = self.bend @ (step if self.lift is None else np.append(step, self.lift @ step))
        return float(self.beta + self.gradient @ step - bent @ bent / 2)

    def tangent(self, target: float, surplus: int | None = None) -> Cone:
        """The linear part is at least `target`. Where β is concave, no safe point is lost."""
        room = self.beta - target - self.gradient @ self.x[self.columns]
        return _with_surplus(Cone("nonneg", -self.gradient, [room]).on(self.columns), surplus, 1)

    def at_least(self, target: float, surplus: int | None, first: int) -> Cone:
        """The expansion is at least `target`, plus the variable with index `surplus` if any.

        With u the linear part's excess, ‖v‖² <= 2u is the cone ‖(√2 v, u - 1)‖ <= u + 1.
        The variables y start at index `first`.
        """
        zeros = np.zeros(self.auxiliaries)
        heads, bend = -np.tile(np.append(self.gradient, zeros), (2, 1)), -np.sqrt(2) * self.bend
        if sparse.issparse(bend):
            A = sparse.vstack([sparse.csr_array(heads), bend], format="csr")
        else:
            A = np.vstack([heads, bend])
        b = A @ np.append(self.x[self.columns], zeros)
        b[:2] += self.beta - target + np.array([1.0, -1.0])
        columns = np.append(self.columns, first + np.arange(len(zeros)))
        return _with_surplus(Cone("soc", A, b).on(columns), surplus, 2)

    def guarded(self) -> Cone:
        """The steps over which no hidden row takes over unseen."""
        b = self.room - self.guards @ self.x[self.columns]
        return Cone("nonneg", -self.guards, b).on(self.columns)


def _with_surplus(cone: Cone, surplus: int | None, leading: int) -> Cone:
    if surplus is None:
        return cone
    return with_entries(cone, np.arange(leading), np.full(leading, surplus), np.ones(leading))


class Expanding(Protocol):
    """A measure that expands itself, since it is no function of one set of normal margins."""

    def expansion(self, x: Array, reach: float) -> Expansion:
        """An expansion that holds for steps of about `reach` deviations."""


def expand(rows: Rows, x: Array, at: Margins, local: LocalRisk) -> Expansion:
    """Carry the derivatives in the rows' distances over to the decision."""
    beta, index = reliability(local.risk), local.index
    width = len(rows.columns)
    if not len(index) or not width:
        none = np.zeros((0, width))
        return Expansion(x, rows.columns, beta, np.zeros(width), none, index, none, np.zeros(0))
    unit = density(max(beta, ndtri(0.1)))
    slopes, couplings = local.slopes / unit, local.couplings / unit
    t, std = np.clip(at.t[index], -FARTHEST, FARTHEST), at.std[index]
    normals = normals_of(at, index)

    # The rate of each distance t = -mean / std.
    rates = -dense(rows.slope[index])[:, rows.columns] / std[:, None]
    gradient, turning = np.zeros(width), None
    if rows.loading_slope is not None:
        turning = turning_of(rows, index, normals, std, np.maximum(slopes * t, 0.0), local.drift)
        rates -= t[:, None] * turning.growth
        gradient -= turning.pull / unit
    gradient += slopes @ rates

    rho = np.minimum(normals @ normals.T, 1.0) / (1 + NUGGET**2)
    hessian = _hessian_in_distances(t + local.stiffness, slopes, couplings, rho)
    bend = _bend(hessian, couplings, rates, turning)
    lift = None if turning is None else turning.lift
    steering = index[slopes >= slopes.max() / 100]
    # A row that counts in full, as all do in Boole's sum, hides nothing.
    guards, room = _guards(t, rho, rates, local.slopes < densities(t) / 2)
    return Expansion(x, rows.columns, beta, gradient, bend, steering, guards, room, lift)


def _bend(hessian: Array, couplings: Array, rates: Array, turning: Turning | None) -> Matrix:
    """A root of the curvature in the decision, with as few entries as its structure allows."""
    if turning is None and _separable(hessian, couplings, rates):
        return np.sqrt(np.maximum(hessian.diagonal(), 0.0))[:, None] * rates
    if turning is None and len(rates) < rates.shape[1]:
        return _root(hessian) @ rates
    if turning is None:
        return _root(rates.T @ hessian @ rates)
    if turning.curvature is not None:
        return _root(rates.T @ hessian @ rates + turning.curvature)
    moves = np.pad(_root(hessian) @ rates, ((0, 0), (0, turning.root.shape[1] - rates.shape[1])))
    return sparse.vstack([sparse.csr_array(moves), turning.root], format="csr")


def _separable(hessian: Array, couplings: Array, rates: Array) -> bool:
    """Whether many sparse rows seldom fail together, so that a diagonal keeps steps sparse."""
    if len(rates) < _MANY_ROWS or np.count_nonzero(rates) > rates.size / 20:
        return False
    return bool(couplings.sum() < _LOOSELY_COUPLED * hessian.trace())


def _guards(t: Array, rho: Array, rates: Array, faint: np.ndarray) -> tuple[Array, Array]:
    """Behind a nearly parallel row, a row has no slope or curvature until it is suddenly all."""
    leads = distances_on_faces(t, rho)
    row, cover = np.arange(len(t)), leads.argmin(axis=1)
    lead, spread = -leads[row, cover], np.sqrt(1 - rho[row, cover] ** 2)
    room = (lead - _EMERGING) * spread
    keep = faint & (lead > _HIDDEN) & (spread < _NEARLY_PARALLEL) & (room < _OUT_OF_REACH)
    row, cover = row[keep], cover[keep]
    return rates[row] - rates[cover], room[keep]


def _hessian_in_distances(t: Array, slopes: Array, couplings: Array, rho: Array) -> Array:
    """-∂²β/∂t², made positive semidefinite, and flat where all rows move together."""
    own = t * slopes - (couplings * (1 - rho)).sum(axis=1)
    own = np.maximum(own, _LEAST_CURVATURE * np.abs(slopes) * np.maximum(t, 1.0))
    hessian = np.diag(own + couplings.sum(axis=1)) - couplings
    return hessian - np.outer(own, own) / own.sum() if own.any() else hessian


def _root(matrix: Array) -> Array:
    """R with R'R = matrix. It is triangular, which halves the solver's work."""
    size = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    used = size > 0
    if not used.all():
        matrix = matrix[np.ix_(used, used)]
    scaled = matrix / np.outer(size[used], size[used])
    root = np.zeros((len(scaled), len(size)))
    try:
        root[:, used] = np.linalg.cholesky(scaled + 1e-9 * np.eye(len(scaled))).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        root[:, used] = (vectors * np.sqrt(np.maximum(values, 0.0))).T
    return root * size
