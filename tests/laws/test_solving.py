"""Every method under StudentT, Mixture and Copula noise."""

import itertools
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import jointbounds as jb
from tests.gaussian.known import equicorrelated
from tests.laws.truth import MODELS, normal_risk, student_risk

QUICK = jb.methods.Joint(rtol=0.01)


def least_limit(noise, eps, **kind):
    limit = cp.Variable(**kind)
    return jb.Problem(cp.Minimize(limit), [jb.chance(noise <= limit, eps)])


@pytest.mark.parametrize("model", MODELS)
def test_known_optima(model):
    posed = model()
    assert posed.problem.solve("boole").value == pytest.approx(posed.boole, rel=1e-5)
    result = posed.problem.solve(QUICK)
    assert (result.status, result.guaranteed) == ("optimal", True)
    assert result.local == ("student" not in model.__name__)
    assert result.best_possible < posed.joint < result.value < 1.01 * posed.joint
    assert 0.95 * posed.eps < posed.true_risk() <= posed.eps


def test_a_tiny_eps_with_bounded_and_heavy_marginals():
    marginals, x = [stats.pareto(3), stats.beta(2, 2), stats.lognorm(1)], cp.Variable(3)
    noise = jb.Copula(marginals, 0.25)
    result = jb.Problem(cp.Minimize(cp.sum(x)), [jb.chance(noise <= x, 1e-7)]).solve()
    scores = [stats.norm.isf(law.sf(limit)) for law, limit in zip(marginals, x.value, strict=True)]
    assert result.status == "optimal"
    assert 0.95e-7 < normal_risk(scores, 0.5) <= 1e-7


def test_whole_numbers_match_a_full_search():
    prices, x = np.array([3.0, 1.0]), cp.Variable(2, integer=True)
    noise = jb.StudentT(0, equicorrelated(2, 0.25), df=2)
    result = jb.Problem(cp.Minimize(prices @ x), [jb.chance(noise <= x, 0.05)]).solve(QUICK)
    choices = sorted(itertools.product(range(3, 8), range(3, 10)), key=lambda z: prices @ z)
    best = next(z for z in choices if student_risk(z, 0.5, 2) <= 0.05)
    assert (result.status, result.value) == ("optimal", pytest.approx(prices @ best))


def test_the_least_risk_and_its_proven_limit():
    x = cp.Variable(2)
    objective = jb.MinimizeRisk(jb.StudentT(0, equicorrelated(2, 0.25), df=2) <= x)
    result = jb.Problem(objective, [cp.sum(x) <= 10]).solve()
    assert result.value == pytest.approx(student_risk([5, 5], 0.5, 2), rel=0.01)
    assert result.best_possible == pytest.approx(stats.t.sf(5, 2), rel=1e-4)


def test_the_price_of_risk_is_the_slope_of_the_quantile():
    law = stats.gamma(2)
    result = least_limit(jb.Copula(law), 0.01).solve("individual")
    assert list(result.saving_per_eps.values()) == [
        pytest.approx(1 / law.pdf(law.isf(0.01)), rel=0.01)
    ]


@pytest.mark.parametrize("method", ["joint", "boole"])
def test_a_mixture_on_the_coefficients(method):
    means, stds = np.array([[1.0, 2.0], [0.0, -4.0]]), np.array([[1.0, 1.0], [1.0, 2.0]])

    def worst_return(share):
        x = np.array([share, 1 - share])
        spread = np.linalg.norm(stds * x, axis=1)
        return optimize.brentq(
            lambda v: stats.norm.cdf(v, means @ x, spread) @ [0.9, 0.1] - 0.05, -9, 9
        )

    best = -optimize.minimize_scalar(lambda s: -worst_return(s), bounds=(0, 1)).fun
    x, floor = cp.Variable(2, nonneg=True), cp.Variable()
    kept = jb.chance(jb.Mixture([0.9, 0.1], means, stds**2) @ x >= floor, 0.05)
    result = jb.Problem(cp.Maximize(floor), [kept, cp.sum(x) == 1]).solve(method)
    assert (result.status, result.guaranteed, result.local) == ("optimal", True, True)
    assert best - 1e-3 < result.value <= worst_return(x.value[0])
    assert result.best_possible >= best


def test_several_turning_rows_spend_eps():
    x, sigma = cp.Variable(2, nonneg=True), np.array([0.3, 0.8])
    noise = jb.Copula([stats.lognorm(one) for one in sigma], 0.25)
    problem = jb.Problem(cp.Maximize(cp.sum(x)), [jb.chance(cp.multiply(noise, x) <= 1, 0.2)])
    boole, result = problem.solve("boole"), problem.solve(QUICK)
    assert boole.value == pytest.approx(np.exp(-sigma * stats.norm.isf(0.1)).sum(), rel=1e-3)
    assert (result.status, result.guaranteed, result.local) == ("optimal", True, True)
    assert 0.95 * 0.2 < normal_risk(-np.log(x.value) / sigma, 0.5) <= 0.2


