import json
import math
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr

from jointbounds.gaussian import ConvergenceWarning, GaussianSystem
from jointbounds.strategies import one_factor_case
from tests.benchmarks.coverage import covers, probability_outcome, risk_outcome
from tests.gaussian.known import equicorrelated, joined

CASES = json.loads(Path(__file__).with_name("risk.json").read_text())
MESSAGES = {
    "names row 1": "row 1",
    "names upper": "upper",
    "says that cov is not positive semidefinite": "cov is not positive semidefinite",
    "says that cov is not symmetric": "cov is not symmetric",
}


def alike(n, rho, upper):
    return one_factor_case(np.full(n, rho**0.5), np.full(n, -np.inf), np.full(n, float(upper)))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reported_kinds_of_input(case):
    arguments = {key: case[key] for key in ("A", "lower", "upper", "mean", "cov") if key in case}
    if "error" in case:
        with pytest.raises(ValueError, match=MESSAGES[case["error"]]):
            GaussianSystem(**arguments)
        return
    system, exact = GaussianSystem(**arguments), case["risk"]
    risk, bounds = system.risk(), system.bounds()
    assert risk.converged
    assert risk.value == pytest.approx(exact, rel=0.01, abs=0)
    assert risk.low * (1 - 1e-7) <= exact <= risk.high * (1 + 1e-7)
    assert bounds.low * (1 - 1e-7) <= exact <= bounds.high * (1 + 1e-7)
    assert system.probability().value == pytest.approx(1 - exact, rel=0.01)


def test_intervals_cover_the_truth():
    outcomes = [risk_outcome(seed)[1:] for seed in range(170)]
    outcomes += [probability_outcome(seed)[1:] for seed in range(50)]
    assert sum(estimate.samples > 0 for estimate, _ in outcomes) > 140
    assert np.mean([covers(*outcome) for outcome in outcomes]) >= 0.98
    for estimate, exact in outcomes:
        assert estimate.converged
        assert (estimate.high - estimate.low) / 2 <= 0.01 * estimate.value
        assert estimate.value == pytest.approx(exact, rel=0.02, abs=1e-305)


@pytest.mark.parametrize(
    ("crowd", "others", "rtol"),
    [
        ((30, 0.9998, 2.1), (3, 0.98, 3.77), 0.003),
        ((5, 0.9998, 3.13), (3, 0.98, 4.8), 0.003),
        ((40, 0.9998, 3.3), (1, 0, 4.59), 0.01),
        ((40, 0.9998, 2.5), (40, 0.9998, 3.3), 0.01),
        ((25, 0.99998, 2.5), (25, 0.99998, 2.6), 0.01),
    ],
)
def test_faint_rows_and_the_rim_of_a_second_crowd_are_not_overlooked(crowd, others, rtol):
    case = joined([alike(*crowd), alike(*others)])
    risks = [case.system.risk(rtol=rtol, rng=seed) for seed in range(40)]
    assert sum(not covers(risk, case.exact_risk) for risk in risks) <= 2


@pytest.mark.parametrize("rtol", [1e-3, 3e-4], ids=["single precision", "double precision"])
def test_fine_tolerances_show_no_bias(rtol):
    case = alike(8, 0.95, 4)
    assert covers(case.system.risk(rtol=rtol), case.exact_risk)


def test_the_far_tail():
    case = alike(6, 0.998, 37)
    risk = case.system.risk()
    assert 1e-300 < case.exact_risk < 1e-298
    assert risk.samples
    assert risk.value == pytest.approx(case.exact_risk, rel=0.01, abs=0)


def test_the_logarithm_survives_underflow():
    # Twelve sides at this distance share no outcomes that matter.
    angles = np.arange(12) * np.pi / 6
    risk = GaussianSystem(np.column_stack([np.cos(angles), np.sin(angles)]), upper=60).risk()
    assert risk.value == 0
    assert risk.log_value == pytest.approx(math.log(12) + log_ndtr(-60), abs=0.01)
    assert str(risk).startswith("exp(-1802.5")


@pytest.mark.parametrize("limit", [1e3, 1e5, 1e9, 1e100])
def test_limits_absurdly_far_away(limit):
    system = GaussianSystem(np.eye(9), upper=limit, cov=equicorrelated(9, 0.5))
    risk = system.risk()
    assert (risk.high, risk.converged) == (0, True)
    assert risk.log_value == pytest.approx(math.log(9) + log_ndtr(-limit), rel=1e-8)
    assert system.probability().value == 1
    assert system.intersection().log_value == pytest.approx(-0.9 * limit**2, rel=1e-3)
    assert system.explain().shares == pytest.approx(1 / 9, abs=0.01)


