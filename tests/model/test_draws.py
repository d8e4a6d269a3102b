"""Draws within a step, resets, and whole epidemics, against SciPy and exact recursions."""

import itertools

import cholera
import exact
import numpy as np
import pytest
from program import CONFIGS
from scipy import stats

SIR = """
parameters = {beta = 1.8, gamma = 0.7}
draw.recoveries = 'binomial(I, 1 - exp(-gamma * dt))'
draw.infections = 'binomial(S, 1 - exp(-beta * I / 14 * dt))'
state.S = {initial = 12, next = 'S - infections'}
state.I = {initial = 2, next = 'I + infections - recoveries'}
state.H = {initial = 0, next = 'H + recoveries', reset = true}
"""


def rows_of(values):
    return "time,y\n" + "".join(f"{k + 1},{value}\n" for k, value in enumerate(values))


def drawn(ipf, distribution, count=40000):
    body = f"draw.d = '{distribution}'\nstate.x = {{initial = 0, next = 'd'}}\noutput.particles = true"
    return ipf.run(ipf.problem(body, "time\n1\n"), method="bootstrap", particles=count)["x_particles"]


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


FAMILIES = {
    "poisson": (stats.poisson, [(1e-9,), (0.3,), (24.9,), (25,), (700.5,), (3e6,), (1e12,)]),
    "binomial": (
        stats.binom,
        [(1, 0.5), (7, 0.93), (60, 0.45), (22000, 1e-3), (5000, 0.3), (10**9, 1 - 1e-8), (10**12, 0.25)],
    ),
    "negative_binomial": (negative_binomial, [(0.5, 0.02), (3, 2), (24, 0.3), (400, 10), (1e6, 1.5), (300, 1e7)]),
    "gamma": (
        lambda shape, scale: stats.gamma(shape, scale=scale),
        [(0.03, 1), (0.7, 3), (1, 1), (40, 0.1), (2999, 1), (3001, 1), (1e5, 2)],
    ),
    "laplace": (stats.laplace, [(1, 2)]),
    "uniform": (lambda a, b: stats.uniform(a, b - a), [(-1, 3)]),
    "lognormal": (lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)), [(1, 2)]),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_draw_is_the_value_with_the_rank_of_its_normal(ipf, name):
    """Far stricter than a test of fit: each of the 40,000 draws must be right."""
    z = drawn(ipf, "normal(0, 1)")
    assert stats.kstest(z, "norm").pvalue > 0.001
    below, above = stats.norm.cdf(z), stats.norm.sf(z)
    family, cases = FAMILIES[name]
    for arguments in cases:
        x, law = drawn(ipf, f"{name}({', '.join(map(str, arguments))})"), family(*arguments)
        if max(arguments) >= 1e12:  # SciPy's own tails are no longer exact
            np.testing.assert_allclose((x - law.mean()) / law.std(), z, atol=1e-4)
        elif hasattr(law.dist, "pmf"):
            assert np.all(x == np.floor(x))
            assert np.all((law.cdf(x) >= below * (1 - 1e-7)) & (law.sf(x - 1) >= above * (1 - 1e-7))), arguments
        else:
            np.testing.assert_allclose(np.where(z < 0, law.cdf(x) / below, law.sf(x) / above), 1, rtol=1e-7)


@pytest.mark.parametrize(
    ("distribution", "value"),
    [
        ("poisson(0)", 0),
        ("binomial(0, 0.5)", 0),
        ("binomial(9, 0)", 0),
        ("binomial(9, 1)", 9),
        ("negative_binomial(0, 2)", 0),
        ("gamma(0, 1)", 0),
    ],
)
def test_a_draw_at_the_edge_of_its_arguments_is_certain(ipf, distribution, value):
    assert set(drawn(ipf, distribution, 100)) == {value}


