"""Checks that go on after a fault, so that the user hears of all faults at once."""

import dataclasses
import math
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from numbers import Integral, Real
from typing import Any, Literal, TypeVar

import numpy as np

from powerflow_adapters.backends import FeederError
from powerflow_adapters.backends.names import did_you_mean, listed
from powerflow_adapters.inputs import InputError
from powerflow_adapters.opf import Fault, SettingsError
from powerflow_adapters.results.formats import counted

T = TypeVar("T")

_MOST_FAULTS_SHOWN = 50
_KIND_NAMES = {
    str: "a text in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    date: "a date",
    Sequence: "a list in square brackets",
    Mapping: "a table",
}


class StudyError(ValueError):
    """A study cannot be run as it was given.

    Attributes:
        faults: All that were found, each as "key: cause and remedy".
        source: The study file, if there is one.

    >>> import powerflow_adapters as pfa
    >>> try:
    ...     pfa.Study.default(eps=5, seed=-1)
    ... except pfa.StudyError as error:
    ...     print(error)
    The study has 2 problems
      seed: -1 is negative.
      eps: 5 is not a probability. For 5 %, write 0.05.
    """

    def __init__(self, faults: Sequence[str], source: str = "") -> None:
        super().__init__(list(faults), source)
        self.faults = list(faults)
        self.source = source

    def __str__(self) -> str:
        count, lines = len(self.faults), self.faults[:_MOST_FAULTS_SHOWN]
        if count > len(lines):
            lines.append(f"... and {count - len(lines):,} more.")
        subject = f"{self.source}:" if self.source else "The study has"
        return "\n  ".join([f"{subject} {counted(count, 'problem')}", *lines])


class Faults:
    """Collects faults. Each check returns what is usable, for later checks to work with."""

    def __init__(self, top_level_keys: Sequence[str] = ()) -> None:
        self.found: list[str] = []
        self._top_level_keys = top_level_keys

    def add(self, fault: str) -> None:
        """Note a fault, once."""
        if fault not in self.found:
            self.found.append(fault)

    def add_all(self, prefix: str, faults: Sequence[Fault | str]) -> None:
        """Note the faults of a table's fields."""
        for fault in faults:
            self.add(f"{prefix}{fault}")

    def raise_any(self, source: str = "") -> None:
        """Raise a `StudyError` if there were faults."""
        if self.found:
            raise StudyError(self.found, source)

    @contextmanager
    def caught(self, prefix: str = "") -> Iterator[None]:
        """Note the faults that a block raises for bad input, and go on after it."""
        try:
            yield
        except (SettingsError, StudyError) as error:
            self.add_all(prefix, error.faults)
        except (FeederError, InputError) as error:
            self.add(f"{prefix}{error}")

    def table(self, prefix: str, given: Any, kinds: Mapping[str, Any]) -> dict[str, Any]:
        """The entries of a table whose key is known and whose value is of that key's kind."""
        if not isinstance(given, Mapping):
            example = f"{next(iter(kinds))} = ..."
            self.add(
                f"{prefix.rstrip('.: ')}: {shown(given)} is not a table, like {{ {example} }}."
            )
            return {}
        usable = {}
        for key, value in given.items():
            if key not in kinds:
                self.add(f"{prefix}{key}: there is no such key.{self._hint(prefix, key, kinds)}")
            elif value is None:
                continue
            elif _is_of_kind(value, kinds[key]):
                usable[key] = value
            else:
                self.add(f"{prefix}{key}: {_misfit(value, kinds[key])}")
        return usable

    def build(self, prefix: str, kind: type[T], values: Mapping[str, Any]) -> T:
        """Make a dataclass, with defaults in place of the values that it refuses."""
        values = dict(values)
        while values:
            try:
                return kind(**values)
            except SettingsError as error:
                self.add_all(prefix, error.faults)
                refused = {fault.field for fault in error.faults} & values.keys() or set(values)
            except InputError as error:
                self.add(f"{prefix}{error}")
                refused = set(values)
            values = {key: value for key, value in values.items() if key not in refused}
        return kind()

    def _hint(self, prefix: str, key: object, kinds: Mapping[str, Any]) -> str:
        if prefix and key in self._top_level_keys:
            return " It belongs at the top of the file, above the first [table]."
        return did_you_mean(str(key), kinds) or f" The keys are {listed(list(kinds), most=30)}."


def kinds_of(options: type) -> dict[str, Any]:
    """The keys that a dataclass takes, with their types."""
    return {field.name: field.type for field in dataclasses.fields(options)}


def shown(value: object) -> str:
    """A value roughly as a study file spells it, cut short."""
    if isinstance(value, bool):
        return str(value).lower()
    text = f'"{value}"' if isinstance(value, str) else " ".join(str(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def _options(kind: Any) -> tuple[Any, ...]:
    union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return typing.get_args(kind) if union else (kind,)


def _is_of_kind(value: Any, kind: Any) -> bool:
    if len(options := _options(kind)) > 1:
        return any(_is_of_kind(value, option) for option in options)
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Literal:
        return isinstance(value, str) and value in arguments
    if origin is Mapping:
        return isinstance(value, Mapping) and all(
            _is_of_kind(item, arguments[1]) for item in value.values()
        )
    if origin is Sequence:
        is_list = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
        return is_list and all(_is_of_kind(item, arguments[0]) for item in value)
    if kind in (int, float):
        number = isinstance(value, Integral if kind is int else Real)
        return number and not isinstance(value, bool | np.bool_) and abs(value) != math.inf
    if kind is bool:
        return isinstance(value, bool | np.bool_)
    return kind is Any or isinstance(value, kind)


def _misfit(value: Any, kind: Any) -> str:
    options = [option for option in _options(kind) if option is not type(None)]
    if typing.get_origin(options[0]) is Literal:
        choices = typing.get_args(options[0])
        hint = did_you_mean(str(value), choices)
        return f"{shown(value)} is not {listed(choices, last='or')}.{hint}"
    for option in options:
        if typing.get_origin(option) is Sequence and isinstance(value, list | tuple):
            [item_kind] = typing.get_args(option)
            item = next(item for item in value if not _is_of_kind(item, item_kind))
            return _misfit(item, item_kind)
    names = [_KIND_NAMES[typing.get_origin(option) or option] for option in options]
    fault = f"{shown(value)} is not {' or '.join(names)}."
    if isinstance(value, str) and {int, float, bool} & set(options):
        return f"{fault} Write it without quotes or unit."
    if isinstance(value, float) and str in options:
        return f'{fault} Write "{value}".'
    return fault
