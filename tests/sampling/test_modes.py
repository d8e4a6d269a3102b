"""The default map and particles on problems with several modes or heavy tails, against sums over grids."""

import numpy as np
import pytest
from scipy import stats

SEEDS = (1, 2, 3, 4)


def table(times, *columns, **named):
    named = {**{f"y[{k}]": column for k, column in enumerate(columns)}, **named}
    lines = (",".join(str(float(number)) for number in row) for row in zip(times, *named.values(), strict=True))
    return "\n".join([",".join(["time", *named]), *lines, ""])


def summarise(mass, *grids):
    """The log-likelihood, and each coordinate's mean and sd, from the posterior's unnormalised masses."""
    total = mass.sum()
    means = np.array([(mass * grid).sum() / total for grid in grids])
    sds = np.sqrt([(mass * (grid - mean) ** 2).sum() / total for grid, mean in zip(grids, means, strict=True)])
    return np.log(total), means, sds


def walk(likelihoods, start, sd, noise=0.0, reach=8.0, points=16001):
    """A random walk from normal(start, sd), with `noise` between one likelihood and the next."""
    x, dx = np.linspace(-reach, reach, points, retstep=True)
    mass = stats.norm.pdf(x, start, sd) * dx * likelihoods[0](x)
    for likelihood in likelihoods[1:]:
        mass = np.convolve(mass, stats.norm.pdf(x, 0, noise) * dx, "same") * likelihood(x)
    return summarise(mass, x)


def together(answers):
    logs, means, sds = zip(*answers, strict=True)
    return sum(logs), np.concatenate(means), np.concatenate(sds)


def check(ipf, body, rows, exact, effective, step=1, log_error=None):
    """Each run must be as good as `effective` independent draws, and so must the mean of the runs be, pro rata."""
    config = ipf.problem(body, rows, step=step)
    runs = [ipf.run(config, seed=seed, method="implicit") for seed in SEEDS]
    log_likelihood, means, sds = exact
    error = 1 / np.sqrt(effective)
    gaps = np.array([run.log_likelihood - log_likelihood for run in runs]) / (log_error or error)
    shifts = np.array([np.ravel(run["x_mean"][-1]) - means for run in runs]) / (sds * error)
    for deviations in (gaps, shifts):
        assert np.abs(deviations).max() < 4
        assert np.abs(deviations.mean(axis=0)).max() < 4 / np.sqrt(len(SEEDS))


def seen(function, sd, value):
    return lambda x: stats.norm.pdf(value, function(x), sd)


@pytest.mark.parametrize(
    ("size", "start", "text", "function", "value"),
    [
        (4, 0.2, "x^2", np.square, 1.5),
        (6, 0, "x^2", np.square, 1.5),
        (12, 0.2, "x^2", np.square, 1.5),
        (12, 0.9, "x^2", np.square, 2),
        (6, 0.3, "abs(x)", np.abs, 1.5),
        (6, 0.3, "sin(3 * x)", lambda x: np.sin(3 * x), 0.4),
    ],
)
def test_separable_modes(ipf, size, start, text, function, value):
    body = (
        f"state.x = {{size = {size}, initial = 'normal({start}, 1)'}}\nobserve.y.distribution = 'normal({text}, 0.1)'"
    )
    values = value + 0.02 * np.arange(size)
    exact = together(walk([seen(function, 0.1, own)], start, 1) for own in values)
    check(ipf, body, table([0], *values[:, None]), exact, 400)


def test_separable_modes_over_several_steps_and_times(ipf):
    body = "state.x = {size = 6, initial = 0.3, noise = 1.2}\nobserve.y.distribution = 'normal(x^2, 0.1)'"
    values = [1.5, 1.0, 1.2]
    exact = together([walk([seen(np.square, 0.1, value) for value in values], 0.3, 1.2, 1.2)] * 6)
    check(ipf, body, table([1, 2, 3], *[values] * 6), exact, 200, step=0.25)


