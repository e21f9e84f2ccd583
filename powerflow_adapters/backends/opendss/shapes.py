"""The load shapes of a circuit."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from powerflow_adapters.backends.loads import Shapes
from powerflow_adapters.backends.opendss.circuit import Circuit, each


def at(circuit: Circuit, times: Sequence[datetime]) -> Shapes:
    """Each load's factor at these local times."""
    return Shapes(np.full((len(times), sum(1 for _ in each(circuit.dss.Loads))), np.nan))
