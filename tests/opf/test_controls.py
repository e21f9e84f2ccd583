import numpy as np
import pytest
from scipy.stats import norm

from powerflow_adapters.opf import Setpoints, Step
from tests.opf.toys import Regulated, curtailment_of, solved

PEAK = 1 + 0.1 * norm.isf(0.01)


def alpha_at(tap):
    return pytest.approx([1 - (0.05 - 0.01 * tap) / 0.1 / PEAK], abs=2e-3)


def test_fixed_controls_stay_where_the_file_left_them():
    toy = Regulated(1e-3, (1.0, 1.085))
    toy.tap = 1
    result = solved(toy, "joint", controls="fixed")
    assert (result.positions, result.warnings) == ({"tap": 1}, ())
    assert result.alpha == alpha_at(1)


@pytest.mark.parametrize("linearize", ["no-load", "design-point"])
@pytest.mark.parametrize("method", ["joint", "joint-ac"])
def test_positions_carry_forward_and_a_fresh_start_is_warned_of(method, linearize):
    # Uncurtailed, the tap goes to −2, and stays. Afresh at the set-points it would stay at 0.
    result = solved(Regulated(1e-3, (1.0, 1.085)), method, linearize=linearize, samples=20_000)
    assert (result.status, result.positions) == ("optimal", {"tap": -2})
    assert result.alpha == alpha_at(-2)
    assert result.ac_risk_low < 0.01 < result.ac_risk_high
    assert len(result.warnings) == 1
    assert "afresh" in result.warnings[0]


def test_optimising_and_settling_alternate_until_nothing_moves():
    # The expected voltage at the set-points rises with the tap, and enters the band at 0.
    result = solved(Regulated(1e-3, (1.04, 1.085)), "joint")
    assert (result.positions, result.warnings) == ({"tap": 0}, ())
    assert result.alpha == alpha_at(0)


class Contrary(Regulated):
    def settle(self, point):
        self.tap = -1 if self.tap == 0 else 0
        return True


def test_hunting_keeps_the_cheapest_safe_pair():
    result = solved(Contrary(1e-3, None), "joint", samples=20_000)
    assert result.positions == {"tap": -1}
    assert result.alpha == alpha_at(-1)
    assert "hunt" in result.warnings[0]
    assert result.ac_risk_low < 0.01 < result.ac_risk_high


def test_every_step_starts_from_the_files_positions():
    toy = Regulated(1e-3, (0.9, 1.085))
    problem = curtailment_of(toy)
    taps = [
        problem.solve(Step(np.array([kw])), ["boole"])["boole"].positions["tap"]
        for kw in (100.0, 10.0, 0.0)
    ]
    assert (taps, toy.tap) == ([-2, 0, 0], 0)


def test_controls_that_rest_out_of_limits_yield_to_a_safe_pair_with_a_warning():
    # The regulator wants more than v_max at its node, so each curtailment makes it tap up.
    result = solved(Regulated(1e-3, (1.055, 1.11)), "joint")
    assert (result.status, result.positions) == ("user_limit", {"tap": 0})
    assert "hunt" in result.warnings[0]


def test_a_regulator_that_undoes_the_curtailment_is_warned_of():
    # Uncurtailed, the tap goes to −4. Each curtailment then makes it tap up, as far as 0.
    result = solved(Regulated(1e-3, (1.04, 1.065)), "joint")
    assert (result.status, result.positions) == ("optimal", {"tap": 0})
    assert result.alpha == alpha_at(0)
    assert len(result.warnings) == 1
    assert "work against" in result.warnings[0]


class Latching(Regulated):
    def settle(self, point):
        if point.power_kva.real.sum() < 90:
            self.tap = -9
        return True


def test_a_fresh_start_is_warned_of_although_nothing_is_curtailed_in_the_end():
    result = solved(Latching(1e-3, None), "joint")
    assert (result.status, result.cost, result.positions) == ("optimal", 0, {"tap": -9})
    assert "afresh" in result.warnings[0]


class Stranding(Regulated):
    """Above 150 kW the tap runs to its end, and from there it never comes back."""

    def settle(self, point):
        if point.power_kva.real.sum() > 150:
            self.tap = 8
        return True


@pytest.mark.parametrize("setpoint", ["share", "cap"])
def test_a_tap_that_full_output_strands_is_approached_from_zero(setpoint):
    result = solved(Stranding(5e-4, None), "joint-ac", forecast=200, setpoint=setpoint)
    assert (result.status, result.positions) == ("optimal", {"tap": 0})
    assert "before the output rises" in result.warnings[0]


def test_given_set_points_that_need_their_positions_say_so():
    none = np.zeros(1)
    given = Setpoints(none, none + np.inf, none, positions={"tap": -2})
    problem = curtailment_of(Regulated(5e-4, (0.9, 1.1)))
    result = problem.solve(Step(np.array([100.0]), given=given), ["given"])["given"]
    assert (result.status, result.positions) == ("safe", {"tap": -2})
    assert "only with the recorded positions" in result.warnings[0]
