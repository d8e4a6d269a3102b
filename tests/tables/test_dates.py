"""Weeks, quarters, month ends, zones and very short times."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from program import FAULTS

WALK = "state.x = {initial = 'normal(0, 1)', noise = 1}\nobserve.y.distribution = 'normal(x, 9)'\n"


def dated(ipf, rows, keys="", start="2014-01-01", unit="day", step=1, body=WALK):
    return ipf.problem(body + keys, rows, start=f"{start}, unit = '{unit}'", step=step)


def table_of(header, *times):
    """The rows, and the key that takes all but their last column for the time."""
    names = header.split(",")
    return f"{header},y\n" + "".join(
        f"{time},1\n" for time in times
    ), f"data.time = {names if names[1:] else header!r}\n"


@pytest.mark.parametrize(
    ("name", "times", "values"),
    [
        ("date-colon-time", ["2018-01-01T00:00:00", "2018-01-01T01:00:00"], {"y": [2, 3]}),
        ("dates-as-columns", ["2020-01-22", "2020-01-23", "2020-01-24"], {"Bland": [2, 2, 5]}),
        ("rdb-type-line", ["2020-01-01", "2020-01-02"], {"y": [21, 19]}),
        ("year-week", ["2020-01-06", "2020-01-13", "2020-01-20", "2020-03-02"], {"y": [5, 6, 8, 9]}),
        ("zone-column", ["2021-03-14T06:00:00", "2021-03-14T07:00:00"], {"y": [5, 6]}),
    ],
)
def test_listed_inputs_have_their_dates(ipf, name, times, values):
    run = ipf.run(FAULTS / "input" / name / "p.toml")
    assert run.table()["time"] == times
    assert {key: list(run[f"{key}_observed"]) for key in values} == values


@pytest.mark.parametrize(
    ("header", "cells", "times", "warning"),
    [
        ("time", ["2020-W02", "2020W53", "2021-W01-3"], ["2020-01-06", "2020-12-28", "2021-01-06"], ""),
        (
            "time",
            ["2020Q1", "2020-Q2", "Q3 2020", "2020M11"],
            ["2020-01-01", "2020-04-01", "2020-07-01", "2020-11-01"],
            "",
        ),
        ("year_week", ["2020-02", "202003"], ["2020-01-06", "2020-01-13"], "read as ISO weeks"),
        ("epiweek", ["2020-W02"], ["2020-01-06"], "read as ISO weeks"),
        ("week", ["2020-01-04", "2020-01-11"], ["2020-01-04", "2020-01-11"], ""),
        ("week,year", ["2,2020"], ["2020-01-06"], "read as ISO weeks"),
        ("YEAR,WEEK", ["2014,53", "2015,1"], ["2014-12-28", "2015-01-04"], "read as MMWR weeks"),
        ("MMWR year,MMWR week", ["2020,1", "2021,1"], ["2019-12-29", "2021-01-03"], ""),
        ("iso_week_year,week,weekday", ["2020,1,7"], ["2020-01-05"], ""),
        ("year,quarter", ["2020,2", "2020,Q3", "2020,4.0"], ["2020-04-01", "2020-07-01", "2020-10-01"], ""),
        ("year,period", ["2020,M02", "2020,Q02"], ["2020-02-01", "2020-04-01"], ""),
        ("quarter", ["2020-02", "2020.3", "20204"], ["2020-04-01", "2020-07-01", "2020-10-01"], ""),
        ("quarter", ["2020-04", "2020-07"], ["2020-04-01", "2020-07-01"], ""),
        ("month", ["202002"], ["2020-02-01"], ""),
        ("time", ["2020-01-01 01:00 CET", "2020-07-01 02:00 Europe/Paris"], ["2020-01-01", "2020-07-01"], ""),
        ("time", ["2020-01-01 18:00 CST"], ["2020-01-02"], "as in North America"),
    ],
    ids=range(16),
)
def test_periods_and_zones_are_read_and_no_guess_is_silent(ipf, header, cells, times, warning):
    run = ipf.run(dated(ipf, *table_of(header, *cells)))
    assert run.table()["time"] == times
    assert warning in run.warnings if warning else not run.warnings


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("time", "2021-W53", "no such ISO week"),
        ("year,quarter", "2020,5", "not a readable date"),
        ("year,month,week", "2020,1,2", "goes with the year alone"),
        ("time", "2020-01-01 12:00 IST", "'IST' is not a known zone"),
        ("time", "2021-03-14 02:30 America/New_York", "skipped 2021-03-14T02:30"),
        ("time", "2021-11-07 01:30 America/New_York", "twice"),
    ],
)
def test_dates_that_do_not_exist_or_are_in_doubt_are_refused(ipf, header, cell, message):
    assert message in ipf.refusal(dated(ipf, *table_of(header, cell)))


def test_abbreviations_agree_with_the_zone_database(ipf):
    regions = """America/Adak America/Anchorage America/Los_Angeles America/Denver America/Chicago America/New_York
        America/Halifax America/St_Johns Europe/Lisbon Europe/London Europe/Paris Europe/Athens Australia/Perth
        Asia/Tokyo Asia/Seoul Australia/Adelaide Australia/Sydney Pacific/Auckland""".split()
    instants = [
        datetime.datetime(2020, month, day, tzinfo=zoneinfo.ZoneInfo("UTC")) for month in (1, 7) for day in range(1, 19)
    ]
    local = [when.astimezone(zoneinfo.ZoneInfo(region)) for when, region in zip(instants, 2 * regions, strict=True)]
    run = ipf.run(dated(ipf, *table_of("time", *(f"{when:%F %R %Z}" for when in local))))
    assert run.table()["time"] == [f"{when:%F}" for when in instants]


def test_a_column_of_zones_that_is_not_used_is_pointed_out(ipf):
    assert "has a column tz_cd" in ipf.run(FAULTS / "input/zone-column/p.toml", sets={"data.time": "datetime"}).warnings


def test_keys_give_the_zone_the_format_and_the_weeks_of_data_and_forcings(ipf):
    ipf.write("u.csv", "time,place,u\n04JAN2020 19h,EST,1\n13JAN2020 01h,CET,9\n")
    keys = "forcing.u = {file = 'u.csv', time_format = '%d%b%Y %Hh', zone = 'place'}\n"
    keys += "data.weeks = 'mmwr'\ndata.zone = '-06:00'"
    body = "state.x.initial = 0\nstate.x.drift = '0'\nobserve.y.distribution = 'normal(x + u, 9)'\n"
    run = ipf.run(dated(ipf, "time,y\n2020-W02,1\n2020-W03,1\n", keys, "2020-01-05", body=body))
    assert run.table()["time"] == ["2020-01-05T06:00:00", "2020-01-12T06:00:00"]
    np.testing.assert_allclose(run["y_predicted"], [1.25, 8.25])


def test_forcings_are_read_on_month_ends(ipf):
    run = ipf.run(FAULTS / "input/month-end-forecast-dates/p.toml")
    np.testing.assert_allclose([*run["x_mean"], *run.table("forecast.csv")["x_mean"]], range(6))


@pytest.mark.parametrize(
    ("start", "last", "unit", "step", "times"),
    [
        ("2021-02-28", "2021-04-30", "month", 1, ["2021-05-31", "2021-06-30", "2021-07-31"]),
        ("2021-02-28", "2021-04-28", "month", 1, ["2021-05-28", "2021-06-28", "2021-07-28"]),
        ("2020-06-30", "2020-09-30", "month", 3, ["2020-12-31", "2021-03-31", "2021-06-30"]),
        ("2021-02-28", "2022-02-28", "year", 1, ["2023-02-28", "2024-02-29", "2025-02-28"]),
    ],
)
def test_forecasts_stay_on_month_ends(ipf, start, last, unit, step, times):
    body = "state.x = {initial = 0, next = 'x + 1'}\nforecast.count = 3\n"
    run = ipf.run(dated(ipf, f"time\n{last}\n", "", start, unit, step, body))
    forecast = run.table("forecast.csv")
    assert (forecast["time"], list(forecast["x_mean"] - run["x_mean"][-1])) == (times, [1, 2, 3])


@pytest.mark.parametrize(("step", "equation"), [(1e-4, "next = 'x + 1e-4'"), (1, "drift = '1'")])
def test_dates_a_fraction_of_a_millisecond_apart_stay_apart(ipf, step, equation):
    times = pd.date_range("2020-01-01", periods=4, freq="200us")[1:]
    rows = "time\n" + "".join(f"{time}\n" for time in times)
    run = ipf.run(dated(ipf, rows, "", "2020-01-01", "second", step, f"state.x = {{initial = 0, {equation}}}\n"))
    assert run.table()["time"] == [time.isoformat() for time in times]
    np.testing.assert_allclose(run["x_mean"], [2e-4, 4e-4, 6e-4], atol=2e-7)


def test_noise_below_a_millisecond_is_rounded_away(ipf):
    rows, _ = table_of("time", "2020-01-01 00:59:59.999999", "2020-01-01 01:00:00", "2020-01-01 02:00:00.0002")
    assert ipf.run(dated(ipf, rows)).table()["time"] == ["2020-01-01T01:00:00", "2020-01-01T02:00:00"]


@pytest.mark.parametrize(
    ("name", "first", "said"),
    [
        ("Date Time, GMT-05:00", "Apr 2019", "read as UTC"),
        ("time (EST)", "Apr 2019", "read as UTC"),
        ("time", "Mai 2019", "is skipped"),
        ("time (UTC)", "Apr 2019", ""),
    ],
)
def test_a_zone_in_the_header_or_an_unreadable_first_time_is_warned_of(ipf, name, first, said):
    ipf.write("d.csv", f'"{name}",y\n{first},1\nJun 2019,2\n')
    config = f"""time = {{start = 2019-01-01, step = 1, unit = "day"}}
state.x = {{initial = 0, noise = 1}}
observe.y.distribution = "normal(x, 1)"
data = {{file = "d.csv", time = "{name}"}}"""
    warnings = ipf.run(ipf.write("p.toml", config)).warnings
    assert said in warnings and bool(said) == bool(warnings)
