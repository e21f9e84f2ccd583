"""From cvxpy expressions with noise to rows in matrix form, and from a solution back.

The user writes with `noise` and `laws` (random vectors, which cvxpy takes for parameters),
`black_box`, `expectation` and `rollout`, and hands the result to `chance`, `problem` or `risk`.

1. `chance` splits each inequality into rows (`pieces`). Each row is parted into its mean, which is
   an ordinary cvxpy expression, and its noise (`loadings`, with `jacobians`). A black box's value
   counts as further noise in the rows, and its inputs are parted as rows are.
2. `compiler` has cvxpy write down the matrices of the means (`stuffing`). It joins them with the
   noise: into `Rows`, or with black boxes into `composed` rows. Those are made of `bilinear`
   entries and of each box's `derivatives`, and their search begins at `start`. They are
   `stepwise` if a box is applied to each step on its own.
3. `problem` calls a method on that matrix form, with any of `other_solvers`. `audit` holds the
   answer against the user's own expressions, and `result` and `tables` report it.

`simulation` and `risk` need no solver. They rest on `evaluation`, which works out any expression
for `batches` of draws. `atoms` and `tree` walk and rebuild expressions for all of these.
"""
