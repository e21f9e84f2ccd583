"""Programs with one linear constraint for each pair of a row and a draw.

Few pairs ever bind, so they join the program only once a solution breaks them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Indices
from jointbounds.conic.program import Point
from jointbounds.rows.described import Described, Needs
from jointbounds.rows.focus import sharpen
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import Model

# Draws times the larger of rows and noise entries: 400 MB for one table of them.
MAX_ENTRIES = 50_000_000
# No Gaussian draw lies this many deviations out.
_BEYOND_DRAWS = 8.5


class BySamples(Described):
    """A method that sees the noise only through draws."""

    needs: ClassVar[Needs] = "the worst samples"

    def safe_distance(self, rows: Rows) -> float:
        """Rows that are all this many deviations from failing satisfy it."""
        return _BEYOND_DRAWS if rows.samples is None else np.inf

    def accepts(self, rows: Rows, x: Array) -> bool:
        """Whether no draw can fail at x."""
        if rows.samples is None:
            return super().accepts(rows, x)
        # No row can move further than with each error at its worst extreme.
        loading, samples = rows.error_loading(x), rows.samples
        reach = np.maximum(loading * samples.min(axis=0), loading * samples.max(axis=0))
        return bool((rows.offset + rows.slope @ x + reach.sum(axis=1) <= 0).all())


def draws_for(model: Model, rows: Rows, count: int) -> Array:
    """The user's samples, or else this many draws of the noise."""
    count = count if rows.samples is None else len(rows.samples)
    widest = max(rows.stored_loading.shape)
    if count * widest > MAX_ENTRIES:
        raise ValueError(
            f"{count:,} samples of {widest:,} rows or noise entries are past "
            f"the limit of {MAX_ENTRIES:,} values. Use fewer samples, a larger eps, or "
            '"joint" for Gaussian noise.'
        )
    if rows.samples is not None:
        return rows.samples
    if rows.law is not None:
        return np.asarray(rows.law.draw(count, model.rng))
    return model.rng.standard_normal((count, rows.factor.shape[1])) @ rows.factor.T


class Pairs:
    """One constraint's draws, and the pairs in the program so far. Every draw must hold."""

    def __init__(self, rows: Rows, draws: Array) -> None:
        self.rows, self.draws = rows, draws
        self.chosen = np.zeros((len(draws), rows.size), dtype=bool)

    def values(self, x: Array) -> Array:
        """Each row's value in each draw; above 0 it fails."""
        rows = self.rows
        return rows.offset + rows.slope @ x + self.draws @ rows.error_loading(x).T

    def linear_rows(self, draw: Indices, row: Indices) -> tuple[sparse.csr_array, Array]:
        """A and b with `values(x)[draw, row]` = A @ x - b."""
        rows, errors = self.rows, self.draws[draw]
        A = sparse.csr_array(rows.slope[row])
        if rows.loading_slope is not None:
            p = errors.shape[1]
            entries = (row[:, None] * p + np.arange(p)).ravel()
            shape = (len(row), rows.size * p)
            picks = sparse.csr_array((errors.ravel(), entries, p * np.arange(len(row) + 1)), shape)
            A = A + sparse.csr_array(picks @ rows.loading_slope)
        return A, -rows.offset[row] - np.einsum("ij,ij->i", rows.loading[row], errors)

    def cone(self, first: int) -> Cone:
        """The chosen pairs' constraints, with any variables of their own from index `first`."""
        return Cone("nonneg", *self.linear_rows(*np.nonzero(self.chosen)))

    def admit(self, x: Array, own: Array | None) -> bool:
        """Add each row's worst draw if it fails, or regardless at the start (`own` is None)."""
        values = np.where(self.chosen, -np.inf, self.values(x))
        worst, every = values.argmax(axis=0), np.arange(self.rows.size)
        broken = (values[worst, every] > self.rows.tolerance(x) / 10) | (own is None)
        if self.rows.loading_slope is None:
            # The same draw is the worst at every decision.
            broken &= own is None
        self.chosen[worst[broken], every[broken]] = True
        return bool(broken.any())

    def binding(self, x: Array) -> Indices:
        """The rows that some draw takes to their limit."""
        return np.flatnonzero(self.values(x).max(axis=0) >= -10 * self.rows.residue)

    def widen(self, rng: np.random.Generator) -> bool:
        """Take in many more pairs, since those so far leave the program unbounded."""
        if self.chosen.all():
            return False
        self.chosen[rng.random(len(self.draws)) < 4 * self.chosen.mean() + 0.01] = True
        return True


def solve_over(model: Model, constraints: Sequence[Pairs]) -> Point:
    """Solve with every pair in force."""
    program = model.program
    guess = np.minimum(np.maximum(program.scale, program.lower), program.upper)
    for pairs in constraints:
        pairs.admit(guess, None)
    # No draw lies further out than this many deviations.
    reaches, may_sharpen = [np.sqrt(len(pairs.draws)) for pairs in constraints], True
    while True:
        cones, starts = [], [program.size]
        for pairs in constraints:
            cones.append(pairs.cone(starts[-1]))
            starts.append(max(starts[-1], cones[-1].width))
        point = program.solve(cones)
        if point.x is None or point.auxiliary is None:
            if "unbounded" in point.status and sum(p.widen(model.rng) for p in constraints):
                continue
            return point
        if may_sharpen and sharpen(program, model.constraints, point.x, reaches):
            may_sharpen = False
            continue
        owns = np.split(point.auxiliary, np.array(starts[1:-1], dtype=int) - program.size)
        if not sum(p.admit(point.x, own) for p, own in zip(constraints, owns, strict=False)):
            return replace(point, binding=[pairs.binding(point.x) for pairs in constraints])
