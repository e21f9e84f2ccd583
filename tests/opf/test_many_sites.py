"""Steps with so many sites that their errors are a sparse factor."""

import numpy as np
import pytest

from powerflow_adapters import Injections
from powerflow_adapters.backends import load_feeder
from powerflow_adapters.opf import Costs, Curtailment, Settings, Site, Step, Uncertainty
from powerflow_adapters.opf.uncertainty import ErrorModel

COUNT = 120
FEEDER = load_feeder("ieee37")
KW = np.random.default_rng(0).uniform(15, 40, COUNT)
BUSES = tuple(np.resize(FEEDER.nodes[2:], COUNT).tolist())
STD = np.linspace(0, 0.2, COUNT)
STEP = Step(0.9 * KW, 0.3)


def solved(method, errors, samples=0, **settings):
    sites = [Site(f"s{k}", bus, kw) for k, (bus, kw) in enumerate(zip(BUSES, KW, strict=True))]
    study = Curtailment(FEEDER, sites, Settings(**settings), errors)
    return study.solve(STEP, [method], samples=samples)[method]


def covariance(correlation):
    return np.outer(STD, STD) * np.where(np.eye(COUNT), 1, correlation)


@pytest.mark.parametrize("correlation", [-0.005, 0, 0.5, 1])
def test_the_factor_gives_the_covariance(correlation):
    given = Uncertainty(
        relative_std=STD, correlation=correlation, load_std=0.1, load_correlation=0.25
    )
    errors = ErrorModel.of(given, COUNT, 2)
    cov = np.zeros((COUNT + 2, COUNT + 2))
    cov[:COUNT, :COUNT], cov[COUNT:, COUNT:] = covariance(correlation), [[1, 0.25], [0.25, 1]]
    cov[COUNT:] *= 0.01
    np.testing.assert_allclose(errors.factor @ (errors.factor.T @ np.eye(COUNT + 2)), cov, 0, 1e-12)
    np.testing.assert_allclose(errors.of_loads @ errors.of_loads.T, cov[COUNT:, COUNT:])


def test_one_correlation_costs_what_its_full_covariance_does_with_cones(monkeypatch):
    costs = Costs(voltage=1, substation=0.01)
    found = solved("boole", Uncertainty(relative_std=STD, load_std=0.1), costs=costs)
    monkeypatch.setattr("jointbounds.rows.wide._MANY_VARIABLES", 10**9)
    other = solved("boole", Uncertainty(cov=covariance(0.5), load_std=0.1), costs=costs)
    assert found.status == other.status == "optimal"
    assert found.cost == pytest.approx(other.cost, rel=2e-4)


@pytest.mark.parametrize("setpoint", ["share", "cap"])
def test_joint_ac_keeps_eps_in_the_power_flow(setpoint):
    costs, draws = Costs(curtailment=0, energy=1), 30_000
    found = solved(
        "joint-ac", Uncertainty(relative_std=STD), draws, eps=0.05, costs=costs, setpoint=setpoint
    )
    errors = np.random.default_rng(1).multivariate_normal(0 * STD, covariance(0.5), draws)
    kw = STEP.forecast_kw * (1 + errors)
    kw = np.minimum((1 - found.setpoints.share) * kw, found.setpoints.cap_kw)
    v_pu = FEEDER.voltages(Injections(BUSES, kw.astype(complex), np.full(draws, 0.3)))
    risk = (v_pu > 1.05).any(axis=1).mean()
    assert (found.status, found.guaranteed) == ("optimal", True)
    assert 0.042 < risk < 0.054
    assert found.ac_risk == pytest.approx(risk, abs=0.006)
