"""From cvxpy expressions with noise to rows in matrix form."""
