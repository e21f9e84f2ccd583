"""The output folder: one writer at a time, whole files only, and nothing lost."""

import errno
import hashlib
import itertools
import logging
import os
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from powerflow_adapters.results import storage
from powerflow_adapters.results.fingerprint import changes, file_checksum
from powerflow_adapters.results.record import Record
from powerflow_adapters.results.seal import is_as_written, is_intact
from powerflow_adapters.results.storage import (
    DATA_FILES,
    LOAD_FACTORS,
    REPORT,
    SUMMARY,
    ResultsError,
)
from powerflow_adapters.run.journal import Codec, Journal

log = logging.getLogger(__name__)

_WORKSPACE = ".jointbounds"
_REPORT_MARK = b'<meta name="generator" content="jointbounds'
_SUMMARY_MARK = f'"generator": "{storage.GENERATOR}"'.encode()


class Outputs(NamedTuple):
    """The names of the files that one kind of run can leave, and how its journal is kept."""

    tables: Sequence[str]
    summary: str
    report: str
    journal: str
    codec: Codec | None = None


class Folder:
    """A folder that this process has to itself, inside a `with` block.

    The summary arrives after the tables and leaves after them, so a folder that has one is whole.
    `unwanted` are those of the outputs that this run does not write.
    """

    def __init__(self, path: Path, outputs: Outputs, unwanted: Sequence[str] = ()) -> None:
        self.path, self._outputs = path, outputs
        names = (*outputs.tables, outputs.summary, outputs.report)
        self._wanted = [name for name in names if name not in unwanted]
        self._workspace = path / _WORKSPACE

    def __enter__(self) -> Self:
        try:
            if self.path.is_file():
                raise ResultsError(f"{self.path} is a file. Give a folder for the results.")
            if not self._workspace.exists():
                self._refuse_others_files(None)  # before anything is added to the folder
            self._workspace.mkdir(parents=True, exist_ok=True)
            if not all(os.access(folder, os.W_OK) for folder in (self.path, self._workspace)):
                raise PermissionError(errno.EACCES, "It is read-only")
        except OSError as error:
            if error.errno == errno.ENOSPC:
                raise
            raise ResultsError(
                f"{self.path} cannot take the results: {error.strerror}. Choose another folder."
            ) from None
        self.journal = Journal(self._workspace / self._outputs.journal, self._outputs.codec)
        try:
            self._refuse_others_files(self.journal)
        except BaseException:
            self.journal.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.journal.close()

    def holds(self, inputs: Mapping[str, str]) -> bool:
        """Whether the finished results of these inputs are here, just as they were written."""
        summary = self._summary()
        if summary.get("inputs") != inputs:
            return False
        changed = [self._outputs.summary]
        if is_intact(summary):
            tables = [self.path / name for name in self._outputs.tables if name in self._wanted]
            changed = [
                path.name
                for path in tables
                if not (path.is_file() and is_as_written(path, summary["files"].get(path.name)))
            ]
        if changed:
            log.warning("Changed or missing in %s: %s.", self.path, ", ".join(changed))
        return not changed

    def make_room(self, inputs: Mapping[str, str]) -> None:
        """Say how these inputs differ from the last run's, and move its outputs out of the way."""
        finished = self._summary().get("inputs")
        before = finished or self.journal.latest_inputs()
        if isinstance(before, dict) and before != inputs:
            log.warning(
                "The inputs changed since the %s run in %s: %s. None of its steps are reused.",
                "last" if finished else "interrupted",
                self.path,
                changes(before, inputs),
            )
        self._set_aside(self._own_files(self.journal))

    def put(
        self,
        tables: Mapping[str, Iterable[str]],
        summary: Callable[[Mapping[str, str]], str],
        inputs: Mapping[str, str],
    ) -> None:
        """Write the tables, and the summary that is made from their checksums."""
        staged = {name: self._workspace / name for name in (*tables, self._outputs.summary)}
        try:
            checksums = {name: _write(staged[name], pieces) for name, pieces in tables.items()}
            _write(staged[self._outputs.summary], [summary(checksums)])
            self.journal.note_written(checksums.values())
            self._refuse_others_files(self.journal)  # a long run gives them time to appear
            self._set_aside(self._own_files(self.journal))
            for name, path in staged.items():
                path.replace(self.path / name)
        finally:
            for path in staged.values():
                path.unlink(missing_ok=True)
        self.journal.forget(inputs)

    def add_report(self, render: Callable[[], str]) -> None:
        """If it is wanted, and missing or no longer the page that the results give."""
        path = self.path / self._outputs.report
        if path.name not in self._wanted:
            return
        page = render()
        if path.exists():
            if path.read_bytes().replace(b"\r\n", b"\n") == page.encode(errors="replace"):
                return
            log.warning("%s was cut short or edited, and is written again.", path)
            self._set_aside([path.name])
        write_whole(path, [page], scratch=self._workspace / path.name)

    def _summary(self) -> dict[str, Any]:
        with suppress(ResultsError):
            return storage.read_summary(self.path, self._outputs.summary)
        return {}

    def _own_files(self, journal: Journal | None) -> list[str]:
        """The outputs of an earlier study that are here, the summary last."""
        summary, outputs = self._summary(), self._outputs

        def is_own(path: Path) -> bool:
            if journal is not None and journal.has_written() and not path.stat().st_size:
                return True  # as a copy to a full disk leaves it
            if path.name == outputs.report:
                return _is_marked(path, _REPORT_MARK)
            if path.name == outputs.summary:
                return bool(summary) or _is_marked(path, _SUMMARY_MARK)
            if path.name in summary.get("files", ()):
                return True
            return journal is not None and journal.was_written(file_checksum(path))

        paths = [self.path / name for name in (*outputs.tables, outputs.report, outputs.summary)]
        return [path.name for path in paths if path.is_file() and is_own(path)]

    def _refuse_others_files(self, journal: Journal | None) -> None:
        own = self._own_files(journal)
        others = [n for n in self._wanted if n not in own and os.path.lexists(self.path / n)]
        if others:
            raise ResultsError(
                f"{self.path} already holds {', '.join(others)}, which no study wrote. Nothing "
                "was replaced. Choose another folder with --out, or move what is in the way."
            )

    def _set_aside(self, names: Sequence[str]) -> None:
        """Move all of these files or none, since a part of them would load in neither folder."""
        if not names:
            return
        shelf = self.path / "earlier"
        if os.path.lexists(shelf) and not shelf.is_dir():
            raise ResultsError(f"{shelf} is in the way of the folder for earlier results. Move it.")
        folders = (shelf / str(number) for number in itertools.count(1))
        earlier = next(folder for folder in folders if not os.path.lexists(folder))
        earlier.mkdir(parents=True)
        try:
            for name in names:
                (self.path / name).rename(earlier / name)
        except BaseException as error:
            for moved in earlier.iterdir():
                moved.rename(self.path / moved.name)
            earlier.rmdir()
            with suppress(OSError):
                shelf.rmdir()
            if isinstance(error, PermissionError):
                raise ResultsError(
                    f"{self.path / name} cannot be moved to make room. It may be open in Excel or "
                    "another program. Close it and try again, or choose another folder with "
                    "--out. The earlier results are as they were."
                ) from None
            raise
        log.warning(
            "The earlier %s now in %s.", "results are" if names[1:] else f"{names[0]} is", earlier
        )


