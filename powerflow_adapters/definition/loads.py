"""The key `loads`: a profile for each load, from a table or from the model's own shapes."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters import inputs
from powerflow_adapters.backends import Backend, FeederError, HasLoads, Load
from powerflow_adapters.backends.loads import HasShapes
from powerflow_adapters.backends.names import layout_of, listed
from powerflow_adapters.definition import sizes
from powerflow_adapters.definition.faults import Faults
from powerflow_adapters.definition.sources import in_zone, source_of
from powerflow_adapters.results.formats import counted
from powerflow_adapters.results.outcomes import LoadProfiles

MODEL = "model"


@dataclass
class StudyLoads:
    """What the key comes to.

    Attributes:
        scale: The loads' total at each step, as a factor on their nominal power.
        profiles: None if all loads follow `scale`.
        record: The key as it was used.
        notes: What the user should know.
    """

    scale: NDArray[np.float64]
    profiles: LoadProfiles | None = None
    record: Any = None
    notes: list[str] = field(default_factory=list)


def study_loads(
    faults: Faults,
    given: Any,
    feeder: Backend | None,
    profiles: inputs.Profiles | None,
    zone: str | None,
    folder: Path,
) -> StudyLoads | None:
    """Check the key, which may be None. Without a feeder and profiles, nothing is read."""
    from_model, source = isinstance(given, str) and given == MODEL, None
    if given is not None and not from_model:
        source = source_of(faults, "loads", given, inputs.LoadOptions, folder)
    if feeder is None:
        return None
    loads = list(feeder.loads()) if isinstance(feeder, HasLoads) else []
    if given is not None and not loads:
        cause = "the feeder has no loads"
        if not isinstance(feeder, HasLoads):
            cause = "this backend cannot scale its loads one by one, since it has no loads()"
        faults.add(f'loads: {cause}. Remove the key, and give the profiles a column "load".')
        return None
    if profiles is None:
        return None
    found = StudyLoads(profiles.load)
    if given is None:
        found.notes = _unused_shapes(feeder, profiles, np.ones(len(loads), dtype=bool))
        return found
    if too_large := sizes.load_faults(len(profiles), len(loads)):
        faults.found += too_large
        return None

    with faults.caught("loads: "):
        if from_model:
            found.record = MODEL
            factors, found.notes = _shapes(feeder, profiles)
        elif source is not None:
            found.record, named = source.given, _named(feeder, loads)
            factors, found.notes = source.read(
                lambda data, own: inputs.read_loads(data, named, profiles, in_zone(own, zone))
            )
            found.notes += _unused_shapes(feeder, profiles, np.isnan(factors[0]))
        else:
            return None
        _complete(found, factors, loads, profiles)
    return found


def _complete(
    found: StudyLoads, factors: NDArray[np.float64], loads: list[Load], profiles: inputs.Profiles
) -> None:
    """Let the loads without a profile follow the common one."""
    lacking = np.isnan(factors)
    others = [loads[load].name for load in np.flatnonzero(lacking.any(axis=0))]
    if others and not profiles.has_load:
        raise inputs.InputError(
            f"there is no profile for {listed(others)}. Give the profiles a column "
            '"load" for such loads to follow, or constant_load.'
        )
    if others:
        found.notes.append(
            f"Loads without a profile of their own follow the profiles' load: {listed(others)}."
        )
    elif profiles.has_load:
        found.notes.append("Each load has a profile of its own, so the profiles' load is not used.")
    factors = np.where(lacking, profiles.load[:, None], factors)
    found.profiles = LoadProfiles.of([load.name for load in loads], factors)
    kw = np.array([load.kva.real for load in loads])
    found.scale = factors @ kw / kw.sum() if kw.sum() > 0 else factors.mean(axis=1)


def _shapes(feeder: Backend, profiles: inputs.Profiles) -> tuple[NDArray[np.float64], list[str]]:
    shapes = feeder.shapes(profiles.times.tolist()) if isinstance(feeder, HasShapes) else None
    if shapes is None or np.isnan(shapes.factors).all():
        raise FeederError(
            "the feeder's model has no load shapes. Name a table with a column for each load, "
            "or remove the key."
        )
    return np.asarray(shapes.factors, dtype=float), list(shapes.notes)


def _unused_shapes(
    feeder: Backend, profiles: inputs.Profiles, follows_common: NDArray[np.bool_]
) -> list[str]:
    if not (isinstance(feeder, HasShapes) and follows_common.any()):
        return []
    with suppress(FeederError):  # shapes that cannot be read are no fault while they are not used
        has_shape = ~np.isnan(feeder.shapes(profiles.times[:1].tolist()).factors[0])
        if count := int(np.sum(has_shape & follows_common)):
            return [
                f"The model's load shapes are not used: the profiles' load scales "
                f'{counted(count, "load")} with a shape. With loads = "{MODEL}" the shapes do.'
            ]
        return []
    return ["The model's load shapes are not used, and could not be read."]


def _named(feeder: Backend, loads: list[Load]) -> list[inputs.NamedLoad]:
    layout, aliases = layout_of(feeder), dict[str, list[str]]()
    buses = set(layout.bus_of_node)
    for alias, bus in layout.aliases.items():
        aliases.setdefault(bus, []).append(alias)
    named = []
    for load in loads:
        bus = load.bus if load.bus in buses else load.bus.split(".")[0]
        names = [load.bus, bus, *aliases.get(bus, ())]
        named.append(inputs.NamedLoad(load.name, names, load.kva.real))
    return named
