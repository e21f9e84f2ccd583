"""Ratings as limits, on a line whose flow is the sites' power less the load."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from powerflow_adapters.opf import Costs, Setpoints, SettingsError, Step, Uncertainty
from tests.opf.toys import Rated, Toy, curtailment_of, solved

BETA = ndtri(0.99)
STIFF = 1e-5


@pytest.mark.parametrize("linearize", ["design-point", "no-load"])
@pytest.mark.parametrize("method", ["individual", "joint", "joint-ac"])
def test_a_rating_binds_where_no_voltage_does(method, linearize):
    result = solved(Rated(STIFF, 50), method, linearize=linearize, loading_max=0.9)
    assert result.status == "optimal"
    assert 1 - result.alpha == pytest.approx([(45 + 40) / (100 + 10 * BETA)], rel=1e-3)
    assert (result.nodes, result.elements) == ((), ("trunk",))
    assert result.loading_high == pytest.approx((100 * (1 - result.alpha[0]) - 40) / 50)


def test_a_voltage_and_a_rating_share_one_risk():
    # The voltage follows the first site alone, and the line both.
    toy, errors = Rated([[6e-4, 0]], 120), Uncertainty(correlation=0)
    result = solved(toy, "joint-ac", errors)
    kw = (1 - result.alpha) * np.random.default_rng(0).normal(100, 10, (400_000, 2))
    voltage, line = 6e-4 * kw[:, 0] > 0.05, kw.sum(axis=1) > 160
    assert min(voltage.mean(), line.mean()) > 0.001
    assert 0.009 < np.mean(voltage | line) < 0.0104
    assert (result.nodes, result.elements) == (("b0",), ("trunk",))


def test_a_rating_that_the_model_never_set_is_reported_and_not_held():
    toy = Rated(STIFF, 50, stated=False)
    result = solved(toy, "joint-ac")
    assert not result.alpha.any()
    assert result.unheld_loading == pytest.approx(60 / 50)
    assert '"trunk" carries more' in result.warnings[0]
    assert "No ratings were checked" in curtailment_of(toy).notes[0]


def test_the_study_can_set_a_rating():
    problem = curtailment_of(Rated(STIFF, 50, stated=False), ratings={"Trunk": 70})
    result = problem.solve(Step(np.array([100.0])), ["joint"])["joint"]
    assert 1 - result.alpha == pytest.approx([110 / (100 + 10 * BETA)], rel=1e-3)
    assert not problem.notes


@pytest.mark.parametrize(
    ("toy", "cause"), [(Rated(STIFF, 50), 'Did you mean "trunk"'), (Toy(STIFF), "tells no flows")]
)
def test_a_rating_for_no_element_is_refused(toy, cause):
    with pytest.raises(SettingsError, match=cause):
        curtailment_of(toy, ratings={"trunc": 70})


@pytest.mark.parametrize("load_std", [0, 0.1])
def test_an_element_that_is_overloaded_without_pv_is_only_kept_from_getting_worse(load_std):
    errors = Uncertainty(load_std=load_std)
    night = solved(Rated(STIFF, 20), "joint-ac", errors, forecast=0, samples=2000)
    assert (night.status, night.loading_high) == ("optimal", pytest.approx(2))
    assert not night.ac_risk > 0
    assert '"trunk"' in night.warnings[0]

    day = solved(Rated(STIFF, 20), "joint-ac", errors, forecast=10)
    assert (day.status, day.alpha[0], day.loading_high) == ("optimal", 0, pytest.approx(1.5))


@pytest.mark.parametrize("correlation", [0, 0.5, 1])
def test_each_load_has_its_own_profile_and_error(correlation):
    errors = Uncertainty(load_std=0.3, load_correlation=correlation)
    problem = curtailment_of(Rated(STIFF, 60), errors, costs=Costs(energy=1))
    step = Step(np.array([100.0]), load_scale=9, load_factors=np.array([0.5, 2.0]))
    kept = 1 - problem.solve(step, ["joint-ac"])["joint-ac"].alpha[0]
    variance = (10 * kept) ** 2 + 0.09 * (15**2 + 20**2 + 2 * correlation * 15 * 20)
    assert 0.0095 < ndtr((100 * kept - 35 - 60) / variance**0.5) < 0.01


def test_own_load_errors_need_a_backend_that_can_scale_each_load():
    with pytest.raises(SettingsError, match="load_correlation"):
        curtailment_of(Toy(STIFF), Uncertainty(load_std=0.1, load_correlation=0.5))


@pytest.mark.parametrize("setpoint", ["share", "cap"])
def test_a_flow_that_can_overload_in_both_directions_counts_both(setpoint):
    errors = Uncertainty(relative_std=0.4, load_std=0.12)
    result = solved(Rated(STIFF, 45), "joint-ac", errors, forecast=70, setpoint=setpoint)
    rng = np.random.default_rng(0)
    kw = np.maximum(rng.normal(70, 28, 1_000_000), 0)
    kw = np.minimum(kw, result.cap_kw) if setpoint == "cap" else kw * (1 - result.alpha)
    flow = kw - rng.normal(40, 4.8, len(kw))
    assert result.status == "optimal"
    assert min(np.mean(flow > 45), np.mean(flow < -45)) > 0.001
    assert 0.0085 < np.mean(abs(flow) > 45) < 0.0102


def test_a_dull_forecast_cannot_turn_a_site_into_a_load():
    errors = Uncertainty(relative_to="rating")
    result = solved(Rated(STIFF, 35), "joint-ac", errors, forecast=5, samples=1000)
    assert (result.status, result.alpha[0], result.ac_risk) == ("optimal", 0, 0)


@pytest.mark.parametrize("share", [0.4, 0.55])
def test_a_load_with_kvar_that_overloads_when_the_sun_fails_is_counted(share):
    errors, none = Uncertainty(relative_std=0.5, load_std=0.1), np.zeros(1)
    problem = curtailment_of(Rated(STIFF, 45, kvar_per_kw=0.4), errors)
    step = Step(np.array([70.0]), given=Setpoints(none + share, none + np.inf, none))
    result = problem.solve(step, ["given"])["given"]
    rng = np.random.default_rng(0)
    kw = (1 - share) * np.maximum(rng.normal(70, 35, 1_000_000), 0)
    risk = np.mean(abs(kw - (1 + 0.4j) * rng.normal(40, 4, len(kw))) > 45)
    assert result.risk == pytest.approx(risk, rel=0.05)


@pytest.mark.parametrize("setpoint", ["share", "cap"])
def test_an_overload_by_the_load_does_not_license_one_by_export(setpoint):
    result = solved(Rated(STIFF, 20), "joint-ac", setpoint=setpoint)
    most_kw = result.cap_kw if setpoint == "cap" else (1 - result.alpha) * (100 + 10 * BETA)
    assert most_kw == pytest.approx([40 + 20], rel=2e-3)


def test_the_least_risky_caps_are_no_worse_than_none():
    problem = curtailment_of(
        Rated(STIFF, 45), Uncertainty(relative_std=0.5, load_std=0.3), setpoint="cap"
    )
    results = problem.solve(Step(np.array([35.0])), ["joint-ac", "uncurtailed"])
    assert results["joint-ac"].status == "unsafe"
    assert results["joint-ac"].risk_low < results["uncurtailed"].risk_high


def test_a_wrapper_that_changes_only_the_voltages_is_still_obeyed():
    class Raised:
        def __init__(self, inner):
            self.inner = inner

        def __getattr__(self, name):
            return getattr(self.inner, name)

        def ratings(self):
            return self.inner.ratings()

        def flows(self, injections, places):
            return self.inner.flows(injections, places)

        def voltages(self, injections):
            return self.inner.voltages(injections) + 0.01

    kept = 1 - solved(Raised(Rated(5e-4, 500)), "joint-ac").alpha[0]
    assert kept * (100 + 10 * BETA) == pytest.approx(0.04 / 5e-4, rel=2e-3)
