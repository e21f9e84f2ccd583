"""A feeder's limits as constraints for `jointbounds.chance`."""

from collections.abc import Iterable, Sequence
from typing import Any
from warnings import warn

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

import jointbounds as jb
from powerflow_adapters.backends import Backend, FeederError, load_feeder
from powerflow_adapters.backends.names import find_bus
from powerflow_adapters.constraints.power_flow import PowerFlow
from powerflow_adapters.constraints.shapes import by_step, check_labels
from powerflow_adapters.opf import Settings, SettingsError, Site
from powerflow_adapters.opf.feeder import Feeder

# The budget of one solve or risk. Only counting failures, the last resort, comes near it.
_POWER_FLOWS, _LEAST_DRAWS = 1_000_000, 20_000
# A site's rating only sizes the trial flow that compares a backend's flows with its voltages.
_TRIAL_KW = 10.0


def within_limits(
    feeder: Any,
    buses: Sequence[str | int],
    kw: cp.Expression | ArrayLike,
    kvar: cp.Expression | ArrayLike = 0,
    load: cp.Expression | ArrayLike = 1,
    v_max: float = 1.05,
    v_min: float | None = None,
    loading_max: float | None = 1.0,
) -> list[cp.Constraint]:
    """A feeder's limits in the nonlinear power flow, as constraints for `jb.chance` and `jb.risk`.

    A draw fails if any step breaks a limit, or its power flow diverges. Regulators and capacitors
    do not act: in every step and draw they are held where they stand at this call, and a warning
    names those positions. The backend is left as it was. Whatever is ignored or guessed is told in
    a result's `message` and a risk's `assumes`.

    Args:
        feeder: A backend, or anything else that `load_feeder` takes.
        buses: Where each site injects. A bus may appear more than once.
        kw: Into the feeder, of shape (sites,) or (steps, sites). Like `kvar` and `load`, it may be
            numbers or any expression that is affine in the noise and in the variables. A single
            number, row or column is repeated. With one site, a vector runs over the steps.
        kvar: Likewise.
        load: The factor on all of the model's loads, or one for each step.
        v_max: In pu, at every node but the source's.
        v_min: Likewise, if there is a lower limit.
        loading_max: The share of its stated rating that a line or transformer may carry, or None.
            One that the load alone overloads, and that no site can relieve, may only not be made
            worse, and a warning names it.

    Returns:
        One constraint for each of `v_max`, `v_min` and `loading_max` that applies, in that order.
        Each has an entry for each node or rated place, after an axis for any steps.

    Raises:
        FeederError: The feeder cannot be read, or has no such bus.
        ValueError: A limit, an expression or a shape cannot be used.

    >>> import cvxpy as cp, jointbounds as jb
    >>> rating, sun = cp.Variable(nonneg=True), jb.Normal(0.8, std=0.1)
    >>> safe = jb.chance(within_limits("ieee37", ["741"], rating * sun, load=0.3), eps=0.01)
    >>> round(jb.Problem(cp.Maximize(rating), [safe]).solve().value, -1)
    920.0
    """
    most = None if loading_max is False else loading_max
    settings = Settings(v_max=v_max, v_min=v_min, loading_max=most)
    buses = _in_order(buses)
    found = _with_sites(load_feeder(feeder), buses, settings)
    check_labels("kw", kw, buses)
    check_labels("kvar", kvar, buses)
    *inputs, has_steps = by_step(kw, kvar, load, len(found.buses))
    flow = PowerFlow(found, settings, _peak(inputs[2]))
    for caution in flow.cautions:
        warn(caution, stacklevel=2)
    values = jb.blackbox(
        flow,
        *inputs,
        shape=flow.size,
        jacobian=flow.jacobian,
        calls=max(_POWER_FLOWS // inputs[0].shape[0], _LEAST_DRAWS),
        name="power_flow",
        stepwise=True,
        notes=flow.notes,
    )
    constraints, first = [], 0
    for limit in flow.limits:
        own = values[slice(None) if has_steps else 0, first : first + len(limit.elements)]
        constraints += [own <= bound if sign > 0 else own >= bound for sign, bound in limit.sides]
        first += len(limit.elements)
    return constraints


def _in_order(buses: Sequence[str | int]) -> list[str | int]:
    if isinstance(buses, str) or not isinstance(buses, Iterable):
        raise ValueError(f"buses must be a list with a bus for each site. Write [{buses!r}].")
    if isinstance(buses, set | frozenset) and len(buses) > 1:
        raise ValueError("buses is a set, which has no order. Give a list, in the order of kw.")
    return list(buses)


def _with_sites(backend: Backend, buses: Sequence[str | int], settings: Settings) -> Feeder:
    names = [find_bus(backend, bus) for bus in buses]
    if not names:
        raise ValueError("buses is empty. Name the bus of each site.")
    try:
        return Feeder(backend, [Site(name, name, _TRIAL_KW) for name in names], settings)
    except SettingsError as error:
        raise FeederError(" ".join(fault.cause for fault in error.faults)) from None


def _peak(load: cp.Expression) -> float | None:
    """The highest expected load; None if it is a decision, or may change between solves."""
    mean = jb.expectation(load)
    return None if mean.variables() or mean.parameters() else float(np.max(mean.value))
