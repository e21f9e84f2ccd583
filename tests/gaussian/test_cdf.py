import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import sparse
from scipy.special import log_ndtr, ndtr, stdtr

import jointbounds as jb
from tests.gaussian import boxes
from tests.gaussian.known import equicorrelated

INF = np.inf


def random_covs(rng, count, dim):
    factors = rng.standard_normal((count, dim, dim + 1))
    return factors @ factors.mT


@pytest.mark.filterwarnings("ignore::jointbounds.ConvergenceWarning")
def test_the_error_covers_untidy_boxes_and_is_small_on_ordinary_ones():
    for shares, lower, upper in map(boxes.one_factor_box, [*range(40), 358, 530]):
        found = jb.cdf(upper, boxes.one_factor_cov(shares), lower)
        exact = boxes.one_factor_log(shares, lower, upper)
        assert abs(math.expm1(exact - found.log_value)) <= found.relative_error + 2e-15
        if np.abs(shares).max() < 0.99:
            assert found.log_value == approx(exact, abs=1e-9)
            assert found.error < 1e-12


@pytest.mark.parametrize("df", [None, 0.5, 4.5, 300])
def test_singular_matrices_with_repeated_rows_and_shared_corners(df):
    for angles, lower, upper in map(boxes.polygon_box, (0, 1, 2, 4, 5) if df else range(32)):
        found = jb.cdf(upper, np.cos(angles[:, None] - angles), lower, df=df)
        exact = boxes.polygon_probability(angles, lower, upper, df)
        assert abs(found.value - exact) <= found.error + 1e-15 < 1e-9


@pytest.mark.parametrize("df", [None, 3])
def test_orthants_at_the_mean(df):
    covs = random_covs(np.random.default_rng(0), 20, 3)
    std = np.sqrt(covs.diagonal(axis1=1, axis2=2))
    rho = (covs / std[:, None] / std[..., None])[:, [0, 0, 1], [1, 2, 2]]
    exact = 1 / 8 + np.arcsin(rho).sum(axis=1) / (4 * np.pi)
    assert jb.cdf(0, covs, df=df).value == approx(exact, abs=5e-15)
    for n in (1, 2, 4, 5):
        assert jb.cdf(0, equicorrelated(n, 0.5), df=df).value == approx(1 / (n + 1), abs=5e-15)
    # Sparre Andersen: a symmetric walk stays below its start with chance C(2n, n) / 4^n.
    assert jb.cdf(0, np.tri(5) @ np.tri(5).T, df=df).value == approx(252 / 4**5, abs=5e-15)


@pytest.mark.parametrize("dim", [2, 3, 4, 5])
def test_the_orthants_around_any_point_sum_to_one(dim):
    rng = np.random.default_rng(dim)
    covs, point = random_covs(rng, 20, dim), 2 * rng.standard_normal((20, dim))
    above = np.arange(2**dim)[:, None, None] >> np.arange(dim) & 1
    found = jb.cdf(np.where(above, INF, point), covs, np.where(above, point, -INF))
    assert found.value.shape == (2**dim, 20)
    assert (np.abs(found.value.sum(axis=0) - 1) <= found.error.sum(axis=0)).all()
    assert found.value.sum(axis=0) == approx(1, abs=1e-14)


@pytest.mark.parametrize(("h", "k", "rho"), [(-30, -25, -0.9), (-6, -6, 0.999), (-3, 2, -0.99)])
def test_far_tails_against_many_digits(h, k, rho):
    with mpmath.workdps(25):
        own = mpmath.sqrt(1 - mpmath.mpf(rho) ** 2)

        def density(x):
            return mpmath.npdf(x) * mpmath.ncdf((k - rho * x) / own)

        top, marks = density(mpmath.mpf(h)), [h - d for d in (8, 1, 0.1, 0.01, 0)]
        exact = mpmath.log(top * mpmath.quad(lambda x: density(x) / top, marks, maxdegree=4))
    assert jb.cdf([h, k], [[1, rho], [rho, 1]]).log_value == approx(float(exact), rel=1e-13)


def test_the_logarithm_is_accurate_at_both_ends():
    limits = np.array([[-1e3, -50, 3, 0, -7], [9, 10, 11, 12, 13], [-1e12, 1, 1, 1, 1e300]])
    assert jb.cdf(limits, np.eye(5)).log_value == approx(log_ndtr(limits).sum(1), rel=1e-12, abs=0)


