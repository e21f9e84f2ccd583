"""Steer a vehicle round two parked vans in gusts, with a 1 % chance of touching anything."""

import cvxpy as cp
import numpy as np

import jointbounds as jb

# The state is the sideways position (m) and speed (m/s). The input is an acceleration.
steps, dt = 30, 0.2
A = np.array([[1, dt], [0, 1]])
B = np.array([[dt**2 / 2], [dt]])
K = np.array([[-2.0, -2.0]])  # the lane keeper's feedback

# The room for the vehicle's centre after each step.
low, high = np.full(steps, -1.5), np.full(steps, 1.5)
low[7:13], high[19:25] = 0.5, -0.5

command = cp.Variable((steps, 1))
gusts = jb.Normal(np.zeros((steps, 1)), std=0.6)
states = jb.rollout(A + B @ K, B, start=[0, 0], controls=command, noise=gusts @ B.T)
position = states[:, 0]
clear = jb.chance([position >= low, position <= high], eps=0.01)

# After the first step, the feedback adds to the command.
steering = cp.vstack([command[:1], command[1:] + states[:-1] @ K.T])
problem = jb.Problem(cp.Minimize(dt * jb.expectation(cp.sum_squares(steering))), [clear])

table = problem.compare(["individual", "boole", "joint"])
print(table[["value", "risk", "guaranteed"]].round(4))

result = problem.solve()
print(f"\nThe planned path, in metres:\n{jb.expectation(position).value.round(2)}")
