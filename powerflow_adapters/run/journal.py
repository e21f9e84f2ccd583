"""The solved steps of unfinished runs, kept safe from a kill or a full disk."""

import json
import logging
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from powerflow_adapters.results.outcomes import Outcomes
from powerflow_adapters.results.storage import ResultsError

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_COMMITS = 0.4


class _DamagedError(ResultsError):
    pass


class Codec(NamedTuple):
    """From a part of a run to a text and two blobs, and back."""

    encode: Callable[[Any], tuple[str, bytes, bytes]]
    decode: Callable[[str, bytes, bytes], Any]


class Journal:
    """An SQLite file that one process holds at a time. The system frees it when that one ends.

    Steps are filed under the fingerprint of their inputs, so runs never see each other's. They
    are `Outcomes`, unless another codec is given.
    """

    def __init__(self, path: Path, codec: Codec | None = None) -> None:
        self._path, self._codec = path, codec or Codec(_encoded, _decoded)
        self._waiting: list[tuple[str, int, Any]] = []
        self._committed_at = time.monotonic()
        try:
            self._open()
        except _DamagedError:
            log.warning(
                "%s was damaged, and is made anew. Finished results do not need it, but an "
                "interrupted run starts afresh.",
                path,
            )
            path.unlink()
            self._open()

    def _open(self) -> None:
        with self._explained():
            self._db = sqlite3.connect(self._path, timeout=0.5)
            try:
                # Taking the lock before keeping it lets one of two simultaneous runs win.
                self._db.executescript("""
                    PRAGMA auto_vacuum = FULL;
                    BEGIN EXCLUSIVE;
                    PRAGMA locking_mode = EXCLUSIVE;
                    CREATE TABLE IF NOT EXISTS parts (inputs, start, shape, texts, numbers);
                    CREATE TABLE IF NOT EXISTS written (checksum PRIMARY KEY);
                    COMMIT;
                    PRAGMA journal_mode = TRUNCATE;
                """)
                if (found := self._db.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                    raise sqlite3.DatabaseError(found)
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        """Store what still waits, and free the file."""
        try:
            self.commit()
        finally:
            self._db.close()

    def add(self, inputs: Mapping[str, str], start: int, part: Any) -> None:
        """Keep solved steps. Parts that come in quick succession reach the disk together."""
        self._waiting.append((_key(inputs), start, part))
        if time.monotonic() - self._committed_at >= _SECONDS_BETWEEN_COMMITS:
            self.commit()

    def commit(self) -> None:
        """Put all steps that were added on the disk."""
        rows = [(key, start, *self._codec.encode(part)) for key, start, part in self._waiting]
        with self._explained(), self._db:
            self._db.executemany("INSERT INTO parts VALUES (?, ?, ?, ?, ?)", rows)
        self._waiting.clear()
        self._committed_at = time.monotonic()

    def parts(self, inputs: Mapping[str, str]) -> Iterator[tuple[int, Any]]:
        """The steps that were solved with these inputs, each run of them with its first index."""
        query = "SELECT start, shape, texts, numbers FROM parts WHERE inputs = ?"
        with self._explained():
            for start, *encoded in self._db.execute(query, [_key(inputs)]):
                try:
                    part = self._codec.decode(*encoded)
                except (zlib.error, ValueError, TypeError, KeyError):
                    log.warning("Some steps in %s are damaged, and are solved again.", self._path)
                else:
                    yield start, part

    def latest_inputs(self) -> dict[str, str] | None:
        """The fingerprint of the run that was interrupted last."""
        with self._explained():
            row = self._db.execute("SELECT inputs FROM parts ORDER BY rowid DESC").fetchone()
        with suppress(ValueError, TypeError):  # there is none, or it is damaged
            return dict(json.loads(row[0]))
        return None

    def forget(self, inputs: Mapping[str, str]) -> None:
        """Drop the steps of a run whose outputs are complete."""
        self._waiting.clear()
        with self._explained(), self._db:
            self._db.execute("DELETE FROM parts WHERE inputs = ?", [_key(inputs)])

    def note_written(self, checksums: Iterable[str]) -> None:
        """Remember files as a study's own, so that they are known without their summary."""
        with self._explained(), self._db:
            self._db.executemany("REPLACE INTO written VALUES (?)", [[c] for c in checksums])

    def has_written(self) -> bool:
        """Whether a run has ever put its files in this folder."""
        with self._explained():
            return self._db.execute("SELECT 1 FROM written").fetchone() is not None

    def was_written(self, checksum: str) -> bool:
        """Whether `note_written` was given this checksum."""
        with self._explained():
            query = "SELECT 1 FROM written WHERE checksum = ?"
            return self._db.execute(query, [checksum]).fetchone() is not None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
            if code.startswith("SQLITE_BUSY"):
                raise ResultsError(
                    f"Another study is writing to {self._path.parents[1]}. "
                    "Wait for it to end, or choose another folder with --out."
                ) from None
            if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
                raise _DamagedError(
                    f"{self._path} is damaged ({error}). Give the same command again."
                ) from None
            raise OSError(f"{self._path} cannot be written: {error}") from error


def _key(inputs: Mapping[str, str]) -> str:
    return json.dumps(inputs, sort_keys=True)


def _encoded(part: Outcomes) -> tuple[str, bytes, bytes]:
    """Columns are stored with their names, so that a reader need not know the same ones."""
    texts = {name: v.tolist() for name, v in part.columns.items() if v.dtype == object}
    names = [name for name in part.columns if name not in texts]
    sizes = [*part.alpha.shape, part.positions.shape[-1], part.cap_kw is not None]
    shape = {"sizes": sizes, "numbers": names}
    arrays = [*(part.columns[name] for name in names), *part.by_site().values(), part.positions]
    numbers = np.concatenate([array.ravel() for array in arrays]).astype("<f8")
    # Besides saving room, zlib's checksum tells of damage.
    return (
        json.dumps(shape),
        zlib.compress(json.dumps(texts).encode(), 1),
        zlib.compress(numbers.tobytes(), 1),
    )


def _decoded(shape: str, texts: bytes, numbers: bytes) -> Outcomes:
    stored = json.loads(shape)
    part = Outcomes.blank(*stored["sizes"])
    for name, values in json.loads(zlib.decompress(texts)).items():
        if name in part.columns:
            part.columns[name][:] = values
    unknown = np.empty(stored["sizes"][:2])
    columns = [part.columns.get(name, unknown) for name in stored["numbers"]]
    rest = np.frombuffer(zlib.decompress(numbers), dtype="<f8")
    for array in [*columns, *part.by_site().values(), part.positions]:
        array[:], rest = rest[: array.size].reshape(array.shape), rest[array.size :]
    return part
