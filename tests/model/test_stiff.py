"""The stiff scheme and the stationary start, against SciPy."""

import numpy as np
import pytest
from program import FAULTS, csv_text
from scipy import integrate, linalg, stats

ROBERTSON = FAULTS / "time/stiff/p.toml"


def solved(drift, start, times):
    return integrate.solve_ivp(lambda t, y: drift(*y), (0, times[-1]), start, "Radau", times, rtol=1e-7, atol=1e-13).y


def robertson(a, b, c):
    return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b


@pytest.mark.parametrize(("step", "error"), [(0.01, 1e-4), (0.1, 2e-3), (1e9, 0.01)])
def test_robertsons_kinetics_is_right_and_keeps_its_total(ipf, step, error):
    run = ipf.run(ROBERTSON, sets={"time.scheme": "stiff", "time.step": step})
    found = np.array([run[f"{name}_mean"] for name in "abc"])
    np.testing.assert_allclose(found, solved(robertson, [1, 0, 0], [1, 10, 40]), rtol=error)
    np.testing.assert_allclose(found.sum(0), 1, atol=1e-12)
    assert run.trust == "good"


@pytest.mark.parametrize("step", [0.3, 5, 1e4])
@pytest.mark.parametrize(
    "drift", ["-1e3 * x^2", "-50 * x / (0.001 + x)", "-30 * sqrt(max(x, 0))", "-100 * tanh(20 * x)"]
)
def test_an_amount_that_runs_out_stays_near_zero_at_any_step(ipf, drift, step):
    body = f'state.x = {{initial = 10, drift = "{drift}"}}\nstate.gone = {{initial = 0, drift = "-({drift})"}}'
    run = ipf.run(ipf.problem(body, csv_text(time=step * np.arange(1, 21)), step=step, scheme="stiff"))
    assert run["x_mean"].min() > -1e-9 and run["x_mean"][-1] < 0.01
    np.testing.assert_allclose(run["x_mean"] + run["gone_mean"], 10, atol=1e-6)


@pytest.mark.parametrize("step", [0.1, 50])
@pytest.mark.parametrize(
    ("drifts", "start", "times"),
    [
        (["10 * x * (1 - x)"], [0.01], [0.3, 1, 2]),
        (["-3e-7 * x * y", "3e-7 * x * y - y"], [1e7, 1], [5, 15]),
        (["y", "100 * (1 - x**2) * y - x"], [2, 0], [50, 120, 200]),
        (
            ["77.27 * (y + x * (1 - 8.375e-6 * x - y))", "(z - (1 + x) * y) / 77.27", "0.161 * (x - z)"],
            [1, 2, 3],
            [60, 200],
        ),
    ],
    ids=["logistic", "epidemic", "van-der-pol", "oregonator"],
)
def test_growth_and_sudden_jumps_are_followed_at_any_step(ipf, drifts, start, times, step):
    names = "xyz"[: len(drifts)]
    states = zip(names, start, drifts, strict=True)
    body = "".join(
        f'state.{name} = {{initial = {first}, drift = "{drift.replace("**", "^")}"}}\n' for name, first, drift in states
    )
    run = ipf.run(ipf.problem(body, csv_text(time=times), step=step, scheme="stiff"), particles=8)
    exact = solved(eval(f"lambda {', '.join(names)}: [{', '.join(drifts)}]"), start, times)
    np.testing.assert_allclose([run[f"{name}_mean"] for name in names], exact, rtol=0.05)


def test_a_divided_step_follows_time_and_forcings(ipf):
    body = 'forcing.u.file = "u.csv"\nstate.x = {initial = 1, drift = "u + sin(t) - 0.05 * x^3"}'
    ipf.write("u.csv", "time,u\n0,0\n6,12\n")
    exact = solved(lambda x, t: (2 * t + np.sin(t) - 0.05 * x**3, 1), [1, 0], [2])[0]
    assert ipf.run(ipf.problem(body, "time\n2\n", step=2, scheme="stiff"))["x_mean"] == pytest.approx(exact, rel=0.003)


def test_a_fast_state_that_spreads_too_far_is_warned_of(ipf):
    body = 'state.x = {initial = 0, drift = "-5 * x", noise = 1}\nobserve.y.distribution = "normal(x, 0.1)"'
    rows = csv_text(time=range(1, 41), y=np.random.default_rng(1).normal(0, 0.33, 40))
    assert "predicted spread" in ipf.run(ipf.problem(body, rows, scheme="stiff")).warnings
    assert not ipf.run(ipf.problem(body, rows, step=0.02, scheme="stiff")).warnings


def test_its_error_falls_with_the_square_of_the_step(ipf):
    body = 'state = {x = {initial = 1, drift = "v"}, v = {initial = 0, drift = "cos(t) - sin(x)"}}'
    exact = solved(lambda x, v, t: (v, np.cos(t) - np.sin(x), 1), [1, 0, 0], [3])[0, 0]
    errors = [
        ipf.run(ipf.problem(body, "time\n3\n", step=step, scheme="stiff"))["x_mean"][0] - exact for step in (0.04, 0.01)
    ]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.25)


