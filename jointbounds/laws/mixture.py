"""A mixture of normal vectors: each draw comes from one of several regimes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from jointbounds.bounds.events import Array
from jointbounds.laws.law import Law, Normals


class MixtureLaw(Law):
    """With chance `weights[k]`, the errors are `shifts[k] + roots[k] @ z`."""

    is_smooth = False

    def __init__(self, weights: Array, shifts: Array, roots: Sequence[Array]) -> None:
        # Rare regimes come last, where a score's upper tail resolves their chances.
        order = np.argsort(-weights, kind="stable")
        self._weights, self._shifts = weights[order], shifts[order]
        self._roots = [roots[k] for k in order]
        self._ends = -ndtri(np.cumsum(self._weights[::-1])[-2::-1])
        self.sources = 1 + max(root.shape[1] for root in roots)
        parts = zip(np.sqrt(weights), shifts, roots, strict=True)
        wide = np.hstack([size * np.column_stack([shift, root]) for size, shift, root in parts])
        self.factor = np.transpose(np.linalg.qr(wide.T, mode="r"))

    def errors(self, z: Array) -> Array:
        regimes = self._ends.searchsorted(z[:, 0])
        errors = self._shifts[regimes]
        for k, root in enumerate(self._roots):
            own = np.flatnonzero(regimes == k)
            errors[own] += z[own, 1 : 1 + root.shape[1]] @ root.T
        return errors

    @cached_property
    def normals(self) -> Normals:
        regimes = np.arange(len(self._roots))
        owners = np.repeat(regimes, [root.shape[1] for root in self._roots])
        active, heavy = regimes[:, None] == owners, np.zeros(len(owners), dtype=bool)
        return Normals(self._weights, self._shifts, np.hstack(self._roots), active, heavy)
