"""Exact answers that owe nothing to ipf: Kalman filters, grids and quadrature."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import norm

Array = Any
# For each of many points, given as rows of coordinates: the log of prior times likelihood, and the means and
# variances of the last states, by state and then by point.
Joint = Callable[[Array], tuple[Array, Array, Array]]


@dataclass
class Exact:
    """The means and sds are of the last time, in the order of the problem's `states`."""

    log_likelihood: float
    mean: list[float]
    sd: list[float]


def kalman(mean: Array, variance: Array, move: Array, noise: Array, rows: Array, error: Array, y: Array) -> Any:
    """Steps x to `move` x plus noise, then observes `rows` x, for each of the values `y`; NaN is missing.

    `variance` and `noise` are diagonals, and `error` is a variance. All but `rows` and `y` may have a leading axis of
    cases. Returns as a `Joint` does.
    """
    size = np.shape(move)[-1]
    unit = np.eye(size)
    move = np.reshape(move, (-1, size, size))
    mean = np.asarray(mean, float)[..., None] * np.ones((1, size, 1))
    covariance, noise = np.asarray(variance)[..., None] * unit, np.asarray(noise)[..., None] * unit
    error, total = np.reshape(error, (-1, 1, 1)), 0.0
    y = np.reshape(y, (len(y), -1))
    for values, operator in zip(y, np.broadcast_to(rows, (*y.shape, size)), strict=True):
        mean, covariance = move @ mean, move @ covariance @ move.swapaxes(1, 2) + noise
        for value, row in zip(values, operator[:, None], strict=True):
            if np.isnan(value):
                continue
            spread, innovation = row @ covariance @ row.T + error, value - row @ mean
            total = total - 0.5 * (innovation**2 / spread + np.log(2 * np.pi * spread))
            gain = covariance @ row.T / spread
            kept = unit - gain @ row  # Joseph's form keeps its digits under a diffuse prior
            mean = mean + gain * innovation
            covariance = kept @ covariance @ kept.swapaxes(1, 2) + error * gain * gain.swapaxes(1, 2)
    return np.ravel(total), mean[..., 0].T, np.diagonal(covariance, axis1=1, axis2=2).T


def mixture(log_weights: Array, means: Array, variances: Array) -> Exact:
    total = logsumexp(log_weights)
    weights, means = np.exp(log_weights - total), np.asarray(means)
    mean = means @ weights
    return Exact(float(total), mean.tolist(), np.sqrt(((means - mean[:, None]) ** 2 + variances) @ weights).tolist())


def lattice(axes: Sequence[Array]) -> Array:
    return np.reshape(np.meshgrid(*axes), (len(axes), -1))


def on_box(joint: Joint, box: Sequence[tuple[float, float]], points: int) -> Exact:
    """The midpoint rule, for posteriors with edges or several modes."""
    widths = [(high - low) / points for low, high in box]
    axes = [low + (np.arange(points) + 0.5) * width for (low, _), width in zip(box, widths, strict=True)]
    log_density, means, variances = joint(lattice(axes))
    return mixture(log_density + np.log(widths).sum(), means, variances)


def about_mode(joint: Joint, start: Sequence[float], points: int) -> Exact:
    """Gauss-Hermite quadrature, laid along the axes of Laplace's approximation, for one smooth mode."""
    size, step = len(start), 1e-4
    shifts = step * np.eye(size)

    def slope(x: Array) -> Array:
        values = joint(x[:, None] + np.hstack([-shifts, shifts]))[0]
        return (values[:size] - values[size:]) / (2 * step)

    mode = minimize(lambda x: -joint(x[:, None])[0][0], start, jac=slope).x
    curvature = np.array([(slope(mode + shift) - slope(mode - shift)) / (2 * step) for shift in shifts])
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    log_volumes = lattice([np.log(weights) + nodes**2 / 2] * size).sum(axis=0) + np.log(np.diag(root)).sum()
    log_density, means, variances = joint(mode[:, None] + root @ lattice([nodes] * size))
    return mixture(log_density + log_volumes, means, variances)


def on_grid(
    grid: Array, first: Array, centre: Array, noise: float, likelihoods: Iterable[Array], **ends: bool
) -> Exact:
    """One state, with the density `first`, which steps from each point to its `centre` plus normal noise.

    With `floor` or `ceiling`, what passes that end of the grid stays on it.
    """
    width = grid[1] - grid[0]
    move = norm.pdf(grid[:, None], centre, noise) * width
    if ends.get("floor"):
        move[0] = norm.cdf(grid[0] + width / 2, centre, noise)
    if ends.get("ceiling"):
        move[-1] = norm.sf(grid[-1] - width / 2, centre, noise)
    move[move < 1e-100] = 0  # subnormal numbers are slow
    mass, total = first * width, 0.0
    for likelihood in likelihoods:
        mass = move @ mass * likelihood
        total += np.log(mass.sum())
        mass /= mass.sum()
    mean = mass @ grid
    return Exact(float(total), [float(mean)], [float(np.sqrt(mass @ (grid - mean) ** 2))])


def independent(parts: Sequence[Exact]) -> Exact:
    return Exact(
        sum(part.log_likelihood for part in parts),
        [mean for part in parts for mean in part.mean],
        [sd for part in parts for sd in part.sd],
    )


@dataclass
class Problem:
    """The initial values are at time 0, and the columns' rows at times 1, 2, and so on.

    `solve` takes a factor on the number of its points, so that a second answer can check the first.
    """

    model: str
    columns: Mapping[str, Array]
    states: Sequence[str]
    solve: Callable[[float], Exact]
    settings: str = ""  # lines of [filter]
    starved: bool = False
