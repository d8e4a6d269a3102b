import exact
import numpy as np
import pytest
from program import read_csv
from scipy import stats
from scipy.stats import norm

CUBIC = "state.x = {initial = 0, next = '0', noise = 'sqrt(0.1)'}\nobserve.y.distribution = 'normal(x^3, sqrt(0.1))'"


def rows_of(values, spacing=1):
    return "time,y\n" + "".join(f"{(k + 1) * spacing},{value}\n" for k, value in enumerate(values))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "bootstrap"},
        *({"resample": name} for name in ("multinomial", "stratified", "residual")),
        {"subset": 500},
        {"resample_ratio": 100},
    ],
    ids=str,
)
def test_nile_matches_the_kalman_filter(ipf, settings):
    assert exact.nile()[0] == pytest.approx(-641.5856, abs=1e-4)
    runs = [ipf.run("nile", particles=20000, seed=seed, **{"method": "implicit", **settings}) for seed in range(1, 7)]
    exact.assert_matches(runs, ["level"], exact.nile())
    assert settings or runs[0].log_likelihood == pytest.approx(-641.5856, abs=0.3)


def test_quantiles_predictions_and_forecasts_match_the_kalman_filter(ipf):
    run = ipf.run("nile", method="implicit", particles=50000, sets={"forecast.count": 5, "forecast.every": 2})
    _, means, variances = exact.nile()
    scaled = (run["level_quantiles"] - means) / np.sqrt(variances)
    assert np.abs(scaled - norm.ppf(run["quantile"])).max() < 0.2
    predicted_sd = np.sqrt(variances[:-1, 0] + 1469.1 + 15099)
    np.testing.assert_allclose(run["volume_predicted_sd"][1:], predicted_sd, rtol=0.05)
    np.testing.assert_allclose(run["volume_innovation"][1:], exact.NILE[1:] - means[:-1, 0], atol=5 * 80 / np.sqrt(500))
    forecast = run.table("forecast.csv")
    assert list(forecast["time"]) == [1972, 1974, 1976, 1978, 1980]
    sd = np.sqrt(variances[-1] + 1469.1 * (forecast["time"] - 1970))
    np.testing.assert_allclose(forecast["level_sd"], sd, rtol=0.03)
    np.testing.assert_allclose(forecast["level_q95"], means[-1] + 1.645 * sd, atol=0.15 * sd.max())


def test_irregular_times_partial_rows_repeats_and_row_errors_match_the_kalman_filter(ipf):
    config = ipf.problem(
        """
        state.a = {initial = 'normal(1, 0.5)', drift = '-0.5 * a + b', noise = {a = 0.3, wind = 0.4}}
        state.b = {initial = 0.2, drift = '-0.2 * a', noise = {wind = -0.5}}
        observe.p.distribution = 'normal(a, err)'
        observe.q = {value = '2 * half', distribution = 'normal(a + b, 0.4)'}
        """,
        "time,p,half,err\n0,1.2,,0.3\n0.35,0.8,0.4,0.2\n1.5,,0.1,\n2,NA,NaN,1\n2.7,-0.4,-0.3,0.5\n2.7,0.1,,0.25\n3,9,0,\n",
        step=0.25,
    )
    stages = []
    for span, y, error in [
        (0, [1.2, None, None], 0.3),
        (0.35, [0.8, 0.8, None], 0.2),
        (1.15, [None, 0.2, None], 1),
        (0.5, [None] * 3, 1),
        (0.7, [-0.4, -0.6, 0.1], 0.5),
        (0.3, [None, 0, None], 1),
    ]:
        a, q, steps = np.eye(2), np.zeros((2, 2)), int(np.ceil(span / 0.25))
        for _ in range(steps):
            one, noise = np.eye(2) + span / steps * np.array([[-0.5, 1], [-0.2, 0]]), np.array([[0.3, 0.4], [0, -0.5]])
            a, q = one @ a, one @ q @ one.T + span / steps * noise @ noise.T
        stages.append((a, q, [[1, 0], [1, 1], [1, 0]], np.diag([error, 0.4, 0.25]) ** 2, np.array(y, dtype=float)))
    runs = [ipf.run(config, method="implicit", particles=20000, seed=seed) for seed in range(6)]
    exact.assert_matches(runs, ["a"], exact.kalman([1, 0.2], np.diag([0.25, 0]), stages))
    assert (runs[0].summary["observations"], runs[0].table()["b_sd"][0]) == (5, 0)


