"""From a study's definition to its results.

`run.Run` leads. It asks `workers` to share out the steps, to this process or to one of the
`pools`, and a `steps.StepSolver` answers them there. With an output `folder`, each answer goes to
the `journal` as it comes, so that an interrupted run can go on, and the folder gets the finished
files. `progress` tells how far the run has come, and `results.Results` is what the user gets.
`export` writes one step of them for an engine, on the feeder that `stored_feeder` opens again.
"""
