"""Power-flow engines behind one small protocol, and functions that work with any of them."""

from powerflow_adapters.backends.differences import sensitivities_of
from powerflow_adapters.backends.loading import backend_names, is_built_in, load_feeder
from powerflow_adapters.backends.names import find_bus, find_nodes, layout_of
from powerflow_adapters.backends.protocol import (
    Backend,
    FeederError,
    Generator,
    HasControls,
    HasGenerators,
    HasLayout,
    HasSensitivities,
    HasSubstation,
    Injections,
    Layout,
    Sensitivities,
)

__all__ = [
    "Backend",
    "FeederError",
    "Generator",
    "HasControls",
    "HasGenerators",
    "HasLayout",
    "HasSensitivities",
    "HasSubstation",
    "Injections",
    "Layout",
    "Sensitivities",
    "backend_names",
    "find_bus",
    "find_nodes",
    "is_built_in",
    "layout_of",
    "load_feeder",
    "sensitivities_of",
]
