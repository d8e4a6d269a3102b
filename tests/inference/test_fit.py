import exact
import h5py
import numpy as np
import pytest
from program import read_csv

WALK = """
parameters.sigma = 0.1
state.x = {initial = 0, noise = 'sqrt(sigma)'}
observe.y.distribution = 'normal(x, 0.01)'
simulate = {count = 2000, parameters.sigma = 0.01}
fit = {method = 'robbins_monro', sigma = [1e-5, 10]}
filter = {method = 'implicit', particles = 50, refresh = 'off'}
"""


@pytest.mark.parametrize(("level", "error"), [(14691, 1509.9), (146.91, 150990)])
@pytest.mark.parametrize("method", ["implicit", "kalman"])
def test_nile_from_ten_times_off(ipf, level, error, method):
    summary = ipf.run(
        "nile",
        command="fit",
        method=method,
        sets={"parameters.level_variance": level, "parameters.error_variance": error},
    ).summary
    assert summary["converged"]
    assert exact.nile_log_likelihood(**summary["parameters"]) > exact.nile_log_likelihood(1469.2, 15098.5) - 0.1
    top, h = np.array([1469.2, 15098.5]), 10 * np.eye(2)
    hessian = [
        [
            sum(s * t * exact.nile_log_likelihood(*(top + s * a + t * b)) for s in (1, -1) for t in (1, -1)) / 400
            for a in h
        ]
        for b in h
    ]
    np.testing.assert_allclose(
        list(summary["standard_error"].values()), np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), rtol=0.25
    )


def test_a_quiet_but_skewed_likelihood_is_maximised_closely(ipf):
    config = ipf.problem(
        "parameters.s = 3\nstate.x.initial = 0\nobserve.y.distribution = 'normal(x, s)'\nfit.s = [0, 100]",
        "time,y\n1,1\n2,-1\n",
    )
    assert ipf.run(config, command="fit", particles=1).summary["parameters"]["s"] == pytest.approx(1, abs=0.03)


@pytest.mark.long
def test_pound_dollar_from_ten_times_off(ipf, data):
    returns = read_csv(data / "pound-dollar.csv")["return_pct"]
    assert exact.volatility_log_likelihood(returns, -0.918312, 0.974324, 0.169728) == pytest.approx(-918.652, abs=0.002)
    sets = {
        "data.file": data / "pound-dollar.csv",
        "parameters.mu": -0.09,
        "parameters.rho": 0.097,
        "parameters.sigma": 1.7,
    }
    assert (
        exact.volatility_log_likelihood(
            returns, **ipf.run("volatility", command="fit", particles=500, sets=sets).summary["parameters"]
        )
        > -919
    )


@pytest.mark.long
def test_metropolis_matches_the_posterior_on_a_grid(ipf):
    sets = {"fit.method": "metropolis", "fit.level_variance": "{min = 1, max = 1e6, prior = 'lognormal(7, 1)'}"}
    summary = ipf.run("nile", command="fit", method="implicit", particles=150, sets=sets).summary
    assert summary["converged"]
    level, error = np.meshgrid(np.geomspace(10, 5e4, 300), np.geomspace(3000, 6e4, 300))
    posterior = np.exp(exact.nile_log_likelihood(level, error) + 640 - 0.5 * (np.log(level) - 7) ** 2) * error
    for name, values in (("level_variance", level), ("error_variance", error)):
        mean = np.average(values, weights=posterior)
        sd = np.average((values - mean) ** 2, weights=posterior) ** 0.5
        assert summary["parameters"][name] == pytest.approx(mean, abs=4 * sd / summary["ess"][name] ** 0.5)
        assert summary["sd"][name] == pytest.approx(sd, rel=6 / summary["ess"][name] ** 0.5)


def test_robbins_monro_finds_the_noise_and_the_papers_segments_overshoot(ipf):
    config = ipf.problem(WALK, step=0.01)
    sets = {"data.file": ipf.run(config, command="simulate").folder / "observations.csv"}
    plain, segmented = (
        ipf.run(config, command="fit", sets={**sets, **more}).summary for more in ({}, {"fit.segment": 100})
    )
    assert plain["converged"]
    assert plain["parameters"]["sigma"] == pytest.approx(0.01, rel=4 * 0.5 / 20**0.5)  # 50% for 100 steps
    assert segmented["parameters"]["sigma"] > 1.25 * plain["parameters"]["sigma"]


