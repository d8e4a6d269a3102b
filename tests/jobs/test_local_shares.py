"""Each rank of the local filter gets only a part of the data, and that must change nothing."""

import numpy as np
import pytest

SIZE = 9
ERRORS = (0.5 ** abs(np.subtract.outer(range(SIZE), range(SIZE)))).tolist()
OBSERVATIONS = {
    "angle": "distribution = 'normal(x, 0.3)', period = 1",
    "own_error": "distribution = 'normal(x, a[i])'",
    "reversed_error": f"distribution = 'normal(x, a[{SIZE - 1} - i])', stride = 2",
    "summed_error": "distribution = 'student_t(3 + b[0], sum(a[m] * x[m], m) / 9 + x[i], b[i])'",
    "shifted": "distribution = 'normal(x + c[i], 0.3)'",
    "trials": "distribution = 'binomial(round(10 + d[i]), 1 / (1 + exp(x)))'",
    "correlated": "distribution = 'multivariate_normal(x, errors)'",
    "lone": "distribution = 'normal(at(x, where), 0.5)'",
}
FOR_LOCAL_ALONE = {
    "censored": "distribution = 'normal(x, 0.3)', censored_below = 'b[i] + 0.3'",
    "density": "distribution = 'log_density(-(value - x[i] - x[i-1])^2)'",
}


def table_for(observations, rows_at_each_time):
    arrays = [name for name in (*observations, *"abcd") if name != "lone"]
    header = ["lone", "where", *(f"{name}[{k}]" for name in arrays for k in range(SIZE))]
    random = np.random.default_rng(5)
    lines = ["time," + ",".join(header)]
    for time, rows in enumerate(rows_at_each_time, 1):
        for _ in range(rows):
            cells = [random.integers(3, 7) if "trials" in name else random.uniform(0.3, 1.3) for name in header]
            lines.append(f"{time}," + ",".join("" if random.random() < 0.05 else str(cell) for cell in cells))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("method", ["local", "letkf"])
@pytest.mark.parametrize("first", [0, 1, 2])
def test_a_rank_has_every_number_that_it_reads(ipf, method, first):
    every = {**OBSERVATIONS, **(FOR_LOCAL_ALONE if method == "local" else {})}
    observations = dict(list(every.items())[first::3])
    body = f"""state.x = {{size = {SIZE}, initial = 'normal(0.5, 1)', noise = 0.1}}
parameters.errors = {ERRORS}
filter = {{method = '{method}', radius = 2, particles = 3}}
""" + "\n".join(f"observe.{name} = {{{text}}}" for name, text in observations.items())
    config = ipf.problem(body, table_for(observations, (1, 3, 1, 11)))
    ipf.run(config, ranks=7).assert_same_as(ipf.run(config))


@pytest.mark.parametrize("rows_at_a_time", [1, 2])
def test_warnings_do_not_depend_on_which_rank_finds_them(ipf, rows_at_a_time):
    body = """state.x = {size = 7, initial = 'normal(0, 0.1)', noise = 0.001}
state.wild = {size = 7, initial = 'if(i > 3, 1, 0)', next = '4 * wild'}
observe.y.distribution = 'normal(x + bias, 1)'
filter = {radius = 2, particles = 5, reject_above = 9, inflation = 1}
output.every = 2"""
    header = "time,bias," + ",".join(f"y[{k}]" for k in range(7))
    rows = [f"{t},0.1,0,0,{'50' if t == 3 else ''},0,0,3,-60" for t in range(1, 31) for _ in range(rows_at_a_time)]
    config = ipf.problem(body, "\n".join([header, *rows, "31,0,,,,,,,99\n"]))
    alone = ipf.run(config)
    for words in ("y[2] = 50", "y[6] = -60", "y[6] has long been below", "wild[4] has reached"):
        assert words in alone.warnings
    assert list(alone["assimilated"][-2:]) == [1, 0]
    for ranks in (3, 9):
        shared = ipf.run(config, ranks=ranks)
        shared.assert_same_as(alone)
        assert shared.warnings == alone.warnings


@pytest.mark.parametrize("stations", [1, 4])
def test_a_row_that_rejection_empties_is_as_if_it_had_not_been_there(ipf, stations):
    body = f"""state.x = {{size = 4, initial = 'normal(0, 1)', noise = 0.1}}
observe.y.distribution = 'normal({"at(x, where)" if stations == 1 else "x"}, 1)'
filter = {{radius = 2, particles = 3, reject_above = 6}}"""
    header = "time,where," + ("y" if stations == 1 else "y[0],y[1],y[2],y[3]")
    rows = [f"1,{k / 3}" + f",{k / 10}" * stations for k in range(7)]
    clean = ipf.run(ipf.problem(body, "\n".join([header, *rows, ""])))
    config = ipf.problem(body, "\n".join([header, *rows, "1,0.5,-99" + "," * (stations - 1), ""]))
    alone = ipf.run(config)
    assert (alone.log_likelihood, list(alone["x_mean"][0])) == (clean.log_likelihood, list(clean["x_mean"][0]))
    for ranks in (3, 7):
        ipf.run(config, ranks=ranks).assert_same_as(alone)


def traffic(ipf, body, header, rows):
    config = ipf.problem(body, "\n".join([header, *rows, ""]))
    return ipf.run(config, ranks=4).summary["per_rank"]


def test_neither_a_collective_nor_a_message_takes_the_whole_data_to_every_rank(ipf):
    def with_errors(size, sd):
        body = f"""state.x = {{size = {size}, initial = 'normal(0, 1)', drift = 'sin(x[i-1]) - x', noise = 1}}
observe.y.distribution = 'normal(x, {sd})'
filter = {{radius = 3, particles = 3}}"""
        header = "time," + ",".join(f"{name}[{k}]" for name in ("y", "sd") for k in range(size))
        return traffic(ipf, body, header, [f"{time}" + ",1" * 2 * size for time in (1, 2, 2)])

    small, large, plain = with_errors(1100, "sd[i]"), with_errors(3300, "sd[i]"), with_errors(3300, 1)
    assert small["collective_bytes"] == large["collective_bytes"]
    for_the_column = 4 * (large["message_bytes"]["mean"] - plain["message_bytes"]["mean"])
    assert 0 < for_the_column <= 2 * 3 * 3300 * 8  # at most twice: by channel, and by value


def test_no_collective_grows_with_the_rows_of_one_time(ipf):
    body = """state.x = {size = 1100, initial = 'normal(0, 1)', noise = 1}
observe.y.distribution = 'normal(at(x, where), 1)'
filter = {radius = 3, particles = 3}"""
    few, many = (traffic(ipf, body, "time,where,y", [f"1,{k},0.5" for k in range(rows)]) for rows in (30, 900))
    assert few["collective_bytes"] == many["collective_bytes"]