def test_a_linear_stiff_model_is_exact_and_a_field_keeps_its_mass(ipf):
    body = """state.u = {size = 40, initial = "normal(if(i == 0, 40, 0), 1)", drift = "200 * (u[i-1] - 2 * u + u[i+1])"}
observe.y.distribution = "normal(u[5], 0.1)\""""
    ring = np.roll(np.eye(40), 1, 0)
    carried = linalg.expm(200 * (ring + ring.T - 2 * np.eye(40)))[5]
    run = ipf.run(ipf.problem(body, "time,y\n1,1.2\n", step=0.02, scheme="stiff"))
    assert run.summary["method"] == "kalman"
    assert run.log_likelihood == pytest.approx(
        stats.norm.logpdf(1.2, 40 * carried[0], np.sqrt(carried @ carried + 0.01)), abs=1e-3
    )


FAST = """state.k.initial = "normal(0, 0.5)"
state.a = {initial = 1, drift = "-exp(k) * a"}
state.b = {initial = 0, drift = "exp(k) * a - 1e5 * b^2"}
observe.y.distribution = "normal(a + 100 * b, 0.005)"
"""


@pytest.mark.parametrize(
    "settings", [{}, {"always_steer": "true"}, {"method": "bootstrap", "particles": 20000}, {"radius": "inf"}]
)
def test_each_method_takes_it_and_steers_by_its_slopes(ipf, settings):
    k = np.linspace(-0.2, 0.6, 4001)
    a = np.exp(-np.exp(k))
    weights = stats.norm.pdf(k, 0, 0.5) * stats.norm.pdf(0.5, a + 100 * np.sqrt(np.exp(k) * a / 1e5), 0.005)
    config = ipf.problem(FAST, "time,y\n1,0.5\n", step=0.02, scheme="stiff")
    run = ipf.run(config, **settings)
    assert run["k_mean"][0] == pytest.approx(k @ weights / weights.sum(), abs=0.05 if "radius" in settings else 0.004)
    assert "radius" in settings or run.log_likelihood == pytest.approx(np.log(weights.sum() * 2e-4), abs=0.2)
    assert "always_steer" not in settings or run["ess"][0] > 800
    ipf.run(config, ranks=3, **settings).assert_same_as(run)


@pytest.mark.parametrize("seed", range(6))
def test_a_stationary_start_solves_lyapunovs_equation(ipf, seed):
    random = np.random.default_rng(seed)
    size = 1 + seed
    carried = random.normal(size=(size, size)) * (random.random((size, size)) < 0.5) + 0.1 * np.eye(size)
    carried *= random.choice([0.5, 0.999]) / abs(linalg.eigvals(carried)).max()
    level, own, shared = random.normal(size=size), random.random(size) * (np.arange(size) % 2), random.normal(size=size)
    body = f"""parameters = {{F = {carried.tolist()}, c = {level.tolist()}, own = {own.tolist()}, all = {shared.tolist()}}}
state.walk = {{initial = "normal(x[0], 1)", next = "walk + x[0]", noise = 1}}
state.x = {{size = {size}, initial = "stationary", next = "c + sum(F[i, m] * x[m], m)", noise = {{x = "own", wind = "all"}}}}
observe.y.distribution = "normal(sum(x), 1)\""""
    mean = linalg.solve(np.eye(size) - carried, level)
    covariance = linalg.solve_discrete_lyapunov(carried, np.diag(own**2) + np.outer(shared, shared))
    run = ipf.run(ipf.problem(body, "time,y\n0,\n3,1\n"))
    np.testing.assert_allclose(run["x_mean"][0], mean, rtol=1e-7)
    np.testing.assert_allclose(run["x_sd"][0], np.sqrt(np.diag(covariance)), rtol=1e-7)
    assert run.log_likelihood == pytest.approx(
        stats.norm.logpdf(1, mean.sum(), np.sqrt(covariance.sum() + 1)), rel=1e-7
    )


def test_an_autoregression_without_errors_has_its_exact_likelihood_and_fit(ipf):
    values = np.zeros(60)
    for k, push in enumerate(np.random.default_rng(2).normal(size=60)):
        values[k] = 0.7 * values[k - 1] + push
    body = """parameters.phi = 0.5
state.x = {initial = "stationary", next = "phi * x", noise = 1}
observe.y.distribution = "normal(x, 0)"
smoother.lag = 3
fit.phi = [-0.99, 0.99]"""
    config = ipf.problem(body, csv_text(time=range(60), y=np.where(np.arange(60) == 9, np.nan, values)))
    seen = np.delete(np.arange(60), 9)

    def exact(phi):
        return stats.multivariate_normal(cov=phi ** abs(seen[:, None] - seen) / (1 - phi**2)).logpdf(values[seen])

    run = ipf.run(config)
    assert run.log_likelihood == pytest.approx(exact(0.5), abs=1e-9) and not run.warnings
    assert run["x_smoothed_mean"][9] == pytest.approx(0.5 * (values[8] + values[10]) / 1.25)
    best = max(np.arange(0.4, 0.95, 0.002), key=exact)
    assert ipf.run(config, command="fit").summary["parameters"]["phi"] == pytest.approx(best, abs=0.003)
    assert "unless the Kalman filter" in ipf.refusal(config, method="implicit")
    assert "does not settle" in ipf.refusal(config, sets={"parameters.phi": 1})
    assert "needs a step that is linear" in ipf.refusal(config, sets={"state.x.next": "sin(x)"})
    assert "already fixes its value" in ipf.run(config, sets={"state.x.noise": 0}, expect=1).process.err
