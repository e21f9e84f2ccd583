"""Joint chance constraints."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias
from warnings import warn

import cvxpy as cp
import numpy as np
from scipy import sparse

from jointbounds.modeling.atoms import nodes_of
from jointbounds.modeling.black_box import BlackBox, black_boxes
from jointbounds.modeling.loadings import Loadings, NotAffine
from jointbounds.modeling.noise import Normal, RandomVector, random_vectors
from jointbounds.modeling.pieces import pieces_of
from jointbounds.modeling.tree import at_the_mean, flat, replaced, shown
from jointbounds.rows.arguments import check_eps
from jointbounds.rows.storage import require_room

Inequalities: TypeAlias = cp.Constraint | Iterable[cp.Constraint] | Mapping[str, cp.Constraint]


class Output(RandomVector):
    """Takes a black box's place in the rows, which must be affine in it as they are in noise."""

    def __init__(self, box: BlackBox) -> None:
        centre = cp.Constant(np.zeros(box.shape))
        super().__init__(centre, sparse.csr_array((box.size, 0)), shown(box))
        self.box = box


class Chance:
    """Inequalities that must hold together with probability 1 - eps. `chance` makes one.

    Attributes:
        name: What tables call it.

    >>> import cvxpy as cp, jointbounds as jb
    >>> stock = cp.Variable(3)
    >>> served = jb.chance([stock >= jb.Normal([5, 6, 7])], eps=0.05, name="served")
    >>> served.eps = 0.01
    >>> served
    <chance 'served': 3 rows, eps=0.01>
    """

    def __init__(self, constraints: Inequalities, eps: float, name: str | None) -> None:
        self.eps, self.name = eps, name
        self.certain: list[cp.Constraint] = []
        self.means: list[cp.Expression] = []
        self._pieces: list[tuple[str, tuple[int, ...]]] = []
        self.written = _labelled(constraints)
        roots = []
        for k, constraint in self.written:
            if not random_vectors(constraint):
                refuse_black_box(constraint)
                self.certain.append(constraint)
                continue
            pieces = pieces_of(constraint)
            roots += pieces
            for branch, piece in enumerate(pieces):
                label = f"{k}.{branch}" if len(pieces) > 1 else k
                self._pieces.append((label, piece.shape))
        if not roots:
            raise ValueError(
                "chance needs an inequality with noise in it (such as a jb.Normal or jb.Samples). "
                "Give constraints without noise to Problem directly."
            )
        roots, inputs = _opened(roots)
        self.loadings = _loadings_of([*roots, *inputs])
        vectors = self.loadings.vectors
        self.noise = [vector for vector in vectors if not isinstance(vector, Output)]
        self.boxes = [vector.box for vector in vectors if isinstance(vector, Output)]
        # The means of the black boxes' inputs, in the order of `boxes`.
        self.inputs = [flat(mean) for mean in at_the_mean(inputs)]
        # Only normal noise that is added to the rows stays sparse through a solve.
        if self.loadings.multipliers or not all(isinstance(v, Normal) for v in vectors):
            require_room(sum(root.size for root in roots), sum(v.size for v in self.noise))
        for root, mean in zip(roots, at_the_mean(roots), strict=True):
            if not mean.is_convex():
                raise ValueError(
                    f"{shown(root)} <= 0 is not convex in the variables by cvxpy's rules (DCP), "
                    "even with the noise at its mean. Rewrite it as convex <= concave."
                )
            self.means.append(flat(mean))

    @property
    def eps(self) -> float:
        """The risk allowed. It can be changed between solves."""
        return self._eps

    @eps.setter
    def eps(self, eps: float) -> None:
        self._eps = check_eps(eps)

    def row_names(self) -> list[str]:
        """A name for each written entry, as in `Result.binding`."""
        return [
            label + (str(list(entry)) if entry else "")
            for label, shape in self._pieces
            for entry in np.ndindex(shape)
        ]

    def __repr__(self) -> str:
        rows = sum(mean.size for mean in self.means)
        return f"<chance{f' {self.name!r}' if self.name else ''}: {rows} rows, eps={self.eps:g}>"


