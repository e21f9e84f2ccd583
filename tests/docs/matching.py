"""Whether a page shows what its code prints, allowing for another build of BLAS."""

import re
from decimal import Decimal
from functools import cache

_NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"
_SAMPLED = rf"{_NUMBER} \[ ?(?P<low>{_NUMBER}), (?P<high>{_NUMBER})\] \([\d,]+ samples"
_TOKEN = re.compile(rf"{_SAMPLED}|(?P<number>{_NUMBER})|[^\W\d]+|\S")


def shows(shown: str, printed: str) -> bool:
    """Spacing is free, a last digit may be off by one, and a line `...` skips any lines."""
    wanted, lines = (
        [" ".join(line.split()) for line in text.splitlines() if line.strip()]
        for text in (shown, printed)
    )

    @cache
    def from_here(i: int, j: int) -> bool:
        if i == len(wanted):
            return j == len(lines)
        if wanted[i] == "...":
            return any(from_here(i + 1, k) for k in range(j, len(lines) + 1))
        return j < len(lines) and _same_line(wanted[i], lines[j]) and from_here(i + 1, j + 1)

    return from_here(0, 0)


def _same_line(shown: str, printed: str) -> bool:
    first, second = list(_TOKEN.finditer(shown)), list(_TOKEN.finditer(printed))
    return len(first) == len(second) and all(map(_same_token, first, second))


def _same_token(a: re.Match, b: re.Match) -> bool:
    if a["low"] and b["low"]:
        # Another factor of the covariance means other draws, so the intervals need only meet.
        return _value(a["low"]) <= _value(b["high"]) and _value(b["low"]) <= _value(a["high"])
    if not (a["number"] and b["number"]):
        return a[0] == b[0]
    x, y = _value(a[0]), _value(b[0])
    # Counts, years and bus names are exact.
    rounded = any(mark in a[0] + b[0] for mark in ".,e")
    last_digit = Decimal(10) ** min(x.as_tuple().exponent, y.as_tuple().exponent)
    return abs(x - y) <= last_digit * rounded


def _value(text: str) -> Decimal:
    return Decimal(text.replace(",", ""))
