"""The commands as Python functions, and the filter that steps."""

import signal
import threading
import tomllib

import ipf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ipf.native import advice_for
from program import CONFIGS, ROOT, Result, wait_until

NILE = CONFIGS / "nile.toml"
FLOWS = pd.read_csv(CONFIGS / "data/nile.csv")
DATED = {
    "time": {"start": np.datetime64("2020-01-01"), "step": 1, "unit": "day"},
    "state": {"x": {"initial": "normal(0, 1)", "noise": 1}},
    "observe": {"y": {"distribution": "normal(x, 1)"}},
}
DAYS = pd.to_datetime(["2020-01-02", "2020-01-04", "2020-01-05"])
VALUES = [1.0, np.nan, 3.0]


def test_a_run_is_the_command_lines(cli, tmp_path):
    expected = cli.run("nile", method="implicit", particles=300, sets={"smoother.lag": 2})
    for problem in (NILE, tomllib.loads(NILE.read_text())):
        result = ipf.run(problem, FLOWS, method="implicit", particles=300, smoother={"lag": 2})
        with xr.open_dataset(expected.folder / "result.h5") as stored:
            xr.testing.assert_equal(result, stored)
        assert (result.attrs["log_likelihood"], result.attrs["trust"]) == (expected.log_likelihood, "good")
    xr.testing.assert_equal(ipf.open(expected.folder), result)
    result.to_netcdf(tmp_path / "again.nc")


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"time": DAYS, "y": VALUES, "note": ['a,"b"', "#c\nd", None]}),
        pd.DataFrame({"y": pd.array([1, None, 3], "Int64")}, DAYS),
        pd.DataFrame({"y": VALUES}, DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        pd.Series(VALUES, DAYS.to_period("D"), name="y"),
        xr.Dataset({"y": ("time", VALUES)}, {"time": DAYS}),
        xr.DataArray(VALUES, {"time": DAYS}, name="y"),
        {"time": DAYS, "y": np.ma.masked_equal([1, -999, 3], -999)},
        pd.DataFrame({"note": ["#1", "#2", "#3"], "day": DAYS.date, "y": VALUES}),
        pd.DataFrame({"y": VALUES}, DAYS.rename("date")),
        xr.Dataset({"y": ("valid_time", VALUES)}, {"valid_time": DAYS}),
    ],
)
def test_data_come_in_many_forms(data):
    result = ipf.run(DATED, data)
    np.testing.assert_array_equal(result.time, DAYS)
    gain = (2 / 3 + 3) / (2 / 3 + 4)
    np.testing.assert_allclose(result.x_mean, [2 / 3, 2 / 3, 2 / 3 + gain * (3 - 2 / 3)], rtol=1e-12)


@pytest.mark.parametrize("name", ["lorenz63", "lorenz96", "lakes", "heat", "plankton"])
def test_a_simulation_serves_as_data_and_as_truth(cli, name):
    config, settings = CONFIGS / f"{name}.toml", {"simulate": {"count": 5}} if "lorenz" in name else {}
    made = ipf.simulate(config, out=cli.folder / "made", **settings)
    results = [ipf.run(config, data, particles=20) for data in (made, cli.folder / "made/observations.csv")]
    xr.testing.assert_equal(*results)
    assert ipf.plot(results[0], truth=made).findobj(lambda part: "truth" in getattr(part, "get_text", str)())


def test_twins_bridges_and_checks(cli):
    twin = ipf.twin(NILE, repeats=3, simulate={"count": 9})
    expected = cli.run("nile", "--repeats=3", command="twin", sets={"simulate.count": 9})
    assert twin.attrs["rmse"] == expected.summary["rmse"]
    np.testing.assert_array_equal(twin.level_error_sd, expected.table("twin.csv")["level_error_sd"])
    assert ipf.bridge(CONFIGS / "transition.toml", particles=50).x_paths.sizes["particle"] == 50
    assert ipf.check(NILE) == cli.call("check", NILE).out
    assert "level_coverage" in [axes.get_ylabel() for axes in ipf.plot(twin).axes]


