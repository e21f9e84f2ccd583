"""Gathers what the page shows, and fills the template."""

import math
import re
from typing import Any

import jinja2
import numpy as np

import jointbounds as jb
from powerflow_adapters.opf import JOINT_AC
from powerflow_adapters.report import assumptions
from powerflow_adapters.report.breaches import breaches, incurable_overload
from powerflow_adapters.report.charts import SIZE
from powerflow_adapters.report.exposure import exposure_of, over_the_study
from powerflow_adapters.report.feeder_map import draw_feeder
from powerflow_adapters.report.figures import Figures
from powerflow_adapters.report.focus import by_backtest, caps_of, focus_of, verdicts_of
from powerflow_adapters.report.improved_boole import gain_in
from powerflow_adapters.report.judgements import judgements
from powerflow_adapters.report.verdicts import FALSE_ALARM, NEAR_TIE
from powerflow_adapters.results import formats
from powerflow_adapters.results.record import Record
from powerflow_adapters.results.seal import EDITED
from powerflow_adapters.results.totals import BASELINE


def render(record: Record) -> str:
    """The report as one HTML page, without scripts or links to other files."""
    settings = record.settings
    eps = settings["eps"]
    verdicts = verdicts_of(record)
    choice, focus = focus_of(record, verdicts)

    bus_of = record.bus_of_node
    binding = record.binding(focus.method)
    buses = set(bus_of.values())
    # A site on one phase, "611.3", is drawn at its bus.
    site_buses = dict.fromkeys(
        site["bus"] if site["bus"] in buses else site["bus"].split(".")[0]
        for site in settings["pv"]
    )
    binding_buses = list(dict.fromkeys(one.bus for one in binding if one.node))
    ends = {rating.element: rating.buses for rating in record.ratings}
    binding_elements = [ends.get(one.element, ()) for one in binding if one.element]

    template = environment().get_template("report.html")
    page = template.render(
        settings=settings,
        eps=eps,
        labels=record.timeline.labels,
        totals=record.totals,
        # The first release kept the notes on the feeder out of the warnings.
        warnings=list(dict.fromkeys([*record.warnings, *record.layout.notes])),
        version=record.versions.get("jointbounds", ""),
        descriptions=record.descriptions,
        all_verdicts=verdicts,
        verdicts=[verdict for verdict in verdicts if verdict.method in record.choosers],
        judgements=judgements(record),
        choice=choice,
        by_backtest=by_backtest(record, verdicts),
        from_history=record.from_history,
        focus=focus,
        figures=Figures(record, focus.method),
        feeder=draw_feeder(record.layout, site_buses, binding_buses[:12], binding_elements[:12]),
        nodes=[(one.node, one.steps) for one in binding if one.node],
        elements=[(one.element, one.steps) for one in binding if one.element],
        loadings=assumptions.highest_loadings(record, focus.method),
        loading_limit=assumptions.loading_limit(record),
        caps=caps_of(record, focus.method),
        edits=[warning for warning in record.warnings if warning.endswith(EDITED)],
        breaches={method: breaches(record, method) for method in {focus.method, *record.judged}},
        overload=incurable_overload(record, focus.method),
        exposures={method: exposure_of(record, method) for method in record.methods},
        over_the_study=over_the_study(record, focus.method),
        energy_saving=record.energy_saving,
        gain=gain_in(record),
        periods=_cost_by_period(record) if record.choosers else None,
        assumptions=list(assumptions.assumptions(record)),
        limits=assumptions.limits(settings),
        cost_formula=assumptions.cost_formula(settings),
    )
    return re.sub(r"\n{2,}", "\n", page).lstrip()


def environment() -> jinja2.Environment:
    """The templates, with the filters and names that they use."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    for name in ("number", "short", "percent", "energy", "counted", "listed"):
        templates.filters[name] = getattr(formats, name)
    templates.tests["finite"] = math.isfinite
    templates.globals.update(
        SIZE=SIZE,
        FALSE_ALARM=FALSE_ALARM,
        NEAR_TIE=NEAR_TIE,
        BASELINE=BASELINE,
        # The methods that the page may advise running.
        NONLINEAR=JOINT_AC.name,
        FROM_SAMPLES=jb.methods.Calibrated.name,
        FROM_MOMENTS=jb.methods.Moment.name,
    )
    return templates


def _cost_by_period(record: Record) -> dict[str, Any]:
    name, periods, sums = record.cost_table()
    decimals = len(formats.number(np.abs(sums).max(), 4).partition(".")[2][:6])
    rows = [*zip(periods, sums, strict=True), ("Total", sums.sum(axis=0))]
    cells = [(period, [f"{cost:z,.{decimals}f}" for cost in row]) for period, row in rows]
    return {"name": name, "rows": cells}
