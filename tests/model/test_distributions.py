"""Likelihoods against SciPy, sums of images and fifty-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from program import FAULTS, read_csv
from scipy import special, stats


def log_density(ipf, distribution, values, extra=""):
    rows = "time,y\n" + "".join(f"{k},{float(value)!r}\n" for k, value in enumerate(values))
    config = ipf.problem(f"state.x.initial = 0\nobserve.y = {{distribution = '{distribution}'{extra}}}", rows)
    return np.diff(ipf.run(config, particles=1, method="bootstrap")["log_likelihood"], prepend=0)


def log_factorial(n):
    if n < 1000:
        return Decimal(special.gammaln(float(n) + 1))
    return (n + Decimal("0.5")) * n.ln() - n + Decimal(np.log(2 * np.pi) / 2) + 1 / (12 * n) - 1 / (360 * n**3)


def exact_count(name, k, *arguments):
    with localcontext() as context:
        context.prec = 50
        k, a, b = (Decimal(number) for number in (k, *arguments, 0)[:3])
        if name == "poisson":
            return float(k * a.ln() - a - log_factorial(k))
        if name == "binomial":
            ways = log_factorial(a) - log_factorial(k) - log_factorial(a - k)
            return float(ways + k * b.ln() + (a - k) * (1 - b).ln())
        ways = log_factorial(k + b - 1) - log_factorial(k) - log_factorial(b - 1)
        return float(ways + k * (a / (a + b)).ln() + b * (b / (a + b)).ln())


@pytest.mark.parametrize(
    ("name", "arguments", "values"),
    [
        ("poisson", [3.5], [0, 1, 14, 15, 16, 200]),
        ("poisson", [1e-30], [0, 2]),
        ("poisson", [1e15], [1e15, 1e15 + 5e7]),
        ("negative_binomial", [3.5, 0.2], [0, 1, 20, 3000]),
        ("negative_binomial", [3.5, 1e14], [0, 1, 20]),
        ("negative_binomial", [1e13, 5], [0, 7, 2e13]),
        ("negative_binomial", [1e14, 1e14], [1e14 + 3e7]),
        ("binomial", [20, 0.3], [0, 1, 6, 19, 20]),
        ("binomial", [1e14, 3e-14], [0, 5]),
        ("binomial", [1e14, 0.25], [2.5e13 + 1e7]),
    ],
)
def test_counts_keep_their_digits(ipf, name, arguments, values):
    found = log_density(ipf, f"{name}({', '.join(map(str, arguments))})", values)
    np.testing.assert_allclose(found, [exact_count(name, value, *arguments) for value in values], atol=1e-7)


@pytest.mark.parametrize("dof", [0.3, 1, 4, 29, 31, 1e4, 1e14, 1e30])
def test_student_t_keeps_its_digits(ipf, dof):
    values = np.array([0, 0.1, -3, 9])
    exact = stats.t(dof, 1, 2) if dof < 1e10 else stats.norm(1, 2)
    np.testing.assert_allclose(log_density(ipf, f"student_t({dof}, 1, 2)", values), exact.logpdf(values), atol=1e-9)


@pytest.mark.parametrize("spread", [0.01, 0.1, 0.249, 0.251, 0.6, 3, 40])
@pytest.mark.parametrize("dof", [None, 1, 3, 200])
def test_a_wrapped_density_is_the_sum_of_its_images(ipf, dof, spread):
    values = np.array([10, 13, 100, 189.9, -170, 800])
    turns = 20000
    law = stats.t(dof, 10, 360 * spread) if dof else stats.norm(10, 360 * spread)
    exact = special.logsumexp(law.logpdf(values[:, None] + 360 * np.arange(-turns, turns + 1)), axis=1)
    exact = np.logaddexp(exact, law.logsf(360 * turns) + np.log(2 / 360))
    text = f"student_t({dof}, 10, {360 * spread})" if dof else f"normal(10, {360 * spread})"
    np.testing.assert_allclose(log_density(ipf, text, values, ", period = 360"), exact, atol=3e-5 if dof else 1e-9)


def test_widely_spread_angles_have_the_wrapped_likelihood(ipf):
    result = ipf.run(next((FAULTS / "answers/angle-fit").glob("*.toml")), sets={"parameters.s": 1.975})
    assert result.log_likelihood == pytest.approx(-1817.5, abs=0.06)


@pytest.mark.parametrize("dof", [0.5, 1, 3, 30, 1e14])
def test_an_initial_student_t_has_the_ranks_of_a_normal_draw(ipf, dof):
    def draws(initial):
        body = f"state.x = {{size = 300, initial = '{initial}'}}\nobserve.y.distribution = 'normal(x[0], 1)'"
        result = ipf.run(ipf.problem(body, "time,y\n0,\n"), particles=1, method="bootstrap")
        return result["x_mean"].ravel()

    law = stats.t(dof, 1, 2) if dof < 1e10 else stats.norm(1, 2)
    np.testing.assert_allclose(law.cdf(draws(f"student_t({dof}, 1, 2)")), stats.norm.cdf(draws("normal(0, 1)")), 1e-5)


def test_a_binomial_is_certain_at_the_ends(ipf):
    assert log_density(ipf, "binomial(5, 0)", [0]) == 0
    assert log_density(ipf, "binomial(5, 1)", [5]) == 0
    assert log_density(ipf, "binomial(0, 0.3)", [0]) == 0


@pytest.mark.parametrize(
    ("bounds", "sd", "trials", "hits", "least_ess"),
    [
        (", min = 0, max = 1", 0.1, 1, 0, 8000),
        (", min = 0, max = 1", 1, 3, 3, 2000),
        ("", 1, 4, 0, 1000),
        ("", 0.3, 5000, 3000, 8000),
    ],
)
def test_a_binomial_state_matches_quadrature(ipf, bounds, sd, trials, hits, least_ess):
    body = f"state.x = {{initial = 'normal(0, {sd})'{bounds}}}\nobserve.y.distribution = 'binomial({trials}, x)'"
    free = np.linspace(-8 * sd, 8 * sd, 400_000)
    x = np.clip(free, 0, 1)
    mass = (
        stats.norm.pdf(free, 0, sd)
        * (free[1] - free[0])
        * stats.binom.pmf(hits, trials, x)
        * (x == free if not bounds else 1)
    )
    result = ipf.run(ipf.problem(body, f"time,y\n0,{hits}\n"), particles=20000)
    error = 4 / np.sqrt(max(result["ess"][0], least_ess))  # or a worse filter would pass more easily
    assert result["nan_particles"][0] == 0
    assert result.log_likelihood == pytest.approx(np.log(mass.sum()), abs=error)
    mean = mass @ x / mass.sum()
    assert result["x_mean"][0] == pytest.approx(mean, abs=error * np.sqrt(mass @ (x - mean) ** 2 / mass.sum()))


@pytest.mark.parametrize(
    ("distribution", "row", "words"),
    [
        ("binomial(3, x)", "4,0", "cannot exceed its 3 trials"),
        ("binomial(n, x)", "4,2", "cannot exceed its 2 trials"),
        ("binomial(3, x)", "1.5,0", "whole number"),
        ("binomial(2.5, x)", "1,0", "trials is 2.5"),
        ("binomial(3, 1.2)", "1,0", "probability is 1.2"),
        ("binomial(3, n)", "1,-0.5", "probability is -0.5"),
    ],
)
def test_an_impossible_binomial_is_refused(ipf, distribution, row, words):
    config = ipf.problem(f"state.x.initial = 0.5\nobserve.y.distribution = '{distribution}'", f"time,y,n\n0,{row}\n")
    assert words in ipf.refusal(config)


@pytest.mark.parametrize(
    ("distribution", "mean", "variance"),
    [
        ("binomial(20, 0.8)", 16, 3.2),
        ("binomial(1e14, 0.5)", 5e13, 2.5e13),
        ("poisson(1e16)", 1e16, 1e16),
        ("negative_binomial(4, 1e14)", 4, 4),
    ],
)
def test_simulated_counts_have_their_moments(ipf, distribution, mean, variance):
    body = f"time = {{start = 0, step = 1}}\nstate.x.initial = 0\nobserve.y.distribution = '{distribution}'"
    made = ipf.run(ipf.write("counts.toml", body), command="simulate", sets={"simulate.count": 2000})
    z = (read_csv(made.folder / "observations.csv")["y"] - mean) / np.sqrt(variance)
    assert abs(z.mean()) < 4 / np.sqrt(2000)
    assert z.var() == pytest.approx(1, abs=4 * np.sqrt(2.3 / 2000))
