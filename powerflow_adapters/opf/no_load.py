"""The paper's model of a feeder: the tangent of its voltages with neither load nor PV."""

import numpy as np

from powerflow_adapters.backends.protocol import FeederError, Injections
from powerflow_adapters.opf.feeder import Feeder
from powerflow_adapters.opf.grid import Array, Linear, Readings

_CACHED_MODELS = 8


class NoLoad:
    """A `Grid`. A flow's magnitude has no tangent at zero, so loadings are the feeder's own."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._models: dict[tuple, Readings[Linear]] = {}

    def model(self, load_factors: Array | None) -> Readings[Linear]:
        """At the present positions, for a step with these factors on its loads."""
        feeder = self._feeder
        if feeder.each_load:
            load_factors = None
        key = (
            *feeder.positions().values(),
            None if load_factors is None else load_factors.tobytes(),
        )
        if key not in self._models:
            power = np.zeros((1, len(feeder.buses)), dtype=complex)
            load = np.zeros((1, len(feeder.loads) if feeder.each_load else 1))
            if (linear := feeder.linear(feeder.injections(power, load, load_factors))) is None:
                raise FeederError(
                    "The power flow has no solution without load, so it cannot be linearised "
                    'there. Check the model for islands, or set linearize = "design-point".'
                )
            if len(self._models) >= _CACHED_MODELS:
                self._models.clear()
            self._models[key] = linear
        return self._models[key]

    def read(self, injections: Injections) -> Readings[Array]:
        model, load = self._model_for(injections), self._feeder.load_of(injections)
        readings = Readings(*(part.at(injections.power_kva, load) for part in model))
        if len(model.loading.intercept):
            return readings._replace(loading=self._feeder.read(injections).loading)
        return readings

    def linear(self, point: Injections) -> Readings[Linear] | None:
        model = self._model_for(point)
        if not len(model.loading.intercept):
            return model
        own = self._feeder.linear(point)
        return None if own is None else model._replace(loading=own.loading)

    def _model_for(self, injections: Injections) -> Readings[Linear]:
        factors = injections.load_factors
        return self.model(None if factors is None else factors[0])
