"""The risk of linear limits on a normal vector: proven bounds, estimates and explanations.

`system` holds `GaussianSystem`, which hands each question to one of the parts below.

- `inputs` checks the arguments, with `arrays` and `covariance`, and reduces them to `slabs`: limits
  on unit directions of a standard normal vector. Each finite limit is a face at a distance `t`.
- `bounding` proves bounds from the rows and their pairs. Estimates of the risk stay within them.
- `union` estimates the chance that some row fails. Where no formula or bound decides it, `mixture`
  draws failures, and `lines` integrates exactly along a line through each.
- `orthant` estimates the chance that every row holds, or that every row fails. Small ones come
  from `tilting`, with `truncated` for its draws and `polytope` for rows that depend on each other.
  `single_precision` makes such draws faster where that is accurate enough, `chains` resamples them
  along long chains, and `race` lets pilots choose among the estimators.
- `few_rows` spares both the sampling where at most five rows matter.
- `sampling` averages either integrand over the points of `sobol` until the interval is narrow
  enough. `plain` only draws and counts.
- `explanation` and `margin` build on those estimates. The estimators work in logarithms, and
  `results` turns their `LogRange` into an `Estimate`.
- `family` gathers these answers for normal noise. `student` gives the same ones for Student's t, as
  `averages` of the normal ones over its scale.

`cdf` answers for batches of boxes, which `box_inputs` checks and `box_gradients` differentiates.
`boxes` integrates those with few rows without sampling: by `plackett` where that is accurate, and
otherwise by `radial`, over the faces that `lattice` lays out.

`fit` stands apart: it fits a normal distribution to samples.
"""

from jointbounds.gaussian.bounding import Bounds
from jointbounds.gaussian.explanation import Explanation
from jointbounds.gaussian.margin import Margin
from jointbounds.gaussian.results import ConvergenceWarning, Estimate
from jointbounds.gaussian.system import GaussianSystem

__all__ = ["Bounds", "ConvergenceWarning", "Estimate", "Explanation", "GaussianSystem", "Margin"]
