"""Each choice of `auto` is exact, is made where it pays, and depends on no rank count or restart."""

import numpy as np
import pytest
from catalogue import problem_named, write_files
from exact import capped


def problem(ipf, name):
    given = problem_named(name)
    return write_files(given, ipf.folder), given.solve(1)


def assert_unbiased(runs, exact, most_se, most_mean_se):
    errors = np.array([run.log_likelihood - exact.log_likelihood for run in runs])
    stated = capped(np.sqrt(np.mean([run.summary["log_likelihood_se"] ** 2 for run in runs])), most_se)
    assert abs(errors.mean() + stated**2 / 2) < 4 * stated / np.sqrt(len(runs))
    for run in runs:
        assert run["x_mean"][-1, 0] == pytest.approx(
            exact.mean[0], abs=5 * capped(run["x_mean_se"][-1, 0], most_mean_se)
        )


def is_guided(run):
    return (run["steered_steps"] > 0) & (run["iterations"] < 0.2)


def test_a_shared_plan_is_exact(ipf):
    config, exact = problem(ipf, "long_windows")
    runs = [ipf.run(config, particles=4000, seed=seed) for seed in range(6)]
    assert min(is_guided(run).mean() for run in runs) > 0.7
    assert_unbiased(runs, exact, most_se=0.02, most_mean_se=0.0015)
    assert not is_guided(ipf.run(config, always_steer="true")).any()


def test_particles_that_a_shared_plan_does_not_serve_get_their_own(ipf):
    """Two in a hundred begin far off, so that only a plan of their own brings them to the data."""
    body = """state.far.initial = 'binomial(1, 0.02)'
state.x = {initial = 0, next = 'x + 0.001 * sin(x) + if(t > 1.5, far * (0.1 * x * x + 0.02), 0)', noise = 0.05}
observe.y.distribution = 'normal(x, 0.02)'"""
    config = ipf.problem(body, "time,y\n1,\n41,0.1\n")
    settings = {"refresh": "off", "particles": 20_000}
    guided, own = ipf.run(config, **settings), ipf.run(config, always_steer="true", **settings)
    assert is_guided(guided)[-1]
    assert guided["far_mean"][-1] == pytest.approx(own["far_mean"][-1], rel=0.25)
    ipf.run(config, ranks=3, **settings).assert_same_as(guided)


def test_several_draws_are_exact_and_keep_more_particles(ipf):
    config, exact = problem(ipf, "far_values_over_a_floor")
    runs = [ipf.run(config, particles=4000, seed=seed) for seed in range(6)]
    free = ipf.run(config, particles=4000, method="bootstrap")
    assert ((runs[0]["steered_steps"] == 0) & (runs[0]["ess"] > 3 * free["ess"])).any()
    assert_unbiased(runs, exact, most_se=0.1, most_mean_se=0.0025)


@pytest.mark.parametrize("name", ["long_windows", "far_values_over_a_floor"])
def test_the_choices_depend_on_no_rank_count_restart_or_processor(ipf, name):
    config = write_files(problem_named(name), ipf.folder)
    settings = {"particles": 333, "sets": {"smoother.lag": 2}}
    whole = ipf.run(config, **settings)
    ipf.run(config, environment={"IPF_SIMD": "scalar"}, **settings).assert_same_as(whole)
    for stop, ranks in ((40, 3), (800, 7)):
        parts = ipf.run(config, "--resume", f"--until={stop}", out="parts", ranks=ranks, **settings)
    parts.assert_same_as(whole)


def test_an_epidemic_that_is_over_is_not_renewed_but_its_unknown_rate_is(ipf):
    sets = {"simulate.count": 50}
    sets["data.file"] = ipf.run("epidemic", command="simulate", sets=sets).folder / "observations.csv"
    assert ipf.run("epidemic", sets=sets).summary["refreshes"] == 0
    body = """state.rate.initial = 'uniform(0, 10)'
draw.births = 'poisson(rate)'
state.n = {initial = 0, next = 'births'}
observe.y.distribution = 'normal(n, 1)'"""
    rows = "time,y\n" + "".join(f"{k},{3 + k % 3}\n" for k in range(1, 21))
    assert ipf.run(ipf.problem(body, rows)).summary["refreshes"] > 0
