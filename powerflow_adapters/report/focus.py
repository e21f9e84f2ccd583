"""The method and the step to show where there is room for only one, and the caps there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from powerflow_adapters.report.verdicts import Verdict, judge, recommend
from powerflow_adapters.results.record import Record

_MOST_CAPS = 12


class Cap(NamedTuple):
    """One site at one step. `share` is the part of its energy that the cap is expected to take."""

    site: str
    forecast_kw: float
    cap_kw: float
    share: float


@dataclass(frozen=True)
class Caps:
    """The caps of one step that take most, and how many `others` there are."""

    time: str
    rows: list[Cap]
    others: int


def verdicts_of(record: Record) -> list[Verdict]:
    """Of every method, in the study's order."""
    eps = record.settings["eps"]
    # A backtest takes the load as forecast, so it cannot vouch for the load's errors.
    decides = not record.settings["uncertainty"].get("load_std")
    return [
        judge(
            method,
            columns,
            eps,
            nonlinear=record.descriptions[method].nonlinear,
            backtest_decides=decides,
        )
        for method, columns in record.by_method.items()
    ]


def focus_of(record: Record, verdicts: list[Verdict]) -> tuple[Verdict | None, Verdict]:
    """The method to recommend if any, and the one to show. One that only judges is no advice."""
    choosers = [verdict for verdict in verdicts if verdict.method in record.choosers]
    choice = recommend(choosers)
    return choice, choice or min(
        choosers or verdicts, key=lambda v: (not v.kept_in_theory, -v.cost)
    )


def by_backtest(record: Record, verdicts: list[Verdict]) -> list[str]:
    """Sentences on what the backtest, if there is one, makes of the methods that choose."""
    choosers = [verdict for verdict in verdicts if verdict.method in record.choosers]
    if not any(verdict.backtest or verdict.measured for verdict in choosers):
        return []
    sentences, choice = [], focus_of(record, verdicts)[0]
    if choice is None:
        sentences.append("No method can be recommended.")
    elif choice.unsafe_steps < len(record.timeline):
        reason = "It kept ε with real errors, and they were enough to rule out 1.5 ε."
        if not choice.is_confirmed:
            reason = "Real errors do not refute it, though they cannot confirm that it keeps ε."
        sentences.append(f"By the backtest, use {choice.method}. {reason}")
    if failed := [verdict.method for verdict in choosers if verdict.failed_backtest]:
        sentences.append(
            "Not recommended, since real errors broke limits more often than ε and chance allow: "
            f"{', '.join(failed)}."
        )
    return sentences


def hardest_step(record: Record, method: str) -> int:
    """Where a method curtails most power; or where the risk is highest, if it only judges."""
    columns = record.by_method[method]
    ranks = [columns["risk"], columns["curtailed_kwh"] / record.timeline.hours]
    if method in record.judged:
        ranks.reverse()
    return int(np.lexsort(np.nan_to_num([record.timeline.forecast_kw.sum(axis=1), *ranks]))[-1])


def caps_of(record: Record, method: str) -> Caps | None:
    """At the hardest step. None with shares, or if no cap takes anything there."""
    outcomes, step = record.outcomes, hardest_step(record, method)
    at = (step, record.methods.index(method))
    if outcomes.cap_kw is None or not outcomes.alpha[at].any():
        return None
    forecast_kw, shares = record.timeline.forecast_kw[step], outcomes.alpha[at]
    sites = record.settings["pv"]
    order = np.argsort(-shares * forecast_kw, kind="stable").tolist()
    capped = [i for i in order if sites[i].get("curtailable", True)]
    rows = [
        Cap(sites[i]["name"], forecast_kw[i], outcomes.cap_kw[at][i], shares[i])
        for i in capped[:_MOST_CAPS]
    ]
    return Caps(record.timeline.labels[step], rows, len(capped) - len(rows))
