"""Ways to enforce joint chance constraints, and the contract for writing another."""

from .allocation import Allocation
from .boole import Boole
from .conic.program import Point
from .cvar import CVaR
from .deterministic import Deterministic
from .hunter import Hunter
from .improved_boole import ImprovedBoole
from .individual import Individual
from .joint import Joint
from .least_risk import LeastRisk
from .model import Model
from .moment import Moment
from .scenario import Scenario
from .solution import Method, Solution
from .solve import NAMES

__all__ = [
    "NAMES",
    "Allocation",
    "Boole",
    "CVaR",
    "Deterministic",
    "Hunter",
    "ImprovedBoole",
    "Individual",
    "Joint",
    "LeastRisk",
    "Method",
    "Model",
    "Moment",
    "Point",
    "Scenario",
    "Solution",
]
