"""Tables in the layouts of solar portals, meters and grid operators."""

import re
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import powerflow_adapters as pfa
from powerflow_adapters.inputs import (
    HistoryOptions,
    InputError,
    ProfileOptions,
    read_history,
    read_profiles,
)
from powerflow_adapters.opf import Site

SITES = [Site("school", "724", 900), Site("barn", "741", 700)]
HOURS = ["2024-06-13 11:00", "2024-06-13 12:00"]


def read(saved, content, **options):
    return read_profiles(saved(content), SITES, ProfileOptions(constant_load=0.3, **options))


def two_rows(header, first, second):
    return f"{header},pv\n{first},0.25\n{second},0.75\n"


SAME = {
    "period end": two_rows("PeriodEnd", "2024-06-13 12:00", "2024-06-13 13:00"),
    "hour ending": two_rows("Date,Hour Ending", "2024-06-13,12", "2024-06-13,13"),
    "HE": two_rows("Trade day,HE", "06/13/2024,12:00", "06/13/2024,13:00"),
    "HE12": two_rows("Date,Hour", "06/13/2024,HE12", "06/13/2024,HE13"),
    "one word": two_rows("endtime", "2024-06-13 12:00", "2024-06-13 13:00"),
    "serial date": two_rows("Date,Hour Ending", "45456,12.0", "45456,13.0"),
    "serial date and start": two_rows("Date,Start time", "45456,11:00", "45456,12:00"),
    "short parts": two_rows("YEAR,MO,DY,HR", "2024,6,13,11", "2024,6,13,12"),
    "parts, ending": two_rows("Year,Month,Day,Hour Ending", "2024,6,13,12", "2024,6,13,13"),
    "a row of intervals": "date,11:00-12:00,12:00-13:00\n13/06/2024,0.25,0.75\n",
    "end before start": two_rows(
        "End,Begin", "2024-06-13 12:00,2024-06-13 11:00", "2024-06-13 13:00,2024-06-13 12:00"
    ),
    "date and start": "Name,Example\nAccount,1\n\n"
    + two_rows(
        "TYPE,DATE,START TIME,END TIME", *(f"use,2024-06-13,{h}:00,{h}:59" for h in (11, 12))
    ),
    "date, hour, minute": two_rows("Date,Hour,Minute", "2024-06-13,11,0", "2024-06-13,12,0"),
    "intervals": two_rows(
        "MTU (CET/CEST)",
        *(f"13.06.2024 {h}:00 - 13.06.2024 {h + 1}:00 (CET/CEST)" for h in (11, 12)),
    ),
    "ISO intervals": two_rows(
        "time", *(f"2024-06-13T{h}:00/2024-06-13T{h + 1}:00" for h in (11, 12))
    ),
    "clock intervals": two_rows("Date,Time", "13.06.2024,11:00-12:00", "13.06.2024,12:00-13:00"),
    "legend": "Slope: 30 deg.\n"
    + two_rows("time", "20240613:1100", "20240613:1200")
    + "\npv: output\nA portal (c) of somewhere, 2001-2024, 2nd edition\n",
    "blank heading": " ;pv;\n13.06.24 11:00;0,25;\n13.06.24 12:00;0,75;\n",
    "a row a day": "Customer,date,11:00,12:00\n1,13/06/2024,0.25,0.75\n",
    "days by kind": "kind,date,11:00,12:00\nuse,13/06/2024,3,4\nsolar,13/06/2024,0.25,0.75\n",
    "a row a quantity": "time,kind,value\n"
    + "".join(f"{t},wind,9\n{t},pv,{v}\n" for t, v in zip(HOURS, (0.25, 0.75), strict=True)),
}
RESAVED = {
    "as it is": lambda text: text,
    "upper case": lambda text: text.replace("PeriodEnd", "period_end").upper(),
    "empty rows": lambda text: text.replace("\n", "\r\n\r\n"),
    "title": lambda text: "Export of the north feeder\n" + text,
    "tabs": lambda text: text.replace(";" if ";" in text else ",", "\t"),
}


@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_each_layout_gives_the_same_steps(content, resave, saved):
    profiles = read(saved, resave(content))
    assert profiles.labels() == HOURS
    assert profiles.site_pv().tolist() == [[0.25] * 2, [0.75] * 2]


