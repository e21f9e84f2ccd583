"""The route of `calibrated`: past errors, replayed through the power flow, say how bold to be.

The earlier errors shape a `Path`. The walk along it stops before the first decision that a binomial
test on the later errors cannot confirm, as in `jointbounds.methods.Calibrated`. Power flows are too
dear for a test of every decision, so the walk tests the knots and then searches the last stretch.
That takes an error that keeps the limits at two decisions of a stretch to keep them in between.
"""

from dataclasses import replace
from math import ceil, log, log1p
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, ndtri

import jointbounds as jb
from powerflow_adapters.opf.answer import Answer
from powerflow_adapters.opf.grid import Array, Mask
from powerflow_adapters.opf.methods import StudyMethod
from powerflow_adapters.opf.objective import idle_is_cheapest
from powerflow_adapters.opf.path import GUARD, Path
from powerflow_adapters.opf.problem import StepProblem

TOO_FEW = (
    "{:,} past errors are too few, so eps is not guaranteed. For eps = {:g}, at least {:,} are "
    "needed, and more make the set-points cheaper."
)
IN_SPELLS = (
    "The largest past errors come in spells. The later ones confirm eps, but only independent "
    "errors guarantee it, so go by the backtest."
)
UNCONFIRMED = (
    "Even the safest set-points found break a limit in too many past errors to confirm eps. A "
    "longer history may confirm them."
)

_LEAST_TO_SHAPE, _SHARE_TO_SHAPE = 10, 0.22
# The search of a stretch: its most tests, and the change of a variable that is not worth one.
_TESTS, _FINE = 12, 3e-4
# Errors come in spells past this correlation between neighbours, and this many standard errors.
_DEPENDENT, _ERRORS = 0.2, 4.0
_FLATTEST = 1e-4


def errors_needed(eps: float, confidence: float) -> int:
    """With fewer, even set-points that never fail cannot be confirmed."""
    return _LEAST_TO_SHAPE + ceil(log(1 - confidence) / log1p(-eps))


class _Tried(NamedTuple):
    """A decision in the testing errors.

    Attributes:
        excess: Of each row in each error.
        failed: The errors that broke a limit here, or earlier on the path.
        height: Of the worst error that has to keep the limits. Up to 0, the decision passes.
    """

    x: Array
    excess: Array
    failed: Mask
    height: float


