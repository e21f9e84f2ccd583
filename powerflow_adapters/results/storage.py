"""Results as files. Later releases may add files, keys and columns, but drop none."""

import csv
import dataclasses
import json
import logging
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters import opf
from powerflow_adapters.backends.protocol import Layout
from powerflow_adapters.backends.ratings import Rating
from powerflow_adapters.results.cells import cells, lines, unguarded
from powerflow_adapters.results.outcomes import (
    STEP_COLUMNS,
    LoadProfiles,
    Outcomes,
    Timeline,
    blank_column,
)
from powerflow_adapters.results.record import Description, Origin, Record
from powerflow_adapters.results.seal import EDITED, is_as_written, is_intact, sealed

log = logging.getLogger(__name__)

# Format 2 has caps. A reader of format 1 would present their expected shares as set-points.
SHARES_FORMAT, CAPS_FORMAT = 1, 2
GENERATOR = "jointbounds"
SUMMARY = "summary.json"
REPORT = "report.html"
DATA_FILES = ("steps.csv", "setpoints.csv", "positions.csv", "timeline.csv", "layout.json")
LOAD_FACTORS = "load_factors.csv"  # only where loads have their own profiles

_ROWS_AT_ONCE = 50_000
# Without these, a report would state falsehoods. Any other column may be absent.
_ESSENTIAL = {"status", "cost", "curtailed_kwh", "risk", "forecast_kw", "alpha", "position"}
_ESSENTIAL |= {"time", "method", "pv", "control", "hours", "load", "cap_kw"}
# The first release counted these by a laxer test, and what a study stated stays as it was.
_KEPT_AS_STATED = ("steps_over_eps", "ac_steps_over_eps")


class ResultsError(ValueError):
    """A folder holds no results that can be read, or cannot take new ones.

    >>> import powerflow_adapters as pfa
    >>> try:
    ...     pfa.Results.load("no-such-folder")
    ... except pfa.ResultsError as error:
    ...     print(str(error).partition(":")[0])
    no-such-folder holds no finished study
    """


def data_files(record: Record) -> dict[str, Iterator[str]]:
    """The text of each data file, in pieces, so that no whole table is held in memory."""
    writers = (_steps, _setpoints, _positions, _timeline, _layout)
    files = {name: write(record) for name, write in zip(DATA_FILES, writers, strict=True)}
    if loads := record.timeline.loads:
        files[LOAD_FACTORS] = _load_factors(record.timeline.labels, loads)
    return files


def files_of(summary: Mapping[str, Any]) -> list[str]:
    """The data files that belong to a summary."""
    return [*DATA_FILES, *({LOAD_FACTORS} & set(summary.get("files", ())))]


def summary_text(record: Record, checksums: Mapping[str, str]) -> str:
    """The text of summary.json, given the SHA-256 of each data file."""
    methods = {
        method: {key: None if math.isnan(value) else value for key, value in totals.items()}
        for method, totals in record.totals.items()
    }
    summary = {
        "format_version": _format_of(record.settings),
        "generator": GENERATOR,
        "methods": methods,
        "descriptions": {name: one._asdict() for name, one in record.descriptions.items()},
        "warnings": record.warnings,
        "settings": record.settings,
        "versions": record.versions,
        "inputs": record.inputs,
        "origin": record.origin and record.origin._asdict(),
        "files": checksums,
    }
    return sealed(summary, indent=2)


def read_summary(folder: Path, name: str = SUMMARY) -> dict[str, Any]:
    """The content of a folder's summary, if a study wrote it."""
    path = folder / name
    try:
        summary = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise ResultsError(
            f"{folder} holds no finished study: there is no {name}. "
            "If a run was interrupted, give its command again."
        ) from None
    except (OSError, ValueError) as error:
        raise ResultsError(
            f"{path} cannot be read: {error}. If it is damaged, give the study's command again."
        ) from None
    if not isinstance(summary, dict) or summary.get("generator") != GENERATOR:
        raise ResultsError(f"{path} was not written by a jointbounds study.")
    return summary


def read_record(folder: Path) -> Record:
    """Read what `data_files` and `summary_text` wrote."""
    summary = read_summary(folder)
    if summary.get("format_version") != _format_of(summary.get("settings")):
        raise ResultsError(
            f"{folder} holds results in format {summary.get('format_version')}, and this release "
            "reads format 1 with shares and 2 with caps. Install a newer jointbounds."
        )
    try:
        return _read(folder, summary)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, csv.Error) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ResultsError(
            f"The results in {folder} are damaged or were edited: {cause}. Run the study again."
        ) from error


def _format_of(settings: Any) -> int:
    return (
        CAPS_FORMAT
        if isinstance(settings, dict) and settings.get("setpoint") == "cap"
        else SHARES_FORMAT
    )


