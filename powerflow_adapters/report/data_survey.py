"""A first look at a data file."""

from pathlib import Path

from powerflow_adapters.inputs import as_toml
from powerflow_adapters.inputs.survey import Survey, survey
from powerflow_adapters.inputs.timeline import duration
from powerflow_adapters.report.terminal import printable, table
from powerflow_adapters.results.formats import counted

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods")


def description(path: Path) -> str:
    """The columns with their units and peaks, the times, and the lines for a study file."""
    found = survey(path)
    rows = [["column", "read as", "unit", "least", "peak", "peak at", "missing"]]
    rows += [
        [
            printable(column.heading) or "(no heading)",
            column.role,
            "" if column.missing is None else column.unit or "none",
            *("" if value is None else f"{value:.6g}" for value in (column.least, column.peak)),
            column.peak_time or "",
            "" if column.missing is None else f"{column.missing:,}",
        ]
        for column in found.columns
    ]
    parts = [
        f"{found.name}: {counted(len(found.timeline.rows), 'row')}",
        table(rows, text_columns=3),
        table(_times(found), text_columns=2),
        "\n".join(note.removeprefix(f"{found.name}: ") for note in found.notes),
        "To use it as a study's profiles, with one PV column for all sites:",
        as_toml("profiles", {"file": path.as_posix()}, found.needs),
    ]
    return printable("\n\n".join(filter(None, parts)))


def _times(found: Survey) -> list[list[str]]:
    timeline = found.timeline
    uneven = int((~timeline.is_regular(timeline.step_s)).sum())
    zone = "none: the times are plain clock times"
    if timeline.offset_s is not None:
        zone = ", ".join(f"UTC{s / 3600:+g}" for s in sorted(set(timeline.offset_s.tolist())))
    rows = [
        ["first", timeline.label(0)],
        ["last", timeline.label(-1)],
        ["step", duration(timeline.step_s)],
        ["zone", zone],
    ]
    if uneven:
        rows[2][1] += f", with {counted(uneven, 'gap')}"
    if stand_ins := [name for name in ("day_first", "timezone", "sheet") if name in found.needs]:
        rows.append(["assumed", f"{' and '.join(stand_ins)}, as below"])
    return rows
