import numpy as np
import pytest
from scipy.stats import norm

WALK = "state.x = {initial = 'normal(0, 1)', noise = 1}\nobserve.y.distribution = 'normal(x, 1)'"


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.parametrize("particles", [1, 10])
@pytest.mark.parametrize("method", ["implicit", "kalman"])
def test_the_smallest_runs_work(ipf, method, rows, particles, ranks):
    config = ipf.problem(WALK, "time,y\n" + "1,0.5\n" * rows)
    run = ipf.run(
        config, method=method, particles=particles, ranks=ranks, sets={"smoother.lag": 2, "output.particles": "true"}
    )
    assert (run.summary["status"], run.summary["observations"], len(run["x_mean"])) == ("done", rows, rows)
    assert run.log_likelihood == pytest.approx(rows * norm.logpdf(0.5, 0, 3**0.5))


@pytest.mark.parametrize("method", ["implicit", "bootstrap"])
def test_nan_particles_get_no_weight_and_are_counted(ipf, method):
    config = ipf.problem("state.x = {initial = 'normal(0, 1)', next = 'sqrt(x)', min = -1}", "time\n1\n2\n")
    run = ipf.run(config, method=method, particles=10000)
    assert run.summary["nan_particles"] == pytest.approx(5000, abs=200)
    assert run["x_mean"][0] == pytest.approx(0.8222, abs=0.02)  # E sqrt|x|
    assert "NaN at time 1" in run.warnings


def test_a_failed_solve_falls_back_with_the_right_weight(ipf):
    config = ipf.problem(
        "state.x = {initial = 0, noise = 1}\nobserve.y.distribution = 'normal(log(abs(x)), 1)'", "time,y\n1,0\n"
    )
    x = np.arange(0.00005, 8, 0.0001)
    for name in ("linear", "random", "iterated", "isotropic"):
        run = ipf.run(config, map=name, particles=20000)
        assert run.summary["failed_solves"] == 20000
        assert run.log_likelihood == pytest.approx(np.log(2e-4 * norm.pdf(x) @ norm.pdf(np.log(x))), abs=0.02)


@pytest.mark.parametrize("ranks", [1, 3])
def test_all_particles_dead_names_the_observation_and_keeps_what_came_before(ipf, ranks):
    config = ipf.problem(
        "state.x = {initial = 2, drift = '-1'}\nobserve.y.distribution = 'poisson(x)'", "time,y\n1,1\n2,7\n"
    )
    run = ipf.run(config, ranks=ranks, expect=1)
    assert run.process.err.count("all particles have weight zero at time 2 (y = 7)") == 1
    assert (run.summary["status"], list(run.table()["time"])) == ("failed", [1])


@pytest.mark.parametrize("method", ["implicit", "kalman"])
def test_an_outlier_is_named_and_rejecting_it_equals_its_absence(ipf, method):
    rows = "time,y\n1,0.5\n2,{}\n3,1\n"
    assert "outlier at time 2: y = 500" in ipf.run(ipf.problem(WALK, rows.format(500)), method=method).warnings
    rejected = ipf.run(ipf.problem(WALK, rows.format(500)), method=method, reject_above=6)
    assert "it was rejected" in rejected.warnings
    assert rejected.bytes == ipf.run(ipf.problem(WALK, rows.format("")), method=method).bytes


@pytest.mark.parametrize(
    "name",
    ["nile", "co2", "plankton", "ship", "double-well", "lorenz63", "volatility", "logistic", "allen-cahn"],
)
def test_every_shipped_config_runs_cleanly(ipf, name):
    run = ipf.run(name)
    assert np.isfinite(run.log_likelihood)
    assert run.warnings == ""


def test_forty_chaotic_states_need_renewing_and_the_run_says_so(ipf):
    run = ipf.run("lorenz96", "--until=2", method="implicit", particles=1000, refresh="off")
    assert np.isfinite(run.log_likelihood)
    assert (run.trust, "few ancestors" in run.warnings) == ("doubtful", True)
