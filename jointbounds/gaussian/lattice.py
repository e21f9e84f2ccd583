"""The faces of a region with few rows, and how far each face's centre is from its own edges.

The region is where `normals @ z <= t`. A face of level k is where k of those limits are met
exactly, and its centre is the point of that plane nearest the origin. Within a face, each
remaining limit lies at some signed distance from the centre, and meeting it leads to a child.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jointbounds.bounds.events import Array, Indices

EPS = float(np.finfo(float).eps)
# The distance of a limit that is parallel to a face. Its square must not overflow.
NEVER = 1e100


class Level(NamedTuple):
    """The faces of one level. Arrays of numbers have shape (regions, faces, limits)."""

    children: Indices
    """For each face and limit, a face of the next level."""
    distances: Array
    """Positive where the face's centre satisfies the limit, and never 0."""
    doubts: Array
    """The rounding error of each limit's distance, plus that of its direction."""
    sines: Array
    """The length of each normal's part within the face."""
    heights: Array
    """The squared distance of each face's centre from the origin."""


class _Links(NamedTuple):
    """How one level leads to the next. A slot is a face and a limit, counted through the level."""

    children: Indices
    entries: Indices
    """For each child and each of its parents, the slot that leads to the child."""
    kept: Indices
    """For each child and parent, the slots that the child's own limits come from."""
    padding: np.ndarray
    """The child's slots that hold no limit."""


@cache
def _links(rows: tuple[int, ...]) -> list[_Links]:
    """Link the faces, where limit j belongs to rows[j]. No face meets both limits of one row."""

    def faces(level: int) -> dict[tuple[int, ...], list[int]]:
        return {
            face: [j for j, row in enumerate(rows) if row not in met]
            for face in combinations(range(len(rows)), level)
            if len(met := {rows[j] for j in face}) == level
        }

    links, above = [], faces(0)
    for level in range(1, len(set(rows)) + 1):
        below = faces(level)
        width, next_width = (max(map(len, each.values())) for each in (above, below))
        slot = {
            (face, j): f * width + k
            for f, (face, free) in enumerate(above.items())
            for k, j in enumerate(free)
        }
        children = np.zeros(len(above) * width, np.intp)
        entries = np.zeros((len(below), level), np.intp)
        kept = np.zeros((len(below), level, next_width), np.intp)
        padding = np.ones((len(below), next_width), bool)
        for f, (face, free) in enumerate(below.items()):
            padding[f, : len(free)] = False
            for k, j in enumerate(face):
                parent = face[:k] + face[k + 1 :]
                entries[f, k] = slot[parent, j]
                kept[f, k, : len(free)] = [slot[parent, other] for other in free]
            children[entries[f]] = f
        links.append(_Links(children.reshape(-1, width), entries, kept, padding))
        above = below
    return links


def slot_count(rows: tuple[int, ...]) -> int:
    """Return the number of distances in one region's levels."""
    return sum(links.children.size for links in _links(rows))


def levels_of(normals: Array, t: Array, rows: tuple[int, ...]) -> tuple[list[Level], Array]:
    """Return the levels, and each region's least height at which its shape is in doubt.

    That is where more limits meet in a face than its level. `normals` has shape (regions, limits,
    dimensions) and unit rows, and no `t` is 0.
    """
    count, _, dim = normals.shape
    normals, gaps, heights = normals[:, None], t[:, None], np.zeros((count, 1))
    normal_doubts, gap_doubts = np.full(gaps.shape, EPS), EPS * np.abs(gaps)
    levels, tied, regions = [], np.full(count, np.inf), np.arange(count)[:, None]
    for links in _links(rows):
        sines = np.sqrt(np.einsum("...i,...i", normals, normals))
        parallel = sines <= 16 * normal_doubts
        inverse = ~parallel / np.maximum(sines, EPS)
        steps = gaps * inverse
        doubts = (gap_doubts + np.abs(steps) * normal_doubts) * inverse
        distances = steps
        if parallel.any():
            distances = np.where(parallel, np.copysign(NEVER, gaps), steps)
            close = parallel & (np.abs(gaps) <= 16 * gap_doubts)
            close = close.any(axis=2) & (heights < NEVER**1.9)
            tied = np.minimum(tied, np.where(close, heights, np.inf).min(axis=1))
        turns = normal_doubts * inverse
        levels.append(Level(links.children, distances, doubts + 2 * turns, sines, heights))
        if not links.kept.size:
            break

        # Each face is measured from its nearest parent. Faces whose centres nearly coincide then
        # share their rounding errors, and still agree on the tiny figure that they form.
        faces, offsets = np.arange(len(links.entries)), regions * links.children.size
        nearest = np.abs(distances).reshape(count, -1)[:, links.entries].argmin(axis=2)
        entry = (links.entries[faces, nearest] + offsets)[..., None]
        kept = links.kept[faces, nearest] + offsets[..., None]
        heights = heights.take(entry[..., 0] // links.children.shape[1])
        heights += distances.take(entry[..., 0]) ** 2
        step, stretch, flat = steps.take(entry), inverse.take(entry), normals.reshape(-1, dim)
        axis, normals = flat.take(entry, axis=0) * stretch[..., None], flat.take(kept, axis=0)
        cosines = np.einsum("...i,...i", normals, axis)
        normals -= cosines[..., None] * axis
        normal_doubts = normal_doubts.take(kept) + turns.take(entry) * sines.take(kept)
        gap_doubts = gap_doubts.take(kept) + np.abs(cosines) * doubts.take(entry)
        gap_doubts += np.abs(step) * normal_doubts
        before = gaps.take(kept)
        gaps = before - cosines * step
        gaps = np.where(gaps == 0, EPS / 4 * before, gaps)
        if links.padding.any():
            normals[:, links.padding], gaps[:, links.padding] = 0.0, NEVER
    return levels, tied