@pytest.mark.parametrize("df", [0.5, 1, 7, 1e3, 1e9])
def test_students_tail(df):
    t = np.array([-1e40 if df < 10 else -30, -20, -1, 0, 2, 1e6])
    found = jb.cdf(t[:, None], 1, df=df)
    assert found.value == approx(stdtr(df, t), rel=1e-10, abs=0)
    assert found.relative_error.max() < 1e-9


def test_degenerate_limits_and_variables():
    cov = equicorrelated(3, 0.5)
    found = jb.cdf([[INF, INF, INF], [1, INF, INF], [1, -INF, 1], [1, 1, 1e308]], cov)
    assert found.value == approx([1, ndtr(1), 0, jb.cdf([1, 1], cov[1:, 1:]).value], abs=1e-15)
    assert jb.cdf([1, 2, 3], cov, [0, 2, 0]).log_value == -INF
    assert jb.cdf([-1, 1e300, 1e30], cov, df=3).value == approx(stdtr(3, -1), rel=1e-12)
    assert jb.cdf(None, cov, lower=0).value == approx(0.25)
    assert jb.cdf([[1, 2], [1, 1.9]], np.diag([1, 0]), mean=[0, 2]).value == approx([ndtr(1), 0])
    assert jb.cdf([1, 1], [[1, 1], [1, 1]]).value == approx(ndtr(1), abs=1e-12)
    assert jb.cdf([[1, 1], [1, -2]], [[1, -1], [-1, 1]]).value == approx([2 * ndtr(1) - 1, 0])
    assert jb.cdf(np.zeros((0, 3)), cov, gradient=True).cov_gradient.shape == (0, 3, 3)
    thin = jb.cdf(1 + 2.0**-30, cov, 1).value
    assert thin == approx(math.exp(-0.75) / math.sqrt(4 * math.pi**3) * 2.0**-90, rel=1e-6, abs=0)


def test_units_containers_and_batches_change_nothing():
    cov, upper, units = equicorrelated(3, 0.5), np.array([0.25, -1, 2]), np.array([1e-9, 1, 1e12])
    plain = float(jb.cdf(upper, cov))
    assert jb.cdf(
        (upper + 3) * units, cov * np.outer(units, units), mean=3 * units
    ).value == approx(plain, rel=1e-13)
    assert jb.cdf(pd.DataFrame([upper]), pd.DataFrame(cov)).value == approx([plain], rel=1e-13)
    assert jb.cdf(upper.astype(np.float32), sparse.csr_array(cov), df=INF).value == plain
    mixed = jb.cdf(upper, [cov, np.ones((3, 3)), np.zeros((3, 3))])
    assert mixed.value == approx([plain, ndtr(-1), 0], rel=1e-13)


@pytest.mark.parametrize(
    ("dim", "df", "shift"), [(1, None, 0), (2, 4, 0), (3, 500, -2), (5, None, -60)]
)
def test_gradients_match_differences(dim, df, shift):
    rng = np.random.default_rng(dim)
    cov, upper = random_covs(rng, 1, dim)[0], shift + rng.standard_normal(dim)
    lower = upper - np.resize([1.5, INF], dim)
    found = jb.cdf(upper, cov, lower, df=df, gradient=True)
    steps = np.array([1e-6, -1e-6])[:, None]
    way, turn = rng.standard_normal(dim), random_covs(rng, 1, dim)[0]
    for moved, slope in [
        (jb.cdf(upper + steps * way, cov, lower, df=df), found.log_upper_gradient @ way),
        (jb.cdf(upper, cov, lower + steps * way, df=df), found.log_lower_gradient @ way),
        (
            jb.cdf(upper, cov + steps[..., None] * turn, lower, df=df),
            (found.log_cov_gradient * turn).sum(),
        ),
    ]:
        assert slope == approx((moved.log_value[0] - moved.log_value[1]) / 2e-6, rel=1e-5, abs=1e-6)
    assert found.cov_gradient == approx(found.value * found.log_cov_gradient, abs=0)


def test_gradients_of_repeated_rows_and_of_empty_boxes():
    found = jb.cdf([[1, 1], [1, -INF]], np.ones((2, 2)), gradient=True)
    assert found.upper_gradient.sum(axis=1) == approx([math.exp(-0.5) / math.sqrt(2 * math.pi), 0])
    assert np.isnan(found.log_upper_gradient[1]).all()


