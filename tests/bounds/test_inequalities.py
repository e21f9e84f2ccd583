"""The bounds against event spaces that are small enough to enumerate."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jointbounds import bounds

ROUNDING = 1e-12
PAIR_BOUNDS = [
    bounds.hunter_worsley,
    bounds.ditlevsen,
    bounds.kounias,
    bounds.bonferroni,
    bounds.dawson_sankoff,
    bounds.de_caen,
]


@st.composite
def event_spaces(draw):
    """Return p, pairs, the union and the intersection of events on a few weighted outcomes."""
    n = draw(st.integers(1, 6))
    outcome = st.tuples(st.integers(1, 20), st.lists(st.booleans(), min_size=n, max_size=n))
    weights, occurs = zip(*draw(st.lists(outcome, min_size=1, max_size=12)), strict=True)
    total = sum(weights) + draw(st.sampled_from([0, 10, 1000]))
    weights, occurs = np.array(weights), np.array(occurs)
    pairs = (occurs.T * weights) @ occurs / total
    union, every = weights @ occurs.any(axis=1) / total, weights @ occurs.all(axis=1) / total
    return pairs.diagonal(), pairs, union, every


@given(event_spaces())
def test_every_bound_holds(space):
    p, pairs, union, every = space
    intervals = [bounds.frechet_union(p)]
    intervals += [f(p, pairs) for f in (bounds.ditlevsen, bounds.kounias, bounds.bonferroni)]
    intervals += [
        (bounds.dawson_sankoff(p, pairs), bounds.hunter_worsley(p, pairs)),
        (bounds.de_caen(p, pairs), bounds.improved_boole(p, every)),
    ]
    for low, high in intervals:
        assert 0 <= low <= union + ROUNDING
        assert union - ROUNDING <= high <= 1
    low, high = bounds.frechet_intersection(p)
    assert low - ROUNDING <= every <= high + ROUNDING


@given(event_spaces())
def test_hunter_is_the_best_upper_bound(space):
    p, pairs, _, every = space
    others = [f(p, pairs).high for f in (bounds.ditlevsen, bounds.kounias, bounds.bonferroni)]
    others.append(bounds.improved_boole(p, every))
    assert bounds.hunter_worsley(p, pairs) <= min(others) + ROUNDING
    assert max(others) <= bounds.boole(p) + ROUNDING


@given(event_spaces())
def test_the_frechet_variant_never_beats_boole(space):
    assert bounds.improved_boole_frechet(space[0]) == pytest.approx(bounds.boole(space[0]))


@pytest.mark.parametrize("scale", [1, 1e-290])
def test_an_example_worked_by_hand(scale):
    p = scale * np.array([0.1, 0.3, 0.2])
    pairs = scale * np.array([[0, 0.06, 0.08], [0.06, 0, 0.1], [0.08, 0.1, 0]])
    expected = [0.42, (0.4, 0.42), (0.4, 0.42), (0.36, 0.44), 0.36]
    expected.append(0.01 / 0.24 + 0.09 / 0.46 + 0.04 / 0.38)
    for bound, value in zip(PAIR_BOUNDS, expected, strict=True):
        np.testing.assert_allclose(bound(p, pairs), scale * np.array(value))
    np.testing.assert_allclose(bounds.improved_boole(p, 0.05 * scale), 0.5 * scale)


def test_first_order_values():
    assert bounds.boole([0.7, 0.6]) == bounds.improved_boole([0.7, 0.6], 0.1) == 1
    assert bounds.frechet_union([0.1, 0.25]) == pytest.approx((0.25, 0.35))
    assert bounds.frechet_intersection([0.9, 0.8]) == pytest.approx((0.7, 0.8))
    assert bounds.sidak([0.5, 0.5]) == 0.75
    assert bounds.sidak([1e-30, 1e-30]) == pytest.approx(2e-30, abs=0)


def test_no_events():
    assert bounds.boole([]) == bounds.improved_boole([], 0) == bounds.sidak([]) == 0
    assert bounds.frechet_intersection([]) == (1, 1)
    for bound in PAIR_BOUNDS:
        assert np.all(np.array(bound([], np.zeros((0, 0)))) == 0)


def test_dawson_sankoff_is_the_best_of_its_family():
    p, pairs = np.full(6, 0.1), np.full((6, 6), 0.07)
    family = [2 * 0.6 / (k + 1) - 2 * 1.05 / (k * (k + 1)) for k in range(1, 7)]
    assert bounds.dawson_sankoff(p, pairs) == pytest.approx(max(family))


def test_hunter_finds_the_best_of_all_trees():
    pairs = np.random.default_rng(0).uniform(0, 0.02, (4, 4))
    pairs += pairs.T
    edges = itertools.combinations(itertools.combinations(range(4), 2), 3)
    trees = [tree for tree in edges if len(set(np.ravel(tree))) == 4]
    best = max(sum(pairs[edge] for edge in tree) for tree in trees)
    assert bounds.hunter_worsley([0.1] * 4, pairs) == pytest.approx(0.4 - best)


@pytest.mark.parametrize(("variables", "count"), [(37, 8_321.03), (888, 178_521.03)])
def test_the_papers_scenario_counts(variables, count):
    assert bounds.scenario_count(0.01, 0.01, variables) == pytest.approx(count, abs=0.005)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.boole([0.1, 1.5]), r"p\[1\] is 1.5"),
        (lambda: bounds.boole([np.nan]), r"p\[0\] is nan"),
        (lambda: bounds.boole([[0.1, 0.2]]), "shape"),
        (lambda: bounds.boole(["often"]), "p must be"),
        (lambda: bounds.improved_boole([0.1, 0.2], 0.15), "smallest p"),
        (lambda: bounds.improved_boole([0.1, 0.2], -0.1), "p_all"),
        (lambda: bounds.de_caen([0.1, 0.2], [[0, 0.15], [0.15, 0]]), r"pairs\[0, 1\]"),
        (lambda: bounds.de_caen([0.9, 0.9], [[0, 0.5], [0.5, 0]]), "from 0.8 to 0.9"),
        (lambda: bounds.kounias([0.1, 0.2], [[0, 0.05], [0, 0]]), "not symmetric"),
        (lambda: bounds.kounias([0.1, 0.2], [0.05]), "shape"),
        (lambda: bounds.scenario_count(5, 0.01, 3), "write 0.05"),
        (lambda: bounds.scenario_count(0.1, 0.01, 2.5), "variables"),
        (lambda: bounds.pair_tail(0, 0, 1.1), "rho"),
        (lambda: bounds.pair_tail(np.nan, 0, 0), "NaN"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
