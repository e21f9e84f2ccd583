"""The answers of the methods that choose nothing: is the feeder safe as it is, or as it is told?"""

from dataclasses import dataclass

import numpy as np

from powerflow_adapters.report.breaches import incurable_overload
from powerflow_adapters.report.exposure import over_the_study
from powerflow_adapters.report.verdicts import Verdict, judge
from powerflow_adapters.results.formats import counted, listed, percent
from powerflow_adapters.results.record import Record

_SUBJECTS = {"given": "Your set-points are", "uncurtailed": "Without curtailment, the feeder is"}


@dataclass(frozen=True)
class Judgement:
    """One method's answer in words. Its `tone` is "good", "unsure" or "bad"."""

    method: str
    tone: str
    heading: str
    details: list[str]


def judgements(record: Record) -> list[Judgement]:
    """One for each method that only tells a risk."""
    return [_judgement(record, method) for method in record.judged]


def _judgement(record: Record, method: str) -> Judgement:
    columns, eps, steps = record.by_method[method], record.settings["eps"], len(record.timeline)
    undecided = record.totals[method]["undecided_steps"]
    failed = int(np.sum(~np.isin(columns["status"], ("safe", "undecided"))))
    verdict = judge(method, columns, eps, nonlinear=True)
    doubt = None if failed else _doubt(verdict, eps)

    def at(count: float) -> str:
        return f" at {count:,} of {steps:,} steps" if steps > 1 else ""

    if failed:
        tone, answer = "bad", f"not safe{at(failed)}"
    elif doubt and not verdict.kept:
        tone, answer = "bad", "not safe"
    elif undecided:
        tone, answer = "unsure", f"too near ε to call safe{at(undecided)}"
    else:
        tone = "unsure" if doubt else "good"
        answer = "safe at every step" if steps > 1 else "safe"
        if incurable_overload(record, method):
            tone, answer = "unsure", "safe apart from the overload that remains with all PV off"

    worst = int(np.argmax(np.nan_to_num(columns["risk"])))
    risk, low, high = (columns[name][worst] for name in ("risk", "risk_low", "risk_high"))
    figure = f"{percent(risk)} (99% interval: {percent(low)} to {percent(high)})"
    if high < eps / 100:
        figure = f"below {percent(eps / 100)}"
    elif steps > 1:
        figure = f"highest at {record.timeline.labels[worst]}, with {figure}"
    details = [f"The chance that a limit breaks is {figure}, where {percent(eps)} is allowed."]
    if failed and undecided:
        details.append(f"It is too near ε to tell at {counted(int(undecided), 'other step')}.")
    # For steps that failed, `breaches` says more.
    if undecided and not failed and (binding := record.binding(method)):
        names = {
            "the loading of": [one.element for one in binding if one.element],
            "the voltage at": [one.node for one in binding if one.node],
        }
        causes = [f"{kind} {listed(own, 3)}" for kind, own in names.items() if own]
        details.append(f"The risk comes from {', and '.join(causes)}.")
    if doubt:
        details.append(doubt)
    elif steps > 1:
        details.append(over_the_study(record, method))
    elif tone == "good" and not (verdict.backtest or verdict.measured):
        details.append("This holds if the forecast errors are as assumed.")
    return Judgement(method, tone, f"{_SUBJECTS.get(method, f'{method} is')} {answer}", details)


def _doubt(verdict: Verdict, eps: float) -> str | None:
    """Trials that speak against an estimate within ε."""
    for trials, evidence, may_be_chance in (
        ("Sampled power flows", verdict.sampled, True),
        ("Real, held-out errors", verdict.backtest, False),
        ("The power that was really measured", verdict.measured, False),
    ):
        if evidence and (evidence.refutes or (evidence.rate.value > eps and not may_be_chance)):
            how = "too often" if evidence.refutes else "more often than ε, which may be chance"
            rate = evidence.rate
            return f"{trials} broke a limit {how}: in {rate.hits:,} of {rate.trials:,} trials."
    return None
