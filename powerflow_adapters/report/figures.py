"""The report's charts, from a study's results."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.report.charts import (
    Array,
    Bar,
    Bars,
    Chart,
    Mark,
    Series,
    Tick,
    linear_scale,
    log_scale,
    paths,
)
from powerflow_adapters.report.time_axis import TimeAxis
from powerflow_adapters.results.formats import energy, number, percent
from powerflow_adapters.results.record import Record

_MOST_SITES = 20
_COLOURS = 11  # as many as report.css has


class Figures:
    """Builds each chart, or gives None where the study has nothing to draw.

    `focus` is the method that charts of a single method show.
    """

    def __init__(self, record: Record, focus: str) -> None:
        self._record, self._focus = record, focus
        self._timeline, self._settings = record.timeline, record.settings
        self._methods: list[str] = list(record.methods)
        self._eps: float = record.settings["eps"]
        self._style = self.style(focus)
        self.axis = TimeAxis(self._timeline.labels, self._timeline.hours)

    def style(self, method: str) -> str:
        """A method's CSS class. It goes by position, since a name can be any text."""
        return f"colour-{self._methods.index(method) % _COLOURS}"

    def load_and_pv(self) -> list[Chart | Bars]:
        pv_kw, load_scale = self._timeline.forecast_kw.sum(axis=1), self._timeline.load_scale
        nominal_kw = sum(kva.real for kva in self._record.layout.load_kva.values())
        pv = Series("PV forecast", "pv", pv_kw, np.zeros_like(pv_kw))
        if nominal_kw > 0:
            return [self._linear("kW", [pv, Series("load", "load", nominal_kw * load_scale)])]
        load = Series("load", "load", load_scale)
        return [self._linear("kW", [pv]), self._linear("factor on the feeder's loads", [load])]

    def risk(self, method: str) -> Chart | Bars:
        """On one scale for all methods, so that their charts compare."""
        draws = self._column("backtest_draws", method)
        backtest = self._column("backtest_violations", method) / np.where(draws > 0, draws, np.nan)
        series = [
            Series(
                "model" if self._record.judged or self._record.from_history else "linear model",
                "model",
                self._column("risk", method),
            ),
            Series("sampled power flows", "sampled", self._column("ac_risk", method)),
            Series("backtest", "backtest", backtest),
        ]
        scale = log_scale(self._eps / 100, 1, as_percent=True)
        limit = [(self._eps, "ε")]
        return self.axis.chart("", series, scale, limit, percent)

    def nodes_in_violation(self) -> Chart | Bars | None:
        series = self._of_methods("violated_share", self._methods)
        largest = _largest([one.values for one in series])
        if not largest > 0:
            return None
        scale = log_scale(largest / 1000, largest, as_percent=True)
        scale = linear_scale(0, largest) if self.axis.is_one_step else scale
        return self.axis.chart("share of monitored nodes", series, scale, text=percent)

    def intersection(self, method: str, useful: float) -> Chart | Bars:
        """`useful` is the probability from which improved Boole starts to matter."""
        series = Series("all limits break", self.style(method), self._column("p_all", method))
        largest = _largest([series.values])
        # Far enough down to show the peaks, however small they are.
        lowest = min(largest**1.3, largest / 1000) if largest > 0 else 1
        scale = log_scale(max(min(lowest, useful / 10), 1e-300), min(10 * max(useful, largest), 1))
        limit = [(useful, "+1%")]
        return self.axis.chart("probability", [series], scale, limit, lambda p: number(p, 2))

    def quantile(self, method: str) -> Chart | Bars | None:
        """Of this method and those near it. A far one would hide the differences between them."""
        highest = {m: _largest([self._column("quantile", m)]) for m in self._methods}
        methods = [m for m in self._methods if 0 < highest[m] <= 2 * highest[method]]
        series = self._of_methods("quantile", methods, np.fmin)
        high = _largest([one.values for one in series])
        if not high > 0:
            return None
        low = -_largest([-one.values for one in series])
        scale = linear_scale(0 if self.axis.is_one_step else low - 0.1, high + 0.1)
        return self.axis.chart("standard deviations", series, scale)

    def voltages(self) -> Chart | Bars | None:
        """The focus over time, or every method at a single step."""
        methods = self._methods if self.axis.is_one_step else [self._focus]
        series = [
            Series(m, self.style(m), self._column("v_high", m), self._column("v_low", m))
            for m in methods
        ]
        limits = [v for v in (self._settings["v_max"], self._settings["v_min"]) if v is not None]
        high = _largest([one.values for one in series])
        if not high > 0:
            return None
        low = -_largest([-self._column("v_low", method) for method in methods])
        low, high = min(low, *limits), max(high, *limits)
        scale = linear_scale(low - 0.02 * (high - low), high + 0.1 * (high - low))
        named = [(limit, f"limit {limit:g}") for limit in limits]
        return self.axis.chart("pu", series, scale, named, "{:.4f}".format)

    def loading(self) -> Chart | Bars | None:
        """Of every method, so that the loading without curtailment shows beside the others."""
        series = self._of_methods("loading_high", self._methods)
        high = _largest([one.values for one in series])
        if not high > 0:
            return None
        series = [replace(one, values=100 * one.values) for one in series]
        limit = 100 * self._settings["loading_max"]
        scale = linear_scale(0, 1.1 * max(100 * high, limit))
        named = [(limit, f"limit {limit:g}%")]
        return self.axis.chart("% of the rating", series, scale, named, "{:.1f}%".format)

    def curtailed_over_time(self) -> Chart | Bars:
        kwh = self._column("curtailed_kwh", self._focus)
        zeros = np.zeros_like(kwh)
        if self.axis.period in ("day", "week"):
            series = Series("curtailed", self._style, kwh, zeros, np.add)
            return self._linear(f"kWh a {self.axis.period}", [series])
        available = Series("available", "available", self._timeline.forecast_kw.sum(axis=1), zeros)
        curtailed = Series("curtailed", self._style, kwh / self._timeline.hours, zeros)
        return self._linear("kW", [available, curtailed])

    def curtailed_by_hour(self) -> Chart | None:
        if self._timeline.hours.sum() < 36 or np.median(self._timeline.hours) > 1:
            return None
        kwh = np.zeros(24)
        np.add.at(kwh, self.axis.hour_of_day, self._column("curtailed_kwh", self._focus))
        scale, edges = linear_scale(0, kwh.max()), np.linspace(0, 1, 25)
        mark = Mark("", self._style, *paths(edges[:-1], edges[1:], scale.position(kwh), 0 * kwh))
        ticks = [Tick(hour / 0.24, f"{hour:02}:00", hour % 6 > 0) for hour in range(0, 24, 3)]
        return Chart(
            "kWh in each hour of the day, over all days", [mark], ticks, scale.placed_ticks()
        )

    def curtailed_by_site(self) -> Bars:
        timeline = self._timeline
        alpha = self._record.outcomes.alpha[:, self._methods.index(self._focus)]
        available = timeline.hours @ timeline.forecast_kw
        lost = np.einsum("t,ts,ts->s", timeline.hours, timeline.forecast_kw, np.nan_to_num(alpha))
        order = np.argsort(-lost, kind="stable")
        groups = [(self._settings["pv"][i]["name"], [i]) for i in order[:_MOST_SITES]]
        if len(order) > _MOST_SITES:
            others = order[_MOST_SITES - 1 :].tolist()
            groups[-1] = (f"mean of {len(others):,} others", others)
        bars = []
        for name, sites in groups:
            kwh, of = lost[sites].mean(), available[sites].mean() or np.nan
            text = f"{energy(kwh)} · {kwh / of:.1%}" if kwh else "0"
            bars.append(Bar(name, self._style, 0, 100 * kwh / (lost.max() or 1), text))
        return Bars("forecast energy given up, and its share of the site's", bars)

    def _column(self, name: str, method: str) -> NDArray[Any]:
        return self._record.by_method[method][name]

    def _of_methods(
        self, name: str, methods: Sequence[str], combine: np.ufunc = np.fmax
    ) -> list[Series]:
        series: list[Series] = []
        for method in methods:
            values = self._column(name, method)
            # Dashes let an equal line show through.
            covers = any(np.allclose(values, s.values, rtol=0.01, equal_nan=True) for s in series)
            style = self.style(method) + (" dashed" if covers else " wide")
            series.append(Series(method, style, values, combine=combine))
        return series

    def _linear(self, unit: str, series: list[Series]) -> Chart | Bars:
        high = _largest([self.axis.merged(one) for one in series])
        return self.axis.chart(unit, series, linear_scale(0, max(high, 0)))


def _largest(arrays: Sequence[Array]) -> float:
    return max((float(np.fmax.reduce(a, initial=-np.inf)) for a in arrays), default=-np.inf)
