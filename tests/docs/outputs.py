"""Rewrite the outputs that pages show: `python -m tests.docs.outputs PAGE...`."""

import re
import sys
import textwrap
from pathlib import Path

from tests.docs.matching import shows
from tests.docs.pages import blocks_of, reading


def refresh(page: Path) -> None:
    with reading(page) as reader:
        runs = [(block.output, reader.run(block)) for block in blocks_of(page)]
    text = page.read_text(encoding="utf-8")
    for output, printed in reversed(runs):
        if output is None:
            continue
        start, end = output.span
        indent = text[end : text.index("```", end)]
        lines = "".join(f"{line.rstrip()}\n" for line in _abridged_like(output.code, printed))
        text = text[:start] + textwrap.indent(lines, indent) + text[end:]
    page.write_text(text, encoding="utf-8")


def _abridged_like(shown: str, printed: str) -> list[str]:
    """The printed lines, with the gaps of the shown ones if nothing but numbers has changed."""
    remaining = iter(printed.splitlines())
    kept = [
        line if line == "..." else next((r for r in remaining if _words(r) == _words(line)), "")
        for line in shown.splitlines()
    ]
    return kept if "..." in kept and shows("\n".join(kept), printed) else printed.splitlines()


def _words(line: str) -> list[str]:
    return re.findall(r"[^\W\d]+", line)


if __name__ == "__main__":
    for name in sys.argv[1:] or sys.exit(__doc__):
        refresh(Path(name).resolve())
