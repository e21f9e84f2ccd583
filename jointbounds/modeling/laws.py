"""Random vectors whose law is known and is not normal."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from jointbounds.conic.cone import Array
from jointbounds.gaussian.arrays import labels_of, shared_labels
from jointbounds.gaussian.covariance import factor_covariance
from jointbounds.gaussian.student import checked_df
from jointbounds.laws.copula import CopulaLaw, Marginal
from jointbounds.laws.mixture import MixtureLaw
from jointbounds.laws.student import StudentLaw
from jointbounds.modeling.noise import RandomVector, centre_of, numbers_of

# Weights that were rounded to six places, or correlations once held in single precision.
_ROUNDING = 1e-5


class StudentT(RandomVector):
    """A scalar, vector or matrix with Student's t distribution, whose tails are heavy.

    It is a normal vector whose entries are all divided by one random scale, so they are large
    together even where they are uncorrelated. For independent entries, use a `Copula` of
    `scipy.stats.t`.

    Args:
        mean: As for `Normal`. With `df` at most 1 there is no mean, and this is the median.
        scale: The scale matrix; the covariance is `scale * df / (df - 2)`. One number or a vector
            is its diagonal, and so the square of what `scipy.stats.t` calls the scale.
        df: The degrees of freedom, at least 0.5. The fewer, the heavier the tails.
        name: How it prints.

    >>> import jointbounds as jb
    >>> surge = jb.StudentT(0, 1, df=4)
    >>> round(jb.risk(surge <= 3).value, 4)  # A standard normal has 0.0013.
    0.02
    """

    def __init__(
        self,
        mean: ArrayLike | cp.Expression,
        scale: ArrayLike,
        df: float,
        *,
        name: str | None = None,
    ) -> None:
        df, centre = checked_df(df), centre_of(mean)
        _require_same_labels(("mean", mean), ("scale", scale))
        matrix = numbers_of("scale", scale)
        shape = centre.shape or matrix.shape[:1]
        root = _root("scale", matrix, int(np.prod(shape)))
        super().__init__(centre if centre.shape else centre * np.ones(shape), root, name)
        if df < np.inf and root.any():
            self.law = StudentLaw(root, df)
            self.factor = self.law.factor


class Mixture(RandomVector):
    """A mixture of normal vectors: each draw comes, as a whole, from one of several regimes.

    Args:
        weights: The chance of each regime. They add up to 1.
        means: Each regime's mean. A single number is repeated to fit the others.
        covs: Each regime's covariance, which may be singular. One number or a vector is its
            diagonal. For a matrix of noise, the entries count row by row.
        name: How it prints.

    >>> import jointbounds as jb
    >>> delay = jb.Mixture([0.9, 0.1], means=[10, 30], covs=[4, 100])
    >>> round(jb.risk(delay <= 30).value, 4), float(jb.expectation(delay).value)
    (0.05, 12.0)
    """

    def __init__(
        self,
        weights: ArrayLike,
        means: Iterable[ArrayLike],
        covs: Iterable[ArrayLike],
        *,
        name: str | None = None,
    ) -> None:
        chances = numbers_of("weights", weights)
        if chances.ndim != 1 or (chances < 0).any() or abs(chances.sum() - 1) > _ROUNDING:
            raise ValueError(
                "weights must be a list of chances that add up to 1, one for each regime; got "
                f"{chances.tolist()}."
            )
        shared_labels(
            "regimes", weights=_regimes(weights), means=_regimes(means), covs=_regimes(covs)
        )
        given = _by_regime("means", means, len(chances)), _by_regime("covs", covs, len(chances))
        _require_same_labels(*given[0].items(), *given[1].items())
        centres, matrices = ({k: numbers_of(k, v) for k, v in part.items()} for part in given)
        shapes = {centre.shape for centre in centres.values()} - {()}
        if len(shapes) > 1:
            raise ValueError(f"means must all have one shape; got {sorted(shapes)}.")
        shape = shapes.pop() if shapes else max(matrix.shape[:1] for matrix in matrices.values())
        roots = [_root(key, matrix, int(np.prod(shape))) for key, matrix in matrices.items()]
        places = np.array([np.broadcast_to(centre, shape).ravel() for centre in centres.values()])
        kept = np.flatnonzero(chances)
        chances = chances[kept] / chances.sum()
        # Measured from the first, regimes with the same mean leave no rounding to pass for noise.
        moves = places[kept] - places[kept[0]]
        law = MixtureLaw(chances, moves - chances @ moves, [roots[k] for k in kept])
        centre = places[kept[0]] + chances @ moves
        super().__init__(cp.Constant(centre.reshape(shape)), law.factor, name)
        self.law = law


class Copula(RandomVector):
    """A vector with any continuous marginals, whose normal scores are correlated.

    Entry i is `marginals[i].ppf(Φ(z[i]))`, for a standard normal z with this correlation. That is
    the Gaussian copula.

    Args:
        marginals: A continuous `scipy.stats` distribution for each entry. A single one, outside
            a list, makes a scalar.
        correlation: That of the scores: a matrix, or one number for every pair. For a rank
            correlation r, it is 2·sin(π·r / 6). By default the entries are independent.
        name: How it prints.

    >>> import jointbounds as jb
    >>> from scipy import stats
    >>> demand = jb.Copula([stats.gamma(2), stats.lognorm(0.5)], [[1, 0.6], [0.6, 1]])
    >>> round(jb.risk(demand <= [5, 3]).value, 3)
    0.049
    """

    def __init__(
        self, marginals: Any, correlation: ArrayLike = 0.0, *, name: str | None = None
    ) -> None:
        _require_same_labels(("marginals", marginals), ("correlation", correlation))
        is_vector = isinstance(marginals, Iterable)
        given = list(marginals) if is_vector else [marginals]
        if not given:
            raise ValueError("marginals is empty. Give a scipy.stats distribution for each entry.")
        # Entries with the same distribution share its table.
        known: dict[int, Marginal] = {}
        for place, one in enumerate(given):
            if id(one) not in known:
                known[id(one)] = Marginal(one, f"marginals[{place}]" if is_vector else "marginals")
        entries = [known[id(one)] for one in given]
        law = CopulaLaw(entries, _correlation_root(correlation, len(entries)))
        centre = np.array([entry.centre for entry in entries])
        super().__init__(cp.Constant(centre if is_vector else centre[0]), law.factor, name)
        self.law = law


def _root(name: str, matrix: Array, size: int) -> Array:
    """A factor of this matrix, or of the one with this diagonal."""
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"The noise has {size} entries, so {name} must be a {size}×{size} matrix, or its "
            f"diagonal; its shape is {matrix.shape}."
        )
    return np.asarray(
        factor_covariance(matrix if matrix.ndim == 2 else matrix * np.eye(size), name)
    )


def _correlation_root(given: ArrayLike, size: int) -> Array:
    matrix = numbers_of("correlation", given)
    if not matrix.ndim:
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if matrix.shape != (size, size):
        raise ValueError(
            f"There are {size} marginals, so correlation must be one number or a {size}×{size} "
            f"matrix; its shape is {matrix.shape}."
        )
    if (np.abs(matrix.diagonal() - 1) > _ROUNDING).any():
        raise ValueError(
            "correlation must have 1 on its diagonal, since the marginals set the spread. If this "
            "is a covariance, divide each entry by the deviations of its row and its column."
        )
    root = factor_covariance(matrix, "correlation")
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _regimes(given: Any) -> list[Any] | None:
    """The names that an argument gives the regimes, if any."""
    return list(given) if isinstance(given, Mapping) else labels_of(given, 0)


def _by_regime(name: str, given: Any, count: int) -> dict[str, Any]:
    """Each regime's part of an argument, under the name that messages call it."""
    if hasattr(given, "iterrows"):
        given = [row for _, row in given.iterrows()]
    elif isinstance(given, Mapping):
        given = given.values()
    try:
        parts = None if isinstance(given, cp.Expression) else list(given)
    except TypeError:
        parts = None
    if parts is None or len(parts) != count:
        raise ValueError(f"There are {count} weights, so {name} must be a list of {count}.")
    return {f"{name}[{k}]": part for k, part in enumerate(parts)}


def _require_same_labels(vector: tuple[str, Any], *others: tuple[str, Any]) -> None:
    """pandas objects are matched by position, so other labels would go unnoticed."""
    labels = {}
    for name, given in (vector, *others):
        is_matrix = len(getattr(given, "axes", ())) == 2
        # The labels of a matrix of means are not those of its entries.
        if not (is_matrix and name.startswith("mean")):
            labels[name], labels[f"{name}.columns"] = labels_of(given, 0), labels_of(given, 1)
    shared_labels("entries", **labels)
