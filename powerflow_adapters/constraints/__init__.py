"""A feeder's limits as constraints in a model of the user's own.

`within` is the way in. It has `shapes` bring the user's expressions to one row for each step, and
hands them to a black box of the core, whose function is the `power_flow` of one step.
"""
