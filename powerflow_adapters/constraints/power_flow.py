"""What a feeder's limits monitor, as a function of one step's kW, kvar and load."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from powerflow_adapters.backends.names import layout_of, listed, title
from powerflow_adapters.backends.protocol import HasGenerators
from powerflow_adapters.opf.feeder import Feeder
from powerflow_adapters.opf.grid import Array, Points
from powerflow_adapters.opf.loading import ALLOWANCE, Loading
from powerflow_adapters.opf.settings import Settings
from powerflow_adapters.opf.voltage import Voltage

# A site that injected the feeder's whole load would take all of the loading off an element that
# feeds it. Through the voltage alone, it would move another's by far less than this share.
_RELIEF = 0.5


class PowerFlow:
    """The monitored voltages and then the loadings, with the controls where they first stood.

    Args:
        feeder: Its backend may be shared, so every call leaves the controls as it found them.
        settings: The limits.
        peak_load: The highest expected load, if it is known. Overloads are looked for there.

    Attributes:
        limits: Those that monitor anything, in the order of the values.
        cautions: How controls are held, and which overloads are let pass.
        notes: Those, and all else that is ignored or guessed.
    """

    def __init__(self, feeder: Feeder, settings: Settings, peak_load: float | None) -> None:
        self._feeder = feeder
        loading = _loading(feeder, settings.loading_max or math.inf, peak_load)
        self.limits = [one for one in (Voltage(feeder.nodes, settings), loading) if one.elements]
        self.size = sum(len(limit.elements) for limit in self.limits)
        self.cautions = list(filter(None, [_of_controls(feeder), _of_overloads(loading)]))
        notes = [*self.cautions, _of_ratings(feeder, settings), _of_pv(feeder)]
        self.notes = [*filter(None, notes), *layout_of(feeder.backend).notes]

    def __call__(self, kw: Array, kvar: Array, load: Array) -> Array:
        """Of shape (draws, size); NaN where the power flow diverged."""
        at = Points(kw + 1j * kvar, load)
        with self._controls_held():
            readings = self._feeder.read(self._feeder.injections(*at, None))
        return np.hstack([limit.values(readings, at) for limit in self.limits])

    def jacobian(self, kw: Array, kvar: Array, load: Array) -> tuple[Array, ...]:
        """The derivatives in each of the three, for each draw."""
        slopes = [np.full((len(kw), self.size, part.shape[1]), np.nan) for part in (kw, kvar, load)]
        with self._controls_held():
            for draw in range(len(kw)):
                at = Points(kw[[draw]] + 1j * kvar[[draw]], load[[draw]])
                readings = self._feeder.linear(self._feeder.injections(*at, None))
                if readings is not None:
                    tangents = [limit.tangent(readings, at)[1:] for limit in self.limits]
                    for slope, parts in zip(slopes, zip(*tangents, strict=True), strict=True):
                        slope[draw] = np.vstack(parts)
        return tuple(slopes)

    @contextmanager
    def _controls_held(self) -> Iterator[None]:
        feeder, found = self._feeder, self._feeder.positions()
        if found == feeder.file_positions:
            yield
            return
        try:
            feeder.move_controls(feeder.file_positions)
            yield
        finally:
            feeder.move_controls(found)


def _loading(feeder: Feeder, most: float, peak_load: float | None) -> Loading:
    """As in a study, but a battery can cure an overload that curtailment cannot."""
    elements = tuple(rating.element for rating in feeder.held.ratings)
    if not elements or peak_load is None or peak_load * feeder.load_kw(None) <= 0:
        return Loading(elements, most)
    load = np.array([[peak_load]])
    all_off = feeder.injections(np.zeros((1, len(feeder.buses)), complex), load, None)
    off = feeder.read(all_off).loading[0]
    if not (off > most).any() or (linear := feeder.linear(all_off)) is None:
        return Loading(elements, most)
    per_kva = np.hypot(linear.loading.per_kw, linear.loading.per_kvar).max(axis=1)
    in_reach = per_kva * feeder.load_kw(None) * peak_load > _RELIEF * off
    # An overload that less load would not lower comes from the model's own generation.
    in_reach |= linear.loading.per_load[:, 0] <= 0
    curable = [elements[place] for place in np.flatnonzero(in_reach & (off > most))]
    loading = Loading(elements, most, np.where(np.isin(elements, curable), 0.0, off))
    loading.follow(linear.loading, load[0])
    return loading


def _of_overloads(loading: Loading) -> str:
    if not loading.overloaded:
        return ""
    return (
        f"The load alone overloads {listed(loading.overloaded, most=3)}, which no site can "
        f"relieve. That fails only if the sites add more than {ALLOWANCE:.0%} of the rating."
    )


def _of_controls(feeder: Feeder) -> str:
    if not feeder.file_positions:
        return ""
    held = listed([f"{name} = {at:g}" for name, at in feeder.file_positions.items()])
    return (
        f"The controls of {title(feeder.backend)} do not act. In every step and draw they are held "
        f"at {held}. For other positions, call the backend's settle or set_positions first."
    )


def _of_ratings(feeder: Feeder, settings: Settings) -> str:
    unchecked = "No ratings were checked, so lines and transformers may be overloaded: {}."
    if settings.loading_max is None:
        return unchecked.format("loading_max is None")
    if not feeder.held.ratings:
        return unchecked.format("the feeder states none")
    held = {rating.element for rating in feeder.held.ratings}
    elements = dict.fromkeys(one.element for one in feeder.backend.ratings())  # type: ignore[attr-defined]
    if unstated := [element for element in elements if element not in held]:
        return f"The model states no rating for {listed(unstated, most=3)}, so none is held there."
    return ""


def _of_pv(feeder: Feeder) -> str:
    backend = feeder.backend
    if not isinstance(backend, HasGenerators) or not (own := backend.generators()):
        return ""
    return (
        f"The model's own PV, {listed([one.name for one in own], most=3)}, puts out what the model "
        "says in every step and draw. To give its power in kw, pass backend.without_generators()."
    )
