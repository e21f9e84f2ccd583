"""Integer variables, by tangent cuts on the reliability index.

A master problem proposes whole numbers under the cuts so far. The search then finds the best
continuous variables for them, and the tangents at that point join the cuts.
"""

import copy
from collections import Counter
from dataclasses import replace
from numbers import Real

import numpy as np
from scipy.special import ndtr

from jointbounds.conic.cone import Array, Cone
from jointbounds.conic.program import ConeProgram, continuous
from jointbounds.rows.model import Model, convex_quantile, distances_for, quantile_of, scores_of
from jointbounds.rows.quantiles import first_rows, solve_at_quantiles
from jointbounds.search.calibration import Calibration, Outcome, Safe
from jointbounds.search.clock import out_of_time, sparing
from jointbounds.search.measure import FARTHEST, HOPELESS
from jointbounds.search.newton import Iterate, Stop
from jointbounds.search.per_row import density

_MOST_VISITS = 8
_NODES_PER_ITERATION = 30
_ROUNDINGS = 4
# In deviations.
_LARGEST_SHIFT = 0.5
_ROUNDING_GAP = 0.01
# The share of a gap that the master may use. The rest is for the loop around it.
_MASTERS_SHARE = 0.25
_GAPS = ("mip_abs_gap", "mip_rel_gap")


def optimise_whole(model: Model, calibration: Calibration, start: Iterate) -> Outcome:
    """Search from `start`, keeping the program's integer variables whole."""
    program, newton = model.program, calibration.newton
    # The start's own whole numbers are often the best, and leave an answer if time runs out.
    best = calibration.optimise(continuous(program, start.x), start).safe
    relaxed = calibration.optimise(continuous(program), start)
    if relaxed.reason != "converged":
        reason = "user_limit" if best and relaxed.reason == "blocked" else relaxed.reason
        return replace(relaxed, reason=reason, safe=best)

    cuts: list[Cone] = []
    linear = None
    if newton.is_free.any():
        linear = np.append(np.zeros(program.size), -1.0)
        cuts.append(Cone("nonneg", [1.0], [FARTHEST]).on(np.array([program.size])))

    cuts += _cuts(calibration, relaxed.stop.iterate)
    # The cuts stand at eps and the search aims a little under it: that much gap cannot close.
    reserve = calibration.targets(calibration.aims) - calibration.targets(calibration.eps)
    gap = max(relaxed.stop.prices @ (reserve * calibration.held + 2 * newton.resolution), 0.0)
    working = [first_rows(rows) for rows in model.constraints]
    if not newton.is_free.any():
        best = _rounded(model, calibration, relaxed.stop, best)
    master = _with_limits(program, calibration, gap, calibration.cost(program, relaxed.stop))
    reason, certain, doubted = "user_limit", True, False
    visits: Counter[bytes] = Counter()
    usable = set()
    for _ in range(5 * calibration.max_iterations):
        # No row can be nearer to failure than β, which bounds the master where cuts do not.
        reached = HOPELESS if best is None else -best.cost
        scores = [
            convex_quantile(rows, reached if free else quantile_of(rows.eps))
            for rows, free in zip(model.constraints, newton.is_free, strict=True)
        ]
        quantiles = distances_for(model.constraints, scores)
        guess = solve_at_quantiles(
            master, model.constraints, quantiles, working, cones=cuts, linear=linear
        )
        certain = "inaccurate" not in guess.status
        if guess.x is None:
            # The continuous optimum is finite, so an unbounded master only lacks cuts.
            if "unbounded" not in guess.status:
                reason = "converged" if "infeasible" in guess.status else guess.status
            break
        if guess.status != "user_limit" and best is not None:
            granted = (1 - _MASTERS_SHARE) * _granted_gap(program, calibration, best.cost)
            if guess.value >= best.cost - max(gap, granted):
                reason = "converged"
                break
        key = guess.x[program.integers].tobytes()
        visits[key] += 1
        if key in usable and visits[key] > _MOST_VISITS and guess.status != "user_limit":
            # The master finds nothing better than numbers whose best cost is known.
            reason = "converged"
            break
        near = _informative(calibration, relaxed.stop.x, guess.x)
        # Numbers that missed eps by less than the cuts' own error need a firmer cut.
        extra = 0.0 if key in usable else newton.resolution * (2.0 ** visits[key] - 2)
        cuts += _cuts(calibration, near, extra)
        if visits[key] == 1:
            here = near if near.x is guess.x else newton.at(guess.x)
            outcome = calibration.optimise(continuous(program, guess.x), here)
            if outcome.stop.iterate.betas.min() > 0 and outcome.stop.iterate is not near:
                cuts += _cuts(calibration, outcome.stop.iterate)
            if outcome.safe is not None:
                usable.add(key)
                if best is None or outcome.safe.cost < best.cost:
                    best = outcome.safe
            doubted |= not outcome.certain
            if outcome.reason not in ("converged", "blocked"):
                break
        if guess.status == "user_limit" or out_of_time(program):
            break
    if reason == "converged" and best is None:
        # The firmer cuts may have removed numbers that were too near eps to judge.
        reason, certain = "blocked", certain and not doubted
    return Outcome(reason, best, relaxed.stop, certain=certain)


