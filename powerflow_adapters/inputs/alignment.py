"""The rows of a second table that belong to each step of the profiles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.profiles import Profiles
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError
from powerflow_adapters.inputs.timeline import JITTER, TimedRows, duration


@dataclass(frozen=True)
class Spans:
    """Step i is covered by `rows[first[i] : stop[i]]`, which is never empty.

    `rows` are the table's, in the order of time, without those that no step needs.
    """

    rows: NDArray[np.intp]
    first: NDArray[np.intp]
    stop: NDArray[np.intp]

    def means(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """The mean over each step, of values that have an entry for each of `rows`."""
        bounds = np.column_stack([self.first, self.stop]).ravel()
        return np.add.reduceat(np.append(values, 0), bounds)[::2] / (self.stop - self.first)


def spans_of(table: Table, timeline: TimedRows, profiles: Profiles) -> Spans:
    """Match rows to steps by their instants. A row lasts for its table's usual step."""
    if (timeline.offset_s is None) != (profiles.utc_offset_s is None):
        cause = "have no zone, and those of the profiles have one. Give its timezone"
        if profiles.utc_offset_s is None:
            cause = "have a zone, and those of the profiles have none. Give profiles.timezone"
        raise InputError(f'{table.name}: its times {cause}, such as "Europe/Berlin".')
    row_s, start_s = timeline.clock_s, profiles.times.astype(np.int64)
    if timeline.offset_s is not None and profiles.utc_offset_s is not None:
        row_s, start_s = row_s - timeline.offset_s, start_s - profiles.utc_offset_s
    length_s = 3600 * profiles.hours
    slack_s = JITTER * np.minimum(length_s, timeline.step_s)
    # Nothing tells how long a single row lasts.
    lasts_s = timeline.step_s if len(row_s) > 1 else 0

    first = np.searchsorted(row_s, start_s + slack_s, side="right") - 1
    age_s = start_s - row_s[first]
    if (lacking := (first < 0) | (age_s > np.maximum(lasts_s - slack_s, slack_s))).any():
        more = f" (the first of {lacking.sum():,})" if lacking.sum() > 1 else ""
        raise InputError(
            f"{table.name}: no row covers the step of {profiles.labels()[lacking.argmax()]}{more}. "
            f"Its times run from {timeline.label(0)} to {timeline.label(-1)}. Add the rows, or "
            "shorten the study with profiles.start and profiles.end."
        )
    if (age_s > slack_s).any():
        table.note(f"each row holds for the steps in the {duration(lasts_s)} after it.")
    stop = np.maximum(np.searchsorted(row_s, start_s + length_s - slack_s), first + 1)

    size = len(row_s) + 1
    is_used = np.cumsum(np.bincount(first, minlength=size) - np.bincount(stop, minlength=size)) > 0
    used = np.flatnonzero(is_used)
    return Spans(timeline.rows[used], np.searchsorted(used, first), np.searchsorted(used, stop))
