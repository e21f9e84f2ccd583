"""Total costs that were computed with a separate model of the feeder."""

import pytest

import powerflow_adapters as pfa
from tests.study.small_study import CASES, EXAMPLES

METHODS = ["deterministic", "individual", "joint", "boole", "improved-boole"]


def costs(study, methods=METHODS):
    return study.run(methods, samples=0).summary["cost"].tolist()


def test_five_days():
    expected = [16.3727, 35.9285, 35.93, 46.3748, 46.3748]
    assert costs(pfa.Study.default()) == pytest.approx(expected, rel=1e-4)


def test_five_days_with_the_papers_n_are_not_guaranteed():
    summary = pfa.Study.default(boole_n=16).run(["boole"], samples=0).summary.loc["boole"]
    assert summary["cost"] == pytest.approx(44.3131, rel=1e-4)
    assert summary["guaranteed_steps"] < summary["steps"]


def test_noon():
    expected = [0.092306, 0.168937, 0.16894, 0.204412, 0.204412]
    assert costs(pfa.Study.default(profiles=CASES / "noon.csv")) == pytest.approx(expected, 1e-4)


def test_laterals():
    found = costs(pfa.Study.from_file(CASES / "ieee37_laterals.toml"))
    assert found.pop(2) == pytest.approx(0.1363, rel=1e-3)
    assert found == pytest.approx([0.058951, 0.132709, 0.172041, 0.172041], rel=1e-4)


def test_joint_ac_spends_the_risk_that_the_linear_model_leaves():
    study = pfa.Study.from_file(CASES / "ieee37_laterals.toml")
    steps = study.run(["joint", "joint-ac"], samples=100_000).steps.set_index("method")
    assert steps.loc["joint", "ac_risk"] == pytest.approx(0.0045, abs=0.001)
    assert steps.loc["joint-ac", "ac_risk"] == pytest.approx(0.01, abs=0.0015)
    assert steps.loc["joint-ac", "curtailed_kwh"] < steps.loc["joint", "curtailed_kwh"]


def test_improved_boole_gains_on_alike_nodes():
    study = pfa.Study.from_file(EXAMPLES / "alike_nodes.toml", profiles=CASES / "noon.csv")
    summary = study.run(samples=0).summary
    assert summary.loc["improved-boole", "saving_vs_boole"] > 0.01
    assert summary.loc["improved-boole", "max_risk"] <= 0.01
    assert summary.loc["joint", "cost"] < summary.loc["improved-boole", "cost"]


@pytest.mark.parametrize("name", ["ieee13", "ieee123", "european_lv"])
def test_study_files_of_opendss_feeders_run_joint_ac(shared, name):
    pytest.importorskip("opendssdirect")
    file = shared / "cases" / "studies" / f"{name}.toml"
    results = pfa.Study.from_file(file, profiles="noon.csv").run(samples=0)
    [step] = results.steps.itertuples()
    assert (step.method, step.status) == ("joint-ac", "optimal")
    assert step.curtailed_kwh > 0
    assert results.positions.empty == (name == "european_lv")
    assert results.positions["position"].notna().all()
