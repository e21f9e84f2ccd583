"""Which ratings a study holds, and what the user should know of the others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from powerflow_adapters.backends.names import did_you_mean, listed, title
from powerflow_adapters.backends.protocol import Backend
from powerflow_adapters.backends.ratings import HasRatings, Rating
from powerflow_adapters.opf.grid import Array, Indices
from powerflow_adapters.opf.settings import Fault, Settings

_UNCHECKED = "No ratings were checked, so lines and transformers may be overloaded: {}."


class Places(NamedTuple):
    """Some of the backend's places: their positions, their ratings, and those ratings' values."""

    positions: Indices
    ratings: tuple[Rating, ...]
    values: Array


class Rated(NamedTuple):
    """The places that are `held`, and those that are only `reported`, with the engine's default."""

    held: Places
    reported: Places
    notes: tuple[str, ...]
    faults: list[Fault]


def rated(backend: Backend, settings: Settings) -> Rated:
    """Sort the backend's places, with the study's ratings in place of the model's."""
    ratings = list(backend.ratings()) if isinstance(backend, HasRatings) else []
    known, own, faults = dict.fromkeys(rating.element for rating in ratings), {}, []
    for name, value in settings.ratings.items():
        fits = [name] if name in known else [e for e in known if e.casefold() == name.casefold()]
        if len(fits) == 1:
            own[fits[0]] = float(value)
        elif known:
            hint = did_you_mean(name, known) or f" It has {listed(list(known))}."
            cause = f'"{name}" is no line or transformer of {title(backend)}.{hint}'
            faults.append(Fault("ratings", cause))
    if settings.ratings and not known:
        faults.append(Fault("ratings", "the backend tells no flows, so none can be held."))
    ratings = [
        replace(one, value=own[one.element], stated=True) if one.element in own else one
        for one in ratings
    ]

    def places(*, stated: bool) -> Places:
        chosen = [
            place
            for place, one in enumerate(ratings)
            if settings.loading_max and one.stated == stated and 0 < one.value < np.inf
        ]
        values = np.array([ratings[place].value for place in chosen], dtype=float)
        return Places(np.array(chosen, dtype=np.intp), tuple(ratings[p] for p in chosen), values)

    held = places(stated=True)
    return Rated(held, places(stated=False), _notes(settings, list(known), held), faults)


def _notes(settings: Settings, elements: list[str], held: Places) -> tuple[str, ...]:
    if settings.loading_max is None:
        return (_UNCHECKED.format("loading_max is false"),)
    if not elements:
        return (_UNCHECKED.format("the backend tells no flows"),)
    if not held.ratings:
        return (_UNCHECKED.format("the model states none. Set them under [ratings]"),)
    stated = {rating.element for rating in held.ratings}
    if unstated := [element for element in elements if element not in stated]:
        return (
            f"The model states no rating for {listed(unstated, most=3)}, so no loading is held "
            "there. Set ratings under [ratings].",
        )
    return ()
