"""The Monte Carlo errors and the verdict."""

import json

import exact
import numpy as np
import pytest
from program import FAULTS

WALK = "state.x = {initial = 'normal(0, 1)', noise = 1}\nobserve.y.distribution = 'normal(x, 1)'"


def fault(name):
    return FAULTS / "answers" / name / "p.toml"


def rows_of(values):
    return "time,y\n" + "".join(f"{k + 1},{value}\n" for k, value in enumerate(values))


@pytest.mark.parametrize(
    "settings", [{}, {"method": "bootstrap"}, {"resample": "multinomial"}, {"particles": 60}], ids=str
)
def test_the_stated_errors_are_the_true_ones(ipf, settings):
    runs = [ipf.run("nile", seed=seed, **{"method": "implicit", **settings}) for seed in range(30)]
    log_likelihood, means, variances = exact.nile()
    particles = runs[0].summary["particles"]
    # With 30 runs a root mean square is good to about 13%.
    errors = np.array([run.log_likelihood - log_likelihood for run in runs])
    stated = np.array([run.summary["log_likelihood_se"] for run in runs])
    assert 0.6 < np.sqrt(np.mean(errors**2) / np.mean(stated**2)) < 1.6
    assert np.sqrt(np.mean(stated**2)) < 15 / np.sqrt(particles)  # honest errors must also be small
    errors = np.array([run["level_mean"] - means[:, 0] for run in runs])
    stated = np.array([run["level_mean_se"] for run in runs])
    assert 0.7 < np.sqrt(np.mean(errors**2) / np.mean(stated**2)) < 1.4
    assert np.sqrt(np.mean(stated**2)) < 3 * np.sqrt(variances.mean() / particles)


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"refresh": "off"}, 'set filter.refresh = "auto"'),
        ({"method": "bootstrap"}, 'use filter.method = "implicit"'),
        ({"particles": 25}, "use at least 36 particles"),
        ({"subset": 100}, "remove filter.subset"),
    ],
    ids=str,
)
def test_lost_diversity_is_seen_and_its_cure_works(ipf, settings, cure):
    run = ipf.run(fault("static-sir"), **settings)
    assert run.trust != "good"
    assert "lost diversity" in run.warnings
    assert cure in run.warnings
    assert f"trust           {run.trust}: " in run.process.out
    assert f"trust            {run.trust}" in ipf.call("status", run.folder).out
    assert json.loads(ipf.call("status", run.folder, "--json").out)["trust"] == run.trust
    cured = ipf.run(fault("static-sir"), particles=36 if "particles" in settings else 1000)
    assert cured.log_likelihood == pytest.approx(-286.03, abs=3)


def test_a_slow_combination_of_fast_states_is_seen(ipf):
    config = ipf.problem(
        """
        state.a = {initial = 'normal(0, 3)', noise = {shared = 1}}
        state.b = {initial = 'normal(0, 3)', noise = {shared = 1}}
        observe.y.distribution = 'normal(a - b, 0.05)'
        filter.method = 'implicit'
        """,
        rows_of(values := np.random.default_rng(1).normal(1, 0.05, 200)),
    )
    run = ipf.run(config)
    assert run.summary["refreshes"] > 0
    answer = exact.kalman(0, 18, [(1, 0, 1, 0.0025, y) for y in values])[0]
    exact.assert_log_likelihood(run, answer, most_se=0.11)


def test_a_collapsed_smoother_is_seen_and_its_cure_works(ipf):
    run = ipf.run(fault("smoother-ancestors"), refresh="off")  # a recovery would renew the paths
    assert run.trust == "doubtful"
    assert "set smoother.backward = true" in run.warnings
    cured = ipf.run(fault("smoother-ancestors"), sets={"smoother.backward": "true", "smoother.lag": 30})
    assert (cured.trust, cured["x_smoothed_mean"][2]) == ("good", pytest.approx(-0.667, abs=0.25))


@pytest.mark.parametrize("scheme", ["balanced", "euler"])
def test_a_blow_up_is_seen(ipf, scheme):
    config = ipf.problem(
        "state.x = {initial = 1, drift = '0.9 * x', noise = 0.1}\nstate.z = {initial = 0, noise = 1}\nobserve.y.distribution = 'student_t(4, z, 1)'",
        rows_of([0] * 80),
    )
    run = ipf.run(config, sets={"time.scheme": scheme})
    assert (run.trust, "blow-up" in run.warnings, "x has reached" in run.warnings) == ("lost", True, True)


@pytest.mark.parametrize("method", ["kalman", "implicit"])
def test_a_lost_track_is_seen_and_one_outlier_is_not_taken_for_it(ipf, method):
    body = (
        "state.x = {initial = 'normal(0, 1)', next = '0.5 * x', noise = 0.3}\nobserve.y.distribution = 'normal(x, 1)'"
    )
    values = np.random.default_rng(1).normal(0, 1, 60)
    lost = ipf.run(ipf.problem(body, rows_of(values + 6 * (np.arange(60) > 30))), method=method)
    assert (lost.trust, "lost track" in lost.warnings) == ("lost", True)
    once = ipf.run(ipf.problem(body, rows_of(values + 12 * (np.arange(60) == 30))), method=method)
    assert ("outlier" in once.warnings, "lost track" in once.warnings) == (True, False)
    assert "reject_above" not in once.warnings


