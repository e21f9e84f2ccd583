"""The feeder as a drawing, with its PV sites and the buses that bind."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from powerflow_adapters.backends.protocol import Layout

from .charts import SIZE

_NARROW_PX, _WIDE_PX = 300, 640
_CHARACTER_PX, _LINE_PX, _MARKER_PX = 7, 14, 8
_MOST_MARKERS = 1500
_MOST_BUSES_NAMED = 60


@dataclass(frozen=True)
class Marker:
    """A bus at percentages of the drawing, and where its label stands if there is room."""

    bus: str
    kind: str
    x: float
    y: float
    side: str = ""
    minor: bool = False


@dataclass(frozen=True)
class FeederMap:
    """A drawing whose width is `aspect` times its height."""

    path: str
    aspect: float
    markers: Sequence[Marker]
    is_schematic: bool
    is_dense: bool


def draw_feeder(
    layout: Layout, site_buses: Collection[str], binding_buses: Sequence[str]
) -> FeederMap | None:
    """By the model's coordinates, or else as a tree. None if no branch is known."""
    if not layout.branches:
        return None
    neighbours: dict[str, list[str]] = defaultdict(list)
    for one, other in layout.branches:
        neighbours[one].append(other)
        neighbours[other].append(one)
    given = {
        bus: xy
        for bus, xy in layout.coordinates.items()
        if bus in neighbours and np.isfinite(xy).all() and tuple(xy) != (0, 0)
    }
    # Models put buses of unknown place at the origin, but one bus may really lie there.
    at_origin = [bus for bus, xy in layout.coordinates.items() if tuple(xy) == (0, 0)]
    if len(at_origin) == 1 and given and _is_near_origin(list(given.values())):
        given[at_origin[0]] = (0, 0)
    is_schematic = len(set(map(tuple, given.values()))) < max(2, len(neighbours) / 4)
    places = _tree(neighbours, layout.source_buses) if is_schematic else _spread(neighbours, given)

    xy = np.array(list(places.values()), dtype=float)
    extent = np.ptp(xy, axis=0)
    aspect = 1.7 if is_schematic else float(np.clip(extent[0] / (extent[1] or 1e-9), 0.7, 3))
    box = extent if is_schematic else max(extent[0] / aspect, extent[1]) * np.array([aspect, 1])
    centre = (xy.min(axis=0) + xy.max(axis=0)) / 2
    unit = 0.5 + (xy - centre) / np.where(box > 0, box, 1) * [0.9, -0.9]
    at = dict(zip(places, map(tuple, unit.tolist()), strict=True))
    point = {bus: f"{SIZE * x:.0f},{SIZE * y:.0f}" for bus, (x, y) in at.items()}
    segments = {f"M{point[a]} {point[b]}" for a, b in layout.branches if a in at and b in at}

    kinds = dict.fromkeys(binding_buses, "binds")
    for bus in layout.source_buses:
        kinds.setdefault(bus, "source")
    for bus in site_buses:
        kinds[bus] = f"{kinds.get(bus, '')} pv".strip()
    if len(at) <= _MOST_BUSES_NAMED:
        kinds |= {bus: "plain" for bus in at if bus not in kinds}
    kinds = dict([item for item in kinds.items() if item[0] in at][:_MOST_MARKERS])
    is_dense = len(at) > _MOST_BUSES_NAMED
    markers = _markers(kinds, at, aspect, is_dense)
    return FeederMap("".join(sorted(segments)), aspect, markers, is_schematic, is_dense)


def _is_near_origin(points: list[tuple[float, float]]) -> bool:
    return bool(np.abs(points).max() <= 2 * np.ptp(points, axis=0).max())


def _spread(
    neighbours: Mapping[str, list[str]], given: Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    """A bus without coordinates, such as a transformer's far side, joins its nearest neighbour."""
    places, queue = dict(given), list(given)
    for bus in queue:
        for other in neighbours.get(bus, ()):
            if other not in places:
                places[other] = places[bus]
                queue.append(other)
    return places


def _tree(
    neighbours: Mapping[str, list[str]], sources: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """Depth from the source runs to the right, and each lateral has a row of its own."""
    depth: dict[str, int] = {}
    children: dict[str, list[str]] = defaultdict(list)
    roots = []
    for root in [*sources, *neighbours]:
        if root in depth or root not in neighbours:
            continue
        roots.append(root)
        depth[root], queue = 0, [root]
        for bus in queue:
            for other in neighbours[bus]:
                if other not in depth:
                    depth[other] = depth[bus] + 1
                    children[bus].append(other)
                    queue.append(other)
    reach: dict[str, int] = {}
    for bus in reversed(depth):
        reach[bus] = max((reach[child] for child in children[bus]), default=depth[bus])
    places, row, stack = {}, 0, roots[::-1]
    while stack:
        bus = stack.pop()
        places[bus] = (float(depth[bus]), -float(row))
        row += not children[bus]
        stack += sorted(children[bus], key=reach.__getitem__)
    return places


def _markers(
    kinds: Mapping[str, str], at: Mapping[str, tuple[float, ...]], aspect: float, is_dense: bool
) -> list[Marker]:
    """Labels go to the most important buses first, on a side where they cover no other."""
    taken: list[tuple[float, float, float, float]] = []
    if not is_dense:
        half_x, half_y = 5 / _WIDE_PX, 5 * aspect / _WIDE_PX
        taken = [(x - half_x, x + half_x, y - half_y, y + half_y) for x, y in map(at.get, kinds)]  # type: ignore[misc]
    markers = []
    for bus, kind in kinds.items():
        x, y = at[bus]
        minor, side = kind in ("pv", "plain"), ""
        page_px = _WIDE_PX if minor else _NARROW_PX
        width, gap = _CHARACTER_PX * len(bus) / page_px, _MARKER_PX / page_px
        height, rise = _LINE_PX * aspect / page_px, gap * aspect
        boxes = {
            "right": (x + gap, x + gap + width, y - height / 2, y + height / 2),
            "left": (x - gap - width, x - gap, y - height / 2, y + height / 2),
            "above": (x - width / 2, x + width / 2, y - rise - height, y - rise),
            "below": (x - width / 2, x + width / 2, y + rise, y + rise + height),
        }
        for name in () if minor and is_dense else ("above", "right", "below", "left"):
            left, right, top, bottom = box = boxes[name]
            is_free = not any(
                left < r and a < right and top < b and t < bottom for a, r, t, b in taken
            )
            if is_free and left > -0.03 and right < 1.03:
                taken.append(box)
                side = name
                break
        markers.append(Marker(bus, kind, 100 * x, 100 * y, side, minor))
    return markers[::-1]
