"""The numpy backend against closed forms, the paper's formulas and power-grid-model."""

import csv
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from powerflow_adapters import feeders
from powerflow_adapters.backends import FeederError, Injections, Layout, load_feeder
from powerflow_adapters.backends.balanced import Branches, Network, NumpyBackend, one_load_a_row
from tests.backends.ieee37_peer import ieee37_in_power_grid_model


@pytest.fixture(scope="module")
def ieee37():
    return load_feeder("ieee37")


def noon(feeder, draws, *, kw=180, std=0.1, kvar_per_kw=0.0, load_std=0.0):
    rng = np.random.default_rng(0)
    noise = (rng.normal(size=(draws, 16)) + rng.normal(size=(draws, 1))) / np.sqrt(2)
    power = kw * (1 + std * noise) * (1 + 1j * kvar_per_kw)
    return Injections(feeder.nodes[2:18], power, rng.normal(0.5, load_std, draws))


@pytest.mark.parametrize(
    ("draws", "options", "error_pu"),
    [
        (20, {}, 1e-9),
        (200, {"std": 1.0, "load_std": 0.3}, 1e-9),
        (3001, {}, 1.2e-7),
        (1000, {"std": 0.0}, 1.2e-7),
        (1000, {"kvar_per_kw": -0.4, "load_std": 0.05}, 1.2e-7),
        (1000, {"kw": 400, "std": 0.8}, 1.2e-7),
    ],
)
def test_ieee37_agrees_with_power_grid_model(ieee37, draws, options, error_pu):
    batch = noon(ieee37, draws, **options)
    assert_allclose(
        ieee37.voltages(batch), ieee37_in_power_grid_model(batch), rtol=0, atol=error_pu
    )


def test_at_no_load_the_sensitivities_are_the_papers(ieee37):
    admittance = ieee37.admittance().toarray()
    impedance = np.linalg.inv(admittance[1:, 1:])
    w = -impedance @ admittance[1:, 0] * 1.03
    # The paper takes Re(Δv), which is the change of magnitude while the angles are this small.
    change_per_kw = impedance / w.conj() / 1000
    found = ieee37.sensitivities(Injections(ieee37.nodes[1:], np.zeros((1, 36)), 0.0))
    assert_allclose(found.v_pu[1:], np.abs(w), rtol=1e-12)
    assert_allclose(found.per_kw[1:], change_per_kw.real, rtol=2e-3)
    assert_allclose(found.per_kvar[1:], change_per_kw.imag, rtol=2e-3)
    assert_allclose(
        found.per_kw[1:], (change_per_kw * (w.conj() / abs(w))[:, None]).real, rtol=1e-9
    )


def test_hopeless_draws_in_a_large_batch_are_nan_and_spare_the_others(ieee37):
    clean, batch = noon(ieee37, 1000), noon(ieee37, 1000)
    batch.power_kva[[0, 500, 999], 3] = np.nan, -1e7, np.inf
    batch.load_scale[7] = np.nan
    v_pu = ieee37.voltages(batch)
    lost = np.isnan(v_pu).any(axis=1)
    assert np.flatnonzero(lost).tolist() == [0, 7, 500, 999]
    assert np.isnan(v_pu[lost]).all()
    assert_allclose(v_pu[~lost], ieee37.voltages(clean)[~lost], rtol=0, atol=2e-7)


def radial(parents, impedance, load, **more):
    rows = len(parents) + 1
    ends = np.column_stack([parents, np.arange(1, rows)])
    admittance = Branches(rows, ends, impedance, np.zeros(rows - 1)).admittance()
    network = Network(admittance, 1000, {0: 1.0}, one_load_a_row(np.append(0, load)), **more)
    return NumpyBackend(network, Layout([str(row) for row in range(rows)]), name="radial")


@pytest.mark.parametrize("draws", [41, 400])
def test_one_line_follows_its_closed_form_up_to_the_nose_and_diverges_beyond(draws):
    z = 0.1 + 0.2j
    p = np.linspace(-3, 3, draws)
    half = 0.5 + z.real * p
    with np.errstate(invalid="ignore"):
        expected = np.sqrt(half + np.sqrt(half**2 - abs(z * p) ** 2))
    assert np.isnan(expected).any()
    line = radial([0], np.array([z]), [0])
    v_pu = line.voltages(Injections(("1",), 1000 * p[:, None], 1.0))[:, 1]
    assert_allclose(v_pu, expected, rtol=0, atol=1.2e-7, equal_nan=True)


def random_feeder(rng, lines):
    parents = [rng.integers(row // 2, row + 1) for row in range(lines)]
    impedance = 0.01 * (rng.uniform(0.1, 1, lines) + 1j * rng.uniform(0.1, 1, lines))
    return radial(parents, impedance, rng.uniform(0, 4 / lines, lines) * (1 + 0.4j))


@given(st.integers(0, 1000), st.integers(1, 100), st.floats(0.1, 3.0), st.booleans())
def test_single_precision_keeps_its_promise(seed, lines, log_kw, load_varies):
    rng = np.random.default_rng(seed)
    feeder = random_feeder(rng, lines)
    sites = rng.choice(feeder.nodes, 4)
    power = 200 + 10**log_kw * (rng.normal(size=(300, 4)) + 0.3j * rng.normal(size=(300, 4)))
    scale = rng.normal(0.7, 0.05 * load_varies, 300)
    # Batches this small are solved in double precision, by the residuals of the equations.
    exact = [feeder.voltages(Injections(sites, power[s], scale[s])) for s in np.s_[:150, 150:]]
    together = feeder.voltages(Injections(sites, power, scale))
    assert_allclose(together, np.vstack(exact), rtol=0, atol=1.2e-7)


def test_a_large_network_forms_no_dense_matrix_and_can_be_pickled():
    random_feeder(np.random.default_rng(0), 100)
    tracemalloc.start()
    feeder = random_feeder(np.random.default_rng(0), 4000)
    sites = feeder.nodes[-10:]
    batch = Injections(sites, np.random.default_rng(1).normal(50, 5, (20, 10)), 0.5)
    v_pu = feeder.voltages(batch)
    feeder.sensitivities(Injections(sites, batch.power_kva[:1], 0.5))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 4000**2 * 8 / 5
    assert_array_equal(pickle.loads(pickle.dumps(feeder)).voltages(batch), v_pu)


def test_a_diverging_base_case_is_refused():
    with pytest.raises(FeederError, match=r"base case of radial diverges.* 9,000 kW"):
        radial([0], np.array([0.1 + 0.2j]), [9])


def test_ieee37_has_the_published_load_in_the_papers_order(ieee37):
    assert sum(ieee37.layout().load_kva.values()) == 2457 + 1201j
    assert (*ieee37.nodes[:3], ieee37.nodes[17], ieee37.nodes[36]) == (
        "799",
        "701",
        "702",
        "727",
        "775",
    )


def test_the_august_profile_has_five_days_of_five_minutes():
    with feeders.AUGUST_2012.open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 5 * 288
    assert (rows[0]["time"], rows[-1]["time"]) == ("2012-08-01 00:00", "2012-08-05 23:55")


def test_ieee37_needs_no_slow_import():
    script = """
import sys
import scipy.sparse, scipy.special
unavoidable = set(sys.modules)
from powerflow_adapters.backends import Injections, load_feeder
feeder = load_feeder("ieee37")
feeder.sensitivities(Injections(("712",), [[0]], 0))
print({"scipy.linalg", "scipy.sparse.linalg", "pandas", "cvxpy"} & set(sys.modules) - unavoidable)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