def _blocks(record: Record, rows_each: int) -> Iterator[tuple[slice, Any, Any]]:
    """Runs of steps, with `time` and `method` cells that broadcast to (steps, methods, 1)."""
    labels = np.array(record.timeline.labels, dtype=object)
    methods = cells(np.array(record.methods, dtype=object), str)
    size = max(1, _ROWS_AT_ONCE // max(1, len(methods) * rows_each))
    for start in range(0, len(labels), size):
        steps = slice(start, start + size)
        yield steps, labels[steps, None, None], methods[:, None]


def _steps(record: Record) -> Iterator[str]:
    yield ",".join(["time", "method", *STEP_COLUMNS]) + "\n"
    columns = record.outcomes.columns
    for steps, time, method in _blocks(record, 4):
        values = [cells(columns[name][steps, :, None], kind) for name, kind in STEP_COLUMNS.items()]
        yield lines(time, method, *values)


def _setpoints(record: Record) -> Iterator[str]:
    sites, columns = record.settings["pv"], record.outcomes.by_site()
    yield ",".join(["time,method,pv,bus,forecast_kw", *columns]) + "\n"
    names = cells(np.array([site["name"] for site in sites], dtype=object), str)
    buses = cells(np.array([site["bus"] for site in sites], dtype=object), str)
    for steps, time, method in _blocks(record, len(sites)):
        forecast_kw = cells(record.timeline.forecast_kw[steps, None])
        values = [cells(column[steps]) for column in columns.values()]
        yield lines(time + "," + method, names + "," + buses, forecast_kw, *values)


def _positions(record: Record) -> Iterator[str]:
    yield "time,method,control,position\n"
    if record.controls:
        names = cells(np.array(record.controls, dtype=object), str)
        for steps, time, method in _blocks(record, len(names)):
            yield lines(time, method, names, cells(record.outcomes.positions[steps]))


def _timeline(record: Record) -> Iterator[str]:
    timeline = record.timeline
    yield "time,hours,load\n"
    labels = np.array(timeline.labels, dtype=object)
    yield lines(labels, cells(timeline.hours), cells(timeline.load_scale))


def _load_factors(labels: tuple[str, ...], loads: LoadProfiles) -> Iterator[str]:
    """A column for each series, named after the first load that follows it."""
    leads = np.unique(loads.series_of_load, return_index=True)[1]
    yield ",".join(["time", *cells(np.array(loads.names, dtype=object)[leads], str)]) + "\n"
    size = max(1, 4 * _ROWS_AT_ONCE // len(leads))
    for start in range(0, len(labels), size):
        steps = slice(start, start + size)
        yield lines(np.array(labels[steps], dtype=object), *cells(loads.series[steps]).T)


def layout_entries(layout: Layout) -> dict[str, Any]:
    """What is stored of a layout, for JSON."""
    return {
        "bus_of_node": list(layout.bus_of_node),
        "source_buses": list(layout.source_buses),
        "aliases": dict(layout.aliases),
        "branches": [list(branch) for branch in layout.branches],
        "coordinates": {
            bus: [float(x), float(y)]
            for bus, (x, y) in layout.coordinates.items()
            if math.isfinite(x + y)
        },
        "load_kva": {bus: [float(s.real), float(s.imag)] for bus, s in layout.load_kva.items()},
        "engine": layout.engine,
        "notes": list(layout.notes),
    }


def stored_layout(stored: Mapping[str, Any]) -> Layout:
    """The layout that `layout_entries` was given."""
    layout = Layout(
        **{f.name: stored[f.name] for f in dataclasses.fields(Layout) if f.name in stored}
    )
    return dataclasses.replace(
        layout,
        branches=[(start, end) for start, end in layout.branches],
        coordinates={bus: (x, y) for bus, (x, y) in layout.coordinates.items()},
        load_kva={bus: complex(*kva) for bus, kva in stored["load_kva"].items()},
    )


def _layout(record: Record) -> Iterator[str]:
    loads = record.timeline.loads
    content = {
        "nodes": list(record.nodes),
        "controls": list(record.controls),
        **layout_entries(record.layout),
        "ratings": [dataclasses.asdict(rating) for rating in record.ratings],
        "rated_places": record.rated_places,
    }
    if loads:
        content["series_of_load"] = dict(
            zip(loads.names, loads.series_of_load.tolist(), strict=True)
        )
    yield json.dumps(content, ensure_ascii=False) + "\n"


def _read(folder: Path, summary: dict[str, Any]) -> Record:
    settings = summary["settings"]
    stored = json.loads((folder / "layout.json").read_bytes())
    times = _table(folder / "timeline.csv", {"time": str, "hours": float, "load": float})
    keys = {"time": times["time"].tolist(), "method": settings["methods"]}
    steps = _grid(folder / "steps.csv", keys, STEP_COLUMNS)
    caps = {"cap_kw": float} if settings.get("setpoint") == "cap" else {}
    setpoints = _grid(
        folder / "setpoints.csv",
        keys | {"pv": [site["name"] for site in settings["pv"]]},
        {"bus": str, "forecast_kw": float, "alpha": float, "kvar": float} | caps,
    )
    positions = _grid(
        folder / "positions.csv", keys | {"control": stored["controls"]}, {"position": float}
    )
    timeline = Timeline(
        tuple(keys["time"]),
        hours=times["hours"],
        forecast_kw=setpoints["forecast_kw"][:, 0].copy(),
        load_scale=times["load"],
        loads=_load_profiles(folder, stored.get("series_of_load"), len(keys["time"])),
    )
    changed = [n for n in files_of(summary) if not is_as_written(folder / n, summary["files"][n])]
    edits = [f"{name} {EDITED}" for name in changed + [SUMMARY] * (not is_intact(summary))]
    outcomes = Outcomes(
        steps, setpoints["alpha"], setpoints["kvar"], positions["position"], setpoints.get("cap_kw")
    )
    stated = {
        method: {key: totals[key] for key in _KEPT_AS_STATED if key in totals}
        for method, totals in summary["methods"].items()
    }
    origin = summary.get("origin")
    return Record(
        settings=settings,
        versions=summary["versions"],
        warnings=(*edits, *summary["warnings"]),
        layout=stored_layout(stored),
        inputs=summary["inputs"],
        descriptions={name: _description(name, summary) for name in settings["methods"]},
        nodes=tuple(stored["nodes"]),
        controls=tuple(stored["controls"]),
        timeline=timeline,
        outcomes=outcomes,
        stated={} if edits else stated,
        ratings=tuple(
            Rating(one["element"], one["value"], one["unit"], one["stated"], tuple(one["buses"]))
            for one in stored.get("ratings", ())
        ),
        rated_places=stored.get("rated_places", 0),
        origin=Origin(origin["path"], origin["checksums"]) if origin else None,
    )


def _load_profiles(
    folder: Path, series_of_load: Mapping[str, int] | None, steps: int
) -> LoadProfiles | None:
    if not series_of_load:
        return None
    which = np.array(list(series_of_load.values()))
    with (folder / LOAD_FACTORS).open(encoding="utf-8", newline="") as file:
        rows = csv.reader(file)
        next(rows, None)
        series = np.array([np.array(row[1:], dtype=float) for row in rows])
    if series.shape != (steps, which.max() + 1):
        raise ValueError(f"{LOAD_FACTORS} does not have the rows and columns that were written")
    return LoadProfiles(tuple(series_of_load), which, series)


def _description(name: str, summary: dict[str, Any]) -> Description:
    """The first release stored none, but it ran only built-in methods."""
    if stored := summary.get("descriptions", {}).get(name):
        return Description(**{key: stored[key] for key in Description._fields if key in stored})
    if name in opf.METHODS:
        method = opf.study_method(name)
        return Description(method.summary, method.nonlinear)
    return Description()


def _grid(path: Path, keys: dict[str, list[str]], kinds: Mapping[str, type]) -> dict[str, Any]:
    """The columns of a table that has a row for each combination of keys, with an axis for each."""
    table = _table(path, dict.fromkeys(keys, str) | dict(kinds))
    shape = tuple(len(values) for values in keys.values())
    if (rows := len(table["time"])) != math.prod(shape):
        raise ValueError(f"{path.name} has {rows:,} rows, not {math.prod(shape):,}")
    for axis, (name, expected) in enumerate(keys.items()):
        # A table that was sorted in a spreadsheet must not lend one site's numbers to another.
        if np.any(np.moveaxis(table[name].reshape(shape), axis, -1) != np.array(expected, object)):
            raise ValueError(f"the {name} column of {path.name} is not as it was written")
    return {name: table[name].reshape(shape) for name in kinds}


def _table(path: Path, kinds: Mapping[str, type]) -> dict[str, NDArray[Any]]:
    """A file's columns, as floats or as the texts that were written, even "007" or "NA".

    Those that the file lacks are empty, as if they had not been computed.
    """
    import pandas as pd

    header = pd.read_csv(path, nrows=0).columns
    present = {name: kind for name, kind in kinds.items() if name in header}
    if lacking := [name for name in kinds if name in _ESSENTIAL and name not in present]:
        raise ValueError(f"{path.name} has no column {lacking[0]}")
    if unknown := [name for name in header if name not in kinds]:
        log.info("%s has columns that this release does not read: %s.", path, ", ".join(unknown))
    # From 3.1 on, pandas reads floats exactly by itself, and warns of this option.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    table = pd.read_csv(
        path,
        usecols=list(present),
        dtype={name: object if kind is str else float for name, kind in present.items()},
        keep_default_na=False,
        na_values={name: [""] for name, kind in present.items() if kind is not str},
        float_precision="round_trip" if is_old else None,
    )
    columns = {}
    for name, kind in kinds.items():
        if name not in present:
            columns[name] = blank_column(len(table), kind)
        elif kind is str:
            codes, texts = pd.factorize(table[name].to_numpy(), use_na_sentinel=False)
            columns[name] = np.array([unguarded(str(text)) for text in texts], object)[codes]
        else:
            columns[name] = table[name].to_numpy()
    return columns
