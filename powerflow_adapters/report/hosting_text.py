"""Hosting capacities in words: for a terminal, and the sentences that the page shares with it."""

from pathlib import PureWindowsPath

from powerflow_adapters.report.assumptions import limits
from powerflow_adapters.report.terminal import printable, table, wrapped
from powerflow_adapters.results.capacities import COLUMNS, OVERLOADED, TABLE, Capacities, Capacity
from powerflow_adapters.results.formats import counted, percent, short

_MOST_ROWS = 20


def title(found: Capacities) -> str:
    """Of the report."""
    return f"Hosting capacity of {PureWindowsPath(found.settings['feeder']).name}"


def kw_text(row: Capacity) -> str:
    """A capacity, which is only a lower bound where the search met no limit."""
    return ("≥\xa0" if row.status == "unlimited" else "") + short(row.kw, 4)


def headline(found: Capacities) -> str:
    """The answer in one sentence."""
    low, high = (pick(found.rows, key=lambda row: row.kw) for pick in (min, max))
    if low.status == "unsafe":
        return "The feeder is unsafe without any new site"
    least, most = (
        ("at least " if r.status == "unlimited" else "") + short(r.kw, 4) for r in (low, high)
    )
    if low.kw == high.kw:
        return f"There is room for {least} kW"
    return f"There is room for {least} kW at {low.bus}, and {most} kW at {high.bus}"


def meaning(found: Capacities) -> str:
    """What the figures mean."""
    first, eps = found.rows[0], percent(found.settings["eps"])
    if first.status == "unsafe":
        return (
            f"At {first.time} the risk is already {percent(first.risk)}, and {eps} is allowed. "
            f"The cause is: {first.limit.partition(': ')[2]}. So every bus gets 0."
        )
    apart = ""
    if any(OVERLOADED.partition("{}")[0] in text for text in found.warnings):
        apart = ", apart from an overload that is there with every site off"
    return (
        "Each figure is the rating of one more site at that bus alone, so the figures do not add "
        f"up. Up to it, with nothing curtailed, no step has a risk above {eps} of breaking a "
        f"limit{apart}."
    )


def assumptions(found: Capacities) -> dict[str, str]:
    """What the search took as given, by topic."""
    settings, new = found.settings, found.settings["hosting"]
    held = f"Voltages stay {limits(settings)} at {counted(len(settings['monitor']), 'node')}."
    if settings["loading_max"]:
        held += f" Stated ratings are held to {percent(settings['loading_max'])}."
    traits = [f"a power factor of {new.get('pf', 1):g}"] if "volt_var" not in new else []
    traits += [
        f"a {key.replace('_', '-')} curve" for key in ("volt_var", "volt_watt") if key in new
    ]
    if new["kva_per_kw"]:
        traits.append(f"an inverter of {new['kva_per_kw']:g} kVA for each kW")
    sites, others = settings["pv"], "There are none."
    if sites:
        total = short(sum(site["kw"] for site in sites), 5)
        others = f"{counted(len(sites), 'site')} with {total} kW in all, none of it curtailed."
    controls = "Any regulators and capacitors stay where the model has them."
    if settings["controls"] == "settle":
        controls = (
            "Any regulators and capacitors settle from the model's positions, at each step and "
            "rating. They do not answer forecast errors."
        )
    return {
        "Limits": held,
        "New site": f"It has {' and '.join(traits)}. The search ends at {short(new['max_kw'])} kW.",
        "Other sites": others,
        "Errors": settings["uncertainty"]["description"],
        "Controls": controls,
        "Accuracy": "Risks are estimates under the nonlinear power flow. Each capacity is "
        "confirmed at the step that decides it, with 99% confidence.",
    }


def as_text(found: Capacities) -> str:
    """The answer, the buses or those with the least room, and the warnings."""
    rows, rest = list(found.rows), []
    if len(rows) > _MOST_ROWS:
        rest = [f"These are the {_MOST_ROWS} lowest of {len(rows):,}. {TABLE} has them all."]
        rows = sorted(rows, key=lambda row: row.kw)[:_MOST_ROWS]
    figures = [kw_text(row).replace("≥\xa0", ">= ") for row in rows]
    width = max(map(len, [*figures, COLUMNS[1]]))
    cells = [[COLUMNS[0], COLUMNS[1].rjust(width), *COLUMNS[2:]]]
    cells += [
        [printable(row.bus), kw.rjust(width), printable(row.limit), row.time]
        for row, kw in zip(rows, figures, strict=True)
    ]
    parts = [
        wrapped([f"{title(found)}, over {counted(found.steps, 'step')}"]),
        wrapped([f"{headline(found)}.", meaning(found)]),
        table(cells, text_columns=len(COLUMNS)),
        wrapped([*rest, *(f"Warning: {text}" for text in found.warnings)]),
    ]
    return "\n\n".join(filter(None, parts))
