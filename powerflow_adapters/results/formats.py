"""Numbers and lists as the report and the messages write them."""

import math
from collections.abc import Sequence

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 4) -> str:
    """So many significant digits, but never an exponent for a large number."""
    if not math.isfinite(value):
        return "–"
    if value == 0:
        return "0"
    exponent = math.floor(math.log10(abs(value)))
    if exponent < -5:
        mantissa, power = f"{value:.1e}".split("e")
        return f"{mantissa}\xa0×\xa0{power_of_ten(int(power))}".replace("-", "−")
    return f"{value:,.{max(digits - 1 - exponent, 0)}f}".replace("-", "−")


def short(value: float, digits: int = 3) -> str:
    """Like `number`, without zeros at the end."""
    text = number(value, digits)
    return text.rstrip("0").rstrip(".") if "." in text and "×" not in text else text


def percent(share: float, digits: int = 3) -> str:
    """A share as a percentage."""
    return f"{short(100 * share, digits)}%" if math.isfinite(share) else "–"


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS) if exponent else "1"


def energy(kwh: float) -> str:
    return f"{number(round(kwh, 3), 3)}\xa0kWh"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}{'es' if noun[-1] == 's' else 's'}"


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names in a sentence: "a, b and c", or "a, b and 7 more"."""
    names = [*names[:most], f"{len(names) - most:,} more"] if len(names) > most + 1 else [*names]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
