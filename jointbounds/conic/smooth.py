"""Interior points for a task with many variables, and far fewer dense and smooth constraints.

A cone with an entry for each variable costs a sparse solver dearly. Here it is one row of a dense
Jacobian, and Mehrotra's (1992) steps solve a system with one unknown for each such row. Nothing
here is trusted: the answer counts only once it has passed the check of any other solver's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from jointbounds.conic.cone import Array, Cone
from jointbounds.conic.task import Task

_MOST_STEPS = 80
_TO_THE_BOUNDARY = 0.995
# With the cost and each constraint scaled to slopes of 1.
_FEASIBLE, _OPTIMAL, _LEAST_COST = 1e-10, 1e-8, 1e-4
_LEAST_CURVATURE = 1e-12
_DIVERGED = 1e9
# Rows that fill less than this share are better left to a sparse solver, if there are many.
_DENSE, _FEW_ROWS = 0.02, 50
# So are more than this many rows for each variable.
_TALL = 3


class Curvature(NamedTuple):
    """The matrix diag(diagonal) + root' root + full, where any part may be 0."""

    diagonal: Array
    root: Array | None = None
    full: Array | None = None


class Curve(Protocol):
    """Smooth convex functions that must be at most 0."""

    def at(self, x: Array) -> tuple[Array, Array]:
        """Their values and Jacobian."""

    def curvature(self, weights: Array) -> Curvature:
        """About the Hessian of their weighted sum, at the last x. It only steers."""


@dataclass(frozen=True)
class End:
    """Where the steps ended.

    Attributes:
        feasible: If not, the duals grew without bound, and are meant as a certificate.
        z: The duals of the task's own stack.
        weights: Those of each further curve.
    """

    feasible: bool
    x: Array
    z: Array
    weights: Sequence[Array]


class _Planes:
    """Dense linear rows."""

    def __init__(self, A: Array, b: Array) -> None:
        self._A, self._b = A, b

    def at(self, x: Array) -> tuple[Array, Array]:
        return self._A @ x - self._b, self._A

    def curvature(self, weights: Array) -> Curvature:
        return Curvature(np.zeros(self._A.shape[1]))


class _Bowl:
    """A cone (u + c, u - c, y) with c constant, as ‖y‖² / 4c - u <= 0."""

    def __init__(self, A: sparse.csr_array, b: Array) -> None:
        self._slope, self._level, self._c = A[:1].toarray()[0], b[:2].mean(), (b[0] - b[1]) / 2
        self._A, self._b = A[2:], b[2:]
        single = np.diff(self._A.indptr) <= 1
        own, root = self._A[single], self._A[~single].toarray()
        diagonal = np.asarray((own * own).sum(axis=0))
        tall = 2 * len(root) > len(diagonal)
        self._unit = Curvature(diagonal, None, root.T @ root) if tall else Curvature(diagonal, root)

    @classmethod
    def of(cls, cone: Cone, width: int) -> "_Bowl | None":
        if cone.kind != "soc" or len(cone.sizes) > 1 or len(cone.b) < 2 or cone.b[0] <= cone.b[1]:
            return None
        A = sparse.csr_array((cone.value, (cone.row, cone.column)), (len(cone.b), width))
        return cls(A, cone.b) if np.array_equal(*A[:2].toarray()) else None

    def at(self, x: Array) -> tuple[Array, Array]:
        y = self._b - self._A @ x
        value = y @ y / (4 * self._c) - self._level + self._slope @ x
        return np.array([value]), (self._slope - y @ self._A / (2 * self._c))[None]

    def curvature(self, weights: Array) -> Curvature:
        (diagonal, root, full), weight = self._unit, weights[0] / (2 * self._c)
        return Curvature(
            weight * diagonal,
            None if root is None else np.sqrt(weight) * root,
            None if full is None else weight * full,
        )

    def dual(self, x: Array, weight: float) -> Array:
        """The point of the dual cone that pulls on x as this weight does."""
        y = (self._b - self._A @ x) / (2 * self._c)
        return weight * np.concatenate([(1 + np.array([1, -1]) * (y @ y)) / 2, -y])


