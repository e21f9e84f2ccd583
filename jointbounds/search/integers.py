"""Integer variables, by cuts on the joint risks.

A master problem proposes whole numbers under the cuts so far. The search then finds the best
continuous variables for them, and the tangents at that point join the cuts.
"""

import copy
from collections import Counter
from dataclasses import replace
from numbers import Real

import numpy as np
from scipy.special import ndtr

from jointbounds.conic.cone import Array
from jointbounds.conic.program import ConeProgram, Point, continuous
from jointbounds.rows.model import Model, distances_for, quantile_of, scores_of
from jointbounds.rows.quantiles import first_rows, solve_at_quantiles
from jointbounds.search.calibration import Calibration, Outcome, Safe
from jointbounds.search.clock import deadline_of, out_of_time, sparing
from jointbounds.search.master import Master
from jointbounds.search.measure import HOPELESS
from jointbounds.search.newton import Iterate, Stop
from jointbounds.search.per_row import density

_MOST_VISITS = 8
_NODES_PER_ITERATION = 30
_ROUNDINGS = 4
# In deviations.
_LARGEST_SHIFT = 0.5
_ROUNDING_GAP = 0.01
_DOUBTFUL = 0.01
# The share of a gap that the master may use. The rest is for the loop around it.
_MASTERS_SHARE = 0.25
_GAPS = ("mip_abs_gap", "mip_rel_gap")
_HARMLESS = frozenset({*_GAPS, "mip_max_nodes", "threads", "time_limit", "verbose"})


def optimise_whole(model: Model, calibration: Calibration, start: Iterate) -> Outcome:
    """Search from `start`, keeping the program's integer variables whole."""
    program = model.program
    search = _Proposals(model, calibration)
    # The start's own whole numbers leave an answer if time runs out.
    search.complete(start)
    relaxed = calibration.optimise(continuous(program), start)
    if relaxed.reason != "converged":
        reason = "user_limit" if search.best and relaxed.reason == "blocked" else relaxed.reason
        return replace(relaxed, reason=reason, safe=search.best)
    return search.run(relaxed.stop, start)


class _Proposals:
    """The whole numbers that have been tried.

    Attributes:
        best: The cheapest safe decision among them.
    """

    def __init__(self, model: Model, calibration: Calibration) -> None:
        self._model, self._calibration = model, calibration
        self.best: Safe | None = None
        self._usable: set[bytes] = set()
        self._doubted = False
        # Whether whole numbers alone fix the risks, which leaves nothing to search for.
        self._is_pure = calibration.held.all() and all(
            np.isin(rows.columns, model.program.integers).all() for rows in model.constraints
        )

    def run(self, relaxed: Stop, start: Iterate) -> Outcome:
        """Propose and try whole numbers, given the optimum without them."""
        model, calibration = self._model, self._calibration
        program, newton = model.program, calibration.newton
        master = Master(program, calibration, relaxed.iterate)
        if start.betas.min() > 0:
            master.cut(start)
        # The cuts stand at eps and the search aims a little under it: that much gap cannot close.
        reserve = calibration.targets(calibration.aims) - calibration.targets(calibration.eps)
        gap = max(relaxed.prices @ (reserve * calibration.held + 2 * newton.resolution), 0.0)
        if self._is_pure and master.is_exact:
            gap = 0.0
        limited = _with_limits(program, calibration, gap, calibration.cost(program, relaxed))
        # Rounding is a quick way to a good decision, but of no use to a search that ends.
        is_hurried = deadline_of(program) < np.inf
        if is_hurried:
            self._round(relaxed)
        reason, certain = self._propose(master, limited, relaxed, 0.0 if self._is_pure else gap)
        if reason != "converged" and not is_hurried:
            self._round(relaxed)
        if reason == "converged" and self.best is None:
            # The firmer cuts may have removed numbers that were too near eps to judge.
            reason, certain = "blocked", certain and not (self._doubted or master.is_local)
        return Outcome(reason, self.best, relaxed, certain=certain, local=master.is_local)

    def _propose(
        self, master: Master, limited: ConeProgram, relaxed: Stop, gap: float
    ) -> tuple[str, bool]:
        """Why the proposals ended, and whether the last solve was accurate."""
        calibration, program = self._calibration, self._model.program
        newton, certain = calibration.newton, True
        visits: Counter[bytes] = Counter()
        for count in range(5 * calibration.max_iterations):
            if count == _flat_rounds(program):
                master.curve()
            guess = master.propose(limited, HOPELESS if self.best is None else -self.best.cost)
            certain = "inaccurate" not in guess.status
            if guess.x is None:
                # The continuous optimum is finite, so an unbounded master only lacks cuts.
                reason = "user_limit" if "unbounded" in guess.status else guess.status
                return "converged" if "infeasible" in reason else reason, certain
            if master.is_proven:
                self._record(guess.bound)
            if self._is_closed(guess, gap):
                return "converged", certain
            key, is_cut_short = guess.x[program.integers].tobytes(), guess.status == "user_limit"
            if key in self._usable and visits[key] >= _MOST_VISITS and not is_cut_short:
                # The master finds nothing better than numbers whose best cost is known.
                return "converged", certain
            is_ruled_out = master.refine(guess.x) and master.is_exact
            if is_ruled_out and not is_cut_short and (self._is_pure or visits[key]):
                continue
            visits[key] += 1
            near = _informative(calibration, relaxed.x, guess.x)
            if visits[key] == 1:
                outcome = self.complete(near if near.x is guess.x else newton.at(guess.x))
                if outcome.reason not in ("converged", "blocked"):
                    break
                if self._is_closed(guess, gap):
                    return "converged", certain
                if outcome.stop.iterate.betas.min() > 0 and outcome.stop.iterate is not near:
                    master.cut(outcome.stop.iterate)
            if out_of_time(program) or (is_cut_short and not master.curve()):
                break
            master.cut(near, 0.0 if key in self._usable else self._firmer(near, visits[key]))
        return "user_limit", certain

    def complete(self, here: Iterate) -> Outcome:
        """Find the best safe decision with these whole numbers."""
        calibration, program = self._calibration, self._model.program
        pinned = continuous(program, here.x)
        point = pinned.solve() if self._is_pure else None
        if point is not None and point.x is not None and point.status == "optimal":
            outcome = calibration.verdict(program, replace(here, x=point.x))
        else:
            outcome = calibration.optimise(pinned, here)
        self._doubted |= not outcome.certain
        if outcome.safe is not None:
            self._usable.add(here.x[program.integers].tobytes())
            if self.best is None or outcome.safe.cost < self.best.cost:
                self.best = outcome.safe
        return outcome

    def _firmer(self, near: Iterate, visits: int) -> float:
        """How far beyond eps to cut, for numbers that missed it by less than the cuts' error."""
        calibration = self._calibration
        extra = calibration.newton.resolution * (2.0**visits - 2)
        room = float((near.betas - calibration.targets(calibration.eps)).min())
        if self._is_pure and 0 <= room < _DOUBTFUL:
            # No other variable can mend them, so they would only come back.
            extra = max(extra, room + calibration.newton.resolution)
        return extra

    def _is_closed(self, guess: Point, gap: float) -> bool:
        """Whether the master promises nothing better than the best decision."""
        if guess.x is None or guess.status == "user_limit" or self.best is None:
            return False
        program, cost = self._model.program, self.best.cost
        if self._is_pure and guess.x[program.integers].tobytes() in self._usable:
            return True
        granted = (1 - _MASTERS_SHARE) * _granted_gap(program, self._calibration, cost)
        return guess.value >= cost - max(gap, granted)

    def _record(self, bound: float) -> None:
        """Tell the model of a proven bound, unless the user's options may have bent it."""
        program = self._model.program
        if program.solver is None and _HARMLESS.issuperset(program.options or ()):
            self._model.least_cost = float(np.fmax(self._model.least_cost, bound))

    def _round(self, relaxed: Stop) -> None:
        """Try numbers that keep each row about as far out as it is without them.

        Limits on single rows keep the model's structure, so these programs are as easy as Boole's.
        Rounding adds room, which bisection takes back.
        """
        calibration = self._calibration
        program, constraints = self._model.program, self._model.constraints
        if not calibration.held.all():
            return
        distances = [
            np.minimum(scores_of(rows, relaxed.x), quantile_of(0.01 * rows.eps / rows.size))
            for rows in constraints
        ]
        gap = _ROUNDING_GAP * max(relaxed.prices.sum(), 0.0) / _MASTERS_SHARE
        limited = _with_limits(program, calibration, gap, program.value(relaxed.x))
        shift, step = 0.0, _LARGEST_SHIFT
        for _ in range(_ROUNDINGS):
            scores = [
                np.maximum(t - shift, max(quantile_of(rows.eps), 0.0))
                for rows, t in zip(constraints, distances, strict=True)
            ]
            quantiles = distances_for(constraints, scores)
            with sparing(limited):
                working = list(map(first_rows, constraints))
                x = solve_at_quantiles(limited, constraints, quantiles, working).x
            if x is None:
                break
            step /= 2
            shift += -step if self.complete(calibration.newton.at(x)).safe is None else step


