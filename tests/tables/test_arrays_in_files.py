"""Cells of fields, profiles, arrays that are partly observed, parameter files and initial ensembles."""

import gzip

import exact
import h5py
import netCDF4
import numpy as np
import pytest
from program import FAULTS, read_csv

NAN = np.nan


def fault(name):
    return FAULTS / "input" / name / "p.toml"


@pytest.mark.parametrize(
    ("value", "expected"), [("tas[1, 1]", [3, 7]), ("`tas[1, 0]`", [2, 6]), ("tas[0, 1] + tas[3]", [4, 12])]
)
def test_a_cell_of_a_field_is_read_by_its_indices(ipf, value, expected):
    assert list(ipf.run(fault("one-cell-of-a-field"), sets={"observe.y.value": value})["y_observed"]) == expected


def test_a_cell_of_a_large_field_serves_as_a_forcing_and_must_exist(ipf):
    with netCDF4.Dataset(ipf.folder / "a.nc", "w") as file:
        for name, length in {"time": 2, "height": 1, "lat": 70, "lon": 80}.items():
            file.createDimension(name, length)
        file.createVariable("time", "f8", "time")[:] = [0, 1]
        file.createVariable("u", "f8", ("time", "height", "lat", "lon"))[:] = np.arange(11200).reshape(2, 1, 70, 80)
    config = ipf.problem("forcing.f = {file = 'a.nc', value = 'u[69, 2]'}\nstate.x.initial = 'f'", "time\n0\n")
    assert ipf.run(config)["x_mean"][0] == 69 * 80 + 2
    assert "lat = 70, lon = 80" in ipf.refusal(config, sets={"forcing.f.value": "u[70, 2]"})


@pytest.mark.parametrize("where", ["TEMP_QC[0] == 1", "`TEMP_QC[0]` == '1'", "TEMP_QC == '111'"])
def test_a_levels_flag_chooses_rows(ipf, where):
    assert list(ipf.run(fault("profile-flags"), sets={"data.where": where})["y_observed"]) == [15]


PROFILE = """grid = {size = 3, spacing = 60, boundary = "nearest"}
state.x = {grid = true, initial = "normal(14, 2)"}
observe.TEMP = {distribution = "normal(at(x, PRES[i]), 0.5)", where = "QC[i] == 1"}
"""


def write_profiles(path, times, pressures, temperatures, flags):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("profile", len(times))
        file.createDimension("level", len(flags[0]))
        file.createVariable("time", "f8", "profile")[:] = times
        for name, values in {"PRES": pressures, "TEMP": temperatures}.items():
            file.createVariable(name, "f8", ("profile", "level"))[:] = values
        file.createVariable("QC", "S1", ("profile", "level"))[:] = np.array([list(row) for row in flags], "S1")
    return path


def exact_profile(values):
    weights = [[np.interp(pressure, [0, 60, 120], row) for row in np.eye(3)] for pressure, _ in values]
    stage = (np.eye(3), np.zeros((3, 3)), np.array(weights), 0.25 * np.eye(len(values)), np.array(values)[:, 1])
    return exact.kalman([14] * 3, 4 * np.eye(3), [stage])


def test_levels_are_placed_by_their_pressures_and_dropped_by_their_flags(ipf):
    pressures, temperatures = [[5, 50, 100, 110], [900, 48, NAN, 103]], [[15, 14, 13, 9], [40, 14.5, 1, 12]]
    file = write_profiles(ipf.folder / "a.nc", [1, 2], pressures, temperatures, ["111 ", "4111"])
    config, sets = ipf.problem(PROFILE), {"data.file": file}
    log_likelihood, means, _ = exact_profile([(5, 15), (50, 14), (100, 13), (48, 14.5), (103, 12)])
    run = ipf.run(config, sets=sets)
    assert run.log_likelihood == pytest.approx(log_likelihood)
    np.testing.assert_allclose(run["x_mean"][-1], means[-1])
    local = ipf.run(config, sets=sets, radius=1000, particles=400, ranks=2)
    np.testing.assert_allclose(local["x_mean"][-1], means[-1], atol=0.3)
    assert "only the first 2 are read" in ipf.run(config, sets={**sets, "observe.TEMP.size": 2}).warnings


