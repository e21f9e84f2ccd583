"""Ways to enforce joint chance constraints, and the contract for writing another.

A `Method` takes a `Model` and returns a `Solution`. Each has one file here, and builds on one of
three bases, all of which are `Described`:

- `search.per_row.PerRow` requires one quantile of every row: `Deterministic`, `Individual`,
  `Boole`, `ImprovedBoole` and `Moment`.
- `search.searching.Searching` holds a measure of the joint risk to eps: `Allocation`, `Hunter`,
  `Joint` and `LeastRisk`.
- `rows.sampled.BySamples` holds the rows in draws of the noise: `Calibrated`, `CVaR` and
  `Scenario`.

`OnTangent` wraps any of them for black boxes. `names` registers each method under its name.
"""

from jointbounds.conic.program import Point
from jointbounds.methods.allocation import Allocation
from jointbounds.methods.boole import Boole
from jointbounds.methods.calibrated import Calibrated
from jointbounds.methods.cvar import CVaR
from jointbounds.methods.deterministic import Deterministic
from jointbounds.methods.hunter import Hunter
from jointbounds.methods.improved_boole import ImprovedBoole
from jointbounds.methods.individual import Individual
from jointbounds.methods.joint import Joint
from jointbounds.methods.least_risk import LeastRisk
from jointbounds.methods.moment import Moment
from jointbounds.methods.names import NAMES, describe
from jointbounds.methods.on_tangent import OnTangent
from jointbounds.methods.scenario import Scenario
from jointbounds.rows.described import Described
from jointbounds.rows.model import Model
from jointbounds.rows.solution import Method, Solution

__all__ = [
    "NAMES",
    "Allocation",
    "Boole",
    "CVaR",
    "Calibrated",
    "Described",
    "Deterministic",
    "Hunter",
    "ImprovedBoole",
    "Individual",
    "Joint",
    "LeastRisk",
    "Method",
    "Model",
    "Moment",
    "OnTangent",
    "Point",
    "Scenario",
    "Solution",
    "describe",
]