def _flat_rounds(program: ConeProgram) -> int:
    """How long to try flat tangents. In few variables they are cheap, and they do end a search."""
    return max(5, 500 // len(program.integers) ** 2)


def _users_gaps(program: ConeProgram) -> dict[str, float]:
    """The gaps among the options. Another solver takes them itself, and leaves none to share."""
    options = program.options if program.options and program.solver is None else {}
    return {name: float(options[name]) for name in _GAPS if isinstance(options.get(name), Real)}


def _granted_gap(program: ConeProgram, calibration: Calibration, cost: float) -> float:
    """By how much the user lets this cost exceed the best, in the units of `Calibration.cost`."""
    absolute, relative = (_users_gaps(program).get(name, 0.0) for name in _GAPS)
    if calibration.held.all():
        return max(absolute, relative * abs(cost))
    # The user's objective is the risk, and the search's is -β.
    return max(absolute, relative * float(ndtr(cost))) / density(cost)


def _with_limits(
    program: ConeProgram, calibration: Calibration, gap: float, cost: float
) -> ConeProgram:
    """The master problem for a search that ends within `gap` of about `cost`, or the user's gap.

    Cuts that nearly meet can take HiGHS hours to close, for a gain that nobody could see.
    """
    master = copy.copy(program)
    if program.solver is not None:
        return master
    gaps = _users_gaps(program) or {"mip_abs_gap": gap}
    options = dict(program.options or {})
    if _users_gaps(program) and not calibration.held.all():
        gaps = {"mip_abs_gap": _granted_gap(program, calibration, cost)}
        options.pop("mip_rel_gap", None)
    master.options = {
        "mip_max_nodes": min(_NODES_PER_ITERATION * calibration.max_iterations, 2**31 - 1),
        **options,
        **{name: float(_MASTERS_SHARE * size) for name, size in gaps.items()},
    }
    return master


def _informative(calibration: Calibration, anchor: Array, x: Array) -> Iterate:
    """Expand at x or, where failure is so likely that slopes vanish, nearer the anchor."""
    for _ in range(60):
        here = calibration.newton.at(x)
        if here.betas.min() > HOPELESS:
            break
        x = (anchor + x) / 2
    return here
