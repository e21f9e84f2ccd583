"""The public names, signatures and attributes are promised for good.

`python -m tests.test_public_interface` records additions in public_interface.txt. It refuses to
drop or weaken a line. The manual's reference shows only the members that have a line there.

A class promises its fields, methods and properties. An attribute that `__init__` sets is promised
only if the docstring lists it under Attributes, or if it has a line already.
"""

import ast
import dataclasses
import inspect
import re
import sys
import textwrap
from importlib import import_module
from pathlib import Path

import griffe
import pytest

from jointbounds.rows.linear import Margins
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
# These classes promise only these methods and properties. The others serve the library itself.
LISTED = {
    "BlackBoxRows": ["replace"],
    "Chance": ["eps"],
    "Cone": [],
    "ConeProgram": ["solve", "value"],
    "Copula": ["value"],
    "Margins": ["loading", "mean", "std", "t"],
    "Mixture": ["value"],
    "Normal": ["value"],
    "Rows": ["margins", "replace", "system"],
    "Samples": ["value"],
    "StudentT": ["value"],
    "Trial": [
        "doubts",
        "estimates",
        "guaranteed",
        "remark",
        "solved",
        "status",
        "tangent_risk",
        "tangents",
        "x",
    ],
}
# Users are handed these, and never build one.
NOT_BUILT = {"Chance", "Margins", "Model", "Result", "Results", "Trial"}
# Users are handed these too, but they have no public name.
UNNAMED = {"jointbounds.Rows.margins.result": Margins}


def public_names():
    for module in map(import_module, MODULES):
        for name in sorted(module.__all__):
            yield f"{module.__name__}.{name}", getattr(module, name)


def pinned():
    return PINNED.read_text(encoding="utf-8").splitlines()


def name_of(line):
    return line.partition("(")[0]


def signature(function):
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def our_bases(cls):
    ours = ("jointbounds", "powerflow_adapters", __name__)
    return [base for base in cls.__mro__ if base.__module__.startswith(ours)]


def declared(cls):
    """The fields, methods and properties."""
    names = {name for base in our_bases(cls) for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return {name for name in names if not name.startswith("_")}


def assigned(cls):
    """The attributes that the class's code sets on `self`."""
    return {
        node.attr
        for base in our_bases(cls)
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base))))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", "") == "self"
        and not node.attr.startswith("_")
    }


def documented(cls):
    """The names under Attributes in the docstring."""
    section = re.search(r"^Attributes:\n((?: +.*\n?)+)", inspect.getdoc(cls) or "", re.M)
    return set(re.findall(r"^ {4}(\w+)(?: \(.*\))?:", section[1], re.M)) if section else set()


def members(name, cls, promised):
    kept = {line.removeprefix(f"{name}.") for line in map(name_of, promised)}
    offered, existing = declared(cls), declared(cls) | assigned(cls)
    if cls.__name__ in LISTED:
        offered &= set(LISTED[cls.__name__])
    return sorted(offered | (existing & (documented(cls) | kept)))


def described(name, item, promised):
    if not inspect.isclass(item):
        yield name + signature(item) if callable(item) else name
        return
    built = item.__name__ not in NOT_BUILT and not issubclass(item, Exception)
    yield name + signature(item) if built and not getattr(item, "_is_protocol", False) else name
    for member in members(name, item, promised):
        yield from described(f"{name}.{member}", getattr(item, member, None), promised)


def interface():
    promised = pinned()
    for name, item in [*public_names(), *UNNAMED.items()]:
        yield from described(name, item, promised)
    yield from (f"method {name}" for name in import_module("jointbounds.methods").NAMES)
    (commands,) = [action.choices for action in cli._parser()._actions if action.choices]
    for command, parser in commands.items():
        for action in parser._actions:
            yield f"jointbounds-feeder {command} {' '.join(action.option_strings) or action.dest}"


def parameters(line):
    """For each parameter: its position or None, whether it can be named, and its default."""
    text = re.sub(r"<[^<>]*>", "...", line[len(name_of(line)) :])
    args = ast.parse(f"def f{text}: pass").body[0].args
    positional = [*args.posonlyargs, *args.args]
    defaults = [None] * (len(positional) - len(args.defaults)) + args.defaults + args.kw_defaults
    found = {}
    for place, (arg, default) in enumerate(
        zip(positional + args.kwonlyargs, defaults, strict=True)
    ):
        found[arg.arg] = (
            place if arg in positional else None,
            arg not in args.posonlyargs,
            None if default is None else ast.unparse(default),
        )
    for stars, arg in (("*", args.vararg), ("**", args.kwarg)):
        if arg:
            found[stars] = (len(positional) if stars == "*" else None, False, "nothing")
    return found