class OutputFolder(Folder):
    """A study's. `report` and `loads` say whether the outputs include those two optional files."""

    def __init__(self, path: Path, *, report: bool, loads: bool = False) -> None:
        outputs = Outputs((*DATA_FILES, LOAD_FACTORS), SUMMARY, REPORT, "progress.sqlite")
        unwanted = [name for name, on in ((LOAD_FACTORS, loads), (REPORT, report)) if not on]
        super().__init__(path, outputs, unwanted)

    def publish(self, record: Record) -> None:
        """Write all outputs."""
        self.put(storage.data_files(record), partial(storage.summary_text, record), record.inputs)
        self.complete(record)

    def complete(self, record: Record) -> None:
        """Add the report, if it is wanted."""
        self.add_report(partial(_rendered, record))


def write_report(record: Record, path: Path) -> None:
    """Write a study's report."""
    write_page(partial(_rendered, record), path)


def write_page(render: Callable[[], str], path: Path) -> None:
    """Write a report as a whole or not at all. It replaces nothing but another report."""
    if os.path.lexists(path) and not (path.is_file() and _is_marked(path, _REPORT_MARK)):
        raise ResultsError(f"{path} exists and is not a study's report. Choose another name.")
    write_whole(path, [render()])


def _rendered(record: Record) -> str:
    from powerflow_adapters.report.page import render  # Jinja is slow to import

    return render(record)


def write_whole(path: Path, pieces: Iterable[str | bytes], *, scratch: Path | None = None) -> None:
    """Write a file as a whole or not at all, in place of any that is there."""
    if not path.parent.is_dir():
        raise ResultsError(f"{path} cannot be written: there is no folder {path.parent}.")
    scratch = scratch or path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        _write(scratch, pieces)
        scratch.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error  # not the scratch file
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_new(path: Path, text: str) -> None:
    """Write a small file, unless one of that name exists."""
    try:
        file = path.open("x", encoding="utf-8")
    except FileExistsError:
        raise ResultsError(
            f"{path} exists already and was left alone. Give another name."
        ) from None
    except OSError as error:
        raise ResultsError(f"{path} cannot be written: {error.strerror}.") from None
    try:
        with file:
            file.write(text)
    except BaseException:
        path.unlink()
        raise


def _is_marked(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        return mark in file.read(2048)


def _write(path: Path, pieces: Iterable[str | bytes]) -> str:
    """Write a file through to the disk, and return its SHA-256."""
    checksum = hashlib.sha256()
    with path.open("wb") as file:
        for piece in pieces:
            content = piece.encode(errors="replace") if isinstance(piece, str) else piece
            checksum.update(content)
            file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return checksum.hexdigest()
