"""Unbalanced feeders in OpenDSS, through `opendssdirect.py`."""

from powerflow_adapters.backends.opendss.backend import OpenDSSBackend

__all__ = ["OpenDSSBackend"]
