"""What a risk in each step adds up to, over a day and over the study.

The errors of different steps may be related in any way. An expected count needs no more than the
steps' risks. The chance of at least one violation lies between their largest and their sum.
"""

from dataclasses import dataclass

import numpy as np

from powerflow_adapters.results.formats import percent, short
from powerflow_adapters.results.record import Record


@dataclass(frozen=True)
class Exposure:
    """One method's, over all steps, unsafe ones included.

    Attributes:
        violations: The expected number of steps in which a limit breaks.
        minutes: Their expected length in all.
        day: The local day with the most expected violations.
        low: A lower bound on the chance of at least one on that day, from the steps' intervals.
        high: An upper bound.
    """

    violations: float
    minutes: float
    day: str
    low: float
    high: float

    @property
    def day_chance(self) -> str:
        """Both bounds, rounded outwards."""
        if self.high < 1e-6:
            return f"below {percent(1e-6)}"
        low, high = _rounded(self.low, np.floor), _rounded(self.high, np.ceil)
        return low if low == high else f"{low} to {high}"

    @property
    def count(self) -> str:
        """The expected violations, to the digits that mean something."""
        return "under 0.001" if self.violations < 1e-3 else short(self.violations, 2)


def exposure_of(record: Record, method: str) -> Exposure:
    """From each step's best estimate: under the nonlinear power flow, where there is one."""
    columns = record.by_method[method]
    risk, low, high = (columns[name] for name in ("risk", "risk_low", "risk_high"))
    held, held_high = columns["held_risk"], columns["held_risk_high"]
    # A few draws say less than the linear model does, unless they contradict it.
    ac_risk, ac_low, ac_high = (columns[f"ac_risk{end}"] for end in ("", "_low", "_high"))
    is_sampled = (columns["ac_samples"] * record.settings["eps"] >= 10) | (ac_low > high)
    for is_better, estimate in (
        (is_sampled & ~np.isnan(ac_risk), (ac_risk, ac_low, ac_high)),
        (~np.isnan(held) & ~(ac_low > held_high), (held, 2 * held - held_high, held_high)),
    ):
        risk, low, high = np.where(is_better, estimate, (risk, low, high))
    risk = np.nan_to_num(risk)
    days, day_of_step = record.periods("day")
    worst = int(np.bincount(day_of_step, risk).argmax())
    own = day_of_step == worst
    return Exposure(
        violations=float(risk.sum()),
        minutes=float(60 * risk @ record.timeline.hours),
        day=days[worst],
        low=float(np.fmax.reduce(low[own], initial=0)),
        high=min(1.0, float(np.fmax(high, risk)[own].sum())),
    )


def over_the_study(record: Record, method: str) -> str:
    """In words; empty for a study of one step."""
    if (steps := len(record.timeline)) == 1:
        return ""
    found = exposure_of(record, method)
    text = f"ε applies to each step on its own. If the errors are as assumed, expect {found.count}"
    text += f" of the {steps:,} steps to break a limit"
    if found.minutes >= 1:
        hours = found.minutes / 60
        text += f", or {short(hours, 2)} h" if hours >= 2 else f", or {found.minutes:.0f} min"
        text += " in all"
    text += f". On the riskiest day, {found.day}, the chance of at least one violation is "
    text += found.day_chance
    is_range = " to " in found.day_chance
    return text + (", depending on how the errors of its steps are related." if is_range else ".")


def _rounded(share: float, outwards: np.ufunc) -> str:
    if share < 1e-6:
        return "0%"
    unit = 10 ** (np.floor(np.log10(share)) - 1)
    return percent(outwards(round(share / unit, 9)) * unit, 2)
