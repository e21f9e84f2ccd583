"""The numpy backend: power flow in a balanced network, given its admittance matrix."""

from powerflow_adapters.backends.balanced.backend import NumpyBackend
from powerflow_adapters.backends.balanced.network import Network, admittance_matrix

__all__ = ["Network", "NumpyBackend", "admittance_matrix"]
