"""Buy bonds so that a pension fund can meet fifteen years of uncertain payments.

The data are from the cash matching problem of Dentcheva, Lai and Ruszczyński, and of Henrion.
"""

import cvxpy as cp
import numpy as np

import jointbounds as jb

years = np.arange(1, 16)
price = np.array([980, 970, 1050])
income = np.zeros((15, 3))  # of one bond of each kind, by year
income[1:6, 0] = [60] * 4 + [1060]
income[1:12, 1] = [65] * 10 + [1060]
income[1:15, 2] = [75] * 13 + [1075]
due = 1000 * np.array([11, 12, 14, 15, 16, 18, 20, 21, 22, 24, 25, 30, 31, 31, 31])
payments = jb.Normal(due, std=500 * years)

bonds = cp.Variable(3, integer=True)
cash = 250_000 - price @ bonds + cp.cumsum(income @ bonds - payments)
solvent = jb.chance([cash >= 0], eps=0.05)
problem = jb.Problem(cp.Maximize(jb.expectation(cash[-1])), [solvent, bonds >= 0])

result = problem.solve()
print(f"Buy {bonds.value} bonds, for an expected final cash of {result.value:,.0f}.")
print(f"The chance of running short in some year: {result.risk[solvent]}")
