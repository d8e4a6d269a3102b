"""The local filter's answers, beside numpy's LETKF, Kalman filters, quadrature and twins that numpy simulates."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import rings
from exact import kalman
from scipy import stats


def taper(distance, radius):
    z = 2 * np.asarray(distance, float) / radius
    near = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    far = 4 - 5 * z + 5 / 3 * z**2 + 5 / 8 * z**3 - z**4 / 2 + z**5 / 12 - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def letkf(members, seen, values, variances, tapers):
    """Hunt, Kostelich and Szunyogh (2007). Members are rows; `tapers` has a row for each state."""
    count, anomalies, result = len(members), seen - seen.mean(axis=0), members.copy()
    for state, weights in enumerate(tapers / variances):
        eigenvalues, vectors = np.linalg.eigh((count - 1) * np.eye(count) + anomalies * weights @ anomalies.T)
        shift = vectors / eigenvalues @ vectors.T @ (anomalies * weights) @ (values - seen.mean(axis=0))
        root = vectors * np.sqrt((count - 1) / eigenvalues) @ vectors.T
        mean = members[:, state].mean()
        result[:, state] = mean + (members[:, state] - mean) @ (root + shift[:, None])
    return result


def analyse(ipf, body, rows, ensemble, **settings):
    """One analysis of given members, at the start."""
    with h5py.File(ipf.folder / "ensemble.h5", "w") as file:
        file.update(ensemble)
    count = len(next(iter(ensemble.values())))
    config = ipf.problem(f"initial.file = 'ensemble.h5'\noutput.particles = true\n{body}", rows)
    return ipf.run(config, **{"particles": count, "inflation": 1, **settings})


def table(header, *columns):
    return header + "\n" + "".join(",".join(map(str, (0, *row))) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.parametrize(("count", "error", "ranks"), [(7, 1, 1), (20, 1e-3, 2), (3, 0.5, 5), (60, 0.3, 1)])
def test_an_letkf_analysis_on_a_ring_matches_numpy(ipf, count, error, ranks):
    random = np.random.default_rng(count)
    members, sites = random.normal(3, 2, (count, 37)), random.integers(0, 37, 50)
    values = random.normal(3, 2, 50)
    body = f"state.x.size = 37\nobserve.y.distribution = 'normal(x[site], {error})'"
    rows = table("time,site,y", sites, values)
    run = analyse(ipf, body, rows, {"x": members}, method="letkf", radius=9, inflation=1.1, ranks=ranks)
    gaps = abs(np.arange(37)[:, None] - sites)
    wide = members.mean(axis=0) + 1.1 * (members - members.mean(axis=0))
    expected = letkf(wide, wide[:, sites], values, error**2, taper(np.minimum(gaps, 37 - gaps), 9))
    np.testing.assert_allclose(run["x_particles"].T, expected, atol=1e-11 / error**2)


def test_two_fields_on_a_walled_grid_with_sensors_between_the_points(ipf):
    random = np.random.default_rng(1)
    u, v = random.normal(size=(2, 12, 9, 7))
    east, north, values = random.uniform(0, 18, 15), random.uniform(1, 4, 15), random.normal(size=15)
    body = """grid = {size = [9, 7], spacing = [2, 0.5], origin = [0, 1], boundary = ['wrap', 'zero']}
state = {u.grid = true, v.grid = true}
observe.y.distribution = 'normal(at(u, east, north), 0.5)'"""
    run = analyse(
        ipf, body, table("time,east,north,y", east, north, values), {"u": u, "v": v}, method="letkf", radius=5
    )
    across = abs((2 * np.arange(9)[:, None, None] - east + 9) % 18 - 9)
    up = abs(1 + 0.5 * np.arange(7)[:, None] - north)
    reading = (np.maximum(0, 1 - across / 2) * np.maximum(0, 1 - up / 0.5)).reshape(63, 15)
    tapers = taper(np.hypot(across, up), 5).reshape(63, 15)
    for name, members in (("u", u), ("v", v)):
        expected = letkf(members.reshape(12, 63), u.reshape(12, 63) @ reading, values, 0.25, tapers)
        np.testing.assert_allclose(run[f"{name}_particles"].reshape(63, 12).T, expected, atol=1e-10)


def test_sites_on_the_earth_are_as_far_apart_as_they_are_across_the_date_line(ipf):
    random = np.random.default_rng(2)
    lon, lat = (random.uniform(170, 190, 25) + 180) % 360 - 180, random.uniform(55, 75, 25)
    members, values = random.normal(size=(10, 25)), random.normal(size=25)
    body = f"""parameters = {{lon = {list(lon)}, lat = {list(lat)}}}
