"""Text files as they come, and the configs that go with them."""

import bz2
import gzip
import lzma

import exact
import numpy as np
import pytest
from program import FAULTS

WALK = "state.x = {initial = 'normal(0, 1)', noise = 1}\nobserve.y.distribution = 'normal(x, 1)'\n"
MAP = WALK.replace("noise", "next = 'x', noise")


def fault(name):
    return FAULTS / "input" / name / "p.toml"


def dated(ipf, keys, rows, start="2024-03-01", unit="day", step=1, body=WALK):
    config = ipf.problem(body + keys, rows, start=start, step=step)
    config.write_text(config.read_text().replace("time = {", f"time = {{unit = '{unit}', ", 1))
    return config


def walk_likelihood(gaps, values, first_variance=1):
    return exact.kalman(0, first_variance, [(1, gap, 1, 1, y) for gap, y in zip(gaps, values, strict=True)])[0]


@pytest.mark.parametrize(
    ("name", "sets", "gaps", "values"),
    [
        ("hhmm-read-as-hours", {}, [0, 15 / 1440, 600 / 1440], [1, 2, 3]),
        ("hhmm-three-digits", {}, [512 / 1440, 168 / 1440], [1, 2]),
        ("where-float32", {}, [1, 1], [1, 2]),
        ("epoch-tenths", {}, [1, 1], [1, 1]),
        ("rounded-decimal-years", {}, [1, 1], [1, 1]),
        ("month-ends", {}, [1, 1], [1, 1]),
        ("footer-with-year", {}, [1, 1], [0.5, 0.6]),
        ("r-write-table", {}, [1, 1], [0.5, 0.6]),
        ("undated-series", {"data.every": 2}, [0, 2, 2], [0.5, 0.7, 0.6]),
        ("where-text", {}, [1], [1]),
        ("quoted-whole-number", {}, [1], [1]),
    ],
)
def test_listed_inputs_give_the_exact_likelihood(ipf, name, sets, gaps, values):
    assert ipf.run(fault(name), sets=sets).log_likelihood == pytest.approx(walk_likelihood(gaps, values), abs=1e-9)


def test_a_start_may_be_a_sum_and_a_name_may_hold_a_quote(ipf):
    answer = walk_likelihood([2 / 12, 1 / 12, 1 / 12], [1, 2, 1], first_variance=0)
    assert ipf.run(fault("start-expression")).log_likelihood == pytest.approx(answer, abs=1e-9)
    assert ipf.run(fault("quoted-header"))["y_predicted_sd"][0] == 2
    assert (
        ipf.run(fault("quoted-header"), sets={"observe.y.distribution": 'normal(x, `a""b`)'})["y_predicted_sd"][0] == 2
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("columns-one-short", "data.csv:1: '2024-03-02 12:00:00 0.5 0.01' has 4 cells, but there are 3 columns"),
        ("undated-series", "data.every"),
        ("two-d-variable-hint", 'it has 2 values of TEMP at each time, so choose one, as in value = "`TEMP[0]`"'),
        ("xz-message", "compressed with xz"),
    ],
)
def test_listed_refusals_name_the_cause(ipf, name, message):
    assert message in ipf.refusal(fault(name))


def test_the_advice_fits(ipf):
    assert ipf.run(fault("two-d-variable-hint"), sets={"observe.TEMP.value": "`TEMP[0]`"}).summary["observations"] == 3
    error = ipf.run(fault("reject-above-advice"), expect=1).process.err.splitlines()[-1]
    assert ("cannot produce this observation" in error, "reject_above" in error) == (True, False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"time,y\n1,2\n")[:-9], "gzip file is cut short"),
        (gzip.compress(b"time,y\n1,2\n")[:-8] + bytes(8), "gzip file is damaged"),
        (gzip.compress(b"CDF\x01\0\0"), "unpack it"),
        (bz2.compress(b"time,y\n"), "bzip2"),
        (lzma.compress(b"time,y\n"), "xz"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Excel"),
        (b"<!doctype HTML>\n<title>404</title>\n", "web page"),
    ],
    ids=range(7),
)
def test_other_formats_are_named(ipf, content, message):
    assert message in ipf.refusal(ipf.problem(WALK, content))


