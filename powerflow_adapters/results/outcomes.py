"""A study's steps, and what the methods made of them, as plain arrays."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.opf import Step
from powerflow_adapters.opf.settings import Setpoints

#: The columns of steps.csv after `time` and `method`, in order; `StepResult` explains most.
#: All numbers are held as floats. They are NaN, and texts empty, where they were not computed.
STEP_COLUMNS: dict[str, type] = {
    "status": str,
    "cost": float,
    "curtailed_kwh": float,
    "risk": float,
    "ac_risk": float,
    "risk_low": float,
    "risk_high": float,
    "ac_risk_low": float,
    "ac_risk_high": float,
    "ac_samples": int,
    "diverged": int,
    "violated_share": float,
    "held_risk": float,
    "held_risk_high": float,
    "guaranteed": int,
    "p_all": float,
    "quantile": float,
    "v_low": float,
    "v_high": float,
    "backtest_draws": int,  # held-out errors that were replayed
    "backtest_violations": int,  # how many of them broke a limit
    "measured_violation": int,  # whether the power that really came broke one
    "nodes": str,  # see `split_names`
    "warnings": str,
    "elements": str,
    "loading_high": float,
    "unheld_loading": float,
    "limits": str,
    "broken_nodes": float,
}

WARNING_SEPARATOR = " | "

#: Statuses of steps whose set-points do what their method promises.
SOLVED = ("optimal", "user_limit", "safe")


@dataclass(frozen=True)
class LoadProfiles:
    """A factor on each load at each step. Loads with the same factors share a series.

    Attributes:
        names: Of all the backend's loads, in its order.
        series_of_load: Which series each follows.
        series: Of shape (steps, series).
    """

    names: tuple[str, ...]
    series_of_load: NDArray[np.intp]
    series: NDArray[np.float64]

    @classmethod
    def of(cls, names: Sequence[str], factors: NDArray[np.float64]) -> Self:
        """From factors of shape (steps, loads)."""
        first: dict[bytes, int] = {}
        leads = [first.setdefault(own.tobytes(), load) for load, own in enumerate(factors.T)]
        distinct, series_of_load = np.unique(leads, return_inverse=True)
        return cls(tuple(names), series_of_load, factors[:, distinct])


@dataclass(frozen=True)
class Timeline:
    """The steps of a study.

    Attributes:
        labels: Local times in ISO form, with their UTC offset if it is known.
        hours: Each step's length, of shape (steps,).
        forecast_kw: Of shape (steps, sites).
        load_scale: Of shape (steps,). With `loads`, it only tells their total.
        measured_kw: Like `forecast_kw`, what really came, if that is known. It is not stored.
        loads: Each load's own factors, if the study has those.
        given: The user's own set-points at each step, if any. They are stored as an outcome.
    """

    labels: tuple[str, ...]
    hours: NDArray[np.float64]
    forecast_kw: NDArray[np.float64]
    load_scale: NDArray[np.float64]
    measured_kw: NDArray[np.float64] | None = None
    loads: LoadProfiles | None = None
    given: tuple[Setpoints, ...] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def step(self, row: int, index: int) -> Step:
        """One row as the optimal power flow takes it; `index` is its place in the whole study."""
        loads = self.loads
        return Step(
            # Sums over strided and packed rows round differently, and workers get theirs packed.
            np.ascontiguousarray(self.forecast_kw[row]),
            1.0 if loads else float(self.load_scale[row]),
            float(self.hours[row]),
            index,
            load_factors=loads.series[row, loads.series_of_load] if loads else None,
            given=self.given[row] if self.given else None,
            time=datetime.fromisoformat(self.labels[row]).replace(tzinfo=None),
        )

    def __getitem__(self, steps: slice) -> "Timeline":
        return Timeline(
            self.labels[steps],
            self.hours[steps],
            self.forecast_kw[steps],
            self.load_scale[steps],
            None if self.measured_kw is None else self.measured_kw[steps],
            self.loads and replace(self.loads, series=self.loads.series[steps]),
            self.given and self.given[steps],
        )


@dataclass(frozen=True)
class Outcomes:
    """The answers of every method at a run of steps.

    Attributes:
        columns: Each of `STEP_COLUMNS`, of shape (steps, methods).
        alpha: The curtailed share, of shape (steps, methods, sites).
        kvar: Reactive power into the feeder, of the same shape.
        positions: Of regulators and capacitors, of shape (steps, methods, controls).
        cap_kw: Like `alpha`, which is then the expected share; None if set-points are shares.
    """

    columns: dict[str, NDArray[Any]]
    alpha: NDArray[np.float64]
    kvar: NDArray[np.float64]
    positions: NDArray[np.float64]
    cap_kw: NDArray[np.float64] | None = None

    @classmethod
    def blank(cls, steps: int, methods: int, sites: int, controls: int, caps: bool = False) -> Self:
        """Room for the answers."""
        shape = (steps, methods)
        columns = {name: blank_column(shape, kind) for name, kind in STEP_COLUMNS.items()}
        return cls(
            columns,
            alpha=np.zeros((*shape, sites)),
            kvar=np.zeros((*shape, sites)),
            positions=np.full((*shape, controls), np.nan),
            cap_kw=np.zeros((*shape, sites)) if caps else None,
        )

    def __len__(self) -> int:
        return len(self.alpha)

    def insert(self, start: int, part: "Outcomes") -> None:
        """Copy in the answers for the steps from `start` on."""
        steps = slice(start, start + len(part))
        for name, values in part.columns.items():
            self.columns[name][steps] = values
        self.alpha[steps] = part.alpha
        if part.kvar.any():  # zeros that are never written take no memory
            self.kvar[steps] = part.kvar
        self.positions[steps] = part.positions
        if self.cap_kw is not None:
            self.cap_kw[steps] = part.cap_kw

    def by_site(self) -> dict[str, NDArray[np.float64]]:
        """The set-points' columns, in the order of setpoints.csv."""
        caps = {} if self.cap_kw is None else {"cap_kw": self.cap_kw}
        return {"alpha": self.alpha, "kvar": self.kvar} | caps


def blank_column(shape: int | tuple[int, ...], kind: type) -> NDArray[Any]:
    """A column that was not computed."""
    return np.full(shape, "", dtype=object) if kind is str else np.full(shape, np.nan)


def join_names(names: Iterable[str]) -> str:
    """Put names in one cell: spaces between them, and quotes around those that hold a space."""
    cell = io.StringIO()
    csv.writer(cell, delimiter=" ").writerow(names)
    return cell.getvalue().removesuffix("\r\n")


def split_names(cell: str) -> list[str]:
    """The names that `join_names` put in a cell."""
    return next(csv.reader([cell], delimiter=" "))


def counted_names(cells: NDArray[np.object_]) -> list[tuple[str, int]]:
    """Each name with the number of cells that hold it, the most frequent first."""
    counts: Counter[str] = Counter()
    for cell, repeats in Counter(cells.tolist()).items():
        counts.update(dict.fromkeys(split_names(cell), repeats))
    return counts.most_common()
