import numpy as np
import pytest
from pytest import approx

import jointbounds as jb
from tests.modeling.models import cash_matching, cattle_feed, common_limit, inventory

COMMON_LIMIT = {
    0.99: (3.1773e-4, 3.113993, 2.771565, 2.494789),
    0.9: (4.2070e-5, 3.209669, 3.070279, 2.803292),
    0.5: (4.6930e-9, 3.227216, 3.214486, 3.154375),
}
INVENTORY = {
    12: (69.8473, 90.9238, 103.6529, 93.29),
    48: (231.2834, 323.1475, 403.1928, 347.7),
    168: (756.6661, 1250.4754, 1787.5358, 1434),
}


@pytest.mark.parametrize("rho", COMMON_LIMIT)
def test_common_limit(rho):
    p_all, improved, hunter, joint = COMMON_LIMIT[rho]
    model = common_limit(rho)
    solve = model.problem.solve
    assert solve("boole").value == approx(3.227218, rel=1e-6)
    assert solve("allocation").value == approx(3.227218, rel=1e-5)
    assert solve("hunter").value == approx(hunter, rel=2e-4)

    result = solve("improved-boole")
    assert result.guaranteed
    assert improved - 1e-6 <= result.value <= improved + 0.002
    assert result.details["p_all"][0].value == approx(p_all, rel=0.03, abs=1e-9)

    result = solve()
    assert result.value == approx(joint, rel=0.002)
    assert 0.97 <= model.true_risk() / 0.01 <= 1
    assert result.risk[model.chance].value == approx(model.true_risk(), rel=0.006)


def test_the_papers_plain_draws_gain_less_but_stay_safe():
    result = common_limit(0.99).problem.solve(jb.methods.ImprovedBoole(samples=100_000))
    assert 3.11 < result.value < 3.20
    assert result.guaranteed


@pytest.mark.parametrize("method", [jb.methods.Boole, jb.methods.ImprovedBoole])
def test_a_smaller_n_is_marked_as_unguaranteed(method):
    result = common_limit(0.0).problem.solve(method(n=4))
    assert result.value == approx(2.807034, rel=1e-5)
    assert not result.guaranteed
    assert "not guaranteed" in result.message


@pytest.mark.parametrize("periods", INVENTORY)
def test_inventory(periods):
    model = inventory(periods)
    *per_row, joint = INVENTORY[periods]
    for method, cost in zip(("deterministic", "individual", "boole"), per_row, strict=True):
        assert model.problem.solve(method).value == approx(cost, rel=2e-6)

    result = model.problem.solve()
    assert (result.status, result.local, result.guaranteed) == ("optimal", False, True)
    assert result.value == approx(joint, rel=0.002)
    assert result.best_possible == approx(per_row[1], rel=2e-6)
    assert result.gap == approx(result.value - per_row[1], rel=1e-4)
    risk, _ = model.counted_risk(2_000_000 if periods < 100 else 1_000_000)
    assert 0.97 <= risk / 0.05 <= 1.01


@pytest.mark.parametrize(
    ("method", "cash", "rel"),
    [
        ("deterministic", 127_331.97, 1e-6),
        ("individual", 103_997.55, 1e-6),
        ("boole", 86_409.13, 1e-6),
        ("allocation", 97_877, 1e-5),
        ("joint", 99_213, 0.002),
    ],
)
def test_cash_matching(method, cash, rel):
    result = cash_matching().problem.solve(method)
    assert result.value == approx(cash, rel=rel)
    assert result.best_possible == approx(103_997.55, rel=1e-6)


def test_cash_matching_spends_its_risk():
    model = cash_matching()
    model.problem.solve()
    assert 0.97 <= model.counted_risk(2_000_000)[0] / 0.05 <= 1.01


def test_cash_matching_with_whole_bonds():
    model = cash_matching(whole=True)
    result = model.problem.solve()
    assert (result.status, result.value) == ("optimal", approx(99_060))
    np.testing.assert_array_equal(model.x.value, [66, 81, 89])


@pytest.mark.parametrize(
    "method", ["individual", "boole", "improved-boole", "allocation", "hunter", "joint"]
)
def test_cattle_feed(method):
    model = cattle_feed()
    result = model.problem.solve(method)
    assert result.value == approx(29.894291, rel=1e-6)
    assert 0.05 * (1 - 1e-4) < result.risk[model.chance].value <= 0.05
    assert result.guaranteed
    assert not result.local
