"""Observations far more precise than the noise, against a Kalman filter in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from program import FAULTS

VALUES = [0.2, -0.3, -0.7, -2.1]


def exact_log_likelihood(transition, variances, direction, sd, steps):
    exactly = np.vectorize(Fraction, otypes=[object])
    transition, noise, direction = exactly(transition), exactly(np.diag(variances)), exactly(direction)
    mean, covariance, total = direction * 0, noise * 0, 0.0
    for value in VALUES:
        for _ in range(steps):
            mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        spread = covariance @ direction
        variance, surprise = direction @ spread + Fraction(sd) ** 2, Fraction(value) - direction @ mean
        total -= 0.5 * (np.log(2 * np.pi * float(variance)) + float(surprise**2 / variance))
        mean, covariance = mean + spread * surprise / variance, covariance - np.outer(spread, spread) / variance
    return total


@pytest.mark.parametrize("sd", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize(
    ("noise", "direction", "steps"),
    [(1.0, [1.0, 0.0], 5), (0.0, [1.0, 0.0], 5), (1.0, [1.0, 0.7], 5), (1.0, [1.0, 0.7], 1)],
    ids=["one state unobserved", "observed state without noise", "a sum", "a sum after one step"],
)
def test_precise_observations_of_two_states(ipf, sd, noise, direction, steps):
    body = f"""
        state.x = {{initial = 0, next = '0.75 * x + 0.5 * v', noise = {noise}}}
        state.v = {{initial = 0, next = '0.5 * v', noise = 0.5}}
        observe.y.distribution = 'normal(x + {direction[1]} * v, {sd})'"""
    rows = "time,y\n" + "".join(f"{steps * (k + 1)},{value}\n" for k, value in enumerate(VALUES))
    exact = exact_log_likelihood([[0.75, 0.5], [0.0, 0.5]], [noise**2, 0.25], direction, sd, steps)
    for seed in (1, 2, 3):
        result = ipf.run(ipf.problem(body, rows), method="implicit", seed=seed)
        assert result["ess"][0] > 999  # all start alike, so the optimal proposal leaves equal weights
        assert result.log_likelihood == pytest.approx(exact, abs=4 * np.sqrt(np.sum(1 / result["ess"] - 0.001)) + 1e-3)


def test_a_precisely_observed_random_walk(ipf):
    result = ipf.run(next((FAULTS / "answers/precise").glob("*.toml")), method="implicit")
    assert result.log_likelihood == pytest.approx(-26.497, abs=0.001)
