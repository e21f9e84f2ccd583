"""Imports run one way, files keep their secrets, and the adapters are a client like any other.

Each check takes a mapping from module names to their syntax trees, so that small made-up packages
can show that it finds what it should.
"""

import ast
import re
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import test_public_interface as public

ROOT = Path(__file__).parents[1]
LAYERS = {
    "jointbounds": [
        "bounds",
        "gaussian",
        "laws",
        "conic",
        "rows",
        "search",
        "methods",
        "nonlinear",
        "matrix_form",
        "modeling",
        "strategies",
    ],
    "powerflow_adapters": [
        "feeders",
        "backends",
        "opf",
        "constraints",
        "inputs",
        "results",
        "hosting",
        "report",
        "definition",
        "run",
        "study",
        "cli",
        "__main__",
    ],
}


def parsed(files):
    """From paths and their text to module names and their trees, with every import absolute."""
    modules = {}
    for path, text in files.items():
        parts, tree = Path(path).with_suffix("").parts, ast.parse(text)
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                node.module = resolve_name(relative, ".".join(parts[:-1]))
        modules[".".join(parts).removesuffix(".__init__")] = tree
    return modules


@cache
def source(*packages):
    paths = sorted(path for package in packages for path in (ROOT / package).rglob("*.py"))
    return parsed({path.relative_to(ROOT): path.read_text(encoding="utf-8") for path in paths})


def imports(tree):
    """Each imported name in full, wherever it stands, with the name that it is bound to."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, alias.asname or alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                yield f"{node.module}.{alias.name}", alias.asname or alias.name


@cache
def uses(tree):
    """The imported names, and those reached through them, such as jointbounds.methods.Boole."""
    found = {full for full, _ in imports(tree)}
    origins = {bound: full for full, bound in imports(tree)}
    for node in ast.walk(tree):
        path = []
        while isinstance(node, ast.Attribute):
            node, path = node.value, [node.attr, *path]
        if path and isinstance(node, ast.Name) and node.id in origins:
            found.add(".".join([origins[node.id], *path]))
    return sorted(found)


def is_lazy(tree):
    return any(getattr(node, "name", "") == "__getattr__" for node in tree.body)


def home_of(name, modules):
    """The module that a name is taken from, behind any lazy re-export. None if it is not ours."""
    module, member = name, ""
    while module and module not in modules:
        module, _, member = module.rpartition(".")
    if module and is_lazy(modules[module]):
        for full, bound in imports(modules[module]):
            if bound == member and full != name:
                return home_of(full, modules)
    return module or None


def import_cycles(modules):
    """Cycles that leave none behind once the first import of each is gone."""
    graph = {
        name: sorted({home_of(used, modules) for used in uses(tree)} - {name, None})
        for name, tree in modules.items()
        if not is_lazy(tree)
    }
    while True:
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            cycle = error.args[1][::-1]
            graph[cycle[0]].remove(cycle[1])
            yield " -> ".join(cycle)
        else:
            return


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_in(tree):
    """The names that a file gives to its own objects' members."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for statement in node.body:
                targets = getattr(statement, "targets", [getattr(statement, "target", statement)])
                for target in targets:
                    parts = getattr(target, "elts", [target])
                    names |= {getattr(part, "id", getattr(part, "name", "")) for part in parts}
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            # A private variable, such as a thread's locals, is the file's own object too.
            in_private_variable = is_private(getattr(node.value, "id", ""))
            if is_own(node) or in_private_variable:
                names.add(node.attr)
    return names


