"""The methods that a study compares: built-in ones by name, and users' own objects."""

from typing import Any

import jointbounds as jb
from powerflow_adapters import opf
from powerflow_adapters.backends.names import did_you_mean, listed
from powerflow_adapters.definition.faults import Faults, shown
from powerflow_adapters.opf.calibrated import errors_needed
from powerflow_adapters.opf.methods import StudyMethod
from powerflow_adapters.results.object_digest import object_digest

GIVEN = "given"


def checked_methods(faults: Faults, given: Any) -> list[StudyMethod]:
    """The methods in a list, in a text with commas, or a single object. Repeats are dropped."""
    if isinstance(given, str):
        given = given.split(",")
    elif hasattr(given, "solve"):
        given = [given]
    if not isinstance(given, list | tuple):
        faults.add(f'methods: {shown(given)} is not a list of names, like ["boole", "joint"].')
        return []
    items = [item for item in given if not isinstance(item, str) or item.strip()]
    if not items:
        faults.add(f"methods: none is named.{_choices()}")
    by_name: dict[str, StudyMethod] = {}
    for item in items:
        method = _named(faults, item) if isinstance(item, str) else _described(faults, item)
        if method is None:
            continue
        first = by_name.setdefault(method.name, method)
        if first is not method and object_digest(first) != object_digest(method):
            faults.add(
                f"methods: two different methods are named {shown(method.name)}, so the results "
                "could not tell them apart. Give each its own `name`, in a subclass if need be."
            )
    return list(by_name.values())


def check_given(faults: Faults, methods: list[StudyMethod], has_setpoints: bool) -> None:
    """The method that judges the user's set-points needs some."""
    if not has_setpoints and any(m.name == GIVEN and m.method is None for m in methods):
        faults.add(
            f'methods: "{GIVEN}" judges your own set-points. Name them, as in '
            'given = "setpoints.csv".'
        )


def check_history(faults: Faults, methods: list[StudyMethod], has_one: bool, eps: float) -> None:
    """`calibrated` assumes no law, so it has nothing to go on without past errors."""
    for method in methods:
        if method.from_history and not has_one:
            assert isinstance(method.method, jb.methods.Calibrated)
            faults.add(
                f"methods: {shown(method.name)} needs a history of forecast errors, and at least "
                f"{errors_needed(eps, method.method.confidence):,} of them for eps = {eps:g}. Name "
                'one under [uncertainty], as in history = "errors.csv", or use joint-ac.'
            )


def _named(faults: Faults, given: str) -> StudyMethod | None:
    name = given.strip().lower()
    if name in opf.METHODS:
        return opf.study_method(name)
    hint = did_you_mean(name, opf.METHODS) or _choices()
    faults.add(f"methods: {shown(name)} is not a method.{hint}")
    return None


def _described(faults: Faults, given: Any) -> StudyMethod | None:
    try:
        method = opf.study_method(given)
    except ValueError as error:
        faults.add(f"methods: {error}")
        return None
    if not (method.name.strip() and method.name.isprintable()):
        faults.add(f"methods: the name {method.name!r} cannot head a column. Use printable text.")
        return None
    return method


def _choices() -> str:
    return f" The methods are {listed(opf.METHODS, most=len(opf.METHODS))}."