@pytest.mark.parametrize("version", [1, 2])
def test_stored_results_open(version):
    folder = ROOT / f"tests/storage/samples/version-{version}"
    np.testing.assert_array_equal(ipf.open(folder).log_likelihood, Result(folder).table()["log_likelihood"])


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        ((NILE,), {"particle": 5}, "filter.particle.*particles"),
        ((NILE, FLOWS.assign(volume=[1, 2, "many", *range(97)])), {}, r"the data, row 2 \(from 0\).*many"),
        ((NILE, FLOWS.drop(columns="volume")), {}, "volume"),
        ((NILE, FLOWS.values), {}, "data is a data frame"),
        (({**DATED, "state": {"x": {"initial": len}}},), {}, "functions belong in an ipf.Model"),
        (({**DATED, "state": {"x": {"initial": "1 +"}}}, {"time": DAYS, "y": VALUES}), {}, "^the problem: state.x"),
        (("absent.toml",), {}, "absent.toml"),
    ],
)
def test_bad_input_raises_our_message(arguments, settings, message):
    with pytest.raises(ipf.InputError, match=message):
        ipf.run(*arguments, **settings)


def test_warnings_point_to_the_caller_and_failures_raise():
    with pytest.warns(ipf.IpfWarning, match="standard deviations") as caught:
        result = ipf.run(DATED, {"time": DAYS, "y": [0, 0, 50]})
    assert (caught[0].filename, str(caught[0].message)) == (__file__, result.attrs["warnings"][0])
    with pytest.raises(ipf.RunError, match="weight zero"):
        ipf.run(DATED, {"time": DAYS, "y": [1, 2, 3]}, observe={"y": {"distribution": "poisson(0 * x)"}})


def test_a_folder_is_kept_resumed_and_never_overwritten_unasked(tmp_path):
    settings = {"method": "implicit", "particles": 100, "out": tmp_path / "out"}
    assert int(ipf.run(NILE, until=1900, **settings).time[-1]) == 1900
    with pytest.raises(ipf.InputError, match="overwrite=True"):
        ipf.run(NILE, **settings)
    xr.testing.assert_equal(ipf.run(NILE, resume=True, **settings), ipf.run(NILE, overwrite=True, **settings))


@pytest.mark.parametrize("name", ["lorenz63", "lorenz96", "lakes"])
def test_a_filter_steps_as_a_run_does_and_goes_on_from_a_file(tmp_path, name):
    config = CONFIGS / f"{name}.toml"
    rows = pd.read_csv(CONFIGS / f"data/{name}-simulated.csv", comment="#")[:12]
    whole, live = ipf.run(config, rows), ipf.Filter(config)
    for time, values in rows.groupby("time"):
        estimate = live.assimilate(time, values)
        live.save(tmp_path / "state.h5")
        live = ipf.Filter(config).load(tmp_path / "state.h5")
    for variable in estimate:
        np.testing.assert_array_equal(estimate[variable], whole[variable][-1], err_msg=variable)
    assert live.time == time
    with pytest.raises(ipf.InputError, match="time"):
        live.assimilate(0)


def test_the_ensemble_has_the_estimates_mean():
    live = ipf.Filter(DATED, method="bootstrap", resample_below=0)
    estimate, ensemble = live.assimilate(DAYS[0], {"y": 1}), live.ensemble()
    assert float(ensemble.x.weighted(np.exp(ensemble.log_weight)).mean()) == pytest.approx(float(estimate.x_mean))
    with pytest.raises(ipf.InputError, match="'z'"):
        live.assimilate(DAYS[1], {"z": 1})


def test_a_filter_takes_labelled_columns_and_keeps_its_verdict(tmp_path):
    model = ipf.Model().state("x", ipf.normal(0, 1), labels=["a", "b"]).observe("y", lambda x: ipf.normal(x, 1))
    live = ipf.Filter(model)
    np.testing.assert_allclose(live.assimilate(0, {"b": 4, "a": 2}).x_mean, [1, 2])
    with pytest.warns(ipf.IpfWarning):
        assert [live.assimilate(k, {"a": 99 * (-1) ** k}).trust for k in range(1, 20)][-1] == "lost"
    live.save(tmp_path / "state.h5")
    assert ipf.Filter(model).load(tmp_path / "state.h5").assimilate(20).trust == "lost"


