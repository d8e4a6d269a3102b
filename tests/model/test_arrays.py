"""Matrices, labels, long tables and multivariate normals, against a Kalman filter written here."""

import netCDF4
import numpy as np
import pytest
from exact import assert_log_likelihood, capped, kalman
from program import CONFIGS, read_csv

LAKES = ["upper", "middle", "east", "lower"]
SITES = "state.x = {labels = ['a', 'b', 'c'], initial = 'normal(i, 1)', noise = 0.5}\n"
AT_SITE = SITES + "observe.y.distribution = 'normal(x[site], 1)'\n"


def lakes_answer():
    rows = read_csv(CONFIGS / "data" / "lakes-simulated.csv")
    exchange = np.array([[0, 0.3, 0, 0], [0.3, 0, 0.2, 0.1], [0, 0.2, 0, 0.1], [0, 0.1, 0.1, 0]])
    step, noise = np.eye(5), np.zeros((5, 5))  # the fifth state is the number 1
    step[:4, :4] += 0.25 * (exchange - np.diag(exchange.sum(1) + 0.1))
    step[:4, 4] = 0.25 * np.array([1.5, 0, 0.4, 0])
    noise[:4, :4] = 0.25 * (0.09 * np.eye(4) + 0.04)
    stages, now = [], 0
    for time in np.unique(rows["time"]):
        powers = [np.linalg.matrix_power(step, k) for k in range(round(4 * (time - now)) + 1)]
        chosen = np.flatnonzero(rows["time"] == time)
        seen = np.eye(5)[[LAKES.index(rows["lake"][k]) for k in chosen]]
        added = sum(power @ noise @ power.T for power in powers[:-1])
        stages.append((powers[-1], added, seen, np.diag(rows["error"][chosen] ** 2), rows["sample"][chosen]))
        now = time
    return kalman([5, 5, 5, 5, 1], np.diag([4, 4, 4, 4, 0]), stages)


def test_labelled_sites_from_a_long_table_match_kalman(ipf):
    log_likelihood, means, variances = lakes_answer()
    result = ipf.run("lakes")
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)
    np.testing.assert_allclose(result["level_mean"], means[:, :4], atol=1e-10)
    np.testing.assert_allclose(result.table()["level[east]_sd"] ** 2, variances[:, 2], atol=1e-10)
    with netCDF4.Dataset(result.folder / "result.h5") as file:
        assert list(file["level_index"][:]) == LAKES
        assert sorted(LAKES[int(k)] for k in file["lake_rows"][:]) == sorted(
            read_csv(CONFIGS / "data" / "lakes-simulated.csv")["lake"]
        )
    steered = ipf.run("lakes", method="implicit", particles=4000)
    assert_log_likelihood(steered, log_likelihood, most_se=0.2)
    ipf.run("lakes", method="implicit", particles=4000, ranks=3).assert_same_as(steered)


def test_simulated_long_tables_keep_their_labels_and_read_back(ipf):
    config = ipf.problem(AT_SITE.replace("'c'", "'=c, d'"), 'time,site\n1,a\n1,"=c, d"\n2,b\n')
    written = ipf.run(config, command="simulate").folder / "observations.csv"
    assert read_csv(written)["site"] == ["a", "'=c, d", "b"]
    assert list(ipf.run(config, sets={"data.file": written})["site_rows"]) in ([0, 2, 1], [2, 0, 1])


@pytest.mark.parametrize(
    ("labels", "cells"),
    [
        ("'a', 'b', 'c'", ["c", " a ", "NA"]),
        ("'a', 'b', 'c'", ["2", "0", ""]),
        ("'NA', 'EU', 'AS'", ["AS", "NA", ""]),
        ("2, 1, 0", ["0", "2.0", ""]),
    ],
)
def test_a_site_is_a_label_or_an_index(ipf, labels, cells):
    rows = "time,site,y\n" + "".join(f"0,{cell},{y}\n" for cell, y in zip(cells, [4, 1, 9], strict=True))
    result = ipf.run(ipf.problem(AT_SITE.replace("'a', 'b', 'c'", labels), rows))
    np.testing.assert_allclose(result["x_mean"][0], [0.5, 1, 3], atol=1e-12)


@pytest.mark.parametrize("header", ["y[a],y[b],y[c]", "y[0],y[1],y[2]", "a,b,c"])
def test_a_wide_table_names_its_columns_by_label_or_index(ipf, header):
    config = ipf.problem(SITES + "observe.y.distribution = 'normal(x, 1)'", f"time,{header}\n0,2,,0\n")
    np.testing.assert_allclose(ipf.run(config)["x_mean"][0], [1, 1, 1], atol=1e-12)


