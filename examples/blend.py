"""Mix cattle feed from four ingredients whose contents vary from batch to batch.

The first problem is that of van de Panne and Popp. The second adds a made-up spread in the fat.
"""

import cvxpy as cp
import numpy as np

import jointbounds as jb

price = np.array([24.55, 26.75, 39, 40.5])
mean_fat = np.array([2.3, 5.6, 11.1, 1.3])
protein = jb.Normal([12, 11.9, 41.8, 52.1], cov=np.diag([0.28, 0.19, 20.5, 0.62]))
fat = jb.Normal(mean_fat, std=0.1 * mean_fat)

shares = cp.Variable(4, nonneg=True)
cost = cp.Minimize(price @ shares)

enough_protein = jb.chance([protein @ shares >= 21], eps=0.05)
classic = jb.Problem(cost, [enough_protein, mean_fat @ shares >= 5, cp.sum(shares) == 1]).solve()
print(f"Uncertain protein: {classic}\nshares: {shares.value.round(3)}\n")

enough_of_both = jb.chance([protein @ shares >= 21, fat @ shares >= 5], eps=0.05)
result = jb.Problem(cost, [enough_of_both, cp.sum(shares) == 1]).solve()
print(f"Uncertain protein and fat: {result}\nshares: {shares.value.round(3)}")