state.x = {{size = 25, position = {{lon = 'lon', lat = 'lat'}}}}
observe.y.distribution = 'normal(x[site], 1)'"""
    run = analyse(ipf, body, table("time,site,y", range(25), values), {"x": members}, method="letkf", radius=800)
    a, b = np.radians(lon), np.radians(lat)
    points = 6371 * np.array([np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)]).T
    tapers = taper(np.linalg.norm(points[:, None] - points, axis=2), 2 * 6371 * np.sin(800 / 2 / 6371))
    np.testing.assert_allclose(run["x_particles"].T, letkf(members, members, values, 1, tapers), atol=1e-5)


@pytest.mark.parametrize("settings", [{"method": "letkf"}, {}, {"passes": 3}])
def test_without_localisation_or_noise_a_linear_problem_matches_kalman(ipf, settings):
    values = np.random.default_rng(3).normal(size=(12, 3))
    values[4], values[7, 1] = np.nan, np.nan
    body = """state.x = {size = 6, initial = 'normal(i, 2)', next = '0.8 * x + 0.3 * x[i-1]'}
state.bias.initial = 'normal(0, 1)'
observe.y = {distribution = 'normal(x + bias, 0.7)', stride = 2}"""
    rows = "time,y[0],y[2],y[4]\n" + "".join(f"{t + 1},{a},{b},{c}\n" for t, (a, b, c) in enumerate(values))
    run = ipf.run(ipf.problem(body, rows), radius="inf", particles=12, inflation=1, **settings)
    step, reading = np.eye(7), np.eye(7)[:6:2] + np.eye(7)[6]
    step[:6, :6] = 0.8 * np.eye(6) + 0.3 * np.roll(np.eye(6), 1, axis=0)
    stages = [(step, np.zeros((7, 7)), reading, 0.49 * np.eye(3), y) for y in values]
    log_likelihood, means, variances = kalman([*range(6), 0], np.diag([4] * 6 + [1]), stages)
    np.testing.assert_allclose(np.c_[run["x_mean"], run["bias_mean"]], means, atol=1e-8)
    np.testing.assert_allclose(np.c_[run["x_sd"], run["bias_sd"]] ** 2, variances, atol=1e-8)
    assert run.log_likelihood == pytest.approx(log_likelihood, abs=1e-7)


@pytest.mark.parametrize(
    ("observation", "value", "likelihood"),
    [
        ("distribution = 'student_t(3, x, 0.2)'", 2.2, lambda x: stats.t.pdf(2.2, 3, x, 0.2)),
        ("distribution = 'laplace(x, 0.01)'", 0.3, lambda x: stats.laplace.pdf(0.3, x, 0.01)),
        ("distribution = 'poisson(exp(2 * x))'", 40, lambda x: stats.poisson.pmf(40, np.exp(2 * x))),
        ("distribution = 'negative_binomial(exp(x), 2)'", 0, lambda x: stats.nbinom.pmf(0, 2, 2 / (2 + np.exp(x)))),
        ("distribution = 'binomial(9, logistic(x))'", 2, lambda x: stats.binom.pmf(2, 9, 1 / (1 + np.exp(-x)))),
        ("distribution = 'gamma(3, exp(x))'", 2, lambda x: stats.gamma.pdf(2, 3, scale=np.exp(x))),
        ("distribution = 'beta(exp(x), 2)'", 0.7, lambda x: stats.beta.pdf(0.7, np.exp(x), 2)),
        ("distribution = 'lognormal(x, 0.5)'", 3, lambda x: stats.lognorm.pdf(3, 0.5, scale=np.exp(x))),
        ("distribution = 'normal(0, exp(x))'", 4, lambda x: stats.norm.pdf(4, 0, np.exp(x))),
        ("distribution = 'normal(x^3, 0.001)'", 5, lambda x: stats.norm.pdf(5, x**3, 0.001)),
        ("distribution = 'normal(x, 0.3)', censored_below = 0.5", 0.5, lambda x: stats.norm.cdf(0.5, x, 0.3)),
        ("distribution = 'normal(x, 0.3)', period = 10", -8.5, lambda x: stats.norm.pdf(1.5, x, 0.3)),
        ("distribution = 'log_density(-abs(value - x) - log(2))'", 2, lambda x: stats.laplace.pdf(2, x)),
    ],
)
def test_one_value_of_each_distribution_gives_the_moments_that_quadrature_does(ipf, observation, value, likelihood):
    body = f"state.x.initial = 'normal(1, 0.8)'\nobserve.y = {{{observation}}}"
    run = ipf.run(ipf.problem(body, f"time,y\n0,{value}\n"), method="local", inflation=1)
    x = np.linspace(-6, 8, 2_000_001)
    joint = stats.norm.pdf(x, 1, 0.8) * likelihood(x) * (x[1] - x[0])
    mean = np.average(x, weights=joint)
    sd = np.average((x - mean) ** 2, weights=joint) ** 0.5
    assert (run["x_mean"][0], run["x_sd"][0]) == pytest.approx((mean, sd), abs=0.02 * sd)
    assert run.log_likelihood == pytest.approx(np.log(joint.sum()), abs=0.02)


@pytest.mark.parametrize(
    ("distribution", "likelihood"),
    [
        ("normal(m, exp(s))", lambda m, s: stats.norm.pdf(3, m, np.exp(s))),
        (
            "log_density(-50 * (m - 1)^2 - 800 * (s - 0.3)^2)",
            lambda m, s: np.exp(-50 * (m - 1) ** 2 - 800 * (s - 0.3) ** 2),
        ),
        ("log_density(-50 * (sinh(m) - exp(s))^2)", lambda m, s: np.exp(-50 * (np.sinh(m) - np.exp(s)) ** 2)),
    ],
)
def test_a_value_that_reads_two_functions_of_the_states_informs_both(ipf, distribution, likelihood):
    body = f"state = {{m.initial = 'normal(0, 1)', s.initial = 'normal(0, 0.4)'}}\nobserve.y.distribution = '{distribution}'"
    run = ipf.run(ipf.problem(body, "time,y\n0,3\n"), method="local", inflation=1)
    m, s = np.meshgrid(np.linspace(-6, 8, 1401), np.linspace(-3, 3, 1201))
    joint = stats.norm.pdf(m) * stats.norm.pdf(s, 0, 0.4) * likelihood(m, s) * 0.01 * 0.005
    assert run.log_likelihood == pytest.approx(np.log(joint.sum()), abs=0.03)
    for name, values in (("m", m), ("s", s)):
        mean = np.average(values, weights=joint)
        sd = np.average((values - mean) ** 2, weights=joint) ** 0.5
        assert (run[f"{name}_mean"][0], run[f"{name}_sd"][0]) == pytest.approx((mean, sd), abs=0.05 * sd)


@pytest.mark.parametrize("gap", [2, 6, 9, 11, 14, 30])
def test_a_value_reaches_the_states_that_it_reads_however_far_apart_they_are(ipf, gap):
    body = f"state.x = {{size = 70, initial = 'normal(0, 1)'}}\nobserve.y.distribution = 'normal(x[10] - x[{10 + gap}], 0.1)'"
    run = ipf.run(ipf.problem(body, "time,y\n0,3\n"), radius=5, particles=80, inflation=1, ranks=1 + gap % 3)
    np.testing.assert_allclose(run["x_mean"][0, [10, 10 + gap]], [3 / 2.01, -3 / 2.01], atol=0.01)


def test_angles_that_the_model_wraps_are_averaged_round_the_circle(ipf):
    body = """state.a = {initial = 'normal(350, 4)', next = 'mod(a + 10, 360)', period = 360}
