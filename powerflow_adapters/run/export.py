"""One step of a study's results, as a file for the user's engine."""

import hashlib
import os
import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from powerflow_adapters.backends import Backend, HasGenerators, HasLoads, HasRatings, Inverter
from powerflow_adapters.backends.names import did_you_mean, listed, title
from powerflow_adapters.backends.snapshot import HasExport, SiteState, Snapshot
from powerflow_adapters.opf import Curtailment, Settings
from powerflow_adapters.opf.settings import Setpoints
from powerflow_adapters.report.focus import focus_of, hardest_step, verdicts_of
from powerflow_adapters.report.verdicts import judge
from powerflow_adapters.results.outcomes import SOLVED
from powerflow_adapters.results.record import Record
from powerflow_adapters.results.seal import EDITED
from powerflow_adapters.results.sites import site_of
from powerflow_adapters.results.storage import ResultsError
from powerflow_adapters.run.folder import write_whole
from powerflow_adapters.run.stored_feeder import as_studied, stored_feeder

# The title carries the file's own checksum, so that an export which nobody edited is known.
_MARK = "jointbounds export "
_BLANK = _MARK + "0" * 16
_SEAL = re.compile(_MARK.encode() + rb"[0-9a-f]{16}")


@dataclass(frozen=True)
class Exported:
    """What was written where, and what the user should know of it."""

    path: Path
    method: str
    time: str
    warnings: list[str]


def export(
    record: Record,
    path: Path | None,
    *,
    method: str | None,
    time: str | datetime | None,
    feeder: Any,
    folder: Path | None,
) -> Exported:
    """Write one step. `folder` holds the results, and takes the file if there is no `path`."""
    if method is None:
        method = focus_of(record, verdicts_of(record))[1].method
    elif method not in record.methods:
        hint = did_you_mean(str(method), record.methods) or f" They have {listed(record.methods)}."
        raise ResultsError(f'method: the results have no method "{method}".{hint}')
    row = hardest_step(record, method) if time is None else _row_at(record.timeline.labels, time)
    label = record.timeline.labels[row]
    notes = [warning for warning in record.warnings if warning.endswith(EDITED)]
    model, files = stored_feeder(record, feeder, folder, notes)
    if not isinstance(model, HasExport):
        raise ResultsError(
            f"The backend of {title(model)} cannot write a file for an engine. The set-points are "
            "in setpoints.csv, and the controls' positions in positions.csv."
        )
    if path is None:
        # MATLAB takes a file's name for a function's, which allows no other characters.
        name = re.sub(r"\W+", "_", f"{method} {label}", flags=re.ASCII).strip("_")
        path = Path(folder or "", name if name[0].isalpha() else f"step_{name}")
    if not path.suffix:
        path = path.with_suffix(model.export_suffix)
    elif path.suffix.lower() != model.export_suffix.lower():
        raise ResultsError(
            f"{path}: this feeder is written as a {model.export_suffix} file. Give such a name."
        )
    if os.path.exists(path) and any(os.path.samefile(path, file) for file in files):
        raise ResultsError(f"{path} is part of the feeder's model. Choose another name.")

    doubt = _doubt(record, method, row)
    heading = f"{_BLANK}: {method} at {label}{', NOT SAFE' if doubt else ''}"
    snapshot = _snapshot(record, model, method, row, f"{heading}. {record.settings['title']}")
    content = _sealed(model.export(snapshot, path.absolute()))
    if os.path.lexists(path) and not _is_replaceable(path, content):
        raise ResultsError(
            f"{path} exists, and is no export or was edited since. It was left alone. "
            "Choose another name."
        )
    write_whole(path, [content])
    if doubt:
        notes.append(f"The set-points of {method} at {label} are not known to be safe: {doubt}.")
    if record.origin is None:
        notes.append(
            "These results are from the first release, which held no ratings and took every "
            "inverter as unlimited and at unity power factor."
        )
    return Exported(path, method, label, notes)


