"""Run a .dss script line by line, without the commands that show or write things.

Following Redirect here rather than in the engine gives every error its file and line, and lets
a script written on Windows find its files despite backslashes and letter case.
"""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from powerflow_adapters.backends.files import read_text
from powerflow_adapters.backends.protocol import FeederError

_OUTPUT_COMMANDS = frozenset({
    "_showcontrolqueue", "about", "alignfile", "closedi", "comhelp", "comparecases", "connect",
    "cvrtloadshapes", "di_plot", "disconnect", "dump", "export", "exportoverloads",
    "exportvviolations", "fileedit", "formedit", "help", "panel", "plot", "quit", "save", "show",
    "top", "uuids", "vdiff", "visualize", "yearlycurves",
})  # fmt: skip
_REFUSED_COMMANDS = {
    "doscmd": "starts another program",
    "newactor": "starts a parallel run",
    "clone": "starts a parallel run",
}
_COORDINATE_COMMANDS = ("buscoords", "latlongcoords")
_CONTROLS_DID_NOT_REST = 485

_VALUE = r"""(?:"[^"]*"|'[^']*'|\[[^\]]*\]|\([^)]*\)|\{[^}]*\}|[^\s,!)\]}"']+)"""
_FIRST_WORD = re.compile(r"([^\s,=!]+)\s*(=?)")
_ARGUMENT = re.compile(rf"[\s,]*(?:\w+\s*=\s*)?({_VALUE})")
# The engine takes any beginning of a property's name.
_FILE_NAMES = "|".join(
    ["file"]
    + [name[:n] for name in ("csvfile", "pqcsvfile", "sngfile") for n in range(2, len(name) + 1)]
    + ["dblfile"[:n] for n in range(3, 8)]
)
_FILE_HINT = re.compile(r"file|cs|pq|sn|dbl")
_FILE_PROPERTY = re.compile(rf"\b((?:{_FILE_NAMES})\s*=\s*)({_VALUE})", re.IGNORECASE)
_MEMORY_MAPPING = re.compile(r"\b(mem\w*\s*=\s*)\w+", re.IGNORECASE)
_MOST_NULS = 0.05
_DATA_PATH = re.compile(rf"\bdatap\w*\s*=\s*({_VALUE})", re.IGNORECASE)
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*""")
_PLAIN_WORD = re.compile(r"[\w.*-]+", re.ASCII)
_PLAIN_PATH = re.compile(r"[\w./\\:-]+", re.ASCII)

# A verb, the element that it takes if any, and the arguments.
Command = tuple[str, str, str]


class Script:
    """One run of a script in an engine.

    Attributes:
        files: Every file that was read.
        notes: What the user should know of the run.
        controls_hunted: Whether a Solve gave up before the controls came to rest.
        lists_voltage_bases: Whether it holds "Set VoltageBases".
        legacy_file: One in Windows-1252 whose commands go beyond ASCII, if there is any.
        assigns_voltage_bases: Whether it holds CalcVoltageBases or SetkVBase.
    """

    def __init__(self, dss: Any, path: Path, scratch: Path) -> None:
        """Monitors, meters and traces write to `scratch`."""
        self.files: dict[Path, None] = {}
        self.notes: list[str] = []
        self.controls_hunted = self.lists_voltage_bases = self.assigns_voltage_bases = False
        self.legacy_file: Path | None = None
        self._dss = dss
        self._open: list[Path] = []
        self._folder = path.parent
        commands = range(1, dss.Executive.NumCommands() + 1)
        self._commands = [dss.Executive.Command(i).lower() for i in commands]
        self._full_names = {name: name for name in self._commands}
        self._scratch = scratch
        dss.Basic.DataPath(str(scratch))
        self._run_file(path)

    def _run_file(self, path: Path) -> None:
        self.files[path] = None
        self._open.append(path)
        self._folder = path.parent
        text = self._text(path)
        is_legacy = not text.isascii() and text.encode("cp1252", "replace") == path.read_bytes()
        for number, line in _statements(text):
            if is_legacy and not _uncommented(line).isascii():
                self.legacy_file = path
            try:
                self._run_line(line)
            except _LineError as error:
                raise FeederError(f"{path}, line {number}: {error}") from None
            except self._dss.DSSException as error:
                if error.args[0] != _CONTROLS_DID_NOT_REST:
                    raise FeederError(f"{path}, line {number}: {engine_says(error)}") from None
                self._dss.Text.Command("get mode")  # Any command lifts the engine's abort flag.
                self.controls_hunted = True
        self._open.pop()

    def _text(self, path: Path) -> str:
        """Exporters leave stray NUL bytes, and pad files with them."""
        try:
            return read_text(path)
        except FeederError as error:
            if error.__cause__:
                raise
            data = path.read_bytes().rstrip(b"\0")
            if not data or data.count(b"\0") > _MOST_NULS * len(data):
                raise
        copy = self._scratch / "script"
        copy.write_bytes(data.replace(b"\0", b" "))
        return read_text(copy)

    def _run_line(self, line: str) -> None:
        word = _FIRST_WORD.match(line)
        command = self._full_name(word[1].lower()) if word and not word[2] else ""
        rest = line[word.end() :] if word else ""
        self.lists_voltage_bases |= command == "set" and "voltageb" in _uncommented(rest).lower()
        self.assigns_voltage_bases |= command in ("calcvoltagebases", "setkvbase")
        if command in _OUTPUT_COMMANDS:
            return
        if command in _REFUSED_COMMANDS:
            raise _LineError(f"{command} {_REFUSED_COMMANDS[command]}. Remove this line.")
        if command in ("redirect", "compile"):
            self._include(self._locate(_argument(rest)), stay=command == "compile")
        elif command == "cd":
            self._folder = self._locate(_argument(rest), folder=True)
        elif command in _COORDINATE_COMMANDS:
            self._place_buses(command, _argument(rest))
        elif command in ("set", "solve") and (option := _DATA_PATH.search(_uncommented(line))):
            self._set_data_path(option[1])
            self._dss.Text.Command(line[: option.start()] + line[option.end() :])
        else:
            if "mem" in line.lower():
                # A mapped shape cannot be read back, and would hold its file open.
                line = _MEMORY_MAPPING.sub(r"\1no", line)
            if _FILE_HINT.search(line.lower()) and command != "var":
                line = _FILE_PROPERTY.sub(
                    lambda found: found[1] + self._plain_path(self._locate(found[2])),
                    _uncommented(line),
                )
            self._dss.Text.Command(line)

    def _full_name(self, word: str) -> str:
        """The engine takes the first command that starts with the word."""
        if word not in self._full_names:
            self._full_names[word] = next((c for c in self._commands if c.startswith(word)), "")
        return self._full_names[word]

    def _include(self, path: Path, *, stay: bool) -> None:
        if path in self._open:
            raise _LineError(f"{path.name} includes itself. Remove this line.")
        folder = self._folder
        self._run_file(path)
        self._folder = path.parent if stay else folder

    def _set_data_path(self, name: str) -> None:
        # It is often a folder for output, or one on the author's machine.
        try:
            self._folder = self._locate(name, folder=True)
        except _LineError as error:
            self.notes.append(f"DataPath is ignored: {error}")

    def _place_buses(self, command: str, name: str) -> None:
        try:
            path = self._locate(name)
        except _LineError as error:
            self.notes.append(f"The buses have no coordinates: {error}")
        else:
            self._dss.Text.Command(f"{command} {self._plain_path(path)}")

    def _locate(self, written: str, *, folder: bool = False) -> Path:
        name = written[1:-1].strip() if written[0] in "\"'[({" else written
        if name.startswith("@"):
            variable, dot, suffix = name.partition(".")
            self._dss.Text.Command(f"var {variable}")
            name = self._dss.Text.Result().strip("{}") + dot + suffix
        wanted = self._folder / name.replace("\\", "/")
        for candidate in (wanted, Path(f"{wanted}.dss")):
            found = _ignoring_case(candidate)
            if found is not None and found.is_dir() == folder:
                return Path(os.path.abspath(found))
        hint = " Write its path relative to the script." if name[1:2] == ":" else ""
        kind = "folder" if folder else "file"
        raise _LineError(f'the {kind} "{name}" is not found from {self._folder}.{hint}')

    def _plain_path(self, path: Path) -> str:
        """A name for a data file that the engine's parser cannot take apart."""
        self.files[path] = None
        if _PLAIN_PATH.fullmatch(str(path)):
            return str(path)
        copy = f"data{list(self.files).index(path)}"
        shutil.copyfile(path, self._scratch / copy)
        return copy


