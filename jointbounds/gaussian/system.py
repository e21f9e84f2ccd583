"""Linear limits on a normal vector, and the questions one can ask of them."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jointbounds.bounds.events import Array, as_fraction
from jointbounds.gaussian.arrays import broadcast, finite_array
from jointbounds.gaussian.bounding import Bounds
from jointbounds.gaussian.explanation import Explanation
from jointbounds.gaussian.family import Family
from jointbounds.gaussian.inputs import checked_rows
from jointbounds.gaussian.margin import Margin, find_margin
from jointbounds.gaussian.orthant import frechet_bounds
from jointbounds.gaussian.plain import all_fail, count_draws, none_fail, some_fail
from jointbounds.gaussian.results import ConvergenceWarning, Estimate, LogRange
from jointbounds.gaussian.sampling import REPLICATES, Goal
from jointbounds.gaussian.sobol import Seed

Estimator = Literal["auto", "monte-carlo"]


class GaussianSystem:
    """The rows `lower <= A @ xi <= upper`, for a vector `xi` that is normal or Student's t.

    Arguments may be lists, arrays or pandas objects, and matrices may be sparse. The covariance
    may be singular, and there may be more rows than variables. A system may have 1,000,000 rows,
    50,000,000 entries in `A` (zeros included), and 5,000 variables in `cov`.

    Args:
        A: A row for each constraint and a column for each variable.
        lower: One lower limit, or one for each row. The default and -inf mean no limit.
        upper: One upper limit, or one for each row. The default and inf mean no limit.
        mean: The mean of `xi`; 0 by default.
        cov: The covariance of `xi`; the identity by default.
        factor: In place of `cov`, a matrix F with covariance F @ F.T.
        std: In place of `cov`, the standard deviations of independent variables.
        df: Degrees of freedom, at least 0.5, which make `xi` Student's t: the normal errors are
            all divided by one s, with df·s² chi-squared. `cov`, `factor` and `std` then give
            the scale, and the covariance is df / (df - 2) times `cov`.
        names: A name for each row. By default, the labels of pandas arguments.

    Raises:
        ValueError: An argument is wrong, or the system is past a size limit.

    >>> import jointbounds as jb
    >>> system = jb.GaussianSystem([[1, 0], [0, 1]], upper=[1, 2], names=["near", "far"])
    >>> system.row_risks().round(4)
    array([0.1587, 0.0228])
    >>> round(system.risk().value, 4), round(system.probability().value, 4)
    (0.1778, 0.8222)
    >>> jb.GaussianSystem([[1, 0], [0, 1]], upper=[1, 2], df=1).row_risks().round(4)
    array([0.25  , 0.1476])
    """

    def __init__(
        self,
        A: ArrayLike,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        mean: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        factor: ArrayLike | None = None,
        std: ArrayLike | None = None,
        names: Iterable[object] | None = None,
        df: float | None = None,
    ) -> None:
        self._rows = checked_rows(A, lower, upper, mean, cov, factor, std, names)
        self._slabs = self._rows.slabs()
        self._family = _family_of(df)

    def __len__(self) -> int:
        return len(self._slabs)

    def __repr__(self) -> str:
        rows, dimensions = self._slabs.normals.shape
        return f"<GaussianSystem: {rows} rows, {dimensions} dimensions of noise>"

    @property
    def names(self) -> tuple[str, ...]:
        """Each row's name; its number where none was given."""
        return self._rows.names or tuple(map(str, range(len(self))))

    def row_risks(self) -> Array:
        """Return each row's exact chance to fail, on either side."""
        return np.exp(self._family.log_risks(self._slabs))

    def bounds(self) -> Bounds:
        """Return proven limits on the risk, and each named bound behind them.

        Parallel rows count as one. Above 300 rows, pairs are taken among the 300 riskiest;
        with `df`, among the 60 riskiest.
        """
        return self._family.bounds(self._slabs)

    def risk(
        self,
        *,
        rtol: float = 0.01,
        atol: float = 0.0,
        confidence: float = 0.99,
        rng: Seed = 0,
        samples: int | None = None,
        method: Estimator = "auto",
    ) -> Estimate:
        """Estimate the chance that some row fails. The value always lies within `bounds()`.

        The draws are those of Owen, Maximov and Chertkov (2019), each extended to a line.

        Args:
            rtol: Stop when half the interval's width is at most this fraction of the value.
            atol: Also stop when it is at most this. If a bound proves the answer to be below it,
                nothing is sampled.
            confidence: How often the two-sided interval holds the truth.
            rng: An integer, `SeedSequence` or `Generator`; None for fresh entropy.
            samples: The most points to use. The default is 2²³, and less for large systems.
            method: "monte-carlo" counts failures in exactly `samples` plain draws (100,000 by
                default), whatever `rtol` is, and does not warn.

        Warns:
            ConvergenceWarning: The cap on samples came before the tolerance.
        """
        goal = Goal.checked(rtol, confidence, samples, rng, atol)
        if _is_plain(method):
            found = count_draws(self._slabs, some_fail, goal, self._family.draw)
            return _finish(found.within(self._family.proven_risk(self._slabs)), goal)
        return _finish(self._family.risk(self._slabs, goal), goal, "risk")

    def probability(
        self,
        *,
        rtol: float = 0.01,
        atol: float = 0.0,
        confidence: float = 0.99,
        rng: Seed = 0,
        samples: int | None = None,
        method: Estimator = "auto",
    ) -> Estimate:
        """Estimate the chance that every row holds, to `rtol` of itself however small it is.

        The options are those of `risk`. Where the probability is near 1, ask for the risk.
        Up to five rows are integrated. For more, pilot runs choose between one minus the risk,
        the minimax tilting of Botev (2017), and resampling along a chain.
        """
        goal = Goal.checked(rtol, confidence, samples, rng, atol)
        if _is_plain(method):
            found = count_draws(self._slabs, none_fail, goal, self._family.draw)
            return _finish(found.within(self._family.proven_risk(self._slabs).complement()), goal)
        return _finish(self._family.probability(self._slabs, goal), goal, "probability")

    def intersection(
        self,
        *,
        samples: int | None = 100_000,
        rng: Seed = 0,
        rtol: float = 0.01,
        atol: float = 0.0,
        confidence: float = 0.99,
        method: Estimator = "auto",
    ) -> Estimate:
        """Estimate the chance that every row fails at once.

        One-sided rows are followed into the far tail. If some row has two limits, the draws are
        plain ones. With far more rows than dimensions of noise, the cap may come first and leave
        a wide interval. The options are those of `risk`.
        """
        goal = Goal.checked(rtol, confidence, samples, rng, atol)
        if _is_plain(method):
            found = count_draws(self._slabs, all_fail, goal, self._family.draw)
            proven = frechet_bounds(self._family.log_risks(self._slabs))
            return _finish(found.within(proven), goal)
        return _finish(self._family.intersection(self._slabs, goal), goal, "intersection")

    def explain(
        self,
        *,
        rtol: float = 0.01,
        confidence: float = 0.99,
        rng: Seed = 0,
        samples: int | None = None,
    ) -> Explanation:
        """Estimate each row's share of the risk, and the gradient of the risk in the limits.

        The options are those of `risk`. Sampling stops when the root sum of squares of the
        errors is within `rtol` of the total, for the shares and for the gradient alike.
        Where thousands of rows share the risk, the cap comes first: ask for 0.1 or more there.
        """
        goal = Goal.checked(rtol, confidence, samples, rng)
        if goal.samples is not None and goal.samples < REPLICATES:
            raise ValueError(f"samples must be at least {REPLICATES} here, but is {samples}.")
        found = self._family.risk(self._slabs, goal)
        risk = found.estimate(converged=goal.is_met(found))
        explanation = self._family.explain(self._rows, self.names, risk, goal)
        if not explanation.converged:
            _warn(f"explain() did not reach rtol={rtol:g} in {explanation.samples:,} samples.", 3)
        return explanation

    def margin(
        self,
        risk: float,
        *,
        scale: ArrayLike | Literal["std"] = 1.0,
        rtol: float = 0.01,
        confidence: float = 0.99,
        rng: Seed = 0,
        samples: int | None = None,
    ) -> Margin:
        """Find the m for which the limits `lower - m * scale` and `upper + m * scale` give `risk`.

        With `upper=0` this is the equicoordinate quantile, and with `lower=0` as well, the
        two-sided one. The other options are those of `risk`, and apply to each evaluation.

        Args:
            risk: The target.
            scale: One positive number, or one for each row. "std" measures the margin in each
                row's standard deviations or, with `df`, in its scale.
        """
        target = as_fraction(risk, "risk")
        goal = Goal.checked(rtol, confidence, samples, rng)
        if isinstance(goal.rng, np.random.Generator):
            # The search needs the same points at every margin.
            goal = replace(goal, rng=int(goal.rng.integers(1 << 62)))
        by_std = isinstance(scale, str) and scale == "std"
        scales = finite_array(self._rows.std if by_std else scale, "scale")
        scales = broadcast(scales, len(self), "scale", "row")
        if (scales <= 0).any():
            raise ValueError(
                f"scale must be positive, but is {scales.min():g} in row {scales.argmin()}."
                + (" That row has no noise: give the scales as numbers." if by_std else "")
            )
        margin = find_margin(self._rows, self._family, target, scales, goal)
        if not margin.risk.converged:
            _warn(f"margin() did not reach rtol={rtol:g}: {margin}.", 3)
        return margin


def _family_of(df: float | None) -> Family:
    if df is None:
        return Family()
    # Imported late, since most runs never need it.
    from jointbounds.gaussian.student import Student, checked_df

    df = checked_df(df)
    return Student(df) if df < np.inf else Family()


def _is_plain(method: str) -> bool:
    if method not in ("auto", "monte-carlo"):
        raise ValueError(f'method must be "auto" or "monte-carlo", not {method!r}.')
    return method == "monte-carlo"


def _finish(found: LogRange, goal: Goal, warn_as: str | None = None) -> Estimate:
    estimate = found.estimate(converged=goal.is_met(found))
    if warn_as and not estimate.converged:
        _warn(f"{warn_as}() did not reach rtol={goal.rtol:g}: {estimate}.")
    return estimate


def _warn(problem: str, stacklevel: int = 4) -> None:
    message = f"{problem} Raise samples or rtol, or rely on the interval."
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
