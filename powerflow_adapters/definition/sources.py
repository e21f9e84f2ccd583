"""Keys that name data: a path, a table of `file` and options, or a pandas object."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from powerflow_adapters.backends.names import did_you_mean
from powerflow_adapters.definition.faults import Faults, kinds_of, shown
from powerflow_adapters.inputs.options import TimeOptions

Options = TypeVar("Options")
Timed = TypeVar("Timed", bound=TimeOptions)


@dataclass(frozen=True)
class Source(Generic[Options]):
    """Where data come from.

    Attributes:
        data: A path or a pandas object.
        options: How to read it.
        given: The keys as the user gave them, for the record.
    """

    data: Any
    options: Options
    given: dict[str, Any]


def located(path: str | os.PathLike[str], folder: Path) -> Path:
    """A path from a study file, which is relative to that file and may come from Windows."""
    text = os.path.expanduser(path)
    for spelling in (text, text.replace("\\", "/")):
        if os.path.exists(folder / spelling):
            return folder / spelling
    return folder / text


def in_zone(options: Timed, zone: str | None) -> Timed:
    """A second table's options, with the profiles' time zone unless it names its own."""
    return replace(options, timezone=options.timezone or zone)


def is_pandas(value: object) -> bool:
    """Whether this is a DataFrame or Series, without importing pandas."""
    return hasattr(value, "iloc")


def source_of(
    faults: Faults,
    key: str,
    given: Any,
    options: type[Options],
    folder: Path,
    built_in: Mapping[str, Path] | None = None,
) -> Source[Options] | None:
    """Check a key that names data. None if it cannot be read as it was meant."""
    known = len(faults.found)
    table = given if isinstance(given, Mapping) else {"file": given}
    keys = faults.table(f"{key}.", table, {"file": Any} | kinds_of(options))
    data = keys.pop("file", None)
    chosen = faults.build(f"{key}.", options, keys)
    name = None
    if data is None:
        faults.add(f'{key}.file: it is missing. Name the data, as in file = "data.csv".')
    elif isinstance(data, str | os.PathLike):
        name = os.fspath(data)
        data = (built_in or {}).get(name) or located(name, folder)
        if not os.path.exists(data):
            faults.add(f"{key}: {_missing(name, data, list(built_in or ()))}")
    elif not is_pandas(data):
        faults.add(f"{key}: {shown(data)} is not a path in quotes or a pandas object.")
    return Source(data, chosen, {"file": name} | keys) if len(faults.found) == known else None


def _missing(name: str, path: Path, built_in: list[str]) -> str:
    if not name.isprintable():
        return f"the path {name!r} holds an escape. Write paths with / in place of \\."
    beside = os.listdir(path.parent) if os.path.isdir(path.parent) else []
    return f"there is no file {path}.{did_you_mean(path.name, [*beside, *built_in])}"
