"""All that a finished study found, and what it was computed from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.protocol import Layout
from powerflow_adapters.backends.ratings import Rating
from powerflow_adapters.results.outcomes import Outcomes, Timeline, counted_names
from powerflow_adapters.results.totals import BASELINE, totals_of

_LABEL_LENGTH = {"day": len("2012-08-01"), "month": len("2012-08"), "year": len("2012")}


class Description(NamedTuple):
    """What a method says of itself. It is stored, so that a report needs no method's object.

    Attributes:
        summary: What it does, in one sentence.
        nonlinear: Whether it holds the risk under the power flow itself, not a linear model.
        judges: Whether it chooses nothing, and only tells the risk of set-points.
        from_history: Whether it tests its set-points on past errors, and assumes no Gaussian.
    """

    summary: str = ""
    nonlinear: bool = False
    judges: bool = False
    from_history: bool = False


class Origin(NamedTuple):
    """Where the feeder was read from.

    Attributes:
        path: Of its main file, if it has one.
        checksums: The SHA-256 of all its files, sorted.
    """

    path: str | None
    checksums: list[str]


class Binding(NamedTuple):
    """A node or an element, with the other name empty, and at how many steps it binds."""

    node: str
    element: str
    bus: str
    steps: int


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The data behind `Results`, which explains the first four fields.

    Attributes:
        inputs: The fingerprint.
        descriptions: Of each method, by name.
        nodes: All the feeder's nodes, monitored or not.
        controls: The names of the regulators and capacitors.
        stated: For each method, stored totals that stand in place of computed ones.
        ratings: The lines and transformers whose loading was held, each with the rating in force.
        rated_places: At how many places, such as the phases at a line's ends. Each is a limit.
        origin: Of the feeder. The first release stored none.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    warnings: tuple[str, ...]
    layout: Layout
    inputs: dict[str, str]
    descriptions: Mapping[str, Description]
    nodes: tuple[str, ...]
    controls: tuple[str, ...]
    timeline: Timeline
    outcomes: Outcomes
    stated: Mapping[str, dict[str, float]] = field(default_factory=dict)
    ratings: tuple[Rating, ...] = ()
    rated_places: int = 0
    origin: Origin | None = None

    @property
    def methods(self) -> list[str]:
        """The methods' names, in the order of the outcomes."""
        return self.settings["methods"]

    @property
    def judged(self) -> list[str]:
        """The methods that only tell a risk."""
        return [method for method in self.methods if self.descriptions[method].judges]

    @property
    def choosers(self) -> list[str]:
        """The others, which choose set-points."""
        return [method for method in self.methods if not self.descriptions[method].judges]

    @property
    def from_history(self) -> list[str]:
        """The methods that test their set-points on past errors."""
        return [method for method in self.methods if self.descriptions[method].from_history]

    @cached_property
    def bus_of_node(self) -> dict[str, str]:
        """The bus of each node, by name."""
        return dict(zip(self.nodes, self.layout.bus_of_node, strict=True))

    @cached_property
    def by_method(self) -> dict[str, dict[str, NDArray[Any]]]:
        """Each method's columns of steps.csv."""
        return {
            method: {name: values[:, index] for name, values in self.outcomes.columns.items()}
            for index, method in enumerate(self.methods)
        }

    @cached_property
    def totals(self) -> dict[str, dict[str, float]]:
        """The summary without pandas, which takes longer to import than a small study to run."""
        totals = totals_of(self.by_method, self.timeline, self.settings["eps"], self.judged)
        return {method: row | self.stated.get(method, {}) for method, row in totals.items()}

    def energy_saving(self, method: str) -> float:
        """The share of the baseline's curtailed energy that a method saves; NaN without any."""
        baseline = self.totals.get(BASELINE, {}).get("curtailed_kwh")
        return 1 - self.totals[method]["curtailed_kwh"] / baseline if baseline else np.nan

    def binding(self, method: str) -> list[Binding]:
        """What binds or is to blame, most often first. An element has the last of its buses."""
        columns = self.by_method[method]
        ends = {rating.element: rating.buses[-1] for rating in self.ratings if rating.buses}
        found = [
            Binding(node, "", self.bus_of_node[node], steps)
            for node, steps in counted_names(columns["nodes"])
        ] + [
            Binding("", element, ends.get(element, ""), steps)
            for element, steps in counted_names(columns["elements"])
        ]
        return sorted(found, key=lambda one: -one.steps)

    def periods(self, period: str) -> tuple[list[str], NDArray[np.intp]]:
        """Each local "day", "month" or "year", and the one that each step lies in."""
        starts = [label[: _LABEL_LENGTH[period]] for label in self.timeline.labels]
        names, which = np.unique(starts, return_inverse=True)
        return names.tolist(), which

    def cost_by(self, period: str) -> tuple[list[str], NDArray[np.float64]]:
        """Each of the `periods`, and its cost with each method."""
        names, which = self.periods(period)
        costs = np.zeros((len(names), len(self.methods)))
        np.add.at(costs, which, np.nan_to_num(self.outcomes.columns["cost"]))
        return names, costs

    def cost_table(self) -> tuple[str, list[str], NDArray[np.float64]]:
        """The shortest period that leaves few rows to read, and the `choosers`' `cost_by` it."""
        for period, most_rows in (("day", 14), ("month", 24), ("year", np.inf)):
            names, costs = self.cost_by(period)
            if len(names) <= most_rows:
                break
        return period, names, costs[:, np.isin(self.methods, self.choosers)]
