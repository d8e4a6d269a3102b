"""Quantiles of awkward distributions, as the program reports them."""

import numpy as np
import pytest
from program import FAULTS
from scipy import stats

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def assert_right_in_rank(found, distribution, count):
    assert np.all(np.abs(distribution.cdf(found) - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / count))


def test_a_skewed_forecast_has_the_lognormal_quantiles(ipf):
    run = ipf.run(FAULTS / "answers" / "quantiles-skewed" / "p.toml")
    assert_right_in_rank(run["x_forecast_quantiles"][-1], stats.lognorm(3, scale=100), 100_000)


def test_bands_hold_a_truth_that_sits_on_its_floor(ipf):
    twin = ipf.run(FAULTS / "answers" / "quantiles-floor" / "p.toml", "--repeats=200", command="twin")
    assert twin.summary["coverage"] >= 0.9


@pytest.mark.parametrize("particles", [2000, 150_000])
def test_awkward_quantiles_are_right_and_the_same_on_any_ranks(ipf, particles):
    model = """state.cauchy.initial = 'student_t(1, 0, 1)'
        state.vast.initial = 'lognormal(0, 40)'
        state.skewed.initial = 'lognormal(0, 2)'
        state.held = {initial = 'normal(0, 1)', min = -1, max = 1}
        state.z.initial = 'normal(0, 1)'
        state.whole.initial = '(z > -1) + (z > 0.3) + (z > 1) - 5'
        observe.y.distribution = 'normal(z, 1e6)'"""
    config = ipf.problem(model, "time,y\n0,0\n")
    run = ipf.run(config, particles=particles, method="bootstrap")
    assert_right_in_rank(run["cauchy_quantiles"][0], stats.cauchy, min(particles, 4000))
    assert_right_in_rank(run["vast_quantiles"][0], stats.lognorm(40), min(particles, 4000))
    assert_right_in_rank(run["skewed_quantiles"][0], stats.lognorm(2), min(particles, 64_000))
    assert list(run["held_quantiles"][0, [0, 4]]) == [-1, 1]
    assert list(run["whole_quantiles"][0]) == [-5, -4, -4, -3, -2]
    ipf.run(config, particles=particles, method="bootstrap", ranks=3).assert_same_as(run)
