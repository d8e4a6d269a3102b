"""Grids, sensors and NetCDF fields."""

import netCDF4
import numpy as np
import pytest
from exact import assert_log_likelihood, capped, kalman
from program import CONFIGS, read_csv
from scipy.interpolate import RegularGridInterpolator


def heat_answer():
    rows = read_csv(CONFIGS / "data" / "heat-simulated.csv")
    east, north = 0.5 * np.arange(16), 0.5 * np.arange(10)
    points = np.array([(x, y) for x in east for y in north])
    squares = ((points[:, None] - points) ** 2).sum(2)
    step = np.eye(160) + 0.25 * 0.1 * (np.isclose(squares, 0.25) - 4 * np.eye(160)) / 0.25
    powers = [np.linalg.matrix_power(step, k) for k in range(5)]
    added = sum(power @ (0.25 * 0.09 * np.exp(-squares / 2)) @ power.T for power in powers[:4])
    weights = RegularGridInterpolator((east, north), np.eye(160).reshape(16, 10, 160))
    stages = []
    for time in np.unique(rows["time"]):
        now = rows["time"] == time
        seen = weights(np.c_[rows["east"][now], rows["north"][now]])
        stages.append((powers[4], added, seen, 0.01 * np.eye(now.sum()), rows["sensor"][now]))
    return kalman(np.zeros(160), 4 * np.exp(-squares / 8), stages)


def test_a_walled_field_with_moving_sensors_and_correlated_noise_matches_kalman(ipf):
    log_likelihood, means, variances = heat_answer()
    result = ipf.run("heat")
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-7)
    np.testing.assert_allclose(result["u_mean"], means.reshape(-1, 16, 10), atol=1e-7)
    np.testing.assert_allclose(result.table()["u[3,4]_sd"] ** 2, variances[:, 34], atol=1e-7)
    with netCDF4.Dataset(result.folder / "result.h5") as file:
        assert file["u_mean"].dimensions == ("time", "x", "y")
        np.testing.assert_array_equal(file["y"][:], 0.5 * np.arange(10))
        assert file["east_rows"].shape == file["sensor_observed_rows"].shape


def test_particles_are_steered_on_a_small_field(ipf):
    sets = {"grid.size": "[4, 3]", "grid.spacing": 2.5, "observe.sensor.distribution": "normal(at(u, east, north), 1)"}
    steered = ipf.run("heat", refresh="off", particles=4000, sets=sets)
    assert steered["steered_steps"].min() > 0
    exact = ipf.run("heat", sets=sets).log_likelihood
    assert_log_likelihood(steered, exact, most_se=0.11)


@pytest.mark.parametrize(("boundary", "mode"), [("wrap", "wrap"), ("zero", "constant"), ("nearest", "edge")])
def test_each_boundary_on_three_axes(ipf, boundary, mode):
    body = f"""grid = {{size = [3, 4, 2], boundary = ['{boundary}', 'wrap', '{boundary}']}}
define.flux = 'u[i+1, j, k-1] - u'
state.u = {{grid = true, initial = '1 + 100 * i + 10 * j + k', next = 'flux[i+1, j-1, k] + u[i-2, j, k]'}}"""
    start = 1 + np.add.outer(np.add.outer(100 * np.arange(3), 10 * np.arange(4)), np.arange(2))
    padded = np.pad(np.roll(start, 1, axis=1), ((2, 2), (0, 0), (1, 1)), mode)
    expected = padded[4:, :, :2] - padded[3:6, :, 1:3] + np.roll(padded, -1, axis=1)[:3, :, 1:3]
    np.testing.assert_array_equal(ipf.run(ipf.problem(body, "time\n1\n"))["u_mean"][0], expected)


GLOBE = "grid = {coordinates = ['lon', 'lat'], size = [8, 3], spacing = [45, 30], origin = [-180, 0]}\n"
LONGITUDES, LATITUDES = -180 + 45 * np.arange(8), 30 * np.arange(3)


def field_at(lon, lat):
    return np.add.outer(lon % 360, lat / 100)


