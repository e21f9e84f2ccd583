"""Cone steps on a guide's quantiles, until fresh draws confirm a decision that spends eps."""

from dataclasses import replace
from time import monotonic

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.program import ConeProgram, obvious_optimum, started
from jointbounds.gaussian import Estimate
from jointbounds.nonlinear.guided.draws import Shifts
from jointbounds.nonlinear.guided.guide import Guide
from jointbounds.nonlinear.guided.heights import Heights, Move
from jointbounds.nonlinear.guided.judge import Judge
from jointbounds.nonlinear.trial import Trial
from jointbounds.rows.audit import broken_constraint
from jointbounds.rows.black_box import BlackBoxRows
from jointbounds.rows.model import quantile_of

# The steps aim at this share of eps, and a last one goes this many times as far in risk. The judge
# chooses between the two.
_SAFE, _BOLDER = 0.85, 1.3
# An interval that ends this close to eps leaves nothing worth another round.
_TARGET, _CLOSE_ENOUGH = 0.992, 0.97
# Plain draws measure a risk above this better than shifted ones.
_COMMON = 0.3
# Rows this many deviations beyond eps need no steering.
_FAR = 1.5
_ROUNDS, _STEPS, _LOOKS, _BISECTIONS, _BACKTRACKS = 6, 30, 3, 7, 5
# The surrogate is fitted again after a move of this share of a variable's size.
_STALE = 0.04
# In deviations: the gain that ends the steps, and by how much their model may then be off.
_WORTHLESS, _MISFIT = 0.004, 0.03


def guided(
    program: ConeProgram,
    box: BlackBoxRows,
    rng: np.random.Generator,
    deadline: float,
    *,
    exact: bool,
) -> Trial | None:
    """A local optimum, or the safest decision met. None if the function has no value to start."""
    return _Search(started(program), Guide(box, rng, exact=exact), rng, deadline).run()


