"""Student's t: a normal vector divided by one random scale."""

from dataclasses import replace
from functools import cached_property
from math import sqrt

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr

from jointbounds.bounds.events import Array
from jointbounds.laws.law import Law, Normals
from jointbounds.laws.table import Table


class StudentLaw(Law):
    """The errors are `root @ z / s`, with df·s² chi-squared."""

    is_elliptical = True

    def __init__(self, root: Array, df: float) -> None:
        self._root, self._df = root, df
        self.sources = 1 + root.shape[1]
        self.moments = (df > 1) + (df > 2)
        self.factor = root * sqrt(df / (df - 2)) if df > 2 else root

    def errors(self, z: Array) -> Array:
        # Sobol points are most even in their first entry, and the scale matters most.
        return z[:, 1:] @ self._root.T * np.exp(self._log_stretch(z[:, :1]))

    @cached_property
    def normals(self) -> Normals:
        normal = Normals.single(self._root)
        return replace(normal, heavy=~normal.heavy, df=self._df)

    @cached_property
    def _log_stretch(self) -> Table:
        """-log s at each score."""
        a = self._df / 2

        def exact(scores: Array) -> Array:
            tails = ndtr(-np.abs(scores))
            gammas = np.where(scores > 0, gammaincinv(a, tails), gammainccinv(a, tails))
            return -np.log(gammas / a) / 2

        return Table(exact)
