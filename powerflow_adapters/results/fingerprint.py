"""Digests of everything that a study's numbers depend on, so that two runs are never mixed."""

import hashlib
import json
import platform
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from powerflow_adapters.backends import Backend, HasControls, HasRatings, Injections, Layout
from powerflow_adapters.opf import Site

FEEDER = "the feeder's model"

_DIGEST_MARK = "#"
_LONGEST_PLAIN_VALUE = 100


def file_checksum(path: str | Path) -> str:
    """A file's SHA-256."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_checksums(paths: Iterable[str | Path]) -> dict[str, str]:
    """The SHA-256 of each file, by path; empty for one that is gone."""
    return {str(path): file_checksum(path) if Path(path).is_file() else "" for path in paths}


def digest(*values: Any) -> str:
    """A short text that changes with any of these arrays or JSON values."""
    checksum = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            checksum.update(repr(value.shape).encode())
            checksum.update(np.ascontiguousarray(value, dtype="<f8").tobytes())
        else:
            checksum.update(json.dumps(value, sort_keys=True).encode())
    return _DIGEST_MARK + checksum.hexdigest()[:24]


def shown(value: Any) -> str:
    """A setting as it is if it is short, so that a change can be quoted; or else its digest."""
    text = json.dumps(value, sort_keys=True, ensure_ascii=False)
    return text if len(text) <= _LONGEST_PLAIN_VALUE and "{" not in text else digest(value)


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """Name the inputs that differ, with their values where those are short."""
    described = []
    for key, new in now.items():
        # A key comes or goes only with a method or a release, and those are named anyway.
        old = before.get(key, new)
        if old != new:
            opaque = old.startswith(_DIGEST_MARK) or new.startswith(_DIGEST_MARK)
            described.append(key if opaque else f"{key} (from {old} to {new})")
    return ", ".join(described)


def feeder_files(layout: Layout, path: Path | None) -> list[str]:
    """Those that a backend says it read, and the main one at `path` if it does not name that."""
    files = list(layout.files)
    if path is not None and path.resolve() not in (Path(file).resolve() for file in files):
        files.append(str(path.resolve()))
    return files


def ratings_digest(feeder: Backend) -> str:
    """Of a feeder in memory, they change no voltage, so `feeder_digest` would miss them."""
    ratings = feeder.ratings() if isinstance(feeder, HasRatings) else ()
    return digest([(one.element, float(one.value), bool(one.stated)) for one in ratings])


def feeder_digest(feeder: Backend, sites: Sequence[Site], checksums: Mapping[str, str]) -> str:
    """The feeder's files, and how it behaves, which is all there is to know of one in memory."""
    power_kva = np.outer([0.0, 0.5 + 0.1j], [site.kw for site in sites])
    buses = tuple(site.bus for site in sites)
    v_pu = feeder.voltages(Injections(buses, power_kva, np.array([1.0, 0.5])))
    positions = []
    if isinstance(feeder, HasControls) and not checksums:
        start = feeder.positions()
        feeder.settle(Injections(buses, power_kva[1:], np.array([0.5])))
        positions = [start, feeder.positions()]
        feeder.set_positions(start)
    rounded = np.nan_to_num(v_pu).round(10)
    return digest(sorted(checksums.values()), list(feeder.nodes), rounded, positions)


def versions() -> dict[str, str]:
    """Of the software behind the numbers."""
    import clarabel
    import scipy

    import jointbounds as jb

    return {
        "jointbounds": jb.__version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "clarabel": clarabel.__version__,
    }


@cache
def code_digest() -> str:
    """This package's source, which can change in a clone while its version stays."""
    import jointbounds as jb

    packages = (Path(jb.__file__).parent, Path(__file__).parents[1])
    checksums = [
        hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
        for package in packages
        for path in package.rglob("*.py")
    ]
    return digest(sorted(checksums))
