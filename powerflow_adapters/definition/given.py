"""The key `given`: the user's own set-points, for the method of that name to judge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters import inputs
from powerflow_adapters.backends import Backend, FeederError, HasControls
from powerflow_adapters.backends.names import listed
from powerflow_adapters.definition.faults import Faults
from powerflow_adapters.definition.sources import Source, in_zone, is_pandas, source_of
from powerflow_adapters.opf import Settings, Site
from powerflow_adapters.opf.settings import Setpoints
from powerflow_adapters.results import fingerprint

Array = NDArray[np.float64]

_SETPOINTS, _POSITIONS = "setpoints.csv", "positions.csv"


@dataclass(frozen=True, eq=False)
class Given:
    """The set-points of each step, with the key as it was used and a digest of its data."""

    steps: tuple[Setpoints, ...]
    record: dict[str, Any]
    digest: str
    notes: list[str]


def given_setpoints(
    faults: Faults,
    given: Any,
    feeder: Backend | None,
    sites: Sequence[Site],
    settings: Settings,
    profiles: inputs.Profiles | None,
    zone: str | None,
    folder: Path,
) -> Given | None:
    """Check the key. Without a feeder and profiles, nothing is read."""
    source = source_of(faults, "given", given, inputs.GivenOptions, folder)
    if source is None or feeder is None or profiles is None:
        return None
    data, options = source.data, in_zone(source.options, zone)
    if isinstance(data, Path) and data.is_dir():
        data = data / _SETPOINTS
    elif is_pandas(data) and data.ndim == 1:
        # A Series runs over the sites, or over the times of the one site that it is named after.
        by_site = {str(label) for label in data.index} & {site.name for site in sites}
        data = data.to_frame().T.reset_index(drop=True).rename(columns=str) if by_site else data
    source = replace(source, data=data, options=options)
    positions, notes = _positions(faults, source, feeder, settings, profiles, folder)
    with faults.caught("given: "):
        caps, fixed = settings.setpoint == "cap", [s.name for s in sites if not s.curtailable]
        read = source.read(
            lambda table, own: inputs.read_setpoints(
                table, sites, profiles, own, caps=caps, optional=fixed
            )
        )
        values = _curtailable_only(read.values, sites, profiles, caps, notes)
        kvar = _kvar_in_force(read.kvar, sites, settings, notes)
        zeros, no_cap = np.zeros(len(sites)), np.full(len(sites), np.inf)
        controls = list(feeder.positions()) if isinstance(feeder, HasControls) else []
        steps = tuple(
            Setpoints(
                zeros if caps else values[step],
                values[step] if caps else no_cap,
                kvar[step],
                None
                if positions is None
                else dict(zip(controls, positions[step].tolist(), strict=True)),
            )
            for step in range(len(profiles))
        )
        record = {key: None if is_pandas(value) else value for key, value in source.given.items()}
        digest = fingerprint.digest(values, kvar, positions)
        return Given(steps, record, digest, [*read.notes, *notes])
    return None


def _curtailable_only(
    values: Array, sites: Sequence[Site], profiles: inputs.Profiles, caps: bool, notes: list[str]
) -> Array:
    """Without the set-points of sites that take none."""
    fixed = np.array([not site.curtailable for site in sites])
    forecast_kw = profiles.site_pv() * [site.kw for site in sites]
    acts = fixed & (values < forecast_kw if caps else values > 0).any(axis=0)
    if names := [site.name for site, ignored in zip(sites, acts, strict=True) if ignored]:
        notes.append(
            f"given: the set-points of {listed(names)} are ignored, since curtailable is false."
        )
    return np.where(fixed, np.inf if caps else 0.0, values)


def _kvar_in_force(
    kvar: Array, sites: Sequence[Site], settings: Settings, notes: list[str]
) -> Array:
    has_kvar = [site for site, own in zip(sites, kvar.T, strict=True) if own.any()]
    if names := [site.name for site in has_kvar if site.inverter.sets_kvar]:
        notes.append(
            f"given: the inverters of {listed(names)} set their own reactive power, so the "
            "table's kvar is not used for them."
        )
    if not settings.reactive and (names := [s.name for s in has_kvar if not s.inverter.sets_kvar]):
        raise inputs.InputError(
            f"the table gives {listed(names)} reactive power. Add reactive = true, or remove the "
            "column of kvar."
        )
    return np.where([site.inverter.sets_kvar for site in sites], 0.0, kvar)


def _positions(
    faults: Faults,
    source: Source[inputs.GivenOptions],
    feeder: Backend,
    settings: Settings,
    profiles: inputs.Profiles,
    folder: Path,
) -> tuple[Array | None, list[str]]:
    """Those that are named, or else those that a study left beside its set-points; and notes."""
    named, data = source.options.positions, source.data
    if not (isinstance(feeder, HasControls) and (controls := list(feeder.positions()))):
        return None, []
    if named is None and isinstance(data, Path) and data.name == _SETPOINTS:
        beside = data.with_name(_POSITIONS)
        named = beside.absolute() if beside.is_file() else None
    if named is None or named is False:
        rule = "stay as the model has them" if settings.controls == "fixed" else "settle"
        note = f"given: there are no positions, so the regulators and capacitors {rule}."
        return None, [note] if named is None else []
    own = source_of(faults, "given.positions", named, inputs.TableOptions, folder)
    if own is None:
        return None, []
    # Times and the method go as for the set-points, but the file may have been saved otherwise.
    options = replace(source.options, **vars(own.options))
    with faults.caught("given.positions: "):
        positions, notes = inputs.read_positions(own.data, controls, profiles, options)
        _try_positions(feeder, controls, positions)
        return positions, notes
    return None, []


def _try_positions(feeder: HasControls, controls: list[str], positions: Array) -> None:
    """Refuse positions that the controls do not take, since a backend may round or clip them."""
    start: Mapping[str, float] = feeder.positions()
    try:
        for row in np.unique(positions, axis=0).tolist():
            feeder.set_positions(wanted := dict(zip(controls, row, strict=True)))
            for name, taken in feeder.positions().items():
                if abs(taken - wanted[name]) > 1e-6:
                    raise FeederError(f'"{name}" has no position {wanted[name]:g}.')
    finally:
        feeder.set_positions(start)
