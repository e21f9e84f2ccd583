"""The page of hosting capacities: the feeder's map beside a table."""

import re
from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from powerflow_adapters.report import hosting_text
from powerflow_adapters.report.feeder_map import draw_feeder
from powerflow_adapters.report.page import environment
from powerflow_adapters.results.capacities import Capacities, Capacity
from powerflow_adapters.results.formats import short
from powerflow_adapters.results.seal import EDITED

_SHADES = 5


class Dot(NamedTuple):
    """A bus at percentages of the drawing."""

    row: Capacity
    x: float
    y: float
    shade: int


def render(found: Capacities) -> str:
    """One HTML page, without scripts or links to other files."""
    edges = _edges([row.kw for row in found.rows])
    used = np.linspace(0, _SHADES - 1, len(edges) + 1).round().astype(int).tolist()

    def shade(row: Capacity) -> int:
        return used[bisect_right(edges, row.kw)]

    feeder, dots = draw_feeder(found.layout, (), ()), {}
    # Where several phases of a bus were tried, the one with the least room comes last and stays.
    for row in sorted(found.rows, key=lambda row: -row.kw):
        bus = row.bus if feeder and row.bus in feeder.places else row.bus.split(".")[0]
        if feeder and bus in feeder.places:
            x, y = feeder.places[bus]
            dots[bus] = Dot(row, 100 * x, 100 * y, shade(row))
    ends = [min(row.kw for row in found.rows), *edges, max(row.kw for row in found.rows)]
    ranges = [" to ".join(dict.fromkeys(short(kw, 4) for kw in pair)) for pair in pairwise(ends)]
    template = environment().get_template("hosting.html")
    page = template.render(
        found=found,
        text=hosting_text,
        edits=[warning for warning in found.warnings if warning.endswith(EDITED)],
        feeder=feeder,
        dots=list(dots.values()),
        shade=shade,
        legend=list(zip(used, ranges, strict=True)),
    )
    return re.sub(r"\n{2,}", "\n", page).lstrip()


def _edges(values: list[float]) -> list[float]:
    """Round figures that part the buses into classes of about equal size."""
    quantiles = np.quantile(values, np.arange(1, _SHADES) / _SHADES)
    rounded = {float(f"{value:.2g}") for value in quantiles}
    return sorted(edge for edge in rounded if min(values) < edge <= max(values))
