"""Hold each row's own risk to a share of eps, where some noise has a law that is not normal.

A row must keep its quantile Q(a), with a its coefficients on the errors. If those are fixed, or the
law is elliptical, Q is a fixed number of deviations and one solve is exact. Otherwise Q turns with
the decision. It is then replaced by a cone with the same value and slopes, `drift @ a + k * std`,
until the decision comes to rest. Any k > 0 matches them, so k also damps the steps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, dense
from jointbounds.conic.program import Point, no_point
from jointbounds.laws.drawn import FixedDraws, confirmed_limits
from jointbounds.rows import tails
from jointbounds.rows.linear import Rows, with_arrays
from jointbounds.rows.model import Model, quantile_of
from jointbounds.rows.quantiles import first_rows, solve_at_quantiles
from jointbounds.rows.solution import Solution
from jointbounds.search.per_row import savings_for, solve_in_time

_STEPS, _FAILURES = 60, 6
# Steps that are damped more than this may rest far from an optimum.
_MOST_DAMPING = 30.0
# As shares of a quantile: the room that steps ask for, with a formula and from draws.
_CUSHION, _ROUGH_CUSHION = 3e-5, 5e-4
# Where a cone has no solution, these shares of its quantiles lead to a better place to fit it.
_EASED = (0.9, 0.6, 0.0)

_DRAWN = (
    "Some rows' quantiles have no formula, so they are upper limits from draws, which hold "
    "with 99% confidence."
)
_LOCAL = "A row's quantile need not be convex in its coefficients, so this optimum is local."
_STOPPED = "The search stopped before it converged. This is its best safe decision."
_NONE_FOUND = "No decision was found that keeps the rows' quantiles, but the search is only local."


class _Quantiles:
    """One constraint's quantiles, as last fitted.

    Attributes:
        drawn: The rows whose quantiles come from draws.
        distances: Each row's quantile, in deviations.
        cushion: By how many deviations a step stays clear of it.
    """

    def __init__(self, rows: Rows, risk: float, rng: np.random.Generator) -> None:
        self.rows, self.turns, self._risk = rows, tails.turns(rows), risk
        self.distances = np.full(rows.size, quantile_of(risk))
        self.drawn, self.cushion = np.zeros(rows.size, dtype=bool), np.zeros(rows.size)
        if rows.law is None:
            return
        self._pattern, self._seed = tails.pattern_of(rows), int(rng.integers(1 << 62))
        self.drawn[:] = True
        for index, _, _ in tails.projections(rows.law, rows.loading, self._pattern):
            self.drawn[index] = False
        if self.turns:
            self._draws = FixedDraws(rows.law, risk, rng) if self.drawn.any() else None
            # Each row's errors at its quantile, less what normal noise would put there.
            self._sideways, self._ahead = np.zeros((2, *rows.loading.shape))
            self._correction = np.zeros(rows.size)
            return
        self.distances = tails.distances(rows, quantile_of(risk))
        self.drawn = np.isnan(self.distances)
        if self.drawn.any():
            self.distances[self.drawn] = self._confirmed(rows.loading[self.drawn])

    def fit(self, x: Array) -> None:
        """Take the quantiles and their slopes at x. A row without noise there keeps its last."""
        rows, law = self.rows, tails.law_of(self.rows)
        loading, at = rows.error_loading(x), rows.margins(x)
        errors, noisy = np.zeros(loading.shape), at.std > 0
        distances = np.zeros(rows.size)
        for index, entries, projection in tails.projections(law, loading, self._pattern):
            distances[index] = projection.limits(np.full(len(index), np.log(self._risk)))
            errors[np.ix_(index, entries)] = projection.errors_at(distances[index])
        if self._draws is not None:
            errors[self.drawn] = self._draws.errors_at_quantile(loading[self.drawn])
            distances[self.drawn] = (errors * loading).sum(axis=1)[self.drawn]
        std = at.std[noisy, None]
        self.distances[noisy] = (distances[noisy] / std[:, 0]) + self._correction[noisy]
        ahead = (at.loading[noisy] / std) @ rows.factor.T
        along = (errors * loading).sum(axis=1)[noisy, None] / std
        self._ahead[noisy], self._sideways[noisy] = ahead, errors[noisy] - along * ahead
        share = np.where(self.drawn, _ROUGH_CUSHION, _CUSHION)
        self.cushion = share * np.maximum(np.abs(self.distances), 1.0)

    def confirm(self, x: Array) -> None:
        """Correct the fixed draws' quantiles by plain draws, which are the same at every call."""
        index = np.flatnonzero(self.drawn & (self.rows.margins(x).std > 0))
        if len(index):
            confirmed = self._confirmed(self.rows.error_loading(x)[index])
            self._correction[index] += confirmed - self.distances[index]
            self.distances[index] = confirmed

    def cone(self, damping: float, share: float) -> tuple[Rows, Array]:
        """Rows and quantiles that match this share of the true ones where they were fitted."""
        rows = self.rows
        if not self.turns:
            return rows, self.distances
        wanted = self.distances + self.cushion
        k = np.where(self._ahead.any(axis=1), damping * np.maximum(wanted, 0.5), wanted.clip(0))
        drift = share * (self._sideways + (wanted - k)[:, None] * self._ahead)
        n, p = drift.shape
        picks = sparse.csr_array((drift.ravel(), np.arange(n * p), p * np.arange(n + 1)))
        slope = sparse.csr_array(rows.slope) + sparse.csr_array(picks @ rows.loading_slope)
        offset = rows.offset + (drift * rows.loading).sum(axis=1)
        slope = slope if sparse.issparse(rows.slope) else dense(slope)
        return with_arrays(rows, offset=offset, slope=slope), share * k

    def room(self, x: Array) -> Array:
        """By how many cushions each row is clear of its quantile."""
        return (self.rows.margins(x).t - self.distances) / self.cushion

    def _confirmed(self, loading: Array) -> Array:
        limits = confirmed_limits(tails.law_of(self.rows), loading, self._risk, self._seed)
        return limits / np.linalg.norm(loading @ self.rows.factor, axis=1)


