"""What a program is given, and what is read of its files. The program here changes nothing, and leaves a copy."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray

KEEP_A_COPY = """["sh", "-c", "cp restart.nc \\"$0/given-{to}-{member}.nc\\" && touch restart.nc", "%s"]"""


def persistence(ipf, body, rows, program="", command=None, start=0):
    (ipf.folder / "member").mkdir(exist_ok=True)
    section = f"[program]\nfolder = 'member'\nrestart = 'restart.nc'\ncommand = {command or KEEP_A_COPY % ipf.folder}\n"
    return ipf.problem(f"output.particles = true\n{body}\n{section}{program}", rows, start=start)


def new_restart(ipf, kind="NETCDF4"):
    (ipf.folder / "member").mkdir(exist_ok=True)
    return netCDF4.Dataset(ipf.folder / "member/restart.nc", "w", format=kind)


def add(file, name, dimensions, values, kind="f8", fill=None, **attributes):
    for dimension, length in zip(dimensions, np.shape(values), strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, None if dimension == "time" else length)
    variable = file.createVariable(name, kind, dimensions, fill_value=fill)
    variable.setncatts(attributes)
    variable[...] = values


def test_a_slice_of_plain_hdf5_with_ghost_cells_time_levels_and_land(ipf):
    temp = 5 + np.random.default_rng(1).random((10, 8, 3))
    temp[4, 3] = 0
    (ipf.folder / "member").mkdir()
    with h5py.File(ipf.folder / "member/restart.nc", "w") as file:
        file.create_dataset("core/temp", data=temp, compression="gzip")
        file.update({"core/tau": np.int32(3), "averages/temp": np.zeros((10, 8))})
    body = """observe.y.distribution = 'normal(temp[1, 1], 0.1)'
[state.temp]
variable = 'core/temp[2:-2, 2:-2, tau - 1]'
also = ['core/temp[2:-2, 2:-2, 0]']
mask = 'core/temp[2:-2, 2:-2, 0]'
initial = 'normal(temp, 1)'"""
    config = persistence(ipf, body, "time,y\n1,7\n2,\n", "wrap = ['x']")
    run = ipf.run(config, radius=3, particles=5)
    members = run["temp_particles"]
    assert (members.shape, np.argwhere(np.isnan(run["temp_mean"][0])).tolist()) == ((6, 4, 5), [[2, 1]])
    for member in range(5):
        expected = temp.copy()
        expected[2:-2, 2:-2, ::2] += (members[..., member] - temp[2:-2, 2:-2, 2])[..., None]
        with h5py.File(ipf.folder / f"given-2-{member}.nc") as file:
            np.testing.assert_allclose(file["core/temp"], expected, atol=1e-12)
    assert "averages/temp, core/temp" in ipf.refusal(config, sets={"state.temp": "{initial = 1}"})


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT_OFFSET"])
def test_coordinates_fill_values_and_a_staggered_field_come_from_the_file(ipf, kind):
    lat, lon, depth = [60.0, 57, 55, 54], [10.0, 12, 14, 16, 18], [5.0, 20, 100]
    temp = np.ma.masked_array(np.add.outer(np.add.outer(depth, lat), lon))
    temp[:, 3, 4] = np.ma.masked
    with new_restart(ipf, kind) as file:
        add(file, "temp", ("time", "depth", "lat", "lon"), temp[None], "f4", fill=-99)
        add(file, "u", ("lat", "lon_u"), np.ones((4, 4)), "i2", scale_factor=0.001)
        for name, values in (("lat", lat), ("lon", lon), ("depth", depth)):
            add(file, name, (name,), values)
        add(file, "lon_u", ("lon_u",), [11.0, 13, 15, 17], units="degrees_east")
    body = """state = {temp.initial = 'normal(temp, 0.001)', u.initial = 'normal(u, 1)'}
