"""A backend with every optional ability, and physics that can be worked out by hand.

The voltage at "end" is 1 + 0.0001 · (net kW + kvar / 2) − 0.01 · tap. The cable carries net kW.
"""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd

import powerflow_adapters as pfa
from powerflow_adapters.backends import Flows, Layout, Load, Rating
from powerflow_adapters.backends.loads import Shapes

TIMES = pd.date_range("2024-06-01 11:00", periods=3, freq="h")
SUN = pd.DataFrame({"pv": [0.1, 0.8, 0.6], "load": 0.0}, TIMES)
Z = 2.3263478740408408  # the normal quantile of 0.99


class Street:
    nodes = ("head", "end")
    export_suffix = ".json"

    def __init__(self, cable_kva=2000.0, roofs=(), shaped=False):
        self.cable_kva, self.roofs, self.shaped, self.tap = cable_kva, roofs, shaped, 0.0

    def layout(self):
        return Layout(
            self.nodes,
            source_buses=["head"],
            branches=[("head", "end")],
            load_kva={"head": 50 + 0j, "end": 300 + 0j},
            notes=["The battery is left out."],
        )

    def loads(self):
        return [Load("pump", "head", 50), Load("bakery", "end", 100), Load("=mill", "end", 200)]

    def shapes(self, times):
        factors = np.full((len(times), 3), np.nan)
        if self.shaped:
            factors[:, 1] = [time.hour / 10 for time in times]
        return Shapes(factors, ("The shapes are daily.",))

    def ratings(self):
        return [Rating("line.cable", self.cable_kva, "kVA", buses=self.nodes)]

    def flows(self, injections, places):
        factors = np.ones((1, 3)) if injections.load_factors is None else injections.load_factors
        power = injections.power_kva.sum(axis=1)
        net_kw = power.real - injections.load_scale * (factors @ [0, 100, 200])
        end = 1 + 1e-4 * (net_kw + power.imag / 2) - 0.01 * self.tap
        return Flows(np.column_stack([np.ones_like(end), end]), abs(net_kw)[:, None][:, places])

    def voltages(self, injections):
        return self.flows(injections, [0]).v_pu

    def generators(self):
        return self.roofs

    def without_generators(self):
        return type(self)(self.cable_kva, (), self.shaped)

    def export(self, snapshot, path):
        return json.dumps(asdict(snapshot), default=_plain).encode()


class Regulated(Street):
    """Its tap goes to 1 at more than 400 kW."""

    def positions(self):
        return {"tap": self.tap}

    def set_positions(self, positions):
        self.tap = float(np.clip(positions["tap"], -2, 2))

    def settle(self, point):
        self.tap = float(point.power_kva.real.sum() > 400)
        return True


def _plain(value):
    if isinstance(value, complex):
        return [value.real, value.imag]
    return value.tolist() if isinstance(value, np.ndarray) else str(value)


def street_study(feeder=None, **changes):
    pv = [{"name": "farm", "bus": "end", "kw": 1000}]
    keys = {"profiles": SUN, "pv": pv, "samples": 0, "methods": ["individual"]}
    return pfa.Study(feeder or Street(), **keys | changes)


def faults_of(feeder=None, **changes):
    try:
        street_study(feeder, **changes)
    except pfa.StudyError as error:
        return "\n".join(error.faults)
    return ""
