"""Data that the model does not expect: the run is right, or it is not called good."""

import os
import subprocess

import numpy as np
import pytest
from program import BUILD, FAULTS, ROOT, csv_text
from random_problems import random_problem
from verdicts import Judged, criteria, judge, write_problem


def case(name):
    return FAULTS / "answers" / name / "p.toml"


@pytest.mark.parametrize(
    ("name", "log_likelihood", "state", "mean", "sd"),
    [
        ("counts-fall-to-zero", -69.691, "n", 0.142, 0.443),
        ("log-rate-falls", -122.133, "x", 2.840, 0.223),
        ("outlier-laplace", -29.988, "x", -0.357, 0.196),
    ],
)
def test_a_run_whose_data_pull_away_is_right_or_doubted(ipf, name, log_likelihood, state, mean, sd):
    for seed in (1, 2, 3):
        run = ipf.run(case(name), seed=seed)
        error = np.ravel(run[f"{state}_mean"][-1])[0] - mean
        assert run.trust != "good" or (abs(run.log_likelihood - log_likelihood) < 1 and abs(error) < sd / 2), seed


def test_a_mode_that_the_particles_dropped_is_named_alike_on_any_ranks_and_across_a_stop(ipf):
    """By a grid, 2% of the probability lies near -2.67 at time 45."""
    runs = [ipf.run(case("small-mode"), seed=seed) for seed in range(1, 7)]
    assert sum("x may also be near -2." in run.warnings and run.trust == "doubtful" for run in runs) >= 3
    ipf.run(case("small-mode"), "--until=30", out="stopped", ranks=2)
    resumed = ipf.run(case("small-mode"), "--resume", out="stopped", ranks=3)
    resumed.assert_same_as(runs[0])
    assert resumed.warnings == runs[0].warnings


@pytest.mark.parametrize("number", [13, 197])
def test_the_ensemble_recovers_from_a_jump_alike_on_any_ranks_and_across_a_stop(ipf, number):
    problem, exact = random_problem(number)
    config = write_problem(problem, ipf.folder)
    run, plain = ipf.run(config), ipf.run(config, refresh="off")
    assert abs(run.log_likelihood - exact.log_likelihood) < 1 < abs(plain.log_likelihood - exact.log_likelihood)
    assert plain.trust != "good" and 'filter.refresh = "auto"' in plain.warnings
    moved = np.flatnonzero(run["refresh_sweeps"])
    ipf.run(config, f"--until={moved[0] + 2}", out="stopped", ranks=2)
    ipf.run(config, "--resume", out="stopped", ranks=3).assert_same_as(run)


@pytest.mark.parametrize(
    "distribution",
    [
        "negative_binomial(exp(x), 3)",
        "log_density(lgamma(value + 3) - lgamma(value + 1) + value * x - (value + 3) * log(3 + exp(x)))",
    ],
)
def test_a_skewed_value_is_judged_by_its_tail(ipf, distribution):
    """The state is known too well to follow, and a zero lies less than two sds below its prediction."""
    body = f'state.x = {{initial = "normal(4, 0.01)", noise = 0.01}}\nobserve.y.distribution = "{distribution}"'
    usual = np.random.default_rng(1).negative_binomial(3, 3 / (3 + np.exp(4)), 40)
    for values, trust in ((usual, "good"), (usual * (np.arange(40) < 20), "lost")):
        run = ipf.run(ipf.problem(body, "time,y\n" + "".join(f"{t},{y}\n" for t, y in enumerate(values, 1))))
        assert run.trust == trust and ("lost track" in run.warnings) == (trust == "lost")


@pytest.mark.parametrize("settings", [{}, {"reject_above": 5}, {"method": "local"}])
def test_a_run_of_nothing_but_outliers_is_lost_but_one_among_others_is_a_note(ipf, settings):
    body = 'state.x = {initial = "normal(0, 1)", next = "0", noise = 1}\nobserve.y.distribution = "normal(x, 1)"'
    run = ipf.run(ipf.problem(body, "time,y\n1,50\n2,-40\n"), **settings)
    assert run.trust == "lost" and "2 of the 2 values" in run.warnings
    assert "mostly outliers" not in ipf.run(ipf.problem(body, "time,y\n1,50\n2,0\n3,1\n"), **settings).warnings


