"""What a method sees, and what it returns.

`linear.Rows` is one chance constraint in matrix form, and a `model.Model` joins several to a cone
program. `quantiles` and `sampled` solve that program with each row held at a distance, or in every
draw; `focus` rescales it where the noise would drown, and `wide` spares it cones with an entry
for each of many variables. A method returns a `solution.Solution`,
which `audit` holds against the user's model, after `ties` has moved it inside rows without noise.
`tails` gives rows their risks and quantiles where their noise has one of the other `laws`.
"""
