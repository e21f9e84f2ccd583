"""Cone steps on a guide's quantiles, until fresh draws confirm a decision that spends eps."""

from dataclasses import replace
from time import monotonic

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.program import ConeProgram, cost_size, obvious_optimum, started
from jointbounds.gaussian import Estimate
from jointbounds.nonlinear.guided.draws import Shifts
from jointbounds.nonlinear.guided.guide import Guide
from jointbounds.nonlinear.guided.heights import Heights, Move
from jointbounds.nonlinear.guided.judge import Judge
from jointbounds.nonlinear.trial import Trial
from jointbounds.rows.audit import broken_constraint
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
# A surrogate is no guide if it misses the function at the refuge by this share.
_ASTRAY = 0.5
_ROUNDS, _STEPS, _LOOKS, _BISECTIONS = 6, 40, 3, 6
# The surrogate is fitted again after a move of this share of a variable's size.
_STALE = 0.04
# A shorter step is taken on trust, since the draws' own roughness would decide its merit.
_SHORTEST = 1e-3
# A gain ends the steps if it is worth this many deviations, or this share of the cost's size.
_WORTHLESS, _ROUNDING = 0.004, 1e-8


def guided(
    program: ConeProgram, guide: Guide, rng: np.random.Generator, deadline: float, width: float
) -> Trial | None:
    """A local optimum, or the safest decision met. None if the function has no value to start.

    The risk's interval reaches the share `width` of it to either side.
    """
    return _Search(started(program), guide, rng, deadline, width).run()


