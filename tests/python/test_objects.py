"""Python's own objects on their way in and out: labels, masks, encodings, dates, time spans and saving."""

import datetime
import json
import pickle
import tomllib
import warnings

import ipf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from program import CONFIGS

pytestmark = pytest.mark.filterwarnings("error::ipf.IpfWarning")

ONCE = {"simulate": {"count": 1}}
BACKWARDS = pd.Series({"b": 2.0, "a": 1.0})
LISTS = [
    BACKWARDS,
    BACKWARDS.to_dict(),
    xr.DataArray([2.0, 1.0], {"site": ["b", "a"]}),
    xr.DataArray([2.0, 1.0], {"name": ("station", [b"b", b"a"])}, ["station"]),
    BACKWARDS.set_axis(pd.CategoricalIndex(["b", "a"])),
    BACKWARDS.astype("Int64"),
]
GRID = {"size": [2, 2], "origin": [-1, 10], "spacing": "2 / 2", "coordinates": ["lon", "lat"]}
DEPTH = xr.DataArray([[4.0, 9, 3], [2, 9, 1]], {"latitude": [11.0, 10], "longitude": [0.0, 1, 359]})
FIELDS = [DEPTH, DEPTH.T, DEPTH.to_pandas(), DEPTH.to_series(), xr.DataArray([[1.0, 2], [3, 4]], dims=["y", "x"])]
ON_GRID = [[1, 3], [2, 4]]
DAYS = pd.date_range("2020-01-02", periods=3)


def sites(initial, labels=("a", "b"), options=None, **keys):
    model = ipf.Model(**options or {}).state("x", initial, labels=list(labels), **keys)
    return model.observe("y", lambda x: ipf.normal(x, 1e-6))


def field(initial, **parameters):
    model = ipf.Model(grid=GRID, parameters=parameters).state("x", initial, grid=True)
    return model.observe("y", lambda x: ipf.normal(x, 1e-6))


def follower(start="2020-01-01", step=1, unit="day", **options):
    """Its estimate is the value that was read."""
    model = ipf.Model(start, step, unit=unit, **options).state("x", ipf.normal(0, 1e5), noise=1e5)
    return model.observe("y", lambda x: ipf.normal(x, 1e-3))


def last(problem, **settings):
    return ipf.simulate(problem, **ONCE, **settings).x.values[-1].tolist()


def read(problem, data, **settings):
    return ipf.run(problem, data, **settings).x_mean.values.round(3).tolist()


@pytest.mark.parametrize("given", LISTS)
def test_a_list_is_matched_by_label_wherever_it_is_given(given, tmp_path):
    assert last(sites(given)) == last(sites(lambda: given)) == last(sites(ipf.normal(given, 1e-300))) == [1, 2]
    assert last(sites("k", options={"parameters": {"k": given}})) == [1, 2]
    assert last(sites(0, min=given)) == [1, 2]
    for trace in (True, False):
        assert last(sites(0, options={"trace": trace}, next=lambda: given)) == [1, 2]
    (tmp_path / "sites.toml").write_text(text := sites("k", options={"parameters": {"k": [0, 0]}}).to_toml())
    assert last(tmp_path / "sites.toml", parameters={"k": given}) == [1, 2]
    assert last(tomllib.loads(text) | {"parameters": {"k": given}}) == [1, 2]
    estimate = ipf.Filter(sites(ipf.normal(0, 9))).assimilate(1, {"y": given})
    np.testing.assert_allclose(estimate.x_mean, [1, 2])


def test_a_matrix_is_matched_along_both_axes_and_labels_may_be_numbers():
    table = pd.DataFrame([[3.0, 4], [1, 2]], ["b", "a"], ["a", "b"])
    square = pd.DataFrame([[4.0, 3], [2, 1]], columns=["b", "a"])
    for given in (table, table.T.to_dict(), table.stack(), xr.DataArray(table), square):
        assert last(sites("k[i, 0] + 10 * k[i, 1]", options={"parameters": {"k": given}})) == [21, 43]
    assert last(sites("k", [7, 5], {"parameters": {"k": pd.Series({5: 2, 7: 1})}})) == [1, 2]
    assert last(sites(pd.Series([1, 2]), [1, 2])) == [1, 2]