def chance(constraints: Inequalities, eps: float, *, name: str | None = None) -> Chance:
    """Require that the constraints all hold together, with probability at least 1 - eps.

    Every scalar inequality with noise in it is one row. A lower and an upper limit are two
    rows, and so is `cp.abs`. Constraints and entries without noise simply have to hold.

    Args:
        constraints: cvxpy inequalities that are affine in the noise, and in any values of
            `blackbox`. A dict names them.
        eps: The risk allowed, such as 0.05.
        name: What tables call it.

    Raises:
        ValueError: A constraint cannot be handled. The message shows it, with the remedy.

    The formulation is that of Miller and Wagner (1965), "Chance constrained programming with
    joint constraints".

    >>> import cvxpy as cp, jointbounds as jb
    >>> stock, demand = cp.Variable(2), jb.Normal([100, 80], std=[20, 15])
    >>> jb.chance({"enough": stock >= demand, "room": cp.sum(stock - demand) <= 150}, eps=0.05)
    <chance: 3 rows, eps=0.05>
    """
    result = Chance(constraints, eps, name)
    if eps > 0.5:
        warn(
            f"eps={eps:g} is the risk allowed. For that much safety, write {1 - eps:g}.",
            stacklevel=2,
        )
    return result


def chance_among(chances: Iterable[Chance], wanted: Chance | str | None) -> Chance:
    """The chance constraint that is `wanted`, or has that name."""
    for item in chances:
        if item is wanted or (item.name is not None and item.name == wanted):
            return item
    raise ValueError(
        f"constraint must be a chance constraint of this problem, or its name; got {wanted!r}."
    )


def refuse_black_box(constraint: cp.Constraint) -> None:
    """Refuse a constraint without noise if it holds a black box."""
    if black_boxes([constraint]):
        raise ValueError(
            f"{shown(constraint)} holds a black box but no noise. A black box stands only in an "
            "inequality with noise, inside jb.chance. Give it the noise as an input, or write "
            "the limit with cvxpy's atoms."
        )


def _opened(roots: Sequence[cp.Expression]) -> tuple[list[cp.Expression], list[cp.Expression]]:
    """The expressions with an `Output` for each black box, and the black boxes' inputs."""
    boxes = black_boxes(roots)
    if not boxes:
        return list(roots), []
    opened = replaced(roots, {id(box): Output(box) for box in boxes})
    outputs = [node for node in nodes_of(opened) if isinstance(node, Output)]
    return opened, [given for output in outputs for given in output.box.args]


def _loadings_of(roots: Sequence[cp.Expression]) -> Loadings:
    try:
        return Loadings(roots)
    except NotAffine as error:
        if not any(isinstance(vector, Output) for vector in random_vectors(error.node)):
            raise
        raise NotAffine(
            f"{shown(error.node)} is not affine in a black box's value. That may be indexed, "
            "added, multiplied by numbers or variables, or stand in one abs, max or norm_inf "
            "that is limited from above. Take any other step inside the black box's function.",
            error.node,
        ) from None


def _labelled(constraints: Inequalities) -> list[tuple[str, cp.Constraint]]:
    """Each constraint with its name, or else its number."""
    if isinstance(constraints, cp.Expression) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    pairs = constraints.items() if isinstance(constraints, Mapping) else enumerate(constraints)
    named = [(str(label), item) for label, item in pairs]
    for _, item in named:
        require_constraint(item)
    return named


def require_constraint(item: object) -> None:
    """Refuse what is not a cvxpy constraint."""
    if not isinstance(item, cp.Constraint):
        nested = isinstance(item, list | tuple)
        remedy = "Join lists with +, not by nesting." if nested else "Write one such as a <= b."
        raise ValueError(f"constraints holds {shown(item)}, which is no cvxpy constraint. {remedy}")
