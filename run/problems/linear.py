"""Problems that are linear and Gaussian, or would be if one static parameter were known."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag
from scipy.stats import norm
from solvers import Array, Problem, kalman, mixture, on_box

TREND = np.array([[1.0, 1], [0, 1]])


def simulate(rng: Generator, x: Array, move: Array, noise: Array, rows: Array, error: float, count: int) -> Array:
    path = np.array([x := np.dot(move, x) + rng.normal(0, noise, len(x)) for _ in range(count)])
    return rng.normal(path @ np.transpose(rows), error)


def linear(
    rng: Generator,
    move: Array,
    prior: list[float],
    noise: list[float],
    rows: Array,
    error: float,
    count: int,
    gap: range = range(0),
) -> Problem:
    """`prior`, `noise` and `error` are sds. The particles are asked for, since the default would be exact."""
    y = simulate(rng, rng.normal(0, np.minimum(prior, 10)), move, noise, rows, error, count)
    y[list(gap)] = np.nan
    names = [f"x{k}" for k in range(len(prior))]

    def combination(row: Array) -> str:
        return " + ".join(f"{float(factor)} * {name}" for factor, name in zip(row, names, strict=True) if factor)

    lines = [
        f"state.{name} = {{initial = 'normal(0, {sd})', next = '{combination(row)}'"
        + (f", noise = {size}}}" if size else "}")
        for name, sd, row, size in zip(names, prior, move, noise, strict=True)
    ]
    lines += [f"observe.y{k}.distribution = 'normal({combination(row)}, {error})'" for k, row in enumerate(rows)]
    return Problem(
        "\n".join(lines),
        {f"y{k}": column for k, column in enumerate(y.T)},
        names,
        lambda _: mixture(*kalman(0, np.square(prior), move, np.square(noise), rows, error**2, y)),
        "method = 'implicit'",
    )


def trend(rng: Generator) -> Problem:
    return linear(rng, TREND, [10, 1], [0.05, 0.002], [[1, 0]], 1, 200)


def trend_and_season(rng: Generator) -> Problem:
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    move = block_diag(TREND, [[cos, sin], [-sin, cos]])
    return linear(rng, move, [10, 0.5, 3, 3], [0.05, 0.001, 0.005, 0.005], [[1, 0, 1, 0]], 0.3, 240)


def tracker(rng: Generator) -> Problem:
    rows = [[1, 0, 0, 0], [0, 0, 1, 0]]
    return linear(rng, block_diag(TREND, TREND), [1000, 30, 1000, 30], [0, 0.02, 0, 0.02], rows, 5, 100)


def long_gap(rng: Generator) -> Problem:
    return linear(rng, TREND, [10, 1], [0.1, 0.01], [[1, 0]], 0.5, 400, gap=range(50, 350))


def unknown_drift(rng: Generator) -> Problem:
    return linear(rng, TREND, [1, 1], [0.5, 0], [[1, 0]], 0.5, 200)


def unknown_bias(rng: Generator) -> Problem:
    return linear(rng, np.diag([0.8, 1]), [1, 5], [0.6, 0], [[1, 0], [1, 1]], 0.5, 150)


def local_level(rng: Generator) -> Problem:
    return linear(rng, [[1]], [3], [1], [[1]], 1, 100)


def coupled_states(rng: Generator) -> Problem:
    move = [[0.7, 0.2, 0], [-0.2, 0.7, 0.1], [0, 0.3, 0.5]]
    return linear(rng, move, [1, 1, 1], [1, 0.7, 0.5], [[1, 0, 0], [0, 1, 1]], 0.5, 100)


def many_states(rng: Generator) -> Problem:
    """Left to the default, which is exact."""
    problem = linear(rng, 0.9 * np.eye(20), [2] * 20, [1] * 20, np.eye(20), 0.5, 30)
    problem.settings = ""
    return problem


def unknown_coefficient(rng: Generator) -> Problem:
    y = simulate(rng, [0], [[0.8]], 1, [[1]], 0.5, 300)[:, 0]

    def joint(a: Array) -> Array:
        total, mean, variance = kalman(0, 1, a.reshape(-1, 1, 1), 1, 1, 0.25, y)
        return total - np.log(2), np.vstack([a, mean]), np.vstack([0 * a, variance])

    model = """state.a.initial = 'uniform(-1, 1)'
state.x = {initial = 'normal(0, 1)', next = 'a * x', noise = 1}
observe.y.distribution = 'normal(x, 0.5)'"""
    return Problem(model, {"y": y}, "ax", lambda fine: on_box(joint, [(-1, 1)], int(400 * fine)))


def unknown_scale(rng: Generator, noise: str, error: str) -> Problem:
    """One of `noise` and `error` is the unknown s, and the other is 0.5."""
    y = simulate(rng, [0], [[0.9]], 0.5, [[1]], 0.5, 200)[:, 0]

    def joint(log: Array) -> Array:
        s = np.exp(log)
        q, r = (s.T**2 if size == "s" else 0.25 for size in (noise, error))
        total, mean, variance = kalman(0, 1, [[0.9]], q, 1, r, y)
        return total + norm.logpdf(log[0]), np.vstack([s, mean]), np.vstack([0 * s, variance])

    model = f"""state.s.initial = 'lognormal(0, 1)'
state.x = {{initial = 'normal(0, 1)', next = '0.9 * x', noise = '{noise}'}}
observe.y.distribution = 'normal(x, {error})'"""
    return Problem(model, {"y": y}, "sx", lambda fine: on_box(joint, [(-5, 2)], int(400 * fine)))


def unknown_noise(rng: Generator) -> Problem:
    return unknown_scale(rng, "s", "0.5")


def unknown_error_of_track(rng: Generator) -> Problem:
    return unknown_scale(rng, "0.5", "s")


LINEAR: list[Callable[[Generator], Problem]] = [
    unknown_coefficient,
    unknown_noise,
    unknown_error_of_track,
    unknown_drift,
    unknown_bias,
    trend,
    trend_and_season,
    tracker,
    long_gap,
    local_level,
    coupled_states,
    many_states,
]
