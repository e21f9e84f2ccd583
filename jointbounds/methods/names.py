"""From a name or any method object to a method that describes itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from jointbounds.methods.allocation import Allocation
from jointbounds.methods.boole import Boole
from jointbounds.methods.calibrated import Calibrated
from jointbounds.methods.cvar import CVaR
from jointbounds.methods.deterministic import Deterministic
from jointbounds.methods.hunter import Hunter
from jointbounds.methods.improved_boole import ImprovedBoole
from jointbounds.methods.individual import Individual
from jointbounds.methods.joint import Joint
from jointbounds.methods.moment import Moment
from jointbounds.methods.scenario import Scenario
from jointbounds.rows.black_box import Constraint
from jointbounds.rows.described import Described, summary_of
from jointbounds.rows.model import Model
from jointbounds.rows.solution import Method, Solution

_KINDS = (
    Deterministic,
    Individual,
    Boole,
    ImprovedBoole,
    Allocation,
    Hunter,
    Joint,
    CVaR,
    Scenario,
    Moment,
    Calibrated,
)
_BY_NAME: dict[str, Callable[[], Method]] = {kind.name: kind for kind in _KINDS}
NAMES = tuple(_BY_NAME)


class _Default(str):
    """The name of a method that the caller did not choose."""


# It reads as "joint", which is what it stands for wherever the noise has a law.
DEFAULT: str = _Default(Joint.name)


def suited(method: str | Method, constraints: Sequence[Constraint]) -> Method:
    """The caller's method or, in place of `DEFAULT`, the one for these constraints' noise."""
    # Constraints that are no list are refused later, with the remedy.
    given = constraints if isinstance(constraints, Sequence) else ()
    sampled = any(not c.gaussian and c.samples is not None for c in given)
    return Calibrated() if sampled and isinstance(method, _Default) else method_for(method)


def method_for(method: str | Method) -> Method:
    """The object that a method's name stands for."""
    if isinstance(method, str):
        if method in _BY_NAME:
            return _BY_NAME[method]()
        close = get_close_matches(method.lower(), NAMES, n=1)
        hint = f' Did you mean "{close[0]}"?' if close else ""
        raise ValueError(f'method "{method}" is not one of {", ".join(NAMES)}.{hint}')
    if isinstance(method, type):
        raise ValueError(f"method is a class. Pass an object of it: {method.__name__}().")
    if not callable(getattr(method, "solve", None)):
        raise ValueError(f"method must be a name or have a solve(model) method; got {method!r}.")
    return method


def describe(method: str | Method) -> Described:
    """A method with its name, summary and promises.

    An object that has only `solve` is named after its class, unless it has a `name`. Its summary
    is the start of its docstring, and it promises nothing in advance.

    >>> describe("hunter").summary
    'Like allocation, with credit for pairs of limits that break together.'
    """
    chosen = method_for(method)
    if isinstance(chosen, Described) and not _inherits_a_description(chosen):
        return chosen
    return _Undescribed(chosen)


def _inherits_a_description(method: object) -> bool:
    """Whether a subclass solves in its own way, under the name and promises of another method."""
    kinds = type(method).__mro__
    solver, namer = (
        next((place for place, kind in enumerate(kinds) if member in vars(kind)), len(kinds))
        for member in ("solve", "name")
    )
    return solver < namer < len(kinds) and kinds[namer] is not Described


@dataclass(frozen=True)
class _Undescribed(Described):
    method: Method

    @property
    def name(self) -> str:
        name = None if _inherits_a_description(self.method) else getattr(self.method, "name", None)
        return name if isinstance(name, str) and name else type(self.method).__name__

    @property
    def summary(self) -> str:
        summary = getattr(self.method, "summary", None)
        is_own = isinstance(summary, str) and not _inherits_a_description(self.method)
        return str(summary) if is_own else summary_of(self.method)

    def solve(self, model: Model) -> Solution:
        return self.method.solve(model)