def _cuts(calibration: Calibration, at: Iterate, extra: float = 0.0) -> list[Cone]:
    """Each constraint's tangent, `extra` deviations beyond its eps.

    A free constraint's β goes into the variable that follows the decision.
    """
    targets = calibration.targets(calibration.eps) + extra * calibration.held
    for k, rows in enumerate(calibration.newton.constraints):
        if rows.law is not None and calibration.held[k]:
            targets[k] = _outer_target(at.expansions[k].beta, targets[k])
    return [
        expansion.tangent(target, None if held else len(at.x))
        for expansion, target, held in zip(at.expansions, targets, calibration.held, strict=True)
    ]


def _outer_target(beta: float, target: float) -> float:
    """The target that makes a tangent of β one of P⁻², with P the chance that every row holds.

    In heavy tails β is not concave, and its own tangents would cut off safe decisions. Under
    Student's t, P to the power -1/df is convex (Borell, 1975), and df is at least 1/2.
    """
    holds = float(ndtr(beta))
    return beta + holds * (1 - (holds / float(ndtr(target))) ** 2) / 2 / density(min(beta, 8.0))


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


def _rounded(
    model: Model, calibration: Calibration, relaxed: Stop, best: Safe | None
) -> Safe | None:
    """Improve on `best`, with each row about as far out as without whole numbers.

    Limits on single rows keep the model's structure, so these programs are as easy as Boole's.
    Rounding adds room, which bisection takes back.
    """
    program, constraints, newton = model.program, model.constraints, calibration.newton
    distances = [
        np.minimum(scores_of(rows, relaxed.x), quantile_of(0.01 * rows.eps / rows.size))
        for rows in constraints
    ]
    gap = _ROUNDING_GAP * max(relaxed.prices.sum(), 0.0) / _MASTERS_SHARE
    master = _with_limits(program, calibration, gap, program.value(relaxed.x))
    shift, step = 0.0, _LARGEST_SHIFT
    for _ in range(_ROUNDINGS):
        scores = [
            np.maximum(t - shift, max(quantile_of(rows.eps), 0.0))
            for rows, t in zip(constraints, distances, strict=True)
        ]
        quantiles = distances_for(constraints, scores)
        with sparing(master):
            working = list(map(first_rows, constraints))
            x = solve_at_quantiles(master, constraints, quantiles, working).x
        if x is None:
            break
        safe = calibration.optimise(continuous(program, x), newton.at(x)).safe
        if safe is not None and (best is None or safe.cost < best.cost):
            best = safe
        step /= 2
        shift += -step if safe is None else step
    return best


def _informative(calibration: Calibration, anchor: Array, x: Array) -> Iterate:
    """Expand at x or, where failure is so likely that slopes vanish, nearer the anchor."""
    for _ in range(60):
        here = calibration.newton.at(x)
        if here.betas.min() > HOPELESS:
            break
        x = (anchor + x) / 2
    return here
