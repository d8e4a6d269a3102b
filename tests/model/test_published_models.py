"""The distributions and draws that published models are written with, against SciPy."""

import numpy as np
import pytest
from program import FAULTS, csv_text
from scipy import stats


def rounded_normal(mean, sd):
    counts = np.arange(int(mean + 12 * sd) + 3)
    return stats.rv_discrete(values=(counts, np.diff([0, *stats.norm.cdf(counts + 0.5, mean, sd)])))


LAWS = {
    "categorical(1, 0, 2, 7)": stats.rv_discrete(values=([0, 2, 3], [0.1, 0.2, 0.7])),
    "beta_binomial(12, 0.7, 3)": stats.betabinom(12, 0.7, 3),
    "beta_binomial(400, 30, 2)": stats.betabinom(400, 30, 2),
    "inverse_gamma(9, 2)": stats.invgamma(9, scale=2),
    "beta(0.6, 3)": stats.beta(0.6, 3),
    **{f"rounded_normal({m}, {s})": rounded_normal(m, s) for m, s in ((0.3, 0.4), (0.5, 0.9), (-1, 3), (40.2, 6))},
}


def assert_follows(values, law):
    points = np.unique(np.quantile(values, np.linspace(0, 1, 30), method="lower"))
    assert abs((values[:, None] <= points).mean(0) - law.cdf(points)).max() < 2 / np.sqrt(len(values))


@pytest.mark.parametrize("text", LAWS)
def test_it_serves_as_a_start_a_draw_and_an_observation(ipf, text):
    law = LAWS[text]
    body = f"""draw.d = "{text}"
state = {{first.initial = "{text}", drawn = {{initial = 0, next = "d"}}}}
observe.y.distribution = "{text}"
simulate.count = 8000
output.particles = true"""
    values = law.ppf([0.02, 0.4, 0.9999])
    config = ipf.problem(body, csv_text(time=[1, 2, 3], y=values))
    run = ipf.run(config, particles=20000, method="bootstrap")
    exact = law.logpmf(values) if hasattr(law, "pmf") else law.logpdf(values)
    assert run.log_likelihood == pytest.approx(exact.sum(), rel=1e-9)
    assert (run["y_predicted"][0], run["y_predicted_sd"][0]) == pytest.approx((law.mean(), law.std()), rel=0.01)
    for found in (
        run["first_particles"],
        run["drawn_particles"],
        ipf.run(config, command="simulate").table("observations.csv")["y"],
    ):
        assert_follows(found, law)


@pytest.mark.parametrize(
    ("text", "value", "density"),
    [
        ("categorical(1, exp(3 * x), 2)", 1, lambda x: np.exp(3 * x) / (3 + np.exp(3 * x))),
        ("beta_binomial(60, 20 * exp(x), 20)", 50, lambda x: stats.betabinom.pmf(50, 60, 20 * np.exp(x), 20)),
        ("inverse_gamma(30, 30 * exp(x))", 4, lambda x: stats.invgamma.pdf(4, 30, scale=30 * np.exp(x))),
        ("rounded_normal(20 * x, 2)", 31, lambda x: stats.norm.cdf(31.5, 20 * x, 2) - stats.norm.cdf(30.5, 20 * x, 2)),
        ("binomial(40, normal_cdf(x))", 37, lambda x: stats.binom.pmf(37, 40, stats.norm.cdf(x))),
    ],
)
def test_particles_are_steered_by_it(ipf, text, value, density):
    x = np.arange(-8, 8, 0.001)
    config = ipf.problem(f'state.x.initial = "normal(0, 1)"\nobserve.y.distribution = "{text}"', f"time,y\n0,{value}\n")
    run = ipf.run(config, always_steer="true", particles=4000)
    assert run.log_likelihood == pytest.approx(np.log(stats.norm.pdf(x) @ density(x) * 0.001), abs=0.03)
    assert run["ess"][0] > 2000


