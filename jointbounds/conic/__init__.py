"""Cone programs in matrix form, and the solvers behind them.

`ConeProgram.solve` poses a `Task` in the user's units. A solver sees it through a `Frame`, which
shifts and scales it. Frames are guesses, so nothing rests on them: `check` judges each answer in
the user's units, and `attempts` tries other frames until one answer passes.

`smooth` has interior points of its own for many variables under a few dense constraints. Its
answers face the same check, and the usual solver takes over if they fail.

With integer variables, `mixed_integer` lets HiGHS do the `branching` under the linear cuts of
`outer`.
"""
