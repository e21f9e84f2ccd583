import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse, stats

import jointbounds as jb

RNG = np.random.default_rng(1)
N, P, SIZE = 40, 6, 5
DATA = {
    "offset": -RNG.uniform(1, 2, N),
    "slope": RNG.uniform(0, 1, (N, SIZE)),
    "loading": 0.03 * RNG.normal(size=(N, P)),
    "loading_slope": 0.1 * RNG.normal(size=(N, P, SIZE)),
    "factor": RNG.normal(size=(P, 4)),
    "eps": 0.05,
}


def program():
    cone = jb.Cone("nonneg", [[1, 1, 0, 0, 0]], [0.1])
    return jb.ConeProgram(
        linear=-np.ones(SIZE), quadratic=np.eye(SIZE), constant=2, lower=0, upper=0.4, cones=[cone]
    )


@pytest.mark.parametrize("as_sparse", [False, True])
def test_boole_equals_the_cone_program_written_by_hand(as_sparse):
    x = cp.Variable(SIZE, bounds=[0, 0.4])
    spreads = [
        cp.norm((w + dw @ x) @ DATA["factor"])
        for w, dw in zip(DATA["loading"], DATA["loading_slope"], strict=True)
    ]
    rows = DATA["offset"] + DATA["slope"] @ x + stats.norm.isf(0.05 / 100) * cp.hstack(spreads)
    objective = cp.Minimize(cp.sum_squares(x) / 2 - cp.sum(x) + 2)
    expected = cp.Problem(objective, [rows <= 0, x[0] + x[1] <= 0.1]).solve(cp.CLARABEL)

    data = dict(DATA)
    if as_sparse:
        for name in ("slope", "loading_slope", "factor"):
            data[name] = sparse.csr_array(data[name].reshape(-1, data[name].shape[-1]))
    solution = jb.solve(program(), [jb.Rows(**data, count=100)], method="boole")
    assert solution.value == approx(expected, rel=1e-6)
    assert solution.x == approx(x.value, abs=1e-3)


def test_joint_with_turning_rows_spends_eps_and_is_called_local():
    solution = jb.solve(program(), [jb.Rows(**DATA)])
    x, draws = solution.x, np.random.default_rng(2).standard_normal((1_000_000, 4))
    loading = (DATA["loading"] + DATA["loading_slope"] @ x) @ DATA["factor"]
    limits = -DATA["offset"] - DATA["slope"] @ x
    failures = sum((part @ loading.T > limits).any(axis=1).sum() for part in np.split(draws, 20))
    assert 0.97 <= failures / 1e6 / 0.05 <= 1.01
    assert solution.local
    assert "local" in solution.message


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"slope": np.ones((3, SIZE))}, r"slope must have shape \(40, any\)"),
        ({"factor": np.full((P, 2), np.nan)}, "factor holds NaN"),
        ({"count": 3}, "cannot be fewer"),
        ({"slope": np.ones((N, 2)), "loading_slope": None}, "the program has 5 variables"),
    ],
)
def test_rows_that_do_not_fit_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        jb.solve(program(), [jb.Rows(**DATA | change)])