@pytest.mark.parametrize(
    ("text", "limit", "value", "exact"),
    [
        ("rounded_normal(3, 0.5)", "", 40, stats.norm.logsf(39.5, 3, 0.5)),
        ("rounded_normal(900, 10)", "", 0, stats.norm.logcdf(0.5, 900, 10)),
        ("rounded_normal(3.2, 0)", "", 3, 0),
        ("rounded_normal(3, 2)", "censored_above = 6", 6, stats.norm.logsf(5.5, 3, 2)),
        ("inverse_gamma(0.8, 2)", "censored_below = 1", 1, stats.invgamma.logcdf(1, 0.8, scale=2)),
    ],
)
def test_far_tails_and_limits_keep_their_digits(ipf, text, limit, value, exact):
    body = f'state.x.initial = 0\n[observe.y]\ndistribution = "{text}"\n{limit}'
    assert ipf.run(ipf.problem(body, f"time,y\n1,{value}\n")).log_likelihood == pytest.approx(
        exact, rel=1e-9, abs=1e-12
    )


def test_trials_are_rounded_down_in_draws_simulations_and_likelihoods(ipf):
    config = ipf.write("p.toml", (FAULTS / "time/binomial-trials/p.toml").read_text())
    values = ipf.run(config, command="simulate", out="sim").table("observations.csv")["y"]
    assert ipf.run(config).log_likelihood == pytest.approx(stats.binom.logpmf(values, 2, 0.9).sum())


def test_competing_exits_are_multinomial_in_each_unit(ipf):
    body = """parameters.fast = [3, 0]
draw.out = {from = "S", rates = {ill = "fast", dead = 1, away = "2 * fast"}}
state.S = {size = 2, initial = 50, next = "S - out"}
state.I = {size = 2, initial = 0, next = "I + ill"}
state.D = {size = 2, initial = 0, next = "D + dead"}
state.A = {size = 2, initial = 0, next = "A + away"}
output.particles = true"""
    run = ipf.run(ipf.problem(body, "time\n0.13\n", step=0.05), particles=20000)
    counts = np.array([run[f"{name}_particles"] for name in "SIDA"])
    for unit, rates in enumerate(np.array([[3, 1, 6], [0, 1, 0]])):
        stay = np.exp(-rates.sum() * 0.13)
        law = stats.multinomial(50, [stay, *((1 - stay) * rates / rates.sum())])
        np.testing.assert_allclose(counts[:, unit].mean(1), law.mean(), atol=0.1)
        np.testing.assert_allclose(np.cov(counts[:, unit]), law.cov(), atol=0.4)


def test_a_text_column_is_compared_with_a_label(ipf):
    config = FAULTS / "time/error-by-class/p.toml"
    times, values = np.array([0, 0.4, 1.7, 3, 4]), [1.2, 0.7, 1.9, 2.2, 2.0]
    covariance = 1 + np.minimum.outer(times, times) + np.diag([0.01, 1, 0.01, 1, 0.01])
    assert ipf.run(config).log_likelihood == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(values))
    simulated = ipf.run(config, command="simulate")
    assert [each == "A" for each in simulated.table("observations.csv")["lc"]] == [True, False, True, False, True]
    misspelt = {"observe.y.distribution": "normal(x, if(lc != 'a', sA, sB))"}
    assert "no row has 'a' in column 'lc'" in ipf.run(config, sets=misspelt).warnings


def test_london_measles_needs_no_tricks(ipf, data):
    """Its first two years, beside the same model with a chain of binomials and a log_density."""
    config = FAULTS.parents[1] / "run/problems/london.toml"
    files = {f"{key}.file": data / "london-covariates.csv" for key in ("forcing.pop", "forcing.birthrate")}
    sets = {**files, "data.file": data / "london-measles.csv", "data.where": "time < 1952"}
    run = ipf.run(config, sets=sets, method="bootstrap", particles=2000)
    assert run.log_likelihood == pytest.approx(-571.9, abs=2.5)  # by 20,000 particles
    cases = ipf.run(config, sets=sets, command="simulate").table("observations.csv")["cases"]
    assert np.all(cases == np.round(cases)) and 1000 < cases.max() < 10000
