"""Solve with a sparse LU factorisation for many right-hand sides at once.

SuperLU spends most of a solve walking a feeder's tiny supernodes. Rows that do not depend on
each other form a level (Anderson and Saad, 1989), and each level is one sparse matrix product.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


class LevelSolver:
    """The solves of a `scipy.sparse.linalg.SuperLU`, with its rows in the order of their levels.

    Attributes:
        equation_row: The row of the work array that takes each equation's right-hand side.
        unknown_row: The row that then holds each unknown.
    """

    def __init__(self, factors: Any, position: NDArray[np.intp]) -> None:
        """`position` is where each equation and unknown stands in the factorised matrix."""
        lower = sparse.csr_array(sparse.tril(factors.L, -1))
        pivots = factors.U.diagonal()
        upper = sparse.csr_array(sparse.diags_array(1 / pivots) @ sparse.triu(factors.U, 1))
        # One set of levels for both factors lets the two sweeps share the work array.
        level = _levels(sparse.csr_array(abs(lower) + abs(upper.T)))
        order = np.argsort(level, kind="stable")
        row = np.argsort(order)
        self.equation_row = row[factors.perm_r[position]]
        self.unknown_row = row[factors.perm_c[position]]
        self._inverse_pivots = 1 / pivots[order, None]
        edges = np.searchsorted(level[order], np.arange(level.max() + 2))
        spans = [slice(start, stop) for start, stop in pairwise(edges.tolist())]
        self._forward = _blocks(lower[order][:, order], spans[1:])
        self._backward = _blocks(upper[order][:, order], spans[-2::-1])

    def solve_in_place(self, work: NDArray[np.float64]) -> None:
        """Turn right-hand sides, of shape (rows, cases), into solutions."""
        for rows, block in self._forward:
            work[rows] -= block @ work
        work *= self._inverse_pivots
        for rows, block in self._backward:
            work[rows] -= block @ work


def shallow_order(count: int, branches: Iterable[tuple[int, int]]) -> list[int]:
    """An order in which to eliminate buses that leaves few levels and little fill.

    Minimum degree eats a long line from its end, one level for each bus. Taking every other
    bus of it in one round, as in cyclic reduction, halves the line each time instead.
    """
    neighbours: dict[int, set[int]] = {bus: set() for bus in range(count)}
    for first, second in branches:
        neighbours[first].add(second)
        neighbours[second].add(first)
    order = []
    while neighbours:
        limit = min(map(len, neighbours.values())) + 1
        touched: set[int] = set()
        for bus in sorted(neighbours, key=lambda bus: len(neighbours[bus])):
            if bus not in touched and len(neighbours[bus]) <= max(limit, 2):
                around = neighbours.pop(bus)
                for other in around:
                    neighbours[other] |= around
                    neighbours[other] -= {bus, other}
                touched |= around
                order.append(bus)
    return order


def _levels(lower: sparse.csr_array) -> NDArray[np.intp]:
    level = [0] * lower.shape[0]
    columns = lower.indices.tolist()
    for row, (start, stop) in enumerate(pairwise(lower.indptr.tolist())):
        if start < stop:
            level[row] = 1 + max(map(level.__getitem__, columns[start:stop]))
    return np.array(level)


def _blocks(matrix: sparse.csr_array, spans: list[slice]) -> list[tuple[slice, sparse.csr_array]]:
    return [(rows, matrix[rows]) for rows in spans]
