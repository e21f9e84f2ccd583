"""Limits on Student's t, as averages of normal answers over its random scale."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, stdtr

from jointbounds.bounds.events import Array, as_number
from jointbounds.gaussian import averages
from jointbounds.gaussian.bounding import Bounds, from_pairs, pair_risks, rounding_slack
from jointbounds.gaussian.explanation import Explanation, explain
from jointbounds.gaussian.family import Family
from jointbounds.gaussian.inputs import CheckedRows
from jointbounds.gaussian.orthant import estimate_probability, frechet_bounds
from jointbounds.gaussian.plain import all_fail, count_draws
from jointbounds.gaussian.results import Estimate, LogRange
from jointbounds.gaussian.sampling import REPLICATES, Goal
from jointbounds.gaussian.slabs import MOST_ROWS, Slabs
from jointbounds.gaussian.union import estimate_risk, first_order, within_bounds

# With fewer degrees of freedom, ordinary risks lie at scales that overflow. With more, the
# scale's spread is lost in rounding.
_FEWEST_DEGREES, _MOST_DEGREES = 0.5, 1e20
# Every pair takes a normal probability at each of some dozens of scales.
_PAIR_ROWS = 60
_SMALLEST_FOR_PAIRS = 1e-250
# The relative error of SciPy's tail, and of the average for a pair.
_ERROR = 1e-10


def checked_df(df: float) -> float:
    """The degrees of freedom as a number; inf where the law is normal to rounding."""
    number = as_number(df, "df")
    if not number >= _FEWEST_DEGREES:
        raise ValueError(
            f"df, the degrees of freedom, must be at least {_FEWEST_DEGREES}, but is {df}."
        )
    return number if number <= _MOST_DEGREES else math.inf


def log_tail(t: ArrayLike, df: float) -> Array:
    """log P(T > t), also where that underflows."""
    t = np.asarray(t, dtype=float)
    with np.errstate(divide="ignore"):
        beyond = stdtr(df, -np.abs(t))
        logs = np.where(t > 0, np.log(beyond), np.log1p(-beyond))
    far = (t > 0) & (t < np.inf) & ((beyond < 1e-290) | (t > 1e100))
    if far.any():
        # The tail is the density times (df + t²) / (df t) times a series that soon ends.
        log_t = np.log(t[far])
        log_ratio = np.logaddexp(0.0, 2 * log_t - math.log(df))
        orders = np.arange(6)[:, None]
        terms = np.cumprod(-(2 * orders + 1) / (df + 2 + 2 * orders) * df / t[far] / t[far], axis=0)
        logs[far] = np.log1p(terms.sum(axis=0)) - (df - 1) / 2 * log_ratio - log_t
        logs[far] -= math.log(df) / 2 + betaln(df / 2, 0.5)
    return logs


def scaled(slabs: Slabs, s: float) -> Slabs:
    """The normal system at one value of the scale."""
    with np.errstate(over="ignore"):
        return Slabs(slabs.normals, slabs.lower * s, slabs.upper * s)


class Student(Family):
    """z is a standard normal vector over one common s, with df·s² chi-squared."""

    def __init__(self, df: float) -> None:
        self.df = df

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        z = rng.standard_normal((count, dim))
        return z / np.sqrt(rng.chisquare(self.df, (count, 1)) / self.df)

    def distance(self, log_risk: float) -> float:
        low, high = -700.0, 700.0
        for _ in range(60):
            middle = (low + high) / 2
            if log_tail(math.sinh(middle), self.df) > log_risk:
                low = middle
            else:
                high = middle
        return math.sinh(high)

    def log_risks(self, slabs: Slabs) -> Array:
        either = np.logaddexp(log_tail(-slabs.lower, self.df), log_tail(slabs.upper, self.df))
        return np.where(slabs.lower < slabs.upper, np.minimum(either, 0.0), 0.0)

    def bounds(self, slabs: Slabs) -> Bounds:
        p = np.exp(self.log_risks(slabs))
        largest = float(p.max(initial=0.0))
        error = _ERROR if largest < 1 else 0.0
        lower = {"frechet": largest * (1 - error)}
        upper = {"boole": min(1.0, float(p.sum()) * (1 + error))}
        if not _SMALLEST_FOR_PAIRS < largest < 1:
            return Bounds(lower, upper, 0)
        slabs = slabs.take(np.flatnonzero(p)).merged()
        p = np.exp(self.log_risks(slabs))
        order = np.argsort(-p, kind="stable")
        paired, rest = order[:_PAIR_ROWS], float(p[order[_PAIR_ROWS:]].sum()) * (1 + error)
        slabs, p = slabs.take(paired), p[paired]
        pairs, slack = np.zeros((len(p), len(p))), len(p) * _ERROR
        for s, log_weight in zip(*self._nodes(slabs, 1e-12, 1)[:2], strict=True):
            normal, weight = scaled(slabs, s), math.exp(log_weight)
            both, rho = pair_risks(normal)
            pairs += weight * both
            share = weight * math.exp(normal.log_risks.max()) / p[0]
            slack += share * rounding_slack(normal, rho)
        below, above = from_pairs(p, np.minimum(pairs, np.minimum.outer(p, p)))
        if np.allclose(slabs.lower, -slabs.upper, rtol=1e-14, atol=0) and p[0] < 1:
            above["sidak"] = -math.expm1(np.log1p(-p).sum())
        lower.update({name: bound * (1 - slack) for name, bound in below.items()})
        upper.update({name: min(1.0, bound * (1 + slack) + rest) for name, bound in above.items()})
        return Bounds(lower, upper, len(p))

    def proven_risk(self, slabs: Slabs) -> LogRange:
        bounds = self.bounds(slabs)
        if not bounds.pair_rows:
            return first_order(self.log_risks(slabs))
        return within_bounds(bounds)._replace(integrated=bounds.pair_rows > 1)

    def risk(self, slabs: Slabs, goal: Goal) -> LogRange:
        proven = self.proven_risk(slabs)
        if goal.is_met(proven):
            return proven
        error = averages.rule_error(goal)
        scales, log_weights, floors, ceilings = self._nodes(slabs, error / 2, len(slabs))

        def term(k: int, part: Goal) -> LogRange:
            return estimate_risk(scaled(slabs, scales[k]), part)

        found = averages.weighted_sum(log_weights, floors, ceilings, term, goal, error)
        return found.within(proven)

    def probability(self, slabs: Slabs, goal: Goal) -> LogRange:
        proven = self.proven_risk(slabs).complement()
        if proven.high == -math.inf and (slabs.lower >= slabs.upper).any():
            return proven
        # One minus the risk says nothing where the risk has been rounded to 1.
        if proven.high < math.log(1e-6):
            holds = np.minimum(log_tail(slabs.lower, self.df), log_tail(-slabs.upper, self.df))
            proven = LogRange.between(-math.inf, float(holds.min()))
        elif goal.is_met(proven):
            return proven
        # The likeliest scale, given that the hardest row holds.
        depth = max(float(np.maximum(slabs.lower, -slabs.upper).max()), 1e-300)
        start = -np.logaddexp(0.0, 2 * math.log(depth) - math.log(self.df)) / 2

        def term(s: float, part: Goal) -> LogRange:
            return estimate_probability(scaled(slabs, s), part)

        found = averages.over_scales(self.df, float(start), term, goal)
        if found.value == -math.inf < found.high and len(slabs.distinct) <= MOST_ROWS:
            from jointbounds.gaussian.few_rows import integrated_probability

            found = integrated_probability(slabs.distinct, self.df)._replace(samples=found.samples)
        return found.within(proven)

    def intersection(self, slabs: Slabs, goal: Goal) -> LogRange:
        log_risks = self.log_risks(slabs)
        proven = frechet_bounds(log_risks)
        if proven.high == -math.inf or goal.is_met(proven):
            return proven
        slabs = slabs.take(np.flatnonzero(log_risks < 0))
        has_upper, has_lower = slabs.upper < np.inf, slabs.lower > -np.inf
        if (has_upper & has_lower).any():
            return count_draws(slabs, all_fail, goal, self.draw).within(proven)
        lower = np.where(has_upper, slabs.upper, -np.inf)
        beyond = Slabs(slabs.normals, lower, np.where(has_lower, slabs.lower, np.inf))
        return self.probability(beyond, goal)

    def explain(
        self, rows: CheckedRows, names: tuple[str, ...], risk: Estimate, goal: Goal
    ) -> Explanation:
        if not -math.inf < risk.log_value or (rows.slabs().upper == -np.inf).any():
            # Nothing or everything fails, whatever the scale.
            return explain(rows, names, risk, goal)
        scales, log_weights, _, ceilings = self._nodes(rows.slabs(), goal.rtol / 20, len(names))
        sums, total, samples, converged = np.zeros((5, len(names))), 0.0, 0, risk.converged
        for s, log_weight, ceiling in zip(scales, log_weights, ceilings, strict=True):
            smallness = math.exp(min(risk.log_value - log_weight - ceiling, 50.0)) / len(scales)
            part = replace(
                goal,
                rtol=min(goal.rtol * (0.7 + 0.3 * smallness), 0.5),
                samples=goal.samples and max(goal.samples // len(scales), REPLICATES),
            )
            normal = replace(rows, std=rows.std / s)
            own = estimate_risk(normal.slabs(), part)
            found = explain(normal, names, own.estimate(converged=part.is_met(own)), part)
            share, weight = math.exp(log_weight + own.value - risk.log_value), math.exp(log_weight)
            sums[:2] += share * np.array([found.shares, found.share_errors])
            gradient = found.upper_gradient, found.lower_gradient, found.gradient_errors
            sums[2:] += weight * np.array(gradient)
            total, samples = total + share, samples + found.samples
            converged = converged and found.converged
        shares, share_errors = sums[:2] / total
        upper, lower, errors = sums[2:]
        errors += goal.rtol / 10 * np.maximum(-upper, lower)
        return Explanation(
            names, risk, shares, share_errors, upper, lower, errors, samples, converged
        )

    def _nodes(self, slabs: Slabs, error: float, rows: int) -> tuple[Array, Array, Array, Array]:
        """The scales that matter to a risk, with log weights and Fréchet's bounds at each."""
        log_floor = float(self.log_risks(slabs).max()) + math.log(error / 8)
        step = averages.scale_step(self.df, rows, error / 2)
        scales, log_weights = averages.scale_nodes(self.df, step, log_floor)
        limits = [first_order(scaled(slabs, s).log_risks)[1:3] for s in scales]
        floors, ceilings = np.array(limits).T
        order = np.argsort(log_weights + ceilings)
        kept = np.sort(order[np.logaddexp.accumulate((log_weights + ceilings)[order]) > log_floor])
        return scales[kept], log_weights[kept], floors[kept], ceilings[kept]
