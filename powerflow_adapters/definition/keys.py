"""From a study's keys to everything that a run needs, or to the list of all their faults."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from powerflow_adapters import feeders
from powerflow_adapters.backends import Backend, HasControls, HasGenerators, HasRatings, Layout
from powerflow_adapters.backends.loading import is_built_in, load_feeder
from powerflow_adapters.backends.names import layout_of
from powerflow_adapters.definition import sizes
from powerflow_adapters.definition.faults import Faults, kinds_of, shown
from powerflow_adapters.definition.forecast_errors import ONE_POOL, ForecastErrors, forecast_errors
from powerflow_adapters.definition.given import given_setpoints
from powerflow_adapters.definition.hosting import STAND_IN, HostingKeys, hosting_keys
from powerflow_adapters.definition.loads import StudyLoads, study_loads
from powerflow_adapters.definition.methods import GIVEN, check_given, check_history, checked_methods
from powerflow_adapters.definition.sites import (
    NO_SITE,
    existing_pv_keys,
    inverter_table,
    listed_sites,
    with_existing_pv,
)
from powerflow_adapters.definition.sources import Source, as_typed, is_pandas, located, source_of
from powerflow_adapters.definition.study_file import DEFAULT_STUDY, read_keys
from powerflow_adapters.inputs import ProfileOptions, Profiles, read_profiles
from powerflow_adapters.opf import JOINT_AC, Costs, Curtailment, Settings, Site
from powerflow_adapters.opf.levels import Levels
from powerflow_adapters.opf.methods import StudyMethod
from powerflow_adapters.opf.settings import Setpoints
from powerflow_adapters.results import fingerprint
from powerflow_adapters.results.outcomes import Timeline
from powerflow_adapters.results.record import Origin
from powerflow_adapters.results.sites import site_entry

#: The top-level keys of a study file, which are also the arguments of `Study`.
KEYS: dict[str, Any] = {
    "title": str,
    "feeder": Any,
    "backend": str,
    "profiles": Any,
    "loads": Any,
    "pv": Any,
    "inverters": Any,
    "existing_pv": bool | Mapping[str, Any],
    "methods": Any,
    "given": Any,
    "samples": Any,
    "seed": int,
    **kinds_of(Settings),
    "monitor": Sequence[str | int],
    "loading_max": float | bool,
    "ratings": Any,
    "costs": Any,
    "uncertainty": Any,
    "hosting": Any,
}
DEFAULT_SAMPLES = 10_000
BUILT_IN_PROFILES = {"august-2012": feeders.AUGUST_2012}


@dataclass(frozen=True, eq=False)
class Definition:
    """A study that has passed every check.

    Attributes:
        settings: As `Results.settings` gives them.
        digests: Of the inputs that the settings only name.
        checksums: Of the feeder's files when they were read, by path.
        notes: What the user should know of how the inputs were read.
        rated_places: At how many places a loading is held.
        origin: Of the feeder, for a later export.
        hosting: The keys of that table.
    """

    curtailment: Curtailment
    methods: list[StudyMethod]
    timeline: Timeline
    errors: ForecastErrors
    layout: Layout
    nodes: tuple[str, ...]
    controls: tuple[str, ...]
    settings: dict[str, Any]
    digests: dict[str, str]
    checksums: dict[str, str]
    notes: tuple[str, ...]
    rated_places: int
    origin: Origin
    backend: Backend
    limits: Settings
    hosting: HostingKeys

    def for_methods(self, methods: Sequence[StudyMethod]) -> "Definition":
        """With errors by level if the key asks for that or, without the key, for `calibrated`."""
        errors, asked = self.errors.by_level, self.errors.record.get("by_level")
        calibrates = any(method.from_history for method in methods)
        if errors is None and calibrates:
            return dataclasses.replace(self, notes=tuple(dict.fromkeys([*self.notes, ONE_POOL])))
        if errors is None or not (asked or calibrates):
            return self
        levels = [one for one in (errors.model.levels, errors.held_out) if isinstance(one, Levels)]
        data = fingerprint.digest(*(part for one in levels for part in (one.forecast, one.actual)))
        others = [note for note in self.notes if note not in self.errors.notes]
        return dataclasses.replace(
            self,
            curtailment=self.curtailment.with_uncertainty(errors.model),
            errors=errors,
            settings=self.settings | {"uncertainty": _plain(errors.record)},
            digests=self.digests | {"the errors' data": data},
            notes=tuple(dict.fromkeys([*others, *errors.notes])),
        )


def definition_of(given: Mapping[str, Any], folder: Path, source: str = "") -> Definition:
    """Check the keys and read the files, whose paths are relative to `folder`."""
    faults = Faults(list(KEYS))
    keys = faults.table("", given, KEYS)
    feeder = _feeder(faults, keys, folder, readable="backend" in keys or not given.get("backend"))
    is_paper = getattr(feeder, "name", None) == "ieee37"  # a file's name has its suffix
    if "methods" not in keys:
        keys["methods"] = read_keys(DEFAULT_STUDY)["methods"] if is_paper else [JOINT_AC]
        if "given" in keys:
            keys["methods"] = [GIVEN, *keys["methods"]]
    methods = checked_methods(faults, keys["methods"])
    check_given(faults, methods, "given" in keys)
    samples = checked_samples(faults, keys.get("samples", DEFAULT_SAMPLES))
    if keys.get("seed", 0) < 0:
        faults.add(f"seed: {keys['seed']} is negative.")
    settings = _settings(faults, keys, is_paper)
    existing = existing_pv_keys(faults, keys.get("existing_pv", False))
    defaults = inverter_table(faults, "inverters.", keys.get("inverters", {}))
    sites = listed_sites(faults, keys.get("pv", []), defaults)
    notes: list[str] = []
    if feeder is not None and existing is not None:
        feeder = with_existing_pv(faults, feeder, sites, existing)
    elif isinstance(feeder, HasGenerators) and feeder.generators():
        notes.append(
            "The feeder's own PV keeps the output that its model gives it at every step, night "
            "included, and is never curtailed. With existing_pv = true it follows the profiles."
        )

    hosting = hosting_keys(faults, keys.get("hosting", {}), defaults, feeder, sites)
    if siteless := not sites and existing is None and "given" not in keys:
        sites = [STAND_IN]
    elif not sites and existing is None:
        faults.add(NO_SITE)

    # Columns are matched to sites by name, so files are read only once the sites are known.
    known = sites if feeder is not None or existing is None else []
    # A single site would lend its rating to a column in kW.
    readers = 2 * known if siteless else known
    table, profiles = _profiles(faults, keys.get("profiles"), readers, folder, "loads" not in keys)
    if siteless and profiles:
        profiles = dataclasses.replace(profiles, series_of_site=profiles.series_of_site[:1])
    zone = (_zone_of(table.data) | table.given).get("timezone") if table else None
    loads = study_loads(faults, keys.get("loads"), feeder, profiles, zone, folder)
    own = None
    if "given" in keys:
        own = given_setpoints(
            faults, keys["given"], feeder, known, settings, profiles, zone, folder
        )
    errors = forecast_errors(faults, keys.get("uncertainty", {}), known, folder, settings.eps)
    table_of_errors = keys.get("uncertainty")
    has_history = isinstance(table_of_errors, Mapping) and "history" in table_of_errors
    check_history(faults, methods, has_history, settings.eps)
    controls = tuple(feeder.positions()) if isinstance(feeder, HasControls) else ()
    if profiles is not None:
        faults.found += sizes.size_faults(len(profiles), len(methods), len(sites), len(controls))
    curtailment = None if feeder is None else _curtailment(faults, feeder, sites, settings, errors)
    faults.raise_any(source)
    assert feeder and curtailment and table and profiles and loads  # noqa: PT018 (else a fault)

    layout, sites = layout_of(feeder), list(curtailment.sites)
    timeline = _timeline(profiles, sites, loads, own.steps if own else None)
    path = _path_of(keys["feeder"], folder)
    checksums = fingerprint.file_checksums(fingerprint.feeder_files(layout, path))
    name = _name_of(keys["feeder"], feeder)
    used = {
        "title": keys.get("title") or f"PV curtailment on {Path(name).name}",
        "feeder": name,
        "backend": keys.get("backend"),
        "profiles": _zone_of(table.data) | table.given,
        "loads": loads.record,
        "methods": [method.name for method in methods],
        "given": own and own.record,
        "samples": samples,
        "seed": keys.get("seed", 0),
        **dataclasses.asdict(settings),
        "monitor": curtailment.nodes,
        "loading_max": settings.loading_max or False,
        "uncertainty": errors.record,
        "existing_pv": existing is not None,
        "pv": [] if siteless else [site_entry(site) for site in sites],
    }
    model = errors.model
    series = [profiles.hours, profiles.load, profiles.pv, profiles.measured_pv]
    digests = {
        fingerprint.FEEDER: fingerprint.feeder_digest(feeder, sites, checksums),
        "the profiles' data": fingerprint.digest(timeline.labels, profiles.series_of_site, *series),
        "the errors' data": fingerprint.digest(
            _plain(model.mean), np.asarray(model.cov, dtype=float), model.samples, errors.held_out
        ),
    }
    if not checksums:
        digests["the feeder's ratings"] = fingerprint.ratings_digest(feeder)
    if each := loads.profiles:
        digests["the loads' data"] = fingerprint.digest(each.series_of_load, each.series)
    if own:
        digests["the given set-points"] = own.digest
        notes += own.notes
    notes += [*profiles.notes, *loads.notes, *errors.notes, *layout.notes, *curtailment.notes]
    held = {rating.element for rating in curtailment.ratings}
    places = feeder.ratings() if isinstance(feeder, HasRatings) and held else ()
    definition = Definition(
        curtailment,
        methods,
        timeline,
        errors,
        layout,
        nodes=tuple(feeder.nodes),
        controls=controls,
        settings=_plain(used),
        digests=digests,
        checksums=checksums,
        notes=tuple(dict.fromkeys(notes)),
        rated_places=sum(place.element in held for place in places),
        origin=Origin(str(path.resolve()) if path else None, sorted(checksums.values())),
        backend=feeder,
        limits=settings,
        hosting=hosting,
    )
    # `Study.run` may be given other methods, so only the key decides here.
    return definition.for_methods([])


def checked_samples(faults: Faults, given: Any) -> int:
    """The number of power flows in each check."""
    samples = faults.table("", {"samples": given}, {"samples": int}).get("samples", 0)
    if not 0 <= samples <= sizes.MAX_SAMPLES:
        faults.add(f"samples: {samples} is not from 0 to the limit of {sizes.MAX_SAMPLES:,}.")
    return int(samples)


def _settings(faults: Faults, keys: dict[str, Any], is_paper: bool) -> Settings:
    weights = faults.table("costs.", keys.get("costs", {}), kinds_of(Costs))
    if weights.keys() & {"energy", "substation", "voltage"}:
        weights.setdefault("curtailment", 0.0)  # whoever chooses a cost does not mean the paper's
    values = {key: keys[key] for key in kinds_of(Settings) if key in keys}
    values["costs"] = faults.build("costs.", Costs, weights)
    values.setdefault("linearize", "no-load" if is_paper else "design-point")
    if "monitor" in values:
        values["monitor"] = [str(name) for name in values["monitor"]]
    if "reactive" in values:
        values["reactive"] = bool(values["reactive"])
    if values.get("loading_max") is False:
        values["loading_max"] = None
    values["ratings"] = _ratings(faults, keys.get("ratings", {}))
    if values["ratings"] and keys.get("loading_max") is False:
        faults.add("ratings: with loading_max = false they would not be held. Remove one of them.")
    return faults.build("", Settings, values)


def _ratings(faults: Faults, given: Any, prefix: str = "") -> dict[str, Any]:
    """By element. TOML reads the key line.l1 as a table within the table, so those are joined."""
    if not (isinstance(given, Mapping) or (is_pandas(given) and given.ndim == 1)):
        faults.add(f'ratings: {shown(given)} is not a table, like {{ "line.l1" = 240 }}.')
        return {}
    ratings: dict[str, Any] = {}
    for key, value in given.items():
        name = f"{prefix}{key}"
        found = _ratings(faults, value, f"{name}.") if isinstance(value, Mapping) else {name: value}
        for twice in sorted(found.keys() & ratings.keys()):
            faults.add(f"ratings: {shown(twice)} is given twice. Keep one.")
        ratings |= found
    return ratings


def _path_of(given: Any, folder: Path) -> Path | None:
    is_path = isinstance(given, str | os.PathLike) and not is_built_in(given)
    return located(given, folder) if is_path else None


def _name_of(given: Any, feeder: Backend) -> str:
    if isinstance(given, str | os.PathLike):
        return as_typed(given)
    return str(getattr(feeder, "name", "") or type(feeder).__name__)


def _feeder(faults: Faults, keys: dict[str, Any], folder: Path, readable: bool) -> Backend | None:
    if "feeder" not in keys:
        faults.add('feeder: it is missing. Give "ieee37" or the path of a .dss, .m or .json file.')
    elif readable:
        with faults.caught("feeder: "):
            source = _path_of(keys["feeder"], folder) or keys["feeder"]
            return load_feeder(source, backend=keys.get("backend"))
    return None


def _profiles(
    faults: Faults, given: Any, sites: list[Site], folder: Path, needs_load: bool
) -> tuple[Source[ProfileOptions] | None, Profiles | None]:
    if given is None:
        faults.add('profiles: it is missing. Give "august-2012" or the path of a table of times.')
        return None, None
    table = source_of(faults, "profiles", given, ProfileOptions, folder, BUILT_IN_PROFILES)
    if table is not None and sites:
        with faults.caught("profiles: "):
            return table, table.read(
                lambda data, options: read_profiles(data, sites, options, needs_load=needs_load)
            )
    return table, None


def _timeline(
    profiles: Profiles, sites: list[Site], loads: StudyLoads, given: tuple[Setpoints, ...] | None
) -> Timeline:
    kw, measured = [site.kw for site in sites], profiles.measured_pv
    return Timeline(
        tuple(profiles.labels()),
        profiles.hours,
        forecast_kw=profiles.site_pv() * kw,
        load_scale=loads.scale,
        loads=loads.profiles,
        given=given,
        measured_kw=None if measured is None else measured[:, profiles.series_of_site] * kw,
    )


def _curtailment(
    faults: Faults, feeder: Backend, sites: list[Site], settings: Settings, errors: ForecastErrors
) -> Curtailment | None:
    # A stand-in for each bus that is a known fault lets the other buses be checked.
    stand_in = layout_of(feeder).bus_of_node[-1]
    placed = [dataclasses.replace(site, bus=site.bus or stand_in) for site in sites]
    with faults.caught():
        return Curtailment(feeder, placed or [Site("", stand_in, 1.0)], settings, errors.model)
    return None


def _zone_of(data: Any) -> dict[str, str]:
    """The named time zone of a pandas object's times, so that results come back in it."""
    kinds = [data.index.dtype, *np.ravel(data.dtypes)] if hasattr(data, "iloc") else []
    zones = [getattr(kind, "tz", None) for kind in kinds]
    names = [getattr(zone, "key", None) or getattr(zone, "zone", None) for zone in zones]
    return next(({"timezone": name} for name in names if name), {})


def _plain(value: Any) -> Any:
    """A value as it comes back from JSON."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, date):
        return value.isoformat()
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
