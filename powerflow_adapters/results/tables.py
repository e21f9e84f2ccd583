"""A record as pandas tables. Importing pandas is slow, so the command line never comes here."""

from contextlib import suppress
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from powerflow_adapters.results.record import Record


class Tables:
    """Each method builds the table that `Results` has under the same name."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self._record.totals, orient="index").rename_axis("method")

    def daily(self) -> pd.DataFrame:
        days, costs = self._record.cost_by("day")
        index = pd.DatetimeIndex(days, name="day")
        return pd.DataFrame(costs, index=index, columns=self._record.methods)

    def steps(self) -> pd.DataFrame:
        columns = {name: values.ravel() for name, values in self._record.outcomes.columns.items()}
        return pd.DataFrame(self._keys(1) | columns)

    def setpoints(self) -> pd.DataFrame:
        record = self._record
        sites, outcomes = record.settings["pv"], record.outcomes
        forecast_kw = np.broadcast_to(record.timeline.forecast_kw[:, None], outcomes.alpha.shape)
        columns = {
            "pv": self._tiled([site["name"] for site in sites]),
            "bus": self._tiled([site["bus"] for site in sites]),
            "forecast_kw": forecast_kw.flatten(),
            **{name: values.flatten() for name, values in outcomes.by_site().items()},
        }
        return pd.DataFrame(self._keys(len(sites)) | columns, copy=False)

    def positions(self) -> pd.DataFrame:
        controls = list(self._record.controls)
        columns = {
            "control": self._tiled(controls),
            "position": self._record.outcomes.positions.ravel(),
        }
        return pd.DataFrame(self._keys(len(controls)) | columns)

    def profiles(self) -> pd.DataFrame:
        timeline = self._record.timeline
        columns = {
            "hours": timeline.hours,
            "forecast_kw": timeline.forecast_kw.sum(axis=1),
            "load": timeline.load_scale,
        }
        return pd.DataFrame({"time": self._times} | columns)

    def binding(self) -> pd.DataFrame:
        rows = [
            (method, one.node, one.bus, one.steps, one.element)
            for method in self._record.methods
            for one in self._record.binding(method)
        ]
        table = pd.DataFrame(rows, columns=["method", "node", "bus", "steps", "element"])
        return table if self._record.ratings else table.drop(columns="element")

    @cached_property
    def _times(self) -> pd.DatetimeIndex:
        """In the study's time zone; without one, at the first step's UTC offset if it has one."""
        labels = self._record.timeline.labels
        zone = pd.Timestamp(labels[0]).tz
        if zone is None:
            return pd.to_datetime(labels, format="ISO8601")
        with suppress(KeyError, ValueError, OSError):  # there is none, or it is like "UTC+1"
            zone = ZoneInfo(self._record.settings["profiles"]["timezone"]).key
        return pd.to_datetime(labels, format="ISO8601", utc=True).tz_convert(zone)

    def _keys(self, rows_each: int) -> dict[str, Any]:
        """The `time` and `method` of a table with so many rows for each step and method."""
        methods = np.array(self._record.methods, dtype=object)
        return {
            "time": self._times.repeat(len(methods) * rows_each),
            "method": np.tile(methods.repeat(rows_each), len(self._record.timeline)),
        }

    def _tiled(self, names: list[str]) -> NDArray[np.object_]:
        repeats = len(self._record.timeline) * len(self._record.methods)
        return np.tile(np.array(names, dtype=object), repeats)
