"""Sensitivities for any backend: its own, or else central differences in one batch."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.names import title
from powerflow_adapters.backends.protocol import Backend, FeederError, Injections, Sensitivities
from powerflow_adapters.backends.ratings import HasRatings

Real = NDArray[np.float64]

FIRST_STEP_KVA = 1.0
SCALE_STEP = 0.01
# One load does far less than all together.
FACTOR_STEP = 0.1
# A step that moves some voltage this far is well above an engine's tolerance, and still linear.
AIM_PU = 1e-3
# A flow's magnitude has a corner at zero, so a step moves it by at most this share of its rating.
AIM_LOADING = 0.05
LARGEST_STEP_KVA = 1e4
# A second difference of this share of the first leaves an error of about its square.
MOST_BEND = 0.01
MOST_SHRINKS = 4
NOISE_PU = 4e-6

_NO_PLACES = np.zeros(0, dtype=np.intp)


def sensitivities_of(
    backend: Backend,
    point: Injections,
    places: NDArray[np.intp] = _NO_PLACES,
    ratings: Real | None = None,
    *,
    each_load: bool = False,
) -> Sensitivities:
    """Linearise the voltages, and in further rows the flows at `places`, at a batch of one draw.

    Raises:
        FeederError: If the power flow diverges at that point.
    """
    if len(places) or each_load:
        if callable(exact := getattr(backend, "flow_sensitivities", None)):
            return exact(point, places, each_load=each_load)
    elif callable(exact := getattr(backend, "sensitivities", None)):
        return exact(point)
    require_one_draw(point)

    def read(batch: Injections) -> Real:
        if not len(places):
            return np.asarray(backend.voltages(batch), dtype=float)
        flows = cast(HasRatings, backend).flows(batch, places)
        return np.hstack([flows.v_pu, flows.through])

    nodes = len(backend.nodes)
    aims = np.append(np.full(nodes, AIM_PU), [] if ratings is None else AIM_LOADING * ratings)
    found = _by_power(read, point, aims, nodes)
    if found is not None and each_load:
        found = _with_each_load(read, point, found)
    if found is None:
        raise divergence(backend, point)
    return found


def _by_power(
    read: Callable[[Injections], Real], point: Injections, aims: Real, nodes: int
) -> Sensitivities | None:
    sites = len(point.buses)

    def flows(changes: Real) -> Real:
        """Each row of `changes` holds the sites' kW, their kvar, and the load scale."""
        power_kva = point.power_kva + changes[:, :sites] + 1j * changes[:, sites:-1]
        scale = point.load_scale + changes[:, -1]
        return read(replace(point, power_kva=power_kva, load_scale=scale))

    # A kilowatt is much on a low-voltage street and nothing at a substation, so try it first.
    trial = flows(np.diag([FIRST_STEP_KVA] * 2 * sites + [0.0]))
    here = trial[-1]
    if np.isnan(trial).any():
        return None
    moved = (np.abs(trial[:-1] - here) / aims).reshape(2, sites, here.size).max(axis=(0, 2))
    step_kva = 1 / np.maximum(moved / FIRST_STEP_KVA, 1 / LARGEST_STEP_KVA)
    steps = np.concatenate([step_kva, step_kva, [SCALE_STEP]])

    slopes = np.empty((here.size, steps.size))
    pending = np.arange(steps.size)
    for _ in range(MOST_SHRINKS):
        changes = np.diag(steps)[pending]
        above, below = np.split(flows(np.vstack([changes, -changes])), 2)
        slopes[:, pending] = (above - below).T / (2 * steps[pending])
        # Near a bus whose voltage is held, or near collapse, such a step is no longer linear.
        bend = np.abs(above + below - 2 * here)[:, :nodes].max(axis=1)
        rise = np.abs(above - below)[:, :nodes].max(axis=1)
        pending = pending[~(bend <= MOST_BEND * rise + NOISE_PU)]
        if not pending.size:
            break
        steps[pending] /= 5
    if np.isnan(slopes).any():
        return None
    return Sensitivities(here, slopes[:, :sites], slopes[:, sites:-1], slopes[:, -1])


def _with_each_load(
    read: Callable[[Injections], Real], point: Injections, found: Sensitivities
) -> Sensitivities | None:
    assert point.load_factors is not None
    steps = FACTOR_STEP * np.eye(point.load_factors.shape[1])
    factors = point.load_factors + np.vstack([steps, -steps])
    power = point.power_kva.repeat(len(factors), axis=0)
    above, below = np.split(read(Injections(point.buses, power, point.load_scale[0], factors)), 2)
    slopes = (above - below).T / (2 * FACTOR_STEP)
    return None if np.isnan(slopes).any() else replace(found, per_load_factor=slopes)


def require_one_draw(point: Injections) -> None:
    """Refuse a batch where one operating point is needed."""
    if len(point.load_scale) != 1:
        raise ValueError(f"point must hold one draw, but holds {len(point.load_scale)}.")


def divergence(backend: Backend, point: Injections) -> FeederError:
    """The error for an operating point that has no sensitivities."""
    return FeederError(
        f"The power flow of {title(backend)} diverges with {point.power_kva.real.sum():,.0f} kW "
        f"injected and the load scaled by {point.load_scale[0]:g}. "
        "Check the units of the sites' kW and of the load profile."
    )
