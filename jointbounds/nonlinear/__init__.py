"""Chance constraints on black boxes. `route` chooses among four ways to solve them.

- Most methods see a tangent. `design_point` fits it, `tangent_solve` solves the problem that
  `posed` makes of it, and `alternation` takes the two in turn. Each round gives a `trial.Trial`.
- `Joint` on a dear function starts there. `lines` then measures the function's own risk with a few
  dozen calls, and `correction` moves the tangent until that risk is eps. Where no tangent is a
  guide, `counting` falls back on plain draws.
- `Joint` on a dear function that has a surrogate is `guided` by that instead.
- `Joint` on a cheap function needs no tangent: `cheap` steers by draws, and `sampling` judges.
- `calibrated` shapes a path on tangents, and tests the function itself in each sample.

`risk` picks the estimator for one constraint, and `solution` holds what they all return.
"""