def forward_recursion(values, likelihood):
    """Over all (S, I, H), with two steps between times. Returns the log-likelihood and the last mean of I."""
    belief, total = {(12, 2, 0): 1.0}, 0
    for y in values:
        for step in range(2):
            after = {}
            for (s, i, h), weight in belief.items():
                caught = stats.binom.pmf(range(s + 1), s, 1 - np.exp(-1.8 * i / 14 / 2))
                healed = stats.binom.pmf(range(i + 1), i, 1 - np.exp(-0.7 / 2))
                for new, gone in itertools.product(range(s + 1), range(i + 1)):
                    key = (s - new, i + new - gone, step * h + gone)
                    after[key] = after.get(key, 0) + weight * caught[new] * healed[gone]
            belief = after
        factors = likelihood(y, np.arange(15)) if not np.isnan(y) else np.ones(15)
        belief = {key: weight * factors[key[2]] for key, weight in belief.items()}
        mass = sum(belief.values())
        belief, total = {key: weight / mass for key, weight in belief.items() if weight > 0}, total + np.log(mass)
    return total, sum(key[1] * weight for key, weight in belief.items())


@pytest.mark.parametrize(
    ("distribution", "likelihood"),
    [
        ("binomial(H, 0.8)", lambda y, h: stats.binom.pmf(y, h, 0.8)),
        ("normal(H, 0.4)", lambda y, h: stats.norm.pdf(y, h, 0.4)),
    ],
    ids=["counts", "tight"],
)
def test_a_small_epidemic_matches_the_forward_recursion_steered_or_not(ipf, distribution, likelihood):
    values = [1, 2, np.nan, 3, 1]
    log_likelihood, ill = forward_recursion(values, likelihood)
    config = ipf.problem(f"{SIR}observe.y.distribution = '{distribution}'", rows_of(values), step=0.5)
    for settings in ({"method": "bootstrap"}, {}, {"always_steer": "true"}, {"map": "linear"}):
        run = ipf.run(config, particles=20000, **settings)
        assert run.summary["log_likelihood_se"] < 0.08
        assert run.log_likelihood == pytest.approx(log_likelihood, abs=4 * run.summary["log_likelihood_se"])
        assert run["I_mean"][-1] == pytest.approx(
            ill, abs=4 * exact.capped(run["I_mean_se"][-1], 0.07 if "map" in settings else 0.035)
        )
    assert run.summary["steered"] == 4
    sets = {"smoother.lag": 2, "forecast.count": 2}
    alone = ipf.run(config, particles=101, sets=sets)
    ipf.run(config, "--until=2", particles=101, sets=sets, out="parts", environment={"IPF_SIMD": "scalar"})
    ipf.run(config, "--resume", particles=101, sets=sets, out="parts", ranks=3).assert_same_as(alone)


def test_a_draw_is_made_once_however_it_is_used_and_in_whatever_order_it_is_written(ipf):
    draws = ["draw.b = 'poisson(a[i] + 0 * x)'", "draw.a = 'gamma(2 + 0 * x, 1)'"]
    body = """
        state.x = {size = 3, initial = 0, next = 'b'}
        state.same = {initial = 0, drift = '(b[1] + b[1]) / dt'}
        output.particles = true"""
    runs = [
        ipf.run(
            ipf.problem("\n".join(order) + body, "time\n0.5\n", step=0.5), particles=20000, sets={"time.scheme": "rk4"}
        )
        for order in (draws, draws[::-1])
    ]
    runs[0].assert_same_as(runs[1])
    x = runs[0]["x_particles"]
    np.testing.assert_allclose(runs[0]["same_particles"], 2 * x[1])
    np.testing.assert_allclose(np.cov(x), 4 * np.eye(3), atol=0.25)  # a negative binomial, with mean 2 and size 2


@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_a_normal_draw_and_a_reset_are_linear(ipf, method):
    body = """
        draw.kick = 'normal(0, sqrt(dt))'
        state.x = {initial = 'normal(0, 1)', next = 'x + kick'}
        state.total = {initial = 0, drift = 'x', reset = true}
        observe.y.distribution = 'normal(total, 0.5)'"""
    values = [0.3, np.nan, -1, 0.2]
    half = np.array([[1, 0], [0.5, 1]])
    step = half @ half @ np.diag([1, 0]), half @ np.diag([0.5, 0]) @ half.T + np.diag([0.5, 0])
    answer = exact.kalman([0, 0], np.diag([1, 0]), [(*step, [0, 1], 0.25, y) for y in values])[0]
    run = ipf.run(ipf.problem(body, rows_of(values), step=0.5), method=method)
    assert run.summary["method"] == ("kalman" if method == "auto" else method)
    exact.assert_log_likelihood(run, answer, most_se=0.12)


