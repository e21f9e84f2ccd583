"""Seeded boxes with up to five variables, and their probabilities by other means than `cdf`."""

import math
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr, logsumexp

NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)


def log_between(lower, upper, width):
    """log P(lower < Z < upper). Thin intervals are integrated, since their tails would cancel."""
    near, far = log_ndtr(np.minimum(upper, -lower)), log_ndtr(np.minimum(lower, -upper))
    with np.errstate(all="ignore"):
        logs = near + np.log(-np.expm1(far - near))
        width = np.broadcast_to(width, logs.shape)
        thin = width * (1 + np.abs(lower)) < 1
    x = lower[thin, None] + width[thin, None] * (1 + NODES) / 2
    if thin.any():
        logs[thin] = logsumexp(-x * x / 2, b=WEIGHTS, axis=1) + np.log(width[thin] / 2)
        logs[thin] -= math.log(2 * math.pi) / 2
    return logs


def one_factor_cov(shares):
    cov = np.outer(shares, shares)
    np.fill_diagonal(cov, 1.0)
    return cov


def one_factor_log(shares, lower, upper):
    """Integrate over the common factor, on panels that shrink towards the peak and each limit."""
    own = np.sqrt((1 - shares) * (1 + shares))

    def logs(z):
        centres = np.reshape(z, (-1, 1)) * shares
        inner = log_between((lower - centres) / own, (upper - centres) / own, (upper - lower) / own)
        return inner.sum(axis=1) - np.ravel(z) ** 2 / 2

    peak = minimize_scalar(lambda z: -logs(z)[0], (-1, 1), tol=1e-12).x
    marks = np.r_[peak, lower / shares, upper / shares]
    marks = marks[np.abs(marks - peak) < 10]
    offsets = np.geomspace(own.min() / 30, 1, int(3 * math.log(30 / own.min())))
    edges = np.add.outer(marks, np.r_[-offsets, 0, offsets])
    edges = np.unique(np.r_[edges.ravel(), peak + np.arange(-11, 12)])
    half = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + half * (1 + NODES)
    return logsumexp(logs(z), b=(half * WEIGHTS).ravel()) - math.log(2 * math.pi) / 2


def one_factor_box(seed):
    """Return shares and limits: ordinary or near ±1, central or far out, wide or thin."""
    rng = np.random.default_rng([1954, seed])
    n = 2 + seed % 4
    gaps = [rng.uniform(0.05, 0.95, n), 10 ** rng.uniform(-3, 0, n), 10 ** rng.uniform(-9, 0, n)]
    shares = (1 - gaps[rng.choice([0, 0, 1, 2])]) * rng.choice([-1, 1], n)
    level = rng.choice([0, 0, 1, 3, 8, 30]) * rng.choice([-1, 1])
    upper = level * shares + rng.choice([0, 1e-6, 1, 1, 3]) * rng.standard_normal(n)
    if rng.random() < 0.2:
        shares, upper = rng.choice([-0.5, 0.5, 0.75], n), np.round(upper)
    widths = [[np.inf], [np.inf, 1.0, 4.0], [np.inf, 0.3, 1e-5]][rng.integers(3)]
    lower = upper - rng.choice(widths, n)
    turned = rng.random(n) < 0.3
    signs = np.where(turned, -1, 1)
    return shares * signs, np.where(turned, -upper, lower), np.where(turned, -lower, upper)


def polygon_probability(angles, lower, upper, df=None):
    """Rows in a plane. Along each ray from the origin the chance is a difference of two tails."""
    normals = np.c_[np.cos(angles), np.sin(angles)]
    normals, t = np.r_[normals, -normals], np.r_[upper, -lower]
    normals, t = normals[np.isfinite(t)], t[np.isfinite(t)]
    corners = t[:, None, None] * normals - t[None, :, None] * normals[:, None]
    turns = np.r_[np.arctan2(corners[..., 0], -corners[..., 1]).ravel(), angles + np.pi / 2]
    turns = np.unique(np.r_[turns % np.pi, turns % np.pi + np.pi, 0, 2 * np.pi])
    grading = np.r_[0, np.geomspace(1e-11, 0.1, 14), np.linspace(0.15, 0.5, 8)]
    grading = np.r_[grading, 1 - grading[-2::-1]]
    edges = np.concatenate([a + (b - a) * grading for a, b in pairwise(turns)])
    half = np.diff(edges)[:, None] / 2
    theta = (edges[:-1, None] + half * (1 + NODES)).ravel()
    speed = np.c_[np.cos(theta), np.sin(theta)] @ normals.T
    speed[speed == 0] = 1e-100
    enters = np.where(speed < 0, t / speed, 0).max(axis=1).clip(0)
    leaves = np.maximum(np.where(speed > 0, t / speed, np.inf).min(axis=1), enters)

    def tail(r):
        return np.exp(-r * r / 2) if df is None else np.exp(-df / 2 * np.log1p(r * r / df))

    return (half * WEIGHTS).ravel() @ (tail(enters) - tail(leaves)) / (2 * np.pi)


def polygon_box(seed):
    """Return angles and limits, often with repeated rows, or with many limits through one point."""
    rng = np.random.default_rng([2004, seed])
    n = 2 + seed % 4
    angles = rng.integers(8, size=n) * np.pi / 4 if seed % 3 else rng.uniform(0, 7, n)
    point = rng.choice([0, 1, 1, 3]) * rng.standard_normal(2)
    upper = np.c_[np.cos(angles), np.sin(angles)] @ point + rng.choice([0, 0, 1, 2], n)
    return angles, upper - rng.choice([np.inf, np.inf, 1, 2], n), upper
