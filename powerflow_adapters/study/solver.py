"""From a run of steps to their outcomes. This is all that a worker process needs."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.curtailment import Curtailment, Step, StepResult
from powerflow_adapters.study.outcomes import (
    STEP_COLUMNS,
    WARNING_SEPARATOR,
    Outcomes,
    Timeline,
    join_names,
)

_COPIED = [
    name
    for name, kind in STEP_COLUMNS.items()
    if kind is not str and not name.startswith("backtest")
]
_nodes_cell = lru_cache(maxsize=1024)(join_names)


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves steps. A step's outcome depends on its index, and on no other step.

    Attributes:
        curtailment: The problem of one step.
        methods: The methods' names.
        samples: The nonlinear power flows that check each step and method.
        seed: Of all random draws.
        controls: The names of the regulators and capacitors.
        held_out: Errors for the backtest, of shape (draws, sites).
        checksums: Of the files that the feeder was read from, by path.
    """

    curtailment: Curtailment
    methods: tuple[str, ...]
    samples: int
    seed: int
    controls: tuple[str, ...]
    held_out: NDArray[np.float64] | None
    checksums: Mapping[str, str]

    def solve(self, start: int, timeline: Timeline, seconds: float) -> Outcomes:
        """Solve the timeline's steps in order, until all are done or the time is up."""
        deadline = time.monotonic() + seconds
        results: list[StepResult] = []
        backtests: list[tuple[float, float]] = []
        load_scales, hours = timeline.load_scale.tolist(), timeline.hours.tolist()
        for row, forecast_kw in enumerate(timeline.forecast_kw):
            step = Step(forecast_kw, load_scales[row], hours[row], start + row)
            try:
                solved = self.curtailment.solve(
                    step, self.methods, samples=self.samples, seed=self.seed
                )
                by_method = [solved[method] for method in self.methods]
                backtests += self._backtest(step, by_method)
            except Exception as error:
                error.add_note(f"This happened at the step of {timeline.labels[row]}.")
                raise
            results += by_method
            if time.monotonic() >= deadline:
                break
        return self._tabulated(results, backtests)

    def _backtest(self, step: Step, results: list[StepResult]) -> list[tuple[float, float]]:
        """The draws and the violations of each result. Without sun there is no error to replay."""
        if self.held_out is None or not step.forecast_kw.any():
            return [(np.nan, np.nan)] * len(results)
        keys = [(r.alpha.tobytes(), r.kvar.tobytes(), str(r.positions)) for r in results]
        violations = {
            key: self.curtailment.replay(step, result, self.held_out).violated.sum()
            for key, result in dict(zip(keys, results, strict=True)).items()
        }
        return [(len(self.held_out), violations[key]) for key in keys]

    def _tabulated(
        self, results: list[StepResult], backtests: list[tuple[float, float]]
    ) -> Outcomes:
        shape = (len(results) // len(self.methods), len(self.methods))
        numbers = np.array(list(map(attrgetter(*_COPIED), results)), dtype=float)
        columns = dict(zip(_COPIED, numbers.T, strict=True))
        columns["backtest_draws"], columns["backtest_violations"] = np.array(backtests, float).T
        columns["status"] = np.array([r.status for r in results], dtype=object)
        columns["nodes"] = np.array([_nodes_cell(r.nodes) for r in results], dtype=object)
        columns["warnings"] = np.array(
            [WARNING_SEPARATOR.join(r.warnings) for r in results], dtype=object
        )
        positions = [
            [(r.positions or {}).get(name, np.nan) for name in self.controls] for r in results
        ]
        return Outcomes(
            {name: columns[name].reshape(shape) for name in STEP_COLUMNS},
            alpha=np.array([r.alpha for r in results]).reshape(*shape, -1),
            kvar=np.array([r.kvar for r in results]).reshape(*shape, -1),
            positions=np.array(positions, dtype=float).reshape(*shape, len(self.controls)),
        )
