"""Linear Gaussian problems as configs, and their answers in 100-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np

decimals = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])


def precise_kalman(mean, root, stages, lag=0):
    """The textbook covariance filter, which is smoothed by carrying the earlier states along.

    The start is mean + root z. Each stage is (steps, values): a step (A, b, B) is x' = A x + b + B w, and a value
    (h, d, sd, y) is y = h x + d + sd e. Returns the log-likelihood, then the means and sds given `lag` later times.
    """
    with localcontext() as context:
        context.prec = 100
        mean, root = decimals(mean), decimals(root)
        covariance, total, past = root @ root.T, 0.0, []
        for steps, values in stages:
            for a, b, noise in (map(decimals, step) for step in steps):
                mean, covariance = a @ mean + b, a @ covariance @ a.T + noise @ noise.T
                for entry in past:
                    entry["cross"] = entry["cross"] @ a.T
            waiting = [entry for entry in past if entry["later"] < lag]
            for h, d, sd, y in (map(decimals, value) for value in values):
                gain = covariance @ h
                spread, innovation = h @ gain + sd * sd, y - d - h @ mean
                total -= 0.5 * (float(innovation**2 / spread + spread.ln()) + np.log(2 * np.pi))
                mean, covariance = mean + gain * innovation / spread, covariance - np.outer(gain, gain) / spread
                for entry in waiting:
                    own = entry["cross"] @ h
                    entry["mean"] = entry["mean"] + own * innovation / spread
                    entry["variance"] = entry["variance"] - own * own / spread
                    entry["cross"] = entry["cross"] - np.outer(own, gain) / spread
            for entry in waiting:
                entry["later"] += bool(values)
            past.append({"mean": mean, "variance": covariance.diagonal(), "cross": covariance, "later": 0})
    means, variances = (np.array([entry[key] for entry in past], dtype=float) for key in ("mean", "variance"))
    return total, means, np.sqrt(np.maximum(variances, 0))


def combination(coefficients, names):
    return " + ".join([f"({float(c)!r}) * {name}" for c, name in zip(coefficients, names, strict=True) if c] or ["0"])


def estimates(run, names, infix=""):
    table = run.table()
    return [np.array([table[f"{name}{infix}_{what}"] for name in names]).T for what in ("mean", "sd")]


def assert_exact(run, names, answer, infix="", tolerance=1e-8):
    """Errors count against each state's own sd, however small that is, beside the rounding of its mean."""
    log_likelihood, means, sds = answer
    found_means, found_sds = estimates(run, names, infix)
    assert run.summary["method"] == "kalman"
    assert abs(run.log_likelihood - log_likelihood) < tolerance * max(1, abs(log_likelihood))
    assert np.all(np.abs(found_means - means) <= tolerance * sds + 1e-13 * (1 + np.abs(means).max()))
    np.testing.assert_allclose(found_sds, sds, rtol=tolerance, atol=1e-30)
