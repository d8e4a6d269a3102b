"""Models written as Python functions: traced, or called."""

import math
import tomllib

import ipf
import numpy as np
import pandas as pd
import pytest
import python_models
import scipy.special
from exact import capped
from program import CONFIGS


def simulated(name):
    return pd.read_csv(CONFIGS / f"data/{name}-simulated.csv", comment="#", float_precision="round_trip")


@pytest.mark.parametrize(
    ("name", "mine", "theirs"), [("lorenz63", "z", "z"), ("lorenz96", "x", "x"), ("epidemic", "ill", "I")]
)
@pytest.mark.filterwarnings("ignore::ipf.IpfWarning")
def test_a_traced_model_gives_the_bits_of_its_config(cli, name, mine, theirs):
    expected = cli.run(name, particles=20)
    result = ipf.run(getattr(python_models, name)(), simulated(name), particles=20)
    np.testing.assert_array_equal(result[f"{mine}_mean"], expected[f"{theirs}_mean"])
    assert result.attrs["log_likelihood"] == expected.log_likelihood


@pytest.mark.parametrize(("name", "state", "sets"), [("lakes", "level", {}), ("heat", "u", {"grid.boundary": "wrap"})])
def test_matrices_labels_and_fields_are_traced(cli, name, state, sets):
    result = ipf.run(getattr(python_models, name)(), simulated(name))
    assert result.attrs["method"] == "kalman"
    np.testing.assert_allclose(result[f"{state}_mean"], cli.run(name, sets=sets)[f"{state}_mean"], atol=1e-9)


def test_a_model_becomes_a_config_that_the_command_line_runs(cli):
    text = python_models.lorenz63().to_toml()
    assert tomllib.loads(text)["state"]["x"]["drift"] == "(10 * (y - x))"
    sets = {"data.file": CONFIGS / "data/lorenz63-simulated.csv"}
    assert cli.run(cli.write("made.toml", text), sets=sets).bytes == cli.run("lorenz63").bytes


def in_place(x):
    weights, other = np.ones(5), x.copy()
    alias = first = x * weights
    weights *= 3
    alias += other
    other *= 2
    np.maximum(first, 1, out=first)
    return first + other * weights + x


MATRIX = np.arange(25.0).reshape(5, 5) / 10
FUNCTIONS = [
    *(getattr(np, name) for name in "exp expm1 log log1p log10 log2 sqrt square reciprocal exp2 sin cos tan".split()),
    *(getattr(np, name) for name in "arcsin arccos arctan sinh cosh tanh deg2rad degrees negative".split()),
    *(getattr(scipy.special, name) for name in "erf expit logit gammaln".split()),
    lambda x: np.floor(7 * x) + np.ceil(5 * x) * np.round(9 * x) + np.sign(x - 0.5) * abs(x - 0.4),
    lambda x: (x - 0.5) % 0.3 + x // 0.25 + np.hypot(x, 2) + np.arctan2(-x, 0.3) + 2**x + x**-1.5,
    lambda x: np.where((x > 0.3) & ~(x >= 0.7) | (x < 0.15), np.minimum(x, 0.4), np.maximum(-x, -0.8)),
    lambda x: np.clip(x, 0.2, 0.6) - np.clip(x, None, 0.3) - (-2) ** 2 * x - -(x**2),
    lambda x: np.roll(x * np.arange(5), 2) - np.roll(np.roll(x, 1) ** 2, -3),
    lambda x: x - x.mean() + np.sum(x * x) * x[-1] + x[[4, 0, 0, 1, 2]],
    lambda x: MATRIX @ x + np.sin(x) @ MATRIX + x @ x + np.dot(MATRIX, x**2),
    lambda x: np.array([x[1] * x[0], 3, x[2], np.sin(x[4]), -x[3]]),
    lambda x: np.roll(np.stack([x[1], 2, x[0], x[0] ** 2, 7]), 1) + np.roll(x[[4, 0, 0, 1, 2]], -2),
    in_place,
    lambda x: [a * b for a, b in zip(x, range(5), strict=True)],
]


