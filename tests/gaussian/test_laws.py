"""Laws that hold for every system, on the strategies that users get."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from jointbounds import bounds, strategies
from jointbounds.gaussian import GaussianSystem
from jointbounds.strategies import gaussian_systems, one_factor_systems, singular_systems
from tests.gaussian.known import equicorrelated, log_probability

# Hundreds of intervals are checked, so each must be very sure.
SURE = {"rtol": 0.05, "confidence": 1 - 1e-6}


def overlap(first, second):
    return first.low <= second.high * (1 + 1e-9) and second.low <= first.high * (1 + 1e-9)


def with_rows(case, rows):
    return replace(case, A=case.A[rows], lower=case.lower[rows], upper=case.upper[rows])


@settings(max_examples=150)
@given(st.one_of(gaussian_systems(), gaussian_systems(max_limit=30)))
def test_bounds_and_estimates_bracket_the_exact_risk(case):
    found, risk = case.system.bounds(), case.system.risk(**SURE)
    assert max(found.lower.values()) == found.low <= case.exact_risk + case.error
    assert min(found.upper.values()) == found.high >= case.exact_risk - case.error
    assert risk.low - case.error <= case.exact_risk <= risk.high + case.error
    assert risk.low <= risk.value <= risk.high
    assert found.low <= risk.value <= found.high


@pytest.mark.parametrize("rows", [3, 8, 30, 60, 330])
def test_the_value_lies_within_the_bounds_however_tight_they_are(rows):
    for seed in range(40 if rows < 300 else 12):
        rng = np.random.default_rng([rows, seed])
        dim, spread = rng.choice([2, 5, 40]), rng.choice([3, 0.1, 1e-3, 1e-7, 0])
        A = rng.standard_normal(dim) + spread * rng.standard_normal((rows, dim))
        limits = rng.choice([0.5, 3, 6, 36.4, 38.3]) + rng.choice([0, 0.01, 3]) * rng.random(rows)
        limits *= np.linalg.norm(A, axis=1)
        system = GaussianSystem(A, lower=-limits if seed % 4 == 0 else None, upper=limits)
        found = system.bounds()
        for options in ({"rtol": 0.05}, {"atol": 1e-6}, {"method": "monte-carlo", "samples": 100}):
            assert found.low <= system.risk(**options).value <= found.high


@settings(max_examples=100)
@given(gaussian_systems(max_limit=3))
def test_probability_is_the_complement(case):
    found = case.system.probability(**SURE)
    assert found.low - case.error <= 1 - case.exact_risk <= found.high + case.error


@given(gaussian_systems(), st.data())
def test_permuting_scaling_and_repeating_rows_changes_nothing(case, data):
    rows = list(range(len(case.A)))
    rows = data.draw(st.permutations(rows + data.draw(st.lists(st.sampled_from(rows), max_size=4))))
    other = with_rows(case, rows)
    scale = data.draw(st.sampled_from([1, 1e-150, 7, 1e150]))
    other = replace(other, A=other.A * scale, lower=other.lower * scale, upper=other.upper * scale)
    assert overlap(case.system.risk(**SURE), other.system.risk(**SURE))


@given(gaussian_systems(), st.data())
def test_a_wider_limit_never_raises_the_risk(case, data):
    row = data.draw(st.integers(0, len(case.A) - 1))
    upper = case.upper.copy()
    upper[row] += data.draw(st.sampled_from([0.01, 1, np.inf])) * abs(upper[row]) + 1e-300
    assert replace(case, upper=upper).system.risk(**SURE).low <= case.system.risk(**SURE).high


@given(st.integers(2, 12), st.sampled_from([0.1, 0.5, 0.9, 0.99]), st.integers(-1, 6))
def test_improved_boole_holds_with_the_exact_intersection(n, rho, limit):
    shares, limits, none = np.full(n, rho**0.5), np.full(n, float(limit)), np.full(n, np.inf)
    case = strategies.one_factor_case(shares, -none, limits)
    p, p_all = case.system.row_risks(), np.exp(log_probability(shares, limits, none))
    assert case.exact_risk - case.error <= bounds.improved_boole(p, p_all) <= bounds.boole(p)
    low, high = bounds.frechet_intersection(p)
    assert low <= p_all <= high


@settings(max_examples=20)
@given(st.one_of(one_factor_systems(max_rows=3, max_limit=2), singular_systems(max_rows=2)))
def test_the_exact_risks_agree_with_scipy(case):
    normal = multivariate_normal(cov=case.cov, allow_singular=True, seed=0)
    holds = normal.cdf(case.upper, lower_limit=case.lower)
    assert case.exact_risk == pytest.approx(1 - holds, abs=1e-4)


@pytest.mark.parametrize(
    ("sides", "limit", "risk"), [(6, 2, 0.11218311), (36, 5, 3.6113671e-06), (4, -1, 1)]
)
def test_the_exact_risk_of_regular_polygons(sides, limit, risk):
    angles, limits = np.arange(sides) * 2 * np.pi / sides, np.full(sides, limit)
    case = strategies.planar_case(angles, np.full(sides, -np.inf), limits)
    assert case.exact_risk == pytest.approx(risk, rel=1e-7, abs=0)


def test_sidak_and_slepian_appear_only_under_their_conditions():
    def named(rho, **limits):
        found = GaussianSystem(np.eye(3), cov=equicorrelated(3, rho), **limits).bounds()
        return [[n for n in ("sidak", "slepian") if n in s] for s in (found.lower, found.upper)]

    assert named(0.5, upper=2) == named(0.5, lower=-2) == [[], ["slepian"]]
    assert named(-0.4, upper=2) == [["slepian"], []]
    assert named(-0.4, lower=-2, upper=2) == [[], ["sidak"]]
    assert named(0.5, lower=-2, upper=3) == named(0.5, lower=-2, upper=2, mean=0.1) == [[], []]
    assert named(0.5, lower=[-2, -np.inf, -np.inf], upper=[np.inf, 2, 2]) == [[], []]


@pytest.mark.parametrize(("rho", "limit"), [(0.99, 2.771565), (0.9, 3.070279), (0.5, 3.214486)])
def test_hunters_bound_at_its_known_limits(rho, limit):
    found = GaussianSystem(np.eye(16), upper=limit, cov=equicorrelated(16, rho)).bounds()
    assert found.upper["hunter_worsley"] == pytest.approx(0.01, rel=1e-5)
    assert found.upper["boole"] == pytest.approx(16 * norm.sf(limit))


def test_bounds_print_as_a_table_that_marks_the_best():
    found = GaussianSystem([[1, 0], [1, 0.3], [1, 0.6], [1, 1]], upper=3).bounds()
    rows = {line.split()[0]: line for line in str(found).splitlines()}
    assert f"{found.high:.4e} *" in rows[found.best_upper]
    assert f"{found.low:.4e} *" in rows[found.best_lower]
    assert {*found.lower, *found.upper} < set(rows)


def test_strategies_check_their_options():
    with pytest.raises(ValueError, match="max_rows"):
        gaussian_systems(max_rows=0)
    with pytest.raises(ValueError, match="max_limit"):
        singular_systems(max_limit=50)
