"""The public names and signatures are promised for good.

`python -m tests.test_public_interface` records additions in public_interface.txt.
"""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

from powerflow_adapters import cli

PINNED = Path(__file__).with_name("public_interface.txt")
MODULES = [
    "jointbounds",
    "jointbounds.bounds",
    "jointbounds.methods",
    "jointbounds.strategies",
    "powerflow_adapters",
    "powerflow_adapters.backends",
]
# Of these classes, the manual lists only some members, and the others are internal.
LISTED = {
    "Cone": [],
    "ConeProgram": ["solve", "value"],
    "Rows": ["margins", "replace", "system"],
}
# Users are handed these, and never build one.
NOT_BUILT = {"Chance", "Model", "Result", "Results"}


def signature(function):
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def members(cls):
    ours = [c for c in cls.__mro__ if c.__module__.startswith(("jointbounds", "powerflow"))]
    names = {name for c in ours for name in vars(c) if not name.startswith("_")}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls) if field.name[0] != "_"}
    return LISTED.get(cls.__name__, sorted(names))


def described(name, item):
    if inspect.isclass(item):
        built = item.__name__ not in NOT_BUILT and not issubclass(item, Exception)
        yield name + (signature(item) if built and not getattr(item, "_is_protocol", 0) else "")
        for member in members(item):
            yield from described(f"{name}.{member}", getattr(item, member, None))
    else:
        yield name + (signature(item) if callable(item) else "")


def interface():
    for module in map(import_module, MODULES):
        for name in sorted(module.__all__):
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    yield from (f"method {name}" for name in import_module("jointbounds.methods").NAMES)
    (commands,) = [action.choices for action in cli._parser()._actions if action.choices]
    for command, parser in commands.items():
        for action in parser._actions:
            yield f"jointbounds-feeder {command} {' '.join(action.option_strings) or action.dest}"


def test_the_interface_is_the_one_that_was_promised():
    assert list(interface()) == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
