"""A study's settings in words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from powerflow_adapters.results.formats import counted, listed, percent, short
from powerflow_adapters.results.record import Record

_COSTS = {
    "curtailment": "the sum of each site's squared curtailed share, at each step",
    "energy": "the kWh curtailed",
    "substation": "the kWh drawn from the source",
    "voltage": "the sum of squared deviations from 1 pu, for each hour",
    "reactive": "the sum of each inverter's squared reactive share, at each step",
}


def limits(settings: Mapping[str, Any]) -> str:
    """Where voltages must stay."""
    if settings["v_min"] is None:
        return f"at or below {settings['v_max']:g} pu"
    return f"between {settings['v_min']:g} and {settings['v_max']:g} pu"


def loading_limit(record: Record) -> str:
    """Where loadings must stay; empty if none is held."""
    if not record.ratings:
        return ""
    count, most = len(record.ratings), percent(record.settings["loading_max"])
    if count == 1:
        return f"{record.ratings[0].element} within {most} of its rating"
    return f"{count:,} lines and transformers within {most} of their ratings"


def highest_loadings(record: Record, method: str) -> list[str]:
    """Sentences on the highest loadings that a method leaves."""
    totals, sentences = record.totals[method], []
    if math.isfinite(totals["max_loading"]):
        sentences.append(
            f"The highest loading at the forecast is {percent(totals['max_loading'])} of a rating."
        )
    if math.isfinite(unheld := totals["max_unheld_loading"]):
        sentences.append(
            f"Against ratings that the model never set, which are not held, the loading reaches "
            f"{percent(unheld)}."
        )
    return sentences


def from_history(record: Record) -> str:
    """What the risk and the guarantee of `calibrated` mean."""
    return (
        f"For {listed(record.from_history)}, the risk is the share of the history's later errors "
        "that broke a limit in the nonlinear power flow, and no Gaussian errors are sampled in "
        "steps with sun. Its guarantee holds for each step by itself, with 99% confidence unless "
        "you chose another, if those errors are independent and the step's is like them. Weather "
        "comes in spells and seasons, so only a backtest can show that."
    )


def _sites(settings: Mapping[str, Any]) -> str:
    sites = settings["pv"]
    kinds = {
        "With an inverter's rating": ("kva",),
        "With a fixed power factor or reactive power": ("pf", "kvar"),
        "With a volt-var curve": ("volt_var",),
        "With a volt-watt curve": ("volt_watt",),
    }
    names = {
        kind: [site["name"] for site in sites if any(map(site.get, keys))]
        for kind, keys in kinds.items()
    }
    names["Not curtailable"] = [site["name"] for site in sites if site.get("curtailable") is False]
    total = f"{counted(len(sites), 'site')} with {short(sum(s['kw'] for s in sites), 5)} kW in all"
    if settings["reactive"]:
        total += ", using reactive power"
    elif not any(site.keys() & {"pf", "kvar", "volt_var"} for site in sites):
        total += ", at unity power factor"
    setpoint = "A set-point curtails a share of whatever power comes"
    if settings.get("setpoint") == "cap":
        setpoint = "A set-point is a cap in kW, which takes nothing while the power stays below it"
    details = [f"{kind}: {listed(own, 6)}" for kind, own in names.items() if own]
    return ". ".join([total, setpoint, *details]) + "."


def _data(key: Mapping[str, Any]) -> str:
    """A key that names data: the file, and how it was read."""
    name = _file_name(key.get("file") or "Given as a table")
    options = ", ".join(f"{k} = {v}" for k, v in key.items() if k not in ("file", "positions"))
    return f"{name} ({options})" if options else name


def cost_formula(settings: Mapping[str, Any]) -> str:
    """What the cost adds up."""
    costs = settings["costs"]
    terms = [
        f"{costs[name]:g} × {meaning}"
        for name, meaning in _COSTS.items()
        if costs.get(name) and (name != "reactive" or settings["reactive"])
    ]
    return ", plus ".join(terms)


def _file_name(source: str) -> str:
    """Without the folders, which mean nothing to the report's reader."""
    return source.replace("\\", "/").rpartition("/")[2]


def assumptions(record: Record) -> Iterator[tuple[str, str]]:
    """Each topic, and what the study takes for granted about it."""
    settings, timeline = record.settings, record.timeline
    nodes, loading = settings["monitor"], loading_limit(record)
    yield "Feeder", f"{_file_name(settings['feeder'])}."
    yield (
        "Profiles",
        f"{_data(settings['profiles'])}: "
        f"{counted(len(timeline), 'step')} that cover {short(timeline.hours.sum(), 4)} h.",
    )
    if loads := settings.get("loads"):
        yield "Loads", "The model's own shapes." if isinstance(loads, str) else f"{_data(loads)}."
    yield "PV", _sites(settings)
    if "given" in record.judged and (given := settings.get("given")):
        yield "Your set-points", f"{_data(given)}."
    yield "Forecast errors", settings["uncertainty"]["description"]
    if record.from_history:
        yield "From the history", from_history(record)
    yield (
        "Limits",
        f"Voltage {limits(settings)} at {counted(len(nodes), 'node')}: {listed(nodes, 40)}. "
        + (f"Loading: {loading}." if loading else "No line's or transformer's loading is held."),
    )
    yield (
        "Risk",
        f"ε = {percent(settings['eps'])} is the chance that any limit breaks in one step. "
        "Over many steps, some violations are to be expected.",
    )
    equal = " All sites curtail the same share." if settings["costs"]["equal_shares"] else ""
    yield "Cost", f"{cost_formula(settings)}.{equal}"
    where = {"no-load": "at no load", "design-point": "at the likeliest errors that break a limit"}
    made = f"Made {where[settings['linearize']]}"
    nonlinear = [name for name, method in record.descriptions.items() if method.nonlinear]
    if nonlinear and settings["linearize"] == "no-load":
        made += f", except for {listed(nonlinear)}"
    if record.choosers:
        yield "Linear model", f"{made}."
    if record.controls:
        rule = {"settle": "settle at each step's set-points", "fixed": "stay as the model has them"}
        yield (
            "Controls",
            f"Regulators and capacitors {rule[settings['controls']]}. The set-points are safe "
            "only with the positions in positions.csv.",
        )
    if settings["boole_n"] is not None:
        yield "Boole's n", f"ε is divided by {settings['boole_n']}, whatever the number of limits."
    yield (
        "Check",
        f"{counted(settings['samples'], 'nonlinear power flow')} for each method at each step "
        f"near a limit, from seed {settings['seed']}. One that diverges counts as a violation."
        if settings["samples"]
        else "The set-points were not checked by sampled nonlinear power flows.",
    )
    yield "Versions", ", ".join(f"{name} {version}" for name, version in record.versions.items())
