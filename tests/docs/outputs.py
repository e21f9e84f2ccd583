"""Rewrite the outputs that pages show: `python -m tests.docs.outputs PAGE...`."""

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
        # An abridged output is left as it is while it holds.
        if output is None or ("...\n" in output.code and shows(output.code, printed)):
            continue
        start, end = output.span
        indent = text[end : text.index("```", end)]
        lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
        text = text[:start] + textwrap.indent(lines, indent) + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or sys.exit(__doc__):
        refresh(Path(name).resolve())