def test_stamped_at_overrules_the_heading(saved):
    assert read(saved, two_rows("period_end", *HOURS), stamped_at="start").labels() == HOURS
    assert read(saved, two_rows("time", *HOURS), stamped_at="end").labels()[1] == HOURS[0]


def test_an_offset_that_looks_like_an_interval_stays_an_offset(saved):
    times = ["2024-06-13 06:00-07:00", "2024-06-13 07:00-07:00"]
    assert read(saved, two_rows("time", *times)).labels() == times


@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
@pytest.mark.parametrize("counts_on", [False, True])
def test_ends_across_a_clock_change(day, counts_on, saved):
    starts = pd.date_range(day, periods=6, freq="h", tz="America/Chicago")
    hour = pd.Timedelta(hours=1)
    ends = starts.tz_localize(None) + hour if counts_on else (starts + hour).tz_localize(None)
    content = "interval end,pv\n" + "".join(f"{end},0.{i}\n" for i, end in enumerate(ends))
    profiles = read(saved, content, timezone="America/Chicago")
    assert list(map(pd.Timestamp, profiles.labels())) == list(starts)
    assert profiles.pv[:, 0].tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5]


def test_a_local_time_beside_another(saved):
    content = two_rows(
        "time,local_time", f"2024-06-13 09:00,{HOURS[0]}", f"2024-06-13 10:00,{HOURS[1]}"
    )
    assert read(saved, content, timezone="Europe/Berlin").labels()[0] == f"{HOURS[0]}+02:00"
    assert read(saved, content, timezone="UTC").labels()[0] == "2024-06-13 09:00+00:00"
    assert 'For those of "local_time", give timezone' in read(saved, content).notes[0]


@pytest.mark.parametrize(
    ("header", "row", "hour"),
    [
        ("HourUTC", "2024-06-13 {}:00", 13),
        ("utc_end", "2024-06-13 {}:00", 12),
        ("Date (UTC),Time", "2024-06-13,{}:00", 13),
        ("Year,Month,Day,Hour (UTC),Minute", "2024,6,13,{},0", 13),
        ("Time (GMT/BST)", "2024-06-13 {}:00", 11),
    ],
)
def test_utc_in_any_heading_of_the_time(header, row, hour, saved):
    content = two_rows(header, row.format(11), row.format(12))
    assert read(saved, content, timezone="Europe/Berlin").labels()[0][11:] == f"{hour}:00+02:00"


def test_a_column_of_zones_is_not_passed_over_in_silence(saved):
    content = two_rows("time,Time zone", *(f"{time},UTC" for time in HOURS))
    assert "says UTC, was not read" in read(saved, content, timezone="Europe/Berlin").notes[0]


def test_numbered_periods_are_not_sites(saved):
    content = "Date,Period,pv\n" + "".join(f"2024-06-13,{n},0.5\n" for n in (23, 24, 25))
    with pytest.raises(InputError, match="no column gives a time of day"):
        read(saved, content)


@pytest.mark.parametrize("zone", ["CET", "cet", "MEZ"])
def test_central_european_time_has_a_summer(zone, saved):
    assert read(saved, two_rows("time", *HOURS), timezone=zone).labels()[0].endswith("+02:00")


@pytest.mark.parametrize("spelling", ["parts", "no year", "to 24:00"])
def test_a_typical_year_is_one_year_in_order(spelling, saved):
    truth = pd.date_range("2001-01-01", periods=8760, freq="h")
    years = [2011, 2008, 1999, 1999, 2016, 2005, 2007, 2020, 1988, 2013, 2001, 2002]
    header, cells = {
        "parts": ("Year,Month,Day,Hour", "{y},{t.month},{t.day},{t.hour}"),
        "no year": ("Month,Day,Hour", "{t.month},{t.day},{t.hour}"),
        "to 24:00": ("Date,Time", "{t.month}/{t.day}/{y},{end}:00"),
    }[spelling]
    rows = (
        f"{cells.format(t=t, y=years[t.month - 1], end=t.hour + 1)},{i / 8760}"
        for i, t in enumerate(truth)
    )
    options = {"stamped_at": "end"} if spelling == "to 24:00" else {}
    profiles = read(saved, "\n".join([f"{header},pv", *rows]), **options)
    assert (profiles.times == truth.to_numpy()).all()
    np.testing.assert_allclose(profiles.pv[:, 0], np.arange(8760) / 8760)
    assert "in 2001" in profiles.notes[0]