def test_states_that_share_only_their_past_are_separable(ipf):
    body = """
        state.x = {size = 8, initial = 0.1, next = 'x[i - 1] + x[i + 1]', noise = 1}
        observe.y.distribution = 'normal(x^2, 0.1)'"""
    check(ipf, body, table([1], *[[1.5]] * 8), together([walk([seen(np.square, 0.1, 1.5)], 0.2, 1)] * 8), 400)


def test_separable_pairs(ipf):
    body = """
        state.u = {size = 4, initial = 'normal(0.3, 1)'}
        state.x = {size = 4, initial = 'normal(0.4 * u, 1)'}
        observe.y.distribution = 'normal(x^2, 0.1)'
        observe.z.distribution = 'normal(u^2, 0.1)'"""
    grid, dx = np.linspace(-2, 2, 401, retstep=True)
    x, u = np.meshgrid(grid, grid)
    mass = stats.norm.pdf(u, 0.3) * stats.norm.pdf(x, 0.4 * u) * seen(np.square, 0.1, 1.5)(x) * dx**2
    exact = together([summarise(mass * seen(np.square, 0.1, 1)(u), x)] * 4)
    check(ipf, body, table([0], *[[1.5]] * 4, **{f"z[{k}]": [1] for k in range(4)}), exact, 400)


@pytest.mark.parametrize(("size", "start"), [(3, 0.1), (5, 0.2), (6, 0.8)])
def test_modes_coupled_by_a_common_cause(ipf, size, start):
    body = f"""
        state.u.initial = 'normal({start}, 0.3)'
        state.x = {{size = {size}, initial = 'normal(u, 1)'}}
        observe.y.distribution = 'normal(x^2, 0.1)'"""
    x, dx = np.linspace(-2, 2, 801, retstep=True)
    u, du = np.linspace(-2, 3, 201, retstep=True)
    one = stats.norm.pdf(x, u[:, None]) * seen(np.square, 0.1, 1.5)(x) * dx
    others = stats.norm.pdf(u, start, 0.3) * du * one.sum(axis=1) ** (size - 1)
    check(ipf, body, table([0], *[[1.5]] * size), summarise(one * others[:, None], x), 400)


CAUCHY = "log_density(-log(pi * 0.01) - log(1 + ((value - x) / 0.01)^2))"
MIXTURE = "log_density(log(0.999 * exp(-((value - x) / 0.01)^2 / 2) / 0.01 + 0.001 * {}) - log(2 * pi) / 2)"


def spike(r):
    return 0.999 * stats.norm.pdf(r, 0, 0.01)


@pytest.mark.parametrize(
    ("text", "density", "value"),
    [
        ("student_t(3, x, 0.01)", stats.t(3, 0, 0.01).pdf, 6),
        ("student_t(3, x, 0.01)", stats.t(3, 0, 0.01).pdf, 2.8),
        ("student_t(10, x, 0.01)", stats.t(10, 0, 0.01).pdf, 11),
        ("student_t(3, x, 0.01)", stats.t(3, 0, 0.01).pdf, 15),
        ("student_t(1, x, 0.002)", stats.t(1, 0, 0.002).pdf, -4),
        (
            "log_density(log(45 * exp(-abs(value - x) / 0.01) + 0.001))",
            lambda r: 45 * np.exp(-abs(r) / 0.01) + 0.001,
            3.8,
        ),
        ("log_density(log(50) - abs(value - x) / 0.01)", stats.laplace(0, 0.01).pdf, 3),
        (CAUCHY, stats.cauchy(0, 0.01).pdf, 4),
        (
            MIXTURE.format("exp(-((value - x) / 10)^2 / 2) / 10"),
            lambda r: spike(r) + 0.001 * stats.norm.pdf(r, 0, 10),
            4.3,
        ),
        (MIXTURE.format("0.1"), lambda r: spike(r) + 0.0001 / np.sqrt(2 * np.pi), 4.3),
    ],
)
def test_the_mode_at_a_heavy_tailed_datum(ipf, text, density, value):
    exact = walk([lambda x: density(value - x)], 0, 1, reach=16, points=160001)
    check(
        ipf, f"state.x.initial = 'normal(0, 1)'\nobserve.y.distribution = '{text}'", table([0], y=[value]), exact, 400
    )


