import pandas as pd
import pytest

import powerflow_adapters as pfa

METHODS = ["deterministic", "individual", "boole", "improved-boole", "joint", "joint-ac"]


@pytest.fixture(scope="session")
def day():
    """Hours from dawn to dusk, with a noon that needs curtailment."""
    pv = [0, 0.2, 0.5, 0.8, 0.9, 0.95, 0.9, 0.6, 0.3, 0]
    times = pd.date_range("2012-08-01 07:00", periods=len(pv), freq="h")
    return pd.DataFrame({"time": times, "pv": pv, "load": 0.3})


@pytest.fixture(scope="session")
def results(day):
    return pfa.Study.default(profiles=day).run(METHODS, samples=4000)
