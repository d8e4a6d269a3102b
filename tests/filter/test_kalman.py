import exact
import numpy as np
import pytest
from precise_kalman import assert_exact, combination, estimates, precise_kalman
from program import FAULTS, read_csv
from scipy.linalg import solve_triangular
from scipy.sparse import block_diag, csr_matrix
from scipy.stats import norm

WALK = "state.x = {initial = 'normal(0, 1)', noise = 1}\nobserve.y.distribution = 'normal(x, 1)'"


def table_of(header, rows):
    return header + "\n" + "".join(",".join(repr(float(cell)) for cell in row) + "\n" for row in rows)


def fault(name):
    return FAULTS / "answers" / name / "p.toml", read_csv(FAULTS / "answers" / name / "data.csv")


def test_a_static_regression_is_least_squares(ipf):
    config, data = fault("static-regression")
    run = ipf.run(config)
    design = np.array([data[f"c{k}"] for k in range(3)]).T
    covariance = np.linalg.inv(design.T @ design + np.eye(3) / 9)
    assert run.log_likelihood == pytest.approx(-291.38, abs=0.005)
    np.testing.assert_allclose(run["b_mean"][-1], covariance @ design.T @ data["y"], rtol=1e-11)
    np.testing.assert_allclose(run["b_sd"][-1], np.sqrt(np.diag(covariance)), rtol=1e-11)


def test_a_tiny_error_keeps_its_digits(ipf):
    config, data = fault("precise")
    run = ipf.run(config)
    assert run.log_likelihood == pytest.approx(-26.497, abs=0.0005)
    np.testing.assert_allclose(run["x_mean"], data["y"], atol=1e-14)
    np.testing.assert_allclose(run["x_sd"], 1e-9, rtol=1e-12)


def test_a_long_lag_loses_no_ancestors(ipf):
    config, data = fault("smoother-ancestors")
    run = ipf.run(config, method="kalman")
    for k in (0, 2, 60, len(data["y"]) - 1):
        seen = data["time"][: k + 301]
        prior = 1 + np.minimum.outer(seen, seen)
        weights = np.linalg.solve(prior + np.eye(len(seen)), prior[k])
        assert run["x_smoothed_mean"][k] == pytest.approx(weights @ data["y"][: k + 301], abs=1e-9)
        assert run["x_smoothed_sd"][k] ** 2 == pytest.approx(prior[k, k] - weights @ prior[k], abs=1e-9)
    assert (run["x_smoothed_mean"][2], run["x_smoothed_sd"][2]) == pytest.approx((-0.667, 0.668), abs=0.001)
    assert run.warnings == ""


def test_mauna_loa(ipf):
    run = ipf.run("co2")
    assert run.log_likelihood == pytest.approx(-173.27, abs=0.005)
    assert (run["level_mean"][-1], run["level_sd"][-1]) == pytest.approx((371.809, 0.141), abs=0.0005)
    assert (run["slope_mean"][-1], run["slope_sd"][-1]) == pytest.approx((0.1301, 0.0211), abs=0.00005)
    assert (run.trust, run.summary["log_likelihood_se"], run.summary["approximate"]) == ("good", 0, False)


def test_every_output_on_the_nile(ipf):
    run = ipf.run("nile", particles=20000, sets={"forecast.count": 3, "output.particles": "true"})
    log_likelihood, means, variances = exact.nile()
    sds = np.sqrt(variances)
    assert_exact(run, ["level"], (log_likelihood, means, sds))
    np.testing.assert_allclose(run["level_quantiles"], means + sds * norm.ppf(run["quantile"]))
    np.testing.assert_allclose(run["volume_predicted"][1:], means[:-1, 0])
    np.testing.assert_allclose(run["volume_predicted_sd"][1:], np.sqrt(variances[:-1, 0] + 1469.1 + 15099))
    np.testing.assert_allclose(run.table("forecast.csv")["level_sd"] ** 2, variances[-1] + 1469.1 * np.arange(1, 4))
    assert (set(run["ess"]), set(run["level_mean_se"]), np.ptp(run["log_weight"])) == ({20000}, {0}, 0)
    draws = (run["level_particles"] - means[-1]) / sds[-1]
    assert max(abs(draws.mean()), abs(draws.std() - 1)) < 4 / np.sqrt(20000)


