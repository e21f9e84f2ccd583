"""Take a black box for its tangent."""

from dataclasses import dataclass

from jointbounds.methods.names import describe
from jointbounds.rows.model import Model
from jointbounds.rows.solution import Method, Solution


@dataclass(frozen=True)
class OnTangent:
    """A method that sees only the tangent of each black box, so its promise is about that.

    Every method but `Joint` and `Calibrated` works this way unasked. The tangent touches at the
    design point, the likeliest errors that break a limit (Hasofer and Lind, 1974), and moves with
    the decision.

    Args:
        method: A method, or its name.
        refit: False keeps the tangent that the black box starts with.

    >>> import jointbounds as jb
    >>> rows = jb.BlackBoxRows(
    ...     lambda x, errors: errors**3 + errors - x, size=1, start=[1], factor=[[1]], eps=0.05
    ... )
    >>> found = jb.solve(jb.ConeProgram(linear=[1]), [rows], method=OnTangent("joint"))
    >>> round(found.value, 1), found.guaranteed
    (6.1, False)
    """

    method: Method | str
    refit: bool = True

    def solve(self, model: Model) -> Solution:
        """Linear rows are their own tangent."""
        return describe(self.method).solve(model)
