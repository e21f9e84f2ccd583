"""Make a plug-in discoverable as an installer would, without installing it."""

import tomllib
from pathlib import Path

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "pgm-backend"


def register(monkeypatch, folder, name, entry_points):
    """Write a distribution's metadata into a folder, and put that on the import path."""
    metadata = folder / f"{name.replace('-', '_')}-0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 0\n")
    lines = []
    for group, points in entry_points.items():
        lines += [f"[{group}]", *(f"{key} = {target}" for key, target in points.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(folder)


def register_example(monkeypatch, folder):
    """The example plug-in, with the entry points that its own pyproject.toml declares."""
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    register(monkeypatch, folder, project["name"], project["entry-points"])
    monkeypatch.syspath_prepend(EXAMPLE)
