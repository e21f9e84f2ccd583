"""Solve with every row held a given number of deviations from failure.

Most rows never bind, so large cones join the program only once a solution breaks them. Where
cones are far larger than their tangents, the other broken rows get a tangent meanwhile, which
keeps the next solution from breaking them as badly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Indices, with_entries
from jointbounds.conic.program import ConeProgram, Point
from jointbounds.rows.focus import sharpen
from jointbounds.rows.linear import Margins, Rows
from jointbounds.rows.screening import normals
from jointbounds.rows.wide import AtQuantiles, Scaled, is_wide, solve_wide

# Asked for on top of each quantile, so that the solver's residue cannot push a risk past it.
_CUSHION = 1e-6
_AT_THE_LIMIT = 1e-3
_MAX_BACKOFFS = 4
# Up to these sizes, one solve with every row is quicker than finding those that bind.
_LINEAR_ROWS_AT_ONCE = 600
_CONE_ENTRIES_AT_ONCE = 1500
_FEW_TERMS, _SPARSE_TERMS = 2, 10
_SHORT_ROWS_PER_VARIABLE = 4
# Of two rows this alike, holding the worse one usually mends both.
_ALIKE = 0.98
# For wide rows, another solve costs more than many further rows do.
_WIDE_BATCH, _WIDE_ALIKE = 150, 0.998
# A cone is large if it has more than this many entries for each of its variables.
_LARGE_CONE = 4


class _Floors:
    """One constraint's quantiles, and the rows that are in the program so far."""

    def __init__(
        self, rows: Rows, quantile: ArrayLike, working: np.ndarray, leeway: Array | float
    ) -> None:
        self.rows, self.working, self.leeway = rows, working, leeway
        self.quantile = np.full(rows.size, quantile, dtype=float)
        self.wanted = self.quantile > -np.inf
        self.quantile[~self.wanted] = 0.0
        if np.isnan(self.quantile).any() or np.isinf(self.quantile).any():
            raise ValueError("A quantile is NaN or inf. To leave a row out, give it -inf.")
        if rows.loading_slope is not None and (self.quantile < 0).any():
            raise ValueError(
                "With noise on the coefficients, a row's risk above 0.5 makes the problem "
                f"non-convex. eps is {rows.eps:g}; choose at most 0.5."
            )
        self.offset = rows.offset.copy()
        self.solved_wide = False
        self._cones: list[Cone] = []
        # Blocks of tangents, each with the rows that they touch.
        self.cuts: list[tuple[Cone, Indices]] = []

    def index(self) -> Indices:
        return np.flatnonzero(self.working & self.wanted)

    def cones(self) -> list[Cone]:
        """The cones of the rows so far, and then the tangents."""
        self._cones = self.rows.cones(self.index(), *self._held())
        return [*self._cones, *(tangents for tangents, _ in self.cuts)]

    def of_rows(self, duals: Iterator[Array]) -> Array:
        """Each row's dual, taken from the next of those that the last solve gave."""
        of_rows = np.zeros(self.rows.size)
        if self.solved_wide or self.rows.loading_slope is None:
            of_rows[self.index()] = next(duals)
            return of_rows
        pairs = zip(self._cones, duals, strict=False)
        of_rows[self.index()] = [z[0] if cone.kind == "soc" else z.sum() for cone, z in pairs]
        for _, index in self.cuts:
            of_rows[index] += next(duals)
        return of_rows

    def curve(self) -> AtQuantiles | None:
        scaled = Scaled.of(self.rows, self.index())
        return None if scaled is None else AtQuantiles(scaled, *self._held())

    def _held(self) -> tuple[Array, Array]:
        index = self.index()
        quantile = self.quantile[index]
        return quantile + _CUSHION * (quantile != 0), self.offset[index]

    def shortfall(self, at: Margins) -> Array:
        """By how many deviations each row misses its quantile, beyond its leeway."""
        t = at.t + self.leeway
        if at.std.all() and self.quantile.all():
            # No row is free, and none is held only to the solver's tolerance.
            return np.asarray(self.quantile - t)
        exact = (self.quantile == 0) & (at.mean <= self.rows.residue)
        shortfall = np.where(self.wanted & ~exact, self.quantile - t, -np.inf)
        # Only a row that the solver has seen is excused its residue.
        shortfall[self.wanted & ~self.working & (at.std == 0) & (at.mean == 0)] = _CUSHION
        return shortfall

    def binding(self, at: Margins) -> Indices:
        return np.flatnonzero(self.wanted & (at.t <= self.quantile + _AT_THE_LIMIT))

    def admit(self, at: Margins, shortfall: Array, most: int) -> bool:
        """Add the worst of the broken rows, skipping those much like one just added."""
        broken = np.flatnonzero((shortfall > 0) & ~self.working)
        broken = broken[np.argsort(-shortfall[broken], kind="stable")]
        found = len(broken) > 0
        if sparse.issparse(at.stored_loading):
            # Rows that each touch a few of many sources are seldom alike.
            self.working[broken[:most]] = True
            return found
        if self.solved_wide:
            self.working[_most_unlike(at, broken, max(most, _WIDE_BATCH))] = True
            return found
        for _ in range(most):
            if not len(broken):
                break
            worst, broken = broken[0], broken[1:]
            self.working[worst] = True
            overlap = at.loading[broken] @ at.loading[worst]
            broken = broken[overlap <= _ALIKE * at.std[broken] * at.std[worst]]
        return found

    def cut(self, at: Margins, shortfall: Array) -> None:
        """Add tangents of the broken rows that are left out, if the last cones were large."""
        if self.solved_wide or self.rows.loading_slope is None:
            return
        index = np.flatnonzero((shortfall > 0) & ~self.working & (at.std > 0))
        if len(index) and any(map(_is_large, self._cones)):
            tangents = tangent_rows(self.rows, at, index, self.quantile[index] + _CUSHION)
            self.cuts.append((tangents, index))

    def back_off(self, at: Margins, shortfall: Array) -> bool:
        """Tighten rows that the solver left broken by its own tolerance."""
        missed = self.working & (shortfall > 0)
        self.offset[missed] += 2 * (at.mean + self.quantile * at.std)[missed]
        return bool(missed.any())


