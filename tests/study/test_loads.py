"""A profile for each load."""

import pandas as pd
import pytest

import powerflow_adapters as pfa
from powerflow_adapters.backends import Load
from powerflow_adapters.definition import sizes
from tests.study.small_study import assert_same_tables, line_study
from tests.study.street import SUN, TIMES, Street, faults_of, street_study

NIGHT = SUN.assign(pv=0.0, load=0.5)


def load_kw(loads, feeder=None, profiles=NIGHT):
    """The load at the street's end, as its voltage tells it; and the warnings."""
    results = street_study(feeder, profiles=profiles, loads=loads).run()
    return ((1 - results.steps["v_high"]) * 1e4).round(3).tolist(), " ".join(results.warnings)


def table(times=TIMES, **columns):
    return pd.DataFrame(columns, times)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"bakery": [0, 1, 2]}, [100, 200, 300]),
        ({"Load.Bakery": [0, 1, 2], "'=mill": 0}, [0, 100, 200]),
        ({"bakery (kW)": [10, 20, 30], "=mill [%]": 10}, [30, 40, 50]),
        ({"end (MW)": [0.03, 0.06, 0.09]}, [30, 60, 90]),
        ({"END": 1.0, "bakery_kwh": [10, 20, 30]}, [210, 220, 230]),
    ],
)
def test_columns_name_loads_or_buses(columns, expected):
    assert load_kw(table(**columns))[0] == expected


def test_a_meters_export_is_read_in_the_profiles_zone(tmp_path):
    rows = [f"01.06.2024;{11 + i // 2}:{30 * (i % 2):02};{i},5;7" for i in range(6)]
    path = tmp_path / "meters.csv"
    path.write_text("\n".join(["Zähler", "Datum;Zeit;end (kWh);bakry", *rows]), encoding="cp1252")
    kw, warnings = load_kw(path, profiles=NIGHT.tz_localize("Europe/Berlin"))
    assert kw == [2, 6, 10]
    assert "mean of the rows" in warnings
    assert 'left out: "bakry"' in warnings


def test_rows_meet_steps_by_their_instants_and_hold():
    utc = pd.date_range("2024-06-01 08:00", periods=2, freq="2h", tz="UTC")
    kw, warnings = load_kw(table(utc, end=[1, 2]), profiles=NIGHT.tz_localize("Europe/Berlin"))
    assert kw == [300, 600, 600]
    assert "each row holds" in warnings


def test_the_models_shapes_are_used_or_named():
    kw, warnings = load_kw("model", Street(shaped=True))
    assert kw == [210, 220, 230]
    assert warnings.count("The shapes are daily.") == 1
    kw, warnings = load_kw(None, Street(shaped=True))
    assert kw == [150] * 3
    assert "load shapes are not used" in warnings
    assert "shapes" not in load_kw(table(bakery=1), Street(shaped=True))[1] + load_kw(None)[1]


def test_the_profiles_need_a_load_only_if_some_load_follows_it():
    assert load_kw(table(end=1, pump=0), profiles=NIGHT[["pv"]])[0] == [300] * 3
    assert 'no profile for "pump"' in faults_of(profiles=NIGHT[["pv"]], loads=table(end=1))


def test_a_heading_that_is_a_load_and_a_bus_is_asked_about():
    feeder = Street()
    feeder.loads = lambda: [
        Load("a", "head", 50),
        Load("load.end", "end", 100),
        Load("b", "end", 200),
    ]
    assert "could be a load or a bus" in faults_of(feeder, loads=table(end=1))
    assert load_kw({"file": table(end=1), "columns": "loads"}, feeder)[0] == [200] * 3
    assert load_kw({"file": table(end=1), "columns": "buses"}, feeder)[0] == [300] * 3
    assert load_kw(table(end=1, b=0), feeder)[0] == [100] * 3


@pytest.mark.parametrize(
    ("loads", "fault"),
    [
        ("model", "has no load shapes"),
        (table(school=1), "no column is named after a load"),
        (table(TIMES[:2], end=1), "no row covers the step of 2024-06-01 13:00"),
        (table(TIMES[:1], end=1), "no row covers the step of 2024-06-01 12:00"),
        (table(TIMES.tz_localize("UTC"), end=1), "Give profiles.timezone"),
        (table(end=[1, None, 1]), 'position 1: the value in column "end" is missing'),
        (table(end=[1, -0.5, 1]), "would reverse the load"),
        (table(end=[1, 250, 1]), "is large for a factor"),
        (table(end=1, END=1), "could both be the bus"),
        (table(range(3), end=1), "no column holds the time"),
    ],
)
def test_faults(loads, fault):
    assert fault in faults_of(loads=loads)


def test_a_backend_without_single_loads_and_too_many_factors_are_refused(monkeypatch):
    with pytest.raises(pfa.StudyError, match="cannot scale its loads one by one"):
        line_study(loads="model")
    monkeypatch.setattr(sizes, "MAX_LOAD_FACTORS", 8)
    assert "make 9 factors" in faults_of(loads=table(end=1))


def test_load_factors_are_stored_and_belong_to_the_inputs(tmp_path):
    first = street_study(loads=table(end=[0, 1, 0.5])).run(out=tmp_path, report=False)
    assert first.profiles["load"].tolist() == pytest.approx([0, 300 / 350, 150 / 350])
    assert_same_tables(pfa.Results.load(tmp_path), first)
    stored = pd.read_csv(tmp_path / "load_factors.csv", index_col="time")
    assert stored.to_dict("list") == {"pump": [0, 0, 0], "bakery": [0, 1, 0.5]}
    other = street_study(loads=table(end=[0, 0.9, 0.5])).run(out=tmp_path, report=False)
    assert other.summary["cost"].item() > first.summary["cost"].item()
    street_study().run(out=tmp_path, report=False)
    assert not (tmp_path / "load_factors.csv").exists()
