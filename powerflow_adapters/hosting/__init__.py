"""Hosting capacity: how large one more site can be at a bus, if every step is to keep ε.

This package is internal. `Study.hosting` is the public way to it, and calls `search.Search`.

A `question.Question` holds the feeder, its sites and the new one, whose ratings come from a fixed
`ladder`. A `probe` tries one rating at one step in the power flow, with the controls settled.
`walk` finds the first rating that fails at one step. The `screen` runs all steps in a batch and
tells which need a walk, allowing for what the controls can do by their `moves`. `search` puts
these together, and has the result confirmed as the method `uncurtailed` would judge it.
"""
