"""Problems whose unknowns never change."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.special import expit
from scipy.stats import norm
from solvers import Array, Exact, Problem, about_mode, independent, kalman, mixture, on_box


def regression(
    rng: Generator, rows: int, distribution: str, family: Callable[[Array], Array], method: str = "logpdf"
) -> Problem:
    """Three coefficients; `family` gives the distribution at a value of the linear predictor."""
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    y = family(design @ [0.6, -0.8, 0.4]).rvs(random_state=rng)

    def joint(b: Array) -> Array:
        return norm.logpdf(b, 0, 2).sum(0) + getattr(family(design @ b), method)(y[:, None]).sum(0), b, 0

    states = "\n".join(f"state.{name}.initial = 'normal(0, 2)'" for name in "abc")
    model = f"{states}\nobserve.y.distribution = '{distribution.replace('ETA', '(a + b * u + c * v)')}'"
    columns = {"y": y, "u": design[:, 1], "v": design[:, 2]}
    return Problem(model, columns, "abc", lambda fine: about_mode(joint, [0, 0, 0], int(10 * fine)))


def logistic_regression(rng: Generator) -> Problem:
    density = "log_density(value * ETA - log(1 + exp(ETA)))"
    return regression(rng, 200, density, lambda eta: stats.bernoulli(expit(eta)), "logpmf")


def poisson_regression(rng: Generator) -> Problem:
    return regression(rng, 150, "poisson(exp(ETA))", lambda eta: stats.poisson(np.exp(eta)), "logpmf")


def student_regression(rng: Generator) -> Problem:
    return regression(rng, 150, "student_t(4, ETA, 0.5)", lambda eta: stats.t(4, eta, 0.5))


def long_regression(rng: Generator) -> Problem:
    return regression(rng, 5000, "student_t(5, ETA, 1)", lambda eta: stats.t(5, eta, 1))


def linear_regression(rng: Generator) -> Problem:
    design = rng.normal(size=(200, 6))
    y = design @ rng.normal(size=6) + rng.normal(0, 0.5, 200)
    terms = " + ".join(f"b[{k}] * u{k}" for k in range(6))
    model = f"state.b = {{size = 6, initial = 'normal(0, 10)'}}\nobserve.y.distribution = 'normal({terms}, 0.5)'"
    return Problem(
        model,
        {"y": y, **{f"u{k}": design[:, k] for k in range(6)}},
        "b",
        lambda _: mixture(*kalman(0, 100, np.eye(6), 0, design[:, None], 0.25, y)),
        "method = 'implicit'",
    )


def growth_rates(rng: Generator) -> Problem:
    def path(logs: Array) -> Array:
        rate, capacity, x = np.exp(logs)
        return np.array([x := x + rate * x * (1 - x / capacity) for _ in range(50)])

    y = rng.lognormal(np.log(path(np.log([0.25, 80, 2]))), 0.1)

    def joint(logs: Array) -> Array:
        x = path(logs)
        prior = norm.logpdf(logs.T, [-1.5, 4.5, 1], [0.4, 0.5, 0.5]).sum(1)
        return prior + stats.lognorm.logpdf(y[:, None], 0.1, scale=x).sum(0), [*np.exp(logs[:2]), x[-1]], 0

    model = """state.r.initial = 'lognormal(-1.5, 0.4)'
state.K.initial = 'lognormal(4.5, 0.5)'
state.x = {initial = 'lognormal(1, 0.5)', drift = 'r * x * (1 - x / K)'}
observe.y.distribution = 'lognormal(log(x), 0.1)'"""
    return Problem(model, {"y": y}, "rKx", lambda fine: about_mode(joint, np.log([0.25, 80, 2]), int(10 * fine)))


def epidemic_rates(rng: Generator) -> Problem:
    def path(logs: Array) -> Array:
        contact, recovery, ill = np.exp(logs)
        well, result = 1 - ill, []
        for _ in range(60):
            well, ill = well - contact * well * ill, ill + contact * well * ill - recovery * ill
            result.append(ill)
        return np.array(result)

    truth = np.log([0.45, 0.2, 0.002])
    y = rng.poisson(2000 * path(truth))

    def joint(logs: Array) -> Array:
        ill = path(logs)
        prior = norm.logpdf(logs.T, [-1, -1.8, -6.5], [0.3, 0.3, 1]).sum(1)
        likelihood = stats.poisson.logpmf(y[:, None], 2000 * np.maximum(ill, 1e-300)).sum(0)
        return prior + likelihood, [*np.exp(logs[:2]), ill[-1]], 0

    model = """state.b.initial = 'lognormal(-1, 0.3)'
