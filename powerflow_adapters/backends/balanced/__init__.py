"""The numpy backend: power flow in a balanced network, given its admittance matrix.

A `network.Network` is the data, `meters` measure the flows in it, and a `batch` holds operating
points. `equations` solves and linearises the network at one point, `sampling` answers large batches
around such a point, and `backend` chooses between the two.
"""

from powerflow_adapters.backends.balanced.backend import NumpyBackend
from powerflow_adapters.backends.balanced.meters import (
    CURRENT,
    Meters,
    branch_ratings,
    power_meters,
)
from powerflow_adapters.backends.balanced.network import Branches, Network, one_load_a_row

__all__ = [
    "CURRENT",
    "Branches",
    "Meters",
    "Network",
    "NumpyBackend",
    "branch_ratings",
    "one_load_a_row",
    "power_meters",
]
