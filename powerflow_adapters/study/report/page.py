"""Gathers what the page shows, and fills the template."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np

from powerflow_adapters.study.outcomes import split_names
from powerflow_adapters.study.results import Results

from . import assumptions, formats
from .charts import SIZE
from .feeder_map import draw_feeder
from .figures import Figures
from .verdicts import FALSE_ALARM, judge, recommend

_MOST_DAYS = 14
_MOST_MONTHS = 24


@dataclass(frozen=True)
class _BooleGain:
    """What improved Boole made of its chance.

    Attributes:
        limits: The n of Boole.
        p_all: The highest probability that all of them break at once.
        extra: The most that this added to each limit's share of eps, as a fraction of it.
        saving: Against `boole`; NaN if that was not run.
    """

    limits: int
    p_all: float
    extra: float
    saving: float


def render(results: Results) -> str:
    """The report as one HTML page, without scripts or links to other files."""
    settings, columns = results.settings, results._outcomes.columns
    methods, eps = list(settings["methods"]), settings["eps"]
    by_method = {
        method: {name: values[:, index] for name, values in columns.items()}
        for index, method in enumerate(methods)
    }
    verdicts = [judge(method, by_method[method], eps) for method in methods]
    choice = recommend(verdicts)
    focus = choice or min(verdicts, key=lambda v: (not v.kept_in_theory, -v.cost))
    steps = by_method[focus.method]

    bus_of = dict(zip(results._nodes, results.layout.bus_of_node, strict=True))
    binding = _node_counts(steps["nodes"])
    buses = set(bus_of.values())
    # A site on one phase, "611.3", is drawn at its bus.
    site_buses = dict.fromkeys(
        site["bus"] if site["bus"] in buses else site["bus"].split(".")[0]
        for site in settings["pv"]
    )
    binding_buses = list(dict.fromkeys(bus_of[node] for node, _ in binding))

    labels = results._timeline.labels
    unsafe = np.flatnonzero(np.isin(steps["status"], ("unsafe", "diverged")))
    template = _environment().get_template("report.html")
    page = template.render(
        settings=settings,
        eps=eps,
        labels=labels,
        totals=results._totals,
        warnings=list(dict.fromkeys(results.warnings)),
        version=results.versions.get("jointbounds", ""),
        verdicts=verdicts,
        choice=choice,
        focus=focus,
        figures=Figures(results, focus.method),
        feeder=draw_feeder(results.layout, site_buses, binding_buses[:12]),
        binding=binding,
        unsafe=[
            (labels[i], steps["status"][i], steps["risk"][i], split_names(steps["nodes"][i] or ""))
            for i in unsafe[:8]
        ],
        gain=_boole_gain(results, by_method),
        periods=_cost_by_period(results),
        assumptions=list(assumptions.assumptions(results)),
        limits=assumptions.limits(settings),
        cost_formula=assumptions.cost_formula(settings),
    )
    return re.sub(r"\n{2,}", "\n", page).lstrip()


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    for name in ("number", "short", "percent", "energy", "counted", "listed"):
        environment.filters[name] = getattr(formats, name)
    environment.tests["finite"] = math.isfinite
    environment.globals.update(SIZE=SIZE, FALSE_ALARM=FALSE_ALARM, METHODS=assumptions.METHODS)
    return environment


def _node_counts(cells: np.ndarray) -> list[tuple[str, int]]:
    counts: Counter[str] = Counter()
    for cell, steps in Counter(cells.tolist()).items():
        counts.update(dict.fromkeys(split_names(cell) if cell else (), steps))
    return counts.most_common()


def _boole_gain(results: Results, by_method: dict[str, dict[str, Any]]) -> _BooleGain | None:
    if "improved-boole" not in by_method:
        return None
    settings = results.settings
    n = settings["boole_n"] or len(settings["monitor"]) * (1 if settings["v_min"] is None else 2)
    p_all = float(np.fmax.reduce(by_method["improved-boole"]["p_all"], initial=0))
    saving = results._totals["improved-boole"]["saving_vs_boole"]
    return _BooleGain(n, p_all, (n - 1) * p_all / settings["eps"], saving)


def _cost_by_period(results: Results) -> dict[str, Any]:
    """By day, or by month or year where days would be too many to read."""
    days, costs = results._cost_by_day
    name, length = "day", len("2012-08-01")
    if len(days) > _MOST_DAYS:
        is_short = len({day[:7] for day in days}) <= _MOST_MONTHS
        name, length = ("month", len("2012-08")) if is_short else ("year", len("2012"))
    periods, period_of_day = np.unique([day[:length] for day in days], return_inverse=True)
    sums = np.zeros((len(periods), costs.shape[1]))
    np.add.at(sums, period_of_day, costs)
    decimals = len(formats.number(np.abs(sums).max(), 4).partition(".")[2][:6])
    rows = [*zip(periods.tolist(), sums, strict=True), ("Total", sums.sum(axis=0))]
    cells = [(period, [f"{cost:z,.{decimals}f}" for cost in row]) for period, row in rows]
    return {"name": name, "rows": cells}