state.g.initial = 'lognormal(-1.8, 0.3)'
state.I = {initial = 'lognormal(-6.5, 1)', drift = 'b * S * I - g * I'}
state.S = {initial = '1 - I', drift = '-b * S * I'}
observe.y.distribution = 'poisson(2000 * I)'"""
    return Problem(model, {"y": y}, "bgI", lambda fine: about_mode(joint, truth, int(10 * fine)))


def unknown_error(rng: Generator) -> Problem:
    y = rng.normal(3, 0.4, 300)

    def joint(x: Array) -> Array:
        prior = norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1])
        return prior + norm.logpdf(y[:, None], x[0], np.exp(x[1])).sum(0), [x[0], np.exp(x[1])], 0

    model = """state.m.initial = 'normal(0, 10)'
state.s.initial = 'lognormal(0, 1)'
observe.y.distribution = 'normal(m, s)'"""
    return Problem(model, {"y": y}, "ms", lambda fine: about_mode(joint, [3, -1], int(12 * fine)))


def bounded_parameters(rng: Generator) -> Problem:
    """The truth is at an edge of the prior."""
    u = rng.uniform(0, 2, 100)
    y = rng.normal(0.99 * u + 0.01, 0.3)

    def joint(x: Array) -> Array:
        return norm.logpdf(y[:, None], u[:, None] * x[0] + x[1], 0.3).sum(0), x, 0

    model = """state.a.initial = 'uniform(0, 1)'
state.b.initial = 'uniform(0, 1)'
observe.y.distribution = 'normal(a * u + b, 0.3)'"""
    return Problem(model, {"y": y, "u": u}, "ab", lambda fine: on_box(joint, [(0.7, 1), (0, 0.35)], int(150 * fine)))


def one_unknown(
    prior: Array, likelihood: Callable[[Array], Array], span: tuple[float, float]
) -> Callable[[float], Exact]:
    """`likelihood` gives the log-densities by row and then by point."""
    return lambda fine: on_box(lambda x: (prior.logpdf(x[0]) + likelihood(x[0]).sum(0), x, 0), [span], int(8000 * fine))


def squares(rng: Generator, size: int, rows: int) -> Problem:
    y = rng.normal(rng.uniform(0.7, 1.5, size) ** 2, 0.2, (rows, size))

    def element(k: int, fine: float) -> Exact:
        return one_unknown(norm(0.3, 1), lambda x: norm.logpdf(y[:, k, None], x**2, 0.2), (-4, 4))(fine)

    model = f"state.x = {{size = {size}, initial = 'normal(0.3, 1)'}}\nobserve.y.distribution = 'normal(x^2, 0.2)'"
    columns = {f"y[{k}]": y[:, k] for k in range(size)}
    return Problem(model, columns, "x", lambda fine: independent([element(k, fine) for k in range(size)]))


def static_square(rng: Generator) -> Problem:
    return squares(rng, 1, 40)


def five_squares_once(rng: Generator) -> Problem:
    return squares(rng, 5, 1)


def three_static_squares(rng: Generator) -> Problem:
    return squares(rng, 3, 15)


def unknown_frequency(rng: Generator) -> Problem:
    times = np.arange(1, 81)
    y = rng.normal(np.sin(1.3 * times), 0.7)
    model = "state.w.initial = 'uniform(0, 3)'\nobserve.y.distribution = 'normal(sin(w * t), 0.7)'"
    solve = one_unknown(stats.uniform(0, 3), lambda w: norm.logpdf(y[:, None], np.sin(times[:, None] * w), 0.7), (0, 3))
    return Problem(model, {"y": y}, "w", solve)


def cauchy_location(rng: Generator) -> Problem:
    y = 2 + rng.standard_cauchy(100)
    model = "state.x.initial = 'normal(0, 10)'\nobserve.y.distribution = 'student_t(1, x, 1)'"
    solve = one_unknown(norm(0, 10), lambda x: stats.cauchy.logpdf(y[:, None], x), (-10, 10))
    return Problem(model, {"y": y}, "x", solve)


def heavy_prior(rng: Generator) -> Problem:
    """The truth is far out in the prior's tail."""
    y = rng.normal(15, 1, 10)
    model = "state.x.initial = 'student_t(3, 0, 1)'\nobserve.y.distribution = 'normal(x, 1)'"
    return Problem(model, {"y": y}, "x", one_unknown(stats.t(3), lambda x: norm.logpdf(y[:, None], x), (5, 25)))


