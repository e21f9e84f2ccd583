import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import jointbounds as jb

x = cp.Variable(2, name="x")
v, w = jb.Normal(np.ones(2), name="v"), jb.Normal(np.ones(2), name="w")
rows = jb.chance(v <= x, eps=0.1)
cheapest = cp.Minimize(cp.sum(x))
problem = jb.Problem(cheapest, [rows])
labelled = pd.DataFrame(np.eye(2), index=["b", "a"], columns=["b", "a"])


def with_samples(*samples):
    return jb.Problem(cheapest, [jb.chance(sum(samples) <= x, eps=0.1)])


REFUSED = [
    (lambda: jb.chance(v @ w <= x[0], 0.1), "v @ w combines noise with noise"),
    (lambda: jb.chance(cp.multiply(v, v + 1) <= x, 0.1), "noise with noise"),
    (lambda: jb.chance(x / v <= 1, 0.1), "divides by noise"),
    (lambda: jb.chance(v == x, 0.1), "v == x is a random equality.*cp.abs"),
    (lambda: jb.chance(cp.exp(v) <= x, 0.1), r"exp\(v\) is not affine in the noise"),
    (lambda: jb.chance(cp.abs(v) >= x, 0.1), "not affine in the noise"),
    (lambda: jb.chance(cp.cumprod(v) <= x, 0.1), "not affine in the noise"),
    (lambda: jb.chance(cp.abs(v) + cp.abs(w) <= x, 0.1), "not affine in the noise"),
    (lambda: jb.chance(cp.sum(cp.abs(v)) <= x, 0.1), "not affine in the noise"),
    (lambda: jb.chance(v @ cp.square(x) <= 1, 0.1), "coefficient is not a plain affine"),
    (lambda: jb.chance((v @ x) * x[0] <= 1, 0.1), "coefficient is not a plain affine"),
    (lambda: jb.chance(v <= cp.square(x), 0.1), "not convex"),
    (lambda: jb.chance(cp.SOC(x[0], v), 0.1), "not an inequality"),
    (lambda: jb.chance(x <= 1, 0.1), "needs an inequality with noise"),
    (lambda: jb.chance([[v <= x]], 0.1), "Join lists"),
    (lambda: jb.chance(v - x, 0.1), "no cvxpy constraint"),
    (lambda: jb.chance(v <= x, 5), "write 0.05"),
    (lambda: jb.chance(v <= x, 0), "eps must be a probability"),
    (lambda: jb.Problem(cheapest, [v <= x]), "v <= x is random.*jb.chance"),
    (lambda: jb.Problem(cp.Minimize(v @ x), [rows]), "jb.expectation"),
    (lambda: jb.Problem(cp.Maximize(cp.norm(x)), [rows]), "not convex"),
    (lambda: jb.Problem(cheapest, rows), "must be a list"),
    (lambda: jb.Problem(cp.Minimize(0), [jb.chance(v <= 1, 0.1)]), "GaussianSystem"),
    (lambda: jb.Problem(jb.MinimizeRisk(rows), [rows]), "also a constraint"),
    (lambda: jb.Problem(jb.MinimizeRisk(rows)).solve("boole"), '"joint" only'),
    (lambda: jb.expectation(cp.exp(v - x)), "expected value of"),
    (lambda: jb.expectation(v @ w), "noise with noise"),
    (lambda: jb.expectation(cp.square(cp.square(v))), "expected value of"),
    (lambda: jb.expectation(cp.power(v, 4)), "expected value of"),
    (lambda: problem.solve("bool"), 'Did you mean "boole"'),
    (lambda: problem.solve("SCS"), 'solver="SCS"'),
    (lambda: problem.solve(jb.methods.Boole), r"Boole\(\)"),
    (lambda: problem.solve(rtol=0.01), r"jb.methods.Joint\(rtol=0.01\)"),
    (lambda: problem.solve(max_itter=5), "max_itter=5 is not a setting"),
    (lambda: problem.solve(solver="NOSUCH"), "not installed"),
    (lambda: jb.Problem(cheapest, [jb.chance(v <= x + np.nan, 0.1)]).solve(), "NaN"),
    (lambda: jb.Problem(cheapest, [rows, x <= cp.Parameter(name="p")]).solve(), "p has no value"),
    (lambda: with_samples(jb.Samples(np.eye(2))).solve("joint"), "needs Gaussian noise"),
    (
        lambda: with_samples(jb.Samples(np.eye(2)), jb.Samples(np.ones((3, 2)))).solve("cvar"),
        "equally many",
    ),
    (lambda: setattr(v, "value", np.ones(2)), "v is random"),
    (lambda: jb.Normal(np.zeros(3), np.eye(2)), "mean has 3 entries"),
    (lambda: jb.Normal(np.zeros(2), [[1, 2], [2, 1]]), "not positive semidefinite"),
    (lambda: jb.Normal(np.zeros(2), [1, 2]), "standard deviations"),
    (lambda: jb.Normal(np.zeros(2), cp.Parameter((2, 2))), "cov must be numbers"),
    (lambda: jb.Normal([0, np.nan]), "mean holds NaN"),
    (lambda: jb.Normal(0, std=-1), "std must not be negative"),
    (lambda: jb.Normal(np.zeros(2), std=[1, 2, 3]), "does not fit"),
    (lambda: jb.Normal(0, 1, std=1), "only one"),
    (lambda: jb.Normal(x), "must not hold variables"),
    (lambda: jb.Normal(pd.Series({"a": 0, "b": 1}), labelled), "label their entries differently"),
    (lambda: jb.Samples([1.0]), "at least 2"),
    (lambda: jb.Samples(np.eye(2), held_out=np.eye(3)), "held_out has shape"),
    (lambda: jb.rollout(np.eye(3), np.ones((2, 1)), np.ones(2), np.ones(4)), "A must have shape"),
]


@pytest.mark.parametrize(("build", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_cannot_be_done_is_refused_with_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_risk_above_one_half_is_questioned():
    with pytest.warns(UserWarning, match="write 0.05"):
        reckless = jb.chance(v @ x >= 1, 0.95)
    with pytest.raises(ValueError, match="non-convex"):
        jb.Problem(cheapest, [reckless]).solve("boole")


def test_cvxpy_loads_only_with_a_modelling_name():
    code = (
        "import sys, jointbounds as jb; jb.GaussianSystem, jb.solve, jb.bounds;"
        "assert 'cvxpy' not in sys.modules; jb.Normal; assert 'cvxpy' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
