"""Answers that owe nothing to ipf: Kalman filters and grids."""

import numpy as np
from program import CONFIGS, read_csv
from scipy.stats import multivariate_normal, norm

NILE = read_csv(CONFIGS / "data" / "nile.csv")["volume"]


def kalman(mean, covariance, stages, lag=0):
    """Each stage is (A, Q, H, R, y): a transition, then values (NaN if missing).

    Returns the log-likelihood, and for each stage the means and variances given `lag` later observations.
    """
    mean, covariance = np.atleast_1d(mean).astype(float), np.atleast_2d(covariance).astype(float)
    log_likelihood, forecasts, analyses, observed = 0.0, [], [], []
    for k, stage in enumerate(stages):
        a, q, h, r = map(np.atleast_2d, stage[:4])
        y = np.atleast_1d(stage[4])
        mean, covariance = a @ mean, a @ covariance @ a.T + q
        forecasts.append((a, mean, covariance))
        if (seen := ~np.isnan(y)).any():
            observed.append(k)
            h, spread = h[seen], h[seen] @ covariance @ h[seen].T + r[np.ix_(seen, seen)]
            log_likelihood += multivariate_normal(h @ mean, spread).logpdf(y[seen])
            gain = covariance @ h.T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (y[seen] - h @ mean), covariance - gain @ h @ covariance
        analyses.append((mean, covariance))
    means, variances = [], []
    for k in range(len(stages)):
        last = max([k, *[j for j in observed if j > k][:lag]])
        mean, covariance = analyses[last]
        for j in range(last - 1, k - 1, -1):
            a, forecast_mean, forecast_covariance = forecasts[j + 1]
            gain = analyses[j][1] @ a.T @ np.linalg.pinv(forecast_covariance)
            mean = analyses[j][0] + gain @ (mean - forecast_mean)
            covariance = analyses[j][1] + gain @ (covariance - forecast_covariance) @ gain.T
        means.append(mean)
        variances.append(np.diag(covariance))
    return log_likelihood, np.array(means), np.array(variances)


def nile(lag=0):
    return kalman(0, 1e7, [(1, 1469.1 if k else 0, 1, 15099, y) for k, y in enumerate(NILE)], lag)


def nile_log_likelihood(level_variance, error_variance):
    """For arrays of variances at once."""
    mean, variance, total = 0, 1e7, 0
    for y in NILE:
        spread = variance + error_variance
        total = total - 0.5 * ((y - mean) ** 2 / spread + np.log(2 * np.pi * spread))
        mean, variance = mean + variance / spread * (y - mean), variance * error_variance / spread + level_variance
    return total


def transition_matrix(grid, mean, sd, floor=False):
    """Column j: the probability of each point after point j. With `floor`, what falls below the grid stays on it."""
    matrix = norm.pdf(grid[:, None], mean, sd) * (grid[1] - grid[0])
    if floor:
        matrix[0] = norm.cdf((grid[0] + grid[1]) / 2, mean, sd)
    return matrix


def grid_filter(grid, first, transition, likelihoods, lag=0):
    """`first` is the distribution at the first observation. Returns as `kalman` does."""
    log_likelihood, analyses, forecast = 0.0, [], first
    for likelihood in likelihoods:
        joint = forecast * likelihood
        log_likelihood += np.log(joint.sum())
        analyses.append(joint / joint.sum())
        forecast = transition @ analyses[-1]
    means, variances = [], []
    for k, analysis in enumerate(analyses):
        later = np.ones_like(grid)
        for likelihood in likelihoods[k + 1 : k + 1 + lag][::-1]:
            later = transition.T @ (likelihood * later)
        posterior = analysis * later / (analysis @ later)
        means.append([posterior @ grid])
        variances.append([posterior @ (grid - posterior @ grid) ** 2])
    return log_likelihood, np.array(means), np.array(variances)


def volatility_log_likelihood(returns, mu, rho, sigma):
    stationary = sigma / np.sqrt(1 - rho**2)
    grid = mu + stationary * np.linspace(-7, 7, 400)
    first = norm.pdf(grid, mu, stationary) * (grid[1] - grid[0])
    return grid_filter(
        grid,
        first,
        transition_matrix(grid, mu + rho * (grid - mu), sigma),
        [norm.pdf(y, 0, np.exp(grid / 2)) for y in returns],
    )[0]


def capped(stated, most):
    """A run's own stated error, as a tolerance. Without a cap, a worse filter would pass more easily.

    `most` is about 1.5 to 2 times what the filter stated when the test was written, or follows from the exact sd. It
    stands alone for an approximate run, which states none.
    """
    return np.fmin(np.asarray(stated, float), most)


def assert_log_likelihood(run, answer, most_se, slack=1e-9):
    """Within four of its standard errors, each of which counts for at most `most_se`."""
    assert abs(run.log_likelihood - answer) <= 4 * capped(run.summary["log_likelihood_se"], most_se) + slack


def assert_matches(runs, states, exact, smoothed=False):
    """The runs' average is within five of its standard errors, and those are small enough for that to mean much."""
    log_likelihood, means, variances = exact
    infix = "_smoothed" if smoothed else ""
    root = np.sqrt(len(runs))
    found = np.array([run.log_likelihood for run in runs])
    assert found.std(ddof=1) < 0.25
    assert abs(found.mean() - log_likelihood) < 5 * found.std(ddof=1) / root + 0.002
    for k, state in enumerate(states):
        sd = np.sqrt(variances[:, k])
        for name, errors in (
            ("mean", np.array([(run[f"{state}{infix}_mean"] - means[:, k]) / sd for run in runs])),
            ("sd", np.array([run[f"{state}{infix}_sd"] / sd - 1 for run in runs])),
        ):
            # A few runs can by chance agree closely at one time, so the typical spread is the least that counts.
            spread = errors.std(axis=0, ddof=1)
            typical = np.sqrt(np.mean(spread**2))
            assert typical < 0.06, (state, name)
            assert np.all(np.abs(errors.mean(axis=0)) < 5 * np.maximum(spread, typical) / root), (state, name)
