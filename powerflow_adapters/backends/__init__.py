"""Power-flow engines behind one small protocol."""

from powerflow_adapters.backends.loading import load_feeder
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
    "load_feeder",
]
