"""Hypothesis strategies that draw limits on noise whose exact risk is known.

Use them to test a bound or an estimator of your own. The exact risks come from closed forms and
quadrature, and share no code with `GaussianSystem` or `risk`.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, stdtrit

from jointbounds.bounds.events import Array
from jointbounds.strategies.cases import (
    Case,
    LawCase,
    copula_case,
    mixture_case,
    one_factor_case,
    planar_case,
    student_case,
)

try:
    from hypothesis import strategies as st
except ImportError as error:
    raise ImportError(
        'jointbounds.strategies needs Hypothesis. In a clone, run: pip install ".[strategies]"'
    ) from error

__all__ = [
    "Case",
    "LawCase",
    "badly_scaled_systems",
    "copula_cases",
    "duplicate_row_systems",
    "gaussian_systems",
    "independent_systems",
    "mixture_cases",
    "one_factor_systems",
    "singular_systems",
    "student_systems",
]

# Many inequalities apply only where all rows are of one kind, so those systems must be common.
_SIDES = [
    ("upper",),
    ("upper", "lower"),
    ("symmetric",),
    ("upper", "lower", "symmetric", "lopsided"),
]


def gaussian_systems(*, max_rows: int = 8, max_limit: float = 6.0) -> st.SearchStrategy[Case]:
    """Draw from all the strategies for normal noise.

    Args:
        max_rows: The most rows in a system; at least 2.
        max_limit: The most standard deviations from a row's mean to a limit; from 1 to 30.

    >>> from hypothesis import given
    >>> @given(gaussian_systems(max_rows=4))
    ... def test(case):
    ...     assert case.system.bounds().high >= case.exact_risk - case.error
    >>> test()
    """
    kinds = (
        independent_systems,
        one_factor_systems,
        singular_systems,
        duplicate_row_systems,
        badly_scaled_systems,
    )
    return st.one_of([kind(max_rows=max_rows, max_limit=max_limit) for kind in kinds])


def independent_systems(*, max_rows: int = 8, max_limit: float = 6.0) -> st.SearchStrategy[Case]:
    """Draw independent rows with one limit or two.

    >>> from hypothesis import given
    >>> @given(independent_systems())
    ... def test(case):
    ...     holds = (1 - case.system.row_risks()).prod()
    ...     assert abs(1 - holds - case.exact_risk) < 1e-9
    >>> test()
    """
    return _rows(st.just(0.0), max_rows, max_limit).map(lambda rows: one_factor_case(*rows))


def one_factor_systems(*, max_rows: int = 8, max_limit: float = 6.0) -> st.SearchStrategy[Case]:
    """Draw rows with correlations loading[i] * loading[j], of either sign and up to 0.998.

    >>> from hypothesis import given
    >>> @given(one_factor_systems(max_limit=3))
    ... def test(case):
    ...     assert case.system.bounds().low <= case.exact_risk + case.error
    >>> test()
    """
    loadings = st.one_of(_steps(-0.99, 0.99, 100), st.sampled_from([0.9, 0.99, 0.999, -0.999]))
    return _rows(loadings, max_rows, max_limit).map(lambda rows: one_factor_case(*rows))


def singular_systems(*, max_rows: int = 8, max_limit: float = 6.0) -> st.SearchStrategy[Case]:
    """Draw variables whose covariance has rank 2 at most: the safe region is a polygon.

    >>> from hypothesis import given
    >>> @given(singular_systems(max_rows=4))
    ... def test(case):
    ...     assert case.system.row_risks().sum() >= case.exact_risk - case.error
    >>> test()
    """

    def build(rows: Array) -> Case:
        degrees, lower, upper = rows
        case = planar_case(np.radians(degrees), lower, upper)
        n = len(degrees)
        return replace(case, A=np.eye(n), mean=np.zeros(n), cov=case.A @ case.A.T)

    return _rows(_steps(0, 359, 1), max_rows, max_limit).map(build)


def duplicate_row_systems(*, max_rows: int = 8, max_limit: float = 6.0) -> st.SearchStrategy[Case]:
    """Draw systems in which rows come again, scaled, negated or with wider limits.

    >>> from hypothesis import given
    >>> @given(duplicate_row_systems())
    ... def test(case):
    ...     assert case.system.row_risks().max() <= case.exact_risk + case.error
    >>> test()
    """
    _check(max_rows, max_limit)
    copies = st.tuples(
        st.integers(0, max_rows), st.sampled_from([1, -1, 3, 0.1]), st.sampled_from([0, 0.5])
    )

    def build(case: Case, copies: list[tuple[int, float, float]]) -> Case:
        n = len(case.A)
        rows, scales, widening = np.array([(i, 1, 0) for i in range(n)] + copies, float).T
        rows = rows.astype(int) % n
        wider = case.lower[rows] - widening, case.upper[rows] + widening
        return _scale_rows(replace(case, A=case.A[rows], lower=wider[0], upper=wider[1]), scales)

    loadings = _steps(-0.99, 0.99, 100)
    originals = _row_lists(loadings, max_rows // 2, max_limit).map(lambda r: one_factor_case(*r))
    return st.builds(build, originals, st.lists(copies, min_size=1, max_size=max_rows // 2))


def badly_scaled_systems(*, max_rows: int = 8, max_limit: float = 6.0) -> st.SearchStrategy[Case]:
    """Draw systems with means, whose rows and variables have units from 1e-9 to 1e9.

    >>> from hypothesis import given
    >>> @given(badly_scaled_systems())
    ... def test(case):
    ...     assert case.system.bounds().high >= case.exact_risk - case.error
    >>> test()
    """

    def build(case: Case, exponents: list[tuple[int, int, int]]) -> Case:
        row, variable, shift = np.array(exponents[: len(case.A)], float).T
        units = 10**variable
        lower, upper, cov = case.lower + shift, case.upper + shift, np.outer(units, units)
        moved = Case(case.A / units, lower, upper, shift * units, case.cov * cov, case.exact_risk)
        return _scale_rows(moved, 10**row)

    originals = one_factor_systems(max_rows=max_rows, max_limit=max_limit)
    exponents = st.tuples(*[st.integers(-9, 9)] * 3)
    return st.builds(build, originals, st.lists(exponents, min_size=max_rows, max_size=max_rows))


def student_systems(*, max_rows: int = 8, max_limit: float = 6.0) -> st.SearchStrategy[Case]:
    """Draw one-factor systems under Student's t, with 1 to 30 degrees of freedom.

    Each limit is as unlikely to be passed as a normal one that lies within `max_limit`.

    >>> from hypothesis import given, settings
    >>> @settings(max_examples=3)
    ... @given(student_systems(max_rows=3))
    ... def test(case):
    ...     assert case.system.bounds().high >= case.exact_risk - case.error
    >>> test()
    """

    def build(rows: Array, df: int) -> Case:
        limits = -np.sign(rows[1:]) * stdtrit(df, ndtr(-np.abs(rows[1:])))
        lower, upper = np.where(np.isinf(rows[1:]), rows[1:], limits)
        return student_case(rows[0], lower, upper, df)

    degrees = st.sampled_from([4, 1, 2, 3, 10, 30])
    return st.builds(build, _rows(_steps(-0.95, 0.95, 100), max_rows, max_limit), degrees)


def mixture_cases(*, max_rows: int = 8, max_limit: float = 6.0) -> st.SearchStrategy[LawCase]:
    """Draw limits on a `Mixture` of a standard regime and one or two rarer ones.

    Each regime has its own mean, spread and common factor.

    >>> import jointbounds as jb
    >>> from hypothesis import given, settings
    >>> @settings(max_examples=3)
    ... @given(mixture_cases(max_rows=3))
    ... def test(case):
    ...     assert abs(jb.risk(case.constraints).value / case.exact_risk - 1) < 0.03
    >>> test()
    """

    def build(rows: Array, others: list[tuple[float, ...]]) -> LawCase:
        weights, means, stds, turns = np.array([(0.0, 0.0, 1.0, 1.0), *others]).T
        weights[0] = 1 - weights.sum()
        return mixture_case(weights, means, stds, np.outer(turns, rows[0]), rows[1], rows[2])

    rare = st.sampled_from([0.1, 0.3, 0.01, 1e-4])
    regime = st.tuples(rare, _steps(-2, 2, 10), _steps(0.5, 3, 10), _steps(-1, 1, 10))
    rows = _rows(_steps(-0.99, 0.99, 100), max_rows, max_limit)
    return st.builds(build, rows, st.lists(regime, min_size=1, max_size=2))


def copula_cases(*, max_rows: int = 8, max_limit: float = 6.0) -> st.SearchStrategy[LawCase]:
    """Draw limits on a one-factor `Copula` of skewed and heavy-tailed marginals.

    Each limit is as unlikely to be passed as a normal one that lies within `max_limit`.

    >>> import jointbounds as jb
    >>> from hypothesis import given, settings
    >>> @settings(max_examples=3)
    ... @given(copula_cases(max_rows=3))
    ... def test(case):
    ...     assert abs(jb.risk(case.constraints).value / case.exact_risk - 1) < 0.03
    >>> test()
    """
    from scipy import stats

    kinds = [stats.lognorm(0.5), stats.gamma(5), stats.gumbel_r(), stats.t(3), stats.laplace()]
    marginals = st.lists(st.sampled_from(kinds), min_size=max_rows, max_size=max_rows)
    rows = _rows(_steps(-0.99, 0.99, 100), max_rows, max_limit)
    return st.builds(
        lambda rows, kinds: copula_case(kinds[: rows.shape[1]], *rows), rows, marginals
    )


def _scale_rows(case: Case, scales: Array) -> Case:
    ends = case.lower * scales, case.upper * scales
    A = case.A * scales[:, None]
    return replace(case, A=A, lower=np.minimum(*ends), upper=np.maximum(*ends))


def _check(max_rows: int, max_limit: float) -> None:
    if not (isinstance(max_rows, int) and max_rows >= 2):
        raise ValueError(f"max_rows must be a whole number of at least 2, not {max_rows!r}.")
    if not 1 <= max_limit <= 30:
        raise ValueError(f"max_limit must lie between 1 and 30, but is {max_limit}.")


def _steps(low: float, high: float, per_unit: int) -> st.SearchStrategy[float]:
    """Draw round numbers evenly, shrinking towards 0, so that a failing case is easy to read."""
    steps = sorted(range(round(low * per_unit), int(high * per_unit) + 1), key=abs)
    return st.sampled_from([step / per_unit for step in steps])


def _rows(
    shapes: st.SearchStrategy[float], max_rows: int, max_limit: float
) -> st.SearchStrategy[Array]:
    _check(max_rows, max_limit)
    return _row_lists(shapes, max_rows, max_limit)


def _limits(distance: float, sides: str, max_limit: float) -> tuple[float, float]:
    """Return the lower and the upper limit of a standard normal row."""
    t = min(round(distance, 1), max_limit)
    width = max(t, 0.1)
    return {
        "upper": (-np.inf, t),
        "lower": (-t, np.inf),
        "symmetric": (-width, width),
        "lopsided": (-min(width + 0.5, max_limit), width),
    }[sides]


def _row_lists(
    shapes: st.SearchStrategy[float], max_rows: int, max_limit: float
) -> st.SearchStrategy[Array]:
    """Draw the vectors (shape, lower, upper). Limits share a level, so that many rows matter."""

    def build(level: float, rows: list[tuple[float, float, str]]) -> Array:
        return np.array(
            [(shape, *_limits(level + offset, sides, max_limit)) for shape, offset, sides in rows]
        ).T

    def lists_with(sides: tuple[str, ...]) -> st.SearchStrategy[list[tuple[float, float, str]]]:
        row = st.tuples(shapes, _steps(0, 1, 10), st.sampled_from(sides))
        return st.lists(row, min_size=min(2, max_rows), max_size=max_rows)

    rows = st.one_of([lists_with(sides) for sides in _SIDES])
    return st.builds(build, _steps(-1, max_limit, 10), rows)
