"""Whether each method kept eps, and which to use.

A method that holds the risk at exactly eps shows a sampled rate above eps at half its steps.
So a single step counts as above eps only as `results.excess` defines it. A verdict is one test of
the whole study, which also notices a small excess at many steps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc, rel_entr

import jointbounds as jb
from powerflow_adapters.results.excess import count_is_above, estimate_is_above, sampled_counts
from powerflow_adapters.results.totals import BASELINE

FALSE_ALARM = 0.01
"""The most often that one kind of evidence accuses a method that keeps eps at every step."""
NEAR_TIE = 0.01
"""The share of its cost by which a linear method must undercut a nonlinear one."""

# A check confirms a method only if it would have noticed a risk of this many times eps.
_RESOLUTION = 1.5
_SAME_COST = 1e-4


@dataclass(frozen=True)
class Rate:
    """A share of trials, with Clopper and Pearson's 99 % interval."""

    hits: int
    trials: int

    @property
    def value(self) -> float:
        return self.hits / self.trials if self.trials else nan

    @property
    def low(self) -> float:
        return jb.Estimate.from_counts(self.hits, self.trials).low

    @property
    def high(self) -> float:
        return jb.Estimate.from_counts(self.hits, self.trials).high


@dataclass(frozen=True)
class Evidence:
    """What trials in the nonlinear power flow say of a method.

    Attributes:
        rate: Over the steps that matter most.
        steps_over: The steps that are above eps, each by its own trials.
        refutes: Whether some step's rate, or `rate`, is too high to be chance.
        is_elsewhere: Whether `rate` is over the steps where no limit binds. A forecast that
            is far too low breaks limits there.
    """

    rate: Rate
    steps_over: int
    refutes: bool
    is_elsewhere: bool = False


@dataclass(frozen=True)
class Verdict:
    """One method's record. Steps that no set-points can make safe are only counted.

    Attributes:
        method: Its name.
        nonlinear: Whether it holds the risk under the power flow itself.
        cost: Its total cost.
        guaranteed: Whether it promises eps for all nodes together.
        unsafe_steps: Steps without safe set-points.
        model_risk: The highest risk in the method's own model.
        model_steps_over: Steps without a conclusive check at which that risk is above eps.
        sampled: The check by random errors, pooled over the steps where the limits bind.
        is_checked: Whether that check had enough draws to confirm anything.
        backtest: The held-out errors, at the worst step.
        is_backtested: Whether they were enough, and broke limits seldom enough, to confirm eps.
        measured: The power that really came, over the steps where the limits bind.
        steps_above: Unsafe steps, and the others whose samples or model are clearly above eps.
        is_confirmed: Whether real errors show that it kept eps, whatever the assumed ones say.
    """

    method: str
    nonlinear: bool
    cost: float
    guaranteed: bool
    unsafe_steps: int
    model_risk: float
    model_steps_over: int
    sampled: Evidence | None
    is_checked: bool
    backtest: Evidence | None
    is_backtested: bool
    measured: Evidence | None
    is_confirmed: bool = False
    steps_above: int = 0

    @property
    def failed_backtest(self) -> bool:
        """Whether real errors broke limits more often than chance explains."""
        return any(evidence and evidence.refutes for evidence in (self.backtest, self.measured))

    @property
    def kept_in_theory(self) -> bool:
        """Whether it kept eps for errors that are as assumed."""
        return not (self.model_steps_over or (self.sampled and self.sampled.refutes))

    @property
    def kept(self) -> bool:
        """Whether it kept eps: by real errors where those tell, and otherwise by assumed ones."""
        return self.is_confirmed or (self.kept_in_theory and not self.failed_backtest)


def judge(
    method: str,
    columns: Mapping[str, NDArray[Any]],
    eps: float,
    *,
    nonlinear: bool,
    backtest_decides: bool = False,
) -> Verdict:
    """Weigh one method's columns of steps.csv. A backtest always refutes, but may not confirm."""
    solvable = ~np.isin(columns["status"], ("unsafe", "diverged"))
    step = {name: values[solvable] for name, values in columns.items()}
    # Chosen without a look at the trials, so that pooling them is fair.
    binds = (step["nodes"] != "") | (step["elements"] != "") | (step["curtailed_kwh"] > 0)

    sampled = _independent(*sampled_counts(step), binds, eps)
    is_checked = sampled is not None and (sampled.refutes or sampled.rate.high <= _RESOLUTION * eps)

    is_held = ~np.isnan(step["held_risk"])
    risk = np.where(is_held, step["held_risk"], step["risk"])
    error = np.where(is_held, step["held_risk_high"] - risk, risk - step["risk_low"])
    is_over = estimate_is_above(risk, error, eps)
    # A step's own draws overrule the model only if they could have seen its excess.
    is_cleared = (step["ac_risk_high"] < np.minimum(risk, _RESOLUTION * eps)) & is_checked
    is_above = (is_over & ~is_cleared) | count_is_above(*sampled_counts(step), eps)

    backtest = _shared_draws(step["backtest_violations"], step["backtest_draws"], binds, eps)
    came = step["measured_violation"]
    measured = _independent(came, np.isfinite(came).astype(float), binds, eps)
    real = [evidence for evidence in (backtest, measured) if evidence]
    # By level, the held-out errors may hold no forecast like that of a curtailed step.
    is_partial = bool(np.isnan(step["backtest_draws"][step["curtailed_kwh"] > 0]).any())
    is_confirmed = not any(evidence.refutes for evidence in real) and any(
        evidence.rate.value <= eps and evidence.rate.high <= _RESOLUTION * eps
        for evidence in real
        # Steps that need no curtailment cannot vouch for those that do.
        if not (evidence.is_elsewhere and binds.any()) and not (evidence is backtest and is_partial)
    )
    return Verdict(
        method=method,
        nonlinear=nonlinear,
        cost=float(np.nansum(columns["cost"])),
        guaranteed=bool(np.all(step["guaranteed"][step["status"] != "infeasible"] == 1)),
        unsafe_steps=int(np.sum(~solvable)),
        model_risk=float(np.fmax.reduce(risk, initial=nan)),
        model_steps_over=int(np.sum(is_over & ~is_cleared)),
        sampled=sampled,
        is_checked=is_checked,
        backtest=backtest,
        is_backtested=bool(backtest and not is_partial and backtest.rate.high <= _RESOLUTION * eps),
        measured=measured,
        is_confirmed=is_confirmed and backtest_decides,
        steps_above=int(np.sum(~solvable) + np.sum(is_above)),
    )


