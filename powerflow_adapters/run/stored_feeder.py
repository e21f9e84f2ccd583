"""The feeder behind stored results, opened again and found to be the same."""

import os
from pathlib import Path
from typing import Any

from powerflow_adapters.backends import Backend, FeederError, HasGenerators, load_feeder
from powerflow_adapters.backends.loading import is_built_in
from powerflow_adapters.backends.names import layout_of
from powerflow_adapters.results import fingerprint
from powerflow_adapters.results.record import Origin, Record
from powerflow_adapters.results.sites import site_of
from powerflow_adapters.results.storage import ResultsError

_REMEDY = "Name the feeder as it was with --feeder (in Python, feeder=), or run the study again."


def stored_feeder(
    record: Record, named: Any, folder: Path | None, notes: list[str]
) -> tuple[Backend, list[str]]:
    """The study's feeder with its own PV, and its files.

    Args:
        record: The results.
        named: What the user says that the feeder is, or None.
        folder: Where the results lie, if they do.
        notes: Takes what the user should know.
    """
    source = _found(record, folder) if named is None else named
    is_path = isinstance(source, str | os.PathLike) and not is_built_in(source)
    backend = None if isinstance(source, Backend) else record.settings["backend"]
    feeder = load_feeder(source, backend=backend)
    files = fingerprint.feeder_files(
        layout_of(feeder), Path(source).expanduser() if is_path else None
    )
    checksums, origin = fingerprint.file_checksums(files), record.origin
    if origin and origin.checksums and checksums:
        if sorted(checksums.values()) != origin.checksums:
            raise _changed(
                [p for p, own in checksums.items() if own not in origin.checksums] or files
            )
    elif not _has_same_digest(record, feeder, checksums):
        # The first release kept only a digest of files and voltages, which a new engine changes.
        if origin or named is None or tuple(feeder.nodes) != record.nodes:
            raise ResultsError(f"This is not the feeder that the study was run on. {_REMEDY}")
        notes.append(
            "The feeder has the study's nodes, but its files or its voltages differ from then. "
            "Results of the first release cannot tell which, so run the study again to be sure."
        )
    return feeder, files


def as_studied(record: Record, feeder: Backend) -> Backend:
    """Without the model's own PV, if the study took those as sites."""
    if record.settings["existing_pv"] and isinstance(feeder, HasGenerators):
        return feeder.without_generators()
    return feeder


def _found(record: Record, folder: Path | None) -> str | Path:
    """Where the study read it, or where it would be if it had moved along with the results."""
    name, origin = record.settings["feeder"], record.origin
    if is_built_in(name):
        return str(name)
    if origin and origin.path is None:
        raise ResultsError(f"The study's feeder was an object in memory, not a file. {_REMEDY}")
    relative = Path(name.replace("\\", "/")).expanduser()
    places = [Path(origin.path)] if origin and origin.path else []
    if folder is not None:
        places += [base / relative for base in (folder.absolute().parent, folder)]
    present = [path for path in [*places, relative] if os.path.isfile(path)]
    if not present:
        raise ResultsError(f"The feeder {[*places, relative][0]} is gone. {_REMEDY}")
    # A model may be a script, so a file is opened only once it is known to be the study's.
    same = [path for path in present if _may_be_of(origin, path)]
    if not same:
        raise _changed([str(present[0])])
    return same[0]


def _may_be_of(origin: Origin | None, path: Path) -> bool:
    return origin is None or fingerprint.file_checksum(path) in origin.checksums


def _has_same_digest(record: Record, feeder: Backend, checksums: dict[str, str]) -> bool:
    sites, bare = [site_of(entry) for entry in record.settings["pv"]], as_studied(record, feeder)
    try:
        return record.inputs.get(fingerprint.FEEDER, "") in (
            fingerprint.feeder_digest(bare, sites, files) for files in (checksums, {})
        )
    except FeederError:  # it lacks a site's bus
        return False


def _changed(paths: list[str]) -> ResultsError:
    return ResultsError(
        f"{paths[0]} is not as the study read it, so the set-points may not be safe with it. "
        + _REMEDY
    )
