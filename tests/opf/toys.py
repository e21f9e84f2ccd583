"""Feeders given by a formula, whose risks are known in closed form. They are the least Backend."""

import numpy as np

from powerflow_adapters.backends import Flows, Inverter, Load, Rating
from powerflow_adapters.opf import METHODS, Curtailment, Settings, Site, Step, Uncertainty

OPTIMISERS = [name for name in METHODS if name not in ("uncurtailed", "given", "calibrated")]


class Toy:
    """v = v0 + rise − bend·rise², where rise = r @ kW + x @ kvar − drop·load.

    Site k stands at bus "b{k}". The power flow diverges above `collapse_kw` in all.
    """

    def __init__(self, r, *, x=0.0, v0=1.0, drop=0.0, bend=0.0, collapse_kw=np.inf):
        self.r = np.atleast_2d(np.asarray(r, dtype=float))
        self.x = np.broadcast_to(x, self.r.shape)
        self.v0, self.drop, self.bend, self.collapse_kw = v0, drop, bend, collapse_kw
        self.nodes = [f"b{i}" for i in range(max(self.r.shape))]
        self.draws = self.largest_batch = 0

    def voltages(self, injections):
        power = injections.power_kva
        self.draws += len(power)
        self.largest_batch = max(self.largest_batch, len(power))
        columns = [self.nodes.index(bus) for bus in injections.buses]
        rise = power.real @ self.r[:, columns].T + power.imag @ self.x[:, columns].T
        rise = rise - injections.load_scale[:, None] * self.drop
        v_pu = np.ones((len(power), len(self.nodes)))
        v_pu[:, : len(self.r)] = self.v0 + rise - self.bend * rise**2
        v_pu[power.real.sum(axis=1) > self.collapse_kw] = np.nan
        return v_pu


class Regulated(Toy):
    """A tap of 0.01 pu a step, which moves until the first node lies in the band."""

    def __init__(self, r, band, **options):
        super().__init__(r, **options)
        self.band, self.tap = band, 0

    def voltages(self, injections):
        return super().voltages(injections) + 0.01 * self.tap

    def positions(self):
        return {"tap": self.tap}

    def set_positions(self, positions):
        self.tap = positions["tap"]

    def settle(self, point):
        for _ in range(30):
            v_pu = self.voltages(point)[0, 0]
            if self.band[0] <= v_pu <= self.band[1]:
                return True
            self.tap += 1 if v_pu < self.band[0] else -1
        return False


def curtailment_of(toy, uncertainty=None, *, kw=100.0, kva=None, inverter=None, **settings):
    """One site at each of the toy's columns, and each of its rows monitored."""
    nodes, count = toy.r.shape
    sites = [Site(f"pv{k}", f"b{k}", kw, kva, inverter or Inverter()) for k in range(count)]
    settings.setdefault("monitor", toy.nodes[:nodes])
    return Curtailment(toy, sites, Settings(**settings), uncertainty or Uncertainty())


def solved(toy, method, uncertainty=None, *, forecast=100.0, samples=0, hours=1.0, **settings):
    """One method's result for one step at nominal load."""
    step = Step(np.full(toy.r.shape[1], forecast, dtype=float), 1.0, hours)
    problem = curtailment_of(toy, uncertainty, **settings)
    return problem.solve(step, [method], samples=samples)[method]


class Rated(Toy):
    """One line from the source carries the sites' power less two loads of 30 and 10 kW."""

    LOADS_KW = np.array([30.0, 10.0])

    def __init__(self, r, kva, *, stated=True, kvar_per_kw=0.0, **options):
        super().__init__(r, **options)
        self.kvar_per_kw = kvar_per_kw
        self.rating = Rating("trunk", kva, "kVA", stated)

    def loads(self):
        return [Load(f"load{j}", "b0", kw) for j, kw in enumerate(self.LOADS_KW)]

    def ratings(self):
        return [self.rating]

    def flows(self, injections, places):
        factors = 1 if injections.load_factors is None else injections.load_factors
        load_kw = injections.load_scale * np.sum(factors * self.LOADS_KW, axis=-1)
        through = np.abs(injections.power_kva.sum(axis=1) - load_kw * (1 + 1j * self.kvar_per_kw))
        return Flows(self.voltages(injections), through[:, None][:, places])
