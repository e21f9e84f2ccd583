"""Linear rows that enclose the curved parts of a program.

A tangent of a sum of n squares is of use only near its own point, and branching soon finds
another. So each square gets a variable and tangents of its own, which combine freely: Vielma,
Dunning, Huchette and Lubin, "Extended formulations in mixed integer conic quadratic programming".
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import ROW_BY_ROW, Array, Indices
from jointbounds.conic.standard import Answer, StandardForm

# For each second-order cone, the directions at which earlier solves found it tight. A tangent holds
# in any direction, so a cone that is mistaken for another only gets rows that it does not need.
Directions = dict[bytes, list[Array]]
# Takes the rows and the limits of `rows @ x <= upper`.
Add = Callable[[sparse.csr_array, Array], None]

_REMEMBERED = 12
# A share of the norm that is smaller gives a row whose entries are too far apart.
_LEAST_SHARE = 1e-3
# A smaller square gets its tangent at 0. A slope that is all but 0 misleads HiGHS's branching.
_LEAST_SQUARE = 1e-11
# Slopes this near each other, as a share of their size, give all but the same tangent.
_ROUGHLY, _EXACTLY = 0.03, 1e-4


class Outer:
    """The tangents of a form's cones and of its quadratic cost.

    Attributes:
        cost: Of the form's variables, and then of those that the tangents bring.
        is_curved: Whether there is anything to enclose.
    """

    def __init__(self, form: StandardForm, directions: Directions) -> None:
        self._form, self._A = form, form.A.sparse()
        self._cones: list[tuple[slice, _Norm | None]] = []
        self._squares = _Squares(form.symmetric(), len(form.q), form.integers)
        start, width = 0, len(form.q) + self._squares.width
        for kind, size, _ in form.cones:
            rows = slice(start, start := start + size)
            if kind == "soc" and size > 2:
                norm = _Norm(self._A[rows], form.b[rows], width, form.integers, directions)
                self._cones.append((rows, norm))
                width += norm.width
            elif kind not in ROW_BY_ROW:
                self._cones.append((rows, None))
        self.cost = np.zeros(width)
        self.cost[: len(form.q)] = form.q
        self.cost[len(form.q) :][: self._squares.width] = self._squares.weights
        self.is_curved = bool(self._cones) or self._squares.width > 0

    def begin(self, relaxed: Answer, add: Add) -> None:
        """Add tangents around the optimum without whole numbers."""
        assert relaxed.x is not None
        self._squares.begin(relaxed.x, add)
        for _, norm in self._cones:
            if norm is not None:
                norm.begin(relaxed.x, add)
        self.cut(relaxed, add)

    def cut(self, answer: Answer, add: Add) -> None:
        """Any z in a cone's dual gives z·(b - Ax) >= 0 on the whole cone."""
        if answer.x is not None:
            self._squares.cut(answer.x, add)
        if answer.z is None:
            return
        largest = np.abs(answer.z).max(initial=0.0)
        for rows, norm in self._cones:
            z = answer.z[rows]
            if np.abs(z).max() > 1e-9 * largest:
                z = z / np.abs(z).max()
                add(sparse.csr_array(z[None] @ self._A[rows]), z[None] @ self._form.b[rows])
                if norm is not None and z[0] > 0 and np.linalg.norm(z[1:]) > 0.5 * z[0]:
                    norm.cut(-z[1:], add, _EXACTLY)

    def separate(self, x: Array, add: Add) -> None:
        """Add the tangents that need no solve, at a decision that may lie outside the cones."""
        self._squares.cut(x, add)
        for _, norm in self._cones:
            if norm is not None:
                norm.separate(x, add)

    def lifted(self, x: Array) -> Array:
        """A decision within the cones, with values of the further variables that meet every row."""
        parts = [norm.lifted(x) for _, norm in self._cones if norm is not None]
        return np.concatenate([x, self._squares.lifted(x), *parts])