@pytest.mark.filterwarnings("error::ipf.IpfWarning")
def test_each_traced_function_gives_what_numpy_does():
    start, model = np.array([0.11, 0.35, 0.52, 0.68, 0.93]), ipf.Model()
    for k, function in enumerate(FUNCTIONS):
        model.state(f"s{k}", start, size=5, next=lambda own, function=function: function(own))
    made = ipf.simulate(model.observe("y", "normal(s0[0], 1)"), simulate={"count": 1})
    for k, function in enumerate(FUNCTIONS):
        np.testing.assert_allclose(made[f"s{k}"][-1], function(start), rtol=1e-13, atol=1e-15, err_msg=str(k))


def once(function, start, **options):
    shape = {"grid": True} if "grid" in options else {"size": len(start)}
    model = ipf.Model(**options).state("x", start, next=function, **shape).observe("y", "normal(sum(x), 1)")
    return ipf.simulate(model, simulate={"count": 1}).x.values[-1]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + x[x > 0].sum(),
        lambda x: x + np.sum(MATRIX * x),
        lambda x: 2 * x if isinstance(x, np.ndarray) else x,
        lambda x: (np.negative(x[:], out=x[:]), x)[1],
    ],
)
def test_what_a_trace_would_get_wrong_is_called_instead(function):
    start = np.array([0.5, -1.2, 2, 3.5, 0.1])
    with pytest.warns(ipf.IpfWarning, match="cannot be traced"):
        np.testing.assert_allclose(once(function, start), function(start.copy()))


@pytest.mark.filterwarnings("error::ipf.IpfWarning")
def test_roll_wraps_round_a_walled_grid_and_an_index_does_not():
    start, grid = np.arange(12.0).reshape(3, 4) ** 2, {"size": [3, 4], "boundary": "zero"}
    rolled = once(lambda x, j: np.roll(x, 1, 0) + np.roll(x * j, -1, 1), start, grid=grid)
    np.testing.assert_array_equal(rolled, np.roll(start, 1, 0) + np.roll(start * np.arange(4), -1, 1))
    np.testing.assert_array_equal(once(lambda x, i, j: x[i + 1, j], start, grid=grid), [*start[1:], [0] * 4])


@pytest.mark.parametrize("trace", [True, False])
def test_labels_and_settings_reach_a_step(trace):
    model = ipf.Model(step="1 / 2", trace=trace, parameters={"r": {"b": 9, "a": 9}})
    model.state("x", 1, labels=["a", "b"], drift=lambda x, r: r * x).observe("y", lambda x: ipf.normal(x, 1))
    settings = {"parameters": {"r": {"b": -1, "a": 1}}, "time": {"scheme": "rk4", "step": 0.05}}
    made = ipf.simulate(model, simulate={"count": 1, "every": 1}, **settings)
    np.testing.assert_allclose(made.x[-1], np.exp([1, -1]), rtol=1e-6)


def test_a_called_step_keeps_to_whole_steps_and_its_own_checkpoints(tmp_path):
    def run(rate, rows=ROWS, **settings):
        model = walk(lambda x: rate * x, trace=False)
        return ipf.run(model, rows, method="letkf", **settings)

    with pytest.warns(ipf.IpfWarning, match="nothing uses"):
        assert run(0.5, out=tmp_path, output={"between": 3}).between_time.count() == 1
        with pytest.raises(ipf.InputError, match="Python step"):
            run(0.6, out=tmp_path, resume=True)
        with pytest.raises(ipf.InputError, match="needs whole steps"):
            run(0.5, ROWS + 0.5)


