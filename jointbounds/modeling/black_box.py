"""Any function of variables and noise, as a cvxpy expression."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from numpy.typing import ArrayLike
from scipy import sparse

from jointbounds.conic.cone import Array
from jointbounds.modeling.atoms import densified, nodes_of
from jointbounds.modeling.loadings import Loadings, NotAffine
from jointbounds.modeling.tree import at_the_mean, shown


class WrongOutput(ValueError):
    """A user's function returned something other than it declared."""


@contextmanager
def plain_refusals() -> Iterator[None]:
    """Drop the note by which the matrix form would say that the function raised `WrongOutput`."""
    try:
        yield
    except WrongOutput as error:
        raise ValueError(*error.args) from None


@dataclass(frozen=True, eq=False)
class Function:
    """A user's function, with what they declared about it. It checks whatever comes back.

    If it has `steps`, its shapes are those of one step, and only `whole` knows of the others.
    """

    evaluate: Callable[..., ArrayLike]
    jacobian: Callable[..., Any] | None
    shape: tuple[int, ...]
    calls: float | None
    name: str
    steps: int | None = None
    notes: tuple[str, ...] = ()

    def whole(self, inputs: Sequence[Array]) -> Array:
        """The expression's value in each draw. The function may write to the inputs."""
        if self.steps is None:
            return self.values(inputs)
        draws = len(inputs[0])
        varies = np.zeros(self.steps, dtype=bool)
        for given in inputs:
            varies |= (given != given[:1]).any(axis=0).reshape(self.steps, -1).any(axis=1)
        # A step whose inputs are the same in every draw is worked out once.
        moving, still = np.flatnonzero(varies), np.flatnonzero(~varies)
        tables = [
            np.concatenate([given[0, still], given[:, moving].reshape(-1, *given.shape[2:])])
            for given in inputs
        ]
        once, others = np.split(self.values(tables), [len(still)])
        values = np.empty((draws, self.steps, *self.shape))
        values[:, still], values[:, moving] = once, others.reshape(draws, len(moving), *self.shape)
        return values

    def values(self, inputs: Sequence[Array]) -> Array:
        """Of shape (draws, *shape). The function may write to the inputs."""
        returned = self._call("function", self.evaluate, inputs)
        return self._checked(
            "function",
            returned,
            (len(inputs[0]), *self.shape),
            f"the draws, then shape={self.shape}. Correct the function, or shape",
        )

    def derivatives(self, inputs: Sequence[Array]) -> list[Array | None]:
        """For each input, of shape (draws, *shape, *its shape); None where the user gives none."""
        if self.jacobian is None:
            return [None] * len(inputs)
        returned = self._call("jacobian", self.jacobian, inputs)
        parts = returned if isinstance(returned, tuple | list) else [returned]
        if len(parts) != len(inputs):
            raise WrongOutput(
                f'The jacobian of black box "{self.name}" must return a tuple with an array, or '
                f"None, for each of its {len(inputs)} inputs; got {len(parts)}."
            )
        derivatives: list[Array | None] = []
        for place, (part, given) in enumerate(zip(parts, inputs, strict=True), start=1):
            if part is not None:
                wanted = (len(given), *self.shape, *given.shape[1:])
                meaning = f"the draws, then shape={self.shape}, then the shape of input {place}"
                part = self._checked("jacobian", part, wanted, meaning)
            derivatives.append(part)
        return derivatives

    def _call(self, role: str, function: Callable[..., Any], inputs: Sequence[Array]) -> Any:
        try:
            # NaN is a failure, and numpy need not warn of each.
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                return function(*inputs)
        except Exception as error:
            shapes = ", ".join(str(given.shape) for given in inputs)
            error.add_note(
                f'The {role} of black box "{self.name}" was called with arrays of shapes {shapes}. '
                "The first axis of each runs over the draws, so entry 0 of an input is x[:, 0]."
            )
            raise

    def _checked(self, role: str, returned: Any, wanted: tuple[int, ...], meaning: str) -> Array:
        subject = f'The {role} of black box "{self.name}"'
        try:
            array = np.asarray(returned)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            kind = array.dtype if array.ndim else type(returned).__name__
            raise WrongOutput(
                f"{subject} returned {kind}, but must return an array of real numbers, of shape "
                f"{wanted}. For a draw that has no value, give NaN."
            )
        if array.shape[:1] != wanted[:1] or _long_axes(array.shape) != _long_axes(wanted):
            raise WrongOutput(
                f"{subject} returned shape {array.shape} for {wanted[0]} draws, but must return "
                f"{wanted}: {meaning}."
            )
        values = array.astype(float).reshape(wanted)
        if np.ma.is_masked(returned):
            values[np.ma.getmaskarray(returned).reshape(wanted)] = np.nan
        return values


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape[1:] if length != 1]


