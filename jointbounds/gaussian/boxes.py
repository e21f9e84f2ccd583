"""Batches of boxes with few rows: which rule each one gets, for normal noise and Student's t."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.special import loggamma, logsumexp

from jointbounds.bounds.events import Array, Indices
from jointbounds.gaussian import plackett, radial, truncated
from jointbounds.gaussian.averages import log_scale_density
from jointbounds.gaussian.lattice import EPS
from jointbounds.gaussian.slabs import MOST_ROWS

# A quick rule's answer stands if its relative error is below this.
_LOG_GOOD = math.log(1e-10)
# Normal limits beyond this are infinite ones.
_FARTHEST = 1e70
# A row whose normal is shorter than this, given another row, is decided by that row.
_DECIDED = 1e-14
_SCALED_AT_ONCE = 1 << 15


class Boxes(NamedTuple):
    """Box k is where lower[k] <= normals[k] @ z <= upper[k].

    Normals have unit length. A row without noise has no limits if it holds, and else equal ones.
    """

    normals: Array
    lower: Array
    upper: Array

    def take(self, boxes: Indices) -> "Boxes":
        """Return some of the boxes."""
        return Boxes(self.normals[boxes], self.lower[boxes], self.upper[boxes])

    def scaled(self, factors: Array) -> "Boxes":
        """Multiply each box's limits by a positive number."""
        with np.errstate(over="ignore"):
            return Boxes(self.normals, self.lower * factors[:, None], self.upper * factors[:, None])

    def given(self, row: int, values: Array) -> tuple["Boxes", Array]:
        """Fix a row at `values`, and return the boxes of the other rows for a normal z.

        With them come the deviations that those rows have left.
        """
        axis = self.normals[:, row, None]
        normals, lower, upper = (np.delete(each, row, axis=1) for each in self)
        cosines = (normals * axis).sum(axis=2)
        normals = normals - cosines[..., None] * axis
        sines = np.linalg.norm(normals, axis=2)
        sines[sines < _DECIDED] = 0.0
        centres = cosines * values[:, None]
        return standard_boxes(normals, sines, lower - centres, upper - centres), sines


class Logs(NamedTuple):
    """The logarithms of probabilities and of their absolute errors."""

    value: Array
    error: Array


def standard_boxes(factor: Array, std: Array, lower: Array, upper: Array) -> Boxes:
    """Divide rows and their limits by their deviations, which may be 0."""
    certain = std == 0
    unit = np.where(certain, 1.0, std)
    with np.errstate(over="ignore"):
        lower, upper = lower / unit, upper / unit
    if certain.any():
        free = np.where((lower <= 0) & (upper >= 0), np.inf, 0.0)
        lower, upper = np.where(certain, -free, lower), np.where(certain, free, upper)
    return Boxes(factor / unit[..., None], lower, upper)


def integrate(boxes: Boxes, df: float = math.inf) -> Logs:
    """Return the probabilities of boxes in which at most `MOST_ROWS` rows have limits."""
    found = Logs(np.full(len(boxes.lower), -np.inf), np.full(len(boxes.lower), -np.inf))
    if df == math.inf and (np.abs([boxes.lower, boxes.upper]) > _FARTHEST).any():
        lower, upper = (np.where(abs(t) > _FARTHEST, np.copysign(np.inf, t), t) for t in boxes[1:])
        boxes = Boxes(boxes.normals, lower, upper)
    for members, group, two_sided in _groups(boxes):
        if not group.lower.size:
            found.value[members] = 0.0
        elif df == math.inf:
            found.value[members], found.error[members] = _normal(group, two_sided)
        else:
            found.value[members], found.error[members] = _student(group, two_sided, df)
    return Logs(np.minimum(found.value, 0.0), found.error)


def _groups(boxes: Boxes) -> Iterator[tuple[Indices, Boxes, int]]:
    """Yield boxes of one form: first so many rows with two limits, then rows with an upper one."""
    normals, lower, upper = boxes
    has_lower, has_upper = lower > -np.inf, upper < np.inf
    if (turned := has_lower & ~has_upper).any():
        normals = np.where(turned[..., None], -normals, normals)
        lower, upper = np.where(turned, -np.inf, lower), np.where(turned, -lower, upper)
    sides = has_lower.astype(int) + has_upper
    if (sides[:, 1:] > sides[:, :-1]).any():
        order = np.arange(len(sides))[:, None], np.argsort(-sides, axis=1, kind="stable")
        normals, lower, upper = normals[order], lower[order], upper[order]
    forms = (sides > 0).sum(axis=1) * (MOST_ROWS + 1) + (sides == 2).sum(axis=1)
    forms[(boxes.lower >= boxes.upper).any(axis=1)] = -1
    for form in np.unique(forms[forms >= 0]).tolist():
        members, (rows, two_sided) = np.flatnonzero(forms == form), divmod(form, MOST_ROWS + 1)
        group = Boxes(normals[members, :rows], lower[members, :rows], upper[members, :rows])
        yield members, group, two_sided