def incompatibility(old, new):
    """Why a use that the old line allowed would fail or change with the new one, if it would."""
    if "(" not in old or "(" not in new:
        # A class that users never built may get a signature, but an attribute may not.
        is_class = name_of(old).rpartition(".")[2][:1].isupper()
        return None if old == new or (is_class and "(" in new) else "it is another kind of thing"
    before, after = parameters(old), parameters(new)
    for name, (place, named, default) in before.items():
        if name not in after:
            return f"{name} is gone"
        new_place, new_named, new_default = after[name]
        if place not in (None, new_place) or (named and not new_named):
            return f"{name} has moved"
        if default not in (None, new_default):
            return f"{name} has lost its default, {default}"
    required = [name for name in after if name not in before and after[name][2] is None]
    return f"{required[0]} is new and has no default" if required else None


def broken_promises(promised, present):
    by_name = {name_of(line): line for line in present}
    for old in promised:
        new = by_name.get(name_of(old))
        if new is None:
            yield f"REMOVED: {old}"
        elif why := incompatibility(old, new):
            yield f"CHANGED, so that {why}:\n  was {old}\n  now {new}"


def complaint(present):
    broken = "\n".join(broken_promises(pinned(), present))
    if not broken:
        return ""
    return (
        f"Programs that rely on the promised interface would break.\n{broken}\n"
        f"Restore it. Only a line that no release has had may be deleted from {PINNED.name}."
    )


def test_no_promise_is_broken():
    if message := complaint(list(interface())):
        pytest.fail(message, pytrace=False)


def test_every_addition_is_recorded():
    added = "\n".join(sorted(set(interface()) - set(pinned())))
    if added:
        pytest.fail(
            f"These lines are not in the pin:\n{added}\nIf they are meant to be promised for good, "
            "record them with `python -m tests.test_public_interface`.",
            pytrace=False,
        )


@pytest.mark.parametrize(
    ("new", "verdict"),
    [
        ("f(a, b=1, *, c=<factory>, **rest)", ""),
        ("f(a, b=1, d=0, *, e=2, c=<factory>, **others)", ""),
        ("f(a=0, b=1, c=<factory>, **rest)", ""),
        ("g(a, b=1, *, c=<factory>, **rest)", "REMOVED"),
        ("f(a, b=1, **rest)", "c is gone"),
        ("f(a, b=1, *, c=<factory>)", "** is gone"),
        ("f(a, d=0, b=1, *, c=<factory>, **rest)", "b has moved"),
        ("f(a, *, b=1, c=<factory>, **rest)", "b has moved"),
        ("f(a, /, b=1, *, c=<factory>, **rest)", "a has moved"),
        ("f(a, b=2, *, c=<factory>, **rest)", "b has lost its default"),
        ("f(a, b=1, *, d, c=<factory>, **rest)", "d is new"),
        ("f", "another kind"),
    ],
)
def test_a_broken_promise_is_told_from_an_addition(new, verdict):
    found = "".join(broken_promises(["f(a, b=1, *, c=<factory>, **rest)"], [new, "added"]))
    assert verdict in found
    assert bool(found) == bool(verdict)


def test_an_attribute_is_promised_only_if_it_is_documented_or_pinned():
    class Thing:
        """A thing.

        Attributes:
            listed: It is in the manual.
            stale: It is not set.
        """

        def __init__(self):
            self.listed, self.released = 1, 2
            self.internal = self._private = 3

    promised = ["Thing.released", "Thing.gone"]
    present = list(described("Thing", Thing, promised))
    assert present == ["Thing()", "Thing.listed", "Thing.released"]
    assert list(broken_promises(promised, present)) == ["REMOVED: Thing.gone"]


def test_the_reference_hides_internal_members_and_shows_examples_as_code():
    hook = PINNED.parents[1] / "docs" / "hooks" / "reference.py"
    extensions = griffe.load_extensions(str(hook))
    core = griffe.load("jointbounds", search_paths=[PINNED.parents[1]], extensions=extensions)
    assert {"margins", "eps", "__init__"} <= set(core["Rows"].members)
    assert not {"noise_slopes", "folded"} & set(core["Rows"].members)
    assert "```pycon\n>>> boole(" in core["bounds.boole"].docstring.value


if __name__ == "__main__":
    lines = list(interface())
    if refusal := complaint(lines):
        sys.exit(refusal)
    PINNED.write_text("\n".join(lines) + "\n", encoding="utf-8")