def test_draws_have_the_correlations_of_the_state(ipf):
    config = ipf.problem(
        "state.a.initial = 'normal(1, 2)'\nstate.b.initial = '3 * a'\nstate.c.initial = 'normal(a, 2)'", "time\n0\n"
    )
    run = ipf.run(config, particles=10000, sets={"output.particles": "true"})
    np.testing.assert_allclose(run["b_particles"], 3 * run["a_particles"], atol=1e-13)
    assert np.corrcoef(run["a_particles"], run["c_particles"])[0, 1] == pytest.approx(0.5**0.5, abs=4 * 0.5 / 100)


@pytest.mark.parametrize("lag", [0, 3, 100])
@pytest.mark.parametrize(
    ("prior", "error", "noise"), [(1e8, 1, 0.1), (1e8, 1e-9, 0.1), (1e12, 1e-3, 0), (1, 1e-9, 1e-8)]
)
def test_a_tracker_with_a_diffuse_prior(ipf, prior, error, noise, lag):
    random = np.random.default_rng(1)
    step = (np.array([[1, 0.5], [0, 1]]), [0, 0], [[0], [noise]])
    truth, rows, stages = np.array([3, 0.25]), [], []
    for time in range(1, 21):
        for _ in range(2):
            truth = step[0] @ truth + [0, noise * random.normal()]
        values = truth[0] + error * random.normal(size=1 + time % 2)
        rows += [(time, y) for y in values]
        stages.append(([step] * 2, [([1, 0], 0, error, y) for y in values]))
    config = ipf.problem(
        f"""
        state.x = {{initial = 'normal(0, {prior})', drift = 'v'}}
        state.v = {{initial = 'normal(0, {prior})', next = 'v', noise = {noise}}}
        observe.y.distribution = 'normal(x, {error})'
        """,
        table_of("time,y", rows),
        step=0.5,
    )
    run = ipf.run(config, sets={"smoother.lag": lag})
    answer = precise_kalman([0, 0], prior * np.eye(2), stages, lag)
    # A value of 3 is stored to 4e-16, which is 4e-7 of the smallest error.
    assert_exact(run, "xv", answer, "_smoothed" if lag else "", tolerance=1e-5 if error < 1e-6 else 1e-8)


@pytest.mark.parametrize("prior", [1e4, 1e8])
def test_a_trend_and_a_season_from_a_diffuse_prior(ipf, prior):
    diffuse = {f"state.{name}.initial": f"normal(0, {prior})" for name in ("level", "slope", "season")}
    run = ipf.run("co2", sets={"data.where": "t < 30", "smoother.lag": 30, **diffuse})
    a = np.eye(13, k=-1)
    a[:3] = [[1, 1, *[0] * 11], [0, 1, *[0] * 11], [0, 0, *[-1] * 11]]
    step = (a, np.zeros(13), np.eye(13, 3) * [0.22, 0.002, 0.003])
    stages = [
        ([step] if k else [], [] if np.isnan(y) else [([1, 0, 1, *[0] * 10], 0, 0.16, y)])
        for k, y in enumerate(run["co2_observed"])
    ]
    names = ["level", "slope", *(f"season[{i}]" for i in range(11))]
    for infix, lag in (("", 0), ("_smoothed", 30)):
        assert_exact(run, names, precise_kalman(np.zeros(13), prior * np.eye(13), stages, lag), infix, 1e-5)
    assert run.warnings == ""


def test_a_prior_too_wide_for_the_arithmetic_is_doubted(ipf):
    run = ipf.run("co2", sets={f"state.{name}.initial": "normal(0, 1e20)" for name in ("level", "slope", "season")})
    assert run.trust == "doubtful"
    assert "narrow the initial distributions" in run.warnings