def _is_large(cone: Cone) -> bool:
    if len(cone.b) <= _LARGE_CONE:
        return False
    return len(cone.value) > _LARGE_CONE * len(np.unique(cone.column))


def _most_unlike(at: Margins, worst_first: Indices, most: int) -> Indices:
    """So many of these rows, with those last that are much like a worse one."""
    if len(worst_first) <= most:
        return worst_first
    index = worst_first[: 10 * most]
    directions = normals(at, index)
    likeness = np.tril(directions @ directions.T, -1).max(axis=1)
    return index[np.argsort(np.maximum(likeness, _WIDE_ALIKE), kind="stable")[:most]]


def first_rows(rows: Rows) -> np.ndarray:
    """Which rows to start with: all where that is cheap, else those with very few variables."""
    if rows.loading_slope is None:
        if rows.size <= _LINEAR_ROWS_AT_ONCE:
            return np.ones(rows.size, dtype=bool)
        # With a variable for every few rows many of them bind, and sparse ones cost little.
        is_sparse = sparse.issparse(rows.slope) and rows.slope.nnz <= _SPARSE_TERMS * rows.size
        is_wide = rows.size <= _SHORT_ROWS_PER_VARIABLE * len(rows.columns)
        return np.full(rows.size, is_sparse and is_wide)
    entries = rows.size * rows.factor.shape[1] * len(rows.columns)
    if entries <= _CONE_ENTRIES_AT_ONCE:
        return np.ones(rows.size, dtype=bool)
    # Such rows act as bounds. They cost the solver little, and without them it often finds a ray.
    short = (rows.slope != 0).sum(axis=1) + (rows.noise_sizes != 0).sum(axis=1) <= _FEW_TERMS
    return np.asarray(short & (short.sum() <= _SHORT_ROWS_PER_VARIABLE * len(rows.columns)))


def tangent_rows(rows: Rows, at: Margins, index: Indices, quantile: Array) -> Cone:
    """Linear rows that these rows' cones imply, and that touch them where the noise is as `at`."""
    assert rows.loading_slope is not None
    normals = at.loading[index] / np.where(at.std > 0, at.std, np.inf)[index, None]
    errors = quantile[:, None] * (rows.factor @ normals.T).T
    count, p = errors.shape
    places = (np.repeat(np.arange(count), p), (index[:, None] * p + np.arange(p)).ravel())
    weights = sparse.csr_array((errors.ravel(), places), shape=(count, rows.size * p))
    slope = sparse.csr_array(rows.slope[index]) + sparse.csr_array(weights @ rows.loading_slope)
    return Cone("nonneg", slope, -rows.offset[index] - (errors * rows.loading[index]).sum(axis=1))


