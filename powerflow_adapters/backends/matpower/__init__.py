"""MATPOWER case files, read without MATLAB and solved by the numpy backend.

`tokens` and `script` evaluate the file's statements, `columns` names the tables' columns, and
`tables` turns those into a network. `generators` finds its PV, `backend` offers the whole, and
`export` writes a step as a case.
"""

from powerflow_adapters.backends.matpower.backend import MatpowerBackend, load_matpower

__all__ = ["MatpowerBackend", "load_matpower"]
