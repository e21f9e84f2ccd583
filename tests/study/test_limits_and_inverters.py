"""The keys for ratings, inverters and caps, and what the results say of them."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import powerflow_adapters as pfa
from powerflow_adapters.backends import Generator, Inverter
from powerflow_adapters.report.inspection import description
from powerflow_adapters.report.terminal import comparison
from powerflow_adapters.run.folder import OutputFolder
from powerflow_adapters.run.results import record_of
from tests.study.report.test_page import words
from tests.study.small_study import assert_same_tables, line_study, small_study
from tests.study.street import Street, Z, faults_of, street_study

CATEGORY_B = [[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]]
ROOF = Generator("roof", "end", 130, 100, Inverter(pf=-0.9))


def sites_of(feeder=None, **keys):
    night = pd.DataFrame({"time": ["2024-06-01 00:00"], "pv": 0, "load": 0})
    return street_study(feeder, profiles=night, **keys).run().settings["pv"]


def test_a_cable_that_binds_is_held_and_named():
    results = street_study(Street(cable_kva=400), methods=["joint-ac"]).run()
    held_kw = 400 / (1 + 0.1 * Z)
    assert results.setpoints["alpha"][1] == pytest.approx(1 - held_kw / 800, abs=2e-3)
    assert results.summary["max_loading"].item() == pytest.approx(held_kw / 400, abs=3e-3)
    assert results.binding.to_numpy().tolist() == [["joint-ac", "", "end", 2, "line.cable"]]
    page = results.report()
    assert "limit on loading binds at line.cable (2 steps)" in words(page, "feeder")
    assert "line.cable within 100% of its rating" in words(page, "answer")
    assert '<path class="element"' in page
    assert "the limits bind at line.cable (2 steps)" in comparison(record_of(results))


@pytest.mark.parametrize("text", ["line.cable = 400", '"line.cable" = 400'])
def test_a_rating_may_have_a_dotted_key(text):
    results = street_study(ratings=tomllib.loads(text), loading_max=0.5).run()
    assert results.setpoints["alpha"][1] == pytest.approx(1 - 0.25 / (1 + 0.1 * Z), abs=2e-3)


def test_results_say_when_no_rating_was_checked():
    for study in (street_study(Street(100), loading_max=False), line_study(samples=0)):
        results = study.run(["individual"])
        assert sum("rating" in warning for warning in results.warnings) == 1
        assert "No ratings of lines or transformers were checked" in words(
            results.report(), "answer"
        )
        assert results.setpoints["alpha"][0] == 0


def test_a_note_on_the_feeder_is_given_once_everywhere():
    results, note = street_study().run(), "The battery is left out."
    assert results.warnings.count(note) == 1
    assert results.report().count(note) == comparison(record_of(results)).count(note) == 1


def test_a_changed_rating_in_memory_is_solved_again(tmp_path):
    runs = [street_study(Street(kva)).run(out=tmp_path, report=False) for kva in (300, 400)]
    assert runs[0].summary["cost"].item() > runs[1].summary["cost"].item()


def test_sites_override_the_table_of_inverters():
    pv = pd.DataFrame({"bus": "end", "kw": [10, 10, 13], "kva": 10, "pf": [None, -0.9, None]})
    pv["curtailable"] = [True, True, False]
    pv["volt_watt"] = [False, [[1.05, 1], [1.1, 0]], None]
    sites = sites_of(pv=pv, inverters={"volt_var": "IEEE1547-B", "volt_watt": "ieee1547"})
    assert [site.get("volt_var") for site in sites] == [CATEGORY_B, None, CATEGORY_B]
    assert [site.get("pf") for site in sites] == [None, -0.9, None]
    assert [site.get("volt_watt") for site in sites[:2]] == [None, [[1.05, 1], [1.1, 0]]]
    # The standard's curve falls from the inverter's 10 kW to 2 kW, whatever the array.
    np.testing.assert_allclose(np.array(sites[2]["volt_watt"]) * [1, 13], [[1.06, 10], [1.1, 2]])
    assert sites_of(pv=sites) == sites


def test_the_models_own_pv_keep_their_inverters():
    plain = {"name": "roof", "bus": "end", "kw": 130, "kva": 100}
    feeder = Street(roofs=[ROOF])
    assert sites_of(feeder, existing_pv=True, inverters={"pf": 0.8})[1] == plain | {"pf": -0.9}
    changes = {"curtailable": False, "volt_var": CATEGORY_B}
    assert sites_of(feeder, existing_pv=changes)[1] == plain | changes


def test_all_faults_come_in_one_message():
    site = {"bus": "end", "kw": 10}
    found = faults_of(
        pv=[
            site | {"pf": 95},
            site | {"pf": 0.9, "volt_var": "ieee1547-a"},
            site | {"volt_var": "ieee1547"},
            site | {"volt_var": [[0.95, -0.3], [1.05, 0.3]]},
            site | {"volt_var": [[0.95, 44], [1.05, -44]]},
            site | {"volt_watt": [[253, 1], [265, 0.2]]},
            site | {"volt_watt": [[1.1, 1], [1.06, 0.2]]},
            site | {"volt_watt": [1.06, 1.1], "curtailable": "no"},
        ],
        inverters={"priority": "vars"},
        loading_max=80,
        ratings={"line": {"cable": 1}, "line.cable": 2},
        setpoint="caps",
        uncertainty={"load_correlation": 0.5},
    )
    for expected in (
        "pv 1: pf: 95 is not a power factor",
        "pv 2: pf: volt_var sets the reactive power too",
        'pv 3: volt_var: "ieee1547" is not a standard curve. Did you mean',
        "pv 4: volt_var: the value rises",
        "pv 5: volt_var: 44 is not a share",
        "pv 6: volt_watt: 253 is not a voltage in per unit",
        "pv 7: volt_watt: the voltages must rise",
        "pv 8: volt_watt: [1.06, 1.1] is not",
        "pv 8: curtailable:",
        'inverters.priority: "vars" is not',
        "loading_max: 80 is not a share",
        'ratings: "line.cable" is given twice',
        'setpoint: "caps" is not',
        "uncertainty.load_correlation: the loads have no errors",
    ):
        assert expected in found


def test_caps_are_stored_resumed_and_shown(tmp_path, monkeypatch):
    study = street_study(setpoint="cap", methods=["joint-ac"])
    results = study.run()
    assert results.setpoints["cap_kw"][1] == pytest.approx(500, rel=2e-3)  # 1.05 pu
    with monkeypatch.context() as patch:
        patch.setattr(OutputFolder, "publish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            study.run(out=tmp_path)
    assert_same_tables(study.run(out=tmp_path, report=False), results)
    assert_same_tables(pfa.Results.load(tmp_path), results)
    assert json.loads((tmp_path / "summary.json").read_bytes())["format_version"] == 2
    assert "Caps at 2024-06-01 12:00" in words(results.report(), "curtailment")
    assert "Caps of joint-ac at 2024-06-01 12:00" in comparison(record_of(results))


def test_inspect_lists_ratings_loads_and_inverters():
    lines = [line.split() for line in description(Street(600, [ROOF]), "street").splitlines()]
    assert ["line.cable", "head", "end", "yes", "600.0", "kVA", "50.0%"] in lines
    assert ["bakery", "end", "100.0", "0.0"] in lines
    assert ["roof", "end", "pf", "-0.9", "130.0", "100.0"] in lines


def test_every_node_at_risk_is_named_whichever_way_the_step_is_solved():
    evening = pd.DataFrame({"time": ["2024-06-13 19:00"], "pv": 0.1, "load": 2})
    keys = {"profiles": evening, "v_min": 0.97, "samples": 0}
    shares = small_study(methods=["boole"], **keys).run().steps
    caps = small_study(methods=["uncurtailed", "boole"], setpoint="cap", **keys).run().steps
    at_risk = set(shares["nodes"].item().split())
    assert len(at_risk) >= shares["broken_nodes"].item() > 10
    assert [set(cell.split()) for cell in caps["nodes"]] == [at_risk, at_risk]


@pytest.mark.parametrize("method", ["uncurtailed", "boole"])
def test_an_overload_that_no_risk_counts_comes_before_the_answer(method):
    evening = pd.DataFrame({"time": ["2024-06-01 19:00"], "pv": 0, "load": 1})
    results = street_study(Street(cable_kva=250), profiles=evening, methods=[method]).run()
    page = results.report()
    assert "The loading reaches 120% on 2024-06-01 19:00" in words(page, "overload")
    assert '"line.cable". Curtailment cannot' in words(page, "overload")
    assert "apart from the overload" in words(page, "answer")
    assert page.index('id="overload"') < page.index('id="answer"')
    assert "overloaded even with all PV off" in comparison(record_of(results))
    assert 'id="overload"' not in street_study(profiles=evening).run().report()
