"""The feeder as a drawing, with its PV sites and the buses that bind."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from powerflow_adapters.backends.protocol import Layout
from powerflow_adapters.report.charts import SIZE

Extent = tuple[float, float, float, float]
"""Left, right, top and bottom."""

_NARROW_PX, _WIDE_PX = 320, 640
_TALLEST_PX, _CHARACTER_PX = 480, 8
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
    """A drawing whose width is `aspect` times its height. `binding_path` is of elements.

    `places` has each bus at shares of the width and the height.
    """

    path: str
    binding_path: str
    aspect: float
    markers: Sequence[Marker]
    is_schematic: bool
    is_dense: bool
    places: Mapping[str, tuple[float, ...]]


def draw_feeder(
    layout: Layout,
    site_buses: Collection[str],
    binding_buses: Sequence[str],
    binding_elements: Sequence[Sequence[str]] = (),
) -> FeederMap | None:
    """By the model's coordinates, or else as a tree. None if no branch is known.

    Each of `binding_elements` is the buses that a line or transformer joins.
    """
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
    is_dense = len(places) > _MOST_BUSES_NAMED
    aspect, box = 1.5, extent
    if is_schematic:
        aspect = float(np.clip(16 / (extent[1] + 1), 1.5, 5))
    elif is_dense:  # A small feeder is stretched instead, to fit its names.
        aspect = float(np.clip(extent[0] / (extent[1] or 1e-9), 0.7, 3))
        box = max(extent[0] / aspect, extent[1]) * np.array([aspect, 1])
    centre = (xy.min(axis=0) + xy.max(axis=0)) / 2
    unit = 0.5 + (xy - centre) / np.where(box > 0, box, 1) * [0.9, -0.9]
    at = dict(zip(places, map(tuple, unit.tolist()), strict=True))
    point = {bus: f"{SIZE * x:.0f},{SIZE * y:.0f}" for bus, (x, y) in at.items()}
    segments = {f"M{point[a]} {point[b]}" for a, b in layout.branches if a in at and b in at}
    joined = ([point[bus] for bus in buses if bus in at] for buses in binding_elements)
    binding_path = "".join(f"M{ends[0]} {end}" for ends in joined for end in ends[1:])

    kinds = dict.fromkeys(binding_buses, "binds")
    for bus in layout.source_buses:
        kinds.setdefault(bus, "source")
    for bus in site_buses:
        kinds[bus] = f"{kinds.get(bus, '')} pv".strip()
    if not is_dense:
        kinds |= {bus: "plain" for bus in at if bus not in kinds}
    kinds = dict([item for item in kinds.items() if item[0] in at][:_MOST_MARKERS])
    markers = _markers(kinds, at, aspect, is_dense)
    return FeederMap(
        "".join(sorted(segments)), binding_path, aspect, markers, is_schematic, is_dense, at
    )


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
    """Labels go to the most important buses first, on a side where they cover nothing."""
    wide_px = min(_WIDE_PX, round(_TALLEST_PX * aspect))
    obstacles = [at[bus] for bus, kind in kinds.items() if not (is_dense and kind == "pv")]
    wide = [_box(point, (-5, 5, -5, 5), wide_px, aspect) for point in obstacles]
    narrow: list[Extent] = []
    markers = []
    for bus, kind in kinds.items():
        minor, side = kind in ("pv", "plain"), ""
        places = {} if minor and is_dense else _label_places(bus)
        on_phone = {name: _box(at[bus], px, _NARROW_PX, aspect) for name, px in places.items()}
        for name in sorted(places, key=lambda name: not (minor or _is_on_page(on_phone[name]))):
            if _claim(_box(at[bus], places[name], wide_px, aspect), wide):
                side, minor = name, minor or not _claim(on_phone[name], narrow)
                break
        markers.append(Marker(bus, kind, 100 * at[bus][0], 100 * at[bus][1], side, minor))
    return markers[::-1]


def _label_places(label: str) -> dict[str, Extent]:
    """Pixels from the marker, as in the style sheet. Corners come first: lines seldom run there."""
    width = _CHARACTER_PX * len(label)
    return {
        "north-east": (6, 6 + width, -17, -4),
        "north-west": (-6 - width, -6, -17, -4),
        "south-east": (6, 6 + width, 4, 17),
        "south-west": (-6 - width, -6, 4, 17),
        "east": (10, 10 + width, -6, 6),
        "west": (-10 - width, -10, -6, 6),
    }


def _box(point: tuple[float, ...], pixels: Extent, page_px: int, aspect: float) -> Extent:
    (x, y), (left, right, top, bottom) = point, (side / page_px for side in pixels)
    return x + left, x + right, y + top * aspect, y + bottom * aspect


def _is_on_page(box: Extent) -> bool:
    return box[0] > -0.02 and box[1] < 1.02


def _claim(box: Extent, taken: list[Extent]) -> bool:
    """Take this room if it is free and on the page."""
    left, right, top, bottom = box
    is_free = not any(left < r and a < right and top < b and t < bottom for a, r, t, b in taken)
    if is_free := is_free and _is_on_page(box):
        taken.append(box)
    return is_free
