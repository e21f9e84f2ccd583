"""Random vectors that can stand in cvxpy expressions."""

from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jointbounds.conic.cone import Array, Matrix, dense
from jointbounds.gaussian.arrays import dense_floats, labels_of, shape_of, shared_labels
from jointbounds.gaussian.covariance import (
    MAX_VARIABLES,
    SMALL_GROUP,
    factor_covariance,
    factor_sparse_covariance,
)
from jointbounds.modeling.atoms import dense_valued, evaluable, nodes_of
from jointbounds.rows.linear import factor_of_samples

if TYPE_CHECKING:
    from jointbounds.laws.law import Law


class RandomVector(cp.Parameter):
    """A leaf that `chance` replaces by its centre and its error. Entries count row by row.

    Different random vectors are independent.
    """

    # The error's law, if it is known and not normal. `factor` then only measures its spread.
    law: "Law | None" = None

    def __init__(self, centre: cp.Expression, factor: Matrix, name: str | None) -> None:
        super().__init__(centre.shape, name=name)
        self._name = name or f"{type(self).__name__}({'×'.join(map(str, centre.shape))})"
        self.centre, self.factor = dense_valued(evaluable(centre)), factor

    @property
    def value(self) -> None:
        """A random vector has no value."""
        return None

    @value.setter
    def value(self, _: Any) -> None:
        raise ValueError(
            f"{self.name()} is random, so it cannot be given a value. To change its mean "
            "between solves, pass a cp.Parameter as the mean."
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws of the error, of shape (count, size), from a known law."""
        if self.law is not None:
            return np.asarray(self.law.draw(count, rng))
        return np.asarray(rng.standard_normal((count, self.factor.shape[1])) @ self.factor.T)

    def require_moments(self, order: int) -> None:
        """Refuse to average noise with no mean (order 1), or with no variance (order 2)."""
        if self.law is not None and self.law.moments < order:
            raise ValueError(
                f"The tails of {self.name()} are too heavy for it to have a "
                f"{'mean' if order == 1 else 'variance'}, so this expected value does not exist. "
                "Limit a quantile instead, with jb.chance([value <= bound], eps)."
            )

    def __repr__(self) -> str:
        return self.name()


class Normal(RandomVector):
    """A Gaussian scalar, vector or matrix.

    Args:
        mean: It sets the shape, and may be an expression of cvxpy parameters. A single number
            is repeated to fit the other arguments.
        cov: The covariance, which may be singular. For a matrix, its entries count row by row.
            A single number is the variance of each independent entry. The default is 1.
            It may have 5,000 rows. A sparse one may have more, in blocks or in a narrow band.
        std: In place of `cov`, the deviations of independent entries; they broadcast.
        factor: In place of `cov`, a matrix F with covariance F @ F.T. It may be sparse.
        name: How it prints.

    >>> import jointbounds as jb
    >>> demand = jb.Normal([100, 80], [[400, 210], [210, 225]], name="demand")
    >>> round(jb.risk(demand[0] + demand[1] <= 240).value, 4)  # 1 - Φ(60 / √1045)
    0.0317
    """

    def __init__(
        self,
        mean: ArrayLike | cp.Expression = 0.0,
        cov: ArrayLike | None = None,
        *,
        std: ArrayLike | None = None,
        factor: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        if sum(given is not None for given in (cov, std, factor)) > 1:
            raise ValueError("Give only one of cov, std and factor.")
        _require_same_labels(mean, cov, std, factor)
        centre = centre_of(mean)
        if isinstance(cov, cp.Expression) or shape_of(cov):
            factor = _factor_of(cov)
        if factor is not None:
            root = _matrix("factor", factor)
            shape = centre.shape or root.shape[:1]
            if root.ndim != 2 or root.shape[0] != np.prod(shape):
                raise ValueError(
                    f"mean has {centre.size} entries, so {'factor' if cov is None else 'cov'} "
                    f"must be a matrix with as many rows; its shape is "
                    f"{shape_of(root if cov is None else cov)}. For independent entries, use std=."
                )
        else:
            name_given, given = ("cov", cov) if std is None else ("std", std)
            spread = numbers_of(name_given, 1.0 if given is None else given)
            if (spread < 0).any():
                raise ValueError(f"{name_given} must not be negative; got {spread.min():g}.")
            shape = centre.shape or spread.shape
            try:
                spread = np.broadcast_to(np.sqrt(spread) if std is None else spread, shape)
            except ValueError:
                raise ValueError(
                    f"std has shape {spread.shape}, which does not fit mean's shape {shape}."
                ) from None
            root = sparse.diags_array(spread.ravel(), format="csr")
        super().__init__(centre if centre.shape else centre * np.ones(shape), root, name)


class Average(cp.Constant):
    """The mean of some draws, which it keeps so that their use in a model can be traced."""

    def __init__(self, draws: Array) -> None:
        super().__init__(draws.mean(axis=0))
        self.draws = draws


class Samples(RandomVector):
    """Noise of any distribution, known through independent draws.

    It works with the methods `calibrated`, `cvar`, `scenario` and `moment`. Several `Samples` in
    one constraint are paired draw by draw.

    Args:
        draws: The first axis runs over the draws; the rest is the noise's shape.
        held_out: Further draws, used only to estimate the risk of a solution. Without them
            that estimate is the flattering share among `draws`, and is marked as not converged.
        name: How it prints.

    >>> import cvxpy as cp, jointbounds as jb
    >>> stock, demand = cp.Variable(), jb.Samples(range(100))
    >>> problem = jb.Problem(cp.Minimize(stock), [jb.chance(stock >= demand, eps=0.1)])
    >>> round(problem.solve("cvar").value, 1)  # the mean of the worst tenth
    94.5
    """

    def __init__(
        self, draws: ArrayLike, *, held_out: ArrayLike | None = None, name: str | None = None
    ) -> None:
        shared_labels("entries", draws=labels_of(draws, 1), held_out=labels_of(held_out, 1))
        values = numbers_of("draws", draws)
        if values.ndim == 0 or len(values) < 2:
            raise ValueError("draws must hold at least 2 draws, along its first axis.")
        self.draws, centre = values, values.mean(axis=0)
        self.errors = (values - centre).reshape(len(values), -1)
        self.held_out: Array | None = None
        self.held_out_draws: Array | None = None
        if held_out is not None:
            others = numbers_of("held_out", held_out)
            if others.ndim == 0 or others.shape[1:] != centre.shape or not len(others):
                raise ValueError(
                    f"held_out has shape {others.shape}, but must hold draws of shape "
                    f"{centre.shape} along its first axis."
                )
            self.held_out_draws = others
            self.held_out = (others - centre).reshape(len(others), -1)
        super().__init__(Average(values), factor_of_samples(self.errors), name)


def random_vectors(item: Any) -> list[RandomVector]:
    """The random vectors in an expression, constraint or objective."""
    return [node for node in nodes_of([item]) if isinstance(node, RandomVector)]


def centre_of(mean: ArrayLike | cp.Expression) -> cp.Expression:
    """A mean, which may be an expression of parameters."""
    centre = mean if isinstance(mean, cp.Expression) else cp.Constant(numbers_of("mean", mean))
    if centre.variables() or random_vectors(centre):
        raise ValueError(
            f"mean ({centre}) must not hold variables or noise. Give the rest as the mean, "
            "and add those terms to the noise."
        )
    return centre


def joint_law(vectors: list[RandomVector]) -> "Law | None":
    """The law of these vectors' errors in turn; None if all are normal, or some are `Samples`."""
    if all(v.law is None for v in vectors) or any(isinstance(v, Samples) for v in vectors):
        return None
    # Imported late, since normal noise needs none of it.
    from jointbounds.laws.product import NormalLaw, Product

    laws = [v.law or NormalLaw(dense(v.factor)) for v in vectors]
    return laws[0] if len(laws) == 1 else Product(laws)


def joint_factor(vectors: list[RandomVector]) -> Matrix:
    """The factor of these vectors' errors, one after the other.

    `Samples` are paired draw by draw, so they share one block. Each `Normal` has its own.
    """
    paired = [v for v in vectors if isinstance(v, Samples)]
    if len(paired) < 2:
        factor = sparse.block_diag([sparse.csr_array(v.factor) for v in vectors], format="csr")
    else:
        require_equally_many([v.errors for v in paired])
        blocks = [v.factor for v in vectors if not isinstance(v, Samples)]
        blocks.append(factor_of_samples(np.hstack([v.errors for v in paired])))
        factor = sparse.block_diag(list(map(sparse.csr_array, blocks)), format="csr")
        is_paired = np.repeat([isinstance(v, Samples) for v in vectors], [v.size for v in vectors])
        # The blocks have the samples' rows last.
        factor = factor[np.argsort(np.argsort(is_paired, kind="stable"))]
    small = factor.shape[0] <= 200 or factor.nnz > np.prod(factor.shape) / 10
    return factor.toarray() if small else factor


def joint_draws(
    vectors: list[RandomVector], rng: np.random.Generator, *, held_out: bool
) -> Array | None:
    """Their errors' draws side by side; None if none are `Samples` or some lack held-out draws."""
    given = [v.held_out if held_out else v.errors for v in vectors if isinstance(v, Samples)]
    known = [draws for draws in given if draws is not None]
    if not known or len(known) < len(given):
        return None
    require_equally_many(known)
    count, remaining = len(known[0]), iter(known)
    return np.hstack(
        [next(remaining) if isinstance(v, Samples) else v.draw(count, rng) for v in vectors]
    )


def require_equally_many(draws: list[Array]) -> None:
    """Refuse draws that cannot be paired."""
    counts = sorted(set(map(len, draws)))
    if len(counts) > 1:
        raise ValueError(
            "Samples in one constraint are paired draw by draw, so they must be equally many; "
            f"got {' and '.join(map(str, counts))}."
        )


def _factor_of(cov: Any) -> Matrix:
    size = max(shape_of(cov), default=0)
    if sparse.issparse(cov) and size > SMALL_GROUP:
        return factor_sparse_covariance(_matrix("cov", cov))
    if size <= MAX_VARIABLES:
        return factor_covariance(numbers_of("cov", cov))
    raise ValueError(
        f"cov has shape {shape_of(cov)}, and the limit for a dense one is {MAX_VARIABLES:,} "
        "variables. Give std= for independent entries, or factor=F with covariance F @ F.T."
    )


def _matrix(name: str, given: Any) -> Matrix:
    """As `numbers_of`, but a sparse matrix stays sparse."""
    if not sparse.issparse(given):
        return numbers_of(name, given)
    matrix = sparse.csr_array(given, copy=True)
    matrix.data = numbers_of(name, matrix.data)
    return matrix


def numbers_of(name: str, given: Any) -> Array:
    if isinstance(given, cp.Expression):
        raise ValueError(
            f"{name} must be numbers. To vary the spread between solves, multiply a standard "
            "Normal by a cp.Parameter."
        )
    array = np.array(dense_floats(given, name), dtype=float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Drop or fill those entries.")
    return array


def _require_same_labels(mean: Any, cov: Any, std: Any, factor: Any) -> None:
    """pandas objects are matched by position, so other labels would go unnoticed."""
    shape = shape_of(mean)
    # std broadcasts, so the last axes meet.
    for axis, own in zip(range(len(shape))[::-1], range(len(shape_of(std)))[::-1], strict=False):
        shared_labels("entries", mean=labels_of(mean, axis), std=labels_of(std, own))
    # The entries of a matrix have no labels, unless it is a single row or column.
    axes = [axis for axis, length in enumerate(shape) if length == np.prod(shape)]
    shared_labels(
        "entries",
        mean=labels_of(mean, axes[0]) if axes else None,
        cov=labels_of(cov, 0),
        factor=labels_of(factor, 0),
        **{"cov.columns": labels_of(cov, 1)},
    )