@pytest.mark.parametrize(
    ("keys", "rows", "clocks"),
    [
        ("data.time = ['y4', 'm', 'd', 'c']", "y4,m,d,c,y\n2024,3,1,5,1\n2024,3,1,130,1\n", ["00:05:00", "01:30:00"]),
        ("data.time = ['y4', 'm', 'd', 'c']", "y4,m,d,c,y\n2024,3,1,5,1\n2024,3,1,13,1\n", ["05:00:00", "13:00:00"]),
        ("data.time = ['d', 'c']", "d,c,y\n2024-03-01,130,1\n2024-03-01,93005,1\n", ["00:01:30", "09:30:05"]),
        ("data.time = ['d', 'c']", "d,c,y\n2024-03-01,15.0,1\n2024-03-01,45.0,1\n", ["00:15:00", "00:45:00"]),
        ("data.time = ['d', 'HHMM']", "d,HHMM,y\n20240301,15,1\n", ["00:15:00"]),
        ("", "time,y\n1 Mar 2024 15,1\n1 Mar 2024 915,1\n", ["00:15:00", "09:15:00"]),
        ("data.columns = ['time', 'y']", "2024-03-01 12:00 1\n", ["12:00:00"]),
    ],
    ids=range(7),
)
def test_a_column_of_clock_times_has_one_format(ipf, keys, rows, clocks):
    assert ipf.run(dated(ipf, keys, rows)).table()["time"] == [f"2024-03-01T{clock}" for clock in clocks]


def test_a_time_of_day_that_may_have_had_its_own_column_is_doubted(ipf):
    rows = "2024-03-02 12:00:00 0.5 0.01\n"
    assert "has 4 cells" in ipf.refusal(dated(ipf, "data.time = 'date'", "date hour y\n" + rows))
    assert "data.columns lacks a name" in ipf.run(dated(ipf, "data.columns = ['time', 'flag', 'y']", rows)).warnings


@pytest.mark.parametrize(
    ("rows", "footer"),
    [
        ("time,y\n1,0.5\n2,0.6\n", "Total,1.1"),
        ("time,y\n1,0.5\n2,0.6\n", "2 rows selected."),
        ("time y\n1 0.5\n2 0.6\n", "2020 Some Body, all rights reserved"),
        ("time y\n1 0.5\n2 0.6\n", "Copyright 2020"),
        ("time|y\n1|0.5\n2|0.6\n", "(2 rows)"),
        ('"time","y"\n"a",1,0.5\n"b",2,0.6\n', "Updated,2020,3,1"),
    ],
)
def test_a_footer_is_skipped_with_a_warning_but_not_between_rows(ipf, rows, footer):
    run = ipf.run(ipf.problem(WALK, f"{rows}{footer}\n"))
    assert (list(run["y_observed"]), "skipped the text after the last row" in run.warnings) == ([0.5, 0.6], True)
    assert "data.csv:4" in ipf.refusal(ipf.problem(WALK, f"{rows}{footer}\n{rows.splitlines()[-1]}\n"))


@pytest.mark.parametrize(
    ("start", "step", "spelling"),
    [
        (1990, 1 / 12, ".2f"),
        (1990, 1 / 365, ".4f"),
        (1990.0833, 1 / 12, ".4f"),
        (0, 1 / 3, ".6g"),
        (1.7e9, 0.01, ".2f"),
        (2459000.5, 1 / 24, ".5f"),
    ],
)
@pytest.mark.parametrize("body", [MAP, WALK.replace("noise", "drift = '-0.1 * x', noise")], ids=["map", "drift"])
def test_a_time_is_on_a_step_to_the_precision_in_which_it_was_written(ipf, start, step, spelling, body):
    counts = np.cumsum(np.random.default_rng(1).integers(1, 4, 40))
    first = round(start / step) * step if start == 1990.0833 else start
    written = [format(first + count * step, spelling) for count in counts]
    rounded = ipf.run(
        ipf.problem(body, "time,y\n" + "".join(f"{time},1\n" for time in written), start=start, step=step)
    )
    clean = ipf.run(ipf.problem(body, "time,y\n" + "".join(f"{count * step},1\n" for count in counts), step=step))
    assert rounded.log_likelihood == pytest.approx(clean.log_likelihood, abs=1e-4 if start > 1e9 else 1e-7)
    assert list(rounded["time"]) == list(map(float, written))