def test_a_service_takes_profiles_of_any_length_up_to_the_size(ipf):
    (ipf.folder / "inbox").mkdir()
    write_profiles(ipf.folder / "inbox/a.nc", [1], [[5, 50]], [[15, 14]], ["11"])
    write_profiles(ipf.folder / "inbox/b.nc", [2], [[6, 48, 103]], [[40, 14.5, 12]], ["411"])
    config, flags = ipf.problem(PROFILE), ("--inbox=inbox", "--settle=0", "--until=2")
    assert "give the observation a `size`" in ipf.refusal(config, *flags, command="serve")
    served = ipf.run(config, *flags, command="serve", sets={"observe.TEMP.size": 5})
    assert served.log_likelihood == pytest.approx(exact_profile([(5, 15), (50, 14), (48, 14.5), (103, 12)])[0])


def test_an_array_may_be_partly_observed(ipf):
    assert 'where = "i < 20" under [observe.y]' in ipf.refusal(fault("partly-observed"))
    run = ipf.run(fault("partly-observed"), sets={"observe.y.where": "i < 20"})
    given = np.array(list(read_csv(fault("partly-observed").with_name("obs.csv")).values()))[1:].T
    np.testing.assert_array_equal(run["y_observed"], np.hstack([given, np.full((2, 20), NAN)]))


def test_only_the_chosen_elements_need_columns_or_are_simulated(ipf):
    body = "parameters.seen = [0, 1, 0]\nstate.x = {size = 3, initial = 'normal(0, 1)'}\nobserve.y.where = 'seen'\n"
    config = ipf.problem(body + "observe.y.distribution = 'normal(x, e[i])'", "time,y[1],e[1]\n0,2,1\n")
    np.testing.assert_allclose(ipf.run(config, out="out")["x_mean"][0], [0, 1, 0])
    assert "observe.y.where was" in ipf.refusal(config, "--resume", out="out", sets={"observe.y.where": "i == 1"})
    config = ipf.problem(body + "observe.y.distribution = 'normal(x, 1)'\nsimulate.count = 1")
    drawn = ipf.run(config, command="simulate").table("observations.csv")
    assert [np.isnan(drawn[f"y[{k}]"][0]) for k in range(3)] == [True, False, True]


def test_a_column_in_a_states_equation_is_said_to_need_a_forcing(ipf):
    message = ipf.refusal(fault("covariate-in-state"), ranks=2)
    assert "p.toml:2" in message and "[forcing.x1]" in message and "did you mean" not in message


@pytest.mark.parametrize(
    ("dtype", "fill", "second"),
    [("f8", -7.5, NAN), (">f4", 1e20, NAN), ("u1", 255, NAN), ("i2", 0, 0), ("f8", None, 0)],
)
def test_a_plain_hdf5_datasets_fill_value_is_missing_unless_it_is_zero(ipf, dtype, fill, second):
    with h5py.File(ipf.folder / "a.h5", "w") as file:
        file["time"] = [1.0, 2, 3]
        file.create_dataset("y", (3,), dtype, fillvalue=fill)[::2] = [7, 9]
    config = ipf.problem("state.x.initial = 'normal(0, 9)'\nobserve.y.distribution = 'normal(x, 9)'")
    np.testing.assert_array_equal(ipf.run(config, sets={"data.file": "a.h5"})["y_observed"], [7, second, 9])


@pytest.mark.parametrize(("period", "particles"), [(2, 600), (3, 400), (3, 800), (2, 1800)])
def test_an_interleaved_ensemble_keeps_its_mixture(ipf, period, particles):
    with h5py.File(ipf.folder / "start.h5", "w") as file:
        file["x"], file["number"] = np.arange(1200) % period, np.arange(1200)
    config = ipf.problem(
        "initial.file = 'start.h5'\nstate = {x = {}, number = {}}\noutput.particles = true", "time\n0\n"
    )
    run = ipf.run(config, particles=particles)
    shares = np.bincount(run["x_particles"].astype(int), minlength=period) / particles
    np.testing.assert_allclose(shares, 1 / period, atol=0.07)
    assert len(set(run["number_particles"])) == min(particles, 1200)
    assert run["number_mean"][0] == pytest.approx(599.5, abs=0.5)


def parameter_run(ipf, text, keys=", variable = 'k'", shape="labels = ['a', 'b', 'c']"):
    ipf.write("k.csv", text)
    body = f"parameters.k = {{file = 'k.csv'{keys}}}\nstate.x = {{{shape}, initial = 'k'}}"
    return ipf.run(ipf.problem(body, "time\n0\n"))


