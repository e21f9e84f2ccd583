"""Newton's method on a constraint whose risk is a smooth function of all its rows.

Methods `joint`, `hunter`, `allocation` and `LeastRisk` share this search. It holds each
constraint's reliability index, β = Φ⁻¹(1 - risk), at a target. From the inside out:

- `measure` is the contract. A `Measure` gives a cheap local risk with derivatives, which only
  steers, and a judgement, which alone can call a decision safe. `joint_risk` is the measure of
  `joint`; `hunter` and `allocation` bring their own.
- `expansion` turns a local risk into a second-order `Expansion` of β in the decision, and that
  into a cone. `turning` adds the terms of rows whose noise the decision changes.
- `newton` steps from one `Iterate` to the next by solving the model with those cones, until a
  `Stop`.
- `calibration` judges each stop and moves the targets, until the risks lie just under eps. Its
  `Outcome` holds the best `Safe` decision, and the status that may be claimed for it.
- `integers` calibrates each choice of whole numbers that the `master` proposes under its cuts.
  Those of `split_risk` are proven, and the others are tangents of β.
- `searching` picks the start, compares the outcome with a fallback that is proven safe, and
  writes the `Solution`. A new method subclasses `Searching` and supplies a measure.

Beside them, `per_row` is the base of the methods that need no search, since they give every row
one quantile. `roomiest` finds a start where the rows have little room, `clock` shares one deadline
among the parts, and `stopgap` finds a quick fallback for integer programs whose rows are cones.

`calibrated` has a search of its own. `tails` and `sketch` model each row from some of the samples,
`shaping` turns that into a path of decisions, and `walk` tests the path on the other samples.
`reach` limits the steps on black boxes, and `cuts` serves whole numbers that scale the noise.

Under a law that is not normal, `law_risk` is the measure of `joint`, and `own_risks` solves for
`boole` and `individual`. The search then speaks of scores where it would of distances, and
`rows.tails` turns one into the other.

A row's distance `t` is how many deviations its mean lies from failing, and its quantile is the
distance that a solve requires of it. Tolerances are in deviations too, and prices turn them into
cost, so neither the units nor the origin of the cost matter.
"""
