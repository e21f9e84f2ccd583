"""Cone steps in a trust region, on models of a guide's quantiles."""

from time import monotonic

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.program import ConeProgram, cost_size
from jointbounds.nonlinear.guided.guide import Guide
from jointbounds.nonlinear.guided.heights import Heights, Move
from jointbounds.nonlinear.guided.starts import edge
from jointbounds.rows.audit import broken_constraint

# A gain ends the steps if it is worth this many deviations, or this share of the cost's size.
WORTHLESS, _ROUNDING = 0.004, 1e-8
# The surrogate is fitted again after a move of this share of a variable's size.
_STALE = 0.04
# A shorter step is taken on trust, since the draws' own roughness would decide its merit.
_SHORTEST = 1e-3
_STEPS = 40


class Steps:
    """One descent at one level. `fitted` says whether the guide was last fitted at x itself."""

    def __init__(
        self, program: ConeProgram, guide: Guide, x: Array, level: float, *, fitted: bool
    ) -> None:
        self._program, self._guide, self._x, self._level = program, guide, x, level
        widths = program.upper - program.lower
        self._sizes = np.where(widths > 0, np.minimum(program.scale, widths), program.scale)
        self._radius, self._penalty, self._fitted = np.inf, 0.0, fitted
        # A start that breaks the program's own constraints is left at any cost.
        self._lawful = not broken_constraint(program, x)

    def run(self, deadline: float) -> tuple[Heights, Move | None]:
        """The model at rest with its step, or else the last safe decision's model without one."""
        guide, level = self._guide, self._level
        rounding = _ROUNDING * cost_size(self._program, self._sizes)
        safe, final = None, None
        for count in range(_STEPS):
            x = self._x
            model, height = Heights(guide, x, level, self._sizes), guide.height(x, level)
            if height <= 0 and self._lawful:
                safe = x
            if final and model.flat.all() and model.holds and model.limits.max() > -WORTHLESS:
                return model, final
            move, final = self._move(model), None
            if move.point.x is None:
                if safe is None or safe is x:
                    break
                self._retreat(safe)
                continue
            worth = WORTHLESS * (1 + count / 4) * move.price + rounding
            if self._fitted and self._lawful and model.holds and move.gain <= worth:
                return model, move
            if monotonic() >= deadline:
                break
            if self._try(move, max(height, 0.0), worth) and model.flat.all():
                # Flat rows are linear, so the next model would only give the same step again.
                final = move
        if safe is not None:
            self._x = safe
            guide.refit(safe, level)
        return Heights(guide, self._x, level, self._sizes), None

    def bolder(self, model: Heights, room: float) -> Array:
        """The step from a model at rest, with so many deviations more."""
        found = model.step(self._program, max(self._radius, _STALE / 4), room).point.x
        return model.x if found is None else found

    def _move(self, model: Heights) -> Move:
        move = model.step(self._program, self._radius)
        if "unbounded" in move.point.status and self._radius == np.inf:
            self._radius = 1.0
            return model.step(self._program, self._radius)
        if move.point.x is None and self._radius < np.inf:
            return model.step(self._program, 4 * self._radius)
        return move

    def _try(self, move: Move, height: float, worth: float) -> bool:
        """Take or refuse a step. True if it was taken freely, with no change of rows or fit."""
        guide, level, x, ahead = self._guide, self._level, self._x, move.point.x
        assert ahead is not None
        stale, rows = not self._fitted or self._distance(ahead, guide.anchor) > _STALE, guide.rows
        if stale:
            guide.refit(ahead, level)
        else:
            guide.screen(ahead, level)
        self._fitted, self._penalty = True, max(self._penalty / 2, 2 * move.steepness)
        over, length = max(guide.height(ahead, level), 0.0), self._distance(ahead, x)
        promised = self._program.value(x) + self._penalty * height - move.point.value
        kept = 1 - self._penalty * over / max(promised, worth)
        safer = over <= height / 2
        if self._lawful and length >= _SHORTEST and not safer and (kept <= 0.1 or over >= 1):
            self._radius = length / 3
            if stale:
                guide.refit(x, level)
            return False
        free = not stale and length < self._radius / 2 and len(rows) == len(guide.rows)
        self._x, self._lawful = ahead, True
        self._radius = 2 * self._radius if safer or kept >= 0.5 else min(self._radius, length)
        return free

    def _retreat(self, safe: Array) -> None:
        self._x = edge(self._guide, self._x, safe, self._level)
        self._radius = min(self._radius, max(self._distance(self._x, safe), _STALE)) / 2
        self._guide.refit(self._x, self._level)

    def _distance(self, x: Array, other: Array) -> float:
        return float(np.abs((x - other) / self._sizes)[self._guide.box.columns].max())
