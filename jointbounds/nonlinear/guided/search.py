"""Descend and judge in turn, until fresh draws confirm a decision that spends eps."""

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
from jointbounds.nonlinear.guided.starts import first_decision
from jointbounds.nonlinear.guided.steps import WORTHLESS, Steps
from jointbounds.nonlinear.trial import Trial
from jointbounds.rows.model import quantile_of

# The steps aim at this share of eps, and a last one goes this many times as far in risk. The judge
# chooses between the two.
_SAFE, _BOLDER = 0.85, 1.3
# An interval that ends this close to eps leaves nothing worth another round.
_TARGET, _CLOSE_ENOUGH = 0.992, 0.97
# Plain draws measure a risk above this better than shifted ones.
_COMMON = 0.3
# In deviations: rows this far within their limits need no steering, and this far over no judge.
_FAR, _OVER = 1.5, 0.3
_ROUNDS, _LOOKS = 6, 3


class Search:
    """The risk's interval reaches the share `width` of it to either side."""

    def __init__(
        self, program: ConeProgram, guide: Guide, rng: np.random.Generator, width: float
    ) -> None:
        self._program, self._guide, self._rng, self._width = started(program), guide, rng, width
        self._eps = guide.box.eps
        self._level = _SAFE * self._eps

    def run(self, deadline: float) -> Trial | None:
        """A local optimum, or the safest decision met. None if the function has no value."""
        guide, box, cheapest = self._guide, self._guide.box, obvious_optimum(self._program)
        if cheapest is None and not len(box.columns):
            cheapest = self._program.solve().x
        x = box.start if cheapest is None else cheapest
        starts = [x] if box.refuge is None else [x, (x + box.refuge) / 2, box.refuge]
        if not any(map(guide.fit, starts)):
            return None
        if cheapest is None and len(box.columns):
            guide.restart(x, self._level)
        elif (trial := self._as_it_is(x)) and (trial.solved or not len(box.columns)):
            return trial
        x, best, cost = first_decision(guide, x, self._level), None, self._program.value
        for round_ in range(_ROUNDS):
            guide.restart(x, self._level)
            guide.centre(x, self._level)
            if round_:
                guide.refit(x, self._level)
            steps = Steps(self._program, guide, x, self._level, fitted=round_ > 0)
            model, move = steps.run(deadline)
            (trial, spent), x = self._judged(steps, model, move), model.x
            if trial.solved and spent and move is not None:
                return trial
            if trial.solved and (best is None or cost(trial.x) < cost(best.x)):
                best = trial
            if monotonic() >= deadline or (not move and (best or guide.height(x, self._eps) > 0)):
                break
        return trial if best is None else replace(best, status="user_limit").warned("unconverged")

    def _as_it_is(self, x: Array) -> Trial | None:
        """Judge the cheapest decision, unless it plainly fails and there are others."""
        guide, eps, level = self._guide, self._eps, self._level
        if guide.aim(x, level) > quantile_of(eps) + _FAR:
            risks = self._judge(x).risks(x)
            if risks[0].high <= eps / 20:
                return self._trial(x, *risks, guide.free_heights(x, eps))
        guide.draw(guide.shifts)
        guide.screen(x, level)
        height = guide.height(x, eps)
        if height >= _OVER and len(guide.box.columns):
            return None
        if height > -_FAR:
            guide.centre(x, level)
            guide.refit(x, level)
        if height > 0 and guide.height(x, _COMMON) > 0:
            guide.draw(Shifts(np.zeros((1, guide.box.factor.shape[1])), np.ones(1)))
        return self._trial(x, *self._judge(x).risks(x))

    def _judged(self, steps: Steps, model: Heights, move: Move | None) -> tuple[Trial, bool]:
        """The boldest decision that fresh draws confirm, and whether it spends what it can.

        If it does not, the level moves.
        """
        eps, level, safe = self._eps, self._level, model.x
        bold, room = safe, quantile_of(level) - quantile_of(min(_BOLDER * level, 0.9))
        if move is not None and move.spends and model.limits[-1] > -0.1:
            bold = steps.bolder(model, room)
        judge, target, best = self._judge(bold), _TARGET * eps, None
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
            saved = self._program.value(safe) - self._program.value(bold)
            if x is not bold or saved * left <= 5 * WORTHLESS * move.price * room:
                return best, True
        aim = _SAFE * eps if np.array_equal(x, safe) else _BOLDER * _SAFE * eps
        factor = float(np.clip(aim / max(risk.value, 1e-3 * eps), 0.5, 1.5))
        self._level = min(level * factor, (1 + eps) / 2)
        return best or trial, False

    def _judge(self, x: Array) -> Judge:
        return Judge(self._guide, x, self._rng, self._eps, self._width)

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
