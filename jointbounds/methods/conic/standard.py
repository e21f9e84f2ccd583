"""What goes to a solver, and what comes back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy import sparse

from .cone import ROW_BY_ROW, Array, Cone, Indices


@dataclass(frozen=True)
class Columns:
    """The fields of a SciPy CSC matrix, which are all that Clarabel reads.

    Building two real ones takes as long as solving a small program.
    """

    data: Array
    indices: Indices
    indptr: Indices
    shape: tuple[int, int]
    has_canonical_format = True

    @classmethod
    def of(cls, row: Indices, column: Indices, value: Array, shape: tuple[int, int]) -> "Columns":
        """From distinct entries, with those of each column in the order of their rows."""
        order = column.argsort(kind="stable")
        return cls(
            value[order], row[order], column[order].searchsorted(np.arange(shape[1] + 1)), shape
        )

    def sparse(self) -> sparse.csr_array:
        """The real matrix."""
        return sparse.csc_array((self.data, self.indices, self.indptr), self.shape).tocsr()


@dataclass(frozen=True)
class StandardForm:
    """Minimise ½x'Px + q'x with b - Ax in the cones. P holds its upper triangle.

    Each cone is (kind, rows, exponent); they follow one another down the rows of A.
    """

    P: Columns
    q: Array
    A: Columns
    b: Array
    cones: Sequence[tuple[str, int, float]]
    integers: Indices

    def symmetric(self) -> sparse.csr_array:
        """Both triangles of P."""
        upper = self.P.sparse()
        return upper + sparse.triu(upper, 1).T


@dataclass(frozen=True)
class Answer:
    """A solver's status in cvxpy's words, with x and the duals z where it has them."""

    status: str
    x: Array | None = None
    z: Array | None = None


Solver = Callable[[StandardForm], Answer]


class Stack:
    """Blocks of constraints, one below the other."""

    def __init__(self, blocks: Sequence[Cone]) -> None:
        self.starts = [0, *accumulate(len(block.b) for block in blocks)]
        self.row = np.concatenate(
            [block.row + start for block, start in zip(blocks, self.starts, strict=False)]
        )
        self.column = np.concatenate([block.column for block in blocks])
        self.value = np.concatenate([block.value for block in blocks])
        self.b = np.concatenate([block.b for block in blocks])
        self.cones = [
            (block.kind, size, block.exponents[k] if block.kind == "power" else 0.0)
            for block in blocks
            for k, size in enumerate(block.sizes)
            if size
        ]

    def groups(self) -> Indices:
        """Number the rows, with one number for rows that can only be scaled together."""
        first = np.ones(len(self.b), dtype=bool)
        start = 0
        for kind, size, _ in self.cones:
            if kind not in ROW_BY_ROW:
                first[start + 1 : start + size] = False
            start += size
        return first.cumsum() - 1

    def row_sizes(self, scale: Array) -> Array:
        """The largest term of each row's group, with variables of these magnitudes."""
        group = self.groups()
        largest = np.zeros(len(self.b))
        np.maximum.at(largest, group[self.row], np.abs(self.value * scale[self.column]))
        np.maximum.at(largest, group, np.abs(self.b))
        largest[largest == 0] = 1.0
        return largest[group]
