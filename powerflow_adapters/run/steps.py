"""From a run of steps to their outcomes. This is all that a worker process needs."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.opf import Curtailment, Step, StepResult
from powerflow_adapters.opf.levels import Levels
from powerflow_adapters.opf.methods import StudyMethod
from powerflow_adapters.results.outcomes import (
    STEP_COLUMNS,
    WARNING_SEPARATOR,
    Outcomes,
    Timeline,
    join_names,
)

_REPLAYED = ("backtest_draws", "backtest_violations", "measured_violation")
_COPIED = [n for n, kind in STEP_COLUMNS.items() if kind is not str and n not in _REPLAYED]
_names_cell = lru_cache(maxsize=1024)(join_names)


@dataclass(frozen=True, eq=False)
class StepSolver:
    """Solves steps. A step's outcome depends on its index, and on no other step.

    Attributes:
        curtailment: The problem of one step.
        methods: Those to solve each step by.
        samples: The nonlinear power flows that check each step and method.
        seed: Of all random draws.
        controls: The names of the regulators and capacitors.
        held_out: Errors for the backtest, of shape (draws, sites), or by level.
        checksums: Of the files that the feeder was read from, by path.
    """

    curtailment: Curtailment
    methods: tuple[StudyMethod, ...]
    samples: int
    seed: int
    controls: tuple[str, ...]
    held_out: NDArray[np.float64] | Levels | None
    checksums: Mapping[str, str]

    def solve(self, start: int, timeline: Timeline, seconds: float) -> Outcomes:
        """Solve the timeline's steps in order, until all are done or the time is up."""
        deadline = time.monotonic() + seconds
        names = [method.name for method in self.methods]
        results: list[StepResult] = []
        backtests: list[list[float]] = []
        for row in range(len(timeline)):
            step = timeline.step(row, start + row)
            measured_kw = None if timeline.measured_kw is None else timeline.measured_kw[row]
            try:
                solved = self.curtailment.solve(
                    step, self.methods, samples=self.samples, seed=self.seed
                )
                by_method = [solved[name] for name in names]
                backtests += self._backtests(step, measured_kw, by_method)
            except Exception as error:
                error.add_note(f"This happened at the step of {timeline.labels[row]}.")
                raise
            results += by_method
            if time.monotonic() >= deadline:
                break
        return self._tabulated(results, backtests)

    def _backtests(
        self, step: Step, measured_kw: NDArray[np.float64] | None, results: list[StepResult]
    ) -> list[list[float]]:
        """Each result's `_REPLAYED` columns. Methods with the same set-points share the work."""
        if self.held_out is None and measured_kw is None:
            return [[np.nan] * len(_REPLAYED)] * len(results)
        if isinstance(self.held_out, Levels):
            # Errors at unlike forecasts can neither confirm nor refute.
            seen = self.held_out.has_seen(step.forecast_kw) or not step.forecast_kw.any()
            errors = self.held_out.errors_at(step.forecast_kw) if seen else None
        else:
            errors = self.held_out if step.forecast_kw.any() else None
        keys = list(map(_setpoints_key, results))
        distinct = dict(zip(keys, results, strict=True))
        columns = {key: self._backtest(step, errors, measured_kw, r) for key, r in distinct.items()}
        return [columns[key] for key in keys]

    def _backtest(
        self,
        step: Step,
        errors: NDArray[np.float64] | None,
        measured_kw: NDArray[np.float64] | None,
        result: StepResult,
    ) -> list[float]:
        """Steps without sun have no error to replay, and would only dilute the rates."""
        replay = self.curtailment.replay
        draws = violations = measured_violation = np.nan
        if errors is not None:
            draws = len(errors)
            violations = replay(step, result, errors).violated.sum()
        if measured_kw is not None and measured_kw.any():
            what_came, no_error = (
                replace(step, forecast_kw=measured_kw),
                np.zeros((1, len(measured_kw))),
            )
            [measured_violation] = replay(what_came, result, no_error).violated
        return [draws, violations, measured_violation]

    def _tabulated(self, results: list[StepResult], backtests: list[list[float]]) -> Outcomes:
        shape = (len(results) // len(self.methods), len(self.methods))
        numbers = np.array(list(map(attrgetter(*_COPIED), results)), dtype=float)
        columns = dict(zip(_COPIED, numbers.T, strict=True))
        columns |= zip(_REPLAYED, np.array(backtests, dtype=float).T, strict=True)
        columns["status"] = np.array([r.status for r in results], dtype=object)
        for name in ("nodes", "elements", "limits"):
            columns[name] = np.array([_names_cell(getattr(r, name)) for r in results], dtype=object)
        columns["warnings"] = np.array(
            [WARNING_SEPARATOR.join(r.warnings) for r in results], dtype=object
        )
        positions = [
            [(r.positions or {}).get(name, np.nan) for name in self.controls] for r in results
        ]
        caps = [r.cap_kw for r in results]
        return Outcomes(
            {name: columns[name].reshape(shape) for name in STEP_COLUMNS},
            alpha=np.array([r.alpha for r in results]).reshape(*shape, -1),
            kvar=np.array([r.kvar for r in results]).reshape(*shape, -1),
            positions=np.array(positions, dtype=float).reshape(*shape, len(self.controls)),
            cap_kw=None if caps[0] is None else np.array(caps).reshape(*shape, -1),
        )


def _setpoints_key(result: StepResult) -> tuple[object, ...]:
    """Different caps can give the same expected shares, so the shares alone do not tell."""
    caps = None if result.cap_kw is None else result.cap_kw.tobytes()
    return result.alpha.tobytes(), result.kvar.tobytes(), caps, str(result.positions)
