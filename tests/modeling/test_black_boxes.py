"""Black boxes in `chance`, against closed forms and plain simulation."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import ndtr, ndtri

import jointbounds as jb

QUICK = jb.methods.Joint(rtol=0.01)


def stress(area, load):
    return np.exp(load) / area


def lognormal_limit(eps=0.05, **options):
    """The least area is exp(mean + 0.5 * quantile)."""
    area, mean = cp.Variable(bounds=[0.5, 20], name="area"), cp.Parameter(value=0.0)
    value = jb.blackbox(stress, area, jb.Normal(mean, std=0.5), **options)
    holds = jb.chance([value <= 1], eps=eps, name="holds")
    return jb.Problem(cp.Minimize(area), [holds]), area, mean, value


def true_risk(area, mean=0.0):
    return ndtr((mean - np.log(area)) / 0.5)


def test_the_norm_problem():
    x, xi = cp.Variable(10, nonneg=True), jb.Normal(np.zeros((10, 10)))
    squares = jb.blackbox(lambda x, xi: ((xi * x[:, None]) ** 2).sum(axis=2), x, xi, shape=10)
    safe = jb.chance([squares <= 100], eps=0.1)
    result = jb.Problem(cp.Maximize(cp.sum(x)), [safe]).solve()
    assert result.guaranteed
    assert result.value == approx(20.8185, rel=0.01)
    # The rows are independent, and each is a weighted sum of squares.
    squares = np.random.default_rng(0).chisquare(1, (2_000_000, 10))
    assert 0.095 <= 1 - (squares @ x.value**2 <= 100).mean() ** 10 <= 0.102


def test_the_four_branches():
    def branches(z):
        u, v = z.T
        return np.stack([np.abs(u) - 0.2 * v**2, np.abs(v)], axis=1)

    z = jb.Normal(np.zeros(2))
    as_function = [jb.blackbox(branches, z, shape=2) <= [3, 3.5]]
    as_atoms = [cp.abs(z[0]) <= 3 + 0.2 * z[1] ** 2, cp.abs(z[1]) <= 3.5]
    for constraints in (as_function, as_atoms):
        risk = jb.risk(constraints, rtol=0.02)
        assert risk.low <= 2.22280e-3 <= risk.high <= 1.05 * risk.low


@pytest.mark.parametrize("calls", [None, 2000])
def test_joint_holds_the_function_itself_to_eps(calls):
    problem, area, _, value = lognormal_limit(calls=calls)
    result = problem.solve()
    assert (result.status, result.guaranteed, result.local) == ("optimal", True, True)
    assert 0.045 <= true_risk(area.value) <= 0.0501
    assert result.risk["holds"].value == approx(true_risk(area.value), rel=0.03)
    assert result.binding["holds"] == ["0"]
    assert result.tolerance["holds"] == 0
    assert result.best_possible == approx(0.5)
    assert (result.simulate(value, 100_000) > 1).mean() == approx(true_risk(area.value), rel=0.06)


def test_other_methods_work_on_the_tangent_and_say_so():
    problem, area, _, _ = lognormal_limit()
    result = problem.solve("boole")
    assert area.value == approx(np.exp(0.5 * ndtri(0.95)), rel=0.01)
    assert not result.guaranteed
    assert "tangent" in result.message


def test_a_budget_is_kept_even_by_two_constraints_that_share_it():
    counts = []

    def counted(area, load):
        counts.append(len(load))
        return stress(area, load)

    area = cp.Variable(bounds=[0.5, 20])
    value = jb.blackbox(counted, area, jb.Normal(0, std=0.5), calls=60)
    both = [jb.chance(value <= 1, eps=0.05), jb.chance(value <= 2, eps=0.001)]
    jb.Problem(cp.Minimize(area), both).solve()
    assert 0 < sum(counts) <= 60
    counts.clear()
    area.value = 3.0
    jb.risk(value <= 1)
    assert 0 < sum(counts) <= 60


def test_a_jacobian_saves_calls_and_gives_the_same_decision():
    weights, spent, found = np.linspace(0.1, 0.3, 12), [], []

    def total(area, loads):
        spent[-1] += len(area)
        return np.exp(loads @ weights) / area

    def jacobian(area, loads):
        value = np.exp(loads @ weights) / area
        return -value / area, value[:, None] * weights

    for given in (None, jacobian):
        spent.append(0)
        area = cp.Variable(bounds=[1, 10])
        value = jb.blackbox(total, area, jb.Normal(np.zeros(12)), jacobian=given, calls=np.inf)
        found.append(jb.Problem(cp.Minimize(area), [jb.chance(value <= 1, 0.05)]).solve("boole"))
    exact = np.exp(np.linalg.norm(weights) * ndtri(0.95))
    assert [result.value for result in found] == approx([exact, exact], rel=0.01)
    assert spent[1] < spent[0] / 5


def test_an_identity_around_products_of_noise_and_variables_changes_nothing():
    # The cattle feed of van de Panne and Popp, whose least cost is 29.894291.
    x = cp.Variable(4, nonneg=True)
    protein = jb.Normal([12, 11.9, 41.8, 52.1], std=np.sqrt([0.28, 0.19, 20.5, 0.62]))
    total = jb.blackbox(lambda parts: parts.sum(axis=1), cp.multiply(protein, x))
    others = [cp.sum(x) == 1, np.array([2.3, 5.6, 11.1, 1.3]) @ x >= 5]
    cost = cp.Minimize(np.array([24.55, 26.75, 39, 40.5]) @ x)
    problem = jb.Problem(cost, [jb.chance(total >= 21, eps=0.05), *others])
    # One tangent is exact only if it keeps the products.
    assert problem.solve(jb.methods.OnTangent("boole", refit=False)).value == approx(29.894291)


def test_black_boxes_stand_beside_linear_and_convex_rows():
    x, w, v = cp.Variable(3, bounds=[0, 10]), jb.Normal(np.zeros(3)), jb.Normal()
    cube, grown = jb.blackbox(lambda w: w**3, w[0]), jb.blackbox(np.exp, w[1:], shape=2)
    rows = {
        "cube": cp.abs(cube) / 2 <= x[0],
        "grown": 2 * grown[0] + 1 <= 10 * cp.sqrt(x[1]),
        "linear": w[2] <= x[2],
        "plain": x[2] >= 0.1,
    }
    y = cp.Variable()
    mixed, linear = jb.chance(rows, eps=0.1), jb.chance(v <= y, eps=0.01)
    result = jb.Problem(cp.Minimize(cp.sum(x) + y), [mixed, linear]).solve(QUICK)
    a, b, c = x.value
    held = (2 * ndtr(np.cbrt(2 * a)) - 1) * ndtr(np.log(5 * np.sqrt(b) - 0.5)) * ndtr(c)
    assert result.guaranteed
    assert 0.095 <= 1 - held <= 0.1005
    assert result.risk[mixed].value == approx(1 - held, rel=0.02)
    assert set(result.binding[mixed]) <= {"cube.0", "cube.1", "grown", "linear"}
    assert result.system(linear).risk().value == approx(0.01, rel=0.05)
    with pytest.raises(ValueError, match=r"no Gaussian system.*jb\.risk"):
        result.system(mixed)


def test_a_new_parameter_or_eps_is_seen_by_the_next_solve():
    problem, area, mean, _ = lognormal_limit()
    problem.solve("boole")
    mean.value, problem.chances[0].eps = 1.0, 0.01
    problem.solve(QUICK)
    assert true_risk(area.value, 1.0) == approx(0.01, rel=0.05)


def test_tables_leave_the_start_as_it_was():
    problem, area, _, _ = lognormal_limit()
    area.value = 3.0
    table = problem.compare(["deterministic", "boole", QUICK])
    assert table.guaranteed.tolist() == [False, False, True]
    assert table.risk.tolist() == approx([0.5, 0.05, 0.05], rel=0.05)
    curve = problem.frontier([0.1, 0.01], method=QUICK)
    assert true_risk(curve.value.to_numpy()) == approx([0.1, 0.01], rel=0.05)
    assert area.value == 3.0


@pytest.mark.parametrize("bound", [30, 2e3, 1e5])
@pytest.mark.parametrize("calls", [None, 20_000])
def test_a_loose_bound_does_not_put_the_start_where_the_function_has_no_value(bound, calls):
    x = cp.Variable(nonneg=True)
    room = jb.blackbox(lambda x, w: np.sqrt(10 - x) + 0.1 * w, x, jb.Normal(), calls=calls)
    result = jb.Problem(cp.Maximize(x), [jb.chance(room >= 2, eps=0.05), x <= bound]).solve()
    assert result.status == "optimal"
    assert x.value == approx(10 - (2 + 0.1 * ndtri(0.95)) ** 2, rel=0.005)


def test_the_search_starts_at_the_values_and_reports_a_guess():
    # Safe decisions lie on both sides of a hill, and a local search keeps to its own.
    x = cp.Variable(bounds=[-5, 7], name="x")
    height = jb.blackbox(lambda x, w: w + 4 - x**2, x, jb.Normal())
    problem = jb.Problem(cp.Minimize(cp.square(x)), [jb.chance(height <= 0, eps=0.05)])
    assert "started at a guess, x = 1" in problem.solve("boole").message
    for start in (-4.0, 4.0):
        x.value = start
        assert "guess" not in problem.solve("boole").message
        assert x.value == approx(np.sign(start) * np.sqrt(4 + ndtri(0.95)), rel=0.01)


def test_a_problem_can_be_pickled():
    problem = pickle.loads(pickle.dumps(lognormal_limit()[0]))
    assert true_risk(problem.solve("boole").value) == approx(0.05, rel=0.01)


def test_a_result_can_be_pickled():
    problem, area, _, value = lognormal_limit()
    result = problem.solve(QUICK)
    result_again, value_again = pickle.loads(pickle.dumps((result, value)))
    assert result_again.risk["holds"].value == approx(true_risk(area.value), rel=0.03)
    assert (result_again.simulate(value_again, 5) == result.simulate(value, 5)).all()


def test_samples_reach_a_black_box():
    draws = stats.gamma(2).rvs((2, 4000), random_state=0)
    x = cp.Variable(bounds=[1, 100])
    value = jb.blackbox(lambda x, w: w**2 / x, x, jb.Samples(draws[0], held_out=draws[1]))
    safe = jb.chance(value <= 1, eps=0.1)
    result = jb.Problem(cp.Minimize(x), [safe]).solve("cvar")
    assert not result.guaranteed
    assert result.risk[safe].value == (draws[1] ** 2 > x.value).mean()


def test_nan_fails_only_the_rows_that_use_it():
    w = jb.Normal()
    both = jb.blackbox(lambda w: np.stack([w, np.sqrt(w + 1)], axis=1), w, shape=2)
    assert jb.risk(both[0] <= 2).value == approx(ndtr(-2), rel=0.02)
    assert jb.risk(both[1] <= 100).value == approx(ndtr(-1), rel=0.02)


def test_simulate_gives_the_function_every_input_with_the_draws_first():
    x, w, p = cp.Variable((2, 3)), jb.Normal(np.zeros(3)), cp.Parameter(value=2.0)
    result = jb.Problem(cp.Minimize(cp.sum(x)), [jb.chance(x[0] >= w, 0.1), x >= 1]).solve("boole")

    def function(x, w, p, table):
        w *= p[:, None]
        return x * w[:, None] + table

    table = [[1, 2, 3], [4, 5, 6]]
    value = jb.blackbox(function, x, w, p, table, shape=(2, 3))
    draws = result.simulate(w, 7)[:, None]
    expected = x.value * 2 * draws + table + draws
    assert result.simulate(value + cp.vstack([w, w]), 7) == approx(expected)


def wiggle(u, v):
    return np.stack([np.sin(u).sum(axis=1) * v[:, 0], np.exp(u[:, 0] * v[:, 1] / 9)], axis=1)


def wiggle_in_u(u, v):
    first = np.cos(u) * v[:, :1]
    second = np.zeros_like(u)
    second[:, 0] = np.exp(u[:, 0] * v[:, 1] / 9) * v[:, 1] / 9
    return np.stack([first, second], axis=1), None


@pytest.mark.parametrize("jacobian", [None, wiggle_in_u])
@pytest.mark.parametrize("products", [False, True])
@pytest.mark.parametrize("width", [1, 9])
def test_the_chain_rule_agrees_with_plain_differences(width, products, jacobian):
    rng = np.random.default_rng(width)
    A, B, mean = rng.normal(size=(width, 3)), rng.normal(size=(width, 2)), np.array([0.3, -1.0])

    def rows(x, w, multiply, stack, box):
        u = A @ x + B @ w + (multiply(A @ x, B @ w) if products else 0)
        y = box(u, stack([x[0] + 1, w[1]]))
        return stack([y[0] * x[1] + w[0] * x[2], 3 * y[1] - y[0] - x[0], w[1] + x[1]])

    def truth(x, error):
        return rows(
            x, mean + error, np.multiply, np.hstack, lambda u, v: wiggle(u[None], v[None])[0]
        )

    def box(u, v):
        return jb.blackbox(wiggle, u, v, shape=2, jacobian=jacobian)

    x = cp.Variable(3, value=[0.5, -0.7, 0.2])
    safe = jb.chance(rows(x, jb.Normal(mean, std=0.3), cp.multiply, cp.hstack, box) <= 0, 0.1)
    compiled = jb.Problem(cp.Minimize(0), [safe]).compiler.compile(rng, None).constraints[0]
    at, errors = compiled.start, rng.normal(0, 0.3, (4, 2))
    assert at == approx(x.value)
    assert compiled.values(at, errors) == approx(np.array([truth(at, e) for e in errors]))
    for error, slopes in zip(errors, compiled.slopes(at, errors), strict=True):
        in_x = [(truth(at + h, error) - truth(at - h, error)) / 2e-6 for h in 1e-6 * np.eye(3)]
        in_w = [(truth(at, error + h) - truth(at, error - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
        assert slopes == approx(np.transpose(in_x), abs=2e-3)
        tangent = compiled.touching(at, error)
        loading = tangent.error_loading(at)
        assert loading == approx(np.transpose(in_w), abs=2e-3)
        assert tangent.offset + tangent.slope @ at + loading @ error == approx(truth(at, error))
        moved = [(tangent.error_loading(at + h) - loading) @ error for h in np.eye(3)]
        assert tangent.slope.T + moved == approx(np.array(in_x), abs=2e-3)


x, w = cp.Variable(2, name="x"), jb.Normal(np.ones(2), name="w")
size = jb.blackbox(np.hypot, x, w, shape=2, name="size")
cheapest = cp.Minimize(cp.sum(x))


def solved(function, **options):
    value = jb.blackbox(function, x, w, name="f", **options)
    return jb.Problem(cheapest, [jb.chance(value <= 1, 0.1)]).solve("boole")


REFUSED = [
    (lambda: jb.Problem(cp.Minimize(size[0])), r"objective holds the black box size\(x, w\)"),
    (lambda: jb.Problem(cheapest, [size <= 1]), "is random.*jb.chance"),
    (lambda: jb.Problem(cheapest, [jb.blackbox(np.sum, x) <= 1]), "black box but no noise"),
    (lambda: jb.chance([w <= x, jb.blackbox(np.sum, x) <= 1], 0.1), "black box but no noise"),
    (lambda: jb.expectation(size), "expected value of the black box.*simulate"),
    (lambda: jb.MinimizeRisk(size <= 1), "MinimizeRisk.*frontier"),
    (lambda: jb.chance(size == 1, 0.1), "random equality"),
    (lambda: jb.chance(cp.square(size) <= 1, 0.1), "inside the black box's function"),
    (lambda: jb.chance(size @ w <= 1, 0.1), "inside the black box's function"),
    (lambda: jb.chance(cp.exp(w) <= x, 0.1), "jb.blackbox"),
    (lambda: jb.chance(w @ w <= x, 0.1), "jb.blackbox"),
    (lambda: jb.chance(x / w <= 1, 0.1), "jb.blackbox"),
    (lambda: jb.chance(w @ cp.square(x) <= 1, 0.1), "jb.blackbox"),
    (lambda: jb.blackbox(np.hypot, x, cp.exp(w)), 'Input 2 of "hypot".*not affine'),
    (lambda: jb.blackbox(np.hypot, cp.square(x), w), "Input 1.*not affine"),
    (lambda: jb.blackbox(np.exp, size), "another black box"),
    (lambda: jb.blackbox(np.exp, [x[0], w[0]]), "cp.hstack"),
    (lambda: jb.blackbox(np.exp, w, "steel"), "functools.partial"),
    (lambda: jb.blackbox(np.exp), "needs inputs"),
    (lambda: jb.blackbox(x + w), "function must be callable"),
    (lambda: jb.blackbox(np.exp, w, shape=2.5), "shape must be"),
    (lambda: jb.blackbox(np.exp, w, calls=0), "calls must be"),
    (lambda: jb.blackbox(np.exp, w, jacobian=np.eye(2)), "jacobian must be"),
    (lambda: solved(np.hypot), r'"f" returned shape \(\d+, 2\).*shape=\(\)'),
    (lambda: solved(lambda x, w: np.sum(x * w)), r"returned shape \(\)"),
    (lambda: jb.risk(jb.blackbox(np.exp, w) ** 2 <= 1), r"returned shape \(\d+, 2\)"),
    (lambda: solved(lambda x, w: None), "returned NoneType"),
    (lambda: solved(lambda x, w: 1j * w, shape=2), "returned complex"),
    (lambda: solved(np.add, shape=2, jacobian=lambda x, w: x), "each of its 2 inputs"),
    (lambda: solved(np.add, shape=2, jacobian=lambda x, w: (x, w)), "the shape of input 1"),
]


@pytest.mark.parametrize(("build", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_cannot_be_served_is_refused_with_a_remedy(build, message):
    with pytest.raises(ValueError, match=message) as caught:
        build()
    assert not hasattr(caught.value, "__notes__")


def test_a_function_that_raises_is_named_with_what_it_was_given():
    with pytest.raises(IndexError, match=r'"f" was called with arrays of shapes \(\d+, 2\)'):
        solved(lambda x, w: x[:, 2])
