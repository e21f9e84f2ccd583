"""A step with its sites as they are, as a black box with a surrogate.

Caps, clipping and curves put corners into the limits, which no tangent can follow. The feeder
itself is nearly linear, though, so the real sites on the feeder's tangent are a close and cheap
stand-in.
"""

import math
from collections.abc import Callable

import numpy as np

import jointbounds as jb
from powerflow_adapters.opf import curves
from powerflow_adapters.opf.grid import Array, Complex, Grid, Indices, Linear, Readings
from powerflow_adapters.opf.plant import Offer
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.settings import Setpoints


def black_box(
    problem: StepProblem, grid: Grid, start: Array, fixed: Setpoints | None = None
) -> jb.BlackBoxRows:
    """The limits as a function of the decision or, with `fixed` set-points, of the errors alone."""
    setup, plant = problem.setup, problem.setup.plant
    setpoints_of = problem.sites.setpoints if fixed is None else lambda _: fixed

    def surrogate(x: Array, error: Array) -> jb.Surrogate | None:
        kw, load = problem.available(error[None])
        offer, seen_pu = plant.offer(setpoints_of(x), kw), None
        if len(plant.followers):
            power, (_, _, seen_pu) = problem.flow(offer, load, grid)
            if np.isnan(seen_pu).any():
                return None
        else:
            power = plant.output(offer)
        if (readings := grid.linear(problem.injections(power, load))) is None:
            return None
        model = _OnTangent(problem, setpoints_of, readings, offer, seen_pu)
        return jb.Surrogate(model.values, model.slopes, model.loading(setpoints_of(x).share))

    return jb.BlackBoxRows(
        lambda x, errors: problem.excess(setpoints_of(x), errors, grid),
        size=len(setup.limits.elements),
        start=start,
        eps=setup.settings.eps,
        factor=setup.errors.factor,
        calls=math.inf,
        surrogate=surrogate,
        columns=np.arange(plant.variables if fixed is None else 0),
        groups=setup.limits.groups,
        refuge=problem.sites.all_off if fixed is None else None,
        suspects=problem.more_sun()[None],
        batch=setup.feeder.batch,
    )


class _OnTangent:
    """The real sites on linear readings, which were taken at this offer and these voltages."""

    def __init__(
        self,
        problem: StepProblem,
        setpoints_of: Callable[[Array], Setpoints],
        readings: Readings[Linear],
        offer: Offer,
        seen_pu: Array | None,
    ) -> None:
        self._problem, self._plant, self._setpoints_of = problem, problem.setup.plant, setpoints_of
        self._open = self._closed = problem.limits.tangent(readings)
        # Past zero, a flow's magnitude is the mirror image of its tangent.
        mirror = Linear(*(-part for part in readings.loading))
        self._turned = problem.loading.tangent(readings._replace(loading=mirror))
        self._first_flow = len(self._open.intercept) - len(mirror.intercept)
        self._seen, self._seen_pu = readings.seen_pu, seen_pu
        if seen_pu is not None:
            answer = self._plant.per_seen_pu(offer, seen_pu)[0]
            self._closed = curves.answered(self._plant, self._open, self._seen, answer)

    def values(self, x: Array, errors: Array, rows: Indices) -> Array:
        offer, load, seen_pu = self._at_rest(x, errors)
        as_offered = self._plant.plain and not offer.kvar.any()
        power = offer.kw if as_offered else self._plant.output(offer, seen_pu)
        linear = self._open if len(rows) == len(self._open.intercept) else self._open.entries(rows)
        values = linear.at(power, load)
        if len(flows := np.flatnonzero(rows >= self._first_flow)):
            values[:, flows] = np.maximum(
                values[:, flows], self._turned_at(power, load, rows[flows])
            )
        return values

    def slopes(self, x: Array, errors: Array, rows: Indices) -> Array:
        """The curves' answer is taken to be the same in all draws, which is enough to steer."""
        plant, sites, linear = self._plant, self._problem.sites, self._closed.entries(rows)
        offer, load, seen_pu = self._at_rest(x, errors)
        power = sites.offered_slope(sites.of_site(x), offer.available_kw)[:, None]
        if plant.plain:
            slopes = linear.per_kw * power
        else:
            gain = plant.per_offered_kw(offer, seen_pu)[:, None]
            slopes = (linear.per_kw * gain.real + linear.per_kvar * gain.imag) * power
        slopes, some = plant.by_variable(slopes), plant.dispatched
        if len(some):
            by_kvar = (linear.per_kvar * plant.kva)[:, some]
            slopes = np.dstack([slopes, np.broadcast_to(by_kvar, (len(errors), *by_kvar.shape))])
        if len(flows := np.flatnonzero(rows >= self._first_flow)):
            output = plant.output(offer, seen_pu)
            ahead = self._open.entries(rows[flows]).at(output, load)
            slopes[:, flows] *= np.where(self._turned_at(output, load, rows[flows]) > ahead, -1, 1)[
                ..., None
            ]
        return slopes

    def loading(self, share: Array) -> Array:
        """Each row's coefficients on the errors, if no site reached its ceiling."""
        problem, plant, linear = self._problem, self._plant, self._closed
        little = 1e-3 * plant.kw[None]
        gain = plant.per_offered_kw(Offer(little, little, plant.zeros), None)
        by_kw = linear.per_kw * gain.real + linear.per_kvar * gain.imag
        by_site = by_kw * (problem.sun.kw_per_error * np.maximum(1 - share, 0.05))
        if not problem.setup.errors.loads:
            return by_site
        return np.hstack([by_site, linear.per_load * problem.load])

    def _turned_at(self, power: Array | Complex, load: Array, rows: Indices) -> Array:
        most = self._problem.setup.loading.sides[0][1]
        return self._turned.entries(rows - self._first_flow).at(power, load) - most

    def _at_rest(self, x: Array, errors: Array) -> tuple[Offer, Array, Array | None]:
        kw, load = self._problem.available(errors)
        offer, seen = self._plant.offer(self._setpoints_of(x), kw), self._seen
        if self._seen_pu is None:
            return offer, load, None
        offsets = seen.intercept + load @ seen.per_load.T
        start = np.broadcast_to(self._seen_pu, offsets.shape)
        return offer, load, curves.at_rest(self._plant, offer, seen, offsets, start, 1e-6)