@pytest.mark.parametrize("given", FIELDS)
def test_a_field_is_matched_by_its_coordinates(given):
    assert last(field("depth", depth=given)) == last(field(given)) == ON_GRID
    np.testing.assert_allclose(ipf.Filter(field(ipf.normal(0, 9))).assimilate(1, {"y": given}).x_mean, ON_GRID)


def test_a_field_may_lack_an_axis_and_an_observation_some_elements():
    assert last(field(DEPTH.isel(latitude=0))) == [[3, 3], [4, 4]]
    np.testing.assert_allclose(ipf.Filter(sites(ipf.normal(0, 9))).assimilate(1, {"y": {"b": 2}}).x_mean, [0, 2])
    masked = np.ma.masked_equal([-999, 2], -999)
    np.testing.assert_allclose(ipf.Filter(sites(ipf.normal(0, 9))).assimilate(1, {"y": masked}).x_mean, [0, 2])


@pytest.mark.parametrize("trace", [True, False])
def test_a_step_may_return_labels_but_not_combine_them_by_position(trace):
    for kind in (dict, pd.Series):
        step = sites([1, 2], options={"trace": trace}, next=lambda x, kind=kind: kind({"b": 10 * x[1], "a": -x[0]}))
        assert last(step) == [-1, 20]
    assert last(sites([1, 2], options={"trace": trace}, next=lambda x: x * BACKWARDS["b"])) == [2, 4]
    for step in (lambda x: BACKWARDS * x, lambda x: x * BACKWARDS, lambda x: x + BACKWARDS.values @ x):
        with pytest.raises(ipf.InputError, match="state.x.next.*by position.*parameter"):
            last(sites([1, 2], options={"trace": trace}, next=step))


def test_a_bridge_ends_at_labelled_values():
    result = ipf.bridge(sites(0, noise=1), particles=20, bridge={"until": 2, "end": {"x": BACKWARDS}})
    np.testing.assert_allclose(result.x_mean[-1], [1, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sites("k", options={"parameters": {"k": np.ma.masked_equal([1, -9], -9)}}), r"k: the element \[1\] is masked"),
        (sites("k", options={"parameters": {"k": {"a": 1, "c": 2}}}), "parameters.k: it lacks the label 'b'"),
        (sites("k", options={"parameters": {"k": DAYS.values[:2]}}), "parameters.k: a date is no number"),
        (sites(np.ma.masked_equal([1, -9], -9)), "state.x.initial.*masked"),
        (sites(pd.Series([1, 2, 3], ["a", "b", "a"])), "state.x.initial: it has the label 'a' twice"),
        (field(DEPTH.assign_coords(latitude=[11.5, 10.5])), "lacks the point lat = 10"),
        (field(xr.DataArray(np.eye(2), {"p": [5, 6], "q": [7, 8]})), "either way round"),
        (follower(0, pd.Timedelta("1h"), None), "time.step.*set time.unit"),
        (follower(step=pd.Timedelta("30D"), unit="month"), "time.step.*no fixed number"),
        (follower(np.datetime64("-0500-01-01")), "years 0 to 9999"),
    ],
)
def test_what_cannot_be_matched_is_refused(model, message):
    with pytest.raises(ipf.InputError, match=message):
        last(model)


def test_foreign_labels_are_not_taken_in_silence():
    with pytest.warns(ipf.IpfWarning, match="parameters.k.*order given"):
        last(sites("k", options={"parameters": {"k": {"p": 1, "q": 2}}}))


def test_a_dict_of_data_is_matched_by_index_and_label():
    model, wide = (
        sites(ipf.normal(0, 9), noise=9),
        pd.DataFrame({"b": [4, 2], "a": [3, 1]}, pd.Index([2, 1], name="time")),
    )
    for values in (wide, xr.DataArray(wide).T, {"b": [2, 4], "a": [1, 3]}):
        assert read(model, {"time": [1, 2], "y": values}) == [[1, 2], [3, 4]]
    assert read(model, {"y": wide}) == [[1, 2], [3, 4]]
    assert read(follower(0), {"time": pd.Series([1, 2]), "y": pd.Series([6, 5], [1, 0])}) == [5, 6]
    with pytest.raises(ipf.InputError, match="y has another index"):
        ipf.run(follower(0), {"time": pd.Series([1, 2]), "y": pd.Series([6, 5], [1, 2])})