def test_more_variables_are_sampled_on_shared_points():
    shares = np.linspace(-0.6, 0.9, 7)
    upper = np.array([np.full(7, -2.0), np.full(7, -2 + 1e-6), [0, INF, 1, INF, 2, INF, 0]])
    exact = np.exp([boxes.one_factor_log(shares, np.full(7, -INF), one) for one in upper])
    found = jb.cdf(upper, boxes.one_factor_cov(shares), rng=np.random.default_rng(1))
    assert (np.abs(found.value - exact) <= found.error).all()
    assert (found.relative_error < [1e-3, 1e-3, 1e-11]).all()
    assert np.diff(found.value[:2]) == approx(np.diff(exact[:2]), rel=0.01, abs=0)
    student = jb.cdf(0, equicorrelated(6, 0.5), df=20, rtol=0.02)
    assert abs(student.value - 1 / 7) <= student.error < 0.02 / 7
    with pytest.warns(jb.ConvergenceWarning, match="1 of 1 boxes"):
        jb.cdf(0, equicorrelated(6, 0.5), rtol=1e-8, samples=1024)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"upper": [[0, 0], [0, np.nan]]}, r"upper\[1, 1\] is NaN"),
        ({"upper": [0, 0, 0]}, "upper has shape .* cov is 2 by 2"),
        ({"upper": "high"}, "upper must be a regular array"),
        ({"upper": np.ma.masked_equal([0, 1], 1)}, "masked"),
        ({"lower": [-1, 1]}, r"lower is above upper at \[1\]"),
        ({"mean": [0, INF]}, r"mean\[1\] is inf"),
        ({"cov": [1, 1]}, "square matrix"),
        ({"cov": [np.eye(2), [[1, 2], [2, 1]]]}, r"cov\[1\] is not positive semidefinite"),
        ({"cov": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"cov": [[1, 0], [0, -1]]}, "cannot be negative"),
        ({"upper": np.zeros((3, 2)), "cov": [np.eye(2)] * 4}, r"upper has \(3,\), cov has \(4,\)"),
        ({"upper": pd.Series({"a": 0, "b": 1}), "mean": pd.Series({"b": 0, "a": 1})}, "label"),
        ({"df": 0}, "degrees of freedom"),
        ({"rtol": 5}, "rtol"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jb.cdf(**{"upper": [0, 0], "cov": np.eye(2)} | arguments)


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_limits_that_the_mean_rounds_together_are_no_exact_zero(dim):
    lower, upper = np.full(dim, -INF), np.ones(dim)
    lower[0], upper[0] = 0.0, 1e-17
    with pytest.warns(jb.ConvergenceWarning):
        found = jb.cdf(upper, np.eye(dim), lower, mean=1.0)
    truth = 1e-17 * math.exp(-0.5) / math.sqrt(2 * math.pi) / 2 ** (dim - 1)
    assert abs(found.value - truth) <= found.error < 1e-12


@pytest.mark.parametrize("df", [None, 4.5])
def test_rows_that_contradict_each_other_have_probability_zero_at_once(df):
    # The third and fifth rows need y <= 0, and the fourth needs y >= 1/2.
    A = [[-2, -2], [-1, -2], [2, 2], [0, -2], [-2, -1]]
    lower, upper = [-INF, -1, 0, -INF, -INF], [1, 2, 1, -1, -1]
    found = jb.GaussianSystem(A, lower=lower, upper=upper, df=df).probability(samples=4096)
    assert (found.high, found.samples, found.converged) == (0, 0, True)


def test_a_region_that_is_one_point_is_not_sampled_at_every_scale():
    system = jb.GaussianSystem([[-2, 1], [1, 0], [-1, -1]], upper=[2, -1, 1], df=3)
    with pytest.warns(jb.ConvergenceWarning):
        found = system.probability(samples=4096)
    assert found.low == 0 <= found.value <= found.high < 1e-9
    assert found.samples <= 4096


def test_nor_is_a_point_where_many_rows_meet():
    A = np.random.default_rng(0).normal(size=(7, 3))
    A = np.vstack([A, -A.sum(axis=0)])
    with pytest.warns(jb.ConvergenceWarning):
        found = jb.GaussianSystem(A, upper=A @ np.full(3, 0.3), df=4).probability(samples=2**18)
    assert found.value == 0
    assert found.samples <= 2**18
