"""MATPOWER case files, read without MATLAB and solved by the numpy backend."""

from powerflow_adapters.backends.matpower.case import MatpowerBackend, load_matpower

__all__ = ["MatpowerBackend", "load_matpower"]
