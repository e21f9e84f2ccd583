"""pandapower nets: the network comes from the engine, and the numpy backend samples it.

`engine` runs pandapower's own power flows. `tables`, `places`, `phases` and `generators` read the
net's buses and loads, its ratings, its asymmetric elements and its PV, and `notes` says what is
left unread. `slow` calls the engine for each draw. `conversion` takes the network from it where
that is possible, with `sequences` for three phases. `backend` offers both as one backend, and
`export` writes a step back into a net.
"""

from powerflow_adapters.backends.pandapower.backend import PandapowerBackend, load_pandapower

__all__ = ["PandapowerBackend", "load_pandapower"]
