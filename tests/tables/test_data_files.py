import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from program import CONFIGS, read_csv

# For each file: the lines under [data], the observed value, the start, and what must come out.
DOWNLOADS = {
    "cci_chl.dat": ("", "`unbiased log10 chlorophyll a (log10 mg m-3)`", 254, "2020-02-08", -0.399),
    "sst.csv": ("", "analysed_sst", 210, "2022-01-16T12:00:00", 13.369994),
    "46097h201908qc.txt": (
        'time = ["YY", "MM", "DD", "hh", "mm"]\nmissing = {WDIR = 999, WVHT = 99}',
        "WDIR",
        4464,
        "2019-08-01",
        231,
    ),
    "co2_mm_mlo.txt": (
        'columns = ["year", "month", "date", "co2", "filled", "trend", "days"]\ntime = ["year", "month"]\nmissing = -99.99',
        "co2",
        719,
        "1958-03-01",
        315.71,
    ),
    "PB_Argos.csv": ('time = "DateTime"', "Lat", 1879, "2009-04-20T17:01:39", 70.365),
}


def walk(ipf, file, keys, value, start="1950-01-01", step=1e5, noise=1, error=1):
    return ipf.write(
        "walk.toml",
        f"time = {{start = {start}, step = {step}, unit = 'day'}}\nstate.x = {{initial = 'normal(0, 500)', noise = {noise}}}\n"
        f"observe.seen = {{value = '{value}', distribution = 'normal(x, {error})'}}\n[data]\nfile = '{file}'\n{keys}\n",
    )


@pytest.mark.parametrize("name", DOWNLOADS)
def test_downloaded_text_files_are_read_unedited(ipf, data, name):
    keys, value, times, first_time, first_value = DOWNLOADS[name]
    path = data / "as-downloaded" / name
    run = ipf.run(walk(ipf, path, keys, value), particles=20)
    observed = run["seen_observed"]
    assert (len(observed), run.table()["time"][0], observed[0]) == (times, first_time, first_value)
    lines = [line for line in path.read_text().splitlines() if line[0].isdigit()]
    if name.startswith("PB"):
        assert "read 1919 rows at 1879 times" in run.process.err
        assert set(observed) <= {float(line.split(",")[2]) for line in lines}
        return
    column = {"cci": 2, "sst": 3, "460": 5, "co2": 3}[name[:3]]
    expected = np.array([float(line.replace(",", " ").split()[column]) for line in lines])
    np.testing.assert_array_equal(observed, np.where(np.isin(expected, (999, -99.99)), np.nan, expected))
    assert ((observed == 99).sum(), np.isnan(observed).sum()) == {"460": (6, 0), "co2": (0, 7)}.get(name[:3], (0, 0))


def test_an_error_for_each_row_of_the_chlorophyll_file(ipf, data):
    value, error = DOWNLOADS["cci_chl.dat"][1], "`unbiased rmsd (log10 mg m-3)`"
    run = ipf.run(walk(ipf, data / "as-downloaded/cci_chl.dat", "", value, error=error), particles=20000)
    assert run["x_sd"][0] == pytest.approx(0.315, rel=0.02)


def test_parus_equals_the_clean_great_tits(ipf, data):
    clean, raw = (
        ipf.run("logistic", particles=20, sets={"data.file": data / name})
        for name in ("great-tits.csv", "as-downloaded/parus.csv")
    )
    assert raw.bytes == clean.bytes


def test_the_polar_bears_outlier_is_found(ipf, data):
    config = walk(ipf, data / "as-downloaded/PB_Argos.csv", 'time = "DateTime"', "Lat", noise=0.15, error=0.1)
    assert "outlier at time 2010-04-12T17:59:07: seen = 64.977" in ipf.run(config, reject_above=10).warnings


def test_the_mooring_is_read_with_its_quality_flags(ipf, data):
    path = data / "as-downloaded/mooring-PH100.nc"
    run = ipf.run(walk(ipf, path, 'time = "TIME"\nwhere = "TEMP_quality_control == 1"', "TEMP"))
    with xarray.open_dataset(path) as source, xarray.open_dataset(run.folder / "result.h5") as result:
        good = source.TEMP_quality_control.values == 1
        assert (~good).sum() == 423
        np.testing.assert_array_equal(result.seen_observed, source.TEMP.values[good])
        assert np.abs(result.time.values - source.TIME.values[good]).max() <= np.timedelta64(1, "ms")


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_packing_fill_values_and_time_units(ipf, kind):
    with netCDF4.Dataset(ipf.folder / "packed.nc", "w", format=kind) as file:
        file.createDimension("depth", 2)
        file.createDimension("n", 4)
        time = file.createVariable("time", "f8", "n")
        time.units, time[:] = "hours since 2000-01-01 06:00:00 +06:00", [36, 24, 48, 72]
        file.createVariable("flag", "i1", "n")[:] = [1, 1, 1, 4]
        packed = file.createVariable("v", "i2", ("depth", "n"), fill_value=-1)
        packed[:] = [[0, 0, 0, 0], [10, 20, -1, 40]]
        packed.scale_factor, packed.add_offset = 0.5, 100
    run = ipf.run(walk(ipf, "packed.nc", 'where = "flag == 1"', "v[1]"))
    assert run.table()["time"] == ["2000-01-02", "2000-01-02T12:00:00", "2000-01-03"]
    np.testing.assert_array_equal(run["seen_observed"], [110, 105, np.nan])


