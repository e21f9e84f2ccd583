"""What a column's heading says: its name, whatever the spelling, and its unit."""

import re
import unicodedata

from powerflow_adapters.inputs.options import UNITS

_UNIT_SPELLINGS = {unit.casefold(): unit for unit in UNITS} | {
    "%": "percent",
    "pct": "percent",
    "pu": "fraction",
    "p.u.": "fraction",
    "kw/kwp": "fraction",
    "-": "fraction",
    "watts": "W",
}
_BRACKETED = re.compile(r"(.+?)\s*[(\[（［]([^()\[\]]*)[)\]）］]\s*")
_LAST_WORD = re.compile(r"(.+?)(?:\s+in\s+|[\s_/]+|(?=%))([a-zA-Z.]+|%)")
_NOISE = re.compile(r"[\s_\-:#*\"'\u200b]+")


def unit_named(text: str) -> str | None:
    """The unit that `text` spells, if it spells one."""
    return _UNIT_SPELLINGS.get(re.sub(r"[\s()\[\]]", "", text).casefold())


def key(name: str) -> str:
    """A name without the differences that people do not mean: case, spaces and underscores."""
    return _NOISE.sub("", unicodedata.normalize("NFKC", name).casefold())


def words(heading: str) -> set[str]:
    """The words of "Hour Ending", "hour_ending" or "HourEnding", in lower case."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold()))


def stem(heading: str) -> str:
    """The heading without its unit or its remark in brackets."""
    if match := _BRACKETED.fullmatch(heading):
        return match[1]
    match = _LAST_WORD.fullmatch(heading)
    return match[1] if match and (unit_named(match[2]) or key(match[2]) == "utc") else heading


def remark(heading: str) -> str:
    """What `stem` leaves out: "kW" of "PV (kW)" and of "pv_kw"."""
    rest = unicodedata.normalize("NFKC", heading[len(stem(heading)) :])
    return rest.removeprefix(" in ").strip(" _/()[]")
