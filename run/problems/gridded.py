"""Problems with one moving state, or several independent ones, which a grid can follow."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.stats import norm
from solvers import Array, Exact, Problem, independent, on_grid

Family = Callable[[Array], Array]


def moving(
    rng: Generator,
    step: tuple[str, Callable[[Array], Array]],
    observe: tuple[str, Family],
    prior: tuple[float, float],
    noise: float,
    span: tuple[float, float],
    count: int,
    size: int = 1,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    outliers: Mapping[int, float] | None = None,
    every: int = 1,
) -> Problem:
    """`step` and `observe` say the same thing twice: for the config, and for numpy. A bound is an end of `span`."""
    x = np.clip(rng.normal(prior[0], min(prior[1], 0.5), size), *bounds)
    path = np.array([x := np.clip(rng.normal(step[1](x), noise), *bounds) for _ in range(count)])
    y = np.reshape(observe[1](path).rvs(random_state=rng), path.shape).astype(float)
    for row, shift in (outliers or {}).items():
        y[row] += shift
    y[np.arange(1, count + 1) % every != 0] = np.nan
    floor, ceiling = map(bool, np.isfinite(bounds))

    def element(values: Array, fine: float) -> Exact:
        grid = np.linspace(*span, int(1200 * fine))
        family = observe[1](grid)
        likelihoods = (family.pmf if hasattr(family.dist, "pmf") else family.pdf)(values[:, None])
        likelihoods[np.isnan(values)] = 1
        return on_grid(grid, norm.pdf(grid, *prior), step[1](grid), noise, likelihoods, floor=floor, ceiling=ceiling)

    keys = f"size = {size}, initial = 'normal{prior}', next = '{step[0]}', noise = {noise}"
    keys += f", min = {bounds[0]}" * floor + f", max = {bounds[1]}" * ceiling
    return Problem(
        f"state.x = {{{keys}}}\nobserve.y.distribution = '{observe[0]}'",
        {f"y[{k}]": y[:, k] for k in range(size)},
        "x",
        lambda fine: independent([element(values, fine) for values in y.T]),
    )


WALK = ("x", lambda x: x)
DECAY = ("0.9 * x", lambda x: 0.9 * x)
COUNTS = ("poisson(exp(x))", lambda x: stats.poisson(np.exp(x)))
SQUARE = ("normal(x^2, 0.3)", lambda x: norm(x**2, 0.3))


def gaussian(sd: float) -> tuple[str, Family]:
    return f"normal(x, {sd})", lambda x: norm(x, sd)


def student(degrees: float, scale: float) -> tuple[str, Family]:
    return f"student_t({degrees}, x, {scale})", lambda x: stats.t(degrees, x, scale)


def slow_counts(rng: Generator) -> Problem:
    return moving(rng, WALK, COUNTS, (2, 1), 0.003, (1, 3.5), 400)


def slow_student(rng: Generator) -> Problem:
    return moving(rng, WALK, student(4, 0.5), (0, 5), 0.01, (-4, 4), 400)


def shifted_level(rng: Generator) -> Problem:
    """Near the end the data move by many of the state's standard deviations, but by only one of their own."""
    return moving(
        rng, WALK, student(4, 0.5), (0, 2), 0.01, (-3, 3), 1000, outliers=dict.fromkeys(range(970, 1000), 0.7)
    )


def four_slow_counts(rng: Generator) -> Problem:
    return moving(rng, WALK, COUNTS, (2, 1), 0.01, (-1, 5), 100, size=4)


def moving_square(rng: Generator) -> Problem:
    return moving(rng, ("0.9 * x + 0.05", lambda x: 0.9 * x + 0.05), SQUARE, (0.5, 1), 0.5, (-7, 7), 60)


def three_moving_squares(rng: Generator) -> Problem:
    return moving(rng, DECAY, SQUARE, (0.5, 1), 0.5, (-7, 7), 25, size=3)


def double_well(rng: Generator) -> Problem:
    step = ("x + 0.2 * x * (1 - x^2)", lambda x: x + 0.2 * x * (1 - x**2))
    return moving(rng, step, gaussian(0.5), (0, 0.5), 0.3, (-3, 3), 100)


def heavy_errors(rng: Generator) -> Problem:
    return moving(rng, DECAY, student(2.5, 0.3), (0, 1), 0.5, (-10, 10), 100)


def one_outlier(rng: Generator) -> Problem:
    return moving(rng, DECAY, student(4, 0.3), (0, 1), 0.5, (-10, 16), 60, outliers={30: 8})


def floored(rng: Generator) -> Problem:
    step = ("x - 0.2", lambda x: x - 0.2)
    return moving(rng, step, gaussian(0.5), (2, 0.3), 0.7, (0, 12), 80, bounds=(0, np.inf))


def floor_and_ceiling(rng: Generator) -> Problem:
    return moving(rng, WALK, gaussian(0.15), (0.5, 0.08), 0.2, (0, 1), 80, bounds=(0, 1))


def volatility(rng: Generator) -> Problem:
    observe = ("normal(0, exp(x / 2))", lambda x: norm(0, np.exp(x / 2)))
    return moving(rng, ("0.95 * x", lambda x: 0.95 * x), observe, (0, 0.8), 0.25, (-6, 6), 300)


def lively_counts(rng: Generator) -> Problem:
    return moving(rng, ("0.8 * x + 0.4", lambda x: 0.8 * x + 0.4), COUNTS, (2, 0.5), 0.3, (-2, 6), 150)


def precise_errors(rng: Generator) -> Problem:
    return moving(rng, ("2 * sin(x)", lambda x: 2 * np.sin(x)), gaussian(0.02), (0, 1), 0.7, (-6, 6), 60)


def long_windows(rng: Generator) -> Problem:
    """One shared plan can steer nearly all the particles."""
    step = ("x - 0.02 * sin(x)", lambda x: x - 0.02 * np.sin(x))
    return moving(rng, step, gaussian(0.04), (0, 0.5), 0.08, (-5, 5), 800, every=40)


def long_windows_in_two_wells(rng: Generator) -> Problem:
    """Loose data leave particles in both wells, and one plan cannot serve them."""
    step = ("x + 0.03 * x * (1 - x^2)", lambda x: x + 0.03 * x * (1 - x**2))
    return moving(rng, step, gaussian(0.7), (0, 0.5), 0.09, (-3, 3), 800, every=40)


def far_values_over_a_floor(rng: Generator) -> Problem:
    """Steering is dear here, and several draws serve the hard windows."""
    step = ("0.9 * x", lambda x: 0.9 * x)
    far = {19: 1.2, 39: 1.2, 59: 1.2}
    return moving(rng, step, gaussian(0.2), (1, 0.2), 0.3, (0, 8), 80, bounds=(0, np.inf), outliers=far, every=4)


GRIDDED: list[Callable[[Generator], Problem]] = [
    slow_counts,
    slow_student,
    shifted_level,
    four_slow_counts,
    moving_square,
    three_moving_squares,
    double_well,
    heavy_errors,
    one_outlier,
    floored,
    floor_and_ceiling,
    volatility,
    lively_counts,
    precise_errors,
    long_windows,
    long_windows_in_two_wells,
    far_values_over_a_floor,
]
