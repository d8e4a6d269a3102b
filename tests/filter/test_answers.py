"""The quick part of run/answers, and checks on its exact answers and its judgement."""

import os
import subprocess

import numpy as np
import pytest
import solvers
from answers import Run, criteria
from catalogue import MAKERS, problem_named
from program import BUILD, ROOT
from scipy.stats import multivariate_normal, norm


@pytest.mark.long
def test_verdicts_and_stated_errors_are_honest(ipf):
    environment = {**ipf.environment, "IPF": os.environ.get("IPF", str(BUILD / "ipf"))}
    done = subprocess.run([ROOT / "run" / "answers", "--quick"], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def assert_agree(found, exact, tolerance):
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=tolerance)
    assert np.abs(np.subtract(found.mean, exact.mean) / exact.sd).max() < tolerance
    assert found.sd == pytest.approx(exact.sd, rel=tolerance)


@pytest.mark.parametrize("name", MAKERS)
def test_an_exact_answer_does_not_depend_on_its_grid(name):
    problem = problem_named(name)
    assert_agree(problem.solve(0.7), problem.solve(1), 0.003)


def test_the_solvers_agree_with_one_another():
    y = np.random.default_rng(1).normal(1, 1, 30)
    times = np.arange(1, 31)
    walk = solvers.mixture(*solvers.kalman(0, 4, [[1]], 0.09, 1, 1, y))
    dense = multivariate_normal(0 * y, 4 + 0.09 * np.minimum.outer(times, times) + np.eye(30))
    assert walk.log_likelihood == pytest.approx(dense.logpdf(y))
    grid = np.linspace(-14, 14, 800)
    assert_agree(solvers.on_grid(grid, norm.pdf(grid, 0, 2), grid, 0.3, norm.pdf(y[:, None], grid)), walk, 1e-6)

    design = np.column_stack([times**0, times / 30])
    line = solvers.mixture(*solvers.kalman(0, 4, np.eye(2), 0, design[:, None], 1, y))

    def joint(b):
        return norm.logpdf(b, 0, 2).sum(0) + norm.logpdf(y[:, None], design @ b).sum(0), b, 0

    assert_agree(solvers.about_mode(joint, [0, 0], 8), line, 1e-6)
    assert_agree(solvers.on_box(joint, [(-6, 6)] * 2, 150), line, 1e-6)


def test_each_criterion_can_fail():
    def holding(trust="good", stated=0.1, verdict_on_miss="lost"):
        runs = [Run(0, [], trust, error, stated) for error in [0.1, -0.1] * 10]
        return [holds for holds, _ in criteria({"trend": runs, "volatility-few": [Run(0, [], verdict_on_miss, 5, 1)]})]

    assert holding() == [True, True, True]
    assert holding(verdict_on_miss="good") == [False, True, True]
    assert holding(trust="doubtful") == [True, False, True]
    assert holding(stated=0.04) == holding(stated=0.25) == holding(stated=np.nan) == [True, True, False]