class _Search:
    def __init__(
        self, program: ConeProgram, guide: Guide, rng: np.random.Generator, deadline: float
    ) -> None:
        self._program, self._guide, self._rng, self._deadline = program, guide, rng, deadline
        self._box, self._eps = guide.box, guide.box.eps
        self._level = _SAFE * self._eps
        widths = program.upper - program.lower
        self._sizes = np.where(widths > 0, np.minimum(program.scale, widths), program.scale)
        self._error = np.zeros(self._box.factor.shape[0])

    def run(self) -> Trial | None:
        box, guide, cheapest = self._box, self._guide, obvious_optimum(self._program)
        x = box.start if cheapest is None else cheapest
        starts = [x] if box.refuge is None else [x, (x + box.refuge) / 2, box.refuge]
        if not any(guide.fit(start, self._error) for start in starts):
            return None
        if guide.aim(x, self._level) > quantile_of(self._eps) + _FAR and cheapest is not None:
            risks = Judge(guide, x, self._rng, self._eps).risks(x)
            if risks[0].high <= self._eps / 20:
                return self._trial(x, *risks, guide.free_heights(x, self._eps))
        guide.draw(guide.shifts)
        guide.screen(x, self._level)
        height = guide.height(x, self._eps)
        if not len(box.columns) or (cheapest is not None and height < 0.3):
            if height > -1.5:
                self._error = guide.centre(x, self._level)
                self._refit(x)
            if height > 0 and guide.height(x, _COMMON) > 0:
                guide.draw(Shifts(np.zeros((1, box.factor.shape[1])), np.ones(1)))
            trial = self._trial(x, *Judge(guide, x, self._rng, self._eps).risks(x))
            if trial.solved or not len(box.columns):
                return trial
        x, best = self._start(x), None
        for round_ in range(_ROUNDS):
            x, model, move = self._descend(x, refit=round_ > 0)
            trial, spent = self._judged(x, model, move)
            if trial.solved and spent and move is not None:
                return trial
            if trial.solved and (best is None or self._cost(trial.x) < self._cost(best.x)):
                best = trial
            if (move is None and guide.height(x, self._eps) > 0) or monotonic() >= self._deadline:
                break
        return trial if best is None else replace(best, status="user_limit").warned("unconverged")

    def _cost(self, x: Array) -> float:
        return self._program.value(x)

    def _start(self, x: Array) -> Array:
        """Where the way to the refuge becomes safe. Beyond a corner, slopes would not show it."""
        guide, refuge, level = self._guide, self._box.refuge, self._level
        if guide.height(self._box.start, level) <= 0:
            refuge = self._box.start
        elif refuge is None or guide.height(refuge, level) > 0:
            return self._box.start
        for _ in range(_BISECTIONS):
            middle = (x + refuge) / 2
            x, refuge = (x, middle) if guide.height(middle, level) <= 0 else (middle, refuge)
        return refuge

    def _refit(self, x: Array) -> None:
        """Fit at the last likeliest error, or nearer the mean if the function gives NaN there."""
        guide = self._guide
        any(guide.fit(x, share * self._error) for share in (1.0, 0.5, 0.0))
        guide.screen(x, self._level)
        self._error = guide.centre(x, self._level)
        guide.correct(x, self._level)

    def _descend(self, x: Array, *, refit: bool) -> tuple[Array, Heights, Move | None]:
        """The decision at rest, with its last model and step; no step if it did not converge."""
        guide, program, columns = self._guide, self._program, self._box.columns
        guide.aim(x, self._level)
        guide.draw(guide.shifts)
        guide.screen(x, self._level)
        self._error = guide.centre(x, self._level)
        if refit:
            self._refit(x)
        for count in range(_STEPS):
            model = Heights(guide, x, self._level, self._sizes)
            move = model.step(program)
            if (ahead := move.point.x) is None or not len(move.prices):
                break
            prices, cost = np.maximum(move.prices, 0), self._cost(x)
            worth = _WORTHLESS * (1 + count / 4) * prices.sum() + 1e-9 * abs(cost)
            gain = cost + prices @ model.limits - self._cost(ahead)
            # A limit that did not bind has no price yet.
            penalties = np.maximum(1.5 * prices, prices.max())
            merit = cost + penalties @ np.maximum(model.limits, 0) + worth
            lawless = not count and bool(broken_constraint(program, x))
            for _ in range(_BACKTRACKS):
                found = model.limits_at(ahead)
                if (
                    lawless
                    or not prices.any()
                    or self._cost(ahead) + penalties @ np.maximum(found, 0) <= merit
                ):
                    break
                ahead = (x + ahead) / 2
            x, rows = ahead, len(guide.rows)
            drift = np.abs((x - guide.anchor) / self._sizes)[columns].max()
            if drift > _STALE or not (count or refit):
                self._refit(x)
                continue
            guide.screen(x, self._level)
            within = np.append(np.where(model.flat, 1e-3, _MISFIT), _MISFIT)
            if abs(gain) <= worth and len(guide.rows) == rows and (found <= within).all():
                return x, model, move
            if monotonic() >= self._deadline:
                break
        return x, model, None

    def _judged(self, safe: Array, model: Heights, move: Move | None) -> tuple[Trial, bool]:
        """The boldest decision that fresh draws confirm, and whether it spends what it can."""
        guide, eps, level, bold = self._guide, self._eps, self._level, safe
        if move is not None and guide.height(safe, min(_BOLDER * level, 0.9)) < -1e-3:
            # Otherwise only flat rows bind, and more risk buys nothing.
            spends = np.append(~model.flat, True) @ move.prices > 1e-4 * move.prices.sum()
            if spends and guide.height(safe, level) > -0.1:
                room = quantile_of(level) - quantile_of(min(_BOLDER * level, 0.9))
                found = model.step(self._program, room).point.x
                bold = safe if found is None else found
        judge, target, best = Judge(guide, bold, self._rng, eps), _TARGET * eps, None
        for _ in range(_LOOKS):
            x = bold if bold is safe else judge.boldest(safe, target)
            risk, own = judge.risks(x)
            trial = self._trial(x, risk, own)
            if trial.solved:
                best = trial
                if bold is safe or risk.high >= _CLOSE_ENOUGH * eps:
                    return trial, True
            if (x is bold and trial.solved) or (np.array_equal(x, safe) and not trial.solved):
                break
            target = own.high * _TARGET * eps / risk.high
        if best is not None and np.array_equal(x, bold) and self._gains_nothing(safe, bold, move):
            return best, True
        wanted = (
            _SAFE
            * eps
            / max(risk.value, 1e-3 * eps)
            * (_BOLDER if x is bold and bold is not safe else 1)
        )
        self._level = min(level * float(np.clip(wanted, 0.5, 1.5)), (1 + eps) / 2)
        return best or trial, False

    def _gains_nothing(self, safe: Array, bold: Array, move: Move | None) -> bool:
        """Whether the bolder step met a corner or a bound, so that more risk would be in vain."""
        assert move is not None
        rise = self._guide.height(bold, self._level) - self._guide.height(safe, self._level)
        return rise < 2e-3 or self._cost(safe) - self._cost(bold) <= _WORTHLESS * move.prices.sum()

    def _trial(
        self, x: Array, risk: Estimate, own: Estimate, heights: Array | None = None
    ) -> Trial:
        guide, safe = self._guide, risk.high <= self._eps
        heights = guide.heights(x, self._eps) if heights is None else heights
        details = {
            "surrogate_risk": own,
            "heights": heights * guide.units,
            "distances": quantile_of(self._eps) - heights,
        }
        status = "optimal" if safe else "unsafe"
        return Trial(x, (), status, guaranteed=safe, details=details, estimates={0: risk})