class Calibrated:
    """A `Route`, for a step with sun and past errors."""

    def __init__(self, problem: StepProblem, method: StudyMethod) -> None:
        assert isinstance(method.method, jb.methods.Calibrated)
        confidence = method.method.confidence
        self._problem, self._eps = problem, problem.setup.settings.eps
        self._errors = errors = _physical(problem)
        self._needed = errors_needed(self._eps, confidence)
        self._shaping = self._testing = errors
        self._allowed, self._spare = 0, 1 - confidence
        if len(errors) >= self._needed:
            offered = len(errors) - max(int(_SHARE_TO_SHAPE * len(errors)), _LEAST_TO_SHAPE)
            count = max(offered, self._needed - _LEAST_TO_SHAPE)
            chances = bdtr(np.arange(ceil(count * self._eps) + 1), count, self._eps)
            self._allowed = max(int(np.sum(chances <= self._spare)) - 1, 0)
            self._spare -= chances[self._allowed]
            self._shaping, self._testing = errors[:-count], errors[-count:]

    def solve(self, last: Answer | None = None) -> Answer | None:
        problem, sites = self._problem, self._problem.sites
        if (idle := self._plainly_safe()) is not None:
            return self._answer(idle)
        aim = min((self._allowed + 1) / (len(self._testing) + 1), self._eps)
        path = Path(problem, self._shaping, aim)
        first, *others = path.knots()
        passed = self._try(first, path.room, np.zeros(len(self._testing), dtype=bool))
        if passed.height > 0:
            diverges = np.isnan(problem.excess(sites.setpoints(first))).any()
            return None if diverges else self._answer(passed)
        for x in others:
            if (tried := self._try(x, path.room, passed.failed)).height > 0:
                return self._answer(self._boldest(passed, tried, path.room))
            passed = tried
        return self._answer(passed)

    def risk_now(self, answer: Answer) -> jb.Estimate:
        return _counted(self._problem.excess(answer.setpoints, self._testing))

    def _plainly_safe(self) -> _Tried | None:
        """No curtailment, if no error needs any, on the confidence that the test leaves over."""
        problem, count = self._problem, len(self._errors)
        lucky = count >= self._needed and (1 - self._eps) ** count > self._spare
        if lucky or not idle_is_cheapest(problem):
            return None
        idle = problem.sites.idle
        setpoints = problem.sites.setpoints(idle)
        brightest = np.argmax(problem.available(self._errors)[0].sum(axis=1))
        for errors in (self._errors[[brightest]], self._errors):
            if not ((excess := problem.excess(setpoints, errors)) <= 0).all():
                return None
        excess = excess[-len(self._testing) :]
        return _Tried(idle, excess, np.zeros(len(excess), dtype=bool), 0.0)

    def _try(self, x: Array, room: Array, failed: Mask) -> _Tried:
        excess = self._problem.excess(self._problem.sites.setpoints(x), self._testing)
        worst = (excess / room).max(axis=1) + GUARD
        worst[np.isnan(worst) | failed] = np.inf
        height = -np.partition(-worst, self._allowed)[self._allowed]
        return _Tried(x, excess, worst > 0, float(height))

    def _boldest(self, safe: _Tried, bold: _Tried, room: Array) -> _Tried:
        """The last decision between these two that passes, by false position (Illinois)."""
        sites, count = self._problem.sites, self._problem.setup.plant.variables
        low, high, last = safe.height, bold.height, 0
        for _ in range(_TESTS):
            length = np.abs(bold.x - safe.x)[:count].max()
            if length < _FINE or safe.height > -3 * GUARD:
                break
            # It aims a little short, since only a decision that passes ends the search.
            share = (low + GUARD / 4) / (low - high) if high < np.inf else 0.5
            x = sites.tidy(safe.x + np.clip(share, 0.001, 0.999) * (bold.x - safe.x))
            if (tried := self._try(x, room, safe.failed)).height > 0:
                bold, low, high, last = tried, low / 2 if last > 0 else low, tried.height, 1
            else:
                safe, low, high, last = tried, tried.height, high / 2 if last < 0 else high, -1
        return safe

    def _answer(self, tried: _Tried) -> Answer:
        problem, eps = self._problem, self._eps
        risk, status, warnings = _counted(tried.excess), "optimal", []
        if len(self._errors) < self._needed:
            warnings.append(TOO_FEW.format(len(self._errors), eps, self._needed))
        if tried.height > 0:
            status = "unsafe" if risk.low > eps else "infeasible"
            warnings += [UNCONFIRMED] if status == "infeasible" else []
        elif not warnings and _come_in_spells(tried.excess):
            warnings.append(IN_SPELLS)
        if guaranteed := status == "optimal" and not warnings:
            risk = replace(risk, high=min(risk.high, eps))
        excess = np.nan_to_num(tried.excess, nan=0.0)
        quantiles = -np.partition(-excess, self._allowed, axis=0)[self._allowed]
        setpoints = problem.sites.setpoints(tried.x)
        return Answer(
            tried.x,
            setpoints,
            status,
            guaranteed,
            excess=problem.excess(setpoints)[0],
            distances=-ndtri(eps) - quantiles / np.maximum(excess.std(axis=0), _FLATTEST),
            risk=lambda: risk,
            held=risk,
            warnings=tuple(warnings),
        )


def _physical(problem: StepProblem) -> Array:
    """The past errors, with none that would take a site's available power below zero.

    The loads' errors are drawn afresh: with fixed draws, their luck would be that of every study.
    """
    samples, (expected_kw, per_error) = problem.setup.errors.samples, problem.sun
    assert samples is not None
    lowest = np.full(samples.shape[1], -np.inf)
    lowest[: len(per_error)] = -expected_kw / np.where(per_error > 0, per_error, np.inf)
    errors = np.maximum(samples, lowest)
    of_loads = problem.setup.errors.of_loads
    rng = np.random.default_rng(problem.stream("past loads"))
    errors[:, len(per_error) :] = rng.standard_normal((len(errors), len(of_loads.T))) @ of_loads.T
    return errors


def _counted(excess: Array) -> jb.Estimate:
    return jb.Estimate.from_counts(int(np.sum(~(excess <= 0).all(axis=1))), len(excess))


def _come_in_spells(excess: Array) -> bool:
    """Whether the tenth of the errors that come nearest to a limit tend to follow one another.

    The test counts failures, so only the dependence among those matters.
    """
    worst = np.nan_to_num(excess.max(axis=1), nan=np.inf)
    high = 1.0 * (worst > np.sort(worst)[int(0.9 * len(worst))] + 1e-6)
    high -= high.mean()
    least = max(_DEPENDENT, _ERRORS / np.sqrt(len(high)))
    return bool(high[1:] @ high[:-1] > least * (high @ high))