@pytest.mark.parametrize(("step", "time"), [(1, 1.04), (1 / 12, 0.0843), (1 / 3, 0.3), (0.06, 0.25)])
def test_a_time_that_is_off_a_step_is_still_refused(ipf, step, time):
    assert "needs whole steps" in ipf.refusal(ipf.problem(MAP, f"time,y\n{time},1\n", step=step))


@pytest.mark.parametrize(
    ("start", "unit", "step", "keys", "times"),
    [
        ("2023-02-28", "month", 1, "", ["2023-03-31", "2023-04-30", "2023-05-31"]),
        ("2023-02-28", "month", 1, "", ["2023-03-28", "2023-04-28", "2023-05-28"]),
        ("2023-06-30", "month", 3, "forecast.count = 2", ["2023-09-30", "2023-12-31", "2024-03-31"]),
        ("2023-02-28", "year", 1, "", ["2024-02-29", "2025-02-28", "2026-02-28"]),
        ("2024-03-01", "second", 0.1, "", ["2024-03-01 00:00:00.1", "2024-03-01 00:00:00.2", "2024-03-01 00:00:00.3"]),
        (
            "2024-03-01",
            "hour",
            1,
            "data.time_units = 'days since 1899-12-30'",
            ["45352.0417", "45352.0833", "45352.125"],
        ),
    ],
)
def test_dates_are_on_steps_as_they_were_meant(ipf, start, unit, step, keys, times):
    run = ipf.run(dated(ipf, keys, "time,y\n" + "".join(f"{time},1\n" for time in times), start, unit, step, MAP))
    assert run.log_likelihood == pytest.approx(walk_likelihood([1] * 3, [1] * 3))
    assert unit in ("second", "hour") or run.table()["time"] == times


@pytest.mark.parametrize(
    ("keys", "rows", "values"),
    [
        ("", "y\n1\nNA\n3\n\n", [1, np.nan, 3]),
        ("", "A title\ny\nmetres\n1\n\n3\nSource: 2020\n", [1, np.nan, 3]),
        ("", "flag,y\n0,1\n,\n\n0,3\n", [1, np.nan, 3]),
        ("data.where = 'flag == 0'", "flag,y\n0,1\n1,2\n0,3\n", [1, 3]),
    ],
)
def test_rows_without_times_keep_their_places(ipf, keys, rows, values):
    run = ipf.run(ipf.problem(f"{WALK}data.every = '1 / 10'\n{keys}", rows, start=0.1))
    np.testing.assert_array_equal(run["y_observed"], values)
    assert (run["time"][0], run["time"][-1]) == (0.1, 0.3)


SITES = 'time,site,y\n2024-03-01,A,1\n2024-03-02,"St. ""B"", north",2\n2024-03-03,,3\n2024-03-04,07,4\n'


@pytest.mark.parametrize(
    ("where", "values"),
    [
        ("site != 'A'", [2, 3, 4]),
        ("'St. \"B\", north' == `site` || y > 3", [2, 4]),
        ('site == "07"', [4]),
        ("time >= '2024-03-03' && '2024-03-04' > time", [3]),
    ],
)
def test_rows_are_chosen_by_text_and_by_date(ipf, where, values):
    assert list(ipf.run(dated(ipf, f"data.where = ''' {where} '''", SITES))["y_observed"]) == values


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("data.where = 'site == A'", "put it in quotes"),
        ("data.where = \"site < 'A'\"", "== or !="),
        ("define.d = \"x + 'A'\"", "or to compare with a column"),
        ("data.every = 1\ndata.time = 'time'", "rows that have no time"),
        ("filter.particles = '10 / 4'", "expected a whole number"),
    ],
)
def test_misused_text_and_keys_are_explained(ipf, keys, message):
    assert message in ipf.refusal(dated(ipf, keys, SITES))


