"""Many steps in one batch of power flows, each with its own sun and loads."""

import numpy as np

from powerflow_adapters.backends.protocol import Injections
from powerflow_adapters.hosting.question import Placed
from powerflow_adapters.opf import curves
from powerflow_adapters.opf.grid import Array, Complex, Indices, Linear, Points, Readings
from powerflow_adapters.opf.plant import Offer

ENTRIES_AT_ONCE = 2_000_000


class Batch:
    """Some steps at one rating, with the controls where they stand."""

    def __init__(self, placed: Placed, steps: Indices, kw: float) -> None:
        self._feeder, self._timeline, self._steps = placed.feeder, placed.question.timeline, steps
        self.setup = setup = placed.setup_at(kw)
        forecast = placed.forecast_kw(steps, kw)
        self.per_error = setup.plant.kw * (forecast > 0) if setup.relative_to_rating else forecast
        self._expected = np.maximum(forecast + self.per_error * setup.errors.bias, 0)
        self._factors = None
        self.load = self._timeline.load_scale[steps, None]
        if loads := self._timeline.loads:
            self._factors = loads.series[steps][:, loads.series_of_load]
            self.load = self._factors if self._feeder.each_load else np.ones((len(steps), 1))
        elif self._feeder.each_load:
            self.load = self.load * np.ones(len(self._feeder.loads))

    def flow(self, errors: Array, seen: Linear) -> tuple[Points, Readings[Array]]:
        """With the same errors at every step. `seen` is near what the inverters see."""
        plant, (offer, load) = self.setup.plant, self._offered(errors)

        def read(power: Complex, draws: Indices | slice) -> Readings[Array]:
            return self._feeder.read(self.injections(Points(power, load[draws]), draws))

        if len(plant.followers):
            power, readings = curves.closed(plant, offer, seen, load, read)
        else:
            readings = read(power := plant.output(offer), slice(None))
        return Points(power, load), readings

    def unfollowed(self, errors: Array) -> Points:
        """Where no inverter follows the voltage."""
        offer, load = self._offered(errors)
        return Points(self.setup.plant.output(offer), load)

    def _offered(self, errors: Array) -> tuple[Offer, Array]:
        plant, sites = self.setup.plant, self._expected.shape[1]
        kw = np.maximum(self._expected + self.per_error * errors[:sites], 0)
        load = self.load * (1 + errors[sites:]) if self.setup.errors.loads else self.load
        return plant.offer(plant.idle, kw), load

    def at_forecast(self, seen: Linear) -> Injections:
        """The operating points without errors."""
        plant = self.setup.plant
        if len(plant.followers):
            return self.injections(self.flow(np.zeros(len(self.setup.errors.factor)), seen)[0])
        power = plant.output(plant.offer(plant.idle, self._expected))
        return self.injections(Points(power, self.load))

    def injections(self, at: Points, draws: Indices | slice = slice(None)) -> Injections:
        """The operating points of some of the steps."""
        if self._factors is None or self._feeder.each_load:
            return self._feeder.injections(*at, None)
        return Injections(self._feeder.buses, at.power_kva, at.load[:, 0], self._factors[draws])

    def spread(self, rows: Linear, direction: Array, at: Array) -> Array:
        """Each row's deviation at each step, less the part that lies along `direction`.

        Where inverters hold sites back at the errors `at`, the other errors decide by themselves.
        """
        plant, scales = self.setup.plant, [self.per_error]
        if len(direction) > 1:
            kw = np.maximum(self._expected + self.per_error * at[: len(plant.kw)], 0)
            clipped = plant.output(plant.offer(plant.idle, kw)).real < (1 - 1e-9) * kw
            if clipped.any():
                scales.append(self.per_error * ~clipped)
            if len(plant.followers):
                scales.append(self.per_error * ~clipped)
                scales[-1][:, plant.followers] = 0
        return np.asarray(np.max([self._spread(rows, direction, own) for own in scales], axis=0))

    def _spread(self, rows: Linear, direction: Array, scales: Array) -> Array:
        errors, by_error = self.setup.errors, rows.per_kw
        if errors.loads:
            by_error, scales = np.hstack([by_error, rows.per_load]), np.hstack([scales, self.load])
        along = (scales * (errors.factor @ direction)) @ by_error.T
        if len(scales) > 1 and by_error.size * len(direction) <= ENTRIES_AT_ONCE:
            # Steps mostly differ by a few factors, such as one sun and one load.
            weights, patterns = _patterns(scales)
            loadings = (patterns[:, None] * by_error) @ errors.factor
            products = np.einsum("ark,brk->abr", loadings, loadings).reshape(-1, len(by_error))
            if len(patterns) ** 2 * len(scales) <= 4 * ENTRIES_AT_ONCE:
                pairs = (weights[:, :, None] * weights[:, None]).reshape(len(scales), -1)
                return np.sqrt(np.maximum(pairs @ products, 0)) - along
        std = [np.linalg.norm((by_error * own) @ errors.factor, axis=1) for own in scales]
        return np.array(std) - along


def _patterns(table: Array) -> tuple[Array, Array]:
    """The table as weights @ patterns, with as few patterns as there can be."""
    left, sizes, right = np.linalg.svd(table, full_matrices=False)
    rank = max(1, np.count_nonzero(sizes > 1e-9 * sizes[0]))
    return left[:, :rank] * sizes[:rank], right[:rank]