class _LineError(Exception):
    """A fault whose file and line the caller knows."""


def engine_says(error: Exception) -> str:
    """An engine's error on one line."""
    return "OpenDSS says: " + " ".join(str(error.args[1]).split())


def quoted(text: str) -> str:
    """A name or path as one word of a command."""
    if _PLAIN_WORD.fullmatch(text):
        return text
    for opening, closing in ('""', "''", "()", "{}", "[]"):
        if closing not in text and not re.search(r"[\x00-\x1f]", text):
            return opening + text + closing
    raise FeederError(f"{text!r} cannot be written in an OpenDSS script. Give it a plainer name.")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, without blank ones and comments. A block comment takes whole lines."""
    in_block = False
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        line = raw.strip(" \t\x1a")
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def _uncommented(line: str) -> str:
    found = _BEFORE_COMMENT.match(line)
    return found[0] if found else line


def _argument(rest: str) -> str:
    found = _ARGUMENT.match(_uncommented(rest))
    if not found:
        raise _LineError("this command needs the name of a file or folder.")
    return found[1]


def _ignoring_case(path: Path) -> Path | None:
    """The path as Windows would find it."""
    if os.path.exists(path):
        return path
    parent = _ignoring_case(path.parent) if path.parent != path else None
    if parent is None or not parent.is_dir():
        return None
    if os.path.exists(parent / path.name):
        return parent / path.name
    matches = sorted(p for p in parent.iterdir() if p.name.lower() == path.name.lower())
    if len(matches) > 1:
        names = " or ".join(f'"{p.name}"' for p in matches)
        raise _LineError(f'"{path.name}" could be {names}. Write the name in its exact case.')
    return matches[0] if matches else None
