"""What a method is given."""

from collections.abc import Sequence, Sized
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jointbounds.conic.cone import Array, Cone
from jointbounds.conic.program import ConeProgram, Point, started
from jointbounds.gaussian.sobol import Seed
from jointbounds.rows.black_box import Constraint
from jointbounds.rows.focus import trusted_units
from jointbounds.rows.linear import Rows, with_residue, without_cancelled_noise
from jointbounds.rows.quantiles import first_rows, solve_at_quantiles

# In deviations.
_ROUGHLY = 0.3


def quantile_of(risk: float) -> float:
    """The number of deviations beyond which a normal tail holds this risk."""
    return float(-ndtri(risk))


class Model:
    """A cone program with its chance constraints, and ways to solve over them.

    Attributes:
        program: The objective and the constraints without noise.
        constraints: One `Rows` for each chance constraint.

    >>> import jointbounds as jb
    >>> rows = jb.Rows(offset=[0, 0], slope=[[-1], [-1]], loading=[[1, 0], [0, 1]], eps=0.05)
    >>> class Probe:
    ...     def solve(self, model):
    ...         print(model.constraints[0].size, round(model.relaxation.value, 3))
    ...         return jb.methods.Boole().solve(model)
    >>> solution = jb.solve(jb.ConeProgram(linear=[1]), [rows], method=Probe())
    2 1.645
    """

    def __init__(self, program: ConeProgram, constraints: Sequence[Rows], rng: Seed = 0) -> None:
        if isinstance(constraints, Rows):
            raise ValueError("constraints must be a list. Put a single one in brackets.")
        for rows in constraints:
            if rows.slope.shape[1] != program.size:
                raise ValueError(
                    f"slope has {rows.slope.shape[1]} columns, but the program has "
                    f"{program.size} variables. They must agree."
                )
        self.program = started(program)
        constraints = [without_cancelled_noise(rows) for rows in constraints]
        units = trusted_units(self.program, constraints) if constraints else program.scale
        self.constraints = [with_residue(rows, units) for rows in constraints]
        # A search may prove that no safe decision costs less than this.
        self.least_cost = -np.inf
        self._seed = rng
        self._working = [first_rows(rows) for rows in self.constraints]

    @cached_property
    def rng(self) -> np.random.Generator:
        """The source of every draw in this solve."""
        return np.random.default_rng(self._seed)

    def solve_rows(
        self,
        quantiles: Sequence[ArrayLike],
        *,
        cones: Sequence[Cone] = (),
        cutoff: float = np.inf,
    ) -> Point:
        """Minimise the cost with each row's mean this many deviations from its limit.

        Args:
            quantiles: For each constraint, a number or one for each row; -inf frees a row.
            cones: Further constraints.
            cutoff: Stop, as if infeasible, as soon as the cost is known to be higher.
        """
        if not isinstance(quantiles, Sized) or len(quantiles) != len(self.constraints):
            raise ValueError(
                "quantiles must be a list with one entry for each of the "
                f"{len(self.constraints)} chance constraints."
            )
        # Earlier solves know which rows bind, but a single row often proves a cutoff.
        working = self._working if cutoff == np.inf else list(map(first_rows, self.constraints))
        return solve_at_quantiles(
            self.program, self.constraints, quantiles, working, cones=cones, cutoff=cutoff
        )

    @cached_property
    def relaxation(self) -> Point:
        """The solution with the whole eps for each row. No safe decision costs less."""
        return self.solve_rows([_loosest_quantile(rows) for rows in self.constraints])

    def require_gaussian(self, method: str) -> None:
        """Refuse noise that is known only through samples."""
        refuse_samples(self.constraints, method)


def solve_roughly(model: Model, quantiles: Sequence[ArrayLike]) -> Point:
    """As `Model.solve_rows`, but rows with large cones may end a little short of the quantiles.

    The point is then the optimum of a relaxation, which takes far fewer rounds.
    """
    return solve_at_quantiles(
        model.program, model.constraints, quantiles, model._working, roughly=_ROUGHLY
    )


def convex_quantile(rows: Rows, quantile: float) -> float:
    """The quantile if holding rows to it is convex, and else -inf, which frees them."""
    return quantile if quantile >= 0 or rows.loading_slope is None else -np.inf


def refuse_samples(constraints: Sequence[Constraint], method: str) -> None:
    """Refuse noise whose law is not known."""
    if any(not c.gaussian and c.law is None for c in constraints):
        raise ValueError(
            f'Method "{method}" needs Gaussian noise, but this noise is given by samples. '
            'Use method "calibrated", "cvar", "scenario" or "moment", or fit a Normal with '
            "jb.fit_normal."
        )


def has_laws(model: Model) -> bool:
    """Whether some noise has a known law that is not normal."""
    return any(rows.law is not None for rows in model.constraints)


def distances_for(constraints: Sequence[Rows], scores: Sequence[ArrayLike]) -> list[ArrayLike]:
    """The distances at which the rows have the own risks that normal ones have at these."""
    if all(rows.law is None for rows in constraints):
        return list(scores)
    # Imported late, like all that only other laws need.
    from jointbounds.rows.tails import distances

    pairs = zip(constraints, scores, strict=True)
    return [own if rows.law is None else distances(rows, own) for rows, own in pairs]


def scores_of(rows: Rows, x: Array) -> Array:
    """The distances at which normal rows have these rows' own risks; NaN without a formula."""
    if rows.law is None:
        return rows.margins(x).t
    from jointbounds.rows.tails import scores

    return scores(rows, x)


def _loosest_quantile(rows: Rows) -> ArrayLike:
    quantile = convex_quantile(rows, quantile_of(rows.eps))
    if rows.law is None:
        return quantile if rows.gaussian else -np.inf
    from jointbounds.rows.tails import least_distances

    return least_distances(rows, quantile)