@pytest.mark.parametrize(("shift", "side"), [(1.2, "above"), (-1.2, "below"), (0, None)])
def test_a_slow_state_that_lags_is_seen(ipf, shift, side):
    body = "state.x = {initial = 'normal(0, 2)', noise = 0.003}\nobserve.y.distribution = 'student_t(8, x, 1)'"
    values = np.random.default_rng(1).standard_t(8, 800) + shift * (np.arange(800) >= 720)
    run = ipf.run(ipf.problem(body, rows_of(values)), particles=300)
    assert (run.trust == "good") == (side is None)
    assert ("one-sided" in run.warnings, f"has long been {side}" in run.warnings) == (bool(side), bool(side))


def test_a_forecast_passes_on_its_nan(ipf):
    run = ipf.run(fault("forecast-nan"))
    assert run.trust == "doubtful"
    assert "in the forecast, NaN at time" in run.warnings
    assert "the step of x gave NaN or infinity; put a `min`" in run.warnings
    cured = ipf.run(fault("forecast-nan"), sets={"state.x.min": 0})
    assert (cured.trust, cured["x_forecast_mean"][-1]) == ("good", pytest.approx(1, abs=0.1))


def test_a_nan_is_traced_to_its_source_and_no_set_bound_is_advised(ipf):
    run = ipf.run(fault("zero-times-log-zero"))
    assert (run.trust, "`min`" in run.warnings) == ("doubtful", False)
    assert "the likelihood of y, 'log_density(value * log(x)" in run.warnings
    cured = ipf.run(fault("zero-times-log-zero"), sets={"observe.y.distribution": "binomial(1, x)"})
    assert (cured.log_likelihood, cured["x_mean"][0]) == pytest.approx((-0.041, 0.036), abs=0.003)


def test_an_overflow_is_named_even_while_tempering(ipf):
    body = "state.b = {size = 2, initial = 'normal(0, 100)'}\nobserve.y.distribution = 'poisson(exp(b[0] + b[1] * u))'"
    rows = "time,y,u\n1,60,8\n2,4,1\n3,90,9\n"
    warnings = "".join(ipf.run(ipf.problem(body, rows), seed=seed).warnings for seed in (1, 2, 3))
    assert ("exp overflows" in warnings, "time.step" in warnings) == (True, False)
    assert (
        "NaN" not in ipf.run(ipf.problem(body.replace("b[0] + b[1] * u", "min(b[0] + b[1] * u, 600)"), rows)).warnings
    )


@pytest.mark.parametrize("distribution", [None, "student_t(2, x, 1)"])
def test_reject_above_says_when_it_cannot_act(ipf, distribution):
    run = ipf.run(fault("reject-noop"), sets={"observe.y.distribution": distribution} if distribution else {})
    assert "filter.reject_above cannot act on y" in run.warnings


@pytest.mark.parametrize("lag", [0, 1])
def test_an_angle_is_summarised_round_the_circle(ipf, lag):
    run = ipf.run(fault("angle-state"), sets={"state.x.period": 360, "smoother.lag": lag})
    # The flat start is a diffuse prior.
    _, means, variances = exact.kalman(0, 1e8, [(1, 25, 1, 100, y) for y in (-1, 1, 0)], lag)
    infix = "_smoothed" if lag else ""
    np.testing.assert_allclose(run[f"x{infix}_mean"], means[:, 0], atol=0.8)
    np.testing.assert_allclose(run[f"x{infix}_sd"], np.sqrt(variances[:, 0]), rtol=0.08)
    assert np.abs(run["x_quantiles"]).max() < 20


def test_one_particle_states_no_error_unless_nothing_is_random(ipf):
    lone = ipf.run(ipf.problem(WALK, rows_of([1, 2])), particles=1, method="implicit")
    assert (lone.summary["log_likelihood_se"], lone.trust) == (None, "doubtful")
    fixed = ipf.problem(
        "state.x = {initial = 1, drift = '-x^3'}\nobserve.y.distribution = 'normal(x, 1)'", rows_of([1])
    )
    assert (ipf.run(fixed, particles=1).summary["log_likelihood_se"], ipf.run(fixed).trust) == (0, "good")


def test_one_value_left_of_a_static_state_is_lost(ipf):
    body = "state.x.initial = 'normal(0, 1)'\nobserve.y.distribution = 'normal(x, 0.01)'"
    config = ipf.problem(body, "time,y\n" + "".join(f"{time},0.5\n" for time in range(1, 13)))
    run = ipf.run(config, method="bootstrap", particles=200)
    assert (run.trust, "only about 1 independent" in run.warnings) == ("lost", True)
