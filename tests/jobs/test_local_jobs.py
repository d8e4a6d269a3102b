"""The local filter with all that surrounds a filter: ranks, restarts, the service, twins, fits and warnings."""

import faults
import h5py
import numpy as np
import pytest
from program import CONFIGS, ROOT

SHORT = {"data.where": "t <= 1"}
MIXED = """grid = {size = [11, 6], boundary = ['wrap', 'nearest']}
state.u = {grid = true, initial = 'normal(1, 1)', drift = 'gain * sin(3 * u[i-1, j]) - v', noise = 0.3, min = -2}
state.v = {grid = true, initial = 'normal(0, 1)', drift = 'u[i, j+1] - v'}
state.gain.initial = 'normal(1, 0.2)'
state.well = {size = 3, position = ['3 * i', '2.5'], initial = 'normal(0, 1)', noise = 0.1}
observe.y = {distribution = 'poisson(exp(u / 2))', stride = 2}
observe.z.distribution = 'student_t(4, at(v, t, 2.2), 0.3)'
observe.w.distribution = 'normal(well, 0.5)'
observe.total.distribution = 'normal(sum(u), 5)'
simulate = {every = 0.5, count = 8}
forecast.count = 2
filter = {particles = 11, radius = 4}
output = {particles = true, quantiles = true}"""


@pytest.fixture
def mixed(ipf):
    config = ipf.problem(MIXED, step=0.1)
    ipf.write("data.csv", (ipf.run(config, command="simulate").folder / "observations.csv").read_text())
    return config


@pytest.mark.parametrize("sets", [{}, {"output.every": 3, "output.stride": 2}, {"filter.method": "letkf"}])
def test_the_bytes_depend_on_no_rank_count_restart_or_processor(ipf, mixed, sets):
    whole = ipf.run(mixed, sets=sets)
    for ranks in (2, 3) if sets else (2, 3, 23):
        ipf.run(mixed, sets=sets, ranks=ranks).assert_same_as(whole)
    for simd in ("scalar", "avx2"):
        ipf.run(mixed, sets=sets, environment={"IPF_SIMD": simd}).assert_same_as(whole)
    for stop, ranks in ((0.5, 3), (2, 1), (3.5, 2), (4, 4)):
        parts = ipf.run(mixed, "--resume", f"--until={stop}", out="parts", ranks=ranks, sets=sets)
    parts.assert_same_as(whole)


def test_kills_lose_nothing(ipf):
    settings = {"sets": {"checkpoint.every": 8, "output.every": 3, "data.where": "t <= 4"}, "passes": 2}
    assert faults.torture(ipf, 4, 1, "lorenz96", settings)["runs"] > 0


def test_the_service_gives_what_a_run_does(ipf):
    _, header, *rows = (CONFIGS / "data/lorenz96-simulated.csv").read_text().splitlines(keepends=True)
    sets = {"output.every": 2}
    for first, until in ((0, 0.35), (7, 1.05)):
        for k in range(first, round(until / 0.05), 7):
            ipf.write(f"inbox/{k}.csv", header + "".join(rows[k : k + 7]))
        flags = ("--inbox=inbox", "--settle=0.1s", f"--until={until}")
        served = ipf.run("lorenz96", *flags, command="serve", out="served", ranks=1 + first % 2, sets=sets)
    served.assert_same_as(ipf.run("lorenz96", sets={**sets, "data.where": "t <= 1.05"}))


def test_a_twin_has_honest_bands_on_any_number_of_ranks(ipf):
    twins = [
        ipf.run("lorenz96", "--repeats=4", command="twin", ranks=ranks, sets={"simulate.count": 200})
        for ranks in (1, 3)
    ]
    assert (twins[0].folder / "twin.csv").read_bytes() == (twins[1].folder / "twin.csv").read_bytes()
    assert (twins[0].summary["rmse"] < 0.55, 0.85 < twins[0].summary["coverage"] < 0.95) == (True, True)
    assert twins[0].trust == "good"


