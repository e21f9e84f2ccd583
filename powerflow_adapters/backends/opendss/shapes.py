"""The load shapes of a circuit, read as the engine's time modes read them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.loads import Shapes
from powerflow_adapters.backends.names import listed
from powerflow_adapters.backends.opendss.circuit import Circuit, each, items, stated
from powerflow_adapters.backends.opendss.nominal_loads import NominalLoad

Array = NDArray[np.float64]

_DAY, _YEAR = 24.0, 8760.0
_SAME_HOUR = 1e-5


@dataclass(frozen=True)
class _Shape:
    """A LoadShape. Its points lie at `hours`; with a fixed interval, the first is at its end."""

    hours: Array
    values: Array
    interval: float
    holds_edges: bool
    is_actual: bool
    has_own_kvar: bool

    @classmethod
    def read(cls, dss: Any, name: str) -> "_Shape":
        shapes, value = dss.LoadShape, dss.Properties.Value
        shapes.Name(name)
        values = np.array(shapes.PMult() if shapes.Npts() else [1.0], dtype=float)
        interval = float(value("Interval")) if values.size > 1 else _DAY
        hours = (
            interval * np.arange(1.0, values.size + 1)
            if interval
            else np.array(items(value("Hour")), dtype=float)
        )
        holds_edges = value("Interpolation").lower() == "edge"
        return cls(hours, values, interval, holds_edges, shapes.UseActual(), bool(value("QMult")))

    @property
    def period(self) -> float:
        return float(self.hours[-1])

    def at(self, hours: Array) -> Array:
        if self.interval:
            # The engine rounds halves to the even point.
            steps = np.round(hours / self.interval, 9)
            nearest = np.floor(steps) if self.holds_edges else np.rint(steps)
            return self.values[(nearest.astype(np.intp) - 1) % self.values.size]
        hours = np.where(hours > self.period, hours % self.period, hours)
        if self.holds_edges:
            return self.values[np.searchsorted(self.hours, hours + _SAME_HOUR) - 1]
        # Before its first point, a shape comes from its last.
        start = slice(0 if self.hours[0] > 0 else 1, None)
        return np.interp(
            hours, np.r_[0.0, self.hours][start], np.r_[self.values[-1], self.values][start]
        )


def hours_of_year(times: Sequence[datetime]) -> Array:
    """The hours on the local clock since 1 January began."""
    seconds = [(t.replace(tzinfo=None) - datetime(t.year, 1, 1)).total_seconds() for t in times]
    return np.array(seconds, dtype=float) / 3600


def at(circuit: Circuit, times: Sequence[datetime]) -> Shapes:
    """Each load's factor at these local times."""
    dss, hours = circuit.dss, hours_of_year(times)
    gaps = np.abs(np.diff(hours))
    step = float(np.median(gaps)) if gaps.size else 0.0
    choices = [_choice(dss) for _ in each(dss.Loads)]
    # Row 0 serves loads without a shape, and row 1 those that the engine holds still.
    rows = [np.full(hours.size, np.nan), np.ones(hours.size)]
    known: dict[tuple[str, bool], tuple[_Shape, int]] = {}
    row_of_load, divisors = np.zeros(len(choices), dtype=np.intp), np.ones(len(choices))
    notes: dict[str, dict[str, None]] = defaultdict(dict)
    for index, (load, (name, yearly, has_pf)) in enumerate(
        zip(circuit.loads, choices, strict=True)
    ):
        if not name or load.fixed:
            row_of_load[index] = 1 if name else 0
            continue
        if (name, yearly) not in known:
            shape = _Shape.read(dss, name)
            if fault := _fault(shape):
                notes[fault][f"LoadShape.{name}"] = None
                continue
            by_day = not yearly and shape.period < 2 * _DAY
            known[name, yearly] = shape, len(rows)
            rows.append(shape.at(hours % _DAY if by_day else hours))
            for note in _notes_on_shape(shape, step, by_day):
                notes[note][f"LoadShape.{name}"] = None
        shape, row = known[name, yearly]
        for note in _notes_on_load(load, shape, has_pf):
            notes[note][f"Load.{load.name}"] = None
        if not shape.is_actual:
            row_of_load[index] = row
        elif load.kva.real:
            row_of_load[index], divisors[index] = row, load.kva.real
    factors = np.take(np.transpose(rows), row_of_load, axis=1)
    factors /= divisors
    return Shapes(factors, tuple(f"{note}: {listed(list(of))}." for note, of in notes.items()))


def _choice(dss: Any) -> tuple[str, bool, bool]:
    """The active load's shape, whether that is a yearly one, and whether its kvar come by pf."""
    yearly, daily, duty = map(dss.Properties.Value, ("Yearly", "Daily", "Duty"))
    name = yearly or daily or duty
    # The engine copies a daily shape into an empty yearly one.
    return name, bool(yearly) and yearly != daily, not name or "kvar" not in stated(dss)


def _fault(shape: _Shape) -> str | None:
    hours = shape.hours
    if hours.size != shape.values.size or (np.diff(hours) < 0).any() or not shape.period > 0:
        return "Shapes whose hours are missing or do not rise are not used"
    return None


def _notes_on_shape(shape: _Shape, step: float, by_day: bool) -> list[str]:
    notes = []
    spacing = np.median(np.diff(shape.hours)) if shape.hours.size > 1 else np.inf
    if spacing < step - _SAME_HOUR:
        notes.append("Shapes are finer than the steps, so their peaks between steps are missed")
    if shape.has_own_kvar:
        notes.append("QMult is ignored, and kvar follow the kW")
    repeats = _DAY / shape.period
    fits_a_day = abs(repeats - round(repeats)) < _SAME_HOUR and repeats > 0.5
    if not fits_a_day and not _YEAR - _DAY <= shape.period <= _YEAR + _DAY:
        start = "each midnight" if by_day else "on 1 January"
        notes.append(f"Shapes that span neither a day nor a year start {start}, and repeat")
    return notes


def _notes_on_load(load: NominalLoad, shape: _Shape, has_pf: bool) -> list[str]:
    if shape.is_actual and not load.kva.real:
        return ["Loads of 0 kW cannot follow a shape in actual kW"]
    drops_kvar = shape.is_actual and not (has_pf or load.rescaled or shape.has_own_kvar)
    drops_kvar |= shape.holds_edges and not (shape.interval or shape.has_own_kvar)
    if load.kva.imag and (load.fixed_kvar or drops_kvar):
        return ["These loads' kvar follow their kW, which in the engine they do not"]
    return []
