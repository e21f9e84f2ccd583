"""The tutorial's battery: its time as the steps grow, and its risk in an independent power flow."""

import time

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import jointbounds as jb
import powerflow_adapters as pfa
from tests.backends.ieee37_peer import ieee37_in_power_grid_model

EPS, DAYS, BATCH = 0.05, 4_000_000, 100_000


def day(steps):
    hours = (np.arange(steps) + 0.5) * 24 / steps
    forecast_kw = 1200 * np.maximum(np.sin(np.pi * (hours - 6) / 13), 0)
    evening = np.exp(-(((hours - 19.5) / 2.5) ** 2))
    covariance = 0.15**2 * 0.8 ** abs(hours - hours[:, None])
    return forecast_kw, 0.35 + 0.35 * evening, 0.08 + 0.1 * evening, covariance


def plan(steps, method):
    (forecast_kw, load, price, covariance), dt = day(steps), 24 / steps
    kwh, kw, charge, stored = cp.Variable(), cp.Variable(), cp.Variable(steps), cp.Variable(steps)
    battery = [cp.abs(charge) <= kw, stored >= 0, stored <= kwh]
    battery.append(stored == stored[np.arange(steps) - 1] + dt * charge)
    net_kw = cp.multiply(forecast_kw, 1 + jb.Normal(np.zeros(steps), covariance)) - charge
    safe = jb.chance(pfa.within_limits("ieee37", ["741"], net_kw, load=load), EPS)
    cost = 0.1 * kwh + 0.05 * kw + dt * (0.005 * cp.norm1(charge) + price @ charge)
    return jb.Problem(cp.Minimize(cost), [*battery, safe]).solve(method), kwh.value, charge.value


def independent_risk(charge_kw):
    """With its 99 % half width. Voltages rise with the injection, so each step has one limit."""
    forecast_kw, load, _, covariance = day(len(charge_kw))
    low, high = np.zeros(len(load)), np.full(len(load), 4000.0)
    for _ in range(30):
        kw = np.zeros((len(load), 16))
        kw[:, 0] = middle = (low + high) / 2
        fails = (
            ieee37_in_power_grid_model(pfa.Injections(["741"] * 16, kw, load)).max(axis=1) > 1.05
        )
        low, high = np.where(fails, low, middle), np.where(fails, middle, high)
    rng, factor, bad = np.random.default_rng(1), np.linalg.cholesky(covariance), 0
    for _ in range(DAYS // BATCH):
        errors = rng.standard_normal((BATCH, len(load))) @ factor.T
        bad += (forecast_kw * (1 + errors) - charge_kw > low).any(axis=1).sum()
    return bad / DAYS, 2.58 * np.sqrt(bad) / DAYS


if __name__ == "__main__":
    threadpool_limits(1)
    plan(12, "joint")
    print("| steps | method | status | CPU s | kWh | cost | the judge's risk over ε |")
    print("| --: | --- | --- " + "| --: " * 4 + "|")
    for steps, method in [(24, "boole"), (24, "joint"), (48, "joint"), (96, "joint")]:
        start = time.process_time()
        result, kwh, charge_kw = plan(steps, method)
        seconds, (risk, error) = time.process_time() - start, independent_risk(charge_kw)
        print(
            f"| {steps} | `{method}` | {result.status} | {seconds:.1f} | {kwh:,.0f} "
            f"| {result.value:.1f} | {risk / EPS:.3f} ± {error / EPS:.3f} |"
        )
    print("\nTargets for `joint` at 24 steps: under 10 s, and 0.9 to 1.03.")
