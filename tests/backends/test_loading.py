"""Choosing a backend, finding plug-ins, and naming buses."""

import ast
from types import SimpleNamespace

import numpy as np
import pytest

import powerflow_adapters
from powerflow_adapters import backends
from powerflow_adapters.backends import FeederError, Injections, load_feeder
from powerflow_adapters.backends.names import find_bus, find_nodes
from tests.backends import plug_ins, street


@pytest.mark.parametrize(
    ("source", "backend", "message"),
    [
        ("iee37", None, 'neither a file nor a built-in feeder .*Did you mean "ieee37"'),
        ("stret.m", None, 'Did you mean "street.m"'),
        ("nowhere/street.m", None, "neither a file"),
        ("x" * 5000, None, "neither a file"),
        (".", None, 'is a folder.*"street.m"'),
        ("street.raw", None, "type is unknown"),
        ("street.m", "opendss", 'cannot read street.m. Use "matpower" or "numpy"'),
        ("ieee37", "pandapower", 'Use "numpy"'),
        ("street.m", "matpowr", 'not installed. Did you mean "matpower"'),
        ("binary.m", None, "not a text file"),
        (37, None, "cannot be made from int"),
        (street.Smallest(), "numpy", "a backend already"),
        (street.Smallest, None, "a class"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else type(value).__name__,
)
def test_a_wrong_source_is_explained(tmp_path, monkeypatch, source, backend, message):
    monkeypatch.chdir(tmp_path)
    for name in ("street.m", "street.raw"):
        (tmp_path / name).write_text(street.matpower_text())
    (tmp_path / "binary.m").write_bytes(b"MATLAB 5.0 MAT-file\0\0")
    with pytest.raises(FeederError, match=message):
        load_feeder(source, backend=backend)


@pytest.mark.parametrize(
    ("file", "backend"), [("A b.M", None), ("a.m", "numpy"), ("a.txt", "matpower")]
)
def test_the_suffix_or_else_the_backend_chooses_the_reader(tmp_path, file, backend):
    (tmp_path / file).write_text(street.matpower_text())
    assert load_feeder(str(tmp_path / file), backend=backend).nodes == street.BUSES


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (["no_such_module:load"], "cannot be imported"),
        (["builtins:str"], "returned str"),
        (["builtins:str", "builtins:repr"], "Several plug-ins"),
    ],
)
def test_a_faulty_plug_in_is_named_and_harms_no_other(tmp_path, monkeypatch, targets, message):
    for number, target in enumerate(targets):
        points = {"jointbounds.backends": {"faulty": target}}
        plug_ins.register(monkeypatch, tmp_path, f"faulty{number}", points)
    with pytest.raises(FeederError, match=r'The backends here are .*"faulty"'):
        load_feeder("ieee37", backend="another")
    with pytest.raises(FeederError, match=message):
        load_feeder("ieee37", backend="faulty")
    assert len(load_feeder("ieee37").nodes) == 37


def test_the_example_plug_in_uses_only_public_names():
    public = {module.__name__: module.__all__ for module in (powerflow_adapters, backends)}
    tree = ast.parse((plug_ins.EXAMPLE / "jointbounds_pgm.py").read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    used = [(n.module, alias.name) for n in imports if "powerflow" in n.module for alias in n.names]
    assert used
    assert all(name in public.get(module, ()) for module, name in used)


def feeder_with(*nodes):
    return SimpleNamespace(nodes=nodes, voltages=None)


@pytest.mark.parametrize(
    ("name", "bus", "nodes"),
    [
        ("Main", "main", [0, 1]),
        (" MAIN.2 ", "main.2", [1]),
        ("main.1.2", "main.1.2", [0, 1]),
        (np.int64(712), "712", [2, 3]),
        ("712.1.2", "712.1.2", [2]),
        ("712.2", "712.2", [2, 3]),
        ("st. mary", "St. Mary", [4]),
        ("A", "A", [6]),
    ],
)
def test_names_find_their_nodes(name, bus, nodes):
    feeder = feeder_with("main.1", "main.2", "712.1.2", "712.2.3", "St. Mary", "a", "A")
    assert (find_bus(feeder, name), find_nodes(feeder, name)) == (bus, nodes)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("main.3", 'no such phase. Did you mean "main.1" or "main.2"'),
        ("mian.1", 'Did you mean "main"'),
        ("zzz", 'Its buses are "main", "ab" and "AB"'),
        ("Ab", 'could be "AB" or "ab"'),
        (712.1, 'Quote it: "712.1"'),
        (True, "not a name"),
    ],
)
def test_a_wrong_name_is_explained(name, message):
    with pytest.raises(FeederError, match=message):
        find_bus(feeder_with("main.1", "main.2", "ab", "AB"), name)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((("1", "2"), [1, 2], 1), r"needs \(draws, 2\)"),
        ((("1",), [[1], [2]], [1, 1, 1]), r"needs \(2,\)"),
        (("712", [[1, 2, 3]], 1), "sequence of names"),
    ],
)
def test_injections_check_their_shapes(arguments, message):
    with pytest.raises(ValueError, match=message):
        Injections(*arguments)