MATRIX_FILES = {
    "plain": "1,2,3\n4,5,6\n7,8,9.5\n",
    "numpy": "# made by savetxt\n1.0e+00 2.0e+00  3.0e+00\n4 5 6\n7 8 9.5\n",
    "pandas": ",0,1,2\n0,1,2,3\n1,4,5,6\n2,7,8,9.5\n",
    "R, in another order": '"c" "a" "b"\n"b" 6 4 5\n"c" 9.5 7 8\n"a" 3 1 2\n',
    "spreadsheet": "\ufeffto;b;a;c;other\r\nc;8;7;9,5;0\r\na;2;1;3;0\r\nb;5;4;6;0\r\n;;;;\r\n",
    "row names alone": "b,5,4,6\na,2,1,3\nc,8,7,9.5\n",
    "header alone": "b\ta\tc\n5\t4\t6\n2\t1\t3\n8\t7\t9.5\n",
}


@pytest.mark.parametrize("name", MATRIX_FILES)
def test_a_matrix_file_is_read_as_people_save_it(ipf, name):
    ipf.write("C.txt", MATRIX_FILES[name])
    body = "parameters.C = {file = 'C.txt'}\nstate.x = {labels = ['a', 'b', 'c'], initial = 'sum(C[i, m] * 10^m, m)'}"
    np.testing.assert_allclose(ipf.run(ipf.problem(body, "time\n0\n"))["x_mean"][0], [321, 654, 1037])


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        ("'a', 'b'", ",site,v\n0,b,2\n1,a,1\n"),
        ("'a', 'b'", "region,v,site\nN,2,b\nN,1,a\n"),
        ("101, 102", "site,v\n102,2\n101,1\n"),
        ("'NA', 'EU'", "site,v\nEU,2\nNA,1\n"),
    ],
)
def test_a_list_is_matched_by_whichever_column_holds_the_labels(ipf, labels, text):
    ipf.write("v.csv", text)
    body = f"parameters.v = {{file = 'v.csv', variable = 'v'}}\nstate.x = {{labels = [{labels}], initial = 'v'}}"
    assert list(ipf.run(ipf.problem(body, "time\n0\n"))["x_mean"][0]) == [1, 2]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("flux[3]", -3), ("x[four]", 1), ("sum(x[m + lag] * x[m], m)", 24), ("mirrored[0]", 2), ("centred[0]", -1.5)],
)
def test_indices_wrap_through_definitions_and_long_chains_stay_cheap(ipf, formula, expected):
    chains = "".join(
        f"d{k + 1} = '(d{k}[i+1] + d{k}[3-i]) / 2'\nc{k + 1} = 'c{k} - sum(c{k}) / 4'\n" for k in range(40)
    )
    body = f"""parameters.lag = 1
state = {{x = {{size = 4, initial = 'i + 1'}}, z.initial = '{formula}'}}
[define]\nright = 'i + 1'\nflux = 'x[right] - x'\nfour = 4\nd0 = 'x'\nc0 = 'x'\nmirrored = 'd40'\ncentred = 'c40'\n{chains}"""
    assert ipf.run(ipf.problem(body, "time\n0\n"))["z_mean"][0] == pytest.approx(expected, abs=1e-4)


def test_a_lone_observation_reads_the_element_that_it_names(ipf):
    body = "state.x.initial = 0\nobserve.y.distribution = 'normal(x, err[0])'"
    result = ipf.run(ipf.problem(body, "time,y,err,err[0]\n0,0,9,2\n"))
    assert result.log_likelihood == pytest.approx(-0.5 * np.log(8 * np.pi))


def test_fill_stands_for_the_absent_rows_of_a_long_forcing(ipf):
    body = "forcing.q = {labels = ['a', 'b'], index = 'site', fill = 0}\nstate.x = {size = 2, initial = 0, drift = 'q'}"
    result = ipf.run(ipf.problem(body, "time,site,q\n0,a,1\n1,b,5\n2,a,1\n"))
    assert list(result["x_mean"][2]) == [1, 5]


def test_a_count_written_below_a_limit_is_at_most_one_less(ipf):
    body = "state.x.initial = 3\nobserve.y = {distribution = 'poisson(x)', censored_below = 1}"
    assert ipf.run(ipf.problem(body, "time,y\n0,<2\n")).log_likelihood == pytest.approx(np.log(4) - 3)


def test_a_list_comes_from_a_column_and_a_change_in_it_stops_a_resume(ipf):
    ipf.write("sites.csv", "name,region,people\nb,south,20\nc,north,\na,north,10\n")
    body = "parameters.N = {file = 'sites.csv', variable = 'people', fill = 0}\n"
    config = ipf.problem(body + "state.x = {labels = ['a', 'b', 'c'], initial = 'N / sum(N)'}", "time\n0\n")
    np.testing.assert_allclose(ipf.run(config, out="out")["x_mean"][0], [1 / 3, 2 / 3, 0])
    assert "parameters.N" in ipf.refusal(config, "--resume", out="out", sets={"parameters.N.fill": 1})