observe.y.distribution = 'normal(at(temp, 10, north, east), 1)'
observe.z.distribution = 'normal(u[0, 0], 0.1)'"""
    config = persistence(ipf, body, "time,north,east,y,z\n1,56.5,11,77,3\n2,54.2,17,80,\n")
    swapped = {"observe.y.distribution": "normal(at(temp, 10, east, north), 1)"}
    assert "put north before east" in ipf.refusal(config, sets=swapped)
    run = ipf.run(config, radius=200, particles=30, passes=1)
    with xarray.open_dataset(run.folder / "result.h5") as result:
        assert (result.temp_mean.dims, list(result.lat)) == (("time", "depth", "lat", "lon"), lat)
        np.testing.assert_allclose(result.temp_mean[0], temp.filled(np.nan), atol=0.01)
        assert (result.y_predicted[0], list(result.assimilated)) == (pytest.approx(77.5, abs=0.01), [1, 0])
        assert result.u_mean[0, 0, 0] == pytest.approx(3, abs=0.1)
    with netCDF4.Dataset(ipf.folder / "given-2-0.nc") as file:
        np.testing.assert_array_equal(file["temp"][0].mask, temp.mask)
        np.testing.assert_allclose(file["u"][:], run["u_particles"][..., 0], atol=0.0005)


def test_a_mesh_is_placed_by_its_coordinates_attribute_and_masked_from_another_file(ipf):
    with new_restart(ipf) as file:
        add(file, "ice", ("layer", "node"), np.zeros((2, 4)), coordinates="node_y node_x")
    with netCDF4.Dataset(ipf.folder / "grid.nc", "w") as file:
        add(file, "node_x", ("node",), [179.9, 0, -179.9, 90], units="degrees_east")
        add(file, "node_y", ("node",), [0, 0, 0, 0], units="degrees_north")
        add(file, "sea", ("node",), [1, 1, 1, 0], "i1")
    body = "state = {a.initial = 'normal(0, 1)', ice = {initial = 'a', mask = 'sea'}}\nobserve.y.distribution = 'normal(ice[0, 0], 0.01)'"
    run = ipf.run(persistence(ipf, body, "time,y\n0,2\n", "grid = 'grid.nc'"), radius=500, inflation=1)
    np.testing.assert_allclose(run["ice_mean"][0], [[2, 0, 2, np.nan]] * 2, atol=0.01)


def test_placeholders_reach_words_and_templates_and_the_folder_is_fresh_each_time(ipf):
    with new_restart(ipf) as file:
        add(file, "x", (), 1.0)
    ipf.write("member/in.nml", '{"a": {rate:.3f}, "b": [{list}], "c": ${HOME}, {{to}} {2 * k} {exp(k):.2f} {steps}}\n')
    ipf.write("member/count", "")
    ipf.write(
        "member/run",
        f"""#!/bin/sh
{{ printf '%s|' "$@"; cat in.nml count; ls; env | grep -E '^(OMPI_|PMIX_|PMI_|MINE)'; }} > "{ipf.folder}/seen-$1"
echo used >> count; touch litter; mv restart.nc "out-$2.nc"
""",
    ).chmod(0o755)
    words = """['./run', '{member + 1:02d}{to:%d}', '{to:%Y%m%d_%H}', '{length:seconds:07d}', '{from}', '{length}', 'a b;*', '{seed}']"""
    body = "parameters = {rate = 0.25, list = [1, 2.5]}\nstate = {x.noise = 1, k.initial = 1}\nobserve.y.distribution = 'normal(x, 1)'"
    more = "templates = ['in.nml']\noutput = 'out-*.nc'\nenvironment.MINE = 3"
    config = persistence(
        ipf, body, "time,y\n2024-02-28 12:00,1\n2024-03-01 06:00,2\n", more, words, "2024-02-27, unit = 'day'"
    )
    ipf.run(config, particles=2, ranks=2)
    head, *lines = (ipf.folder / "seen-0201").read_text().splitlines()
    *words, seed, template = head.split("|")
    assert words == ["0201", "20240301_06", "0151200", "1.5", "1.75", "a b;*"]
    assert template == '{"a": 0.250, "b": [1, 2.5], "c": ${HOME}, {to} {2 * k} 2.72 2}'
    assert lines == ["count", "in.nml", "program.log", "restart.nc", "run", "MINE=3"]
    assert len({path.read_text().split("|")[6] for path in ipf.folder.glob("seen-*")} | {seed}) == 4


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ({"state.tmp": "{}"}, "has no variable 'tmp'; did you mean 'temp'"),
        ({"state.temp.variable": "temp[0:9]"}, "has no temp[0:9], since that variable's shape is (4)"),
        ({"state.temp.variable": "temp[1.5]"}, "is not a subscript"),
        ({"state.twin.variable": "temp[:]"}, "is already the state temp"),
        ({"state.temp.size": 5}, "the file gives the shape"),
        ({"state.temp.drift": "1"}, "the program steps this state"),
        ({"program.command": "./model 1 2"}, "a list of words"),
        ({"program.command": "['a', '{form}']"}, "{form} is no placeholder; did you mean 'from'"),
        ({"program.command": "['a', '{to:%Y}']"}, "time.start that is a date"),
        ({"program.command": "['a', '{to:.3q}']"}, "is no format"),
        ({"program.restart": "../restart.nc"}, "within program.folder"),
        ({"program.restart": "other.nc"}, "put the first restart there"),
        ({"program.members": "none/*.nc"}, "no file matches"),
        ({"program.scratch": "$NOT_SET_AT_ALL"}, "is not set"),
        ({"filter.method": "kalman"}, "a program cannot be shown to be linear"),
    ],
)
def test_refusals(ipf, sets, message):
    with new_restart(ipf) as file:
        add(file, "temp", ("n",), np.ones(4))
    config = persistence(ipf, "state.temp.noise = 1\nobserve.y.distribution = 'normal(temp[0], 1)'", "time,y\n1,1\n")
    assert message in ipf.refusal(config, sets=sets)


def test_a_variable_that_the_program_drops_is_named(ipf):
    with new_restart(ipf) as file:
        add(file, "x", (), 1.0)
    with netCDF4.Dataset(ipf.folder / "member/other.nc", "w") as file:
        add(file, "z", (), 1.0)
    body = "state.x.noise = 1\nobserve.y.distribution = 'normal(x, 1)'"
    config = persistence(ipf, body, "time,y\n1,1\n", command="['cp', 'other.nc', 'restart.nc']")
    assert "has no variable 'x'" in ipf.run(config, particles=4, expect=1).process.err
