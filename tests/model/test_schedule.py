"""Steps are laid between switches, events and resets, against answers in closed form."""

import numpy as np
import pytest
from program import FAULTS, csv_text
from scipy import stats

SEEN = 'observe.y.distribution = "normal(A, 5)"\n'


def case(name):
    return FAULTS / "time" / name / "p.toml"


@pytest.mark.parametrize(
    ("name", "state", "mean", "log_likelihood"),
    [
        ("hold-switch-inside-step", "A", 2000 * (1 - np.exp(-0.05)) * np.exp(-0.54), None),
        ("forcing-finer-than-step", "A", 8, None),
        ("hold-rounded-times-in-observation", "b", 1.9999, -12.333),
        ("where-doubles-total", "new", 70, -6.0888),
    ],
)
def test_a_small_case_gives_its_right_value(ipf, name, state, mean, log_likelihood):
    run = ipf.run(case(name))
    assert run.trust == "good" and run[f"{state}_mean"][-1] == pytest.approx(mean, abs=1e-4)
    assert log_likelihood is None or run.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)


def dosed(random):
    """One compartment with infusions and doses at random moments, its total over periods, and its exact amount."""
    rate, every = random.uniform(0.05, 0.4), round(random.uniform(1, 4), 2)
    switches = np.unique([0, *np.round(np.repeat(random.uniform(0.1, 9, 3), 2) + [0, 0.05] * 3, 3)])
    levels = random.uniform(50, 400, len(switches)) * (np.arange(len(switches)) % 2)
    doses = {round(time, 1): random.uniform(5, 50) for time in random.uniform(0, 9, 3)}
    files = {"u.csv": csv_text(time=switches, u=levels), "dose.csv": csv_text(time=doses, dose=doses.values())}
    body = f"""{SEEN}forcing.u = {{file = "u.csv", interpolation = "hold"}}
event.dose = {{file = "dose.csv", set.A = "A + dose"}}
state.given = {{initial = 0, drift = "u", reset = {every}}}
"""

    def exact(time):
        begins, ends = np.minimum(switches, time), np.minimum([*switches[1:], np.inf], time)
        amount = levels @ (np.exp(-rate * (time - ends)) - np.exp(-rate * (time - begins))) / rate
        amount += sum(dose * np.exp(-rate * (time - when)) for when, dose in doses.items() if when < time)
        since = every * (np.ceil(time / every - 1e-9) - 1)
        return amount, levels @ (np.maximum(ends, since) - np.maximum(begins, since))

    return body, files, rate, exact


@pytest.mark.parametrize("seed", range(16))
def test_rows_without_a_value_change_an_answer_by_no_more_than_the_schemes_error(ipf, seed):
    random = np.random.default_rng(seed)
    body, files, rate, exact = dosed(random)
    for name, text in files.items():
        ipf.write(name, text)
    scheme, step = ("euler", "rk4", "stiff", "exact")[seed % 4], random.choice([0.1, 0.25, 1 / 7, 0.5])
    equation = f'drift = "u - {rate} * A"'
    if scheme == "exact":
        equation = f'next = "A * exp(-{rate} * dt) - u / {rate} * expm1(-{rate} * dt)"'
        step = random.choice([step, 100, 1e6])
    error = {"euler": rate * step * 2.5, "rk4": (rate * step) ** 4 / 10, "stiff": (rate * step) ** 2, "exact": 0}[
        scheme
    ]
    for extra in (0, 1, 12):
        times = np.unique([10, *np.round(random.uniform(0.1, 10, extra), random.integers(1, 6))])
        rows = csv_text(time=times, y=np.where(times == 10, 50, np.nan))
        state = f"state.A = {{initial = 0, {equation}}}"
        run = ipf.run(ipf.problem(body + state, rows, step=step, scheme=scheme.replace("exact", "euler")))
        amounts, totals = np.transpose([exact(time) for time in times])
        np.testing.assert_allclose(run["A_mean"], amounts, rtol=error + 1e-9, atol=1e-9)
        np.testing.assert_allclose(run["given_mean"], totals, atol=1e-8)


