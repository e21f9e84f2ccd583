"""The answer to a `Problem`."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate, GaussianSystem
from jointbounds.gaussian.sobol import Seed
from jointbounds.modeling.chance import Chance, chance_among
from jointbounds.modeling.compiler import Compiled
from jointbounds.modeling.simulation import Snapshot
from jointbounds.rows.linear import Rows
from jointbounds.rows.sizes import require_estimable
from jointbounds.rows.solution import Solution

T = TypeVar("T")


class _ByChance(dict[Chance, T]):
    """Figures by chance constraint, which can also be asked for by name."""

    def __missing__(self, key: object) -> T:
        for item, value in self.items():
            if item.name is not None and item.name == key:
                return value
        cause = (
            "is not a chance constraint of this problem"
            if self
            else "has no figure without a decision"
        )
        raise KeyError(f"{key!r} {cause}.")


class Result:
    """What `Problem.solve` found. Figures are worked out when first asked for.

    Attributes:
        status: As in cvxpy: "optimal", "infeasible", "unbounded", "user_limit" and so on.
            "infeasible" may concern only the method's approximation: `message` says which.
        value: The objective's value; for `MinimizeRisk`, the estimated risk.
        guaranteed: Whether the method holds each joint risk to its eps at this decision.
        local: Whether the decision is only known to be the best among those near it.

    >>> import cvxpy as cp, jointbounds as jb
    >>> stock = cp.Variable(2)
    >>> served = jb.chance([stock >= jb.Normal([100, 80], std=[20, 15])], eps=0.05)
    >>> result = jb.Problem(cp.Minimize(cp.sum(stock)), [served]).solve("boole")
    >>> result.guaranteed, round(result.risk[served].value, 4), result.binding[served]
    (True, 0.0494, ['0[0]', '0[1]'])
    """

    def __init__(
        self,
        solution: Solution,
        compiled: Compiled,
        chances: Sequence[Chance],
        *,
        x: Array | None,
        value: float,
        sign: float,
    ) -> None:
        self._solution, self._compiled, self._chances = solution, compiled, list(chances)
        self._x, self._sign = x, sign
        self.snapshot: Snapshot | None = None
        self.status, self.value = solution.status, value
        self.guaranteed, self.local = solution.guaranteed, solution.local

    @property
    def message(self) -> str:
        """What the status alone does not say; empty if there is nothing to add."""
        # Infeasibility is proven, wherever a search started.
        start = "" if self.status == "infeasible" else self._compiled.remark
        return " ".join(filter(None, [self._solution.message, start, *self._compiled.notes]))

    @cached_property
    def risk(self) -> Mapping[Chance, Estimate]:
        """Each chance constraint's joint risk at the decision, from fresh draws."""
        return self._by_chance(self._solution.risks)

    @cached_property
    def tolerance(self) -> Mapping[Chance, float]:
        """By how much a row may pass its limit without counting as failed in `risk`.

        It is 0, unless equalities or rounding leave no decision strictly inside a row whose
        noise vanishes. It is in that row's own units.
        """
        return self._by_chance([] if self._x is None else self._solution.tolerances)

    @cached_property
    def binding(self) -> Mapping[Chance, list[str]]:
        """The rows that hold the decision back.

        "0[3]" is entry 3 of the first inequality given to `chance`. The two sides of an `abs`
        are "0.0[3]" (above) and "0.1[3]" (below).
        """
        pairs = zip(self._chances, self._solution.binding, strict=True)
        return self._by_chance([[self._names[item][i] for i in rows] for item, rows in pairs])

    @cached_property
    def saving_per_eps(self) -> Mapping[Chance, float]:
        """The rate at which the objective improves with each eps.

        Raising eps by 0.01 gains about a hundredth of it. It is NaN with integer variables and
        for the methods that use samples.
        """
        return self._by_chance(self._solution.savings)

    @cached_property
    def details(self) -> Mapping[str, Any]:
        """Figures particular to the method. Lists follow the order of the chance constraints."""
        return dict(self._solution.details)

    @cached_property
    def best_possible(self) -> float:
        """A proven limit on the value that any method could reach while keeping every eps.

        Nothing can be proven of a black box, so the limit leaves out the constraints with one.
        An expected shortage under normal noise counts as its bound, up to 1e-5 deviations more.
        """
        if "least_possible" in self.details:
            return float(self.details["least_possible"])
        return self._sign * self._solution.best_possible

    @property
    def gap(self) -> float:
        """How far `value` is from `best_possible`, in the objective's units."""
        return np.nan if self._x is None else abs(self.value - self.best_possible)

    def system(self, constraint: Chance | str) -> GaussianSystem:
        """A chance constraint's rows at the decision, for their own risks, shares and bounds.

        Every row is written as an upper limit on its noise, so a larger limit is more room.

        >>> import cvxpy as cp, jointbounds as jb
        >>> stock = cp.Variable(2)
        >>> served = jb.chance([stock >= jb.Normal([100, 80], std=[20, 15])], eps=0.05)
        >>> result = jb.Problem(cp.Minimize(cp.sum(stock)), [served]).solve("boole")
        >>> result.system(served).row_risks().round(3).tolist()
        [0.025, 0.025]
        """
        constraint = chance_among(self._chances, constraint)
        place = self._chances.index(constraint)
        are_linear = [isinstance(rows, Rows) for rows in self._compiled.constraints]
        if not are_linear[place]:
            raise ValueError(
                "A constraint with a black box has no Gaussian system. For the risk of one of its "
                "rows, use jb.risk([row]), or count failures among the draws of result.simulate."
            )
        # A solution lists only the linear constraints' rows.
        rows = self._solution.rows[sum(are_linear[:place])]
        law = rows.law
        if law is not None and not law.is_elliptical:
            raise ValueError(
                "A system needs normal noise, or a single StudentT. For the risk of one row under "
                "other noise, use jb.risk([row])."
            )
        if self._x is None or not (rows.gaussian or law):
            raise ValueError("A system needs a decision and Gaussian noise; this result lacks one.")
        require_estimable(rows, "A system")
        at, names = rows.margins(self._x), self._names[constraint]
        if law is None or law.normals is None:
            return GaussianSystem(at.loading, upper=-at.mean, names=names)
        scales = (rows.error_loading(self._x) * (at.std > 0)[:, None]) @ law.normals.root
        return GaussianSystem(scales, upper=-at.mean, names=names, df=law.normals.df)

    def simulate(self, expression: cp.Expression, draws: int = 10_000, rng: Seed = 0) -> Array:
        """Draws of an expression at the decision, of shape (draws, *expression.shape).

        The problem's variables and parameters count with the values that they had at the solve.
        `Samples` are resampled, from `held_out` if all of equal length have it.

        Args:
            expression: Any cvxpy expression, convex or not, with or without noise.
            draws: How many. Times the expression's size, it may be 50,000,000.
            rng: The same seed gives a random vector the same draws in every expression.

        >>> import cvxpy as cp, jointbounds as jb
        >>> stock, demand = cp.Variable(), jb.Normal(100, std=20)
        >>> result = jb.Problem(cp.Minimize(stock), [jb.chance(stock >= demand, 0.05)]).solve()
        >>> short = result.simulate(cp.pos(demand - stock), draws=100_000)
        >>> short.shape, round(float((short > 0).mean()), 2)
        ((100000,), 0.05)
        """
        if self.snapshot is None:
            raise ValueError(
                f'There is no decision to simulate: the status is "{self.status}". See message.'
            )
        return self.snapshot.simulate(expression, draws, rng)

    @cached_property
    def _names(self) -> dict[Chance, list[str]]:
        written = map(Chance.row_names, self._chances)
        return self._by_chance(
            [
                [names[i] for i in entries] or ["none"]
                for names, entries in zip(written, self._compiled.entries, strict=True)
            ]
        )

    def _by_chance(self, values: Sequence[T]) -> dict[Chance, T]:
        return _ByChance(zip(self._chances, values, strict=False))

    def __repr__(self) -> str:
        return f"Result(status={self.status!r}, value={self.value:.6g})"

    def __str__(self) -> str:
        lines = [f"{self.status}: {self.value:.6g}"]
        for item, risk in self.risk.items():
            lines.append(f"{item.name or 'risk'}: {risk}")
        return "\n".join([*lines, *filter(None, [self.message])])
