"""Power-flow engines behind one small protocol.

`protocol` says what an engine must and may offer, with `ratings`, `loads`, `inverters` and
`snapshot` for the further abilities, and `loading` picks an engine for a source. `balanced`
is the package's own engine, on which `ieee37`, `matpower` and `pandapower` build; `opendss` solves
unbalanced feeders. `names` finds buses and nodes in any backend, and `differences` gives it
derivatives if it has none. `control_rules` predicts where regulators and capacitors settle.
"""

from powerflow_adapters.backends.inverters import Inverter
from powerflow_adapters.backends.loading import load_feeder
from powerflow_adapters.backends.loads import HasLoads, Load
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
from powerflow_adapters.backends.ratings import Flows, HasRatings, Rating

__all__ = [
    "Backend",
    "FeederError",
    "Flows",
    "Generator",
    "HasControls",
    "HasGenerators",
    "HasLayout",
    "HasLoads",
    "HasRatings",
    "HasSensitivities",
    "HasSubstation",
    "Injections",
    "Inverter",
    "Layout",
    "Load",
    "Rating",
    "Sensitivities",
    "load_feeder",
]
