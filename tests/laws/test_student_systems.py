"""GaussianSystem with degrees of freedom."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import integrate, stats

import jointbounds as jb
from jointbounds.strategies import student_systems
from tests.gaussian.known import equicorrelated
from tests.laws.truth import student_risk


def common(n, df, **limits):
    return jb.GaussianSystem(np.eye(n), cov=equicorrelated(n, 0.5), df=df, **limits)


def test_a_risk_far_in_the_tail():
    risk = common(16, 4, upper=40).risk()
    assert risk.converged
    assert risk.low < 7.6783e-6 < risk.high


def test_dunnetts_critical_value():
    margin = common(3, 10, lower=0, upper=0).margin(0.05)
    assert margin.low < 2.75900 < margin.high < margin.low + 0.02


@pytest.mark.parametrize("risk", [1e-9, 0.99])
def test_the_margin_of_one_cauchy_row_is_its_quantile(risk):
    margin = jb.GaussianSystem([[2]], upper=0, df=1).margin(risk)
    assert margin.value == pytest.approx(2 * stats.cauchy.isf(risk), rel=1e-3)


@settings(max_examples=4)
@given(student_systems(max_rows=4))
def test_bounds_bracket_the_exact_risk(case):
    bounds = case.system.bounds()
    assert bounds.low - case.error <= case.exact_risk <= bounds.high + case.error


def test_the_bounds_of_two_rows_meet_at_the_exact_risk():
    bounds = common(2, 3, upper=[30, 50]).bounds()
    exact = student_risk([30, 50], 0.5**0.5, 3)
    assert [bounds.low, bounds.high] == pytest.approx([exact, exact], rel=1e-7)


def test_an_orthant_has_the_normal_probability():
    system = common(6, 1.5, upper=0)
    for found in (system.probability(), system.intersection()):
        assert found.low < 1 / 7 < found.high < 1.03 * found.low


def test_a_tiny_probability_of_many_rows():
    def density(s):
        return np.exp(stats.chi.logpdf(s, 4, scale=0.5) + 300 * stats.norm.logcdf(-1.5 * s) + 228)

    exact = np.log(integrate.quad(density, 0, 0.2, points=[0.01, 0.03])[0]) - 228
    found = jb.GaussianSystem(np.eye(300), upper=-1.5, df=4).probability()
    assert found.log_value == pytest.approx(exact, abs=1e-3)


def test_a_risk_that_underflows_keeps_its_logarithm():
    law = stats.t(1000)
    ratio = integrate.quad(lambda t: np.exp(law.logpdf(t) - law.logpdf(100)), 100, 110)[0]
    found = jb.GaussianSystem([[1]], upper=100, df=1000).risk()
    assert found.log_value == pytest.approx(law.logpdf(100) + np.log(ratio), abs=1e-6)


def test_plain_draws_and_the_gradient_follow_the_heavy_tails():
    upper, step = np.array([3.0, 4.0, 5.0]), np.array([1e-4, 0, 0])
    system, exact = common(3, 4, upper=upper), student_risk(upper, 0.5**0.5, 4)
    counted, explained = system.risk(method="monte-carlo"), system.explain(rtol=0.03)
    assert counted.low < exact < counted.high
    slope = (student_risk(upper + step, 0.5**0.5, 4) - exact) / step[0]
    assert explained.upper_gradient[0] == pytest.approx(slope, rel=0.03)
    assert explained.shares.sum() == pytest.approx(1)


@pytest.mark.parametrize(("upper", "risk"), [([np.inf, 1], 0), ([1, -1], 1), ([1, 0], 0.25)])
def test_rows_without_noise_or_limits(upper, risk):
    system = jb.GaussianSystem([[1], [0]], upper=upper, df=1)
    assert system.risk().value == pytest.approx(risk)
    assert system.probability().value == pytest.approx(1 - risk)


def test_infinitely_many_degrees_are_normal_and_too_few_are_refused():
    assert common(3, np.inf, upper=2).risk() == common(3, None, upper=2).risk()
    normal = common(2, None, upper=2).risk().value
    for df in (1e9, 1e19, 1e300):
        assert common(2, df, upper=2).risk().value == pytest.approx(normal, rel=1e-7)
    for df in (0, -1, np.nan, "four"):
        with pytest.raises(ValueError, match="df"):
            common(3, df, upper=2)
