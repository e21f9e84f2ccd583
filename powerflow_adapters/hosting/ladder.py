"""The ratings that are tried. They are the same in every search, so that probes can be reused."""

import math

LEAST_KW = 0.01
_RATIO = 1.004


class Ladder:
    """Rung 0 is no site. The others rise by 0.4 % each, and the `top` one is `max_kw`."""

    def __init__(self, max_kw: float) -> None:
        self._max_kw = max_kw
        self.top = 1 + math.ceil(math.log(max_kw / LEAST_KW, _RATIO))

    def kw(self, rung: int) -> float:
        """A rung's rating, in four digits."""
        if rung >= self.top:
            return self._max_kw
        return min(float(f"{LEAST_KW * _RATIO ** (rung - 1):.4g}"), self._max_kw) if rung else 0.0

    def rung(self, kw: float) -> int:
        """The highest rung that is not above this rating, but for rounding."""
        if kw >= self._max_kw:
            return self.top
        return 0 if kw < LEAST_KW else 1 + int(math.log(kw / LEAST_KW, _RATIO))