observe.y = {distribution = 'normal(a, 4)', period = 360}"""
    run = ipf.run(ipf.problem(body, "time,y\n1,2\n"), method="local", inflation=1)
    assert (run["a_mean"][0], run["a_sd"][0]) == pytest.approx((1, 8**0.5), abs=0.02)


def test_states_that_the_data_do_not_show_neither_swell_nor_collapse(ipf):
    sets = {"state.idle.initial": "normal(0, 1)", "state.z.size": 40, "state.z.initial": "normal(0, 1)"}
    run = ipf.run("lorenz96", "--until=15", sets=sets, particles=40)
    assert (0.4 < run["idle_sd"][-1] < 2, abs(run["idle_mean"][-1]) < 2, run["z_sd"][-1].max() < 2) == (True,) * 3
    body = "state.x = {size = 40, initial = 0, noise = 0.1}\nobserve.y = {distribution = 'normal(x, 1)', stride = 2}"
    walks = ipf.run(ipf.problem(f"{body}\nsimulate.count = 400"), "--repeats=1", command="twin", radius=5)
    assert walks.summary["rmse"] < 2 * (0.01 * 400 / 4) ** 0.5  # twice that of the exact filter


def test_the_bias_of_one_sensor_among_many_is_found(ipf):
    body = """state = {x = {size = 200, initial = 'normal(0, 0.1)'}, b.initial = 'normal(0, 2)'}