class Smooth:
    """A task whose constraints are bounds, dense linear rows and bowls."""

    def __init__(self, task: Task, bowls: dict[int, _Bowl], linear: np.ndarray) -> None:
        stack, P, width = task.stack, task.P, len(task.q)
        self._task, self._bowls = task, bowls
        is_bound = linear & (np.bincount(stack.row, stack.value != 0, len(linear)) == 1)
        entries = is_bound[stack.row] & (stack.value != 0)
        self._bounds, self._column = stack.row[entries], stack.column[entries]
        self._value, self._planes = stack.value[entries], np.flatnonzero(linear & ~is_bound)
        self._full, self._diagonal = None, task.curvatures
        if (P.row != P.column).any():
            self._full, self._diagonal = np.zeros((width, width)), np.zeros(width)
            self._full[P.row, P.column] = P.value

    @classmethod
    def of(cls, task: Task) -> "Smooth | None":
        """None if the task has other constraints, or is better left to a sparse solver."""
        stack, width, bowls = task.stack, len(task.q), {}
        linear = np.ones(len(stack.b), dtype=bool)
        if len(task.integers):
            return None
        for block, start in zip(stack.blocks, stack.starts, strict=False):
            if block.kind != "nonneg":
                if (bowl := _Bowl.of(block, width)) is None:
                    return None
                bowls[start], linear[start : start + len(block.b)] = bowl, False
        terms = np.bincount(stack.row, minlength=len(linear))[linear]
        if np.count_nonzero((terms > 1) & (terms < _DENSE * width)) > _FEW_ROWS:
            return None
        coupled = np.count_nonzero(task.P.row != task.P.column)
        if 0 < coupled < _DENSE * width**2 or np.count_nonzero(terms > 1) > _TALL * width:
            return None
        return cls(task, bowls, linear)

    def minimise(self, further: Sequence[Curve], deadline: float) -> End | None:
        """Under further constraints. None if the steps come to no end."""
        task, stack = self._task, self._task.stack
        A = sparse.csr_array((stack.value, (stack.row, stack.column)), (len(stack.b), len(task.q)))
        planes = _Planes(A[self._planes].toarray(), stack.b[self._planes])
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                found = self._steps([planes, *self._bowls.values(), *further], deadline)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None
        if found is None:
            return None
        feasible, x, (of_bounds, of_planes, *weights) = found
        z = np.zeros(len(stack.b))
        z[self._bounds], z[self._planes] = of_bounds, of_planes
        for start, bowl in self._bowls.items():
            dual = bowl.dual(x, weights.pop(0)[0])
            z[start : start + len(dual)] = dual
        return End(feasible, x, z, weights)

    def _start(self) -> tuple[Array, Array]:
        """A decision inside the bounds, and the size of each variable."""
        task, value = self._task, self._value
        lower, upper = np.full((2, len(task.q)), [[-np.inf], [np.inf]])
        limits = task.stack.b[self._bounds] / value
        np.maximum.at(lower, self._column[value < 0], limits[value < 0])
        np.minimum.at(upper, self._column[value > 0], limits[value > 0])
        unit = np.where(upper > lower, np.minimum(task.usual, upper - lower), task.usual)
        return np.minimum(np.maximum(0.0, lower + unit / 4), upper - unit / 4), unit

    def _gradient(self, x: Array) -> Array:
        return self._task.q + (self._diagonal * x if self._full is None else self._full @ x)

    def _steps(
        self, curves: Sequence[Curve], deadline: float
    ) -> tuple[bool, Array, list[Array]] | None:
        task, column, value = self._task, self._column, self._value
        (x, unit), limits, bounds = self._start(), task.stack.b[self._bounds], len(column)

        def evaluated(x: Array) -> tuple[Array, Array, list[int]]:
            values, slopes = zip(*(curve.at(x) for curve in curves), strict=True)
            ends = np.cumsum([bounds, *map(len, values)])[:-1].tolist()
            return np.concatenate([value * x[column] - limits, *values]), np.vstack(slopes), ends

        # Slacks s and duals z keep the user's units, and these sizes make them comparable.
        g, J, ends = evaluated(x)
        sizes = np.append(np.abs(value) * unit[column], np.abs(J) @ unit)
        sizes = np.where(sizes > 0, sizes, np.abs(g) + (g == 0))
        worth = float(np.abs(self._gradient(x)) @ unit + task.curvatures @ unit**2) or 1.0
        s = np.maximum(-g, 0.1 * sizes)
        z = worth / len(s) / s
        for _ in range(_MOST_STEPS):
            gradient = self._gradient(x)
            dual = gradient + np.bincount(column, value * z[:bounds], len(x)) + z[bounds:] @ J
            cost = abs(float((gradient + task.q) @ x) / 2 + task.constant)
            allowed = _OPTIMAL * max(min(cost, worth), _LEAST_COST * worth)
            gain = z @ np.abs(g) + (np.abs(dual) * np.maximum(unit, np.abs(x))).max()
            if gain <= allowed and (g <= _FEASIBLE * sizes).all():
                return True, x, np.split(z, ends)
            if z @ sizes > _DIVERGED * worth:
                # What the cost leaves uncancelled, the bounds can take up.
                needed = np.maximum(-(z[bounds:] @ J)[column] / value, 0)
                weights = z[:bounds] * (needed > 0)
                z[:bounds] = needed * weights / (np.bincount(column, weights)[column] + 1e-300)
                return False, x, np.split(z, ends)
            if monotonic() > deadline:
                break
            parts = [c.curvature(w) for c, w in zip(curves, np.split(z, ends)[1:], strict=True)]
            least = _LEAST_CURVATURE * worth / unit**2
            parts.append(Curvature(self._diagonal + least, None, self._full))
            system = _System(parts, column, value, J, s / z)

            # Predict how far the gap can fall, and aim at that share of it.
            _, ds, dz = system.step(dual, g + s, -s)
            reach = _reach(s, z, ds, dz)
            share = ((s + reach * ds) @ (z + reach * dz) / (s @ z)) ** 3
            aim = max(float(share * (s @ z)), allowed / 10) / len(s)
            dx, ds, dz = system.step(dual, g + s, (aim - reach * ds * dz) / z - s)
            reach = _reach(s, z, ds / _TO_THE_BOUNDARY, dz / _TO_THE_BOUNDARY)
            x, s, z = x + reach * dx, s + reach * ds, z + reach * dz
            g, J, _ = evaluated(x)
        return None