PARAMETER_FILES = {
    "title and source": "Rates in 2024, by site\n\nsite,k\nb,2\na,1.5\nc,3000\nSource: a survey\n",
    "padded title": "Rates,,\n,,\nsite,k,\nb,2,\na,1.5,\nc,3000,\n,,\n",
    "units": "site,k\nname,1/day\nb,2\na,1.5\nc,3000\n",
    "thousands": "site;k\nb;2\na;1,5\nc;3.000,0\n",
    "quoted commas": 'site,k\nb,2\na,1.5\nc,"3,000"\n',
    "aligned": "site     K\nb        2\na      1.5\nc    3.0D3\n",
    "R": '"k"\n"b" 2\n"a" 1.5\n"c" 3000\n',
    "UTF-16": "sep=|\r\nsite|k\r\nb|2\r\na|1.5\r\nc|3000\r\n".encode("utf-16"),
    "gzip": gzip.compress(b"site,k\nb,2\na,1.5\nc,3000\n"),
}


@pytest.mark.parametrize("keys", [", variable = 'k'", ""])
@pytest.mark.parametrize("name", PARAMETER_FILES)
def test_a_parameter_file_is_read_as_data_are(ipf, name, keys):
    run = parameter_run(ipf, PARAMETER_FILES[name], keys)
    assert list(run["x_mean"][0]) == [1.5, 2, 3000]
    assert "order given" not in run.warnings


def test_a_parameter_labelled_like_a_total_is_a_value(ipf):
    run = parameter_run(ipf, "name,k\nsd,2\nmean,1\n", shape="labels = ['mean', 'sd']")
    assert list(run["x_mean"][0]) == [1, 2]


def test_a_parameter_file_takes_the_keys_of_a_layout(ipf):
    keys = ", variable = 'k', columns = ['k', 'site'], skip = 1, missing = -1, fill = 9, decimal = ','"
    assert list(parameter_run(ipf, "7;7\n2,000;b\n-1;a\n3;c\n", keys)["x_mean"][0]) == [9, 2, 3]
    doubted = parameter_run(ipf, "site;k\na;1,125\nb;2\nc;3\n")
    assert (doubted["x_mean"][0][0], "parameters.k.decimal" in doubted.warnings) == (1.125, True)
    assert list(parameter_run(ipf, "k\n1,5\n2,5\n7,5\n", "", "size = 3")["x_mean"][0]) == [1.5, 2.5, 7.5]


@pytest.mark.parametrize(("rows", "line"), [("a,about 1\nb,2\nc,3\n", 2), ("a,1\nb,2\nc,(3)\n", 4)])
def test_a_damaged_row_of_a_parameter_file_is_named(ipf, rows, line):
    ipf.write("k.csv", "site,k\n" + rows)
    body = "parameters.k = {file = 'k.csv', variable = 'k'}\nstate.x = {labels = ['a', 'b', 'c'], initial = 'k'}"
    assert f"k.csv:{line}" in ipf.refusal(ipf.problem(body, "time\n0\n"))


def test_labels_that_lost_their_zeros_still_match(ipf):
    assert list(ipf.run(fault("parameter-file-by-position"))["x_mean"][0]) == [1, 2]
    with netCDF4.Dataset(ipf.folder / "k.nc", "w") as file:
        file.createDimension("site", 2)
        for name in ("site", "k"):
            file.createVariable(name, "i4", "site")[:] = [2, 1]
    assert list(ipf.run(fault("parameter-file-by-position"), sets={"parameters.k.file": "k.nc"})["x_mean"][0]) == [1, 2]


@pytest.mark.parametrize(
    ("text", "keys", "shape", "expected", "warning"),
    [
        ("site,k\nB2,2\nA1,1\n", ", variable = 'k'", "labels = ['a', 'b']", [2, 1], "does not have the labels of x"),
        ("2\n1\n", "", "labels = ['a', 'b']", [2, 1], "does not have the labels of x"),
        ("site,k\n1,2\n0,1\n", ", variable = 'k'", "size = 2", [2, 1], 'add index = "site"'),
        ("site,k\n1,2\n0,1\n", ", index = 'site'", "size = 2", [1, 2], None),
        ("site,k\n0,2\n1,1\n", ", variable = 'k'", "size = 2", [2, 1], None),
    ],
)
def test_a_parameter_is_not_matched_by_position_in_silence(ipf, text, keys, shape, expected, warning):
    run = parameter_run(ipf, text, keys, shape)
    assert list(run["x_mean"][0]) == expected
    assert warning in run.warnings if warning else "parameters.k" not in run.warnings


@pytest.mark.parametrize("header", ["rate\n", ""])
def test_a_stated_decimal_comma_is_never_the_delimiter(ipf, header):
    ipf.write("p.csv", header + "1,5\n2,25\n3,75\n")
    body = 'parameters.p = {file = "p.csv", decimal = ","}\nstate.x = {size = 3, initial = "p"}'
    assert list(ipf.run(ipf.problem(body, "time\n1\n"))["x_mean"][0]) == [1.5, 2.25, 3.75]
