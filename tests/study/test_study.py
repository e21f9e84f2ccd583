import numpy as np
import pandas as pd
import pytest

import powerflow_adapters as pfa
from tests.study.small_study import SITES, assert_same_tables, line_study, profile, small_study


def test_set_points_and_totals_match_the_closed_form():
    results = line_study(methods=["boole"], samples=0).run()
    forecast_kw = np.array([0, 200, 800, 900])
    alpha = np.maximum(1 - 500 / (np.maximum(forecast_kw, 1) * (1 + 0.1 * 2.326348)), 0)
    assert results.setpoints["forecast_kw"].tolist() == forecast_kw.tolist()
    assert results.setpoints["alpha"].to_numpy() == pytest.approx(alpha, abs=1e-5)
    summary = results.summary.loc["boole"]
    assert summary["cost"] == pytest.approx(0.1 * alpha @ alpha, rel=1e-4)
    assert summary["curtailed_kwh"] == pytest.approx(alpha @ forecast_kw, rel=1e-4)
    assert summary["curtailed_share"] == pytest.approx(alpha @ forecast_kw / 1900, rel=1e-4)
    assert summary[["max_risk", "mean_risk"]].tolist() == pytest.approx([0.01, 0.005], rel=1e-3)
    assert results.daily["boole"].tolist() == pytest.approx([0, summary["cost"]])
    assert results.binding.to_numpy().tolist() == [["boole", "end", "end", 2]]


def test_default_methods_and_linearisation_follow_the_feeder():
    own = line_study(samples=0).run().settings
    assert (own["methods"], own["linearize"]) == (["joint-ac"], "design-point")
    for feeder in ("ieee37", pfa.load_feeder("ieee37")):
        paper = small_study(feeder=feeder, methods=None, samples=0).run().settings
        assert (len(paper["methods"]), paper["linearize"]) == (6, "no-load")


def test_a_fixed_offset_comes_back_as_it_was_given():
    results = small_study(profiles={"file": profile(), "timezone": "UTC+1"}).run(samples=0)
    assert str(results.profiles["time"][0]) == "2012-08-01 22:00:00+01:00"


@pytest.mark.parametrize("pv", [None, [], pd.DataFrame(SITES)[:0], np.ones(3), SITES[0], ["724"]])
def test_a_study_needs_sites(pv):
    with pytest.raises(pfa.StudyError, match="1 problem\n  pv"):
        small_study(pv=pv).run()


def test_unsafe_steps_stay_in_the_totals():
    results = line_study(idle_pu=1.06, methods=["boole"]).run(samples=100)
    assert set(results.steps["status"]) == {"unsafe"}
    assert set(results.steps["nodes"]) == {"end"}
    summary = results.summary.loc["boole"]
    assert (summary["unsafe_steps"], summary["max_risk"]) == (4, 1)
    assert summary["curtailed_kwh"] == results.steps["curtailed_kwh"].sum()
    assert any(text.startswith("boole at 4 steps, the first 2012") for text in results.warnings)


def test_pandas_objects_go_in_and_come_out():
    times = pd.date_range("2012-10-28 01:00", periods=4, freq="h", tz="Europe/Berlin")
    sites = pd.DataFrame(SITES).assign(kva=[1000, np.nan, np.nan])
    results = small_study(profiles=profile().set_axis(times), pv=sites).run()
    assert results.profiles["time"].tolist() == times.tolist()
    assert str(results.steps["time"].dt.tz) == "Europe/Berlin"
    assert results.summary["cost"].tolist() == pytest.approx(
        small_study().run().summary["cost"].tolist(), rel=1e-9
    )
    assert [site["kva"] for site in results.settings["pv"]] == [1000, None, None]


def test_sites_without_names_go_by_their_bus():
    results = small_study(pv=[{"bus": 724, "kw": 900}, {"bus": "724", "kw": 100}]).run(samples=0)
    assert results.setpoints["pv"].unique().tolist() == ["724", "724 (2)"]


def test_only_the_seed_changes_the_draws():
    study = small_study(samples=2000)
    assert_same_tables(study.run(), study.run())
    other = small_study(samples=2000, seed=1).run()
    assert not other.steps["ac_risk"].equals(study.run().steps["ac_risk"])


def test_a_chosen_cost_replaces_the_papers():
    summary = small_study(costs={"energy": 0.2}).run(samples=0).summary
    assert summary["cost"].tolist() == pytest.approx((0.2 * summary["curtailed_kwh"]).tolist())


def test_reactive_power_is_among_the_set_points():
    results = small_study(reactive=True).run(samples=0)
    assert results.setpoints["kvar"].min() < -10
    assert (results.summary["cost"] < small_study().run(samples=0).summary["cost"]).all()


def test_existing_pv_serves_as_the_sites_and_is_not_counted_twice(tmp_path):
    pytest.importorskip("opendssdirect")
    model = """\
New Circuit.c basekv=12.47 pu=1.03
New Line.l bus1=sourcebus bus2=far length=20 units=km r1=0.4 x1=0.3 r0=0.8 x0=0.9
New Load.l bus1=far kv=12.47 kw=300
{}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
    pv = "New PVSystem.roof bus1=far kv=12.47 pmpp=2000 kva=2000"
    (tmp_path / "with.dss").write_text(model.format(pv))
    (tmp_path / "without.dss").write_text(model.format(""))
    keys = {"profiles": profile(), "methods": ["boole"], "samples": 0}
    site = [{"bus": "far", "kw": 2000}]
    existing = pfa.Study(tmp_path / "with.dss", existing_pv=True, **keys).run()
    listed = pfa.Study(tmp_path / "without.dss", pv=site, **keys).run()
    assert "roof" in existing.setpoints["pv"][0]
    assert existing.setpoints["alpha"].max() > 0.1
    assert existing.setpoints["alpha"].tolist() == pytest.approx(
        listed.setpoints["alpha"].tolist(), abs=1e-4
    )
    [warning, *_] = pfa.Study(tmp_path / "with.dss", pv=site, **keys).run().warnings
    assert "existing_pv = true" in warning


@pytest.mark.parametrize(
    "arguments",
    [{"methods": ["bool"]}, {"methods": []}, {"samples": -1}, {"jobs": 0}, {"jobs": 1.5}],
)
def test_wrong_arguments_of_run_are_named(arguments):
    with pytest.raises(pfa.StudyError, match=f"{next(iter(arguments))}: "):
        small_study().run(**arguments)


def test_a_table_of_sites_may_be_indexed_by_their_names():
    results = small_study(pv=pd.DataFrame(SITES).set_index("name")).run(["boole"], samples=0)
    assert results.setpoints["pv"].unique().tolist() == ["school", "farm", "mill"]
