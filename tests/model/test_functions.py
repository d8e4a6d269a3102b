"""Functions, and the likelihoods of continuous and censored values, against NumPy and SciPy."""

import numpy as np
import pytest
from exact import assert_log_likelihood, capped
from scipy import special, stats

WIDE = [-800, -3.5, -2.5, -1, -1e-12, 0, 0.01, 0.5, 0.999, 2.5, 49, 600]
UNIT = [-1, -0.3, 1e-9, 0.9999, 1]
FUNCTIONS = {
    "floor(x)": (np.floor, WIDE),
    "ceil(x)": (np.ceil, WIDE),
    "round(x)": (np.round, WIDE),
    "mod(x, 49)": (lambda x: x % 49, WIDE),
    "mod(x, -2)": (lambda x: x % -2, WIDE),
    "!x + 2 * !(x != 49)": (lambda x: (x == 0) + 2 * (x == 49), WIDE),
    "asin(x)": (np.arcsin, UNIT),
    "acos(x)": (np.arccos, UNIT),
    "sinh(x)": (np.sinh, WIDE[1:-1]),
    "cosh(x)": (np.cosh, WIDE[1:-1]),
    "erf(x)": (special.erf, WIDE),
    "log1p(x)": (np.log1p, WIDE[4:]),
    "expm1(x)": (np.expm1, WIDE[:-1]),
    "logistic(x)": (special.expit, WIDE),
}


@pytest.mark.parametrize("formula", FUNCTIONS)
def test_a_function_keeps_its_digits(ipf, formula):
    function, points = FUNCTIONS[formula]
    body = f"""parameters.points = {points}
        state.x = {{size = {len(points)}, initial = 'points'}}
        state.y = {{size = {len(points)}, initial = 0, next = '{formula}'}}"""
    run = ipf.run(ipf.problem(body, "time\n1\n"), particles=1, method="bootstrap")
    np.testing.assert_allclose(run["y_mean"][0], function(np.array(points, float)), rtol=2e-14)


LAWS = {
    "normal(A, 2)": (lambda a: stats.norm(a, 2), 1, 5),
    "lognormal(log(A), 0.5)": (lambda a: stats.lognorm(0.5, scale=a), 1, 5),
    "student_t(3, A, 2)": (lambda a: stats.t(3, a, 2), 1, 5),
    "laplace(A, 2)": (lambda a: stats.laplace(a, 2), 1, 5),
    "gamma(4, A / 4)": (lambda a: stats.gamma(4, scale=a / 4), 1, 5),
    "gamma(A, 0.8)": (lambda a: stats.gamma(a, scale=0.8), 1, 5),
    "beta(A, 3)": (lambda a: stats.beta(a, 3), 0.25, 0.75),
    "poisson(A)": (stats.poisson, 1, 5),
    "binomial(9, A / (A + 5))": (lambda a: stats.binom(9, a / (a + 5)), 1, 5),
    "negative_binomial(A, 4)": (lambda a: stats.nbinom(4, 4 / (4 + a)), 1, 5),
}


@pytest.mark.parametrize("distribution", LAWS)
@pytest.mark.parametrize("censored", [False, True])
def test_a_likelihood_matches_quadrature_and_its_simulation_its_law(ipf, distribution, censored):
    family, low, high = LAWS[distribution]
    x = np.linspace(-5, 7, 4001)
    law, middle = family(np.exp(x)), (low + high) / 2
    is_count = hasattr(law.dist, "pmf")
    density = law.pmf if is_count else law.pdf
    ends = law.cdf(low) * law.sf(high - is_count) if censored else density(low) * density(high)
    joint = stats.norm.pdf(x, 1, 0.7) * density(middle) * ends
    limits = f", censored_below = 'lod', censored_above = {high}" if censored else ""
    body = f"state.x.initial = 'normal(1, 0.7)'\nobserve.y = {{distribution = '{distribution.replace('A', 'exp(x)')}'{limits}}}"
    first, last = (f"<{low}", high * 1.2) if censored else (low, high)
    config = ipf.problem(body, f"time,y,lod\n0,{first},{low}\n0,{middle},\n0,{last},{low}\n")
    run = ipf.run(config, particles=4000, always_steer="true")
    assert run.summary["mean_ess_fraction"] > 0.5
    assert_log_likelihood(run, np.log(joint.sum() * (x[1] - x[0])), most_se=4000**-0.5)
    mean = np.average(x, weights=joint)
    sd = np.average((x - mean) ** 2, weights=joint) ** 0.5
    assert run["x_mean"][0] == pytest.approx(mean, abs=4 * capped(run["x_mean_se"][0], 2 * sd / 4000**0.5))

    config = ipf.problem(body.replace("'normal(1, 0.7)'", "1"), "time,lod\n" + f"0,{low}\n" * 4000)
    values = ipf.run(config, command="simulate").table("observations.csv")["y"]
    assert np.mean(values <= middle) == pytest.approx(family(np.e).cdf(middle), abs=4 * 0.5 / 4000**0.5)
    assert not censored or (values.min(), values.max()) == (low, high)


def test_a_censored_value_keeps_its_digits_far_from_the_state_and_is_no_outlier(ipf):
    body = "state.x.initial = 0\nobserve.y = {distribution = 'normal(x, 1)', censored_below = 'y'}"
    run = ipf.run(ipf.problem(body, "time,y\n1,-50\n2,-29\n3,40\n"), particles=10)
    np.testing.assert_allclose(run["log_likelihood"], np.cumsum(stats.norm.logcdf([-50, -29, 40])), rtol=1e-12)
    assert (run.summary["method"], "outlier" in run.warnings) == ("implicit", False)


@pytest.mark.parametrize(
    ("keys", "cell", "message"),
    [
        ("distribution = 'normal(x, 1)'", "<0.5", "censored_below"),
        ("distribution = 'normal(x, 1)', censored_below = 0.1", "<0.5", "data.csv:2: y is marked as past a limit"),
        ("distribution = 'normal(x, 1)', censored_below = 2, censored_above = 1", "1", "is not less than"),
        ("distribution = 'log_density(-x)', censored_below = 0", "1", "cannot be censored"),
        ("distribution = 'beta(1, x)'", "1", "strictly between 0 and 1"),
        ("distribution = 'gamma(1, x)'", "0", "must be positive"),
    ],
    ids=range(6),
)
def test_misuse_is_refused(ipf, keys, cell, message):
    assert message in ipf.refusal(ipf.problem(f"state.x.initial = 1\nobserve.y = {{{keys}}}", f"time,y\n1,{cell}\n"))
