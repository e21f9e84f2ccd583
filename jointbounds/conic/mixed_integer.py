"""Integer variables, with HiGHS for the linear part and Clarabel for what is curved.

The outer approximation of Duran and Grossmann, with cuts from the cones' duals as in Lubin,
Yamangil, Bent and Vielma, "Polyhedral approximation in mixed-integer convex optimization".
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from jointbounds.conic.branching import Branching
from jointbounds.conic.cone import ROW_BY_ROW, Array
from jointbounds.conic.interior_point import solve_continuous
from jointbounds.conic.outer import Directions, Outer
from jointbounds.conic.standard import Answer, Columns, StandardForm

_MAX_ROUNDS = 500
# Of the decisions that a run passes over, this many are tried as well as its best.
_RUNNERS_UP = 3


def solve_mixed_integer(
    form: StandardForm,
    options: Mapping[str, Any] | None = None,
    directions: Directions | None = None,
) -> Answer:
    """Solve with `form.integers` whole.

    `options` are those of HiGHS, and `verbose`. Solves that share `directions` start with each
    other's cuts.
    """
    given = dict(options or {})
    outer = Outer(form, {} if directions is None else directions)
    master = Branching(form, outer.cost, {"output_flag": bool(given.pop("verbose", 0)), **given})
    kinds = np.array([kind for kind, size, _ in form.cones for _ in range(size)], dtype=str)
    linear = np.isin(kinds, ROW_BY_ROW)
    lower = np.where(kinds == "zero", form.b - form.rounding, -np.inf)
    master.add(form.A.sparse()[linear], (form.b + form.rounding)[linear], lower[linear])
    if not outer.is_curved:
        return master.solve()
    relaxed = solve_continuous(form)
    if relaxed.x is None:
        return Answer(relaxed.status)
    outer.begin(relaxed, master.add)
    return _rounds(form, master, outer)


def _rounds(form: StandardForm, master: Branching, outer: Outer) -> Answer:
    """Branch and cut in turn, until the best decision is as good as the master's bound."""
    P, width = form.symmetric(), len(form.q)
    best, least, tried = None, np.inf, set()
    for _ in range(_MAX_ROUNDS):
        guess = master.solve(None if best is None else outer.lifted(best))
        if guess.status == "infeasible":
            return Answer("infeasible" if best is None else "optimal", best)
        if guess.x is None:
            return Answer(guess.status if best is None else "user_limit", best)
        # The cuts from a tried assignment make the master exact there, up to rounding.
        repeated = guess.x[form.integers].tobytes() in tried
        for x in [guess.x, *master.passed_over()[::-1][:_RUNNERS_UP]]:
            whole = x[form.integers]
            if whole.tobytes() in tried:
                continue
            tried.add(whole.tobytes())
            fixed = solve_continuous(_with_integers_at(form, whole))
            outer.cut(fixed, master.add)
            outer.separate(x[:width], master.add)
            if fixed.x is not None and (cost := fixed.x @ (P @ fixed.x / 2 + form.q)) < least:
                best, least = fixed.x, float(cost)
                best[form.integers] = whole
            gap = max(least - master.bound, 0.0)
            if best is not None and gap <= master.allowed_gap(least):
                break
        if guess.status == "user_limit":
            break
        gap = max(least - master.bound, 0.0)
        if best is not None and (repeated or gap <= master.allowed_gap(least)):
            return Answer("optimal", best, gap=gap)
        if repeated:
            return Answer("infeasible_inaccurate")
    return Answer("user_limit", best)


def _with_integers_at(form: StandardForm, whole: Array) -> StandardForm:
    pins = sparse.eye_array(len(form.q), format="csr")[form.integers]
    A = sparse.vstack([form.A.sparse(), pins], format="csr").tocoo()
    return replace(
        form,
        A=Columns.of(A.row, A.col, A.data, A.shape),
        b=np.concatenate([form.b, whole]),
        cones=[*form.cones, ("zero", len(whole), 0.0)],
    )