@pytest.mark.parametrize("name", ["auto", "substitute"])
@pytest.mark.parametrize("b", [0, 0.5, 1, 1.5, 2, 2.5])
def test_the_cubic_is_right_for_either_sign(ipf, name, b):
    x = np.linspace(-3, 3, 6001)
    for value in (b, -b):
        density = norm.pdf(x, 0, 0.1**0.5) * norm.pdf(value, x**3, 0.1**0.5)
        run = ipf.run(ipf.problem(CUBIC, rows_of([value])), map=name, particles=50000)
        assert run["x_mean"][0] == pytest.approx(density @ x / density.sum(), abs=0.01)
        assert run.log_likelihood == pytest.approx(np.log(density.sum() / 1000), abs=0.03)
        assert run.warnings == ""


HARD = {
    "square": ("next = '0.7 * x + 0.3', noise = 0.8", "x^2", lambda x: 0.7 * x + 0.3, 0.8, np.square, 0.1, 1),
    "periodic": (
        "next = '0.8 * x', noise = 0.6",
        "sin(3 * x) + x / 5",
        lambda x: 0.8 * x,
        0.6,
        lambda x: np.sin(3 * x) + x / 5,
        0.1,
        1,
    ),
    "two_wells": (
        "next = 'x + 0.2 * (x - x^3) + 0.01', noise = 0.3",
        "abs(x - 0.1)",
        lambda x: x + 0.2 * (x - x**3) + 0.01,
        0.3,
        lambda x: np.abs(x - 0.1),
        0.05,
        6,
    ),
    "floor": ("next = 'x - 0.05', noise = 0.3, min = 0.05", "log(x)", lambda x: x - 0.05, 0.3, np.log, 0.2, 5),
}


@pytest.mark.parametrize("always_steer", ["false", "true"])
@pytest.mark.parametrize("name", HARD)
def test_auto_matches_a_grid_filter_on_hard_problems(ipf, name, always_steer):
    state, mean_text, mean, noise, observe, error, steps = HARD[name]
    grid = {"floor": np.arange(0.05, 4, 0.005), "two_wells": np.linspace(-2.5, 2.5, 501)}.get(
        name, np.linspace(-6, 6, 2401)
    )
    random, x, values = np.random.default_rng(1), 0.5, []
    for _ in range(20):
        for _ in range(steps):
            x = max(grid[0], mean(x) + noise * random.normal())
        values.append(observe(x) + error * random.normal())
    config = ipf.problem(
        f"state.x = {{initial = 0.5, {state}}}\nobserve.y.distribution = 'normal({mean_text}, {error})'",
        rows_of(values, steps),
    )
    transition = np.linalg.matrix_power(exact.transition_matrix(grid, mean(grid), noise, name == "floor"), steps)
    answer = exact.grid_filter(
        grid,
        transition[:, np.argmin(np.abs(grid - 0.5))],
        transition,
        [norm.pdf(y, observe(grid), error) for y in values],
    )
    exact.assert_matches(
        [
            ipf.run(config, particles=6000 if always_steer == "true" else 30000, seed=seed, always_steer=always_steer)
            for seed in range(6)
        ],
        ["x"],
        answer,
    )