def wild(value):
    return lambda x: stats.t.pdf(value, 3, x, 0.01)


def test_a_wild_datum_in_the_middle_of_a_series(ipf):
    body = "state.x = {initial = 0, noise = 1}\nobserve.y.distribution = 'student_t(3, x, 0.01)'"
    values = [0.3, -0.5, 5.7, 5.1, 4.8]
    exact = walk([wild(value) for value in values], 0, 1, 1)
    check(ipf, body, table(range(1, 6), y=values), exact, 400, step=0.5, log_error=0.07)


@pytest.mark.parametrize("start", [0, 0.05])
def test_a_wild_datum_with_two_explanations(ipf, start):
    body = f"state.x.initial = 'normal({start}, 1)'\nobserve.y.distribution = 'student_t(3, x^2, 0.01)'"
    exact = walk([lambda x: wild(45)(x**2)], start, 1, points=160001)
    check(ipf, body, table([0], y=[45]), exact, 400)


def test_one_wild_channel_of_several(ipf):
    body = "state.x = {size = 4, initial = 'normal(0, 1)'}\nobserve.y.distribution = 'student_t(3, x, 0.01)'"
    values = [0.5, 6, -1, -5.8]
    exact = together(walk([wild(value)], 0, 1) for value in values)
    config = ipf.problem(body, table([0], *np.array(values)[:, None]))
    for seed in SEEDS:
        result = ipf.run(config, seed=seed)
        assert result.log_likelihood == pytest.approx(exact[0], abs=0.1)
        assert np.all(np.abs(result["x_mean"][0] - exact[1]) < 0.2 * exact[2])


def test_channels_that_disagree_each_have_a_mode(ipf):
    body = "state.x.initial = 'normal(0, 2)'\n" + "".join(
        f"observe.{name}.distribution = 'student_t(3, x, 0.01)'\n" for name in "abc"
    )
    exact = walk([lambda x: wild(-2)(x) * wild(1)(x) * wild(3)(x)], 0, 2)
    check(ipf, body, table([0], a=[-2], b=[1], c=[3]), exact, 400)


@pytest.mark.parametrize(
    ("dof", "sd", "value"), [(3, 0.01, 5), (1, 0.01, 1e4), (3, 0.1, -300), (30, 0.01, 20), (1e14, 0.01, 5), (3, 2, 11)]
)
def test_a_heavy_tailed_prior(ipf, dof, sd, value):
    x, dx = np.linspace(value - 12 * sd, value + 12 * sd, 4001, retstep=True)
    exact = summarise((stats.t(dof) if dof < 1e10 else stats.norm).pdf(x) * stats.norm.pdf(value, x, sd) * dx, x)
    body = f"state.x.initial = 'student_t({dof}, 0, 1)'\nobserve.y.distribution = 'normal(x, {sd})'"
    check(ipf, body, table([0], y=[value]), exact, 400)


@pytest.mark.parametrize(
    "state",
    ["size = 3, initial = 0.1, noise = 1", "size = 3, initial = 0.1, drift = '0.2 * x[i - 1]', noise = 1"],
)
def test_searches_give_the_same_bytes_on_any_ranks(ipf, state):
    body = f"state.x = {{{state}}}\nobserve.y.distribution = 'student_t(4, x^2, 0.05)'"
    config = ipf.problem(body, table([1, 2], [1, 2], [1.5, 30], [2, 1]), step=0.5)
    ipf.run(config, particles=203).assert_same_as(ipf.run(config, particles=203, ranks=3))
