"""Randomised Sobol points, without the half second that importing scipy.stats takes.

`sobol_directions.npy` holds the leading 16 bits of the first 16 direction numbers of Joe and Kuo
for 1,024 dimensions, as `scipy.stats.qmc.Sobol` uses them. A random digital shift makes each
point uniform, so averages over the points are unbiased.
"""

from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jointbounds.bounds.events import Array

Seed = int | np.random.SeedSequence | np.random.Generator | None
Cells = NDArray[np.uint16]

CELLS = 1 << 16
_CACHED_ENTRIES = 1 << 18


def normal_points(count: int, dim: int, rng: Seed) -> Array:
    """Return `count` evenly spread standard normal points, with shape (count, dim).

    Powers of two are spread best, and so are the leading dimensions.
    """
    generator = np.random.default_rng(rng)
    blocks = [
        ShiftedSobol(dim, 1, generator).block(0, min(CELLS, count - start)).uniform()
        for start in range(0, max(count, 1), CELLS)
    ]
    return ndtri(blocks[0] if len(blocks) == 1 else np.hstack(blocks)).T


@lru_cache(maxsize=16)
def dither(count: int) -> Array:
    """Return evenly spread numbers in [0, 1) in single precision, to add before rounding down."""
    golden = (5**0.5 - 1) / 2
    return ((0.5 + golden * np.arange(count)) % 1).astype(np.float32)


class Points:
    """Points of several replicates, one replicate after the other, with a row for each axis."""

    def __init__(self, cells: Cells, offsets: Array) -> None:
        self._cells = cells
        self._offsets = offsets
        self.count = cells.shape[1] * cells.shape[2]

    def uniform(self, axes: slice = slice(None)) -> Array:
        """Return coordinates strictly between 0 and 1."""
        values = self._cells[axes] + self._offsets[axes]
        values *= 1 / CELLS
        return values.reshape(len(values), self.count)

    def single_uniform(self) -> NDArray[np.float32]:
        """Return all coordinates in single precision, which may round them to 1."""
        values = self._cells.astype(np.float32)
        values += self._offsets.astype(np.float32)
        values *= 1 / CELLS
        return values.reshape(len(values), self.count)

    def normal(self, axes: slice, *, coarse: bool) -> Array:
        """Return standard normal coordinates; coarse ones are looked up in single precision."""
        if not coarse:
            return ndtri(self.uniform(axes))
        cells = self._cells[axes]
        return _normal_table().take(cells.reshape(len(cells), self.count), mode="wrap")


class ShiftedSobol:
    """Independent random shifts of one Sobol sequence."""

    def __init__(self, dim: int, replicates: int, rng: np.random.Generator) -> None:
        self._shape = (dim, replicates, 1)
        self._rng = rng
        self._draw_shifts()

    def _draw_shifts(self) -> None:
        shifts = self._rng.random(self._shape) * CELLS
        self._shifts = shifts.astype(np.uint16)
        self._offsets = np.minimum(np.maximum(shifts - self._shifts, 1e-10), 1 - 1e-10)

    def block(self, start: int, count: int) -> Points:
        """Return the next `count` points of each replicate.

        `start` is 0, or a multiple of `count` when that is a power of two.
        """
        if start and not start % CELLS:
            self._draw_shifts()
        dim, replicates, _ = self._shape
        directions = _directions()[:, :dim]
        known = directions.shape[1]
        shifts = self._shifts[:known]
        if bits := [bit for bit in range(16) if start >> bit & 1]:
            shifts = shifts ^ np.bitwise_xor.reduce(directions[bits])[:, None, None]
        leading = _leading if known * count <= _CACHED_ENTRIES else _leading.__wrapped__
        cells = leading(known, count) ^ shifts
        if dim > known:
            shape = (dim - known, replicates, count)
            cells = np.vstack([cells, self._rng.integers(CELLS, size=shape, dtype=np.uint16)])
        return Points(cells, self._offsets)


@cache
def _directions() -> Cells:
    return np.load(Path(__file__).with_name("sobol_directions.npy"))


@lru_cache(maxsize=64)
def _leading(dim: int, count: int) -> Cells:
    cells = np.zeros((dim, 1), np.uint16)
    for direction in _directions()[: max(count - 1, 0).bit_length(), :dim]:
        cells = np.hstack([cells, cells ^ direction[:, None]])
    return cells[:, None, :count]


@cache
def _normal_table() -> Array:
    half = ndtri((np.arange(CELLS // 2) + 0.5) / CELLS)
    half /= np.sqrt(np.mean(half**2))
    return np.concatenate([half, -half[::-1]]).astype(np.float32)
