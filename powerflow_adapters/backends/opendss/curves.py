"""Inverter curves, between the engine's XYCurves and those of an `Inverter`."""

from itertools import pairwise
from typing import Any

from powerflow_adapters.backends.inverters import Curve

# No power flow reaches these voltages, in pu.
_LOWEST, _HIGHEST = 0.0, 3.0


def read_curve(dss: Any, name: str) -> Curve:
    """An XYCurve, with the slopes that the engine carries on beyond its ends.

    It is empty if its x do not rise. Controls ignore an XYCurve's shift and scale.
    """
    dss.XYCurves.Name(name)
    x, y = map(float, dss.XYCurves.XArray()), map(float, dss.XYCurves.YArray())
    points = list(zip(x, y, strict=True))
    if any(right[0] < left[0] for left, right in pairwise(points)):
        return ()
    if len(points) < 2:
        return tuple(points)
    before = _extension(points[0], points[1], min(_LOWEST, points[0][0]))
    after = _extension(points[-1], points[-2], max(_HIGHEST, points[-1][0]))
    return (*before, *points, *after)


def level_ends(curve: Curve) -> Curve:
    """The curve with a level piece at each end, so that the engine carries on no slope."""
    (first, left), (last, right) = curve[0], curve[-1]
    return ((first - 1, left), *curve, (last + 1, right))


def clipped(curve: Curve, low: float, high: float) -> Curve:
    """The curve kept between two values."""
    return tuple((x, min(max(y, low), high)) for x, y in _with_crossings(curve, {low, high}))


def scaled(curve: Curve, *, x: float = 1.0, up: float = 1.0, down: float = 1.0) -> Curve:
    """The curve with factors on its voltages, its positive values and its negative values."""
    if up != down:
        curve = _with_crossings(curve, {0.0})
    return tuple((x * voltage, y * (up if y > 0 else down)) for voltage, y in curve)


def _extension(end: tuple[float, float], inner: tuple[float, float], x: float) -> Curve:
    if x == end[0] or end[0] == inner[0] or end[1] == inner[1]:
        return ()
    return ((x, end[1] + (x - end[0]) * (end[1] - inner[1]) / (end[0] - inner[0])),)


def _with_crossings(curve: Curve, levels: set[float]) -> Curve:
    points = list(curve[:1])
    for (x0, y0), (x1, y1) in pairwise(curve):
        for level in sorted(levels, reverse=y1 < y0):
            if min(y0, y1) < level < max(y0, y1):
                points.append((x0 + (level - y0) / (y1 - y0) * (x1 - x0), level))
        points.append((x1, y1))
    return tuple(points)
