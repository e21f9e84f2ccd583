"""Any continuous marginals, tied together by the correlations of their normal scores."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, roots_hermitenorm

from jointbounds.bounds.events import Array
from jointbounds.gaussian.covariance import factor_covariance
from jointbounds.laws.law import Law, Normals
from jointbounds.laws.table import Table

_NODES, _ORDERS = 200, 60


@contextmanager
def _quietly() -> Iterator[None]:
    """SciPy warns of infinite moments and far tails, which the callers look for themselves."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class Marginal:
    """A continuous distribution of `scipy.stats`, of the frozen or of the newer kind.

    Attributes:
        centre: Its mean or, if it has none, its median.
        spread: Its deviation or, if it has none, half the range of its middle 68%.
        moments: As for `Law`.
    """

    def __init__(self, distribution: Any, name: str) -> None:
        self._distribution = distribution
        self._is_frozen = hasattr(distribution, "ppf")
        kinds = {
            kind.__name__ for kind in type(getattr(distribution, "dist", distribution)).__mro__
        }
        if kinds & {"rv_discrete", "DiscreteDistribution"}:
            raise ValueError(f"{name} is discrete. Give its draws as jb.Samples instead.")
        try:
            with _quietly():
                median, mean = float(distribution.median()), float(distribution.mean())
                variance = float(distribution.var() if self._is_frozen else distribution.variance())
                # SciPy's formula may give a number where there is no mean: invweibull(0.8).
                least, most = distribution.support()
                mean = mean if least <= mean <= most else np.inf
                self.centre = mean if isfinite(mean) else median
                low, high = self.errors(np.array([-1.0, 1.0]))
        except (AttributeError, TypeError, ValueError):
            raise ValueError(
                f"{name} must be a continuous scipy.stats distribution with one number for each "
                f"of its parameters, such as stats.gamma(2); got {distribution!r}."
            ) from None
        if not -np.inf < low < high < np.inf:
            raise ValueError(f"{name} has no quantiles. Check that its parameters are allowed.")
        self.moments = 0 if not isfinite(mean) else 2 if 0 < variance < np.inf else 1
        self.spread = variance**0.5 if self.moments == 2 else float(high - low) / 2

    def errors(self, scores: Array) -> Array:
        """The quantiles at these normal scores, less the centre."""
        law, tails, upper = self._distribution, ndtr(-np.abs(scores)), scores > 0
        below, above = (law.ppf, law.isf) if self._is_frozen else (law.icdf, law.iccdf)
        values = np.empty(scores.shape)
        with _quietly():
            for side, quantile in ((upper, above), (~upper, below)):
                if side.any():
                    values[side] = quantile(tails[side])
        return values - self.centre

    def scores(self, errors: Array) -> Array:
        """The inverse of `errors`."""
        law, values = self._distribution, errors + self.centre
        with _quietly():
            above, below = (law.sf if self._is_frozen else law.ccdf)(values), law.cdf(values)
        return np.where(above < below, -ndtri(np.maximum(above, 0)), ndtri(np.maximum(below, 0)))

    @cached_property
    def table(self) -> Table:
        """`errors`, for many draws."""
        return Table(self.errors)


class CopulaLaw(Law):
    """Each entry is its marginal's quantile at one entry of the scores `root @ z`."""

    def __init__(self, marginals: Sequence[Marginal], root: Array) -> None:
        self._marginals, self._root = marginals, root
        self.sources = root.shape[1]
        self.moments = min(marginal.moments for marginal in marginals)
        spreads = np.array([marginal.spread for marginal in marginals])
        self.factor = spreads[:, None] * self._correlation_root()

    def errors(self, z: Array) -> Array:
        scores = self._root @ z.T
        for own, marginal in zip(scores, self._marginals, strict=True):
            own[:] = marginal.table(own)
        return scores.T

    @cached_property
    def normals(self) -> Normals:
        return replace(Normals.single(self._root), bends=dict(enumerate(self._marginals)))

    def _correlation_root(self) -> Array:
        """By Mehler's formula: the entries' k-th Hermite terms have correlation ρ to the k."""
        rho = self._root @ self._root.T
        if np.count_nonzero(rho) == len(rho):
            return self._root
        if self.moments < 2:
            # Unlike entries do not cancel, even if their scores do.
            return factor_covariance(0.99 * rho + 0.01 * np.eye(len(rho)))
        nodes, weights = roots_hermitenorm(_NODES)
        # Further out, quantile functions fail before they matter.
        nodes, weights = nodes[np.abs(nodes) < 20], weights[np.abs(nodes) < 20] / weights.sum()
        known = {id(one): one for one in self._marginals}
        at_nodes = {key: one.errors(nodes) / one.spread for key, one in known.items()}
        values = np.array([at_nodes[id(one)] for one in self._marginals])
        values = np.nan_to_num(values, posinf=0.0, neginf=0.0) * weights
        before, hermite, power = np.ones_like(nodes), nodes, rho.copy()
        total = np.zeros_like(rho)
        for order in range(1, _ORDERS):
            terms = values @ hermite
            total += np.outer(terms, terms) * power
            following = (nodes * hermite - np.sqrt(order) * before) / np.sqrt(order + 1)
            before, hermite, power = hermite, following, power * rho
        rest = np.sqrt(np.maximum(1 - total.diagonal(), 0.0))
        total += np.outer(rest, rest) * power
        sizes = np.sqrt(total.diagonal())
        return factor_covariance(total / np.outer(sizes, sizes))
