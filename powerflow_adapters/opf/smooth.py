"""A step whose sites have no corners, as a black box that a tangent describes well."""

import math

import numpy as np
from scipy import sparse

import jointbounds as jb
from powerflow_adapters.opf import curves
from powerflow_adapters.opf.grid import Array, Grid, Linear, Points
from powerflow_adapters.opf.plant import Offer
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.sites import Envelope

# Up to this many entries, the derivative of the loadings is quicker to build and use dense.
_DENSE_ENTRIES = 100_000


class Smooth:
    """The sites as they are, or as an `Envelope` has them, on the feeder or on a model of it.

    Each row is nearer to failing by its `shift`.
    """

    def __init__(
        self,
        problem: StepProblem,
        grid: Grid,
        envelope: Envelope | None = None,
        shift: Array | None = None,
    ) -> None:
        self._shift = shift
        self._problem, self._grid, self._plant = problem, grid, problem.setup.plant
        self.envelope = envelope or Envelope(problem.sun, self._plant.curtailable)

    def black_box(self) -> jb.BlackBoxRows:
        """The limits as a function of the decision and the errors."""
        problem, setup, sites = self._problem, self._problem.setup, self._problem.sites
        certain = not (setup.errors.loads or self.envelope.sun.kw_per_error.any())
        return jb.BlackBoxRows(
            self._excess,
            size=len(setup.limits.elements),
            start=sites.idle,
            eps=setup.settings.eps,
            factor=0 * setup.errors.factor if certain else setup.errors.factor,
            calls=math.inf,
            linearise=self.touching,
            columns=np.arange(self._plant.variables),
            groups=setup.limits.groups,
            refuge=None if problem.dark else sites.all_off,
            suspects=None if certain else problem.more_sun()[None],
            batch=setup.feeder.batch,
        )

    def rows(self, linear: Linear) -> jb.Rows:
        """Limits that are linear in the offered power, as rows in the decision and the errors."""
        problem, plant, errors = self._problem, self._plant, self._problem.setup.errors
        sun, steered = self.envelope.sun, self.envelope.steered & plant.curtailable
        (count, sites), width, size = (
            linear.per_kw.shape,
            errors.factor.shape[0],
            len(problem.sites.idle),
        )
        slope = np.zeros((count, size))
        slope[:, : plant.curtailed] = plant.by_variable(
            linear.per_kw * -(sun.expected_kw * steered)
        )
        if len(some := plant.dispatched):
            slope[:, plant.curtailed :][:, : len(some)] = (linear.per_kvar * plant.kva)[:, some]
        loading = np.zeros((count, width))
        loading[:, :sites] = by_site = linear.per_kw * sun.kw_per_error
        if errors.loads:
            loading[:, sites:] = linear.per_load * problem.load
        by_site *= -1.0 * steered
        if count * width * size <= _DENSE_ENTRIES:
            turning = np.zeros((count, width, size))
            turning[:, np.arange(sites), plant.variable] = by_site
        else:
            starts = np.append(0, np.tile(np.arange(width) < sites, count).cumsum())
            entries = (by_site.ravel(), np.tile(plant.variable, count), starts)
            turning = sparse.csr_array(entries, shape=(count * width, size))
        return jb.Rows(
            offset=linear.per_kw @ sun.expected_kw
            + (linear.intercept + linear.per_load @ problem.load),
            slope=slope,
            loading=loading,
            loading_slope=turning,
            factor=errors.factor,
            samples=errors.samples,
            eps=problem.setup.settings.eps,
        )

    def _offer(self, x: Array, errors: Array) -> tuple[Offer, Array]:
        sites, envelope = self._problem.sites, self.envelope
        kw, load = self._problem.available(errors, envelope.sun)
        offered = kw * (1 - sites.of_site(x) * envelope.steered)
        return Offer(offered, kw, sites.kvar(x), envelope.unlimited), load

    def _excess(self, x: Array, errors: Array) -> Array:
        offer, load = self._offer(x, errors)
        excess = self._problem.excess_of(offer, load, self._grid)
        return excess if self._shift is None else excess + self._shift

    def touching(self, x: Array, error: Array) -> jb.Rows | None:
        """The tangent at one decision and error; None if the power flow diverges there."""
        problem, plant = self._problem, self._plant
        (offer, load), seen_pu = self._offer(x, error[None]), None
        if len(plant.followers):
            power, (_, _, seen_pu) = problem.flow(offer, load, self._grid)
            if np.isnan(seen_pu).any():
                return None
        else:
            power = plant.output(offer)
        if (readings := self._grid.linear(problem.injections(power, load))) is None:
            return None
        linear = problem.limits.tangent(readings, Points(power, load))
        if self._shift is not None:
            linear = linear._replace(intercept=linear.intercept + self._shift)
        if plant.plain:
            return self.rows(linear)
        excess = linear.at(power, load)[0]
        if seen_pu is not None:
            answer = plant.per_seen_pu(offer, seen_pu)[0]
            linear = curves.answered(plant, linear, readings.seen_pu, answer)
        gain = plant.per_offered_kw(offer, seen_pu)[0]
        linear = linear._replace(per_kw=linear.per_kw * gain.real + linear.per_kvar * gain.imag)
        gap = excess - linear.at(offer.kw + 1j * offer.kvar, load)[0]
        return self.rows(linear._replace(intercept=linear.intercept + gap))


def at_no_load(problem: StepProblem) -> jb.Tangent:
    """The paper's model for a step that `is_linear`."""
    return jb.Tangent(Smooth(problem, problem.setup.no_load).rows(no_load_rows(problem)))


def no_load_rows(problem: StepProblem) -> Linear:
    """The limits in the paper's model, at the present positions."""
    setup = problem.setup
    model = setup.no_load.model(problem.step.load_factors)
    if setup.no_load_rows is None or setup.no_load_rows[0] is not model:
        nothing = Points(np.zeros((1, len(setup.plant.kw)), complex), 0 * problem.load[None])
        setup.no_load_rows = model, setup.limits.tangent(model, nothing)
    return setup.no_load_rows[1]