def test_a_changed_simulation_is_read_as_it_is_now():
    model = ipf.Model().state("x", ipf.normal(0, 9), size=2, noise=9).observe("y", lambda x: ipf.normal(x, 1e-6))
    made = ipf.simulate(model, simulate={"count": 2})
    expected = made.y.values.round(3).tolist()
    turned = made.transpose().isel(y_index=[1, 0])
    assert read(model, turned) == read(model, turned[["y"]].assign_attrs(command="")) == expected
    assert read(model, made.assign(y=made.x)) == made.x.values.round(3).tolist()


def test_the_values_in_memory_are_filtered():
    data = xr.Dataset({"y": ("time", [6.85, 290, -1], {"valid_range": [0, 100], "note": None})}, {"time": DAYS})
    data.y.encoding = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 281, "_FillValue": -32767}
    data.time.encoding = {"units": "days since 1900-01-01", "dtype": "int8"}
    assert read(follower(), data) == [6.85, 290, -1]
    assert data.y.encoding["dtype"] == "int16"
    forced = ipf.Model("2020-01-02", unit="day").forcing("f", data.y).state("x", 0, next="f")
    assert last(forced.observe("y", "normal(x, 1)")) == 6.85
    whole = xr.DataArray(np.array([1, 65535, 3], "u2"), {"time": DAYS}, name="y")
    assert read(follower(), whole) == [1, 65535, 3]
    assert read(follower(), whole.assign_attrs(scale_factor=0.5, _FillValue=65535)) == [0.5, 0.5, 1.5]
    with pytest.warns(ipf.IpfWarning, match="scale_factor is ignored"):
        assert read(follower(), data.y.assign_attrs(scale_factor=0.5)) == [6.85, 290, -1]


def days_of(times):
    return [str(each)[:10] for each in np.atleast_1d(times.values)]


@pytest.mark.parametrize("year", ["0800", "1500", "2260", "9000"])
def test_dates_keep_their_meaning_in_any_century(year, tmp_path):
    model = follower(np.datetime64(year), np.timedelta64(24, "M"), "year")
    expected = [f"{int(year) + k:04}-01-01" for k in (2, 4)]
    made = ipf.simulate(model, simulate={"count": 2})
    result = ipf.run(model, made, output={"between": 1})
    assert days_of(made.time) == days_of(result.time) == expected
    assert days_of(ipf.twin(model, repeats=2, simulate={"count": 2}).time) == expected
    for times in (
        np.array(expected, "M8[D]"),
        pd.PeriodIndex([pd.Period(year=int(each[:4]), freq="Y") for each in expected]),
    ):
        assert days_of(ipf.run(model, {"time": times, "y": [1, 2]}).time) == expected
    assert days_of(ipf.run(model, made.y).time) == expected
    live = ipf.Filter(model)
    assert days_of(live.assimilate(made.time[0], {"y": made.y[0]}).time) == expected[:1]
    assert live.time == np.datetime64(expected[0])
    ipf.plot(result, truth=made)
    result.to_netcdf(tmp_path / "result.nc")


SPANS = pd.to_timedelta([24, 48, 72], "h")


@pytest.mark.parametrize(
    "data",
    [
        xr.Dataset({"y": ("time", [1.0, 2, 3])}, {"time": SPANS}),
        pd.DataFrame({"y": [1, 2, 3]}, SPANS),
        pd.DataFrame({"y": [1, 2, 3], "time": SPANS}),
        {"y": [1, 2, 3], "time": np.array([1, 2, 3], "m8[D]")},
        {"y": [1, 2, 3], "time": list(SPANS.to_pytimedelta())},
    ],
)
def test_times_that_are_spans_take_the_models_unit(data):
    assert ipf.run(follower(0, unit="hour"), data).time.values.tolist() == [24, 48, 72]
    with pytest.raises(ipf.InputError, match="set time.unit"):
        ipf.run(follower(0, unit=None), data)