@pytest.mark.parametrize(
    ("keys", "rows", "message"),
    [
        ("", "time,y\n", "it has no rows"),
        ("data.where = \"site == 'a'\"", SITES, "no row has 'a' in column 'site'; did you mean 'A'?"),
        ("", "time,y\n2020-01-01,1\n", "time.start removes all its 1 row"),
        ("data.missing = 1", "time,y\n2024-03-01,1\n", "y is never assimilated"),
    ],
)
def test_data_that_come_to_nothing_say_why(ipf, keys, rows, message):
    assert message in ipf.run(dated(ipf, keys, rows)).warnings
    assert "data.where, 'flag == 1', removes all its 2 row" in ipf.run(fault("no-rows-exit-0")).warnings


def test_an_expression_does_wherever_a_number_is_wanted(ipf):
    keys = {
        "filter.particles": "2^4",
        "filter.seed": "9007199254740993",
        "smoother.lag": "0.1 * 30",
        "checkpoint.every": "2",
    }
    body = WALK + "filter.method = 'implicit'\n" + "".join(f"{key} = '{value}'\n" for key, value in keys.items())
    run = ipf.run(ipf.problem(body, "time,y\n1,1\n2,1\n3,1\n", start="'1 - 1/2'"))
    assert (run.summary["particles"], run.summary["seed"], len(run.checkpoints)) == (16, 9007199254740993, 2)
    for start in ("2003-13-01", "01/02/2003", "2003-14"):
        assert "a number, or a date" in ipf.refusal(ipf.problem(WALK, start=f"'{start}'"))


