"""One step of a study, for an engine to write in its own format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.inverters import Inverter


@dataclass(frozen=True, kw_only=True)
class SiteState:
    """A site with its set-point. It offers min((1 − share) · available, cap_kw) to its inverter.

    Attributes:
        name: The user's, which may hold any character.
        bus: As the backend spells it.
        kw: The array's rating.
        kva: The inverter's, or None if it never clips.
        inverter: Reactive power that the study chose is its fixed `kvar`.
        generator: The position in `generators()` of the model's PV that this is, if it is any.
        available_kw: The forecast.
        share: Curtailed of whatever comes; 0 with caps.
        cap_kw: `inf` with shares.
        output_kva: What it injects at the forecast, with its curves at rest.
    """

    name: str
    bus: str
    kw: float
    kva: float | None
    inverter: Inverter
    generator: int | None
    available_kw: float
    share: float
    cap_kw: float
    output_kva: complex


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """The feeder's state at one step. The loads are as in `Injections`, for one draw.

    Attributes:
        title: The study, the method and the time, for a comment. It is the user's text.
        ratings: Those that the study set, by element.
    """

    title: str
    time: datetime | None
    sites: Sequence[SiteState]
    load_scale: float
    load_factors: NDArray[np.float64] | None
    positions: Mapping[str, float]
    ratings: Mapping[str, float]


@runtime_checkable
class HasExport(Protocol):
    """A backend, with the model's own PV still in it, that can write a step for its engine."""

    @property
    def export_suffix(self) -> str:
        """Of the file, such as ".dss"."""

    def export(self, snapshot: Snapshot, path: Path) -> bytes:
        """The content of a file that will lie at this path. Nothing is written."""
