"""Sensitivities for any backend: its own, or else central differences in one batch."""

import numpy as np

from powerflow_adapters.backends.names import title
from powerflow_adapters.backends.protocol import Backend, FeederError, Injections, Sensitivities

FIRST_STEP_KVA = 1.0
SCALE_STEP = 0.01
# A step that moves some voltage this far is well above an engine's tolerance, and still linear.
AIM_PU = 1e-3
LARGEST_STEP_KVA = 1e4


def sensitivities_of(backend: Backend, point: Injections) -> Sensitivities:
    """Linearise the voltage magnitudes at a batch of one draw.

    Raises:
        FeederError: If the power flow diverges at that point.
    """
    if callable(exact := getattr(backend, "sensitivities", None)):
        return exact(point)
    require_one_draw(point)
    sites = len(point.buses)

    def flows(power_change: np.ndarray, scale_change: np.ndarray) -> np.ndarray:
        batch = Injections(
            point.buses, point.power_kva + power_change, point.load_scale + scale_change
        )
        v_pu = np.asarray(backend.voltages(batch), dtype=float)
        if np.isnan(v_pu).any():
            raise divergence(backend, point)
        return v_pu

    # A kilowatt is much on a low-voltage street and nothing at a substation, so try it first.
    trial = flows(FIRST_STEP_KVA * np.eye(sites + 1, sites), np.zeros(sites + 1))
    v_pu = trial[-1]
    moved = np.abs(trial[:-1] - v_pu).max(axis=1)
    step_kva = 1 / np.maximum(moved / (AIM_PU * FIRST_STEP_KVA), 1 / LARGEST_STEP_KVA)

    power = np.vstack([np.diag(step_kva), 1j * np.diag(step_kva), np.zeros((1, sites))])
    scale = np.append(np.zeros(2 * sites), SCALE_STEP)
    above, below = np.split(flows(np.vstack([power, -power]), np.append(scale, -scale)), 2)
    slopes = (above - below).T / (2 * np.concatenate([step_kva, step_kva, [SCALE_STEP]]))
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
