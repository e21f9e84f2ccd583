"""Hosting capacity by bisection in plain OpenDSS and plain pandapower, with none of our code.

The sites' errors are 10 % of their forecasts, with a correlation of 0.5. The last site is the new
one. A risk is the mean, over random lines through the errors' space, of the probability beyond the
point where the engine first breaks a limit. With one site there is one line, and no sampling error.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from tests.backends.opendss.plain import PlainOpenDSS

EPS, STD, CORRELATION = 0.01, 0.1, 0.5
QUANTILE, FAR = -ndtri(EPS), 4.5


class OpenDSS:
    """Transformers are held to their ratings. `pf` is that of the new site."""

    def __init__(self, path, buses, v_max=1.05, v_min=0.0, pf=1.0):
        self._plain, self._v_range = PlainOpenDSS(path, buses), (v_min, v_max)
        self._dss = dss = self._plain.dss
        self._kva_per_kw = np.append(np.ones(len(buses) - 1), 1 + 1j * math.tan(math.acos(pf)))
        self._taps = [each.TapNumber() for each in dss.RegControls]
        self._closed = [each.States() for each in dss.Capacitors]
        dss("set tolerance=1e-7")
        self._plain.solve(0 * self._kva_per_kw, 1.0)
        dss.Vsources.First()
        source = dss.CktElement.BusNames()[0].partition(".")[0].lower()
        self._nodes = np.array([not n.startswith(f"{source}.") for n in dss.Circuit.AllNodeNames()])
        self._held = np.char.startswith(np.char.lower(dss.PDElements.AllNames()), "transformer.")
        self.solves = 0

    def settle(self, kw, load):
        """From the positions in the file."""
        dss = self._dss
        for control in dss.CapControls:
            control.Reset()
        for each, tap in zip(dss.RegControls, self._taps, strict=True):
            each.TapNumber(tap)
        for each, states in zip(dss.Capacitors, self._closed, strict=True):
            each.States(states)
            (dss.CktElement.Close if any(states) else dss.CktElement.Open)(1, 0)
        return self._plain.settle(kw * self._kva_per_kw, load)

    def excess(self, kw, load):
        self.solves += 1
        if not self._plain.solve(kw * self._kva_per_kw, load):
            return 1.0
        v_pu = np.asarray(self._dss.Circuit.AllBusMagPu())[self._nodes]
        loading = np.asarray(self._dss.PDElements.AllPctNorm())[self._held] / 100
        low, high = self._v_range
        return max(v_pu.max() - high, low - v_pu.min(), (loading.max(initial=0) - 1) / 10)


class Pandapower:
    """Every line and transformer is held to its rating."""

    def __init__(self, net, buses, v_max=1.05):
        import copy

        import pandapower

        self._runpp, self._net, self._v_max = pandapower.runpp, copy.deepcopy(net), v_max
        self._sites = [pandapower.create_sgen(self._net, int(bus), 0) for bus in buses]
        self._buses = ~net.bus.index.isin(net.ext_grid.bus)
        self.solves = 0

    def settle(self, kw, load):
        """There are no controls."""

    def excess(self, kw, load):
        net, self.solves = self._net, self.solves + 1
        net.sgen.loc[self._sites, "p_mw"], net.load["scaling"] = kw / 1000, load
        self._runpp(net, numba=False, recycle={"bus_pq": True, "trafo": False, "gen": False})
        loading = np.concatenate([net.res_line.loading_percent, net.res_trafo.loading_percent])
        v_pu = net.res_bus.vm_pu.to_numpy()[self._buses]
        return max(v_pu.max() - self._v_max, (loading.max() / 100 - 1) / 10)


class Capacity(NamedTuple):
    """With the half width of its 99 % interval, and the step that decides."""

    kw: float
    error: float
    step: int


class Bisection:
    """`steps` are pairs of sun and load, and `others_kw` the ratings of the other sites."""

    def __init__(self, engine, steps, others_kw=(), *, lines=24):
        self._engine, self._steps, self._others_kw = engine, steps, others_kw
        sites = len(others_kw) + 1
        self._factor = STD * np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(sites))
        self._feet = np.random.default_rng(0).normal(size=(lines if others_kw else 1, sites))

    def capacity(self, most_kw, *, scan=1, rtol=1e-3):
        """Go up to `most_kw` in `scan` equal strides, and bisect the first that fails."""
        low, steps = 0.0, range(len(self._steps))
        for high in most_kw * np.arange(1, scan + 1) / scan:
            if failing := [step for step in steps if self.distance(high, step)[0] < QUANTILE]:
                break
            low = high
        else:
            return Capacity(math.inf, 0.0, -1)
        while high - low > rtol * high:
            middle = (low + high) / 2
            if now := [step for step in failing if self.distance(middle, step)[0] < QUANTILE]:
                high, failing = middle, now
            else:
                low = middle
        error = high - low
        if self._others_kw:
            (here, doubt), (below, _) = (
                self.distance(kw, failing[0], exactly=True) for kw in (low, 0.99 * low)
            )
            error += min(doubt / abs(below - here) * 0.01 * low, 0.02 * low)
        return Capacity(low, error, failing[0])

    def distance(self, kw, step, *, exactly=False):
        """That at which one normal limit has the step's risk, and its error. Far ones are rough."""
        sun, load = self._steps[step]
        forecast = sun * np.append(self._others_kw, kw)
        self._engine.settle(forecast, load)

        def excess(z):
            return self._engine.excess(forecast * (1 + self._factor @ z), load)

        if not self._others_kw:
            # Below the forecast lies what a smaller site gives, but with other taps.
            fails = excess(np.array([QUANTILE])) > 0 or excess(np.array([-FAR])) > 0
            return (0.0 if fails else FAR), 0.0
        axes = np.eye(len(forecast))
        direction = forecast @ self._factor / np.linalg.norm(forecast @ self._factor)
        for _ in range(2):
            here = excess(QUANTILE * direction)
            slopes = np.array([excess(QUANTILE * direction + 0.05 * z) - here for z in axes]) / 0.05
            direction = slopes / np.linalg.norm(slopes)
        if excess(FAR * direction) < 0 or (
            not exactly and excess((QUANTILE + 0.7) * direction) < 0
        ):
            return FAR, 0.0
        if not exactly and excess((QUANTILE - 0.2) * direction) > 0:
            return 0.0, 0.0
        feet = self._feet - np.outer(self._feet @ direction, direction)
        risks = [ndtr(-_crossing(lambda t, z=z: excess(z + t * direction))) for z in feet]
        distance = -ndtri(np.mean(risks))
        error = 2.8 * np.std(risks, ddof=1) / math.sqrt(len(risks))
        return distance, distance + ndtri(np.mean(risks) + error)


def _crossing(excess):
    low, high = QUANTILE - 0.4, QUANTILE + 0.4
    while excess(low) > 0 and low > -FAR:
        low, high = low - 1, low
    while excess(high) < 0 and high < 2 * FAR:
        low, high = high, high + 1
    return brentq(excess, low, high, xtol=3e-3)


def agrees(kw, truth):
    """At most 2 % under the engine's capacity, and above it by no more than its error."""
    return 0.98 * (truth.kw - truth.error) <= kw <= truth.kw + truth.error
