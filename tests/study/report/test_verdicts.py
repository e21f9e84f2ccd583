import numpy as np
import pytest
from scipy import stats

from powerflow_adapters.report.verdicts import Rate, judge, recommend
from powerflow_adapters.results.outcomes import Outcomes, Timeline
from powerflow_adapters.results.totals import totals_of

EPS = 0.01


def verdict(method="joint", steps=300, hits=None, draws=10_000, decides=False, **columns):
    """Of a method that binds at every step, and holds its own model at eps."""
    table = {name: values[:, 0] for name, values in Outcomes.blank(steps, 1, 1, 0).columns.items()}
    given = {"status": "optimal", "cost": 1, "curtailed_kwh": 1, "guaranteed": 1, "risk": EPS}
    if hits is not None:
        given |= {"ac_risk": np.divide(hits, draws), "ac_samples": draws}
        given["ac_risk_high"] = stats.beta.ppf(0.995, np.add(hits, 1), np.subtract(draws, hits))
    given |= columns
    for name, values in ({"risk_low": given["risk"]} | given).items():
        table[name][:] = values
    return judge(method, table, EPS, nonlinear=method == "joint-ac", backtest_decides=decides)


def test_intervals_are_clopper_and_pearsons():
    for hits in 0, 7, 50:
        expected = stats.binomtest(hits, 50).proportion_ci(0.99)
        assert (Rate(hits, 50).low, Rate(hits, 50).high) == pytest.approx(tuple(expected))


def test_a_method_exactly_at_eps_is_seldom_accused():
    rng = np.random.default_rng(0)
    verdicts = [verdict(hits=rng.binomial(10_000, EPS, 300)) for _ in range(500)]
    assert all(one.is_checked for one in verdicts)
    assert sum(not one.kept for one in verdicts) <= 10  # 5 are expected at most


def test_a_small_excess_at_every_step_and_a_large_one_at_one_are_both_found():
    rng = np.random.default_rng(1)
    assert not verdict(hits=rng.binomial(10_000, 1.04 * EPS, 300)).kept
    once = verdict(hits=[170] + [10] * 299)
    assert (once.kept, once.sampled.steps_over) == (False, 1)


def test_a_step_that_is_not_above_eps_by_itself_can_still_fail_a_short_study():
    assert 1e-6 < stats.binom.sf(139, 10_000, EPS) < 1e-3 / 3
    once = verdict(steps=10, hits=[140] + [10] * 9)
    assert (once.kept, once.sampled.steps_over) == (False, 0)


def test_the_totals_and_the_verdict_count_the_same_steps_as_above_eps():
    hits = np.arange(100, 200)
    table = Outcomes.blank(len(hits), 1, 1, 0).columns | {
        "ac_risk": hits / 10_000,
        "ac_samples": np.full(len(hits), 10_000),
    }
    columns = {name: values.ravel() for name, values in table.items()}
    one_hour = Timeline(("noon",), np.ones(1), np.ones((1, 1)), np.ones(1))
    expected = np.sum(stats.binom.sf(hits - 1, 10_000, EPS) < 1e-6)
    assert totals_of({"joint": columns}, one_hour, EPS)["joint"]["ac_steps_over_eps"] == expected
    assert verdict(steps=len(hits), hits=hits).sampled.steps_over == expected


def test_too_few_draws_confirm_nothing_and_do_not_overrule_the_model():
    few = verdict(steps=1, hits=0, draws=20)
    assert few.kept
    assert not few.is_checked
    assert not verdict(steps=1, hits=0, draws=20, risk=0.05).kept
    assert verdict(steps=1, hits=40, risk=0.05).kept


def test_joint_ac_is_judged_by_its_own_estimate():
    assert verdict("joint-ac", risk=0.02, held_risk=0.0098, held_risk_high=0.01).kept
    assert not verdict(risk=0.02).kept


def test_unsafe_steps_are_counted_apart():
    one = verdict(steps=2, status=["optimal", "unsafe"], risk=[EPS, 1], hits=[90, 9999])
    assert (one.kept, one.unsafe_steps, one.cost) == (True, 1, 2)


def test_a_backtests_errors_count_once_however_many_steps_replay_them():
    assert verdict(backtest_draws=500, backtest_violations=7).kept
    broken = verdict(backtest_draws=500, backtest_violations=25)
    assert broken.kept_in_theory
    assert not broken.kept
    assert not verdict(measured_violation=np.arange(300) < 15).kept


def test_violations_at_steps_that_were_thought_safe_count():
    step = np.arange(300)
    surprised = verdict(curtailed_kwh=step >= 100, measured_violation=step < 10)
    assert not surprised.kept
    assert (surprised.measured.rate, surprised.measured.is_elsewhere) == (Rate(10, 100), True)


def test_the_cheapest_kept_promise_is_recommended():
    cheap_but_broken = verdict("deterministic", hits=5000, cost=1, guaranteed=0)
    lucky = verdict("individual", hits=50, cost=2, guaranteed=0)
    boole, joint = verdict("boole", hits=1, cost=4), verdict("joint", hits=50, cost=3)
    assert recommend([cheap_but_broken, lucky, boole, joint]) is joint
    assert recommend([cheap_but_broken, lucky]) is lucky
    assert recommend([cheap_but_broken]) is None
    assert recommend([verdict("improved-boole", hits=1, cost=4), boole]) is boole


def test_an_unchecked_linear_method_does_not_undercut_joint_ac():
    exact = verdict("joint-ac", cost=3)
    assert recommend([verdict("joint", cost=2), exact]) is exact


def test_a_long_study_does_not_blunt_its_backtest():
    # Four times eps: 12 of 300 has a chance of 1 in 17,000.
    assert not verdict(steps=20_000, backtest_draws=300, backtest_violations=12).kept
    hits = np.random.default_rng(2).binomial(300, EPS, 500)
    verdicts = [verdict(steps=2, backtest_draws=300, backtest_violations=one) for one in hits]
    assert sum(not one.kept for one in verdicts) <= 5


def test_a_handful_of_held_out_errors_does_not_undercut_joint_ac():
    exact = verdict("joint-ac", cost=3)
    few, many = (verdict(cost=2, backtest_draws=n, backtest_violations=0) for n in (10, 1000))
    assert recommend([few, exact]) is exact
    assert recommend([many, exact]) is many


def test_joint_ac_yields_only_to_a_clear_saving_at_the_same_safety():
    exact = verdict("joint-ac", steps=2, hits=100, cost=100)
    assert recommend([verdict(steps=2, hits=100, cost=99.9), exact]) is exact
    gives_up = verdict(steps=2, hits=100, cost=90, status=["optimal", "unsafe"])
    assert recommend([gives_up, exact]) is exact
    assert recommend([verdict(steps=2, hits=100, cost=90), exact]).method == "joint"


def test_a_backtest_that_confirms_a_method_overrules_the_gaussian():
    came = np.arange(3000) < 20
    sampled = verdict("cvar", 3000, hits=500, guaranteed=0, measured_violation=came, decides=True)
    dear = verdict("moment", 3000, hits=0, cost=2, measured_violation=0, decides=True)
    assert not sampled.kept_in_theory
    assert recommend([sampled, dear]) is sampled
    with_load_errors = verdict("cvar", 3000, hits=500, guaranteed=0, measured_violation=came)
    assert recommend([with_load_errors, dear]) is dear
    assert not verdict("cvar", 100, hits=500, measured_violation=0, decides=True).kept
