"""The steps that are not safe, by the kind of limit that breaks in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.opf.solve import OVERLOADED
from powerflow_adapters.results.formats import counted, listed, percent
from powerflow_adapters.results.outcomes import WARNING_SEPARATOR, counted_names
from powerflow_adapters.results.record import Record

_NOT_SAFE = ("unsafe", "risky", "diverged")
_WORDS = {"loading": "overloading"}


@dataclass(frozen=True)
class Breach:
    """Steps in which the same kinds of limit are to blame.

    Attributes:
        kind: Those kinds, in words.
        times: Of the steps, in order.
        details: Sentences on how far the limits are broken, and how likely that is.
        nodes: All that are to blame in any of the steps, the most frequent first.
        elements: Likewise, the lines and transformers.
    """

    kind: str
    times: list[str]
    details: list[str]
    nodes: list[str]
    elements: list[str]

    @property
    def heading(self) -> str:
        """What breaks, how often and where."""
        places = {"node": self.nodes, "element": self.elements}
        where = listed([counted(len(names), noun) for noun, names in places.items() if names])
        when = counted(len(self.times), "step")
        return f"{self.kind.capitalize()} in {when}{f', with {where} at risk' if where else ''}"


def breaches(record: Record, method: str) -> list[Breach]:
    """Of one method, those with the most steps first."""
    columns, labels = record.by_method[method], np.array(record.timeline.labels)
    kinds = np.where(columns["status"] == "diverged", "diverged", columns["limits"])
    is_bad, found = np.isin(columns["status"], _NOT_SAFE), []
    for kind in dict.fromkeys(kinds[is_bad].tolist()):
        own = is_bad & (kinds == kind)
        steps = {name: values[own] for name, values in columns.items()}
        times = labels[own].tolist()
        nodes, elements = (
            [name for name, _ in counted_names(steps[column])] for column in ("nodes", "elements")
        )
        if kind == "diverged":
            words, details = "no solution", ["The power flow diverges even with all PV off."]
        else:
            words = listed([_WORDS.get(one, one) for one in kind.split()]) or "a broken limit"
            details = _details(record.settings, kind.split(), steps, times)
        found.append(Breach(words, times, details, nodes, elements))
    return sorted(found, key=lambda breach: -len(breach.times))


def incurable_overload(record: Record, method: str) -> tuple[str, str] | None:
    """A heading and its sentences. No risk counts such an overload, so it must be told apart."""
    columns, start = record.by_method[method], OVERLOADED.partition("{}")[0]
    steps = [step for step, cell in enumerate(columns["warnings"]) if start in cell]
    if not steps:
        return None
    worst = steps[np.nan_to_num(columns["loading_high"][steps]).argmax()]
    names = columns["warnings"][worst].partition(start)[2].partition(WARNING_SEPARATOR)[0]
    return (
        f"At {counted(len(steps), 'step')} of {len(record.timeline):,}, the feeder is overloaded "
        "even with all PV off",
        f"The loading reaches {percent(columns['loading_high'][worst])} on "
        f"{record.timeline.labels[worst]}, where the limit is "
        f"{percent(record.settings['loading_max'])}. Overloaded then: {names} Curtailment cannot "
        "cure that, so the risks and verdicts below count it only if PV makes it worse.",
    )


def _details(
    settings: dict[str, Any], kinds: list[str], steps: dict[str, NDArray[Any]], times: list[str]
) -> list[str]:
    sentences = []
    for kind, column, limit, sign, start in (
        ("undervoltage", "v_low", settings["v_min"], -1, "The voltage falls to"),
        ("overvoltage", "v_high", settings["v_max"], 1, "The voltage rises to"),
        ("loading", "loading_high", settings.get("loading_max"), 1, "The loading reaches"),
    ):
        values = sign * steps[column]
        if (kinds and kind not in kinds) or not limit or np.isnan(values).all():
            continue
        worst = int(np.nanargmax(values))
        is_broken = values[worst] > sign * limit
        if not (kinds or is_broken):
            continue
        value, bound = _told_apart(kind, steps[column][worst], limit)
        when = f" on {times[worst]}" if len(times) > 1 else ""
        if is_broken:
            sentences.append(f"{start} {value}{when}, where the limit is {bound}.")
        else:
            past = f"if the forecast comes true, and errors take it past {bound}"
            sentences.append(f"{start} {value}{when} {past}.")
    if broken := int(np.fmax.reduce(steps["broken_nodes"], initial=0)):
        count = f"{'Up to ' if len(times) > 1 and broken > 1 else ''}{counted(broken, 'node')}"
        sentences.append(f"{count} would be beyond the limit even without a forecast error.")
    risk = np.fmax.reduce(np.where(np.isnan(steps["held_risk"]), steps["risk"], steps["held_risk"]))
    sentences.append(
        f"The risk is {'up to ' if len(times) > 1 else ''}{percent(risk)}, "
        f"where {percent(settings['eps'])} is allowed."
    )
    if not kinds:
        sentences.append("These results store no kind of limit, and at most 8 names for each step.")
    return sentences


def _told_apart(kind: str, value: float, limit: float) -> tuple[str, str]:
    """With enough digits to show on which side of the limit the value lies."""
    digits = next((d for d in range(3, 7) if round(value, d) != round(limit, d)), 3)
    if kind == "loading":
        return f"{100 * value:.{digits - 2}f}%", percent(limit)
    return f"{value:.{digits}f}\xa0pu", f"{limit:g}\xa0pu"
