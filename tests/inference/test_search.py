"""Fits whose likelihood has several hills, and fits that are free of noise."""

import numpy as np
import pytest
from exact import capped
from program import FAULTS, read_csv
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize
from scipy.stats import norm

LYNX_HARE = """
time = {start = 1900, step = 0.1, scheme = "rk4"}
parameters = {alpha = 1, gamma = 1, beta = 0.05, delta = 0.05, s_hare = 0.5, s_lynx = 0.5, u0 = 30, v0 = 4}
state.u = {initial = "u0", drift = "(alpha - beta * v) * u"}
state.v = {initial = "v0", drift = "(delta * u - gamma) * v"}
observe.Hare.distribution = "lognormal(log(u), s_hare)"
observe.Lynx.distribution = "lognormal(log(v), s_lynx)"
data.time = "Year"
[fit]
alpha = [0, 3]
gamma = [0, 3]
beta = [0, 0.3]
delta = [0, 0.3]
s_hare = [0, 3]
s_lynx = [0, 3]
u0 = [0, 200]
v0 = [0, 200]
"""
MIRRORED = FAULTS / "answers/metropolis-modes/p.toml"


def rows(times, values):
    return "time,y\n" + "".join(f"{t:.10g},{y:.17g}\n" for t, y in zip(times, values, strict=True))


def fixed_mean(ipf, mean, body, values):
    text = f"state.x.initial = 0\nobserve.y.distribution = 'normal(x + {mean}, s)'\n{body}"
    return ipf.problem(text, rows(range(1, len(values) + 1), values))


def normal_top(residuals):
    return norm.logpdf(residuals, 0, np.sqrt(np.mean(residuals**2))).sum()


@pytest.mark.long
def test_lynx_and_hare_reach_the_published_top(ipf, data):
    run = ipf.run(ipf.write("p.toml", LYNX_HARE), command="fit", sets={"data.file": data / "lynx-hare.csv"})
    assert run.log_likelihood == pytest.approx(-122.9, abs=0.05)
    assert (run.summary["converged"], run.trust) == (True, "good")


@pytest.mark.long
def test_an_unknown_frequency_is_found_with_the_errors_of_least_squares(ipf):
    t = np.arange(1, 121)
    y = np.sin(2.3 * t + 1) + np.random.default_rng(1).normal(0, 0.8, t.size)
    body = "parameters = {a = 0.5, w = 0.4, p = 3, s = 2}\nfit = {a = [0, 10], w = [0, 3.1], p = [0, 6], s = [0, 10]}"
    summary = ipf.run(fixed_mean(ipf, "a * sin(w * t + p)", body, y), command="fit").summary
    best = least_squares(lambda v: v[0] * np.sin(v[1] * t + v[2]) - y, [1, 2.3, 1], ftol=1e-14)
    assert summary["log_likelihood"] == pytest.approx(normal_top(best.fun), abs=1e-5)
    s = np.sqrt(np.mean(best.fun**2))
    errors = [*(s * np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))), s / np.sqrt(2 * t.size)]
    # Least squares leaves the residuals' own part out of the curvature.
    np.testing.assert_allclose(list(summary["standard_error"].values()), errors, rtol=0.1)
    assert summary["standard_error"]["s"] == pytest.approx(errors[-1], rel=1e-3)
    assert (summary["log_likelihood_sd"], summary["log_likelihood_se"], summary["approximate"]) == (0, 0, False)


