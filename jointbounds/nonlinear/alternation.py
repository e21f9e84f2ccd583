"""Optimise and linearise in turn, until the rows that matter stop moving."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jointbounds.conic.cone import Array
from jointbounds.conic.program import task_of
from jointbounds.nonlinear.design_point import FAR, refitted
from jointbounds.nonlinear.posed import Posed
from jointbounds.nonlinear.tangent_solve import solve_on
from jointbounds.nonlinear.trial import Trial
from jointbounds.rows.black_box import OutOfCalls, Tangent
from jointbounds.rows.described import Described
from jointbounds.rows.linear import Rows
from jointbounds.rows.model import quantile_of
from jointbounds.rows.wide import is_wide

_ROUNDS = 60
# Slopes are taken anew when x has drifted this far. After some rounds that swing back or fail,
# only offsets are fitted, and a decision that then drifts further is not called optimal.
_SLOPE_DRIFT, STALE_DRIFT = 0.02, 0.1
_SETBACKS, _FITS = 12, 12
_MISLED = 10.0
_FIRST_DAMPING, _MOST_DAMPING = 0.02, 1e3
# A decision is held back if this light a damping would save this share of the cost's size.
_LIGHT, _HELD_BACK = 3.0, 1e-4
# In deviations. After a fit that moves the nearest row this far, its slopes are stale too.
_MISFIT = 0.5
# Of the cost that a step shifts between variables, a net change below this share is jitter.
_FLAT = 3e-3
# The safest decision is dear to find, and needs less precision.
_FAILURES = 4
_ROUGH = 0.05
# Where the function jumps at a limit, the fits alternate for ever. After so many fits, the more
# cautious of two is taken if they are this many deviations apart.
_PATIENCE = 4
_WIDEST_JUMP = 0.2
# Of what the decision and the offset put into a row: the function's own tolerance.
_JITTER = 1e-6


def alternate(
    posed: Posed, method: Described, tangents: Sequence[Tangent], tolerance: float = 0.002
) -> Trial:
    """A decision at whose design points the tangents hold, to `tolerance` deviations."""
    trial = _iterate(posed, method, tangents, tolerance)
    refuge = next((box.refuge for box in posed.boxes.values() if box.refuge is not None), None)
    if trial.status != "unsafe" or refuge is None or "out_of_calls" in trial.doubts:
        return trial
    # Where a function first rises and then falls, a tangent beyond the crest hides the safe
    # decisions before it.
    if posed.drift(trial.tangents, refuge) > _SLOPE_DRIFT and all(
        (box.at(refuge, np.zeros((1, box.factor.shape[1]))) <= 0).all()
        for box in posed.boxes.values()
    ):
        tangents = all_refitted(posed, trial.tangents, refuge, new_slopes=True)
        again = _iterate(posed, method, tangents, tolerance)
        return trial if again.status == "unsafe" else again
    return trial


def all_refitted(
    posed: Posed, tangents: Sequence[Tangent], x: Array, *, new_slopes: bool
) -> list[Tangent]:
    """Each black box's tangent, made exact at the design points of x."""
    fitted = list(tangents)
    for k, box in posed.boxes.items():
        fitted[k] = refitted(box, tangents[k], x, new_slopes=new_slopes)
        posed.compare(k, tangents[k], fitted[k])
    return fitted


def damped(damping: float) -> float:
    """Make leaving the anchor dearer. A flat cost otherwise jumps between far corners."""
    return min(max(3 * damping, _FIRST_DAMPING), _MOST_DAMPING)


def _is_held_back(posed: Posed, method: Described, trial: Trial) -> bool:
    """Whether the damping, and not a limit, keeps the cost from falling."""
    if trial.damping <= _LIGHT or not trial.solved:
        return False
    held, freed = (solve_on(posed, method, trial.tangents, d).x for d in (trial.damping, _LIGHT))
    return posed.saving(trial.tangents, held, freed) > _HELD_BACK