def test_plain_hdf5_shuffled_rows_and_a_saved_config_equal_the_clean_files(ipf):
    clean = ipf.run("nile")
    nile = read_csv(CONFIGS / "data/nile.csv")
    with h5py.File(ipf.folder / "nile.h5", "w") as file:
        file["year"], file["volume"] = nile["year"], nile["volume"]
    assert ipf.run("nile", sets={"data.file": "nile.h5"}).bytes == clean.bytes
    rows = [f"{v:.1f};{t:.0f}".replace(".", ",") for t, v in zip(*nile.values(), strict=True)]
    ipf.write(
        "data/nile.csv", "\r\n".join(["Le Nil à Assouan", "Volume ; YEAR", *rows[::-1], "5;1860"]).encode("latin-1")
    )
    run = ipf.run(ipf.write("nile.toml", (CONFIGS / "nile.toml").read_text().replace("\n", "\r\n").encode("utf-16")))
    assert run.bytes == clean.bytes
    assert "skipped 1 row(s) before time.start" in run.warnings


def test_a_forcing_is_interpolated_and_must_cover_the_run(ipf):
    ipf.write("wind.csv", "time,speed\n0,0\n2,\n4,8\n")
    body = "forcing.wind = {file = 'wind.csv', value = 'speed / 2'}\nstate.x = {initial = 0, drift = 'wind'}"
    run = ipf.run(ipf.problem(body, "time\n1\n3\n"), sets={"time.scheme": "rk4"})
    np.testing.assert_allclose(run["x_mean"], [0.5, 4.5])
    assert "needed from 0 to 5" in ipf.refusal(ipf.problem(body, "time\n5\n"))


def test_an_initial_ensemble_comes_from_a_file_or_from_a_result(ipf):
    members = np.random.default_rng(1).normal(size=(10, 3))
    with h5py.File(ipf.folder / "start.h5", "w") as file:
        file["x"] = members
    body = "initial.file = 'start.h5'\nstate.x.size = 3\nstate.z.initial = '2 * x[1]'\nobserve.y.distribution = 'normal(z, 2)'\noutput.particles = true"
    first = ipf.run(ipf.problem(body, "time,y\n0,\n1,1\n"), particles=30, ranks=3, resample_below=0)
    np.testing.assert_array_equal(first["x_particles"].T, np.repeat(members, 3, axis=0))
    assert first["z_mean"][0] == pytest.approx(2 * members[:, 1].mean())
    second = ipf.run(
        ipf.problem(body, "time,y\n0,\n"), particles=100000, sets={"initial.file": first.folder / "result.h5"}
    )
    np.testing.assert_allclose(second["x_mean"][0], first["x_mean"][1], atol=1e-3)
    assert "must have the shape (members, 4)" in ipf.refusal(ipf.problem(body.replace("size = 3", "size = 4")))


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_results_open_in_xarray_with_named_dimensions(ipf, engine):
    sets = {"output.particles": "true", "forecast.count": 2, "smoother.lag": 1}
    dated = ipf.run("plankton", "--until=1997-10-01", particles=10, ranks=2, sets=sets)
    with xarray.open_dataset(dated.folder / "result.h5", engine=engine) as result:
        assert result.time.values[0] == np.datetime64("1997-09-15")
        assert (result.P_quantiles.dims, result.P_particles.dims, result.P_forecast_sd.dims) == (
            ("time", "quantile"),
            ("particle",),
            ("forecast_time",),
        )
        np.testing.assert_array_equal(result.P_smoothed_mean, dated.table()["P_smoothed_mean"])
        assert (result.attrs["config"], result.attrs["seed"]) == ((CONFIGS / "plankton.toml").read_text(), 1)
    arrays = ipf.run("lorenz96", "--until=0.1", particles=10)
    with xarray.open_dataset(arrays.folder / "result.h5", engine=engine) as result:
        assert result.x_mean.sel(x_index=3).values[1] == arrays.table()["x[3]_mean"][1]
        assert list(result.y_observed.y_observed_index[:3]) == [0, 2, 4]
