"""The risk of fixed set-points, with the sites as they are."""

from typing import NamedTuple

import numpy as np

import jointbounds as jb
from powerflow_adapters.opf import kinked
from powerflow_adapters.opf.grid import Array, Grid
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.settings import Setpoints

_RTOL = 0.02
_NO_DECISION = jb.ConeProgram(linear=[0.0], lower=0, upper=0)


class Assessment(NamedTuple):
    """A risk, with each row's distance, the excess it passes at ε, and its deviation."""

    risk: jb.Estimate
    distances: Array
    heights: Array
    deviations: Array


def assess(
    problem: StepProblem, setpoints: Setpoints, grid: Grid, *, nonlinear: bool
) -> Assessment:
    """Under the grid itself, or under its tangent at the likeliest errors that break a limit."""
    if problem.noiseless:
        excess = np.nan_to_num(problem.excess(setpoints, None, grid)[0], nan=np.inf)
        failed = float(excess.max() > 0)
        risk = jb.Estimate(failed, failed, failed, 0.0 if failed else -np.inf, 0, converged=True)
        return Assessment(risk, -excess / 1e-12, excess, np.zeros(len(excess)))
    box = kinked.black_box(problem, grid, np.zeros(1), setpoints)
    method = jb.methods.Joint(rtol=_RTOL) if nonlinear else jb.methods.OnTangent("joint")
    trial = jb.solve(_NO_DECISION, [box], method=method, rng=problem.stream("risk")).details[
        "trial"
    ]
    return Assessment(trial.estimates[0], *(trial.details[n] for n in Assessment._fields[1:]))
