import pickle

import numpy as np
import pytest

from powerflow_adapters.opf import Step
from tests.opf.ieee37 import LATERALS, NOON, PAPER, curtailment_at, five_days
from tests.opf.toys import OPTIMISERS

NAMES = ["deterministic", "individual", "joint", "boole", "improved-boole"]


@pytest.mark.parametrize(
    ("buses", "costs"),
    [
        (PAPER, [0.092306, 0.168937, 0.16894, 0.204412, 0.204412]),
        (LATERALS, [0.058951, 0.132709, 0.1363, 0.172041, 0.172041]),
    ],
)
def test_noon(buses, costs):
    results = curtailment_at(buses).solve(NOON, NAMES)
    for name, cost in zip(NAMES, costs, strict=True):
        assert results[name].status == "optimal"
        assert results[name].cost == pytest.approx(cost, rel=2e-3 if name == "joint" else 5e-5)
    assert [results[name].guaranteed for name in NAMES] == [False, False, True, True, True]
    assert 0.0097 <= results["joint"].risk <= 0.01001


def test_five_days():
    problem = curtailment_at(PAPER)
    steps = [problem.solve(step, NAMES) for step in five_days()]
    totals = [sum(step[name].cost for step in steps) for name in NAMES]
    assert totals == pytest.approx([16.3727, 35.9285, 35.93, 46.3748, 46.3748], rel=5e-4)


def test_the_papers_n_is_cheaper_and_not_guaranteed():
    problem = curtailment_at(PAPER, boole_n=16)
    results = [problem.solve(step, ["boole"])["boole"] for step in five_days()]
    assert sum(result.cost for result in results) == pytest.approx(44.3131, rel=5e-4)
    assert not any(result.guaranteed for result in results)


def test_tighter_bounds_cost_less():
    order = ["individual", "joint", "hunter", "allocation", "boole", "moment"]
    costs = np.array([r.cost for r in curtailment_at(LATERALS).solve(NOON, order).values()])
    assert np.all(costs[:-1] <= costs[1:] * 1.002)


@pytest.mark.parametrize("linearize", ["no-load", "design-point"])
def test_a_result_depends_on_nothing_but_its_step_and_seed(linearize):
    problem = curtailment_at(LATERALS, linearize=linearize)
    fresh = pickle.loads(pickle.dumps(problem))
    problem.solve(Step(np.full(16, 150.0), 0.4), ["joint", "joint-ac"])
    together = problem.solve(NOON, ["boole", "joint-ac", "joint"], samples=500)
    for name in ("joint", "joint-ac"):
        alone = fresh.solve(NOON, [name], samples=500)[name]
        assert np.array_equal(alone.alpha, together[name].alpha)
        assert (alone.risk, alone.ac_risk) == (together[name].risk, together[name].ac_risk)


@pytest.mark.parametrize("kw", [0.0, 60.0])
def test_a_quiet_step_is_the_same_whichever_methods_are_asked_for(kw):
    problem, step = curtailment_at(PAPER), Step(np.full(16, kw), 0.3)
    together = problem.solve(step, OPTIMISERS)
    for name in OPTIMISERS:
        alone = problem.solve(step, [name])[name]
        assert repr(alone) == repr(together[name])
        assert alone.status == "optimal"
        assert alone.risk < 1e-9
        assert (alone.cost > 0) == (name == "moment" and kw > 0)
