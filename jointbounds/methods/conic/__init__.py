"""Cone programs in matrix form, and the solvers behind them."""