@pytest.mark.parametrize(
    ("step", "stored"),
    [
        (lambda x, rate: x % rate, "mod(x, rate)"),
        (lambda x, rate: x // rate, "floor(x / rate)"),
        (lambda x, rate: np.sign(x / rate), "((x / rate) > 0) - ((x / rate) < 0)"),
    ],
)
def test_a_checkpoint_with_a_formula_that_was_since_corrected_resumes_and_says_so(tmp_path, step, stored):
    ipf.run(walk(stored), ROWS, out=tmp_path, until=ROWS.time[0])
    with pytest.raises(ipf.InputError, match="filter.seed"):
        ipf.run(walk(step), ROWS, out=tmp_path, resume=True, seed=7)
    with pytest.warns(ipf.IpfWarning, match="kept the formulas"):
        resumed = ipf.run(walk(step), ROWS, out=tmp_path, resume=True)
    assert resumed.equals(ipf.run(walk(stored), ROWS))
    old = ipf.Filter(walk(stored))
    old.assimilate(1, {"y": 0.5})
    old.save(tmp_path / "old.h5")
    with pytest.warns(ipf.IpfWarning, match="kept the formulas"):
        loaded = ipf.Filter(walk(step)).load(tmp_path / "old.h5")
    assert loaded.assimilate(2, {"y": 0.1}).log_likelihood == old.assimilate(2, {"y": 0.1}).log_likelihood


def test_a_long_chain_of_reused_values_stays_short():
    def step(x):
        for _ in range(60):
            x = x - 0.01 * x * np.sin(x)
        return x

    model = ipf.Model().state("x", 1.5, next=step).observe("y", lambda x: ipf.normal(x, 1))
    assert len(model.to_toml()) < 20000
    assert float(ipf.simulate(model, simulate={"count": 1}).x[-1]) == pytest.approx(step(1.5), rel=1e-13)


@pytest.mark.parametrize("settings", [{}, {"method": "letkf"}])
def test_a_called_step_filters_as_the_traced_one(settings):
    traced, called = (
        ipf.run(python_models.lorenz96(trace), simulated("lorenz96")[:20], **settings) for trace in (True, False)
    )
    np.testing.assert_allclose(called.x_mean, traced.x_mean, atol=1e-6)


def walk(function, **options):
    model = ipf.Model(parameters={"rate": 0.8}, **options)
    return model.state("x", ipf.normal(0, 1), next=function, noise=0.5).observe("y", lambda x: ipf.normal(x, 0.4))


ROWS = pd.DataFrame({"time": [1, 2, 4, 5], "y": [0.3, 1.1, 0.4, -0.6]})


@pytest.mark.parametrize("method", ["implicit", "bootstrap"])
def test_a_step_that_cannot_be_traced_says_so_and_matches_kalman(method):
    exact = ipf.run(walk(lambda x, rate: rate * x), ROWS)
    with pytest.warns(ipf.IpfWarning, match="state.x.next cannot be traced.*in place of math's"):
        result = ipf.run(walk(lambda x, rate: math.fsum([rate * x])), ROWS, method=method, particles=4000)
    error = capped(result.attrs["log_likelihood_se"], 0.07 if method == "bootstrap" else 0.035)
    assert abs(result.attrs["log_likelihood"] - exact.attrs["log_likelihood"]) < 4 * error
    assert (abs(result.x_mean - exact.x_mean) < 4 * capped(result.x_mean_se, 3 * exact.x_sd / 4000**0.5)).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.roll(x, 1),
        lambda x: x - x.mean(),
        lambda x: x[::-1],
        np.cumsum,
        lambda x: x / max(1, np.abs(x).max() - 1),
    ],
)
def test_a_step_for_one_member_never_mixes_a_batch(function):
    model = ipf.Model(trace=False).state("x", ipf.normal(0, 1), size=4, next=lambda x: function(x))
    live = ipf.Filter(model.observe("y", lambda x: ipf.normal(x[0], 1)), method="bootstrap", particles=400)
    live.assimilate(0)
    before = live.ensemble().x.values
    live.assimilate(1)
    np.testing.assert_allclose(live.ensemble().x.T, [function(member) for member in before.T], atol=1e-14)


