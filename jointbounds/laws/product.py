"""Independent vectors of errors, one after the other."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress, pairwise
from math import inf, prod

import numpy as np
from scipy.linalg import block_diag

from jointbounds.bounds.events import Array, Indices
from jointbounds.laws.law import Flags, Law, Normals

# Several mixtures have a regime for every choice of one regime from each.
_MOST_REGIMES = 64


class NormalLaw(Law):
    """The errors are `factor @ z`. It serves where normal noise stands beside another law."""

    def __init__(self, factor: Array) -> None:
        self.factor, self.sources = factor, factor.shape[1]

    def errors(self, z: Array) -> Array:
        return z @ self.factor.T

    @cached_property
    def normals(self) -> Normals:
        return Normals.single(self.factor)


class Product(Law):
    """Its entries and its sources are those of these laws in turn."""

    def __init__(self, laws: Sequence[Law]) -> None:
        self._laws = laws
        self._entries = np.cumsum([0, *(len(law.factor) for law in laws)])
        self._sources = np.cumsum([0, *(law.sources for law in laws)])
        self.sources = int(self._sources[-1])
        self.factor = block_diag(*(law.factor for law in laws))
        self.moments = min(law.moments for law in laws)
        self.is_smooth = all(law.is_smooth for law in laws)

    def errors(self, z: Array) -> Array:
        pairs = zip(self._laws, pairwise(self._sources), strict=True)
        return np.hstack([law.errors(z[:, first:end]) for law, (first, end) in pairs])

    @cached_property
    def normals(self) -> Normals | None:
        parts = [law.normals for law in self._laws if law.normals is not None]
        counts = [len(part.weights) for part in parts]
        if len(parts) < len(self._laws) or sum(part.df < inf for part in parts) > 1:
            return None
        if prod(counts) > max(_MOST_REGIMES, *counts):
            return None
        strides = np.cumprod([1, *counts[:-1]])
        choices = np.arange(prod(counts)) // strides[:, None] % np.array(counts)[:, None]
        chosen = list(zip(parts, choices, strict=True))
        return Normals(
            weights=np.prod([part.weights[k] for part, k in chosen], axis=0),
            shifts=np.hstack([part.shifts[k] for part, k in chosen]),
            root=block_diag(*(part.root for part in parts)),
            active=np.hstack([part.active[k] for part, k in chosen]),
            heavy=np.concatenate([part.heavy for part in parts]),
            df=min(part.df for part in parts),
            bends={
                int(first) + entry: bend
                for part, first in zip(parts, self._entries, strict=False)
                for entry, bend in part.bends.items()
            },
        )

    def parts(self, pattern: Flags) -> list[tuple[Indices, Indices, Law]]:
        if self.normals is not None:
            return super().parts(pattern)
        # A row that holds only some of the vectors may have a formula though the whole has none.
        touched = np.logical_or.reduceat(pattern, self._entries[:-1], axis=1)
        touched[~touched.any(axis=1), 0] = True
        kinds, kind_of = np.unique(touched, axis=0, return_inverse=True)
        return [
            (
                np.flatnonzero(kind_of.ravel() == k),
                np.flatnonzero(np.repeat(kind, np.diff(self._entries))),
                Product(list(compress(self._laws, kind))),
            )
            for k, kind in enumerate(kinds)
        ]