@pytest.mark.long
def test_a_nerve_model_is_fitted_from_a_start_that_does_not_oscillate(ipf):
    def voltage(a, b, c):
        def slopes(_, z):
            return c * (z[0] - z[0] ** 3 / 3 + z[1]), -(z[0] - a + b * z[1]) / c

        return solve_ivp(slopes, (0, 30), (-1, 1), t_eval=t, rtol=1e-8, atol=1e-8).y[0]

    t = np.arange(1, 61) / 2
    y = voltage(0.2, 0.2, 3) + np.random.default_rng(2).normal(0, 0.3, t.size)
    body = """parameters = {a = 1.5, b = 1.5, c = 8, s = 1}
    state.v = {initial = -1, drift = 'c * (v - v^3 / 3 + r)'}
    state.r = {initial = 1, drift = '-(v - a + b * r) / c'}
    observe.y.distribution = 'normal(v, s)'
    fit = {a = [-2, 3], b = [-2, 3], c = [0.1, 10], s = [0, 5]}"""
    run = ipf.run(ipf.problem(body, rows(t, y), step=0.05), command="fit", sets={"time.scheme": "rk4"})
    best = least_squares(lambda v: voltage(*v) - y, [0.2, 0.2, 3], diff_step=1e-4)
    assert run.log_likelihood == pytest.approx(normal_top(best.fun), abs=0.05)


def test_a_noisy_fit_finds_the_frequency_that_the_exact_one_finds(ipf):
    t, random = np.arange(1, 61), np.random.default_rng(3)
    y = 1.5 * np.sin(2.1 * t) + np.cumsum(random.normal(0, 0.2, t.size)) + random.normal(0, 0.5, t.size)
    body = """parameters = {a = 1, w = 0.4}
    state.x = {initial = 0, noise = 0.2}
    observe.y.distribution = 'normal(x + a * sin(w * t), 0.5)'
    fit = {a = [0, 5], w = [0, 3.1]}"""
    config = ipf.problem(body, rows(t, y))
    precision = np.linalg.inv(0.04 * np.minimum.outer(t, t) + 0.25 * np.eye(t.size))
    root = np.linalg.cholesky(precision).T
    best = least_squares(lambda v: root @ (v[0] * np.sin(v[1] * t) - y), [1.5, 2.1], ftol=1e-14).x
    for method, tolerance in (("kalman", 0.002), ("implicit", 0.5)):
        summary = ipf.run(config, command="fit", method=method, particles=500).summary
        for name, value, most in zip("aw", best, (0.15, 0.003), strict=True):
            error = capped(summary["standard_error"][name], most)
            assert summary["parameters"][name] == pytest.approx(value, abs=tolerance * error)


def test_a_top_on_a_kink_has_an_error_of_the_right_size(ipf):
    y = np.random.default_rng(4).laplace(3, 1, 401)
    body = (
        "parameters.m = 0\nstate.x.initial = 'm'\nobserve.y.distribution = 'log_density(-abs(y - x))'\nfit.m = [-9, 9]"
    )
    summary = ipf.run(ipf.problem(body, rows(range(1, 402), y)), command="fit").summary
    assert summary["parameters"]["m"] == pytest.approx(np.median(y), abs=0.01)
    assert 0.5 < summary["standard_error"]["m"] * 401**0.5 < 2


@pytest.mark.parametrize(("start", "method"), [(0.5, "auto"), (-0.5, "auto"), (0.5, "bootstrap")])
def test_a_second_top_is_reported_and_the_starts_own_is_kept(ipf, start, method):
    sets = {"fit.method": "likelihood", "parameters.a": start}
    if method == "bootstrap":
        sets["state.x.initial"] = "'normal(0, 0.05)'"
    run = ipf.run(MIRRORED, command="fit", method=method, particles=200, sets=sets)
    # A noisy climb begins with wide steps, which may cross the valley.
    top = (
        np.sign(start if method == "auto" else run.summary["parameters"]["a"])
        * read_csv(MIRRORED.parent / "data.csv")["y"].mean() ** 0.5
    )
    assert run.summary["parameters"]["a"] == pytest.approx(top, abs=0.01)
    assert f"a second top is about as high, at a = {-top:.5g}"[:-3] in run.warnings
    assert run.trust == "doubtful"


def test_a_search_gives_the_same_bytes_on_any_rank_count_and_across_restarts(ipf):
    settings = {"command": "fit", "reject_above": 2, "sets": {"fit.iterations": 40}}
    whole = ipf.run(MIRRORED, **settings)
    ipf.run(MIRRORED, "--resume", "--walltime=0s", out="parts", expect=75, **settings)
    resumed = ipf.run(MIRRORED, "--resume", out="parts", ranks=2, **settings)
    assert (resumed.folder / "trace.csv").read_bytes() == (whole.folder / "trace.csv").read_bytes()
    assert resumed.warnings == whole.warnings != ""


