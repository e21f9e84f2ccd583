"""The risk and the probability of a system with few rows, by the quadrature behind `cdf`."""

import math

import numpy as np

from jointbounds.bounds.events import Array
from jointbounds.gaussian.boxes import Boxes, integrate
from jointbounds.gaussian.radial import crossing
from jointbounds.gaussian.results import LogRange, log_complement
from jointbounds.gaussian.slabs import Slabs

# The rules' errors are tested rather than proven, and a safety margin can spare some digits.
_CAUTION, _LEAST_ERROR = 10.0, 1e-11
_FARTHEST = 1e70


def integrated_risk(slabs: Slabs) -> LogRange:
    """Return the chance that some row fails, with a small relative error however small it is."""
    faces = slabs.faces()
    t = np.clip(faces.t, -_FARTHEST, _FARTHEST)
    normals = _compact(slabs.normals)[faces.rows] * faces.signs[:, None]
    # Faces of one form share their lattice, so rows are numbered in the order of appearance.
    rows = faces.rows.tolist()
    inside, mass, error = crossing(normals[None], t[None], tuple(map(rows.index, rows)))
    found = _around(float(mass[0]), float(error[0]))
    return found if inside[0] else found.complement()


def integrated_probability(slabs: Slabs, df: float = math.inf) -> LogRange:
    """Return the chance that every row holds."""
    value, error = integrate(
        Boxes(_compact(slabs.normals)[None], slabs.lower[None], slabs.upper[None]), df
    )
    return _around(float(value[0]), float(error[0]))


def _compact(normals: Array) -> Array:
    """The same rows in a basis of their own span."""
    if normals.shape[1] <= len(normals):
        return normals
    return np.transpose(np.linalg.qr(normals.T, mode="r"))


def _around(value: float, error: float) -> LogRange:
    value = min(value, 0.0)
    error = max(error + math.log(_CAUTION), value + math.log(_LEAST_ERROR))
    low = value + log_complement(error - value) if error < value else -math.inf
    return LogRange(value, low, min(float(np.logaddexp(value, error)), 0.0), integrated=True)