COVARIANCES = """parameters = {P = [[2, 1, 0], [1, 2, -1], [0, -1, 3]], H = [[1, 0, 0], [1, 1, 0], [0, 2, -1]]}
state.x = {size = 3, initial = 'multivariate_normal(i, P)', next = '0.8 * x[i+1]', noise = 0.5}
observe.y.distribution = 'multivariate_normal(sum(H[i, m] * x[m], m), s^2 * 0.7^abs(i - j))'
"""


@pytest.mark.parametrize("method", ["kalman", "implicit", "bootstrap"])
def test_multivariate_normals_with_missing_values_match_kalman(ipf, method):
    values = np.array([[1, 2, 0.5], [np.nan, 1, 3], [0, np.nan, -1], [np.nan, np.nan, 2]])
    scales = [1, 2, 0.5, 1]
    rows = "".join(f"{k + 1},{scales[k]},{','.join(map(str, row))}\n" for k, row in enumerate(values))
    result = ipf.run(ipf.problem(COVARIANCES, "time,s,y[0],y[1],y[2]\n" + rows), method=method, particles=50000)
    step, seen = 0.8 * np.roll(np.eye(3), 1, axis=1), np.array([[1, 0, 0], [1, 1, 0], [0, 2, -1]])
    start, errors = np.array([[2, 1, 0], [1, 2, -1], [0, -1, 3]]), 0.7 ** abs(np.arange(3) - np.arange(3)[:, None])
    stages = [(step, 0.25 * np.eye(3), seen, s**2 * errors, y) for s, y in zip(scales, values, strict=True)]
    log_likelihood, means, _ = kalman([0, 1, 2], start, stages)
    assert_log_likelihood(result, log_likelihood, most_se=0.03 if method == "bootstrap" else 0.015)
    assert (abs(result["x_mean"] - means) <= 1e-9 + 5 * capped(result["x_mean_se"], 0.015)).all()
    spread = np.sqrt(np.diag(seen @ (step @ start @ step.T + 0.25 * np.eye(3)) @ seen.T + errors))
    np.testing.assert_allclose(result["y_predicted_sd"][0], spread, rtol=1e-9 if method == "kalman" else 0.1)


def test_simulated_multivariate_errors_have_their_covariance(ipf):
    body = "parameters.R = [[4, -3], [-3, 9]]\nstate.x = {size = 2, initial = 0}\nsimulate.count = 4000\n"
    config = ipf.problem(body + "observe.y.distribution = 'multivariate_normal(x, R)'")
    table = ipf.run(config, command="simulate").table("observations.csv")
    np.testing.assert_allclose(np.cov(table["y[0]"], table["y[1]"]), [[4, -3], [-3, 9]], atol=4 * 9 * (2 / 4000) ** 0.5)


def test_a_missing_column_drops_only_the_elements_that_use_it(ipf):
    body = SITES + "observe.y.distribution = 'normal(x, if(i == 0, first, rest))'"
    result = ipf.run(ipf.problem(body, "time,a,b,c,first,rest\n0,2,3,4,,1\n"))
    np.testing.assert_allclose(result["x_mean"][0], [0, 2, 3], atol=1e-12)


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_forcings_may_be_arrays_and_may_hold(ipf, scheme):
    ipf.write("long.csv", "time,site,q\n0,a,1\n0,b,10\n0.1667,a,2\n0.5,b,20\n")
    ipf.write("wide.csv", "time,r[0],r[1],gain\n0,0,1,2\n0.5,,1,2\n1,6,1,2\n")
    body = """forcing.q = {file = 'long.csv', labels = ['a', 'b'], index = 'site', interpolation = 'hold'}
forcing.r = {file = 'wide.csv', size = 2, value = 'gain * r'}
state = {x = {size = 2, initial = 0, drift = 'q'}, z = {size = 2, initial = 0, next = 'r'}}"""
    result = ipf.run(ipf.problem(body, "time\n1\n", step='"1/12"'), sets={"time.scheme": scheme})
    np.testing.assert_allclose(result["x_mean"][0], [1 / 6 + 2 * 5 / 6, 15])
    np.testing.assert_allclose(result["z_mean"][0], [11, 2])


def test_names_for_arrays_stay_free_for_old_configs(ipf):
    body = "parameters = {sum = 2, at = 3, k = 4, m = 5}\nstate.x = {size = 2, initial = 'sum + at * i + k + m'}\n"
    config = ipf.problem(body + "observe.y.distribution = 'normal(x[i] + j, 1)'", "time,j,y[0],y[1]\n0,100,111,114\n")
    assert ipf.run(config).log_likelihood == pytest.approx(-np.log(2 * np.pi))


