"""One step of `joint-ac` through the public interface, exported and handed to the judge."""

from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

import pandas as pd

import powerflow_adapters as pfa
from tests.engines.exported import OpenDSS, Pandapower
from tests.engines.strata import Errors

EPS = 0.01
TARGET = 0.009, 0.0105
NOON = datetime(2025, 1, 1, 12)
CAPS = {"setpoint": "cap", "costs": {"energy": 1}}


def confirms(verdict):
    """Whether the engine's interval reaches the target, and is too narrow to do so by its width."""
    low, high = TARGET
    return (
        verdict.error < (high - low) / 2
        and low - verdict.error <= verdict.risk <= high + verdict.error
    )


@dataclass(frozen=True)
class Case:
    """A study of one step. `keys` are further arguments of `Study`."""

    feeder: Any
    pv: list | None
    v_max: float = 1.05
    sun: float = 0.9
    load: float = 0.4
    errors: Errors = field(default_factory=Errors)
    keys: dict = field(default_factory=dict)

    def solve(self):
        profiles = pd.DataFrame({"pv": self.sun, "load": self.load}, [NOON])
        keys = {"eps": EPS, "v_max": self.v_max, "uncertainty": asdict(self.errors), **self.keys}
        return pfa.Study(self.feeder, profiles, self.pv, **keys).run(["joint-ac"], samples=0)

    def engine(self, results, folder):
        path = results.export(folder / "step", feeder=self.feeder)
        if path.suffix == ".dss":
            return OpenDSS(path, self.v_max, self.keys.get("ratings", ()))
        return Pandapower(path, self.v_max, caps=self.keys.get("setpoint") == "cap")