def test_a_quantile_without_a_formula_is_a_cautious_one_from_draws():
    total = cp.sum(jb.Copula([stats.gamma(2), stats.gamma(3)]))
    result = least_limit(total, 0.2).solve("boole")
    assert 0.98 * 0.2 < stats.gamma(5).sf(result.value) <= 0.2
    assert "from draws" in result.message
    assert result.best_possible < stats.gamma(5).isf(0.2)
    with pytest.raises(ValueError, match="too far out"):
        least_limit(total, 1e-8).solve("boole")


def test_several_student_vectors_each_keep_their_exact_quantiles():
    noise = cp.hstack([jb.StudentT(0, 1, df=2), jb.StudentT(0, 1, df=9)])
    problem = least_limit(noise, 1e-6, integer=True)
    assert problem.solve("boole").value == pytest.approx(np.ceil(stats.t.isf(5e-7, 2)))
    with pytest.raises(ValueError, match=r'integer variables.*"boole"'):
        problem.solve()


@pytest.mark.parametrize(
    ("noise", "law", "calls", "method"),
    [
        (jb.StudentT(0, 1, df=4), stats.t(4), None, jb.methods.Joint(rtol=0.02)),
        (jb.Copula(stats.gamma(2)), stats.gamma(2), 2000, "joint"),
        (jb.StudentT(0, 1, df=4), stats.t(4), 2000, "boole"),
    ],
)
def test_a_black_box_sees_the_law(noise, law, calls, method):
    result = least_limit(jb.blackbox(np.arcsinh, noise, calls=calls), 0.1).solve(method)
    assert result.guaranteed == (method != "boole")
    assert 0.09 < law.sf(np.sinh(result.value)) < 0.1001


def test_the_methods_for_any_noise():
    problem = least_limit(jb.Copula(stats.expon()), 0.1)
    assert problem.solve("deterministic").value == pytest.approx(1)
    assert problem.solve("moment").value == pytest.approx(1 + 3, rel=1e-5)
    # The mean of an exponential's tail lies 1 beyond its start; a normal's would be at 2.75.
    assert problem.solve("cvar").value == pytest.approx(np.log(10) + 1, abs=0.25)
    result = least_limit(jb.StudentT(0, 1, df=1), 0.01).solve("scenario")
    assert result.guaranteed
    assert stats.cauchy.sf(result.value) < 0.01
    assert list(problem.compare().index) == ["deterministic", "individual", "boole", "joint"]
    with pytest.raises(ValueError, match="needs a covariance"):
        least_limit(jb.StudentT(0, 1, df=2), 0.1).solve("moment")


def test_a_results_system_has_the_degrees_of_freedom():
    problem = least_limit(jb.StudentT([0, 1], [4, 4], df=5), 0.02)
    result = problem.solve("boole")
    risks = result.system(problem.chances[0]).row_risks()
    assert risks == pytest.approx(stats.t.sf(result.value, 5, [0, 1], 2))


class ThreeDeviations:
    def solve(self, model):
        return jb.methods.Solution(model, model.solve_rows([3.0]), guaranteed=True)


class OwnBoole(jb.methods.Boole):
    solve = ThreeDeviations.solve


@pytest.mark.parametrize(
    "method",
    [
        *("hunter", "allocation", "improved-boole"),
        *(ThreeDeviations(), OwnBoole(), jb.methods.OnTangent(ThreeDeviations())),
    ],
)
def test_a_method_for_normal_noise_says_so(method):
    with pytest.raises(ValueError, match=r'cannot take StudentT.*"joint"'):
        least_limit(jb.StudentT(0, 1, df=4), 0.01).solve(method)


def test_a_tangent_does_not_stand_for_a_mixture():
    box = jb.blackbox(np.abs, jb.Mixture([0.9, 0.1], [1, -20], [1, 1]), calls=2000)
    with pytest.raises(ValueError, match="other regimes"):
        least_limit(box, 0.05).solve()


def test_normal_noise_imports_no_law():
    script = (
        "import sys, jointbounds as jb\n"
        "rows = jb.Rows(offset=[0, 0], slope=[[-1], [-1]], loading=[[1, 0], [1, 1]], eps=0.05)\n"
        "jb.solve(jb.ConeProgram(linear=[1]), [rows]).risks\n"
        "sys.exit(any('law' in name or 'student' in name for name in sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("method", ["scenario", "calibrated", "boole", "cvar"])
def test_a_decision_lies_on_the_safe_side_of_regimes_without_noise(method):
    for seed in range(3):
        points = np.random.default_rng(seed).integers(0, 8, (30, 3)) * [1, 0.37, 11]
        x, noise = cp.Variable(3), jb.Mixture(np.full(30, 1 / 30), points, [0] * 30)
        result = jb.Problem(cp.Minimize(cp.sum(x)), [jb.chance(noise <= x, 0.1)]).solve(method)
        assert result.guaranteed == (method != "cvar")
        assert (points > x.value).any(axis=1).mean() <= 0.1