@pytest.mark.parametrize("span", [np.timedelta64(43200 * 10**9, "ns"), pd.Timedelta("12h"), datetime.timedelta(0.5)])
def test_a_span_serves_wherever_a_time_is_counted(span):
    config = tomllib.loads(follower(step=span, parameters={"delay": span}).to_toml())
    assert config["time"]["step"] == config["parameters"]["delay"] == 0.5
    model = follower(0, span)
    assert ipf.simulate(model, simulate={"count": 1, "every": 3 * span}).time.values.tolist() == [1.5]
    assert ipf.Filter(model).assimilate(span, {"y": span}).x_mean == pytest.approx(0.5)
    assert read(model, {"time": [0.5, 1], "y": [span, span]}, until=span, checkpoint={"every": 2 * span}) == [0.5]


def test_dates_a_fraction_of_a_millisecond_apart_stay_apart():
    model, times = follower(step=1e-4, unit="second"), pd.date_range("2020-01-01", periods=3, freq="200us")
    for data in (pd.Series([1, 2, 3], times, name="y"), xr.DataArray([1, 2, 3], {"time": times}, name="y")):
        np.testing.assert_array_equal(ipf.run(model, data).time, times)
    with pytest.raises(ipf.InputError, match="make time.start a date"):
        ipf.run(follower(0), data)
    spaced = {"every": pd.Timedelta("2D")}
    assert ipf.run(follower(0, data=spaced), data).time.values.tolist() == [0, 2, 4]


def test_every_result_saves_and_opens_again(tmp_path):
    warnings.simplefilter("ignore", ipf.IpfWarning)
    nile, walk = CONFIGS / "nile.toml", ipf.Model(parameters={"q": 1}).state("x", 0, noise="q")
    rows = ipf.simulate(walk.observe("y", "normal(x, 1)"), simulate={"count": 12})
    methods = {"likelihood": 2, "metropolis": 40, "robbins_monro": 2, "discriminant": 2}
    fits = [
        ipf.fit(walk, rows, particles=50, fit={"q": [0.1, 9], "method": method, "iterations": count})
        for method, count in methods.items()
    ]
    live = ipf.Filter(sites(ipf.normal(0, 1)))
    results = [
        *fits,
        rows,
        ipf.run(nile, method="letkf", output={"between": 1}),
        ipf.run(follower(), {"time": DAYS, "y": [0, 0, 1e9]}, output={"between": 2}, forecast={"count": 2}),
        ipf.run(CONFIGS / "lakes.toml"),
        ipf.simulate(CONFIGS / "lakes.toml"),
        ipf.twin(nile, repeats=2, simulate={"count": 5}),
        ipf.bridge(CONFIGS / "transition.toml", particles=20),
        live.assimilate(1, {"y": [0, 1]}),
        live.ensemble(),
    ]
    for engine in ("netcdf4", "h5netcdf"):
        for k, result in enumerate(results):
            result.to_netcdf(path := tmp_path / f"{engine}-{k}.nc", engine=engine)
            again = xr.load_dataset(path, engine=engine)
            assert again.equals(result) and set(again.attrs) == set(result.attrs)
            if k < len(fits):
                assert json.loads(again.attrs["parameters"]) == {"q": result.attrs["parameters"]["q"]}
    pickle.loads(pickle.dumps(fits[1])).isel(chain=0).to_netcdf(tmp_path / "part.nc")


@pytest.mark.parametrize("row", [BACKWARDS, xr.DataArray(BACKWARDS)])
def test_a_list_of_labelled_rows_is_matched_by_label(row):
    model = ipf.Model().state("x", ipf.normal(0, 10), labels=["a", "b"]).observe("y", lambda x: ipf.normal(x, 1))
    result = ipf.run(model, {"time": [1, 2], "y": [row, row[::-1]]})
    np.testing.assert_array_equal(result.y_observed, [[1, 2], [1, 2]])


def test_dates_over_three_centuries_are_saved(tmp_path):
    model = ipf.Model("1700-01-01", unit="year").state("x", 0, noise=1).observe("y", "normal(x, 1)")
    result = ipf.run(model, {"time": np.array(["1700", "2020"], "M8[D]"), "y": [1, 2]})
    result.to_netcdf(tmp_path / "saved.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "saved.nc").time, result.time)
