"""Steer the engine's iteration to the solution beyond a jump in the loads' models."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.opendss.admittances import Admittances, Held
from powerflow_adapters.backends.opendss.demand import Multipliers
from powerflow_adapters.backends.opendss.flow import TOLERANCE_PU, Extra, Volts
from powerflow_adapters.backends.opendss.load_models import Phase
from powerflow_adapters.backends.opendss.wiring import Ports

_ROUGH_PU = 1e-5
# From the last step of a rough solve to its error.
_ERROR_PER_STEP = 10


class Jumps:
    """Holds ports by extra currents. They vanish at the end, so the solution is the engine's."""

    def __init__(self, phases: Sequence[Phase]) -> None:
        self._loads = np.array([phase.load for phase in phases])
        self._ports = Ports.of([phase.pair for phase in phases])
        self._rated_volts = np.array([phase.rated_volts for phase in phases])
        self._admittances = Admittances(phases, self._rated_volts, np.float64)

    def solve(
        self,
        run: Callable[[Volts, float, Extra | None], Volts | None],
        start: Volts,
        load: Multipliers,
    ) -> Volts | None:
        """`run` solves from a start, to a tolerance, with extra currents."""
        volts = run(start, _ROUGH_PU, None)
        if volts is None:
            return None
        held = self._admittances.hold(self._magnitudes(volts))
        if held is None:
            return run(volts, TOLERANCE_PU, None)
        extra = self._holding(held, load[self._loads if load.size > 1 else [0]])
        for tolerance, error in ((_ROUGH_PU, _ERROR_PER_STEP * _ROUGH_PU), (TOLERANCE_PU, 0.0)):
            released = True
            while released:
                volts = run(volts, tolerance, extra if held.any() else None)
                if volts is None:
                    return run(start, TOLERANCE_PU, None)
                released = self._admittances.release(held, self._magnitudes(volts), error)[0]
        return volts

    def _holding(self, held: Held, multipliers: NDArray[np.float64]) -> Extra:
        def extra(volts: Volts) -> tuple[Ports, NDArray[np.complex128]]:
            magnitudes = self._magnitudes(volts)
            y = (self._admittances.at(magnitudes) - self._admittances.at(magnitudes, held))[..., 0]
            siemens = multipliers * (y[0] + 1j * y[1]) / self._rated_volts**2
            return self._ports, siemens * self._ports.across(volts)

        return extra

    def _magnitudes(self, volts: Volts) -> NDArray[np.float64]:
        return (np.abs(self._ports.across(volts)) / self._rated_volts)[:, None]
