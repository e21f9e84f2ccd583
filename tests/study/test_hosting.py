"""Hosting capacities on a line whose voltage has a closed form, and the command around them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq

import powerflow_adapters as pfa
from powerflow_adapters.hosting.probe import Probe
from powerflow_adapters.hosting.search import Search
from powerflow_adapters.hosting.standard import Standard
from powerflow_adapters.run import workers
from tests.study.street import Street

QUANTILE = stats.norm.isf(0.01)
DAY = pd.DataFrame(
    {"pv": [0.0, 0.9, 0.85, 0.5], "load": [0.2, 1.0, 0.3, 0.1]},
    pd.date_range("2025-06-01 10:00", periods=4, freq="h"),
)
NO_SITES = 'feeder = "ieee37"\nprofiles = "day.csv"\n'


class Lines:
    """Two separate lines. Each kW adds 1e-4 pu, each kvar half that, and the load takes 0.02."""

    nodes = ("a", "b")

    def __init__(self, collapse_kw=np.inf):
        self._collapse_kw = collapse_kw

    def voltages(self, injections):
        on = np.array([[bus == node for node in self.nodes] for bus in injections.buses])
        power = injections.power_kva @ on
        v_pu = 1 + 1e-4 * (power.real + power.imag / 2) - 0.02 * injections.load_scale[:, None]
        return np.where(power.real.sum(axis=1, keepdims=True) > self._collapse_kw, np.nan, v_pu)


def row_of(pv=None, day=DAY, feeder=None, **keys):
    return pfa.Study(feeder or Lines(), day, pv, **keys).hosting(["a"]).table.iloc[0]


def assert_just_under(kw, truth):
    assert 0.98 * truth <= kw <= truth


def test_the_step_that_decides_need_not_be_the_sunniest():
    row = row_of()
    assert_just_under(row.kw, 560 / (0.85 * (1 + 0.1 * QUANTILE)))
    assert (row.limit, row.time, row.status) == ("overvoltage at a", "2025-06-01 12:00", "limited")
    assert 0.008 < row.risk <= 0.01


def test_other_sites_and_the_load_add_their_errors():
    def margin(kw):
        pv_kw = 0.85 * np.array([200, kw])
        variance = 0.01 * (pv_kw @ pv_kw + pv_kw.prod()) + (0.3 * 60) ** 2
        return 560 - pv_kw.sum() - QUANTILE * variance**0.5

    row = row_of([{"bus": "a", "kw": 200}], uncertainty={"load_std": 0.3})
    assert_just_under(row.kw, brentq(margin, 0, 1e3))


def test_a_site_on_another_line_takes_its_share_of_the_risk():
    def keeps(kw):
        return stats.norm.cdf((560 / (0.85 * kw) - 1) / 0.1)

    row = row_of([{"bus": "b", "kw": 530}], uncertainty={"correlation": 0})
    assert_just_under(row.kw, brentq(lambda kw: keeps(kw) * keeps(530) - 0.99, 100, 1e3))
    assert row.kw < 0.98 * row_of().kw


def test_many_lines_that_each_keep_eps_are_unsafe_together():
    feeder = Lines()
    feeder.nodes = tuple("abcdefghijklm")
    kw = 560 / (0.85 * (1 + 0.1 * stats.norm.isf(0.0015)))
    pv = [{"bus": bus, "kw": kw} for bus in feeder.nodes[1:]]
    row = row_of(pv, feeder=feeder, uncertainty={"correlation": 0}, hosting={"max_kw": 300})
    assert (row.kw, row.status, row.time) == (0, "unsafe", "2025-06-01 12:00")
    assert row.risk == pytest.approx(1 - (1 - 0.0015) ** 12, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "truth"),
    [
        ({"pf": -0.8}, 560 / (0.85 * (1 + 0.1 * QUANTILE)) / (1 - 0.75 / 2)),
        # Clipping flattens the sunny steps, so that with the least load decides.
        ({"kva_per_kw": 0.5, "max_kw": 2000}, 520 / 0.5),
        # At 1.05 pu the curve absorbs 0.22 kvar for each kW of the rating.
        ({"volt_var": "ieee1547-b"}, 560 / (0.85 * (1 + 0.1 * QUANTILE) - 0.11)),
    ],
)
def test_the_new_sites_inverter_counts(keys, truth):
    assert_just_under(row_of(hosting=keys).kw, truth)


def test_an_inverter_that_clips_beside_a_site_that_does_not():
    z = stats.qmc.MultivariateNormalQMC([0, 0], [[1, 0.5], [0.5, 1]], seed=0).random(2**16)
    sun = 0.85 * (1 + 0.1 * z)

    def margin(kw):
        return 560 - np.quantile(200 * sun[:, 0] + kw * np.minimum(sun[:, 1], 0.95), 0.99)

    row = row_of([{"bus": "a", "kw": 200}], hosting={"kva_per_kw": 0.95})
    assert_just_under(row.kw, brentq(margin, 0, 1e3))


def test_a_clipped_site_is_limited_by_less_sun_at_another():
    class Phases(Lines):
        def voltages(self, injections):
            v_pu = super().voltages(injections)
            return v_pu - 0.1 * (v_pu[:, ::-1] - 1)

    day = DAY.iloc[1:3].assign(pv=[1.0, 0.75], load=0.0)
    keys = {"hosting": {"kva_per_kw": 0.7}, "uncertainty": {"relative_std": 0.25}}
    z = stats.qmc.MultivariateNormalQMC([0, 0], [[1, 0.5], [0.5, 1]], seed=0).random(2**16)

    def margin(kw):
        suns = [pv * (1 + 0.25 * z) for pv in day.pv]
        rises = [kw * np.minimum(sun[:, 1], 0.7) - 30 * sun[:, 0] for sun in suns]
        return 500 - np.quantile(rises, 0.99, axis=1).max()

    row = row_of([{"bus": "b", "kw": 300}], day, Phases(), **keys)
    assert_just_under(row.kw, brentq(margin, 0, 1e3))


def test_beside_a_clipped_site_the_other_error_decides_at_every_step():
    # The new site always clips, and the less sunny step has less load.
    day = DAY.iloc[1:3].assign(pv=[0.95, 0.93], load=[0.5, 0.43])
    keys = {"uncertainty": {"relative_std": 0.1, "correlation": 0}, "hosting": {"kva_per_kw": 0.6}}
    row = row_of([{"bus": "a", "kw": 340}], day, **keys)
    assert_just_under(row.kw, (586 - 0.93 * 340 * (1 + 0.1 * QUANTILE)) / 0.6)


def test_clipping_that_keeps_a_step_safe_ends_where_the_clipped_power_breaks_the_limit():
    # The second step clips just beyond its quantile, and the third has a slightly higher limit.
    day = DAY.iloc[1:].assign(pv=[0.95, 0.47, 0.46], load=[0.9, 0.15, 0.16])
    row = row_of(day=day, uncertainty={"relative_std": 0.3}, hosting={"kva_per_kw": 0.8})
    assert_just_under(row.kw, 530 / 0.47 / (1 + 0.3 * QUANTILE))


class Reversing(Lines):
    """Its regulator runs to the end of its range once the flow turns round."""

    tap = 0.0

    def voltages(self, injections):
        return super().voltages(injections) + self.tap / 160

    def positions(self):
        return {"tap": self.tap}

    def set_positions(self, positions):
        self.tap = positions["tap"]

    def settle(self, point):
        self.tap = 16.0 * (point.power_kva.real.sum() > 1000 * point.load_scale[0])
        return True


def test_a_control_may_go_further_at_another_step_than_at_the_sunniest():
    assert_just_under(row_of(day=DAY.iloc[[1, 3]], feeder=Reversing()).kw, 1000 * 0.1 / 0.5)


class Arch:
    """As beside a site that absorbs: the voltage peaks at 1.045 pu with 500 kW, and then falls."""

    nodes = ("a",)

    def voltages(self, injections):
        kw = injections.power_kva.real.sum(axis=1, keepdims=True)
        return 1.045 - 0.045 * (kw / 500 - 1) ** 2


def test_a_voltage_that_peaks_under_its_limit_does_not_decide():
    row = row_of(feeder=Arch(), v_min=0.9, hosting={"max_kw": 5000})
    assert_just_under(row.kw, 500 * (1 + (0.145 / 0.045) ** 0.5) / (0.9 * (1 + 0.1 * QUANTILE)))
    assert row.limit == "undervoltage at a"


class Regulated:
    """One line, whose tap takes 0.03 pu off for a forecast above 400 kW."""

    nodes, tap = ("a",), 0.0

    def voltages(self, injections):
        return 0.95 + 1e-4 * injections.power_kva.real.sum(axis=1, keepdims=True) + 0.03 * self.tap

    def positions(self):
        return {"tap": self.tap}

    def set_positions(self, positions):
        self.tap = positions["tap"]

    def settle(self, point):
        self.tap = -float(point.power_kva.real.sum() > 400)
        return True


def test_less_sun_breaks_a_low_limit_though_more_sun_is_clipped():
    # Just after the tap, 300 kW keep the voltage. That is 2 deviations under the forecast.
    keys = {"v_min": 0.949999, "uncertainty": {"relative_std": 0.125}}
    row = row_of(day=DAY.iloc[1:2], feeder=Regulated(), hosting={"kva_per_kw": 0.95}, **keys)
    assert_just_under(row.kw, 400 / 0.9)
    assert row.limit == "undervoltage at a"


def test_a_probe_that_overstates_excuses_no_other_step_tap_or_lower_rating():
    probe = Probe(0, 100, {"tap": 0}, True, np.array([-2.1]), np.ones(1), np.ones((1, 1)))
    standard = Standard(QUANTILE)
    standard.excuse(probe, 2.0)
    assert standard.keeps(replace(probe, rung=101))
    for other in ({"step": 1}, {"positions": {"tap": -1}}, {"rung": 99}):
        assert not standard.keeps(replace(probe, **other))


def test_power_below_zero_is_named_where_it_decides():
    errors = {"relative_std": 0.3, "relative_to": "rating"}
    for sun, is_named in ((0.1, True), (0.9, False)):
        study = pfa.Study(Lines(), DAY.iloc[1:2].assign(pv=sun), v_min=0.97, uncertainty=errors)
        assert ("below zero" in "".join(study.hosting(["a"]).warnings)) == is_named


@pytest.mark.parametrize(("cable_kva", "is_overloaded"), [(250, True), (400, False)])
def test_the_promise_excepts_an_overload_by_the_load(cable_kva, is_overloaded):
    street = Street(cable_kva=cable_kva)
    page = pfa.Study(street, DAY).hosting([street.nodes[-1]]).report()
    assert ("apart from an overload" in page) == is_overloaded


def test_a_feeder_that_is_unsafe_at_night_hosts_nothing():
    row = row_of(day=DAY.assign(load=[3, 1, 1, 1]), v_min=0.95)
    assert (row.kw, row.status, row.risk) == (0, "unsafe", 1)
    assert (row.limit, row.time) == ("already unsafe: undervoltage at a", "2025-06-01 10:00")


def test_a_search_that_meets_no_limit_says_so():
    row = row_of(hosting={"volt_watt": [[1.03, 1], [1.04, 0]], "max_kw": 900})
    assert (row.kw, row.limit, row.time, row.status) == (900, "none up to max_kw", "", "unlimited")


def test_a_power_flow_that_diverges_is_a_limit():
    row = row_of(feeder=Lines(collapse_kw=300))
    assert_just_under(row.kw, 300 / (0.9 * (1 + 0.1 * QUANTILE)))
    assert (row.limit, row.time) == ("the power flow diverges", "2025-06-01 11:00")


def test_a_covariance_is_extended_by_a_stated_rule():
    pv = [{"bus": "a", "kw": 100}, {"bus": "a", "kw": 150}]
    cov = {"covariance": [[0.04, 0.012], [0.012, 0.04]]}
    found = pfa.Study(Lines(), DAY, pv, uncertainty=cov).hosting(["a"])
    alike = row_of(pv, uncertainty={"relative_std": 0.2, "correlation": 0.3})
    assert found.table.kw[0] == pytest.approx(alike.kw, rel=0.005)
    assert any("(20 %)" in text and "0.30" in text for text in found.warnings)


def test_the_new_site_follows_the_mean_forecast_unless_it_is_told_otherwise():
    day = DAY.iloc[2:3].rename(columns={"pv": "east"}).assign(west=0.45)
    day = pd.concat([day, day.shift(freq="h")])
    pv = [{"bus": "b", "kw": 10, "name": name} for name in ("east", "west")]
    found = pfa.Study(Lines(), day, pv).hosting(["a"])
    assert_just_under(found.table.kw[0], 560 / (0.65 * (1 + 0.1 * QUANTILE)))
    assert any("follows their mean" in text for text in found.warnings)
    assert row_of(pv, day, hosting={"follows": "east"}).kw == row_of().kw


def test_all_faults_come_at_once():
    keys = {"buses": ["7244"], "pf": 95, "max_kw": 0, "kva_per_kw": 80, "follows": "x", "kw": 1}
    with pytest.raises(pfa.StudyError) as caught:
        pfa.Study("ieee37", DAY, hosting=keys)
    assert {fault.partition(":")[0] for fault in caught.value.faults} == {
        f"hosting.{key}" for key in keys
    }


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pfa.Study("ieee37", DAY).run(), "there is no site"),
        (lambda: pfa.Study("ieee37", DAY).hosting("724"), "is not a list of buses"),
        (lambda: pfa.Study("ieee37", DAY).hosting(jobs=0), "jobs: 0"),
        (lambda: pfa.Study("ieee37", DAY.assign(pv=0)).hosting(), "zero at every step"),
        (lambda: pfa.Study("ieee37", DAY.rename(columns={"pv": "pv (kW)"})), "pv_rating_kw"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pfa.StudyError, match=message):
        call()


def test_the_command_writes_the_buses_in_the_order_asked_for(study_file, command):
    study_file.write_text(NO_SITES)
    status, printed = command("hosting", study_file, "--buses", "741, 701,724")
    table, loaded = (
        pd.read_csv("results/hosting.csv", dtype={"bus": str}),
        pfa.Hosting.load("results"),
    )
    assert status == 0
    assert list(table.columns) == ["bus", "kw", "limit", "time"]
    assert table.bus.tolist() == ["741", "701", "724"]
    assert table.equals(loaded.table[table.columns])
    page = Path("results/hosting.html").read_text(encoding="utf-8")
    for text in (printed, page):
        assert "No ratings were checked" in text
        assert "overvoltage at 741" in text
    assert command("report", "results", "--out", "again.html")[0] == 0
    assert Path("again.html").read_text(encoding="utf-8") == page
    assert (
        "Nothing is searched again" in command("hosting", study_file, "--buses", "741,701,724")[1]
    )


def test_capacities_and_a_study_share_a_folder_but_replace_no_other_file(study_file, command):
    assert command("study", study_file, "--no-report")[0] == 0
    Path("results/hosting.csv").write_text("mine")
    assert command("hosting", study_file, "--buses", "701")[0] == 2
    Path("results/hosting.csv").unlink()
    assert command("hosting", study_file, "--buses", "701", "--no-report")[0] == 0
    assert pfa.Results.load("results").settings["pv"]
    assert not Path("results/earlier").exists()


def test_an_interrupted_search_goes_on(tmp_path, monkeypatch):
    study, searched, capacity = pfa.Study("ieee37", DAY), [], Search.capacity
    buses = ["724", "741", "701"]

    def watched(search, bus):
        searched.append(bus)
        if searched == buses:
            raise KeyboardInterrupt
        return capacity(search, bus)

    whole = study.hosting(buses).table
    monkeypatch.setattr(workers, "_STEPS_A_TASK", 1)
    monkeypatch.setattr(Search, "capacity", watched)
    with pytest.raises(KeyboardInterrupt):
        study.hosting(buses, out=tmp_path)
    assert study.hosting(buses, out=tmp_path, report=False).table.equals(whole)
    assert searched == [*buses, "701"]


def test_workers_find_the_same():
    distributed = pytest.importorskip("distributed")
    study, buses = pfa.Study("ieee37", DAY, [{"bus": "724", "kw": 300}]), ["724", "741", "701"]
    here = study.hosting(buses).table
    assert study.hosting(buses, jobs=2).table.equals(here)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert study.hosting(buses, scheduler=client).table.equals(here)


def test_stored_capacities_of_another_format_or_with_damage_are_refused(tmp_path):
    found = pfa.Study(Lines(), DAY).hosting()
    found.save(tmp_path)
    assert pfa.Hosting.load(tmp_path).table.equals(found.table)
    path = tmp_path / "hosting.json"
    stored = json.loads(path.read_bytes())
    for change, message in [({"format_version": 2}, "newer"), ({"capacities": [{}]}, "damaged")]:
        path.write_text(json.dumps(stored | change))
        with pytest.raises(pfa.ResultsError, match=message):
            pfa.Hosting.load(tmp_path)


def test_a_buss_name_stays_text(tmp_path):
    feeder = Lines()
    feeder.nodes = ("=1+1", "<b>")
    pfa.Study(feeder, DAY).hosting(out=tmp_path)
    assert "\n'=1+1," in (tmp_path / "hosting.csv").read_text()
    assert "<b>" not in (tmp_path / "hosting.html").read_text(encoding="utf-8")
    assert pfa.Hosting.load(tmp_path).table.bus.tolist() == ["=1+1", "<b>"]