def _half_spaces(boxes: Boxes, two_sided: int) -> tuple[Array, Array, tuple[int, ...]]:
    normals = np.concatenate([boxes.normals, -boxes.normals[:, :two_sided]], axis=1)
    t = np.concatenate([boxes.upper, -boxes.lower[:, :two_sided]], axis=1)
    return normals, t, (*range(boxes.upper.shape[1]), *range(two_sided))


def _normal(boxes: Boxes, two_sided: int) -> Logs:
    """Try each rule on the boxes that those before it have not served well."""
    count, rows = boxes.upper.shape
    if rows == 1:
        return _one_row(boxes.lower[:, 0], boxes.upper[:, 0])
    found, todo = Logs(np.full(count, -np.inf), np.full(count, np.inf)), np.arange(count)
    for rule in [_by_corners] * (rows <= 3) + [_by_faces] + [_by_slices] * (two_sided > 0):
        value, error = rule(boxes if len(todo) == count else boxes.take(todo), two_sided)
        better = error <= found.error[todo]
        found.value[todo[better]], found.error[todo[better]] = value[better], error[better]
        todo = todo[found.error[todo] > found.value[todo] + _LOG_GOOD]
        if not todo.size:
            break
    return found


def _one_row(lower: Array, upper: Array) -> Logs:
    value = truncated.log_mass(lower, upper)
    near, width = np.maximum(np.maximum(lower, -upper), 0.0), upper - lower
    # The rounding of a limit counts for more the further out it is, and the thinner the interval.
    relative = 4 * EPS * (1 + near) * (1 + near + np.minimum(1 / width, 1e3 + near / width))
    return Logs(value, value + np.log(relative))


def _by_corners(boxes: Boxes, two_sided: int) -> Logs:
    """Plackett's rule for each corner of the box, where the matrix is far from singular."""
    count, rows = boxes.upper.shape
    pairs = combinations(boxes.normals.transpose(1, 0, 2), 2)
    rho = np.array([np.einsum("ij,ij->i", first, second) for first, second in pairs])
    suited = np.flatnonzero(plackett.determinants(rho) > plackett.LEAST_DETERMINANT)
    at_lower = np.array(
        list(product(*[(False, True)] * two_sided, *[(False,)] * (rows - two_sided)))
    )
    t = np.where(
        at_lower.T[..., None], boxes.lower[suited].T[:, None], boxes.upper[suited].T[:, None]
    )
    parts = plackett.orthants(t.reshape(rows, -1), np.tile(rho[:, suited], len(at_lower)))
    values, errors = (part.reshape(len(at_lower), -1) for part in parts)
    found, error = Logs(np.full(count, -np.inf), np.full(count, np.inf)), errors.sum(axis=0)
    found.value[suited] = np.log(np.maximum((-1.0) ** at_lower.sum(axis=1) @ values, error / 2))
    found.error[suited] = np.log(error)
    return found


def _by_faces(boxes: Boxes, two_sided: int) -> Logs:
    inside, mass, error = radial.crossing(*_half_spaces(boxes, two_sided))
    error = np.where(inside, np.logaddexp(error, math.log(EPS)), error)
    rest = np.log1p(-np.minimum(np.exp(np.minimum(mass, 0.0)), 1 - EPS))
    return Logs(np.where(inside, rest, mass), error)


