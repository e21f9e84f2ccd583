"""Read the code blocks of a page, and run them as a reader would."""

import io
import re
import shlex
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

from powerflow_adapters import cli

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [page for page in PAGES if page.exists()]
SHELLS = ("sh", "bash", "shell")

_FENCE = re.compile(
    r"^(?P<indent> *)```(?P<language>\w*)(?P<options>.*)\n(?P<code>(?s:.*?))^(?P=indent)```$", re.M
)


@dataclass(frozen=True)
class Block:
    """A fenced block. `output` is the text block right after it, which shows what it prints."""

    language: str
    code: str
    line: int
    span: tuple[int, int]
    file_name: str | None
    output: "Block | None" = None

    def commands(self) -> list[list[str]]:
        """The words of each command in a shell block."""
        lines = re.split(r"\n|&&", self.code.replace("\\\n", " "))
        return [words for line in lines if (words := shlex.split(line, comments=True))]


def blocks_of(page: Path) -> list[Block]:
    text, blocks, end = page.read_text(encoding="utf-8"), [], 0
    for match in _FENCE.finditer(text):
        title = re.search(r'title="([\w./-]+\.\w+)"', match["options"])
        block = Block(
            language=match["language"],
            code=textwrap.dedent(match["code"]),
            line=text.count("\n", 0, match.start("code")) + 1,
            span=match.span("code"),
            file_name=title and title[1],
        )
        follows = blocks and not text[end : match.start()].strip()
        is_text = block.language == "text" and not block.file_name
        if is_text and follows and blocks[-1].language in ("python", *SHELLS):
            blocks[-1] = replace(blocks[-1], output=block)
        else:
            blocks.append(block)
        end = match.end()
    return blocks


class Reader:
    """Works through one page's blocks, in one namespace."""

    def __init__(self, page: Path) -> None:
        self.page, self.names = page, ModuleType("__main__")

    def run(self, block: Block) -> str:
        """Save a block that has a file name, and run what can be run. Returns what it prints."""
        if block.file_name:
            Path(block.file_name).parent.mkdir(parents=True, exist_ok=True)
            Path(block.file_name).write_text(block.code, encoding="utf-8")
        with redirect_stdout(io.StringIO()) as printed:
            if block.language == "python":
                # The padding makes a traceback point at the page's own line.
                source = "\n" * (block.line - 1) + block.code
                exec(compile(source, str(self.page), "exec"), vars(self.names))
            elif block.language in SHELLS and block.output:
                for words in block.commands():
                    _run_command(words)
        return printed.getvalue()


@contextmanager
def reading(page: Path) -> Iterator[Reader]:
    """A reader in an empty folder, whose code is the main module."""
    reader, main = Reader(page), sys.modules["__main__"]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        sys.modules["__main__"] = reader.names
        try:
            yield reader
        finally:
            sys.modules["__main__"] = main


def _run_command(words: list[str]) -> None:
    if Path(words[0]).name != "jointbounds-feeder":
        raise ValueError(f"Only the output of jointbounds-feeder can be checked, not {words[0]}'s.")
    with redirect_stderr(io.StringIO()) as errors:
        status = cli.main(words[1:])
    # Progress goes to standard error too, and is not part of what a page shows.
    if status != cli.DONE:
        print(errors.getvalue(), end="")
