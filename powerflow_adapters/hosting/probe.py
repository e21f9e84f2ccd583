"""One rating at one step: the controls settle, and a few power flows tell the risk."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

import jointbounds as jb
from powerflow_adapters.backends.protocol import Injections
from powerflow_adapters.hosting.question import Placed
from powerflow_adapters.hosting.single_error import risk_along
from powerflow_adapters.opf.assessment import assess
from powerflow_adapters.opf.controls import Positions, settle_from
from powerflow_adapters.opf.grid import Array, Linear, Readings
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.smooth import Smooth

# In deviations: a distance that is as good as any, and rows so far behind the nearest add nothing.
FAR, _IRRELEVANT = 8.0, 2.5
# Slopes only say how the errors spread, so they serve while no input has changed by more than this.
_POWER_FACTOR, _LOAD_CHANGE = 2.5, 0.25
_SAME_DIRECTION, _MOST_TURNS = 0.98, 3
# In deviations, how far a tangent must miss another's point for a kink to lie between them.
_KINK = 0.3
# Two backends agree within this share of a row's room, and a tenth of it in pu or ratings.
_SAME = 2e-4


@dataclass(frozen=True, eq=False)
class Probe:
    """The limits near the likeliest errors that break one: row i fails if mean + loading @ z > 0.

    Attributes:
        mean: Infinite if the power flow diverges.
        at_rest: Whether the controls came to rest at `positions`.
    """

    step: int
    rung: int
    positions: Positions
    at_rest: bool
    mean: Array
    std: Array
    loading: Array

    @property
    def diverged(self) -> bool:
        """Whether the power flow has no solution, at the forecast or within reach of the errors."""
        return bool(self.mean[0] == np.inf)

    @cached_property
    def distances(self) -> Array:
        """Of each row from failing, in deviations."""
        return (-self.mean / np.maximum(self.std, 1e-14)).clip(-FAR, FAR)

    @cached_property
    def distance(self) -> float:
        """That of a single row with the risk of all."""
        nearest = float(self.distances.min())
        rows = np.flatnonzero(self.distances < nearest + _IRRELEVANT)
        if not 0 < nearest < FAR or len(rows) == 1:
            return nearest
        if self.loading.shape[1] == 1:
            up = self.loading[rows, 0] > 0
            sides = [self.distances[rows[side]].min(initial=np.inf) for side in (up, ~up)]
            return distance_of(ndtr(-np.array(sides)).sum())
        system = jb.GaussianSystem(self.loading[rows], upper=-self.mean[rows])
        return distance_of(system.risk(rtol=0.02).value)

    def keeps(self, distance: float) -> bool:
        """Whether the risk is at most that of a single row at this distance."""
        if self.distances.min() < distance:
            return False
        return ndtr(-self.distances).sum() <= ndtr(-distance) or self.distance >= distance

    def heights(self, distance: float) -> Array:
        """By how much each row is broken, such that the highest is 0 where `keeps` turns."""
        nearest = self.distances.min()
        if distance - 1 < nearest < distance + 1:
            distance += nearest - self.distance
        return self.mean + distance * self.std


def distance_of(risk: float) -> float:
    """The distance at which a single row has this risk."""
    return float(np.clip(-ndtri(min(risk, 1)), -FAR, FAR))


class Prober:
    """Makes the probes of one bus, each once. They leave the controls anywhere.

    Attributes:
        overloaded: The elements that some probe found overloaded with every site off.
    """

    def __init__(self, placed: Placed) -> None:
        self.placed, self.ladder = placed, placed.question.ladder
        self.grid = _WithKnownSlopes(placed)
        self.made: dict[tuple[int, int], Probe] = {}
        self.overloaded: set[str] = set()
        self._quantile = distance_of(placed.question.settings.eps)

    def at(self, step: int, rung: int) -> Probe:
        """With the controls settled."""
        if (step, rung) not in self.made:
            rest = self.settled(step, rung)
            self.made[step, rung] = Probe(step, rung, *rest, *self._rows(self._problem(step, rung)))
        return self.made[step, rung]

    def settled(self, step: int, rung: int) -> tuple[Positions, bool]:
        """Where the controls go from the file's positions, and whether they rest there."""
        start = self.placed.feeder.file_positions
        if not self.placed.settles:
            return start, True
        problem = self._problem(step, rung)
        return settle_from(problem, start, problem.setup.plant.idle)

    def held(self, step: int, rung: int, positions: Positions) -> Probe:
        """With the controls held at these positions."""
        self.placed.feeder.move_controls(positions)
        return Probe(step, rung, positions, True, *self._rows(self._problem(step, rung)))

    def risk(self, probe: Probe) -> jb.Estimate:
        """Under the nonlinear power flow, with its 99 % interval."""
        problem, feeder = self._problem(probe.step, probe.rung), self.placed.feeder
        feeder.move_controls(probe.positions)
        idle, factor = problem.setup.plant.idle, problem.setup.errors.factor
        if problem.noiseless or factor.shape[1] > 1:
            return assess(problem, idle, feeder, nonlinear=True).risk
        return risk_along(lambda z: problem.excess(idle, z[:, None] * factor.T), self._quantile)

    def agrees_with(self, twin: "Prober", probe: Probe) -> bool:
        """Whether another backend's controls settle as in the probe, and its limits stand alike."""
        if twin.settled(probe.step, probe.rung) != (probe.positions, probe.at_rest):
            return False
        self.placed.feeder.move_controls(probe.positions)
        own, other = self.at_quantiles(probe), twin.at_quantiles(probe)
        return np.allclose(own, other, rtol=_SAME, atol=_SAME / 10, equal_nan=True)

    def at_quantiles(self, probe: Probe) -> Array:
        """The rows with much more sun and much less, and the controls where they stand."""
        problem = self._problem(probe.step, probe.rung)
        errors = self._quantile * problem.setup.errors.factor @ problem.more_sun()
        return problem.excess(problem.setup.plant.idle, np.array([errors, -errors]))

    def goes_negative(self, probe: Probe) -> bool:
        """Whether errors as likely as ε can take the new site's power below zero."""
        problem = self._problem(probe.step, probe.rung)
        factor = problem.setup.errors.factor
        own = factor[len(problem.setup.plant.kw) - 1]
        errors = -self._quantile * factor @ own / max(float(np.linalg.norm(own)), 1e-300)
        return bool(problem.available(errors[None])[0][0, -1] < 0)

    def _problem(self, step: int, rung: int) -> StepProblem:
        return self.placed.problem(step, self.ladder.kw(rung))

    def _rows(self, problem: StepProblem) -> tuple[Array, Array, Array]:
        count, factor = len(problem.setup.limits.elements), problem.setup.errors.factor
        nothing = np.zeros(count), np.zeros((count, 1))
        self.overloaded.update(problem.loading.overloaded)
        if problem.noiseless:
            excess = problem.excess(problem.setup.plant.idle)[0]
            return (excess if np.isfinite(excess).all() else np.full(count, np.inf)), *nothing
        smooth, x, direction = Smooth(problem, self.grid), problem.sites.idle, problem.more_sun()
        for turn in range(_MOST_TURNS):
            if (rows := smooth.touching(x, self._quantile * factor @ direction)) is None:
                return np.full(count, np.inf), *nothing
            at = rows.margins(x)
            if not turn:
                errors = np.outer([0, -self._quantile], factor @ direction)
                if not np.isfinite(less := problem.excess(problem.setup.plant.idle, errors)).all():
                    return np.full(count, np.inf), *nothing
                mean, loading = _both_ways(at.mean, at.loading, direction, self._quantile, less)
                std, first = np.linalg.norm(loading, axis=1), direction
                fit = loading @ direction / np.maximum(std, 1e-14)
                if len(direction) == 1:
                    break
            else:
                # Each row keeps the tangent that was taken nearest to its own likeliest failure.
                own_fit = loading @ direction / np.maximum(std, 1e-14)
                # Across the kink of an inverter that clips, both overstate. The lower one is kept.
                above = at.mean - mean, self._quantile * (at.loading - loading)
                kinked = above[0] + above[1] @ first > _KINK * std
                kinked &= above[0] + above[1] @ direction <= 0
                better = (own_fit > fit) & ~(kinked & (at.mean * std > mean * at.std))
                mean[better], std[better], loading[better], fit[better] = (
                    part[better] for part in (at.mean, at.std, at.loading, own_fit)
                )
            t = -mean / np.maximum(std, 1e-14)
            poor = (fit < _SAME_DIRECTION) & (std > 0) & (t < min(t.min(), self._quantile) + 1)
            if not poor.any() or t.min() < self._quantile - 1:
                break
            row = np.flatnonzero(poor)[t[poor].argmin()]
            direction = loading[row] / std[row]
        return mean, std, loading