def _still_falls(posed: Posed, trial: Trial) -> bool:
    """Whether many variables, each by a short step, saved much against the damping."""
    if not (trial.damping and trial.solved):
        return False
    step = posed.step(trial.tangents, trial.x)
    return bool(min(trial.damping, _LIGHT) * (step @ step) > _LIGHT * _SLOPE_DRIFT**2)


def marked_if_frozen(posed: Posed, method: Described, trial: Trial) -> Trial:
    """A decision that damping holds still, or that stale slopes chose, need not be the cheapest."""
    if trial.status != "optimal" or trial.solution is None:
        return trial
    if _is_held_back(posed, method, trial) or posed.drift(trial.tangents, trial.x) > STALE_DRIFT:
        return replace(trial, status="user_limit").warned("unconverged")
    return trial


def doubted_if_undefined(posed: Posed, trial: Trial) -> Trial:
    """Void the guarantee if a function gives NaN within eps. No design point need lie that way."""
    for box in posed.boxes.values():
        z = quantile_of(box.eps) * np.vstack([box.suspects, -box.suspects])
        affordable = 0 < len(z) <= box.calls_left
        if trial.solved and affordable and np.isnan(box.at(trial.x, z)).any():
            return trial.doubted("undefined")
    return trial


def _iterate(
    posed: Posed, method: Described, tangents: Sequence[Tangent], tolerance: float
) -> Trial:
    damping, last_drift, misfit, failures, fits, setbacks = 0.0, np.inf, 0.0, 0, 0, 0.0
    last_step: Array | float = 0.0
    for round_ in range(_ROUNDS):
        trial = solve_on(posed, method, tangents, damping)
        drift, damping = posed.drift(tangents, trial.x), trial.damping
        if drift == 0 and not round_ and _needs_no_design_point(posed, trial):
            return trial
        stale = drift > _SLOPE_DRIFT or misfit > _MISFIT or _still_falls(posed, trial)
        stale = stale or _is_held_back(posed, method, trial)
        new_slopes = stale and setbacks < _SETBACKS
        try:
            fitted = all_refitted(posed, tangents, trial.x, new_slopes=new_slopes)
            undefined = new_slopes and any(
                fitted[k].anchor is tangents[k].anchor for k in posed.boxes
            )
            if undefined and not round_ and drift < np.inf:
                # Only a second tangent shows which variables the damping must leave free.
                halfway = (np.asarray(tangents[min(posed.boxes)].anchor) + trial.x) / 2
                all_refitted(posed, tangents, halfway, new_slopes=True)
        except OutOfCalls:
            return trial.doubted("out_of_calls")
        if posed.out_of_time:
            break

        step = posed.step(tangents, trial.x)
        drift = float(np.abs(step).max())
        # Over a short step, the error comes from the design point's move instead.
        wanted = 0.0
        if new_slopes and _SLOPE_DRIFT < drift < np.inf:
            there = None if undefined else posed.completed(method, fitted)
            here = posed.completed(method, tangents)
            tangents, fitted = here or tangents, there or fitted
            wanted = min(posed.missing_curvature(tangents, fitted, trial.x), _MOST_DAMPING)
            if here:
                overshot = there is None or _cost(posed, there) > _cost(posed, here)
            else:
                misled = wanted > _MISLED * max(damping, _FIRST_DAMPING)
                overshot = undefined or misled or _has_left_safety(posed, trial, fitted)
            if trial.solved and overshot:
                # These tangents do not hold that far, so take a shorter step on them.
                damping, setbacks = max(wanted, damped(damping), 1 / drift), setbacks + 0.4
                continue
        if all(fitted[k].anchor is tangents[k].anchor for k in posed.boxes):
            fits += 1
            up = tolerance if trial.solved else max(tolerance, _ROUGH)
            down = _WIDEST_JUMP if fits > _PATIENCE else up
            pairs = [(tangents[k].rows, fitted[k].rows) for k in posed.boxes]
            if all(_agree(before, after, trial.x, up, down) for before, after in pairs):
                return trial.doubted("undefined") if any(t.diverged for t in fitted) else trial
            if fits > _FITS:
                break
        failures += not trial.solved
        if failures >= _FAILURES and not trial.solved:
            trial = replace(trial, tangents=fitted)
            # If some tangents had a solution, a safe decision may well exist.
            return trial.warned("unconverged") if failures <= round_ else trial
        if new_slopes:
            swings = drift > 0.7 * last_drift and np.sum(step * last_step) <= 0
            damping = max(wanted, damped(damping) if swings else damping / 3)
            if _only_trades(posed, tangents, trial):
                damping = max(damping, _settling(trial.damping, drift))
            setbacks += bool(swings)
        misfit = max(_misfit(tangents[k].rows, fitted[k].rows, trial.x) for k in posed.boxes)
        tangents, last_drift, last_step = fitted, drift, step
    return trial.doubted("unconverged")