class BlackBox(Atom):
    """The expression that `blackbox` makes. To cvxpy it is neither convex nor concave."""

    def __init__(self, *inputs_and_function: Any) -> None:
        # cvxpy copies an atom by calling its class on the arguments and then `get_data`.
        *inputs, function = inputs_and_function
        self.function: Function = function
        super().__init__(*inputs)

    def get_data(self) -> list[Function]:
        return [self.function]

    def name(self) -> str:
        return f"{self.function.name}({', '.join(arg.name() for arg in self.args)})"

    def numeric(self, values: Sequence[Any]) -> Array:
        pairs = zip(values, self.args, strict=True)
        draw = [densified(value).astype(float).reshape(1, *arg.shape) for value, arg in pairs]
        return np.asarray(self.function.whole(draw)[0])

    def shape_from_args(self) -> tuple[int, ...]:
        steps = self.function.steps
        return self.function.shape if steps is None else (steps, *self.function.shape)

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: Sequence[Any]) -> list[None]:
        return [None] * len(values)


def blackbox(
    function: Callable[..., ArrayLike],
    *inputs: cp.Expression | ArrayLike,
    shape: int | Sequence[int] = (),
    jacobian: Callable[..., Any] | None = None,
    calls: float | None = None,
    name: str | None = None,
    stepwise: bool = False,
    notes: Sequence[str] = (),
) -> cp.Expression:
    """Any function of variables and noise, as an expression for `chance` and `risk`.

    It can be indexed, scaled, added to other terms, and put in `cp.abs` or `cp.max`, as noise
    can. The search for a decision is local, and starts at the variables' values if they have any.

    Args:
        function: It gets one array for each input, with the draws as a first axis, and returns
            an array of shape (draws, *shape). NaN counts as a failure.
        *inputs: Expressions that are affine in the noise and in the variables. Noise may
            multiply variables. Parameters and numbers are inputs like any other.
        shape: The shape of the function's value in one draw. The default is a scalar.
        jacobian: It gets the same arrays, and returns a tuple with the derivatives in each
            input, of shape (draws, *shape, *input.shape). Differences stand in for a None.
        calls: For a dear function, the most draws that one solve or one risk may give it. A
            tangent then guides the draws, and the risk's `assumes` says what that rests on.
        name: How it prints. The default is the function's name.
        stepwise: Apply the function to each step on its own. The first axis of every input runs
            over the steps, and the value has shape (steps, *shape). The function, `jacobian` and
            `shape` are those of one step, and get the steps of all draws as their first axis.
        notes: Sentences on what the function ignores or assumes. They join a result's `message`
            and a risk's `assumes`.

    Raises:
        ValueError: An input is not affine. The message shows it, with the remedy.

    >>> import cvxpy as cp, numpy as np, jointbounds as jb
    >>> area, load = cp.Variable(bounds=[1, 10]), jb.Normal(0, std=0.5)
    >>> stress = jb.blackbox(lambda area, load: np.exp(load) / area, area, load)
    >>> holds = jb.chance([stress <= 1], eps=0.05)
    >>> round(jb.Problem(cp.Minimize(area), [holds]).solve().value, 1)  # exp(0.5 * 1.645)
    2.3
    """
    if not callable(function) or isinstance(function, cp.Expression):
        raise ValueError(
            f"function must be callable; got {shown(function)}. Write jb.blackbox(f, x, noise), "
            "not jb.blackbox(f(x, noise))."
        )
    if jacobian is not None and not callable(jacobian):
        raise ValueError(f"jacobian must be a function of the same inputs; got {shown(jacobian)}.")
    is_number = isinstance(calls, Real) and not isinstance(calls, bool)
    if calls is not None and not (is_number and calls >= 1):
        raise ValueError(f"calls must be at least 1, or None for a cheap function; got {calls!r}.")
    if not inputs:
        raise ValueError("A black box needs inputs. Write jb.blackbox(function, x, noise).")
    if name is None:
        name = getattr(function, "__name__", "")
        name = name if name.isidentifier() else "blackbox"
    checked = [_checked_input(f'Input {k + 1} of "{name}"', one) for k, one in enumerate(inputs)]
    if not (isinstance(notes, list | tuple) and all(isinstance(note, str) for note in notes)):
        raise ValueError(f"notes must be a list of sentences; got {shown(notes)}.")
    steps = _steps_of(name, checked) if stepwise else None
    declared = Function(function, jacobian, _checked_shape(shape), calls, name, steps, tuple(notes))
    return BlackBox(*checked, declared)