def test_only_a_change_within_a_step_in_what_the_step_reads_cuts_it(ipf):
    ipf.write("u.csv", csv_text(time=[0, 0.3, 1, 1.4, 3], u=[1, 1, 2, 2, 2], seen=[1, 2, 3, 4, 5]))
    ipf.write("v.csv", csv_text(time=[0, 1.5, 3], v=[0, 1, 0]))
    body = """forcing.u = {file = "u.csv", interpolation = "hold"}
forcing.seen = {file = "u.csv", interpolation = "hold"}
forcing.v.file = "v.csv"
state.steps = {initial = 0, drift = "(1 + 1e-30 * (u + v)) / dt"}
observe.y.distribution = "normal(steps + seen, 1000)\""""
    assert ipf.run(ipf.problem(body, "time,y\n3,0\n"))["steps_mean"][-1] == pytest.approx(3)


@pytest.mark.parametrize(
    ("times", "said", "trust"),
    [([0, 1.5, 3], "each switch waits for the next step", "good"), ([0, 1.2, 1.7], "passed over", "doubtful")],
)
def test_whole_steps_say_what_they_miss(ipf, times, said, trust):
    ipf.write("u.csv", csv_text(time=times, u=[0, 1, 0]))
    body = SEEN + 'forcing.u = {file = "u.csv", interpolation = "hold"}\nstate.A = {initial = 0, next = "A + u"}'
    config = ipf.problem(body, "time,y\n4,1\n")
    run = ipf.run(config, ranks=2)
    assert said in run.warnings and f"such as {times[1]}" in run.warnings and run.trust == trust
    assert said in ipf.call("check", config).out


def test_an_exact_transition_takes_irregular_times(ipf):
    times, values = np.array([0, 0.4, 1.7, 3, 4]), [1.2, 0.7, 1.9, 2.2, 2.0]
    covariance = np.exp(-0.5 * abs(times[:, None] - times)) + 0.09 * np.eye(5)
    run = ipf.run(case("exact-irregular-step"))
    assert run.log_likelihood == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(values), abs=1e-9)
    assert not run.warnings and not ipf.run(case("uneven-steps")).warnings.count("whole")
    assert "its noise has no dt" in ipf.run(case("exact-irregular-step"), sets={"state.x.noise": 1}).warnings
    assert "'x' has a `next` without dt" in ipf.refusal(case("exact-irregular-step"), sets={"state.x.next": "x / 2"})


@pytest.mark.parametrize("rule", [7, "deaths"])
def test_a_daily_and_a_weekly_total_stand_side_by_side(ipf, rule):
    run = ipf.run(case("daily-and-weekly-totals"), sets={"state.w.reset": rule, "forecast.count": 9})
    assert run["w_mean"][-1] == 14 and run.log_likelihood == pytest.approx(-16.794, abs=1e-3)
    forecast = run.table("forecast.csv")
    assert list(forecast["w_mean"]) == [2, 4, 6, 8, 10, 12, 14, 2, 4] and set(forecast["c_mean"]) == {10}
    simulated = ipf.run(case("daily-and-weekly-totals"), sets={"state.w.reset": rule}, command="simulate")
    assert simulated.table("truth.csv")["w"][-1] == 14


def test_a_forecast_of_a_total_follows_the_datas_spacing(ipf):
    forecast = ipf.run(case("forecast-reset-step")).table("forecast.csv")
    assert list(forecast["time"]) == [5, 6, 7, 8] and forecast["H_mean"][0] == pytest.approx(4094, rel=0.1)


@pytest.mark.parametrize("digits", [4, 17])
def test_a_reset_and_an_event_meet_times_that_were_rounded(ipf, digits):
    times = np.round(1990 + np.arange(1, 13) / 12, digits)
    ipf.write("kick.csv", csv_text(time=np.round(1990 + np.arange(1, 13) / 12, 21 - digits), kick=[1] * 12))
    body = """state.A = {initial = 0, drift = 12, reset = "1 / 12"}
state.kicks.initial = 0
event.kick = {file = "kick.csv", set.kicks = "kicks + kick"}
"""
    run = ipf.run(ipf.problem(SEEN + body, csv_text(time=times, y=[1] * 12), start=1990, step='"1 / 120"'))
    np.testing.assert_allclose(run["A_mean"], 1)
    assert list(run["kicks_mean"]) == list(range(12))