def _only_trades(posed: Posed, tangents: Sequence[Tangent], trial: Trial) -> bool:
    """Whether a step among many variables shifted much cost between them, and saved little."""
    first = tangents[min(posed.boxes)]
    if not (trial.solved and is_wide(first.rows)) or first.anchor is None:
        return False
    changes = task_of(posed.program(tangents)).gradient(trial.x) * (trial.x - first.anchor)
    return bool(abs(changes.sum()) < _FLAT * np.abs(changes).sum())


def _settling(damping: float, drift: float) -> float:
    """The damping under which such a step would have needed no new slopes."""
    return min(max(damping, _FIRST_DAMPING) * 2 * drift / _SLOPE_DRIFT, _LIGHT)


def _cost(posed: Posed, tangents: Sequence[Tangent]) -> float:
    return posed.program(tangents).value(np.asarray(tangents[min(posed.boxes)].anchor))


def _has_left_safety(posed: Posed, trial: Trial, fitted: Sequence[Tangent]) -> bool:
    """Whether the step went from a decision that mostly holds to one that mostly fails."""
    return any(
        trial.tangents[k].rows.margins(np.asarray(trial.tangents[k].anchor)).t.min() > 0
        and fitted[k].rows.margins(trial.x).t.min() < -1
        for k in posed.boxes
    )


def _needs_no_design_point(posed: Posed, trial: Trial) -> bool:
    for k, box in posed.boxes.items():
        tangent = trial.tangents[k]
        if tangent.diverged:
            return False
        if (
            not box.noiseless
            and tangent.rows.margins(trial.x).t.min() <= quantile_of(box.eps) + FAR
        ):
            return False
    return True


def _misfit(before: Rows, after: Rows, x: Array) -> float:
    """By how many deviations the nearest row has moved, within the range that matters."""
    old, new = (
        np.clip(rows.margins(x).t.min(), 0, quantile_of(rows.eps) + FAR) for rows in (before, after)
    )
    return float(abs(new - old))


def _agree(before: Rows, after: Rows, x: Array, up: float, down: float) -> bool:
    """Whether the rows near their limits moved up and down by at most so many deviations.

    Rows that fail in both versions may move.
    """
    old, new = before.margins(x), after.margins(x)
    failing = np.maximum(old.t, new.t) < -1
    nearest = np.where(failing, np.inf, np.minimum(old.t, new.t))
    matter = nearest < min(max(nearest.min(), 0) + 1, quantile_of(before.eps) + FAR)
    rise = new.mean - old.mean
    jitter = _JITTER * (np.abs(before.offset) + before.slope_sizes @ np.abs(x))
    if new.std.any():
        jitter = np.where(new.std > 0, np.minimum(jitter, up * new.std), jitter)
    return not np.any(matter & (np.abs(rise) > np.where(rise > 0, up, down) * new.std + jitter))
