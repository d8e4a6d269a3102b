"""Static and slow states, against exact answers."""

import exact
import h5py
import numpy as np
import pytest
from program import FAULTS
from scipy import stats

TREND = """
state.x = {initial = 'normal(0, 10)', drift = 'v', noise = 0.05}
state.v = {initial = 'normal(0, 3)', noise = 0.003}
observe.y.distribution = 'normal(x, 1)'
filter.method = 'implicit'
"""
DRAG = """
state.k = {initial = 'lognormal(-1, 0.5)'}
state.x = {initial = 'normal(0, 1)', drift = '-k * x + sin(t)', noise = 0.3}
observe.y.distribution = 'normal(x, 0.3)'
"""


def rows_of(values):
    return "time,y\n" + "".join(f"{k + 1},{value}\n" for k, value in enumerate(values))


def trend_problem(ipf, count, step=1, lag=0, jump=0):
    random = np.random.default_rng(1)
    values = 3 + 0.5 * np.arange(1, count + 1) + random.normal(size=count)
    values[-5:] += jump
    one = np.array([[1, step], [0, 1]])
    powers = [np.linalg.matrix_power(one, k) for k in range(round(1 / step) + 1)]
    q = sum(step * power @ np.diag([0.05**2, 0.003**2]) @ power.T for power in powers[:-1])
    answer = exact.kalman([0, 0], np.diag([100, 9]), [(powers[-1], q, [1, 0], 1, y) for y in values], lag)
    return ipf.problem(TREND, rows_of(values), step=step), answer


