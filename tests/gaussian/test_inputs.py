import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import ndtr

from jointbounds.gaussian import GaussianSystem
from jointbounds.gaussian.covariance import factor_covariance

A = np.array([[1.0, 2, 0], [0, 1, -1], [3, 0, 1]])
STD, UPPER = np.array([1.0, 2, 0.5]), np.array([9.0, 4, 7])
ROW_RISKS = ndtr(-UPPER / np.linalg.norm(A * STD, axis=1))
ROWS, VARIABLES = ["north", "east", "south"], ["a", "b", "c"]
FRAME = pd.DataFrame(A, index=ROWS, columns=VARIABLES)


@pytest.mark.parametrize("matrix", [A.tolist(), A.astype(int), FRAME, sparse.csr_matrix(A)])
@pytest.mark.parametrize(
    "noise",
    [
        {"std": pd.Series(STD, VARIABLES)},
        {"cov": pd.DataFrame(np.diag(STD**2), VARIABLES, VARIABLES)},
        {"cov": sparse.diags_array(STD**2)},
        {"factor": np.hstack([np.diag(STD) * 0.6, np.diag(STD) * 0.8])},
    ],
)
def test_every_form_of_input_gives_the_same_rows(matrix, noise):
    system = GaussianSystem(matrix, upper=pd.Series(UPPER, ROWS), **noise)
    np.testing.assert_allclose(system.row_risks(), ROW_RISKS)
    assert system.names == tuple(ROWS)


def test_a_system_keeps_its_own_copy_and_can_be_pickled():
    matrix, upper = A * STD, UPPER.copy()
    system = GaussianSystem(matrix, upper=upper)
    before = system.margin(0.1)
    np.testing.assert_array_equal(matrix, A * STD)
    matrix[:], upper[:] = 0, 0
    assert pickle.loads(pickle.dumps(system)).margin(0.1) == before


@pytest.mark.parametrize(
    ("arguments", "risk"),
    [
        ({"A": np.zeros((0, 3))}, 0),
        ({"A": [3, 4], "upper": 10}, ndtr(-2)),
        ({"A": [[1]], "upper": 4, "cov": 4}, ndtr(-2)),
        ({"A": [[1e-200], [1e200]], "upper": [2e-200, 3e200]}, ndtr(-2)),
        ({"A": np.eye(2), "upper": [2, 1e300], "lower": -1e308}, ndtr(-2)),
        ({"A": np.eye(2), "upper": [2, -np.inf]}, 1),
        ({"A": np.eye(2), "lower": 1, "upper": 1}, 1),
        ({"A": [[1], [-1], [2]], "upper": -1}, 1),
        ({"A": np.eye(2), "upper": 0, "cov": np.zeros((2, 2))}, 0),
        ({"A": [[1, 1]], "upper": 0.3, "mean": [0.1, 0.2], "std": 0}, 0),
        ({"A": [[3, -1]], "upper": 0, "cov": np.outer([0.1, 0.3], [0.1, 0.3])}, 0),
        ({"A": np.ones((1, 9)), "lower": 0, "upper": 0, "cov": np.eye(9) - 1 / 9}, 0),
    ],
)
def test_degenerate_systems(arguments, risk):
    system = GaussianSystem(**arguments)
    assert system.risk().value == pytest.approx(risk, rel=1e-9, abs=0)
    assert system.probability().value == pytest.approx(1 - risk, rel=1e-9, abs=0)
    assert system.bounds().low <= risk <= system.bounds().high
    assert system.intersection().value <= risk * (1 + 1e-9) or not len(system)
    assert np.isfinite(system.explain().shares).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[1, 2], [3]]}, "A must be a regular array"),
        ({"A": [[1j]]}, "real numbers"),
        ({"A": None}, "A is nan"),
        ({"A": np.ones((2, 2, 2))}, "A must have a row"),
        ({"A": [[1, np.inf]]}, r"A\[0, 1\] is inf"),
        ({"upper": [1, 2]}, "upper has shape"),
        ({"lower": [0, np.nan, 0], "names": ROWS}, r"lower is NaN in row 1 \(east\)"),
        ({"upper": np.ma.masked_less([1, 2, 3], 2)}, "masked"),
        ({"mean": [1, 2]}, "mean has shape"),
        ({"mean": 1e308}, "overflows"),
        ({"cov": np.eye(2)}, "cov is for 2 variables"),
        ({"cov": [1, 2, 3]}, "square matrix"),
        ({"cov": -np.eye(3)}, "not positive semidefinite"),
        ({"cov": [[0, 1, 0], [1, 1, 0], [0, 0, 1]]}, "has no variance"),
        ({"cov": np.eye(3), "std": 1}, "only one of"),
        ({"std": [1, -1, 1]}, r"std\[1\]"),
        ({"factor": np.eye(2)}, "factor has shape"),
        ({"names": ["one"]}, "names has 1"),
        ({"names": "abc"}, "names must be a list"),
        ({"A": FRAME, "mean": pd.Series(STD, ["a", "c", "b"])}, "A and mean label"),
        ({"A": FRAME, "upper": pd.Series(UPPER, ROWS[::-1])}, "A and upper label"),
        ({"A": pd.DataFrame(A), "upper": pd.Series(UPPER, [2, 0, 1])}, "upper and A label"),
        ({"cov": pd.DataFrame(np.eye(3), VARIABLES, VARIABLES[::-1])}, "cov.columns"),
        ({"A": sparse.eye_array(100_000)}, "past the limit"),
        ({"cov": sparse.eye_array(100_000)}, "5,000 variables"),
    ],
)
def test_wrong_systems(arguments, message):
    with pytest.raises(ValueError, match=message):
        GaussianSystem(**{"A": A, **arguments})


@pytest.mark.parametrize(
    "option",
    [
        {"rtol": 0},
        {"rtol": np.nan},
        {"confidence": 99},
        {"samples": 0},
        {"samples": 2.5},
        {"rng": -1},
        {"rng": "seed"},
        {"method": "fast"},
        {"atol": -1},
    ],
)
def test_wrong_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        GaussianSystem(A).intersection(**option)


@pytest.mark.parametrize("rank", [1, 3, 40])
def test_a_factor_has_the_rank_and_keeps_every_scale(rank):
    rng = np.random.default_rng(rank)
    root = rng.standard_normal((40, rank)) * np.logspace(-9, 9, 40)[:, None]
    factor, std = factor_covariance(root @ root.T), np.linalg.norm(root, axis=1)
    assert factor.shape == (40, rank)
    assert np.abs((factor @ factor.T - root @ root.T) / np.outer(std, std)).max() < 1e-12


def test_a_singular_covariance_in_single_precision_is_accepted():
    root = np.random.default_rng(0).standard_normal((30, 3))
    factor = factor_covariance((root @ root.T).astype(np.float32))
    np.testing.assert_allclose(factor @ factor.T, root @ root.T, atol=1e-4)
