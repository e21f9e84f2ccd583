"""The risk of linear limits on a normal vector: proven bounds, estimates and explanations."""

from jointbounds.gaussian.bounding import Bounds
from jointbounds.gaussian.results import ConvergenceWarning, Estimate
from jointbounds.gaussian.system import GaussianSystem

__all__ = ["Bounds", "ConvergenceWarning", "Estimate", "GaussianSystem"]