def test_a_spread_that_falls_faster_than_the_particles_follow_is_doubted(ipf):
    body = (
        'state.x = {initial = "normal(0, 1)", next = "x", noise = 0.05}\nobserve.y.distribution = "normal(0, exp(x))"'
    )
    values = np.random.default_rng(1).normal(size=100)
    for later, trust in ((1, "good"), (0.01, "doubtful")):
        run = ipf.run(ipf.problem(body, csv_text(time=range(100), y=values * np.repeat([1, later], [30, 70]))))
        assert run.trust == trust and ("too near" in run.warnings) == (trust != "good")


@pytest.mark.long
def test_a_cut_keeps_a_state_within_its_prior_and_states_no_error(ipf):
    run = ipf.run(case("anchor-leaves-support"), particles=300, sets={"output.particles": "true"})
    assert run.summary["approximate"] and run.summary["log_likelihood_se"] is None and np.isnan(run["a_mean_se"][-1])
    assert run["a_particles"].max() < 1 and run["a_quantiles"].max() <= 1
    assert run["a_mean"][-1] == pytest.approx(0.99983, abs=0.00007)


@pytest.mark.long
def test_a_cut_keeps_a_regime_whole(ipf):
    run = ipf.run(case("regime-not-whole"), particles=200)
    assert run.summary["approximate"] and set(run["s_particles"]) <= {0, 1}
    assert run["m_sd"][-1] == pytest.approx(0.0312, rel=0.3)


def test_a_cut_keeps_counts_whole_and_their_sum_fixed(ipf):
    body = """state.a.initial = "binomial(12, 0.5)"
state.b.initial = "12 - a"
state.m.initial = "normal(0, 20)"
state.x = {size = 8, initial = 0, next = "0", noise = 1}
observe.y.distribution = "normal(a / 30 + m + x[0], 1)"
output.particles = true"""
    values = np.random.default_rng(1).normal(0.2, np.sqrt(2), 400)
    rows = "time,y\n" + "".join(f"{t},{y}\n" for t, y in enumerate(values, 1))
    run = ipf.run(ipf.problem(body, rows, step=0.5), particles=200)
    a, b = run["a_particles"], run["b_particles"]
    assert run.summary["approximate"] and len(set(a)) > 2 and set(a) <= set(range(13)) and np.all(a + b == 12)


def test_a_warning_says_which_outputs_it_concerns(ipf):
    run = ipf.run(case("smoother-ancestors"), refresh="off")
    assert "This concerns the smoothed states" in run.warnings
    assert (run.trust, run.summary["log_likelihood_trust"]) == ("doubtful", "good")


def test_a_few_random_problems_get_true_verdicts(ipf):
    environment = {**ipf.environment, "IPF": os.environ.get("IPF", str(BUILD / "ipf"))}
    command = [ROOT / "run" / "answers", "--random", "24"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "Of 24 runs" in done.stdout, done.stdout + done.stderr


def test_the_random_problems_can_expose_a_poor_filter_and_a_false_verdict(ipf, monkeypatch):
    ipf.write("poor", f'#!/bin/sh\nexec "{BUILD / "ipf"}" "$@" --set=filter.particles=1').chmod(0o755)
    monkeypatch.setenv("IPF", str(ipf.folder / "poor"))
    assert all(judge(number).is_wrong for number in range(3))
    right = [Judged(0, False, "good")] * 100
    assert [holds for holds, _ in criteria([*right, Judged(1, True, "good")])] == [False, True]
    assert [holds for holds, _ in criteria(right + [Judged(1, False, "doubtful")] * 6)] == [True, False]