@pytest.mark.parametrize(
    ("initial", "observed", "density"),
    [
        ("uniform(1, 4)", "poisson(x)", lambda x: stats.uniform.pdf(x, 1, 3) * stats.poisson.pmf(3, np.abs(x))),
        (
            "lognormal(0, 0.5)",
            "negative_binomial(x, 2)",
            lambda x: stats.lognorm.pdf(x, 0.5) * stats.nbinom.pmf(3, 2, 2 / (2 + np.abs(x))),
        ),
        (
            "student_t(4, 1, 0.5)",
            "student_t(3, x, 0.4)",
            lambda x: stats.t.pdf(x, 4, 1, 0.5) * stats.t.pdf(3, 3, x, 0.4),
        ),
        ("normal(0, 1)", "lognormal(x, 0.3)", lambda x: norm.pdf(x) * stats.lognorm.pdf(3, 0.3, scale=np.exp(x))),
        ("normal(0, 1)", "log_density(x - value - exp(x - value))", lambda x: norm.pdf(x) * stats.gumbel_r.pdf(3, x)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_distribution_matches_quadrature(ipf, initial, observed, density):
    config = ipf.problem(f"state.x.initial = '{initial}'\nobserve.y.distribution = '{observed}'", "time,y\n0,3\n")
    x = np.arange(-30, 30, 0.001) + 0.0005
    answer = exact.grid_filter(x, density(x) * 0.001, np.ones((1, len(x))), [1])
    exact.assert_matches(
        [ipf.run(config, particles=20000, seed=seed, always_steer="true") for seed in range(6)], ["x"], answer
    )


def test_independent_gaussians_have_equal_implicit_weights_and_collapse_the_bootstrap(ipf):
    values = np.random.default_rng(1).normal(0, 2**0.5, 100)
    rows = "time," + ",".join(f"y[{i}]" for i in range(100)) + "\n1," + ",".join(map(str, values)) + "\n"
    config = ipf.problem(
        "state.x = {size = 100, initial = 0, next = '0', noise = 1}\nobserve.y.distribution = 'normal(x, 1)'", rows
    )
    for name in ("auto", "linear", "iterated", "rotation", "random"):
        run = ipf.run(config, map=name, resample_below=0, sets={"output.particles": "true"})
        assert np.ptp(run["log_weight"]) < 1e-9
        assert run.log_likelihood == pytest.approx(norm.logpdf(values, 0, 2**0.5).sum(), abs=1e-9)
    bootstrap = ipf.run(config, method="bootstrap")
    assert bootstrap["largest_weight"][0] > 0.3
    assert "collapse at time 1" in bootstrap.warnings


def test_a_limited_window_is_exact_and_steers_only_its_steps(ipf):
    config = ipf.problem(
        "state.x = {initial = 0, noise = 1}\nobserve.y.distribution = 'normal(x, 0.3)'", rows_of([2, 5, 1], 8)
    )
    runs = [ipf.run(config, window=3, particles=20000, seed=seed) for seed in range(6)]
    assert list(runs[0]["steered_steps"]) == [3, 3, 3]
    exact.assert_matches(runs, ["x"], exact.kalman(0, 0, [(1, 8, 1, 0.09, y) for y in (2, 5, 1)]))


def test_maps_that_cannot_serve_or_be_trusted_say_so_first(ipf):
    assert '"auto" and "linear" can' in ipf.refusal("volatility", map="iterated")
    assert "kinks" in ipf.refusal("plankton", map="random")
    for name, b in (("iterated", 0.5), ("rotation", 1), ("random", 1.5), ("linear", 2.5)):
        assert "cannot be trusted" in ipf.run(ipf.problem(CUBIC, rows_of([b])), map=name).warnings
    assert "smaller time.step" in ipf.run(ipf.problem(CUBIC, rows_of([1])), map="iterated").warnings


@pytest.mark.parametrize(("error", "warned"), [(0.5, False), (0.45, True)])
def test_the_isotropic_map_warns_just_when_its_variance_is_infinite(ipf, error, warned):
    # The eigenvalues are 1 + 1 / error^2 and 1.8, and the limit is a ratio of 3.
    config = ipf.problem(
        f"state.x = {{size = 2, initial = 0, noise = 1}}\nobserve.y.distribution = 'normal(x[0], {error})'\nobserve.z.distribution = 'normal(x[1], sqrt(1.25))'",
        "time,y,z\n1,0,0\n",
    )
    assert ("infinite variance" in ipf.run(config, map="isotropic").warnings) == warned


def test_pound_dollar(ipf, data):
    run = ipf.run("volatility", particles=20000, sets={"data.file": data / "pound-dollar.csv"})
    assert run.log_likelihood == pytest.approx(-918.652, abs=0.3)


@pytest.mark.parametrize(
    ("values", "expected"),
    [((1.8268, 207.699, 0.482443, 152.837), -141.96), ((6.29289, 229.92, 0.854905, 144.498), -143.36)],
)
def test_great_tits(ipf, data, values, expected):
    sets = {f"parameters.{name}": value for name, value in zip(("r", "K", "sigma", "N0"), values, strict=True)}
    run = ipf.run("logistic", particles=2000, sets={"data.file": data / "great-tits.csv", **sets})
    assert run.log_likelihood == pytest.approx(expected, abs=0.3)


def test_twenty_particles_track_sparse_lorenz(ipf, data):
    truth = read_csv(data / "lorenz63-sparse.csv")
    runs = [ipf.run("lorenz63", seed=seed, sets={"data.file": data / "lorenz63-sparse.csv"}) for seed in range(1, 21)]
    found = np.array([run.log_likelihood for run in runs])
    assert found.std(ddof=1) < 1.5
    assert found.mean() + found.var() / 2 == pytest.approx(-212.1, abs=0.1 + 4 * found.std() / 20**0.5)
    for run in runs:
        assert np.sqrt(np.mean([(run[f"{s}_mean"] - truth[f"{s}_true"]) ** 2 for s in "xyz"], axis=0)).mean() < 0.25


@pytest.mark.long
def test_seawifs_plankton(ipf, data):
    sets = {"data.file": data / "seawifs-chlorophyll.csv"}
    runs = [ipf.run("plankton", particles=10000, seed=seed, sets=sets, ranks=2) for seed in range(1, 6)]
    assert np.mean([run.log_likelihood for run in runs]) == pytest.approx(-125.83, abs=0.5)
    assert all(run.summary["refreshes"] == 0 for run in runs)
    assert runs[0].table()["time"][0] == "1997-09-16"
    assert (
        ipf.run("plankton", particles=100, resample="multinomial", resample_below=1, sets=sets).summary["mean_distinct"]
        >= 45
    )