def test_the_same_month_of_two_years_keeps_its_years(saved):
    content = "time,pv\n2022-06-13 11:00,0\n2022-06-13 12:00,0\n2023-06-13 13:00,0\n"
    assert read(saved, content, gaps="skip").labels()[-1] == "2023-06-13 13:00"


def test_a_day_that_closes_with_midnight_is_stamped_at_the_ends(saved):
    clocks = ",".join(f"{hour % 24}:00" for hour in range(1, 25))
    values = ",".join(str(hour / 100) for hour in range(24))
    profiles = read(saved, f"date,{clocks}\n2024-06-13,{values}\n2024-06-14,{values}\n")
    assert profiles.labels()[11:13] == HOURS
    assert profiles.pv[:, 0].tolist() == [hour / 100 for hour in range(24)] * 2


@pytest.mark.parametrize(
    ("heading", "options"), [("pv (kW)", {}), ("kW", {}), ("AC [kW]", {"pv_column": "AC"})]
)
def test_a_row_for_each_site(heading, options, saved):
    rows = [
        (1, "Barn", 350, 0.4),
        (0, "school", 90, 0.3),
        (0, "Barn", 70, 0.3),
        (1, "school", 900, 0.4),
    ]
    content = f"time,site,{heading},load\n" + "".join(
        f"{HOURS[t]},{s},{p},{q}\n" for t, s, p, q in rows
    )
    profiles = read_profiles(saved(content), SITES, ProfileOptions(**options))
    assert profiles.site_pv().tolist() == [[0.1, 0.1], [1, 0.5]]
    assert profiles.load.tolist() == [0.3, 0.4]
    with pytest.raises(InputError, match=r"no column holds the load.*Barn load"):
        read_profiles(
            saved(content.replace("350,0.4", "350,0.5")), SITES, ProfileOptions(**options)
        )


def test_rows_that_merely_repeat_are_still_duplicates(saved):
    with pytest.raises(InputError, match="duplicate"):
        read(saved, two_rows("time", HOURS[0], HOURS[0]))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (",roof,feeder\n2024-06-13 11:00,0.8,0.3\n", '"", "roof", "feeder"'),
        ("Datum von;Dach [MWh] Original\n13.06.2024 11:00;8.100,25\n", '"Dach [MWh] Original".'),
    ],
)
def test_a_refusal_lists_the_true_columns(content, columns, saved):
    with pytest.raises(InputError, match=re.escape(columns)):
        read(saved, content)


def test_long_steps_hide_the_peak(saved):
    days = "Date,pv{}\n2024-06-13,0.3\n2024-06-14,0.3\n"
    with pytest.raises(InputError, match="steps of 24 h, which hide the peak"):
        read(saved, days.format(" (kWh)"), pv_rating_kw=1)
    assert "hide the peak" in read(saved, days.format("")).notes[0]
    one_day = read(saved, "Date,pv (kWh)\n2024-06-13,0.3\n", pv_rating_kw=1)
    assert "kWh of one hour" in "".join(one_day.notes)


def test_the_column_taken_as_load_is_named(saved):
    notes = read_profiles(saved(f"time,pv,Load factor\n{HOURS[0]},0.7,0.7"), SITES).notes
    assert '"Load factor" was taken as the feeder\'s load' in notes[0]


def test_measurements_with_a_draw_at_night_are_not_errors():
    sun = np.sin(np.arange(72) * np.pi / 12).clip(-0.002)
    frame = pd.DataFrame({"school": sun, "barn": sun}, pd.date_range("2023", periods=72, freq="h"))
    with pytest.raises(InputError, match="holds"):
        read_history(frame, SITES)
    assert len(read_history(frame, SITES, HistoryOptions(holds="errors")).errors) > 60
    small = np.random.default_rng(0).normal(0, 0.01, (72, 2))
    assert len(read_history(pd.DataFrame(small, columns=frame.columns), SITES).errors) == 72


