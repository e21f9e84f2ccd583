"""Where the steps start. Beyond a corner no slope leads back, so it must be near the limits."""

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.nonlinear.guided.guide import Guide

# A surrogate is no guide if it misses the function at the refuge by this share.
_ASTRAY = 0.5
_BISECTIONS = 6
# Limits on both sides can make the refuge unsafe as well, so the way there is tried too.
_TOWARDS_REFUGE = (1.0, 0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.0)


def first_decision(guide: Guide, bold: Array, level: float) -> Array:
    """Where the way from a bold decision to the start or the refuge becomes safe, or is safest."""
    start, refuge = guide.box.start, guide.box.refuge
    points = [] if np.array_equal(start, bold) else [start]
    if refuge is not None:
        bold = _within_reach(guide, bold, refuge, level)
        points += [bold + share * (refuge - bold) for share in _TOWARDS_REFUGE]
    heights = []
    for point in points:
        heights.append(guide.height(point, level))
        if heights[-1] <= 0:
            return edge(guide, bold, point, level)
    return points[int(np.argmin(heights))] if points else start


def edge(guide: Guide, bold: Array, safe: Array, level: float) -> Array:
    """Where the way from a safe decision to a bold one stops being safe."""
    for _ in range(_BISECTIONS):
        middle = (bold + safe) / 2
        if guide.height(middle, level) <= 0:
            safe = middle
        else:
            bold = middle
    return safe


def _within_reach(guide: Guide, bold: Array, refuge: Array, level: float) -> Array:
    """Far past the limits a surrogate is no guide, so the function itself shows the way back."""
    box, error = guide.box, guide.error[None]
    truth = float(np.max(box.values(refuge, error)[0] / guide.units))
    if abs(truth - guide.values(refuge, error).max()) <= _ASTRAY * max(abs(truth), 1.0):
        return bold
    for share in 0.5 ** np.arange(8, 0, -1):
        point = refuge + share * (bold - refuge)
        if not box.values(point, error).max() <= 0:
            if not guide.fit(point):
                break
            guide.restart(point, level)
            return np.asarray(point) if guide.height(point, level) > 0 else bold
    return bold