def test_robbins_monro_works_with_the_kalman_filter(ipf):
    config = ipf.problem(WALK, step=0.01)
    sets = {"data.file": ipf.run(config, command="simulate").folder / "observations.csv"}
    summary = ipf.run(config, command="fit", method="kalman", sets=sets).summary
    assert summary["converged"]
    assert summary["parameters"]["sigma"] == pytest.approx(0.01, rel=4 * 0.5 / 20**0.5)


@pytest.mark.parametrize(("ratio", "expected"), [(0.5, 1.14), (1, 1.02), (2, 0.87)])
@pytest.mark.long
def test_the_discriminant_table(ipf, ratio, expected):
    sets = {
        "fit.method": "discriminant",
        "fit.states": "['u', 'v']",
        "simulate.count": 40,
        "simulate.parameters.beta": 1e-6,
        "parameters.beta": ratio * 1e-6,
    }
    summary = ipf.run(
        "ship",
        "--repeats=3000",
        command="twin",
        particles=30,
        resample="multinomial",
        resample_below=1,
        refresh="off",
        sets=sets,
    ).summary
    assert summary["discriminant"] == pytest.approx(
        expected, abs=4 * np.hypot(0.013, exact.capped(summary["discriminant_standard_error"], 0.025))
    )


@pytest.mark.parametrize("method", ["likelihood", "metropolis", "robbins_monro", "discriminant"])
def test_fits_give_the_same_bytes_on_any_rank_count_and_across_restarts(ipf, method):
    sets = {
        "fit": f"{{method = '{method}', iterations = {2 if method == 'likelihood' else 12}, level_variance = [1, 1e6]}}"
    }
    settings = {"command": "fit", "method": "implicit", "particles": 50, "sets": sets}
    whole = ipf.run("nile", **settings)
    for ranks in (3, 1):
        assert (
            ipf.run("nile", "--resume", "--walltime=0s", out="parts", ranks=ranks, expect=75, **settings).summary[
                "status"
            ]
            == "stopped"
        )
    resumed = ipf.run("nile", "--resume", out="parts", ranks=2, **settings)
    assert (resumed.folder / "trace.csv").read_bytes() == (whole.folder / "trace.csv").read_bytes()
    assert resumed.summary["parameters"] == whole.summary["parameters"]
    assert "filter.seed" in ipf.refusal("nile", "--resume", out="parts", seed=2, **settings)


def test_a_fit_does_not_resume_from_another_initial_ensemble(ipf):
    config = ipf.problem(
        "parameters.s = 1\ninitial.file = 'start.h5'\nstate.x = {}\nobserve.y.distribution = 'normal(x, s)'\nfit.s = [0, 9]",
        "time,y\n1,3\n",
    )
    for value, status in ((1, 0), (2, 2)):
        with h5py.File(ipf.folder / "start.h5", "w") as file:
            file["x"] = [value]
        run = ipf.run(config, "--resume", command="fit", out="out", particles=1, expect=status)
    assert "initial.file was" in run.process.err


@pytest.mark.parametrize("method", ["implicit", "kalman"])
def test_a_fit_that_does_not_converge_says_so(ipf, method):
    run = ipf.run(
        "nile",
        command="fit",
        method=method,
        particles=200,
        sets={"fit": "{level_variance = [1, 100]}", "parameters.level_variance": 50},
    )
    assert not run.summary["converged"]
    assert "level_variance ended on a bound" in run.warnings
    assert "DID NOT CONVERGE" in run.process.out


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ({"fit.level_varianse": "[1, 2]"}, "did you mean 'level_variance'"),
        ({"parameters.level_variance": 1e7}, "outside the bounds"),
        ({"fit.level_variance": "[2, 1]"}, "must be below"),
        ({"fit.method": "robbins_monro"}, "one positive noise level"),
        ({"fit": "{}"}, "no parameter is to be fitted"),
        ({"observe.volume.value": "volume / error_variance"}, "would change the data"),
    ],
)
def test_a_fit_that_cannot_start_is_refused(ipf, sets, message):
    assert message in ipf.refusal("nile", command="fit", sets=sets)
