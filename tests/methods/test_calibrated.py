"""Method "calibrated", judged by the exact risks of the laws behind its samples."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jointbounds as jb
from tests.benchmarks import calibrated as cases


def covering(draws, eps=0.05, **attributes):
    x = cp.Variable(np.shape(draws)[1:], **attributes)
    covered = jb.chance(x >= jb.Samples(draws), eps)
    return jb.Problem(cp.Minimize(cp.sum(x)), [covered]), x, covered


def drawn(law, *shape):
    return law.rvs(size=shape, random_state=np.random.default_rng(0))


def test_eps_is_kept_and_a_good_part_of_it_is_spent():
    above = 0
    for name, case in cases.CASES.items():
        solutions, risks = zip(*(case(np.random.default_rng(k)) for k in range(3)), strict=True)
        assert all(found.guaranteed and found.status == "optimal" for found in solutions), name
        # A path without gaps stops at the next order statistic, whose mean risk is this.
        (allowed,), (tested,) = (solutions[0].details[k] for k in ("allowed_failures", "tested"))
        assert np.mean(risks) > 0.5 * (allowed + 1) / (tested + 1), name
        above += sum(risk > 0.05 for risk in risks)
    assert above <= stats.binom.ppf(0.99, 15, 0.01) == 1


def test_eps_is_exceeded_about_as_often_as_the_confidence_allows():
    program, method = jb.ConeProgram(linear=[1]), jb.methods.Calibrated(confidence=0.75)
    above = 0
    for draws in drawn(stats.expon, 80, 200, 1):
        rows = jb.Rows(offset=[0], slope=[[-1]], loading=[[1]], samples=draws, eps=0.1)
        above += np.exp(-jb.solve(program, [rows], method=method).value) > 0.1
    low, high = stats.binom.interval(0.99, 80, 0.25)
    assert low <= above <= high


def test_lognormal_demand_costs_little_more_than_its_optimum():
    costs = [cases.lognormal(np.random.default_rng(seed))[0].value for seed in range(8)]
    assert 113.5 < np.mean(costs) < 123


def test_one_row_stops_at_the_order_statistic_of_the_binomial_test():
    draws = drawn(stats.expon(), 1000)
    problem, x, covered = covering(draws, 0.1)
    result = problem.solve(jb.methods.Calibrated(confidence=0.9))
    (allowed,), (tested,) = result.details["allowed_failures"], result.details["tested"]
    highest = np.sort(draws[-tested:])[::-1]
    assert stats.binom.cdf(allowed, tested, 0.1) <= 0.1 < stats.binom.cdf(allowed, tested - 1, 0.1)
    assert highest[allowed] <= x.value <= highest[allowed - 3]
    assert result.details["failures"] == [(highest > x.value).sum()]
    assert result.risk[covered].high == 0.1
    assert "90% confidence" in result.message
    assert f"split in order: the first {1000 - tested}" in result.message


@pytest.mark.parametrize("black_box", [False, True])
def test_the_path_does_not_depend_on_the_samples_that_test_it(monkeypatch, black_box):
    from jointbounds.search.walk import Walk

    paths, follow = [], Walk.follow

    def recorded(walk, path):
        paths.append(list(path))
        return follow(walk, paths[-1])

    monkeypatch.setattr(Walk, "follow", recorded)
    draws = drawn(stats.gamma(2), 400, 3)
    (tested,) = cases.covering(draws, [1, 2, 9], black_box=black_box).details["tested"]
    draws[-tested:] = 3 * draws[-tested:] ** 2
    cases.covering(draws, [1, 2, 9], black_box=black_box)
    first, second = (np.array([point.x for point in path]) for path in paths)
    assert first == approx(second, rel=1e-6)


def test_the_walk_does_not_pass_over_a_band_that_fails():
    def excess(x, errors):
        return errors - x + 100 * (3 < x[0] < 4.5)

    rows = jb.BlackBoxRows(excess, size=1, start=[0], samples=drawn(stats.norm, 900, 1), eps=0.05)
    assert jb.solve(jb.ConeProgram(linear=[1]), [rows]).x >= 4.5


def test_too_few_samples_give_a_decision_and_the_number_that_is_enough():
    draws = drawn(stats.norm, 100, 2)
    for count in (2, 99):
        result = covering(draws[:count])[0].solve()
        assert (result.status, result.guaranteed) == ("optimal", False)
        assert "at least 100 are needed" in result.message
    assert covering(draws)[0].solve().guaranteed


def test_it_is_the_default_for_samples_and_is_compared():
    problem, _, _ = covering(drawn(stats.expon(), 300))
    value = problem.compare().value["calibrated"]
    assert problem.solve().value == problem.frontier([0.05]).value[0.05] == value
    with pytest.raises(ValueError, match='Use method "calibrated"'):
        problem.solve("joint")


@pytest.mark.parametrize("integer", [False, True])
def test_samples_that_tie_with_the_limit_hold(integer):
    draws = np.random.default_rng(0).choice([0, 3, 7, 40], 1000, p=[0.4, 0.3, 0.29, 0.01])
    problem, x, _ = covering(draws, integer=integer)
    assert problem.solve().guaranteed
    assert 7 <= x.value < 7.001


def test_constraints_share_the_split_and_each_keeps_its_own_eps():
    draws, x = drawn(stats.expon(), 3000, 2), cp.Variable(3)
    noises = jb.Samples(draws[:, 0]), jb.Samples(draws[:1000, 1]), jb.Normal()
    levels = np.array([0.02, 0.1, 0.3])
    chances = [jb.chance(x[k] >= noises[k], levels[k]) for k in range(3)]
    result = jb.Problem(cp.Minimize(cp.sum(x)), chances).solve()
    risks = np.append(np.exp(-x.value[:2]), stats.norm.sf(x.value[2]))
    assert result.guaranteed
    assert result.details["tested"][0] == result.details["tested"][1] + 2000
    assert (levels / 4 < risks).all()
    assert (risks <= levels).all()


def test_whole_numbers_may_scale_the_noise():
    x, weights = cp.Variable(4, boolean=True), jb.Samples(drawn(stats.gamma(4), 800, 4))
    problem = jb.Problem(cp.Maximize(np.arange(4, 8) @ x), [jb.chance(weights @ x <= 16, 0.05)])
    assert problem.solve().guaranteed
    # Two items are safe, and three are not.
    assert stats.gamma(8).sf(16) < 0.05 < stats.gamma(12).sf(16)
    assert x.value.tolist() == [0, 0, 1, 1]


def test_a_narrow_band_is_found_and_an_impossible_one_is_explained():
    x, width, noise = cp.Variable(), cp.Parameter(), jb.Samples(drawn(stats.norm, 2000))
    problem = jb.Problem(cp.Minimize(x), [jb.chance(cp.abs(noise - x) <= width, 0.05)])
    width.value = 2.3
    assert problem.solve().guaranteed
    assert 0.02 < stats.norm.sf(2.3 + x.value) + stats.norm.sf(2.3 - x.value) <= 0.05
    width.value = 1.5
    result = problem.solve()
    assert (result.status, result.guaranteed) == ("infeasible", False)
    assert "The safest decision found fails in" in result.message


def test_a_time_series_is_not_called_independent():
    series = np.convolve(drawn(stats.norm, 1020), np.ones(20), "valid")
    result = covering(series)[0].solve()
    assert (result.status, result.guaranteed) == ("optimal", False)
    assert "time series" in result.message


def test_sorted_or_copied_samples_are_not_called_independent():
    # Most of these tie at 0, so neighbours among the later ones look no more alike than others.
    rare = np.sort(drawn(stats.expon, 1000) * (np.arange(1000) < 200))[::-1]
    x = cp.Variable()
    boxed = jb.chance(jb.blackbox(lambda e: e, jb.Samples(rare)) <= x, 0.05)
    for problem, cause in [
        (covering(rare)[0], "change along the table"),
        (jb.Problem(cp.Minimize(x), [boxed]), "change along the table"),
        (covering(np.tile(drawn(stats.expon, 60), 10))[0], "after the first 60"),
    ]:
        result = problem.solve()
        assert not result.guaranteed
        assert cause in result.message


@pytest.mark.parametrize("through", [lambda e: e, lambda e: jb.blackbox(lambda e: e, e)])
def test_samples_may_stand_beside_a_law(through):
    x = cp.Variable(2)
    seen = jb.chance(jb.Samples(drawn(stats.expon, 2000)) <= x[0], 0.1)
    known = jb.chance(through(jb.StudentT(0, 1, df=1.5)) <= x[1], 0.1)
    problem = jb.Problem(cp.Minimize(cp.sum(x)), [seen, known])
    assert problem.solve().guaranteed
    assert 0.04 < stats.expon.sf(x.value[0]) < 0.1
    assert 0.04 < stats.t(1.5).sf(x.value[1]) < 0.1


def test_compare_leaves_out_moment_beside_a_law_without_a_variance():
    x = cp.Variable()
    noises = jb.Samples(drawn(stats.expon, 200)), jb.StudentT(0, 1, df=1.5)
    table = jb.Problem(cp.Minimize(x), [jb.chance(one <= x, 0.2) for one in noises]).compare()
    assert list(table.index) == ["deterministic", "calibrated", "cvar", "scenario"]


@pytest.mark.parametrize("method", ["calibrated", "scenario"])
def test_samples_that_move_the_cost_cannot_test_the_decision(method):
    draws, x = drawn(stats.expon(), 400), cp.Variable()
    demand = jb.Samples(draws)
    covered = jb.chance(x >= demand, 0.1)
    for cost, guaranteed in [
        (x + jb.expectation(x - demand), True),
        (x + jb.expectation(cp.pos(demand - x)), False),
        (jb.expectation(demand * x), False),
        (jb.expectation(jb.Samples(np.c_[-draws, draws])[1] * x), False),
        (x + jb.expectation(cp.pos(jb.Samples(np.arange(80) / 40) - x)), True),
    ]:
        result = jb.Problem(cp.Minimize(cost), [covered]).solve(method)
        assert (result.risk[covered].high <= 0.1) == guaranteed
        assert result.guaranteed == guaranteed == ("jb.expectation" not in result.message)


def test_a_curved_black_box_is_tested_itself():
    draws, x = drawn(stats.norm, 1500, 4), cp.Variable(4, nonneg=True)
    size = jb.blackbox(lambda x, e: (e**2 * x**2).sum(axis=1), x, jb.Samples(draws))
    result = jb.Problem(cp.Maximize(cp.sum(x)), [jb.chance(size <= 100, 0.1)]).solve()
    assert (result.status, result.guaranteed, result.local) == ("optimal", True, True)
    tested = draws[-result.details["tested"][0] :]
    assert result.details["failures"] == [(tested**2 @ x.value**2 > 100).sum()]
    assert 0.92 < result.value / (40 / stats.chi(4).isf(0.1)) < 1


def test_nan_counts_as_a_failure_where_no_slope_shows_it():
    rows = jb.BlackBoxRows(
        lambda x, e: np.sqrt(x - e) - 99,
        size=1,
        start=[9],
        samples=drawn(stats.norm, 999, 1),
        eps=0.1,
    )
    found = jb.solve(jb.ConeProgram(linear=[1]), [rows])
    assert found.guaranteed
    assert 0.04 < stats.norm.sf(found.x[0]) <= 0.1


@pytest.mark.parametrize(
    ("bounds", "calls", "status", "most_calls"),
    [
        ({"lower": 9}, np.inf, "optimal", 1010),
        ({}, np.inf, "optimal", 12_000),
        ({"upper": 1}, np.inf, "unsafe", 12_000),
        ({}, 4000, "user_limit", 4000),
    ],
)
def test_the_trial_of_a_dear_function(bounds, calls, status, most_calls):
    counts = []

    def excess(x, errors):
        counts.append(len(errors))
        return errors - x

    draws = drawn(stats.norm, 1000, 1)
    rows = jb.BlackBoxRows(excess, size=1, start=[0], samples=draws, eps=0.05, calls=calls)
    found = jb.solve(jb.ConeProgram(linear=[1], **bounds), [rows], method="calibrated")
    trial = found.details["trial"]
    assert (trial.status, trial.guaranteed) == (status, status != "unsafe")
    assert trial.estimates[0].value == (draws[-found.details["tested"][0] :] > trial.x).mean()
    assert trial.tangents[0].rows.margins(trial.x).mean == approx(-trial.x, abs=1e-5)
    assert sum(counts) <= most_calls
