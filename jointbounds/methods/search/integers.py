"""Integer variables, by tangent cuts on the reliability index.

A master problem proposes whole numbers under the cuts so far. The search then finds the best
continuous variables for them, and the tangents at that point join the cuts.
"""

import copy
from collections import Counter
from time import monotonic

import numpy as np

from ..conic.cone import Array, Cone
from ..conic.program import ConeProgram, continuous
from ..model import Model, convex_quantile, quantile_of
from ..quantiles import first_rows, solve_at_quantiles
from .level import Leveller, Outcome, Safe
from .measure import FARTHEST, HOPELESS
from .newton import Iterate

_MOST_VISITS = 8
_NODES_PER_ITERATION = 30
_ROUNDINGS = 4
# In deviations.
_LARGEST_SHIFT = 0.5


def optimise_whole(model: Model, leveller: Leveller, start: Iterate) -> Outcome:
    """Search from `start`, keeping the program's integer variables whole."""
    program, newton = model.program, leveller.newton
    # The start's own whole numbers are often the best, and leave an answer if time runs out.
    best = leveller.optimise(continuous(program, start.x), start).safe
    relaxed = leveller.optimise(continuous(program), start)
    if relaxed.reason != "converged":
        reason = "user_limit" if best and relaxed.reason == "blocked" else relaxed.reason
        return Outcome(reason, best, relaxed.stop, relaxed.risks)

    cuts: list[Cone] = []
    linear = None
    if newton.is_free.any():
        linear = np.append(np.zeros(program.size), -1.0)
        cuts.append(Cone("nonneg", [1.0], [FARTHEST]).on(np.array([program.size])))

    def cut(at: Iterate, extra: float = 0.0) -> None:
        targets = leveller.targets(leveller.eps) + extra * leveller.held
        for expansion, target, free in zip(at.expansions, targets, newton.is_free, strict=True):
            cuts.append(expansion.tangent(target, program.size if free else None))

    cut(relaxed.stop.iterate)
    # The cuts stand at eps and the search aims a little under it: that much gap cannot close.
    margins = leveller.targets(leveller.aims) - leveller.targets(leveller.eps)
    gap = relaxed.stop.prices @ (margins * leveller.held + 2 * newton.resolution)
    working = [first_rows(rows) for rows in model.constraints]
    if not newton.is_free.any():
        best = _rounded(model, leveller, relaxed.stop.x, best)
    size = abs(leveller.cost(program, relaxed.stop) - program.constant * leveller.held.all())
    master = _with_limits(program, leveller, gap / 4 / max(size, 1e-300))
    reason = "user_limit"
    visits: Counter[bytes] = Counter()
    usable = set()
    for _ in range(5 * leveller.max_iterations):
        # No row can be nearer to failure than β, which bounds the master where cuts do not.
        reached = HOPELESS if best is None else -best.cost
        floors = [
            convex_quantile(rows, reached if free else quantile_of(rows.eps))
            for rows, free in zip(model.constraints, newton.is_free, strict=True)
        ]
        guess = solve_at_quantiles(
            master, model.constraints, floors, working, cones=cuts, linear=linear
        )
        if guess.x is None:
            # The continuous optimum is finite, so an unbounded master only lacks cuts.
            if "unbounded" not in guess.status:
                reason = "converged" if guess.status == "infeasible" else guess.status
            break
        if guess.status != "user_limit" and best and guess.value >= best.cost - gap:
            reason = "converged"
            break
        key = guess.x[program.integers].tobytes()
        visits[key] += 1
        if key in usable and visits[key] > _MOST_VISITS:
            # The master finds nothing better than numbers whose best cost is known.
            reason = "converged"
            break
        near = _informative(leveller, relaxed.stop.x, guess.x)
        # Numbers that missed eps by less than the cuts' own error need a firmer cut.
        cut(near, 0.0 if key in usable else newton.resolution * (2.0 ** visits[key] - 2))
        if visits[key] == 1:
            here = near if near.x is guess.x else newton.at(guess.x)
            outcome = leveller.optimise(continuous(program, guess.x), here)
            if outcome.stop.iterate.betas.min() > 0 and outcome.stop.iterate is not near:
                cut(outcome.stop.iterate)
            if outcome.safe is not None:
                usable.add(key)
                if best is None or outcome.safe.cost < best.cost:
                    best = outcome.safe
            if outcome.reason not in ("converged", "blocked"):
                break
        if guess.status == "user_limit" or monotonic() > newton.deadline:
            break
    if reason == "converged" and best is None:
        reason = "blocked"
    return Outcome(reason, best, relaxed.stop)


def _with_limits(program: ConeProgram, leveller: Leveller, gap: float) -> ConeProgram:
    """Cuts that nearly meet can take HiGHS hours to close, for a gain that nobody could see."""
    if program._solver is not None:
        return program
    master = copy.copy(program)
    master.options = {
        "mip_rel_gap": min(max(gap, 1e-6), 1e-3),
        "mip_max_nodes": min(_NODES_PER_ITERATION * leveller.max_iterations, 2**31 - 1),
        **(program.options or {}),
    }
    return master


def _rounded(model: Model, leveller: Leveller, relaxed: Array, best: Safe | None) -> Safe | None:
    """Improve on `best`, with each row about as far out as without whole numbers.

    Limits on single rows keep the model's structure, so these programs are as easy as Boole's.
    Rounding adds room, which bisection takes back.
    """
    program, constraints, newton = model.program, model.constraints, leveller.newton
    distances = [
        np.minimum(rows.margins(relaxed).t, quantile_of(0.01 * rows.eps / rows.size))
        for rows in constraints
    ]
    master = _with_limits(program, leveller, 1e-3)
    shift, step = 0.0, _LARGEST_SHIFT
    for _ in range(_ROUNDINGS):
        floors = [
            np.maximum(t - shift, max(quantile_of(rows.eps), 0.0))
            for rows, t in zip(constraints, distances, strict=True)
        ]
        x = solve_at_quantiles(master, constraints, floors, list(map(first_rows, constraints))).x
        if x is None or monotonic() > newton.deadline:
            break
        safe = leveller.optimise(continuous(program, x), newton.at(x)).safe
        if safe is not None and (best is None or safe.cost < best.cost):
            best = safe
        step /= 2
        shift += -step if safe is None else step
    return best


def _informative(leveller: Leveller, anchor: Array, x: Array) -> Iterate:
    """Expand at x or, where failure is so likely that slopes vanish, nearer the anchor."""
    for _ in range(60):
        here = leveller.newton.at(x)
        if here.betas.min() > HOPELESS:
            break
        x = (anchor + x) / 2
    return here