class _Norm:
    """‖y‖ <= t for (t, y) = b - Ax, as yᵢ² <= t wᵢ with Σw <= t. Its variables are t and w."""

    def __init__(
        self, A: sparse.csr_array, b: Array, first: int, integers: Indices, known: Directions
    ) -> None:
        self._A, self._b, self._first, self.width = A, b, first, len(b)
        self._tail = tail = A[1:]
        self._single, self._column, self._entry = _single_integers(tail, integers)
        shape = np.round(tail.data / (np.abs(tail.data).max(initial=0.0) or 1.0), 4)
        key = tail.indptr.tobytes() + tail.indices.tobytes() + shape.tobytes()
        self._directions = known.setdefault(key, [])
        self._slopes = np.zeros((1, len(b) - 1))

    def begin(self, x: Array, add: Add) -> None:
        size, first = self.width, self._first
        own = sparse.eye_array(size, format="lil")
        own.setdiag(np.append(1.0, -np.ones(size - 1)))
        total = np.append(-1.0, np.ones(size - 1))[None]
        head = sparse.vstack([self._A[:1], sparse.csr_array((size, self._A.shape[1]))])
        add(_beside(head, sparse.vstack([own, total]), first), np.append(self._b[0], [0.0] * size))
        for direction in self._directions:
            self._add(direction, add, _ROUGHLY)
        s = self._b - self._A @ x
        length = float(np.linalg.norm(s[1:]))
        if length > 0:
            self._add(s[1:] / length, add, _ROUGHLY)
        # Whole numbers leave an entry few values, and the norm cannot pass t.
        for step in (0, 1) if s[0] > 0 else ():
            y, moved = np.zeros(size - 1), np.floor(x[self._column]) + step
            y[self._single] = self._b[1:][self._single] - self._entry * moved
            self._add(np.clip(y / s[0], -1.0, 1.0), add, _ROUGHLY)

    def separate(self, x: Array, add: Add) -> None:
        s = self._b - self._A @ x
        if np.linalg.norm(s[1:]) > max(s[0], 0.0):
            self.cut(s[1:], add, _ROUGHLY)

    def cut(self, y: Array, add: Add, alike: float) -> None:
        """Make the rows exact along this direction."""
        direction = y / np.linalg.norm(y)
        if self._add(direction, add, alike):
            self._directions.append(direction)
            del self._directions[:-_REMEMBERED]

    def _add(self, slopes: Array, add: Add, alike: float) -> bool:
        """For any g, wᵢ >= 2 g yᵢ - g² t."""
        new = (np.abs(self._slopes - slopes) > alike * np.abs(slopes)).all(axis=0)
        new &= np.abs(slopes) > _LEAST_SHARE
        if not new.any():
            return False
        self._slopes = np.vstack([self._slopes, slopes * new])
        index = np.flatnonzero(new)
        g, rows = slopes[index], np.arange(len(index))
        places = (np.tile(rows, 2), np.append(0 * rows, 1 + index))
        own = sparse.coo_array((np.append(-g * g, -np.ones(len(g))), places), (len(g), self.width))
        left = sparse.diags_array(-2 * g) @ self._tail[index]
        add(_beside(left, own, self._first), -2 * g * self._b[1 + index])
        return True

    def lifted(self, x: Array) -> Array:
        s = self._b - self._A @ x
        return np.append(s[0], s[1:] ** 2 / s[0] if s[0] > 0 else 0 * s[1:])


class _Squares:
    """½x'Px, with a variable for each block of P that shares no entry with the others.

    Each block is brought to size 1, and its size is that variable's cost. So the entries of a
    tangent stay near each other, however small the block's weight in the objective.
    """

    def __init__(self, P: sparse.csr_array, first: int, integers: Indices) -> None:
        self._first, self._integers = first, integers
        self._used = np.flatnonzero(np.diff(P.indptr))
        self.width, self._block = 0, self._used
        if len(self._used):
            from scipy.sparse.csgraph import connected_components

            self.width, self._block = connected_components(P[self._used][:, self._used])
        self.weights, sizes = np.zeros(self.width), np.ones(P.shape[0])
        np.maximum.at(self.weights, self._block, P.diagonal()[self._used])
        self.weights[self.weights == 0] = 1.0
        sizes[self._used] = self.weights[self._block]
        self._P = sparse.diags_array(1 / sizes, format="csr") @ P

    def begin(self, x: Array, add: Add) -> None:
        self.cut(0 * x, add)
        for step in (-1, 0, 1, 2):
            moved = x.copy()
            moved[self._integers] = np.floor(x[self._integers]) + step
            self.cut(moved, add)

    def cut(self, x: Array, add: Add) -> None:
        if self.width:
            x = x.copy()
            x[self._used] *= (self.lifted(x) > _LEAST_SQUARE)[self._block]
            entries = ((self._P @ x)[self._used], (self._block, self._used))
            slopes = sparse.csr_array(entries, (self.width, len(x)))
            add(_beside(slopes, -sparse.eye_array(self.width), self._first), self.lifted(x))

    def lifted(self, x: Array) -> Array:
        halves = (x * (self._P @ x))[self._used] / 2
        return np.asarray(np.bincount(self._block, halves, self.width), float)


def _single_integers(rows: sparse.csr_array, integers: Indices) -> tuple[Indices, Indices, Array]:
    """The rows whose only variable is an integer one, with its column and its entry."""
    single = np.flatnonzero(np.diff(rows.indptr) == 1)
    single = single[np.isin(rows.indices[rows.indptr[single]], integers)]
    return single, rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]


def _beside(left: sparse.sparray, right: sparse.sparray, first: int) -> sparse.csr_array:
    """Both blocks in one matrix, the right one from this column on."""
    left, right = left.tocoo(), right.tocoo()
    places = (np.append(left.row, right.row), np.append(left.col, first + right.col))
    shape = (left.shape[0], first + right.shape[1])
    return sparse.csr_array((np.append(left.data, right.data), places), shape)
