"""What result.h5 and the plot make of several rows at a time, of angles and logarithms, and of the verdict."""

import importlib.util
import json
import shutil

import h5py
import numpy as np
import pytest
import xarray
from program import ROOT

specification = importlib.util.spec_from_file_location("plot", ROOT / "src" / "cli" / "plot.py")
plot = importlib.util.module_from_spec(specification)
specification.loader.exec_module(plot)


def panels_of(run):
    """The axes, by their labels' first words."""
    figure = plot.compose(plot.run_panels([plot.Run(run.folder, "", "C0")], [], {}), "time")
    return {axes.get_ylabel().split()[0]: axes for axes in figure.axes if axes.get_ylabel()}


def announced(*folders):
    figure = plot.Figure()
    plot.announce_verdicts(figure, list(folders))
    return " ".join(text.get_text() for text in figure.texts)


@pytest.mark.parametrize("method", ["kalman", "implicit"])
def test_every_row_is_stored_and_drawn(ipf, method):
    rows = "time,y,u\n2020-01-02,5,1\n2020-01-02,7,3\n2020-01-02,9,2\n2020-01-03,,1\n2020-01-04,4,1\n"
    ipf.write("data.csv", rows)
    model = """time = {start = 2020-01-01, step = 1, unit = 'day'}
        data.file = 'data.csv'
        state.x = {initial = 2, noise = 1e-6}
        observe.y.distribution = 'normal(u * x, 2)'"""
    run = ipf.run(ipf.write("p.toml", model), method=method)
    for engine in ("netcdf4", "h5netcdf"):
        with xarray.open_dataset(run.folder / "result.h5", engine=engine) as result:
            assert list(result.row.dt.day) == [2, 2, 2, 4]
            assert list(result.y_observed_rows) == [5, 7, 9, 4]
            np.testing.assert_allclose(result.y_predicted_rows, [2, 6, 4, 2], atol=1e-3)
            np.testing.assert_allclose(result.y_innovation_rows, [3, 1, 5, 2], atol=1e-3)
            np.testing.assert_array_equal(result.y_observed, [5, np.nan, 4])
    panels = panels_of(run)
    assert list(panels["y"].lines[0].get_ydata()) == [5, 7, 9, 4]
    np.testing.assert_allclose(panels["innovation"].lines[0].get_ydata(), [1.5, 0.5, 2.5, 1], atol=1e-3)
    assert ("effective" in panels) == (method != "kalman")


def test_rows_of_an_array_keep_their_elements(ipf):
    model = "state.x = {size = 2, initial = 0, noise = 1}\nobserve.y.distribution = 'normal(x, 1)'"
    run = ipf.run(ipf.problem(model, "time,y[0],y[1]\n1,1,2\n1,3,\n2,5,6\n"))
    np.testing.assert_array_equal(run["y_observed_rows"], [[1, 2], [3, np.nan], [5, 6]])
    assert len(panels_of(run)["innovation"].lines[1].get_ydata()) == 3


def test_a_lognormal_innovation_is_drawn_in_logarithms(ipf):
    model = "state.x = {initial = 1, noise = 1e-6}\nobserve.y.distribution = 'lognormal(log(x), 0.5)'"
    run = ipf.run(ipf.problem(model, f"time,y\n1,{np.exp(2)}\n2,{np.exp(-2)}\n"))
    np.testing.assert_allclose(panels_of(run)["innovation"].lines[0].get_ydata(), [4, -4], atol=1e-3)


def test_angles_are_not_drawn_across_their_wrap(ipf):
    model = """state.a = {initial = 0, drift = 25, noise = 1, period = 360}
        observe.y = {distribution = 'normal(a, 3)', period = 360}"""
    run = ipf.run(ipf.problem(model, "time,y\n" + "".join(f"{t},{25 * t % 360}\n" for t in range(1, 40))))
    assert np.abs(run["y_innovation"]).max() < 3
    mean, observed = (line.get_ydata() for line in panels_of(run)["a"].lines)
    assert np.nanmax(np.abs(np.diff(mean))) < 30
    assert np.nanmax(np.abs([*mean, *observed])) <= 180


def test_the_plot_announces_a_verdict_that_is_not_good(ipf, tmp_path):
    good = ipf.run("nile").folder
    assert announced(good) == announced(ROOT / "tests" / "storage" / "samples" / "version-1") == ""
    lost = shutil.copytree(good, tmp_path / "copy")
    with h5py.File(lost / "result.h5", "r+") as file:
        file.attrs.update(trust="lost", warnings=json.dumps(["the $first$ reason", "another"]))
    assert announced(lost) == r"The result is LOST. the \$first\$ reason"
    ipf.call("plot", good, lost, "--out=both.svg")
    assert "LOST" in (tmp_path / "both.svg").read_text()
    fit = ipf.write("fit/summary.json", json.dumps({"trust": "doubtful", "warnings": ["two hills"]})).parent
    assert announced(fit) == "The result is DOUBTFUL. two hills"
