"""The example scripts, against published figures and checks that do not use the product."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from powerflow_adapters import Injections, load_feeder
from tests.backends import plug_ins

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
DRAWS = 1_000_000


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def assert_spends(eps, failed, at_least=0.97):
    """The share of failed draws is between `at_least` eps and eps, within 4 standard errors."""
    error = 4 * np.sqrt(eps * (1 - eps) / len(failed))
    assert at_least * eps - error <= failed.mean() <= eps + error


def test_inventory():
    script = run("inventory")
    known = {"deterministic": 69.8473, "individual": 90.9238, "boole": 103.6529, "joint": 93.29}
    assert script["table"].value[list(known)].to_dict() == pytest.approx(known, rel=2e-3)

    rng = np.random.default_rng(1)
    excess, short, failed = rng.standard_normal(DRAWS), 0.0, np.zeros(DRAWS, dtype=bool)
    for ordered in script["orders"].value:
        short = short + 5 + excess - ordered
        failed |= short > 0
        excess = 0.7 * excess + np.sqrt(1 - 0.7**2) * rng.standard_normal(DRAWS)
    assert_spends(0.05, failed)


def test_cash_matching():
    script = run("cash_matching")
    bonds = script["bonds"].value
    assert bonds.tolist() == [66, 81, 89]
    assert script["result"].value == pytest.approx(99_060)

    rng = np.random.default_rng(2)
    cash, failed = 250_000 - script["price"] @ bonds, np.zeros(DRAWS, dtype=bool)
    for year, (income, due) in enumerate(zip(script["income"], script["due"], strict=True), 1):
        cash = cash + income @ bonds - rng.normal(due, 500 * year, DRAWS)
        failed |= cash < 0
    assert_spends(0.05, failed)


def test_blend():
    script = run("blend")
    assert script["classic"].value == pytest.approx(29.894291, rel=1e-5)

    protein, variance = np.array([12, 11.9, 41.8, 52.1]), np.array([0.28, 0.19, 20.5, 0.62])
    fat, price = script["mean_fat"], script["price"]

    def both_suffice(x):  # the two rows are independent
        enough_protein = ndtr((protein @ x - 21) / np.sqrt(variance @ x**2))
        return enough_protein * ndtr((fat @ x - 5) / np.linalg.norm(0.1 * fat * x))

    best = minimize(
        lambda x: price @ x,
        [0.2, 0.35, 0.35, 0.1],
        bounds=[(0, 1)] * 4,
        constraints=[
            {"type": "eq", "fun": lambda x: x.sum() - 1},
            {"type": "ineq", "fun": lambda x: ndtri(both_suffice(x)) - ndtri(0.95)},
        ],
        tol=1e-10,
    )
    assert best.success
    assert script["result"].value == pytest.approx(best.fun, rel=1e-4)
    assert 0.0485 <= 1 - both_suffice(script["shares"].value) <= 0.05 + 1e-9


def test_steering():
    script = run("steering")
    rng, dt = np.random.default_rng(3), 0.2
    position, speed, effort = np.zeros((3, DRAWS))
    failed = np.zeros(DRAWS, dtype=bool)
    plan = zip(script["command"].value[:, 0], script["low"], script["high"], strict=True)
    for command, low, high in plan:
        steering = command - 2 * position - 2 * speed
        push = steering + rng.normal(0, 0.6, DRAWS)
        position, speed = position + dt * speed + dt**2 / 2 * push, speed + dt * push
        effort += dt * steering**2
        failed |= (position < low) | (position > high)
    assert_spends(0.01, failed)
    assert script["result"].value == pytest.approx(effort.mean(), rel=1e-3)
    assert script["table"].value.sort_values().index.tolist() == ["individual", "joint", "boole"]


def test_multiple_testing():
    script = run("multiple_testing")
    control, weights = np.polynomial.hermite_e.hermegauss(80)

    def any_finding(threshold):  # given the control's mean, the nine tests are independent
        reach = np.sqrt(2) * threshold
        return 1 - np.average((ndtr(control + reach) - ndtr(control - reach)) ** 9, weights=weights)

    assert script["uncorrected_risk"].value == pytest.approx(any_finding(1.96), rel=0.01)
    bonferroni = any_finding(ndtri(1 - 0.05 / 18))
    assert script["bonferroni_risk"].value == pytest.approx(bonferroni, rel=0.01)
    assert any_finding(script["exact"].high) <= 0.05 <= any_finding(script["exact"].low)
    assert any_finding(script["exact"].value) == pytest.approx(0.05, rel=0.015)


def test_the_plug_in_gives_the_loadings_that_power_grid_model_reports(tmp_path, monkeypatch):
    pgm = pytest.importorskip("power_grid_model")
    from power_grid_model.utils import json_deserialize

    model = json.loads((plug_ins.EXAMPLE / "street.json").read_text())
    model["data"]["node"].append([5, 10_000])
    model["data"]["source"][0][1] = 5
    ends = {"id": 14, "from_node": 5, "to_node": 1, "from_status": 1, "to_status": 1}
    plate = {"u1": 1e4, "u2": 400, "sn": 5e4, "uk": 0.04, "pk": 800, "i0": 0.01, "p0": 100}
    taps = dict.fromkeys(["tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"], 0)
    model["data"]["transformer"] = [
        ends | plate | taps | {"winding_from": 2, "winding_to": 1, "clock": 5}
    ]
    (tmp_path / "street.json").write_text(json.dumps(model))
    plug_ins.register_example(monkeypatch, tmp_path)
    feeder = load_feeder(tmp_path / "street.json", backend="pgm")
    through = feeder.flows(Injections((), [[]], 1.0), np.arange(8)).through[0]
    loadings = (through / [rating.value for rating in feeder.ratings()]).reshape(4, 2).max(axis=1)
    result = pgm.PowerGridModel(json_deserialize(json.dumps(model))).calculate_power_flow()
    expected = [*result["line"]["loading"], *result["transformer"]["loading"]]
    assert loadings == pytest.approx(expected, rel=1e-6)
