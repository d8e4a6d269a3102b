"""Jumps in the states, from lists and tables."""

import numpy as np
import pytest
from program import FAULTS, csv_text
from scipy import stats

DECAY = 'state.A = {initial = 0, next = "A * exp(-0.1 * dt)"}\nobserve.DV.distribution = "normal(A, 5)"\n'
DOSE = 'data.time = "TIME"\nevent.dose = {value = "AMT", set.A = "A + dose"}\n'


def amount(time, doses):
    return sum(dose * np.exp(-0.1 * (time - when)) for when, dose in doses if when < time)


@pytest.mark.parametrize(
    ("rows", "doses", "values"),
    [
        ((FAULTS / "time/bolus-doses/data.csv").read_text(), [(0, 100), (12, 50)], 2),
        ("TIME,AMT,DV\n0,100,0\n2,0,82\n2,30,0\n2,30,0\n14,0,40\n", [(0, 100), (2, 60)], 2),
        ("ID,TIME,AMT,DV,EVID,MDV\n1,0,100,0,1,1\n1,2.3,0,80,0,0\n1,3,0,7,0,1\n1,14,.,25,0,0\n", [(0, 100)], 2),
        ("TIME,AMT,ADDL,II,DV,MDV\n0.1,10,3,4.2,0,1\n14,0,0,0,20,0\n", [(0.1 + 4.2 * k, 10) for k in range(4)], 1),
    ],
)
def test_a_table_in_nonmems_layout_works_as_it_is(ipf, rows, doses, values):
    run = ipf.run(ipf.problem(DECAY + DOSE, rows, step=0.5))
    np.testing.assert_allclose(run["A_mean"], [amount(time, doses) for time in run["time"]], atol=1e-9)
    assert np.isfinite(run["DV_observed"]).sum() == values and not run.warnings


@pytest.mark.parametrize(
    ("column", "first", "second"), [("RATE", 0, 5), ("SS", 1, 0), ("CMT", 1, 2), ("ID", 1, 2), ("EVID", 1, 4)]
)
def test_a_dose_that_means_more_than_an_amount_is_refused_until_its_column_is_heeded(ipf, column, first, second):
    config = ipf.problem(DECAY + DOSE, f"TIME,AMT,DV,{column}\n0,100,.,{first}\n1,100,.,{second}\n2,.,80,0\n")
    assert f"its {column} " in ipf.refusal(config)
    run = ipf.run(config, sets={"event.dose.where": f"{column} == {first}"})
    assert run["A_mean"][-1] == pytest.approx(amount(2, [(0, 100)]))


def test_doses_are_not_lost_in_silence(ipf):
    config = ipf.problem(DECAY + DOSE, "TIME,AMT,DV,MDV\n0,100,0,1\n2,0,80,0\n")
    assert "data.where leaves out this row" in ipf.refusal(config, sets={"data.where": "MDV == 0"})
    assert "1 time(s) before time.start" in ipf.run(config, sets={"time.start": 1}).warnings


def test_a_dose_goes_to_no_other_subject_and_empty_cells_lose_none(ipf):
    config = ipf.problem(DECAY + DOSE, "ID,TIME,AMT,DV,RATE,WT\n1,0,100,.,.,.\n1,2,.,80,.,70\n2,0,5,.,0,60\n")
    one = {"data.where": "ID == 1"}
    assert "repeat that condition" in ipf.refusal(config, sets={**one, "event.dose.where": "RATE == 0"})
    assert "a column that it uses is empty" in ipf.refusal(config, sets={**one, "event.dose.value": "AMT * WT"})
    run = ipf.run(config, sets={**one, "event.dose.where": "RATE == 0 && ID == 1"})
    assert run["A_mean"][-1] == pytest.approx(amount(2, [(0, 100)]))


def test_a_draw_is_made_only_for_the_units_that_have_the_event(ipf):
    body = """state = {x = {size = 2, initial = 100}, caught.initial = 0}
draw.k = "binomial(x, 0.5)"
event.hunt = {size = 2, index = "unit", set = {x = "x - k", caught = "caught + sum(k)"}}"""
    run = ipf.run(ipf.problem(body, "time,unit,hunt\n1,0,1\n2,0,\n"))
    assert run["x_mean"][-1, 1] == 100 and run["x_mean"][-1, 0] + run["caught_mean"][-1] == pytest.approx(100)


