"""Optimisation problems with joint chance constraints."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from jointbounds.gaussian.sobol import Seed
from jointbounds.matrix_form import solve_checked
from jointbounds.methods import Calibrated, Joint, LeastRisk, Method, Scenario
from jointbounds.methods.names import DEFAULT, method_for
from jointbounds.modeling import tables
from jointbounds.modeling.atoms import nodes_of
from jointbounds.modeling.audit import Written
from jointbounds.modeling.black_box import black_boxes
from jointbounds.modeling.chance import Chance, Inequalities, refuse_black_box, require_constraint
from jointbounds.modeling.compiler import Compiler
from jointbounds.modeling.noise import Samples, random_vectors
from jointbounds.modeling.objective import SoleObjective
from jointbounds.modeling.other_solvers import CvxpySolver
from jointbounds.modeling.pieces import refuse_equality
from jointbounds.modeling.result import Result
from jointbounds.modeling.reuse import withdraw_if_reused
from jointbounds.modeling.shortage import NormalExcess
from jointbounds.modeling.simulation import Snapshot
from jointbounds.modeling.tree import shown

if TYPE_CHECKING:
    import pandas as pd


class MinimizeRisk(SoleObjective):
    """An objective: the least probability that any of these inequalities fails.

    Args:
        constraints: Inequalities as for `chance`, or a chance constraint, whose eps is ignored.

    Attributes:
        chance: The key of this risk in a `Result`.

    >>> import cvxpy as cp, jointbounds as jb
    >>> stock = cp.Variable(2)
    >>> shortage = jb.MinimizeRisk([stock >= jb.Normal([10, 10])])
    >>> round(jb.Problem(shortage, [cp.sum(stock) <= 24]).solve().value, 3)  # 1 - Φ(2)²
    0.045
    """

    def __init__(self, constraints: Chance | Inequalities) -> None:
        if not isinstance(constraints, Chance):
            constraints = Chance(constraints, 0.5, None)
        if constraints.boxes:
            raise ValueError(
                "MinimizeRisk takes only rows that are affine in the noise, and "
                f"{shown(constraints.boxes[0])} is a black box. Minimise the cost under "
                "jb.chance(..., eps), and let Problem.frontier show the least eps that it allows."
            )
        self.chance = constraints


class Problem:
    """A convex cvxpy problem whose constraints may include chance constraints.

    Args:
        objective: `cp.Minimize`, `cp.Maximize` or `MinimizeRisk`.
        constraints: cvxpy constraints without noise, and what `chance` returns.

    Raises:
        ValueError: The model is not convex, or holds noise outside `chance` and `expectation`.

    Attributes:
        status: As in the latest result of `solve`; None before that.
        value: Likewise.

    >>> import cvxpy as cp, jointbounds as jb
    >>> stock = cp.Variable(2)
    >>> served = jb.chance([stock >= jb.Normal([100, 80], std=[20, 15])], eps=0.05)
    >>> jb.Problem(cp.Minimize(cp.sum(stock)), [served])
    <Problem: 2 variables, [<chance: 2 rows, eps=0.05>]>
    """

    status: str | None = None
    value: float | None = None

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize | MinimizeRisk,
        constraints: Iterable[cp.Constraint | Chance] = (),
    ) -> None:
        if not isinstance(constraints, Iterable):
            raise ValueError("constraints must be a list. Put a single one in brackets.")
        given = list(constraints)
        self._given = (objective, given)
        chances = [item for item in given if isinstance(item, Chance)]
        ordinary = [item for item in given if not isinstance(item, Chance) and item is not True]
        self.minimises_risk = isinstance(objective, MinimizeRisk)
        if isinstance(objective, MinimizeRisk):
            if objective.chance in chances:
                raise ValueError("The risk to minimise is also a constraint. Leave it out of them.")
            chances, objective = [objective.chance, *chances], cp.Minimize(0)
        self.chances = list(dict.fromkeys(chances))
        _check(objective, [*ordinary, *(c for item in chances for c in item.certain)])
        self.sign = -1.0 if isinstance(objective, cp.Maximize) else 1.0
        self.compiler = Compiler(objective, ordinary, self.chances)
        self._problem = self.compiler.stuffing.problem
        if not self._problem.variables():
            raise ValueError(
                "The problem has no variables. For a risk alone, use jb.risk or GaussianSystem."
            )

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # What cvxpy has compiled refers to its expressions by identity, so a copy starts afresh.
        return type(self), self._given

    def __deepcopy__(self, memo: object) -> "Problem":
        # In cvxpy 1.9, solving a deep copy of solved variables aborts the interpreter.
        raise TypeError("A Problem cannot be deep-copied. Build it again, or use pickle.")

    def __repr__(self) -> str:
        size = sum(variable.size for variable in self._problem.variables())
        return f"<Problem: {size} variables, {self.chances}>"

    def solve(
        self,
        method: str | Method = DEFAULT,
        *,
        rng: Seed = 0,
        solver: str | None = None,
        **solver_options: Any,
    ) -> Result:
        """Solve, and give the variables a `value` and constraints without noise a `dual_value`.

        Args:
            method: One of `methods.NAMES`, or a method object. If it is left out and a chance
                constraint holds `Samples`, it is "calibrated".
            rng: The seed or generator of every draw. The same call gives the same answer,
                except that a search over black boxes starts at the variables' present values.
            solver: A cvxpy solver. The default is Clarabel, with HiGHS for integer variables.
                These also take the steps whose cones the named solver cannot.
            **solver_options: Passed to the solver, with gaps in the objective's own units.
                `time_limit` is in seconds, for the whole solve with any method and solver.

        >>> import cvxpy as cp, jointbounds as jb
        >>> stock = cp.Variable(2)
        >>> served = jb.chance([stock >= jb.Normal([100, 80], std=[20, 15])], eps=0.05)
        >>> result = jb.Problem(cp.Minimize(cp.sum(stock)), [served]).solve("boole")
        >>> result.status, stock.value.round(1).tolist()
        ('optimal', [139.2, 109.4])
        """
        sampled = any(isinstance(v, Samples) for item in self.chances for v in item.noise)
        if method is DEFAULT and sampled and not self.minimises_risk:
            method = Calibrated.name
        chosen = _chosen(method, solver_options)
        # A habit from cvxpy, where it is only a hint.
        solver_options.pop("warm_start", None)
        if self.minimises_risk:
            if not isinstance(chosen, Joint):
                raise ValueError('MinimizeRisk works with method "joint" only.')
            chosen = LeastRisk(**vars(chosen))
        elif isinstance(chosen, LeastRisk):
            raise ValueError("To minimise a risk, make jb.MinimizeRisk(...) the objective.")
        for parameter in self._problem.parameters():
            if parameter.value is None:
                raise ValueError(f"Parameter {parameter.name()} has no value. Set its .value.")
        generator = np.random.default_rng(rng)
        compiled = self.compiler.compile(generator, solver_options)
        if solver is not None and solver.upper() != cp.CLARABEL:
            compiled.program.solver = CvxpySolver(solver.upper(), solver_options)
        written_as = Written(self.compiler, compiled)
        solution = solve_checked(
            chosen, compiled.program, compiled.constraints, generator, written_as
        )
        if isinstance(chosen, Calibrated | Scenario):
            withdraw_if_reused(solution, *self._given)

        x, value = solution.x, self.sign * solution.value
        self.compiler.unpack(x, solution.multipliers)
        if x is not None:
            with np.errstate(invalid="ignore", divide="ignore"):
                written = float(self._problem.objective.value)
            # The solver's residue can leave a function's domain, where it has no value.
            value = written if np.isfinite(written) else value
        if self.minimises_risk and x is not None:
            value = solution.risks[0].value
        self.status, self.value = solution.status, value
        result = Result(solution, compiled, self.chances, x=x, value=value, sign=self.sign)
        if x is not None:
            result.snapshot = Snapshot([*self.chances, self._problem])
        return result

    def compare(
        self, methods: Sequence[str | Method] | None = None, **options: Any
    ) -> "pd.DataFrame":
        """Solve with each method, and tabulate value, saving against Boole, and risk.

        The variables keep the values that they had.

        Args:
            methods: By default, those that suit the noise.
            **options: As for `solve`.

        >>> import cvxpy as cp, jointbounds as jb
        >>> stock = cp.Variable(2)
        >>> served = jb.chance([stock >= jb.Normal([100, 80], std=[20, 15])], eps=0.05)
        >>> problem = jb.Problem(cp.Minimize(cp.sum(stock)), [served])
        >>> problem.compare(["individual", "boole"])["value"].round(1).to_dict()
        {'individual': 237.6, 'boole': 248.6}
        """
        return tables.compare(self, methods, options)

    def frontier(
        self,
        eps: Iterable[float],
        *,
        constraint: Chance | str | None = None,
        method: str | Method = DEFAULT,
        **options: Any,
    ) -> "pd.DataFrame":
        """Solve for each level of risk, and tabulate what safety costs.

        The variables and the constraint keep the values that they had.

        Args:
            eps: The levels.
            constraint: Whose eps to vary, if there are several chance constraints.
            method: As for `solve`.
            **options: Likewise.

        >>> import cvxpy as cp, jointbounds as jb
        >>> stock = cp.Variable()
        >>> problem = jb.Problem(cp.Minimize(stock), [jb.chance(stock >= jb.Normal(), 0.05)])
        >>> problem.frontier([0.1, 0.01])["value"].round(2).to_dict()
        {0.1: 1.28, 0.01: 2.33}
        """
        return tables.frontier(self, eps, constraint, method, options)


def _chosen(method: str | Method, options: Mapping[str, Any]) -> Method:
    if isinstance(method, str) and method.upper() in cp.settings.SOLVERS:
        raise ValueError(f'"{method}" is a solver, not a method. Write solver="{method}".')
    chosen = method_for(method)
    if not isinstance(method, str):
        return chosen
    if misplaced := options.keys() & vars(chosen).keys() - {"time_limit"}:
        name = min(misplaced)
        raise ValueError(
            f"{name} is an option of the method, not of the solver. "
            f"Write method=jb.methods.{type(chosen).__name__}({name}={options[name]!r})."
        )
    return chosen


def _check(objective: object, constraints: Sequence[cp.Constraint]) -> None:
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise ValueError("objective must be a cp.Minimize, cp.Maximize or jb.MinimizeRisk.")
    if boxes := black_boxes([objective]):
        raise ValueError(
            f"The objective holds the black box {shown(boxes[0])}, which can stand only inside "
            "chance. Optimise a new variable that bounds it there, as in "
            "jb.chance([value <= bound], eps)."
        )
    if random_vectors(objective):
        raise ValueError(
            f"The objective {shown(objective.expr)} is random. Wrap it in jb.expectation(...), "
            "or optimise a new variable that bounds it inside chance."
        )
    if not objective.is_dcp():
        raise ValueError(
            f"The objective, {shown(objective)}, is not convex by cvxpy's rules."
            + _on_kinks(objective)
        )
    for constraint in constraints:
        require_constraint(constraint)
        if random_vectors(constraint):
            refuse_equality(constraint)
            other = "" if black_boxes([constraint]) else ", or limit its jb.expectation(...)"
            raise ValueError(
                f"{shown(constraint)} is random, so it needs a probability. Write "
                f"jb.chance([...], eps=0.05) around it{other}."
            )
        refuse_black_box(constraint)
        if not constraint.is_dcp():
            raise ValueError(
                f"{shown(constraint)} is not convex by cvxpy's rules (DCP).{_on_kinks(constraint)}"
            )


def _on_kinks(item: object) -> str:
    if not any(isinstance(node, NormalExcess) for node in nodes_of([item])):
        return ""
    return (
        " An expected pos, neg, abs or maximum can only be minimised or limited from above, and an "
        "expected minimum the reverse. Write sales as cp.minimum(demand, stock), and give each "
        "shortage or surplus a cost of at least 0."
    )