def test_an_impossible_draw_is_named_with_its_line_and_value(ipf):
    config = ipf.problem(
        "draw.d = 'binomial(5, x / 4)'\nstate.x = {initial = 3, next = 'x + 1 + 0.1 * (d > 9)'}\nsimulate.count = 4",
        "time\n9\n",
    )
    message = "problem.toml:3: draw.d: in 'binomial(5, x / 4)': probability is 1.25; it must be between 0 and 1"
    for options in ({}, {"ranks": 2}, {"command": "simulate"}):
        assert message in ipf.run(config, expect=1, **options).process.err


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("draw.d = 'binomial(5, 1.5)'", "probability is 1.5"),
        ("draw.d = 'poisson(e)'\ndraw.e = 'poisson(d)'", "circular"),
        ("draw.d = 'log_density(1)'", "serves only observations"),
        ("draw.d = '3'", "expected a distribution"),
        ("draw.d = 'poisson(1)'\nobserve.y.distribution = 'normal(d, 1)'", "exists only within a step"),
        ("state.z.initial = 'dt'", "undefined name 'dt'"),
        ("parameters.n = 2.5\nstate.z = {initial = 0, size = 'n'}", "it is 2.5; a size is a whole number"),
        ("parameters.n = 2\nstate.z = {initial = 0, size = 'n'}\nfit.n = [1, 3]", "gives a size"),
    ],
    ids=range(8),
)
def test_misuse_is_refused(ipf, lines, message):
    assert message in ipf.refusal(ipf.problem(f"state.x.initial = 0\n{lines}"))


def test_a_parameter_gives_a_size(ipf):
    body = "parameters.n = 3\nstate.x = {size = 'n + 1', initial = 'i'}\nstate.last.initial = 'x[n]'"
    assert ipf.run(ipf.problem(body, "time\n0\n"), sets={"parameters.n": 5})["last_mean"][0] == 5


def test_old_configs_keep_their_own_meanings_for_the_new_names(ipf):
    body = """parameters = {floor = 2, sum = 3, j = 4, gamma = 5}
        define.round = 'floor * sum'
        state.x = {initial = 0, next = 'x + round + j + gamma + DT'}
        observe.y.distribution = 'normal(x + dt, 1)'"""
    column = ipf.run(ipf.problem(body.replace("DT", "0"), "time,y,dt\n1,0,100\n"))
    declared = ipf.run(ipf.problem(body.replace("DT", "dt").replace("j = 4", "j = 4, dt = 7"), "time,y\n1,0\n"))
    assert (column["y_predicted"][0], declared["y_predicted"][0]) == (115, 29)


def test_measles_in_consett(ipf, data):
    sets = {
        "data.file": data / "consett-measles.csv",
        "data.time": "week",
        "data.where": "week <= 42",
        "state.I.initial": 1,
    }
    run = ipf.run(CONFIGS / "epidemic.toml", particles=20000, refresh="off", sets=sets)
    assert (run.log_likelihood, run.trust) == (pytest.approx(-105.91, abs=0.2), "good")


def test_cholera_in_dacca(ipf, data):
    config = ipf.write("dacca.toml", cholera.config(data))
    assert ipf.run(config, method="bootstrap", particles=10000).log_likelihood == pytest.approx(-3748.4, abs=1)


def test_a_report_that_is_left_out_is_warned_of(ipf):
    model = "state.h = {initial = 0, next = 'h + 1', reset = true}\nobserve.y.distribution = 'normal(h, 1)'"
    assert ipf.run(ipf.problem(model, "time,y\n2,2\n4,2\n6,\n8,2\n10,2\n")).warnings == ""
    assert "the gap before 8 is 2 times" in ipf.run(ipf.problem(model, "time,y\n2,2\n4,2\n8,2\n10,2\n")).warnings
