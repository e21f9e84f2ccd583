"""Set-points tried in the nonlinear power flow, at random errors or at given ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc

import jointbounds as jb
from powerflow_adapters.opf.answer import Answer
from powerflow_adapters.opf.grid import Array, Points
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.result import Replay, StepResult
from powerflow_adapters.opf.settings import Setpoints

CHECK_FAILED = "The sampled nonlinear risk is above eps, although the method's own model keeps it."
DRAWS_DIVERGED = "Some sampled power flows diverged. They count as violations."

# Set-points that are safe this many deviations out need no sampling: Φ(−6) is 1e-9.
_FAR = 6.0
_ERRORS_AT_ONCE = 5_000_000


def refutes(violations: ArrayLike, draws: ArrayLike, eps: float) -> Any:
    """Whether a risk of eps gives so many violations in less than one of a million checks.

    A study makes thousands of checks, and some of them fall outside a 99 % interval.
    """
    hits = np.asarray(violations)
    return (hits > 0) & (betainc(np.maximum(hits, 1), draws - hits + 1, eps) < 1e-6)


def applies(problem: StepProblem) -> bool:
    """False where nothing is random, unless the no-load model may understate a drop by load."""
    settings = problem.setup.settings
    return not problem.certain or (settings.linearize == "no-load" and settings.v_min is not None)


def check(problem: StepProblem, found: Sequence[tuple[StepResult, Answer]], samples: int) -> None:
    """Fill in the sampled risks. Each distinct pair of positions and set-points is tried once."""
    groups: dict[tuple, dict[bytes, list[tuple[StepResult, Answer]]]] = {}
    for result, answer in found:
        group = groups.setdefault(tuple((result.positions or {}).items()), {})
        group.setdefault(result.setpoints.key, []).append((result, answer))
    for positions, group in groups.items():
        problem.setup.feeder.move_controls(dict(positions))
        near = [
            [result for result, answer in alike if _is_needed(problem, answer)]
            for alike in group.values()
        ]
        if near := [alike for alike in near if alike]:
            counts = _counts(problem, [alike[0].setpoints for alike in near], samples)
            for alike, own in zip(near, counts.tolist(), strict=True):
                for result in alike:
                    _record(problem, result, samples, *own)


def _is_needed(problem: StepProblem, answer: Answer) -> bool:
    """False if the linear model finds no risk, and extreme power flows agree."""
    if answer.distances.min() < _FAR:
        return True
    directions = problem.more_sun()[None]
    if answer.tangent is not None:
        at = answer.tangent.rows.margins(answer.x)
        riskiest = np.argsort(at.t)[:4]
        normals = at.loading[riskiest] / np.maximum(at.std[riskiest, None], 1e-300)
        directions = np.vstack([normals, directions])
    errors = _FAR * directions @ problem.setup.errors.factor.T
    return not np.all(problem.excess(answer.setpoints, np.vstack([errors, -errors])) <= 0)


def _counts(problem: StepProblem, choices: Sequence[Setpoints], samples: int) -> np.ndarray:
    """For each choice, the draws that fail, the nodes that do, and the draws that diverge.

    All meet the same draws, which sharpens comparisons.
    """
    setup, rng = problem.setup, np.random.default_rng(problem.stream("check"))
    factor, sites = setup.errors.factor, len(setup.plant.kw)
    batch = min(setup.feeder.batch, samples, 1 + _ERRORS_AT_ONCE // factor.shape[0])
    if len(setup.scratch[0]) < batch:
        shapes = [(batch, width) for width in (*factor.shape[::-1], sites)]
        setup.scratch = tuple(map(np.empty, shapes, (float, float, complex)))
    counts = np.zeros((len(choices), 3), int)
    for first in range(0, samples, batch):
        z, errors, power = (array[: min(batch, samples - first)] for array in setup.scratch)
        rng.standard_normal(out=z)
        if isinstance(factor, np.ndarray):
            np.matmul(z, factor.T, out=errors)
        else:
            errors[:] = z @ factor.T
        kw, load = problem.available(errors, out=errors[:, :sites])
        for setpoints, own in zip(choices, counts, strict=True):
            if setup.plant.plain:
                setup.plant.plain_output(setpoints, kw, power)
                readings = setup.feeder.read(problem.injections(power, load))
            else:
                power[:], readings = problem.flow(setup.plant.offer(setpoints, kw), load)
            outside, diverged = problem.limits.broken(readings, Points(power, load))
            failed = np.any([part.any(axis=1) for part in outside], axis=0)
            own += [np.count_nonzero(part) for part in (failed, outside[0], diverged)]
    return counts


def _record(
    problem: StepProblem, result: StepResult, draws: int, failed: int, nodes: int, diverged: int
) -> None:
    risk = jb.Estimate.from_counts(failed, draws)
    result.ac_risk, result.ac_risk_low, result.ac_risk_high = risk.value, risk.low, risk.high
    result.ac_samples, result.diverged = draws, diverged
    result.violated_share = nodes / (draws * len(problem.setup.feeder.nodes))
    if diverged:
        result.warnings += (DRAWS_DIVERGED,)
    if result.guaranteed and refutes(failed, draws, problem.setup.settings.eps):
        result.warnings += (CHECK_FAILED,)
        if not np.isnan(result.held_risk):
            # The claim was about the power flow itself, so it is withdrawn.
            result.guaranteed = False
            result.status = "risky" if result.status == "safe" else "user_limit"


def replay(problem: StepProblem, setpoints: Setpoints, errors: Array) -> Replay:
    """Run the power flow at observed errors. The available power is never negative here."""
    setup, forecast = problem.setup, np.asarray(problem.step.forecast_kw, dtype=float)
    kw_per_error = setup.plant.kw if setup.relative_to_rating else forecast
    worst, v_low, v_high = np.empty((3, len(errors)))
    for first in range(0, len(errors), setup.feeder.batch):
        part = slice(first, first + setup.feeder.batch)
        kw = np.maximum(forecast + kw_per_error * errors[part], 0)
        load = np.tile(problem.load, (len(kw), 1))
        excess = problem.excess_of(setup.plant.offer(setpoints, kw), load)
        v_pu = setup.voltage.of_rows(excess)
        worst[part], v_low[part], v_high[part] = excess.max(1), v_pu.min(1), v_pu.max(1)
    return Replay(~(worst <= 0), np.isnan(worst), v_low, v_high)