def recommend(verdicts: Sequence[Verdict]) -> Verdict | None:
    """The cheapest method that kept eps, and promises to or did in a backtest if any such does."""
    kept = [verdict for verdict in verdicts if verdict.kept]
    candidates = [verdict for verdict in kept if verdict.guaranteed or verdict.is_confirmed] or kept
    nonlinear = [verdict for verdict in candidates if verdict.nonlinear]
    exact = min(nonlinear, key=lambda verdict: verdict.cost, default=None)
    if exact is not None:
        # What undercuts the nonlinear optimum unchecked, or barely, probably owes that to the
        # linear model. Nor is it a saving to give up on steps that can be made safe.
        candidates = [exact] + [
            v
            for v in candidates
            if (v.is_checked or v.is_backtested or v.is_confirmed)
            and v.cost < exact.cost - NEAR_TIE * abs(exact.cost)
            and v.unsafe_steps <= exact.unsafe_steps
        ]
    if not candidates:
        return None
    least = min(verdict.cost for verdict in candidates)
    cheapest = [v for v in candidates if v.cost <= least + _SAME_COST * abs(least)]
    # At equal cost the more exact model comes first, then the usual rule, then the study's order.
    return min(cheapest, key=lambda v: (not v.nonlinear, v.method != BASELINE))


def _p_value(hits: Any, trials: Any, eps: float) -> NDArray[np.float64]:
    """The chance of so many hits or more, at a risk of eps."""
    return np.where(hits > 0, betainc(np.maximum(hits, 1), trials - hits + 1, eps), 1.0)


def _independent(
    hits: NDArray[np.float64], trials: NDArray[np.float64], binds: NDArray[np.bool_], eps: float
) -> Evidence | None:
    """Fresh trials at each step.

    Single steps, the steps that bind together, and the others together each get a third of
    the false alarms.
    """
    tried, level = trials > 0, FALSE_ALARM / 3
    if not tried.any():
        return None
    steps_over = int(count_is_above(hits, trials, eps).sum())
    worst_fails = _p_value(hits[tried], trials[tried], eps).min() < level / tried.sum()
    pools = [
        (Rate(int(hits[pool].sum()), int(trials[pool].sum())), is_elsewhere)
        for pool, is_elsewhere in ((tried & binds, False), (tried & ~binds, True))
        if pool.any()
    ]
    too_high = [pool for pool in pools if _p_value(pool[0].hits, pool[0].trials, eps) < level]
    rate, is_elsewhere = (too_high or pools)[0]
    return Evidence(rate, steps_over, bool(worst_fails or too_high), is_elsewhere)


def _shared_draws(
    hits: NDArray[np.float64], trials: NDArray[np.float64], binds: NDArray[np.bool_], eps: float
) -> Evidence | None:
    """The same trials at each step, so each counts once however many steps it meets.

    Single steps get half the false alarms, and the mean over the steps that bind the other half.
    """
    tried, level = (trials > 0) & ~np.isnan(hits), FALSE_ALARM / 2
    if not tried.any():
        return None
    hits, trials, binds = hits[tried], trials[tried], binds[tried]
    steps_over = int(count_is_above(hits, trials, eps).sum())
    worst_fails = _p_value(hits, trials, eps).min() < level / len(hits)
    # Each error breaks a share of those steps. Hoeffding's bound holds for a mean of shares.
    mean = max(float(np.mean(hits[binds] / trials[binds])), eps) if binds.any() else eps
    surprise = trials.min() * (rel_entr(mean, eps) + rel_entr(1 - mean, 1 - eps))
    worst = np.argmax(hits / trials)
    rate = Rate(int(hits[worst]), int(trials[worst]))
    return Evidence(rate, steps_over, bool(worst_fails or np.exp(-surprise) < level))
