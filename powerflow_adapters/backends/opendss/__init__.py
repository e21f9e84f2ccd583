"""Unbalanced feeders in OpenDSS, through `opendssdirect.py`.

Reading: `script` runs the model into a `circuit`, with its `nominal_loads` and `refusals`.
`topology` and `wiring` find its nodes, `places` and `stated` its ratings, and `shapes` its load
shapes. `plants` makes sites of its PV, with `inverter_controls` and their `curves`. `description`
gives the layout, with notes on all `omissions`.

Solving: `flow` solves one point in the engine, at the loads that `demand` sets and with `controls`
held or settled by the `clock`, and `jacobian` linearises there. `sampler` answers batches around
that point without the engine, with `load_models` and the sweeps of `levels`. `solver` chooses
between them, and reads its `meters`. `sensors` are those that the controls read.

`export` and `export_sites` write a step as a script. `backend` puts all behind the protocol.
"""

from powerflow_adapters.backends.opendss.backend import OpenDSSBackend

__all__ = ["OpenDSSBackend"]