def black_boxes(roots: Sequence[Any]) -> list[BlackBox]:
    """The distinct black boxes in these expressions, constraints or objectives."""
    return [node for node in nodes_of(roots) if isinstance(node, BlackBox)]


def notes_of(boxes: Sequence[BlackBox]) -> list[str]:
    """What these black boxes have to say, each sentence once."""
    return list(dict.fromkeys(note for box in boxes for note in box.function.notes))


def _steps_of(name: str, inputs: Sequence[cp.Expression]) -> int:
    if len({given.shape[:1] for given in inputs}) > 1 or not inputs[0].shape:
        raise ValueError(
            f'With stepwise=True, every input of "{name}" needs the steps as its first axis; got '
            f"shapes {', '.join(str(given.shape) for given in inputs)}. Repeat an input that is "
            "the same in all steps."
        )
    return int(inputs[0].shape[0])


def _checked_shape(given: Any) -> tuple[int, ...]:
    shape = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(length, int | np.integer) and length >= 1 for length in shape):
        raise ValueError(
            f"shape must be a whole number of at least 1, or a tuple of them; got {given!r}. It "
            "is the shape of the function's value in one draw."
        )
    return tuple(map(int, shape))


def _checked_input(subject: str, given: Any) -> cp.Expression:
    if not isinstance(given, cp.Expression):
        return cp.Constant(_numbers(subject, given))
    if isinstance(given, cp.Constant):
        return cp.Constant(_numbers(subject, given.value))
    if black_boxes([given]):
        raise ValueError(
            f"{subject}, {shown(given)}, holds another black box. Join the two in one function."
        )
    if not given.size or given.is_complex():
        raise ValueError(f"{subject}, {shown(given)}, must have at least one entry, all real.")
    try:
        Loadings([given])
        is_affine = at_the_mean([given])[0].is_affine()
    except NotAffine:
        is_affine = False
    if not is_affine:
        raise ValueError(
            f"{subject}, {shown(given)}, is not affine in the noise and in the variables. Pass "
            "its parts as inputs, and take the nonlinear step inside the function."
        )
    return given


def _numbers(subject: str, given: Any) -> Array:
    try:
        array = densified(given) if sparse.issparse(given) else np.asarray(given)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        raise ValueError(
            f"{subject} must be a cvxpy expression or finite real numbers; got {shown(given)}. "
            "Join expressions with cp.hstack, and bind other data with functools.partial."
        )
    return array.astype(float)