def posterior_on_a_grid(y, mean):
    a = np.linspace(-5, 5, 20001)
    logs = norm.logpdf(y[:, None], mean(a)).sum(0)
    return a, np.exp(logs - logs.max())


@pytest.mark.parametrize(
    ("formula", "mean"),
    [("a^2", lambda a: a**2), ("max(a, -3 * a)", lambda a: np.maximum(a, -3 * a))],
    ids=["equal", "one three times as wide"],
)
def test_chains_give_each_hill_its_mass(ipf, formula, mean):
    y = np.random.default_rng(5).normal(3, 1, 40)
    body = "parameters = {a = 0.5, s = 1}\nfit = {method = 'metropolis', a = [-5, 5], iterations = 4000}"
    run = ipf.run(fixed_mean(ipf, formula, body, y), command="fit")
    a, weights = posterior_on_a_grid(y, mean)
    centre = np.average(a, weights=weights)
    sd = np.average((a - centre) ** 2, weights=weights) ** 0.5
    assert (run.summary["converged"], run.trust) == (True, "good")
    assert run.summary["parameters"]["a"] == pytest.approx(centre, abs=4 * sd / run.summary["ess"]["a"] ** 0.5)
    assert run.summary["sd"]["a"] == pytest.approx(sd, rel=4 / run.summary["ess"]["a"] ** 0.5)
    assert "2 separate hills" in run.warnings


def test_chains_visit_more_hills_than_there_are_chains(ipf):
    y = np.random.default_rng(6).normal(np.tile([4, 9, 1], 20), 0.5)
    body = """parameters = {a = 1, b = 1, c = 1, s = 0.5}
    fit = {method = 'metropolis', a = [-5, 5], b = [-5, 5], c = [-5, 5]}"""
    table = "time,y,k\n" + "".join(f"{t + 1},{value},{t % 3}\n" for t, value in enumerate(y))
    mean = "a^2 * (k - 1) * (k - 2) / 2 + b^2 * k * (2 - k) + c^2 * k * (k - 1) / 2"
    run = ipf.run(
        ipf.problem(f"state.x.initial = 0\nobserve.y.distribution = 'normal(x + {mean}, s)'\n{body}", table),
        command="fit",
    )
    assert "8 separate hills" in run.warnings
    for k, name in enumerate("abc"):
        size = y[k::3].mean() ** 0.5
        assert run.summary["parameters"][name] == pytest.approx(0, abs=4 * size / run.summary["ess"][name] ** 0.5)
        assert run.summary["sd"][name] == pytest.approx(size, rel=0.02)


def test_a_hill_of_negligible_mass_spoils_nothing(ipf):
    t = np.arange(1, 41)
    y = 2 * np.sin(2 * t) + np.random.default_rng(7).normal(0, 1, t.size)
    body = "parameters = {w = 0.5, s = 1}\nfit = {method = 'metropolis', w = [0, 3]}"
    run = ipf.run(fixed_mean(ipf, "2 * sin(w * t)", body, y), command="fit")
    top = minimize(lambda w: ((2 * np.sin(w * t) - y) ** 2).sum(), [2]).x[0]
    assert (run.summary["converged"], run.trust, run.warnings) == (True, "good", "")
    assert run.summary["parameters"]["w"] == pytest.approx(top, abs=0.2 * run.summary["sd"]["w"])


def test_more_hills_than_are_kept_is_not_convergence(ipf):
    body = "parameters = {a = 1, s = 0.1}\nfit = {method = 'metropolis', a = [0, 100], iterations = 200}"
    run = ipf.run(fixed_mean(ipf, "sin(a)", body, [0.1, -0.1, 0.2]), command="fit")
    assert not run.summary["converged"]
    assert "may have missed some" in run.warnings