def _both_ways(
    mean: Array, loading: Array, direction: Array, quantile: float, less: Array
) -> tuple[Array, Array]:
    """Tangents at more sun, mended by the rows at the forecast and at as much less sun.

    A tangent says nothing of the other side: it is level where an inverter clips, and steep beyond
    a voltage's peak. So a row that does not rise with the sun follows a parabola through these.
    """
    along, (middle, behind) = loading @ direction, less
    ahead = mean + quantile * along
    rise, bend = (ahead - behind) / 2, (ahead + behind) / 2 - middle
    peak = np.divide(-rise, 2 * bend, out=np.ones_like(rise), where=np.abs(rise) < -2 * bend)
    highest = np.maximum(middle + peak * (rise + peak * bend), behind)
    slope = np.abs(np.abs(rise) + bend + np.maximum(bend, 0)) / quantile
    is_off = (along < 0) | (rise < 0)
    if len(direction) > 1:
        # The parabola's slope would hide those in the other errors, so it may only raise a row.
        is_off &= (rise < 0) & (behind > mean - quantile * along)
    change = np.where(is_off, np.copysign(slope, rise) - along, 0)
    return np.where(is_off, highest - quantile * slope, mean), loading + np.outer(change, direction)


class _WithKnownSlopes:
    """The feeder as a `Grid` whose tangents have true values, and the slopes of a point nearby."""

    def __init__(self, placed: Placed) -> None:
        self._feeder = placed.feeder
        self._known: list[tuple[Array, Readings[Linear]]] = []

    def read(self, injections: Injections) -> Readings[Array]:
        return self._feeder.read(injections)

    def linear(self, point: Injections) -> Readings[Linear] | None:
        load, kw = self._feeder.load_of(point), point.power_kva[0].real
        factors = 1 if point.load_factors is None else point.load_factors.mean()
        sizes = np.log(np.maximum([kw[-1], kw[:-1].sum()], 1e-9)) / math.log(_POWER_FACTOR)
        place = np.append(sizes, point.load_scale[0] * factors / _LOAD_CHANGE)
        apart = [np.abs(place - other).max() for other, _ in self._known]
        if min(apart, default=np.inf) > 1:
            if (linear := self._feeder.linear(point)) is not None:
                self._known.append((place, linear))
            return linear
        readings = self._feeder.read(point)
        if np.isnan(readings.v_pu).any():
            return None
        return Readings(
            *(
                old._replace(intercept=old.intercept + (true - old.at(point.power_kva, load))[0])
                for old, true in zip(self._known[np.argmin(apart)][1], readings, strict=True)
            )
        )
