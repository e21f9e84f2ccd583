"""Where the engine measures loading: on each phase of an element's first terminal.

That is what `Export Capacity` and `PDElements.AllPctNorm` report. A current there is one row of
the element's own admittance matrix times its conductors' voltages.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.opendss.circuit import Circuit, bus_name, each
from powerflow_adapters.backends.opendss.meters import Meters
from powerflow_adapters.backends.opendss.stated import StatedRatings
from powerflow_adapters.backends.opendss.wiring import Wiring
from powerflow_adapters.backends.ratings import Rating

_IN_KVA = ("transformer", "autotrans")
_IN_AMPS_IF_IN_SERIES = ("reactor", "capacitor")
# A flow's error is the sum of those of all the loads behind it, which may exceed the rating.
_FULL_SCALE_RATINGS = 10.0
_USUAL_RATING = 400.0
SEASONS_NOTE = "Elements with seasonal ratings are held to the lowest of their seasons."


class Places:
    """The rated places of a circuit.

    Attributes:
        ratings: One for each place.
    """

    def __init__(self, circuit: Circuit, wiring: Wiring) -> None:
        self._dss = dss = circuit.dss
        element, stated, seasons = dss.CktElement, StatedRatings(circuit), has_seasons(circuit)
        regulated = {dss.RegControls.Transformer().lower() for _ in each(dss.RegControls)}
        dead = set(wiring.dead_buses)
        ratings: list[Rating] = []
        admittances: list[NDArray[np.complex128]] = [np.zeros(0, complex)]
        conductors: list[int] = []
        starts = [0]
        self._moving: list[tuple[str, list[int], float, int]] = []
        for _ in each(dss.PDElements):
            name = element.Name().lower()
            kind, _, short_name = name.partition(".")
            buses = tuple(dict.fromkeys(map(bus_name, element.BusNames())))
            in_series = kind in _IN_AMPS_IF_IN_SERIES and len(buses) > 1
            if not (kind == "line" or kind in _IN_KVA or in_series) or buses[0] in dead:
                continue
            if not (phases := _closed_phases(element)):
                continue
            amps, per_amp = element.NormalAmps(), 1.0
            value = amps
            if kind in _IN_KVA and amps > 0:
                value = float(dss.Properties.Value("NormHkVA"))
                per_amp = value / amps
            if kind == "capacitor" or (kind == "transformer" and short_name in regulated):
                self._moving.append((name, phases, per_amp, starts[-1]))
            admittances.append(_rows(element, phases, per_amp))
            own = element.NodeRef()
            for _phase in phases:
                conductors += own
                starts.append(len(conductors))
            if seasons and kind in ("line", "transformer") and (lowest := _lowest_season(dss)):
                value, is_stated = lowest * per_amp, True
            else:
                is_stated = value > 0 and stated.holds_for(kind, value)
            unit: Any = "kVA" if kind in _IN_KVA else "A"
            rating = Rating(name, value if value > 0 else math.nan, unit, is_stated, buses)
            ratings += [rating] * len(phases)
        self.ratings = tuple(ratings)
        self._matrix = sparse.csr_array(
            (np.concatenate(admittances), np.array(conductors, dtype=np.intp), starts),
            shape=(len(ratings), wiring.is_dead.size),
        )
        values = np.array([rating.value for rating in ratings])
        self._full_scale = _FULL_SCALE_RATINGS * np.fmax(
            np.nan_to_num(values, nan=_USUAL_RATING), 1
        )

    def meters(self, places: NDArray[np.intp]) -> Meters:
        """The flows at these positions in `ratings`, with the taps where the engine has them."""
        places, count = np.asarray(places), len(self.ratings)
        fits = places.dtype.kind in "iu" and ((places >= 0) & (places < count)).all()
        if places.ndim != 1 or not fits:
            raise ValueError(
                f"places must be a list of positions in ratings(), from 0 to {count - 1}."
            )
        for name, phases, per_amp, start in self._moving:
            self._dss.Circuit.SetActiveElement(name)
            rows = _rows(self._dss.CktElement, phases, per_amp)
            self._matrix.data[start : start + rows.size] = rows
        return Meters(self._matrix[places], self._full_scale[places])


def has_seasons(circuit: Circuit) -> bool:
    """Whether the script switches seasonal ratings on."""
    circuit.dss.Text.Command("get SeasonRating")
    return circuit.dss.Text.Result().lower() in ("yes", "true")


def _lowest_season(dss: Any) -> float:
    """In amperes, which is how the engine compares them; 0 for an element without seasons."""
    if int(dss.Properties.Value("Seasons")) < 2:
        return 0.0
    values = map(float, dss.Properties.Value("Ratings").strip("[] ").replace(",", " ").split())
    return min((value for value in values if value > 0), default=0.0)


def _closed_phases(element: Any) -> list[int]:
    """Those on which a current can pass from the first terminal to another."""
    phases, others = range(element.NumPhases()), range(2, element.NumTerminals() + 1)
    if not any(element.IsOpen(terminal, 0) for terminal in (1, *others)):
        return list(phases)
    if all(element.IsOpen(terminal, phase + 1) for terminal in others for phase in phases):
        return []
    return [phase for phase in phases if not element.IsOpen(1, phase + 1)]


def _rows(element: Any, phases: list[int], per_amp: float) -> NDArray[np.complex128]:
    admittance = np.array(element.YPrim()).view(complex)
    size = math.isqrt(admittance.size)
    return per_amp * admittance.reshape(size, size, order="F")[phases].ravel()
