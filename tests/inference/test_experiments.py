import numpy as np
import pytest
from program import read_csv
from scipy.stats import norm

EVERY_STEP = {"resample": "multinomial", "resample_below": 1, "refresh": "off"}


@pytest.mark.parametrize(
    ("particles", "x", "y"),
    [
        (100, [0.041, 0.039, 0.066, 0.177], [0.186, 0.568, 1.05, 1.60]),
        (1, [0.209, 0.537, 0.837, 0.941], [0.210, 0.583, 1.07, 1.63]),
    ],
)
@pytest.mark.long
def test_the_ship_tables(ipf, particles, x, y):
    # The errors have heavy tails: 2,000 runs would leave a standard error of 3%.
    table = ipf.run("ship", "--repeats=6000", command="twin", particles=particles, **EVERY_STEP).table("twin.csv")
    np.testing.assert_allclose(table["x_error_sd"][39::40], x, rtol=0.1)
    np.testing.assert_allclose(table["y_error_sd"][39::40], y, rtol=0.1)


@pytest.mark.parametrize(("particles", "variance"), [(100, 0.0225), (10, 0.0254), (5, 0.0267), (1, 0.0385)])
@pytest.mark.long
def test_the_double_well_table(ipf, particles, variance):
    table = ipf.run("double-well", "--repeats=4000", command="twin", particles=particles, **EVERY_STEP).table(
        "twin.csv"
    )
    assert table["b_residual_sd"][-1] ** 2 == pytest.approx(variance, rel=0.1)


@pytest.mark.long
def test_twin_errors_and_coverage_match_the_kalman_filter_on_any_rank_count(ipf):
    settings = {"command": "twin", "method": "implicit", "particles": 500, "sets": {"simulate.count": 20}}
    run = ipf.run("nile", "--repeats=1000", **settings)
    assert run.table("twin.csv")["level_error_sd"][-1] == pytest.approx(4032.16**0.5, rel=4 / 2000**0.5)
    assert run.summary["coverage"] == pytest.approx(0.9, abs=0.02)
    spread = ipf.run("nile", "--repeats=1000", ranks=3, **settings)
    assert (spread.folder / "twin.csv").read_bytes() == (run.folder / "twin.csv").read_bytes()


@pytest.mark.parametrize("change", [{"x0": 0.11, "y0": 20.4}, {"beta": 0.6e-6}, {"beta": 1.4e-6}], ids=str)
def test_the_ships_track_survives_a_wrong_start_or_noise_level(ipf, change):
    sets = {
        "simulate.parameters": "{x0 = 0.01, y0 = 20, beta = 1e-6}",
        **{f"parameters.{k}": v for k, v in change.items()},
    }
    table = ipf.run("ship", "--repeats=200", command="twin", refresh="off", sets=sets).table("twin.csv")
    x, y = (np.hypot(table[f"{s}_error_sd"], table[f"{s}_error_mean"])[-1] for s in "xy")
    assert x < 0.25  # without the observations it would be 1.18
    assert y < 1.8


def test_simulated_files_follow_the_truths_parameters_and_feed_the_same_config(ipf):
    made = ipf.run(
        "plankton", command="simulate", sets={"simulate": "{every = 7, count = 190, parameters.sigma_P = 0}"}
    )
    truth, observed = made.table("truth.csv"), made.table("observations.csv")
    assert (truth["time"][0], len(truth["time"])) == ("1997-09-08", 190)
    assert np.std(observed["chlorophyll"] - np.log(truth["P"])) == pytest.approx(0.3, rel=4 / 380**0.5)
    assert truth["P"][0] == pytest.approx(0.125, abs=0.05)
    run = ipf.run("plankton", out=made.folder, method="bootstrap", sets={"data.file": made.folder / "observations.csv"})
    np.testing.assert_array_equal(run["chlorophyll_observed"], observed["chlorophyll"])


def test_simulation_takes_times_and_errors_from_the_data_and_names_stay_text(ipf):
    body = "state.x.initial = 5\nobserve.y = {value = 'log(y)', distribution = 'normal(x, `=err, 2`)'}"
    config = ipf.problem(body, 'time,"=err, 2"\n0.5,1e-9\n4,100\n')
    path = ipf.run(config, command="simulate").folder / "observations.csv"
    assert path.read_text().startswith('time,y_value,"\'=err, 2"\n')
    values = read_csv(path)["y_value"]
    assert abs(values[0] - 5) < 1e-8 < abs(values[1] - 5)
    np.testing.assert_array_equal(ipf.run(config, sets={"data.file": path})["y_observed"], values)


def bridge(ipf, drift, scheme, steps, particles=20000):
    body = f"state.x = {{initial = -0.5, drift = '{drift}', noise = 0.8}}\nbridge = {{until = 1, end.x = 1}}"
    return ipf.run(
        ipf.problem(body, step=1 / steps), command="bridge", particles=particles, sets={"time.scheme": scheme}
    )


@pytest.mark.parametrize("rate", [0, 2], ids=["Brownian", "Ornstein-Uhlenbeck"])
def test_bridges_match_the_closed_forms(ipf, rate):
    run = bridge(ipf, f"-{rate} * x", "balanced", 400)
    t = run["time"][1:-1]
    sinh = (lambda s: np.sinh(rate * s) / rate) if rate else (lambda s: s)
    sd = 0.8 * np.sqrt(sinh(t) * sinh(1 - t) / sinh(1))
    assert np.abs((run["x_mean"][1:-1] - (-0.5 * sinh(1 - t) + sinh(t)) / sinh(1)) / sd).max() < 4.5 / 20000**0.5
    np.testing.assert_allclose(run["x_sd"][1:-1], sd, rtol=0.005 + 4.5 / 40000**0.5)
    assert run.log_likelihood == pytest.approx(
        norm.logpdf(1, -0.5 * np.exp(-rate), 0.8 * np.sqrt(sinh(1) * np.exp(-rate))), abs=0.03
    )
    assert run.summary["mean_ess_fraction"] == pytest.approx(1)
    assert (set(run["x_paths"][0]), set(run["x_paths"][-1])) == ({-0.5}, {1})


def test_a_short_nonlinear_bridge_matches_quadrature(ipf):
    def density(after, before):  # the balanced scheme; its spread varies with the path
        damping = 1 - (1 - 3 * before**2) / 3
        return norm.pdf(after, before + (before - before**3) / 3 / damping, 0.8 / 3**0.5 / damping)

    x = np.linspace(-4, 4, 801)
    joint = density(x, -0.5)[:, None] * density(x[None, :], x[:, None]) * density(1, x)[None, :] * 1e-4
    run = bridge(ipf, "x - x^3", "balanced", 3, 100000)
    error = 4 / (run.summary["mean_ess_fraction"] * 100000) ** 0.5
    assert run.log_likelihood == pytest.approx(np.log(joint.sum()), abs=error)
    weights = np.exp(run["log_weight"])
    for step, marginal in ((1, joint.sum(1)), (2, joint.sum(0))):
        assert np.average(run["x_paths"][step], weights=weights) == pytest.approx(
            marginal @ x / joint.sum(), abs=0.5 * error
        )


def test_a_bridge_without_a_density_is_refused(ipf):
    assert "noise of its own" in ipf.refusal(
        "ship", command="bridge", sets={"bridge": "{until = 5, end = {x = 0, y = 0, u = 0, v = 0}}"}
    )
