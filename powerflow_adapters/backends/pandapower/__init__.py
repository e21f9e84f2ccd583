"""pandapower nets: the network comes from the engine, and the numpy backend samples it."""

from powerflow_adapters.backends.pandapower.backend import PandapowerBackend, load_pandapower

__all__ = ["PandapowerBackend", "load_pandapower"]
