"""Hosting capacities, as data and as files. Later releases may add keys and columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from powerflow_adapters.backends.protocol import Layout
from powerflow_adapters.results.cells import text_cell
from powerflow_adapters.results.seal import EDITED, is_intact, sealed
from powerflow_adapters.results.storage import (
    GENERATOR,
    ResultsError,
    layout_entries,
    read_summary,
    stored_layout,
)

FORMAT = 1
TABLE, SUMMARY, REPORT = "hosting.csv", "hosting.json", "hosting.html"
COLUMNS = ("bus", "kw", "limit", "time")
OVERLOADED = "Overloaded at some steps with every site off, and only kept from getting worse: {}."


class Capacity(NamedTuple):
    """One bus's answer.

    Attributes:
        status: "limited"; "unsafe" without the new site; or "unlimited" to the search's end.
        kind: Of the limit: "overvoltage", "undervoltage", "loading" or "divergence".
        element: The node, line or transformer that decides.
        time: The step that decides.
        risk: At that step and at `kw`, under the nonlinear power flow.
    """

    bus: str
    kw: float
    status: str
    kind: str
    element: str
    time: str
    risk: float
    warnings: tuple[str, ...] = ()

    @property
    def limit(self) -> str:
        """What decides, in words."""
        if self.status == "unlimited":
            return "none up to max_kw"
        place = "of" if self.kind == "loading" else "at"
        text = f"{self.kind} {place} {self.element}" if self.element else "the power flow diverges"
        return f"already unsafe: {text}" if self.status == "unsafe" else text


@dataclass(frozen=True, eq=False)
class Capacities:
    """The answers with what they were computed from.

    Attributes:
        times: The first and the last step.
        inputs: The fingerprint.
    """

    rows: Sequence[Capacity]
    settings: dict[str, Any]
    versions: dict[str, str]
    warnings: tuple[str, ...]
    layout: Layout
    steps: int
    times: Sequence[str]
    inputs: dict[str, str]


def capacity_of(entry: Mapping[str, Any]) -> Capacity:
    """From what JSON makes of its fields."""
    texts = {key: str(entry[key]) for key in ("bus", "status", "kind", "element", "time")}
    numbers = {key: float(entry[key]) for key in ("kw", "risk")}
    return Capacity(**texts, **numbers, warnings=tuple(entry["warnings"]))  # type: ignore[arg-type]


def table_text(found: Capacities) -> Iterator[str]:
    """The lines of hosting.csv."""
    yield ",".join(COLUMNS) + "\n"
    for row in found.rows:
        yield f"{text_cell(row.bus)},{row.kw!r},{text_cell(row.limit)},{row.time}\n"


def summary_text(found: Capacities, checksums: Mapping[str, str]) -> str:
    """The text of hosting.json, which holds everything."""
    summary = {
        "format_version": FORMAT,
        "generator": GENERATOR,
        "warnings": found.warnings,
        "capacities": [row._asdict() for row in found.rows],
        "steps": found.steps,
        "times": list(found.times),
        "settings": found.settings,
        "versions": found.versions,
        "inputs": found.inputs,
        "files": checksums,
        "layout": layout_entries(found.layout),
    }
    return sealed(summary, indent=1)


def read_capacities(folder: Path) -> Capacities:
    """Read what `summary_text` wrote."""
    summary = read_summary(folder, SUMMARY)
    if summary.get("format_version") != FORMAT:
        raise ResultsError(
            f"{folder} holds capacities in format {summary.get('format_version')}, and this "
            f"release reads format {FORMAT}. Install a newer jointbounds."
        )
    edits = [] if is_intact(summary) else [f"{SUMMARY} {EDITED}"]
    try:
        return Capacities(
            [capacity_of(entry) for entry in summary["capacities"]],
            dict(summary["settings"]),
            dict(summary["versions"]),
            (*edits, *summary["warnings"]),
            stored_layout(summary["layout"]),
            int(summary["steps"]),
            tuple(summary["times"]),
            dict(summary["inputs"]),
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ResultsError(
            f"{folder / SUMMARY} is damaged or was edited: {cause}. Run the search again."
        ) from error
