"""What comes out of a step."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.opf.settings import Setpoints


@dataclass(slots=True, eq=False)
class StepResult:
    """One method's set-points for one step. A figure that was not computed is NaN.

    Treat its arrays as read-only: results share them.

    Attributes:
        status: "optimal"; "user_limit" (the search stopped short; see `guaranteed` and `warnings`);
            "infeasible" (this method finds no set-points, though safe ones exist); "unsafe" (not
            even the least risky set-points keep ε); or "diverged" (the power flow has no solution,
            even with all PV off). "infeasible" and "unsafe" come with the least risky set-points,
            and "diverged" with full curtailment. Methods that only judge give "safe" (the interval
            of the power flow's risk lies within ε), "risky" (above it) or "undecided".
        setpoints: What the sites are told.
        alpha: The share curtailed at each site; with caps, the expected share.
        kvar: The reactive power that each site injects at the forecast.
        cost: The cost of these set-points.
        curtailed_kwh: The expected energy that they give up.
        risk: The probability that any limit is broken, in the linear model.
        risk_low: The lower end of its 99 % interval.
        risk_high: The upper end.
        v_low: The lowest monitored voltage at the expected power, in the linear model.
        v_high: The highest.
        guaranteed: Whether the method holds the joint risk to ε, in its own model.
        ac_risk: The share of sampled nonlinear power flows that broke a limit or diverged.
        ac_risk_low: The lower end of its 99 % interval.
        ac_risk_high: The upper end.
        ac_samples: How many power flows were sampled.
        diverged: How many of them diverged.
        violated_share: The mean share of monitored nodes outside their limits in them.
        held_risk: For `joint-ac`, its own estimate of the risk under the nonlinear power flow.
        held_risk_high: The upper end of that estimate's 99 % interval, which it holds to ε.
        p_all: For `improved-boole`, the estimated probability that every row fails at once.
        quantile: For methods that treat all rows alike, the deviations that each keeps clear.
        nodes: The nodes that bind or, without safe set-points, those to blame; riskiest first.
        elements: Likewise, the lines and transformers.
        limits: Their kinds: "overvoltage", "undervoltage" or "loading".
        broken_nodes: How many are beyond a voltage limit even at the forecast.
        cap_kw: Each site's cap, or None with shares. Where none is needed it is out of reach.
        loading_high: The highest loading that is held, as a share of the rating, at the forecast.
        unheld_loading: The highest against a rating that the model never set.
        positions: Of regulators and capacitors. The set-points are safe only with these.
        warnings: What the user should know of this result, one sentence each.
    """

    status: str
    setpoints: Setpoints
    alpha: NDArray[np.float64]
    kvar: NDArray[np.float64]
    cost: float
    curtailed_kwh: float
    risk: float = 1.0
    risk_low: float = 1.0
    risk_high: float = 1.0
    v_low: float = nan
    v_high: float = nan
    guaranteed: bool = False
    ac_risk: float = nan
    ac_risk_low: float = nan
    ac_risk_high: float = nan
    ac_samples: int = 0
    diverged: int = 0
    violated_share: float = nan
    held_risk: float = nan
    held_risk_high: float = nan
    p_all: float = nan
    quantile: float = nan
    nodes: tuple[str, ...] = ()
    elements: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()
    broken_nodes: float = nan
    cap_kw: NDArray[np.float64] | None = None
    loading_high: float = nan
    unheld_loading: float = nan
    positions: Mapping[str, float] | None = None
    warnings: tuple[str, ...] = ()


def figures_of(details: Mapping[str, Any]) -> tuple[float, float]:
    """`p_all` and `quantile` from a method's details, which have an entry for each constraint."""
    entries = (details.get(name) for name in ("p_all", "quantile"))
    p_all, quantile = (float(one[0]) if isinstance(one, list) else nan for one in entries)
    return p_all, quantile


@dataclass(frozen=True, eq=False)
class Replay:
    """What the nonlinear power flow made of given errors; each array has one entry a draw.

    Attributes:
        violated: Whether a limit was broken, or the power flow diverged.
        diverged: Whether it diverged.
        v_low: The lowest monitored voltage; NaN where it diverged.
        v_high: The highest.
    """

    violated: NDArray[np.bool_]
    diverged: NDArray[np.bool_]
    v_low: NDArray[np.float64]
    v_high: NDArray[np.float64]