def test_each_unit_has_its_own_events(ipf):
    body = """state.A = {labels = ["ann", "bob"], initial = 0, next = "A * exp(-0.1 * dt)"}
state.last = {labels = ["ann", "bob"], initial = -1}
state.given.initial = 0
observe.DV.distribution = "normal(A[ID], 5)"
data.time = "TIME"
[event.dose]
value = "AMT"
labels = ["ann", "bob"]
index = "ID"
set = {A = "A + dose * if(i == 'bob', 0.5, 1)", last = "t", given = "given + sum(dose)"}"""
    rows = "ID,TIME,AMT,DV\nann,0,100,.\nann,5,.,60\nbob,0,40,.\nbob,1.3,20,.\nbob,4,.,20\n"
    run = ipf.run(ipf.problem(body, rows))
    np.testing.assert_allclose(run["A_mean"][-1], [amount(5, [(0, 100)]), amount(5, [(0, 20), (1.3, 10)])])
    assert list(run["last_mean"][-1]) == [0, 1.3] and run["given_mean"][-1] == 160


def test_an_event_sets_all_at_once_after_the_observation_within_bounds_and_in_the_configs_order(ipf):
    body = """state = {a = {initial = 1, next = "a + 1", min = 0}, b.initial = 10}
event.swap = {times = [1, 3], set = {a = "b", b = "a"}}
event.harvest = {times = [1, 2.5], value = [4, 100], set.a = "a - harvest"}
observe.y.distribution = "normal(a, 1)\""""
    run = ipf.run(ipf.problem(body, "time,y\n1,2\n2,7\n3,1\n"))
    assert list(run["a_mean"]) == [2, 7, 1] and list(run["b_mean"]) == [10, 2, 2]
    assert "such as 2.5" in run.warnings and "at the beginning of such a step" in run.warnings


@pytest.mark.parametrize("method", ["kalman", "implicit", "bootstrap", "letkf"])
def test_every_method_takes_a_random_event(ipf, method):
    body = """state.x = {initial = "normal(0, 1)", noise = 0.5}
draw.error = "normal(0, 0.5 * push)"
event.push = {times = [0.7, 1.5], value = [2, 4], set.x = "x + push + error"}
observe.y.distribution = "normal(x, 1)\""""
    variances, values = 1 + 0.25 * np.array([1, 2]) + [1, 5], [2.5, 5]
    exact = stats.multivariate_normal([2, 6], np.minimum.outer(variances, variances) + np.eye(2)).logpdf(values)
    more = {"radius": 1} if method == "letkf" else {}
    run = ipf.run(
        ipf.problem(body, csv_text(time=[1, 2], y=values)), method=method, particles=500 if more else 20000, **more
    )
    assert run.log_likelihood == pytest.approx(exact, abs={"kalman": 1e-9, "letkf": 0.15}.get(method, 0.04))


def test_a_vaccination_draws_whole_people_on_dates(ipf):
    body = """time = {start = 2020-01-01, unit = "day", step = 1}
state = {S.initial = 1000, V.initial = 0}
draw.protected = "binomial(S, cover)"
event.cover = {times = [2020-01-03, "2020-01-05 12:00"], value = 0.3, set = {S = "S - protected", V = "V + protected"}}
data.file = "d.csv"
output.particles = true"""
    ipf.write("d.csv", "time\n2020-01-03\n2020-01-09\n")
    run = ipf.run(ipf.write("p.toml", body), particles=4000)
    left = run["S_particles"]
    assert run["S_mean"][0] == 1000 and np.all(left + run["V_particles"] == 1000)
    assert left.mean() == pytest.approx(490, abs=1) and left.var() == pytest.approx(490 * 0.51, rel=0.1)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("event.e.times = [1]", "say what the event changes"),
        ('event.e = {times = [1], set.B = "1"}', "'B' is not a state"),
        ('event.e = {times = [1, 2], value = [1], set.A = "e"}', "2 times and 1 values"),
        ('event.e = {times = [1], set.A = "e"}\nstate.B = {initial = 0, drift = "e"}', "only in its own `set`"),
        (
            'event.e = {times = [1.1, 1.2], set.A = "e"}\nstate.B = {initial = 0, next = "B + 1"}',
            "2 times within one step",
        ),
        ('state.B = {initial = 0, next = "B + 1", reset = 2.5}', "reset every 2.5 steps"),
        ('state.B = {initial = 0, reset = "dv"}', "'dv' is no observation"),
    ],
)
def test_a_faulty_event_or_reset_is_named(ipf, line, said):
    assert said in ipf.refusal(ipf.problem(DECAY + line, "time,DV\n2,1\n"))