def is_own(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def others_attributes(tree):
    """The line and name of each attribute that a file reaches for in another object."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not is_own(node):
            yield node.lineno, node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            name = getattr(node.args[1], "value", None) if len(node.args) > 1 else None
            if isinstance(name, str) and ast.unparse(node.args[0]) != "self":
                yield node.lineno, name


def private_uses(modules):
    """An attribute is known by its name: one that none of our files defines is a third party's."""
    defined = {name: defined_in(tree) for name, tree in modules.items()}
    ours = set().union(*defined.values())
    for name, tree in modules.items():
        for used in uses(tree):
            home = home_of(used, modules)
            if home and any(map(is_private, used.split(".")[: home.count(".") + 2])):
                yield f"{name} imports {used}"
        for line, attribute in others_attributes(tree):
            if is_private(attribute) and attribute in ours and attribute not in defined[name]:
                yield f"{name}, line {line}, uses .{attribute}"


def unlisted_uses(client, promised, internal):
    """Names of the core that are not promised, and attributes that only its internals have.

    Types are not inferred, so an internal member passes if the client has one of the same name.
    """
    parents = {name.rpartition(".")[0] for name in promised}
    own = set().union(*map(defined_in, client.values()))
    for name, tree in client.items():
        for used in uses(tree):
            parent, _, last = used.rpartition(".")
            is_known = used in promised or used in parents or last.startswith("__")
            # What lies beyond a promised function or constant, such as NAMES.index, is Python's.
            is_beyond = parent in promised and parent not in parents
            if used.split(".")[0] == "jointbounds" and not (is_known or is_beyond):
                yield f"{name} uses {used}"
        for line, attribute in others_attributes(tree):
            if attribute in internal and attribute not in own:
                yield f"{name}, line {line}, uses .{attribute}"


def internal_members(promised):
    """Members of the core's public classes whose names no promise or common type shares."""
    classes = [
        item
        for name, item in public.public_names()
        if name.startswith("jointbounds") and isinstance(item, type)
    ]
    names = set().union(*(public.declared(cls) | public.assigned(cls) for cls in classes))
    common = (dict, list, str, Path, re.Match, np, np.ndarray, np.ufunc, pd.DataFrame)
    return names.difference({name.rpartition(".")[2] for name in promised}, *map(dir, common))


def require_none(faults):
    if report := "\n".join(faults):
        pytest.fail(report, pytrace=False)


@pytest.mark.parametrize("package", LAYERS)
def test_no_layer_imports_a_higher_one(package):
    layers = LAYERS[package]
    for module, tree in source(package).items():
        if module != package:
            higher = layers[layers.index(module.split(".")[1]) + 1 :]
            for name, _ in imports(tree):
                root, *rest = name.split(".")
                assert not (root == package and set(rest[:1]) & set(higher)), (module, name)


def test_the_core_knows_no_adapters_and_only_modeling_knows_cvxpy():
    for module, tree in source("jointbounds").items():
        roots = {name.split(".")[0] for name, _ in imports(tree)}
        assert "powerflow_adapters" not in roots, module
        assert "cvxpy" not in roots or module.startswith("jointbounds.modeling"), module


def test_no_files_import_each_other_in_a_ring():
    require_none(import_cycles(source(*LAYERS)))


def test_no_file_uses_the_private_names_of_another():
    require_none(private_uses(source(*LAYERS)))


def test_the_adapters_use_only_what_the_core_promises():
    promised = set(map(public.name_of, public.interface()))
    adapters = source("powerflow_adapters")
    assert any("jointbounds.solve" in uses(tree) for tree in adapters.values())
    require_none(unlisted_uses(adapters, promised, internal_members(promised)))


LAZY = "if TYPE_CHECKING:\n from p.a import A\n from p.b import B\ndef __getattr__(name): ..."


@pytest.mark.parametrize(
    ("init", "b", "cycles"),
    [
        ("", "", 0),
        ("", "import p.a", 1),
        ("", "from . import a", 1),
        ("", "def f():\n from p.a import A", 1),
        ("", "if TYPE_CHECKING:\n from p.a import A", 1),
        ("from p.a import A", "from p import version", 1),
        (LAZY, "from p import version", 0),
        (LAZY, "from p import A", 1),
        (LAZY, "import p as q\nq.A()", 1),
    ],
)
def test_a_ring_is_found_however_it_is_hidden(init, b, cycles):
    modules = parsed({"p/__init__.py": init, "p/a.py": "from p.b import B", "p/b.py": b})
    assert len(list(import_cycles(modules))) == cycles


@pytest.mark.parametrize(
    ("text", "faults"),
    [
        ("from p.a import _LIMIT", 1),
        ("from p import a\na._LIMIT", 1),
        ("from p.a import A\nA._step", 1),
        ("thing._state", 1),
        ("thing._state = 1", 1),
        ("self.thing._step()", 1),
        ("getattr(thing, '_state', None)", 1),
        ("class B(A):\n def f(self): return self._state, super()._step()", 0),
        ("class B:\n _state = 0\nother._state", 0),
        ("pair._replace(low=0), parser._actions, foreign._LIMIT, thing.__doc__", 0),
        ("from scipy import _lib", 0),
    ],
)
def test_a_private_name_is_found_unless_it_is_inherited_or_foreign(text, faults):
    owner = "_LIMIT = 1\nclass A:\n def _step(self): self._state = 0"
    assert len(list(private_uses(parsed({"p/a.py": owner, "p/b.py": text})))) == faults


@pytest.mark.parametrize(
    ("text", "is_allowed"),
    [
        ("jb.solve(program, []).x, jb.methods.NAMES.index('boole'), jb.__version__", True),
        ("from jointbounds.methods import Boole", True),
        ("from jointbounds.rows.linear import Rows", False),
        ("jb.methods.names.method_for('boole')", False),
        ("jb.Rows.noise_slopes", False),
        ("solution.known_risks", False),
        ("program.speck_rows", False),
    ],
)
def test_a_client_that_reaches_into_the_core_is_found(text, is_allowed):
    promised = set(map(public.name_of, public.pinned()))
    client = parsed({"client.py": f"import jointbounds as jb\n{text}"})
    assert is_allowed == (not list(unlisted_uses(client, promised, internal_members(promised))))
