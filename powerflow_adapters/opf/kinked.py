"""A step with its sites as they are, as a black box with a surrogate.

Caps, clipping and curves put corners into the limits, which no tangent can follow. The feeder
itself is nearly linear, though, so the real sites on the feeder's tangent are a close and cheap
stand-in.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

import jointbounds as jb
from powerflow_adapters.opf import curves
from powerflow_adapters.opf.grid import Array, Grid, Indices, Linear, Points
from powerflow_adapters.opf.plant import Offer
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.settings import Setpoints

# As shares of a rating: a flow this near to its limit, which its tangent understates by this much.
_NEAR, _TURNED = 0.25, 0.05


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
        rows = problem.limits.tangent(readings, Points(power, load))
        turned = _turned_flows(problem, grid, setpoints_of(x), rows)
        model = _OnTangent(problem, setpoints_of, rows, turned, readings.seen_pu, offer, seen_pu)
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


def _turned_flows(
    problem: StepProblem, grid: Grid, setpoints: Setpoints, rows: Linear
) -> list[Linear]:
    """Further tangents of the loadings, where one of them nears its limit in the other direction.

    A flow's magnitude is convex, so the largest of its tangents is the nearest to it.
    """
    setup, count = problem.setup, len(problem.setup.loading.elements)
    if not count:
        return []
    std = setup.errors.all_std.copy()
    std[len(setup.plant.kw) :] *= -1
    kw, load = problem.available((0.5 - ndtri(setup.settings.eps)) * np.array([std, -std]))
    power, readings = problem.flow(setup.plant.offer(setpoints, kw), load, grid)
    flows = slice(len(rows.intercept) - count, None)
    truth = problem.limits.excess(readings, Points(power, load))[:, flows]
    missed = (truth > -_NEAR) & (truth - rows.entries(flows).at(power, load) > _TURNED)
    tangents = []
    for draw in np.flatnonzero(missed.any(axis=1)):
        at = Points(power[draw, None], load[draw, None])
        if (linear := grid.linear(problem.injections(*at))) is not None:
            tangents.append(problem.limits.tangent(linear, at).entries(flows))
    return tangents


class _OnTangent:
    """The real sites on linear rows, which were taken at this offer and these voltages."""

    def __init__(
        self,
        problem: StepProblem,
        setpoints_of: Callable[[Array], Setpoints],
        rows: Linear,
        turned: list[Linear],
        seen: Linear,
        offer: Offer,
        seen_pu: Array | None,
    ) -> None:
        self._problem, self._plant, self._setpoints_of = problem, problem.setup.plant, setpoints_of
        self._open = self._closed = rows
        self._turned, self._seen, self._seen_pu = turned, seen, seen_pu
        self._first_flow = len(rows.intercept) - len(problem.setup.loading.elements)
        if seen_pu is not None:
            answer = self._plant.per_seen_pu(offer, seen_pu)[0]
            self._closed = curves.answered(self._plant, self._open, self._seen, answer)

    def values(self, x: Array, errors: Array, rows: Indices) -> Array:
        offer, load, seen_pu = self._at_rest(x, errors)
        as_offered = self._plant.plain and not offer.kvar.any()
        power = offer.kw if as_offered else self._plant.output(offer, seen_pu)
        linear = self._open if len(rows) == len(self._open.intercept) else self._open.entries(rows)
        values = linear.at(power, load)
        for turned in self._turned:
            flows = np.flatnonzero(rows >= self._first_flow)
            other = turned.entries(rows[flows] - self._first_flow).at(power, load)
            values[:, flows] = np.maximum(values[:, flows], other)
        return values

    def slopes(self, x: Array, errors: Array, rows: Indices) -> Array:
        """The curves' answer is taken to be the same in all draws, which is enough to steer."""
        plant, sites = self._plant, self._problem.sites
        offer, load, seen_pu = self._at_rest(x, errors)
        offered = sites.offered_slope(sites.of_site(x), offer.available_kw)[:, None]
        gain = None if plant.plain else plant.per_offered_kw(offer, seen_pu)[:, None]

        def slopes_of(linear: Linear) -> Array:
            by_kw = linear.per_kw
            if gain is not None:
                by_kw = by_kw * gain.real + linear.per_kvar * gain.imag
            slopes = plant.by_variable(by_kw * offered)
            if not len(plant.dispatched):
                return slopes
            by_kvar = (linear.per_kvar * plant.kva)[:, plant.dispatched]
            return np.dstack([slopes, np.broadcast_to(by_kvar, (len(errors), *by_kvar.shape))])

        slopes = slopes_of(self._closed.entries(rows))
        for turned in self._turned:
            flows, power = np.flatnonzero(rows >= self._first_flow), plant.output(offer, seen_pu)
            other = turned.entries(rows[flows] - self._first_flow)
            leads = other.at(power, load) > self._open.entries(rows[flows]).at(power, load)
            slopes[:, flows] = np.where(leads[..., None], slopes_of(other), slopes[:, flows])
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

    def _at_rest(self, x: Array, errors: Array) -> tuple[Offer, Array, Array | None]:
        kw, load = self._problem.available(errors)
        offer, seen = self._plant.offer(self._setpoints_of(x), kw), self._seen
        if self._seen_pu is None:
            return offer, load, None
        offsets = seen.intercept + load @ seen.per_load.T
        start = np.broadcast_to(self._seen_pu, offsets.shape)
        return offer, load, curves.at_rest(self._plant, offer, seen, offsets, start, 1e-6)
