"""Random small problems whose exact answers come from a grid, the forward algorithm or the Kalman filter.

Each mixes features at random. With a jump, the data come from a truth that the model does not expect: the state leaps
once, or one value is wild. The answer is still the model's own posterior, given those data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.special import expit, ndtr

Array = Any


@dataclass
class History:
    """An exact answer. The means and sds are by time, and then by state."""

    log_likelihood: float
    mean: Array
    sd: Array


@dataclass
class RandomProblem:
    """The initial values are at time 0, and the rows of `values` at times 1, 2, and so on."""

    features: list[str]
    model: str
    columns: list[str]
    values: Array
    states: list[str]
    solve: Callable[[float], History]


@dataclass
class Sensor:
    """An observation's distribution, said twice: for the config, and for scipy."""

    name: str
    text: str
    family: Callable[[Array], Any]

    def likelihoods(self, values: Array, points: Array) -> Array:
        family = self.family(points)
        found = (family.pmf if hasattr(family.dist, "pmf") else family.pdf)(values[:, None])
        return np.where(np.isnan(values)[:, None], 1, found)


def between(rng: Generator, low: float, high: float) -> float:
    """Evenly in the logarithm, to three digits."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def one_of(rng: Generator, choices: list[Any]) -> Any:
    return choices[rng.integers(len(choices))]


def real_sensor(rng: Generator) -> Sensor:
    sd, size, rate = between(rng, 0.1, 1), between(rng, 2, 20), between(rng, 3, 50)
    degrees, trials = int(rng.integers(2, 8)), int(rng.integers(1, 40))
    logistic = f"log_density(-(value - x) / {sd} - 2 * log(1 + exp(-(value - x) / {sd})) - log({sd}))"
    choices = [
        ("normal", f"normal(x, {sd})", lambda x: stats.norm(x, sd)),
        ("square", f"normal(x^2 / 2, {sd})", lambda x: stats.norm(x**2 / 2, sd)),
        ("student_t", f"student_t({degrees}, x, {sd})", lambda x: stats.t(degrees, x, sd)),
        ("laplace", f"laplace(x, {sd})", lambda x: stats.laplace(x, sd)),
        ("log_density", logistic, lambda x: stats.logistic(x, sd)),
        ("lognormal", f"lognormal(x, {sd})", lambda x: stats.lognorm(sd, scale=np.exp(x))),
        ("volatility", "normal(0, exp(x / 2))", lambda x: stats.norm(0, np.exp(x / 2))),
        ("poisson", f"poisson({rate} * exp(x / 2))", lambda x: stats.poisson(rate * np.exp(x / 2))),
        (
            "negative_binomial",
            f"negative_binomial({rate} * exp(x), {size})",
            lambda x: stats.nbinom(size, size / (size + rate * np.exp(x))),
        ),
        ("binomial", f"binomial({trials}, 1 / (1 + exp(-x)))", lambda x: stats.binom(trials, expit(x))),
        ("gamma", f"gamma({size}, exp(x) / {size})", lambda x: stats.gamma(size, scale=np.exp(x) / size)),
    ]
    return Sensor(*one_of(rng, choices))


def count_sensor(rng: Generator) -> Sensor:
    share, size, sd = between(rng, 0.2, 1), between(rng, 2, 20), between(rng, 1, 6)
    choices = [
        ("poisson", f"poisson({share} * x + 0.1)", lambda x: stats.poisson(share * x + 0.1)),
        (
            "negative_binomial",
            f"negative_binomial(x + 0.1, {size})",
            lambda x: stats.nbinom(size, size / (size + x + 0.1)),
        ),
        ("normal", f"normal(x, {sd})", lambda x: stats.norm(x, sd)),
    ]
    return Sensor(*one_of(rng, choices))


def forward(first: Array, move: Array, likelihoods: Array, points: Array) -> History:
    """The forward algorithm. `points` has a row for each state, and `move` a column for each point of departure."""
    move = np.where(move < 1e-150, 0, move)  # subnormal numbers are slow
    mass, total, means, sds = first / first.sum(), 0.0, [], []
    for likelihood in likelihoods:
        mass = move @ mass * likelihood
        total += np.log(mass.sum())
        mass = np.where(mass < 1e-150 * mass.sum(), 0, mass / mass.sum())
        means.append(points @ mass)
        sds.append(np.sqrt((points - means[-1][:, None]) ** 2 @ mass))
    return History(float(total), np.array(means), np.array(sds))


def side_by_side(parts: list[History]) -> History:
    means, sds = np.hstack([part.mean for part in parts]), np.hstack([part.sd for part in parts])
    return History(sum(part.log_likelihood for part in parts), means, sds)


def with_gaps(rng: Generator, values: Array) -> Array:
    return np.where(rng.random(np.shape(values)) < one_of(rng, [0, 0, 0.2, 0.5]), np.nan, values)


def jump_time(rng: Generator, count: int, jumps: bool) -> int:
    return int(rng.integers(3, count - 2)) if jumps else -1


def continuous(rng: Generator, count: int, jumps: bool) -> RandomProblem:
    """One to three independent states on the line, perhaps bounded, with a noise that may depend on them."""
    keep, noise, size = between(rng, 0.5, 0.98), between(rng, 0.03, 0.5), one_of(rng, [1, 1, 1, 2, 3])
    name, step, mean = one_of(
        rng,
        [
            ("walk", "x", lambda x: x),
            ("decay", f"{keep} * x", lambda x: keep * x),
            ("two wells", f"0.3 * x + {keep} * tanh(2 * x)", lambda x: 0.3 * x + keep * np.tanh(2 * x)),
            ("wave", f"{keep} * x + 0.4 * sin(2 * x)", lambda x: keep * x + 0.4 * np.sin(2 * x)),
        ],
    )
    growth, start, spread = one_of(rng, [0, 0, 0.5]), round(rng.normal(0, 0.5), 2), between(rng, 0.3, 1.5)
    low, high = one_of(rng, [(-np.inf, np.inf)] * 4 + [(-0.5, np.inf), (-np.inf, 1.0)])
    sensor, when, is_wild = real_sensor(rng), jump_time(rng, count, jumps), rng.random() < 0.3

    def sd(x: Array) -> Array:
        return noise * (1 + growth * np.tanh(x) ** 2)

    x, path = np.clip(rng.normal(start, spread, size), low, high), []
    for time in range(count):
        leap = np.eye(size)[0] * (time == when) * rng.choice([-1, 1]) * rng.uniform(3, 8) * max(noise, 0.2)
        x = np.clip(rng.normal(mean(x), sd(x)) + leap * (not is_wild), low, high)
        path.append(x + leap * is_wild)
    values = with_gaps(rng, np.reshape(sensor.family(np.array(path)).rvs(random_state=rng), (count, size)))

    def solve(fine: float) -> History:
        reach = max(np.abs(path).max() + 3, abs(start) + 5 * spread)
        ends = max(low, -reach), min(high, reach)
        grid = np.linspace(*ends, int(fine * (ends[1] - ends[0]) / min(noise / 2, 0.02)))
        width = grid[1] - grid[0]

        def masses(centre: Array, scale: Array) -> Array:
            found = np.exp(-0.5 * ((grid[:, None] - centre) / scale) ** 2) * width / (scale * np.sqrt(2 * np.pi))
            if low > -np.inf:
                found[0] = ndtr((low + width / 2 - centre) / scale)
            if high < np.inf:
                found[-1] = ndtr((centre - high + width / 2) / scale)
            return found

        first, move = masses(start, spread)[:, 0], masses(mean(grid), sd(grid))
        return side_by_side([forward(first, move, sensor.likelihoods(y, grid), grid[None]) for y in values.T])

    keys = f"size = {size}, initial = 'normal({start}, {spread})', next = '{step}', noise = "
    keys += f"'{noise} * (1 + {growth} * tanh(x)^2)'" if growth else f"{noise}"
    keys += f", min = {low}" * (low > -np.inf) + f", max = {high}" * (high < np.inf)
    features = [name, sensor.name, *["bounded"] * (low > -np.inf or high < np.inf)]
    model = f"state.x = {{{keys}}}\nobserve.y.distribution = '{sensor.text}'"
    return RandomProblem(features, model, [f"y[{k}]" for k in range(size)], values, ["x"], solve)


def population(rng: Generator, count: int, jumps: bool) -> RandomProblem:
    """A whole number, with deaths and arrivals."""
    survival, start = round(1 - between(rng, 0.02, 0.5), 3), between(rng, 5, 50)
    arrivals, sensor = round(between(rng, 0.1, 1.5) * start * (1 - survival), 3), count_sensor(rng)
    x, path, when = rng.poisson(start), [], jump_time(rng, count, jumps)
    for time in range(count):
        x = rng.binomial(x, survival) + rng.poisson(arrivals)
        path.append(x := one_of(rng, [0, x // 3, 2 * x + 3]) if time == when else x)
    values = with_gaps(rng, sensor.family(np.array(path)).rvs(random_state=rng))

    def solve(fine: float) -> History:
        n = np.arange(int(fine * (2 * max(*path, start) + 60)))
        move = stats.poisson.pmf(n[:, None] - n, arrivals) @ stats.binom.pmf(n[:, None], n, survival)
        return forward(stats.poisson.pmf(n, start), move, sensor.likelihoods(values, n), n[None])

    model = (
        f"draw = {{stay = 'binomial(x, {survival})', come = 'poisson({arrivals})'}}\n"
        f"state.x = {{initial = 'poisson({start})', next = 'stay + come'}}\nobserve.y.distribution = '{sensor.text}'"
    )
    return RandomProblem(["counts", sensor.name], model, ["y"], values[:, None], ["x"], solve)


def regimes(rng: Generator, count: int, jumps: bool) -> RandomProblem:
    """A regime that is 0 or 1, and shifts an unknown constant."""
    flips, shift, sensor = between(rng, 0.02, 0.3), between(rng, 0.5, 2), real_sensor(rng)
    regime = (rng.integers(2) + np.cumsum(rng.random(count) < flips)) % 2
    leap = jumps * rng.choice([-1, 1]) * rng.uniform(0.5, 2) * (np.arange(count) >= jump_time(rng, count, jumps))
    values = with_gaps(rng, sensor.family(rng.normal() + shift * regime + leap).rvs(random_state=rng))

    def solve(fine: float) -> History:
        grid = np.linspace(-7, 7, int(700 * fine))
        points = np.array([np.tile(grid, 2), np.repeat([0, 1], len(grid))])
        move = np.kron([[1 - flips, flips], [flips, 1 - flips]], np.eye(len(grid)))
        return forward(stats.norm.pdf(points[0]), move, sensor.likelihoods(values, [1, shift] @ points), points)

    model = (
        f"draw.flip = 'binomial(1, {flips})'\ndefine.x = 'if(s == 1, m + {shift}, m)'\n"
        "state.m.initial = 'normal(0, 1)'\n"
        "state.s = {initial = 'binomial(1, 0.5)', next = 'if(flip == 1, 1 - s, s)'}\n"
        f"observe.y.distribution = '{sensor.text}'"
    )
    return RandomProblem(["regimes", sensor.name], model, ["y"], values[:, None], ["m", "s"], solve)


def linear(rng: Generator, count: int, jumps: bool) -> RandomProblem:
    """Two to four coupled states, some without noise, which particles must filter though Kalman could."""
    size, error = int(rng.integers(2, 5)), between(rng, 0.1, 1)
    move = rng.normal(size=(size, size))
    move = np.round(move * between(rng, 0.6, 0.99) / np.abs(np.linalg.eigvals(move)).max(), 2)
    noise = np.array([between(rng, 0.05, 0.5) * (k == 0 or rng.random() < 0.7) for k in range(size)])
    if has_constant := rng.random() < 0.4:
        move[-1], noise[-1] = np.eye(size)[-1], 0
        move[:-1, :-1] *= min(1, 0.95 / np.abs(np.linalg.eigvals(move[:-1, :-1])).max())
        move = np.round(move, 2)
    seen = np.round(rng.normal(size=(int(rng.integers(1, 3)), size)), 2)
    x, rows, when = rng.normal(size=size), [], jump_time(rng, count, jumps)
    for time in range(count):
        x = rng.normal(move @ x, noise)
        x[rng.integers(size)] += (time == when) * rng.choice([-1, 1]) * rng.uniform(3, 8) * max(noise.max(), 0.2)
        rows.append(rng.normal(seen @ x, error))
    values = with_gaps(rng, rows)

    def solve(_: float) -> History:
        mean, covariance, total, means, sds = np.zeros(size), np.eye(size), 0.0, [], []
        for row in values:
            mean, covariance = move @ mean, move @ covariance @ move.T + np.diag(noise**2)
            for value, weights in zip(row[~np.isnan(row)], seen[~np.isnan(row)], strict=True):
                variance = weights @ covariance @ weights + error**2
                total += stats.norm.logpdf(value, weights @ mean, np.sqrt(variance))
                gain = covariance @ weights / variance
                mean, covariance = mean + gain * (value - weights @ mean), covariance - variance * np.outer(gain, gain)
            means.append(mean)
            sds.append(np.sqrt(np.abs(np.diag(covariance))))
        return History(float(total), np.array(means), np.array(sds))

    def combination(weights: Array) -> str:
        return " + ".join(f"({weight}) * x{k}" for k, weight in enumerate(weights))

    lines = [
        f"state.x{k} = {{initial = 'normal(0, 1)', next = '{combination(move[k])}'{f', noise = {sd}' * bool(sd)}}}"
        for k, sd in enumerate(noise)
    ]
    lines += [f"observe.y{k}.distribution = 'normal({combination(row)}, {error})'" for k, row in enumerate(seen)]
    names = [f"x{k}" for k in range(size)], [f"y{k}" for k in range(len(seen))]
    model = "\n".join([*lines, "filter.method = 'implicit'"])
    return RandomProblem(["linear", *["constant"] * has_constant], model, names[1], values, names[0], solve)


def random_problem(number: int) -> tuple[RandomProblem, History]:
    """Odd numbers have a jump. A problem is drawn again if its answer depends on the grid, or underflows."""
    rng = np.random.default_rng(number)
    while True:
        make = one_of(rng, [continuous] * 6 + [population, population, regimes, linear, linear])
        with np.errstate(all="ignore"):
            problem = make(rng, int(rng.integers(12, 60)), number % 2 == 1)
            rough, exact = problem.solve(0.8), problem.solve(1.1)
        is_settled = np.all(np.abs(rough.mean - exact.mean) <= 0.02 * exact.sd + 1e-9)
        if is_settled and abs(rough.log_likelihood - exact.log_likelihood) < 0.03:
            return problem, exact