def test_one_message_has_all_the_lines_that_a_file_needs(tmp_path):
    rows = [f"01/06/2024 {h}:00;{w};{kw}" for h, w, kw in [(10, 2, 80), (11, 4, 40), (13, 8, 20)]]
    (tmp_path / "x.csv").write_text("\n".join(['When;Roof "A" [kW];Feeder demand', *rows]))
    head = 'feeder = "ieee37"\nmethods = ["boole"]\nsamples = 0\n'
    head += 'pv = [{name="school",bus="724",kw=900},{name="barn",bus="741",kw=700}]\n'
    study = tmp_path / "study.toml"
    study.write_text(head + 'profiles = { file = "x.csv", end = 2024-12-31 }')
    with pytest.raises(pfa.StudyError) as caught:
        pfa.Study.from_file(study)
    lines = str(caught.value).partition("check each value:")[2]
    assert set(tomllib.loads(lines)["profiles"]) == {
        *("file", "end", "pv_column", "pv_rating_kw", "day_first", "gaps"),
        *("load_column", "load_unit", "load_base_kw"),
    }
    study.write_text(head + lines)
    profiles = pfa.Study.from_file(study).run().profiles
    assert profiles["forecast_kw"].tolist() == [400, 800, 1600]
    assert profiles["load"].tolist() == [1, 0.5, 0.25]


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def save(rows, formats=(), epoch=None):
        book = openpyxl.Workbook()
        book.epoch = epoch or book.epoch
        for row in rows:
            book.active.append(row)
        for cell, number_format in formats:
            book.active[cell].number_format = number_format
        book.save(tmp_path / "data.xlsx")
        return read_profiles(tmp_path / "data.xlsx", SITES, ProfileOptions(constant_load=1))

    return save


@pytest.mark.parametrize(
    ("shown", "pv"), [('0.0" %"', 0.012), (r"0.0\%", 0.012), ("0%", 1.2), ("0.0_%", 1.2)]
)
def test_a_cell_means_what_it_shows(shown, pv, workbook):
    assert workbook([["time", "pv"], [HOURS[0], 1.2]], [("B2", shown)]).pv == pytest.approx(pv)


@pytest.mark.parametrize("row", [["=A2+1/24", "=B2"], [HOURS[1], "=B2"]])
def test_a_formula_that_never_ran_is_named(row, workbook):
    with pytest.raises(InputError, match=r"row 3: .* no saved value"):
        workbook([["time", "pv"], [HOURS[0], 0.5], row])
    assert len(workbook([["time", "pv", "twice"], [HOURS[0], 0.5, "=2*B2"]])) == 1


@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
def test_midnight_and_plain_serial_dates_in_both_date_systems(epoch, workbook):
    day = datetime(2024, 6, 13)
    rows = [["date", "time", "pv"], [day, 23 / 24, 0], [day, 1, 0]]
    labels = workbook(rows, [("B2", "h:mm"), ("B3", "h:mm")], epoch).labels()
    assert labels == ["2024-06-13 23:00", "2024-06-14 00:00"]
    serial = (day + timedelta(hours=12) - epoch) / timedelta(1)
    assert workbook([["time", "pv"], [serial, 0]], epoch=epoch).labels() == [HOURS[1]]


def test_a_unit_that_only_the_format_shows(workbook):
    with pytest.raises(InputError, match='"pv" is in kW'):
        workbook([["time", "pv"], [HOURS[0], 1.2]], [("B2", '0.0" kW"')])


def test_a_column_of_units_is_named(saved):
    content = "time,pv,UNITS\n2024-06-13 11:00,0.5,kWh\n2024-06-13 11:15,0.25,kWh\n"
    assert '"UNITS" says kWh' in read(saved, content).notes[0]
    with pytest.raises(InputError) as caught:
        read(saved, content, pv_rating_kw=4)
    assert caught.value.needs["pv_unit"].value == "kWh"
    profiles = read(saved, content, pv_rating_kw=4, pv_unit="kWh")
    assert (profiles.pv[:, 0].tolist(), profiles.notes) == ([0.5, 0.25], ())


@pytest.mark.parametrize(
    ("kwh", "is_reading"),
    [([70, 71, 73, 76, 78], True), ([0, 1, 3, 6, 8, 8, 0, 1], True), ([0, 1, 2, 3, 4, 2], False)],
)
def test_a_meters_reading_is_not_the_energy_of_a_step(kwh, is_reading, saved):
    content = "time,pv (kWh)\n" + "".join(f"2024-06-13 {h}:00,{v}\n" for h, v in enumerate(kwh))
    assert ("counts up" in "".join(read(saved, content, pv_rating_kw=80).notes)) == is_reading
