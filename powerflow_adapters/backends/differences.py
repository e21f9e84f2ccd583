"""Sensitivities for any backend: its own, or else central differences in one batch."""

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.names import title
from powerflow_adapters.backends.protocol import Backend, FeederError, Injections, Sensitivities

Real = NDArray[np.float64]

FIRST_STEP_KVA = 1.0
SCALE_STEP = 0.01
# A step that moves some voltage this far is well above an engine's tolerance, and still linear.
AIM_PU = 1e-3
LARGEST_STEP_KVA = 1e4
# A second difference of this share of the first leaves an error of about its square.
MOST_BEND = 0.01
MOST_SHRINKS = 4
NOISE_PU = 4e-6


def sensitivities_of(backend: Backend, point: Injections) -> Sensitivities:
    """Linearise the voltage magnitudes at a batch of one draw.

    Raises:
        FeederError: If the power flow diverges at that point.
    """
    if callable(exact := getattr(backend, "sensitivities", None)):
        return exact(point)
    require_one_draw(point)
    sites = len(point.buses)

    def flows(changes: Real) -> Real:
        """Each row of `changes` holds the sites' kW, their kvar, and the load scale."""
        power_kva = point.power_kva + changes[:, :sites] + 1j * changes[:, sites:-1]
        batch = Injections(point.buses, power_kva, point.load_scale + changes[:, -1])
        return np.asarray(backend.voltages(batch), dtype=float)

    # A kilowatt is much on a low-voltage street and nothing at a substation, so try it first.
    trial = flows(np.diag([FIRST_STEP_KVA] * 2 * sites + [0.0]))
    v_pu = trial[-1]
    if np.isnan(trial).any():
        raise divergence(backend, point)
    moved = np.abs(trial[:-1] - v_pu).reshape(2, sites, v_pu.size).max(axis=(0, 2))
    step_kva = 1 / np.maximum(moved / (AIM_PU * FIRST_STEP_KVA), 1 / LARGEST_STEP_KVA)
    steps = np.concatenate([step_kva, step_kva, [SCALE_STEP]])

    slopes = np.empty((v_pu.size, steps.size))
    pending = np.arange(steps.size)
    for _ in range(MOST_SHRINKS):
        changes = np.diag(steps)[pending]
        above, below = np.split(flows(np.vstack([changes, -changes])), 2)
        slopes[:, pending] = (above - below).T / (2 * steps[pending])
        # Near a bus whose voltage is held, or near collapse, such a step is no longer linear.
        bend = np.abs(above + below - 2 * v_pu).max(axis=1)
        pending = pending[~(bend <= MOST_BEND * np.abs(above - below).max(axis=1) + NOISE_PU)]
        if not pending.size:
            break
        steps[pending] /= 5
    if np.isnan(slopes).any():
        raise divergence(backend, point)
    return Sensitivities(v_pu, slopes[:, :sites], slopes[:, sites:-1], slopes[:, -1])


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