def disputed_datum(_: Generator) -> Problem:
    """One mode is at the prior's mean, and one at the datum."""
    y = np.array([9.0])
    model = "state.x.initial = 'normal(0, 1.5)'\nobserve.y.distribution = 'student_t(4, x, 0.2)'"
    solve = one_unknown(norm(0, 1.5), lambda x: stats.t.logpdf(y[:, None], 4, x, 0.2), (-12, 16))
    return Problem(model, {"y": y}, "x", solve)


def late_sign(rng: Generator) -> Problem:
    """Only the last rows tell the two modes apart, and they favour the smaller."""
    late = np.arange(5000) >= 4400
    y = rng.normal(np.where(late, -0.4, 4), 1)
    model = "state.a.initial = 'normal(1, 1)'\nobserve.y.distribution = 'normal(if(late > 0, 0.2 * a, a^2), 1)'"

    def likelihood(a: Array) -> Array:
        return np.array([normal_rows(y[~late], a**2, 1), normal_rows(y[late], 0.2 * a, 1)])

    return Problem(model, {"y": y, "late": 1.0 * late}, "a", one_unknown(norm(1, 1), likelihood, (-3, 3)))


def normal_rows(y: Array, mean: Array, sd: float) -> Array:
    """The log-likelihood of values that share a mean, for each of many means."""
    return norm.logpdf(y, y.mean(), sd).sum() - len(y) * (mean - y.mean()) ** 2 / (2 * sd**2)


def curved_ridge(rng: Generator) -> Problem:
    """Only a product is seen, until the last rows pick out a small part of its ridge."""
    late = np.arange(5000) >= 4800
    y = rng.normal(np.where(late, 3, 1.5), 0.5)

    def joint(x: Array) -> Array:
        prior = stats.lognorm.logpdf(x[0], 1) + norm.logpdf(x[1], 0, 2)
        return prior + normal_rows(y[~late], x[0] * x[1], 0.5) + normal_rows(y[late], x[0], 0.5), x, 0

    model = """state.a.initial = 'lognormal(0, 1)'
state.b.initial = 'normal(0, 2)'
observe.y.distribution = 'normal(if(late > 0, a, a * b), 0.5)'"""
    columns = {"y": y, "late": 1.0 * late}
    return Problem(model, columns, "ab", lambda fine: on_box(joint, [(2.7, 3.3), (0.44, 0.56)], int(200 * fine)))


def outvoted_mode(rng: Generator) -> Problem:
    """The first values make the other mode negligible, and the later ones outnumber them."""
    y = rng.normal(np.where(np.arange(40) < 12, 0, 10), 0.3)
    model = "state.x.initial = 'normal(0, 10)'\nobserve.y.distribution = 'student_t(1, x, 0.5)'"
    solve = one_unknown(norm(0, 10), lambda x: stats.cauchy.logpdf(y[:, None], x, 0.5), (-5, 15))
    return Problem(model, {"y": y}, "x", solve)


STATIC: list[Callable[[Generator], Problem]] = [
    logistic_regression,
    poisson_regression,
    student_regression,
    long_regression,
    linear_regression,
    growth_rates,
    epidemic_rates,
    unknown_error,
    bounded_parameters,
    static_square,
    five_squares_once,
    three_static_squares,
    unknown_frequency,
    cauchy_location,
    heavy_prior,
    disputed_datum,
    late_sign,
    curved_ridge,
    outvoted_mode,
]
