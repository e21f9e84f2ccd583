"""Noise with structure reaches the solver in small cones that mean the same."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import ndtri

import jointbounds as jb
from jointbounds.rows.quantiles import tangent_rows


def rows_of_rank(rank, *, faint=0.0, size=1):
    """Rows whose noise 20 variables, in units far apart, move in `rank` directions."""
    rng, units = np.random.default_rng(rank), np.logspace(-8, 8, 20)
    slopes = rng.normal(size=(size, 30, rank)) @ rng.normal(size=(rank, 20))
    slopes[:, :, 0] += faint * rng.normal(size=30)
    given = {
        "offset": rng.normal(size=size),
        "slope": rng.normal(size=(size, 20)) * units,
        "loading": rng.normal(size=(size, 30)),
        "loading_slope": slopes * units,
        "factor": rng.normal(size=(30, 30)),
    }
    return jb.Rows(**given, eps=0.05), given, rng.normal(size=(5, 20)) / units


def excess(given, x, quantile):
    noise = (given["loading"] + given["loading_slope"] @ x) @ given["factor"]
    return given["offset"] + given["slope"] @ x + quantile * np.linalg.norm(noise, axis=1)


@pytest.mark.parametrize(("rank", "entries"), [(1, 3), (3, 5), (20, 22)])
def test_a_cone_has_an_entry_for_each_direction_that_the_decision_moves(rank, entries):
    rows, given, points = rows_of_rank(rank)
    (cone,) = rows.cones(np.array([0]), np.array([2.0]), rows.offset)
    assert len(cone.b) == entries
    for x in points:
        slack = cone.b - cone.times(x)
        assert np.linalg.norm(slack[1:]) - slack[0] == pytest.approx(excess(given, x, 2)[0], 1e-12)


def test_a_faint_direction_of_a_variable_in_small_units_is_kept():
    rows, given, points = rows_of_rank(1, faint=1e-6)
    (cone,) = rows.cones(np.array([0]), np.array([2.0]), rows.offset)
    slack = cone.b - cone.times(points[0])
    right = excess(given, points[0], 2)[0]
    assert np.linalg.norm(slack[1:]) - slack[0] == pytest.approx(right, 1e-12)


def test_tangents_touch_their_cones_and_cut_nothing_off():
    rows, given, (here, *others) = rows_of_rank(3, size=4)
    index = np.array([1, 3])
    block = tangent_rows(rows, rows.margins(here), index, np.full(2, 2.0))
    assert block.times(here) - block.b == pytest.approx(excess(given, here, 2)[index])
    for x in others:
        assert (block.times(x) - block.b <= excess(given, x, 2)[index]).all()


def test_a_row_over_many_independent_assets_needs_no_square_array():
    count = 3000
    std = np.random.default_rng(0).uniform(0.1, 0.3, count)
    x, worst = cp.Variable(count), cp.Variable()
    safe = jb.chance([jb.Normal(np.ones(count), std=std) @ x >= worst], 0.05)
    problem = jb.Problem(cp.Maximize(worst), [cp.sum(x) == 1, safe])
    tracemalloc.start()
    try:
        result = problem.solve("boole")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.value == pytest.approx(1 + ndtri(0.05) / np.linalg.norm(1 / std), abs=1e-6)
    assert peak < 8 * count**2 / 2