observe = {y.distribution = 'normal(x, 0.1)', z.distribution = 'normal(x[5] + b, 0.1)'}"""
    rows = "time,z," + ",".join(f"y[{k}]" for k in range(200)) + "\n1,2" + ",0" * 200 + "\n"
    run = ipf.run(ipf.problem(body, rows), radius=5)
    assert (run["b_mean"][0], run["b_sd"][0] < 0.3) == (pytest.approx(2, abs=0.15), True)


def ring(ipf, case, *changes, **settings):
    truth = rings.prepare(case, 1, ipf.folder)
    text = (ipf.folder / "problem.toml").read_text()
    for old, new in changes:
        text = text.replace(old, new)
    return ipf.run(ipf.write("problem.toml", text), **settings), truth


@pytest.mark.parametrize("name", ["standard", "heavy-tails", "sign-unseen", "long-gaps", "model-noise", "from-climate"])
def test_a_short_twin_on_a_ring_comes_near_its_goal(ipf, name):
    """Over seeds, the RMSE of so short a run varies by 4% and its coverage by 0.01. `run/rings` has the long ones."""
    case = rings.CASES[name]
    run, truth = ring(ipf, replace(case, states=160, cycles=case.cycles // 2))
    error, coverage = rings.score(run.folder / "result.h5", truth)
    assert (error < 1.15 * case.goal, 0.84 < coverage < 0.96) == (True, True), (error, coverage)
    assert (run.trust, run.summary["method"], run.summary["approximate"]) == ("good", "local", True)
    assert (np.median(run["passes"]) > 1) == (name == "long-gaps")


def test_seven_members_reach_the_error_that_dapper_records(ipf):
    case = rings.Case(members=7, radius=4 * 3.64, states=40, cycles=4000)
    run, truth = ring(ipf, case, method="letkf", inflation=1.04)
    assert rings.score(run.folder / "result.h5", truth)[0] == pytest.approx(0.22, abs=0.012)


def test_half_a_ring_that_is_never_seen_keeps_an_honest_spread(ipf):
    run, truth = ring(ipf, rings.Case(states=200, cycles=600, unseen=0.5))
    errors = np.sqrt(((run["x_mean"] - truth)[200:] ** 2).mean(axis=0))
    assert run["x_sd"][200:, 30:70].mean() == pytest.approx(errors[30:70].mean(), rel=0.1)
    assert (errors[120:180].mean() < 0.3, errors.max() < 5) == (True, True), errors


def test_the_forcing_is_recovered_as_a_state(ipf):
    changes = [("- x + 8", "- x + F"), ("[state.x]", "state.F.initial = 'normal(6, 2)'\n[state.x]")]
    run, _ = ring(ipf, rings.Case(cycles=300), *changes)
    assert abs(run["F_mean"][-1] - 8) < min(0.05, 4 * run["F_sd"][-1])


def test_the_likelihood_prefers_the_radius_with_the_smaller_error(ipf):
    runs = [ring(ipf, rings.Case(members=10, states=100, cycles=300), radius=radius) for radius in (3, 14, 90)]
    errors = [rings.score(run.folder / "result.h5", truth)[0] for run, truth in runs]
    assert list(np.argsort(errors)) == list(np.argsort([-run.log_likelihood for run, _ in runs]))
    assert [run.trust for run, _ in runs[1:]] == ["good", "lost"]


def test_bounds_hold_for_every_member(ipf):
    body = """state.x = {size = 9, initial = 'normal(1, 1)', noise = 0.5, min = 0, max = '2 + i'}
observe.y.distribution = 'normal(x[site], 0.3)'
output.particles = true"""
    run = ipf.run(ipf.problem(body, "time,site,y\n1,0,-0.5\n1,1,3.5\n2,0,-0.5\n2,1,3.5\n"), radius=3)
    assert (run["x_particles"].min(), run["x_particles"][1].max()) == (0, 3)


def test_the_shipped_ring_stays_on_track_for_1000_cycles(ipf):
    made = ipf.run("lorenz96", command="simulate").table("truth.csv")
    run = ipf.run("lorenz96")
    errors = np.sqrt(((run["x_mean"] - np.array([made[f"x[{k}]"] for k in range(40)]).T) ** 2).mean(axis=1))
    assert (len(errors), run.warnings) == (1000, "")
    assert errors.reshape(10, 100).mean(axis=1).max() < 0.65


def test_the_shipped_spirals_are_tracked_in_the_field_that_is_never_seen(ipf):
    made = ipf.run("spirals", command="simulate", sets={"simulate.count": 15})
    truth = np.array((made.folder / "truth.csv").read_text().splitlines()[-1].split(",")[1:], float).reshape(
        2, 128, 128
    )
    run = ipf.run("spirals", "--until=6", ranks=2)
    error = np.sqrt(((run["v_mean"][-1] - truth[1]) ** 2).mean())
    assert (error < 0.2 * truth[1].std(), run.trust) == (True, "good"), error