def _row_at(labels: tuple[str, ...], time: str | datetime) -> int:
    """A time without an offset is a clock time of the study's."""
    span = f"The steps run from {labels[0]} to {labels[-1]}."
    try:
        wanted = datetime.fromisoformat(str(time).strip())
    except ValueError:
        raise ResultsError(f'time: "{time}" is not a date and time. {span}') from None
    times = [datetime.fromisoformat(label) for label in labels]
    if wanted.tzinfo is None:
        times = [one.replace(tzinfo=None) for one in times]
    elif times[0].tzinfo is None:
        raise ResultsError(f"time: the study's times have no zone, so leave it out. {span}")
    rows = [row for row, one in enumerate(times) if one == wanted]
    if len(rows) > 1:
        both = listed([labels[row] for row in rows], last="or")
        raise ResultsError(f"time: the clocks show {time} twice. Give {both}.")
    if not rows:
        nearest = min(range(len(times)), key=lambda row: abs(times[row] - wanted))
        raise ResultsError(f'time: no step starts at {time}. The nearest is "{labels[nearest]}".')
    return rows[0]


def _doubt(record: Record, method: str, row: int) -> str | None:
    """Why a step's set-points may not keep ε."""
    columns = {name: values[[row]] for name, values in record.by_method[method].items()}
    status, eps = columns["status"][0], record.settings["eps"]
    if status not in SOLVED or (status == "user_limit" and columns["guaranteed"][0] != 1):
        return f'the status is "{status}"'
    verdict = judge(method, columns, eps, nonlinear=record.descriptions[method].nonlinear)
    return None if verdict.kept else f"their risk is above ε = {eps:g}"


def _snapshot(record: Record, model: Backend, method: str, row: int, heading: str) -> Snapshot:
    settings, outcomes, at = record.settings, record.outcomes, (row, record.methods.index(method))
    sites, step = [site_of(entry) for entry in settings["pv"]], record.timeline.step(row, row)
    loads = record.timeline.loads
    if loads and not (
        isinstance(model, HasLoads) and loads.names == tuple(one.name for one in model.loads())
    ):
        raise ResultsError("The feeder's loads are not those of the study. Run the study again.")
    has_caps = outcomes.cap_kw is not None
    positions = zip(record.controls, outcomes.positions[at].tolist(), strict=True)
    setpoints = Setpoints(
        share=np.zeros(len(sites)) if has_caps else outcomes.alpha[at],
        cap_kw=np.full(len(sites), np.inf) if outcomes.cap_kw is None else outcomes.cap_kw[at],
        kvar=np.where([s.inverter.sets_kvar for s in sites], 0, np.nan_to_num(outcomes.kvar[at])),
        positions={name: position for name, position in positions if np.isfinite(position)},
    )
    rules = Settings(
        monitor=settings["monitor"][:1],
        loading_max=None,
        setpoint="cap" if has_caps else "share",
        reactive=settings["reactive"],
    )
    output_kva = Curtailment(as_studied(record, model), sites, rules).outputs(step, setpoints)
    # The model's own PV are the last sites, in the model's order.
    taken = settings["existing_pv"] and isinstance(model, HasGenerators) and model.generators()
    listed_sites = len(sites) - len(taken or ())
    states = [
        SiteState(
            name=site.name,
            bus=site.bus,
            kw=site.kw,
            kva=site.kva,
            inverter=_with_kvar(site.inverter, float(setpoints.kvar[i])),
            generator=i - listed_sites if i >= listed_sites else None,
            available_kw=float(step.forecast_kw[i]),
            share=float(setpoints.share[i]),
            cap_kw=float(setpoints.cap_kw[i]),
            output_kva=complex(output_kva[i]),
        )
        for i, site in enumerate(sites)
    ]
    own = model.ratings() if record.ratings and isinstance(model, HasRatings) else ()
    stated = {rating.element: rating.value for rating in own if rating.stated}
    return Snapshot(
        title=heading,
        time=step.time,
        sites=states,
        load_scale=step.load_scale,
        load_factors=step.load_factors,
        positions=setpoints.positions or {},
        ratings={r.element: r.value for r in record.ratings if stated.get(r.element) != r.value},
    )


def _with_kvar(inverter: Inverter, kvar: float) -> Inverter:
    return replace(inverter, kvar=kvar, kvar_at_night=True) if kvar else inverter


def _sealed(content: bytes) -> bytes:
    seal = _MARK + hashlib.sha256(content).hexdigest()[:16]
    return content.replace(_BLANK.encode(), seal.encode(), 1)


def _is_replaceable(path: Path, content: bytes) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    there = path.read_bytes()
    # A model that was itself exported may bring an older seal along.
    return there == content or any(
        _sealed(there.replace(seal, _BLANK.encode(), 1)) == there for seal in _SEAL.findall(there)
    )