def test_other_threads_run_during_a_job(tmp_path):
    settings = {"particles": 50000, "out": tmp_path, "checkpoint": {"every": 100}}
    worker = threading.Thread(target=ipf.run, args=[CONFIGS / "volatility.toml"], kwargs=settings)
    worker.start()
    wait_until(lambda: (tmp_path / "summary.json").exists())
    assert Result(tmp_path).summary["status"] == "running"
    worker.join()


def test_ctrl_c_stops_with_a_checkpoint_and_a_bar_shows_progress(cli, script):
    process = script("ipf.run(CONFIGS + '/volatility.toml', particles=2000000, out='out', progress=True)")
    shown = ""
    while "/500" not in shown:
        shown += (letter := process.stderr.read(1))
        assert letter, shown
    process.send_signal(signal.SIGINT)
    assert cli.finish(process, -signal.SIGINT).err.endswith("KeyboardInterrupt\n")
    assert Result(cli.folder / "out").summary["status"] == "stopped"
    assert Result(cli.folder / "out").checkpoints


def test_two_ranks_give_the_same_bits_and_the_same_errors(cli, script):
    text = """
        from mpi4py import MPI
        import python_models as models, pytest, warnings, xarray
        world, data = MPI.COMM_WORLD, CONFIGS + "/data/lorenz%d-simulated.csv"
        result = ipf.run(models.lorenz63(), data % 63, comm=world, out="out")
        assert result.attrs["ranks"] == 2
        called = [ipf.run(models.lorenz96(False), data % 96, until=0.5, comm=comm) for comm in (world, None)]
        xarray.testing.assert_equal(*called)
        with pytest.raises(ipf.InputError, match="absent.csv"):
            ipf.run(models.lorenz63(), "absent.csv", comm=world)
        failing = models.lorenz96(False).state("x", "normal(0, 1)", size=40, next=lambda x: x * (1 / (1 - world.rank)))
        with pytest.raises(ZeroDivisionError if world.rank else ipf.RunError):
            ipf.run(failing, data % 96, comm=world)
        with pytest.raises(ipf.InputError, match="different problems"):
            ipf.run(models.lorenz63(), None if world.rank else data % 63, comm=world)
        live = ipf.Filter(models.lorenz63(), comm=world)
        live.assimilate(0.48, {"x_obs": 1})
        assert live.ensemble().sizes["particle"] == 10
        warnings.simplefilter("error")
        with pytest.raises(ipf.RunError if world.rank else ipf.IpfWarning):
            live.assimilate(0.96, {"x_obs": 1000})
    """
    cli.finish(script(text, ranks=2))
    assert Result(cli.folder / "out").bytes == cli.run("lorenz63").bytes


@pytest.mark.parametrize("prelude", ["import h5py, netCDF4, ipf", "import ipf, netCDF4, h5py"])
def test_importing_starts_no_mpi_and_disturbs_no_other_hdf5(cli, script, prelude):
    text = """
        import mpi4py
        mpi4py.rc.initialize = False
        from mpi4py import MPI
        result = ipf.run(CONFIGS + "/nile.toml", out="out")
        assert not MPI.Is_initialized()
        with netCDF4.Dataset("out/result.h5") as one, h5py.File("out/result.h5") as other:
            assert one["level_mean"][3] == other["level_mean"][3] == result.level_mean[3]
    """
    assert cli.finish(script(text, prelude=prelude)).err == ""


def test_a_missing_library_is_named_with_its_package():
    advice = advice_for("libhdf5_openmpi.so.103: cannot open shared object file: No such file or directory")
    assert "libhdf5_openmpi.so.103" in advice
    assert "apt-get install libhdf5-openmpi-dev" in advice