@pytest.mark.parametrize("method", ["bootstrap", "local"])
@pytest.mark.filterwarnings("ignore::ipf.IpfWarning")
def test_an_exception_in_a_step_reaches_the_caller_and_spoils_nothing(tmp_path, method):
    faults = []

    def step(x, t, rate):
        if t >= 2 and faults:
            raise faults.pop()
        return rate * x

    model, settings = walk(step, trace=False), {"method": method, "particles": 20}
    whole, live = ipf.run(model, ROWS, **settings), ipf.Filter(model, **settings)
    faults.append(ZeroDivisionError("mine"))
    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        ipf.run(model, ROWS, out=tmp_path / "run", **settings)
    assert caught.traceback[-1].name == "step"
    assert ipf.run(model, ROWS, out=tmp_path / "run", resume=True, **settings).equals(whole)

    for time, y in ROWS.values[:2]:
        live.assimilate(time, {"y": y})
    faults.append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        live.assimilate(4, {"y": 0.4})
    assert live.assimilate(4, {"y": 0.4}).x_mean == whole.x_mean[2]

    settings["fit"] = {"rate": [0, 1], "iterations": 1}
    faults.append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        ipf.fit(model, ROWS, out=tmp_path / "fit", **settings)
    assert ipf.fit(model, ROWS, out=tmp_path / "fit", resume=True, **settings).equals(ipf.fit(model, ROWS, **settings))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (walk(lambda x, speed: x), "argument 'speed', and the model has only t, dt, rate, x"),
        (walk("x").observe("y", lambda x: ipf.normal(x if x > 0 else 0, 1)), "observe.y.distribution.*numpy.where"),
        (walk(lambda x: np.zeros(7), trace=False), "state.x: its function gave the shape"),
        (walk(lambda rat, x: rat * x), "argument 'rat'"),
        (walk(lambda x: None), "state.x.next: its function returned nothing"),
        (walk(lambda x: x + np.random.default_rng().normal(), trace=False), "draws random numbers"),
        (walk("x").state("x", lambda: np.random.default_rng().normal()), "initial.*draw random numbers"),
        (walk("rate * z"), "state.x.next.*'z'"),
    ],
)
def test_a_faulty_model_is_refused_by_its_key(model, message):
    with pytest.raises(ipf.InputError, match=message):
        ipf.run(model, ROWS)


def test_a_fit_takes_a_model_and_a_forcing_takes_a_series():
    random = np.random.default_rng(1)
    push = pd.Series(random.normal(size=41), pd.Index(range(41), name="time"))
    rows = pd.DataFrame({"time": range(1, 41), "y": 1.7 * push.values[:-1] + random.normal(0, 0.5, 40)})
    model = ipf.Model(parameters={"gain": 1}).forcing("push", push)
    model.state("x", 0, next=lambda gain, push: gain * push).observe("y", lambda x: ipf.normal(x, 0.5))
    best, used = ipf.fit(model, rows, fit={"gain": [0, 5]}), push.values[:-1]
    assert float(best.gain) == pytest.approx(used @ rows.y / (used @ used), abs=1e-4)
    assert float(best.gain_standard_error) == pytest.approx(0.5 / np.linalg.norm(used), rel=1e-2)
    chains = ipf.fit(model, rows, fit={"gain": [0, 5], "method": "metropolis", "iterations": 400})
    assert dict(chains.gain.sizes) == {"chain": 4, "draw": 300}
    assert float(chains.gain.mean()) == pytest.approx(chains.attrs["parameters"]["gain"], rel=1e-12)


def test_events_exits_and_labels_mean_what_their_config_does():
    model = ipf.Model("2020-01-01", 1, unit="day", parameters={"rate": 0.3})
    model.state("ill", 0, next=lambda ill, out: ill - out, labels=["a", "b"])
    model.state("dead", 0, next=lambda dead, dying: dead + dying.sum(), reset="y")
    model.exits("out", "ill", recovering=lambda rate: rate, dying=0.1)
    arrivals = pd.DataFrame({"time": pd.to_datetime(["2020-01-02"]), "who": ["b"], "came": [1000]})
    model.event("came", {"ill": lambda ill, came: ill + came}, arrivals, labels=["a", "b"], index="who")
    model.event("half", {"ill": lambda ill: np.floor(ill / 2)}, times=pd.to_datetime(["2020-01-03 12:00"]))
    model.observe("y", lambda dead, kind: ipf.rounded_normal(dead, np.where(kind == "rough", 1e6, 1)))
    result = ipf.run(model, {"time": pd.to_datetime(["2020-01-05"]), "y": [1], "kind": ["rough"]})
    left = np.exp(-0.6)
    np.testing.assert_allclose(result.ill_mean[0], [0, 500 * left**2], atol=2)
    assert float(result.dead_mean[0]) == pytest.approx(250 * (1 - left) * (1 + left / 2), abs=2)
