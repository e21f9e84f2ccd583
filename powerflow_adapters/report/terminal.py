"""The results as text for a terminal."""

import math
import textwrap
from collections.abc import Sequence

from powerflow_adapters.report.assumptions import from_history, loading_limit
from powerflow_adapters.report.breaches import breaches, incurable_overload
from powerflow_adapters.report.exposure import exposure_of
from powerflow_adapters.report.focus import by_backtest, caps_of, focus_of, verdicts_of
from powerflow_adapters.report.improved_boole import gain_in
from powerflow_adapters.report.judgements import judgements
from powerflow_adapters.results.formats import counted, listed
from powerflow_adapters.results.record import Record
from powerflow_adapters.results.totals import BASELINE

_WIDTH = 100

# A total, its heading in two lines, and its format.
Columns = dict[str, tuple[str, str, str]]
_UNSOLVED_COLUMN = {"unsolved_steps": ("unsolved", "steps", ",")}
_STATUS_COLUMNS = {
    "risky_steps": ("risky", "steps", ","),
    "undecided_steps": ("undecided", "steps", ","),
}


def comparison(record: Record) -> str:
    """What is not safe, the methods side by side, cost by day, what binds, caps and warnings."""
    settings = record.settings
    limits = f"at most {settings['v_max']:g}"
    if settings["v_min"] is not None:
        limits = f"{settings['v_min']:g} to {settings['v_max']:g}"
    heading = (
        f"{printable(settings['title'])}\n{counted(len(record.timeline), 'step')}, "
        f"{counted(len(settings['pv']), 'site')}, {counted(len(settings['monitor']), 'node')} "
        f"held to {limits} pu with a joint risk of eps = {settings['eps']:g}"
    )
    if loading := loading_limit(record):
        heading += f"\nThat risk includes keeping {printable(loading)}"
    verdicts = verdicts_of(record)
    focus, parts = focus_of(record, verdicts)[1], [heading]
    if record.choosers and focus.unsafe_steps:
        when = f"{counted(focus.unsafe_steps, 'step')} of {len(record.timeline):,}"
        opening = f"NOT SAFE: at {when}, no set-points keep the risk within eps."
        parts.append(wrapped([opening, *_breaches(record, focus.method)]))
    if overload := incurable_overload(record, focus.method):
        parts.append(wrapped([". ".join(overload)]))
    if record.judged:
        answers = []
        for one in judgements(record):
            answers += [" ".join([f"{one.heading}.", *one.details]), *_breaches(record, one.method)]
        parts += [_by_method(record, record.judged, _STATUS_COLUMNS), wrapped(answers)]
    if record.choosers:
        parts += [_by_method(record, record.choosers, _UNSOLVED_COLUMN), _by_period(record)]
    if any(_is_backtested(record.totals[method]) for method in record.choosers):
        parts.append(wrapped(by_backtest(record, verdicts)))
    if record.ratings or record.outcomes.cap_kw is not None:
        parts += [_binding(record, focus.method), _caps(record, focus.method)]
    parts.append(wrapped([*_remarks(record), *(f"Warning: {text}" for text in record.warnings)]))
    return "\n\n".join(filter(None, parts))


def table(rows: Sequence[Sequence[str]], *, text_columns: int = 1) -> str:
    """Align cells: the first columns on the left, and the others on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = "<" * text_columns + ">" * (len(widths) - text_columns)
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True)
        ).rstrip()
        for row in rows
    )


def printable(text: str) -> str:
    """A user's text without the control characters that would steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _is_backtested(totals: dict[str, float]) -> bool:
    return bool(totals["measured_steps"]) or not math.isnan(totals["max_backtest_risk"])


def wrapped(paragraphs: Sequence[str]) -> str:
    """Paragraphs that fit the terminal."""
    return "\n".join(
        textwrap.fill(printable(text), _WIDTH, subsequent_indent="  ") for text in paragraphs
    )


def _breaches(record: Record, method: str) -> list[str]:
    return [
        f"{one.heading}. The first is {one.times[0]}. {' '.join(one.details)}".replace("\xa0", " ")
        + (f" At risk: {listed(names, 20)}." if (names := one.elements + one.nodes) else "")
        for one in breaches(record, method)
    ]


