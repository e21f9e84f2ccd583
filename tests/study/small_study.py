"""A study that takes a moment: three sites on IEEE-37, at four steps from night to full sun."""

from pathlib import Path

import pandas as pd

import powerflow_adapters as pfa

CASES = Path(__file__).with_name("cases")
EXAMPLES = Path(__file__).parents[2] / "examples"
TABLES = ("summary", "steps", "setpoints", "positions", "profiles", "daily", "binding")

PROFILE = """\
time,pv,load
2012-08-01 22:00,0.0,0.4
2012-08-01 23:00,0.2,0.4
2012-08-02 00:00,0.8,0.3
2012-08-02 01:00,0.9,0.3
"""
SITES = [
    {"name": "school", "bus": "724", "kw": 900},
    {"name": "farm", "bus": "741", "kw": 700},
    {"name": "mill", "bus": "712", "kw": 500},
]
STUDY = """\
feeder = "ieee37"
profiles = "day.csv"
methods = ["individual", "boole"]
samples = 200
eps = 0.01
""" + "".join('\n[[pv]]\nname = "{name}"\nbus = "{bus}"\nkw = {kw}\n'.format(**s) for s in SITES)


def profile():
    rows = [line.split(",") for line in PROFILE.split("\n")[1:-1]]
    times = pd.DatetimeIndex([row[0] for row in rows])
    return pd.DataFrame([row[1:] for row in rows], times, ["pv", "load"]).astype(float)


def small_study(**changes):
    keys = {"feeder": "ieee37", "profiles": profile(), "pv": SITES, "samples": 200}
    return pfa.Study(**keys | {"methods": ["individual", "boole"]} | changes)


class Line:
    """The smallest backend: one node, whose voltage rises by 0.0001 pu for each kW."""

    nodes = ("end",)

    def __init__(self, idle_pu=1.0):
        self.idle_pu = idle_pu

    def voltages(self, injections):
        return self.idle_pu + 1e-4 * injections.power_kva.real.sum(axis=1, keepdims=True)


def line_study(idle_pu=1.0, **changes):
    keys = {"profiles": profile(), "pv": [{"bus": "end", "kw": 1000}]}
    return pfa.Study(Line(idle_pu), **keys | changes)


def assert_same_tables(one, other):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}