@pytest.mark.parametrize("seed", range(24))
def test_random_models(ipf, seed):
    """Singular steps, noises and priors; diffuse priors; lognormal and missing values; gaps; several rows at a time."""
    random = np.random.default_rng(seed)
    size, sources, channels = random.integers(1, 7), random.integers(1, 4), random.choice([1, 3, 20])

    def sparse(*shape):
        return random.normal(size=shape) * (random.random(shape) < 0.6)

    a, wobble, b = 0.4 * sparse(size, size), 0.1 * sparse(size, size), sparse(size)
    noise, h = sparse(size, sources) * (seed % 4 > 0), sparse(channels, size)
    start, prior = sparse(size), random.choice([0, 1, 1e8 if seed % 2 else 10], size)
    errors = random.choice([1e-3, 0.5], channels)
    names = [f"x{i}" for i in range(size)]
    lines = [
        f"state.x{i} = {{initial = 'normal({start[i]}, {prior[i]})', "
        f"next = '{combination(a[i], names)} + cos(t) * ({combination(wobble[i], names)}) + {b[i]} * t', "
        f"noise = {{{', '.join(f'w{k} = {noise[i, k]}' for k in range(sources))}}}}}"
        for i in range(size)
    ] + [
        f"observe.y{k}.distribution = '{'lognormal' if k == 1 else 'normal'}"
        f"({combination(h[k], names)} + shift, {errors[k]} * scale)'"
        for k in range(channels)
    ]
    times, truth, rows, stages, jacobian = np.cumsum(random.integers(1, 5, 10)), start, [], [], 0
    for before, time in zip([0, *times], times, strict=False):
        steps = [(a + np.cos(t) * wobble, b * t, noise) for t in range(before, time)]
        for step in steps:
            truth = step[0] @ truth + step[1] + noise @ random.normal(size=sources)
        stages.append((steps, []))
        for _ in range(random.integers(1, 3)):
            shift, scale = random.normal(), random.uniform(1, 2)
            y = h @ truth + shift + errors * scale * random.normal(size=channels)
            y[random.random(channels) < 0.3] = np.nan
            stages[-1][1].extend((h[k], shift, errors[k] * scale, y[k]) for k in np.flatnonzero(~np.isnan(y)))
            jacobian += np.nansum(y[1:2])
            y[1:2] = np.exp(y[1:2])
            rows.append((time, shift, scale, *y))
    header = "time,shift,scale," + ",".join(f"y{k}" for k in range(channels))
    lag = [0, 2, 50][seed % 3]
    run = ipf.run(ipf.problem("\n".join(lines), table_of(header, rows)), sets={"smoother.lag": lag})
    for infix, later in {"": 0, "_smoothed" if lag else "": lag}.items():
        log_likelihood, means, sds = precise_kalman(start, np.diag(prior), stages, later)
        assert_exact(run, names, (log_likelihood - jacobian, means, sds), infix, tolerance=1e-6)


@pytest.mark.parametrize("scheme", ["euler", "rk4", "balanced"])
def test_every_scheme_with_a_forcing_and_uneven_steps(ipf, scheme):
    config = ipf.problem(
        """
        forcing.push = {}
        state.x = {initial = 'normal(1, 2)', drift = '-2 * x + push', noise = '1 + t'}
        observe.y.distribution = 'normal(x, 0.5)'
        """,
        "time,y,push\n0,1,0\n0.7,0.2,2.1\n1,2,3\n",
        step=0.25,
    )

    def step(t, dt):
        def advance(x):
            if scheme != "rk4":
                return x + dt * (3 * t - 2 * x) / damping
            slopes = [3 * t - 2 * x]
            for reach in (dt / 2, dt / 2, dt):
                slopes.append(3 * (t + reach) - 2 * (x + reach * slopes[-1]))
            return x + dt / 6 * np.dot([1, 2, 2, 1], slopes)

        damping = 1 + 2 * dt if scheme == "balanced" else 1
        return [[advance(1) - advance(0)]], [advance(0)], [[(1 + t) * dt**0.5 / damping]]

    windows = [[], [step(0.7 * k / 3, 0.7 / 3) for k in range(3)], [step(0.7, 0.15), step(0.85, 0.15)]]
    stages = [(steps, [([1], 0, 0.5, y)]) for steps, y in zip(windows, (1, 0.2, 2), strict=True)]
    assert_exact(ipf.run(config, sets={"time.scheme": scheme}), ["x"], precise_kalman([1], [[2]], stages))


