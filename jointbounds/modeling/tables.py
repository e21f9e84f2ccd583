"""Several solves of one problem, side by side."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from jointbounds.methods import Method
from jointbounds.modeling.chance import Chance, chance_among
from jointbounds.modeling.compiler import Compiler
from jointbounds.modeling.noise import Samples
from jointbounds.modeling.result import Result
from jointbounds.rows.arguments import check_eps

if TYPE_CHECKING:
    import pandas as pd

_FOR_GAUSSIANS = (
    "deterministic",
    "individual",
    "boole",
    "improved-boole",
    "allocation",
    "hunter",
    "joint",
)
_FOR_SAMPLES = ("deterministic", "calibrated", "cvar", "scenario")
_FOR_OTHER_LAWS = ("deterministic", "individual", "boole", "joint")


class Solvable(Protocol):
    """What the tables need of a `Problem`."""

    chances: list[Chance]
    compiler: Compiler
    minimises_risk: bool
    sign: float
    status: str | None
    value: float | None

    def solve(self, method: str | Method) -> Result: ...


def compare(
    problem: Solvable, methods: Sequence[str | Method] | None, options: Mapping[str, Any]
) -> "pd.DataFrame":
    """A row for each method."""
    import pandas as pd

    if methods is None and problem.minimises_risk:
        methods = ["joint"]
    elif methods is None:
        vectors = [v for item in problem.chances for v in item.noise]
        moments = [v.law.moments for v in vectors if v.law is not None]
        methods = _FOR_OTHER_LAWS if moments else _FOR_GAUSSIANS
        if any(isinstance(v, Samples) for v in vectors):
            methods = _FOR_SAMPLES if min(moments, default=2) < 2 else (*_FOR_SAMPLES, "moment")
    methods = [methods] if isinstance(methods, str) else methods
    records = []
    for method in methods:
        # A search over black boxes starts at the variables' values, so each gets the same ones.
        with _values_kept(problem):
            records.append(_record(problem, problem.solve(method, **options)))
    names = [_label(method) for method in methods]
    table = pd.DataFrame(records, index=pd.Index(names, name="method"))
    if "boole" in names:
        boole = records[names.index("boole")]["value"]
        base = boole if np.isfinite(boole) and boole else np.nan
        table.insert(2, "saving", problem.sign * (base - table["value"]) / abs(base) + 0.0)
    return table


def frontier(
    problem: Solvable,
    eps: Iterable[float],
    constraint: Chance | str | None,
    method: str | Method,
    options: Mapping[str, Any],
) -> "pd.DataFrame":
    """A row for each level of risk."""
    import pandas as pd

    candidates = problem.chances[1:] if problem.minimises_risk else problem.chances
    if constraint is None and len(candidates) == 1:
        constraint = candidates[0]
    constraint = chance_among(candidates, constraint)
    levels, original, records = [check_eps(level) for level in eps], constraint.eps, []
    try:
        for level in levels:
            constraint.eps = level
            with _values_kept(problem):
                result = problem.solve(method, **options)
            saving = result.saving_per_eps[constraint]
            records.append({**_record(problem, result), "saving_per_eps": saving})
    finally:
        constraint.eps = original
    return pd.DataFrame(records, index=pd.Index(levels, name="eps"))


def _record(problem: Solvable, result: Result) -> dict[str, Any]:
    status = f"{result.status} (local)" if result.local else result.status
    record: dict[str, Any] = {"status": status, "value": result.value}
    for k, item in enumerate(problem.chances):
        prefix = f"{item.name or k}_" if len(problem.chances) > 1 else ""
        risk = result.risk.get(item)
        record[f"{prefix}risk"] = np.nan if risk is None else risk.value
        record[f"{prefix}risk_high"] = np.nan if risk is None else risk.high
    return {**record, "guaranteed": result.guaranteed}


def _label(method: str | Method) -> str:
    if isinstance(method, str):
        return method
    given = getattr(method, "__dict__", {}).items()
    options = [f"{k}={v!r}" for k, v in given if v is not getattr(type(method), k, None)]
    return f"{type(method).__name__}({', '.join(options)})"


@contextmanager
def _values_kept(problem: Solvable) -> Iterator[None]:
    written = problem.compiler.stuffing.problem
    constraints = [*written.constraints, *problem.compiler.curved_limits]
    duals = [dual for constraint in constraints for dual in constraint.dual_variables]
    values = [(variable, variable.value) for variable in [*written.variables(), *duals]]
    status, objective = problem.status, problem.value
    try:
        yield
    finally:
        problem.status, problem.value = status, objective
        for variable, value in values:
            variable.save_value(value)