WITH_MATRIX = "parameters.C = [[1, 2], [3, 4]]\n" + SITES
COVARIED = "state.x = {size = 3, initial = 0}\nobserve.y.distribution = 'multivariate_normal(x, R)'\nparameters.R = "
THREE = "time,y[0],y[1],y[2],rho\n1,0,0,0,0.1\n2,0,0,0,-0.8\n"


@pytest.mark.parametrize(
    ("body", "rows", "words"),
    [
        (AT_SITE, "time,site,y\n1,a,0\n2,bb,0\n", ["data.csv:3", "unknown label 'bb'", "'site'"]),
        (AT_SITE, "time,site,y\n1,3,0\n", ["data.csv:2", "the index of 'x' is 3", "from 0 to 2"]),
        (AT_SITE.replace("[site]", "[site - 1]"), "time,site,y\n1,0,0\n", ["data.csv:2", "is -1"]),
        (AT_SITE.replace("x[site]", "d[site]") + "define.d = 'x^2'", "time,site,y\n1,1.5,0\n", ["data.csv:2", "1.5"]),
        (SITES + "define.d = \"x['d']\"", "", ["problem.toml:4", "no label 'd'"]),
        (SITES + "parameters.to = [1, 2, 3]\nstate.z = {size = 3, initial = 'x[to[i]]'}", "", [":5", "element 2", "3"]),
        (SITES + "parameters.N = {a = 1, b = 2, cc = 3}", "", ["problem.toml:4", "no value for 'c'"]),
        (SITES.replace("'c'", "'a'"), "", ["problem.toml:3", "'a' appears twice"]),
        (SITES + "state.z = {labels = ['b', 'a', 'c'], initial = 'x'}", "", ["problem.toml:4", "same order"]),
        (SITES + "parameters.N = {A = 1, B = 2, C = 3}", "", ["problem.toml:4", "no value for 'a'"]),
        (WITH_MATRIX + "state.z.initial = 'sum(C[i, j])'", "", ["problem.toml:5", "undefined name 'j'"]),
        (WITH_MATRIX + "define.d = 'C[0, 2]'", "", ["problem.toml:5", "no element 2"]),
        (WITH_MATRIX + "define.d = 'C[0]'", "", ["problem.toml:5", "2 subscript"]),
        (WITH_MATRIX + "define.d = 'sum(C[0, m] * x[m], m)'", "", ["problem.toml:5", "2 elements", "has 3"]),
        (WITH_MATRIX + "define.d = 'sum(x[C], C)'", "", ["problem.toml:5", "new name"]),
        (SITES + "define.d = 'sum(m^2, m)'", "", ["problem.toml:4", "no length"]),
        (SITES + "parameters.C = [[1, 2], [3]]", "", ["problem.toml:4", "rows differ"]),
        (SITES + "parameters.C = {file = 'data.csv'}", "1,2\n3,x4\n", ["data.csv:2", "'x4'"]),
        (COVARIED + "[[1, 2, 0], [2, 1, 0], [0, 0, 1]]", THREE, ["problem.toml:4", "not positive", "[0, 1] is 2"]),
        (COVARIED + "[[1, 0, 0], [0.5, 1, 0], [0, 0, 1]]", THREE, ["problem.toml:4", "not symmetric", "0.5"]),
        (COVARIED + "1", THREE, ["problem.toml:4", "must be a matrix"]),
        (COVARIED.replace("R)", "if(i == j, R, rho))") + "1", THREE, ["data.csv:3", "not positive", "element 2"]),
        ("state.x = {size = 3, initial = 'multivariate_normal(0, if(i == j, 1, -0.8))'}", "", [":3", "not positive"]),
    ],
)
def test_faults_are_named_with_their_place_and_value(ipf, body, rows, words):
    message = ipf.refusal(ipf.problem(body, rows or "time\n1\n"))
    assert [word for word in words if word not in message] == [], message


@pytest.mark.parametrize("method", ["kalman", "bootstrap"])
def test_an_index_that_leaves_its_range_in_a_step_is_named(ipf, method):
    config = ipf.problem("parameters.w = [1, 2]\nstate.x = {initial = 0, next = 'x + w[t]', noise = 1}", "time\n3\n")
    assert "the index of 'w' is 2" in ipf.run(config, method=method, expect=1).process.err


def test_a_large_array_runs_unsteered_and_gives_the_same_bytes_on_any_ranks(ipf):
    sets = {
        "state.x.size": 100000,
        "observe.y.stride": 50000,
        "data.file": ipf.write("y.csv", "time,y[0],y[50000]\n0.1,3,2\n0.2,3,\n"),
    }
    alone = ipf.run("lorenz96", method="implicit", particles=12, sets=sets)
    assert "not steered" in alone.warnings
    ipf.run("lorenz96", method="implicit", particles=12, sets=sets, ranks=3).assert_same_as(alone)