@pytest.mark.parametrize(
    ("size", "steps", "private", "lag"), [(150, 1, 1, 2), (150, 6, 1, 2), (150, 6, 0, 2), (1000, 4, 1, 0)]
)
def test_a_large_field(ipf, size, steps, private, lag):
    values = np.random.default_rng(1).normal(size=(3, size // 5))
    config = ipf.problem(
        f"""
        [state.u]
        size = {size}
        initial = 'normal(sin(i), 1)'
        next = '0.6 * u + 0.3 * u[i-1] + 0.1 * u[i+1]'
        noise = {{u = '{private} * 0.3', wind = '0.2 * cos(i)'}}
        [observe.y]
        distribution = 'normal(u[i] + u[i+1], 0.5)'
        stride = 5
        """,
        table_of(
            "time," + ",".join(f"y[{i}]" for i in range(0, size, 5)),
            [(steps * (k + 1), *row) for k, row in enumerate(values)],
        ),
    )
    same, wind = np.eye(size), 0.2 * np.cos(np.arange(size))
    one = csr_matrix(0.6 * same + 0.3 * np.roll(same, -1, 1) + 0.1 * np.roll(same, 1, 1))
    h = csr_matrix((same + np.roll(same, 1, 1))[::5])
    # All times are conditioned at once. crosses[k] is the covariance of the state at time k with each time's values.
    mean, covariance, means, variances, crosses, carried = np.sin(np.arange(size)), same, [], [], [], []
    for _ in values:
        for _ in range(steps):
            mean, covariance = one @ mean, one @ (one @ covariance).T + private * 0.09 * same + np.outer(wind, wind)
            carried = [one @ earlier for earlier in carried]
        for cross, earlier in zip(crosses, carried, strict=True):
            cross.append((h @ earlier).T)
        carried.append(covariance)
        crosses.append([(h @ earlier.T).T for earlier in carried])
        means.append(mean)
        variances.append(covariance.diagonal())
    cross = np.block(crosses)
    observe = block_diag([h] * len(values))
    factor = np.linalg.cholesky(observe @ cross + 0.25 * np.eye(values.size))
    surprises = solve_triangular(factor, values.ravel() - observe @ np.ravel(means), lower=True)
    gains = solve_triangular(factor, cross.T if lag else cross[-size:].T, lower=True).T
    run, infix = ipf.run(config, sets={"smoother.lag": lag}), "_smoothed" if lag else ""
    assert run.log_likelihood == pytest.approx(norm.logpdf(surprises).sum() - np.log(factor.diagonal()).sum())
    last = slice(-len(gains), None)
    np.testing.assert_allclose(
        run[f"u{infix}_mean"].ravel()[last], np.ravel(means)[last] + gains @ surprises, atol=1e-9
    )
    np.testing.assert_allclose(run[f"u{infix}_sd"].ravel()[last] ** 2, np.ravel(variances)[last] - (gains**2).sum(1))


def test_an_angle_is_reported_within_half_a_period_of_zero(ipf):
    body = "state.x = {{initial = 'normal(0, 1)', drift = 100, noise = 1{}}}\nobserve.y.distribution = 'normal(x, 1)'"
    rows = "time,y\n1,101\n2,199\n7,703\n"
    plain, angle = (
        ipf.run(ipf.problem(body.format(key), rows), sets={"smoother.lag": 1}) for key in ("", ", period = 360")
    )
    turns = np.array([[0], [360], [720]])
    np.testing.assert_allclose(angle["x_quantiles"], plain["x_quantiles"] - turns)
    for infix in ("", "_smoothed"):
        means, sds = estimates(plain, "x", infix)
        np.testing.assert_allclose(estimates(angle, "x", infix), [means - turns, sds])


@pytest.mark.parametrize(
    ("state", "observed", "message"),
    [
        ("next = '1e100 * x'", "normal(x, 1)", "the variance of x overflows by time 9"),
        ("next = 'x / (t - 4)'", "normal(x, 1)", "the equation of x is NaN or infinite at t = 4"),
        ("noise = 'sqrt(4 - t)'", "normal(x, 1)", "the equation of x is NaN or infinite at t = 5"),
        ("noise = 1", "normal(x * log(5 - t), 1)", "at time 9 the distribution of y has the mean"),
        ("noise = 1", "normal(x + 1e200 * (t - 1), 1)", "the log-likelihood overflows at time 9"),
    ],
)
def test_overflow_and_nan_fail_with_their_cause(ipf, state, observed, message):
    body = f"state.x = {{initial = 'normal(0, 1)', {state}}}\nobserve.y.distribution = '{observed}'"
    run = ipf.run(ipf.problem(body, "time,y\n1,0\n9,0\n"), expect=1)
    assert message in run.process.err
    assert (run.summary["status"], list(run.table()["time"])) == ("failed", [1])


def test_a_fit_reaches_the_exact_top(ipf):
    found = ipf.run("nile", command="fit").summary["parameters"]
    top = exact.nile_log_likelihood(1469.2, 15098.5)
    assert exact.nile_log_likelihood(found["level_variance"], found["error_variance"]) > top - 0.01


def test_a_twins_bands_hold_the_truth_nine_times_in_ten(ipf):
    config = ipf.problem(WALK + "\nsimulate.count = 5")
    table = ipf.run(config, "--repeats=1000", command="twin").table("twin.csv")
    np.testing.assert_allclose(table["x_coverage"], 0.9, atol=4 * np.sqrt(0.09 / 1000))
