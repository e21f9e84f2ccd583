"""Clipping, power factors and curves, on a backend with only `nodes` and `voltages`."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from powerflow_adapters.backends import Inverter
from powerflow_adapters.opf import Costs, Curtailment, Setpoints, Settings, Site, Step, Uncertainty
from tests.opf.toys import Toy, curtailment_of, solved

BETA = ndtri(0.99)
VOLT_VAR = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
ENERGY = Costs(curtailment=0, energy=1)
METHODS = ["individual", "joint", "joint-ac"]


def risk_above(limit_kw, result):
    return ndtr((100 - limit_kw / (1 - result.alpha[0])) / 10)


@pytest.mark.parametrize("method", METHODS)
def test_an_inverter_that_clips_below_the_limit_needs_no_curtailment(method):
    result = solved(Toy(5e-4), method, kva=99)
    assert (result.status, result.alpha[0], result.risk) == ("optimal", 0, 0)
    assert solved(Toy(5e-4), method).alpha[0] > 0.15


@pytest.mark.parametrize("method", METHODS)
def test_what_an_oversized_array_clips_anyway_is_not_counted_as_given_up(method):
    result = solved(Toy(6e-4), method, kva=90, costs=ENERGY)
    assert 0.009 < risk_above(0.05 / 6e-4, result) < 0.01005
    kept = 1 - result.alpha[0]
    lost = quad(lambda kw: (min(kw, 90) - min(kept * kw, 90)) * norm.pdf(kw, 100, 10), 0, 200)[0]
    assert result.curtailed_kwh == pytest.approx(lost, rel=1e-4)


@pytest.mark.parametrize("pf", [0.9, -0.95])
@pytest.mark.parametrize("method", METHODS)
def test_a_power_factor_moves_the_voltage_in_every_draw(method, pf):
    ratio = np.tan(np.arccos(abs(pf))) * np.sign(pf)
    result = solved(Toy(6e-4, x=4e-4), method, inverter=Inverter(pf=pf))
    assert 0.0095 < risk_above(0.05 / (6e-4 + 4e-4 * ratio), result) < 0.01005
    assert result.kvar == pytest.approx(100 * (1 - result.alpha) * ratio)


@pytest.mark.parametrize("x", [5e-4, 1e-2])
@pytest.mark.parametrize("method", METHODS)
def test_volt_var_comes_to_rest_within_each_draw(method, x):
    # At 1.05 pu the curve absorbs 22 kvar. With the larger x, a plain iteration would diverge.
    r = (0.05 + 22 * x) / 90
    result = solved(Toy(r, x=x), method, inverter=Inverter(volt_var=VOLT_VAR), samples=300)
    assert (result.status, result.diverged) == ("optimal", 0)
    assert 0.009 < risk_above(90, result) < 0.01005


@pytest.mark.parametrize("method", METHODS)
def test_volt_watt_that_holds_the_limit_needs_no_curtailment(method):
    inverter = Inverter(volt_watt=((1.03, 1.0), (1.06, 0.0)))
    result = solved(Toy(1e-3), method, inverter=inverter)
    rest = brentq(lambda v: 1 + 0.1 * np.interp(v, [1.03, 1.06], [1, 0]) - v, 1, 1.1)
    assert (result.status, result.alpha[0]) == ("optimal", 0)
    assert result.v_high == pytest.approx(rest, abs=1e-6)


def test_the_rest_of_coupled_curves_is_that_of_a_root_finder():
    r = 4e-4 * np.array([[1, 1, 1], [1, 2, 1], [1, 1, 3]])
    inverter = Inverter(volt_var=VOLT_VAR, volt_watt=((1.04, 1.0), (1.08, 0.2)))
    problem = curtailment_of(Toy(r, x=r, bend=1), inverter=inverter, kva=110)
    kw = np.array([90.0, 20.0, 70.0])

    def power(v):
        watts = np.minimum(kw, 100 * np.interp(v, [1.04, 1.08], [1, 0.2]))
        return watts + 110j * np.interp(v, *np.transpose(VOLT_VAR))

    def gap(v):
        rise = r @ (power(v).real + power(v).imag)
        return 1 + rise - rise**2 - v

    idle = Setpoints(np.zeros(3), np.full(3, np.inf), np.zeros(3))
    truth = power(fsolve(gap, np.full(3, 1.04)))
    assert problem.outputs(Step(kw), idle) == pytest.approx(truth, abs=1e-3)


@pytest.mark.parametrize("setpoint", ["share", "cap"])
def test_a_site_that_cannot_be_curtailed_still_has_its_error(setpoint):
    sites = [Site("old", "b0", 100, curtailable=False), Site("new", "b1", 100)]
    settings = Settings(monitor=["b0"], setpoint=setpoint)
    problem = Curtailment(Toy([[3e-4, 3e-4]]), sites, settings, Uncertainty(correlation=0))
    result = problem.solve(Step(np.full(2, 100.0)), ["joint-ac"])["joint-ac"]
    assert result.alpha[0] == 0
    kept = 1 - result.alpha[1]
    std = 10 if setpoint == "cap" else 10 * np.hypot(1, kept)
    assert 0.009 < ndtr((100 + 100 * kept - 0.05 / 3e-4) / std) < 0.01005


def test_uncurtailed_and_given_tell_the_risk_as_it_is():
    problem, none = curtailment_of(Toy(5e-4, bend=1)), np.zeros(1)
    limit_kw = brentq(lambda kw: 5e-4 * kw - (5e-4 * kw) ** 2 - 0.05, 0, 200)
    for share, status in ((0.0, "risky"), (0.1, "risky"), (0.2, "safe")):
        step = Step(np.array([100.0]), given=Setpoints(none + share, none + np.inf, none))
        result = problem.solve(step, ["given", "uncurtailed"])["given" if share else "uncurtailed"]
        assert (result.status, result.guaranteed) == (status, status == "safe")
        assert result.risk_low < risk_above(limit_kw, result) < result.risk_high
        assert result.risk_high < 1.1 * result.risk_low
