"""Each method's totals over all steps."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import jointbounds as jb
from powerflow_adapters.results.excess import count_is_above, estimate_is_above, sampled_counts
from powerflow_adapters.results.outcomes import SOLVED, Timeline

#: The method whose cost the others' savings are shares of.
BASELINE = jb.methods.Boole.name


def totals_of(
    by_method: Mapping[str, dict[str, NDArray[Any]]],
    timeline: Timeline,
    eps: float,
    judged: Collection[str] = (),
) -> dict[str, dict[str, float]]:
    """The rows of the summary, from each method's columns of steps.csv.

    The `judged` methods chose nothing, and save nothing unless all their steps are safe.
    """
    available_kwh = float(timeline.hours @ timeline.forecast_kw.sum(axis=1))
    totals = {name: _row(columns, available_kwh, eps) for name, columns in by_method.items()}
    baseline_cost = totals[BASELINE]["cost"] if BASELINE in totals else np.nan
    for name, row in totals.items():
        saving = _ratio(baseline_cost - row["cost"], abs(baseline_cost))
        row["saving_vs_boole"] = np.nan if name in judged and row["unsolved_steps"] else saving
    return totals


def _row(columns: dict[str, NDArray[Any]], available_kwh: float, eps: float) -> dict[str, float]:
    """One method's row of the summary."""
    status, risk, ac_risk = columns["status"], columns["risk"], columns["ac_risk"]
    curtailed_kwh = float(np.nansum(columns["curtailed_kwh"]))
    draws, violations = columns["backtest_draws"], columns["backtest_violations"]
    draws = np.where(np.isnan(violations), np.nan, draws)
    measured = columns["measured_violation"]
    measured_steps = int(np.sum(~np.isnan(measured)))
    checked = ~np.isnan(ac_risk)
    # A step is left unchecked only when it is far from every limit, so it counts as no risk.
    mean_ac_risk = float(np.nansum(ac_risk)) / len(status) if checked.any() else np.nan
    return {
        "cost": float(np.nansum(columns["cost"])),
        "curtailed_kwh": curtailed_kwh,
        "curtailed_share": _ratio(curtailed_kwh, available_kwh),
        "max_risk": _largest(risk),
        "mean_risk": _ratio(np.nansum(risk), int(np.sum(~np.isnan(risk)))),
        "max_ac_risk": _largest(ac_risk),
        "mean_ac_risk": mean_ac_risk,
        "max_backtest_risk": _largest(violations / draws),
        "mean_backtest_risk": _ratio(np.nansum(violations), np.nansum(draws)),
        "measured_risk": _ratio(np.nansum(measured), measured_steps),
        "steps": len(status),
        "curtailed_steps": int(np.sum(columns["curtailed_kwh"] > 0)),
        "checked_steps": int(checked.sum()),
        "measured_steps": measured_steps,
        "steps_over_eps": int(np.sum(estimate_is_above(risk, risk - columns["risk_low"], eps))),
        "ac_steps_over_eps": int(np.sum(count_is_above(*sampled_counts(columns), eps))),
        "guaranteed_steps": int(np.sum(columns["guaranteed"] == 1)),
        "unsolved_steps": int(np.sum(~np.isin(status, SOLVED))),
        "unsafe_steps": int(np.sum(status == "unsafe")),
        "risky_steps": int(np.sum(status == "risky")),
        "undecided_steps": int(np.sum(status == "undecided")),
        "max_loading": _largest(columns["loading_high"]),
        "max_unheld_loading": _largest(columns["unheld_loading"]),
    }


def _largest(values: NDArray[np.float64]) -> float:
    return float(np.fmax.reduce(values))


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else np.nan
