"""NetCDF and HDF5 files as they come, against what netCDF4 and cftime make of them."""

import shutil

import cftime
import exact
import h5py
import netCDF4
import numpy as np
import pytest
from program import FAULTS, Result, wait_until

FOLDER = FAULTS / "input/netcdf"
KINDS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def read(ipf, file, config="dates", **sets):
    return ipf.run(FOLDER / f"{config}.toml", sets={"data.file": FOLDER / file, **sets})


def make(path, kind="NETCDF4", rows=None, units="days since 2000-01-01", times=(1, 2, 3), time_type="f8", **variables):
    """Each variable is its type, its values as they are stored, and its attributes."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "odd"
        file.createDimension("time", rows)
        for name, (dtype, values, attributes) in {"time": (time_type, times, {"units": units}), **variables}.items():
            values = np.array(values, dtype=object if dtype is str else None)
            for axis, length in enumerate(values.shape[1:]):
                file.createDimension(f"{name}{axis}", length)
            variable = file.createVariable(name, dtype, ["time", *(f"{name}{k}" for k in range(values.ndim - 1))])
            variable[:] = values
            variable.setncatts(attributes)
    return path


@pytest.mark.parametrize("file", ["whole.nc", "fill_u2.nc", "fill_i8.nc"])
def test_values_are_those_that_netcdf4_gives(ipf, file):
    with netCDF4.Dataset(FOLDER / file) as source:
        values = source["y"][:].astype(float).filled(np.nan)
    run = read(ipf, file)
    np.testing.assert_array_equal(run["y_observed"], values)
    assert run.log_likelihood == pytest.approx(exact.kalman(15, 9, [(1, 1, 1, 4, y) for y in values])[0])


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_every_types_default_fill_is_missing(ipf, dtype):
    file = make(ipf.folder / "a.nc", y=(dtype, np.array([7, netCDF4.default_fillvals[dtype], 9], dtype), {}))
    np.testing.assert_array_equal(read(ipf, file)["y_observed"], [7, np.nan, 9])


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "values"),
    [
        ("i1", [-56, -1, 3], {"_Unsigned": "true", "missing_value": np.int16(255)}, [200, np.nan, 3]),
        ("f4", [0.5, -99.9, 3], {"missing_value": "-99.9"}, [0.5, np.nan, 3]),
        ("f8", [0.5, -99.9, 3], {"missing_value": np.float32(-99.9)}, [0.5, np.nan, 3]),
        ("f4", [0.1, 0.05, 3], {"valid_max": 0.1}, [np.float32(0.1), np.float32(0.05), np.nan]),
        ("i2", [2, 4, 60], {"scale_factor": 0.5, "valid_range": np.int16([0, 50])}, [1, 2, np.nan]),
        ("i2", [2, 60, 200], {"scale_factor": 0.5, "valid_range": np.float32([0, 50])}, [1, 30, np.nan]),
    ],
)
def test_attributes_of_another_type_than_their_variable(ipf, dtype, stored, attributes, values):
    np.testing.assert_array_equal(
        read(ipf, make(ipf.folder / "a.nc", y=(dtype, stored, attributes)))["y_observed"], values
    )


def test_a_valid_range_that_surprises_is_named(ipf):
    run = read(ipf, "range.nc")
    assert "range.nc: y: its valid_range" in run.warnings
    np.testing.assert_allclose(run["y_observed"], read(ipf, "whole.nc")["y_observed"], atol=0.006)
    file = make(ipf.folder / "a.nc", y=("f8", [280, 281, 282], {"valid_range": [-5.0, 40.0]}))
    assert "its valid_range makes 3 of 3 values missing" in read(ipf, file).warnings


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [None, 3])
def test_a_file_that_is_cut_anywhere_is_refused(ipf, kind, rows):
    file = make(ipf.folder / "a.nc", kind, rows, flag=("i1", [[1, 2, 3]] * 3, {"note": "x"}), y=("f8", [7, 8, 9], {}))
    assert list(read(ipf, file)["y_observed"]) == [7, 8, 9]
    content = file.read_bytes()
    for size in [*np.linspace(9, len(content) - 2, 6).astype(int), len(content) - 1]:
        file.write_bytes(content[:size])
        assert "cut short" in ipf.refusal(FOLDER / "dates.toml", sets={"data.file": file})
    assert "cut short" in ipf.refusal(FOLDER / "ens.toml", sets={"initial.file": file})


def test_a_service_waits_for_the_rest_of_a_file(ipf):
    ipf.write("inbox/a.nc", (FOLDER / "cut.nc").read_bytes())
    flags = ("--inbox=inbox", "--settle=0s", "--until=2000-07-19")
    with open(ipf.folder / "log", "w") as log:
        process = ipf.start(*ipf.arguments(FOLDER / "dates.toml", command="serve", flags=flags), stderr=log)
    wait_until(lambda: "a.nc waits" in (ipf.folder / "log").read_text())
    shutil.copy(FOLDER / "whole.nc", ipf.folder / "inbox/a.nc")
    ipf.finish(process)
    Result(ipf.folder / "out").assert_same_as(read(ipf, "whole.nc"))


@pytest.mark.parametrize(("file", "warning"), [("ens.nc", ""), ("ensfill.nc", "1 of 50 members")])
def test_an_initial_ensemble_is_unpacked_and_loses_its_missing_members(ipf, file, warning):
    with netCDF4.Dataset(FOLDER / file) as source:
        members = source["x"][:].compressed().astype(float)
    sets = {"initial.file": FOLDER / file, "data.file": ipf.write("start.csv", "time,y\n2000-01-01,\n")}
    run = ipf.run(FOLDER / "ens.toml", ranks=2, particles=3 * len(members), sets=sets)
    assert (run["x_mean"][0], run["x_sd"][0]) == pytest.approx((members.mean(), members.std()))
    assert warning in run.warnings


@pytest.mark.parametrize("config", ["map", "numeric"])
def test_single_precision_times_are_on_their_steps(ipf, config):
    single, double = read(ipf, "f32.nc", config), read(ipf, "f64.nc", config)
    assert single.log_likelihood == pytest.approx(double.log_likelihood, abs=1e-9)
    np.testing.assert_allclose(single["time"], double["time"], rtol=1e-14)


def test_single_precision_dates_and_years_are_on_their_steps(ipf):
    y = ("f8", [15, 15, 15], {})
    answer = exact.kalman(15, 9, [(1, 1, 1, 4, 15)] * 3)[0]
    hours = make(
        ipf.folder / "a.nc", units="days since 1950-01-01", times=18262 + np.arange(1, 4) / 24, time_type="f4", y=y
    )
    run = read(ipf, hours, **{"time.unit": "hour", "state.x.next": "x"})
    assert (run.table()["time"][0], run.log_likelihood) == ("2000-01-01T01:00:00", pytest.approx(answer))
    years = make(ipf.folder / "b.nc", times=1990 + np.arange(1, 4) / 365, time_type="f4", y=y)
    assert read(ipf, years, "map", **{"time.start": 1990, "time.step": 1 / 365}).log_likelihood == pytest.approx(answer)


@pytest.mark.parametrize("file", ["unsigned-zone.nc", "hrs.nc", "julian.nc", "year1.nc"])
def test_dates_are_those_that_cftime_gives(ipf, file):
    with netCDF4.Dataset(FOLDER / file) as source:
        units = source["time"].units
        dates = cftime.num2date(source["time"][:], units, getattr(source["time"], "calendar", "standard"))
    for sets in ({}, {"data.time_units": units}):
        assert read(ipf, file, **sets).table()["time"] == [date.isoformat().removesuffix("T00:00:00") for date in dates]


@pytest.mark.parametrize(
    ("zone", "clock"), [("+100", "11:00"), ("-6:00", "18:00"), ("+0530", "06:30"), ("1:00", "11:00"), ("UTC", "12:00")]
)
def test_zones_are_those_of_udunits(ipf, zone, clock):
    file = make(ipf.folder / "a.nc", units=f"days since 2000-1-1 12:0:0 {zone}", y=("f8", [1, 2, 3], {}))
    assert read(ipf, file).table()["time"][0] == f"2000-01-02T{clock}:00"
    assert read(ipf, "zone-100.nc").table()["time"][0] == "2000-01-01T23:00:00"


@pytest.mark.parametrize("file", ["userblock.h5", "grow.h5"])
def test_plain_hdf5_with_a_user_block_or_a_growing_dataset(ipf, file):
    with h5py.File(FOLDER / file) as source:
        np.testing.assert_array_equal(read(ipf, file, "numeric")["y_observed"], source["y"])


def test_any_elements_of_a_wide_variable_are_read(ipf):
    values = np.random.default_rng(1).normal(size=(5000, 3, 4))
    file = make(ipf.folder / "a.nc", times=np.arange(5000), y=("f8", values, {}))
    sets = {
        "state.x.size": 12,
        "observe.y.stride": 3,
        "observe.y.offset": 5,
        "observe.y.distribution": "normal(x, 2 + `y[1]`^2)",
    }
    run = read(ipf, file, "map", **sets, **{"time.step": 1})
    np.testing.assert_array_equal(run["y_observed"], values.reshape(5000, 12)[:, 5::3])


@pytest.mark.parametrize(
    "where", ["name == 'b c'", "letters == 'bc'", "packed == 0.3", "single <= 0.1 && single >= 0.1"]
)
def test_rows_are_chosen_by_what_was_meant(ipf, where):
    file = make(
        ipf.folder / "a.nc",
        y=("f8", [7, 8, 9], {}),
        name=(str, ["a", "b c", ""], {}),
        letters=("S1", [[b"a", b"", b""], [b"b", b"c", b" "], [b"b", b"c", b"d"]], {}),
        packed=("i2", [1, 3, 7], {"scale_factor": 0.1}),
        single=("f4", [0, 0.1, 0.2], {}),
    )
    assert list(read(ipf, file, **{"data.where": where})["y_observed"]) == [8]


def test_a_variable_without_times_is_explained_or_spaced(ipf):
    with h5py.File(ipf.folder / "a.h5", "w") as file:
        file["time"], file["y"] = [1.0, 2.0], [7.0, 8.0, 9.0]
    assert "none is that of the 2 times" in ipf.refusal(FOLDER / "map.toml", sets={"data.file": ipf.folder / "a.h5"})
    assert list(read(ipf, ipf.folder / "a.h5", "map", **{"data.every": 0.1})["y_observed"]) == [7, 8, 9]


def test_dates_as_text_and_a_code_among_packed_values(ipf):
    y = ("i2", [150, -999], {"scale_factor": np.float32(0.1)})
    file = make(ipf.folder / "a.nc", times=["2000-01-02", "2000-01-03T06:00Z"], time_type=str, y=y)
    run = read(ipf, file, **{"data.missing": -99.9})
    assert (run.table()["time"], run.summary["observations"]) == (["2000-01-02", "2000-01-03T06:00:00"], 1)


def test_a_field_of_errors_needs_both_its_indices(ipf):
    errors = np.arange(1.0, 37).reshape(3, 4, 3)
    file = make(ipf.folder / "a.nc", y=("f8", 0 * errors, {}), err=("f8", errors, {}))
    config = ipf.problem("grid.size = [4, 3]\nstate.u = {grid = true, initial = 0}", "time\n")

    def sets(sd):
        return {"data.file": file, "observe.y.distribution": f"normal(u, {sd})"}

    run = ipf.run(config, sets=sets("err[i, j]"))
    assert run.log_likelihood == pytest.approx(-np.log(np.sqrt(2 * np.pi) * errors).sum())
    assert "one index" not in run.warnings
    assert "with one index only its first 4 values are read" in ipf.run(config, sets=sets("err[i]")).warnings
    assert "err[i, j]" in ipf.refusal(config, sets=sets("err"))
    wide = ipf.write(
        "wide.csv",
        'time,"err[0,0]",' + ",".join(f'"y[{k // 3},{k % 3}]"' for k in range(12)) + "\n1" + ",1" * 13 + "\n",
    )
    assert "as in err[i, j]" in ipf.refusal(config, sets={**sets("err"), "data.file": wide})
