import numpy as np
from scipy.special import ndtr
from scipy.stats import qmc

from jointbounds.gaussian.sobol import CELLS, ShiftedSobol, normal_points


def test_the_points_are_scipys_under_a_digital_shift():
    sobol = ShiftedSobol(1024, 1, np.random.default_rng(0))
    points = np.hstack([sobol.block(start, 256).uniform() for start in range(0, 1024, 256)])
    cells = (points * CELLS).astype(int).T
    expected = (qmc.Sobol(1024, scramble=False).random_base2(10) * CELLS).astype(int)
    index = np.arange(1024)
    np.testing.assert_array_equal((cells ^ cells[0])[index ^ (index >> 1)], expected)


def test_each_axis_is_stratified():
    points = normal_points(2 * CELLS, 3, 1)
    assert len(np.unique(points[:, 0])) == 2 * CELLS
    for axis in points.T:
        assert (np.bincount((ndtr(axis) * CELLS).astype(int)) == 2).all()


def test_any_shape_is_served():
    points = normal_points(300, 1100, 2)
    assert points.shape == (300, 1100)
    assert abs(points[:, 1024:].std() - 1) < 0.02
    assert normal_points(5, 0, 0).shape == (5, 0)
