"""Keys that name data: a path, a table of `file` and options, or a pandas object."""

import os
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from powerflow_adapters.backends.names import did_you_mean
from powerflow_adapters.definition.faults import Faults, kinds_of, shown
from powerflow_adapters.inputs import InputError, as_toml, with_stand_ins
from powerflow_adapters.inputs.options import TableOptions, TimeOptions

Options = TypeVar("Options", bound=TableOptions)
Read = TypeVar("Read")
Timed = TypeVar("Timed", bound=TimeOptions)

_ESCAPES = str.maketrans({"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"})


@dataclass(frozen=True)
class Source(Generic[Options]):
    """Where data come from.

    Attributes:
        key: The study's key that names them.
        data: A path or a pandas object.
        options: How to read it.
        given: The keys as the user gave them, for the record.
    """

    key: str
    data: Any
    options: Options
    given: dict[str, Any]

    def read(self, reader: Callable[[Any, Options], Read]) -> Read:
        """Read the data, or name every option that they need, as lines for a study file."""
        found, faults, needs = with_stand_ins(lambda own: reader(self.data, own), self.options)
        if not faults:
            assert found is not None
            return found
        if not needs:
            raise faults[0]
        # Only the first fault need list the columns.
        later = (str(fault).partition(" The columns are ")[0] for fault in faults[1:])
        causes = "\n    ".join([str(faults[0]), *later])
        if self.given["file"] is None:
            keys = ", ".join(f'"{key}": {need.value!r}' for key, need in needs.items())
            raise InputError(f'{causes}\n    For example, give {{"file": table, {keys}}}.')
        given = {key: value for key, value in self.given.items() if key not in needs}
        raise InputError(
            f"{causes}\n    Put these lines at the end of the study file, in place of its "
            f"{self.key}, and check each value:\n"
            + textwrap.indent(as_toml(self.key, given, needs), " " * 6)
        )


def as_typed(path: str | os.PathLike[str]) -> str:
    r"""TOML and Python take the \f of "models\feeder.dss" for an escape. No real path has one."""
    return os.fspath(path).translate(_ESCAPES)


def located(path: str | os.PathLike[str], folder: Path) -> Path:
    """A path from a study file, which is relative to that file and may come from Windows."""
    text = os.path.expanduser(as_typed(path))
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
        name = as_typed(data)
        data = (built_in or {}).get(name) or located(name, folder)
        if not os.path.exists(data):
            faults.add(f"{key}: {_missing(data, list(built_in or ()))}")
    elif not is_pandas(data):
        faults.add(f"{key}: {shown(data)} is not a path in quotes or a pandas object.")
    if len(faults.found) > known:
        return None
    return Source(key, data, chosen, {"file": name} | keys)


def _missing(path: Path, built_in: list[str]) -> str:
    beside = os.listdir(path.parent) if os.path.isdir(path.parent) else []
    return f"there is no file {path}.{did_you_mean(path.name, [*beside, *built_in])}"