class _System:
    """Newton's equations, with the bounds and then the variables eliminated."""

    def __init__(
        self, parts: Sequence[Curvature], column: np.ndarray, value: Array, J: Array, give: Array
    ) -> None:
        self._column, self._value, self._J, self._give = column, value, J, give
        bounds, width = len(column), J.shape[1]
        of_bounds = np.bincount(column, value * value / give[:bounds], width)
        diagonal = of_bounds + np.sum([part.diagonal for part in parts], axis=0)
        # A root is like further rows, each with a give of 1.
        rows = np.vstack([J, *(part.root for part in parts if part.root is not None)])
        if full := [part.full for part in parts if part.full is not None]:
            matrix = sum(full[1:], full[0].copy())
            matrix.flat[:: width + 1] += diagonal + 1e-13 * matrix.diagonal()
            self._root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        else:
            self._root = np.sqrt(diagonal)
        self._rows = self._whitened(rows.T)
        inner = self._rows.T @ self._rows
        own = np.append(give[bounds:], np.ones(len(rows) - len(J)))
        inner.flat[:: len(rows) + 1] += own + 1e-14 * inner.diagonal()
        self._inner = linalg.cho_factor(inner.T, overwrite_a=True, check_finite=False)

    def _whitened(self, columns: Array, trans: int = 0) -> Array:
        if self._root.ndim == 1:
            return (columns.T / self._root).T
        return linalg.solve_triangular(self._root, columns, trans, lower=True, check_finite=False)

    def step(self, dual: Array, primal: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """dx, ds and dz that cancel both residuals, with ds + give * dz as wanted."""
        column, value, give, bounds = self._column, self._value, self._give, len(self._column)
        missed = primal + wanted
        pull = -dual - np.bincount(column, value * missed[:bounds] / give[:bounds], len(dual))
        pull = self._whitened(pull)
        right = pull @ self._rows
        right[: len(self._J)] += missed[bounds:]
        found = linalg.cho_solve(self._inner, right, check_finite=False)
        dx = self._whitened(pull - self._rows @ found, trans=1)
        of_bounds = (value * dx[column] + missed[:bounds]) / give[:bounds]
        dz = np.append(of_bounds, found[: len(self._J)])
        return dx, wanted - give * dz, dz


def _reach(s: Array, z: Array, ds: Array, dz: Array) -> float:
    """The longest step of at most 1 that keeps s and z positive."""
    return float(1 / max(1.0, (-ds / s).max(), (-dz / z).max()))