def lifted_cones(
    rows: Rows, index: Indices, quantile: ArrayLike, weights: Array, columns: Indices
) -> list[Cone]:
    """These rows' cones, each with its weight times its auxiliary variable added to the mean."""
    cones = rows.cones(index, np.full(len(index), quantile), rows.offset[index])
    if rows.loading_slope is None:
        return [with_entries(cones[0], np.arange(len(index)), columns, weights)]
    for cone, weight, column in zip(cones, weights, columns, strict=True):
        # Two half-spaces each hold the mean.
        places = np.arange(1 if cone.kind == "soc" else len(cone.b))
        with_entries(cone, places, np.full(len(places), column), np.full(len(places), weight))
    return cones


def solve_at_quantiles(
    program: ConeProgram,
    constraints: Sequence[Rows],
    quantiles: Sequence[ArrayLike],
    working: Sequence[np.ndarray],
    *,
    cones: Sequence[Cone] = (),
    linear: ArrayLike | None = None,
    cutoff: float = np.inf,
    leeways: Sequence[Array | float] = (),
    roughly: float = 0.0,
) -> Point:
    """Solve, growing `working` in place. Give up as infeasible once the cost passes `cutoff`.

    A row may miss its quantile by its leeway, in deviations. There is none by default.
    Once large cones have called for tangents, the rows may miss by `roughly` more.
    """
    leeways = leeways or [0.0] * len(constraints)
    floors = [_Floors(*one) for one in zip(constraints, quantiles, working, leeways, strict=True)]
    if not cones:
        guess = np.minimum(np.maximum(0.0, program.lower), program.upper)
        for floor in floors:
            if not floor.working.any():
                at = floor.rows.margins(guess)
                floor.admit(at, floor.shortfall(at), 1)
    batch, backoffs, last, may_sharpen = 8, 0, None, True
    while True:
        point = _solve(program, floors, cones, linear)
        if point.x is None:
            # Rows left out can leave the program unbounded, or so nearly that the solver fails.
            final = point.status in ("infeasible", "infeasible_inaccurate", "user_limit")
            if not final and not all(f.working.all() for f in floors):
                for floor in floors:
                    floor.working[:] = True
                continue
            return point if last is None else replace(last, status="optimal_inaccurate")
        quantiles = [floor.quantile for floor in floors]
        if may_sharpen and sharpen(program, constraints, point.x, quantiles):
            may_sharpen = False
            continue
        if point.value > cutoff:
            return Point("infeasible", value=np.inf)
        margins = [floor.rows.margins(point.x) for floor in floors]
        pairs = [(f, at, f.shortfall(at)) for f, at in zip(floors, margins, strict=True)]
        if all(shortfall.max(initial=0.0) <= roughly * bool(f.cuts) for f, _, shortfall in pairs):
            return _priced(point, len(cones), floors, margins)
        if sum(floor.admit(at, shortfall, batch) for floor, at, shortfall in pairs):
            if not len(program.integers):
                for floor, at, shortfall in pairs:
                    floor.cut(at, shortfall)
            batch *= 2
            continue
        last = _priced(point, len(cones), floors, margins)
        backoffs += 1
        if backoffs > _MAX_BACKOFFS:
            return replace(last, status="optimal_inaccurate")
        for floor, at, shortfall in pairs:
            floor.back_off(at, shortfall)


def _solve(
    program: ConeProgram, floors: Sequence[_Floors], cones: Sequence[Cone], linear: ArrayLike | None
) -> Point:
    """With the rows so far. After the duals of `cones` come those of each constraint's rows."""
    if floors and all(is_wide(floor.rows) for floor in floors):
        curves = [curve for floor in floors if (curve := floor.curve()) is not None]
        found = solve_wide(program, curves, cones, linear) if len(curves) == len(floors) else None
        for floor in floors:
            floor.solved_wide = found is not None
        if found is not None:
            return found
    return program.solve([*cones, *chain(*(floor.cones() for floor in floors))], linear=linear)


def _priced(
    point: Point, extra: int, floors: Sequence[_Floors], margins: Sequence[Margins]
) -> Point:
    binding = [floor.binding(at) for floor, at in zip(floors, margins, strict=True)]
    if not point.duals:
        return replace(point, binding=binding)
    prices, bound, duals = [], point.bound, iter(point.duals[extra:])
    for floor, at in zip(floors, margins, strict=True):
        of_rows = floor.of_rows(duals)
        prices.append(float(at.std @ of_rows))
        # The bound is for the rows as given, without the room that was asked for on top.
        bound -= _CUSHION * prices[-1] + (floor.offset - floor.rows.offset) @ of_rows
    return replace(
        point, duals=point.duals[:extra], prices=prices, binding=binding, bound=float(bound)
    )