def solve_own_risks(
    model: Model, counts: Sequence[int], *, guaranteed: bool, message: str = ""
) -> Solution:
    """Find a decision at which each row's own risk is at most its constraint's eps / count."""
    risks = [rows.eps / count for rows, count in zip(model.constraints, counts, strict=True)]
    pairs = zip(model.constraints, risks, strict=True)
    parts = [_Quantiles(rows, risk, model.rng) for rows, risk in pairs]
    local, drawn = any(p.turns for p in parts), any(p.drawn.any() for p in parts)
    notes, savings = [message, _DRAWN if drawn else ""], []
    if local:
        point = _at_rest(model, parts)
        notes.append({"optimal": _LOCAL, "user_limit": _STOPPED}.get(point.status, ""))
    else:
        point = solve_in_time(model, [part.distances for part in parts])
        if not drawn:
            savings = savings_for(model, point, list(map(quantile_of, risks)), counts)
    if point.x is None:
        notes = [_NONE_FOUND if local and point.status == "infeasible_inaccurate" else ""]
    return Solution(
        model,
        point,
        guaranteed=guaranteed,
        local=local and point.x is not None,
        message=" ".join(filter(None, notes)),
        savings=savings,
        details={"quantile": [part.distances for part in parts]},
    )


def _at_rest(model: Model, parts: Sequence[_Quantiles]) -> Point:
    program, turning = model.program, [part for part in parts if part.turns]
    if model.relaxation.status == "infeasible":
        return model.relaxation
    # The first fit gives every row a direction, and the second one that the model allows.
    x = np.clip(program.scale, program.lower, program.upper)
    allowed = program.solve([], linear=np.zeros(program.size)).x
    for part in turning:
        part.fit(x)
        if allowed is not None:
            part.fit(allowed)
    best, damping, last_step, failures = no_point("user_limit"), 1.0, np.zeros(len(x)), 0
    for _ in range(_STEPS):
        point = _step(model, parts, damping, 1.0)
        if "unbounded" in point.status and damping < _MOST_DAMPING:
            damping *= 3
            continue
        eased = "infeasible" in point.status and "unbounded" not in point.status
        if eased:
            failures, damping = failures + 1, damping / 2
            steps = (_step(model, parts, damping, share) for share in _EASED)
            point = next((step for step in steps if step.x is not None), point)
        if point.x is None or failures > _FAILURES:
            if best.x is not None or point.status == "user_limit":
                return best
            if "unbounded" in point.status:
                return no_point("infeasible_or_unbounded")
            return no_point("infeasible_inaccurate" if eased else point.status)
        step, x = (point.x - x) / program.scale, point.x
        if step @ last_step < -0.3 * (last_step @ last_step):
            damping *= 1.5
        last_step = step
        for part in turning:
            part.fit(x)
        if eased or point.status != "optimal":
            continue
        if _rests(parts, point):
            for part in turning:
                part.confirm(x)
            if _rests(parts, point):
                stalled = replace(point, status="user_limit", multipliers=())
                return point if damping <= _MOST_DAMPING else stalled
        is_safe = all(not part.drawn.any() and part.room(x).min() >= 0 for part in turning)
        if is_safe and not point.value > best.value:
            best = replace(point, status="user_limit", multipliers=())
    return best


def _step(model: Model, parts: Sequence[_Quantiles], damping: float, share: float) -> Point:
    rows, quantiles = zip(*(part.cone(damping, share) for part in parts), strict=True)
    return solve_at_quantiles(model.program, rows, quantiles, list(map(first_rows, rows)))


def _rests(parts: Sequence[_Quantiles], point: Point) -> bool:
    """Whether every row keeps its quantile, and those that held the step back do so closely."""
    assert point.x is not None
    for part, binding in zip(parts, point.binding, strict=True):
        if part.turns:
            room = part.room(point.x)
            if room.min() < 0 or (room[binding] > 3).any():
                return False
    return True