def test_a_fit_finds_a_level_where_the_kalman_filter_does(ipf):
    body = """parameters.level = 0
state.x = {size = 8, initial = 'normal(level, 1)', next = 'level + 0.5 * (x[i-1] - level)', noise = 1}
observe.y.distribution = 'normal(x, 0.5)'
simulate = {count = 10, parameters.level = 3}
fit.level = [-5, 9]"""
    config = ipf.problem(body)
    ipf.write("data.csv", (ipf.run(config, command="simulate").folder / "observations.csv").read_text())
    exact, local = (ipf.run(config, command="fit", **more).summary["parameters"] for more in ({}, {"radius": 3}))
    assert local["level"] == pytest.approx(exact["level"], abs=0.1)  # half its standard error


def test_a_forecast_is_a_run_without_data(ipf):
    forecast = ipf.run("lorenz96", sets={**SHORT, "forecast.count": 3})
    lines = (CONFIGS / "data/lorenz96-simulated.csv").read_text().splitlines(keepends=True)[:22]
    blank = ipf.write("blank.csv", "".join(lines) + "".join(f"{t}{',' * 20}\n" for t in (1.05, 1.1, 1.15)))
    np.testing.assert_array_equal(
        forecast["x_forecast_mean"], ipf.run("lorenz96", sets={"data.file": blank})["x_mean"][20:]
    )


def test_a_rejected_outlier_is_as_if_it_were_missing(ipf):
    lines = (CONFIGS / "data/lorenz96-simulated.csv").read_text().splitlines()[:22]
    runs = []
    for cell in ("99", ""):
        cells = lines[10].split(",")
        rows = [*lines[:10], ",".join([*cells[:3], cell, *cells[4:]]), *lines[11:]]
        runs.append(ipf.run("lorenz96", reject_above=6, sets={"data.file": ipf.write("y.csv", "\n".join(rows))}))
    assert (runs[0].bytes, "y[4]" in runs[0].warnings) == (runs[1].bytes, True)


@pytest.mark.parametrize("method", ["local", "letkf"])
@pytest.mark.parametrize("value", [172, 180, -177])
def test_an_angle_opposite_the_members_does_not_split_them(ipf, method, value):
    body = "state.a.initial = 'normal(0, 8)'\nobserve.y = {distribution = 'normal(a, 6)', period = 360}"
    config = ipf.problem(body, f"time,y\n0,{value}\n")
    run = ipf.run(config, method=method, particles=22, reject_above=6)
    assert run["y_predicted_sd"][0] == pytest.approx(10)
    assert (run["a_mean"][0], run["assimilated"][0]) == (pytest.approx(0, abs=1e-9), 0)
    if method == "letkf":
        assert abs(ipf.run(config, method=method, particles=22, inflation=1)["a_mean"][0]) == pytest.approx(
            0.64 * abs(value)
        )


def test_a_plug_in_gives_what_its_equations_do(ipf):
    settings = {"method": "local", "particles": 30}
    config = ROOT / "docs/examples/fortran/lorenz.toml"
    ipf.call("-O2", "-shared", "-fPIC", config.with_suffix(".f90"), "-o", "lorenz.so", program="gfortran")
    compiled = ipf.run(config, sets={"plugin.library": "lorenz.so"}, **settings)
    np.testing.assert_allclose(compiled["x_mean"], ipf.run("lorenz63", **settings)["x_mean"], atol=1e-6)


def test_members_that_fail_are_replaced_and_counted(ipf):
    body = "state.x = {initial = 'normal(2, 1)', next = 'sqrt(x) + 1'}\nobserve.y.distribution = 'normal(x, 1)'"
    run = ipf.run(ipf.problem(body, "time,y\n1,2\n2,3\n"), method="local", particles=200, passes=1)
    assert (run["nan_particles"][0] > 0, np.isfinite(run["x_mean"]).all(), run.trust) == (True, True, "doubtful")
    assert "every" not in run.warnings and "replaced" in run.warnings
    assert (
        "became NaN"
        in ipf.run(
            ipf.problem(body.replace("(2, 1)", "(-9, 1)"), "time,y\n1,2\n"), method="local", expect=1
        ).process.err
    )


def test_check_foresees_a_collapse_and_suggests_the_local_filter(ipf):
    said = ipf.call(
        "check", CONFIGS / "lorenz96.toml", "--set=filter.method=implicit", "--set=filter.particles=1000"
    ).out
    assert "filter.radius" in said.partition("Warning")[2]
    for name in ("lorenz96", "lorenz63", "volatility", "plankton", "ship"):
        assert "Warning" not in ipf.call("check", CONFIGS / f"{name}.toml").out


