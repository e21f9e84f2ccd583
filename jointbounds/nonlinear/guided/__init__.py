"""`joint` for a dear function with corners, which comes with a cheap surrogate.

A tangent cannot follow noise that is clipped, but a surrogate can. `guide` keeps one fitted near
the decision, with the rows that matter and with `draws` that crowd where they fail. `heights` makes
a convex model of its quantiles, on which `steps` descend from one of the `starts`. `judge` measures
the risk on fresh draws, and calls the function itself only for those whose fate the surrogate
leaves in doubt. `search` takes the two in turn.
"""
