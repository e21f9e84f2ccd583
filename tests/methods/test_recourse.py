"""Decisions that react to the noise, at sizes where the solver is given less than every cone."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.special import ndtri

import jointbounds as jb
from jointbounds.rows.model import solve_roughly
from jointbounds.search.turning import turning_of

STEPS = 24
HOURS = np.arange(STEPS)
ROOT = 0.3 * np.linalg.cholesky(0.8 ** abs(HOURS - HOURS[:, None]))
SUMS = np.tri(STEPS)
TARIFF, LOAD = 45 + 15 * np.sin(HOURS / 4 - 2), 2 + np.sin(HOURS / 4)


def battery(*, room=4.0, peak=3.6):
    """A store takes a share of each error. Row i is mean[i] + noise[i] @ z <= 0, for z standard."""
    plan, share = cp.Variable(STEPS), cp.Variable(STEPS, bounds=[0, 1])
    taken = cp.diag(share) @ ROOT
    mean = cp.hstack([SUMS @ plan - room, -SUMS @ plan - room, LOAD + plan - peak, -LOAD - plan])
    noise = cp.vstack([-SUMS @ taken, SUMS @ taken, ROOT - taken, taken - ROOT])

    error = jb.Normal(np.zeros(STEPS), ROOT @ ROOT.T)
    charge = plan - cp.multiply(share, error)
    grid = LOAD + error + charge
    safe = jb.chance([cp.abs(cp.cumsum(charge)) <= room, grid <= peak, grid >= 0], 0.05)
    cost, hard = cp.Minimize(TARIFF @ plan), [cp.sum(plan) == 0]

    def by_hand(risk):
        cones = mean - ndtri(risk) * cp.norm(noise, axis=1) <= 0
        return cp.Problem(cost, [cones, *hard]).solve("CLARABEL")

    return jb.Problem(cost, [safe, *hard]), by_hand, mean, noise


@pytest.mark.parametrize(("method", "rows"), [("boole", 4 * STEPS), ("individual", 1)])
def test_tangents_on_the_way_leave_the_optimum_of_all_cones(method, rows):
    problem, by_hand, mean, noise = battery()
    result = problem.solve(method)
    assert result.status == "optimal"
    assert (-mean.value >= -ndtri(0.05 / rows) * np.linalg.norm(noise.value, axis=1) - 1e-7).all()
    assert result.value == approx(by_hand(0.05 / rows), rel=1e-6)


def test_a_search_from_a_rough_start_spends_its_risk():
    problem, by_hand, mean, noise = battery()
    result = problem.solve("joint")
    draws = np.random.default_rng(0).standard_normal((100_000, STEPS))
    risk = (mean.value + draws @ noise.value.T > 1e-7).any(axis=1).mean()
    assert result.status == "optimal"
    assert risk == approx(0.0497, abs=0.0025)
    assert by_hand(0.05) < result.value < by_hand(0.05 / (4 * STEPS))


def fan(reach):
    """Twenty variables that add up to 1, and rows that keep a noisy sum of them under `reach`."""
    rng = np.random.default_rng(0)
    given = {
        "offset": np.full(60, -reach),
        "slope": 0.3 * rng.normal(size=(60, 20)),
        "loading": np.zeros((60, 12)),
        "loading_slope": rng.normal(size=(60, 12, 20)),
    }
    total = jb.Cone("zero", np.ones((1, 20)), [1])
    program = jb.ConeProgram(linear=rng.normal(size=20), cones=[total], lower=0, upper=1)
    return program, jb.Rows(**given, eps=0.05), given


def fan_by_hand(given, x):
    spreads = cp.hstack([cp.norm(block @ x) for block in given["loading_slope"]])
    return given["offset"] + given["slope"] @ x - ndtri(0.05) * spreads


def test_a_model_that_is_only_roughly_feasible_is_infeasible():
    x = cp.Variable(20, nonneg=True)
    least = cp.Problem(cp.Minimize(cp.max(fan_by_hand(fan(0.0)[2], x))), [cp.sum(x) == 1])
    program, rows, _ = fan(0.999 * least.solve("CLARABEL"))
    assert solve_roughly(jb.methods.Model(program, [rows]), [-ndtri(0.05)]).x is not None
    solution = jb.solve(program, [rows], method="joint")
    assert (solution.status, solution.guaranteed) == ("infeasible", False)


def turning_rows(pattern):
    """Rows in which each variable scales one error, unless they are dense."""
    rng, errors = np.random.default_rng(1), 12
    count, width = (30, 600) if pattern == "few each" else (80, 240)
    gains = rng.normal(size=(count, errors, width))
    gains *= np.arange(errors)[:, None] == np.arange(width) % errors
    factor = np.diag(rng.uniform(1, 2, errors))
    if pattern != "few each":
        factor = factor + rng.normal(size=(errors, errors))
    if pattern == "dense":
        gains += 0.1 * rng.normal(size=gains.shape)
    loading = rng.normal(size=(count, errors))
    rows = jb.Rows(
        offset=np.zeros(count),
        slope=np.ones((count, width)),
        loading=loading,
        loading_slope=sparse.csr_array(gains.reshape(-1, width)),
        factor=factor,
        eps=0.05,
    )
    return rows, lambda x: (loading + gains @ x) @ factor


@pytest.mark.parametrize("pattern", ["few each", "shared", "dense"])
def test_each_route_to_the_turning_of_rows_agrees_with_differences(pattern):
    (rows, noise_at), rng = turning_rows(pattern), np.random.default_rng(2)
    index = np.arange(rows.size)
    x, step = rng.normal(size=(2, len(rows.columns)))
    noise, ahead, behind = (noise_at(x + length * step) for length in (0, 1e-6, -1e-6))
    std, longer, shorter = (np.linalg.norm(part, axis=1) for part in (noise, ahead, behind))
    turns = (ahead / longer[:, None] - behind / shorter[:, None]) / 2e-6
    weights, drift = rng.uniform(size=rows.size) * (index % 4 > 0), rng.normal(size=noise.shape)

    turning = turning_of(rows, index, noise / std[:, None], std, weights, drift)
    assert turning.growth @ step == approx(np.log(longer / shorter) / 2e-6, abs=1e-7)
    assert turning.pull @ step == approx((drift * turns).sum())
    if turning.lift is None:
        squares = step @ turning.curvature @ step
    else:
        squares = ((turning.root @ np.append(step, turning.lift @ step)) ** 2).sum()
    assert squares == approx(weights @ (turns**2).sum(axis=1))
    assert (turning.lift is not None) == (pattern == "few each")


@pytest.mark.parametrize("square", [cp.square, cp.sum_squares, lambda v: cp.quad_over_lin(v, 4)])
def test_expected_squares_of_a_reaction_to_correlated_and_independent_noise(square):
    rng = np.random.default_rng(3)
    root, std, centre = rng.normal(size=(3, 3)), np.array([0.5, 0.0]), rng.normal(size=(3, 1))
    w, v = jb.Normal(centre[:, 0], root @ root.T), jb.Normal(np.ones(2), std=std)
    gain, weight = cp.Variable((2, 3), value=rng.normal(size=(2, 3))), cp.Parameter(value=1.0)
    state = cp.vstack([weight * gain @ w + v, gain[:, 0], cp.multiply(gain[:, 1], v) - w[:2]])
    expected = jb.expectation(square(state))

    weight.value, K = 3.0, gain.value
    mean = np.array([3 * K @ centre[:, 0] + 1, K[:, 0], K[:, 1] - centre[:2, 0]])
    variance = [
        ((3 * K @ root) ** 2).sum(axis=1) + std**2,
        np.zeros(2),
        (K[:, 1] * std) ** 2 + (root[:2] ** 2).sum(axis=1),
    ]
    assert expected.value == approx(square(np.sqrt(mean**2 + variance)).value)