def test_atol_spares_the_samples():
    case = alike(20, 0.9, 8)
    risk = case.system.risk(atol=1e-12)
    assert (risk.samples, risk.converged) == (0, True)
    assert covers(risk, case.exact_risk)


def test_exact_cases_and_tight_bounds_need_no_samples():
    upper = np.linspace(2, 6, 400)
    independent = GaussianSystem(np.eye(400), upper=upper).risk()
    assert independent.value == pytest.approx(1 - ndtr(upper).prod(), rel=1e-10)
    parallel = GaussianSystem(np.outer(upper, [3, -4]), upper=30).risk()
    assert parallel.value == pytest.approx(ndtr(-1), rel=1e-10)
    weak = alike(100, 0.2, 6)
    assert covers(weak.system.risk(), weak.exact_risk)
    assert independent.samples == parallel.samples == weak.system.risk().samples == 0


@pytest.mark.parametrize("limit", [2.0, 2.3, 2.6, 3.0, 4.0])
def test_a_row_that_hides_the_others_gives_the_risk(limit):
    case = one_factor_case(np.full(4, 0.998), np.full(4, -np.inf), np.array([2, *[limit] * 3]))
    assert covers(case.system.risk(rtol=0.003), case.exact_risk)


def test_rows_past_the_paired_ones_add_only_what_the_riskiest_misses():
    case = one_factor_case(np.full(400, 0.998), np.full(400, -np.inf), np.r_[2, np.full(399, 2.5)])
    bounds = case.system.bounds()
    assert bounds.low <= case.exact_risk <= bounds.high < 1.0001 * bounds.low


def test_an_estimate_formats_as_its_value():
    risk = GaussianSystem([[1]], upper=2).risk()
    assert f"{risk:.1%}, {risk}" == "2.3%, 0.02275 [0.02275, 0.02275] (proven)"


def test_confidence_widens_the_interval():
    system = alike(10, 0.8, 2).system
    narrow, wide = (system.risk(rtol=0.2, confidence=level) for level in (0.9, 0.9999))
    assert wide.low < narrow.low < narrow.high < wide.high


@pytest.mark.parametrize("samples", [1, 20, 100, 3000])
def test_the_cap_on_samples_warns_and_stays_honest(samples):
    case = alike(30, 0.7, 2.5)
    with pytest.warns(ConvergenceWarning, match="rtol") as caught:
        risk = case.system.risk(rtol=1e-5, samples=samples)
    assert caught[0].filename == __file__
    assert not risk.converged
    assert risk.samples <= samples
    assert covers(risk, case.exact_risk)


def test_plain_monte_carlo():
    case = alike(10, 0.5, 2)
    risk = case.system.risk(method="monte-carlo", samples=50_000)
    assert risk.samples == 50_000
    assert covers(risk, case.exact_risk)
    assert covers(case.system.probability(method="monte-carlo"), 1 - case.exact_risk)


def test_the_same_call_gives_the_same_answer():
    system = alike(10, 0.8, 2).system
    sequence = np.random.SeedSequence(5)
    assert system.risk() == system.risk() != system.risk(rng=5)
    assert system.risk(rng=sequence) == system.risk(rng=sequence) == system.risk(rng=5)
    generator = np.random.default_rng(5)
    assert system.risk(rng=generator) == system.risk(rng=5) != system.risk(rng=generator)


def test_many_rows_need_no_square_matrix():
    n = 20_000
    angles = np.linspace(0, 2 * np.pi, n, endpoint=False)
    system = GaussianSystem(np.column_stack([np.cos(angles), np.sin(angles)]), upper=3)
    tracemalloc.start()
    risk, bounds = system.risk(rtol=0.03), system.bounds()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n / 4
    assert risk.low <= math.exp(-4.5) <= risk.high
    assert bounds.low <= math.exp(-4.5) <= bounds.high
    assert bounds.pair_rows == 300


def test_many_rows_in_many_dimensions():
    # Mixing the rows of a known system adds rows that it implies, and so no risk.
    case, rng = alike(60, 0.8, 3), np.random.default_rng(0)
    mixes = np.vstack([np.eye(60), rng.dirichlet(np.full(60, 0.02), 9000)])
    risk = GaussianSystem(mixes, upper=3, cov=case.cov).risk(rtol=0.02)
    assert covers(risk, case.exact_risk)


def test_a_sampled_risk_loads_nothing_heavy():
    code = """
import sys
from jointbounds.gaussian import GaussianSystem
assert GaussianSystem([[2, k % 3, k % 2] for k in range(6)], upper=3).risk(rtol=0.002).samples
assert GaussianSystem([[2, 1, 0], [2, 0, 1], [2, 0, 0]], upper=3).risk(rtol=1e-6).assumes
print(*{"scipy.stats", "scipy.optimize", "pandas", "cvxpy"} & set(sys.modules))
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == ""
