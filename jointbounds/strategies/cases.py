"""Limits on noise together with their exact risk, from closed forms and quadrature."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr

from jointbounds.bounds.events import Array
from jointbounds.gaussian import GaussianSystem

_RELATIVE_ERROR = 1e-9
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


@dataclass(frozen=True, eq=False)
class Case:
    """The rows `lower <= A @ xi <= upper`, for normal `xi` with `mean` and `cov`.

    Attributes:
        exact_risk: The chance that some row fails.
        df: If it is given, `xi` is Student's t, and `cov` is its scale matrix.

    >>> from hypothesis import find
    >>> from jointbounds.strategies import independent_systems
    >>> case = find(independent_systems(), lambda case: case.exact_risk < 0.01)
    >>> abs(case.system.risk().value - case.exact_risk) <= case.error
    True
    """

    A: Array
    lower: Array
    upper: Array
    mean: Array
    cov: Array
    exact_risk: float
    df: float | None = None

    @property
    def error(self) -> float:
        """A limit on the numerical error of `exact_risk`."""
        return _RELATIVE_ERROR * self.exact_risk

    @property
    def system(self) -> GaussianSystem:
        """The case as a `GaussianSystem`."""
        return GaussianSystem(
            self.A, lower=self.lower, upper=self.upper, mean=self.mean, cov=self.cov, df=self.df
        )


@dataclass(frozen=True, eq=False)
class LawCase:
    """The rows `lower <= law(**arguments) <= upper`, for a law that `GaussianSystem` lacks.

    Attributes:
        law: `Mixture` or `Copula`.
        exact_risk: The chance that some row fails.

    >>> from hypothesis import find
    >>> from jointbounds.strategies import mixture_cases
    >>> case = find(mixture_cases(max_rows=2), lambda case: True)
    >>> case.law.__name__, sorted(case.arguments)
    ('Mixture', ['covs', 'means', 'weights'])
    """

    law: type
    arguments: Mapping[str, Any]
    lower: Array
    upper: Array
    exact_risk: float

    @property
    def error(self) -> float:
        """A limit on the numerical error of `exact_risk`."""
        return _RELATIVE_ERROR * self.exact_risk

    @property
    def constraints(self) -> list[Any]:
        """The case as cvxpy constraints on new noise, for `risk`."""
        noise = self.law(**self.arguments)
        return [noise >= self.lower, noise <= self.upper]


def one_factor_case(loadings: Array, lower: Array, upper: Array) -> Case:
    """Integrate over the common factor, given which the rows are independent."""
    own = np.sqrt((1 - loadings) * (1 + loadings))
    # A row switches from holding to failing over a range of the factor about this wide.
    step = min(0.5, 2 * float(own.min()))
    t = np.abs(np.concatenate([lower, upper]))
    reach = min(38.0, 9 + t.min())
    factor, weights = _panels(np.linspace(-reach, reach, 2 + int(2 * reach / step)))
    centres = factor[:, None] * loadings
    fails = ndtr((lower - centres) / own) + ndtr((centres - upper) / own)
    with np.errstate(divide="ignore"):
        any_fails = -np.expm1(np.log1p(-np.minimum(fails, 1)).sum(axis=1))
    risk = weights @ (any_fails * np.exp(-(factor**2) / 2)) / math.sqrt(2 * math.pi)
    n = len(loadings)
    cov = np.outer(loadings, loadings) + np.diag(own**2)
    return Case(np.eye(n), lower, upper, np.zeros(n), cov, min(1.0, float(risk)))


def planar_case(angles: Array, lower: Array, upper: Array) -> Case:
    """Integrate over the rays from the origin of the plane, each of which has a closed form."""
    A = np.column_stack([np.cos(angles), np.sin(angles)])
    t, facing = np.concatenate([upper, -lower]), np.concatenate([angles, angles + np.pi])
    t, facing = t[t < np.inf], facing[t < np.inf]
    # The integrand has kinks at the corners, and steepens where a ray runs along an edge.
    x = np.outer(t, np.sin(facing))
    y = np.outer(t, np.cos(facing))
    corners = np.arctan2(y.T - y, x - x.T).ravel()
    grading = np.pi / 2 + np.outer([-1, 1], [0, *0.25 ** np.arange(1, 8)]).ravel()
    grazing = np.add.outer(facing, np.concatenate([grading, -grading])).ravel()
    edges = np.concatenate([corners, grazing, np.linspace(0, 2 * np.pi, 129)]) % (2 * np.pi)
    rays, weights = _panels(np.unique(np.append(edges, 2 * np.pi).round(13)))
    slopes = np.cos(rays[:, None] - facing)
    crossings = t / slopes
    leaves = np.maximum(np.where(slopes > 0, crossings, np.inf).min(axis=1), 0)
    enters = np.where(slopes < 0, crossings, 0).max(axis=1, initial=0)
    outside = np.exp(-(leaves**2) / 2) - np.expm1(-(enters**2) / 2)
    risk = weights @ np.minimum(outside, 1) / (2 * np.pi)
    return Case(A, lower, upper, np.zeros(2), np.eye(2), min(1.0, float(risk)))


def student_case(loadings: Array, lower: Array, upper: Array, df: int) -> Case:
    """Integrate the normal risk over s, where df·s² is chi-squared."""
    limits = np.concatenate([-lower, upper])
    last = math.sqrt(chdtri(df, 1e-13) / df)
    if limits.min() > 0:
        last = min(last, (9 + math.sqrt(df)) / limits.min())
    first = min(last / 8, 1 / max(np.abs(limits[limits < np.inf]).max(), 1.0))
    scales, weights = _panels(
        np.append(0, np.geomspace(first, last, 2 + int(np.log2(last / first))))
    )
    half = df * scales**2 / 2
    weights *= 2 / scales * np.exp(df / 2 * np.log(half) - half - math.lgamma(df / 2))
    cases = [one_factor_case(loadings, s * lower, s * upper) for s in scales]
    risk = min(1.0, float(weights @ [case.exact_risk for case in cases]))
    return replace(cases[0], lower=lower, upper=upper, exact_risk=risk, df=df)


def mixture_case(
    weights: Array, means: Array, stds: Array, loadings: Array, lower: Array, upper: Array
) -> LawCase:
    """Add up the regimes, each with one mean, one deviation and a row of `loadings`."""
    from jointbounds.modeling.laws import Mixture

    cases = [
        one_factor_case(own, (lower - mean) / std, (upper - mean) / std)
        for mean, std, own in zip(means, stds, loadings, strict=True)
    ]
    covs = [std**2 * case.cov for std, case in zip(stds, cases, strict=True)]
    risk = min(1.0, float(weights @ [case.exact_risk for case in cases]))
    arguments = {"weights": weights, "means": means, "covs": covs}
    return LawCase(Mixture, arguments, lower, upper, risk)


def copula_case(marginals: Sequence[Any], loadings: Array, lower: Array, upper: Array) -> LawCase:
    """Carry limits on the normal scores over to these marginals, which leaves the risk as it is."""
    from jointbounds.modeling.laws import Copula

    normal, limits = one_factor_case(loadings, lower, upper), np.array([lower, upper])
    for side, row in np.argwhere(np.isfinite(limits)):
        quantile = marginals[row].isf if limits[side, row] > 0 else marginals[row].ppf
        limits[side, row] = quantile(ndtr(-abs(limits[side, row])))
    arguments = {"marginals": marginals, "correlation": normal.cov}
    return LawCase(Copula, arguments, limits[0], limits[1], normal.exact_risk)


def _panels(edges: Array) -> tuple[Array, Array]:
    """Return the nodes and weights of Gauss's rule on each interval between the edges."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()