TOTAL = 'observe.y.distribution = "poisson(new)"\nstate.new = {initial = 0, next = "new + 10", reset = RULE}\n'


@pytest.mark.parametrize("rule", ["true", '"y"'])
@pytest.mark.parametrize(
    ("times", "kept"),
    [
        ([7, 14, 21, 28, 35], [0, 1, 0, 0, 1]),
        ([3, 7, 10, 14, 17, 21, 24, 28, 31, 35], [0, 1] * 5),  # another site's days
        ([7, 7, 9, 14, 14, 21, 28, 28], [1, 0, 0, 1, 0, 0, 1, 0]),  # a site that shares most days
    ],
)
def test_a_dropped_report_still_resets_but_another_series_does_not(ipf, rule, times, kept):
    body = TOTAL.replace("RULE", rule) + 'data.where = "kept == 1"'
    run = ipf.run(ipf.problem(body, csv_text(time=times, y=[70] * len(times), kept=kept)), ranks=2)
    assert list(run["new_mean"]) == [70] * sum(kept)


def test_resets_and_events_hold_through_moves_smoothing_stops_and_deliveries(ipf):
    body = """state.rate.initial = "lognormal(1, 0.5)"
state.A = {initial = 0, drift = "rate", noise = 0.1, reset = "y"}
event.dose.set.A = "A + dose"
observe.y.distribution = "laplace(A, 0.3)"
data.where = "kept == 1"
event.dose.where = 1
smoother.lag = 2
forecast.count = 4
"""
    time = np.arange(1, 61)
    dose, kept = np.where(time % 5 == 0, 4.0, np.nan), (time != 21) & (time != 30)
    exact = np.array([9 + np.nansum(dose[max(0, t - 4) : t - 1]) if t % 3 == 0 else np.nan for t in time])
    rows = csv_text(time=time, y=exact, dose=dose, kept=1 * kept).splitlines(keepends=True)
    config = ipf.problem(body, "".join(rows), step=0.5)
    run = ipf.run(config, particles=400)
    assert run["refresh_sweeps"].any() and run["rate_mean"][-1] == pytest.approx(3, abs=0.03)
    ipf.run(config, "--until=33", out="stopped", ranks=2, particles=400)
    ipf.run(config, "--resume", out="stopped", ranks=3, particles=400).assert_same_as(run)
    ipf.write("data.csv", "".join(rows).replace(",4.0,", ",4.5,", 1))
    assert "dose" in ipf.refusal(config, "--resume", out="stopped", particles=400)

    ipf.write("data.csv", "".join(rows[:8]))
    for first, end in ((1, 21), (21, 22), (22, 31), (31, 61)):
        ipf.write(f"inbox/{first}.csv", rows[0] + "".join(rows[first:end]))
    served = ipf.run(config, "--inbox=inbox", "--settle=0", "--until=60", command="serve", particles=400)
    seen = ~np.isnan(served["y_observed"])
    np.testing.assert_allclose(served["A_mean"][seen], served["y_observed"][seen], atol=0.5)


def test_a_long_step_is_warned_of_where_it_matters(ipf):
    body = 'state.A = {initial = 100, drift = "-0.5 * A"}\nobserve.y.distribution = "normal(A, SD)"'
    rows = csv_text(time=[1, 2, 4], y=100 * np.exp(-0.5 * np.array([1, 2, 4])))
    for sd, step, trust in ((1, 1, "doubtful"), (8, 1, "good"), (50, 1, None), (1, 0.01, None)):
        config = ipf.problem(body.replace("SD", str(sd)), rows, step=step)
        run = ipf.run(config)
        assert ("long step" in run.warnings) == ("long step" in ipf.call("check", config).out) == (trust is not None)
        assert run.trust == (trust or "good")
    assert ipf.run(case("stiff")).trust != "good"