class _Search:
    def __init__(
        self,
        program: ConeProgram,
        guide: Guide,
        rng: np.random.Generator,
        deadline: float,
        width: float,
    ) -> None:
        self._program, self._guide, self._rng, self._deadline = program, guide, rng, deadline
        self._box, self._eps, self._width = guide.box, guide.box.eps, width
        self._level, self._radius = _SAFE * self._eps, np.inf
        widths = program.upper - program.lower
        self._sizes = np.where(widths > 0, np.minimum(program.scale, widths), program.scale)
        self._cost_size = cost_size(program, self._sizes)
        # The likeliest error that makes a row fail, as far as is known.
        self._error = self._box.factor @ (
            quantile_of(self._eps) * self._box.suspects[:1].sum(axis=0)
        )

    def run(self) -> Trial | None:
        box, guide, cheapest = self._box, self._guide, obvious_optimum(self._program)
        x = box.start if cheapest is None else cheapest
        starts = [x] if box.refuge is None else [x, (x + box.refuge) / 2, box.refuge]
        if not any(guide.fit(start, share * self._error) for start in starts for share in (1, 0)):
            return None
        if guide.aim(x, self._level) > quantile_of(self._eps) + _FAR and cheapest is not None:
            risks = Judge(guide, x, self._rng, self._eps, self._width).risks(x)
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
            trial = self._trial(x, *Judge(guide, x, self._rng, self._eps, self._width).risks(x))
            if trial.solved or not len(box.columns):
                return trial
        x, best = self._start(self._within_reach(x)), None
        for round_ in range(_ROUNDS):
            model, move = self._descend(x, refit=round_ > 0)
            (trial, spent), x = self._judged(model, move), model.x
            if trial.solved and spent and move is not None:
                return trial
            if trial.solved and (best is None or self._cost(trial.x) < self._cost(best.x)):
                best = trial
            hopeless = guide.height(x, self._eps) > 0
            if (move is None and (best or hopeless)) or monotonic() >= self._deadline:
                break
        return trial if best is None else replace(best, status="user_limit").warned("unconverged")

    def _cost(self, x: Array) -> float:
        return self._program.value(x)

    def _within_reach(self, x: Array) -> Array:
        """x, or a decision on the way to the refuge if the function is far past its limits at x.

        There the surrogate may be no guide, so the function itself shows the way back.
        """
        guide, refuge = self._guide, self._box.refuge
        if refuge is None:
            return x

        def gap(point: Array) -> float:
            truth = self._box.values(point, self._error[None])[0] / guide.units
            own = guide.values(point, self._error[None])[0]
            return float(abs(truth.max() - own.max()) / max(abs(truth.max()), 1.0))

        if gap(refuge) <= _ASTRAY:
            return x
        for share in 0.5 ** np.arange(8, -1, -1):
            point = refuge + share * (x - refuge)
            if not self._box.values(point, self._error[None]).max() <= 0:
                break
        if share < 1 and any(guide.fit(point, part * self._error) for part in (1.0, 0.0)):
            guide.aim(point, self._level)
            guide.draw(guide.shifts)
            guide.screen(point, self._level)
            return np.asarray(point) if guide.height(point, self._level) > 0 else x
        return x

    def _start(self, x: Array) -> Array:
        """Where the way to the refuge becomes safe. Beyond a corner, slopes would not show it."""
        guide, refuge, level = self._guide, self._box.refuge, self._level
        start = self._box.start
        if not np.array_equal(start, x) and guide.height(start, level) <= 0:
            return self._edge(x, start)
        if refuge is None:
            return start
        heights = {}
        # Limits on both sides can make the refuge unsafe as well, so the way there is tried too.
        for share in (1.0, 0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875):
            heights[share] = guide.height(point := x + share * (refuge - x), level)
            if heights[share] <= 0:
                return self._edge(x, point)
        heights[0.0] = guide.height(x, level)
        if guide.height(start, level) < min(heights.values()):
            return start
        return x + min(heights, key=heights.__getitem__) * (refuge - x)

    def _edge(self, x: Array, safe: Array) -> Array:
        """Where the way from a safe decision to x stops being safe."""
        for _ in range(_BISECTIONS):
            middle = (x + safe) / 2
            x, safe = (
                (x, middle) if self._guide.height(middle, self._level) <= 0 else (middle, safe)
            )
        return safe

    def _refit(self, x: Array) -> None:
        """Fit at the last likeliest error, or nearer the mean if the function gives NaN there."""
        guide = self._guide
        any(guide.fit(x, share * self._error) for share in (1.0, 0.5, 0.0))
        guide.screen(x, self._level)
        self._error = guide.centre(x, self._level)
        guide.correct(x, self._level)

    def _descend(self, x: Array, *, refit: bool) -> tuple[Heights, Move | None]:
        """Steps in a trust region, to a model at rest and its step, or else to one without."""
        guide, program, level = self._guide, self._program, self._level
        guide.aim(x, level)
        guide.draw(guide.shifts)
        guide.screen(x, level)
        self._error = guide.centre(x, level)
        if refit:
            self._refit(x)
        self._radius, penalty, fresh = np.inf, 0.0, refit
        # A start that breaks the program's own constraints is left at any cost.
        lawless, safe = bool(broken_constraint(program, x)), None
        exact_step: Move | None = None
        for count in range(_STEPS):
            model, height = Heights(guide, x, level, self._sizes), guide.height(x, level)
            if height <= 0 and not lawless:
                safe = x
            if (
                exact_step is not None
                and model.flat.all()
                and model.holds
                and model.limits.max() > -_WORTHLESS
            ):
                # Flat rows are linear, so the same model would give the same step again.
                return model, exact_step
            move, exact_step, rows = model.step(program, self._radius), None, guide.rows
            if move.point.x is None and self._radius < np.inf:
                move = model.step(program, 4 * self._radius)
            if (ahead := move.point.x) is None:
                if safe is None or safe is x:
                    break
                # Beyond a corner no slope leads back.
                x = self._edge(x, safe)
                self._radius = min(self._radius, max(self._distance(x, safe), _STALE)) / 2
                self._refit(x)
                continue
            worth = _WORTHLESS * (1 + count / 4) * move.price + _ROUNDING * self._cost_size
            if fresh and not lawless and model.holds and move.gain <= worth:
                return model, move
            if monotonic() >= self._deadline:
                break
            stale = not fresh or self._distance(ahead, guide.anchor) > _STALE
            self._refit(ahead) if stale else guide.screen(ahead, level)
            fresh, penalty = True, max(penalty / 2, 2 * move.steepness)
            over, length = max(guide.height(ahead, level), 0.0), self._distance(ahead, x)
            promised = self._cost(x) + penalty * max(height, 0.0) - self._cost(ahead)
            kept = 1 - penalty * over / max(promised, worth)
            if lawless or length < _SHORTEST or over <= height / 2 or (kept > 0.1 and over < 1):
                x, lawless = ahead, False
                if (
                    not stale
                    and model.flat.all()
                    and length < self._radius / 2
                    and len(rows) == len(guide.rows)
                ):
                    exact_step = move
                self._radius = (
                    min(self._radius, length)
                    if kept < 0.5 and over > height / 2
                    else 2 * self._radius
                )
            else:
                self._radius = length / 3
                if stale:
                    self._refit(x)
        if safe is not None:
            self._refit(safe)
            x = safe
        return Heights(guide, x, level, self._sizes), None

    def _distance(self, x: Array, other: Array) -> float:
        return float(np.abs((x - other) / self._sizes)[self._box.columns].max())

    def _judged(self, model: Heights, move: Move | None) -> tuple[Trial, bool]:
        """The boldest decision that fresh draws confirm, and whether it spends what it can."""
        guide, eps, level, safe = self._guide, self._eps, self._level, model.x
        bold, bolder = safe, min(_BOLDER * level, 0.9)
        if move is not None and move.spends and model.limits[-1] > -0.1:
            room = quantile_of(level) - quantile_of(bolder)
            found = model.step(self._program, max(self._radius, _STALE / 4), room).point.x
            bold = safe if found is None else found
        judge, target, best = Judge(guide, bold, self._rng, eps, self._width), _TARGET * eps, None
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
        if best is not None and move is not None:
            # What is left of eps may be worth next to nothing, or the risk may jump past it.
            left = quantile_of(max(best.estimates[0].high, 1e-3 * eps)) - quantile_of(eps)
            saved = self._cost(safe) - self._cost(bold)
            if x is not bold or saved * left <= 5 * _WORTHLESS * move.price * room:
                return best, True
        wanted = (
            _SAFE * eps / max(risk.value, 1e-3 * eps) * (1 if np.array_equal(x, safe) else _BOLDER)
        )
        self._level = min(level * float(np.clip(wanted, 0.5, 1.5)), (1 + eps) / 2)
        return best or trial, False

    def _trial(
        self, x: Array, risk: Estimate, own: Estimate, heights: Array | None = None
    ) -> Trial:
        guide, safe = self._guide, risk.high <= self._eps
        heights = guide.heights(x, self._eps) if heights is None else heights
        details = {
            "surrogate_risk": own,
            "heights": heights * guide.units,
            "deviations": guide.units,
            "distances": quantile_of(self._eps) - heights,
        }
        status = "optimal" if safe else "unsafe"
        return Trial(x, (), status, guaranteed=safe, details=details, estimates={0: risk})
