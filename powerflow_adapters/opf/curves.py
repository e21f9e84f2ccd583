"""Inverters that follow the voltage, in a closed loop around any backend.

They are faster than forecast errors, so they come to rest within each draw. The rest is found on a
linear model of the voltages that they see. Each power flow then corrects that model's offsets,
draw by draw, which gains a digit or two a round.
"""

from collections.abc import Callable

import numpy as np

from powerflow_adapters.opf.grid import Array, Complex, Indices, Linear, Readings
from powerflow_adapters.opf.plant import Offer, Plant

_FLOWS = 30
_FITTED_ROUNDS, _QUICK_ROUNDS, _ROUNDS = 3, 25, 400
# Backends solve large batches less finely, and a round that no longer gains has met their noise.
_TOLERANCE_PU, _LARGE_BATCH, _LARGE_BATCH_TOLERANCE_PU, _NOISE_PU = 1e-7, 256, 4e-6, 2e-5


def at_rest(
    plant: Plant, offer: Offer, seen: Linear, offsets: Array, start: Array, tolerance: float
) -> Array:
    """The voltages that the followers see, if those are `offsets` plus the sites' linear effect.

    NaN where they find no rest.
    """
    v_pu, left = np.full(start.shape, np.nan), np.arange(len(start))
    here, moves, targets = start, np.zeros(start.shape), start
    for round_ in range(_ROUNDS):
        gap = _effect(seen, plant.output(offer, here)) + offsets - here
        going = np.abs(gap).max(axis=1) > tolerance
        # Gathering the unfinished draws pays only once many are done.
        if 3 * np.count_nonzero(going) < 2 * len(going) or round_ == _ROUNDS - 1:
            v_pu[left[~going]] = here[~going]
            if not going.any():
                break
            state = (left, here, gap, offsets, moves, targets)
            left, here, gap, offsets, moves, targets = (part[going] for part in state)
            offer = offer.draws(going.nonzero()[0])
        if round_ < _FITTED_ROUNDS:
            some = np.arange(0, len(left), 1 + len(left) // 64)
            step = _loop(plant, seen, plant.per_seen_pu(offer.draws(some), here[some]).mean(axis=0))
        elif round_ == _QUICK_ROUNDS:
            # Quick steps can circle a corner. Steps for over half the steepest slope cannot.
            step = _loop(plant, seen, 0.6 * plant.steepest)
        last_moves, last_targets, moves = moves, targets, gap @ step.T
        here = targets = here + moves
        if _FITTED_ROUNDS <= round_ < _QUICK_ROUNDS:
            # Each draw has slopes of its own, which a secant allows for (Anderson, 1965).
            change = moves - last_moves
            share = np.vecdot(moves, change) / (np.vecdot(change, change) + 1e-30)
            here = targets - share.clip(-3, 1)[:, None] * (targets - last_targets)
    return v_pu


def closed(
    plant: Plant,
    offer: Offer,
    seen: Linear,
    load: Array,
    read: Callable[[Complex, Indices], Readings[Array]],
) -> tuple[Complex, Readings[Array]]:
    """The sites' power and the readings at rest. `read` runs the power flows of some draws."""
    count = len(offer.kw)
    left = np.arange(count)
    tolerance = _LARGE_BATCH_TOLERANCE_PU if count >= _LARGE_BATCH else _TOLERANCE_PU
    offsets = seen.intercept + load @ seen.per_load.T
    v_pu, before = np.ones_like(offsets), np.full(count, np.inf)
    for round_ in range(_FLOWS):
        v_pu = at_rest(plant, offer, seen, offsets, v_pu, tolerance / 2 if round_ else 1e-4)
        restless = np.isnan(v_pu).any(axis=1)
        power = plant.output(offer, np.nan_to_num(v_pu, nan=1.0))
        readings = read(power, left)
        if not round_:
            all_power, found = power, Readings(*(np.array(part) for part in readings))
        all_power[left] = power
        for whole, part in zip(found, readings, strict=True):
            whole[left] = part
            whole[left[restless]] = np.nan
        gap = np.abs(readings.seen_pu - v_pu).max(axis=1)
        going = np.flatnonzero((gap > tolerance) & ((gap > _NOISE_PU) | (gap < 0.7 * before)))
        if not len(going):
            return all_power, found
        offsets = (readings.seen_pu - _effect(seen, power))[going]
        left, v_pu, before, offer = left[going], v_pu[going], gap[going], offer.draws(going)
    for whole in found:
        whole[left] = np.nan
    return all_power, found


def answered(plant: Plant, rows: Linear, seen: Linear, per_seen_pu: Complex) -> Linear:
    """The rows' slopes, with the followers' answer to each change. The intercept is as it was."""
    feedback = _through(plant, rows, per_seen_pu) @ _loop(plant, seen, per_seen_pu)
    slopes = (own + feedback @ other for own, other in zip(rows[1:], seen[1:], strict=True))
    return Linear(rows.intercept, *slopes)


def _effect(seen: Linear, power: Complex) -> Array:
    return power.real @ seen.per_kw.T + power.imag @ seen.per_kvar.T


def _through(plant: Plant, linear: Linear, per_seen_pu: Complex) -> Array:
    """How each follower's voltage moves these entries, by way of its output."""
    sites = plant.followers
    return linear.per_kw[:, sites] * per_seen_pu.real + linear.per_kvar[:, sites] * per_seen_pu.imag


def _loop(plant: Plant, seen: Linear, per_seen_pu: Complex) -> Array:
    """What remains of a change in the followers' voltages once they have answered it."""
    gain = _through(plant, seen, per_seen_pu)
    return np.asarray(np.linalg.inv(np.eye(len(gain)) - gain), dtype=float)