def drag_problem(ipf, count):
    """Ten steps between observations. Given k the model is linear, so the answer is a mixture of Kalman filters."""
    random, x, values = np.random.default_rng(2), 0.0, []
    for step in range(10 * count):
        x += 0.1 * (-0.4 * x + np.sin(0.1 * step)) + 0.3 * 0.1**0.5 * random.normal()
        if step % 10 == 9:
            values.append(x + 0.3 * random.normal())
    z = np.linspace(-6, 6, 1201)
    k, mean, variance, log_joint = np.exp(-1 + 0.5 * z), 0, 1, stats.norm.logpdf(z) + np.log(z[1] - z[0])
    for step in range(10 * count):
        mean, variance = mean + 0.1 * (-k * mean + np.sin(0.1 * step)), (1 - 0.1 * k) ** 2 * variance + 0.009
        if step % 10 == 9:
            y, spread = values[step // 10], variance + 0.09
            log_joint = log_joint + stats.norm.logpdf(y, mean, np.sqrt(spread))
            mean, variance = mean + variance / spread * (y - mean), variance * 0.09 / spread
    weights = np.exp(log_joint - log_joint.max())
    centre = np.average(k, weights=weights)
    answer = log_joint.max() + np.log(weights.sum()), centre, np.average((k - centre) ** 2, weights=weights) ** 0.5
    return ipf.problem(DRAG, rows_of(values), step=0.1), answer


def assert_right(run, log_likelihood, name, mean, sd):
    assert run.trust == "good", run.warnings
    error, mean_error = run.summary["log_likelihood_se"], run[f"{name}_mean_se"][-1]
    if run.summary["approximate"]:
        assert error is None and np.isnan(mean_error).all()
        error, mean_error = 0.25, 0.06 * np.array(sd)  # what 1,000 particles give without a cut
    assert error < 0.7 and np.all(mean_error < 0.2 * np.array(sd))
    assert run.log_likelihood == pytest.approx(log_likelihood, abs=4 * error)
    assert np.all(np.abs(run[f"{name}_mean"][-1] - mean) < 5 * mean_error)
    np.testing.assert_allclose(run[f"{name}_sd"][-1], sd, rtol=0.2)


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_static_faults(ipf, seed):
    sir = ipf.run(FAULTS / "answers/static-sir/p.toml", seed=seed, particles=10000 if seed == 4 else 1000)
    exact.assert_log_likelihood(sir, -286.03, most_se=0.1 if seed == 4 else 0.3, slack=0.01)
    assert (sir["b_mean"][-1], sir["g_mean"][-1]) == pytest.approx((0.3995, 0.1494), abs=0.0003)
    assert (sir["b_sd"][-1], sir["g_sd"][-1]) == pytest.approx((0.0014, 0.0005), rel=0.2)
    assert (sir.trust, sir.summary["approximate"]) == ("good", False)
    regression = ipf.run(FAULTS / "answers/static-regression/p.toml", seed=seed, method="implicit")
    assert_right(regression, -291.38, "b", [1.0704, -0.347, 0.3415], [0.0743, 0.0721, 0.0788])


@pytest.mark.parametrize(("count", "approximate"), [(40, False), (250, True)])
def test_an_unknown_rate_beside_a_noisy_state(ipf, count, approximate):
    config, (log_likelihood, mean, sd) = drag_problem(ipf, count)
    run = ipf.run(config)
    assert_right(run, log_likelihood, "k", mean, sd)
    assert run.summary["approximate"] == approximate
    assert ("approximate" in run.process.out) == approximate


@pytest.mark.parametrize(("step", "jump", "approximate"), [(1, 0, False), (0.1, 0, True), (0.1, 12, True)])
def test_a_slow_trend_matches_kalman(ipf, step, jump, approximate):
    config, (log_likelihood, means, variances) = trend_problem(ipf, 150, step, jump=jump)
    run = ipf.run(config)
    exact.assert_log_likelihood(run, log_likelihood, most_se=0.3, slack=0.02 * jump**2)
    assert np.abs((run["v_mean"] - means[:, 1]) / np.sqrt(variances[:, 1])).max() < 0.35 + 0.05 * jump
    assert run.summary["approximate"] == approximate


@pytest.mark.parametrize("step", [1, 0.1], ids=["whole past", "anchored"])
def test_the_smoother_follows_the_moves(ipf, step):
    config, (_, means, variances) = trend_problem(ipf, 130, step, lag=20)
    run = ipf.run(config, sets={"smoother.lag": 20})
    for k, name in enumerate("xv"):
        sd = np.sqrt(variances[:, k])
        assert np.abs((run[f"{name}_smoothed_mean"] - means[:, k]) / sd).max() < 0.4
        np.testing.assert_allclose(run[f"{name}_smoothed_sd"], sd, rtol=0.25)
    assert run.trust == "good"


def test_members_from_a_file_are_renewed_and_called_approximate(ipf):
    with h5py.File(ipf.folder / "start.h5", "w") as file:
        file["b"] = 3 * stats.norm.ppf((np.arange(200) + 0.5) / 200)
    values = np.random.default_rng(3).normal(1.2, 0.2, 100)
    config = ipf.problem(
        "initial.file = 'start.h5'\nstate.b = {}\nobserve.y.distribution = 'normal(b, 0.2)'", rows_of(values)
    )
    log_likelihood, means, variances = exact.kalman(0, 9, [(1, 0, 1, 0.04, y) for y in values])
    run = ipf.run(config)
    assert_right(run, log_likelihood, "b", means[-1, 0], variances[-1, 0] ** 0.5)
    assert run.summary["approximate"]
    ipf.run(config, "--until=1", out="parts")
    with h5py.File(ipf.folder / "start.h5", "w") as file:
        file["b"] = np.linspace(50, 60, 200)
    ipf.run(config, "--resume", out="parts").assert_same_as(run)


@pytest.mark.parametrize("name", ["volatility", "lorenz63", "plankton"])
def test_a_model_that_renews_itself_is_left_alone(ipf, name):
    settings = {"method": "implicit", "particles": 200 if name == "lorenz63" else 1000}
    if name == "plankton":
        del settings["particles"]
    run = ipf.run(name, **settings)
    assert run.summary["refreshes"] == 0
    assert run.bytes == ipf.run(name, refresh="off", **settings).bytes


@pytest.mark.parametrize("case", ["exact", "anchors", "anchors with a lag", "gaussian stage"])
def test_same_bytes_on_any_rank_count_and_across_restarts(ipf, case):
    if case == "gaussian stage":
        config, stops = trend_problem(ipf, 150, 0.1, jump=12)[0], (1, 120, 147)
    else:
        config, stops = drag_problem(ipf, 60 if case == "exact" else 230)[0], (1, 9, 55 if case == "exact" else 207)
    settings = {"particles": 101, "sets": {"smoother.lag": 5 if "lag" in case else 0, "forecast.count": 3}}
    whole = ipf.run(config, **settings)
    assert whole.summary["refreshes"] > 0
    assert whole.summary["approximate"] == (case != "exact")
    ipf.run(config, environment={"IPF_SIMD": "scalar"}, **settings).assert_same_as(whole)
    for stop, ranks in zip(stops, (2, 3, 1), strict=True):
        ipf.run(config, "--resume", f"--until={stop}", out="parts", ranks=ranks, **settings)
    parts = ipf.run(config, "--resume", out="parts", ranks=3, **settings)
    parts.assert_same_as(whole)
    assert (parts.warnings, parts.trust) == (whole.warnings, whole.trust)


def test_a_forecast_leaves_a_smoothing_run_as_it_was(ipf):
    config = trend_problem(ipf, 130, 0.1)[0]
    sets = {"smoother.lag": 5, "forecast.count": 200}
    whole = ipf.run(config, particles=200, sets=sets)
    ipf.run(config, particles=200, sets={**sets, "checkpoint.every": 50}).assert_same_as(whole)


def test_what_is_kept_and_the_work_stay_bounded(ipf):
    config = drag_problem(ipf, 1500)[0]
    run = ipf.run(config, particles=100, sets={"checkpoint.every": 50, "checkpoint.keep": 100})
    kept = []
    for path in run.checkpoints:
        with h5py.File(path) as file:
            kept.append(sum(file[name].size for name in file if name not in ("table", "metadata")))
    assert max(kept[15:]) <= max(kept[:15])
    sweeps = run["refresh_sweeps"]
    assert 0 < sweeps[1000:].sum() < 1.5 * sweeps[500:1000].sum()


def test_a_slow_state_that_the_data_pull_away_is_renewed(ipf):
    values = np.random.default_rng(1).normal(0, 0.5, 600) + (np.arange(600) >= 570)
    body = "state.x = {initial = 'normal(0, 2)', noise = 0.01}\nobserve.y.distribution = 'normal(x, 0.5)'"
    _, means, variances = exact.kalman(0, 4, [(1, 1e-4, 1, 0.25, y) for y in values])
    for seed in (1, 2, 3):
        run = ipf.run(ipf.problem(body, rows_of(values)), method="implicit", seed=seed)
        sd = variances[-1, 0] ** 0.5
        assert (run["x_mean"][-1], run["x_sd"][-1]) == pytest.approx((means[-1, 0], sd), abs=0.3 * sd)


def test_the_nile_is_left_alone_until_its_level_drops(ipf):
    run, plain = (ipf.run("nile", method="implicit", particles=1000, refresh=refresh) for refresh in ("auto", "off"))
    before = run["time"] < 1899
    assert np.array_equal(run["level_mean"][before], plain["level_mean"][before])
    assert 1 <= run.summary["refreshes"] <= 3 and run.trust == "good"


@pytest.mark.long
def test_a_strained_anchor_is_seen_and_its_cure_works(ipf):
    """A product is seen for long, and then one factor. The small step makes the past costly, so that it is cut."""
    late = np.arange(760) >= 700
    values = np.random.default_rng(1).normal(np.where(late, 3, 1.5), 0.2)
    body = """state.a.initial = 'lognormal(0, 1)'
        state.b.initial = 'normal(0, 2)'
        observe.y.distribution = 'normal(if(t > 700.5, a, a * b), 0.2)'"""
    config = ipf.problem(body, rows_of(values), step=0.01)
    run = ipf.run(config, particles=300)
    assert (run.trust != "good", run.summary["approximate"]) == (True, True)
    assert 'set filter.refresh = "exact"' in run.warnings

    a, b = np.meshgrid(np.linspace(2.8, 3.2, 200), np.linspace(0.45, 0.55, 200))
    joint = stats.lognorm.logpdf(a, 1) + stats.norm.logpdf(b, 0, 2)
    for y, is_late in zip(values, late, strict=True):
        joint += stats.norm.logpdf(y, a if is_late else a * b, 0.2)
    weights = np.exp(joint - joint.max())
    mean = np.average(b, weights=weights)
    log_likelihood = joint.max() + np.log(weights.sum() * 0.4 * 0.1 / 199**2)
    cured = ipf.run(config, particles=300, refresh="exact")
    assert_right(cured, log_likelihood, "b", mean, np.average((b - mean) ** 2, weights=weights) ** 0.5)
    assert not cured.summary["approximate"]
    ipf.run(config, "--until=5", out="parts", particles=300, refresh="exact")
    assert '"exact"' in ipf.refusal(config, "--resume", out="parts", particles=300, refresh="auto").replace("'", '"')


@pytest.mark.parametrize("gap", [3, 9000], ids=["short", "too long to keep"])
def test_the_gaussian_stage_crosses_missing_values_and_gaps(ipf, gap):
    times = np.concatenate([np.arange(1, 301), 300 + gap / 10 + np.arange(20)])
    random = np.random.default_rng(4)
    values = random.normal(1, 0.5, len(times))
    values[1::2] = np.nan  # so the stage begins beside an unobserved time
    rows = "time,y\n" + "".join(f"{time},{value}\n" for time, value in zip(times, values, strict=True))
    body = "state.x = {initial = 'normal(0, 2)', noise = 0.002}\nobserve.y.distribution = 'normal(x, 0.5)'"
    steps = [(1, 4e-6 * dt, 1, 0.25, y) for dt, y in zip(np.diff(times, prepend=0), values, strict=True)]
    log_likelihood, means, variances = exact.kalman(0, 4, steps)
    run = ipf.run(ipf.problem(body, rows, step=0.1), method="implicit")
    assert run.summary["approximate"]
    assert_right(run, log_likelihood, "x", means[-1, 0], variances[-1, 0] ** 0.5)


def test_a_window_too_long_to_renew_names_the_step(ipf):
    body = """state.k.initial = 'normal(0, 3)'
        state.x = {initial = 0, drift = '-x', noise = 0.01}
        observe.y.distribution = 'student_t(9, k + x, 0.03)'"""
    run = ipf.run(ipf.problem(body, rows_of([1] * 12), step=1e-4), particles=100, window=1)
    assert "try a larger time.step" in run.warnings
    assert ipf.run(ipf.problem(body, rows_of([1] * 12), step=0.1), particles=100, window=1).trust == "good"


@pytest.mark.parametrize("degrees", [1, 2])
@pytest.mark.long
def test_a_mode_that_was_once_negligible_is_found_again(ipf, degrees):
    values = np.random.default_rng(1).normal(0, 0.3, 60) + 10 * (np.arange(60) >= 12)
    body = f"state.x.initial = 'normal(0, 10)'\nobserve.y.distribution = 'student_t({degrees}, x, 0.5)'"
    x = np.linspace(-5, 15, 8001)
    joint = stats.norm.logpdf(x, 0, 10) + stats.t.logpdf(values[:, None], degrees, x, 0.5).sum(0)
    config = ipf.problem(body, rows_of(values))
    run = ipf.run(config, sets={"smoother.lag": 2})
    assert all(ipf.run(config, seed=seed)["x_mean"][-1] > 9 for seed in range(2, 12))
    answer = joint.max() + np.log(np.exp(joint - joint.max()).sum() * (x[1] - x[0]))
    exact.assert_log_likelihood(run, answer, most_se=0.6)
    assert (run["x_mean"][-1], run["x_smoothed_mean"][-3]) == pytest.approx([x[joint.argmax()]] * 2, abs=0.03)
    assert ("one-sided" in run.warnings, np.isnan(run["y_predicted_sd"]).all()) == (True, True)
    ipf.run(config, ranks=3, sets={"smoother.lag": 2}).assert_same_as(run)


def test_scouts_with_more_ranks_than_particles(ipf):
    config = ipf.problem(
        "state.x.initial = 'normal(0, 10)'\nobserve.y.distribution = 'student_t(4, x, 1)'", rows_of([1, 5] * 9)
    )
    ipf.run(config, particles=24, ranks=25).assert_same_as(ipf.run(config, particles=24))


@pytest.mark.long
def test_mauna_loa_with_heavy_tails(ipf):
    run = ipf.run("co2", sets={"observe.co2.distribution": "student_t(5, level + season[0], 0.16)"})
    assert run.log_likelihood == pytest.approx(-177.3, abs=2)
    assert (run["level_mean"][-1], run["level_sd"][-1]) == pytest.approx((371.78, 0.169), abs=0.025)
    assert (run.trust, run.summary["approximate"]) == ("good", True)


def test_lynx_and_hare(ipf, data):
    config = ipf.write(
        "pelts.toml",
        f"""
        time = {{start = 1900, step = 0.1, scheme = 'rk4'}}
        data = {{file = '{data / "lynx-hare.csv"}', time = 'year'}}
        state.growth = {{initial = 'normal(1, 0.5)', min = 0}}
        state.death = {{initial = 'normal(1, 0.5)', min = 0}}
        state.meeting = {{size = 2, initial = 'normal(0.05, 0.05)', min = 0}}
        state.error = {{size = 2, initial = 'lognormal(-1, 1)'}}
        state.prey = {{initial = 'lognormal(log(10), 1)', drift = 'prey * (growth - meeting[0] * hunters)'}}
        state.hunters = {{initial = 'lognormal(log(10), 1)', drift = 'hunters * (meeting[1] * prey - death)'}}
        observe.hare.distribution = 'lognormal(log(prey), error[0])'
        observe.lynx.distribution = 'lognormal(log(hunters), error[1])'
        """,
    )
    run = ipf.run(config)
    assert_right(run, -147.0, "growth", 0.548, 0.064)
    assert not run.summary["approximate"]