def write_fields(path, names=("longitude", "latitude")):
    """As centres give them: latitude first and falling, longitude from 0, a lone depth, and more than is needed."""
    lon, lat = 45.0 * np.arange(8), 90 - 30.0 * np.arange(5)
    with netCDF4.Dataset(path, "w") as file:
        for name, values in [("time", [0, 1]), ("member", [0, 1]), ("depth", [5]), (names[0], lon), (names[1], lat)]:
            file.createDimension(name, len(values))
            file.createVariable(name, "f4", (name,))[:] = values
        field = field_at(lon, lat).T
        file.createVariable("still", "f8", names[::-1])[:] = field
        file.createVariable("sst", "f8", ("time", "depth", *names[::-1]))[:] = [[field], [3 * field]]
        file.createVariable("u", "f8", ("member", *names[::-1]))[:] = [field - 1, field + 1]


def test_fields_come_in_by_their_coordinates_and_go_out_with_them(ipf):
    write_fields(ipf.folder / "in.nc")
    body = """parameters.still = {file = 'in.nc'}
forcing.heat = {grid = true, value = '2 * sst'}
initial.file = 'in.nc'
state = {u = {grid = true}, v = {grid = true, initial = 'still', drift = 'heat'}}
observe.sst = {distribution = 'normal(v, 1)', stride = 2}
output.particles = true"""
    config = ipf.write("globe.toml", "time = {start = 0, step = 0.5}\ndata.file = 'in.nc'\n" + GLOBE + body)
    result, field = ipf.run(config, particles=2), field_at(LONGITUDES, LATITUDES)
    np.testing.assert_allclose(result["u_mean"][0], field, atol=1e-12)
    np.testing.assert_allclose(result["v_mean"], [field, 4 * field])
    np.testing.assert_allclose(result["sst_observed"][1], 3 * field[::2, ::2])
    with netCDF4.Dataset(result.folder / "result.h5") as file:
        assert (file["v_sd"].dimensions, file["lon"].units) == (("time", "lon", "lat"), "degrees_east")
        np.testing.assert_array_equal(file["sst_lat"][:], [0, 60])
    again = ipf.run(config, particles=2, sets={"initial.file": result.folder / "result.h5"})
    np.testing.assert_allclose(again["u_mean"][0], field, atol=1e-12)
    message = ipf.refusal(config, sets={"grid.origin": "[-180, 10]"})
    assert "lat = 10" in message and "from -30 to 90" in message


@pytest.mark.parametrize(
    ("names", "axes"), [(("lat", "lon"), ""), (("northing", "easting"), ""), (("yt", "xt"), "YX"), (("p", "q"), "")]
)
def test_a_square_field_is_turned_by_its_names_and_coordinates_or_refused(ipf, names, axes):
    with netCDF4.Dataset(ipf.folder / "in.nc", "w") as file:
        for k, (name, values) in enumerate(zip(names, ([60, 50], [10, 20]), strict=True)):
            file.createDimension(name, 2)
            file.createVariable(name, "f4", (name,))[:] = values
            file[name].axis = axes[k : k + 1]
        file.createVariable("f", "f8", names)[:] = [[1, 11], [0, 10]]
    body = "grid.size = [2, 2]\nparameters.f.file = 'in.nc'\nstate.u = {grid = true, initial = 'f'}"
    config = ipf.problem(body, "time\n0\n")
    if names[0] == "p":
        assert "grid.coordinates" in ipf.refusal(config)
    else:
        np.testing.assert_array_equal(ipf.run(config)["u_mean"][0], [[0, 1], [10, 11]])


def test_a_small_part_of_the_earth_has_the_correlation_of_its_distances(ipf):
    body = """grid = {coordinates = ['lat', 'lon'], size = [2, 3], origin = [60, 0]}
state.u = {grid = true, initial = 'normal(0, 1)', initial_correlation = 80}
observe.y.distribution = 'normal(u[0, 0], 1)'"""
    distances = 6371 * np.radians([0.5, 1])
    means = ipf.run(ipf.problem(body, "time,y\n0,2\n"))["u_mean"][0]
    np.testing.assert_allclose([means[0, 1], means[1, 0]], np.exp(-0.5 * (distances / 80) ** 2), rtol=1e-4)