def test_a_radius_that_reaches_no_observation_is_warned_of(ipf):
    assert "reach no observation" in ipf.call("check", CONFIGS / "lorenz96.toml", "--set=filter.radius=0.5").out
    run = ipf.run("heat", radius=0.001)
    assert (run.trust, "changed nothing" in run.warnings) == ("lost", True)


@pytest.mark.parametrize(
    ("config", "sets", "message"),
    [
        ("lorenz96", {"smoother.lag": 2}, "smoother.lag"),
        ("lorenz96", {"filter.particles": 1}, "at least 2 members"),
        ("lorenz96", {"filter.radius": -1}, "filter.radius"),
        ("lorenz96", {"filter.inflation": 0.5}, "from 1 to 10"),
        ("lorenz96", {"output.states": "x[40]"}, "no element"),
        ("lorenz96", {"output.states": "z"}, "not a state"),
        ("lorenz96", {"state.z.size": 8, "state.z.initial": 0}, 'position = "i * 5"'),
        ("lorenz96", {"filter.method": "letkf", "observe.y.censored_below": 0}, "censored value"),
        ("lorenz96", {"state.x.position": "{lon = 0, lat = '3 * i'}"}, "latitude 93"),
        ("lorenz96", {"state.x.position": "i", "state.x.noise_correlation": 3}, "not by `position`"),
        ("heat", {"filter.method": "letkf"}, "needs filter.radius"),
        ("heat", {"filter.passes": 2}, "set filter.radius too"),
        ("heat", {"filter.radius": 3, "state.z.initial": 0, "state.z.position": 1}, "2 coordinate"),
    ],
)
def test_refusals(ipf, config, sets, message):
    assert message in ipf.refusal(config, sets=sets)


def test_thinned_outputs_are_slices_of_the_whole(ipf, mixed):
    whole = ipf.run(mixed)
    thin = ipf.run(
        mixed, sets={"output.states": "['u', 'v[3, 4]', 'gain', 'y']", "output.every": 3, "output.stride": 2}
    )
    assert list(thin.table())[-8:-2] == [
        "u[10,5]_mean",
        "u[10,5]_sd",
        "v[3,4]_mean",
        "v[3,4]_sd",
        "gain_mean",
        "gain_sd",
    ]
    for name, column in thin.table().items():
        np.testing.assert_array_equal(column, whole.table()[name])
    for name in ("u_mean", "u_sd", "u_quantiles", "y_observed", "y_predicted"):
        np.testing.assert_array_equal(thin[name], whole[name][2::3, ::2, ::2])
    np.testing.assert_array_equal(thin["u_forecast_mean"], whole["u_forecast_mean"][:, ::2, ::2])
    np.testing.assert_array_equal(thin["field_time"], [1.5, 3])
    with h5py.File(thin.folder / "result.h5") as file:
        assert "v_mean" not in file
    ipf.call("plot", thin.folder)


def test_a_large_run_lists_only_single_states_and_says_if_its_fields_are_damaged(ipf):
    body = """state = {x = {size = 1001, initial = 'normal(0, 1)', noise = 1}, level.initial = 'normal(0, 1)'}
observe.y.distribution = 'normal(x[site] + level, 1)'
filter.radius = 3"""
    config = ipf.problem(body, "time,site,y\n1,5,1\n2,900,2\n3,7,0\n")
    run = ipf.run(config, "--until=2", out="out")
    assert (list(run.table())[:4], run["x_mean"].shape) == (["time", "level_mean", "level_sd", "ess"], (2, 1001))
    next((run.folder / "checkpoints/fields").iterdir()).write_bytes(b"lost")
    run = ipf.run(config, "--resume", out="out", ranks=2)
    assert (list(np.isnan(run["x_mean"][:, 0])), "damaged" in run.warnings) == ([True, True, False], True)
    with h5py.File(run.folder / "result-before-damage.h5") as file:
        assert np.isfinite(file["x_mean"]).all()
    assert "damaged" not in ipf.run(config, "--overwrite", out="out").warnings
