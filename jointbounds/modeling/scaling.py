"""Correct the guess at the variables' magnitudes, once a decision shows them.

A bound such as 1e9, written for "no limit", can pass for a variable's magnitude. Whole rows
then shrink to the size of the solver's residue, noise and all.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..methods.conic.cone import Array, Cone
from ..methods.conic.magnitudes import typical_magnitudes
from ..methods.conic.program import ConeProgram
from ..methods.rows import Rows

# A term this many times smaller than another plays no part beside it.
_DWARFED = 1e4
_WORTH_A_SOLVE = 100.0


def shape_of(rows: Rows) -> Cone:
    """The size of each term of the rows, noise included, as a block to judge magnitudes by."""
    spread = np.sqrt((rows.factor * rows.factor).sum(axis=1))
    slope = abs(sparse.csr_array(rows.slope))
    if rows.loading_slope is not None:
        totals = sparse.kron(sparse.eye_array(rows.size), spread[None], format="csr")
        slope = slope + totals @ abs(rows.loading_slope)
    return Cone("nonneg", slope, np.abs(rows.offset) + np.abs(rows.loading) @ spread)


def finer_scale(program: ConeProgram, constraints: Sequence[Rows], x: Array) -> Array | None:
    """Better magnitudes, if x shows that those of some row's variables are far too large."""
    shapes, suspects = list(map(shape_of, constraints)), np.zeros(program.size, dtype=bool)
    for shape in shapes:
        lost = _DWARFED * (shape.times(np.abs(x)) + shape.b) < shape.times(program.scale)
        suspects[shape.column[lost[shape.row]]] = True
    # Left to itself, a variable settles where its linear and quadratic costs are alike.
    P = program._quadratic
    own = (P.row == P.column) & (program.linear[P.row] != 0)
    curved, rest = P.row[own], np.abs(program.linear[P.row[own]] / P.value[own])
    suspects[curved] |= _DWARFED * np.maximum(rest, np.abs(x[curved])) < program.scale[curved]
    suspects[program.integers] = False
    if not suspects.any():
        return None

    evidence = [_telling(cone, _slack(cone, x), x) for cone in program.cones]
    for rows, shape in zip(constraints, shapes, strict=True):
        at = rows.margins(x)
        evidence.append(_telling(shape, np.where(at.t > _DWARFED, -at.mean, 0.0), x))
    evidence.append(Cone("zero", sparse.eye_array(len(curved)), rest).on(curved))

    scale = typical_magnitudes(evidence, program.linear, program.size, program.scale)
    scale = np.minimum(np.maximum(scale, np.abs(x)), program.scale)
    scale[program.integers] = program.scale[program.integers]
    return scale if (_WORTH_A_SOLVE * scale < program.scale)[suspects].any() else None


def _slack(cone: Cone, x: Array) -> Array:
    """How far inside its cone each row is; 0 for the kinds that are not read."""
    s = cone.b - cone.times(x)
    if cone.kind == "soc":
        parts = np.split(s, np.cumsum(cone.sizes)[:-1])
        return np.repeat([part[0] - np.linalg.norm(part[1:]) for part in parts], cone.sizes)
    return s if cone.kind == "nonneg" else np.zeros_like(s)


def _telling(cone: Cone, slack: Array, x: Array) -> Cone:
    """The block without the terms that the slack of their row dwarfs."""
    keep = _DWARFED * np.abs(cone.value * x[cone.column]) >= slack[cone.row]
    entries = (cone.value[keep], (cone.row[keep], cone.column[keep]))
    A = sparse.coo_array(entries, shape=(len(cone.b), len(x)))
    return Cone(cone.kind, A, cone.b, sizes=cone.sizes, exponents=cone.exponents)