def test_a_wide_variable_is_read_without_naming_its_elements(ipf):
    values = np.random.default_rng(1).normal(size=(2, 90, 70))
    values[1, 3, 5] = -999
    with netCDF4.Dataset(ipf.folder / "in.nc", "w") as file:
        for name, length in zip(("time", "y", "x"), values.shape, strict=True):
            file.createDimension(name, length)
        file.createVariable("time", "f8", ("time",))[:] = [1, 2]
        file.createVariable("seen", "f8", ("time", "y", "x"))[:] = values
    body = "grid.size = [70, 90]\nstate.u = {grid = true, initial = 0}\nobserve.seen.distribution = 'normal(u, 1)'"
    result = ipf.run(
        ipf.problem(body), particles=2, sets={"data.file": ipf.folder / "in.nc", "data.missing.seen": -999}
    )
    values[1, 3, 5] = np.nan
    np.testing.assert_array_equal(result["seen_observed"], values.transpose(0, 2, 1))
    assert result.log_likelihood == pytest.approx(np.nansum(-0.5 * (values**2 + np.log(2 * np.pi))))


SENSED = "state.u = {grid = true, initial = 'i + 10 * j'}\nobserve.y.distribution = 'normal(at(u, east, north), 1)'\n"


def test_a_sensor_may_cross_the_date_line_and_sit_on_the_edge(ipf):
    rows = "time,east,north,y\n1,157.5,15,0\n2,-202.5,60,0\n3,405,0,0\n4,,0,0\n"
    predicted = ipf.run(ipf.problem(GLOBE + SENSED, rows))["y_predicted"]
    np.testing.assert_allclose(predicted, [3.5 + 5, 3.5 + 20, 5, np.nan])


def test_a_state_may_give_the_position(ipf):
    body = """grid = {size = 5, spacing = 2, boundary = 'nearest'}
parameters.depth = [0, 1, 4, 9, 16]
state.place.initial = 'uniform(0, 8)'
observe.y.distribution = 'normal(at(depth, place), 0.5)'"""
    result = ipf.run(ipf.problem(body, "time,y\n0,5\n"), particles=20000)
    places = np.linspace(0, 8, 8001)
    density = np.exp(-2 * (5 - np.interp(places, 2 * np.arange(5), np.arange(5) ** 2)) ** 2)
    assert result["place_mean"][0] == pytest.approx(
        places @ density / density.sum(), abs=4 * capped(result["place_mean_se"][0], 0.003)
    )


PLATE = "grid = {size = [4, 3], boundary = 'zero'}\n"


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (PLATE + SENSED, ["data.csv:3", "along y is 2.5", "off the grid", "from 0 to 2"]),
        (PLATE + SENSED.replace("east, north", "7, 1"), ["problem.toml:5", "along x is 7"]),
        (PLATE + SENSED.replace("east, north", "east"), ["problem.toml:5", "at(u, east, north)"]),
        (PLATE + SENSED + "parameters.j = 1\ndefine.d = 'u[i, j+1]'", ["problem.toml:7", "'j' is declared"]),
        (PLATE + SENSED + "state.v = {size = 4, initial = 'u'}", ["problem.toml:6", "u[0, 0]"]),
        (SENSED, ["problem.toml:3", "no grid"]),
        (PLATE.replace("'zero'", "['zero']") + SENSED, ["problem.toml:3", "2 value(s), not 1"]),
        (GLOBE.replace("0]}", "45]}") + SENSED, ["problem.toml:3", "to 105"]),
        (GLOBE.replace("}", ", boundary = 'wrap'}") + SENSED, ["problem.toml:3", "lat cannot wrap"]),
        (PLATE + "state.u = {grid = true, initial = 0, noise_correlation = 2}", ["problem.toml:4", "nothing random"]),
    ],
)
def test_faults_are_named_with_their_place_and_value(ipf, body, words):
    message = ipf.refusal(ipf.problem(body, "time,east,north,y\n1,3,2,0\n2,1,2.5,0\n"))
    assert [word for word in words if word not in message] == [], message
