"""A quick safe decision, for integer programs whose rows are cones.

Outer approximation nears those cones from outside, so it may have no safe decision until it
ends. With each row's deviation taken as fixed, the rows are linear, and branching soon has one.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jointbounds.conic.cone import Cone
from jointbounds.conic.program import Point, continuous, no_point
from jointbounds.rows.model import Model
from jointbounds.rows.quantiles import first_rows, solve_at_quantiles
from jointbounds.search.clock import sparing

_ROUNDS = 8
# Each round takes the deviations as larger than any seen so far, by this share more.
_GROWTH = 0.01


def stopgap(model: Model, quantiles: Sequence[ArrayLike]) -> Point:
    """A decision with every row at least this far out, if this is such a program and one is found.

    Its status is "user_limit" either way, since it proves nothing about the cost.
    """
    program, constraints = model.program, model.constraints
    if not len(program.integers) or all(rows.loading_slope is None for rows in constraints):
        return no_point("user_limit")
    working = list(map(first_rows, constraints))
    x = solve_at_quantiles(continuous(program), constraints, quantiles, working).x
    stds = [np.zeros(rows.size) for rows in constraints]
    for attempt in range(1, _ROUNDS + 1):
        if x is None:
            break
        cones = []
        for rows, quantile, std in zip(constraints, quantiles, stds, strict=True):
            np.maximum(std, (1 + attempt * _GROWTH) * rows.margins(x).std, out=std)
            cones.append(Cone("nonneg", rows.slope, -rows.offset - np.multiply(quantile, std)))
        with sparing(program):
            point = program.solve(cones)
        x = None if "inaccurate" in point.status else point.x
        pairs = zip(constraints, map(np.asarray, quantiles), strict=True)
        if x is not None and all((rows.margins(x).t >= quantile).all() for rows, quantile in pairs):
            return Point("user_limit", x, point.value)
    return no_point("user_limit")
