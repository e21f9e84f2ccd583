"""Where the search over black boxes starts."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Indices
from jointbounds.conic.program import ConeProgram
from jointbounds.modeling.atoms import nodes_of
from jointbounds.modeling.bilinear import Affine
from jointbounds.modeling.chance import Chance
from jointbounds.modeling.evaluation import Evaluation, key_of, value_of
from jointbounds.modeling.tree import shown

# Bounds this many times farther apart than the nearer is from 0 were written for "no limit".
_IDLE = 1e5
# A loose bound puts the middle where a function may have no value. These shares of it are tried.
_RETREATS = (1.0, 0.1, 1e-2, 1e-3, 1e-4)


class Start:
    """The variables' values where they have any, and else a guess that meets the constraints.

    Args:
        program: The part without noise.
        variables: Those that the black boxes' rows depend on.
        entries: The matrices of their entries.
        has_value: Whether the black boxes have a value at a decision.

    Attributes:
        x: The start in matrix form.
        calls: How often `has_value` was asked.
    """

    def __init__(
        self,
        program: ConeProgram,
        variables: Sequence[cp.Variable],
        entries: Affine,
        has_value: Callable[[Array], bool],
    ) -> None:
        self._variables, self._entries = variables, entries
        self._guessed = [variable for variable in variables if _start_of(variable) is None]
        values = np.full(len(entries.offset), np.nan)
        ends = np.cumsum([variable.size for variable in variables])
        for variable, end in zip(variables, ends, strict=True):
            if (value := _start_of(variable)) is not None:
                values[end - variable.size : end] = np.ravel(value)
        # Each entry of a variable is one column, or is fixed.
        links = entries.slope.tocoo()
        known = ~np.isnan(values[links.row])
        given, guessed = links.col[known], links.col[~known]
        lower, upper = program.clip_box or (program.lower, program.upper)
        first, least = _within_bounds(lower, upper), np.clip(0, lower, upper)
        first[given] = ((values - entries.offset)[links.row] / links.data)[known]
        loose = guessed[np.abs(first - least)[guessed] > np.maximum(np.abs(least[guessed]), 1)]

        def guess(share: float) -> Array:
            x = first.copy()
            x[loose] -= (1 - share) * (first - least)[loose]
            return _nearest_feasible(program, x, given, guessed) if len(guessed) else x

        self.x, self.calls = guess(1.0), 0
        for share in _RETREATS if len(loose) else ():
            self.calls += 1
            if has_value(x := self.x if share == 1 else guess(share)):
                self.x = x
                break

    def set_stand_ins(self, expressions: Sequence[cp.Expression], columns: Indices) -> None:
        """Start the variables that bound curved expressions at those expressions' values."""
        leaves = {
            key_of(v): value for v, value in zip(self._variables, self._values(), strict=True)
        }
        ends = np.cumsum([expression.size for expression in expressions])
        for expression, end in zip(expressions, ends, strict=True):
            # One that cannot be evaluated keeps its guess. Rows are linear in it, so any will do.
            with suppress(ValueError), np.errstate(all="ignore"):
                value = Evaluation(expression, leaves).at({})
                own = columns[end - expression.size : end]
                self.x[own] = np.where(np.isfinite(value), value, self.x[own])

    def shape(self) -> Cone:
        """A block to judge magnitudes by, since a black box has no coefficients that show them."""
        columns = np.unique(self._entries.slope.indices)
        columns = columns[self.x[columns] != 0]
        rows = sparse.eye_array(len(self.x), format="csr")[columns]
        return Cone("zero", rows, self.x[columns])

    def remark(self) -> str:
        """Says what was guessed."""
        guesses = [
            f"{variable.name()} = {_listed(value)}"
            for variable, value in zip(self._variables, self._values(), strict=True)
            if any(variable is other for other in self._guessed)
        ]
        if not guesses:
            return ""
        return (
            f"The search started at a guess, {shown(', '.join(guesses))}. To start elsewhere, "
            "set each variable's .value."
        )

    def _values(self) -> list[Array]:
        entries = self._entries.slope @ self.x + self._entries.offset
        ends = np.cumsum([variable.size for variable in self._variables])
        pairs = zip(self._variables, ends, strict=True)
        return [entries[end - v.size : end].reshape(v.shape) for v, end in pairs]


def variables_of(chances: Sequence[Chance]) -> list[cp.Variable]:
    """The real variables in these constraints' rows."""
    nodes = nodes_of([root for item in chances for root in item.loadings.roots])
    return [node for node in nodes if isinstance(node, cp.Variable) and node.is_real()]


def _listed(value: Array) -> str:
    return np.array2string(
        value, separator=", ", threshold=6, edgeitems=2, formatter={"float": "{:.4g}".format}
    )


def _start_of(variable: cp.Variable) -> Array | None:
    value = value_of(variable)
    return value if value is not None and np.isfinite(value).all() else None


def _within_bounds(lower: Array, upper: Array) -> Array:
    """The middle of each pair of bounds; else 1, or a point well inside the only bound.

    Many functions have no value or no slope at 0, and at the edge of their bounds.
    """
    nearer = np.maximum(np.minimum(np.abs(lower), np.abs(upper)), 1.0)
    start = np.ones(len(lower))
    high, low = lower >= 1, upper <= 1
    start[high], start[low] = lower[high] + nearer[high], upper[low] - nearer[low]
    closed = np.isfinite(upper - lower) & (upper - lower <= _IDLE * nearer)
    start[closed] = (lower[closed] + upper[closed]) / 2
    return start


def _nearest_feasible(
    program: ConeProgram, start: Array, given: Indices, guessed: Indices
) -> Array:
    """The start, with its guessed entries moved until the constraints without noise can hold."""
    sizes = np.where(start == 0, 1.0, np.abs(start))
    weights = np.zeros(program.size)
    # The user's own values hardly give way.
    weights[guessed], weights[given] = 1 / sizes[guessed] ** 2, 1e3 / sizes[given] ** 2
    found = ConeProgram(
        linear=-weights * start,
        quadratic=sparse.diags_array(weights, format="csc"),
        constant=float(weights @ start**2) / 2,
        lower=program.lower,
        upper=program.upper,
        cones=program.cones,
        scale=np.where(weights > 0, sizes, program.scale),
    ).solve()
    if found.x is None:
        return start
    # A guess that is feasible already stays a round number.
    moved = np.where(np.abs(found.x - start) <= 1e-4 * sizes, start, found.x)
    # The solver's residue around 0 would pass for a variable's magnitude.
    moved[np.abs(moved) <= 1e-4 * sizes] = 0.0
    moved[given] = start[given]
    return moved
