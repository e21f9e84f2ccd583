"""`joint` on a dear function with corners, judged by quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import norm

import jointbounds as jb


def capped_inflow(eps, bend=0.0, limit=2.0, hidden=None, **options):
    """u + bend·u² stays below the limit, with u = min(first error, x) + second error."""

    def inflow(x, errors):
        return np.minimum(errors[:, :1], x) + errors[:, 1:]

    def function(x, errors):
        u = inflow(x, errors)
        excess = u + bend * u**2 - limit
        return excess if hidden is None else np.where(hidden(errors)[:, None], np.nan, excess)

    def surrogate(x, error):
        u = inflow(x, error[None])[0, 0]
        rise = 1 + 2 * bend * u
        return jb.Surrogate(
            lambda x, errors, rows: u + bend * u**2 - limit + rise * (inflow(x, errors) - u),
            lambda x, errors, rows: rise * (errors[:, :1, None] > x),
            loading=np.full((1, 2), rise),
        )

    return jb.BlackBoxRows(
        function,
        size=1,
        start=[-3.0],
        factor=np.eye(2),
        eps=eps,
        surrogate=surrogate,
        **{"calls": np.inf} | options,
    )


def true_risk(cap, bend=0.0, limit=2.0):
    most = brentq(lambda u: u + bend * u**2 - limit, 0, 6)
    below = quad(lambda first: norm.pdf(first) * ndtr(first - most), -9, cap)[0]
    return below + ndtr(-cap) * ndtr(cap - most)


HIGHEST_CAP = jb.ConeProgram(linear=[-1], lower=-5, upper=5)


@pytest.mark.parametrize("bend", [0, 0.1, -0.05])
@pytest.mark.parametrize("eps", [0.05, 1e-2, 1e-4])
def test_eps_is_spent_and_kept(eps, bend):
    found = jb.solve(HIGHEST_CAP, [capped_inflow(eps, bend)])
    risk, [estimate] = true_risk(found.x[0], bend), found.risks
    assert (found.status, found.guaranteed, found.local) == ("optimal", True, True)
    assert 0.92 * eps < risk <= estimate.high <= eps
    assert "surrogate" in found.message


def test_the_intervals_cover():
    fixed = jb.ConeProgram(linear=[0], lower=-0.2, upper=-0.2)
    box, truth = capped_inflow(0.05, 0.1), true_risk(-0.2, 0.1)
    risks = [jb.solve(fixed, [box], rng=seed).risks[0] for seed in range(60)]
    assert sum(not risk.low <= truth <= risk.high for risk in risks) <= 2


def test_a_function_that_gives_nan_beside_the_limit_counts_that_as_failure():
    box = capped_inflow(0.01, hidden=lambda errors: errors[:, 1] > 2.2)
    assert not jb.solve(HIGHEST_CAP, [box]).guaranteed


def test_the_budget_of_calls_is_kept():
    found = jb.solve(HIGHEST_CAP, [capped_inflow(0.01, 0.1, calls=20)])
    assert (found.status, found.guaranteed) == ("user_limit", False)
    assert found.constraints[0].usage.calls <= 20


def test_a_cost_that_only_the_black_box_bounds_has_an_optimum():
    found = jb.solve(jb.ConeProgram(linear=[-1]), [capped_inflow(0.05)])
    assert found.status == "optimal"
    assert 0.046 < true_risk(found.x[0]) < 0.05