@pytest.mark.parametrize(
    ("keys", "rows", "values", "warning"),
    [
        ("data.every = 1\ndata.missing = '#DIV/0!'", "y\n1\n#DIV/0!\n3\n", [1, np.nan, 3], ""),
        ("data.every = 1", "z\ty\n0\t1\n\t\n0\t3\n", [1, np.nan, 3], ""),
        ("data.every = 1", "name,y\na,1\nb,2\nTotal,3\n", [1, 2], "skipped the text after"),
        ("data.every = 1", "y\n1\n######\n3\n", [1, 3], "is skipped as a comment"),
        ("data.every = 1", "name,y\na,ERR\nb,2\n", [2], "is not counted as a row"),
        ("data.every = 1\nobserve.y.censored_below = 1", "y\n<1\n2\n<1\n", [1, 2, 1], ""),
        ("", "ratio,time,y\n0,1,1\n#REF!,2,2\n", [1, 2], ""),
        ("", "id,time,y\na,1,1\n#2,2,2\n", [1], "is skipped as a comment"),
        ("", "time,y\n1,11\n2,12\n3,NA\n4,1", [11, 12, np.nan, 1], "may be cut short"),
        ("", "time,y\n1,11\n#2,12\n3,9\n4,12\n5,1", [11, 9, 12, 1], ""),
        ("data.every = 1", "z,y\n,-\n0,1\n0,2\n", [1, 2], "is taken for units"),
        ("data.every = 1", "z,y\nm,1\n0,1\n0,2\n", [1, 2], "is taken for units"),
        ("data.every = 1", "z,y\n,-\n0,1\n0,-\n", [np.nan, 1, np.nan], "counts as a row"),
        ("data.every = 1", "y\n-\n1\n", [np.nan, 1], "counts as a row"),
        ("data.every = 1", "z,y\n0,-\n0,1\n", [np.nan, 1], ""),
        ("data.every = 1\ndata.missing = '-'", "z,y\n,-\n0,1\n", [np.nan, 1], ""),
        ("", "#time y z\n1 1 0\n#time y z\n2 2 0\n", [1, 2], ""),
        ("", "time y z\n1 1 0\n# y against time\n2 2 0\n", [1, 2], "looks like a second header"),
        ("", gzip.compress(b"time,y\n1,1\n") + gzip.compress(b"2,2\n") + bytes(9), [1, 2], ""),
        ("", "time\ty\n8n\t14n\n1\t1\n# next\ntime\ty\n8n\t14n\n2\t2\n", [1, 2], ""),
        ("", "Source,A bank\n\nname,code,1990,1991,\nz,a,3,4,\nwhy,y,1,,\n", [1, np.nan], ""),
        ("", "part,land,1990,1991\nnorth,y,3,4\n,y,1,2\n", [1, 2], ""),
        ("", "time,1990,1991\ny,1,2\n", [1, 2], ""),
    ],
    ids=range(23),
)
def test_no_row_is_lost_or_cut_in_silence(ipf, keys, rows, values, warning):
    run = ipf.run(ipf.problem(WALK.replace("x, 1", "x, 9") + keys, rows))
    np.testing.assert_array_equal(run["y_observed"], values)
    assert warning in run.warnings if warning else not run.warnings


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("#time,y,z\n1,1,0\n#time,z,y\n2,0,2\n", "data.csv:3: '#time,z,y' looks like a second header"),
        ("time,y,z\ntime,z,y\n2,0,2\n", "data.csv:2: 'time,z,y' looks like a second header"),
        ("part,land,1990,1991\nnorth,y,3,4\nsouth,y,1,2\n", "data.csv:3: 'y' names both this line and line 2"),
        ("name,1990,1991\nz,3,4\ny,1,lots\n", "data.csv:3: 'lots' in column 'y'"),
    ],
)
def test_a_layout_that_is_in_doubt_is_refused_at_its_line(ipf, rows, message):
    assert message in ipf.refusal(ipf.problem(WALK, rows))


def test_a_label_that_differs_only_in_how_its_accents_are_stored_is_explained(ipf):
    body = "state.x = {labels = ['S\u00e3o'], initial = 0}\nobserve.y.distribution = 'normal(x[site], 1)'"
    assert "NFC" in ipf.refusal(ipf.problem(body, "time,site,y\n1,Sa\u0303o,1\n"))


def test_a_day_of_the_year_is_not_a_month(ipf):
    config = dated(ipf, "data.time = ['year', 'DOY', 'c']", "year,DOY,c,y\n2024,5,30,1\n2024,61,1230,1\n", "2024-01-01")
    assert ipf.run(config).table()["time"] == ["2024-01-05T00:30:00", "2024-03-01T12:30:00"]


@pytest.mark.parametrize("spell", [str, float, "{:.8f}".format], ids=range(3))
def test_single_precision_times_in_text_are_on_their_steps(ipf, spell):
    rows = "time,y\n" + "".join(f"{spell(np.float32(1990 + k / 12))},1\n" for k in range(1, 40))
    run = ipf.run(ipf.problem(MAP, rows, start=1990, step=1 / 12))
    assert run.log_likelihood == pytest.approx(walk_likelihood([1] * 39, [1] * 39))


def test_times_that_are_denser_than_the_steps_stay_as_they_are(ipf):
    body = "state.x = {initial = 0, drift = '1'}\n"
    times = np.arange(3, 101) / 10
    run = ipf.run(ipf.problem(body, "time\n" + "".join(f"{time}\n" for time in times), start=0.25))
    np.testing.assert_allclose(run["x_mean"], times - 0.25)
    days = np.arange(18, 33) / 100
    rows = "time\n" + "".join(f"{day}\n" for day in days)
    run = ipf.run(dated(ipf, "data.time_units = 'days since 2024-03-01'", rows, step=0.25, body=body))
    np.testing.assert_allclose(run["x_mean"], days)
