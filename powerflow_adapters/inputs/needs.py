"""Every option that a file needs, found by reading on with a stand-in for each."""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import TypeVar

from powerflow_adapters.inputs.options import TableOptions
from powerflow_adapters.inputs.text import InputError, Need

Options = TypeVar("Options", bound=TableOptions)
Read = TypeVar("Read")


def with_stand_ins(
    read: Callable[[Options], Read], options: Options
) -> tuple[Read | None, list[InputError], dict[str, Need]]:
    """What can be read with stand-ins, the faults met on the way, and those stand-ins."""
    defaults = {field.name: field.default for field in fields(options)}
    faults: list[InputError] = []
    needs: dict[str, Need] = {}
    while True:
        try:
            return read(options), faults, needs
        except InputError as error:
            new = {
                name: need
                for name, need in error.needs.items()
                if name in defaults and getattr(options, name) == defaults[name] != need.value
            }
            # A later fault that no option mends may be the stand-ins' own.
            if new or not faults:
                faults.append(error)
            if not new:
                return None, faults, needs
            needs |= new
            options = replace(options, **{name: need.value for name, need in new.items()})  # type: ignore[arg-type]


def as_toml(table: str, given: Mapping[str, object], needs: Mapping[str, Need]) -> str:
    """Lines of a study file: the keys that were given, and the needs with their doubts."""
    lines = [f"[{table}]", *(f"{key} = {_value(value)}" for key, value in given.items())]
    for key, (value, doubt) in needs.items():
        lines.append(
            f"{key} = {_value(value)}" + (f"  # {' '.join(doubt.split())}" if doubt else "")
        )
    return "\n".join(lines)


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_value(str(k))} = {_value(v)}' for k, v in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    # JSON's strings, numbers and booleans are also TOML's.
    is_plain = isinstance(value, str | int | float)
    return json.dumps(value if is_plain else str(value), ensure_ascii=False)
