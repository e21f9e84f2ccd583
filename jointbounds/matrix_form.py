"""Solve a problem in matrix form, and check the answer."""

from collections.abc import Sequence

from jointbounds.conic.program import ConeProgram
from jointbounds.gaussian.sobol import Seed
from jointbounds.methods.names import DEFAULT, suited
from jointbounds.nonlinear.posed import Programs
from jointbounds.nonlinear.route import solve_black_boxes
from jointbounds.rows.audit import MATRIX_FORM, Original
from jointbounds.rows.black_box import BlackBoxRows, Constraint
from jointbounds.rows.model import Model
from jointbounds.rows.run import run
from jointbounds.rows.solution import Method, Solution


def solve(
    program: Programs,
    constraints: Sequence[Constraint],
    *,
    method: str | Method = DEFAULT,
    rng: Seed = 0,
) -> Solution:
    """Solve a problem that is already in matrix form, without cvxpy.

    Args:
        program: The objective and the constraints without noise. Beside black boxes it may be a
            function that gives these for a list of tangents, one for each constraint.
        constraints: The joint chance constraints.
        method: One of `methods.NAMES`, or a method object. If it is left out and some noise is
            known only through samples, it is "calibrated".
        rng: The seed or generator of every draw.

    The least x that two independent standard normal errors stay below, 95 times in 100:

    >>> import jointbounds as jb
    >>> rows = jb.Rows(offset=[0, 0], slope=[[-1], [-1]], loading=[[1, 0], [0, 1]], eps=0.05)
    >>> solution = jb.solve(jb.ConeProgram(linear=[1]), [rows])
    >>> solution.status, round(solution.value, 1), solution.guaranteed
    ('optimal', 2.0, True)
    """
    return solve_checked(suited(method, constraints), program, constraints, rng, MATRIX_FORM)


def solve_checked(
    method: Method,
    program: Programs,
    constraints: Sequence[Constraint],
    rng: Seed,
    original: Original,
) -> Solution:
    """Solve, and hold the answer against the model that the matrix form was made from."""
    if isinstance(constraints, Constraint):
        raise ValueError("constraints must be a list. Put a single one in brackets.")
    if isinstance(program, ConeProgram) and any(c.law is not None for c in constraints):
        # Imported late, since normal noise needs none of it.
        from jointbounds.nonlinear.with_laws import solve_with_laws

        return solve_with_laws(method, program, constraints, rng, original)
    linear = [rows for rows in constraints if not isinstance(rows, BlackBoxRows)]
    if len(linear) < len(constraints):
        return solve_black_boxes(method, program, constraints, rng, original)
    if not isinstance(program, ConeProgram):
        raise ValueError(f"program must be a ConeProgram; got {type(program).__name__}.")
    return run(method, Model(program, linear, rng), original)
