"""Order for twelve months ahead, with a 95 % chance of never running out."""

import cvxpy as cp
import numpy as np

import jointbounds as jb

months = np.arange(12)
price = 1 + 0.5 * np.sin(months / 3)
demand = jb.Normal(5, cov=0.7 ** np.abs(months - months[:, None]))

orders = cp.Variable(12, nonneg=True)
stock = cp.cumsum(orders - demand)
in_stock = jb.chance([stock >= 0], eps=0.05)
cost = price @ orders + 0.08 * cp.sum(jb.expectation(stock))
problem = jb.Problem(cp.Minimize(cost), [in_stock])

table = problem.compare()
print(table[["value", "saving", "risk", "guaranteed"]].round(3))

result = problem.solve()
print(f"\n{result}\norders: {orders.value.round(1)}")
