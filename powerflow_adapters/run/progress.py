"""A line on standard error that says how far a study has come."""

import sys
import time

_SECONDS_BETWEEN_LOG_LINES = 10.0


class Progress:
    """Rewrites its line on a terminal, and adds one now and then to a log file."""

    def __init__(self, total: int, done: int, *, shown: bool, items: str = "steps") -> None:
        self._total, self._done, self._resumed = total, done, done
        self._shown, self._items = shown, items
        self._terminal = shown and sys.stderr.isatty()
        self._started = self._printed = time.monotonic()

    def advance(self, steps: int) -> None:
        """Count these steps as done."""
        self._done += steps
        now = time.monotonic()
        finished = self._done == self._total
        due = finished or now - self._printed >= _SECONDS_BETWEEN_LOG_LINES
        if not (self._shown and (self._terminal or due)):
            return
        self._printed, elapsed = now, now - self._started
        left = elapsed * (self._total - self._done) / (self._done - self._resumed)
        line = (
            f"{self._done:,} of {self._total:,} {self._items} ({self._done * 100 // self._total} %)"
        )
        line += f" in {_duration(elapsed)}" if finished else f", about {_duration(left)} to go"
        sys.stderr.write(f"\r{line:<70}" if self._terminal else f"{line}\n")
        sys.stderr.flush()

    def close(self) -> None:
        """End the line."""
        if self._terminal and self._done > self._resumed:
            sys.stderr.write("\n")


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