def _by_method(record: Record, methods: Sequence[str], counts: Columns) -> str:
    """`counts` are the columns that are left out if they are all zero."""
    totals = {
        method: record.totals[method]
        | {
            "energy_saving": record.energy_saving(method),
            "violations": exposure_of(record, method).violations,
        }
        for method in methods
    }
    cost_format = _cost_format([row["cost"] for row in totals.values()])
    columns = {
        "curtailed_kwh": ("curtailed", "kWh", ",.1f"),
        "energy_saving": ("saving", f"vs {BASELINE}", "z.1%"),
        "cost": ("cost", "score", cost_format),
        "saving_vs_boole": ("saving", f"vs {BASELINE}", "z.1%"),
        "max_risk": ("worst", "risk", ".4f"),
        "max_ac_risk": ("worst", "AC risk", ".4f"),
        "violations": ("expected", "violations", ",.2f"),
        "max_backtest_risk": ("worst", "backtest", ".4f"),
        "mean_backtest_risk": ("mean", "backtest", ".4f"),
        "measured_risk": ("as", "measured", ".4f"),
        "max_loading": ("highest", "loading", ".1%"),
        "max_unheld_loading": ("unheld", "loading", ".1%"),
    }
    if methods == record.judged:
        del columns["energy_saving"], columns["saving_vs_boole"]
    if len(record.timeline) == 1:
        del columns["violations"]
    if record.settings["eps"] < 0.001:
        columns |= {key: (*column[:2], ".2e") for key, column in columns.items() if "risk" in key}
    columns |= {key: one for key, one in counts.items() if any(r[key] for r in totals.values())}
    keys = [key for key in columns if not all(math.isnan(row[key]) for row in totals.values())]
    rows = [
        [first, *(columns[key][line] for key in keys)] for line, first in enumerate(["", "method"])
    ]
    for method, row in totals.items():
        cells = ["-" if math.isnan(row[key]) else format(row[key], columns[key][2]) for key in keys]
        rows.append([method, *cells])
    return table(rows)


def _by_period(record: Record) -> str:
    period, names, costs = record.cost_table()
    cost_format = _cost_format(costs.sum(axis=0).tolist())
    rows = [[f"cost by {period}", *record.choosers]]
    for name, by_method in zip(names, costs, strict=True):
        rows.append([name, *(format(cost, cost_format) for cost in by_method)])
    return table(rows)


def _binding(record: Record, method: str) -> str:
    names = [
        f"{one.element or f'node {one.node}'} ({counted(one.steps, 'step')})"
        for one in record.binding(method)
    ]
    if not names or method in record.judged:  # whose answer names them
        return ""
    return wrapped([f"With {method}, the limits bind at {listed(names, 5)}."])


def _caps(record: Record, method: str) -> str:
    if (caps := caps_of(record, method)) is None:
        return ""
    rows = [["site", "forecast kW", "cap kW", "expected loss"]]
    for site, forecast_kw, cap_kw, share in caps.rows:
        cap = f"{cap_kw:,.1f}" if math.isfinite(cap_kw) else "-"
        rows.append([printable(site), f"{forecast_kw:,.1f}", cap, f"{share:.1%}"])
    others = f"\nand {counted(caps.others, 'other site')}" if caps.others else ""
    return f"Caps of {method} at {caps.time}. setpoints.csv has them all.\n{table(rows)}{others}"


def _cost_format(costs: list[float]) -> str:
    """Enough decimals for six digits of the largest cost."""
    largest = max(map(abs, costs)) or 1.0
    return f",.{min(max(5 - math.floor(math.log10(largest)), 2), 6)}f"


def _remarks(record: Record) -> list[str]:
    totals, samples = record.totals, record.settings["samples"]
    model = "in the linear model" if record.choosers else "in the nonlinear power flow"
    remarks = [f"Risk is the probability that any limit breaks in a step, {model}."]
    if record.choosers and record.judged:
        remarks.append(f"For {listed(record.judged)}, it is that in the nonlinear power flow.")
    if record.from_history:
        remarks.append(from_history(record))
    if any(row["checked_steps"] for row in totals.values()):
        remarks.append(
            f"AC risk is the share of {samples:,} nonlinear power flows that broke one. The worst "
            "of many such samples lies above the true risk; steps.csv has the intervals."
        )
    if len(record.timeline) > 1:
        remarks.append("Expected violations count the steps in which a limit breaks.")
    if record.choosers:
        remarks.append("The cost score is what each method minimises. It is not a sum of money.")
    if any(not math.isnan(row["max_backtest_risk"]) for row in totals.values()):
        remarks.append(
            "Backtest is the share of held-out errors that broke one, in the steps with sun."
        )
    if any(row["measured_steps"] for row in totals.values()):
        remarks.append(
            "As measured is the share of steps with sun in which the power that came broke one."
        )
    if any(not math.isnan(row["max_unheld_loading"]) for row in totals.values()):
        remarks.append("Unheld loading is against ratings that the model never set.")
    steps = len(record.timeline)
    if unproven := [name for name in record.choosers if totals[name]["guaranteed_steps"] < steps]:
        remarks.append(f"Without a joint guarantee at some or all steps: {', '.join(unproven)}.")
    gain = gain_in(record)
    if gain and not math.isnan(gain.saving) and gain.is_nothing:
        remarks.append(
            "Improved Boole gains nothing here: it needs a chance that all limits break at once, "
            "and that chance is negligible."
        )
    return remarks
