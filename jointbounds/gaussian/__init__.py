"""The risk of linear limits on a normal vector: proven bounds, estimates and explanations."""

from jointbounds.gaussian.bounding import Bounds
from jointbounds.gaussian.explanation import Explanation
from jointbounds.gaussian.margin import Margin
from jointbounds.gaussian.results import ConvergenceWarning, Estimate
from jointbounds.gaussian.system import GaussianSystem

__all__ = ["Bounds", "ConvergenceWarning", "Estimate", "Explanation", "GaussianSystem", "Margin"]
