"""Split MATLAB text into tokens. Spaces are remembered, since they part a matrix's cells."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_NUMBER = r"(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<comment>%.*)
    |(?P<continuation>\.\.\..*)
    |(?P<number>{_NUMBER}(?!\w|\.\d))
    |(?P<name>[A-Za-z]\w*)
    |(?P<symbol>\.[*/^]|\d[\w.]*|\S)""",
    re.VERBOSE | re.ASCII,
)
_TEXT = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*\"""")


class Token(NamedTuple):
    """`kind` is "number", "name", "text", "symbol", "newline" or "eof"."""

    kind: str
    text: str
    line: int
    after_space: bool


def tokens(source: str) -> Iterator[Token]:
    """Every token outside comments, then "eof" for ever."""
    comment_depth = number = 0
    for number, line in enumerate(re.split(r"\r\n|\r|\n", source), 1):
        if line.strip() == "%{":
            comment_depth += 1
        elif comment_depth:
            comment_depth -= line.strip() == "%}"
        elif not line.lstrip().startswith("%"):
            yield from _tokens_of_line(line, number)
    while True:
        yield Token("eof", "", number, True)


def _tokens_of_line(line: str, number: int) -> Iterator[Token]:
    position, after_space, after_value = 0, True, False
    while match := _TOKEN.match(line, position):
        kind, text = str(match.lastgroup), match.group()
        if kind == "continuation":
            return
        # Straight after a value, a quote transposes it.
        opens_text = text == '"' or (text == "'" and (after_space or not after_value))
        if opens_text and (quoted := _TEXT.match(line, position)):
            match, kind, text = quoted, "text", quoted.group()
        position = match.end()
        if kind in ("space", "comment"):
            after_space = True
        else:
            yield Token(kind, text, number, after_space)
            after_space, after_value = False, kind != "symbol" or text in ")]}'"
    yield Token("newline", "\n", number, after_space)