def _by_slices(boxes: Boxes, two_sided: int) -> Logs:
    """Integrate across the thinnest row, since the terms of its two faces cancel.

    Two rules of Gauss and Lobatto give the error. The sections are log-concave, so none that lies
    between the nodes can be large unless those at the nodes differ.
    """
    count = len(boxes.upper)
    found = Logs(np.full(count, -np.inf), np.full(count, np.inf))
    widths = (boxes.upper - boxes.lower)[:, :two_sided]
    nodes, fine, coarse = _slice_rules()
    for row in range(two_sided):
        thin = np.flatnonzero((widths.argmin(axis=1) == row) & (widths[:, row] < 0.1))
        if not thin.size:
            continue
        width = widths[thin, row]
        x = (boxes.lower[thin, row, None] + width[:, None] * nodes).ravel()
        rest, sines = boxes.take(thin.repeat(len(nodes))).given(row, x)
        values, errors = integrate(rest)
        # Conditioning magnifies the rounding of those limits that are near enough to matter.
        depth = 1 + np.sqrt(-2 * np.maximum(values, -1e100))[:, None]
        near = np.minimum(np.abs(rest.lower), np.abs(rest.upper))
        stretch = (near < depth + 8) / np.maximum(sines, _DECIDED)
        doubts = depth * stretch * (np.abs(x)[:, None] + stretch * (1 + np.minimum(near, depth)))
        errors += 2 * np.log(stretch.max(axis=1, initial=1.0))
        errors = np.logaddexp(errors, values + np.log(8 * EPS * (1 + doubts.sum(axis=1))))
        density = truncated.log_density(x)
        values, errors = ((logs + density).reshape(len(thin), -1) for logs in (values, errors))
        top = np.maximum(values.max(axis=1, keepdims=True), -1e300)
        values, errors = np.exp(values - top), np.exp(np.minimum(errors - top, 50.0))
        smooth = values.min(axis=1) > 0.01
        total = values @ fine
        error = 4 * np.abs(total - values @ coarse) + errors @ fine
        error += 4 * EPS * (1 + np.abs(x[:: len(nodes)]) / width) * total
        unit = top[smooth, 0] + np.log(width[smooth])
        found.value[thin[smooth]] = np.log(total[smooth]) + unit
        found.error[thin[smooth]] = np.log(error[smooth]) + unit
    return found


@cache
def _slice_rules() -> tuple[Array, Array, Array]:
    """Lobatto's four nodes with Kronrod's three more, and the weights of either rule."""
    a, b = math.sqrt(2 / 3), math.sqrt(1 / 5)
    nodes = (1 + np.array([-1, -a, -b, 0, b, a, 1])) / 2
    fine = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
    return nodes, fine, np.array([1, 0, 5, 0, 5, 0, 1]) / 12


def _student(boxes: Boxes, two_sided: int, df: float) -> Logs:
    """Average normal probabilities by the trapezoid rule in log s, as `averages` does."""
    count = len(boxes.upper)
    normals, t, rows = _half_spaces(boxes, two_sided)
    unit = np.maximum(-t.min(axis=1) / 1e30, 1.0)
    depth = radial.squared_distance(normals, np.minimum(t / unit[:, None], _FARTHEST), rows)
    # The likeliest scale, given that the box holds. An empty box has none.
    with np.errstate(divide="ignore"):
        log_depth = np.log(np.where(depth < 1e150, depth, 0.0)) + 2 * np.log(unit)
    centres = -np.logaddexp(0.0, log_depth - math.log(df)) / 2
    step, offsets = _scale_rule(df)
    found = Logs(np.zeros(count), np.zeros(count))
    size = max(_SCALED_AT_ONCE // len(offsets), 1)
    for part in np.split(np.arange(count), range(size, count, size)):
        v = centres[part, None] + offsets
        scales = np.exp(np.maximum(v, -700.0)).ravel()
        terms = integrate(boxes.take(part.repeat(len(offsets))).scaled(scales))
        weights = log_scale_density(v, df) + math.log(step)
        values, errors = (logs.reshape(v.shape) + weights for logs in terms)
        total = found.value[part] = logsumexp(values, axis=1)
        # The end terms stand for all that lies beyond them.
        ends = values[:, [0, -1]] + math.log(1 + 1 / (df * step))
        rounding = EPS * (100 + min(math.sqrt(df), 2e3) - 8 * np.maximum(total, -1e300))
        found.error[part] = logsumexp(np.c_[errors, ends, total + np.log(rounding)], axis=1)
    return found


@cache
def _scale_rule(df: float) -> tuple[float, Array]:
    """Return a step in log s, and the nodes as offsets from the likeliest scale.

    The terms are gamma densities in s², times a power of s of at most the number of rows. The
    rule's error on such a density is its characteristic function at the rule's frequency.
    """
    shape, step = (df + MOST_ROWS) / 2, 0.12
    if df > 1e4:
        step = 0.5 / math.sqrt(df)
    else:
        while (loggamma(shape + 1j * math.pi / step) - loggamma(shape)).real > -35:
            step *= 0.97
    v = step * np.arange(-math.ceil((40 / df + 8 / math.sqrt(df)) / step), 40)
    power = MOST_ROWS * np.where(v > 0, v, np.minimum(-v, 1.0))
    return step, v[power - df / 2 * (np.expm1(2 * v) - 2 * v) > -38]
